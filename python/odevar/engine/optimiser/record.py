"""The records of a search for the best fit, from which summaries, plots and files are made."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import choice, shown
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import ErrorModel, Problem, Solver
from odevar.definition.population import has_random_effects, shared_unknowns, subject_of
from odevar.engine.climbing import SAME_HEIGHT
from odevar.engine.objectives import objective_of
from odevar.exceptions import InputError
from odevar.spec import ApproximationSpec

APPROXIMATIONS = ("laplace", "focei", "importance")
_MOST_SHOWN = 8


@dataclass(eq=False, repr=False)
class ProfileRecord:
    name: str
    values: Floats  # in rising order
    log_likelihood: Floats
    fall: Floats  # of the objective, from the optimum
    params: dict[str, Floats]
    _stoppers: tuple[str, ...] = ()  # at each value, any unknown whose bound makes it fall
    _is_lost: tuple[bool, bool] = (False, False)  # could not be followed further down, and up


@dataclass(frozen=True, repr=False)
class Mode:
    """One of a likelihood's separate optima."""

    params: dict[str, float]
    log_likelihood: float
    height: float  # the objective: the log likelihood, plus any log prior

    def __repr__(self) -> str:
        values = [f"{name}={value:.4g}" for name, value in self.params.items()]
        values[_MOST_SHOWN:] = ["..."] * (len(values) > _MOST_SHOWN)
        return f"Mode({', '.join(values)}; log likelihood {self.log_likelihood:.3f})"


@dataclass(eq=False, repr=False)
class Examination:
    """What is known of a best fit beyond its curvature. Arrays follow `estimated`."""

    modes: list[Mode]
    # From the likelihood alone, whatever the objective.
    sd: Floats
    sd_alone: Floats
    correlation: Floats
    quantity_sd: dict[str, float]
    falls: Floats  # (unknowns, 2): two sds below and above, where a Gaussian's are 2; or NaN
    limited: list[str]  # on both sides by the data, although their sd leaves them open


@dataclass(eq=False, repr=False)
class OptimumRecord:
    problem: Problem
    solver: Solver
    error: ErrorModel
    objective: str
    seed: int
    params: dict[str, float]
    sd: dict[str, float]
    correlation: Floats  # in the order of `params`
    log_likelihood: float
    starts: Floats  # each start's final log likelihood, best first; -inf if it could not be solved
    start_params: dict[str, Floats]  # where each ended, in that order
    heights: Floats  # the objective at each, in that order
    converged: bool
    warnings: list[str]
    _sd_alone: dict[str, float]  # if all the other unknowns were known
    _profiles: dict[str, ProfileRecord] = field(default_factory=dict)
    # These are made when first needed, and release 0.2.0 stored neither.
    _examination: Examination | None = None
    _plausible: tuple[Floats, bool] | None = None  # (sets, unknowns), and whether they settled
    _shrinkage: dict[str, float] | None = None
    approximation: str | None = None  # of the marginal likelihood, if there are random effects
    # Of importance sampling: a climb's draws for each subject, where they were fitted, what many
    # more have added to the log likelihood. Then the Monte Carlo sd of the OFV, from any source.
    samples: int | None = None
    _reference: tuple[float, ...] = ()
    _gain: float = 0.0
    ofv_error: float = 0.0
    _threads: int | None = None  # as the search was told; a file does not keep it


def approximation_spec(
    kind: str | None, samples: int | None, seed: int, reference: tuple[float, ...] = ()
) -> ApproximationSpec:
    if samples is None:
        return ApproximationSpec(kind or "laplace")
    return ApproximationSpec(
        "importance", samples, derived_seed(seed, "importance sampling"), reference
    )


def by_name(problem: Problem, values: Floats) -> dict[str, float]:
    return dict(zip(problem.priors, values.tolist(), strict=True))


def counts_priors(optimum: OptimumRecord) -> bool:
    return objective_of(optimum.problem, optimum.objective).with_prior


def estimated(problem: Problem) -> list[str]:
    """The unknowns that are optimised, and not those that are summed out."""
    return shared_unknowns(problem) if has_random_effects(problem) else list(problem.priors)


def estimated_quantities(problem: Problem) -> list[str]:
    """The named quantities of those alone."""
    if not has_random_effects(problem):
        return list(problem.derived_names)
    return [name for name in problem.derived_names if subject_of(problem, name) is None]


def check_profiled(problem: Problem, names: Iterable[str]) -> None:
    possible = [*estimated(problem), *estimated_quantities(problem)]
    for name in (name for name in names if name not in possible):
        if name in [*problem.priors, *problem.derived_names]:
            raise InputError(
                f"{name!r} is one subject's own, and the marginal likelihood sums those out. "
                f"Profile a shared unknown, such as {possible[0]!r}."
            )
        if name in [*problem.model.states, *problem.model.define, *problem.fixed]:
            raise InputError(
                f"{name!r} has no profile: it is fixed, or differs between times or experiments. "
                f"Choose from {shown(tuple(possible))}, or define a quantity of the unknowns alone."
            )
        choice(name, "A profile's name", possible)


def confirmations(optimum: OptimumRecord) -> int:
    """How many starts reached the best height."""
    return int(np.sum(optimum.heights >= optimum.heights[0] - SAME_HEIGHT))
