"""The cascaded tanks, whose equations are too simple for their data without noise."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.engine.engine import Engine
from odevar.engine.gaussian import one_step_forecasts

FILE = Path(__file__).parents[4] / "shared" / "data" / "stochastic" / "cascaded_tanks.csv"
RATES = {"x1": "k4 * u - k1 * sqrt(x1)", "x2": "k1 * sqrt(x1) - k3 * sqrt(x2)"}
GUESS = {"k1": 0.05, "k3": 0.06, "k4": 0.05}

pytestmark = pytest.mark.skipif(not FILE.exists(), reason="the tanks are not beside the repository")


def tanks(rates, level, params, noise=None):
    pump, _, y = np.loadtxt(FILE, delimiter=",", skiprows=1, usecols=range(3)).T
    t = 4.0 * np.arange(len(y))
    model = ov.Model(
        rates, {"x1": 8, "x2": y[0]}, inputs={"u": ov.Input(t, pump, "step")}, noise=noise
    )
    return ov.Problem(model, ov.Data(t, {"y": y}), {"y": ov.Normal(level, 0.02)}, params), y


def test_with_white_noise_the_one_step_residuals_are_near_white():
    rates = {x: f"{rate} + sd_{x} * on_{x}" for x, rate in RATES.items()}
    start = GUESS | {"sd_x1": 0.05, "sd_x2": 0.01}
    priors = dict.fromkeys(start, stats.loguniform(1e-4, 1))
    problem, y = tanks(rates, "x2", priors, {"on_x1": "white", "on_x2": "white"})
    best = ov.optimize(problem, error=ov.KalmanError(), start=start, starts=1, seed=1, threads=1)
    sets, error = np.array([[best.params[name]] for name in start]), ov.KalmanError(1).spec()
    moments = one_step_forecasts(
        Engine(problem.spec, 1), sets, ov.Solver("dopri5", rtol=1e-5), error
    )
    scores = (y - moments[:, 0, 0, 0]) / np.sqrt(moments[:, 1, 0, 0] + 0.02**2)
    assert scores.std() == pytest.approx(1, abs=0.1)
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 0.3  # 0.99 with no noise


@pytest.mark.parametrize("noise", [1e-2, 5e-3, 1e-3])
def test_the_sensors_limit_does_not_lower_the_likelihood(noise):
    # No value is above the limit, so on any path the limit can only bring a mean closer.
    plain, limited = (
        ov.log_likelihood(tanks(RATES, level, GUESS)[0], {}, ov.EnsembleError(noise=noise))[0]
        for level in ("x2", "min(x2, 10)")
    )
    assert limited > plain
