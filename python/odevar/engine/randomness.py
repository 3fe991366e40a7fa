"""Random dynamics that particles follow: when they do, their solver, and what can go wrong."""

from collections.abc import Callable, Sequence
from typing import Any

from odevar.base.arrays import Floats
from odevar.definition import ErrorModel, Solver
from odevar.engine.engine import Engine
from odevar.engine.unknowns import Priors
from odevar.exceptions import InputError
from odevar.native import core
from odevar.spec import ErrorSpec, PriorSpec, ProblemSpec

PARTICLES = "particles"  # the kind of their ErrorSpec


def needs_particles(engine: Engine, error: ErrorModel) -> bool:
    """Otherwise the dynamics are not random, or a Kalman filter carries their noise."""
    if not engine.spec.is_random:
        return False
    if (spec := error.spec()) not in engine.by_particles:
        engine.by_particles[spec] = core.needs_particles(engine.problem, spec)
    return engine.by_particles[spec]


def particle_engine(spec: ProblemSpec, error: ErrorModel, threads: int) -> Engine | None:
    """None unless it needs particles. Only a random problem is loaded to find that out."""
    engine = Engine(spec, threads) if spec.is_random else None
    return engine if engine and needs_particles(engine, error) else None


def particles_spec(count: int | None = None) -> ErrorSpec:
    return ErrorSpec(PARTICLES, members=count or 0)


def random_solver(given: Solver | None) -> Solver:
    """The core chooses whatever it leaves out, for each parameter set."""
    solver = given or Solver()
    for name in ("rtol", "atol", "estimate"):
        if getattr(solver, name) is not None:
            raise InputError(
                f"Solver: {name} is for adaptive steps, which random paths cannot take. Give a "
                "step, or leave both out, and a step is chosen."
            )
    return solver


def coarse_step(engine: Engine, sets: Floats, solver: Solver, states: Sequence[str]) -> list[str]:
    """A warning, if halving a given step changes the paths of the first set."""
    if solver.step is None:
        return []
    row, state, *moments = core.path_shift(engine.problem, solver, sets, engine.threads)
    if row < 0:
        return []
    mean, finer_mean, sd, finer_sd = moments
    name = repr(states[state]) if state < len(states) else "a hidden state"
    return [
        f"The step of {solver.step:g} is too coarse for these paths. At t = "
        f"{engine.spec.experiments[0].times[row]:.10g}, {name} has mean {mean:.4g} and sd "
        f"{sd:.3g}, but with half the step, {finer_mean:.4g} and {finer_sd:.3g}. Use a smaller "
        "step, or leave it out."
    ]


def coarse_for_likelihood(engine: Engine, sets: Floats, solver: Solver) -> list[str]:
    """A warning, if halving a given step changes the likelihood of the first set."""
    if solver.step is None:
        return []
    found = core.halved_likelihoods(engine.problem, solver, sets, engine.threads)
    return [
        f"The step of {solver.step:g} is too coarse for this evidence: half the step changes the "
        f"log likelihood by about {finer - own:+.1f}. Use a smaller step, or leave it out."
        for own, finer in found.reshape(-1, 2)
    ]


def draws_about(best: tuple[Any, ...], priors: Priors, seed: int) -> Floats:
    """Normal draws within the priors' bounds, given the best values, sds and correlations."""
    return core.noisy_draws(priors, best, seed)


def filter_jobs(
    spec: ProblemSpec, priors: Sequence[PriorSpec], threads: int
) -> Callable[[tuple[Any, ...], Floats, int], Floats]:
    """Runs a part of a job of the core's search, given how, its sets and the first one's number."""
    problem = core.Problem(spec)
    return lambda how, sets, first: core.filter_job(problem, priors, how, sets, first, threads)
