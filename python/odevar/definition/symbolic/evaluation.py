"""Values of a graph's nodes, computed with NumPy."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from odevar.definition.symbolic.graph import ARITHMETIC, KNOT_SLACK, Graph

_BEFORE_A_KNOT = ["time", "constant"]


class Point(NamedTuple):
    """What the `state` and `parameter` nodes index."""

    state: Any
    parameter: Any


def evaluate(
    graph: Graph,
    nodes: Iterable[int],
    t: Any,
    names: Mapping[str, Any] | None = None,
    point: Point | None = None,
) -> dict[int, Any]:
    """The value of each of `nodes`, as `Graph.reachable` lists them. Arrays broadcast.

    `names` holds a value for each name and a function for each call.
    """
    names = names or {}
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for index in nodes:
            operation, operands, payload = graph.nodes[index]
            if operation == "less" and [graph.nodes[i][0] for i in operands] == _BEFORE_A_KNOT:
                values[index] = ARITHMETIC[operation](t, _as_written(values[operands[1]]))
            elif operation in ARITHMETIC:
                values[index] = ARITHMETIC[operation](*[values[operand] for operand in operands])
            elif operation == "constant":
                values[index] = payload
            elif operation == "time":
                values[index] = t
            elif operation == "name":
                values[index] = names[payload]
            elif operation in Point._fields:
                values[index] = getattr(point, operation)[payload]
            else:
                function = payload if operation == "table" else names[payload]
                values[index] = function(values[operands[0]])
    return values


def _as_written(knot: float) -> float:
    """0.3 for 3 * 0.1, so that a step has happened at a time that is written so. As in the core."""
    written = float(f"{knot:.15g}")
    return written if 0 < knot - written <= KNOT_SLACK * abs(knot) else knot
