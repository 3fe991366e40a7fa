"""A log density that the user writes."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from odevar.base.checks import named, shown
from odevar.base.frozen import frozen
from odevar.data.column_names import fold_name
from odevar.definition.families.base import Family, Slots
from odevar.definition.symbolic.formula import Formula, Mention
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term, formula_of, mentions, term
from odevar.exceptions import InputError

# The column that stands for the observed value in `Density.arguments`. No text can spell it.
VALUE = "the value ('y\")"
_LIKE = "like's "


@dataclass(frozen=True)
class Density(Family):
    """A log density of your own, which reads the observed value as `data["y"]`.

    The column's own name serves for "y" too. `define` names parts of the expression, each of
    which may use those before it. A density alone gives no draws: `like` is the family that
    predictions, simulations and residuals use in its place, and it does not affect the likelihood.
    No error model can add to its spread, so only `NoError` goes with it.

    >>> import odevar as ov
    >>> ov.Density('-log(m) - data["y"] / m', define={"m": "scale * x"})
    Density(log_density='-log(m) - data["y"] / m', define={'m': 'scale * x'}, like=None)
    """

    name = "density"
    absorbs_error = False
    reads_value = True
    without_censoring = (
        "Mark such rows in another column, and give their log probability with where(...)."
    )
    log_density: Term
    define: Mapping[str, Term] = field(default_factory=dict, kw_only=True, hash=False)
    like: Family | None = field(default=None, kw_only=True)

    _value_column = "y"

    def _take_arguments(self) -> None:
        given = named(self.define, "Density: define", '{"m": "rho * change(C)"}')
        define = {name: term(value, f"Density: define, {name!r}") for name, value in given.items()}
        vars(self).update(log_density=term(self.log_density, "Density"), define=frozen(define))
        if self.like is not None and (not isinstance(self.like, Family) or self.like.reads_value):
            raise InputError(
                'Density: like must be a family with a mean, such as ov.Normal("x", "sd"), not '
                f"{shown(self.like)}."
            )
        pending = dict(define)
        for name, value in define.items():
            if later := [m.name for m in mentions(value) if m in map(_as_name, pending)]:
                raise InputError(
                    f"Density: define, {name!r} uses {later[0]!r} before it is defined. Reorder "
                    "them, or choose a name that the model does not have."
                )
            del pending[name]
        used = {
            each for value in (*self._terms.values(), *define.values()) for each in mentions(value)
        }
        if spare := [name for name in define if _as_name(name) not in used]:
            raise InputError(f"Density: define has {spare[0]!r}, which nothing uses. Remove it.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(frozen(state))

    @property
    def _terms(self) -> dict[str, Term]:
        others = self.like.arguments if self.like else {}
        return {"log_density": self.log_density} | {_LIKE + n: v for n, v in others.items()}

    @functools.cached_property
    def arguments(self) -> dict[str, Term]:
        return {name: self._written_out(value) for name, value in self._terms.items()}

    def _written_out(self, value: Term) -> Formula:
        graph, known = Graph(), dict[Mention, int]()
        found = dict[Mention, tuple[Mention, ...]]()
        own = fold_name(self._value_column)
        for name, part in (*self.define.items(), ("", value)):
            for each in mentions(part):
                if each.operation == "data" and fold_name(each.name) == own:
                    known[each] = graph.add("data", (), VALUE)
                    found[each] = (Mention("data", VALUE, 0),)
            copies: list[int] = []
            for operation, operands, payload in formula_of(part).nodes:
                is_leaf = operation in ("name", "data")
                node = known.get(Mention(operation, payload, 0)) if is_leaf else None
                if node is None:
                    node = graph.add(operation, tuple(copies[i] for i in operands), payload)
                copies.append(node)
            known[_as_name(name)] = copies[-1]
            inner = (one for each in mentions(part) for one in found.get(each, (each,)))
            found[_as_name(name)] = tuple(dict.fromkeys(inner))
        return Formula(Formula.of(graph, copies[-1]).nodes, found[_as_name("")])

    def for_column(self, column: str) -> Self:
        """If it reads both this column and "y", the latter is another column."""
        for name in (column, "y"):
            family = dataclasses.replace(self)
            vars(family)["_value_column"] = name
            first, *others = (
                Mention("data", VALUE, 0) in mentions(v) for v in family.arguments.values()
            )
            if any(others):
                raise InputError(
                    f"observe, column {column!r}: like reads the observed value, which it is to "
                    "draw. Write its arguments without that."
                )
            if first:
                return family
        raise InputError(
            f"observe, column {column!r}: the Density {shown(self.log_density)} does not read the "
            'observed value. Write data["y"] for it.'
        )

    @property
    def document(self) -> dict[str, Any]:
        return super().document | {"like": self.like and self.like.document}

    @property
    def drawn(self) -> Family | None:
        return self.like

    def check_constant(self, argument: str, value: float, place: str) -> None:
        if self.like and argument.startswith(_LIKE):
            self.like.check_constant(argument.removeprefix(_LIKE), value, f"{place}, like")

    def slots(self, arguments: Mapping[str, Symbol], value: Symbol | None) -> Slots:
        (_, log_density), *others = arguments.items()
        if self.like is None:
            return Slots([log_density], [log_density.lift(math.nan)])
        like = self.like.slots({name.removeprefix(_LIKE): node for name, node in others}, None)
        return Slots([log_density], like.description or like.core)


def _as_name(name: str) -> Mention:
    return Mention("name", name, 0)
