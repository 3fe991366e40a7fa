"""What symbols depend on, through named quantities. Chains may be long, so nothing recurses."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from odevar.definition.symbolic.graph import ARITHMETIC
from odevar.definition.symbolic.symbol import Symbol

TIME = ".time"  # how the time is listed among names; no id has a dot in front


def names_in(term: Symbol) -> set[str]:
    graph = term.graph
    nodes = (graph.nodes[index] for index in graph.reachable([term.node]))
    return {TIME if kind == "time" else name for kind, _, name in nodes if kind in ("time", "name")}


def closure(names: Iterable[str], neighbours: Callable[[str], Iterable[str]]) -> set[str]:
    found = set(names)
    pending = list(found)
    while pending:
        new = set(neighbours(pending.pop())) - found
        found |= new
        pending += new
    return found


def inputs_of(names: Iterable[str], definitions: Mapping[str, Symbol]) -> set[str]:
    """These names, and all that their definitions lead to."""
    return closure(names, lambda name: names_in(definitions[name]) if name in definitions else ())


def users_of(definitions: Mapping[str, Symbol]) -> defaultdict[str, list[str]]:
    """For each name, those whose definitions mention it."""
    users = defaultdict(list)
    for name, term in definitions.items():
        for used in names_in(term):
            users[used].append(name)
    return users


class Substitution:
    """Puts values in place of names. A definition is written out only if it is affected.

    With `at_start`, the initial value of a name is taken as the name itself.
    """

    def __init__(
        self,
        values: Mapping[str, Symbol],
        definitions: Mapping[str, Symbol],
        at_start: bool = False,
    ) -> None:
        self._values, self._definitions = values, definitions
        self._naming = ("name", "initial") if at_start else ("name",)
        self._new: dict[int, int] = {}

    def __call__(self, term: Symbol) -> Symbol:
        graph, new = term.graph, self._new
        pending = [(term.node, False)]
        while pending:
            index, ready = pending.pop()
            kind, operands, payload = graph.nodes[index]
            name = TIME if kind == "time" else payload if kind in self._naming else ""
            if name in self._values:
                new[index] = self._values[name].node
                continue
            if name in self._definitions:
                operands = (self._definitions[name].node,)
            if not ready and index not in new:
                new[index] = index  # which also ends a circle, for the model to refuse
                pending += [(index, True), *((operand, False) for operand in operands)]
            elif ready and (changed := tuple(new[operand] for operand in operands)) != operands:
                if kind in ARITHMETIC:
                    new[index] = graph.apply(kind, *changed)
                else:
                    new[index] = changed[0] if name else graph.look_up(payload, *changed)
        return Symbol(graph, new[term.node])
