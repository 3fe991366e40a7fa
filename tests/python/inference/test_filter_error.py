"""The Monte Carlo error of the filter's evidence, against exact values and the spread of seeds."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import odevar as ov
from odevar.base.runtime import resources

quietly = pytest.mark.filterwarnings("ignore::odevar.InferenceWarning")


def levels(count, sd, rows=20):
    """Constant states with standard normal priors, and their exact log evidence."""
    y = np.random.default_rng(0).normal(0.5, sd, (count, rows))
    names = [f"x{i}" for i in range(count)]
    problem = ov.Problem(
        ov.Model(dict.fromkeys(names, "0"), {name: f"mean_{name}" for name in names}),
        ov.Data(np.arange(1.0, rows + 1), {f"y{i}": column for i, column in enumerate(y)}),
        {f"y{i}": ov.Normal(name, sd) for i, name in enumerate(names)},
        {f"mean_{name}": stats.norm() for name in names},
        ov.Solver("euler", step=1),
    )
    return problem, stats.multivariate_normal(cov=1 + sd**2 * np.eye(rows)).logpdf(y).sum()


def drifting(sd, rows=20):
    """Euler steps of x' = 2 t fall behind t^2 by the same local error each time."""
    t = np.arange(1.0, rows + 1)
    data = ov.Data(t, {"y": t**2 * np.exp(t / 50)})
    model = ov.Model({"x": "2 * t"}, {"x": 0})
    return ov.Problem(model, data, {"y": ov.Normal("x", sd)}, {}, ov.Solver("euler", step=0.5))


def over_seeds(problem, error, particles, seeds=40, **options):
    runs = [
        ov.particle_filter(problem, error, particles, seed=seed, threads=1, **options)
        for seed in range(seeds)
    ]
    return np.array([(run.log_evidence, run.log_evidence_error) for run in runs]).T


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@quietly
@pytest.mark.parametrize("options", [{}, {"resampling": "multinomial"}, {"ess_threshold": 0.5}])
def test_the_error_is_the_typical_distance_to_the_exact_evidence(options):
    problem, exact = levels(2, 1)
    values, errors = over_seeds(problem, ov.NoError(), 2500, **options)
    assert rms(errors) == pytest.approx(rms(values - exact), rel=0.35)


@pytest.mark.parametrize("options", [{}, {"resampling": "multinomial"}, {"ess_threshold": 0.5}])
def test_the_error_under_markov_error_is_the_spread_over_seeds(options):
    values, errors = over_seeds(drifting(0.1), ov.MarkovError(20), 1500, **options)
    assert rms(errors) == pytest.approx(values.std(ddof=1), rel=0.35)


def test_the_error_of_one_observation_is_that_of_importance_sampling():
    # Two steps have the local error 0.25 each, so sigma is 0.25 m + 0.25.
    problem = drifting(0.1, rows=1).replace(data=ov.Data([1.0], {"y": [2.5]}))
    m = stats.gamma(3, scale=1 / 3).ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = special.softmax(stats.norm.logpdf(2.5, 0.5, np.hypot(0.1, 0.25 * m + 0.25)))
    expected = weights.std() / weights.mean() / np.sqrt(5000)
    _, errors = over_seeds(problem, ov.MarkovError(3), 5000, seeds=10)
    assert rms(errors) == pytest.approx(expected, rel=0.15)


@quietly
def test_the_error_of_a_collapsed_filter_reaches_the_exact_evidence():
    problem, exact = levels(6, 0.5)
    values, errors = over_seeds(problem, ov.NoError(), 1000, seeds=20)
    assert np.median(exact - values) > 5
    assert np.all(errors > 1)
    assert np.mean(exact - values < 2 * errors) >= 0.8


def test_a_filter_with_nothing_random_has_no_error():
    for particles in (1, 7, 1000):
        result = ov.particle_filter(drifting(1), ov.NoError(), particles, seed=1)
        assert result.log_evidence_error < 1e-9


def test_a_slow_collapse_warns_though_every_row_has_many_effective_particles():
    with pytest.warns(ov.InferenceWarning, match=r"Row after row.*too low.*other seeds.*ov\.tune"):
        result = ov.particle_filter(drifting(0.1), ov.MarkovError(100, 0.009), 2000, seed=1)
    assert result.diagnostics["observation_ess"].min() > 5
    assert len(result.diagnostics["repeated_log_evidence"]) == 4
    assert f"+- {result.log_evidence_error:.2f}" in str(result.summary())


def test_a_search_has_the_error_of_its_best_point_and_warns_of_a_collapse():
    search = ov.tune(drifting(0.1), [20, 3000], particles=1000, seed=1)
    alone = ov.particle_filter(drifting(0.1), search.best, 1000, seed=1)
    assert search.log_evidence_error == alone.log_evidence_error < 1
    assert not search.warnings
    with pytest.warns(ov.InferenceWarning, match=r"best point, MarkovError\(300.*ranking"):
        search = ov.tune(drifting(0.1), 300, [0.001, 0.003], seed=1)
    assert search.log_evidence_error > 1
    assert search.warnings[0] in repr(pickle.loads(pickle.dumps(search)))


def test_the_memory_for_inner_particles_is_in_proportion_to_them(monkeypatch):
    monkeypatch.setattr(resources, "_memory_quota", lambda: 2e8)
    problem, error = drifting(0.1, rows=3), ov.MarkovError(10)
    (value,) = ov.log_likelihood(problem, {}, error, particles=20_000, seed=1, threads=64)
    assert value == pytest.approx(ov.particle_filter(problem, error, seed=1).log_evidence, abs=0.1)
    with pytest.raises(ov.InputError, match=r"2,000,000 particles.*GB.*fewer.*particles"):
        ov.log_likelihood(problem, {}, error, particles=2_000_000, threads=1)
