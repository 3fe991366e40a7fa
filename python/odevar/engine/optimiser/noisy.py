"""The best fit of random dynamics, whose likelihood particles estimate, and its profiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.checkpoint import Checkpoint
from odevar.base.runtime.executors import Cluster
from odevar.base.runtime.progress import Show
from odevar.definition import NoError, Problem
from odevar.definition.population import has_random_effects
from odevar.engine.engine import Engine
from odevar.engine.failures import describe_failure, distant_start
from odevar.engine.fitter import PARTICLE_UNIT
from odevar.engine.optimiser.record import Examination, Mode, OptimumRecord, ProfileRecord, by_name
from odevar.engine.randomness import draws_about, particles_spec, random_solver
from odevar.engine.samplers.sampling import Sampling
from odevar.engine.surroundings import PLAUSIBLE_FALL
from odevar.engine.unknowns import Priors
from odevar.exceptions import InputError, NoSurvivorsError

_USUAL_STARTS = 8


def search_by_particles(
    problem: Problem,
    engine: Engine,
    objective: str,
    given: Floats,
    starts: int,
    seed: int,
    cluster: Cluster | None,
    show: Show,
    saved: Checkpoint,
) -> OptimumRecord:
    if has_random_effects(problem):
        raise InputError(
            "optimize cannot sum out random effects under random dynamics that need particles. "
            "Call ov.fit or, if the noise is small, pass error=ov.KalmanError()."
        )
    solver, names = random_solver(problem.solver), list(problem.priors)
    sampling = Sampling(problem, engine, PARTICLE_UNIT, seed, show, cluster, saved, given)
    drawn = (starts or _USUAL_STARTS) - len(given)
    found = sampling.fitter(NoError()).noisy_optimum(solver, objective == "posterior", drawn)
    ends, heights, log_likelihoods = found["ends"]
    if not found["summits"] or found["summits"][0] != 0:
        raise _nothing_found(problem, engine, ends[:, :1])

    sd, alone, correlation = found["spreads"]
    modes = [
        Mode(by_name(problem, ends[:, i]), float(log_likelihoods[i]), float(heights[i]))
        for i in found["summits"]
        if heights[i] >= heights[0] - PLAUSIBLE_FALL
    ]
    with np.errstate(all="ignore"):
        derived = problem.derived(dict(zip(names, found["draws"], strict=True)))
    quantity_sd = {name: float(np.std(values)) for name, values in derived.items()}
    own_sd, own_alone, own_correlation = found["own_spreads"]
    falls = np.full((len(names), 2), np.nan)
    return OptimumRecord(
        problem=problem,
        solver=solver,
        error=NoError(),
        objective=objective,
        seed=seed,
        params=by_name(problem, ends[:, 0]),
        sd=by_name(problem, sd),
        correlation=correlation,
        log_likelihood=float(log_likelihoods[0]),
        starts=log_likelihoods,
        start_params=dict(zip(names, ends, strict=True)),
        heights=heights,
        converged=found["is_at_rest"],
        warnings=_doubts(problem, found),
        _sd_alone=by_name(problem, alone),
        _examination=Examination(modes, own_sd, own_alone, own_correlation, quantity_sd, falls, []),
        ofv_error=2 * found["error"],
    )


class ParticleExplorer:
    """What lies around a best fit that particles found. Its search has examined it already."""

    def __init__(self, optimum: OptimumRecord, engine: Engine) -> None:
        self.optimum, self.engine, self.names = optimum, engine, list(optimum.params)
        self.best = [*optimum.params.values()], [*optimum.sd.values()], optimum.correlation

    def profiles(self, names: Sequence[str]) -> dict[str, ProfileRecord]:
        if quantities := [name for name in names if name not in self.names]:
            raise InputError(
                f"{quantities[0]!r} is a named quantity, which has no profile under random "
                "dynamics that need particles. Make it an unknown, or call ov.fit."
            )
        return {name: self._profile(name) for name in names}

    def draw(self, modes: Sequence[Mode]) -> tuple[Floats, bool]:
        """By the curvature at the best of them alone."""
        priors = Priors(self.optimum.problem.priors.values())
        return draws_about(self.best, priors, self.optimum.seed).T, True

    def _profile(self, name: str) -> ProfileRecord:
        optimum = self.optimum
        sampling = Sampling(
            optimum.problem, self.engine, PARTICLE_UNIT, optimum.seed, lambda _: None
        )
        sets, heights, log_likelihoods = sampling.fitter(NoError()).noisy_profile(
            optimum.solver, optimum.objective == "posterior", self.best, self.names.index(name)
        )
        params = dict(zip(self.names, sets, strict=True))
        return ProfileRecord(name, params[name], log_likelihoods, heights.max() - heights, params)


def _doubts(problem: Problem, found: dict[str, Any]) -> list[str]:
    doubts = []
    if found["error"] > 1:
        doubts.append(
            f"The best log likelihood has a Monte Carlo error of {found['error']:.2g}, as the "
            "filter collapses even with all the particles that it can afford. So the estimates are "
            "rough. The model may allow too little noise for these data."
        )
    share, matter, example = found["failures"]
    if matter:
        doubts.append(
            f"At {share:.0%} of the values near the best fit, paths were lost. One failed "
            f"{describe_failure(problem, example)}"
        )
    if (culprit := found["culprit"]) >= 0:
        doubts.append(
            f"The step is too coarse to trust: halving it shows that it moves "
            f"{list(problem.priors)[culprit]!r} by about {abs(found['shifts'][culprit]):.2g} "
            f"standard errors. Use step={found['sufficient_step']:g} or less."
        )
    return doubts


def _nothing_found(problem: Problem, engine: Engine, best: Floats) -> NoSurvivorsError:
    explained = engine.explain(best, random_solver(problem.solver), particles_spec())
    cause = "The filter loses all its particles too often near the best of them."
    if explained.failures[0, 0]:
        cause = f"The best of them fails {describe_failure(problem, explained.failures[0])}"
    return NoSurvivorsError(
        " ".join(["No start could be climbed to a best fit.", cause, *distant_start(problem)])
    )
