"""Priors that name other parameters, against posteriors known by quadrature."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import odevar as ov
from odevar.base.runtime.checkpoint import Checkpoint
from odevar.definition import documents

pytestmark = pytest.mark.filterwarnings("error::odevar.InferenceWarning")

RAMP = ov.Model({"x": "k"}, {"x": 0})
HYPERPRIORS = {"mu": stats.norm(0, 5), "omega": stats.halfnorm(0, 1)}
MU, OMEGA = np.meshgrid(np.linspace(-4, 6, 700), np.linspace(0.002, 4.002, 700, endpoint=False))


def spread_values(count, sd=0.5):
    return 1 + sd * stats.norm.ppf((np.arange(count) + 0.5) / count)


def population(y, noise, model=RAMP, own=None):
    own = own or {"k": "normal(mu, omega)"}
    data = [ov.Data([1], {"y": [value]}) for value in y]
    return ov.Problem(model, data, {"y": ov.Normal("x", noise)}, HYPERPRIORS | own, own=own)


def exact(y, noise):
    """The random effects sum out in closed form."""
    variance = OMEGA**2 + noise**2
    squares = np.sum((y - y.mean()) ** 2) + len(y) * (MU - y.mean()) ** 2
    density = -len(y) / 2 * np.log(2 * np.pi * variance) - squares / (2 * variance)
    density += stats.norm.logpdf(MU, 0, 5) + stats.halfnorm.logpdf(OMEGA)
    total = special.logsumexp(density)
    return np.exp(density - total), total + np.log((MU[0, 1] - MU[0, 0]) * 4 / 700)


def assert_matches(result, grids, weights, log_evidence):
    for name, grid in grids.items():
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert result.draws[name].mean() == pytest.approx(mean, abs=0.12 * sd), name
        assert result.draws[name].std() == pytest.approx(sd, rel=0.1), name
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.2)


def fit(problem, **options):
    return ov.fit(problem, **{"seed": 0, "threads": 1, "progress": False} | options)


@pytest.mark.parametrize(("noise", "sd"), [(0.02, 0.5), (1.0, 0.9)], ids=["rich", "funnel"])
def test_random_effects_have_their_exact_posterior_however_much_each_subject_tells(noise, sd):
    y = spread_values(20, sd)
    assert_matches(fit(population(y, noise)), {"mu": MU, "omega": OMEGA}, *exact(y, noise))


@pytest.mark.parametrize(
    ("count", "noise"), [(10, 0.3), (20, 0.02), (6, 0.002)], ids=["loose", "tight", "few"]
)
def test_effects_that_are_spelled_out_have_the_same_posterior(count, noise):
    y, model = spread_values(count), ov.Model({"x": "mu + omega * z"}, {"x": 0})
    result = fit(population(y, noise, model, {"z": stats.norm()}))
    assert_matches(result, {"mu": MU, "omega": OMEGA}, *exact(y, noise))


def test_a_shared_rate_that_trades_off_with_each_subjects_start_has_its_exact_posterior():
    """No expression holds both: they meet only in the solution, a / (1 + k a t)."""
    y, k = 0.5 + 0.1 * stats.norm.ppf((np.arange(12) + 0.5) / 12), np.linspace(0.001, 1.48, 3000)
    data = [ov.Data([1], {"y": [value]}) for value in y]
    params = {"k": stats.uniform(0, 2), "a": "lognormal(0, 1)"}
    model = ov.Model({"x": "-k * x^2"}, {"x": "a"})
    result = fit(ov.Problem(model, data, {"y": ov.Normal("x", 0.001)}, params, own=["a"]))
    # The noise is so small that y has the density of a = y / (1 - k y), times the slope.
    rest = 1 - k * y[:, None]
    density = (stats.lognorm.logpdf(y[:, None] / rest, 1) - 2 * np.log(rest)).sum(axis=0)
    total = special.logsumexp(density)
    assert_matches(result, {"k": k}, np.exp(density - total), total + np.log((k[1] - k[0]) / 2))


def test_covariates_and_correlated_effects_give_the_conjugate_posterior():
    rng = np.random.default_rng(0)
    weight, y = rng.normal(size=8), rng.normal(size=(8, 2))
    model = ov.Model({"x": "b"}, {"x": "a"}, define={"typical": "base + effect * WT"})
    params = {
        "b": "normal(0.8 * (a - typical), 0.6)",
        "a": "normal(typical, 1)",
        "base": "normal(0, 2)",
        "effect": "normal(0, 2)",
    }
    data = [
        ov.Experiment(ov.Data([0, 1], {"y": values}), params={"WT": w})
        for w, values in zip(weight, y, strict=True)
    ]
    result = fit(ov.Problem(model, data, {"y": ov.Normal("x", 0.5)}, params, own=["a", "b"]))
    design = np.repeat(np.column_stack([np.ones(8), weight]), 2, axis=0)
    noise = np.kron(np.eye(8), [[1.25, 1.8], [1.8, 3.85]])
    cov = np.linalg.inv(design.T @ np.linalg.solve(noise, design) + np.eye(2) / 4)
    mean = cov @ design.T @ np.linalg.solve(noise, y.ravel())
    draws = np.array([result.draws["base"], result.draws["effect"]])
    assert draws.mean(axis=1) == pytest.approx(mean, abs=0.04)
    assert draws.std(axis=1) == pytest.approx(np.sqrt(np.diag(cov)), rel=0.08)
    evidence = stats.multivariate_normal.logpdf(y.ravel(), cov=noise + 4 * design @ design.T)
    assert result.log_evidence == pytest.approx(evidence, abs=0.1)
    assert result.draws["typical[1]"] == pytest.approx(draws[0] + weight[0] * draws[1])


def test_gamma_effects_on_counts_are_negative_binomial_and_one_subject_may_be_known():
    counts, rate = np.array([0, 3, 9, 1, 4, 12]), np.linspace(1e-3, 4, 4000)
    data = [ov.Data([1], {"y": [count]}) for count in counts]
    data.append(ov.Experiment(ov.Data([1], {"y": [2]}), params={"k": 3}))
    params = {"k": "gamma(2, rate=r)", "r": "exponential(rate=1)"}
    result = fit(ov.Problem(RAMP, data, {"y": ov.Poisson("x")}, params, own=["k"]))
    density = stats.nbinom.logpmf(counts[:, None], 2, rate / (1 + rate)).sum(axis=0) - rate
    total = special.logsumexp(density)
    evidence = total + np.log(rate[1] - rate[0]) + stats.poisson.logpmf(2, 3)
    assert_matches(result, {"r": rate}, np.exp(density - total), evidence)


def mirrored(centre):
    """The data cannot tell the sign of s. Its prior favours + by exp(2 * centre)."""
    model = ov.Model({"x": "k", "w": "s^2"}, {"x": 0, "w": 0})
    data = [ov.Data([1], {"y": [value], "w": [1]}) for value in spread_values(5)]
    observe = {"y": ov.Normal("x", 0.3), "w": ov.Normal("w", 0.02)}
    params = HYPERPRIORS | {"k": "normal(mu, omega)", "s": stats.norm(centre, 1)}
    return ov.Problem(model, data, observe, params, own=["k"])


def test_a_mode_of_negligible_mass_is_dropped_and_two_that_matter_are_weighed_and_warned_of():
    assert (fit(mirrored(3)).draws["s"] > 0).all()
    with pytest.warns(ov.InferenceWarning):
        result = fit(mirrored(0.5))
    assert np.mean(result.draws["s"] > 0) == pytest.approx(special.expit(1), abs=0.07)


def test_a_start_leads_to_a_mode_that_no_climb_from_the_priors_finds():
    model = ov.Model({"x": "k", "w": "exp(-((s - 2.5) / 0.002)^2)"}, {"x": 0, "w": 0})
    y = spread_values(5)
    data = [ov.Data([1], {"y": [value], "w": [1]}) for value in y]
    observe = {"y": ov.Normal("x", 0.3), "w": ov.Normal("w", 0.1)}
    params = HYPERPRIORS | {"k": "normal(mu, omega)", "s": stats.norm()}
    result = fit(ov.Problem(model, data, observe, params, own=["k"]), start={"s": 2.501})
    s = np.linspace(2.497, 2.503, 2001)
    density = stats.norm.logpdf(s) + 5 * stats.norm.logpdf(
        np.exp(-(((s - 2.5) / 0.002) ** 2)), 1, 0.1
    )
    evidence = exact(y, 0.3)[1] + special.logsumexp(density) + np.log(s[1] - s[0])
    assert_matches(result, {"s": s}, special.softmax(density), evidence)


def test_subjects_that_share_nothing_each_have_their_own_modes_in_the_right_shares():
    """The data cannot tell the sign of k. Its prior favours + by exp(2 * 0.4 * |k|)."""
    sizes = np.linspace(0.5, 1.5, 10)
    data = [ov.Data([1], {"y": [size**2]}) for size in sizes]
    model, params = ov.Model({"x": "k^2"}, {"x": 0}), {"k": stats.norm(0.4, 1)}
    result = fit(ov.Problem(model, data, {"y": ov.Normal("x", 0.05)}, params, own=["k"]))
    k = np.linspace(-2, 2, 8001)
    masses = stats.norm.pdf(k, 0.4) * stats.norm.pdf(k**2, sizes[:, None] ** 2, 0.05)
    shares = [np.mean(draws > 0) for draws in result.draws.values()]
    assert shares == pytest.approx(masses[:, k > 0].sum(axis=1) / masses.sum(axis=1), abs=0.07)
    evidence = np.log(masses.sum(axis=1) * (k[1] - k[0])).sum()
    assert result.log_evidence == pytest.approx(
        evidence, abs=max(0.2, 3 * result.log_evidence_error)
    )


def test_a_population_resumes_from_its_checkpoint_with_the_same_draws(tmp_path, monkeypatch):
    problem, record, stages = population(spread_values(5), 0.1), Checkpoint.record, []
    whole = fit(problem, particles=1024, threads=2)

    def interrupted(checkpoint, label, state):
        if "stages" in state:
            stages.append(int(state["stages"]))
            if len(stages) == 3:
                raise KeyboardInterrupt
        record(checkpoint, label, state)

    monkeypatch.setattr(Checkpoint, "record", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(problem, particles=1024, checkpoint=tmp_path / "run")
    resumed = fit(problem, particles=1024, checkpoint=tmp_path / "run")
    assert stages[:4] == [1, 2, 3, 3]
    assert resumed.draws["k[3]"].tolist() == whole.draws["k[3]"].tolist()
    assert resumed.log_evidence == whole.log_evidence


def test_an_executor_shares_out_the_subjects_and_changes_no_draw():
    class Counting(ThreadPoolExecutor):
        jobs = 0

        def submit(self, *arguments):
            self.jobs += 1
            return super().submit(*arguments)

    problem = population(spread_values(5), 0.1)
    with Counting(2) as pool:
        shared_out = fit(problem, particles=1024, executor=pool)
    assert pool.jobs > 200
    assert shared_out.draws["k[3]"].tolist() == fit(problem, particles=1024).draws["k[3]"].tolist()


def test_a_population_that_no_draw_can_fit_says_so():
    data = [ov.Data([1], {"y": [3]})] * 4
    params = {"k": "lognormal(mu, 1)", "mu": "normal(0, 1)"}
    with pytest.raises(ov.NoSurvivorsError):
        fit(ov.Problem(RAMP, data, {"y": ov.Poisson("-1 - x")}, params, own=["k"]))


def test_few_subjects_go_through_the_general_sampler_and_survive_storage():
    y = spread_values(3)
    problem = population(y, 0.5)
    saved = json.loads(json.dumps(documents.problem_to_dict(problem), allow_nan=False))
    loaded = pickle.loads(pickle.dumps(documents.problem_from_dict(saved)))
    assert loaded.fingerprint() == problem.fingerprint()
    other = population(y, 0.5, own={"k": "normal(mu, 2 * omega)"})
    assert other.fingerprint() != problem.fingerprint()
    assert_matches(fit(loaded), {"mu": MU, "omega": OMEGA}, *exact(y, 0.5))


@pytest.mark.parametrize(
    ("params", "own", "message"),
    [
        ({"k": "normal(m, 1)"}, ["k"], "prior of 'k'.*'m' has no value"),
        ({"k": "normal(m, 1)", "m": "normal(k, 1)"}, [], "depends on itself"),
        ({"k": "normal(0, s)", "s": "normal(0, 1)"}, ["k"], "not a valid distribution at s = -"),
        ({"k": "normal(0, s)", "s": -1}, ["k"], "sd must be positive"),
        ({"k": "normal(x, 1)"}, ["k"], "only parameters, not t or a state"),
        ({"k": "normal(m, 1)", "m": "normal(0, 1)"}, ["m"], r"own=\['k'\]"),
    ],
)
def test_a_prior_that_cannot_hold_is_refused(params, own, message):
    data = [ov.Data([1], {"y": [1]})] * 2
    with pytest.raises(ov.InputError, match=message):
        ov.Problem(RAMP, data, {"y": ov.Normal("x", 1)}, params, own=own)
