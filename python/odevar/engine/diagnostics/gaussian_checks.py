"""Whether an extended Kalman filter can stand for random dynamics."""

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import ErrorModel, Problem, Solver
from odevar.engine.engine import Engine
from odevar.engine.gaussian import is_linear_gaussian
from odevar.engine.randomness import particles_spec
from odevar.engine.unknowns import Priors
from odevar.exceptions import InputError

_PRIOR_DRAWS, _OWN_DRAWS, _PARTICLES = 32, 8, 256
# Larger counts and faster rates are what the approximation is for, and would take particles long.
_BRIEF = Solver(max_steps=2000)
# An unbiased estimate exceeds the truth by this much with a chance below e^-10.
_BEYOND_CHANCE = 10


def check_approximation(
    problem: Problem, error: ErrorModel, sets: Floats, highest: float
) -> list[str]:
    """`highest` is the filter's best log likelihood, and `sets` are where it puts the unknowns."""
    if not (problem.spec.is_random and error.counts_error) or is_linear_gaussian(problem.spec):
        return []
    own = sets[: len(problem.priors), :: max(sets.shape[1] // _OWN_DRAWS, 1)]
    tried = np.hstack([own, Priors(problem.priors.values()).draw(_PRIOR_DRAWS, 0)])
    try:
        likelihood = Engine(problem.spec, 1).likelihood(_BRIEF, particles_spec(_PARTICLES))
        best = likelihood.evaluate(tried).max()
    except InputError:  # such as a delayed event, which particles cannot follow
        return []
    if not best > highest + _BEYOND_CHANCE:
        return []
    return [
        "KalmanError's normal approximation does not suit these random dynamics, so the result "
        f"may be wrong: particles find a log likelihood of {best:.1f}, where it reaches only "
        f"{highest:.1f}. The counts may be too small. Leave the error model out."
    ]
