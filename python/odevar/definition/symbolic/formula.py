"""One expression over names, from text or from a reader of another format."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from odevar.definition.symbolic.graph import NAMING, Graph, Node
from odevar.definition.symbolic.parser import parse
from odevar.definition.symbolic.symbol import Symbol

_LONGEST_SHOWN = 200
_SIGNS = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "^"},
    **{"less": "<", "less_equal": "<=", "equal": "=="},
}


class Mention(NamedTuple):
    operation: str  # one of NAMING
    name: str
    operands: int


@dataclass(frozen=True, repr=False)
class Formula:
    """The last of `nodes` is the value. `mentions` keeps names whose terms have dropped out."""

    nodes: tuple[Node, ...]
    mentions: tuple[Mention, ...]

    @classmethod
    def of(cls, graph: Graph, node: int) -> Self:
        nodes, _ = compact(graph, [node])
        return cls(nodes, _mentions(nodes))

    def renamed(self, old: str, new: str) -> Self:
        nodes = tuple(
            (kind, operands, new if kind in ("name", "call") and payload == old else payload)
            for kind, operands, payload in self.nodes
        )
        return type(self)(nodes, _mentions(nodes))

    def __repr__(self) -> str:
        texts: list[str] = []
        for operation, operands, payload in self.nodes:
            text = _text(operation, [texts[operand] for operand in operands], payload)
            texts.append(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")
        return texts[-1]


class Formulas:
    """Makes the symbols from which a reader builds a model. Any string can be a name."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.time = Symbol(self.graph, self.graph.add("time"))

    def number(self, value: float) -> Symbol:
        return Symbol(self.graph, self.graph.constant(value))

    def name(self, name: str) -> Symbol:
        """A state, a named quantity, a parameter or an input."""
        return Symbol(self.graph, self.graph.add("name", (), name))

    def initial(self, name: str) -> Symbol:
        """What `name` is at the start."""
        return Symbol(self.graph, self.graph.add("initial", (), name))

    def data(self, column: str) -> Symbol:
        """The column's cell in the row being observed."""
        return Symbol(self.graph, self.graph.add("data", (), column))


# Every experiment reads the same texts again.
@functools.lru_cache(maxsize=2**14)
def parsed(text: str) -> Formula:
    expression = parse(text, "An expression")
    nodes, _ = compact(expression.graph, [expression.output])
    return Formula(nodes, _mentions(expression.graph.nodes))


def compact(graph: Graph, outputs: Sequence[int]) -> tuple[tuple[Node, ...], list[int]]:
    """The nodes that the outputs depend on, numbered afresh, and the outputs' new numbers."""
    positions: dict[int, int] = {}
    nodes: list[Node] = []
    for index in graph.reachable(outputs):
        operation, operands, payload = graph.nodes[index]
        positions[index] = len(nodes)
        nodes.append((operation, tuple([positions[operand] for operand in operands]), payload))
    return tuple(nodes), [positions[output] for output in outputs]


def _mentions(nodes: Iterable[Node]) -> tuple[Mention, ...]:
    found = (Mention(kind, name, len(operands)) for kind, operands, name in nodes if kind in NAMING)
    return tuple(dict.fromkeys(found))


def _text(operation: str, operands: list[str], payload: object) -> str:
    if operation in _SIGNS:
        return f"({operands[0]} {_SIGNS[operation]} {operands[1]})"
    forms = {
        "constant": f"{payload}".removesuffix(".0"),
        "time": "t",
        "name": f"{payload}",
        "initial": f"initial({payload})",
        "data": f'data["{payload}"]',
    }
    function = {"call": payload, "negate": "-"}.get(operation, operation)
    return forms.get(operation) or f"{function}({', '.join(operands)})"
