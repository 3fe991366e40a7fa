"""`change(C)` and `change(C, 7)` in a family's arguments: a growth over each row's own interval.

An event stores C in a helper state, a mark, where an interval starts, and the row subtracts that
mark. So solvers, error models, gradients and particles see only states and jumps. Intervals that
meet or overlap need marks of their own, and the row's number chooses among them.
"""

import dataclasses
import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.definition.cells import Indices, by_row
from odevar.definition.events import Event
from odevar.definition.families import Family, Observe, observe_terms
from odevar.definition.graph_specs import integers
from odevar.definition.rows import Rows
from odevar.definition.scope import Scope
from odevar.definition.symbolic.formula import Formula
from odevar.definition.symbolic.graph import Graph, Table
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import CHANGE, Term, formula_of, mentions
from odevar.exceptions import InputError
from odevar.spec import JumpSpec, TriggerSpec

# Beside the largest time: times this close are one, as 0.7 - 0.4 and 0.3 are. It is well above
# the share by which the core lets a row see a later event.
_ROUNDING = 64 * float(np.finfo(float).eps)

_Effect = TypeVar("_Effect", JumpSpec, TriggerSpec)
_Call = tuple[Formula, ...]  # the operands of one `change`


def counts_changes(observe: Observe | None) -> bool:
    found = (each for value in observe_terms(observe).values() for each in mentions(value))
    return any(each[:2] == ("call", CHANGE) for each in found)


@dataclasses.dataclass
class _Marks:
    """Of one expression. An interval that starts at -inf starts from the initial state."""

    ends: dict[float, float] = dataclasses.field(default_factory=dict)  # by start
    slots: dict[float, int] = dataclasses.field(default_factory=dict)  # by start
    names: list[str] = dataclasses.field(default_factory=list)  # by slot

    def assign_slots(self, slack: float) -> int:
        """A row sees the events at its own time, so a mark is not free again until after it."""
        busy: list[tuple[float, int]] = []
        for start, end in sorted(self.ends.items()):
            is_free = bool(busy) and busy[0][0] + slack < start
            self.slots[start] = heapq.heappop(busy)[1] if is_free else len(busy)
            heapq.heappush(busy, (end, self.slots[start]))
        return len(busy)

    def starts_by_name(self) -> dict[str, list[float]]:
        starts: dict[str, list[float]] = {name: [] for name in self.names}
        for start, slot in self.slots.items():
            if start > -math.inf:
                starts[self.names[slot]].append(start)
        return starts


