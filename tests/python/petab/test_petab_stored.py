"""What was stored of PEtab problems and SBML models still opens, and means the same."""

import math
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import odevar as ov
import stored_readings as given
from odevar.base.runtime.checkpoint_file import read_checkpoint
from odevar.engine.objectives import with_table_starts
from petab_text import FORMAT_1, written
from sbml_text import document, parameter, rate, variable

STORED = Path(__file__).parents[1] / "stored"
RUN = {"threads": 1, "progress": False}
K = np.linspace(0.1, 2, 1901)


def of_0_2_0(name, folder):
    """stored/write_0_2_0_readings.py made them."""
    with zipfile.ZipFile(STORED / "readings-0.2.0.zip") as archive:
        return Path(archive.extract(name, folder))


def assert_is_the_posterior(result):
    weights = special.softmax(heights := given.log_likelihood(K))
    mean, draws = weights @ K, result.draws["k"]
    sd = math.sqrt(weights @ (K - mean) ** 2)
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.25 * sd)
    assert result.log_evidence == pytest.approx(special.logsumexp(heights, b=1 / K.size), abs=0.2)


@pytest.mark.parametrize(
    "name", ["switched-modes", "switched-done", "rested-modes", "rested-done", "population-chains"]
)
def test_a_checkpoint_of_0_2_0_resumes_under_another_fingerprint_unless_changed(name, tmp_path):
    path, (kind, stage) = of_0_2_0(f"{name}.npz", tmp_path), name.split("-")
    read, before = getattr(given, kind), path.read_bytes()
    for change in ({"size": 1.00001}, {"high": 2.001}):
        with pytest.raises(ov.InputError, match="the problem has changed"):
            ov.fit(read(tmp_path, **change), particles=256, checkpoint=path, **RUN)
    assert path.read_bytes() == before
    problem = read(tmp_path)
    assert read_checkpoint(path)[1]["problem"] != problem.fingerprint()
    result = ov.fit(problem, particles=256, checkpoint=path, **RUN)
    assert result.settings["seed"] == 20
    assert ("checkpoint of an earlier" in str(result.summary())) == (stage != "modes")
    if kind == "population":
        typical = K[given.log_likelihood(K).argmax()] * stats.gmean(given.SLOPES)
        assert result.draws["typical"].mean() == pytest.approx(typical, rel=0.05)
    else:
        assert_is_the_posterior(result)


@pytest.mark.parametrize(("name", "start"), [("switched", 0), ("rested", 5)])
def test_results_and_optima_of_0_2_0_open_and_are_solved_again(name, start, tmp_path):
    result, best = (ov.load(of_0_2_0(f"{name}-{x}.nc", tmp_path)) for x in ("result", "optimum"))
    assert_is_the_posterior(result)
    found = result.pointwise_log_likelihood().sum(axis=-1)
    assert found == pytest.approx(given.log_likelihood(result.draws["k"]), abs=0.05)
    assert best.log_likelihood == pytest.approx(given.log_likelihood(K).max(), abs=1e-2)
    table, profile = best.simulation_table(), best.profile("k", threads=1)
    assert table["time"].astype(float).tolist() == [*(start + given.T)]
    np.testing.assert_allclose(table["simulation"], 4 * np.exp(-best.params["k"] * given.T), 1e-4)
    assert profile.log_likelihood == pytest.approx(given.log_likelihood(profile.values), abs=1e-2)
    assert f"The model starts at {start}." in str(result.summary())
    assert "reached by 4 of 4 starts" in str(best.summary())


def write(folder):
    """It made format 3's files, once for all."""
    header = FORMAT_1["parameter"].partition("\n")[0]
    header += "".join(f" {x}PriorType {x}PriorParameters" for x in ("objective", "initialization"))
    row = "k log10 0.01 10 0.25 1 parameterScaleNormal -1;0.4 uniform 2;3"
    rest = {
        "model": document(parameter("p", 1), variable("A", 0), rate("A", "p * exp(-time)")),
        "experiment": "experimentId time conditionId\ne -inf -\ne 50 -",
        "measurement": "observableId experimentId time measurement\ny e 51 3",
    }
    for version, tables in {1: {"parameter": f"{header}\n{row}"}, 2: rest}.items():
        problem = ov.read_petab(written(folder, version, **tables))
        best = ov.optimize(problem, objective="petab", starts=4, seed=1, **RUN)
        best.save(STORED / f"optimum_format_3_petab_{version}.nc")


def test_an_optimum_keeps_its_objective_and_its_tables_priors():
    best = ov.load(STORED / "optimum_format_3_petab_1.nc")
    prior = stats.truncnorm(-2.5, 5, -1, 0.4)

    def height(k):
        return stats.norm.logpdf(3, 4 * np.exp(-2 * k)) + prior.logpdf(np.log10(k))

    highest = pytest.approx(height(np.geomspace(0.01, 10, 9999)).max(), abs=1e-5)
    again = ov.optimize(best.problem, objective=best.objective, starts=2, seed=1, **RUN)
    assert (best.objective, best.heights[0], again.heights[0]) == ("petab", highest, highest)
    starts = with_table_starts(best.problem, np.empty((0, 1)), 32, 1)
    assert starts.shape == (32, 1) and ((starts > 2) & (starts < 3)).all()


def test_an_optimum_keeps_the_time_from_which_its_equilibration_runs():
    best = ov.load(STORED / "optimum_format_3_petab_2.nc")
    assert [each.equilibrate_from for each in best.problem.experiments.values()] == [0]
    # A gathers p exp(-t) from t = 0, and would gather nothing from its t0 of 50.
    assert ov.log_likelihood(best.problem, {"p": 2}) == pytest.approx(stats.norm.logpdf(1), 1e-4)
    assert best.params["p"] == pytest.approx(3, 1e-3)
