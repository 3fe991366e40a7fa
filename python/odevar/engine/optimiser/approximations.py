"""Which approximations of a marginal likelihood suit a problem."""

import numpy as np

from odevar.base.checks import choice, positive_integer
from odevar.definition import Problem
from odevar.definition.population import has_random_effects
from odevar.engine.climbing import USUAL_SAMPLES
from odevar.engine.optimiser.criteria import GAUSSIAN
from odevar.engine.optimiser.record import APPROXIMATIONS
from odevar.exceptions import InputError
from odevar.spec import FAMILIES


def checked_samples(
    problem: Problem, approximation: str = "laplace", samples: int | None = None
) -> int | None:
    """The samples for each subject, if the approximation draws any. It must suit the problem."""
    choice(approximation, "approximation", APPROXIMATIONS)
    if approximation != "laplace" and not has_random_effects(problem):
        raise InputError(
            f"approximation={approximation!r} sums out random effects, and this problem has "
            "none. Leave it out, or give a parameter in own a prior that names shared ones, as "
            'in "lognormal(log(CL_pop), omega)".'
        )
    if approximation == "focei":
        _check_gaussian(problem)
    if approximation == "importance":
        wanted = USUAL_SAMPLES if samples is None else samples
        return positive_integer(wanted, "samples", minimum=16, maximum=2**16)
    if samples is not None:
        raise InputError(
            'samples is for approximation="importance". Ask for that, or leave it out.'
        )
    return None


def _check_gaussian(problem: Problem) -> None:
    for each in problem.spec.experiments:
        for k in np.flatnonzero(~np.isnan(each.values).all(axis=0)):
            family, is_censored = FAMILIES[each.families[k]], each.censoring[:, k].any()
            if family not in GAUSSIAN or is_censored:
                cause = "censored values" if family in GAUSSIAN else f"the family {family}"
                raise InputError(
                    'approximation="focei" is for normal and lognormal values, and the column '
                    f'{problem.columns[k]!r} has {cause}. Use "laplace", as NONMEM would have you '
                    'do, or "importance".'
                )
