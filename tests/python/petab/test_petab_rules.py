"""Rules of PEtab's specifications that neither its suite nor the published problems try."""

import math
import re

import pytest
from scipy import stats

import odevar as ov
from odevar.definition.documents import problem_from_dict, problem_to_dict
from petab_text import FORMAT_1, FORMAT_2, simulated
from sbml_text import (
    compartment,
    document,
    event,
    initial,
    parameter,
    rate,
    rule,
    species,
    variable,
)

OBSERVABLES = "observableId observableFormula noiseFormula\n"
AFTER = "observableId preequilibrationConditionId simulationConditionId time measurement\n"
MEASURED = "observableId experimentId time measurement\n"
CHANGES = "conditionId targetId targetValue\n"
PERIODS = "experimentId time conditionId\n"
SPARE = FORMAT_1["parameter"].replace("\nk", "\np")
OPTIONAL = [
    (1, "observable", "observableTransformation", "log"),
    (1, "observable", "noiseDistribution", "laplace"),
    (1, "measurement", "preequilibrationConditionId", "c"),
    (1, "parameter", "objectivePriorType", "uniform"),
    (1, "parameter", "initializationPriorType", "uniform"),
    (2, "parameter", "priorDistribution", "log-uniform"),
]


def with_column(version, table, heading, cell):
    header, row = (FORMAT_1 if version == 1 else FORMAT_2)[table].split("\n")
    return {table: f"{header} {heading}\n{row} {cell}"}


@pytest.mark.parametrize(("version", "table", "heading", "cell"), OPTIONAL)
def test_a_misspelt_optional_heading_does_not_pass_in_silence(write, version, table, heading, cell):
    def read(spelling):
        tables = with_column(version, table, spelling, cell)
        tables[table] = tables[table].replace("p 0 10", "p 1 10")
        problem = ov.read_petab(write(version, **tables))
        return problem.fingerprint(), problem.annotations["petab"]["initialization_priors"]

    for other in (heading[0].upper() + heading[1:], re.sub("([A-Z])", r"_\1", heading).lower()):
        assert read(other) == read(heading) != read("comment")
    with pytest.warns(ov.InferenceWarning, match=f"not read. Did you mean '{heading}'"):
        read(heading + "s")


@pytest.mark.parametrize(
    ("version", "table", "heading"),
    [
        (1, "parameter", "priorDistribution"),
        (2, "parameter", "objectivePriorType"),
        (2, "measurement", "preequilibrationConditionId"),
    ],
)
def test_a_column_of_the_other_format_warns_unless_it_is_empty(write, version, table, heading):
    with pytest.warns(ov.InferenceWarning, match=f"'{heading}' is not read. Format {version} has"):
        ov.read_petab(write(version, **with_column(version, table, heading, "normal")))
    ov.read_petab(write(version, **with_column(version, table, f"{heading} comment", "- text")))


@pytest.mark.parametrize("word", ["None", "NA", "null", "NULL", "inf", "true"])
def test_an_id_may_be_a_word_that_otherwise_means_no_value_or_a_literal(write, word):
    first = write(
        parameter=f"{SPARE}\n{word} lin 0 9 3 1",
        observable=OBSERVABLES + "y observableParameter1_y*A 1",
        condition=f"conditionId source\n{word} {word}\nc -",
        measurement=AFTER.replace("\n", " observableParameters\n")
        + f"y {word} c 2 1 {word}\ny - c 2 1 2",
    )
    assert [3 * 6 / math.e, 2 * 4 / math.e] == simulated(first)
    second = write(
        2,
        observable=f"{OBSERVABLES}{word} A 1",
        condition=f"{CHANGES}{word} a0 p",
        experiment=f"{PERIODS}{word} 0 {word}",
        measurement=f"{MEASURED}{word} {word} 2 1\n{word} - 2 1",
    )
    assert [3 / math.e, 4 / math.e] == simulated(second)


