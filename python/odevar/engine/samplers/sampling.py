"""Takes part in the core's fit between its stages: checkpoints, executors and progress."""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.checkpoint import Checkpoint, label_of
from odevar.base.runtime.executors import Cluster
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import ErrorModel, Problem, Solver
from odevar.definition.anchoring import Anchoring
from odevar.definition.population import is_population
from odevar.engine.distributed import (
    distributed_filters,
    distributed_gradient,
    distributed_likelihood,
)
from odevar.engine.engine import Engine
from odevar.engine.failures import OUT_OF_REACH, describe_failure, distant_start
from odevar.engine.fitter import (
    NO_CHAOS,
    Chaos,
    Examination,
    Failure,
    Fitter,
    Posterior,
    Reference,
    Stop,
)
from odevar.engine.population import Subjects
from odevar.engine.samplers.earlier import former_chains, former_particles
from odevar.engine.subjects import SubjectJobs, distributed_subjects
from odevar.engine.unknowns import Priors, couplings_of
from odevar.exceptions import InferenceError, InputError, NoSurvivorsError
from odevar.spec import ErrorSpec

_T = TypeVar("_T")
_UNSETTLED = "unsettled"
_MOST_FORECAST_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Examined:
    """A posterior, with all that the diagnostics judge it by."""

    posterior: Posterior
    checks: Examination
    # The families' arguments on accurate solutions of some draws, best first, as
    # (rows, 3, columns, draws). Under noise or chaos, paths given the data stand in for those.
    forecasts: Floats
    prior_sets: Floats
    # How far the log likelihood moves when the draws swap their values of this unknown.
    effect_of: Callable[[int], float]

    def in_values(self, anchoring: Anchoring) -> "Examined":
        sets, prior_sets = map(anchoring.to_values, (self.posterior.sets, self.prior_sets))
        posterior = dataclasses.replace(self.posterior, sets=sets)
        return dataclasses.replace(self, posterior=posterior, prior_sets=prior_sets)