class Changes:
    """Adds the marks to `scope`. They depend on the data's times and on those asked for, and not on
    which of these are in `rows`, so that parts of one prediction agree.
    """

    def __init__(
        self, scope: Scope, observe: Observe | None, rows: Rows, t0: Term, events: Sequence[Event]
    ) -> None:
        self._scope, self._rows, self._t0 = scope, rows, t0
        self._marks: dict[Formula, _Marks] = {}
        self._starts: dict[tuple[int, _Call], Floats] = {}  # for each of the rows
        families = observe if isinstance(observe, Mapping) and CHANGE not in scope.inputs else {}
        calls = {
            (index, call): (column, family)
            for index, (column, family) in enumerate(families.items())
            for value in family.arguments.values()
            for call in _calls(value).values()
        }
        known = scope.graph.value(scope.term(t0))
        self._first = -math.inf if known is None else known
        if not calls:
            return
        self._data = data = rows.origin or rows
        self._asked = np.unique(rows.times if rows.asked is None else rows.asked)
        self._times = np.unique(np.concatenate([data.times, self._asked, rows.times]))
        self._slack = _ROUNDING * max(map(_largest, (self._times, np.array([self._first]))))
        self._landmarks = np.unique(np.concatenate([self._times, *(event.t for event in events)]))
        for (index, call), (column, family) in calls.items():
            self._starts[index, call] = self._plan(
                index, call, family, f"observe, column {column!r}"
            )
        for number, (counted, marks) in enumerate(self._marks.items()):
            count = marks.assign_slots(self._slack)
            marks.names = [f"change {number + 1} (mark {slot + 1})" for slot in range(count)]
            for name in marks.names:
                scope.add_helper(name, counted)

    def _plan(self, index: int, call: _Call, family: Family, place: str) -> Floats:
        for each in (each for operand in call for each in operand.mentions):
            if each.operation == "data" or each[:2] == ("call", CHANGE):
                inner = "another change" if each.operation == "call" else "a column of the data"
                raise InputError(
                    f"{place}: change({', '.join(map(repr, call))}) holds {inner}, which has a "
                    'value only at a row. Move it outside, as in data["share"] * change(C).'
                )
        times = self._times
        if len(call) == 1:
            starts = self._since_last_row(index)
        else:
            starts = _snapped(times - self._width(call[1], place), self._landmarks, self._slack)
            starts[starts <= self._first + self._slack] = -math.inf
        ends = self._marks.setdefault(call[0], _Marks()).ends
        for start, end in zip(starts.tolist(), times.tolist(), strict=True):
            if start < math.inf:
                ends[start] = max(ends.get(start, end), end)
        own = starts[np.searchsorted(times, self._rows.times)]
        if len(call) == 1 and not family.has_replicates:
            # An earlier row at the same time has accounted for the interval.
            counted = np.flatnonzero(~np.isnan(self._data.values[:, index]))
            is_again = np.diff(self._data.times[counted], prepend=-math.inf) == 0
            own[_rows_for(self._data.times, counted[is_again], self._rows.times)] = math.inf
        return own

    def _since_last_row(self, index: int) -> Floats:
        seen = self._data.times[~np.isnan(self._data.values[:, index])]
        before = self._times - self._slack
        starts = _latest(seen, before)
        is_ahead = before > seen.max(initial=-math.inf)
        return np.where(is_ahead, np.maximum(starts, _latest(self._asked, before)), starts)

    def _width(self, given: Formula, place: str) -> float:
        width = self._scope.graph.value(self._scope.term(given))
        if width is None or not self._slack < width < math.inf:
            cause = "has no fixed value" if width is None else f"is {width:g}"
            raise InputError(
                f"{place}: the length of time in change(..., {shown(given)}) {cause}. Give a "
                "positive number, or a parameter that is fixed."
            )
        return width

    @property
    def events(self) -> Iterator[Event]:
        """To follow the experiment's own: an interval leaves out what happens at its start."""
        # An unknown t0 is before the first row, but may be after an interval's start.
        sure = float(self._rows.times[0]) if self._first == -math.inf else -math.inf
        for counted, marks in self._marks.items():
            for name, starts in marks.starts_by_name().items():
                if times := [s if s >= sure else _later_of(self._t0, s) for s in starts]:
                    yield Event(times, set={name: counted})

    def written_out(self, index: int, value: Term) -> tuple[Term, dict[str, int]]:
        """A term of that column with a name for each `change`, and the nodes of those names."""
        if not self._marks or not (calls := _calls(value)):
            return value, {}
        graph, names = Graph(), {at: f"change at {at}" for at in calls}
        nodes = enumerate(formula_of(value).nodes)
        copies = graph.copy(("name", (), names[at]) if at in calls else node for at, node in nodes)
        growths = {names[at]: self._growth(index, call) for at, call in calls.items()}
        return Formula.of(graph, copies[-1]), growths

    def _growth(self, index: int, call: _Call) -> int:
        scope, marks = self._scope, self._marks[call[0]]
        graph, now = scope.graph, scope.term(call[0])
        slots = [marks.slots.get(start, -1) for start in self._starts[index, call].tolist()]
        # An interval that starts at inf is empty.
        nodes = {slot: scope.states[marks.names[slot]] if slot >= 0 else now for slot in slots}
        choice, before = by_row(graph, np.array(slots, np.float64)), nodes.pop(slots[0])
        for slot, node in nodes.items():
            is_chosen = graph.apply("equal", choice, graph.constant(slot))
            before = graph.apply("where", is_chosen, node, before)
        return graph.apply("subtract", now, before)

    def mended(self, effects: Sequence[_Effect], rates: Sequence[int]) -> tuple[_Effect, ...]:
        """The same events, with what they must do to the marks."""
        if not self._marks:
            return tuple(effects)
        graph, states = self._scope.graph, list(self._scope.states.values())
        read = set(graph.reachable(rates))
        totals = [i for i, n in enumerate(states) if n not in read and graph.value(rates[i]) != 0]
        known: dict[bytes, list[int]] = {}
        mended = []
        for effect in effects:
            if (key := effect.states.tobytes()) not in known:
                known[key] = self._across_restarts(effect.states.tolist(), totals)
                if isinstance(effect, TriggerSpec):
                    known[key] = self._marked_again(known[key])
            mended.append(dataclasses.replace(effect, states=integers(known[key])))
        return tuple(mended)

    def _value_at(self, counted: Formula, states: Sequence[int]) -> Symbol:
        scope = self._scope.with_states(dict(zip(self._scope.states, states, strict=True)))
        return Symbol(scope.graph, scope.term(counted))

    def _across_restarts(self, after: list[int], totals: Sequence[int]) -> list[int]:
        """A running total that is set afresh has not fallen, so its marks move with it."""
        graph, before = self._scope.graph, list(self._scope.states.values())
        restarted = list(before)
        for i in totals:
            if not graph.leaves(graph.reachable([after[i]]), "state"):
                restarted[i] = after[i]
        states = dict(zip(self._scope.states, after, strict=True))
        for counted, marks in self._marks.items():
            old, new = self._value_at(counted, before), self._value_at(counted, restarted)
            for name in marks.names if new.node != old.node else ():
                if states[name] == self._scope.states[name]:
                    states[name] = (Symbol(graph, states[name]) - old + new).node
        return list(states.values())

    def _marked_again(self, after: list[int]) -> list[int]:
        """A trigger fires after the jumps of its time, so a mark just set has yet to see it."""
        graph, before = self._scope.graph, list(self._scope.states.values())
        states = dict(zip(self._scope.states, after, strict=True))
        now = Symbol(graph, self._scope.time)
        for counted, marks in self._marks.items():
            if (new := self._value_at(counted, after)).node == self._value_at(counted, before).node:
                continue
            for name, starts in marks.starts_by_name().items():
                if starts:
                    table = Table.through(np.array(starts), np.array(starts), True)
                    last = Symbol(graph, graph.look_up(table, now.node))
                    is_fresh = abs(now - last) <= self._slack
                    states[name] = is_fresh.where(new, Symbol(graph, states[name])).node
        return list(states.values())


