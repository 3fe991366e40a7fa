"""Text to graph, by precedence climbing. Nothing here is evaluated as Python."""

import functools
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from odevar.base.checks import shown
from odevar.base.limits import MAX_EXPRESSION_LENGTH, MAX_NESTING
from odevar.definition.symbolic.functions import ELEMENTWISE, maximum, minimum, without_last_bits
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.normal_tails import log_ndtr, log_ndtr_between
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError

_ONE_ARGUMENT = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "floor", "ceil", "sign")
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# name: (function, number of arguments; None is two or more)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (ELEMENTWISE[name], 1) for name in _ONE_ARGUMENT + _TRIGONOMETRIC},
    **{"a" + name: (ELEMENTWISE["arc" + name], 1) for name in ("sin", "cos", "tan")},
    "abs": (abs, 1),
    "mod": (operator.mod, 2),
    "min": (lambda *values: functools.reduce(minimum, values), None),
    "max": (lambda *values: functools.reduce(maximum, values), None),
    "where": (Symbol.where, 3),
    "log_ndtr": (log_ndtr, 1),
    "log_ndtr_between": (log_ndtr_between, 2),
}
# Parsed as calls and looked up afterwards, so that an input of the same name wins.
LATE_FUNCTIONS = ("lgamma", "erf")

SUM = "sum"
EACH_ENTRY = "[:]"  # after a parameter's name, where it is a vector

_COMPARISON, _SIGN, _POWER = 3, 6, 7
_OPERATORS: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {
    "|": (1, operator.or_),
    "&": (2, operator.and_),
    "<": (_COMPARISON, operator.lt),
    "<=": (_COMPARISON, operator.le),
    ">": (_COMPARISON, operator.gt),
    ">=": (_COMPARISON, operator.ge),
    "==": (_COMPARISON, operator.eq),
    "!=": (_COMPARISON, operator.ne),
    "+": (4, operator.add),
    "-": (4, operator.sub),
    "*": (5, operator.mul),
    "/": (5, operator.truediv),
    "%": (5, operator.mod),
    "^": (_POWER, operator.pow),
    "**": (_POWER, operator.pow),
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"""|(?P<cell>data\s*\[\s*(?:"[^"]+"|'[^']+')\s*\])"""
    r"|(?P<name>[^\W\d][\w\u0300-\u036f]*(?:\[(?:[0-9]+|:)\])?)"
    r"|(?P<mark>\*\*|[<>=!]=|\S)"
)
_HINTS = {
    "=": "Write == to compare, and give an equation's right-hand side only.",
    ".": "Write functions without a prefix, as in sin(x).",
    "[": (
        'An index is a plain number, as in u[3], and a column is quoted, as in data["sd"]. '
        "Group with round brackets."
    ),
    ",": "The decimal mark is a point.",
    "if": "Write where(condition, a, b).",
    "and": "Write & for 'and'.",
    "or": "Write | for 'or'.",
}


@dataclass(frozen=True)
class Expression:
    """Parsed text. Its names, `t` and `pi` among them, are bound when it is used."""

    text: str
    graph: Graph
    output: int


