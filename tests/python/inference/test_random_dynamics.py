"""Inference by particles, against the exact likelihood of a small jump process."""

import functools
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import optimize, stats

import odevar as ov
import published_random
from odevar.base.runtime import progress
from reference_jumps import MOST, TIMES, queue, queue_filter

DEATHS = 0.6
PRIOR = stats.lognorm(0.7, scale=3)
KNOWN, UNKNOWN = queue({"a": 4.0, "d": DEATHS}), queue({"a": PRIOR, "d": DEATHS})


@functools.cache
def exact(a):
    return queue_filter(a, DEATHS)[0]


@functools.cache
def exact_posterior():
    """The log evidence, and the mean and sd of a."""
    a = np.linspace(1, 10, 37)
    mass = np.exp([exact(each) for each in a]) * PRIOR.pdf(a) * (a[1] - a[0])
    mean = np.average(a, weights=mass)
    return np.log(mass.sum()), mean, np.sqrt(np.average((a - mean) ** 2, weights=mass))


@pytest.fixture(scope="module")
def best():
    return ov.optimize(UNKNOWN, starts=3, seed=1, threads=1)


@pytest.fixture(scope="module")
def result():
    return ov.fit(UNKNOWN, seed=1, threads=1)


@pytest.mark.filterwarnings("ignore:.*may be far too low")
def test_the_estimate_of_the_likelihood_is_unbiased_with_few_particles():
    values = ov.log_likelihood(UNKNOWN, {"a": np.full(2000, 4.0)}, particles=20, seed=1)
    ratios = np.exp(values - exact(4.0))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


def test_a_seed_gives_one_estimate_on_any_threads():
    one, two = (ov.log_likelihood(KNOWN, {}, particles=2500, seed=1, threads=n) for n in (1, 2))
    assert one == two == pytest.approx(exact(4.0), abs=0.35)


def test_experiments_add_up():
    twice = KNOWN.replace(data={name: ov.Experiment(KNOWN.data) for name in "ab"})
    assert ov.log_likelihood(twice, {}, seed=1) == pytest.approx(2 * exact(4.0), abs=0.5)


def test_the_bar_of_a_fit_moves_with_each_batch(monkeypatch):
    shares = []
    monkeypatch.setattr(progress, "_terminal_bar", lambda *_, stays: nullcontext(shares.append))
    ov.fit(UNKNOWN, particles=1024, seed=1, threads=1, progress=True)
    assert shares == sorted(shares)
    assert len({share for share in shares if 0 < share < 1}) >= 3


def test_the_filter_gives_the_evidence_and_the_posterior():
    evidence, mean, sd = exact_posterior()
    found = ov.particle_filter(UNKNOWN, seed=1)
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_error < 0.3
    assert found.draws["a"].mean() == pytest.approx(mean, abs=0.2 * sd)


def test_smoothed_paths_have_the_exact_means():
    smoothed = queue_filter(4.0, DEATHS)[1]
    paths = ov.particle_filter(KNOWN, particles=500, seed=1).predict(TIMES, draws=1600)["X"]
    errors = paths.mean(axis=0) - smoothed @ np.arange(MOST)
    assert np.abs(errors / stats.sem(paths)).max() < 4


def test_fit_gives_the_exact_posterior(result):
    evidence, mean, sd = exact_posterior()
    assert result.log_evidence == pytest.approx(evidence, abs=0.12)
    assert result.draws["a"].mean() == pytest.approx(mean, abs=0.15 * sd)
    assert result.draws["a"].std() == pytest.approx(sd, rel=0.1)
    assert f"estimated by {result.diagnostics['inner_particles']} particles" in str(
        result.summary()
    )


def test_chains_take_over_on_a_thin_curved_ridge():
    rate = "min(max(4 + 100 * (b - a^2), 0.1), 14)"
    model = ov.Model({"-> X": rate, "X ->": f"{DEATHS} * X"}, {"X": 2}, jumps=True)
    priors = {"a": stats.norm(), "b": stats.norm(1, 2)}
    found = ov.fit(KNOWN.replace(model=model, params=priors), particles=256, seed=1, threads=1)
    a = np.linspace(-4, 4, 161)
    along = priors["a"].pdf(a) * priors["b"].pdf(a**2) * (a[1] - a[0])
    across = sum(np.exp(exact(each)) for each in np.linspace(1, 10, 37)) * 0.25 / 100
    assert found.log_evidence == pytest.approx(np.log(along.sum() * across), abs=0.4)
    assert found.draws["a"].std() == pytest.approx(np.average(a**2, weights=along) ** 0.5, rel=0.2)


def test_rows_that_noise_links_have_no_likelihoods_of_their_own(result):
    assert result.pointwise_log_likelihood() is None


def test_optimize_gives_the_exact_best_fit_and_profile(best):
    top = optimize.minimize_scalar(lambda a: -exact(a), (3, 5), tol=1e-3)
    bend = (2 * exact(top.x) - exact(top.x - 0.2) - exact(top.x + 0.2)) / 0.2**2
    assert best.params["a"] == pytest.approx(top.x, abs=0.15 * bend**-0.5)
    assert best.sd["a"] == pytest.approx(bend**-0.5, rel=0.1)
    assert best.log_likelihood == pytest.approx(-top.fun, abs=0.25)
    falls = [-top.fun - exact(end) for end in best.profile("a").interval()]
    assert falls == pytest.approx([1.92, 1.92], abs=0.4)


