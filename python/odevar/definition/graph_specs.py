"""A graph whose names are all bound, as the arrays that the core reads."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Integers
from odevar.definition.symbolic.graph import Graph, Table
from odevar.exceptions import InputError
from odevar.spec import OPERATIONS, GraphSpec, TableSpec

_CODES = {operation: code for code, operation in enumerate(OPERATIONS)}


def integers(values: ArrayLike) -> Integers:
    return np.array(values, dtype=np.int32)


def graph_spec(graph: Graph) -> GraphSpec:
    rows, constants = [], np.zeros(len(graph.nodes))
    tables: dict[Table, int] = {}
    for index, (operation, operands, payload) in enumerate(graph.nodes):
        if operation == "constant":
            constants[index] = payload
        elif operation == "table":
            operands = (*operands, tables.setdefault(payload, len(tables)))
        elif operation in ("state", "parameter"):
            operands = (payload,)
        rows.append((_CODES[operation], *operands, 0, 0, 0)[:4])
    specs = (TableSpec(table.knots.copy(), table.values.copy(), table.stepwise) for table in tables)
    return GraphSpec(integers(rows), constants, tuple(specs))


def check_finite(graph: Graph, nodes: Mapping[str, int], what: str) -> None:
    for state, node in nodes.items():
        value = graph.value(node)
        if value is not None and not math.isfinite(value):
            raise InputError(
                f"{what} of {state!r} is {value} with these parameter values. Look for a "
                "division by zero, or the logarithm or root of a negative number."
            )
