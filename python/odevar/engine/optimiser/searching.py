"""The search for the best fit."""

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.base.runtime.checkpoint import Checkpoint
from odevar.base.runtime.executors import Cluster
from odevar.base.runtime.progress import Show
from odevar.definition import ErrorModel, Problem, Solver
from odevar.definition.population import has_random_effects
from odevar.engine.climbing import Climbing, Summits
from odevar.engine.failures import describe_failure, distant_start
from odevar.engine.optimiser.record import OptimumRecord, approximation_spec, by_name, estimated
from odevar.engine.solver_choice import is_complete
from odevar.engine.unknowns import Priors
from odevar.exceptions import NoSurvivorsError

# In one subject's log likelihood. The estimate that is climbed has four times as much.
_ROUGH = 0.2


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
    saved: Checkpoint,
    approximation: str = "laplace",
    samples: int | None = None,
) -> OptimumRecord:
    how = approximation_spec(approximation, samples, seed)
    climbing = Climbing(problem, error.spec(), objective, threads, how)
    found = climbing.search(given, starts, seed, cluster, show, saved)
    summits: Summits = found["summits"]
    if not len(summits.heights):
        raise _nothing_solved(problem, climbing, given, found["tried"], seed)

    def with_failures(values: Floats, filler: float = -np.inf) -> Floats:
        return np.append(values, np.full(found["tried"] - len(values), filler))

    values = climbing.completed(summits.values)
    sds = np.array([found["sd"], found["alone"]])
    (sd, alone), unsettled = climbing.completed_sds(summits.values[0], sds)
    ends = (with_failures(column, np.nan) for column in values.T)
    record = OptimumRecord(
        problem=problem,
        solver=found["solver"],
        error=error,
        objective=objective,
        seed=seed,
        params=by_name(problem, values[0]),
        sd=by_name(problem, sd),
        correlation=found["correlation"],
        log_likelihood=float(summits.log_likelihoods[0]),
        starts=with_failures(summits.log_likelihoods),
        start_params=dict(zip(problem.priors, ends, strict=True)),
        heights=with_failures(summits.heights),
        converged=bool(summits.converged[0]),
        warnings=[_unsettled(unsettled)] if unsettled and samples is None else [],
        _sd_alone=by_name(problem, alone),
        approximation=approximation if has_random_effects(problem) else None,
        samples=samples,
        _reference=tuple(found["reference"].tolist()) if samples else (),
        _gain=found["gain"],
        ofv_error=2 * float(np.linalg.norm(found["errors"])),
    )
    errors = zip(problem.subjects, found["errors"], strict=False)
    if rough := [name for name, each in errors if each > _ROUGH]:
        record.warnings.append(
            f"Importance sampling is rough for the subjects {shown(rough)}, whose effects are far "
            "from normal given their data. So the estimates may be off, and the objective function "
            f"value by more than its error. Give more samples than {samples:,}, or use ov.fit."
        )
    return record


def _unsettled(subjects: list[str]) -> str:
    return (
        f"The most probable effects of the subjects {shown(subjects)} were not found, as their "
        "likelihoods have jumps or cliffs there. So the marginal likelihood is rough, and the "
        "estimates may be off. ov.fit needs no such search."
    )


def _nothing_solved(
    problem: Problem, climbing: Climbing, given: Floats, tried: int, seed: int
) -> NoSurvivorsError:
    sets = Priors(problem.priors.values()).draw(1, seed)
    if len(given):
        values = dict(zip(estimated(problem), given[0], strict=True))
        for name, prior in problem.priors.items():
            if name not in values:  # a subject's own, at its median
                values[name] = np.ravel(prior.given(values).ppf(0.5))[0]
        sets = np.array([[values[name]] for name in problem.priors])
    solver = problem.solver if is_complete(problem.solver) else None
    explained = climbing.engine.explain(sets, solver or Solver("rosenbrock", rtol=1e-6))
    which = (
        "The start fails"
        if tried == len(given) == 1
        else "No start has a finite likelihood. One fails"
    )
    if np.isfinite(explained.log_likelihood[0]):
        cause = "where a prior has no density, or the solver's error overflows. Give another start."
    else:
        cause = describe_failure(problem, explained.failures[0])
    return NoSurvivorsError(" ".join([which, cause, *distant_start(problem)]))
