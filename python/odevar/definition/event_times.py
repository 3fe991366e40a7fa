"""When an event at given times takes effect, and what the time and the inputs read then."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from odevar.base.checks import shown
from odevar.definition.events import Event
from odevar.definition.random_inputs import RandomInput
from odevar.definition.scope import Scope
from odevar.definition.symbolic.graph import Table
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term
from odevar.exceptions import InputError

# Of a steady state's earlier doses, at most so many can still be on their way after an unknown lag.
MOST_PENDING = 16


def clock_lags(events: Iterable[Event]) -> Table | None:
    """By how much `t` is behind the solver's time. None if it never is."""
    lags = {
        time: time - event.clock
        for event in events
        if event.clock is not None
        for time in event.t.tolist()
    }
    if not any(lags.values()):
        return None
    knots = sorted(lags)
    return steps_from_zero(knots, [lags[knot] for knot in knots])


def steps_from_zero(knots: Iterable[float], heights: Iterable[float]) -> Table:
    """It is 0 before the first knot."""
    first, *others = knots
    before = first - max(abs(first), 1.0)
    return Table.through(np.array([before, first, *others]), np.array([0.0, *heights]), True)


def frozen(scope: Scope, time: int) -> Scope:
    """With each input held at its value at that time."""
    then = scope.at(time)
    random = {name: each for name, each in scope.inputs.items() if isinstance(each, RandomInput)}
    held = {name: then.name(name) for name in scope.inputs if name not in random}
    return dataclasses.replace(scope, parameters={**scope.parameters, **held}, inputs=random)


def of_parameters(scope: Scope, value: Term, place: str) -> Symbol:
    node = scope.term(value)
    if scope.graph.moves(node):
        raise InputError(
            f"{place}, {shown(value)}, can use only parameters, not t or a state. For a moment "
            'that depends on a state, use Event(when="x > 1", ...).'
        )
    return Symbol(scope.graph, node)


def first_moment(event: Event) -> float:
    """At which its steady state is set."""
    return float(event.t[0]) if event.since is None else max(float(event.t[0]), event.since)


def delay_of(scope: Scope, event: Event, time: Symbol) -> Symbol:
    """NaN if it is negative."""
    if event.delay is None:
        return time.lift(0)
    at = time if event.since is None else time.lift(event.since)
    wait = of_parameters(scope.at(at.node), event.delay, f"{event.place}: the delay")
    is_valid: Symbol = wait >= 0
    return is_valid.where(wait, math.nan)


def arrivals(scope: Scope, event: Event, t0: float | None) -> tuple[list[float], list[Symbol]]:
    """The known times at which it fires or starts, and the others, which `until` has yet to cut."""
    graph, known, given, unknown = scope.graph, event.t.tolist(), event.unknown_t, []
    if event.delay is not None:
        known, given = [], tuple(event.times)
    for value in given:
        arrival = of_parameters(scope, value, "Event: the time")
        if event.delay is not None:
            arrival = arrival + delay_of(scope, event, arrival)
        if (time := graph.value(arrival.node)) is None:
            is_clear = event.since is None or (isinstance(value, float) and value >= event.since)
            unknown.append(arrival if is_clear else _not_before(arrival, event.since))
        elif not time > -math.inf:
            raise InputError(
                f"Event: the time {shown(value)} is {time} with these parameters. Look for a "
                "division by zero, or a negative delay."
            )
        else:
            known.append(time)
    if event.since is not None:
        known = [max(time, event.since) for time in known]
    known = [time for time in known if time < event.end]
    if known and t0 is not None and min(known) < t0:
        raise InputError(
            f"{event.place}: the time {min(known):.12g} is before the model's t0 = {t0:.12g}. "
            "Start the model earlier with t0=, or change the time."
        )
    return known, unknown


def firings(scope: Scope, event: Event, t0: float | None) -> tuple[list[float], list[int]]:
    """Of an event with no duration: the known times, and the nodes of the others."""
    known, unknown = arrivals(scope, event, t0)
    if event.steady is not None and event.delay is not None:
        time, moment = Symbol(scope.graph, scope.graph.constant(event.t[0])), first_moment(event)
        lag = delay_of(scope, event, time)
        count = (lag / event.steady).apply("floor")
        if (number := scope.graph.value(count.node)) is not None:
            last = float(time + lag)
            late = (max(last - k * event.steady, moment) for k in range(1, int(number) + 1))
            known += [each for each in late if each < event.end]
        else:
            for k in range(1, MOST_PENDING + 1):
                arrival = _not_before(time + lag - k * event.steady, moment)
                unknown.append((count >= k).where(arrival, math.inf))
            unknown.append((count > MOST_PENDING).where(math.nan, math.inf))
    if event.until is not None:
        unknown = [(each >= event.until).where(math.inf, each) for each in unknown]
    return known, [each.node for each in unknown]


def _not_before(time: Symbol, earliest: float | None) -> Symbol:
    """A NaN stays one."""
    is_early: Symbol = time < earliest
    return is_early.where(earliest, time)
