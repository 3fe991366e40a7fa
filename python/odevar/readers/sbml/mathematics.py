"""SBML's part of MathML, as operations on symbols."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from odevar.base.checks import shown
from odevar.base.limits import MAX_NESTING, MAX_NODES
from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.functions import ELEMENTWISE, without_last_bits
from odevar.definition.symbolic.graph import Table
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError, did_you_mean
from odevar.readers.sbml.network import Network, Postfix

_log, _floor, _truncate = ELEMENTWISE["log"], ELEMENTWISE["floor"], ELEMENTWISE["trunc"]
_FACTORIALS = Table.through(
    np.arange(171.0), np.array([float(math.factorial(n)) for n in range(171)]), stepwise=True
)


def _folded(function: Callable[[Any, Any], Any], *start: float) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values, *start)


def _chained(comparison: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def chain(*values: Symbol) -> Any:
        links = itertools.starmap(comparison, itertools.pairwise(values))
        return functools.reduce(operator.and_, links)

    return chain


def _piecewise(*values: Symbol) -> Any:
    result: Any = values[-1] if len(values) % 2 else math.nan
    for value, condition in reversed(list(zip(values[::2], values[1::2], strict=False))):
        result = condition.where(value, result)
    return result


def _is_square_root(name: object, values: Sequence[Symbol]) -> bool:
    return name == "root" and (len(values) == 1 or values[0].graph.value(values[0].node) == 2)


def _root(*values: Symbol) -> Any:
    x, degree = values[-1], values[0]
    if _is_square_root("root", values):
        return ELEMENTWISE["sqrt"](x)
    is_odd = _floor(degree / 2) * 2 + 1 == degree
    sign = is_odd.where((x < 0).where(-1, 1), 1)
    return sign * (sign * x) ** (1 / degree)


def _logarithm(*values: Symbol) -> Any:
    return _log(values[-1]) / (_log(values[0]) if len(values) == 2 else math.log(10))


def _factorial(x: Symbol) -> Any:
    """Exact at whole numbers, since floors and comparisons often follow."""
    exact = Symbol(x.graph, x.graph.look_up(_FACTORIALS, x.node))
    gamma = ELEMENTWISE["exp"](ELEMENTWISE["gammaln"](x + 1))
    return (x < 0).where(math.nan, ((x <= _floor(x)) & (x <= 170)).where(exact, gamma))


def _reciprocal_of(name: str) -> Callable[[Symbol], Any]:
    return lambda x: 1 / ELEMENTWISE[name](x)


def _of_reciprocal(name: str) -> Callable[[Symbol], Any]:
    return lambda x: ELEMENTWISE[name](1 / x)


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {name + "h": other + "h" for name, other in _RECIPROCALS.items()}
_UNARY: dict[str, Callable[..., Any]] = {
    **{name: ELEMENTWISE[name] for name in ("exp", "floor", *_RECIPROCALS.values())},
    **{"arc" + name: ELEMENTWISE["arc" + name] for name in _RECIPROCALS.values()},
    **{name: _reciprocal_of(other) for name, other in _RECIPROCALS.items()},
    **{"arc" + name: _of_reciprocal("arc" + other) for name, other in _RECIPROCALS.items()},
    "abs": abs,
    "ln": _log,
    "ceiling": ELEMENTWISE["ceil"],
    "factorial": _factorial,
    "not": operator.invert,
}
_BINARY: dict[str, Callable[..., Any]] = {
    "divide": operator.truediv,
    "power": operator.pow,
    "quotient": lambda a, b: _truncate(a / b),
    "rem": ELEMENTWISE["fmod"],
    "neq": operator.ne,
    "implies": lambda a, b: ~a | b,
}
_ANY_NUMBER: dict[str, Callable[..., Any]] = {
    "plus": _folded(operator.add, 0),
    "times": _folded(operator.mul, 1),
    "and": _folded(operator.and_, 1),
    "or": _folded(operator.or_, 0),
    "xor": _folded(operator.xor, 0),
}
_RELATIONS = {
    "eq": operator.eq,
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
}
# name: (function of symbols, fewest arguments, most). With no arguments it gives a plain number.
OPERATORS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (function, 1, 1) for name, function in _UNARY.items()},
    **{name: (function, 2, 2) for name, function in _BINARY.items()},
    **{name: (function, 0, math.inf) for name, function in _ANY_NUMBER.items()},
    **{name: (_chained(relation), 2, math.inf) for name, relation in _RELATIONS.items()},
    "piecewise": (_piecewise, 1, math.inf),
    "minus": (lambda a, b=None: -a if b is None else a - b, 1, 2),
    "root": (_root, 1, 2),
    "log": (_logarithm, 1, 2),
    "min": (_folded(ELEMENTWISE["minimum"]), 1, math.inf),
    "max": (_folded(ELEMENTWISE["maximum"]), 1, math.inf),
}
# A rounding in the first kind can change the second by a whole step.
_INEXACT = ("log", "root")
_STEPPED = frozenset(("floor", "ceiling", "quotient", "rem", "neq", *_RELATIONS))


class Mathematics:
    """Evaluates a network's formulas. A function is expanded once for each set of arguments."""

    def __init__(
        self, network: Network, formulas: Formulas, rate_of: Callable[[Symbol], Symbol]
    ) -> None:
        self._network, self._formulas, self._rate_of = network, formulas, rate_of
        self._calls: dict[tuple[str, tuple[int, ...]], Symbol] = {}
        self._open: list[str] = []
        self._steps = 0
        steps = (step for formula in network.formulas() for step in formula)
        self._has_steps = any(s.kind == "operator" and s.payload in _STEPPED for s in steps)

    def __call__(self, formula: Postfix, place: str) -> Symbol:
        try:
            term = self._evaluate(formula, None)
            if any(step.kind == "call" for step in formula):
                self._spend(len(term.graph.reachable([term.node])))  # the model copies each term
            return term
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_NODES:
            raise InputError(f"the formulas expand to more than {MAX_NODES:,} operations.")

    def _evaluate(self, formula: Postfix, arguments: Mapping[str, Symbol] | None) -> Symbol:
        self._spend(len(formula))
        stack: list[Symbol] = []
        for kind, payload, count in formula:
            operands = stack[len(stack) - count :]
            del stack[len(stack) - count :]
            if kind == "name":
                stack.append(self._name(str(payload), arguments))
            elif kind == "number":
                stack.append(self._formulas.number(float(payload)))
            elif kind == "time":
                stack.append(self._formulas.time)
            elif kind == "call":
                stack.append(self._call(str(payload), operands))
            elif kind == "rateOf":
                _check_count("rateOf", count, 1, 1)
                stack.append(self._rate_of(operands[0]))
            else:
                function, fewest, most = OPERATORS[str(payload)]
                _check_count(str(payload), count, fewest, most)
                value = self._formulas.time.lift(function(*operands))
                is_exact = payload not in _INEXACT or _is_square_root(payload, operands)
                stack.append(value if is_exact or not self._has_steps else without_last_bits(value))
        return stack[0]

    def _name(self, name: str, arguments: Mapping[str, Symbol] | None) -> Symbol:
        network = self._network
        if arguments is not None:
            if name not in arguments:
                raise InputError(
                    f"the function {shown(self._open[-1])} uses {shown(name)}, which is not one of "
                    "its arguments."
                )
            return arguments[name]
        if network.kind(name) is None:
            hint = did_you_mean(name, [*network.quantities, *network.reactions])
            raise InputError(f"the id {shown(name)} is not defined.{hint}")
        if name in network.reactions and network.reactions[name].rate is None:
            raise InputError(f"the reaction {shown(name)} has no kinetic law.")
        return self._formulas.name(name)

    def _call(self, name: str, operands: list[Symbol]) -> Symbol:
        function = self._network.functions.get(name)
        if function is None or function.body is None:
            hint = "" if function else did_you_mean(name, self._network.functions)
            raise InputError(f"the function {shown(name)} is not defined.{hint}")
        _check_count(name, len(operands), len(function.arguments), len(function.arguments))
        key = (name, tuple(operand.node for operand in operands))
        if key not in self._calls:
            if name in self._open:
                raise InputError(f"the function {shown(name)} calls itself.")
            if len(self._open) >= MAX_NESTING:
                raise InputError(f"functions call one another more than {MAX_NESTING} deep.")
            self._open.append(name)
            arguments = dict(zip(function.arguments, operands, strict=True))
            self._calls[key] = self._evaluate(function.body, arguments)
            self._open.pop()
        return self._calls[key]


def _check_count(name: str, count: int, fewest: int, most: float) -> None:
    if not fewest <= count <= most:
        wanted = f"{fewest}" + ("" if most == fewest else " or more" if most > 2 else f" or {most}")
        raise InputError(f"{shown(name)} takes {wanted} argument(s), and is given {count}.")
