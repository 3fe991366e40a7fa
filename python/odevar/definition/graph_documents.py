"""Formulas and traced right-hand sides as plain values. A node is [operation, *arguments]."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from odevar.base.checks import finite_number, positive_integer, shown
from odevar.definition.inputs import Input
from odevar.definition.symbolic.formula import Formula, compact
from odevar.definition.symbolic.graph import BINARY, NAMING, UNARY, Graph, Node, Table
from odevar.definition.symbolic.parser import LATE_FUNCTIONS
from odevar.definition.symbolic.tracing import Trace
from odevar.exceptions import InputError

_OPERANDS = {
    **dict.fromkeys(("constant", "time", "name", "initial", "data"), 0),
    **dict.fromkeys((*UNARY, "table", "call"), 1),
    **dict.fromkeys(BINARY, 2),
    "where": 3,
}
_WITH_PAYLOAD = ("constant", "table", *NAMING)


def number_to_json(value: float) -> float | str:
    """Strict JSON has no infinity or NaN, so those become text."""
    return value if math.isfinite(value) else str(value)


def number_from_json(value: object) -> float:
    return float(str(value)) if value in ("inf", "-inf", "nan") else finite_number(value, "A value")


def table_to_dict(table: Table) -> dict[str, Any]:
    kind = "step" if table.stepwise else "linear"
    return {"t": table.knots.tolist(), "values": table.values.tolist(), "kind": kind}


def formula_to_json(formula: Formula) -> list[dict[str, Any]]:
    return [_nodes_to_dict(formula.nodes)]


def formula_from_json(saved: Any) -> Formula:
    graph, nodes = _nodes_from_dict(saved[0], None)
    return Formula.of(graph, nodes[-1])


def trace_to_dict(trace: Trace) -> dict[str, Any]:
    nodes, outputs = compact(trace.graph, trace.outputs)
    return {
        **_nodes_to_dict(nodes),
        "outputs": outputs,
        "parameters": list(trace.parameters),
        "defaults": {name: number_to_json(value) for name, value in trace.defaults.items()},
    }


def trace_from_dict(saved: Any, states: list[str], inputs: list[str]) -> Trace:
    parameters = tuple(saved["parameters"])
    if not all(isinstance(name, str) and name not in states for name in parameters):
        raise InputError(f"{shown(parameters)} are not names of parameters.")
    known = {"name": {*states, *parameters}, "call": {*inputs, *LATE_FUNCTIONS}}
    graph, nodes = _nodes_from_dict(saved, known)
    outputs = tuple(_entry(nodes, output) for output in saved["outputs"])
    if len(outputs) != len(states):
        raise InputError(f"The model has {len(states)} states but {len(outputs)} derivatives.")
    defaults = {name: number_from_json(value) for name, value in saved["defaults"].items()}
    return Trace(graph, outputs, parameters, defaults)


def _nodes_to_dict(nodes: Iterable[Node]) -> dict[str, Any]:
    tables: dict[Table, int] = {}
    rows = []
    for operation, operands, payload in nodes:
        if operation == "constant":
            payload = number_to_json(payload)
        elif operation == "table":
            payload = tables.setdefault(payload, len(tables))
        rows.append([operation, *operands, *[payload] * (operation in _WITH_PAYLOAD)])
    return {"nodes": rows, "tables": [table_to_dict(table) for table in tables]}


def _nodes_from_dict(saved: Any, known: Mapping[str, set[str]] | None) -> tuple[Graph, list[int]]:
    """`known` holds the names that each operation may have. None allows any text."""
    tables = [Input(**table).table for table in saved["tables"]]
    graph = Graph()
    nodes: list[int] = []
    for operation, *arguments in saved["nodes"]:
        payload = arguments.pop() if operation in _WITH_PAYLOAD else None
        is_named = isinstance(payload, str) and (
            known is None or payload in known.get(operation, ())
        )
        if (operation in NAMING and not is_named) or _OPERANDS.get(operation) != len(arguments):
            raise InputError(f"Node {len(nodes)} of the model, {shown(operation)}, is malformed.")
        if operation == "constant":
            payload = number_from_json(payload)
        elif operation == "table":
            payload = _entry(tables, payload)
        nodes.append(graph.add(operation, tuple(_entry(nodes, a) for a in arguments), payload))
    return graph, nodes


def _entry(entries: list[Any], index: object) -> Any:
    return entries[positive_integer(index, "An index", minimum=0, maximum=len(entries) - 1)]
