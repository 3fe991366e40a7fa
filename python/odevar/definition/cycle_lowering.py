"""One interval of a regimen at steady state, as a model that the core repeats."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence

from odevar.definition.event_lowering import after_event, lower_trigger
from odevar.definition.event_times import delay_of, first_moment, frozen
from odevar.definition.events import Event
from odevar.definition.graph_specs import integers
from odevar.definition.infusion_lowering import flows, span_of
from odevar.definition.scope import Scope
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError
from odevar.spec import CycleSpec, JumpSpec


def lower_cycle(
    scope: Scope, event: Event, events: Sequence[Event], rates_in: Callable[[Scope], list[int]]
) -> CycleSpec:
    """The inputs stand still, while `t` runs on from the event's. Conditional `events` can fire."""
    assert event.steady is not None
    graph, period, moment = scope.graph, event.steady, scope.graph.constant(first_moment(event))
    elapsed = Symbol(graph, scope.time)
    time = graph.apply("add", scope.at(moment).now, scope.time)
    within = dataclasses.replace(frozen(scope, moment), time=time, clock_lags=None)
    triggers = [lower_trigger(within, each) for each in events if each.when is not None]
    if any(trigger.delay is not None for trigger in triggers):
        raise InputError(
            f"{event.place}: a steady state cannot go with an event that has a condition and a "
            "delay, which may outlast the interval. Give the earlier doses one by one."
        )

    rates = dict(zip(scope.states, rates_in(within), strict=True))
    conditions = [trigger.condition for trigger in triggers if trigger.condition is not None]
    settling = _settling(graph, scope.states, rates, event.add, conditions)
    rates |= {state: graph.constant(0.0) for state in rates if state not in settling}

    lag = delay_of(scope, event, Symbol(graph, moment))
    phase = (lag - period * (lag / period).apply("floor")).apply("max", 0)
    jumps = []
    if event.duration is None:
        if (known := graph.value(phase.node)) is None:
            triggers.append(lower_trigger(within, event, [phase.node]))
        else:
            after = integers(list(after_event(within, event).values()))
            jumps.append(JumpSpec(min(known, period), after))
    elif (span := span_of(within, event)) is not None:
        throughout = (span / period).apply("floor")
        stop = phase + (span - period * throughout)
        running = throughout + ((phase <= elapsed) & (elapsed < stop)) + (elapsed < stop - period)
        for state, rate in flows(within, event, span):
            rates[state] = (Symbol(graph, rates[state]) + running * rate).node

    start = scope.afresh(moment) if event.superpose else scope
    return CycleSpec(
        initial=integers([start.name(state) for state in scope.states]),
        rhs=integers(list(rates.values())),
        period=period,
        count=event.run_in or 0,
        jumps=tuple(jumps),
        triggers=tuple(triggers),
    )


def _settling(
    graph: Graph,
    states: Mapping[str, int],
    rates: Mapping[str, int],
    dosed: Iterable[str],
    conditions: Iterable[int],
) -> set[str]:
    """All but the running totals, such as an AUC, on which nothing that settles depends."""
    names = {node: state for state, node in states.items()}

    def read_by(nodes: Iterable[int]) -> set[str]:
        return {names[node] for node in graph.reachable(nodes) if node in names}

    kept, needed = set(states), {*dosed} | read_by(conditions)
    while (fewer := needed | read_by(rates[state] for state in kept)) != kept:
        kept = fewer
    return kept
