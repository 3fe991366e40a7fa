"""What each id of a PEtab problem stands for."""

from collections.abc import Callable, Collection, Iterable, Mapping

from odevar.base.checks import shown
from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError, did_you_mean
from odevar.readers.petab.expressions import parse
from odevar.readers.petab.tables import Row, by_id
from odevar.readers.sbml.network import Network


class Scope:
    """The ids of the model, the parameter table, the mapping table and the conditions' targets."""

    def __init__(
        self, network: Network, mapping: Iterable[Row], listed: Collection[str], version: int
    ) -> None:
        self.listed, self.version, self.formulas = listed, version, Formulas()
        # Format 1 may list a parameter that changes in time, and then gives its initial value.
        changed = network.event_targets() | network.rate_rules.keys() if version == 1 else ()
        self.current = {
            name: f"{name}.current"
            for name in listed
            if name in changed and network.kind(name) == "parameter"
        }
        self.network = network = network.started_from(self.current)
        self._aliases = {}
        for name, row in by_id(mapping, "petabEntityId").items():
            # A row with no id in the model only gives a display name.
            if (entity := row.optional("modelEntityId", network.quantities)) in ("", name):
                continue
            if network.kind(entity) is None:
                raise row.mistake("modelEntityId", f"the model has no {shown(entity)}.")
            if network.kind(name) is not None:
                raise row.mistake("petabEntityId", f"the model has its own {name!r}. Rename this.")
            self._aliases[name] = entity
        # Parameters that only the conditions set, for the observables' formulas.
        self.outputs: set[str] = set()
        self.read: set[str] = set()

    def add_targets(self, targets: Iterable[str]) -> None:
        self.outputs |= {name for name in targets if not self.in_model(name)}

    def entity(self, name: str) -> str:
        """The model's id for it."""
        return self._aliases.get(name, name)

    def in_model(self, name: str) -> bool:
        return self.network.kind(self.entity(name)) is not None

    def __contains__(self, name: object) -> bool:
        return name in self.listed or name in self.outputs or self.in_model(str(name))

    def parse(
        self,
        text: str,
        place: str,
        local: Mapping[str, Symbol] | None = None,
        others: Callable[[str], Symbol | None] = lambda name: None,
    ) -> Symbol:
        """`local` ids hide the problem's, which hide those of `others`."""

        def meaning(name: str) -> Symbol:
            if local and name in local:
                return local[name]
            if name in self:
                self.read.add(name)
                return self.formulas.name(name if name in self.listed else self.entity(name))
            if (other := self.formulas.time if name == "time" else others(name)) is None:
                raise InputError(self.why_unknown(name))
            return other

        return parse(text, place, self.formulas.number, meaning, self)

    def why_unknown(self, name: str) -> str:
        known = [*self.network.quantities, *self.listed, *self._aliases]
        hint = " The time is called time." if name == "t" else did_you_mean(name, known)
        return f"neither the model nor the parameter table has {shown(name)}.{hint}"
