"""Runs the core's particle filter, a row of the data at a time."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.checks import choice, finite_number, positive_integer
from odevar.base.runtime.checkpoint import Checkpoint
from odevar.base.runtime.checkpoint_file import State
from odevar.base.runtime.executors import Cluster, recipe
from odevar.base.runtime.progress import progress_bar
from odevar.base.runtime.resources import check_memory, thread_count
from odevar.base.runtime.seeds import Seed, checked_seed, derived_seed
from odevar.definition import ErrorModel, Problem, Solver
from odevar.engine.engine import TILE, Engine, Filter
from odevar.engine.failures import describe_failure
from odevar.engine.randomness import particles_spec, random_solver
from odevar.engine.solver_choice import is_complete, with_method
from odevar.engine.unknowns import Priors
from odevar.exceptions import InputError, NoSurvivorsError
from odevar.spec import ErrorSpec, FilterSpec, ProblemSpec

_COPYING_SHARE = (
    0.1  # of a run's time, at most, that goes to copying the particles for a checkpoint
)


@dataclasses.dataclass(frozen=True)
class Filtered:
    solver: Solver
    draws: Floats  # (unknowns, particles)
    distinct: int
    # For each row of the data:
    log_evidence: Floats
    effective_sizes: Floats
    lost: NDArray[np.int64]
    log_evidence_error: float
    repeats: Floats  # the log evidence with other seeds, if the error needed them


def run_filter(
    problem: Problem,
    error: ErrorModel,
    settings: FilterSpec,
    threads: int,
    progress: bool | None,
    cluster: Cluster | None = None,
    checkpoint: Checkpoint | None = None,
) -> Filtered:
    engine, saved = Engine(problem.spec, threads), checkpoint or Checkpoint()
    sets = initial_sets(problem, settings, threads)
    if engine.spec.is_random:
        solver, spec = _solver_for_noise(problem, cluster), particles_spec()
    else:
        solver, spec = filter_solver(problem, engine, sets), error.spec()
    runner = _Runner(engine, solver, spec, cluster, saved)
    with progress_bar("Filtering", progress) as show:
        run = runner.finish("filter", sets, settings, show)
    if run.log_evidence() == -np.inf:
        raise NoSurvivorsError(
            f"Every particle was lost {describe_failure(problem, run.failure())}"
        )
    draws, distinct = run.final_parameters()

    def repeated(label: str) -> float:
        stored = saved.read(lambda states: float(states.get(label, {}).get("log_evidence", "nan")))
        if not np.isnan(stored):
            return stored
        own = dataclasses.replace(settings, seed=derived_seed(settings.seed, label))
        with progress_bar(f"Measuring the evidence's error, {label}", progress) as show:
            again = runner.finish(label, initial_sets(problem, own, threads), own, show)
        saved.record(label, {"log_evidence": again.log_evidence()})
        return again.log_evidence()

    repeats = np.array([repeated(f"repeat {n + 1}") for n in range(run.repeats_needed())])
    return Filtered(
        solver, draws, distinct, *run.reports(), run.log_evidence_error(repeats), repeats
    )


@dataclasses.dataclass(frozen=True)
class _Runner:
    engine: Engine
    solver: Solver
    error: ErrorSpec
    cluster: Cluster | None
    checkpoint: Checkpoint

    def finish(
        self, label: str, sets: Floats, settings: FilterSpec, show: Callable[[float], None]
    ) -> Filter:
        """A filter at its end. It goes on from the checkpoint's state under `label`, if any."""
        self.checkpoint.restore(label, lambda state: _take_parameters(state, sets))
        run = self.engine.filter(sets, self.solver, self.error, settings)
        self.checkpoint.restore(label, lambda state: run.restore(dict(state)))
        advance = run.advance if self.cluster is None else self._shared(run, settings, self.cluster)
        row, due = len(run.reports()[0]), 0.0
        while not run.done():
            advance()
            is_due = (before := time.monotonic()) >= due or run.done()
            if self.checkpoint.is_kept and is_due and run.log_evidence() > -np.inf:
                state = run.state()
                due = before + (time.monotonic() - before) / _COPYING_SHARE
                self.checkpoint.record(label, state)
            show((row := row + 1) / self.engine.rows)
        return run

    def _shared(self, run: Filter, settings: FilterSpec, cluster: Cluster) -> Callable[[], None]:
        """Each worker takes its share of the particles to the next row. They are resampled here."""
        made_by = recipe(_mover, self.engine.spec, self.solver, self.error)
        count = settings.particles
        size = TILE * math.ceil(count / (TILE * cluster.workers))

        def advance() -> None:
            shares = (run.slice(first, min(size, count - first)) for first in range(0, count, size))
            run.take_in(list(cluster.map(made_by, ((settings.seed, each) for each in shares))))

        return advance