def parse(text: str, place: str) -> Expression:
    """`place` starts any message about a mistake."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"{place}: the expression has {len(text):,} characters, and the limit is "
            f"{MAX_EXPRESSION_LENGTH:,}. Write the model as a Python function."
        )
    parser = _Parser(text, place)
    return Expression(text, parser.graph, parser.whole().node)


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


def _tokens(text: str) -> list[_Token]:
    matches = _TOKEN.finditer(text.replace("\N{MINUS SIGN}", "-"))
    return [_Token(match.lastgroup, match.group(), match.start()) for match in matches]


def open_names(text: str) -> list[tuple[str, int]]:
    """The names outside any sum(...), each with its position."""
    tokens, names, depth = _tokens(text), [], 0
    for token, following in zip(tokens, [*(each.text for each in tokens[1:]), ""], strict=False):
        if depth:
            depth += (following == "(") - (following == ")")
        elif token.text == SUM and following == "(":
            depth = 1
        elif token.kind == "name" and not (token.text in FUNCTIONS and following == "("):
            names.append((token.text, token.position))
    return names


class _Parser:
    def __init__(self, text: str, place: str) -> None:
        self.graph = Graph()
        self._text, self._place = text, place
        self._pending = [_Token("end", "", len(text)), *reversed(_tokens(text))]
        self._depth = 0
        self._is_summing = False
        self._floors = 0  # the calls of floor and ceil that are open

    def whole(self) -> Symbol:
        value = self._expression()
        self._expect("", "an operator")
        return value

    def _expression(self, lowest: int = 1) -> Symbol:
        """An operand, and every following operator that binds at least as tightly as `lowest`."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error(self._pending[-1], f"more than {MAX_NESTING} levels of nesting")
        value = self._operand()
        compared: Symbol | None = None  # the middle of a chain such as 1 < t < 2
        while (found := _OPERATORS.get(self._pending[-1].text)) and found[0] >= lowest:
            self._pending.pop()
            precedence, function = found
            right = self._expression(_SIGN if precedence == _POWER else precedence + 1)
            if precedence == _COMPARISON and compared is not None:
                value = value & function(compared, right)
            else:
                value = function(value, right)
            compared = right if precedence == _COMPARISON else None
        self._depth -= 1
        return value

    def _operand(self) -> Symbol:
        token = self._pending.pop()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self._error(token, "a number too large to represent")
            return Symbol(self.graph, self.graph.constant(float(token.text)))
        if token.kind == "cell":
            cell = self._text[token.position : token.position + len(token.text)]
            column = cell[cell.index("[") + 1 : -1].strip()[1:-1]
            return Symbol(self.graph, self.graph.add("data", (), column))
        if token.kind == "name":
            if token.text.endswith(EACH_ENTRY) and not self._is_summing:
                hint = "Sum over it, or name one entry."
                raise self._error(
                    token, f"{token.text} is a vector where one number is needed", hint
                )
            if self._accept("("):
                return self._sum() if token.text == SUM else self._call(token)
            return Symbol(self.graph, self.graph.add("name", (), token.text))
        if token.text in ("-", "+"):
            value = self._expression(_SIGN)
            return -value if token.text == "-" else value
        if token.text == "(":
            value = self._expression()
            self._expect(")", "')'")
            return value
        raise self._unexpected(token, "a number, a name or '('")

    def _sum(self) -> Symbol:
        """One name, since its vectors are known only later. The summand is read for mistakes."""
        first, outer = self._pending[-1].position, (self.graph, self._is_summing)
        self.graph, self._is_summing = Graph(), True
        self._expression()
        self.graph, self._is_summing = outer
        summand = self._text[first : self._pending[-1].position].strip()
        self._expect(")", "')' after the one argument of sum")
        return Symbol(self.graph, self.graph.add("name", (), f"{SUM}({summand})"))

    def _call(self, name: _Token) -> Symbol:
        inner, closing = self._pending[-1], self._pending[-2:][0]
        is_bare_name = inner.kind == "name" and inner.text != "t" and closing.text == ")"
        if name.text == "initial" and is_bare_name:
            del self._pending[-2:]
            return Symbol(self.graph, self.graph.add("initial", (), inner.text))
        is_floor = name.text in ("floor", "ceil")
        self._floors += is_floor
        arguments = [self._expression()]
        while self._accept(","):
            arguments.append(self._expression())
        self._floors -= is_floor
        self._expect(")", "')'")
        if name.text not in FUNCTIONS:
            # Perhaps an input, which is known only later.
            operands = tuple(argument.node for argument in arguments)
            return Symbol(self.graph, self.graph.add("call", operands, name.text))
        function, count = FUNCTIONS[name.text]
        if len(arguments) != (count or max(2, len(arguments))):
            wanted = "1 argument" if count == 1 else f"{count or 'at least 2'} arguments"
            raise self._error(name, f"{name.text} takes {wanted} but has {len(arguments)}")
        value: Symbol = function(*arguments)
        is_inexact = name.text in ("log2", "log10")
        return without_last_bits(value) if is_inexact and self._floors else value

    def _accept(self, text: str) -> bool:
        found = self._pending[-1].text == text
        if found:
            self._pending.pop()
        return found

    def _expect(self, text: str, description: str) -> None:
        if not self._accept(text):
            raise self._unexpected(self._pending[-1], description)

    def _unexpected(self, token: _Token, wanted: str) -> InputError:
        found = shown(token.text) if token.text else "the end"
        product = token.kind in ("name", "number", "cell") or token.text == "("
        hint = _HINTS.get(token.text, "Write * for a product." if product else "")
        return self._error(token, f"expected {wanted} but found {found}", hint)

    def _error(self, token: _Token, cause: str, hint: str = "") -> InputError:
        where = f"at character {token.position + 1} of {shown(self._text)}"
        return InputError(f"{self._place}: {cause}, {where}. {hint}".rstrip())
