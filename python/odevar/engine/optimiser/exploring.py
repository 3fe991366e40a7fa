"""What lies around a best fit: other optima, profiles, and sets that fit about as well.

Each is computed once, and kept in the record.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import Solver
from odevar.definition.population import effect_copies
from odevar.engine.climbing import Climbing
from odevar.engine.optimiser.noisy import ParticleExplorer
from odevar.engine.optimiser.record import (
    Examination,
    Mode,
    OptimumRecord,
    ProfileRecord,
    approximation_spec,
    estimated,
    estimated_quantities,
)
from odevar.engine.randomness import particle_engine
from odevar.engine.solver_choice import is_complete
from odevar.engine.surroundings import Surroundings

_FEW_SAMPLES = 64  # of importance sampling, for work that takes many rough likelihoods


def examination(optimum: OptimumRecord, threads: int = 1) -> Examination:
    if optimum._examination is None:
        # Unless there are summits to tell apart, it only looks for falls far from a Gaussian's.
        is_single = bool((optimum.heights == optimum.heights[0]).all())
        optimum._examination = _Explorer(optimum, threads, is_rough=is_single).examine()
    return optimum._examination


def profiles(optimum: OptimumRecord, names: Sequence[str], threads: int) -> list[ProfileRecord]:
    """Of unknowns and named quantities."""
    if missing := [name for name in dict.fromkeys(names) if name not in optimum._profiles]:
        optimum._profiles |= _explorer(optimum, threads).profiles(missing)
    return [optimum._profiles[name] for name in names]


def plausible_sets(optimum: OptimumRecord, threads: int) -> tuple[Floats, bool]:
    """As (sets, unknowns), and whether the sampler settled."""
    if optimum._plausible is None:
        explorer = _explorer(optimum, threads, is_rough=True)
        optimum._plausible = explorer.draw(examination(optimum, threads).modes)
    return optimum._plausible


def gain_if_accurate(optimum: OptimumRecord, threads: int) -> float:
    """What an accurate solver gains by leaving the best fit, if no error model allows for it."""
    is_path_exact = not (optimum.error.corrects_path or optimum.problem.spec.is_random)
    if not (is_path_exact and is_complete(optimum.problem.solver)):
        return 0.0
    return _Explorer(optimum, threads).around.gain_if_accurate()


def uncapped_solver(optimum: OptimumRecord) -> Solver:
    """The search's cap on steps suits only the best fit, and the span of the data."""
    given = optimum.problem.solver
    return dataclasses.replace(optimum.solver, max_steps=given.max_steps if given else None)


def shrinkage(optimum: OptimumRecord) -> dict[str, float]:
    """1 - the sd of each effect's most probable normal scores, across the subjects."""
    if optimum.approximation is None:
        return {}
    if optimum._shrinkage is None:
        explorer = _Explorer(optimum, 1)
        scores = explorer.climbing.scores(explorer.best)
        optimum._shrinkage = {
            effect: 1 - float(np.std([scores[name] for name in copies], ddof=1))
            for effect, copies in effect_copies(optimum.problem).items()
            if len(copies) > 1
        }
    return optimum._shrinkage


def _explorer(
    optimum: OptimumRecord, threads: int, is_rough: bool = False
) -> "ParticleExplorer | _Explorer":
    engine = particle_engine(optimum.problem.spec, optimum.error, threads)
    return ParticleExplorer(optimum, engine) if engine else _Explorer(optimum, threads, is_rough)


