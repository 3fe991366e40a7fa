"""What events do to the rates: infusions add to them, and a state that is held has none."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from odevar.definition.event_times import (
    arrivals,
    delay_of,
    first_moment,
    frozen,
    of_parameters,
    steps_from_zero,
)
from odevar.definition.events import Event
from odevar.definition.scope import Scope
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError

_Starts = tuple[list[float], list[Symbol]]  # the known ones, and the others


def with_infusions(
    scope: Scope, rates: Sequence[int], events: Sequence[Event], t0: float | None
) -> list[int]:
    graph, total = scope.graph, dict(zip(scope.states, rates, strict=True))

    def infuse(at: Scope, event: Event, span: Symbol, running: Symbol) -> None:
        for state, rate in flows(at, event, span):
            total[state] = graph.apply("add", total[state], (running * rate).node)

    for event in events:
        if event.duration is None:
            continue
        for at, starts in _alike(scope, event, arrivals(scope, event, t0)):
            if (span := span_of(at, event)) is not None:
                infuse(at, event, span, _running(scope, span, starts, event.end))
        if event.steady is not None:
            at = frozen(scope, graph.constant(first_moment(event)))
            if (span := span_of(at, event)) is not None:
                infuse(at, event, span, _still_running(scope, event, span))
    now = Symbol(graph, scope.time)
    for event in (event for event in events if event.hold):
        is_held = (now >= event.t[0]) & (now < event.end)
        moving = [state for state in event.set if graph.value(total[state]) != 0]
        total |= {state: is_held.where(0, Symbol(graph, total[state])).node for state in moving}
    return list(total.values())


def span_of(scope: Scope, event: Event) -> Symbol | None:
    """An infusion's duration. None if it adds nothing, when any duration will do."""
    assert event.duration is not None
    span = of_parameters(scope, event.duration, f"{event.place}: duration")
    if (length := scope.graph.value(span.node)) is None or 0 < length < math.inf:
        return span
    if all(scope.graph.value(scope.term(value)) == 0 for value in event.add.values()):
        return None
    raise InputError(f"{event.place}: duration must be positive and finite, not {length}.")


def flows(scope: Scope, event: Event, span: Symbol) -> Iterator[tuple[str, Symbol]]:
    """The rate into each state while one infusion runs."""
    for state, value in event.add.items():
        amount = of_parameters(scope, value, f"{event.place}: the amount")
        yield state, amount / (span > 0).where(span, math.nan)


def _alike(scope: Scope, event: Event, starts: _Starts) -> Iterable[tuple[Scope, _Starts]]:
    """An infusion reads the inputs as it starts. Those that find the same are lowered once."""
    graph, terms = scope.graph, [event.duration or 0.0, *event.add.values()]
    if not scope.inputs or not any(graph.moves(scope.term(value)) for value in terms):
        return [(scope, starts)]
    groups: dict[tuple[int, ...], tuple[Scope, _Starts]] = {}

    def group_at(time: int) -> _Starts:
        at = frozen(scope, time)
        return groups.setdefault(tuple(map(at.term, terms)), (at, ([], [])))[1]

    for time in starts[0]:
        group_at(graph.constant(time))[0].append(time)
    for start in starts[1]:
        group_at(start.node)[1].append(start)
    return groups.values()


def _running(scope: Scope, span: Symbol, starts: _Starts, end: float) -> Symbol:
    """How many infusions are under way."""
    graph, (known, unknown) = scope.graph, starts
    now, count, length = Symbol(graph, scope.time), span.lift(0), graph.value(span.node)

    def tally(at: Symbol, ups: Sequence[float], downs: Sequence[float] = ()) -> Symbol:
        knots = np.unique([*ups, *downs])
        begun, ended = (np.searchsorted(np.sort(e), knots, side="right") for e in (ups, downs))
        return Symbol(graph, graph.look_up(steps_from_zero(knots, begun - ended), at.node))

    if known and length is not None:
        count = tally(now, known, [min(time + length, end) for time in known])
    elif known:
        count = tally(now, known) - tally(now - span, known)
    for begin in unknown:
        count = count + ((begin <= now) & (now < begin + span))
    is_cut = end < math.inf and (length is None or bool(unknown))
    return count * (now < end) if is_cut else count


def _still_running(scope: Scope, event: Event, span: Symbol) -> Symbol:
    """How many of the infusions before a steady state's own are under way, once it is set."""
    time, moment, interval = float(event.t[0]), first_moment(event), event.steady
    now, lag = Symbol(scope.graph, scope.time), delay_of(scope, event, span.lift(time))
    reach = scope.graph.value(((lag + span) / interval).node)
    if reach is not None and reach <= 1:
        return span.lift(0)

    def yet_to_pass(age: Symbol) -> Symbol:
        # The bounds lie between whole numbers, and keep it from switching long before and after.
        most = ((time + age - moment) / interval).apply("floor") + 1.5
        doses: Symbol = ((time + age - now) / interval).apply("min", most).apply("max", 0.5)
        return doses.apply("floor")

    count: Symbol = (yet_to_pass(lag + span) - yet_to_pass(lag)) * (now >= moment)
    return count if event.until is None else count * (now < event.until)
