"""Matching the names that a model uses with the values and priors that a user gives."""

import keyword
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from odevar.base.checks import finite_number, is_number, named, shown
from odevar.definition.inputs import Input
from odevar.definition.model import BUILT_IN_NAMES, Model
from odevar.definition.prior_text import WrittenPrior, read_prior
from odevar.definition.priors import Prior, as_prior
from odevar.definition.setup import Setup  # release 0.1.0's pickles look for it here
from odevar.definition.symbolic.formula import Formula
from odevar.definition.terms import is_list, mentions
from odevar.definition.vectors import entries
from odevar.exceptions import InputError, did_you_mean

Value = float | Prior | WrittenPrior | Formula
_MEANT = {"time": " The time is called t.", "e": " For a power of e, write exp(x)."}
_EXAMPLE = '{"N": 763, "k": stats.norm(2, 1)}'


def values_in(params: object, place: str = "params") -> dict[str, Value]:
    """The numbers and priors in the given order, with each vector spread out."""
    values: dict[str, Value] = {}
    for name, given in named(params, place, _EXAMPLE).items():
        for entry, value in entries(name, given, f"{place}, {name!r}").items():
            if entry in values:
                raise InputError(f"{place} gives {entry!r} twice. Remove one.")
            values[entry] = _value(value, entry, f"{place}, {entry!r}")
    return values


def _value(value: Any, name: str, place: str) -> Value:
    if is_number(value):
        return finite_number(value, place)
    if isinstance(value, Input):
        raise InputError(f"{place}: an Input belongs in inputs={{{name!r}: ...}}.")
    if isinstance(value, WrittenPrior | Formula):
        return value
    if not isinstance(value, str):
        return as_prior(value, place)
    try:
        return read_prior(value)
    except InputError as error:
        other = "" if "(" in value else " A formula of other parameters belongs in define=."
        raise InputError(f"{place}: {error}{other}") from None


def numbers_in(params: object, place: str = "params") -> dict[str, float]:
    numbers: dict[str, float] = {}
    for name, given in named(params, place, '{"k": 0.5}').items():
        spread = entries(name, given, f"{place}, {name!r}") if is_list(given) else {name: given}
        numbers |= {key: finite_number(value, f"{place}, {key!r}") for key, value in spread.items()}
    return numbers


def plain_name(name: str) -> str:
    """The same for `lambda_` and `lambda`, and for letters that Python takes as one."""
    name = unicodedata.normalize("NFKC", name)
    return name[:-1] if name.endswith("_") and keyword.iskeyword(name[:-1]) else name


def match_names(
    model: Model, used: Mapping[str, str], inputs: Collection[str], given: Iterable[str]
) -> dict[str, str]:
    """For each parameter used, the given name that supplies it, or its own if it has a default."""
    exact = dict.fromkeys(given)
    by_plain_name = {plain_name(name): name for name in exact}
    matches = {}
    for name in used:
        if name in inputs or (name == "t" and name not in model.parameters):
            continue
        default = name if name in model.defaults else None
        match = name if name in exact else by_plain_name.get(plain_name(name), default)
        if match is not None:
            matches[name] = match
        elif name not in BUILT_IN_NAMES or name in model.parameters:
            raise _no_value(
                name, used, [n for n in exact if n not in used], [*exact, *model.x0, *model.define]
            )
    return matches


def _no_value(name: str, used: Mapping[str, str], spare: list[str], known: list[str]) -> InputError:
    if f"{name}[0]" in known:
        return InputError(
            f"{used[name]}: {name!r} is given as a list, which makes it a vector. Use its entries, "
            f"as in {name}[0] or sum({name}[:] * x), or give one number or prior. For a range, "
            "write stats.uniform(low, high - low)."
        )
    hint = _MEANT.get(name.lower()) or did_you_mean(name, spare) or did_you_mean(name, known)
    unused = f" params has {shown(spare)}, which nothing here uses." if spare else ""
    return InputError(
        f"{used[name]}: the parameter {name!r} has no value.{hint} "
        f"If it is spelt right, add it to params.{unused}"
    )


def unused_error(name: str, place: str, model: Model, used: Collection[str]) -> InputError:
    if name in model.x0:
        return InputError(
            f"{place}: {name!r} is a state, not a parameter. To set or infer its initial value, "
            f"write x0={{{name!r}: {name + '0'!r}}} and give {name + '0'!r} here."
        )
    if name in model.define:
        return InputError(
            f"{place}: {name!r} is a named quantity, defined as {shown(model.define[name])}. Give "
            "the parameters that it is made of, or take it out of define."
        )
    if name == "t":
        return InputError(f"{place}: t is the time, so it cannot be a parameter too. Rename that.")
    if name in model.inputs or name in used:  # the latter is an experiment's own
        return InputError(
            f"{place}: {name!r} is an input or a noise, not a parameter. Remove it here, or "
            f"replace it in an experiment with inputs={{{name!r}: ov.Input(...)}}."
        )
    known = [other for other in used if other not in BUILT_IN_NAMES]
    return InputError(
        f"{place}: nothing uses {name!r}.{did_you_mean(name, known)} Correct it or remove it. "
        f"The names in use are {shown(known)}."
    )


