"""The compiled core. The modules for other instruction sets have the same interface.

`sets` is an array of (parameters, sets). Rows are those of all experiments, in order.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats, Integers
from odevar.spec import ErrorSpec, FilterSpec, PriorSpec, ProblemSpec, SubjectSpec

_Solver: TypeAlias = Any  # an ov.Solver, which a higher layer defines

instruction_set: str
same_height: float
usual_samples: int
accurate_rtol: float
islands: int
sampler_unit: int

class Problem:
    def __init__(self, spec: ProblemSpec) -> None: ...

class Plan:
    def __init__(self, problem: Problem, solver: object, error: ErrorSpec) -> None: ...

class Likelihood:
    def __init__(self, plan: Plan, threads: int) -> None: ...
    def evaluate(self, sets: Floats, key: int = 0, first: int = 0) -> Floats:
        """`first`, a multiple of 32, places a part of a batch within the whole."""
    def explain(
        self, sets: Floats, key: int = 0, first: int = 0
    ) -> tuple[Floats, Integers, Floats, Floats]:
        """Also the (cause, row, column) of each failure, the steps, and the time of failure."""
    def pointwise(self, sets: Floats) -> Floats:
        """(rows, sets)."""
    def useful_share(self) -> float:
        """Of the adaptive steps that lanes computed in the latest call."""

class SubjectSolver:
    def __init__(
        self, problems: Iterable[object], solver: object, error: object, threads: int
    ) -> None: ...
    def answer(self, jobs: Iterable[tuple[Floats, int]]) -> list[Floats]: ...

class Gradient:
    def __init__(
        self, problem: Problem, solver: object, error: ErrorSpec, threads: int
    ) -> None: ...
    def evaluate(self, sets: Floats) -> tuple[Floats, Floats, Integers]:
        """Log likelihoods, slopes in the shape of `sets`, and 1 where reverse mode gave them."""
    def obstacle(self) -> int: ...

class Steering:
    """The gradient that steers the sampler: of the steps as they fall, with no check."""

    def __init__(self, plan: Plan, threads: int) -> None: ...
    def evaluate(self, sets: Floats) -> tuple[Floats, Floats, Integers]: ...

class LikelihoodInTurn:
    def __init__(self, problem: Problem, solvers: Iterable[_Solver], threads: int) -> None: ...
    def evaluate(self, sets: Floats) -> Floats: ...

class Ascents:
    """Starts are (starts, unknowns). A summit's row has four more numbers: its height, its log
    likelihood, whether it converged, and its iterations."""

    def __init__(
        self,
        problem: Problem,
        solver: object,
        error: ErrorSpec,
        priors: object,
        couplings: Integers,
        with_prior: bool,
        threads: int,
    ) -> None: ...
    def climb(
        self,
        solver: object,
        starts: Floats,
        tolerance: float,
        most_iterations: int,
        bar: float,
        most_cost: float,
    ) -> tuple[Floats, Floats]:
        """The summits, and what each cost."""

class OptimumSearch:
    def __init__(
        self,
        ascents: Ascents,
        given: Floats,
        starts: int,
        seed: int,
        run: Callable[..., tuple[Floats, Floats]] | None,
    ) -> None:
        """`run` stands in for `Ascents.climb`."""
    def done(self) -> bool: ...
    def progress(self) -> float: ...
    def advance(self) -> None: ...
    def state(self) -> dict[str, Any]: ...
    def resume(self, state: Mapping[str, Any]) -> None: ...
    def conclude(
        self,
        population: Population | None = None,
        error: ErrorSpec | None = None,
        approximation: object = None,
    ) -> dict[str, Any]: ...

class Surroundings:
    """Of a search's `summits`, best first. A function of quantities takes (points, unknowns)."""

    def __init__(
        self, ascents: Ascents, summits: Floats, sd: object, alone: object, correlation: Floats
    ) -> None: ...
    def examine(self, quantities: Callable[[Floats], Floats] | None) -> dict[str, Any]: ...
    def gain_if_accurate(self) -> float: ...
    def profiles(self, indices: list[int]) -> list[dict[str, Any]]: ...
    def profile_of(self, quantity: Callable[[Floats], Floats]) -> dict[str, Any]: ...
    def draw(self, modes: Floats, seed: int) -> tuple[Floats, bool]:
        """(draws, unknowns), and whether the sampler settled."""

plausible_fall: float

def profile_pieces(
    values: Floats, falls: Floats, limit: float
) -> list[tuple[float, float, int, int]]: ...

