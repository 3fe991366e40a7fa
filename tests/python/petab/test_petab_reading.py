"""Small problems with closed forms, for what PEtab's own suite leaves out."""

import math
import pickle
import sys

import numpy as np
import pytest
from scipy import integrate, stats

import odevar as ov
from petab_text import FORMAT_1, FORMAT_2, llh, simulated


@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
@pytest.mark.parametrize(("name", "noise"), [("normal", stats.norm), ("laplace", stats.laplace)])
def test_the_density_is_that_of_the_measurement_itself(write, scale, name, noise):
    header = "observableId observableFormula noiseFormula observableTransformation"
    path = write(observable=f"{header} noiseDistribution\ny A 0.3 {scale} {name}")
    f, slope = {
        "lin": (float, 1),
        "log": (math.log, 1 / 3),
        "log10": (math.log10, 1 / (3 * math.log(10))),
    }[scale]
    expected = noise(f(4 * math.exp(-0.5)), 0.3).logpdf(f(3)) + math.log(slope)
    assert expected == llh(ov.read_petab(path))


def test_each_row_has_its_own_overrides_and_keeps_its_place(write):
    path = write(
        parameter=FORMAT_1["parameter"] + "\nlambda lin 0 9 3 1\nsd lin 0 9 2 1\ns lin - - 5 0",
        observable="observableId observableFormula noiseFormula\n"
        "y observableParameter1_y*A+observableParameter2_y noiseParameter1_y\nY t*time 1",
        condition="conditionId a0\nc -\nd s",
        measurement="observableId simulationConditionId time measurement observableParameters "
        "noiseParameters\ny c 4 1 lambda;1 sd\nY d 2 1 - -\ny d 0 1 2;-1 0.5\ny c 4 1 s;0 3\n"
        "y c 0 1 7;a0 sd",
    )
    means = [3 * 4 / math.e + 1, 14, 9, 5 * 4 / math.e, 32]
    assert means == simulated(path)
    problem = ov.read_problem(path)
    assert problem.columns == ("y", "Y")
    assert problem.nominal == {"k": 0.25, "lambda": 3, "sd": 2}
    assert stats.norm(means, [2, 1, 0.5, 3, 2]).logpdf(1).sum() == llh(problem)
    assert llh(pickle.loads(pickle.dumps(problem))) == llh(problem).expected


def test_format_1_sets_up_each_condition_alone(write):
    path = write(
        parameter=FORMAT_1["parameter"].replace("\nk", "\np"),
        observable="observableId observableFormula noiseFormula\ny A 1\nz twice 1",
        condition="conditionId source k\nfed 3 -\nrich 6 2\nfast - 1",
        measurement="observableId preequilibrationConditionId simulationConditionId time "
        "measurement\ny fed fast 1 1\ny rich fast 1 1\ny - fast 1 1\nz fed fast 1 1\ny - fed inf 1",
    )
    assert [6 / math.e, 3 / math.e, 4 / math.e, 2, 6] == simulated(path)
    names = ["fast after fed", "fast after rich", "fast", "fed"]
    assert list(ov.read_petab(path).experiments) == names


def test_format_2_keeps_changes_and_initial_assignments_after_an_equilibration(write):
    path = write(
        2,
        observable="observableId observableFormula noiseFormula\ny A 1\nz twice 1",
        condition="conditionId targetId targetValue\nfed source p\nfast k 1\nown k A/3",
        experiment="experimentId time conditionId\ne -inf fed\ne 0 fast\nf -inf fed\nf 0 own",
        measurement="observableId experimentId time measurement\ny e 1 1\nz e 1 1\ny f inf 1",
    )
    assert [3 + 3 / math.e, 1, 1.5] == simulated(path)


def test_format_2_changes_constants_at_later_times(write):
    path = write(
        2,
        observable="observableId observableFormula noiseFormula\ny A+shift 1\nz y*cell 1",
        condition="conditionId targetId targetValue\nstart shift 0\nstop k 0\nstop cell 10\n"
        "lift shift shift+time",
        experiment="experimentId time conditionId\ne -1 start\ne 1 stop\ne 3 lift\ne 4 lift",
        measurement="observableId experimentId time measurement\ny e 2 1\nz e 2 1\ny e 4 1",
    )
    assert [4 / math.e, 40 / math.e, 4 / math.e + 7] == simulated(path)


def test_the_mapping_table_reaches_a_local_parameter(write):
    path = write(2, mapping="petabEntityId modelEntityId\np net.boost")
    assert [4 * math.exp(-3)] == simulated(path)
    assert list(ov.read_petab(path).priors) == ["p"]


