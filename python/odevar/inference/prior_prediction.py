"""prior_predictive: what the priors allow."""

from numpy.typing import ArrayLike

from odevar.base.runtime.seeds import Seed
from odevar.definition import ErrorModel, Experiment, Problem
from odevar.engine.simulation.forecast import warn_of_gaps
from odevar.engine.simulation.prior import prior_forecast
from odevar.results.prediction import Prediction


def prior_predictive(
    problem: Problem,
    t: ArrayLike | None = None,
    draws: int = 1000,
    *,
    error: ErrorModel | None = None,
    experiment: Experiment | str | int | None = None,
    seed: Seed = None,
    threads: int | None = None,
) -> Prediction:
    """Trajectories and observations that the priors allow, before any data are seen.

    It returns `draws` draws at the times `t`, or at the data's, as `Result.predict` does: `x` is
    (draws, times, states), `observations` maps each column to (draws, times), and `band` and
    `plot` sum them up. With several experiments, name one in `experiment`, or give a new
    `Experiment`. No `error` means `KalmanError()`, or accurate solves if the problem has no step
    or rtol. The same `seed` gives the same draws on any number of `threads`. A draw that cannot be
    solved is NaN and gives an `InferenceWarning`. A time before t0 raises `InputError`.

    >>> import odevar as ov
    >>> from scipy import stats
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
    >>> data = ov.Data([1, 2, 3], {"y": [2.4, 1.5, 0.9]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": stats.uniform(0, 2)})
    >>> low, high = ov.prior_predictive(problem, seed=1).band("y")
    >>> (low < data["y"]) & (data["y"] < high)  # the priors allow the data
    array([ True,  True,  True])
    """
    forecast = prior_forecast(problem, t, draws, error, experiment, seed, threads)
    warn_of_gaps(forecast)
    return Prediction(**vars(forecast))
