"""Whether an extended Kalman filter can stand for random dynamics."""

from odevar.base.arrays import Floats
from odevar.definition import ErrorModel, Problem
from odevar.engine.engine import Engine
from odevar.engine.gaussian import compare_with_particles
from odevar.engine.unknowns import Priors


def check_approximation(
    problem: Problem, engine: Engine, error: ErrorModel, sets: Floats, log_likelihoods: Floats
) -> list[str]:
    """`sets` are where the filter puts the unknowns, and `log_likelihoods` its values there."""
    if not (problem.spec.is_random and error.counts_error):
        return []
    names = list(problem.priors)
    found = compare_with_particles(
        engine, Priors(problem.priors.values()), sets[: len(names)], log_likelihoods
    )
    if found.obstacle:
        return [
            "KalmanError is a normal approximation to these random dynamics, and particles cannot "
            f"check it: {found.obstacle}. Trust it only if the noise is small and the counts are "
            "large."
        ]
    if found.is_far_off:
        sign = (
            f"find a log likelihood of {found.best:.1f}, where it reaches only "
            f"{log_likelihoods.max():.1f}"
        )
    elif found.culprit >= 0:
        sign = f"move the mean of {names[found.culprit]!r} by about {found.shift:+.1f} sd"
    else:
        return []
    return [
        "KalmanError's normal approximation does not suit these random dynamics, so the result "
        f"may be wrong: particles {sign}. The counts may be too small. Leave the error model out."
    ]
