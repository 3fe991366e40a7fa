"""What other programs write, and libsbml accepts."""

import math

import numpy as np
import pytest

import odevar as ov
from sbml_text import (
    COMP,
    MATHML,
    compartment,
    document,
    function,
    lists,
    parameter,
    rate,
    reaction,
    rule,
    tag,
    variable,
)

DERIVATIVE = (
    '<annotation><symbols xmlns="http://sbml.org/annotations/symbols" '
    'definition="http://en.wikipedia.org/wiki/Derivative"/></annotation>'
)


@pytest.mark.parametrize(
    ("mathml", "value"),
    [
        ("<apply><apply><plus/><ci>k</ci><cn>1</cn></apply></apply>", 3),
        (
            "<apply><minus/><apply><apply><apply><abs/><ci>k</ci></apply></apply></apply></apply>",
            -2,
        ),
        ("<apply><piecewise><otherwise><ci>k</ci></otherwise></piecewise></apply>", 2),
        ("<apply><cn>4</cn></apply>", 4),
    ],
)
def test_an_apply_around_a_value_is_that_value(read, mathml, value):
    model = read(parameter("k", 2), variable("y"), rule("y", f"<math {MATHML}>{mathml}</math>"))
    assert ov.solve(model, {}, [0])["y"] == value


@pytest.mark.parametrize(
    ("name", "note"), [("rateOf", DERIVATIVE), ("d", DERIVATIVE), ("rateOf", "")]
)
@pytest.mark.parametrize("level", [2, 3, "submodel"])
def test_a_function_that_stands_for_rate_of_gives_the_rate(read, name, note, level):
    call = f"<math {MATHML}><apply><ci>{name}</ci><ci>x</ci></apply></math>"
    parts = [
        function(name, note + "{lambda(a, NaN)}" if note else "lambda(a, NaN)"),
        variable("x", 1),
        rate("x", "-2 * x"),
    ]
    parts += [variable("y"), rule("y", call)]
    if level == "submodel":
        inner = f'<comp:modelDefinition id="inner">{lists(*parts)}</comp:modelDefinition>'
        submodel = tag("comp:submodel", id="A", modelRef="inner")
        model = read(submodel, root=COMP, after=tag("comp:listOfModelDefinitions", inner))
    else:
        model = read(*parts, level=level, version=4 if level == 2 else 1)
    solution = ov.solve(model, {}, [1])
    assert solution["A__y" if level == "submodel" else "y"] == pytest.approx(-2 * math.exp(-2))


def with_units(of_compartment, of_species, start="initialAmount", more=()):
    def unit(id, **given):
        return tag("unitDefinition", tag("listOfUnits", tag("unit", **given)), id=id)

    units = unit("ml", kind="litre", scale=-3) + unit("cc", kind="metre", scale=-2, exponent=3)
    given = {"compartment": "C", start: 6, "spatialSizeUnits": of_species}
    parts = compartment(size=2, units=of_compartment), tag("species", id="S", **given)
    text = document(*parts, *more, level=2, version=1)
    return text.replace(
        "<listOfCompartments>", tag("listOfUnitDefinitions", units) + "<listOfCompartments>"
    )


@pytest.mark.parametrize(
    "units", [(None, "litre"), ("litre", "volume"), ("ml", "ml"), ("ml", "cc")]
)
def test_units_that_convert_nothing_are_read(read, units):
    assert ov.solve(read(with_units(*units)), {}, [1])["S"] == 3


@pytest.mark.parametrize("units", [(None, "ml"), ("ml", "volume"), ("litre", "area")])
def test_units_that_convert_are_refused(read, units):
    with pytest.raises(ov.InputError, match=f"spatialSizeUnits .* between '{units[1]}' and"):
        read(with_units(*units))


def test_a_unit_of_size_converts_nothing_for_a_concentration_that_no_reaction_changes(read):
    assert ov.solve(read(with_units("ml", "volume", "initialConcentration")), {}, [1])["S"] == 6
    with pytest.raises(ov.InputError, match="spatialSizeUnits"):
        read(with_units("ml", "volume", "initialConcentration", [reaction("R", ["S"], [], "S")]))


@pytest.mark.parametrize(
    ("formula", "power"),
    [
        ("log10(x)", lambda n: 10.0**n),
        ("log(5, x)", lambda n: 5.0**n),
        ("root(3, x)", lambda n: (7 * n) ** 3),
        ("root(5, x)", lambda n: (7 * n) ** 5),
    ],
)
def test_a_logarithm_or_root_that_is_a_whole_number_rounds_to_it(read, formula, power):
    steps = {
        "down": "floor(y)",
        "up": "ceil(y)",
        "less": "floor(y - n)",
        "same": "piecewise(1, y == n, 0)",
    }
    rules = {"y": formula, **steps}
    model = read(
        parameter("x"), parameter("n"), *map(variable, rules), *map(rule, rules, rules.values())
    )
    counts = np.arange(-20.0, 21)
    n = counts * (7 if "root" in formula else 1)
    found = ov.solve(model, {"x": power(counts), "n": n}, [0])
    assert [found[name][:, 0].tolist() for name in steps] == [[*n], [*n], [0] * 41, [1] * 41]
    below = ov.solve(model, {"x": power(3) * (1 - 1e-12), "n": 0}, [0])
    assert (below["down"], below["up"]) == (n[23] - 1, n[23])


def test_so_it_does_in_a_constant_and_in_our_own_text(read):
    parts = (
        rule("a", "floor(log10(1000))"),
        rule("b", "floor(root(3, 1000))"),
        rule("c", "log10(0)"),
    )
    found = ov.solve(read(*map(variable, "abc"), *parts), {}, [0])
    assert [found[name][0] for name in "abc"] == [3, 10, -math.inf]
    model = ov.Model({"x": "0"}, {"x": 1000}, define={"digits": "floor(log10(x)) + 1"})
    assert ov.solve(model, {}, [0])["digits"] == 4