class _Explorer:
    def __init__(self, optimum: OptimumRecord, threads: int, is_rough: bool = False) -> None:
        self.optimum, self.names = optimum, estimated(optimum.problem)
        objective, error = optimum.objective, optimum.error.spec()
        samples = (
            min(optimum.samples, _FEW_SAMPLES) if is_rough and optimum.samples else optimum.samples
        )
        how = approximation_spec(optimum.approximation, samples, optimum.seed, optimum._reference)
        self.climbing = Climbing(optimum.problem, error, objective, threads, how, optimum._gain)
        self.partials = self.climbing.partials
        ends = np.transpose([optimum.start_params[name] for name in self.names])
        summits = self.climbing.table(ends, optimum.heights, optimum.starts)
        self.best = summits[0, : len(self.names)]
        sd, alone = (
            np.array([each[n] for n in self.names]) for each in (optimum.sd, optimum._sd_alone)
        )
        spread = self.partials.carried(self.best, sd, alone, optimum.correlation, back=True)
        self.around = Surroundings(
            self.climbing.ascents, summits[np.isfinite(optimum.heights)], *spread
        )

    def examine(self) -> Examination:
        optimum, quantities = self.optimum, estimated_quantities(self.optimum.problem)
        found = self.around.examine(self._quantities(quantities) if quantities else None)
        modes = [Mode(dict(optimum.params), optimum.log_likelihood, float(optimum.heights[0]))]
        if len(found["modes"]) > 1:
            others = self.climbing.summits(found["modes"][1:])
            facts = self.climbing.completed(others.values), others.log_likelihoods, others.heights
            modes += [
                Mode(dict(zip(optimum.params, values, strict=True)), log_likelihood, height)
                for values, log_likelihood, height in zip(*(f.tolist() for f in facts), strict=True)
            ]
        spread = found["sd"], found["alone"], found["correlation"]
        sd, alone, correlation = self.partials.carried(self.best, *spread)
        return Examination(
            modes=modes,
            sd=sd,
            sd_alone=alone,
            correlation=correlation,
            quantity_sd=dict(zip(quantities, found["quantity_sd"].tolist(), strict=True)),
            falls=found["falls"],
            limited=[self.names[k] for k in found["limited"]],
        )

    def profiles(self, names: Sequence[str]) -> dict[str, ProfileRecord]:
        unknowns = [n for n in names if n in self.names and n not in self.partials.changed]
        walked = self.around.profiles([self.names.index(n) for n in unknowns]) if unknowns else []
        found = dict(zip(unknowns, walked, strict=True))
        found |= {n: self.around.profile_of(self._quantities([n])) for n in names if n not in found}
        return {name: self._profile(name, each) for name, each in found.items()}

    def draw(self, modes: Sequence[Mode]) -> tuple[Floats, bool]:
        values = np.array([[mode.params[name] for name in self.names] for mode in modes])
        table = self.climbing.table(
            values, *np.transpose([(m.height, m.log_likelihood) for m in modes])
        )
        seed = derived_seed(self.optimum.seed, "plausible sets")
        sets, is_settled = self.around.draw(table, seed)
        return self.climbing.completed(sets, derived_seed(seed, "subjects")), is_settled

    def _profile(self, name: str, found: dict[str, Any]) -> ProfileRecord:
        summits = self.climbing.summits(found["summits"])
        values = self.climbing.completed(summits.values)
        # No prior could widen a correlation's bounds.
        stoppers = [n if n not in self.partials.priors else "" for n in self.names]
        return ProfileRecord(
            name=name,
            values=found["values"],
            log_likelihood=summits.log_likelihoods,
            fall=found["falls"],
            params=dict(zip(self.optimum.params, values.T, strict=True)),
            _stoppers=tuple(stoppers[k] if k >= 0 else "" for k in found["stoppers"]),
            _is_lost=found["is_lost"],
        )

    def _quantities(self, names: Sequence[str]) -> Callable[[Floats], Floats]:
        def evaluate(points: Floats) -> Floats:
            values = {n: np.broadcast_to(v, len(points)) for n, v in self.optimum.params.items()}
            with np.errstate(all="ignore"):
                values |= zip(self.names, self.partials.to_plain(points).T, strict=True)
                seen = values | self.optimum.problem.derived(values)
            return np.column_stack([seen[name] for name in names])

        return evaluate
