"""From families to the nodes of their arguments."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.base.checks import shown
from odevar.definition.cells import Cells, by_row
from odevar.definition.changes import Changes
from odevar.definition.families import Family, LinearGaussian, Observe
from odevar.definition.families.base import Slots
from odevar.definition.families.density import VALUE
from odevar.definition.graph_specs import integers
from odevar.definition.rows import Rows
from odevar.definition.scope import Scope
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.symbol import Symbol
from odevar.spec import FAMILIES


class Observed(NamedTuple):
    """As the fields of an `ExperimentSpec`."""

    families: Integers
    arguments: Integers
    descriptions: Integers | None = None


def lower_observations(
    scope: Scope, observe: Observe | None, rows: Rows, changes: Changes
) -> Observed:
    if isinstance(observe, LinearGaussian):
        normal = FAMILIES.index("normal")
        return Observed(integers([normal] * len(observe.H)), integers(_linear(scope, observe)))
    families, graph = observe or {}, scope.graph
    cell = functools.cache(lambda column: _cell(scope, rows.cells[column]))

    def lower(index: int, column: str, family: Family) -> Slots:
        graph.constant(1.0)  # the order of nodes is part of a problem's fingerprint
        own = Symbol(graph, by_row(graph, rows.values_of(index))) if family.reads_value else None

        def read(name: str) -> int:
            return own.node if own is not None and name == VALUE else cell(name)

        arguments = {
            name: Symbol(graph, scope.term(*changes.written_out(index, value), read))
            for name, value in family.arguments.items()
        }
        if index not in rows.absent:
            _check_constants(column, family, arguments)
        return family.slots(arguments, own)

    slots = [lower(index, *each) for index, each in enumerate(families.items())]
    is_described = any(each.description for each in slots)
    return Observed(
        integers([FAMILIES.index(family.name) for family in families.values()]),
        _in_threes(graph, [each.core for each in slots]),
        _in_threes(graph, [s.description or s.core for s in slots]) if is_described else None,
    )


def _in_threes(graph: Graph, columns: Sequence[Sequence[Symbol]]) -> Integers:
    """Filled up with 1."""
    width = 3 * math.ceil(max(map(len, columns), default=1) / 3)
    nodes = [
        [s.node for s in each] + [graph.constant(1.0)] * (width - len(each)) for each in columns
    ]
    return integers(nodes).reshape(-1, width)


def full_covariance(observe: Observe | None) -> Floats | None:
    correlated = isinstance(observe, LinearGaussian) and not observe.is_diagonal
    return observe.cov.copy() if isinstance(observe, LinearGaussian) and correlated else None


def _linear(scope: Scope, observe: LinearGaussian) -> list[list[int]]:
    graph, states, arguments = scope.graph, list(scope.states.values()), []
    for row, variance in zip(observe.H, np.diag(observe.cov), strict=True):
        mean = graph.constant(0.0)
        for index in np.flatnonzero(row):
            share = graph.apply("multiply", graph.constant(row[index]), states[index])
            mean = graph.apply("add", mean, share)
        sd = math.sqrt(variance) if observe.is_diagonal else 1.0
        arguments.append([mean, graph.constant(sd), graph.constant(1.0)])
    return arguments


def _check_constants(column: str, family: Family, arguments: Mapping[str, Symbol]) -> None:
    for argument, value in family.arguments.items():
        symbol = arguments[argument]
        if (constant := symbol.graph.value(symbol.node)) is not None:
            place = f"observe, column {column!r} with {argument} = {shown(value)}"
            family.check_constant(argument, constant, place)


def _cell(scope: Scope, cells: Cells) -> int:
    """The numbers are a table of the row's number, and a second table chooses among the texts."""
    graph, is_text = scope.graph, cells.choices >= 0
    used = np.unique(cells.choices[is_text]).tolist()
    if is_text.all():
        node = scope.term(cells.texts[used.pop()])
    else:
        node = by_row(graph, np.where(is_text, cells.numbers[np.argmin(is_text)], cells.numbers))
    choice = by_row(graph, cells.choices.astype(np.float64)) if used else node
    for index in used:
        is_chosen = graph.apply("equal", choice, graph.constant(index))
        node = graph.apply("where", is_chosen, scope.term(cells.texts[index]), node)
    return node
