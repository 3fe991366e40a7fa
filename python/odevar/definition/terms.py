"""Terms: values that may be a number, the text of an expression, or a reader's formula."""

import itertools
import math
import re
from collections.abc import Collection, Container, Iterable, Mapping
from typing import Any

import numpy as np

from odevar.base.checks import finite_number, is_number, named, shown
from odevar.base.limits import MAX_NODES, MAX_STATES
from odevar.definition.symbolic.formula import Formula, Mention, parsed
from odevar.definition.symbolic.graph import too_large
from odevar.definition.symbolic.parser import FUNCTIONS, LATE_FUNCTIONS, SUM, parse
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.symbolic.vector_text import by_entry, is_sum, spelt_out
from odevar.exceptions import InputError, did_you_mean

Term = float | str | Formula
CHANGE = "change"  # a function that only the families know

DELAY_RECIPE = (
    "To delay N by tau, pass it through a chain of n stages, "
    "D1' = n / tau * (N - D1), D2' = n / tau * (D1 - D2) and so on, each starting at N's value "
    "before t0, and use the last. The delay then has the mean tau and the sd tau / sqrt(n)."
)

_OPERATION = re.compile(r"\*\*|[*/^<>%&|]|(?<![0-9.][eE])[-+]|\b\(")
_OUR_NAMES = {"ln": "log", "if": "where", "ifelse": "where", "gammaln": "lgamma"}


def term(value: object, place: str) -> Term:
    if isinstance(value, str):
        try:
            parsed(str(value))
        except InputError:
            parse(value, place)  # fails again, and names the place
        return str(value)
    if isinstance(value, Symbol):
        known = value.graph.value(value.node)
        is_plain = known is not None and math.isfinite(known)
        return float(value) if is_plain else Formula.of(value.graph, value.node)
    if isinstance(value, Formula):
        return value
    if not is_number(value):
        raise InputError(
            f'{place} must be a number or an expression such as "N - 1", not {shown(value)}. To '
            "infer it, give it a name here, and that name a prior in params."
        )
    return finite_number(value, place)


def formula_of(value: Term) -> Formula:
    if isinstance(value, str):
        return parsed(value)
    return value if isinstance(value, Formula) else Formula((("constant", (), value),), ())


def mentions(value: Term) -> tuple[Mention, ...]:
    return () if isinstance(value, float) else formula_of(value).mentions


def names_read(value: Term, known: Container[str]) -> list[str]:
    """Those in its sums too. `known` has the states, named quantities and inputs."""
    names = [each.name for each in mentions(value) if each.operation != "data"]
    for name in names:
        if is_sum(name):
            names += [
                each.name for each in spelt_out(name, known).mentions if each.operation != "data"
            ]
    return names


def is_list(value: object) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return is_array or isinstance(value, list | tuple | range)


def for_each_entry(value: Any, size: int, known: Container[str], place: str) -> list[Any]:
    """One rate for all of a vector's entries. In its text, a vector stands for that entry."""
    return by_entry(value, known, place, size) if isinstance(value, str) else [value] * size


def named_terms(values: object, place: str) -> dict[str, Term]:
    """As `terms_by_state`, but a value may be infinite or NaN."""
    given = named(values, place, '{"conc": "central / V"}')
    for name, value in given.items():
        if isinstance(value, float) and not math.isfinite(value):
            given[name] = formula_of(float(value))
    return terms_by_state(given, place)


def terms_by_state(values: object, place: str) -> dict[str, Term]:
    """A mapping of terms, with each list `u` spread over the names u[0], u[1], and so on."""
    spread: dict[str, Term] = {}
    example = '{"S": "N - 1", "I": 1}, or {"y": [1, 0]} for the states y[0] and y[1]'
    given = named(values, place, example)
    _check_operations(given.values())
    for name, value in given.items():
        entries = {name: value}
        if is_list(value):
            _check_size(len(spread) + len(value), place)
            if not len(value) or is_list(value[0]):
                raise InputError(f"{place} of {name!r} must be one value or a flat list of values.")
            entries = {f"{name}[{index}]": entry for index, entry in enumerate(value)}
        for state, entry in entries.items():
            if state in spread:
                raise InputError(f"{place} names the state {state!r} twice. Remove one.")
            spread[state] = term(entry, f"{place} of {state!r}")
    _check_size(len(spread), place)
    return spread