class Filter:
    def __init__(self, plan: Plan, sets: Floats, settings: FilterSpec, threads: int) -> None: ...
    def done(self) -> bool: ...
    def advance(self) -> None: ...
    def reports(self) -> tuple[Floats, Floats, NDArray[np.int64]]:
        """Each row's share of the log evidence, effective size and particles lost."""
    def failure(self) -> tuple[int, int, int]: ...
    def log_evidence(self) -> float: ...
    def repeats_needed(self) -> int: ...
    def log_evidence_error(self, repeats: Floats) -> float: ...
    def slice(self, first: int, count: int) -> dict[str, Any]: ...
    def take_in(self, moved: list[dict[str, Any]]) -> None:
        """In place of `advance`, with all slices as `move_slice` gave them."""
    def state(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...
    def final_parameters(self) -> tuple[Floats, int]:
        """The sets, and how many are distinct."""
    def run_and_smooth(self, lag: int) -> Floats:
        """Sigma, as (rows, states, particles)."""

class Fitter:
    """See engine/fitter.py. `priors` is an engine.unknowns.Priors."""

    def __init__(
        self,
        problem: Problem,
        priors: object,
        driver: object,
        particles: int,
        seed: int,
        threads: int,
    ) -> None: ...
    def find_chaos(self, given: _Solver | None, error: ErrorSpec) -> tuple[Any, ...]: ...
    def sample(self, given: _Solver | None, error: ErrorSpec, chaos: object) -> dict[str, Any]: ...
    def run(self, solver: _Solver, error: ErrorSpec) -> dict[str, Any]: ...
    def noisy_optimum(self, solver: _Solver, with_prior: bool, draws: int) -> dict[str, Any]: ...
    def noisy_profile(
        self, solver: _Solver, with_prior: bool, best: tuple[Any, ...], unknown: int
    ) -> tuple[Floats, Floats, Floats]: ...
    def examine(
        self, posterior: object, error: ErrorSpec, solver_is_given: bool, kept: int, chaos: object
    ) -> dict[str, Any]: ...

def constrained(priors: object, free: Floats) -> tuple[Floats, Floats]: ...
def filter_job(
    problem: Problem,
    priors: Sequence[PriorSpec],
    how: tuple[Any, ...],
    sets: Floats,
    first: int,
    threads: int,
) -> Floats: ...
def noisy_draws(priors: Any, best: tuple[Any, ...], seed: int) -> Floats: ...
def check_gaussian(
    problem: Problem, priors: Any, sets: Floats, log_likelihoods: Floats, threads: int
) -> tuple[str, bool, float, int, float]: ...
def halved_likelihoods(problem: Problem, solver: _Solver, sets: Floats, threads: int) -> Floats: ...
def path_shift(
    problem: Problem, solver: _Solver, sets: Floats, threads: int
) -> tuple[int, int, float, float, float, float]: ...
def sweep_key(seed: int, sweep: int) -> int: ...
def error_directions(error: ErrorSpec, states: int) -> int: ...
def accurate_solvers(rtol: float, stiff: bool) -> list[_Solver]: ...
def with_stiff_fallback(solver: _Solver, given: _Solver | None) -> list[_Solver]: ...
def with_method(
    solver: _Solver | None, problem: Problem, sets: Floats, threads: int
) -> _Solver: ...
def likelihood_in_turn(
    problem: Problem, solvers: Iterable[_Solver], sets: Floats, by_row: bool, threads: int
) -> Floats: ...
def trajectories_in_turn(
    problem: Problem,
    solvers: Iterable[_Solver],
    error: ErrorSpec,
    sets: Floats,
    seed: int,
    threads: int,
) -> tuple[Floats, NDArray[np.bool_]]: ...
def draw_jointly(priors: object, count: int, seed: int, threads: int) -> Floats: ...

class Population:
    def __init__(self, priors: object, subjects: Iterable[SubjectSpec]) -> None: ...
    def ascents(
        self,
        solver: object,
        error: ErrorSpec,
        with_prior: bool,
        threads: int,
        approximation: object = None,
    ) -> Ascents: ...
    def starts(self, ascents: Ascents, error: ErrorSpec, count: int, seed: int) -> Floats: ...

def subject_effects(
    ascents: Ascents, sets: Floats, seed: int | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Values and sds as (sets, effects); 1 where a subject's mode came to rest; and scores."""

def values_at_scores(population: Population, subject: int, sets: Floats) -> Floats: ...
def scores_at_values(population: Population, subject: int, sets: Floats) -> Floats: ...
def conditional_residuals(gaps: Floats, variances: Floats, slopes: Floats) -> Floats: ...
def distribution_errors(values: Floats, lower: Floats, upper: Floats, seed: int) -> Floats: ...
def condition_new_subject(
    shared: Floats,
    effects: int,
    count: int,
    seed: int,
    log_likelihood: Callable[[NDArray[np.intp], Floats, int], Floats],
) -> tuple[NDArray[np.intp], Floats, float, bool]:
    """Which of the shared draws each has, its scores, how many are effective, and if it settled."""

def draw_priors(priors: Iterable[PriorSpec], count: int, seed: int, threads: int) -> Floats: ...
def move_slice(
    plan: Plan, seed: int, particles: dict[str, Any], threads: int
) -> dict[str, Any]: ...
def evaluate_grid(
    plan: Plan, sets: Floats, settings: FilterSpec, shapes: Floats, scales: Floats, threads: int
) -> Floats:
    """`scales` is (shapes, scales for each), and the log evidence is that, flattened."""

def resample(log_weights: Floats, key: int) -> Integers: ...
def trajectories(
    plan: Plan, sets: Floats, seed: int, threads: int
) -> tuple[Floats, NDArray[np.bool_]]:
    """(rows, states, sets), and which sets ran out of steps.

    Under KalmanError these are draws of the true trajectory, given the data.
    """

def is_linear_gaussian(problem: Problem) -> bool: ...
def needs_particles(problem: Problem, error: ErrorSpec) -> bool: ...
def log_densities(
    family: int, values: Floats, censoring: Integers, limits: Floats, arguments: Floats
) -> Floats:
    """`arguments` are (3, values, sets), and the result is (values, sets)."""

def one_step_forecasts(plan: Plan, sets: Floats, threads: int) -> Floats:
    """As (rows, 2, columns, sets)."""

def sigma_paths(plan: Plan, sets: Floats, particles: int, seed: int, threads: int) -> Floats:
    """One smoothed path under MarkovError for each set, as (rows, states, sets)."""

def forecasts(problem: Problem, sets: Floats, x: Floats, threads: int) -> Floats:
    """The families' arguments at states `x`, as (rows, 3, columns, sets)."""