def test_such_a_word_is_still_an_empty_cell_where_nothing_has_that_id(write):
    path = write(condition="conditionId a0\nc NA", measurement=AFTER + "y None c 2 1")
    assert [4 * math.exp(-0.5)] == simulated(path)


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("target", ["B", "b0"])
def test_in_format_1_every_species_keeps_what_the_pre_equilibration_gave_it(
    write, constant, target
):
    boundary = species("B", 1, boundaryCondition=True, constant=constant)
    path = write(
        model=document(
            compartment(),
            boundary,
            parameter("b0", 2),
            initial("B", "b0"),
            variable("x", 0),
            rate("x", "B - x"),
        ),
        observable=OBSERVABLES + "y B 1\nz x 1",
        condition=f"conditionId {target}\nrest 5\nc NaN",
        measurement=AFTER + "y rest c 1 1\nz rest c 1 1\ny - c 1 1",
    )
    assert simulated(path) == [5, 5, 2]


@pytest.mark.parametrize("start", [0, 3, -2])
def test_in_format_2_the_time_of_a_pre_equilibration_runs_from_0(write, start):
    model = document(
        *(
            variable("x", 0),
            rate("x", "1 - exp(-time) - x"),
            variable("began"),
            initial("began", "time"),
        ),
        *(variable("area", 0), rate("area", "exp(-time)")),
        *(variable("when", 0), event("E", "time > 7", {"when": "time"})),
    )
    names = ("x", "began", "area", "when")
    path = write(
        2,
        model=model,
        observable=OBSERVABLES + "\n".join(f"y_{name} {name} 1" for name in names),
        experiment=f"{PERIODS}e -inf -\ne {start} -",
        measurement=MEASURED + "\n".join(f"y_{name} e {start} 1" for name in names),
    )
    assert simulated(path) == [1, 0, 1, 7]
    problem = ov.read_petab(path)
    assert problem_from_dict(problem_to_dict(problem)).fingerprint() == problem.fingerprint()


def test_the_gradient_follows_a_pre_equilibration_in_which_time_runs(write):
    path = write(
        2,
        model=document(parameter("p", 1), variable("A", 0), rate("A", "p * (1 - exp(-time)) - A")),
        experiment=PERIODS + "e -inf -\ne 0 -",
        measurement=MEASURED + "y e 1 0",
    )
    # A = p (1 - t exp(-t)), which is seen as 0 with an sd of 1.
    slope = ov.gradient(ov.read_petab(path), {"p": 3})["p"]
    assert slope == pytest.approx(-3 * (1 - 1 / math.e) ** 2, rel=1e-5)


@pytest.mark.parametrize("size", ["2 * v", "v * grown"])
@pytest.mark.parametrize(
    ("periods", "x"), [("e 0 -\ne 1 both", 5), ("e -inf -\ne 1 both", 5), ("e -inf -\ne 1 size", 1)]
)
def test_concentrations_outlast_a_size_that_a_rule_derives(write, size, periods, x):
    model = document(
        *(compartment(constant=False), rule("C", size), parameter("v", 1)),
        *(variable("grown", 2), rate("grown", "0"), species("X", 1), species("Y", 3)),
        species("N", amount=7, hasOnlySubstanceUnits=True),
    )
    path = write(
        2,
        model=model,
        observable=OBSERVABLES + "x X 1\ny Y 1\nn N 1\nc C 1",
        condition=CHANGES + "both X 5\nboth v 2\nsize v 2",
        experiment=PERIODS + periods,
        measurement=MEASURED + "\n".join(f"{name} e 2 1" for name in "xync"),
    )
    assert [x, 3, 7, 4] == simulated(path)


def test_format_1_gives_the_initial_value_of_a_parameter_that_changes(write):
    model = document(
        *(
            variable("k", 9),
            event("E", "time > 1", {"k": "2 * k"}),
            variable("p", 9),
            rate("p", "k"),
        ),
        *(variable("A"), initial("A", "k"), rate("A", "-k * A")),
    )
    path = write(
        model=model,
        parameter=FORMAT_1["parameter"] + "\np lin - - 3 0",
        observable=OBSERVABLES + "y A 1\nz k 1\nw p 1",
        measurement=FORMAT_1["measurement"] + "\nz c 2 1\nw c 2 1",
    )
    assert [0.25 * math.exp(-0.75), 0.5, 3.75] == simulated(path)
    assert list(ov.read_petab(path).priors) == ["k"]


