"""Reactions, written as keys such as "2 A + B -> C" whose values are their total rates."""

import re
from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass
from typing import Any

from odevar.base.frozen import frozen
from odevar.definition.symbolic.vector_text import entries_of
from odevar.definition.terms import Term, check_states, for_each_entry, is_list, term
from odevar.exceptions import InputError

_ARROW = re.compile("->|\N{RIGHTWARDS ARROW}")
_OTHER_ARROW = re.compile(
    "<-|=>|\N{LEFT RIGHT ARROW}|\N{RIGHTWARDS HARPOON OVER LEFTWARDS HARPOON}"
)
_PARTICIPANT = re.compile(r"(?:([0-9]+\.?[0-9]*|\.[0-9]+)\s*\*?\s*)?(.*)", re.DOTALL)
_NOTHING = ("", "0", "\N{EMPTY SET}")
_FORMS = 'Write it as in "2 A + B -> C", "-> S" or "I ->".'

_Side = list[tuple[float, str]]


@dataclass(frozen=True)
class Reaction:
    """`changes` has what one reaction adds to each state that takes part: 0 for a catalyst."""

    changes: Mapping[str, float]
    rate: Term


def is_reaction(key: object, states: Collection[str]) -> bool:
    is_text = isinstance(key, str) and key not in states
    return is_text and bool(_ARROW.search(str(key)) or _OTHER_ARROW.search(str(key)))


def read_reactions(
    written: Mapping[str, Any], states: Collection[str], known: Container[str]
) -> dict[str, Reaction]:
    """Where vectors take part, each entry has a reaction. `known` may hold more vectors."""
    reactions: dict[str, Reaction] = {}
    for key, rates in written.items():
        for each, rate in _by_entry(key, rates, states, known).items():
            if each in reactions:
                raise InputError(f"{place_of(each)} is given twice. Add the rates up.")
            reactions[each] = Reaction(frozen(_changes(each, states)), term(rate, place_of(each)))
    return reactions


def reaction_terms(reactions: Mapping[str, Reaction]) -> dict[str, Term]:
    return {place_of(key): reaction.rate for key, reaction in reactions.items()}


def place_of(key: str) -> str:
    return f"The reaction {key!r}"


def reaction_key(label: str, reactants: _Side, products: _Side) -> str:
    def written(side: _Side) -> str:
        return " + ".join(
            name if n == 1 else f"{n:.17f}".rstrip("0").rstrip(".") + f" {name}" for n, name in side
        )

    parts = label and f"{label}:", written(reactants), "->", written(products)
    return " ".join(filter(None, parts))


def _parts(key: str) -> tuple[str, _Side, _Side]:
    """The label before any colon, the reactants and the products."""
    label, _, scheme = key.rpartition(":")
    if _OTHER_ARROW.search(scheme):
        raise InputError(
            f"{place_of(key)}: the arrow is ->. Write a reversible reaction as two, each with its "
            "own rate."
        )
    sides = _ARROW.split(scheme)
    if len(sides) != 2:
        raise InputError(f"{place_of(key)} must have one arrow, and has {len(sides) - 1}. {_FORMS}")
    return label.strip(), _side(key, sides[0]), _side(key, sides[1])


def _side(key: str, text: str) -> _Side:
    side = []
    for part in () if text.strip() in _NOTHING else text.split("+"):
        match = _PARTICIPANT.fullmatch(part.strip())
        if match is None or not match[2]:
            raise InputError(f"{place_of(key)}: a state is missing in {text.strip()!r}. {_FORMS}")
        side.append((float(match[1] or 1), match[2]))
    return side


def _changes(key: str, states: Collection[str]) -> dict[str, float]:
    changes: dict[str, float] = {}
    for sign, side in zip((-1, 1), _parts(key)[1:], strict=True):
        for number, name in side:
            advice = " Each needs a value in x0, and only a number can stand before one."
            check_states([name], states, place_of(key), advice)
            changes[name] = changes.get(name, 0.0) + sign * number
    if not any(changes.values()):
        raise InputError(f"{place_of(key)} changes nothing. {_FORMS}")
    return changes


def _by_entry(
    key: str, rates: Any, states: Collection[str], known: Container[str]
) -> dict[str, Any]:
    label, *sides = _parts(key)
    sizes = {name: len(entries_of(name, states)) for side in sides for _, name in side}
    vectors = {name: size for name, size in sizes.items() if size}
    if not is_list(rates):
        if not vectors:
            return {key: rates}
        rates = for_each_entry(rates, max(vectors.values()), known, place_of(key))
    if set(vectors.values()) != {len(rates)}:
        raise InputError(
            f"{place_of(key)} has {len(rates)} rates, so its states must be vectors of that size. "
            "Otherwise name their entries, as in S[0], and give one rate."
        )

    def entry(side: _Side, index: int) -> _Side:
        return [(n, f"{name}[{index}]" if name in vectors else name) for n, name in side]

    return {
        reaction_key(label, entry(sides[0], index), entry(sides[1], index)): rate
        for index, rate in enumerate(rates)
    }
