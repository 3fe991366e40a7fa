"""The numbers of the posterior table."""

import numpy as np

from odevar.base.arrays import Floats

STATISTICS = ("mean", "sd", "q2.5", "q50", "q97.5")


def statistics(draws: Floats) -> list[float]:
    """Of the finite draws, since a named quantity may have others."""
    if not (draws := draws[np.isfinite(draws)]).size:
        return [np.nan] * len(STATISTICS)
    # Centred and scaled, so that equal draws have sd 0 and no square overflows.
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975])
    scale = np.abs(draws - median).max() or 1.0
    unit = (draws - median) / scale
    sd = scale * unit.std(ddof=1) if len(draws) > 1 else 0.0
    return [float(value) for value in (median + scale * unit.mean(), sd, low, median, high)]