def test_results_and_optima_are_saved_whole(result, best, tmp_path):
    for name, found in {"result.nc": result, "best.json": best}.items():
        found.save(tmp_path / name)
        loaded = ov.load(tmp_path / name)
        assert str(loaded.summary()) == str(found.summary())
        again, first = (each.predict([3, 14], draws=8, seed=1)["X"] for each in (loaded, found))
        np.testing.assert_array_equal(again, first)
    sure, unsure = (
        loaded.predict([30], uncertain=u, draws=400, seed=1)["X"] for u in (False, True)
    )
    # Far on, X is Poisson with the mean a / d.
    assert sure.var() == pytest.approx(best.params["a"] / DEATHS, rel=0.25)
    assert unsure.var() == pytest.approx(
        (best.params["a"] + best.sd["a"] ** 2 / DEATHS) / DEATHS, rel=0.25
    )


def test_an_executor_and_a_checkpoint_change_nothing(result, best, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        shared = ov.fit(UNKNOWN, seed=1, executor=pool, checkpoint=tmp_path / "fit")
        climbed = ov.optimize(UNKNOWN, starts=3, seed=1, executor=pool, checkpoint=tmp_path / "top")
        filtered = ov.particle_filter(KNOWN, particles=300, seed=1, executor=pool)
    resumed = ov.fit(UNKNOWN, checkpoint=tmp_path / "fit")
    for other in (shared, resumed):
        np.testing.assert_array_equal(other.draws["a"], result.draws["a"])
    again = ov.optimize(UNKNOWN, starts=3, checkpoint=tmp_path / "top")
    assert climbed.params == again.params == best.params
    assert filtered.log_evidence == ov.particle_filter(KNOWN, particles=300, seed=1).log_evidence


class Counting(ThreadPoolExecutor):
    """Fails once it has been given `most` jobs."""

    def __init__(self, most=np.inf):
        super().__init__(1)
        self.jobs, self.most = 0, most

    def submit(self, *job, **options):
        self.jobs += 1
        if self.jobs > self.most:
            raise KeyboardInterrupt
        return super().submit(*job, **options)


def test_a_fit_that_is_stopped_among_its_filters_goes_on_from_there(result, tmp_path):
    with Counting() as whole:
        ov.fit(UNKNOWN, seed=1, executor=whole)
    with Counting(whole.jobs - 4) as most, pytest.raises(KeyboardInterrupt):
        ov.fit(UNKNOWN, seed=1, executor=most, checkpoint=tmp_path / "fit")
    with Counting() as rest:
        resumed = ov.fit(UNKNOWN, executor=rest, checkpoint=tmp_path / "fit")
    assert rest.jobs < whole.jobs / 2
    np.testing.assert_array_equal(resumed.draws["a"], result.draws["a"])


def test_the_posterior_of_a_diffusion_matches_its_exact_transitions():
    # Geometric Brownian motion is a linear Gaussian model on the log scale.
    t, rng = np.arange(1.0, 16), np.random.default_rng(1)
    covariance = 0.3**2 * np.minimum.outer(t, t) + 0.2**2 * np.eye(len(t))
    logs = rng.multivariate_normal((0.1 - 0.3**2 / 2) * t, covariance)
    precision = t @ np.linalg.solve(covariance, t) + 1
    mean = t @ np.linalg.solve(covariance, logs + 0.3**2 / 2 * t) / precision
    model = ov.Model({"x": "x * (r + 0.3 * xi)"}, {"x": 1}, noise={"xi": "white"})
    data, observe = ov.Data(t, {"y": np.exp(logs)}), {"y": ov.LogNormal("x", 0.2)}
    draws = ov.fit(ov.Problem(model, data, observe, {"r": stats.norm()}), seed=1).draws["r"]
    assert draws.mean() == pytest.approx(mean, abs=0.15 * precision**-0.5)
    assert draws.std() == pytest.approx(precision**-0.5, rel=0.1)


def outbreak(solver, beta):
    model = ov.Model({"S -> I": "beta * S * I / 3e4", "I ->": "I"}, {"S": 3e4, "I": 60}, jumps=True)
    data = ov.Data([1, 2, 3], {"y": [162, 425, 1060]})
    return ov.Problem(model, data, {"y": ov.Poisson("I")}, {"beta": beta}, solver)


@pytest.mark.parametrize("call", [ov.fit, ov.optimize])
def test_a_step_that_moves_the_answer_is_named(call):
    with pytest.warns(ov.InferenceWarning, match=r"too coarse to trust.*'beta'.*Use step=0\.0"):
        call(outbreak(ov.Solver("euler", step=0.5), stats.uniform(1, 2)), seed=1)


def test_a_step_that_moves_the_evidence_is_named():
    with pytest.warns(ov.InferenceWarning) as said:
        ov.particle_filter(outbreak(ov.Solver("euler", step=1), 2.3), particles=500, seed=1)
    assert "too coarse for this evidence" in str(said[-1].message)


def small_outbreak(infected, observe, data):
    model = ov.Model(
        {"S -> I": "b * S * I / 120", "I ->": "0.4 * I"},
        {"S": 120 - infected, "I": infected},
        jumps=True,
    )
    if data is None:
        data = ov.simulate(model, {"b": 0.8}, np.arange(1, 16), observe, seed=1)
    return ov.Problem(model, data, observe, {"b": "lognormal(0, 0.5)"})


def by_kalman(call, problem):
    return call(problem.replace(solver=ov.Solver(step=0.125)), error=ov.KalmanError(1.0), seed=1)


SMALL_FIT = functools.partial(ov.fit, particles=256, threads=1)


def test_a_kalman_filter_follows_a_share_of_an_uncertain_count():
    problem = small_outbreak(3, {"cases": ov.Binomial("-change(S)", 0.8)}, None)
    exact, near = SMALL_FIT(problem, seed=1), by_kalman(SMALL_FIT, problem)
    sd = exact.draws["b"].std()
    assert near.draws["b"].mean() == pytest.approx(exact.draws["b"].mean(), abs=0.4 * sd)
    assert near.draws["b"].std() == pytest.approx(sd, rel=0.25)
    assert near.log_evidence == pytest.approx(exact.log_evidence, abs=1)


def test_a_kalman_filter_that_cannot_follow_an_extinction_is_named():
    data = ov.Data(np.arange(1, 11), {"y": [1, 1, *[0] * 8]})
    with pytest.warns(ov.InferenceWarning, match=r"does not suit.*mean of 'b' by about \+"):
        by_kalman(SMALL_FIT, small_outbreak(1, {"y": ov.Normal("I", 0.5)}, data))


def two_wells(events=()):
    model = ov.Model(
        {"x": "4 * (x - x^3) + b * xi"}, {"x": 0}, noise={"xi": "white"}, events=events
    )
    data = ov.Data(np.arange(1, 15), {"y": np.resize([1, 1.1, 0.9, -1, -1.1, -0.8, 1, -1], 14)})
    return ov.Problem(model, data, {"y": ov.Normal("x", 0.3)}, {"b": "lognormal(0, 0.5)"})


@pytest.mark.parametrize("call", [SMALL_FIT, ov.optimize], ids=["fit", "optimize"])
def test_a_kalman_filter_that_cannot_follow_two_wells_is_named(call):
    with pytest.warns(ov.InferenceWarning, match="does not suit.*find a log likelihood"):
        by_kalman(call, two_wells())


def test_a_kalman_filter_that_particles_cannot_check_says_so():
    with pytest.warns(ov.InferenceWarning, match="cannot check it.*no delay"):
        by_kalman(ov.optimize, two_wells([ov.Event(when="t > 1", delay=1, add={"x": 0.1})]))


def test_a_collapse_names_the_observation():
    with pytest.warns(ov.InferenceWarning, match="far too low.*at t = . .*the filter collapsed"):
        ov.log_likelihood(outbreak(ov.Solver(step=0.1), 0.5), {}, particles=100, seed=1)


def test_a_negative_rate_is_named_even_if_other_paths_survive():
    model = ov.Model({"-> X": "9.5 - X", "X ->": "0.5 * X"}, {"X": 2}, jumps=True)
    problem = KNOWN.replace(model=model, params={})
    for call in (lambda: ov.log_likelihood(problem, {}), lambda: ov.particle_filter(problem)):
        with pytest.warns(ov.InferenceWarning, match="the rate of '-> X' went negative"):
            call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ov.gradient(KNOWN, {"a": 4}), "no derivative"),
        (lambda: ov.fit(UNKNOWN.replace(solver=ov.Solver(rtol=1e-3))), "rtol is for adaptive"),
        (lambda: ov.optimize(UNKNOWN.replace(solver=ov.Solver("rosenbrock"))), "explicit steps"),
        (lambda: ov.particle_filter(KNOWN, lag=2), "no lag"),
        (lambda: ov.fit(UNKNOWN, ov.MarkovError(3)), "MarkovError cannot follow"),
        (lambda: ov.tune(KNOWN, [1, 2]), "random dynamics"),
    ],
)
def test_what_particles_cannot_do_is_refused(call, words):
    with pytest.raises(ov.InputError, match=words):
        call()


@pytest.mark.parametrize("call", [ov.fit, ov.optimize])
def test_data_that_no_path_can_give_are_named(call):
    with pytest.raises(ov.NoSurvivorsError, match=r"t = 1 .*3 is impossible"):
        call(queue({"a": 0, "d": PRIOR}), seed=1)


@pytest.mark.skipif(not published_random.FOLDER.exists(), reason="needs ../shared")
@pytest.mark.filterwarnings("ignore:.*may be far too low")
def test_cholera_has_its_published_likelihood():
    found = ov.log_likelihood(published_random.cholera()[0], {}, particles=4096, seed=1)
    assert found == pytest.approx(published_random.CHOLERA_LOG_LIKELIHOOD, abs=3)
