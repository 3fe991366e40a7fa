"""Submodels, and the files that they may come from."""

import numpy as np
import pytest

import odevar as ov
from odevar.readers.sbml import composition
from sbml_text import (
    COMP,
    compartment,
    document,
    event,
    function,
    lists,
    parameter,
    rate,
    reaction,
    rule,
    species,
    tag,
    variable,
)


def submodel(id, model, **more):
    return tag("comp:submodel", id=id, modelRef=model, **more)


def definitions(**models):
    each = (
        f'<comp:modelDefinition id="{n}">{lists(*p)}</comp:modelDefinition>'
        for n, p in models.items()
    )
    return tag("comp:listOfModelDefinitions", "".join(each))


def external(source, model=None):
    definition = tag("comp:externalModelDefinition", id="outside", source=source, modelRef=model)
    return tag("comp:listOfExternalModelDefinitions", definition)


def replaces(submodel, id, **more):
    element = tag("comp:replacedElement", submodelRef=submodel, idRef=id, **more)
    return tag("comp:listOfReplacedElements", element)


def test_a_submodel_keeps_its_own_time_and_units(read):
    inner = [
        *(variable("x", 0), rate("x", "time"), variable("slope"), rule("slope", "rateOf(x)")),
        *(variable("flag", 0), event("E", "time >= 1", {"flag": "time"}, delay="1", early=False)),
    ]
    model = read(
        *(parameter("slow", 10), parameter("big", 100)),
        variable("X", 0, replaces("A", "x", conversionFactor="big")),
        submodel("A", "inner", timeConversionFactor="slow"),
        root=COMP,
        after=definitions(inner=inner),
    )
    t = np.array([5.0, 19, 21])
    solution = ov.solve(model, {}, t)
    assert solution["X"] == pytest.approx(100 * (t / 10) ** 2 / 2)
    assert solution["A__slope"] == pytest.approx(t / 10)
    assert solution["A__flag"] == pytest.approx([0, 0, 2])


def test_a_local_parameter_does_not_hide_what_flattening_brings_in(read):
    inner = [parameter("inner_k", 1), reaction("R", [], [], "inner_k + k", {"k": 20})]
    parts = parameter("k", 3, inside=replaces("A", "inner_k")), submodel("A", "inner")
    model = read(*parts, root=COMP, after=definitions(inner=inner))
    assert ov.solve(model, {}, [0])["A__R"] == 23
    assert ov.solve(model, {"A__R.k": 40}, [0])["A__R"] == 43


def test_a_submodel_keeps_its_conversion_factor(read):
    inner = [parameter("c", 3), compartment(), species("S", 0), reaction("R", [], ["S"], "1")]
    after = definitions(inner=inner).replace('id="inner"', 'id="inner" conversionFactor="c"')
    model = read(submodel("A", "inner"), root=COMP, after=after)
    assert ov.solve(model, {}, [2])["A__S"] == pytest.approx(6)


def test_ports_deletions_and_replacements_reach_unnamed_and_local_elements(read):
    inner = [
        function("f", "lambda(a, 2 * a)"),
        reaction("R", [], [], "f(k)", {"k": 20}).replace('id="k"', 'id="k" metaid="local"'),
        *(variable("y", 1), rule("y", "7").replace("variable=", 'metaid="rule" variable=')),
        tag("comp:port", id="door", metaIdRef="local"),
    ]
    deletions = tag("comp:listOfDeletions", tag("comp:deletion", metaIdRef="rule"))
    model = read(
        function("g", replaces("A", "f") + "{lambda(a, 3 * a)}"),
        parameter("K", 5, metaid="outer", inside=replaces("A", None, portRef="door")),
        tag("comp:submodel", deletions, id="A", modelRef="inner"),
        root=COMP,
        after=definitions(inner=inner),
    )
    solution = ov.solve(model, {}, [0])
    assert (solution["A__R"], solution["A__y"]) == (15, 1)


def test_external_models_come_from_the_folder_in_either_version(read, tmp_path):
    (tmp_path / "parts").mkdir()
    decay = reaction("R", ["S"], [], "k * S", {"k": 2}, fast=False)
    leaf = document(compartment(), species("S", 1), decay, version=1)
    (tmp_path / "parts" / "the leaf.xml").write_text(leaf)
    middle = document(submodel("B", "outside"), root=COMP, after=external("file:the%20leaf.xml"))
    (tmp_path / "parts" / "middle.xml").write_text(middle)
    model = read(submodel("A", "outside"), root=COMP, after=external("parts/middle.xml", "main"))
    assert ov.solve(model, {}, [1])["A__B__S"] == pytest.approx(np.exp(-2))


@pytest.mark.parametrize("source", ["../other.xml", "{outside}", "link.xml", "urn:model:1", "%00"])
def test_a_source_outside_the_folder_is_not_read(tmp_path, source):
    outside, folder = tmp_path / "other.xml", tmp_path / "model"
    outside.write_text(document(parameter("k", 1)))
    folder.mkdir()
    (folder / "link.xml").symlink_to(outside)
    after = external(source.format(outside=outside))
    (folder / "main.xml").write_text(document(submodel("A", "outside"), root=COMP, after=after))
    with pytest.raises(ov.InputError, match="not a file in this model's folder"):
        ov.read_sbml(folder / "main.xml")


def test_an_external_model_is_screened_too(read, tmp_path):
    (tmp_path / "other.xml").write_text("<!DOCTYPE sbml []>" + document(parameter("k", 1)))
    with pytest.raises(ov.InputError, match=r"external model 'other.xml', line 1: .*DOCTYPE"):
        read(submodel("A", "outside"), root=COMP, after=external("other.xml"))


def doubling(levels):
    models = {f"m{i}": [submodel(name, f"m{i + 1}") for name in "AB"] for i in range(levels)}
    return definitions(outside=[submodel("A", "m0")], **models, **{f"m{levels}": []})


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (external("model.xml"), "contains itself"),
        (external("model.xml", "outside"), "contains itself"),
        (definitions(outside=[submodel("A", "outside")]), "contains itself"),
        (external("absent.xml"), "'absent.xml', the file cannot be read"),
        ("", "must define the model 'outside'"),
        (doubling(40), "more than 1,000,000 elements"),
        (doubling(400), "nested more than 50 deep"),
        (definitions(outside=[tag("algebraicRule", "{x}"), variable("x")]), "algebraic rules"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_faulty_hierarchies_are_refused(read, after, message):
    with pytest.raises(ov.InputError, match=message):
        read(submodel("A", "outside"), root=COMP, after=after)


def test_a_replacement_of_nothing_is_refused(read):
    parts = parameter("k", 1, inside=replaces("A", "absent")), submodel("A", "inner")
    with pytest.raises(ov.InputError, match=r"cannot be flattened.*absent"):
        read(*parts, root=COMP, after=definitions(inner=[parameter("k", 2)]))


def test_flattening_has_a_time_limit(read, monkeypatch):
    monkeypatch.setattr(composition, "MAX_SECONDS", 0.001)
    with pytest.raises(ov.InputError, match="cannot be flattened within"):
        read(submodel("A", "inner"), root=COMP, after=definitions(inner=[parameter("k", 2)]))
