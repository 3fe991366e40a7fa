"""Paths of random models against closed forms: free, smoothed by data, and carried past them."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from given_results import result_at
from odevar.engine.simulation.paths import Paths

PATHS = 4000
WHITE = {"xi": "white"}
DEATHS = ov.Model({"x ->": "k * x"}, {"x": 20}, jumps=True)
BIRTHS = ov.Model({"x -> 2 x": "x"}, {"x": 50}, jumps=True)


def paths(model, params, t, solver=None, count=PATHS):
    return ov.solve(model, params, t, solver, paths=count, seed=1, threads=1)


def predicted(problem, t, draws=PATHS):
    result = result_at(problem, ov.NoError(), problem.solver or ov.Solver())
    return result.predict(t, draws=draws, seed=1, threads=1)


def assert_moments(draws, mean, variance):
    """Within 4.5 standard errors, at each time."""
    gaps, root = draws - np.asarray(mean), np.sqrt(len(draws))
    for each, expected in ((gaps, 0), (gaps**2, np.asarray(variance))):
        miss = np.abs(each.mean(axis=0) - expected)
        assert (miss <= 4.5 * each.std(axis=0) / root + 1e-9).all(), (draws.mean(0), draws.var(0))


def test_deaths_leave_a_binomial_number_at_times_in_any_order():
    t = np.array([2, 0, 0.5, 2])
    x = paths(DEATHS, {"k": 0.7}, t)["x"]
    assert_moments(x, *stats.binom(20, np.exp(-0.7 * t)).stats())
    assert (x[:, 0] == x[:, 3]).all()
    assert (x[:, 0] <= x[:, 2]).all()


def test_a_seed_gives_the_same_paths_on_any_threads_and_no_seed_gives_new_ones():
    def run(**options):
        return ov.solve(DEATHS, {"k": 1}, [0.5, 1], paths=300, **options).x

    assert np.array_equal(run(seed=1, threads=1), run(seed=1, threads=2))
    assert not np.array_equal(run(seed=1, threads=1), run(seed=2, threads=1))
    assert not np.array_equal(run(threads=1), run(threads=1))
    assert ov.solve(DEATHS, {"k": 1}, [0.5, 1]).x.shape == (2, 1)


def test_each_set_gets_a_path_of_its_own():
    solution = paths(DEATHS, {"k": np.tile([0.1, 2], PATHS // 2)}, [1])
    for first, k in enumerate([0.1, 2]):
        assert_moments(solution["x"][first::2], *stats.binom(20, np.exp(-k)).stats())
        assert (solution["k"][first::2] == k).all()


def test_white_noise_is_itos_and_one_name_is_one_noise():
    model = ov.Model({"x": "0.4 * x * xi", "w": "xi"}, {"x": 1, "w": 0}, noise=WHITE)
    solution = paths(model, {}, [1])
    assert_moments(solution["x"], 1, np.expm1(0.16))
    assert np.corrcoef(np.log(solution["x"][:, 0]), solution["w"][:, 0])[0, 1] > 0.99


def test_a_linear_model_is_exact_unless_it_is_given_eulers_steps():
    model = ov.Model({"x": "-x + xi"}, {"x": 1}, noise=WHITE)
    assert_moments(paths(model, {}, [1])["x"], np.exp(-1), (1 - np.exp(-2)) / 2)
    assert_moments(
        paths(model, {}, [1], ov.Solver("euler", step=0.25))["x"],
        0.75**4,
        0.25 * np.sum(0.75 ** np.arange(0, 8, 2)),
    )


def test_gamma_noise_has_a_gamma_integral():
    model = ov.Model({"x": "w"}, {"x": 0}, noise={"w": "gamma(s)"})
    x = paths(model, {"s": 0.8}, [1.5])["x"][:, 0]
    assert stats.kstest(x, stats.gamma(1.5 / 0.64, scale=0.64).cdf).pvalue > 1e-4


@pytest.mark.parametrize("rate", ["u", "u^2"], ids=["linear", "nonlinear"])
@pytest.mark.parametrize("kind", ["step", "linear"])
def test_a_walk_keeps_its_knots_whatever_the_times_and_is_seen_only_by_name(kind, rate):
    walk = ov.RandomWalk(2, "s", start=3, kind=kind)
    model = ov.Model({"x": rate}, {"x": 0}, t0=1, inputs={"u": walk}, define={"v": "2 * u"})
    t = np.arange(1, 7.5, 0.5)
    solution = paths(model, {"s": 0.5}, t)
    knots, share = np.divmod((t - 1) / 2, 1)
    assert_moments(solution["u"], 3, 0.25 * (knots + (kind == "linear") * share**2))
    assert solution.x.shape == (PATHS, len(t), 1)
    np.testing.assert_allclose(solution["v"], 2 * solution["u"])
    if rate == "u":
        u = solution["u"]
        heights = u[:, :-1] if kind == "step" else (u[:, :-1] + u[:, 1:]) / 2
        np.testing.assert_allclose(solution["x"][:, -1], 0.5 * heights.sum(axis=1), atol=1e-4)


def test_a_random_model_has_no_steady_state_and_no_one_solution():
    problem = ov.Problem(DEATHS, ov.Data([1], {"y": [3]}), {"y": ov.Poisson("x")}, {"k": 1})
    with pytest.raises(ov.InputError, match="never comes to rest"):
        ov.solve(DEATHS, {"k": 1}, [1, np.inf])
    with pytest.raises(ov.InputError, match="never comes to rest"):
        predicted(problem, [np.inf])
    with pytest.raises(ov.InputError, match="rtol is for adaptive steps"):
        ov.solve(DEATHS, {"k": 1}, [1], ov.Solver(rtol=1e-6))
    with pytest.raises(ov.InputError, match="a random model has many paths"):
        Paths(problem.spec, [ov.Solver()], ov.NoError(), 1).accurate(np.empty((0, 1)))


def test_a_rate_that_goes_negative_is_named():
    model = ov.Model({"x ->": "x", "-> x": "5.5 - x", "-> y": 1}, {"x": 0, "y": 0}, jumps=True)
    with pytest.raises(ov.InputError, match=r"paths cannot be solved.*'-> x' went negative") as e:
        paths(model, {}, [1], count=500)
    assert 0 < len(e.value.failed) < 500


def test_a_step_that_is_too_coarse_is_named():
    with pytest.warns(ov.InferenceWarning, match="step of 1 is too coarse"):
        x = paths(BIRTHS, {}, [2], ov.Solver("euler", step=1))["x"]
    assert_moments(x, 200, 300)


def test_simulated_data_follow_one_path():
    model = ov.Model({"-> n": 30}, {"n": 0}, jumps=True)
    observe = {"new": ov.Binomial("change(n)", 1), "all": ov.Binomial("n", 1)}
    data = ov.simulate(model, {}, np.arange(1, 501), observe, seed=1)
    assert np.array_equal(np.cumsum(data["new"]), data["all"])
    assert_moments(data["new"], 30, 30)


def test_prior_predictions_and_batches_carry_the_noise_and_ignore_the_data():
    """Exponential waits at a gamma rate make a negative binomial count."""
    model = ov.Model({"-> n": "rate"}, {"n": 0}, jumps=True)
    observe, priors = {"y": ov.Binomial("n", 1)}, {"rate": stats.gamma(3, scale=2)}
    problem = ov.Problem(model, ov.Data([1], {"y": [0]}), observe, priors)
    prior = ov.prior_predictive(problem, draws=PATHS, seed=1, threads=1)
    batch = ov.simulate_batch(problem, PATHS, seed=1, threads=1, progress=False)
    for draws in (prior["n"], batch.data[:, 0]):
        assert_moments(draws, *stats.nbinom(3, 1 / 3).stats())


def test_smoothed_deaths_are_a_bridge_and_forecasts_die_on():
    data = ov.Data([1], {"y": [9]})
    problem = ov.Problem(DEATHS, data, {"y": ov.Binomial("x", 1)}, {"k": 0.7})
    x = predicted(problem, [0.5, 1, 3], draws=1000)["x"]
    alive = (np.exp(-0.35) - np.exp(-0.7)) / (1 - np.exp(-0.7))
    assert_moments(x[:, 0], *stats.binom(11, alive, loc=9).stats())
    assert (x[:, 1] == 9).all()
    assert_moments(x[:, 2], *stats.binom(9, np.exp(-1.4)).stats())


def conditioned(covariance, seen, y, t, sd):
    """The mean and variance of a Gaussian process at `t`, given noisy values."""
    across = covariance(t[:, None], seen)
    gain = np.linalg.solve(covariance(seen[:, None], seen) + sd**2 * np.eye(len(seen)), across.T).T
    return gain @ y, covariance(t, t) - np.sum(gain * across, axis=1)


SEEN, Y = np.array([1.0, 2, 3.5]), np.array([0.9, 0.2, -0.8])
GAUSSIAN = ov.Normal("x", 0.5)
# The same density, which only particles can follow.
BY_PARTICLES = ov.Density('-2 * (data["y"] - x)^2', like=GAUSSIAN)


@pytest.mark.parametrize("family", [GAUSSIAN, BY_PARTICLES], ids=["kalman", "particles"])
def test_a_linear_model_is_smoothed_and_forecast_as_a_gaussian_process(family):
    def covariance(a, b):
        return np.exp(-0.5 * np.abs(a - b)) - np.exp(-0.5 * (a + b))

    model = ov.Model({"x": "-0.5 * x + xi"}, {"x": 0}, noise=WHITE)
    t = np.array([0.4, 1, 2.7, 3.5, 4.5, 8])
    prediction = predicted(ov.Problem(model, ov.Data(SEEN, {"y": Y}), {"y": family}, {}), t, 1500)
    mean, variance = conditioned(covariance, SEEN, Y, t, 0.5)
    assert_moments(prediction["x"], mean, variance)
    assert_moments(prediction.observations["y"], mean, variance + 0.25)


@pytest.mark.parametrize("family", [GAUSSIAN, BY_PARTICLES], ids=["kalman", "particles"])
def test_a_walk_is_smoothed_and_walks_on(family):
    def covariance(a, b):
        return 0.49 * np.floor(np.minimum(a, b))

    model = ov.Model({}, {}, inputs={"x": ov.RandomWalk(1, 0.7)})
    t = np.array([0.5, 1.5, 3, 3.9, 4, 9.5])
    prediction = predicted(ov.Problem(model, ov.Data(SEEN, {"y": Y}), {"y": family}, {}), t, 1500)
    assert_moments(prediction["x"], *conditioned(covariance, SEEN, Y, t, 0.5))
    assert prediction.x.shape == (1500, 6, 0)


def test_a_new_experiment_may_put_a_known_input_in_place_of_a_walk():
    model = ov.Model({"x": "u * x"}, {"x": 1}, inputs={"u": ov.RandomWalk(1, 1)})
    problem = ov.Problem(model, ov.Data([1], {"y": [1]}), {"y": GAUSSIAN}, {})
    scenario = ov.Experiment(inputs={"u": ov.Input([0], [0.5])})
    x = result_at(problem, ov.NoError(), ov.Solver()).predict([2], experiment=scenario, draws=2).x
    np.testing.assert_allclose(x, np.e, rtol=1e-5)


def test_the_solvers_error_is_not_passed_off_as_the_spread_of_the_paths():
    model = ov.Model({"x": "-x + xi"}, {"x": 1}, noise=WHITE)
    problem = ov.Problem(model, ov.Data(SEEN, {"y": Y}), {"y": GAUSSIAN}, {})
    solver = ov.Solver("heun", step=0.1)
    assert not result_at(problem, ov.NoError(), solver).solver_error([1.5], draws=2).any()
    with pytest.raises(ov.InputError, match="cannot be told from the noise"):
        result_at(problem, ov.KalmanError(1), solver).solver_error(draws=2)


def test_only_one_experiment_may_have_a_walk():
    model, data = ov.Model({"x": "u"}, {"x": 0}), ov.Data([1], {"y": [0]})
    experiments = {
        "steady": ov.Experiment(data, params={"u": 2}),
        "drifting": ov.Experiment(data, inputs={"u": ov.RandomWalk(1, 1)}),
    }
    result = result_at(
        ov.Problem(model, experiments, {"y": GAUSSIAN}, {}), ov.NoError(), ov.Solver()
    )
    for name, moments in {"steady": (6, 0), "drifting": (0, 5)}.items():
        x = result.predict([3], experiment=name, seed=1, threads=1)["x"]
        assert_moments(x.round(6), *moments)


@pytest.mark.parametrize(("step", "growth"), [(1, 2), (0.6, 1.5**2)])
def test_other_times_leave_the_steps_of_a_leaping_process_as_they_are(step, growth):
    """Cut finer, the process would grow by nearly e in a unit of time."""
    data, solver = ov.Data([1, 2], {"y": [0, 0]}), ov.Solver("euler", step=step)
    problem = ov.Problem(BIRTHS, data, {"y": ov.Normal(0, 1)}, {}, solver)
    t = np.linspace(0, 5, 101)
    for prediction in (
        predicted(problem, t, 200),
        ov.prior_predictive(problem, t, draws=200, seed=1, threads=1),
    ):
        assert np.array_equal(prediction.t, t)
        np.testing.assert_allclose(prediction["x"].mean(axis=0)[::20], 50 * growth ** t[::20], 0.05)


def test_a_time_just_before_an_event_does_not_show_it():
    model = ov.Model({"x ->": "0 * x"}, {"x": 0}, events=ov.Event(4, add={"x": 7}), jumps=True)
    data, solver = ov.Data([1, 2], {"y": [0, 0]}), ov.Solver("euler", step=1)
    problem = ov.Problem(model, data, {"y": GAUSSIAN}, {}, solver)
    assert predicted(problem, [3.99, 4, 4.2], 2)["x"].tolist() == [[0, 7, 7]] * 2


@pytest.mark.parametrize("solver", [None, ov.Solver("euler", step=1)])
def test_forecasts_of_new_cases_count_from_the_time_before(solver):
    model = ov.Model({"-> n": 4}, {"n": 0}, jumps=True)
    data = ov.Data([7, 14], {"y": [30, 25]})
    problem = ov.Problem(model, data, {"y": ov.Binomial("change(n)", 1)}, {}, solver)
    new = predicted(problem, [14, 21, 24, 38], 500).observations["y"]
    assert_moments(new, [25, 28, 12, 56], [0, 28, 12, 56])
