"""A posterior's separate modes, as a table and a sentence."""

from typing import NamedTuple

import numpy as np

from odevar.definition.population import leading
from odevar.engine.diagnostics.determination import listed
from odevar.engine.diagnostics.modes import mode_members
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.results.report.table import number, share

_MOST_MODES, _MOST_NAMES = 4, 8  # in the table
_APART = 2.0  # the distance between two modes' medians, over the sum of their spreads


class ModeTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    note: str
    names: list[str]  # of all that differ between the modes


def mode_table(result: PosteriorRecord) -> ModeTable | None:
    """None if there is one mode."""
    modes = mode_members(result)
    if len(modes) == 1:
        return None
    names = [name for name, draws in result.draws.items() if np.isfinite(draws).all()]
    values = np.array([result.draws[name] for name in names])
    # (modes, 3, names)
    levels = np.array([np.quantile(values[:, mode], [0.16, 0.5, 0.84], axis=1) for mode in modes])
    medians, spreads = levels[:, 1], (levels[:, 2] - levels[:, 0]) / 2
    distances = [
        np.abs(medians - median) / np.maximum(spreads + spread, 1e-300)
        for median, spread in zip(medians, spreads, strict=True)
    ]
    apart = dict(zip(names, np.max(distances, axis=(0, 1)), strict=True))
    first = set(leading(result.problem, names))
    ranked = sorted(names, key=lambda name: (apart[name] < _APART, name not in first, -apart[name]))
    differing = [name for name in ranked if apart[name] >= _APART]
    shown = set((differing or ranked)[:_MOST_NAMES])
    shares = [len(mode) / result.settings["particles"] for mode in modes]
    rows = [["share", *map(share, shares[:_MOST_MODES])]]
    for k, name in enumerate(names):
        if name in shown:
            cells = zip(medians[:_MOST_MODES, k], spreads[:_MOST_MODES, k], strict=True)
            rows.append([name, *(f"{number(at, by)} +- {number(by)}" for at, by in cells)])
    header = ["mode", *map(str, range(1, len(rows[0])))]
    return ModeTable(header, rows, _note(shares, differing), differing)


def _note(shares: list[float], differing: list[str]) -> str:
    where = listed([*map(repr, differing)]) if differing else "a combination of the unknowns"
    which = "each" if len(shares) <= _MOST_MODES else f"the largest {_MOST_MODES}"
    return (
        f"The posterior has {len(shares)} separate modes, which differ in {where}. A mean and sd "
        f"over all draws describe none of them. The table of modes gives the medians of {which}, "
        "with half the width of the middle 68%, and .modes holds the draws."
    )
