"""load: a saved result or best fit."""

import os
from typing import Any

from odevar.engine.optimiser.record import OptimumRecord
from odevar.results.optimum import Optimum
from odevar.results.result import Result


# Any stands for Optimum, so that callers who know they have a Result need no cast.
def load(path: str | os.PathLike[str]) -> Result | Any:
    """The `Result` that `Result.save` or `odevar fit` wrote to `path`, with its problem and data.

    A file from `Optimum.save` or `odevar optimize` gives an `Optimum`.
    Either predicts and plots as before. Loading runs no code from the file. A file that is missing,
    damaged, from another program or in the format of a later release raises `InputError`.

    >>> import odevar as ov
    >>> from scipy import stats
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
    >>> data = ov.Data([1, 2, 3], {"y": [2.4, 1.5, 0.9]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": stats.uniform(0, 2)})
    >>> ov.fit(problem, particles=1000, seed=1).save("result.nc")
    >>> ov.load("result.nc")
    Result(fit, 1,000 draws of ('k',), KalmanError, log evidence ..., 0 warnings)
    """
    from odevar.results.storage.loading import read_record

    record = read_record(path)
    return (Optimum if isinstance(record, OptimumRecord) else Result)(**vars(record))
