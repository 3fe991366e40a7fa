"""A problem with random effects as the core takes it: shared unknowns, and subjects."""

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.definition.population import shared_unknowns
from odevar.definition.prior_laws import effect_law
from odevar.engine.subjects import renumbered
from odevar.engine.unknowns import Priors
from odevar.native import core
from odevar.spec import ProblemSpec, SubjectSpec


class Subjects:
    """Tables of values have a row for each set."""

    def __init__(self, problem: Problem) -> None:
        shared = shared_unknowns(problem)
        place = {name: position for position, name in enumerate(problem.priors)}
        self.names = list(problem.subjects)
        self.priors = Priors(
            (problem.priors[name] for name in shared), {name: k for k, name in enumerate(shared)}
        )
        self.specs: list[SubjectSpec] = []
        for experiment, own in zip(
            problem.spec.experiments, problem.subjects.values(), strict=True
        ):
            rows = {name: row for row, name in enumerate([*shared, *own])}
            priors = ((name, problem.priors[name]) for name in own)
            laws = tuple(effect_law(p, [rows[n] for n in p.parents], name) for name, p in priors)
            alone = renumbered(experiment, np.array([place[name] for name in rows]))
            self.specs.append(SubjectSpec(ProblemSpec(len(rows), (alone,)), laws))
        listed = [*shared, *(name for own in problem.subjects.values() for name in own)]
        self.rows = np.array([place[name] for name in listed])  # of the core's order in the problem
        self._order = np.argsort(self.rows)
        self.population = core.Population(self.priors, self.specs)

    def completed(self, ascents: core.Ascents, shared: Floats, seed: int | None) -> Floats:
        """With the subjects' own values, in the problem's order. A set that is NaN stays so."""
        is_known = np.isfinite(shared).all(axis=1)
        whole = np.full((len(shared), len(self._order)), np.nan)
        if is_known.any():
            own = core.subject_effects(ascents, shared[is_known], seed)[0]
            whole[is_known] = np.hstack([shared[is_known], own])
        return whole[:, self._order]

    def with_own_sd(
        self, ascents: core.Ascents, best: Floats, sds: Floats
    ) -> tuple[Floats, list[str]]:
        """Each row of `sds` with those of the subjects' own, and the unsettled subjects."""
        _, own, (is_settled,) = core.subject_effects(ascents, best[None], None)
        whole = np.hstack([sds, own.repeat(len(sds), axis=0)])[:, self._order]
        return whole, [name for name, has in zip(self.names, is_settled, strict=True) if not has]
