"""From a network to the states, rates and named quantities of a `Model`."""

from collections.abc import Iterable, Mapping
from typing import Any

from odevar.base.checks import shown
from odevar.definition import Event, Model
from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError, did_you_mean
from odevar.readers.sbml.dependencies import (
    TIME,
    Substitution,
    closure,
    inputs_of,
    names_in,
    users_of,
)
from odevar.readers.sbml.events import Events
from odevar.readers.sbml.infinities import is_not_finite, joined, split
from odevar.readers.sbml.jumps import Jumps
from odevar.readers.sbml.mathematics import Mathematics
from odevar.readers.sbml.network import Holder, Network, Postfix
from odevar.readers.sbml.rates import Rates
from odevar.readers.sbml.reading import naming
from odevar.readers.sbml.ties import refuse_random_order


class Translation:
    """The parts of a `Model`, in which every id means what it does in the file's mathematics.

    The ids in `changing` become states even if nothing in the file changes them. A species is held
    in its own units, except for a concentration in a compartment that changes: its amount is what
    is conserved, and is the state "S.amount". Names with a dot cannot clash with an id. With
    `jumps`, every species that reactions change is held as its amount.
    """

    def __init__(
        self,
        network: Network,
        changing: Iterable[str] = (),
        formulas: Formulas | None = None,
        jumps: bool = False,
    ) -> None:
        self.network, self.formulas = network, formulas or Formulas()
        self.equations: dict[str, Symbol] = {}
        self.reactions: dict[str, Symbol] = {}  # those that jump; the others are in the equations
        self.x0: dict[str, Symbol] = {}
        self.define: dict[str, Symbol] = {}
        self.defaults: dict[str, float] = {}
        self.events: list[Event] = []
        self.moving: set[str] = set()  # the names whose values may change in time
        self._holders: dict[str, Holder] = {}
        self._jumps, self._counted = jumps, network.reacting() if jumps else set()
        self._rates = Rates(network, self.formulas)
        self._math = Mathematics(network, self.formulas, self._rates.rate_of)
        with naming(network.source):
            self._translate(list(changing))

    def model(self) -> Model:
        with naming(self.network.source):
            if not (self.x0 or self.define or self.defaults):
                raise InputError("the model holds nothing that has a value.")
            return Model(
                self.equations | self.reactions,
                self.x0,
                events=self.events,
                define=self.define,
                defaults=self.defaults,
                jumps=self._jumps,
            )

    def holder(self, name: str) -> Holder | None:
        """The state that holds an id, if any does."""
        return self._holders.get(name)

    def starting(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """An experiment's x0 and define, under which these ids start at these values."""
        x0, define = {}, {}
        for name, value in values.items():
            self._check_settable(name)
            if name not in self._holders:
                define[name] = value
                continue
            state, compartment = self._holders[name]
            x0[state] = value if compartment is None else value * self.formulas.name(compartment)
            if compartment is not None and _start_of(name) in self.define:
                define[_start_of(name)] = value
        return x0, define

    def _check_settable(self, name: str) -> None:
        network = self.network
        if name in network.assignment_rules or name in network.reactions:
            raise InputError(f"{shown(name)} cannot be set, since a formula gives it at all times.")
        if name not in network.quantities:
            raise InputError(
                f"there is no id {shown(name)}.{did_you_mean(name, network.quantities)}"
            )

    def _each(self, formulas: Mapping[str, Postfix], what: str) -> dict[str, Symbol]:
        return {name: self._math(f, f"the {what} {shown(name)}") for name, f in formulas.items()}

    def _translate(self, changing: list[str]) -> None:
        network = self.network
        for name in changing:
            self._check_settable(name)
        laws = {name: r.rate for name, r in network.reactions.items() if r.rate is not None}
        self.define |= self._each(network.assignment_rules, "assignment rule for")
        self.define |= self._each(laws, "kinetic law of")
        states = {*changing, *network.rate_rules, *network.event_targets(), *network.reacting()}
        for name, quantity in network.quantities.items():
            is_free = quantity.kind == "species" and not (quantity.boundary or quantity.constant)
            has_value = quantity.value is not None or name in network.initial_assignments
            if is_free and has_value and name not in network.assignment_rules:
                states.add(name)
        assigned = self._each(network.initial_assignments, "initial assignment to")
        self.moving = moving = self._moving(states)
        self._choose_holders(moving)
        self._set_starts(assigned, moving)
        rules = self._each(network.rate_rules, "rate rule for")
        self.equations = self._rates.equations(rules, self._holders, self._math)
        events = Events(network, self.formulas, self._math, self._holders)
        self.define |= self._rates.requested(self.equations, self._holders, moving)
        if self._jumps:
            self._make_reactions_jump()
        refuse_random_order(events.evaluated, self.formulas, self.define, self.x0, self.defaults)
        unbounded = self._unbounded(events, changing)
        self.events = events.lowered(self.define, unbounded)
        self.x0, self.equations = split(self.x0, unbounded), split(self.equations, unbounded)
        for name in unbounded:
            self.define[name] = joined(name, self.formulas)
            del self._holders[name]

    def _make_reactions_jump(self) -> None:
        jumps = Jumps(self.network, self.formulas, self._holders, self.define, self.defaults)
        jumps.refuse_rates_of(self._rates.names.values())
        self.reactions = jumps.reactions(self._math)
        jumps.check_amounts(self.x0)
        for species in self._counted:
            self.equations[self._holders[species].state] = self.formulas.number(0)

    def _unbounded(self, events: Events, changing: list[str]) -> dict[str, None]:
        """The states of rate 0 to which the file gives an infinity or NaN."""
        numbers = {name: self.formulas.number(value) for name, value in self.defaults.items()}
        fixed, graph = Substitution(numbers, self.define), self.formulas.graph
        return {
            name: None
            for values in (self.x0, *(event.values for event in events.evaluated))
            for name, value in values.items()
            if self._holders.get(name) == (name, None) and name not in changing
            if name not in self._counted
            if graph.value(self.equations[name].node) == 0 and is_not_finite(fixed(value))
        }

    def _moving(self, states: set[str]) -> set[str]:
        """The names whose values may change in time."""
        users = users_of(self.define)
        for name, quantity in self.network.quantities.items():
            if quantity.compartment and quantity.means_concentration and name not in self.define:
                users[quantity.compartment].append(name)
        return closure([TIME, *states, *self._rates.names], users.__getitem__)

    def _choose_holders(self, moving: set[str]) -> None:
        name_of = self.formulas.name
        for name, quantity in self.network.quantities.items():
            size = quantity.compartment
            if name in self.define or name not in moving:
                continue
            is_amount = quantity.means_concentration and (size in moving or name in self._counted)
            if size and is_amount and name not in self.network.rate_rules:
                self._holders[name] = Holder(f"{name}.amount", size)
                self.define[name] = name_of(f"{name}.amount") / name_of(size)
            else:
                self._holders[name] = Holder(name, None)

    def _set_starts(self, assigned: dict[str, Symbol], moving: set[str]) -> None:
        formulas, network = self.formulas, self.network
        concentrations = self._untangle_sizes(assigned)
        for name, quantity in network.quantities.items():
            if name in network.assignment_rules:
                continue
            holder = self._holders.get(name)
            start, is_concentration = assigned.get(name), quantity.means_concentration
            if start is None and quantity.value is not None:
                start = formulas.number(quantity.value)
                is_concentration = quantity.given_as_concentration
            elif start is None and holder:
                start = formulas.name(f"{name}.initial")  # for the user to supply
            elif start is None:
                continue
            if name in concentrations:
                self.define[_start_of(name)], start = start, concentrations[name]
            wants_concentration = quantity.means_concentration and not (holder and holder.size)
            if quantity.compartment and is_concentration != wants_concentration:
                size = formulas.name(quantity.compartment)
                start = start * size if is_concentration else start / size
            if holder:
                self.x0[holder.state] = start
            elif (number := formulas.graph.value(start.node)) is not None:
                self.defaults[name] = number
            elif any(used in moving for used in names_in(start)):
                self.define[_start_of(name)] = start
                self.define[name] = formulas.initial(_start_of(name))
            else:
                self.define[name] = start

    def _untangle_sizes(self, assigned: dict[str, Symbol]) -> dict[str, Symbol]:
        """A size may start from a concentration inside it, which must then not be amount / size."""
        quantities = self.network.quantities
        sizes = {holder.size for holder in self._holders.values() if holder.size}
        needed = inputs_of(sizes, self.define | assigned)
        concentrations = {
            name: self.formulas.name(_start_of(name))
            for name, holder in self._holders.items()
            if holder.size and name in needed
            if name in assigned or quantities[name].given_as_concentration
        }
        substitution = Substitution(concentrations, self.define)
        for name in assigned:
            if name in needed:
                assigned[name] = substitution(assigned[name])
        return concentrations


def _start_of(name: str) -> str:
    return f"_{name}.start"
