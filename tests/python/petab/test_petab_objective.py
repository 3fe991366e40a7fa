"""PEtab's own objective and starts, against SciPy."""

import math

import numpy as np
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import odevar as ov
from odevar.cli.commands import app
from odevar.engine.objectives import with_table_starts
from petab_text import FORMAT_1

HEADER = "parameterId parameterScale lowerBound upperBound estimate"
LOW, HIGH, TIMES, VALUES = 0.01, 10, np.array([0, 1, 2, 4]), np.array([4.2, 3.1, 1.2, 0.9])
ROWS = "".join(f"\ny c {t} {y}" for t, y in zip(TIMES, VALUES, strict=True))
MEASURED = FORMAT_1["measurement"].partition("\n")[0] + ROWS


def log_likelihood(k, a0):
    return stats.norm(a0 * np.exp(-k * TIMES)).logpdf(VALUES).sum()


def cut(distribution, scale=float):
    mass = distribution.cdf(scale(HIGH)) - distribution.cdf(scale(LOW))
    return lambda k: distribution.logpdf(scale(k)) - math.log(mass)


def best_of(height):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    found = optimize.minimize(
        lambda x: -height(*np.exp(x)), [-1, 1], method="Nelder-Mead", options=options
    )
    return pytest.approx([*np.exp(found.x), -found.fun], rel=1e-3)


def ours(path, objective="petab"):
    best = ov.optimize(ov.read_petab(path), objective=objective, starts=4, seed=1, threads=1)
    return best, [*best.params.values(), best.heights[0]]


@pytest.fixture
def with_prior(write):
    def with_prior(cells, purpose="objectivePrior"):
        rows = f"k {cells.replace(' ', f' {LOW} {HIGH} 1 ', 1)}\na0 log10 0.1 100 1 - -"
        return write(
            parameter=f"{HEADER} {purpose}Type {purpose}Parameters\n{rows}", measurement=MEASURED
        )

    return with_prior


@pytest.mark.parametrize(
    ("cells", "log_prior"),
    [
        ("log10 - -", lambda k: 0),
        ("log10 parameterScaleNormal -1;0.4", cut(stats.norm(-1, 0.4), math.log10)),
        ("log parameterScaleLaplace -3;2", cut(stats.laplace(-3, 2), math.log)),
        ("log10 parameterScaleUniform -2;1", lambda k: -math.log(3)),
        ("lin parameterScaleNormal 1;0.5", cut(stats.norm(1, 0.5))),
        ("log10 normal 1;0.5", cut(stats.norm(1, 0.5))),
        ("log10 logNormal -2;0.7", cut(stats.lognorm(0.7, scale=math.exp(-2)))),
    ],
)
def test_format_1_adds_each_stated_prior_on_its_own_scale(with_prior, cells, log_prior):
    assert ours(with_prior(cells))[1] == best_of(lambda k, a0: log_likelihood(k, a0) + log_prior(k))


@pytest.mark.parametrize(
    ("cells", "log_prior"),
    [("- -", lambda k: 0), ("log-uniform 0.1;10", lambda k: -math.log(k * math.log(100) * 20))],
)
def test_format_2_adds_every_prior_once_there_is_one(write, cells, log_prior):
    header = "parameterId lowerBound upperBound estimate priorDistribution priorParameters"
    path = write(
        2,
        parameter=f"{header}\nk 0.1 10 true {cells}\na0 0 20 true - -",
        measurement=MEASURED.replace("simulationConditionId", "experimentId").replace(" c ", " - "),
    )
    assert ours(path)[1] == best_of(lambda k, a0: log_likelihood(k, a0) + log_prior(k))


def test_the_default_objective_says_which_priors_it_left_out(with_prior, tmp_path):
    path = with_prior("log10 parameterScaleNormal -1;0.4")
    best, found = ours(path, "likelihood")
    assert found == best_of(log_likelihood)
    best.save(tmp_path / "best.nc")
    assert "objective priors on k were left out" in " ".join(
        ov.load(tmp_path / "best.nc").summary().notes
    )
    assert "left out" not in str(ours(path)[0].summary())
    assert "left out" not in str(
        ours(with_prior("log10 parameterScaleUniform -2;1"), "likelihood")[0].summary()
    )


def test_the_command_line_climbs_petabs_objective_and_its_profiles_follow(with_prior, tmp_path):
    path, log_prior = (
        with_prior("log10 parameterScaleNormal -1;0.4"),
        cut(stats.norm(-1, 0.4), math.log10),
    )
    run = CliRunner().invoke(
        app, ["optimize", str(path), "--starts=4", "--seed=1", f"--out={tmp_path / 'out'}"]
    )
    assert run.exit_code == 0, run.output
    best = ov.load(tmp_path / "out" / "optimum.nc")
    assert best.objective == "petab"
    assert [*best.params.values(), best.heights[0]] == best_of(
        lambda k, a0: log_likelihood(k, a0) + log_prior(k)
    )
    profile = best.profile("k")
    heights = profile.log_likelihood + np.array([log_prior(k) for k in profile.values])
    assert profile.fall == pytest.approx(best.heights[0] - heights, abs=1e-4)


def test_the_objective_needs_the_tables_own_priors(with_prior):
    with pytest.raises(ov.InputError, match=r"read with ov.read_petab"):
        ov.optimize(ov.examples.flu_problem(), objective="petab")
    problem = ov.read_petab(with_prior("log10 normal 1;2"))
    with pytest.raises(ov.InputError, match=r"the prior of 'a0', .* is not the parameter table's"):
        ov.optimize(
            problem.replace(params={**problem.params, "a0": stats.expon()}), objective="petab"
        )


def test_starts_are_drawn_from_initialisation_priors_and_clipped_to_the_bounds(with_prior):
    problem = ov.read_petab(with_prior("log10 parameterScaleNormal 1;0.1", "initializationPrior"))
    k = np.concatenate([with_table_starts(problem, np.empty((0, 2)), 0, s)[:, 0] for s in range(8)])
    assert stats.binomtest(int((k == HIGH).sum()), len(k)).pvalue > 1e-3
    assert stats.kstest(1 - np.log10(k[k < HIGH]), stats.halfnorm(0, 0.1).cdf).pvalue > 1e-3


@pytest.mark.filterwarnings("ignore::odevar.InferenceWarning")
@pytest.mark.parametrize("sign", [-1, 1])
def test_an_initialisation_prior_decides_which_twin_is_reached(write, sign):
    header = f"{HEADER} initializationPriorType initializationPriorParameters"
    path = write(
        parameter=f"{header}\np lin -9 9 1 normal {2 * sign};0.1",
        observable="observableId observableFormula noiseFormula\ny p^2 1",
    )
    best = ov.optimize(ov.read_petab(path), starts=8, seed=1, threads=1)
    assert best.start_params["p"] == pytest.approx([sign * math.sqrt(3)] * 8, rel=1e-2)
