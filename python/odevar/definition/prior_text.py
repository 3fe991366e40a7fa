"""Priors written as text, such as "normal(2, 1, low=0)" or "lognormal(log(k_pop), omega)"."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from odevar.base.checks import choice, finite_number, positive_number, shown
from odevar.definition.priors import Prior
from odevar.definition.scope import Scope
from odevar.definition.symbolic.graph import Graph
from odevar.definition.terms import Term, names_in, term
from odevar.exceptions import InputError

Recipe = tuple[str, tuple[Any, ...]]  # a name in scipy.stats and its arguments
_LONGEST = 1000
POSITIVE = ("sd", "shape", "scale", "rate", "a", "b", "df")


def _normal(mean: Any, sd: Any, *, low: Any = -math.inf, high: Any = math.inf) -> Recipe:
    if np.all(low == -math.inf) and np.all(high == math.inf):
        return "norm", (mean, sd)
    return "truncnorm", ((low - mean) / sd, (high - mean) / sd, mean, sd)


def _scale(scale: Any, rate: Any) -> Any:
    return scale if rate is None else 1 / rate


# The arguments may be arrays.
_WRITTEN: dict[str, Callable[..., Recipe]] = {
    "normal": _normal,
    "lognormal": lambda mu, sd: ("lognorm", (sd, 0.0, np.exp(mu) if np.ndim(mu) else math.exp(mu))),
    "uniform": lambda low, high: ("uniform", (low, high - low)),
    "loguniform": lambda low, high: ("loguniform", (low, high)),
    "gamma": lambda shape, *, scale=None, rate=None: ("gamma", (shape, 0.0, _scale(scale, rate))),
    "exponential": lambda *, scale=None, rate=None: ("expon", (0.0, _scale(scale, rate))),
    "beta": lambda a, b: ("beta", (a, b)),
    "student_t": lambda df, loc=0.0, scale=1.0: ("t", (df, loc, scale)),
    "halfnormal": lambda sd: ("halfnorm", (0.0, sd)),
    "cauchy": lambda loc, scale: ("cauchy", (loc, scale)),
    "halfcauchy": lambda scale: ("halfcauchy", (0.0, scale)),
}
# "share" is a Dirichlet's entry: a beta-distributed part of what the earlier entries have left,
# which may have rounded to 0.
RECIPES: dict[str, Callable[..., Recipe]] = _WRITTEN | {
    "share": lambda a, b, high: ("beta", (a, b, 0.0, np.maximum(high, 1e-300))),
    "correlation": lambda a, b, low, high: ("beta", (a, b, low, high - low)),
}


@dataclass(frozen=True)
class WrittenPrior:
    """A prior whose arguments may still use names."""

    kind: str  # a key of RECIPES
    arguments: Mapping[str, Term]
    text: str

    @property
    def names(self) -> list[str]:
        return list(names_in(self.arguments, ()))


def read_prior(text: str) -> Prior | WrittenPrior:
    """A Prior if the arguments are all constant."""
    try:
        kind, arguments = _call(text)
        written = WrittenPrior(kind, {k: _folded(v, k) for k, v in arguments.items()}, text.strip())
        numbers = {k: v for k, v in written.arguments.items() if isinstance(v, float)}
        if len(numbers) == len(arguments):
            return constant_prior(kind, numbers)
        check_arguments(kind, numbers)
    except InputError as error:
        raise InputError(f"The prior {shown(text)}: {error}") from None
    return written


def parse_prior(text: str) -> Any:
    """The frozen scipy.stats distribution that the text names. Arguments may be like log(0.5)."""
    prior = read_prior(text)
    if isinstance(prior, WrittenPrior):
        raise InputError(
            f"The prior {shown(text)}: here its arguments must be numbers, so it cannot use the "
            f"name {prior.names[0]!r}."
        )
    return prior.distribution


def constant_prior(kind: str, numbers: Mapping[str, float]) -> Prior:
    from scipy import stats

    check_arguments(kind, numbers)
    name, arguments = RECIPES[kind](**numbers)
    return Prior(getattr(stats, name)(*arguments), "it fails")


def check_arguments(kind: str, numbers: Mapping[str, float]) -> None:
    """Checks as many as are given."""
    for key, value in numbers.items():
        if key in POSITIVE or (kind, key) == ("loguniform", "low"):
            positive_number(value, key)
        elif key not in ("low", "high") or math.isnan(value):
            finite_number(value, key)
    if abs(mu := numbers.get("mu", 0.0)) > 700:
        raise InputError(f"mu is the mean of the logarithm, so {mu:g} is out of range.")
    if not (low := numbers.get("low", -math.inf)) < (high := numbers.get("high", math.inf)):
        raise InputError(f"low ({low:g}) must be below high ({high:g}).")


def _call(text: object) -> tuple[str, dict[str, str]]:
    fits = isinstance(text, str) and len(text) <= _LONGEST
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", str(text).strip(), re.DOTALL) if fits else None
    if call is None:
        raise InputError('write a name and its arguments, as in "normal(2, 1, low=0)".')
    kind = choice(call[1].lower(), "its name", _WRITTEN)
    values, keywords = _arguments(call[2])
    signature = inspect.signature(_WRITTEN[kind])
    try:
        arguments = dict(signature.bind(*values, **keywords).arguments)
    except TypeError as error:
        named = (
            key + "=" * (argument.default is not argument.empty)
            for key, argument in signature.parameters.items()
        )
        raise InputError(f"{error}. The form is {kind}({', '.join(named)}).") from None
    if "rate" in signature.parameters and ("scale" in arguments) == ("rate" in arguments):
        raise InputError("give either scale= or rate=.")
    return kind, arguments


def _arguments(text: str) -> tuple[list[str], dict[str, str]]:
    values: list[str] = []
    keywords: dict[str, str] = {}
    for piece in _split(text) if text.strip() else []:
        if found := re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", piece, re.DOTALL):
            if found[1] in keywords:
                raise InputError(f"{found[1]} is given twice.")
            keywords[found[1]] = found[2].strip()
        elif keywords:
            raise InputError("arguments without a name must come first.")
        else:
            values.append(piece.strip())
    return values, keywords


def _split(text: str) -> list[str]:
    """The pieces between commas that are outside brackets."""
    pieces, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def _folded(text: str, key: str) -> Term:
    """A number, unless it uses a name."""
    if key in ("low", "high") and text in ("inf", "-inf"):
        return float(text)
    if set(names_in({key: term(text, key)}, ())) - {"pi"}:
        return text
    graph = Graph()
    return finite_number(
        graph.value(Scope(graph, graph.add("time"), {}, {}, {}, {}).term(text)), key
    )
