"""SBML's events as ours."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from odevar.base.checks import shown
from odevar.definition import Event
from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError
from odevar.readers.sbml.dependencies import Substitution
from odevar.readers.sbml.infinities import split
from odevar.readers.sbml.mathematics import Mathematics
from odevar.readers.sbml.network import EventRecord, Holder, Network, Postfix


@dataclass(frozen=True, eq=False)
class Evaluated:
    record: EventRecord
    trigger: Symbol
    delay: Symbol | None
    priority: Symbol | None
    values: dict[str, Symbol]  # by id
    states: frozenset[str]  # those that hold the ids


class Events:
    def __init__(
        self, network: Network, formulas: Formulas, math: Mathematics, holders: Mapping[str, Holder]
    ) -> None:
        self._formulas, self._math, self._holders = formulas, math, holders
        self.evaluated = [self._evaluated(record) for record in network.events]
        # A rate rule makes the concentration the state, yet a change of size keeps the amount.
        self._concentrations = {
            name: quantity.compartment
            for name, quantity in network.quantities.items()
            if name in network.rate_rules and quantity.means_concentration and quantity.compartment
        }

    def _evaluated(self, record: EventRecord) -> Evaluated:
        place = f"of the event {record.label}"

        def optional(formula: Postfix | None, what: str) -> Symbol | None:
            return None if formula is None else self._math(formula, f"the {what} {place}")

        return Evaluated(
            record,
            self._math(record.trigger, f"the trigger {place}"),
            optional(record.delay, "delay"),
            optional(record.priority, "priority"),
            {
                name: self._math(formula, f"the assignment to {shown(name)} {place}")
                for name, formula in record.assignments.items()
            },
            frozenset(self._holders[name].state for name in record.assignments),
        )

    def lowered(self, define: Mapping[str, Symbol], unbounded: Collection[str]) -> list[Event]:
        return [self._lowered(event, define, unbounded) for event in self.evaluated]

    def _lowered(
        self, event: Evaluated, define: Mapping[str, Symbol], unbounded: Collection[str]
    ) -> Event:
        record, name_of = event.record, self._formulas.name
        captured, changes = {}, {}
        for name, value in event.values.items():
            # Even with no delay, another event may come between triggering and firing.
            if record.values_from_trigger_time and value.graph.value(value.node) is None:
                captured[f"_{name}.new"], value = value, name_of(f"_{name}.new")
            # A concentration is taken in the size just before firing, even if that changes too.
            state, size = self._holders[name]
            changes[state] = value if size is None else value * name_of(size)
        afterwards = Substitution(dict(changes), define)
        for name, size in self._concentrations.items():
            old, new = name_of(size), afterwards(name_of(size))
            if new.node != old.node:
                changes[name] = changes.get(name, name_of(name)) * old / new
        try:
            return Event(
                when=event.trigger,
                set=split(changes, unbounded),
                delay=event.delay,
                priority=event.priority,
                persistent=record.persistent,
                at_start=record.fires_at_start,
                capture=captured,
            )
        except InputError as error:
            raise InputError(f"the event {record.label}: {error}") from None
