"""A list of operations in which every operand comes before its use, so each walk is a loop."""

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.limits import MAX_NODES
from odevar.exceptions import InputError

# (operation, operands, payload). These operations carry a payload:
#   constant: its value          table: a Table
#   name: a name not yet bound   call: the name of an input not yet bound
#   initial: a name, at the start   data: a column's name
#   state, parameter: an index
Node = tuple[str, tuple[int, ...], Any]
NAMING = ("name", "call", "initial", "data")


class TooLargeError(InputError):
    """The model is past the limit on operations, so no second try can help."""


def too_large() -> TooLargeError:
    return TooLargeError(
        f"The model has more than {MAX_NODES:,} operations. Use fewer states, or couple each to "
        "fewer others."
    )


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A graph is millions of tuples with no cycle, over which the collector would pass in vain."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        from scipy import special  # slow to import, and seldom needed

        return getattr(special, name)(x)

    return function


UNARY: dict[str, Callable[..., Any]] = {
    "negate": np.negative,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "atan": np.arctan,
    "abs": np.abs,
    "floor": np.floor,
    "lgamma": _special("gammaln"),
    "erf": _special("erf"),
}
BINARY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "less": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    **UNARY,
    **BINARY,
    "where": lambda a, b, c: np.where(a != 0, b, c),
}


# As in the core: a step counts from this share before its knot, which may be a rounding away.
KNOT_SLACK = 6 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Table:
    """A function through knots, constant beyond them. Bytes make it hashable by content."""

    knot_bytes: bytes = field(repr=False)
    value_bytes: bytes = field(repr=False)
    stepwise: bool

    @classmethod
    def through(cls, knots: Floats, values: Floats, stepwise: bool) -> "Table":
        return cls(knots.tobytes(), values.tobytes(), stepwise)

    @property
    def knots(self) -> Floats:
        return np.frombuffer(self.knot_bytes)

    @property
    def values(self) -> Floats:
        return np.frombuffer(self.value_bytes)

    def __call__(self, at: Any) -> Any:
        if not self.stepwise:
            return np.interp(at, self.knots, self.values)
        reached = at * (1 + KNOT_SLACK * np.sign(at))
        index = np.maximum(np.searchsorted(self.knots, reached, side="right") - 1, 0)
        return np.where(np.isnan(at), np.nan, self.values[index])[()]


class Graph:
    """Equal nodes are stored once, and operations on constants are done at once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index: dict[Node, int] = {}
        self._constants: dict[int, float] = {}

    def add(self, operation: str, operands: tuple[int, ...] = (), payload: Any = None) -> int:
        """The node exactly as given, with nothing simplified."""
        node = (operation, operands, payload)
        index = self._index.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            if index >= MAX_NODES:
                raise too_large()
            self.nodes.append(node)
            if operation == "constant":
                self._constants[index] = payload
        return index

    def constant(self, value: float) -> int:
        # One NaN object and one zero, so that equal constants are found equal.
        return self.add("constant", (), float(value) + 0.0 if value == value else np.nan)

    def value(self, node: int) -> float | None:
        """The node's value if it is a constant."""
        return self._constants.get(node)

    def apply(self, operation: str, *operands: int) -> int:
        if self._constants.keys().isdisjoint(operands):
            return self.add(operation, operands)
        known = list(map(self._constants.get, operands))
        if None not in known:
            with np.errstate(all="ignore"):
                return self.constant(ARITHMETIC[operation](*known))
        if operation == "where" and known[0] is not None:
            return operands[1] if known[0] != 0 else operands[2]
        if len(operands) == 2:
            shortcut = _shortcut(operation, operands, known[0], known[1])
            if shortcut is not None:
                return shortcut
        return self.add(operation, operands)

    def combine(self, operation: str, a: int, b: int) -> int:
        """`apply` for two operands, in fewer steps: building a large model is mostly this."""
        left, right = self._constants.get(a), self._constants.get(b)
        if (left is None or right is None) and left not in (0, 1) and right not in (0, 1):
            return self.add(operation, (a, b))
        return self.apply(operation, a, b)

    def look_up(self, table: Table, argument: int) -> int:
        known = self.value(argument)
        return (
            self.add("table", (argument,), table) if known is None else self.constant(table(known))
        )

    def names(self) -> list[str]:
        """Every name that was mentioned, in order, even one whose term has dropped out."""
        return list(dict.fromkeys(name for kind, _, name in self.nodes if kind == "name"))

    def reachable(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that the outputs depend on, in order."""
        seen = set(outputs)
        pending = list(seen)
        while pending:
            for operand in self.nodes[pending.pop()][1]:
                if operand not in seen:
                    seen.add(operand)
                    pending.append(operand)
        return sorted(seen)

    def leaves(self, order: Iterable[int], *operations: str) -> list[int]:
        return [index for index in order if self.nodes[index][0] in operations]

    def dependents(self, order: Iterable[int], sources: Iterable[int]) -> set[int]:
        """The sources, and those nodes of `order` that depend on one."""
        found = set(sources)
        for index in order:
            if not found.isdisjoint(self.nodes[index][1]):
                found.add(index)
        return found

    def moves(self, node: int) -> bool:
        """Whether the node depends on more than parameters."""
        return bool(self.leaves(self.reachable([node]), "time", "state", "row"))

    def copy(self, nodes: Iterable[Node]) -> list[int]:
        """Adds nodes whose operands count from the first of them, and gives their numbers here."""
        copies: list[int] = []
        for operation, operands, payload in nodes:
            copies.append(self.add(operation, tuple(copies[i] for i in operands), payload))
        return copies

    def include(self, source: "Graph", outputs: Sequence[int]) -> list[int]:
        """Copies what another graph's outputs depend on, and gives their numbers here."""
        copies: dict[int, int] = {}
        for index in source.reachable(outputs):
            operation, originals, payload = source.nodes[index]
            copies[index] = self.add(operation, tuple(copies[i] for i in originals), payload)
        return [copies[output] for output in outputs]


def _shortcut(
    operation: str, operands: tuple[int, ...], left: float | None, right: float | None
) -> int | None:
    """The operand that is the whole result. Dropping zero terms keeps Jacobians sparse."""
    if operation == "multiply":
        if left == 0 or right == 1:
            return operands[0]
        if right == 0 or left == 1:
            return operands[1]
    if operation == "add" and left == 0:
        return operands[1]
    if operation in ("add", "subtract") and right == 0:
        return operands[0]
    if operation in ("divide", "power") and right == 1:
        return operands[0]
    return None
