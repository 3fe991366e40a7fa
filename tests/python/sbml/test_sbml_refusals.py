"""What is unsupported, faulty or hostile gets an error that names it."""

import os
import random
import re
import sys

import pytest

import odevar as ov
from odevar.readers.sbml import markup, mathematics
from sbml_text import (
    MATHML,
    compartment,
    document,
    event,
    function,
    initial,
    parameter,
    rate,
    reaction,
    reference,
    rule,
    species,
    tag,
    variable,
)

X = variable("x", 1)
CELL = (compartment(), species("A", 1))
SOUND = document(*CELL, parameter("k", 2), reaction("R", ["A"], [], "k * A"))


def package(name, required, version=1):
    uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version{version}"
    return f'xmlns:{name}="{uri}" {name}:required="{required}"'


def with_package(name, required, inside=""):
    text = SOUND.replace('version="2" ', f'version="2" {package(name, required)}')
    return text.replace("</model>", inside + "</model>")


def ruled(mathml):
    return document(X, rule("x", f"<math {MATHML}>{mathml}</math>"))


def annotated(uri, definition, arguments="a"):
    note = f'<annotation><mark xmlns="{uri}" definition="{definition}"/></annotation>'
    return document(X, function("f", note + f"{{lambda({arguments}, NaN)}}"), rule("x", "f(1)"))


UNSUPPORTED = {
    "line 3: algebraic rules": document(X, tag("algebraicRule", "{x - 1}")),
    "the delay function": document(X, rate("x", "delay(x, 1)")),
    "fast reactions": document(*CELL, reaction("R", ["A"], [], "A", fast=True), version=1),
    "constraints": document(X, tag("constraint", "{x > 0}")),
    "level '1'": SOUND.replace('level="3"', 'level="1"'),
    "version '3'": SOUND.replace('version="2"', 'version="3"'),
    "flux-balance": with_package("fbc", "false", "<fbc:objective/>"),
    "'fbc'": with_package("fbc", "false").replace(
        "<reaction ", '<reaction fbc:lowerFluxBound="k" '
    ),
    "'qual'": with_package("qual", "true", "<qual:transition/>"),
    "'spatial'": with_package("spatial", "true", "<spatial:geometry/>"),
    "'arrays'": with_package("arrays", "false", "<arrays:dimension/>"),
    "namespace novel": with_package("novel", "true"),
    "namespace optional": with_package("optional", "false", "<optional:thing/>"),
    "normal": ruled('<csymbol definitionURL="http://www.sbml.org/sbml/symbols/distrib/normal"/>'),
    "Random distributions": annotated("http://sbml.org/annotations/distribution", "Normal"),
    "derivatives": annotated("http://sbml.org/annotations/symbols", "wiki/Derivative", "a, b"),
    "base other than 10": ruled('<cn base="16">10</cn>'),
    "timeUnits": SOUND.replace("<kineticLaw>", '<kineticLaw timeUnits="hour">'),
}
FAULTY = {
    "not well-formed": SOUND[:-30],
    "not an SBML file": "<html><sbml/></html>",
    "exactly one <model>": re.sub("<model.*</model>", "", SOUND, flags=re.S),
    "nothing that has a value": document(),
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY a "2">]>' + SOUND.replace('value="2"', 'value="&a;"'),
    "line 4: this is not valid SBML": SOUND.replace('value="2"', 'value="2,5"'),
    "not valid SBML.*boundaryCondition": SOUND.replace('boundaryCondition="false"', ""),
    "not valid SBML.*vaule": SOUND.replace("value=", "vaule="),
    "not valid SBML.*listOfRule": SOUND.replace(
        "</model>", "<listOfRule><a/></listOfRule></model>"
    ),
    "'1,5' is not a number": ruled("<cn>1,5</cn>"),
    "stray text": ruled("<apply><plus/><cn>1</cn>2</apply>"),
    "<math> takes 1": ruled("<cn>1</cn><cn>2</cn>"),
    "<piece> takes 2": ruled("<piecewise><piece><cn>1</cn></piece></piecewise>"),
    "'degree' cannot stand": ruled("<apply><plus/><degree><cn>1</cn></degree></apply>"),
    "'plus' cannot stand": ruled("<apply><abs/><plus/></apply>"),
    "'divide' takes 2": ruled("<apply><divide/><cn>1</cn></apply>"),
    "not valid SBML.*gcd": ruled("<apply><gcd/><cn>1</cn></apply>"),
    "'kineticLaw' twice": SOUND.replace("</reaction>", "<kineticLaw/></reaction>"),
    "nested more than 1,000": ruled("<apply><abs/>" * 50_000 + "<pi/>" + "</apply>" * 50_000),
    "5,000 terms": ruled("<apply><plus/>" + "<pi/>" * 6000 + "</apply>"),
    "kinetic law of 'R': the id 'AA' is not defined. Did you mean 'A'": document(
        *CELL, reaction("R", ["A"], [], "AA")
    ),
    "'x' is used twice": document(X, X),
    "no species 'B'": document(*CELL, reaction("R", ["B"], [], "1")),
    "no compartment 'C'": document(species("A", 1)),
    "two initial values": document(compartment(), species("A", 1, 1)),
    "no kinetic law": document(*CELL, reaction("R", ["A"], [], None)),
    "stoichiometry of 'A'": document(*CELL, reaction("R", [reference("A", None)], [], "1")),
    "'k' is constant": document(parameter("k", 1), event("E", "time > 1", {"k": "2"})),
    "sets 'y'": document(X, rate("y", "1")),
    "second rateRule": document(X, rate("x", "1"), rate("x", "2")),
    "assignment rule and an initial": document(X, rule("x", "1"), initial("x", "2")),
    "rate rule and a reaction": document(*CELL, rate("A", "1"), reaction("R", ["A"], [], "1")),
    "calls itself": document(X, function("f", "lambda(a, f(a + 1))"), rule("x", "f(1)")),
    "not one of its arguments": document(X, function("f", "lambda(a, x)"), rate("x", "f(1)")),
    "'f' takes 1": document(X, function("f", "lambda(a, a)"), rule("x", "f(1, 2)")),
    "'g' is not defined": document(X, rule("x", "g(1)")),
    "rateOf takes the id": document(
        X, function("f", "lambda(a, rateOf(a))"), rate("x", "f(x + 1)")
    ),
    "needs the rate of 'x'": document(X, rule("x", "time"), variable("y"), rule("y", "rateOf(x)")),
}


