"""The states' rates of change, and rateOf."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from odevar.base.checks import shown
from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError
from odevar.readers.sbml.mathematics import Mathematics
from odevar.readers.sbml.network import Holder, Network

_MOST_FACTORS = 200  # around rateOf's id: flattening adds one for each level of submodels


class Rates:
    """`rate_of` gives a name at once, and `requested` defines those names when all is known."""

    def __init__(self, network: Network, formulas: Formulas) -> None:
        self._network, self._formulas = network, formulas
        self.names: dict[str, str] = {}  # the id of which each is the rate

    def equations(
        self, rules: Mapping[str, Symbol], holders: Mapping[str, Holder], math: Mathematics
    ) -> dict[str, Symbol]:
        network, formulas = self._network, self._formulas
        zero = formulas.number(0)
        flows: dict[str, Symbol] = defaultdict(lambda: zero)
        for name, reaction in network.reactions.items():
            # Netted first, so that a catalyst's rate is exactly 0.
            net: dict[str, Symbol] = defaultdict(lambda: zero)
            for participant in reaction.participants:
                count = math(participant.stoichiometry, f"a stoichiometry in {shown(name)}")
                if not network.quantities[participant.species].boundary:
                    net[participant.species] += participant.sign * count
            for species, count in net.items():
                if (formulas.graph.value(count.node) or 0) < 0:
                    flows[species] -= -count * formulas.name(name)
                else:
                    flows[species] += count * formulas.name(name)
        equations = {}
        for name, holder in holders.items():
            quantity, rate = network.quantities[name], rules.get(name, flows[name])
            if name not in rules and rate.node != zero.node:
                if quantity.conversion_factor:
                    rate *= formulas.name(quantity.conversion_factor)
                if quantity.compartment and quantity.means_concentration and not holder.size:
                    rate /= formulas.name(quantity.compartment)
            equations[holder.state] = rate
        return equations

    def rate_of(self, term: Symbol, depth: int = 0) -> Symbol:
        """SBML allows only an id here, but flattening multiplies or divides it by factors."""
        formulas = self._formulas
        kind, operands, name = formulas.graph.nodes[term.node]
        if kind in ("constant", "time"):
            return formulas.number(kind == "time")
        if kind == "name" and self._network.kind(name):
            self.names[f"_{name}.rate"] = name
            return formulas.name(f"_{name}.rate")
        if kind in ("multiply", "divide") and depth < _MOST_FACTORS:
            a, b = (Symbol(term.graph, operand) for operand in operands)
            if self._is_factor(b):
                return self.rate_of(a, depth + 1).apply(kind, b)
            if kind == "multiply" and self._is_factor(a):
                return a.apply(kind, self.rate_of(b, depth + 1))
        raise InputError(
            "rateOf takes the id of a species, compartment, parameter or stoichiometry."
        )

    def _is_factor(self, term: Symbol) -> bool:
        graph, quantities = term.graph, self._network.quantities
        return all(
            kind in ("multiply", "divide", "constant")
            or (self._network.kind(name) == "parameter" and quantities[name].constant)
            for kind, _, name in (graph.nodes[index] for index in graph.reachable([term.node]))
        )

    def requested(
        self,
        equations: Mapping[str, Symbol],
        holders: Mapping[str, Holder],
        moving: Collection[str],
    ) -> dict[str, Symbol]:
        name_of = self._formulas.name

        def rate(name: str, asked: str) -> Symbol:
            if name not in moving:
                return self._formulas.number(0)
            if name not in holders:
                raise InputError(
                    f"rateOf({shown(asked)}) needs the rate of {shown(name)}, which an assignment "
                    "rule or a kinetic law gives. SBML does not allow that: use a rate rule."
                )
            state, size = holders[name]
            if size is None:
                return equations[state]
            diluted: Symbol = (equations[state] - name_of(name) * rate(size, asked)) / name_of(size)
            return diluted

        return {helper: rate(name, name) for helper, name in self.names.items()}