def check_spare_names(
    model: Model, used: Collection[str], matches: Mapping[str, str], given: Collection[str]
) -> None:
    """A spare name passes unless it was probably meant to have an effect.

    A named quantity passes beside all that it is made of, as in one of a result's draws.
    """
    given, taken = dict.fromkeys(given), set(matches.values())
    defaulted = [name for name in matches.values() if name not in given]
    for name in (name for name in given if name not in taken):
        if name in model.define:
            parts = {part.name for part in mentions(model.define[name])} - {"pi"}
            is_meant = not parts or any(p not in given and p not in model.define for p in parts)
        else:
            is_meant = (name == "t" and name in used) or bool(did_you_mean(name, defaulted))
        if is_meant:
            raise unused_error(name, "params", model, defaulted)


class Parameters:
    """Every parameter of a problem under its full name, such as `k` or `k[rat 3]`."""

    def __init__(self, model: Model, shared: Mapping[str, Value], own: Collection[str]) -> None:
        self._model, self._shared = model, shared
        vectors = {name: [n for n in shared if n.startswith(f"{name}[")] for name in own}
        self._own = [
            n for name in own for n in ([name] if name in shared else vectors[name] or [name])
        ]
        self._copies: dict[str, dict[str, Value]] = {name: {} for name in shared}
        self._used: dict[str, None] = {}

    def bind(
        self, experiment: str, local: Mapping[str, Value], used: Mapping[str, str], setup: Setup
    ) -> dict[str, str]:
        """The full name of each parameter that one experiment uses."""
        place = "The experiment's params"
        values = {**self._model.defaults, **self._shared, **local}
        used = setup.unbound(_with_parents(used, values))
        replaced = {plain_name(name): name for name in local}
        shared = [n for n in self._shared if n in used or replaced.get(plain_name(n), n) == n]
        matches = match_names(self._model, used, setup.inputs, [*shared, *local])
        for name in local.keys() - matches.values():
            if not isinstance(local[name], Formula):
                raise unused_error(name, place, self._model, used)
        full_names = {}
        for name, match in matches.items():
            separate = experiment and (match in local or match in self._own)
            full_names[name] = f"{match}[{experiment}]" if separate else match
            if separate and full_names[name] in self._shared:
                raise InputError(f"Two parameters are called {full_names[name]!r}. Rename one.")
            self._copies.setdefault(match, {})[full_names[name]] = values[match]
        self._used |= dict.fromkeys([*matches, *(setup.define.keys() - self._model.define.keys())])
        return full_names

    def check_all_used(self) -> None:
        # A name that every experiment overrides is idle, but it is no mistake.
        known = {plain_name(name) for name in (*self._used, *self._model.parameters)}
        taken = {plain_name(name): name for name, copies in self._copies.items() if copies}
        for name, copies in self._copies.items():
            other = taken.get(plain_name(name), name)
            if not copies and other != name and other in self._shared:
                raise InputError(f"params: {name!r} and {other!r} are one parameter. Remove one.")
            if plain_name(name) not in known or (
                name in self._model.define and name in self._shared
            ):
                raise unused_error(name, "params", self._model, self._used)
        for name in self._own:
            if name not in self._copies:
                raise unused_error(name, "own", self._model, list(self._copies))

    def finish(self) -> tuple[dict[str, float], dict[str, Prior | WrittenPrior]]:
        """The fixed values and the priors, in the order of params."""
        values = {full: v for copies in self._copies.values() for full, v in copies.items()}
        fixed = {name: value for name, value in values.items() if isinstance(value, float)}
        return fixed, {n: v for n, v in values.items() if isinstance(v, Prior | WrittenPrior)}


def _with_parents(used: Mapping[str, str], values: Mapping[str, Value]) -> dict[str, str]:
    """Adds the names in the priors of those that are used."""
    written = {plain_name(n): v for n, v in values.items() if isinstance(v, WrittenPrior)}
    found, pending = dict(used), list(used) if written else []
    for name in pending:
        prior = written.get(plain_name(name))
        for parent in prior.names if prior else ():
            if parent not in found and prior:
                found[parent] = f"params, the prior of {name!r} ({shown(prior.text)})"
                pending.append(parent)
    return found
