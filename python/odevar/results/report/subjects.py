"""A population's subjects, folded into a row for each unknown that they have."""

from collections.abc import Mapping

import numpy as np

from odevar.engine.simulation.population import effects
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.results.report.table import number

SHRINKAGE = (
    "Shrinkage is near 0 where each subject's own data fix its value, and near 100% where that "
    "comes from the population alone."
)


def subject_table(
    result: PosteriorRecord, shrinkage: Mapping[str, float] | None = None
) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. The values are the subjects' posterior medians.

    A best fit has no draws to show its `shrinkage`, so that is given.
    """
    rows = []
    for name, effect in effects(result).items():
        share = effect.shrinkage if shrinkage is None else shrinkage.get(name, np.nan)
        values = map(number, np.quantile(effect.medians, [0, 0.5, 1]))
        count = f"{len(effect.medians):,}"
        rows.append([name, count, *values, "-" if np.isnan(share) else f"{share:z.0%}"])
    copies = "copies" if result.problem.by_occasion else "subjects"
    return ["per subject", copies, "lowest", "median", "highest", "shrinkage"], rows
