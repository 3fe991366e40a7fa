"""The log of a normal probability, accurate far into both tails, from the core's operations."""

import math
from typing import Any

from odevar.definition.symbolic.functions import erf, expm1, log, log1p, maximum, minimum
from odevar.definition.symbolic.symbol import Symbol

# Out to here, 1 - erf keeps 13 digits. Beyond, so many terms of Laplace's continued fraction do.
_FAR, _TERMS = 3.0, 40
_FURTHEST = 1e150  # whose square is finite


def _log_tail(z: Symbol) -> Any:
    """log P(Z > z), for z of at least 0. Each branch is kept finite where the other is taken."""
    far = minimum(maximum(z, _FAR), _FURTHEST)
    fraction = far
    for k in range(_TERMS, 0, -1):
        fraction = far + k / fraction
    beyond = -0.5 * (far * far + math.log(2 * math.pi)) - log(fraction)
    return (z < _FAR).where(log(0.5 - 0.5 * erf(minimum(z, _FAR) / math.sqrt(2))), beyond)


def log_ndtr(z: Symbol) -> Any:
    """log P(Z < z)."""
    is_low = z < 0
    tail = _log_tail(is_low.where(-z, z))
    return is_low.where(tail, log1p(-tail.apply("exp")))


def log_ndtr_between(low: Symbol, high: Symbol) -> Any:
    """log P(low < Z < high). It is mirrored into the lower tail, where no digits cancel."""
    is_upper = low > -high
    far, near = (log_ndtr(is_upper.where(-a, b)) for a, b in ((high, low), (low, high)))
    return near + log(-expm1(far - near))
