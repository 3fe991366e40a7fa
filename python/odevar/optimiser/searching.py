"""The search for the best fit."""

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import ErrorModel, Problem, Solver
from odevar.engine.climbing import Climbing, Summits
from odevar.engine.failures import describe_failure, distant_start
from odevar.engine.solver_choice import is_complete
from odevar.exceptions import NoSurvivorsError
from odevar.optimiser.record import OptimumRecord
from odevar.runtime.executors import Cluster
from odevar.runtime.progress import Show


def search(
    problem: Problem,
    error: ErrorModel,
    objective: str,
    given: Floats,
    starts: int,
    seed: int,
    threads: int,
    cluster: Cluster | None,
    show: Show,
) -> OptimumRecord:
    climbing = Climbing(problem, error.spec(), objective == "posterior", threads)
    found = climbing.search(given, starts, seed, cluster, show)
    summits: Summits = found["summits"]
    if not len(summits.heights):
        raise _nothing_solved(problem, climbing, given, found["tried"], seed)

    def by_name(values: Floats) -> dict[str, float]:
        return dict(zip(problem.priors, values.tolist(), strict=True))

    def with_failures(values: Floats, filler: float = -np.inf) -> Floats:
        return np.append(values, np.full(found["tried"] - len(values), filler))

    ends = (with_failures(column, np.nan) for column in summits.values.T)
    return OptimumRecord(
        problem=problem,
        solver=found["solver"],
        error=error,
        objective=objective,
        seed=seed,
        params=by_name(summits.values[0]),
        sd=by_name(found["sd"]),
        correlation=found["correlation"],
        log_likelihood=float(summits.log_likelihoods[0]),
        starts=with_failures(summits.log_likelihoods),
        start_params=dict(zip(problem.priors, ends, strict=True)),
        heights=with_failures(summits.heights),
        converged=bool(summits.converged[0]),
        warnings=[],
        _sd_alone=by_name(found["alone"]),
    )


def _nothing_solved(
    problem: Problem, climbing: Climbing, given: Floats, tried: int, seed: int
) -> NoSurvivorsError:
    sets = given.T if len(given) else climbing.priors.draw(1, seed)
    solver = problem.solver if is_complete(problem.solver) else None
    explained = climbing.engine.explain(sets, solver or Solver("rosenbrock", rtol=1e-6))
    which = "The start fails" if tried == 1 else "No start has a finite likelihood. One fails"
    if np.isfinite(explained.log_likelihood[0]):
        cause = "where a prior has no density, or the solver's error overflows. Give another start."
    else:
        cause = describe_failure(problem, explained.failures[0])
    return NoSurvivorsError(" ".join([which, cause, *distant_start(problem)]))
