"""The benchmarks load, and their judges tell a wrong answer from a right one."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import odevar as ov

BENCH = Path(__file__).parents[3] / "bench"
README = """
| problem | unknowns | species | at the nominal values | best known | notable |
|---|---|---|---|---|---|
| One | 9 | 8 | -138.2220 | -130.5 * | several modes; log evidence -169.8 |
| Two | 60 | rate rules | 723.3575 | | events |
"""


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(BENCH)
    return importlib.import_module


@pytest.fixture
def listed(load, tmp_path):
    (tmp_path / "README.md").write_text(README)
    for name in ("One_A1", "Two_B2"):
        (tmp_path / "benchmarks" / name).mkdir(parents=True)
        (tmp_path / "benchmarks" / name / f"{name}.yaml").touch()
    return load("published").chosen([], tmp_path / "benchmarks")


def test_every_benchmark_finds_what_it_imports(load):
    for script in sorted(BENCH.glob("*.py")):
        load(script.stem)


def test_the_best_known_value_is_the_published_one_or_else_the_nominal(listed):
    found = [(each.unknowns, each.best_known, each.log_evidence) for each in listed]
    assert found == [(9, -130.5, -169.8), (60, 723.3575, None)]


@pytest.mark.parametrize(
    ("shortfalls", "seconds", "is_wrong", "is_missed"),
    [
        ([0, 1.9, 0, 0, 9], 59, False, False),
        ([0] * 5, 61, False, True),
        ([0, 0, 0, 2, 2], 1, True, True),
    ],
)
def test_a_fit_is_judged_by_the_best_known(load, listed, shortfalls, seconds, is_wrong, is_missed):
    runs = [{"best": -130.5 - gap, "seconds": seconds, "was_stopped": False} for gap in shortfalls]
    verdict = load("verdicts").Verdict()
    row = load("best_fit").fit_row(listed[0], runs, None, verdict)
    assert (bool(verdict.status()), "**" in row) == (is_wrong, is_missed)


@pytest.mark.parametrize(
    ("change", "is_wrong", "is_missed"),
    [
        ({"shift": 0.28, "log_evidence": 0.6}, False, False),
        ({"shift": 0.33}, True, True),  # a distance of 2 Phi(0.165) - 1 = 0.131
        ({"log_evidence": 0.8}, True, True),
        ({"shift": 1, "warnings": ["The posterior may be wrong."]}, False, True),
        ({"effective": 499}, False, True),
        ({"seconds": 3601}, False, True),
    ],
)
def test_two_seeds_are_judged_by_whether_they_settle(load, listed, change, is_wrong, is_missed):
    normal = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    run = {"log_evidence": 0, "error": 0.1, "effective": 500, "seconds": 3599, "warnings": []}
    runs = [e | {"quantiles": {"k": normal + e.get("shift", 0)}} for e in (run, run | change)]
    verdict = load("verdicts").Verdict()
    load("petab_posteriors").settling_cells(listed[1], runs, None, verdict)
    assert (bool(verdict.status()), bool(verdict.missed)) == (is_wrong, is_missed)


@pytest.mark.parametrize("factor", [1, 1.01, np.nan])
def test_careful_differences_pass_only_the_true_gradient(load, factor):
    model, data = ov.Model({"x": "-k * x"}, {"x": "a"}), ov.Data([1], {"y": [1]})
    problem = ov.Problem(model, data, {"y": ov.Normal("x", 1)}, {"k": 0.5, "a": 4})
    x = 4 * np.exp(-0.5)
    gradient = {"k": [(x - 1) * x], "a": [(1 - x) * x / 4 * factor]}
    differences, verdict = load("differences"), load("verdicts").Verdict()
    found = differences.compared(problem, {"k": 0.5, "a": 4}, gradient, np.eye(2))
    differences.judged("decay", found, verdict)
    assert bool(verdict.status()) == (factor != 1)


def test_a_kept_result_serves_only_the_build_that_made_it(load, monkeypatch, tmp_path):
    kept, options = load("kept"), SimpleNamespace(afresh=False, any_build=False)
    monkeypatch.setattr(kept.harness, "BUILD", tmp_path)
    found = []
    for number, build in enumerate("aab"):
        monkeypatch.setattr(kept, "build", lambda build=build: build)
        found.append(kept.kept("key", lambda number=number: number, options))
    assert found == [0, 0, 2]
