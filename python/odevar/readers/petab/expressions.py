"""PEtab's mathematical expressions, parsed straight to graph nodes. Nothing is run as code."""

import math
import operator
import re
from collections.abc import Callable, Container
from typing import Any

from odevar.base.checks import shown
from odevar.base.limits import MAX_NESTING
from odevar.definition.symbolic.functions import ELEMENTWISE, without_last_bits
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError, did_you_mean

_LITERALS = {"true": 1.0, "false": 0.0, "inf": math.inf}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*)"
    r"|(?P<mark>\*\*|&&|\|\||[<>=!]=|\S)"
)
# Unlike in C and in our own language, && binds no tighter than ||, and comparisons do not chain.
_UNARY_LEVEL = 5
_BINARY: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {
    **{"&&": (1, operator.and_), "||": (1, operator.or_)},
    **{"<": (2, operator.lt), "<=": (2, operator.le), "==": (2, operator.eq)},
    **{">": (2, operator.gt), ">=": (2, operator.ge), "!=": (2, operator.ne)},
    **{"+": (3, operator.add), "-": (3, operator.sub)},
    **{"*": (4, operator.mul), "/": (4, operator.truediv)},
    **{"^": (6, operator.pow), "**": (6, operator.pow)},
}
_COMPARISONS = ("<", "<=", "==", ">", ">=", "!=")
_UNARY: dict[str, Callable[[Any], Any]] = {
    "+": operator.pos,
    "-": operator.neg,
    "!": operator.invert,
}
_RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}


def _reciprocal_of(name: str) -> Callable[[Symbol], Any]:
    return lambda x: 1 / ELEMENTWISE[name](x)


def _of_reciprocal(name: str) -> Callable[[Symbol], Any]:
    return lambda x: ELEMENTWISE[name](1 / x)


def _log(x: Symbol, base: Symbol | None = None) -> Any:
    log = ELEMENTWISE["log"]
    return log(x) if base is None else log(x) / log(base)


def _piecewise(*arguments: Symbol) -> Symbol:
    result = arguments[-1]
    for value, condition in zip(arguments[-3::-2], arguments[-2::-2], strict=True):
        result = condition.where(value, result)
    return result


_ONE_ARGUMENT: dict[str, Callable[..., Any]] = {
    **{name: ELEMENTWISE[name] for name in ("exp", "sqrt", "log2", "log10", "sign")},
    **{name: ELEMENTWISE[name] for name in _RECIPROCALS.values()},
    **{f"arc{name}": ELEMENTWISE[f"arc{name}"] for name in _RECIPROCALS.values()},
    **{name: _reciprocal_of(other) for name, other in _RECIPROCALS.items()},
    **{f"arc{name}": _of_reciprocal(f"arc{other}") for name, other in _RECIPROCALS.items()},
    "ln": _log,
    "abs": abs,
}
# name: (function, the numbers of arguments that it takes, the same in words)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], range, str]] = {
    **{name: (function, range(1, 2), "1 argument") for name, function in _ONE_ARGUMENT.items()},
    "log": (_log, range(1, 3), "1 or 2 arguments"),
    "pow": (operator.pow, range(2, 3), "2 arguments"),
    "min": (ELEMENTWISE["minimum"], range(2, 3), "2 arguments"),
    "max": (ELEMENTWISE["maximum"], range(2, 3), "2 arguments"),
    "piecewise": (_piecewise, range(1, 2**31, 2), "pairs of value and condition, then a value"),
}


def parse(
    text: str,
    place: str,
    number: Callable[[float], Symbol],
    meaning: Callable[[str], Symbol],
    ids: Container[str] = (),
) -> Symbol:
    """`meaning` gives the node of each id, or raises InputError. `place` starts any message.

    One of `ids` hides a literal of its name, as format 1 reserves no word.
    """
    try:
        return _Parser(text, number, meaning, ids).whole()
    except InputError as error:
        raise InputError(f"{place} ({shown(text)}): {error}") from None


def ids_in(text: str) -> list[str]:
    """The words of an expression, the names of functions among them."""
    return [match.group() for match in _TOKEN.finditer(text) if match.lastgroup == "name"]


class _Parser:
    def __init__(
        self,
        text: str,
        number: Callable[[float], Symbol],
        meaning: Callable[[str], Symbol],
        ids: Container[str],
    ) -> None:
        self._number, self._meaning, self._ids = number, meaning, ids
        tokens = [(match.lastgroup, match.group()) for match in _TOKEN.finditer(text)]
        self._pending = [(None, ""), *reversed(tokens)]
        self._depth = 0
        self._compares = any(token in _COMPARISONS for _, token in tokens)

    def whole(self) -> Symbol:
        value = self._expression()
        self._expect("", "an operator")
        return value

    def _expression(self, lowest: int = 1) -> Symbol:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"there are more than {MAX_NESTING} levels of nesting.")
        value = self._operand()
        while (found := _BINARY.get(self._pending[-1][1])) and found[0] >= lowest:
            self._pending.pop()
            value = found[1](value, self._expression(min(found[0] + 1, _UNARY_LEVEL)))
        self._depth -= 1
        return value

    def _operand(self) -> Symbol:
        kind, text = self._pending[-1]
        if kind not in ("number", "name") and text != "(" and text not in _UNARY:
            raise self._unexpected("a number, an id or '('")
        self._pending.pop()
        if kind == "number":
            return self._number(float(text))
        if kind == "name" and self._accept("("):
            return self._call(text)
        if kind == "name":
            is_literal = text in _LITERALS and text not in self._ids
            return self._number(_LITERALS[text]) if is_literal else self._meaning(text)
        if text in _UNARY:
            value: Symbol = _UNARY[text](self._expression(_UNARY_LEVEL))
            return value
        value = self._expression()
        self._expect(")", "')'")
        return value

    def _call(self, name: str) -> Symbol:
        if name not in _FUNCTIONS:
            raise InputError(
                f"PEtab has no function {shown(name)}.{did_you_mean(name, _FUNCTIONS)}"
            )
        arguments = [self._expression()]
        while self._accept(","):
            arguments.append(self._expression())
        self._expect(")", "')'")
        function, counts, wanted = _FUNCTIONS[name]
        if len(arguments) not in counts:
            raise InputError(f"{name} takes {wanted}, but has {len(arguments)}.")
        value: Symbol = function(*arguments)
        is_inexact = name in ("log2", "log10") or (name, len(arguments)) == ("log", 2)
        return without_last_bits(value) if is_inexact and self._compares else value

    def _accept(self, text: str) -> bool:
        if found := self._pending[-1][1] == text:
            self._pending.pop()
        return found

    def _expect(self, text: str, wanted: str) -> None:
        if not self._accept(text):
            raise self._unexpected(wanted)

    def _unexpected(self, wanted: str) -> InputError:
        text = self._pending[-1][1]
        return InputError(f"expected {wanted} but found {shown(text) if text else 'the end'}.")
