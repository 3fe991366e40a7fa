"""Vectors in text. Inside sum(...), and in a vector's equation, a vector stands for each entry.

The parser makes a whole sum one name, which is its text. That is spelt out here, once it is known
which names are vectors.
"""

from collections.abc import Container

from odevar.base.checks import shown
from odevar.definition.symbolic.formula import Formula, Formulas, parsed
from odevar.definition.symbolic.parser import EACH_ENTRY, SUM, open_names
from odevar.exceptions import InputError


def is_sum(name: str) -> bool:
    return name.startswith(f"{SUM}(")


def entries_of(name: object, known: Container[str]) -> list[str]:
    """Empty unless `known` has name[0], name[1] and so on, and not the name itself."""
    entries: list[str] = []
    while isinstance(name, str) and name not in known and f"{name}[{len(entries)}]" in known:
        entries.append(f"{name}[{len(entries)}]")
    return entries


def by_entry(text: str, known: Container[str], place: str, size: int = 0) -> list[str]:
    """The text for each entry of its vectors, which must have `size` entries if that is given."""
    names = open_names(text)
    sizes = {name: len(entries_of(name, known)) for name in {name for name, _ in names}}
    vectors = {name: sizes[name] for name, _ in names if sizes[name]}
    size = size or next(iter(vectors.values()), 0)
    if not size:
        raise InputError(
            f"{place}: {shown(text)} has no vector to sum over. It needs states or named "
            "quantities that were given as a list. Write a sum of parameters as a[0] + a[1]."
        )
    if other := [name for name, count in vectors.items() if count != size]:
        raise InputError(
            f"{place}: {other[0]!r} has {vectors[other[0]]} entries, where {size} are needed. "
            f"Use vectors of one size, or name an entry, as in {other[0]}[0]."
        )
    pieces, end = [], 0
    for name, start in names:
        if name in vectors or name.endswith(EACH_ENTRY):
            pieces.append(text[end:start] + name.removesuffix(EACH_ENTRY))
            end = start + len(name)
    return ["".join(f"{piece}[{i}]" for piece in pieces) + text[end:] for i in range(size)]


def spelt_out(name: str, known: Container[str], place: str = "An expression") -> Formula:
    """The value of a sum, given the names of the states, named quantities and inputs."""
    graph, summand = Formulas().graph, name[len(SUM) + 1 : -1]
    if SUM in known and not any(entries_of(each, known) for each, _ in open_names(summand)):
        # The user's names win, and this one is an input.
        time = graph.copy(parsed(summand).nodes)[-1]
        return Formula.of(graph, graph.add("call", (time,), SUM))
    terms = [parsed(text) for text in by_entry(summand, known, place)]
    total = graph.constant(0.0)
    for each in terms:
        total = graph.apply("add", total, graph.copy(each.nodes)[-1])
    mentions = dict.fromkeys(mention for each in terms for mention in each.mentions)
    return Formula(Formula.of(graph, total).nodes, tuple(mentions))
