"""The fields that format 3 added keep their meaning. `write` made the files, once for all."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import odevar as ov
from dosing_tables import table
from odevar.examples import PETAB_FILE

STORED = Path(__file__).parents[1] / "stored"
RUN = {"seed": 1, "threads": 1}
T, LEVELS = np.arange(1.0, 7), np.array([0.9, 0.1, -0.6, 0.4, 1.1, 0.2])


def dosed():
    rows = table(
        "ID,TIME,AMT,II,SS,OCC,FREE,CENS,LIMIT,DV / 1,100,10,12,1,1,0,.,.,. / "
        "1,102,.,.,.,1,0,0,.,13 / 1,102,.,.,.,1,1,0,.,7 / 1,110,.,.,.,2,0,1,5,8"
    )
    model = ov.Model({"c": "-k * c"}, {"c": 0})
    observe = {"DV": ov.Normal("c * (1 - FREE / 2) + kappa", 1)}
    params = {"k": "uniform(0.05, 0.15)", "kappa": "normal(0, 1)"}
    subjects = ov.read_nonmem(rows, "c", covariates=["FREE"])
    return ov.Problem(model, subjects, observe, params, by_occasion=["kappa"])


def further_families():
    data = {"hits": [3, 5], "grade": [0, 2], "event": [0, 1], "wait": [0.7, 2.0], "n": ["<5", 2]}
    observe = {
        "hits": ov.BetaBinomial(10, "x / 4", 8),
        "grade": ov.Ordinal("x", [0, 1]),
        "event": ov.TimeToEvent("a", "change(x)"),
        "wait": ov.Density('-log(m) - data["y"] / m', define={"m": "x"}, like=ov.Normal("x", 1)),
        "n": ov.Poisson("5 * change(x)"),
    }
    rows = [["t", *data], *zip([1, 2], *data.values(), strict=True)]
    read = ov.read_data(table(" / ".join(",".join(map(str, row)) for row in rows)))
    return ov.Problem(ov.Model({"x": "a"}, {"x": 0}), read, observe, {"a": "uniform(0.5, 1.5)"})


def diffusing():
    model = ov.Model({"x": "s * xi"}, {"x": 0}, noise={"xi": "white"})
    observe = {"y": ov.Normal("x", 0.3)}
    return ov.Problem(model, ov.Data(T, {"y": LEVELS}), observe, {"s": "uniform(0.1, 3)"})


def published(folder):
    """The PEtab example, with a prior for its objective and another for its starts."""
    shutil.copytree(PETAB_FILE.parent, folder, dirs_exist_ok=True)
    parameters = pd.read_csv(folder / "parameters.tsv", sep="\t", index_col=0)
    for purpose, name in {"objective": "k_off", "initialization": "k_on"}.items():
        parameters.loc[name, f"{purpose}PriorType"] = "parameterScaleNormal"
        parameters.loc[name, f"{purpose}PriorParameters"] = "-1;0.2"
    parameters.to_csv(folder / "parameters.tsv", sep="\t")
    return ov.read_petab(folder / PETAB_FILE.name)


def warmed_up():
    model = ov.Model({"x": "a * (1 - exp(-t^2)) - x"}, {"x": 0})
    rest = ov.Experiment(ov.Data([0], {"y": [2]}), equilibrate={}, equilibrate_from=0)
    return ov.Problem(model, rest, {"y": ov.Normal("x", 0.1)}, {"a": "uniform(0, 5)"})


def write(folder):
    best = ov.optimize(published(folder), objective="petab", starts=8, **RUN)
    best.save(STORED / "optimum_format_3_petab.nc")
    ov.optimize(warmed_up(), starts=4, **RUN).save(STORED / "optimum_format_3_warmed_up.nc")
    ov.fit(dosed(), particles=256, **RUN).save(STORED / "result_format_3_dosing.nc")
    ov.fit(further_families(), particles=256, **RUN).save(STORED / "result_format_3_families.nc")
    ov.optimize(diffusing(), starts=4, **RUN).save(STORED / "optimum_format_3_random.nc")


def test_a_result_keeps_its_steady_doses_occasions_covariates_and_ranges():
    result = ov.load(STORED / "result_format_3_dosing.nc")
    k, first, second = (result.draws[name] for name in result.problem.priors)
    early, late = (10 * np.exp(-k * age) / -np.expm1(-12 * k) for age in (2, 10))
    expected = [
        stats.norm.logpdf(13, early + first),
        stats.norm.logpdf(7, early / 2 + first),
        np.log(stats.norm.cdf(8, late + second) - stats.norm.cdf(5, late + second)),
    ]
    np.testing.assert_allclose(result.pointwise_log_likelihood().T, expected, atol=0.01)
    residuals = result.residuals(**RUN)
    assert residuals[["TIME", "TAD", "OCC"]].values.tolist() == [[102, 2, 1]] * 2 + [[110, 10, 2]]


def test_a_result_keeps_its_families_its_changes_and_its_strict_limits():
    result = ov.load(STORED / "result_format_3_families.nc")
    a = result.draws["a"][:, None]
    x = a * [1, 2]
    expected = (
        stats.betabinom.logpmf([3, 5], 10, 2 * x, 8 - 2 * x)
        + np.log(special.expit([-1, 1] * (x - [0, 1])))
        + ([0, 1] * np.log(a) - a)
        + stats.expon.logpdf([0.7, 2], scale=x)
        + np.c_[stats.poisson.logcdf(4, 5 * a), stats.poisson.logpmf(2, 5 * a)]
    )
    np.testing.assert_allclose(result.pointwise_log_likelihood(), expected, atol=1e-6)
    assert np.isfinite(result.predict([3], draws=8, **RUN).observations["wait"]).all()


def test_an_optimum_keeps_the_white_noise_of_its_model():
    best = ov.load(STORED / "optimum_format_3_random.nc")
    profile = best.profile("s", threads=1)
    covariances = (s**2 * np.minimum.outer(T, T) + 0.09 * np.eye(6) for s in profile.values)
    exact = [stats.multivariate_normal.logpdf(LEVELS, cov=each) for each in covariances]
    assert profile.log_likelihood == pytest.approx(exact, abs=1e-3)
    assert best.log_likelihood == pytest.approx(max(exact), abs=1e-3)


def test_an_optimum_keeps_petabs_objective():
    best = ov.load(STORED / "optimum_format_3_petab.nc")
    again = ov.optimize(best.problem, start=best, objective=best.objective, **RUN)
    for each in (best, again):
        log_prior = stats.norm.logpdf(np.log10(each.params["k_off"]), -1, 0.2)
        assert each.heights[0] - each.log_likelihood == pytest.approx(log_prior, abs=1e-4)
    assert list(best.problem.annotations["petab"]["initialization_priors"]) == ["k_on"]


def test_an_optimum_keeps_the_time_that_runs_before_its_steady_state():
    best = ov.load(STORED / "optimum_format_3_warmed_up.nc")
    found = ov.log_likelihood(best.problem, {"a": 1.5}, threads=1)
    assert found == pytest.approx(stats.norm.logpdf(2, 1.5, 0.1), abs=1e-3)
