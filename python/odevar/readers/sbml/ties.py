"""SBML orders simultaneous events of equal priority at random, and a model here is deterministic.

So such events are refused where the order matters and they may well fall due together.
"""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InferenceWarning, InputError
from odevar.readers.sbml.dependencies import TIME, Substitution, inputs_of, names_in
from odevar.readers.sbml.events import Evaluated

MAX_TIED = 2_000  # events of one priority, which are compared in pairs


class _Threshold(NamedTuple):
    """A trigger that compares one term with a number."""

    term: int
    level: float
    rising: bool


class _Footprint(NamedTuple):
    event: Evaluated
    watches: set[str]  # the states, and the time, in its trigger
    reads: set[str]  # the states that decide what it does once triggered
    threshold: _Threshold | None
    delay: float | None  # None if it varies


def refuse_random_order(
    events: Sequence[Evaluated],
    formulas: Formulas,
    define: Mapping[str, Symbol],
    x0: Mapping[str, Symbol],
    defaults: Mapping[str, float],
) -> None:
    if sum(event.priority is not None for event in events) < 2:
        return
    graph = formulas.graph
    numbers = {name: formulas.number(value) for name, value in defaults.items()}
    numbers |= _numbers_among(define)
    fixed = Substitution(numbers, define)
    start = {**numbers, **_numbers_among(x0), TIME: formulas.number(0)}
    at_start = Substitution(start, {**define, **x0}, at_start=True)
    jumping = {state for event in events for state in event.states}

    def varying(*terms: Symbol) -> set[str]:
        names = inputs_of({name for term in terms for name in names_in(term)}, define)
        return {name for name in names if name in x0 or name == TIME}

    def footprint(event: Evaluated) -> _Footprint:
        watches = varying(event.trigger)
        reads = set() if event.record.persistent else set(watches)
        if not event.record.values_from_trigger_time:
            reads |= varying(*event.values.values())
        delay = 0.0 if event.delay is None else graph.value(fixed(event.delay).node)
        return _Footprint(event, watches, reads, _threshold(fixed(event.trigger)), delay)

    groups: dict[int, list[Evaluated]] = defaultdict(list)
    for event in events:
        if event.priority is not None:
            groups[at_start(event.priority).node].append(event)
    doubt = None
    for group in groups.values():
        if len(group) > MAX_TIED:
            raise InputError(
                f"more than {MAX_TIED:,} events have one priority, which is the limit."
            )
        for a, b in itertools.combinations(map(footprint, group if len(group) > 1 else []), 2):
            if not _interfere(a, b) or _are_apart(a, b, formulas.time.node, jumping):
                continue
            pair = f"the events {a.event.record.label} and {b.event.record.label}"
            if a.watches & b.watches or a.event.trigger.node == b.event.trigger.node:
                raise InputError(
                    f"{pair} have equal priorities, can fall due together, and affect each other. "
                    "A random order of events is not supported: give them different priorities."
                )
            doubt = doubt or pair
    if doubt:
        warnings.warn(
            f"In this SBML model {doubt} have equal priorities and affect each other. Should they "
            "fall due together, they fire in a fixed order, where SBML draws one at random.",
            InferenceWarning,
            stacklevel=5,
        )


def _numbers_among(terms: Mapping[str, Symbol]) -> dict[str, Symbol]:
    return {name: term for name, term in terms.items() if term.graph.value(term.node) is not None}


def _threshold(trigger: Symbol) -> _Threshold | None:
    graph = trigger.graph
    kind, operands, _ = graph.nodes[trigger.node]
    if kind in ("less", "less_equal"):
        for rising, (bound, term) in ((True, operands), (False, operands[::-1])):
            if (level := graph.value(bound)) is not None:
                return _Threshold(term, level, rising)
    return None


def _interfere(a: _Footprint, b: _Footprint) -> bool:
    first, second = a.event, b.event
    if first.states & b.reads or second.states & a.reads:
        return True
    shared = first.values.keys() & second.values.keys()
    return any(first.values[name].node != second.values[name].node for name in shared)


def _are_apart(a: _Footprint, b: _Footprint, time: int, jumping: set[str]) -> bool:
    """Whether the two provably never fall due at one time."""
    if a.delay is None or b.delay is None:
        return False
    first, second = a.threshold, b.threshold
    if first is None or second is None or first.term != second.term:
        return False
    if first.term == time:
        return not math.isclose(first.level + a.delay, second.level + b.delay)
    if a.delay != b.delay:
        return False
    # A jump can cross two levels at once, though only in one direction.
    return first.level != second.level and not (
        a.watches & jumping and first.rising == second.rising
    )
