"""A stand-in for a number, whose arithmetic is recorded in a graph."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from odevar.definition.symbolic.graph import Graph


class NeedsTruthError(TypeError):
    """Python asked whether a symbol is true."""


class NeedsNumberError(TypeError):
    """Python asked for a symbol's value."""


def is_scalar(value: object) -> bool:
    return isinstance(value, (Symbol, float, int, np.bool_, numbers.Real))


def node_of(graph: Graph, value: Any) -> int:
    if isinstance(value, Symbol):
        if value.graph is not graph:
            raise TypeError("a value was kept from an earlier call of the function")
        return value.node
    if not is_scalar(value):
        raise TypeError(f"expected a real number, not {type(value).__name__}")
    return graph.constant(value)


def _operator(function: Callable[[Any, Any], "Symbol"]) -> Callable[["Symbol", Any], "Symbol"]:
    def method(self: "Symbol", other: Any) -> Any:
        return function(self, other) if is_scalar(other) else NotImplemented

    return method


def _both_ways(function: Callable[["Symbol", "Symbol"], "Symbol"]) -> tuple[Any, Any]:
    """An operator and its reflected form."""
    return (
        _operator(lambda self, other: function(self, self.lift(other))),
        _operator(lambda self, other: function(self.lift(other), self)),
    )


def _arithmetic(operation: str) -> tuple[Any, Any]:
    """The same for one of the graph's own operations, in fewer calls: tracing is mostly these."""

    def method(self: "Symbol", other: Any, reflected: bool = False) -> Any:
        graph = self.graph
        if type(other) is Symbol and other.graph is graph:
            node = other.node
        elif is_scalar(other):
            node = node_of(graph, other)
        else:
            return NotImplemented
        if reflected:
            return Symbol(graph, graph.combine(operation, node, self.node))
        return Symbol(graph, graph.combine(operation, self.node, node))

    return method, lambda self, other: method(self, other, True)


def _logical(methods: tuple[Any, ...]) -> tuple[Any, ...]:
    """The same operators, with their results marked as conditions."""

    def marked(method: Any) -> Any:
        return lambda self, *other: as_condition(method(self, *other))

    return tuple(map(marked, methods))


def as_condition(value: Any) -> Any:
    return Condition(value.graph, value.node) if isinstance(value, Symbol) else value


def as_quantity(value: Any) -> Any:
    return Symbol(value.graph, value.node) if isinstance(value, Condition) else value


def is_condition(value: object) -> bool:
    return isinstance(value, Condition | bool | np.bool_)


class Symbol:
    """Comparisons and logic give symbols too, which are 1 or 0.

    `array_functions` adds the hooks through which NumPy hands its calls over.
    """

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph = graph
        self.node = node

    def lift(self, value: Any) -> "Symbol":
        """A number as a symbol of the same graph."""
        return Symbol(self.graph, node_of(self.graph, value))

    def apply(self, operation: str, *others: Any) -> "Symbol":
        graph = self.graph
        if not others:
            return Symbol(graph, graph.apply(operation, self.node))
        operands = [node_of(graph, other) for other in others]
        return Symbol(graph, graph.apply(operation, self.node, *operands))

    def where(self, if_true: Any, if_false: Any) -> "Symbol":
        chosen = self.apply("where", if_true, if_false)
        is_logical = is_condition(if_true) and is_condition(if_false)
        return Condition(chosen.graph, chosen.node) if is_logical else chosen

    __add__, __radd__ = _arithmetic("add")
    __sub__, __rsub__ = _arithmetic("subtract")
    __mul__, __rmul__ = _arithmetic("multiply")
    __truediv__, __rtruediv__ = _arithmetic("divide")
    __pow__, __rpow__ = _arithmetic("power")
    __floordiv__, __rfloordiv__ = _both_ways(lambda a, b: a.apply("divide", b).apply("floor"))
    __mod__, __rmod__ = _both_ways(lambda a, b: a - b * (a // b))
    __lt__, __gt__ = _logical(_arithmetic("less"))
    __le__, __ge__ = _logical(_arithmetic("less_equal"))
    __and__, __rand__ = _logical(_both_ways(lambda a, b: a.where(b.where(1, 0), 0)))
    __or__, __ror__ = _logical(_both_ways(lambda a, b: a.where(1, b.where(1, 0))))
    __xor__, __rxor__ = _logical(_both_ways(lambda a, b: a.where(~b, b.where(1, 0))))
    __eq__: Any = _operator(lambda a, b: as_condition(a.apply("equal", b)))
    __ne__: Any = _operator(lambda a, b: ~a.apply("equal", b))

    def __invert__(self) -> "Symbol":
        return Condition(self.graph, self.apply("where", 0, 1).node)

    def __neg__(self) -> "Symbol":
        return self.apply("negate")

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return self.apply("abs")

    def __bool__(self) -> bool:
        value = self.graph.value(self.node)
        if value is None:
            raise NeedsTruthError
        return bool(value)

    def __float__(self) -> float:
        value = self.graph.value(self.node)
        if value is None:
            raise NeedsNumberError
        return value

    def __int__(self) -> int:
        return int(float(self))

    def astype(self, dtype: Any) -> "Symbol":
        kind = np.dtype(dtype).kind
        if kind == "b":
            return ~~self
        if kind != "f" and not (kind == "i" and isinstance(self, Condition)):
            raise NeedsNumberError
        return Symbol(self.graph, self.node)

    def __deepcopy__(self, memo: object) -> "Symbol":
        return self

    def __repr__(self) -> str:
        return "<traced value>"


class NumPyGraph(Graph):
    """The graph of a traced function, in which True + True is True, as it is for NumPy."""

    has_added_conditions = False


class Condition(Symbol):
    """What would be a Boolean if the function were called with numbers."""

    __slots__ = ()

    def __add__(self, other: Any) -> Any:
        if not (isinstance(self.graph, NumPyGraph) and is_condition(other)):
            return Symbol.__add__(self, other)
        self.graph.has_added_conditions = True
        return self | other

    def __radd__(self, other: Any) -> Any:
        return self + other if isinstance(other, bool | np.bool_) else Symbol.__radd__(self, other)

    def __mul__(self, other: Any) -> Any:
        product = Symbol.__mul__(self, other)
        return as_condition(product) if is_condition(other) else product
