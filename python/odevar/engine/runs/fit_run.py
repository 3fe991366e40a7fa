"""The run behind `fit` and `Result.update`."""

import dataclasses
import functools
import warnings
from typing import TYPE_CHECKING

import numpy as np

from odevar.base.checks import positive_integer
from odevar.base.runtime.checkpoint import open_checkpoint
from odevar.base.runtime.executors import as_cluster
from odevar.base.runtime.files import PathLike
from odevar.base.runtime.progress import progress_bar
from odevar.base.runtime.resources import check_memory, thread_count
from odevar.base.runtime.seeds import Seed
from odevar.definition import EnsembleError, ErrorModel, Problem
from odevar.definition.anchoring import Anchoring
from odevar.definition.documents import error_to_dict
from odevar.definition.families import absorbs_error
from odevar.engine.diagnostics.chaos_checks import unheeded_chaos
from odevar.engine.diagnostics.fit_checks import diagnose
from odevar.engine.engine import Engine
from odevar.engine.failures import forgotten_start
from odevar.engine.fitter import PARTICLE_UNIT
from odevar.engine.randomness import needs_particles, random_solver
from odevar.engine.samplers.earlier import posterior_of
from odevar.engine.samplers.former_runs import are_runs_of
from odevar.engine.samplers.hints import hints_from
from odevar.engine.samplers.sampling import Sampling
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.unknowns import check_error, check_problem, default_error
from odevar.exceptions import InferenceError, InferenceWarning, InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

_FEW_DRAWS = 1000  # the default where each is dear


def run_fit(
    problem: Problem,
    error: ErrorModel | None,
    particles: int | None,
    *,
    start: object = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: "Executor | None" = None,
    checkpoint: PathLike | None = None,
) -> PosteriorRecord:
    """Its warnings point at the caller's caller."""
    check_problem(problem)
    may_switch, wanted = error is None and absorbs_error(problem.observe), particles
    error = default_error(problem) if error is None else error
    check_error(problem, error)
    names = [*problem.priors, *error.hyperpriors()]
    if not problem.priors and not (names and error.has_random_sigma):
        raise InputError(
            "Every parameter is fixed, so there is nothing to fit. Give one a prior, as in "
            'params={"k": stats.norm(1, 1)}, or call ov.particle_filter or ov.log_likelihood.'
        )
    engine = Engine(problem.spec, thread_count(threads))
    if needs_particles(engine, error):
        random_solver(problem.solver)
        wanted = _FEW_DRAWS if wanted is None else wanted
    particles = _default_particles(problem, error) if wanted is None else wanted
    kept = positive_integer(particles, "particles")
    check_memory(min(kept, 10**30) * (16 * len(names) + 24), f"{kept:,} particles", "Use fewer.")
    hints = hints_from(problem, start)
    cluster = as_cluster(executor, threads)
    asked = error
    saved, seed = open_checkpoint(
        checkpoint,
        "fit",
        seed,
        lambda: {
            "problem": problem.fingerprint(),
            "error": error_to_dict(asked),
            "particles": kept,
        },
        functools.partial(are_runs_of, problem, error, engine),
    )
    for message in (early := forgotten_start(problem)):
        warnings.warn(message, InferenceWarning, stacklevel=3)
    with saved, progress_bar("Fitting", progress) as show:
        earlier = posterior_of(start, problem, engine.threads)
        sampling = Sampling(
            problem, engine, _whole(kept), seed, show, cluster, saved, hints, earlier=earlier
        )
        sampling = sampling.anchored(anchoring := Anchoring(problem))
        chaos = sampling.fitter(error).find_chaos(problem.solver)
        if may_switch and chaos.is_found and chaos.peaks:
            error = EnsembleError()
            kept = _default_particles(problem, error) if wanted is None else kept
        sampling = dataclasses.replace(sampling, particles=_whole(kept), chaos=chaos)
        # Said now, since the fit may take long or fail.
        causes = unheeded_chaos(chaos, error)
        for message in (sure := causes if chaos.is_past_any_solver else []):
            warnings.warn(message, InferenceWarning, stacklevel=3)
        try:
            posterior = sampling.sample(error)
        except InferenceError as failure:
            if not causes:
                raise
            raise type(failure)(f"The fit could not finish. {causes[0]}") from failure
        examined = sampling.examine(posterior, error, kept).in_values(anchoring)
        posterior, diagnostics = (
            examined.posterior,
            diagnose(problem, engine, examined, error, chaos),
        )
        if sampling.former[0].size:
            diagnostics["is_from_an_earlier_release"] = True
    for message in diagnostics["warnings"][len(early + sure) :]:
        warnings.warn(message, InferenceWarning, stacklevel=3)
    # Shuffled, so that any part of the draws is a fair sample.
    order = np.random.default_rng(seed).permutation(sampling.particles)[:kept]
    sets, own = posterior.sets.take(order, axis=1), len(problem.priors)
    return PosteriorRecord(
        method="fit",
        problem=problem,
        solver=posterior.solver,
        error=error,
        settings={"particles": kept, "seed": seed},
        draws=dict(zip(problem.priors, sets[:own], strict=True)),
        error_draws=dict(zip(error.hyperpriors(), sets[own:], strict=True)),
        log_evidence=posterior.log_evidence,
        log_evidence_error=posterior.log_evidence_error,
        diagnostics=diagnostics,
        _threads=threads,
    )


def _whole(particles: int) -> int:
    return max(-(-particles // PARTICLE_UNIT), 2) * PARTICLE_UNIT


def _default_particles(problem: Problem, error: ErrorModel) -> int:
    rows = sum(len(experiment.times) for experiment in problem.spec.experiments)
    is_costly = len(problem.model.states) > 50 or rows > 2000 or error.follows_chaos
    return _FEW_DRAWS if is_costly and len(problem.priors) <= 10 else 4000
