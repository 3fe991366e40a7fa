"""What the core's Gaussian filters can say of a problem."""

from typing import NamedTuple

from odevar.base.arrays import Floats
from odevar.definition import Solver
from odevar.engine.engine import Engine
from odevar.engine.unknowns import Priors
from odevar.native import core
from odevar.spec import ErrorSpec, ProblemSpec


def is_linear_gaussian(spec: ProblemSpec) -> bool:
    """Whether the problem is random, and the core takes its exact Kalman filter for NoError."""
    return spec.is_random and bool(core.is_linear_gaussian(core.Problem(spec)))


class Comparison(NamedTuple):
    obstacle: str  # what keeps particles from following the problem
    is_far_off: bool  # their best log likelihood is far above the filter's
    best: float
    culprit: int  # an unknown whose mean they would move by `shift` sds, or -1
    shift: float


def compare_with_particles(
    engine: Engine, priors: Priors, sets: Floats, log_likelihoods: Floats
) -> Comparison:
    found = core.check_gaussian(engine.problem, priors, sets, log_likelihoods, engine.threads)
    return Comparison(*found)


def one_step_forecasts(engine: Engine, sets: Floats, solver: Solver, error: ErrorSpec) -> Floats:
    """Each value's mean given the values before it, then that mean's variance.

    They are (rows, 2, columns, sets). The family's own noise comes on top.
    """
    return core.one_step_forecasts(engine.plan(solver, error), sets, engine.threads)
