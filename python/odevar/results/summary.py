"""The posterior as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from odevar.definition.population import is_population, leading
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.results.report.modes import mode_table
from odevar.results.report.notes import notes_on
from odevar.results.report.statistics import STATISTICS, statistics
from odevar.results.report.subjects import SHRINKAGE, subject_table
from odevar.results.report.table import Table, number

if TYPE_CHECKING:
    import pandas as pd


class Summary(Table):
    """Prints as a table, followed by `notes` on the run and its `warnings`.

    A population prints its shared unknowns, and a row for each unknown that the subjects have.
    Separate modes get a table of their own.
    """

    def __init__(self, result: PosteriorRecord) -> None:
        diagnostics = result.diagnostics
        self._statistics = {name: statistics(draws) for name, draws in result.draws.items()}
        self._extras = {
            key: [diagnostics[key].get(name, np.nan) for name in result.draws]
            for key in ("solver_share", "r_hat")
            if diagnostics.get(key)
        }
        header = ["parameter", *STATISTICS]
        cells = [[name, *_formatted(values)] for name, values in self._statistics.items()]
        if result.solver.step is not None and "solver_share" in self._extras:
            header.append("solver_share")
            for row, value in zip(cells, self._extras["solver_share"], strict=True):
                row.append("-" if np.isnan(value) else f"{value:.0%}")
        modes = mode_table(result)
        notes, shown = notes_on(result, modes), set(leading(result.problem, result.draws))
        if is_population(result.problem):
            cells = [row for row in cells if row[0] in shown]
            notes.insert(0, f"Each subject's values are in .draws and .to_frame(). {SHRINKAGE}")
        if modes:
            notes.insert(0, modes.note)
        super().__init__(header, cells, notes, diagnostics.get("warnings", ()))
        if modes:
            self._add_table(modes.header, modes.rows)
        if is_population(result.problem):
            self._add_table(*subject_table(result))

    def to_frame(self) -> pd.DataFrame:
        """One row for each parameter, with every digit."""
        import pandas as pd

        values = np.reshape(list(self._statistics.values()), (-1, len(STATISTICS)))
        columns = dict(zip(STATISTICS, values.T, strict=True))
        return pd.DataFrame({"parameter": list(self._statistics), **columns, **self._extras})


def _formatted(values: list[float]) -> list[str]:
    mean, sd, *quantiles = values
    return [number(mean, sd), number(sd), *(number(value, sd) for value in quantiles)]