@pytest.mark.parametrize("message", UNSUPPORTED)
def test_an_unsupported_feature_is_refused_by_name(read, message):
    with pytest.raises(ov.InputError, match=rf"model\.xml.*{message}.* not supported"):
        read(UNSUPPORTED[message])


@pytest.mark.parametrize("message", FAULTY)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, message):
    (tmp_path / "model.xml").write_text(FAULTY[message])
    with pytest.raises(ov.InputError, match=rf"model\.xml.*{message}"):
        ov.read_sbml(tmp_path / "model.xml")


@pytest.mark.parametrize(
    "parts",
    [
        (rule("x", "y"), rule("y", "x")),
        (initial("x", "y"), rule("y", "x")),
        (initial("x", "y"), initial("y", "x"), rate("x", "1"), rate("y", "1")),
        (rate("x", "rateOf(y)"), rate("y", "rateOf(x)")),
    ],
)
def test_circular_definitions_are_refused(read, parts):
    with pytest.raises(ov.InputError, match=r"circle|itself"):
        ov.solve(read(X, variable("y", 1), *parts), {}, [1])


def test_what_has_no_mathematical_meaning_passes(read):
    notes = "<notes><b>not <i>quite</i> XHTML</b></notes><annotation><a/><a/></annotation>"
    text = with_package("layout", "false", "<layout:listOfLayouts><a/></layout:listOfLayouts>")
    text = text.replace("<listOfCompartments>", notes + "<listOfCompartments>")
    text = text.replace('level="3"', f'level="3" {package("fbc", "false", 2)}')
    text = text.replace("<species ", '<species sboTerm="?" fbc:charge="1" ')
    assert ov.solve(read(text), {}, [1])["A"] == pytest.approx(0.1353352832)


@pytest.mark.parametrize("encoding", ["utf-16", "iso-8859-1"])
def test_other_encodings_are_read(tmp_path, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?><!-- µ -->{SOUND}'
    (tmp_path / "model.xml").write_text(text, encoding)
    assert ov.read_sbml(str(tmp_path / "model.xml")).states == ("A",)


def test_only_a_plain_local_file_is_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "model.omex").write_bytes(b"PK\x03\x04")
    paths = {
        tmp_path / "pipe": "not a plain file",
        tmp_path: "not a plain file",
        tmp_path / "absent.xml": "cannot be read",
        tmp_path / "model.omex": "archive",
        SOUND: "must name a local file",
        3: "must name an SBML file",
    }
    for path, message in paths.items():
        with pytest.raises(ov.InputError, match=message):
            ov.read_sbml(path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ELEMENTS"])
def test_a_huge_file_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(markup, limit, 10)
    with pytest.raises(ov.InputError, match=r"more than 10 .*the limit"):
        read(SOUND)


def test_functions_that_expand_without_end_are_refused(read, monkeypatch):
    monkeypatch.setattr(mathematics, "MAX_NODES", 10_000)
    parts = [function(f"f{i + 1}", f"lambda(a, f{i}(sin(a)) + f{i}(cos(a)))") for i in range(200)]
    parts += [function("f0", "lambda(a, a)"), X]
    with pytest.raises(ov.InputError, match="expand to more than"):
        read(*parts, rate("x", "f60(x)"))
    with pytest.raises(ov.InputError, match="more than 100 deep"):
        read(*parts, rate("x", "f200(x)"))


def test_a_damaged_file_gives_a_model_or_an_input_error(tmp_path):
    whole = document(
        *(*CELL, X, function("f", "lambda(a, b, piecewise(root(3, a), a > b, log(2, b)))")),
        *(reaction("R", ["A"], [], "f(k, A)", {"k": 2}), rate("x", "rateOf(A)")),
        event("E", "time > 1", {"x": "2.5e-3"}, "1", "2"),
    )
    rng, refused = random.Random(1), 0
    for _ in range(200):
        root = markup.parse_markup(whole.encode())
        target, other = rng.choices(list(root.children[0].walk()), k=2)
        match rng.randrange(4):
            case 0:
                target.children = target.children[1:]
            case 1:
                target.tag = other.tag
            case 2:
                target.attributes = dict(list(target.attributes.items())[1:])
            case 3:
                target.children = target.children[::-1] + target.children[:1]
        (tmp_path / "model.xml").write_text(markup.write_markup(root.children, 3, 2))
        try:
            ov.read_sbml(tmp_path / "model.xml")
        except ov.InputError:
            refused += 1
    assert 50 < refused < 200


def test_without_libsbml_the_error_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install 'odevar\[petab\]'"):
        read(SOUND)
