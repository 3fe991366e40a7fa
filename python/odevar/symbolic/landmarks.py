"""Times that an adaptive step must not pass, where no list of them can be made in advance.

These are the switches whose times depend on unknown parameters, and the flanks of smooth pulses.
Both follow from nodes that are, around the present time, polynomials in t of degree 1 or 2.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from odevar.symbolic.functions import floor, minimum, sqrt
from odevar.symbolic.graph import Graph, Table
from odevar.symbolic.symbol import Symbol

_NEVER = 1e300
_COMPARING = ("less", "less_equal", "min", "max")
_SHIFTING = ("add", "subtract", "where", "min", "max")
_SHAPING = ("exp", "tanh", "atan")
_RAMP_LEVELS = (-16, -4, 0, 4, 16)  # of a linear argument
_PULSE_WIDTHS = (-6, -3, 0, 3)  # from the vertex of a quadratic
_MOST_PULSES = 64  # more of them overlap, as when a source moves along a grid

Polynomial = list[Any]  # symbols: the coefficients of 1, s and s^2, at the time t + s


def time_to_landmark(graph: Graph, outputs: Sequence[int], start: float) -> int | None:
    """The node of the time from t to the next landmark. None if there never is one."""
    nodes = graph.reachable(outputs)
    if not any(graph.nodes[index][0] == "time" for index in nodes):
        return None
    polynomials: dict[int, Polynomial] = {}
    moving: set[int] = set()  # the nodes that depend on an unknown parameter
    shifted: set[int] = set()  # those that centre on a time other than 0, unlike exp(-k t)
    switches, pulses = [], []
    for index in nodes:
        operation, operands, payload = graph.nodes[index]
        if operation == "parameter" or not moving.isdisjoint(operands):
            moving.add(index)
        if operation == "state" or not all(operand in polynomials for operand in operands):
            continue
        inner = [polynomials[operand] for operand in operands]
        varies = any(len(each) > 1 for each in inner)
        if start < 0 or not shifted.isdisjoint(operands) or (varies and operation in _SHIFTING):
            shifted.add(index)
        if index in moving:
            switches += _switches(operation, inner, payload)
        if (terms := _terms(graph, index, inner)) is not None and len(terms) <= 2:
            polynomials[index] = [Symbol(graph, index), *terms]
        elif index in shifted and (waits := list(_pulses(operation, inner))):
            pulses.append(waits)
    waits = [*switches, *chain(*pulses if len(pulses) <= _MOST_PULSES else ())]
    ahead = [(wait > 0).where(wait, _NEVER) for wait in waits]
    return reduce(minimum, ahead).node if ahead else None


def _terms(graph: Graph, index: int, inner: list[Polynomial]) -> Polynomial | None:
    """The node's coefficients after the first. None if it is no polynomial."""
    operation, operands, payload = graph.nodes[index]
    if operation == "time":
        return [Symbol(graph, graph.constant(1))]
    is_step = operation in ("less", "less_equal", "equal", "floor")
    if is_step or getattr(payload, "stepwise", False) or all(len(each) == 1 for each in inner):
        return []
    a, b = inner[0], inner[-1]
    pairs = list(zip_longest(inner[-2:][0][1:], b[1:], fillvalue=0.0))
    match operation:
        case "add":
            return [x + y for x, y in pairs]
        case "subtract":
            return [x - y for x, y in pairs]
        case "negate":
            return [-x for x in a[1:]]
        case "multiply":
            return _product(a, b)[1:]
        case "power" if graph.value(operands[1]) == 2:
            return _product(a, a)[1:]
        case "divide" if len(b) == 1:
            return [x / b[0] for x in a[1:]]
        case "abs":
            return [(a[0] < 0).where(-x, x) for x in a[1:]]
        case "min" | "max" | "where":
            first = a[0] if operation == "where" else Symbol(graph, index) == a[0]
            return [first.where(x, y) for x, y in pairs]
    return None


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = [0.0] * (len(a) + len(b) - 1)
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            product[i + j] = product[i + j] + x * y
    return product


def _switches(operation: str, inner: list[Polynomial], table: Any) -> list[Symbol]:
    """The time until each level at which the operation jumps or kinks."""
    if operation not in (*_COMPARING, "abs", "floor", "table") or max(map(len, inner)) != 2:
        return []
    value, slope = inner[0] if len(inner) == 1 else _difference(*inner)
    levels: list[Any] = [0.0]
    if operation == "floor":
        levels = [floor(value), floor(value) + 1]
    if operation == "table":
        knots = np.append(-_NEVER, table.knots)
        following = Table.through(knots, np.append(table.knots, _NEVER), stepwise=True)
        levels = [Symbol(value.graph, value.graph.look_up(following, value.node))]
    return [(level - value) / slope for level in levels]


def _difference(a: Polynomial, b: Polynomial) -> Polynomial:
    return [x - y for x, y in zip_longest(a, b, fillvalue=0.0)]


def _pulses(operation: str, inner: list[Polynomial]) -> Iterator[Symbol]:
    """For an operation that bends polynomials into a ramp or a pulse."""
    if operation in ("sin", "cos", "multiply", "table"):
        return
    for value, *terms in inner:
        if len(terms) == 2:
            vertex, width = -terms[0] / (2 * terms[1]), 1 / sqrt(abs(terms[1]))
            yield from (vertex + count * width for count in _PULSE_WIDTHS)
        elif terms and operation in _SHAPING:
            yield from ((level - value) / terms[0] for level in _RAMP_LEVELS)
        elif terms and operation == "power":
            yield -value / terms[0]
