"""The parameter table: fixed values, and for each unknown a prior cut to its bounds."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from scipy import stats

from odevar.base.checks import shown
from odevar.definition.truncation import truncated
from odevar.exceptions import InferenceWarning, InputError
from odevar.readers.petab.tables import Row, by_id

LOG_OF_BASE = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_TRUTH = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
# A flat prior needs two bounds. A missing one is put this many times beyond the row's numbers.
_REACH = 1e6

# name: (what its parameters are, the distribution on the linear scale)
_PRIORS: dict[str, tuple[str, Callable[..., Any]]] = {
    "uniform": ("minimum;maximum", lambda a, b: stats.uniform(a, b - a)),
    "log-uniform": ("minimum;maximum", stats.loguniform),
    "normal": ("mean;sd", stats.norm),
    "log-normal": ("mean;sd", lambda mean, sd: stats.lognorm(sd, 0, math.exp(mean))),
    "laplace": ("location;scale", stats.laplace),
    "log-laplace": ("location;scale", lambda at, b: stats.loglaplace(1 / b, 0, math.exp(at))),
    "cauchy": ("location;scale", stats.cauchy),
    "chisquare": ("degrees of freedom", stats.chi2),
    "exponential": ("scale", lambda scale: stats.expon(0, scale)),
    "gamma": ("shape;scale", lambda shape, scale: stats.gamma(shape, 0, scale)),
    "rayleigh": ("scale", lambda scale: stats.rayleigh(0, scale)),
}
_PRIORS_OF_FORMAT_1 = {
    **{name: name for name in ("uniform", "normal", "laplace")},
    **{f"log{name.title()}": f"log-{name}" for name in ("normal", "laplace")},
    **{f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")},
}


@dataclass(frozen=True)
class Parameter:
    row: Row
    value: Any  # a number, or a frozen distribution
    nominal: float | None

    @property
    def is_unknown(self) -> bool:
        return not isinstance(self.value, float)


def read_parameters(rows: Iterable[Row], version: int) -> dict[str, Parameter]:
    return {name: _parameter(row, version) for name, row in by_id(rows, "parameterId").items()}


def _parameter(row: Row, version: int) -> Parameter:
    if (estimate := _TRUTH.get(row.text("estimate").lower())) is None:
        wanted = "1 or 0" if version == 1 else "true or false"
        raise row.mistake("estimate", f"write {wanted}, not {shown(row.text('estimate'))}.")
    if not estimate:
        value = row.number("nominalValue")
        return Parameter(row, value, value)
    nominal = row.number("nominalValue") if row.optional("nominalValue") else None
    low = row.number("lowerBound", may_be=-math.inf)
    high = row.number("upperBound", may_be=math.inf)
    if low > high:
        raise row.mistake("lowerBound", f"{low:g} is above the upper bound, {high:g}. Swap them.")
    if low == high:
        return Parameter(row, low, low)
    column = "objectivePriorParameters" if version == 1 else "priorParameters"
    given = [row.number(column, text) for text in row.entries(column)]
    try:
        if version == 1:
            name, given = _in_terms_of_format_2(row, given, low, high)
        else:
            name = row.option("priorDistribution", _PRIORS, "uniform")
        if name.endswith("uniform") and not given:
            given = _proper_range(row, name, low, high, nominal)
        meaning, distribution = _PRIORS[name]
        if len(given) != meaning.count(";") + 1:
            raise row.mistake(column, f"a {name} prior takes {meaning}, not {len(given)} numbers.")
        prior = truncated(distribution(*given), low, high, row.place(column))
    except ArithmeticError:
        raise row.mistake(column, "these numbers give no distribution. Correct them.") from None
    return Parameter(row, prior, nominal)


def _in_terms_of_format_2(
    row: Row, given: list[float], low: float, high: float
) -> tuple[str, list[float]]:
    """The prior's name and parameters, with any logarithm a natural one."""
    log_of_base = LOG_OF_BASE[row.option("parameterScale", LOG_OF_BASE, "lin")]
    if log_of_base and (low < 0 or high <= 0):
        raise row.mistake("lowerBound", f"a log scale needs positive bounds, not {low:g}.")
    kind = row.option("objectivePriorType", _PRIORS_OF_FORMAT_1, "parameterScaleUniform")
    name = _PRIORS_OF_FORMAT_1[kind]
    if not (log_of_base and kind.startswith("parameterScale")):
        return name, given
    natural = [number * log_of_base for number in given]
    return f"log-{name}", list(map(math.exp, natural)) if name == "uniform" else natural


def _proper_range(
    row: Row, name: str, low: float, high: float, nominal: float | None
) -> list[float]:
    sizes = [1.0, *(abs(x) for x in (low, high, nominal) if x and math.isfinite(x))]
    if name == "uniform":
        proper = [max(low, -_REACH * max(sizes)), min(high, _REACH * max(sizes))]
    else:
        proper = [max(low, min(sizes) / _REACH), min(high, _REACH * max(sizes))]
    if not all(map(math.isfinite, proper)):
        raise InputError(f"{row.place()}: a flat prior needs finite bounds. Give them, or a prior.")
    if proper != [low, high]:
        warnings.warn(
            f"{row.place()}: {row.text('parameterId')!r} has no prior, and a flat one needs both "
            f"bounds to be finite on its scale. It is taken to lie between {proper[0]:g} and "
            f"{proper[1]:g}. Give it bounds or a prior.",
            InferenceWarning,
            stacklevel=2,
        )
    return proper