def test_a_first_condition_reads_a_state_once(write):
    tables = {"parameter": SPARE, "condition": "conditionId k\nc A\nrest -"}
    assert [4 * math.exp(-8)] == simulated(write(**tables))
    with pytest.raises(ov.InputError, match="'A' changes over time, and format 1 does not say"):
        ov.read_petab(write(**tables, measurement=AFTER + "y rest c 1 1"))


def test_a_parameter_of_an_observable_needs_a_value_only_where_that_is_measured(write):
    tables = {"observable": OBSERVABLES + "y A 1\nz s*A s", "condition": "conditionId s\nc -\nd 2"}
    measured = FORMAT_1["measurement"] + "\nz d 0 1"
    problem = ov.read_petab(write(**tables, measurement=measured))
    expected = stats.norm([4 * math.exp(-0.5), 8], [1, 2]).logpdf([3, 1]).sum()
    assert ov.log_likelihood(problem, problem.nominal)[0] == pytest.approx(expected)
    with pytest.raises(ov.InputError, match=r"line 4.*'s', which no condition has set"):
        ov.read_petab(write(**tables, measurement=measured + "\nz c 0 1"))


def test_a_path_may_have_backslashes(write):
    path = write()
    (folder := path.parent / "tables").mkdir()
    (path.parent / "measurement.tsv").rename(folder / "m.tsv")
    path.write_text(path.read_text().replace("measurement.tsv", r".\tables\m.tsv"))
    assert [4 * math.exp(-0.5)] == simulated(path)


def test_a_logarithm_that_is_a_whole_number_compares_as_one(write):
    formula = "(log10(250*A)>=3)+(log(250*A,10)==3)"
    path = write(observable=f"{OBSERVABLES}y {formula} 1", measurement=AFTER + "y - c 0 1")
    assert simulated(path) == [2]


def test_in_format_2_a_listed_parameter_is_no_placeholder_whatever_its_name(write):
    listed = FORMAT_2["parameter"].replace("\np", "\nobservableParameter1_y")
    assert simulated(
        write(2, parameter=listed, observable=OBSERVABLES + "y observableParameter1_y 1")
    ) == [3]


ONE_PERIOD = {"experiment": PERIODS + "e 0 c", "measurement": MEASURED + "y e 1 1"}
ALIAS = "petabEntityId modelEntityId\n"
OPERATIONS = CHANGES.replace("\n", " operationType\n")


def placeholders(values):
    listed = with_column(2, "observable", "observablePlaceholders noisePlaceholders", "a a")
    return listed | with_column(2, "measurement", "observableParameters noiseParameters", values)