def _calls(value: Term) -> dict[int, _Call]:
    """By their places among the term's nodes."""
    if not any(each[:2] == ("call", CHANGE) for each in mentions(value)):
        return {}
    graph, nodes = Graph(), formula_of(value).nodes
    copies = graph.copy(nodes)
    return {
        at: tuple(Formula.of(graph, copies[operand]) for operand in operands)
        for at, (operation, operands, name) in enumerate(nodes)
        if operation == "call" and name == CHANGE
    }


def _largest(times: Floats) -> float:
    return float(np.abs(times[np.isfinite(times)]).max(initial=0))


def _latest(times: Floats, before: Floats) -> Floats:
    """Of the sorted `times`, or -inf."""
    return np.asarray(np.append(-math.inf, times)[np.searchsorted(times, before)])


def _snapped(times: Floats, landmarks: Floats, slack: float) -> Floats:
    nearest = _latest(landmarks, times + slack)
    return np.where(nearest >= times - slack, nearest, times)


def _rows_for(own: Floats, rows: Indices, wanted: Floats) -> list[int]:
    """Where these of the data's rows are among other times. Repeats of a time pair off in order."""
    found = (
        np.searchsorted(wanted, own[row]) + row - np.searchsorted(own, own[row]) for row in rows
    )
    pairs = zip(map(int, found), rows, strict=True)
    return [at for at, row in pairs if at < len(wanted) and wanted[at] == own[row]]


def _later_of(t0: Term, time: float) -> Formula:
    graph = Graph()
    start = graph.copy(formula_of(t0).nodes)[-1]
    return Formula.of(graph, graph.apply("max", start, graph.constant(time)))
