"""The value of any name along a trajectory that has been solved."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.definition.random_inputs import no_value_at_an_instant, noise_readers
from odevar.definition.scope import Scope
from odevar.definition.symbolic.evaluation import Point, evaluate
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.vector_text import entries_of
from odevar.exceptions import InputError, did_you_mean


class Quantities:
    """One experiment's names. `sets` is (unknowns, sets), and `x` is (times, states, sets).

    The states in `x` are the core's: the model's own, and then the helpers.
    """

    _noisy: Mapping[str, str] = MappingProxyType({})  # which release 0.2.0 did not pickle

    def __init__(self, scope: Scope, states: Sequence[str], t0: int) -> None:
        self._scope, self._t0 = scope, t0
        self._noisy = noise_readers(scope.inputs, scope.define, states)
        names = dict.fromkeys([*states, *scope.define, *scope.inputs, *scope.parameters])
        self.names = tuple(name for name in names if name not in self._noisy)

    @functools.cached_property
    def _known(self) -> frozenset[str]:
        return frozenset(self.names)

    def entries(self, name: object) -> list[str]:
        """Those of a vector, or else none."""
        return entries_of(name, self._known)

    def evaluate(self, name: str, t: ArrayLike, x: Floats, sets: Floats) -> Floats:
        """A state, named quantity, input or parameter, as (times, sets)."""
        if not isinstance(name, str) or name not in self._known:
            if isinstance(name, str) and name in self._noisy:
                raise InputError(no_value_at_an_instant(name, self._noisy[name]))
            hint = did_you_mean(name, self.names) if isinstance(name, str) else ""
            raise InputError(
                f"There is no state, named quantity or parameter {shown(name)}.{hint} "
                f"Choose from {shown(self.names)}."
            )
        point = Point(np.moveaxis(x, 1, 0), sets)
        value = self._value(self._scope.name(name), np.asarray(t)[:, None], point)
        return np.array(np.broadcast_to(value, (len(x), x.shape[2])), dtype=np.float64)

    def states_read(self, name: str) -> set[int]:
        """The positions of the states that a known name depends on."""
        graph = self._scope.graph
        reached = graph.reachable([self._scope.name(name)])
        return {graph.nodes[node][2] for node in graph.leaves(reached, "state")}

    def start(self, sets: Floats) -> Floats:
        """Each set's t0."""
        return np.full(sets.shape[1], self._value(self._t0, None, Point(None, sets)))

    def _value(self, node: int, t: Any, point: Point) -> Any:
        graph = self._scope.graph
        return evaluate(graph, graph.reachable([node]), t, point=point)[node]


class Derived:
    """The named quantities that depend on unknowns and on nothing that moves in any experiment.

    One that differs between experiments is called name[experiment].
    """

    def __init__(self, scopes: Iterable[tuple[str, Scope]], wanted: Collection[str]) -> None:
        self._graph = Graph()
        found: dict[str, dict[str, int]] = {name: {} for name in wanted}
        count, moves = 0, set[str]()
        for experiment, scope in scopes:
            count += 1
            noisy = noise_readers(scope.inputs, scope.define, scope.states)
            nodes = {n: scope.name(n) for n in wanted if n in scope.define and n not in noisy}
            graph, order = scope.graph, range(len(scope.graph.nodes))
            unknown = graph.dependents(order, graph.leaves(order, "parameter"))
            moving = graph.dependents(order, graph.leaves(order, "time", "state"))
            moves |= {name for name, node in nodes.items() if node in moving} | noisy.keys()
            names = [name for name, node in nodes.items() if node in unknown]
            copies = self._graph.include(graph, [nodes[name] for name in names])
            for name, node in zip(names, copies, strict=True):
                found[name][experiment] = node
        self._nodes: dict[str, int] = {}
        for name, nodes in found.items():
            is_shared = len(nodes) == count and len(set(nodes.values())) == 1
            for experiment, node in nodes.items() if name not in moves else ():
                self._nodes[name if is_shared else f"{name}[{experiment}]"] = node
        self.names = tuple(self._nodes)

    def evaluate(self, unknowns: Sequence[Floats]) -> dict[str, Floats]:
        order = self._graph.reachable(self._nodes.values())
        values = evaluate(self._graph, order, None, point=Point(None, unknowns))
        return {name: np.array(values[n], dtype=np.float64) for name, n in self._nodes.items()}
