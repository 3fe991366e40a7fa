"""The parameter table: fixed values, and for each unknown a prior cut to its bounds."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy import stats

from odevar.base.checks import shown
from odevar.definition.prior_documents import value_to_json
from odevar.definition.priors import Prior
from odevar.definition.truncation import truncated
from odevar.exceptions import InferenceWarning, InputError
from odevar.readers.petab.tables import Row, by_id

LOG_OF_BASE = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_TRUTH = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
# A flat prior needs two bounds. A missing one is put this many times beyond the row's numbers.
_REACH = 1e6
_LARGEST_LOG = 700.0  # whose exp is finite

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
    log_of_base: float | None = None  # of the scale of its objective prior, if the table has one
    start: Any = None  # its initialisation prior, as JSON

    @property
    def is_unknown(self) -> bool:
        return not isinstance(self.value, float)


def read_parameters(rows: Iterable[Row], version: int) -> dict[str, Parameter]:
    return {name: _parameter(row, version) for name, row in by_id(rows, "parameterId").items()}


def stated_priors(parameters: Mapping[str, Parameter], version: int) -> dict[str, Any]:
    """For `optimiser.objectives` to read from the problem's annotations."""
    scales = {name: each.log_of_base for name, each in parameters.items() if each.is_unknown}
    if version == 2 and any(scale is not None for scale in scales.values()):
        scales = dict.fromkeys(scales, 0.0)  # the others are then uniform
    return {
        "objective_priors": {name: scale for name, scale in scales.items() if scale is not None},
        "initialization_priors": {name: p.start for name, p in parameters.items() if p.start},
    }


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
    law = _stated(row, version, "objectivePrior", low, high, nominal)
    prior = truncated(_distribution(row, law), low, high, row.place(law.column))
    start = None
    if version == 1 and _is_given(row, version, "initializationPrior"):
        try:
            start = _start(row, _stated(row, 1, "initializationPrior", low, high, nominal), law)
        except InputError as error:  # The problem itself is sound.
            message = f"{error} Until then, optimize chooses this parameter's starts itself."
            warnings.warn(message, InferenceWarning, stacklevel=2)
    scale = law.log_of_base if _is_given(row, version, "objectivePrior") else None
    return Parameter(row, prior, nominal, scale, start)


class _Law(NamedTuple):
    """A prior in the terms of format 2, with any logarithm a natural one."""

    name: str
    numbers: list[float]
    column: str  # of the numbers
    log_of_base: float  # of the scale on which it is stated


def _columns(version: int, purpose: str) -> tuple[str, str]:
    if version == 1:
        return f"{purpose}Type", f"{purpose}Parameters"
    return "priorDistribution", "priorParameters"


def _is_given(row: Row, version: int, purpose: str) -> bool:
    return any(map(row.optional, _columns(version, purpose)))


def _stated(
    row: Row, version: int, purpose: str, low: float, high: float, nominal: float | None
) -> _Law:
    kind_column, column = _columns(version, purpose)
    numbers, log_of_base = [row.number(column, text) for text in row.entries(column)], 0.0
    if version == 2:
        spans_bounds = not numbers or (numbers[0] <= low and high <= numbers[-1])
        if not (spans_bounds or row.optional(kind_column)):
            raise row.mistake(kind_column, f"the cell is empty, and {column} is not. Fill it in.")
        name = row.option(kind_column, _PRIORS, "uniform")
    else:
        scale = LOG_OF_BASE[row.option("parameterScale", LOG_OF_BASE, "lin")]
        if scale and (low < 0 or high <= 0):
            raise row.mistake("lowerBound", f"a log scale needs positive bounds, not {low:g}.")
        kind = row.option(kind_column, _PRIORS_OF_FORMAT_1, "parameterScaleUniform")
        name, log_of_base = _PRIORS_OF_FORMAT_1[kind], scale * kind.startswith("parameterScale")
    if log_of_base:
        name, numbers = f"log-{name}", [number * log_of_base for number in numbers]
        if name == "log-uniform":
            numbers = [math.exp(min(number, _LARGEST_LOG)) for number in numbers]
    if name.endswith("uniform") and not numbers:
        numbers = _proper_range(row, name, low, high, nominal)
    meaning = _PRIORS[name][0]
    if len(numbers) != meaning.count(";") + 1:
        raise row.mistake(column, f"a {name} prior takes {meaning}, not {len(numbers)} numbers.")
    return _Law(name, numbers, column, log_of_base)


def _distribution(row: Row, law: _Law) -> Any:
    try:
        return _PRIORS[law.name][1](*law.numbers)
    except ArithmeticError:
        raise row.mistake(law.column, "these numbers give no distribution. Correct them.") from None


def _start(row: Row, start: _Law, prior: _Law) -> Any:
    """An initialisation prior as JSON, unless it only repeats the parameter's own."""
    if start.name == prior.name and all(map(math.isclose, start.numbers, prior.numbers)):
        return None
    return value_to_json(Prior(_distribution(row, start), row.place(start.column)))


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
