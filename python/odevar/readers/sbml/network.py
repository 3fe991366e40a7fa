"""An SBML model as plain records. An element that has no formula has no effect, and is left out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple


class Step(NamedTuple):
    """One step of a formula in postfix order, which takes `operands` values off the stack."""

    kind: str  # "number", "name", "time", "rateOf", "call" or "operator"
    payload: str | float = ""
    operands: int = 0


Postfix = tuple[Step, ...]


class Holder(NamedTuple):
    """The state that holds an id. With a `size`, the state is the id times that compartment."""

    state: str
    size: str | None


@dataclass(frozen=True)
class Quantity:
    kind: str  # "compartment", "species", "parameter" or "stoichiometry"
    value: float | None
    constant: bool
    compartment: str | None = None
    means_concentration: bool = False  # what the id stands for in formulas
    given_as_concentration: bool = False  # what `value` is
    boundary: bool = False
    conversion_factor: str | None = None


@dataclass(frozen=True)
class Participant:
    species: str
    sign: int
    stoichiometry: Postfix


@dataclass(frozen=True)
class Reaction:
    rate: Postfix | None
    participants: tuple[Participant, ...]
    reversible: bool = False


@dataclass(frozen=True)
class Function:
    arguments: tuple[str, ...]
    body: Postfix | None


@dataclass(frozen=True)
class EventRecord:
    label: str
    trigger: Postfix
    assignments: dict[str, Postfix]
    delay: Postfix | None
    priority: Postfix | None
    persistent: bool
    fires_at_start: bool
    values_from_trigger_time: bool


@dataclass
class Network:
    name: str
    source: str = ""  # the file, as messages name it
    quantities: dict[str, Quantity] = field(default_factory=dict)
    reactions: dict[str, Reaction] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    initial_assignments: dict[str, Postfix] = field(default_factory=dict)
    assignment_rules: dict[str, Postfix] = field(default_factory=dict)
    rate_rules: dict[str, Postfix] = field(default_factory=dict)
    events: list[EventRecord] = field(default_factory=list)

    def kind(self, name: str) -> str | None:
        if name in self.quantities:
            return self.quantities[name].kind
        return "reaction" if name in self.reactions else None

    def formulas(self) -> Iterator[Postfix]:
        parts: list[Postfix | None] = [function.body for function in self.functions.values()]
        for rules in (self.initial_assignments, self.assignment_rules, self.rate_rules):
            parts += rules.values()
        for reaction in self.reactions.values():
            parts += [reaction.rate, *(each.stoichiometry for each in reaction.participants)]
        for event in self.events:
            parts += [event.trigger, event.delay, event.priority, *event.assignments.values()]
        return filter(None, parts)

    def started_from(self, new_ids: Mapping[str, str]) -> "Network":
        """These parameters get new ids, and each old id is a constant from which the new starts."""
        if not new_ids:
            return self

        def renamed(formula: Any) -> Any:
            return formula and tuple(
                Step("name", new_ids.get(s.payload, s.payload)) if s.kind == "name" else s
                for s in formula
            )

        def each(formulas: Mapping[str, Postfix]) -> dict[str, Postfix]:
            return {new_ids.get(name, name): renamed(f) for name, f in formulas.items()}

        quantities, starts = dict(self.quantities), each(self.initial_assignments)
        for old, new in new_ids.items():
            quantities[new], quantities[old] = quantities[old], Quantity("parameter", None, True)
            starts[new] = (Step("name", old),)
        reactions = {
            name: replace(
                r,
                rate=renamed(r.rate),
                participants=tuple(
                    replace(p, stoichiometry=renamed(p.stoichiometry)) for p in r.participants
                ),
            )
            for name, r in self.reactions.items()
        }
        events = [
            replace(
                e,
                trigger=renamed(e.trigger),
                assignments=each(e.assignments),
                delay=renamed(e.delay),
                priority=renamed(e.priority),
            )
            for e in self.events
        ]
        rules = each(self.assignment_rules), each(self.rate_rules)
        return Network(
            self.name, self.source, quantities, reactions, self.functions, starts, *rules, events
        )

    def reacting(self) -> set[str]:
        """The species that reactions change."""
        used = {p.species for reaction in self.reactions.values() for p in reaction.participants}
        return {name for name in used if not self.quantities[name].boundary}

    def event_targets(self) -> set[str]:
        return {name for event in self.events for name in event.assignments}
