"""Species, compartments, reactions and rules, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.readers.sbml import Translation, read_network
from sbml_text import (
    compartment,
    document,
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

T = np.array([0.0, 0.5, 2.0])
GROWING = (compartment("C", 2, constant=False), rate("C", "1"))
DECAY = (
    *(compartment("C", 2), species("A", 3), species("B", amount=1, hasOnlySubstanceUnits=True)),
    *(parameter("k", 0.5), reaction("R", ["A"], [reference("B", 2)], "C * k * A")),
)


def assert_follows(model, params=None, **expected):
    solution = ov.solve(model, params, T)
    for name, values in expected.items():
        np.testing.assert_allclose(solution[name], values + 0 * T, 1e-7, 1e-9, err_msg=name)


def test_each_id_means_what_it_does_in_the_file(read):
    model, a = read(*DECAY), 3 * np.exp(-0.5 * T)
    assert model.states == ("A", "B")
    assert_follows(model, A=a, B=1 + 4 * (3 - a), R=a, k=0.5, C=2)
    assert_follows(pickle.loads(pickle.dumps(model)), {"k": 2}, A=3 * np.exp(-2 * T))


def test_a_growing_compartment_dilutes_whatever_no_rule_holds(read):
    model = read(
        *GROWING,
        *(species("A", 3), species("fixed", 3, constant=True, boundaryCondition=True)),
        *(species("amount", 3, hasOnlySubstanceUnits=True, constant=True), species("ruled", 3)),
        *(rate("ruled", "1"), reaction("R", [], ["A"], "4")),
    )
    assert_follows(model, A=(6 + 4 * T) / (2 + T), fixed=6 / (2 + T), amount=6, ruled=3 + T)


def test_a_size_may_follow_from_a_rule_on_an_amount(read):
    model = read(
        *(compartment("C", None, constant=False), rule("C", "water / 10"), species("salt", 4)),
        species("water", amount=10, hasOnlySubstanceUnits=True),
        reaction("R", [], ["water"], "10"),
    )
    assert_follows(model, salt=4 / (1 + T))


def test_a_size_may_start_from_a_concentration_inside_it(read):
    model = read(
        *(compartment("C", None, constant=False), rate("C", "1"), initial("C", "twice")),
        *(parameter("twice"), initial("twice", "2 * copy"), variable("copy"), rule("copy", "A")),
        *(species("A", 3), species("B", amount=12)),
    )
    assert_follows(model, C=6 + T, A=18 / (6 + T), B=12 / (6 + T), twice=6)


def test_an_initial_assignment_follows_parameters_and_is_made_once(read):
    model = read(
        *(parameter("a", 2), parameter("b", 99), variable("x", 99), variable("clock")),
        *(initial("b", "x + clock"), initial("x", "3 * a"), rate("x", "b")),
        rule("clock", "time + 1"),
    )
    assert_follows(model, b=7, x=6 + 7 * T)
    assert_follows(model, {"a": 1}, b=4, x=3 + 4 * T)


def test_local_parameters_hide_ids_and_can_be_set(read):
    model = read(
        *(compartment(), species("A", 0), species("B", 0), parameter("k", 1)),
        *(reaction("R", [], ["A"], "k * B", {"k": 2, "B": 5}), reaction("S", [], ["B"], "k")),
    )
    assert_follows(model, A=10 * T, B=T)
    assert_follows(model, {"R.k": 3}, A=15 * T, B=T)


def test_conversion_factors_scale_reactions_but_not_rules(read):
    model = read(
        *(compartment(), species("A", 0), species("B", 0, conversionFactor="own"), species("D", 0)),
        *(parameter("all", 3), parameter("own", 5), rate("D", "1")),
        reaction("R", ["A"], ["B"], "1"),
        model='conversionFactor="all"',
    )
    assert_follows(model, A=-3 * T, B=5 * T, D=T, R=1)


def test_stoichiometries_vary_repeat_and_cancel(read):
    sides = [reference("A", 1, False, "n"), reference("B", None, id="m"), "B", "E"]
    model = read(
        *(compartment(), *(species(name, 1) for name in "ABE"), rate("n", "2"), initial("m", "3")),
        reaction("R", ["E"], sides, "E"),
    )
    assert_follows(model, A=1 + T + T**2, B=1 + 4 * T, E=1, n=1 + 2 * T)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_level_2_has_defaults_and_stoichiometry_math(read, version):
    varied = tag("speciesReference", tag("stoichiometryMath", "{time}"), species="B")
    law = "{k}" + tag("listOfParameters", tag("parameter", id="k", value=3))
    sides = tag("listOfProducts", tag("speciesReference", species="A") + varied)
    model = read(
        tag("compartment", id="C", size=2),
        tag("compartment", id="point", spatialDimensions=0),
        tag("species", id="A", compartment="C", initialAmount=2),
        tag("species", id="B", compartment="point", initialAmount=2),
        tag("reaction", sides + tag("kineticLaw", law), id="R"),
        level=2,
        version=version,
    )
    assert_follows(model, A=1 + 1.5 * T, B=2 + 1.5 * T**2)


def test_rate_of_gives_the_rate_of_what_the_id_means(read):
    asked = {"a": "rateOf(A)", "b": "rateOf(B)", "c": "slope(C)", "d": "rateOf(k)"}
    model = read(
        *(*GROWING, species("A", 3), species("B", 0, hasOnlySubstanceUnits=True)),
        *(parameter("k", 4), reaction("R", [], ["A", "B"], "k")),
        function("slope", "lambda(x, rateOf(x))"),
        *(
            part
            for name, formula in asked.items()
            for part in (variable(name), rule(name, formula))
        ),
        *(parameter("first"), initial("first", "rateOf(A)"), variable("z", 0), rate("z", "a")),
    )
    assert_follows(model, a=2 / (2 + T) ** 2, b=4, c=1, d=0, first=0.5, z=1 - 2 / (2 + T))


def test_an_element_with_no_formula_has_no_effect(read):
    model = read(
        *(variable(name, 1) for name in "abc"),
        *(initial("a", ""), rule("b", ""), rate("c", ""), tag("algebraicRule"), tag("constraint")),
        reaction("R", [], [], None),
    )
    assert_follows(model, a=1, b=1, c=1)


def test_a_value_that_the_file_lacks_must_be_given(read):
    model = read(parameter("k"), parameter("idle"), variable("x"), rate("x", "k"))
    with pytest.raises(ov.InputError, match="'k' has no value"):
        ov.solve(model, {"x.initial": 1}, T)
    assert_follows(model, {"k": 2, "x.initial": 1}, x=1 + 2 * T)


def test_changing_makes_a_constant_a_state_that_events_can_set(read):
    model = read(*DECAY, changing=["k"])
    data = ov.Data([2.0], {"y": [3 * math.exp(-0.5)]})
    experiment = ov.Experiment(data, events=[ov.Event(1, set={"k": 0})])
    problem = ov.Problem(model, experiment, {"y": ov.Normal("A", "sd")}, {"sd": stats.expon()})
    value = ov.log_likelihood(problem, {"sd": 0.1}, error=ov.NoError())
    assert value == pytest.approx(stats.norm(0, 0.1).logpdf(0), abs=1e-6)
    with pytest.raises(ov.InputError, match=r"no id 'kk'. Did you mean 'k'"):
        read(*DECAY, changing=["kk"])


def test_other_starting_values_are_followed_by_initial_assignments(tmp_path):
    path = tmp_path / "model.xml"
    parts = [species("A", 3), parameter("k", 1), parameter("p"), initial("p", "A * k")]
    path.write_text(document(*GROWING, *parts))
    translation = Translation(read_network(path))
    x0, define = translation.starting({"A": 5.0, "C": 4.0, "k": 2.0})
    experiment = ov.Experiment(ov.Data([4.0], {"y": [12.5]}), x0=x0, define=define)
    observe = {"y": ov.Normal("A + p", "sd")}
    problem = ov.Problem(translation.model(), experiment, observe, {"sd": stats.expon()})
    value = ov.log_likelihood(problem, {"sd": 0.1}, error=ov.NoError())
    assert value == pytest.approx(stats.norm(0, 0.1).logpdf(0), abs=1e-6)
