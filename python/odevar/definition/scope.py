"""What each name means at one point of an experiment, as a node of its graph."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from odevar.definition.inputs import Input
from odevar.definition.random_inputs import (
    ProcessNoise,
    RandomInput,
    RandomWalk,
    no_value_at_an_instant,
)
from odevar.definition.symbolic.graph import ARITHMETIC, Graph, Node, Table
from odevar.definition.symbolic.parser import LATE_FUNCTIONS
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.symbolic.vector_text import is_sum, spelt_out
from odevar.definition.terms import Term, formula_of, mentions
from odevar.exceptions import InputError


class Helper(NamedTuple):
    """A state that the user never sees. `initial` reads the model's states as they are at t0."""

    node: int
    initial: Term
    rate: Term


def walk_state(name: str) -> str:
    return f"{name} (the walk)"


@dataclass(eq=False)
class Scope:
    """A named quantity becomes a node when it is first needed, and is shared from then on.

    Every name has been checked already: it has a meaning, which does not depend on itself.
    """

    graph: Graph
    time: int
    states: dict[str, int]  # the model's, and then the helpers
    parameters: Mapping[str, int]
    define: Mapping[str, Term]
    inputs: Mapping[str, Input]
    start: "Scope | None" = None  # where initial(name) looks
    read: set[int] = field(default_factory=set)  # the parameters' nodes that have been asked for
    helpers: dict[str, Helper] = field(default_factory=dict)
    noises: Mapping[str, int] = field(default_factory=dict)  # only where rates are lowered
    clock_lags: Table | None = None  # by how much the t of expressions is behind `time`
    _known: dict[str, int] = field(default_factory=dict, init=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"helpers": {}, "noises": {}} | state)  # release 0.2.0 had neither

    def add_helper(self, name: str, initial: Term, rate: Term = 0.0) -> int:
        """Noises and captured values are numbered after the states, so add helpers before those."""
        if name not in self.helpers:
            self.states[name] = self.graph.add("state", (), len(self.states))
            self.helpers[name] = Helper(self.states[name], initial, rate)
        return self.states[name]

    def with_states(self, states: Mapping[str, int]) -> Self:
        return dataclasses.replace(self, states=dict(states))

    def with_noises(self, noises: Mapping[str, int]) -> Self:
        return dataclasses.replace(self, noises=noises)

    def at(self, time: int) -> Self:
        return dataclasses.replace(self, time=time)

    def starting(self, time: int, x0: Mapping[str, Term]) -> Self:
        """The scope in which each state is its initial value."""
        start = dataclasses.replace(self, time=time, states={}, define={**self.define, **x0})
        start.start = start
        return start

    def afresh(self, time: int) -> "Scope":
        """As `start`, but with x0 taken at another time."""
        return self._start().starting(time, {})

    @property
    def now(self) -> int:
        """What an expression means by t."""
        if self.clock_lags is None:
            return self.time
        lag = self.graph.look_up(self.clock_lags, self.time)
        return self.graph.apply("subtract", self.time, lag)

    def changed(self, values: Mapping[str, Term]) -> Self:
        """With other meanings for some names. A term that uses its own name gets the former one."""
        parameters, define, inputs = dict(self.parameters), dict(self.define), dict(self.inputs)
        for name, value in values.items():
            former = f"{name} (the experiment's)"
            if name in parameters:
                parameters[former] = parameters.pop(name)
            elif name in inputs:
                inputs[former] = inputs.pop(name)
            elif name in define:
                define[former] = define[name]
            define[name] = formula_of(value).renamed(name, former)
        return dataclasses.replace(self, parameters=parameters, define=define, inputs=inputs)

    def name(self, name: str) -> int:
        if name in self.states:
            return self.states[name]
        if name in self.define:
            return self._known[name] if name in self._known else self._resolve(name)
        if name in self.inputs:
            return self._call(name, self.time)
        if name in self.parameters:
            self.read.add(self.parameters[name])
            return self.parameters[name]
        if name in self.helpers:  # asked of the start by a reset, which leaves them as they are
            return self.helpers[name].node
        if is_sum(name):
            return self._known[name] if name in self._known else self._sum(name)
        if name not in ("t", "pi"):
            raise InputError(f"{name!r} has no value here. Name what reads it in define=.")
        return self.now if name == "t" else self.graph.constant(math.pi)

    def _sum(self, name: str) -> int:
        self._known[name] = self.term(spelt_out(name, {*self.states, *self.define, *self.inputs}))
        return self._known[name]

    def term(
        self,
        value: Term,
        captured: Mapping[str, int] | None = None,
        cell: Callable[[str], int] | None = None,
    ) -> int:
        """`captured` names hide others in the term itself, and `cell` gives data["column"]."""
        if isinstance(value, float):
            return self.graph.constant(value)
        return self.copy(formula_of(value).nodes, captured, cell)[-1]

    def copy(
        self,
        nodes: Iterable[Node],
        captured: Mapping[str, int] | None = None,
        cell: Callable[[str], int] | None = None,
    ) -> list[int]:
        graph, copies = self.graph, list[int]()
        for operation, operands, payload in nodes:
            if operation in ARITHMETIC:
                node = graph.apply(operation, *[copies[operand] for operand in operands])
            elif operation == "name":
                node = captured[payload] if captured and payload in captured else self.name(payload)
            elif operation == "constant":
                node = graph.constant(payload)
            elif operation == "time":
                node = self.now
            elif operation == "table":
                node = graph.look_up(payload, copies[operands[0]])
            elif operation == "call":
                argument = copies[operands[0]]
                is_bare = payload in self.inputs and argument == self.now  # u(t) is u
                node = self._call(payload, self.time if is_bare else argument)
            elif operation == "data" and cell:
                node = cell(payload)
            else:
                node = self._start().name(payload)
            copies.append(node)
        return copies

    def _call(self, name: str, argument: int) -> int:
        if isinstance(self.inputs.get(name), RandomInput):
            return self._random(name, argument)
        if name in self.inputs:
            return self.inputs[name].at(Symbol(self.graph, argument), self.term).node
        if name in LATE_FUNCTIONS:
            return self.graph.apply(name, argument)
        return self.name(name)  # an input that a constant or an expression has replaced

    def _random(self, name: str, time: int) -> int:
        source = self.inputs[name]
        if isinstance(source, ProcessNoise) and name not in self.noises:
            raise InputError(no_value_at_an_instant(name, name))
        if time != self.time:
            raise InputError(
                f"{name!r} is random, and its past is not kept, so it can be read only at the "
                f"present time. Write {name} alone; for a delay, pass it through a chain of states."
            )
        if not isinstance(source, RandomWalk):
            return self.noises[name]
        state = walk_state(name)
        return self.states[state] if state in self.states else self.term(source.start)

    def _start(self) -> "Scope":
        if self.start is None:
            raise InputError("t0 cannot use initial(...), which is a value at t0.")
        return self.start

    def _resolve(self, wanted: str) -> int:
        """Without recursion, since a chain of quantities may be thousands long."""
        pending: list[tuple[Scope, str]] = [(self, wanted)]
        while pending:
            scope, name = pending[-1]
            if name in scope._known:
                pending.pop()
            elif waiting := scope._waiting(scope.define[name]):
                pending += reversed(waiting)
            else:
                scope._known[name] = scope.term(scope.define[name])
        return self._known[wanted]

    def _waiting(self, value: Term) -> list[tuple["Scope", str]]:
        found = (
            (self._start() if operation == "initial" else self, name)
            for operation, name, _ in mentions(value)
            if operation != "call"
        )
        return [(s, name) for s, name in found if name in s.define and name not in s._known]
