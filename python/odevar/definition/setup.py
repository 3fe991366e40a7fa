"""One trajectory's conditions, and the names that they use."""

import graphlib
from collections import ChainMap
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from odevar.base.checks import shown
from odevar.definition.events import Event, names_in_events
from odevar.definition.inputs import Input, input_terms
from odevar.definition.random_inputs import RandomInput, no_value_at_an_instant, noise_readers
from odevar.definition.symbolic.vector_text import is_sum, spelt_out
from odevar.definition.terms import Term, by_place, names_in, names_read
from odevar.exceptions import InputError


@dataclass(frozen=True)
class Setup:
    """The model's conditions, with an experiment's changes applied.

    With `equilibrate`, `x0` is where the equilibration starts, and `replaced` follows it.
    """

    x0: Mapping[str, Term]
    events: tuple[Event, ...]
    inputs: Mapping[str, Input]
    t0: Term
    define: Mapping[str, Term]
    equilibrate: Mapping[str, Term] | None = None
    replaced: Mapping[str, Term] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()  # they count as used
    equilibrate_from: float | None = None

    def names(self, first: Mapping[str, str], last: Mapping[str, str]) -> dict[str, str]:
        """Every name that is mentioned, and where it first appears, between two other groups."""
        names = self._with_summands(first)
        others = {
            **by_place("x0", self.replaced),
            "t0": self.t0,
            **by_place("The definition", self.define),
            **by_place("equilibrate, the value", self.equilibrate or {}),
            **input_terms(self.inputs),
        }
        initial = names_in(by_place("x0", self.x0), self.inputs)
        events = names_in_events(self.events, self.inputs)
        for group in (events | initial, last, names_in(others, self.inputs)):
            for name, place in self._with_summands(group).items():
                names.setdefault(name, place)
        if noisy := noise_readers(self.inputs, self.define, self.x0):
            defined = by_place("The definition", self.define)
            rest = names_in({p: v for p, v in others.items() if p not in defined}, self.inputs)
            for name, place in self._with_summands({**rest, **last, **events, **initial}).items():
                if name in noisy:
                    raise InputError(f"{place}: {no_value_at_an_instant(name, noisy[name])}")
        return names | {name: "covariates" for name in self.covariates if name not in names}

    @property
    def known(self) -> Container[str]:
        """The names that are not parameters."""
        return ChainMap[str, object](self.x0, self.define, self.inputs)  # type: ignore[arg-type]

    def _with_summands(self, names: Mapping[str, str]) -> dict[str, str]:
        found, sums = dict(names), list(filter(is_sum, names))
        for name in sums:
            place = found[name]
            for inner in names_in({place: spelt_out(name, self.known, place)}, self.inputs):
                sums += [inner] * (is_sum(inner) and inner not in found)
                found.setdefault(inner, place)
        return found

    @property
    def has_random_inputs(self) -> bool:
        return any(isinstance(each, RandomInput) for each in self.inputs.values())

    def unbound(self, names: Mapping[str, str]) -> dict[str, str]:
        """Those that are neither states, named quantities nor sums."""
        x0, define = self.x0, self.define
        return {n: at for n, at in names.items() if not (n in x0 or n in define or is_sum(n))}

    def check(self) -> None:
        """Each name has one meaning, which does not depend on itself."""
        for name in self.inputs:
            if name in self.x0:
                raise InputError(f"{name!r} is both an input and a state. Rename one.")
        for name in self.define:
            if name in self.x0 or name in self.inputs:
                other = "a state" if name in self.x0 else "an input"
                raise InputError(f"define: {name!r} is already {other}. Rename one.")
        known = self.known
        needs = {
            name: [other for value in each.terms for other in names_read(value, known)]
            for name, each in self.inputs.items()
        }
        needs |= {
            name: names_read(value, known) for name, value in {**self.x0, **self.define}.items()
        }
        self._refuse_cycles(needs)
        if self.equilibrate:
            for name, value in self.equilibrate.items():
                own = [] if name in self.x0 else [name]
                found = names_read(value, known)
                inherited = needs.get(name, []) if name in found else []
                needs[name] = [other for other in found if other not in own] + inherited
            self._refuse_cycles(needs, "equilibrate: ")

    def _refuse_cycles(self, needs: Mapping[str, list[str]], place: str = "") -> None:
        try:
            graphlib.TopologicalSorter({n: found for n, found in needs.items() if found}).prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            state = next((name for name in cycle if name in self.x0), None)
            path = " -> ".join(cycle) if len(cycle) < 12 else shown(cycle)
            if state is None:
                raise InputError(
                    f"{place or 'define: '}{cycle[0]!r} is defined by itself ({path}). Write one "
                    "of these out, or make it a state."
                ) from None
            raise InputError(
                f"{place}x0 of {state!r}: {state!r} is a state whose initial value depends on "
                f"itself ({path}). Name that value, such as {state + '0'!r}, and give it in params."
            ) from None
