"""BetaBinomial, Ordinal, TimeToEvent and Density, against SciPy and closed forms."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import odevar as ov
from odevar.engine.densities import normal_scores
from odevar.engine.engine import Engine
from odevar.engine.simulation.noise import Noise

DECAY = ov.Model({"x": "-k * x", "H": "a * x"}, {"x": 1, "H": 0})
T = np.array([0.5, 1, 1.5, 2, 3, 4])
PRIORS = {"k": "uniform(0.05, 2)", "a": "uniform(0.5, 9)"}
NORMAL = '-0.5 * ((data["y"] - x) / (a / 20))^2 - log(a / 20) - 0.5 * log(2 * pi)'


def x_of(k):
    return np.exp(-k * T)


def beta_binomial(k, a):
    return stats.betabinom(12, x_of(k) * a, (1 - x_of(k)) * a)


def ordinal(y, k, a):
    edges = np.array([-np.inf, 0.5, 0.5 + a / 3, 4, np.inf])
    below = special.expit(edges[:, None] - 5 * x_of(k))
    return np.log(np.diff(below, axis=0)[y, np.arange(len(T))])


def events(y, k, a, is_repeated):
    cumulative = a * (1 - x_of(k)) / k
    return y * np.log(a * x_of(k)) - (np.diff(cumulative, prepend=0) if is_repeated else cumulative)


CASES = {
    "beta_binomial": (
        ov.BetaBinomial(12, "x", "a"),
        [12, 4, 9, 0, 5, 1],
        lambda y, k, a: beta_binomial(k, a).logpmf(y),
    ),
    "censored_beta_binomial": (
        ov.BetaBinomial(12, "x", "a", lower_limit=1, upper_limit=9),
        [12, 4, 9, 0, 5, 1],
        lambda y, k, a: np.select(
            [y <= 1, y >= 9],
            [beta_binomial(k, a).logcdf(1), beta_binomial(k, a).logsf(8)],
            beta_binomial(k, a).logpmf(y),
        ),
    ),
    "ordinal": (ov.Ordinal("5 * x", [0.5, "0.5 + a / 3", 4]), [3, 2, 1, 2, 0, 1], ordinal),
    "single_events": (
        ov.TimeToEvent("a * x", "H"),
        [1, 1, 0, 1, 1, 0],
        lambda y, k, a: events(y, k, a, False),
    ),
    "repeated_events": (
        ov.TimeToEvent("a * x", "change(H)"),
        [1, 1, 0, 1, 1, 0],
        lambda y, k, a: events(y, k, a, True),
    ),
    "density": (
        ov.Density(NORMAL),
        [0.9, 0.5, 0.55, 0.3, 0.3, 0.1],
        lambda y, k, a: stats.norm.logpdf(y, x_of(k), a / 20),
    ),
}


def problem_of(family, y, solver=None):
    return ov.Problem(DECAY, ov.Data(T, {"y": y}), {"y": family}, PRIORS, solver)


def value_and_slopes(problem, values):
    gradient = ov.gradient(problem, values)
    assert not gradient.by_differences.any()
    return ov.log_likelihood(problem, values)[0], np.concatenate([*gradient.values()])


def slopes_of(function, at, gap=1e-5):
    moves = gap * np.eye(len(at))
    return np.array([(function(at + move) - function(at - move)) / (2 * gap) for move in moves])


@pytest.mark.parametrize("case", CASES)
def test_the_log_likelihood_and_its_gradient_are_scipys(case):
    family, y, exact = CASES[case]
    values = np.array(y, float)
    values[-1] = np.nan
    value, slopes = value_and_slopes(problem_of(family, values), {"k": 0.4, "a": 3})

    def total(at):
        return exact(np.array(y), *at)[:-1].sum()

    assert value == pytest.approx(total([0.4, 3]), abs=1e-6)
    assert slopes == pytest.approx(slopes_of(total, np.array([0.4, 3])), rel=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_an_error_model_changes_little_or_is_refused_by_name(case):
    family, y, exact = CASES[case]
    problem = problem_of(family, y, ov.Solver("heun", step=0.01))
    for error in (ov.KalmanError(), ov.MarkovError(10)):
        if isinstance(family, ov.Density):
            with pytest.raises(ov.InputError, match=r"Density.*NoError"):
                ov.log_likelihood(problem, {"k": 0.4, "a": 3}, error=error)
        else:
            found = ov.log_likelihood(problem, {"k": 0.4, "a": 3}, error=error)
            assert found == pytest.approx(exact(np.array(y), 0.4, 3).sum(), abs=1e-2)


@pytest.mark.filterwarnings("ignore:With 2 unknowns")
@pytest.mark.parametrize("case", CASES)
def test_the_best_fit_and_its_standard_errors_are_those_of_the_closed_form(case):
    family, y, exact = CASES[case]
    best = ov.optimize(problem_of(family, y), starts=4, seed=1, threads=1)

    def total(at):
        return exact(np.array(y), *at).sum()

    bounds = [(0.05, 2), (0.5, 9)]
    known = optimize.minimize(lambda at: -total(at), [0.4, 3], bounds=bounds, tol=1e-12)
    assert best.log_likelihood == pytest.approx(-known.fun, abs=1e-4)
    hessian = slopes_of(lambda at: slopes_of(total, at, 1e-4), known.x, 1e-4)
    sds = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    # A Gauss-Newton matrix leaves out the curvature of the mean, which few values feel.
    share = 0.1 if isinstance(family, ov.BetaBinomial | ov.Ordinal) else 5e-3
    assert list(best.sd.values()) == pytest.approx(sds, rel=share)


def test_a_density_knows_exact_data_and_a_ridge():
    text = '-0.5 * ((data["y"] - b * c * x) / 0.05)^2'
    model, data = ov.Model({"x": "-k * x"}, {"x": 1}), ov.Data(T, {"y": x_of(0.4)})
    params = dict.fromkeys("kbc", "uniform(0.1, 3)")
    ours, usual = (
        ov.optimize(ov.Problem(model, data, {"y": family}, params), starts=4, seed=1, threads=1)
        for family in (ov.Density(text), ov.Normal("b * c * x", 0.05))
    )
    assert ours.params["k"] == pytest.approx(0.4, abs=1e-3)
    assert ours.sd["b"] == ours.sd["c"] == np.inf
    assert ours.sd["k"] == pytest.approx(usual.sd["k"], rel=0.01)


@pytest.mark.parametrize("case", ["beta_binomial", "ordinal", "repeated_events", "density"])
def test_a_fit_has_the_evidence_of_a_quadrature_and_survives_a_file(case, tmp_path):
    family, y, exact = CASES[case]
    problem = problem_of(family, y)
    result = ov.fit(problem, particles=512, seed=1, threads=1, progress=False)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    k, a = (np.array(problem.priors[n].distribution.ppf((nodes + 1) / 2)) for n in "ka")
    grid = np.exp([[exact(np.array(y), i, j).sum() for j in a] for i in k])
    assert result.log_evidence == pytest.approx(np.log(weights @ grid @ weights / 4), abs=0.2)
    result.save(tmp_path / "fit.nc")
    for copy in (ov.load(tmp_path / "fit.nc").problem, pickle.loads(pickle.dumps(problem))):
        assert copy.fingerprint() == problem.fingerprint()
    assert not result.predict([1, 5], draws=8, seed=1).failed.any()


@pytest.mark.parametrize("case", ["beta_binomial", "ordinal"])
def test_draws_means_and_residuals_follow_the_density(case):
    family, y, exact = CASES[case]
    problem, count = problem_of(family, y), 20_000
    outcomes = np.arange(13 if case == "beta_binomial" else 4)
    chances = np.exp([exact(np.full(len(T), each), 0.4, 3) for each in outcomes])
    x = np.stack([x_of(0.4), 0 * T], axis=1)[..., None]
    arguments = Engine(problem.spec, 1).forecasts(np.array([[0.4], [3]]), x)
    noise, mean = Noise(problem.observe, problem.spec.experiments[0]), outcomes @ chances
    assert arguments[:, 0, 0, 0] == pytest.approx(mean)
    assert noise.size(arguments)[:, 0, 0] ** 2 == pytest.approx(outcomes**2 @ chances - mean**2)
    draws = noise.draw(np.tile(arguments, count), np.random.default_rng(1))[:, 0]
    assert np.mean(draws == outcomes[:, None, None], axis=2) == pytest.approx(chances, abs=0.012)
    values = np.array(y, float)[:, None]
    scores = noise.normal_scores(arguments, values, np.full_like(values, 0.25))[:, 0, 0]
    below = chances.cumsum(axis=0) - 0.75 * chances
    assert special.ndtr(scores) == pytest.approx(below[y, np.arange(len(T))])


@pytest.mark.parametrize(("n", "size"), [(10_000, 5), (10_000, 1e6), (50, 1e14)])
def test_a_beta_binomials_distribution_function_holds_for_any_size(n, size):
    k = np.array([0.29, 0.3, 0.31]) * n // 1
    exact = stats.betabinom(n, 0.3 * size, 0.7 * size) if size < 1e9 else stats.binom(n, 0.3)
    scores = scores_of(ov.BetaBinomial(n, 0.3, size), [0.3 * n, n, size], k, 1)
    assert special.ndtr(scores) == pytest.approx(exact.cdf(k), abs=1e-4)


def scores_of(family, arguments, y, within):
    given = np.multiply.outer(arguments, np.ones((len(y), 1)))
    with np.errstate(all="ignore"):
        return normal_scores(family, given, np.c_[y], np.full((len(y), 1), within))[:, 0]


@pytest.mark.parametrize(
    ("family", "arguments", "exact"),
    [
        (ov.StudentT(3, 2, 4), [3, 2, 4], stats.t(4, 3, 2)),
        (ov.Laplace(3, 2), [3, 2, 1], stats.laplace(3, 2)),
        (ov.LogLaplace(3, 0.5), [3, 0.5, 1], stats.loglaplace(2, scale=3)),
        (ov.Poisson(3), [3, 1, 1], stats.poisson(3)),
        (ov.Poisson(1e7), [1e7, 1, 1], stats.poisson(1e7)),
        (ov.NegativeBinomial(3, 2), [3, 2, 1], stats.nbinom(2, 0.4)),
        (ov.Binomial(30, 0.1), [3, 30, 1], stats.binom(30, 0.1)),
    ],
)
def test_residuals_follow_the_distribution_function_far_into_both_tails(family, arguments, exact):
    y = exact.ppf([1e-5, 0.1, 0.5, 0.9, 1 - 1e-5])
    own = 0.75 * exact.pmf(y) if family.counts else 0
    scores = scores_of(family, arguments, y, 0.25)
    assert special.ndtr(scores) == pytest.approx(exact.cdf(y) - own, rel=1e-3)
    assert special.ndtr(-scores) == pytest.approx(exact.sf(y) + own, rel=1e-2)


def test_a_new_event_has_the_chance_that_its_cumulative_hazard_gives():
    family, y, _ = CASES["repeated_events"]
    best = ov.optimize(problem_of(family, y), starts=4, seed=1, threads=1)
    k, a = best.params.values()
    chances = -np.expm1(-np.diff(a * (1 - x_of(k)) / k, prepend=0))
    prediction = best.predict(T, draws=4000, seed=1)
    assert prediction.means["y"][0] == pytest.approx(chances, rel=1e-5)
    assert prediction.observations["y"].mean(axis=0) == pytest.approx(chances, abs=0.03)


def test_rows_at_one_time_count_the_hazard_before_them_once():
    model = ov.Model({"H": "b * t^(b - 1)"}, {"H": 0}, define={"h": "b * t^(b - 1)"})
    data = ov.Data([0, 2, 2, 3, 3], {"y": [0, 1, 1, 1, 0]})
    problem = ov.Problem(model, data, {"y": ov.TimeToEvent("h", "change(H)")}, {"b": 2})
    assert ov.log_likelihood(problem, {}) == pytest.approx(np.log(4 * 4 * 6) - 9)


def test_a_population_of_repeated_events_has_the_marginal_of_a_quadrature():
    counts = np.array([0, 1, 2, 2, 4, 5, 9, 14])
    data = [ov.Data([*np.linspace(1, 7, n), 8], {"y": [1] * n + [0]}) for n in counts]
    model = ov.Model({"H": "rate"}, {"H": 0})
    params = {"mu": "normal(0, 3)", "sd": "lognormal(0, 1)", "rate": "lognormal(mu, sd)"}
    observe = {"y": ov.TimeToEvent("rate", "change(H)")}
    best = ov.optimize(ov.Problem(model, data, observe, params, own=["rate"]), starts=2, seed=1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def cost(at):
        logs = at[0] + at[1] * nodes
        each = np.exp(counts[:, None] * logs - 8 * np.exp(logs)) @ weights / weights.sum()
        return -np.log(each).sum()

    known = optimize.minimize(cost, [-1, 1])
    assert [best.params["mu"], best.params["sd"]] == pytest.approx(known.x, abs=0.02)
    assert best.log_likelihood == pytest.approx(-known.fun, abs=0.05)


def test_a_subject_whose_rows_each_count_the_whole_hazard_gets_a_warning():
    data = {"a": ov.Data([0, 2], {"y": [0, 1]}), "b": ov.Data([1, 3], {"y": [1, 0]})}
    with pytest.warns(ov.InferenceWarning, match=r"'b' has 2 rows.*change\("):
        ov.Problem(DECAY, data, {"y": ov.TimeToEvent("a * x", "H")}, PRIORS, own=["a"])


def test_cutpoints_out_of_order_cannot_produce_any_data():
    problem = problem_of(ov.Ordinal("x", ["a", 3], lowest=1), [1, 1, 3, 3, 1, 1])
    assert np.isfinite(ov.log_likelihood(problem, {"k": 1, "a": 2}))
    assert ov.log_likelihood(problem, {"k": 1, "a": 4}) == -np.inf


def test_a_density_reads_its_value_as_y_or_by_the_name_of_its_column():
    y = np.array(CASES["density"][1])
    data = ov.Data(T, {"level": y, "y": 2 * y})
    for text in ('-data["y"] / m', '-data["Level"] / m', '(data["level"] - data["y"]) / m'):
        family = ov.Density(text, define={"half": "x / 2", "m": "2 * half"})
        problem = ov.Problem(DECAY, data, {"level": family}, {"k": 0.4, "a": 1})
        assert ov.log_likelihood(problem, {}) == pytest.approx(-np.sum(y / x_of(0.4)))


def test_a_density_is_drawn_from_like_or_not_at_all():
    params, like = {"k": 0.4, "a": 3}, ov.Normal("x", "a / 20")
    ours, usual = (
        ov.simulate(DECAY, params, T, {"y": each}, seed=1)
        for each in (ov.Density(NORMAL, like=like), like)
    )
    assert ours["y"] == pytest.approx(usual["y"])
    with pytest.raises(ov.InputError, match=r"simulate.*Density.*like="):
        ov.simulate(DECAY, params, T, {"y": ov.Density(NORMAL)})
    prediction = ov.prior_predictive(problem_of(*CASES["density"][:2]), draws=4, seed=1)
    assert np.isfinite(prediction.band("x")).all()
    with pytest.raises(ov.InputError, match=r"'y'.*Density.*like="):
        prediction.band("y")


def test_normal_probabilities_are_accurate_far_into_both_tails():
    z = np.array([-1e4, -40, -8, -3.001, -2.999, -1, 0, 0.3, 2.999, 3.001, 9, 30])
    define = {"one": "log_ndtr(t)", "both": "log_ndtr_between(t - 0.1, t + 0.1)"}
    solution = ov.solve(ov.Model({"x": 0}, {"x": 0}, t0=z[0], define=define), {}, z)
    assert solution["one"] == pytest.approx(special.log_ndtr(z), rel=1e-12, abs=0)
    near, far = special.log_ndtr(0.1 - np.abs(z)), special.log_ndtr(-0.1 - np.abs(z))
    assert solution["both"] == pytest.approx(near + np.log(-np.expm1(far - near)), rel=1e-11)


def test_a_rounded_normal_has_a_gradient_in_its_tails():
    text = 'log_ndtr_between((data["y"] - 0.5 - 100 * x) / a, (data["y"] + 0.5 - 100 * x) / a)'
    y = np.array([82, 0, 55, 400, 31, 20])

    def total(at):
        distance = np.abs(y - 100 * x_of(at[0]))
        near, far = (special.log_ndtr((side - distance) / at[1]) for side in (0.5, -0.5))
        return np.sum(near + np.log(-np.expm1(far - near)))

    value, slopes = value_and_slopes(problem_of(ov.Density(text), y), {"k": 0.4, "a": 3})
    assert value == pytest.approx(total([0.4, 3]), rel=1e-7)
    assert slopes == pytest.approx(slopes_of(total, np.array([0.4, 3])), rel=1e-5)


@pytest.mark.parametrize(
    ("cell", "chance"), [("<5", 0.440), (">5", 0.384), ("<=5", 0.616), (">=5", 0.560)]
)
def test_a_count_that_a_file_puts_beyond_a_limit_is_not_the_limit(cell, chance, tmp_path):
    (tmp_path / "counts.csv").write_text(f"t,y\n2,3\n1,{cell}\n")
    data = ov.Data.from_dict(ov.read_data(tmp_path / "counts.csv").select([1]).to_dict())
    assert data.to_csv() == f"t,y\n1,{cell}\n"
    problem = ov.Problem(ov.Model({"x": 0}, {"x": 5}), data, {"y": ov.Poisson("x")}, {})
    assert np.exp(ov.log_likelihood(problem, {})) == pytest.approx(chance, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (ov.Normal("x", "a / 99"), lambda x, s: stats.norm(x, s)),
        (ov.LogNormal("x", "a / 99"), lambda x, s: stats.lognorm(s, scale=x)),
        (ov.Laplace("x", "a / 99"), lambda x, s: stats.laplace(x, s)),
        (ov.StudentT("x", "a / 99", 3), lambda x, s: stats.t(3, x, s)),
    ],
)
def test_a_value_between_two_limits_has_the_chance_of_that_range(family, law):
    y, sides = np.array([0.85, 0.4, 0.9, 0.4, 0.31, 0.2]), np.array([-1, -1, -1, 1, -1, 0])
    limits = np.array([0.8, 0.35, 0.85, 0.5, np.nan, 0.1])
    data = ov.Data(T, {"y": y}, censored={"y": sides}, details={"LIMIT": limits})

    def total(at):
        of = law(x_of(at[0]), at[1] / 99)
        below, above = np.abs(of.cdf(y) - of.cdf(limits)), np.abs(of.sf(y) - of.sf(limits))
        chances = np.where(y < x_of(at[0]), below, above)
        return np.log([*chances[:4], of.cdf(y)[4], of.pdf(y)[5]]).sum()

    problem = ov.Problem(DECAY, data, {"y": family}, PRIORS)
    value, slopes = value_and_slopes(problem, {"k": 0.4, "a": 3})
    assert value == pytest.approx(total([0.4, 3]), rel=1e-6)
    assert slopes == pytest.approx(slopes_of(total, np.array([0.4, 3])), rel=1e-5)


def test_a_problem_file_takes_each_of_them(tmp_path):
    observe = {
        "n": ov.BetaBinomial(5, "x", 3),
        "grade": ov.Ordinal("x", [0, "k"], lowest=1),
        "event": ov.TimeToEvent("x", "change(t)"),
        "z": ov.Density('-data["y"] / m', define={"m": "x"}, like=ov.LogNormal("m", 1)),
    }
    (tmp_path / "rows.csv").write_text("t,n,grade,event,z\n1,2,3,1,0.4\n2,0,1,0,0.2\n")
    (tmp_path / "problem.toml").write_text("""
        [model.equations]
        x = "-k * x"
        [model.x0]
        x = 1
        [data]
        file = "rows.csv"
        [params]
        k = "uniform(0.1, 2)"
        [observe]
        n = { family = "beta_binomial", n = 5, p = "x", concentration = 3 }
        grade = { family = "ordinal", score = "x", cutpoints = [0, "k"], lowest = 1 }
        event = { family = "time_to_event", hazard = "x", cumulative = "change(t)" }
        [observe.z]
        family = "density"
        log_density = '-data["y"] / m'
        define = { m = "x" }
        like = { family = "lognormal", mean = "m", sd = 1 }
    """)
    assert ov.read_problem(tmp_path / "problem.toml").observe == observe


@pytest.mark.parametrize(
    ("make", "y", "message"),
    [
        (lambda: ov.BetaBinomial(3, "x", "a"), 4, "more than BetaBinomial's n"),
        (lambda: ov.BetaBinomial(3, "x", 0), 1, "concentration must be positive"),
        (lambda: ov.Ordinal("x", [0, 1]), 3, "a category from 0 to 2"),
        (lambda: ov.Ordinal("x", [1, 0]), 1, "must increase"),
        (lambda: ov.Ordinal("x", "a"), 1, "must be a list"),
        (lambda: ov.Ordinal("x", [0], lower_limit=0), 1, "takes no lower_limit"),
        (lambda: ov.TimeToEvent("x", "H"), 2, "1 for an event or 0"),
        (lambda: ov.Density("-x"), 1, "does not read the observed value"),
        (lambda: ov.Density('data["y"]', define={"m": "x"}), 1, "nothing uses"),
        (lambda: ov.Density('x * data["y"]', define={"x": "2 * x"}), 1, "before it is defined"),
        (lambda: ov.Density('data["y"]', like=ov.Poisson('data["y"]')), 1, "like reads"),
    ],
)
def test_a_mistake_is_named(make, y, message):
    with pytest.raises(ov.InputError, match=message):
        problem_of(make(), np.full(len(T), y))
