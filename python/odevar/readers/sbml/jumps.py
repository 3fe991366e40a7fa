"""SBML's reactions as ones that happen one at a time."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from odevar.base.checks import shown
from odevar.definition.reactions import reaction_key
from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError
from odevar.readers.sbml.dependencies import Substitution, inputs_of, names_in
from odevar.readers.sbml.mathematics import Mathematics
from odevar.readers.sbml.network import Holder, Network

_LARGEST_ROUNDING = 0.01  # of an amount; more shows that it is in moles or the like
_PROBED_AMOUNTS = (1.0, 1e6)  # of a law's other species, while its reactants are used up


class Jumps:
    """`define` and `defaults` are the translation's own, and `reactions` changes them."""

    def __init__(
        self,
        network: Network,
        formulas: Formulas,
        holders: Mapping[str, Holder],
        define: dict[str, Symbol],
        defaults: dict[str, float],
    ) -> None:
        self._network, self._formulas, self._holders = network, formulas, holders
        self._define, self._defaults = define, defaults
        self._states = {holder.state for holder in holders.values()}
        self._numbers = {name: formulas.number(value) for name, value in defaults.items()}
        self._with_numbers = Substitution(self._numbers, define, at_start=True)

    def reactions(self, math: Mathematics) -> dict[str, Symbol]:
        """Each kinetic law, under a key that says what its reaction changes."""
        written = {}
        for name in self._network.reactions:
            if changes := self._changes(name, math):
                self._refuse_negative_law(name, changes)
                reactants = [(-count, state) for state, count in changes.items() if count < 0]
                products = [(count, state) for state, count in changes.items() if count > 0]
                written[reaction_key(name, reactants, products)] = self._formulas.name(name)
        if not written:
            raise InputError("jumps=True needs a reaction that changes a species. Leave it out.")
        return written

    def check_amounts(self, x0: Mapping[str, Symbol]) -> None:
        at_start = Substitution(self._numbers, {**self._define, **x0}, at_start=True)
        for species in sorted(self._network.reacting()):
            amount = self._value(at_start(x0[self._holders[species].state]))
            if amount is not None and not abs(amount - (amount + 0.5) // 1) <= (
                _LARGEST_ROUNDING * amount
            ):
                raise InputError(
                    f"the initial amount of {shown(species)} is {amount:.6g}, and jumps=True needs "
                    "numbers of molecules. Units convert nothing: restate the file in those."
                )

    def refuse_rates_of(self, asked: Collection[str]) -> None:
        if jumping := sorted(self._network.reacting() & set(asked)):
            raise InputError(
                f"rateOf({shown(jumping[0])}) has no value with jumps=True, since that species "
                "changes only by jumps. Write its mean rate out, or leave jumps out."
            )

    def _value(self, term: Symbol) -> float | None:
        return self._formulas.graph.value(term.node)

    def _changes(self, name: str, math: Mathematics) -> dict[str, float]:
        net: dict[str, float] = defaultdict(float)
        for participant in self._network.reactions[name].participants:
            quantity = self._network.quantities[participant.species]
            if quantity.boundary:
                continue
            place = f"the stoichiometry of {shown(participant.species)} in {shown(name)}"
            count = math(participant.stoichiometry, place)
            if quantity.conversion_factor:
                count *= self._formulas.name(quantity.conversion_factor)
            net[self._holders[participant.species].state] += participant.sign * self._fixed(
                count, place
            )
        return {state: count for state, count in net.items() if count}

    def _fixed(self, count: Symbol, place: str) -> float:
        """What it is made of stops being a parameter, since a new value would have no effect."""
        value = self._value(self._with_numbers(count))
        if value is None or value % 1:
            found = "is not a fixed number" if value is None else f"is {value:.6g}"
            raise InputError(
                f"{place} {found}, and jumps=True needs a whole one. Change it, or leave jumps out."
            )
        for name in sorted(inputs_of(names_in(count), self._define) & self._defaults.keys()):
            self._define[name] = self._formulas.number(self._defaults.pop(name))
        return value

    def _refuse_negative_law(self, name: str, changes: Mapping[str, float]) -> None:
        """Level 2 calls every reaction reversible unless told otherwise, so the law is tried."""
        if not self._network.reactions[name].reversible:
            return
        number, read = self._formulas.number, inputs_of([name], self._define)
        numbers = {other: self._numbers[other] for other in read if other in self._numbers}
        for amount in _PROBED_AMOUNTS:
            states = {
                s: number(0 if changes.get(s, 0) < 0 else amount)
                for s in sorted(read & self._states)
            }
            law = Substitution(numbers | states, self._define)(self._formulas.name(name))
            if (self._value(law) or 0) < 0:
                raise InputError(
                    f"the reaction {shown(name)} is reversible, and its kinetic law goes negative, "
                    "so it cannot jump. Split it into two irreversible reactions, one for each way."
                )