@dataclass(frozen=True)
class Sampling:
    problem: Problem
    engine: Engine
    particles: int  # a multiple of PARTICLE_UNIT
    seed: int
    show: Callable[[float], None]
    cluster: Cluster | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    hints: Iterable[Floats] = ()  # further starts for the climbs
    chaos: Chaos = NO_CHAOS
    earlier: Posterior | None = None  # of the same unknowns, to carry on from
    to_sampled: Callable[[Floats], Floats] = np.asarray  # the sets of those two and of `former`

    def anchored(self, anchoring: Anchoring) -> "Sampling":
        if (problem := anchoring.sampled) is self.problem:
            return self
        engine = Engine(problem.spec, self.engine.threads)
        return dataclasses.replace(
            self, problem=problem, engine=engine, to_sampled=anchoring.to_sampled
        )

    @functools.cached_property
    def former(self) -> tuple[Floats, Posterior | None]:
        """See `former_particles`. A population's former chains come first."""
        best, whole = self.checkpoint.read(lambda s: former_particles(s, len(self.problem.priors)))
        chains = self.checkpoint.read(lambda states: former_chains(states, self.problem))
        return np.vstack([chains, best]), whole

    @functools.cached_property
    def subjects(self) -> Subjects | None:
        try:
            return Subjects(self.problem) if is_population(self.problem) else None
        except InputError as error:
            message = f"{error} Until then, fit moves all subjects at once, which is slower."
            warnings.warn(message, stacklevel=1)
            return None

    @functools.cached_property
    def effort(self) -> int:
        """A fit that ended unsettled is allowed as much work again each time that it is resumed."""
        times = [0]
        self.checkpoint.restore(_UNSETTLED, lambda state: times.append(max(int(state["times"]), 0)))
        return 1 + times[-1]

    def fitter(self, error: ErrorModel, inner_particles: int = 1) -> Fitter:
        priors = Priors([*self.problem.priors.values(), *error.hyperpriors().values()])
        spec = error.spec(inner_particles)
        return Fitter(self.engine, priors, spec, self.particles, self.seed, _Driver(self))

    def sample(self, error: ErrorModel) -> Posterior:
        return self.fitter(error).sample(self.problem.solver, self.chaos)

    def examine(self, posterior: Posterior, error: ErrorModel, kept: int) -> Examined:
        checks = self.fitter(error).examine(
            posterior, self.problem.solver is not None, kept, self.chaos
        )
        if checks.mixing.is_unsettled:
            self.checkpoint.record(_UNSETTLED, {"times": self.effort})
        priors = Priors(self.problem.priors.values())
        prior_sets = priors.draw(2048, derived_seed(self.seed, "prior check"))
        effect_of = functools.partial(self._effect_of, posterior, error)
        forecasts = self._forecasts(checks.reference, posterior, error)
        return Examined(posterior, checks, forecasts, prior_sets, effect_of)

    def _effect_of(self, posterior: Posterior, error: ErrorModel, unknown: int) -> float:
        some = posterior.sets[: self.engine.spec.parameters, :: posterior.sets.shape[1] // 16]
        swapped = some.copy()
        swapped[unknown] = np.roll(some[unknown], 1)
        likelihood = self.engine.likelihood(posterior.solver, error.plain_spec())
        before, after = np.split(likelihood.evaluate(np.hstack([some, swapped]), 0), 2)
        with np.errstate(invalid="ignore"):
            return float(np.median(np.nan_to_num(np.abs(after - before))))

    def _forecasts(self, reference: Reference, posterior: Posterior, error: ErrorModel) -> Floats:
        engine, columns = self.engine, len(self.problem.columns)
        affordable = _MOST_FORECAST_NUMBERS // (engine.rows * (engine.states + columns))
        ranked = np.argsort(-reference.values)
        # The best few, then some of the rest, which may be of another mode.
        best = np.r_[ranked[:8], ranked[8 :: max(len(ranked) // 24, 1)]][: max(1, affordable)]
        best = best[np.isfinite(reference.values[best])]
        if not best.size:
            return np.empty((engine.rows, 3, columns, 0))
        sets = reference.sets[: engine.spec.parameters, best]
        if error.follows_chaos or engine.spec.is_random:
            x, _ = engine.trajectories(reference.sets[:, best], posterior.solver, error.spec())
        else:
            x, _ = engine.accurate_trajectories(sets, reference.rtol, reference.stiff)
        return engine.forecasts(sets, x)


def _with_count(posterior: Posterior, count: int) -> Posterior:
    chosen = np.arange(count) * len(posterior.log_likelihood) // count
    sets, values = posterior.sets.take(chosen, axis=1), posterior.log_likelihood[chosen]
    effective = min(posterior.effective, count)
    return dataclasses.replace(posterior, sets=sets, log_likelihood=values, effective=effective)


class _Driver:
    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self.is_distributed = sampling.cluster is not None
        self.keeps_states = sampling.checkpoint.is_kept
        best, former = sampling.former
        self.hints: Iterable[Floats] = [
            sampling.to_sampled(each[:, None])[:, 0] for each in [*sampling.hints, *best]
        ]
        if earlier := sampling.earlier or former:
            earlier = dataclasses.replace(earlier, sets=sampling.to_sampled(earlier.sets))
        self.earlier = earlier and _with_count(earlier, sampling.particles)
        self.effort, self.subjects = sampling.effort, sampling.subjects
        self.couplings = couplings_of(p.parent_rows for p in sampling.problem.priors.values())
        self._shown = 0.0
        self._labels: dict[tuple[object, ...], str] = {}
        self._shared: dict[object, tuple[object, Any]] = {}
        # A run from another start is another run, and does not resume this one.
        given = np.array([*sampling.hints]).tobytes()
        self._start = {"start": hashlib.sha256(given).hexdigest()[:16]} if given else {}

    def evaluate(self, solver: Solver, error: ErrorSpec, sets: Floats, key: int) -> Floats:
        return self._shared_out(distributed_likelihood, solver, error)(sets, key)

    def differentiate(
        self, solver: Solver, error: ErrorSpec, sets: Floats
    ) -> tuple[Floats, Floats]:
        return self._shared_out(distributed_gradient, solver, error)(sets)

    def run_filters(self, how: tuple[Any, ...], sets: Floats) -> Floats:
        return self._filters(how, sets)

    @functools.cached_property
    def _filters(self) -> Callable[[tuple[Any, ...], Floats], Floats]:
        sampling = self._sampling
        assert sampling.cluster is not None
        priors = [prior.spec for prior in sampling.problem.priors.values()]
        return distributed_filters(sampling.cluster, sampling.engine.spec, priors)

    def solve_subjects(self, solver: Solver, error: ErrorSpec, jobs: SubjectJobs) -> list[Floats]:
        assert self.subjects is not None
        problems = [spec.problem for spec in self.subjects.specs]
        return self._shared_out(distributed_subjects, solver, error, problems)(jobs)

    def _shared_out(
        self, make: Callable[..., _T], solver: Solver, error: ErrorSpec, spec: object = None
    ) -> _T:
        """The latest of each kind is kept."""
        if self._shared.get(make, [None])[0] != (solver, error):
            made = make(self._sampling.cluster, spec or self._sampling.engine.spec, solver, error)
            self._shared[make] = (solver, error), made
        return cast(_T, self._shared[make][1])

    def show(self, temperature: float, setbacks: int, is_settled: bool) -> None:
        """The temperature grows about geometrically, and the setbacks are not known in advance."""
        share = 0.4 * temperature**0.25 + 0.6 * (1 - 0.85**setbacks)
        self.show_share(1.0 if is_settled else share)

    def show_share(self, share: float) -> None:
        self._shown = max(self._shown, share)
        self._sampling.show(self._shown)

    def label(
        self, solver: Solver, error: ErrorSpec, unknowns: int, particles: int, part: str
    ) -> str:
        """It is asked for at every stage."""
        run = solver, error, unknowns, particles, part
        if run not in self._labels:
            names = ("solver", "error", "priors", "particles", "part")
            self._labels[run] = label_of(**dict(zip(names, run, strict=True)), **self._start)
        return self._labels[run]

    def restore(self, label: str, resume: Callable[[Mapping[str, Any]], None]) -> None:
        self._sampling.checkpoint.restore(label, resume)

    def record(self, label: str, state: Mapping[str, Any]) -> None:
        self._sampling.checkpoint.record(label, state)

    def fail(self, reason: int, solver: Solver, failure: Failure, draws: int) -> NoReturn:
        problem = self._sampling.problem
        if reason == Stop.NO_SURVIVORS:
            raise NoSurvivorsError(
                f"All {draws:,} draws from the prior were lost, the last of them "
                f"{' '.join([describe_failure(problem, failure), *distant_start(problem)])}"
            )
        if reason == Stop.STIFF:
            raise InferenceError(
                f"The system is stiff: {solver.method} is inaccurate even at a step of "
                f"{solver.step:g}. Leave the method out, or use 'rosenbrock'."
            )
        if reason == Stop.OUT_OF_REACH:
            raise InferenceError(OUT_OF_REACH)
        raise InferenceError(
            "The sampler did not reach the posterior in 2,000 stages. Check that the noise level "
            "is not far too small, and narrow the priors."
        )