def _solver_for_noise(problem: Problem, cluster: Cluster | None) -> Solver:
    solver = random_solver(problem.solver)
    if cluster is not None and problem.priors and solver.step is None:
        raise InputError(
            "particle_filter cannot share out random dynamics with unknown parameters unless the "
            "solver has a step, as each worker would choose its own. Give one, or call ov.fit."
        )
    return solver


def _mover(spec: ProblemSpec, solver: Solver, error: ErrorSpec, threads: int) -> Callable[..., Any]:
    return Engine(spec, threads).slice_mover(solver, error)


def _take_parameters(state: State, sets: Floats) -> None:
    """Another processor or release may draw others from the same seed."""
    sets[:, state["origins"]] = state["parameters"].reshape(len(sets), len(state["origins"]))


def filter_spec(
    problem: Problem, particles: int, seed: Seed, resampling: str, ess_threshold: float | None
) -> FilterSpec:
    count = positive_integer(particles, "particles")
    # Sigma, and a state of its own if the parameters differ: in two generations, at a step's ends.
    per_state = 8 if problem.priors else 4
    per_particle = per_state * len(problem.model.states) + 2 * len(problem.priors) + 5
    check_memory(min(count, 10**30) * per_particle, f"{count:,} particles", "Use fewer particles.")
    threshold = 1.0 if ess_threshold is None else finite_number(ess_threshold, "ess_threshold")
    if not 0 <= threshold <= 1:
        raise InputError(
            f"ess_threshold is a share of the particles, from 0 to 1, not {threshold:g}."
        )
    scheme = choice(resampling, "resampling", ("systematic", "multinomial"))
    return FilterSpec(count, checked_seed(seed), scheme, threshold)


def initial_sets(problem: Problem, settings: FilterSpec, threads: int) -> Floats:
    """A prior draw for each particle, or one empty set when every parameter is fixed."""
    count = settings.particles if problem.priors else 1
    return Priors(problem.priors.values()).draw(count, settings.seed, threads)


def filter_solver(problem: Problem, engine: Engine, sets: Floats) -> Solver:
    solver = with_method(problem.solver, engine, sets[:, :64])
    return solver if is_complete(solver) else dataclasses.replace(solver, rtol=1e-7)


def smoothed_sigma(
    problem: Problem,
    solver: Solver,
    error: ErrorModel,
    settings: FilterSpec,
    lag: int | None,
    threads: int | None,
) -> Floats:
    """The seed fixes every draw, so a second run can record the history that the first did not."""
    engine = Engine(problem.spec, thread_count(threads))
    check_memory(
        settings.particles * engine.rows * (engine.states + 0.5),
        f"sigma for {settings.particles:,} particles at {engine.rows:,} times",
        "Run the filter with fewer particles.",
    )
    sets = initial_sets(problem, settings, engine.threads)
    run = engine.filter(sets, solver, error.spec(), settings)
    paths = run.run_and_smooth(engine.rows if lag is None else min(lag, engine.rows))
    return paths.transpose(2, 0, 1)