FAULTS = {
    "'q' is changed twice": {
        "condition": CHANGES + "c k 1\nc q 2",
        "mapping": ALIAS + "q k",
        **ONE_PERIOD,
    },
    "'k' and 'p' are one id": {
        "parameter": FORMAT_2["parameter"] + "\nk 0 1 1 true",
        "mapping": ALIAS + "p k",
    },
    "no column 'experimentId'": {
        "experiment": PERIODS + "e 5 -",
        "measurement": "observableId time measurement\ny 6 1",
    },
    "'priorDistribution': the cell is empty": with_column(2, "parameter", "priorParameters", "1;2"),
    "two placeholders are called 'a'": placeholders("1 2"),
    "'operationType'": {"condition": OPERATIONS + "c k 1 addToRate", **ONE_PERIOD},
    "noiseDistribution says log,": with_column(
        2, "observable", "noiseDistribution observableTransformation", "log-normal log10"
    ),
    "'s', which no condition has set": {
        "observable": OBSERVABLES + "y s 1",
        "condition": CHANGES + "c s 1",
        "experiment": PERIODS + "e 0 -\ne 3 c",
        "measurement": MEASURED + "y e 2 1",
    },
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_problem_with_no_single_meaning_is_refused(write, message):
    with pytest.raises(ov.InputError, match=message):
        ov.read_petab(write(2, **FAULTS[message]))


# Each breaks a rule or says something twice, and means A = 4 exp(-t / 2) at t = 2.
HARMLESS = {
    "one change under two names": {
        "condition": CHANGES + "c k 0.5\nc q 0.5",
        "mapping": ALIAS + "q k",
        **ONE_PERIOD,
        "measurement": MEASURED + "y e 2 1",
    },
    "one value under two names": {
        "parameter": FORMAT_2["parameter"] + "\nq - - 0.5 false\nk - - 0.5 false",
        "mapping": ALIAS + "q k",
    },
    "one placeholder in both lists": placeholders("1 1"),
    "a prior's range that is the bounds": with_column(2, "parameter", "priorParameters", "0;10"),
    "a draft's name for a change": {
        "condition": OPERATIONS + "c k 0.5 setCurrentValue",
        **ONE_PERIOD,
        "measurement": MEASURED + "y e 2 1",
    },
    "a label of the user's": with_column(2, "measurement", "Model_ID", "mine"),
    "a parameter that is not read before it is set": {
        "observable": OBSERVABLES + "y piecewise(A,time<3,s*A) 1",
        "condition": CHANGES + "c s 1",
        "experiment": PERIODS + "e 0 -\ne 3 c",
        "measurement": MEASURED + "y e 2 1",
    },
}


@pytest.mark.parametrize("case", HARMLESS)
def test_a_problem_with_one_meaning_is_read(write, case):
    assert [4 / math.e] == simulated(write(2, **HARMLESS[case]))


def test_a_table_needs_no_experiment_column_if_another_measures_the_experiments(write):
    path = write(2, experiment=PERIODS + "e 1 -", measurement=MEASURED + "y e 2 1")
    (path.parent / "more.tsv").write_text("observableId\ttime\tmeasurement\ny\t2\t1")
    # The key is repeated too, and loses nothing.
    path.write_text(path.read_text() + "measurement_files: [measurement.tsv, more.tsv]\n")
    assert [4 * math.exp(-0.5), 4 / math.e] == simulated(path)


def test_an_override_needs_a_value_where_it_is_measured(write):
    tables = {
        "observable": OBSERVABLES + "y observableParameter1_y*A 1",
        "condition": "conditionId s\nc -\nd 2",
    }
    header = "observableId simulationConditionId time measurement observableParameters\n"
    assert simulated(write(**tables, measurement=header + "y d 0 1 s\ny c 0 1 1")) == [8, 4]
    with pytest.raises(ov.InputError, match=r"line 3.*'s', which no condition has set"):
        ov.read_petab(write(**tables, measurement=header + "y d 0 1 1\ny c 0 1 s"))


def test_a_measurement_may_repeat_its_observables_noise(write):
    columns = "observableTransformation noiseDistribution"
    ov.read_petab(write(**with_column(1, "measurement", columns, "lin normal")))
    with pytest.warns(ov.InferenceWarning, match="line 2.*observable table says lin"):
        ov.read_petab(write(**with_column(1, "measurement", columns, "log normal")))


def test_a_faulty_initialisation_prior_only_warns(write):
    path = write(**with_column(1, "parameter", "initializationPriorType", "normal"))
    with pytest.warns(ov.InferenceWarning, match="not 0 numbers.*chooses this parameter's starts"):
        assert [4 * math.exp(-0.5)] == simulated(path)


def test_format_1_has_no_experiment_table(write):
    with pytest.raises(ov.InputError, match="format 1 has no experiment_files"):
        ov.read_petab(path := write(experiment=PERIODS + "e 0 c"))
    path.write_text(path.read_text().replace("- experiment.tsv", ""))
    assert [4 * math.exp(-0.5)] == simulated(path)