def _check_operations(values: Iterable[object]) -> None:
    """Counting them takes a small part of the time that parsing them would."""
    listed = (value if isinstance(value, list | tuple) else [value] for value in values)
    texts = [text for each in listed for text in each if isinstance(text, str)]
    if sum(map(len, texts)) > MAX_NODES:
        counts = (len(_OPERATION.findall(text)) for text in set(texts))
        if any(total > MAX_NODES for total in itertools.accumulate(counts)):
            raise too_large()


def _check_size(count: int, place: str) -> None:
    if count > MAX_STATES:
        raise InputError(f"{place} has {count:,} states, and the limit is {MAX_STATES:,}.")


def check_states(
    names: Iterable[str], states: Collection[str], place: str, advice: str = ""
) -> None:
    for name in names:
        if name not in states:
            raise InputError(
                f"{place}: {name!r} is not a state.{did_you_mean(name, states)} "
                f"The states are {shown(list(states))}.{advice}"
            )


def by_place(place: str, terms: Mapping[str, Term]) -> dict[str, Term]:
    return {f"{place} of {name!r}": value for name, value in terms.items()}


def names_in(
    terms: Mapping[str, Term], inputs: Collection[str], *, sees_data: bool = False
) -> dict[str, str]:
    """Every name in terms given by place, with where it first appears."""
    places: dict[str, str] = {}
    for place, value in terms.items():
        for operation, name, operands in mentions(value):
            if operation == "data":
                if not sees_data:
                    raise InputError(
                        f"{place}: data[{name!r}] has a value only where there is a row, so only "
                        "a family's arguments can use it. Give the column as an ov.Input."
                    )
            elif (operation, name) == ("call", CHANGE) and name not in inputs:
                if not sees_data or operands > 2:
                    raise InputError(
                        f"{place} ({shown(value)}): write change(C) or change(C, 7), and only in a "
                        "family's arguments, since it counts up to a row of the data."
                    )
            elif operation == "call" and (name not in inputs or operands != 1):
                if name not in LATE_FUNCTIONS or operands != 1:
                    raise InputError(
                        f"{place} ({shown(value)}): {_why_not_callable(name, inputs, value)}"
                    )
            elif name not in places:
                places[name] = f"{place} ({shown(value)})" if isinstance(value, str) else place
    return places


def _is_delay(name: str, value: Term) -> bool:
    """As N(t - tau) is, or other tools' delay(N, tau)."""
    nodes = formula_of(value).nodes
    for operation, operands, called in nodes:
        if operation == "call" and called == name:
            if name.lower() in ("delay", "lag", "lagvalue", "past"):
                return True
            first = nodes[operands[0]]
            while first[0] == "subtract":
                if (first := nodes[first[1][0]]) == ("name", (), "t"):
                    return True
    return False


def _why_not_callable(name: str, inputs: Collection[str], value: Term) -> str:
    if name in inputs:
        return f"the input {name!r} takes one argument, the time."
    if name in LATE_FUNCTIONS:
        return f"{name} takes 1 argument."
    if name == "initial":
        return "initial takes the name of one state or named quantity, as in initial(S)."
    if name.lower().removeprefix("log").removeprefix("half") in ("normal", "uniform"):
        return "a prior cannot stand here. Write a name, and give that name the prior in params."
    if _is_delay(name, value):
        return (
            f"{name}(...) is a delay, which is not supported. {DELAY_RECIPE} "
            f"For a product, write {name} * (...)."
        )
    usual = _OUR_NAMES.get(name.lower())
    functions = [*FUNCTIONS, *LATE_FUNCTIONS, SUM]
    hint = f" Write {usual!r}." if usual else did_you_mean(name, [*functions, *inputs])
    return (
        f"unknown function {name!r}.{hint} For a product, write {name} * (...). "
        f"The functions are {', '.join(functions)}."
    )
