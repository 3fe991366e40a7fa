"""The log of a normal probability, accurate far into both tails, from the core's operations."""

from typing import Any

from odevar.definition.symbolic.functions import expm1, log, log1p, minimum
from odevar.definition.symbolic.symbol import Symbol

# P(Z > z) exp(z^2 / 2) (z + 5) is a smooth function of (z - 5) / (z + 5). These are the terms of
# the polynomial through it at 21 Chebyshev points, the highest first, which keeps 14 digits.
_MIDDLE = 5.0
# fmt: off
_TERMS = (
    4.0220618974194424e-09, -2.1071993517860977e-09, -5.261433231973988e-08, 2.8641636383635213e-08,
    4.1034190241121615e-07, -3.211861445464395e-07, -2.7467631253715456e-06, 3.969592524488876e-06,
    1.6667443487531622e-05, -4.975736456267914e-05, -5.9370425184640665e-05, 0.0005448973747335278,
    -0.0007978706547228447, -0.0029933764507055435, 0.02079506697189401, -0.06911863873979271,
    0.16502036615836624, -0.31353315666969156, 0.49530561597030376, -0.6653825028900797,
    0.7691930497500614,
)
# fmt: on
_FURTHEST = 1e150  # whose square is finite


def _log_tail(z: Symbol) -> Any:
    """log P(Z > z), for z of at least 0."""
    z = minimum(z, _FURTHEST)
    inverse = 1 / (z + _MIDDLE)
    place, total = 1 - 2 * _MIDDLE * inverse, _TERMS[0]
    for term in _TERMS[1:]:
        total = total * place + term
    return log(total * inverse) - 0.5 * z * z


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
