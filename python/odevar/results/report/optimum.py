"""A best fit as one HTML page."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from odevar.base.escaping import printable
from odevar.engine.optimiser.record import OptimumRecord, estimated
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.residuals import has_effects
from odevar.results.report import chapters, table
from odevar.results.report.notes import reading_notes
from odevar.results.report.page import page_of
from odevar.results.report.parts import Chapter, Table
from odevar.results.report.recipe import recipe
from odevar.results.report.subjects import SHRINKAGE, subject_table
from odevar.results.report.table import number

_MOST_CORRELATED = 24  # unknowns in the matrix
_SOUND = (
    "The search ended without a warning",
    "The best start came to rest, and the residuals are in keeping with the noise. That does not "
    "prove the model right, nor that the data determine every unknown, so read on.",
)


@dataclass(frozen=True)
class OptimumPage:
    optimum: OptimumRecord
    point: PosteriorRecord  # whose one draw is the best fit
    summary: table.Table
    criteria: Mapping[str, float]  # such as the OFV
    shrinkage: Mapping[str, float]

    def render(self, title: str = "", source: str = "") -> bytes:
        optimum, warnings = self.optimum, self.summary.warnings
        settings = {"objective": optimum.objective, "starts": len(optimum.starts)}
        settings |= {"approximation": optimum.approximation, "seed": optimum.seed}
        findings = [
            self._estimates(),
            *chapters.fit_chapters(self.point, self._subjects()),
            chapters.search_chapter(optimum),
            recipe(self.point, source, "", settings),
        ]
        verdict = chapters.doubtful_verdict(len(warnings)) if warnings else _SOUND
        return page_of(self.point, title, verdict, warnings, findings)

    def _estimates(self) -> Chapter:
        criteria = [(name, f"{value:.3f}") for name, value in self.criteria.items()]
        parts: list[str | Table] = [
            *(Table(rows[0], rows[1:], numeric=True) for rows in self.summary._tables),
            Table((), criteria, numeric=True),
            "Of models for the same data, the one with the lowest AIC or BIC is preferred.",
            *dict.fromkeys([*self.summary.notes, *reading_notes(self.optimum.problem)]),
        ]
        names = [printable(name) for name in estimated(self.optimum.problem)]
        if 1 < len(names) <= _MOST_CORRELATED:
            rows = [
                [name, *("-" if np.isnan(each) else f"{each:z.2f}" for each in row)]
                for name, row in zip(names, self.optimum.correlation, strict=True)
            ]
            parts.append(Table(["", *names], rows, True, folded="Correlations of the estimates"))
        return Chapter("estimates", "Estimates", parts)

    def _subjects(self) -> list[str | Table]:
        optimum = self.optimum
        if not has_effects(optimum.problem):
            return []
        own = [
            [name, number(optimum.params[name], optimum.sd[name]), number(optimum.sd[name])]
            for names in optimum.problem.subjects.values()
            for name in names
        ]
        return [
            Table(*subject_table(self.point, self.shrinkage), numeric=True),
            f"The values are the subjects' most probable ones. {SHRINKAGE}",
            Table(["parameter", "estimate", "sd"], own, True, folded="Every subject's values"),
        ]
