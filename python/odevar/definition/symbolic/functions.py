"""Mathematical functions of symbols, under NumPy's names, built from the core's few operations."""

import math
import operator
import sys
from collections.abc import Callable
from typing import Any

from odevar.definition.symbolic.symbol import Symbol

_LARGEST_EXPONENT = 700.0  # exp of this is finite, so derivatives stay finite too


def _primitive(operation: str) -> Callable[..., Symbol]:
    return lambda x, *others: x.apply(operation, *others)


exp, expm1, log, log1p = map(_primitive, ("exp", "expm1", "log", "log1p"))
sqrt, atan, floor = map(_primitive, ("sqrt", "atan", "floor"))
lgamma, erf = map(_primitive, ("lgamma", "erf"))
minimum, maximum = map(_primitive, ("min", "max"))


def _sign(x: Symbol) -> Any:
    return (x > 0) - (x < 0)


def _truncate(x: Symbol) -> Symbol:
    return (x < 0).where(-floor(-x), floor(x))  # type: ignore[no-any-return]


def _round_half_to_even(x: Symbol) -> Any:
    up = floor(x + 0.5)
    return (up == x + 0.5).where(up - up % 2, up)


def without_last_bits(x: Symbol) -> Symbol:
    """Rounded to 48 bits, by Veltkamp's splitting, whose slope is 1.

    So a logarithm or a root that should be a whole number is one, for a floor or a comparison.
    """
    # 32 x is exact, so a fused multiply-add changes nothing. An infinity must not meet itself.
    spread = minimum(maximum(x * 32 + x, -sys.float_info.max), sys.float_info.max)
    return spread - (spread - x)  # type: ignore[no-any-return]


def _arctan2(y: Symbol, x: Symbol) -> Any:
    # Dividing by the larger of the two keeps value and derivative finite on the axes.
    half_turn = (y < 0).where(-math.pi, math.pi)
    shallow = atan(y / (x == 0).where(1, x)) + (x < 0).where(half_turn, 0)
    return (abs(y) <= abs(x)).where(shallow, half_turn / 2 - atan(x / y))


def _arcsinh(x: Symbol) -> Any:
    sign = (x < 0).where(-1, 1)
    return sign * log1p(sign * x + x * x / (1 + sqrt(1 + x * x)))


def _gamma(x: Symbol) -> Any:
    return ((x < 0) & (floor(x) % 2 > 0)).where(-1, 1) * exp(lgamma(x))


# Every argument is a Symbol.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _primitive(name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "floor")},
    **{name: _primitive(name) for name in ("sin", "cos", "tan", "tanh")},
    **{name: _primitive(name) for name in ("add", "subtract", "multiply", "divide", "power")},
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "absolute": abs,
    "fabs": abs,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "fmod": lambda a, b: a - b * _truncate(a / b),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_xor": operator.xor,
    "logical_not": operator.invert,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "invert": operator.invert,
    "minimum": minimum,
    "maximum": maximum,
    "fmin": lambda a, b: ((a <= b) | (b != b)).where(a, b),
    "fmax": lambda a, b: ((a >= b) | (b != b)).where(a, b),
    "clip": lambda x, low, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "copysign": lambda a, b: (b < 0).where(-abs(a), abs(a)),
    "heaviside": lambda x, at_zero: (x == 0).where(at_zero, x > 0),
    "ceil": lambda x: -floor(-x),
    "trunc": _truncate,
    "rint": _round_half_to_even,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: _sign(x) * abs(x) ** (1 / 3),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "logaddexp": lambda a, b: (a < b).where(b + log1p(exp(a - b)), a + log1p(exp(b - a))),
    "sinh": lambda x: (expm1(x) - expm1(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "arcsin": lambda x: 2 * atan(x / (1 + sqrt((1 - x) * (1 + x)))),
    "arccos": lambda x: 2 * atan(sqrt((1 - x) / (1 + x))),
    "arctan": atan,
    "arctan2": _arctan2,
    "arcsinh": _arcsinh,
    "arccosh": lambda x: log(x + sqrt((x - 1) * (x + 1))),
    "arctanh": lambda x: (log1p(x) - log1p(-x)) / 2,
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "expit": lambda x: 1 / (1 + exp(minimum(-x, _LARGEST_EXPONENT))),
    "logit": lambda x: log(x / (1 - x)),
    "gammaln": lgamma,
    "loggamma": lambda x: (x < 0).where(math.nan, lgamma(x)),
    "gamma": _gamma,
    "erf": erf,
    "erfc": lambda x: 1 - erf(x),
    "ndtr": lambda x: (1 + erf(x / math.sqrt(2))) / 2,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) > sys.float_info.max,
    "isfinite": lambda x: abs(x) <= sys.float_info.max,
}

# On a plain array of objects, np.sin and its kin call a method of that name on each element.
for _name in (
    *("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "fabs", "conjugate"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan"),
):
    setattr(Symbol, _name, lambda self, function=ELEMENTWISE[_name]: function(self))