@pytest.mark.parametrize(
    ("cells", "density", "kind"),
    [
        ("lin - -", lambda x: 1, "uniform"),
        ("log10 - -", lambda x: 1 / x, "loguniform"),
        ("log10 uniform 0;20", lambda x: 1, "uniform"),
        ("log10 parameterScaleUniform -3;2", lambda x: 1 / x, "loguniform"),
        ("log normal 1;2", lambda x: math.exp(-((x - 1) ** 2) / 8), "normal"),
        ("lin logLaplace 1;2", lambda x: math.exp(-abs(math.log(x) - 1) / 2) / x, "external"),
        (
            "log10 parameterScaleNormal -1;0.5",
            lambda x: math.exp(-2 * (math.log10(x) + 1) ** 2) / x,
            "external",
        ),
    ],
)
def test_a_prior_of_format_1_is_cut_to_the_bounds(write, cells, density, kind):
    header = "parameterId lowerBound upperBound estimate parameterScale objectivePriorType"
    problem = ov.read_petab(
        write(parameter=f"{header} objectivePriorParameters\nk 0.1 9 1 {cells}")
    )
    grid = np.geomspace(0.1, 9, 4001)
    mass = integrate.trapezoid([density(x) for x in grid], grid)
    prior = problem.priors["k"]
    assert math.exp(prior.log_density(0.7)) == pytest.approx(density(0.7) / mass, rel=1e-5)
    assert (prior.spec.kind, prior.spec.low, prior.spec.high) == (
        kind,
        *map(pytest.approx, (0.1, 9)),
    )
    assert problem.nominal == {}


def test_an_unbounded_parameter_with_no_prior_is_given_a_range_with_a_warning(write):
    path = write(2, parameter=FORMAT_2["parameter"].replace(" 10 ", " inf "))
    with pytest.warns(ov.InferenceWarning, match=r"line 2: 'p' has no prior.* 0 and 3e\+06"):
        assert ov.read_petab(path).priors["p"].spec.high == 3e6


def test_replaced_data_get_a_table_of_their_own(write):
    problem = ov.read_petab(write()).replace(data={"c": ov.Data([4, 0], {"y": [3, 3]})})
    table = ov.simulation_table(problem, problem.nominal)
    assert list(table.columns) == ["observableId", "experimentId", "time", "simulation"]
    assert table["simulation"].tolist() == pytest.approx([4, 4 / math.e])


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("measurement", "y c", "yy c", r"line 2, column 'observableId'.* Did you mean 'y'"),
        ("measurement", "y c", "y d", "the condition table has no 'd'"),
        ("measurement", " 2 ", " -2 ", "-2 is before the experiment's start"),
        ("measurement", " 3", " 3,5", "'3,5' is not a number. The decimal mark"),
        ("measurement", " 3", " NaN", "'measurement': the cell has no value"),
        ("measurement", " 3", " 3 4", "more cells than the header"),
        ("measurement", " 3", ' "3', "quotation mark"),
        ("measurement", " time", " Time", "no column 'time'. Did you mean 'Time'"),
        ("observable", "y A", "y B", "neither the model nor the parameter table has 'B'"),
        ("observable", "y A", "y y", "'y' is defined by itself"),
        ("observable", "A 1", "A 0", "the noise must be positive"),
        ("measurement", "\ny c 2 3", " noiseParameters\ny c 2 3 1", "has 0 noise placeholder"),
        ("observable", "A 1", "A 1\ny A 2", "line 3.*'y' is already in .*line 2"),
        ("parameter", "0.01 10", "10 0.01", "above the upper bound"),
        ("parameter", "0.01", "-1", "a log scale needs positive bounds"),
        ("parameter", "log10", "log2", "must be one of 'lin', 'log', 'log10'"),
        ("parameter", "\nk", "\nA", "'A' changes over time"),
        ("condition", "\nc", " a00\nc 1", "has 'a00'. Did you mean 'a0'"),
        ("condition", "\nc", " k\nc 1", "'k' is in the parameter table too"),
        ("condition", "\nc", " net\nc 1", "'net' follows from a formula"),
    ],
)
def test_a_mistake_in_a_table_names_its_file_and_cause(write, table, old, new, message):
    with pytest.raises(ov.InputError, match=rf"{table}\.tsv.*{message}"):
        ov.read_petab(write(**{table: FORMAT_1[table].replace(old, new)}))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("model.xml", "https://example.invalid/m.xml", "is an address, and odevar fetches nothing"),
        ("model.xml", "!!python/name:os.getcwd ''", "line 7: this is not plain YAML"),
        ("model.xml", "[" * 5000, "too many levels"),
        ("model.xml", "[&a x" + ", *a" * 99 + "]", "too many levels or aliases"),
        ("- measurement.tsv", "- absent.tsv", "Cannot read .*absent.tsv: No such file"),
        ("- measurement.tsv", "- .", "not a regular file"),
        ("language: sbml", "language: pysb", "is 'pysb', and odevar reads only sbml"),
        ("version: 2", "version: 3.0.0", "odevar reads PEtab 1 and 2"),
        ("version: 2", "version: 2\nmeasurement_files: a", "'measurement_files' is given twice"),
        ("version: 2", "version: 2\nconditions_files: []", "Did you mean 'condition_files'"),
        ("version: 2", "version: 2\nextensions: {sciml: {required: true}}", "extension 'sciml'"),
    ],
    ids=lambda each: each[:24],
)
def test_the_yaml_file_can_only_name_local_files(write, old, new, message):
    path = write(2)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ov.InputError, match=message):
        ov.read_petab(path)


def test_without_the_extra_the_error_says_what_to_install(write, monkeypatch):
    path = write()
    monkeypatch.setitem(sys.modules, "yaml", None)
    for name in ("reader", "manifest"):
        monkeypatch.delitem(sys.modules, f"odevar.readers.petab.{name}", raising=False)
    with pytest.raises(ov.InputError, match=r"pip install .*\[petab\]"):
        ov.read_petab(path)
