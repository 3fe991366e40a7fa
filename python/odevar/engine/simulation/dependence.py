"""What an experiment's expressions read, where that decides how they are simulated or drawn."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.definition.symbolic.graph import BINARY, UNARY
from odevar.spec import OPERATIONS, ExperimentSpec, GraphSpec, ProblemSpec

_OPERANDS = dict.fromkeys([*UNARY, "table"], 1) | dict.fromkeys(BINARY, 2) | {"where": 3}


def _reached(graph: GraphSpec, outputs: Iterable[int]) -> list[tuple[str, int, int]]:
    """The operation and first two fields of each node that the outputs depend on."""
    found: dict[int, tuple[str, int, int]] = {}
    waiting = [int(node) for node in outputs]
    while waiting:
        if (node := waiting.pop()) not in found:
            code, *fields = graph.nodes[node].tolist()
            found[node] = OPERATIONS[code], fields[0], fields[1]
            waiting += fields[: _OPERANDS.get(OPERATIONS[code], 0)]
    return list(found.values())


def states_read(graph: GraphSpec, outputs: Iterable[int]) -> set[int]:
    return {index for operation, index, _ in _reached(graph, outputs) if operation == "state"}


def noise_unknowns(spec: ProblemSpec) -> list[int]:
    """The places of those that the noise's spread reads, and neither its mean nor the dynamics."""
    spreads, means = set[int](), set[int]()
    for each in spec.experiments:
        others = [*each.arguments[:, 0], *each.rhs, *each.initial]
        for found, outputs in ((spreads, each.arguments[:, 1]), (means, others)):
            found |= {k for kind, k, _ in _reached(each.graph, outputs) if kind == "parameter"}
    return sorted(spreads - means)


def varies_by_row(graph: GraphSpec, outputs: Iterable[int]) -> bool:
    """Whether they read cells of the data that differ from row to row."""
    tables = (
        graph.tables[table].values
        for operation, at, table in _reached(graph, outputs)
        if operation == "table" and OPERATIONS[graph.nodes[at, 0]] == "row"
    )
    return any(np.unique(cells[~np.isnan(cells)]).size > 1 for cells in tables)


def observed_columns(spec: ExperimentSpec) -> NDArray[np.bool_]:
    """The others may have no meaning in this experiment, for want of cells or parameters."""
    return np.asarray(~np.isnan(spec.values).all(axis=0))


def moving_states(spec: ExperimentSpec) -> set[int]:
    is_constant = spec.graph.nodes[spec.rhs, 0] == OPERATIONS.index("constant")
    return set(np.flatnonzero(~is_constant | (spec.graph.constants[spec.rhs] != 0)).tolist())


def tallies(spec: ExperimentSpec) -> dict[int, Floats]:
    """The states at rest that events fill from moving ones, such as a week's new cases, and when.

    A state that is filled only once is a baseline, and no tally.
    """
    moving, times = moving_states(spec), dict[int, list[float]]()
    resting = set(range(len(spec.rhs))) - moving
    filled: dict[bytes, list[int]] = {}
    for jump in spec.jumps if resting else ():
        if (effect := jump.states.tobytes()) not in filled:
            filled[effect] = [
                i for i in resting if states_read(spec.graph, [jump.states[i]]) & moving
            ]
        for state in filled[effect]:
            times.setdefault(state, []).append(jump.time)
    return {state: np.array(when) for state, when in times.items() if len(when) > 1}
