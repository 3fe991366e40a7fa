"""The core's fit, which calls back between its stages, and the records that it returns."""

import enum
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

from odevar.base.arrays import Floats, Integers
from odevar.definition import Solver
from odevar.engine.engine import Engine
from odevar.engine.population import Subjects
from odevar.engine.subjects import SubjectJobs
from odevar.engine.unknowns import Priors
from odevar.native import core
from odevar.spec import ErrorSpec

ISLANDS: int = core.islands
PARTICLE_UNIT: int = core.sampler_unit

Failure = tuple[int, int, int]  # cause, row, column


class Stop(enum.IntEnum):
    """Why a fit could not finish, as in the core."""

    NO_SURVIVORS = 0
    TOO_MANY_STAGES = 1
    OUT_OF_REACH = 2
    STIFF = 3


class Fault(enum.IntEnum):
    """What the solver did to the posterior, as in the core."""

    NONE = 0
    OUT_OF_REACH = 1
    IMPOSSIBLE = 2
    MISPLACED = 3
    WIDENED = 4
    SCATTERED = 5


@dataclass(frozen=True)
class Chaos:
    """How the dynamics amplify error within the record, where the data put the unknowns."""

    is_found: bool = False
    is_past_any_solver: bool = False
    factor: float = 0.0  # late in the record; at most about 1e9, where a pair of solves has parted
    time: float = math.inf  # from the start, by which it has reached 1,000
    squared_range: float = 0.0  # of a typical state
    peaks: tuple[Floats, ...] = ()  # of an ensemble's likelihood, if one can follow the problem


NO_CHAOS = Chaos()


@dataclass(frozen=True)
class Posterior:
    """Equally weighted sets, island after island, under one solver and error model."""

    solver: Solver
    sets: Floats
    log_likelihood: Floats
    log_evidence: float
    log_evidence_error: float
    correlation: float = 0.0  # of the draws in a chain: 1 if they have not settled
    failed_share: float = 0.0  # of the prior
    stages: int = 0
    evaluations: int = 0
    may_miss_a_mode: bool = False  # the search for modes was cut short, or the chains lost one
    effective: float = 0.0  # draws, of the slowest unknown
    convergence: Sequence[tuple[float, float, float]] = ()  # effective draws, R-hat and drift
    unsettled: Sequence[int] = ()  # the unknowns that fail their tests
    separate_modes: int = 1  # of a population, which were sampled apart and then weighed
    inner_particles: int = 0  # of each likelihood, if the dynamics need them


@dataclass(frozen=True)
class Mixing:
    r_hat: Floats  # nested, for each of the problem's unknowns
    effective_draws: float
    has_few_draws: bool
    is_unsettled: bool
    means_disagree: bool
    evidences_disagree: bool
    unsettled: Sequence[int]  # unknowns, the slowest first


@dataclass(frozen=True)
class NearbyFailures:
    share: float
    matter: bool
    example: Failure


@dataclass(frozen=True)
class SolverEffect:
    sufficient: Solver
    # For each unknown: the widening of its 95% interval, the shift of its mean in accurate sds,
    # and the share of the accurate posterior outside that interval.
    compared: list[tuple[float, float, float]]
    fault: int
    culprit: int  # the unknown that shows the fault


@dataclass(frozen=True)
class Reference:
    """The accurate likelihood at a few draws that the solver has not misplaced."""

    sets: Floats
    values: Floats
    rtol: float
    stiff: bool


@dataclass(frozen=True)
class Examination:
    mixing: Mixing
    failures: NearbyFailures
    effect: SolverEffect
    reference: Reference


class Driver(Protocol):
    """What the core calls. A fit may hold several runs of the sampler, each with a label."""

    hints: Iterable[Floats]  # sets from which to climb too
    couplings: Integers  # pairs of unknowns that meet in one prior
    effort: int  # multiplies the work after which an unsettled run stops
    earlier: Posterior | None  # of the same unknowns, to carry on from
    subjects: Subjects | None  # if the problem is a population
    is_distributed: bool  # whether the methods that solve stand in for the core's own
    keeps_states: bool  # whether `record` wants those of the sampler

    def evaluate(self, solver: Solver, error: ErrorSpec, sets: Floats, key: int) -> Floats: ...
    def differentiate(
        self, solver: Solver, error: ErrorSpec, sets: Floats
    ) -> tuple[Floats, Floats]: ...

    def run_filters(self, how: tuple[Any, ...], sets: Floats) -> Floats: ...

    def show(self, temperature: float, setbacks: int, is_settled: bool) -> None: ...
    def show_share(self, share: float) -> None: ...

    def solve_subjects(
        self, solver: Solver, error: ErrorSpec, jobs: SubjectJobs
    ) -> list[Floats]: ...
    def label(
        self, solver: Solver, error: ErrorSpec, unknowns: int, particles: int, part: str
    ) -> str: ...
    def restore(self, label: str, resume: Callable[[Mapping[str, Any]], None]) -> None: ...
    def record(self, label: str, state: Mapping[str, Any]) -> None: ...
    def fail(self, reason: int, solver: Solver, failure: Failure, draws: int) -> NoReturn: ...


class Fitter:
    """`priors` are the problem's, then the error model's."""

    def __init__(
        self,
        engine: Engine,
        priors: Priors,
        error: ErrorSpec,
        particles: int,
        seed: int,
        driver: Driver,
    ) -> None:
        engine.check_room(error)
        self._error = error
        self._core = core.Fitter(engine.problem, priors, driver, particles, seed, engine.threads)

    def find_chaos(self, given: Solver | None) -> Chaos:
        return Chaos(*self._core.find_chaos(given, self._error))

    def sample(self, given: Solver | None, chaos: Chaos = NO_CHAOS) -> Posterior:
        """Chooses whatever the solver leaves out, and the number of inner particles."""
        return Posterior(**self._core.sample(given, self._error, chaos))

    def run(self, solver: Solver) -> Posterior:
        """One run of the sampler, with exactly this solver and error model."""
        return Posterior(**self._core.run(solver, self._error))

    def noisy_optimum(self, solver: Solver, with_prior: bool, draws: int) -> dict[str, Any]:
        """The best fit by particles, from the driver's hints and so many draws."""
        return self._core.noisy_optimum(solver, with_prior, draws)

    def noisy_profile(
        self, solver: Solver, with_prior: bool, best: tuple[Any, ...], unknown: int
    ) -> tuple[Floats, Floats, Floats]:
        """Sets, heights and log likelihoods, given the best values, sds and correlations."""
        return self._core.noisy_profile(solver, with_prior, best, unknown)

    def examine(
        self, posterior: Posterior, solver_is_given: bool, kept: int, chaos: Chaos = NO_CHAOS
    ) -> Examination:
        found = self._core.examine(posterior, self._error, solver_is_given, kept, chaos)
        return Examination(
            Mixing(*found["mixing"]),
            NearbyFailures(*found["failures"]),
            SolverEffect(*found["effect"]),
            Reference(*found["reference"]),
        )


def sweep_key(seed: int, sweep: int) -> int:
    """The key with which the sampler asks for a random likelihood in that sweep."""
    return core.sweep_key(seed, sweep)
