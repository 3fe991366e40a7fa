"""Times that an adaptive step must not pass, where no list of them can be made in advance.

These are the switches whose times depend on unknown parameters, the flanks of smooth pulses, and
the approach to a pole. All follow from nodes that are, for now, polynomials in t of degree 1 or 2.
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
_PHASE_STEP = np.pi / 8
_POLE_SHARE = 0.4
_MOST_PULSES = 64  # more of them overlap, as when a source moves along a grid

Polynomial = list[Any]  # symbols: the coefficients of 1, s and s^2, at the time t + s


def time_to_landmark(graph: Graph, outputs: Sequence[int], start: float) -> int | None:
    """The node of the time from t to the next landmark. None if there never is one."""
    nodes = graph.reachable(outputs)
    operations = {graph.nodes[index][0] for index in nodes}
    waits = _forcing(graph, nodes, start) if "time" in operations else []
    waits += _poles(graph, nodes, outputs) if "divide" in operations else []
    ahead = [(wait > 0).where(wait, _NEVER) for wait in waits]
    return reduce(minimum, ahead).node if ahead else None


def _forcing(graph: Graph, nodes: list[int], start: float) -> list[Symbol]:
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
    pulses += _cycles(graph, nodes, polynomials, moving)
    return [*switches, *chain(*pulses if len(pulses) <= _MOST_PULSES else ())]


def _cycles(
    graph: Graph, nodes: list[int], polynomials: dict[int, Polynomial], moving: set[int]
) -> list[list[Symbol]]:
    """Stops all through each period of a sine that is made into pulses or moving windows."""
    phases: dict[int, frozenset[int]] = {}  # of the sines in each node that depends on no state
    sharpened: set[int] = set()
    for index in nodes:
        operation, operands, _ = graph.nodes[index]
        if operation == "state" or not all(operand in phases for operand in operands):
            continue
        phases[index] = frozenset().union(*(phases[operand] for operand in operands))
        is_steep_power = operation == "power" and graph.value(operands[1]) not in (2, 3)
        if operation in _SHAPING or is_steep_power or (operation in _COMPARING and index in moving):
            sharpened |= phases[index]
        if operation in ("sin", "cos") and len(polynomials.get(operands[0], ())) == 2:
            phases[index] |= {operands[0]}
    parts = ([term / _PHASE_STEP for term in polynomials[phase]] for phase in sorted(sharpened))
    return [_switches("floor", [part], None) for part in parts]


def _poles(graph: Graph, nodes: list[int], outputs: Sequence[int]) -> list[Symbol]:
    """The time in which each denominator that is linear in the states loses a part of its value.

    S / (K + S) is near 1 on both sides of its pole, so no error estimate sees a step across it.
    """
    divisors = {graph.nodes[i][1][1] for i in nodes if graph.nodes[i][0] == "divide"}
    if len(divisors) > _MOST_PULSES:
        return []
    lines: dict[int, Polynomial] = {}
    for index in graph.reachable(divisors):
        operation, operands, payload = graph.nodes[index]
        if operation == "state":
            lines[index] = [Symbol(graph, index), Symbol(graph, outputs[payload])]
        elif operation != "time" and all(operand in lines for operand in operands):
            terms = _terms(graph, index, [lines[operand] for operand in operands])
            if terms is not None and len(terms) <= 1:
                lines[index] = [Symbol(graph, index), *terms]
    falling = (lines[index] for index in sorted(divisors) if len(lines.get(index, ())) == 2)
    return [-_POLE_SHARE * value / slope for value, slope in falling]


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
