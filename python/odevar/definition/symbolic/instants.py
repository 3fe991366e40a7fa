"""Finds an equality in a rate that can hold only at an instant, and so has no effect."""

import enum
import math
from collections.abc import Sequence

import numpy as np

from odevar.definition.symbolic.evaluation import Point, evaluate
from odevar.definition.symbolic.graph import Graph

_JUMPS = ("floor", "less", "less_equal", "equal")
_MAY_REST = ("min", "max", "abs", "table", "where")
_SINGULAR = ("divide", "log", "log1p", "power", "sqrt")
_NUDGE = 1e-4


class _Course(enum.IntEnum):
    """How a value runs in time."""

    FIXED = 0
    STEPS = 1
    MOVES = 2
    MAY_REST = 3


def instant_equality(graph: Graph, rates: Sequence[int]) -> tuple[int, int] | None:
    """The number of a state whose rate has such an equality, and the equality's node."""
    order = graph.reachable(rates)
    equalities = [index for index in order if graph.nodes[index][0] == "equal"]
    if not equalities:
        return None
    courses = _courses(graph, order, _state_courses(graph, order, rates))
    for index in equalities:
        sides = graph.nodes[index][1]
        if (
            max(courses[side] for side in sides) == _Course.MOVES
            and _passes_through(graph, sides, len(rates))
            and not _is_negated(graph, order, index)
            and not _guards(graph, order, index)
        ):
            users = graph.dependents(order, [index])
            return next(state for state, rate in enumerate(rates) if rate in users), index
    return None


def switches_at_unknown_time(graph: Graph, rates: Sequence[int]) -> bool:
    """Whether a part that depends on time and parameters alone jumps or kinks."""
    order = graph.reachable(rates)
    courses = _courses(graph, order, [_Course.MOVES] * len(rates))
    unknown = graph.dependents(order, graph.leaves(order, "parameter"))
    return any(
        graph.nodes[index][0] in _JUMPS + _MAY_REST
        and max(courses[operand] for operand in graph.nodes[index][1]) >= _Course.MOVES
        for index in unknown - graph.dependents(order, graph.leaves(order, "state"))
    )


def _state_courses(graph: Graph, order: list[int], rates: Sequence[int]) -> list[_Course]:
    """A state may come to rest if its rate can be switched off, other than by an equality."""
    held = [graph.value(rate) == 0 for rate in rates]
    switches = [
        index
        for index in order
        for operation, _, payload in [graph.nodes[index]]
        if operation in ("floor", "less", "less_equal", *_MAY_REST)
        or (operation == "state" and held[payload])
    ]
    by_equality = {
        index
        for index in switches
        if graph.nodes[index][0] == "where" and graph.nodes[graph.nodes[index][1][0]][0] == "equal"
    }
    switched = graph.dependents(order, set(switches) - by_equality)
    return [
        _Course.STEPS if is_held else _Course.MAY_REST if rate in switched else _Course.MOVES
        for rate, is_held in zip(rates, held, strict=True)
    ]


def _courses(graph: Graph, order: list[int], states: list[_Course]) -> dict[int, _Course]:
    courses: dict[int, _Course] = {}
    for index in order:
        operation, operands, payload = graph.nodes[index]
        inner = [courses[operand] for operand in operands]
        course = max(inner, default=_Course.FIXED)
        if operation in ("time", "state"):
            course = _Course.MOVES if operation == "time" else states[payload]
        elif operation in _JUMPS or (operation == "table" and payload.stepwise):
            course = min(course, _Course.STEPS)
        elif course == _Course.MOVES and (
            operation in _MAY_REST or (operation == "multiply" and _Course.STEPS in inner)
        ):
            course = _Course.MAY_REST
        courses[index] = course
    return courses


def _passes_through(graph: Graph, sides: Sequence[int], states: int) -> bool:
    """False if the sides' gap stays put, as t - t % 1 does, or if they agree at rest at zero."""
    order = graph.reachable(sides)
    count = 1 + max((graph.nodes[i][2] for i in graph.leaves(order, "parameter")), default=0)
    rng = np.random.default_rng(0)
    x = rng.uniform(0.2, 0.8, (states, 1)) + _NUDGE * rng.uniform(1, 2, (states, 1)) * [0, 1, 0]
    x[:, 2] = 0
    t = math.pi / 7 + _NUDGE * np.array([0, 1, 0])
    values = evaluate(graph, order, t, point=Point(x, rng.uniform(0.5, 1.5, count)))
    with np.errstate(all="ignore"):
        here, nearby, at_rest = np.broadcast_to(values[sides[0]] - values[sides[1]], 3)
        return bool(abs(nearby - here) > 1e-9 * _NUDGE and at_rest != 0)


def _is_negated(graph: Graph, order: list[int], equality: int) -> bool:
    """t != 2 holds nearly always, which does no harm."""
    users = [graph.nodes[index] for index in order if equality in graph.nodes[index][1]]
    return bool(users) and all(
        operation == "where" and list(map(graph.value, operands)) == [None, 0, 1]
        for operation, operands, _ in users
    )


def _guards(graph: Graph, order: list[int], equality: int) -> bool:
    """Whether it fills in one point of a formula, as in where(x == 1, 1, log(x) / (x - 1))."""
    tested = graph.leaves(graph.reachable([equality]), "time", "state")
    varying, affected = graph.dependents(order, tested), graph.dependents(order, [equality])
    gaps = []
    for index in order:
        operation, operands, _ = graph.nodes[index]
        if operation in _SINGULAR:
            argument = operands[-1] if operation == "divide" else operands[0]
            if argument in affected:
                return True
            gaps += [index] * (argument in varying)
        elif operation in _JUMPS and index in varying and index not in affected:
            gaps.append(index)
    with_gap = graph.dependents(order, gaps)
    return any(
        operation == "where" and operands[0] in affected and not with_gap.isdisjoint(operands[1:])
        for operation, operands, _ in map(graph.nodes.__getitem__, order)
    )
