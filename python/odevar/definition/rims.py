"""The mass of a SciPy distribution that lies within rounding of a bound.

Its density there is infinite, or wrong, at the few values that a double can take. So that mass is
spread evenly over a rim, which is too thin for a model to tell from the bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_WIDTH = 2.0**-40  # of the bound, which leaves a rim some thousands of values
_LEAST_WIDTH = 1e-290
_LEAST_MASS = 1e-4  # less is lost in a fit's own error
_MOST_SHARE = 1e-6  # of the support


class Rim(NamedTuple):
    low: float
    high: float
    log_density: float

    def holds(self, x: NDArray[Any]) -> NDArray[np.bool_]:
        return (x >= self.low) & (x <= self.high)


def rims_of(distribution: Any, low: float, high: float) -> list[Rim]:
    rims = []
    for bound, inward, tail in ((low, 1, distribution.cdf), (high, -1, distribution.sf)):
        width = max(_WIDTH * abs(bound), _LEAST_WIDTH)
        if not width < _MOST_SHARE * (high - low):
            continue
        edge = bound + inward * width
        with np.errstate(all="ignore"):
            # The density is asked first, since a distribution function may be a rough integral.
            mass = float(tail(edge)) if distribution.pdf(edge) * width > _LEAST_MASS**2 else 0.0
        if mass > _LEAST_MASS:
            rims.append(Rim(min(bound, edge), max(bound, edge), math.log(mass / width)))
    return rims
