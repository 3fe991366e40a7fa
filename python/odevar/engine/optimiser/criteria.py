"""The figures by which best fits are compared."""

import math
from collections.abc import Iterator

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.engine.optimiser.record import OptimumRecord, estimated
from odevar.spec import FAMILIES

GAUSSIAN = ("normal", "lognormal")


def ofv(optimum: OptimumRecord) -> float:
    """As NONMEM does, it leaves out a Gaussian density's constant, and no other."""
    count = sum(len(values) for values in _exact_values(optimum.problem, GAUSSIAN))
    return -2 * optimum.log_likelihood - count * math.log(2 * math.pi)


def ofv_of_logs(optimum: OptimumRecord) -> float:
    """With the logarithms of any lognormal values as the data, which is how NONMEM fits them."""
    logs = (np.log(values).sum() for values in _exact_values(optimum.problem, ("lognormal",)))
    return ofv(optimum) - 2 * float(sum(logs))


def aic(optimum: OptimumRecord) -> float:
    return 2 * len(estimated(optimum.problem)) - 2 * optimum.log_likelihood


def bic(optimum: OptimumRecord) -> float:
    count = sum(int((~np.isnan(each.values)).sum()) for each in optimum.problem.spec.experiments)
    return len(estimated(optimum.problem)) * math.log(max(count, 1)) - 2 * optimum.log_likelihood


def _exact_values(problem: Problem, families: tuple[str, ...]) -> Iterator[Floats]:
    for each in problem.spec.experiments:
        is_wanted = np.array([FAMILIES[family] in families for family in each.families])
        yield each.values[is_wanted & ~np.isnan(each.values) & (each.censoring == 0)]
