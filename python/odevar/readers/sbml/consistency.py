"""The rules of SBML without which a model has no single meaning.

libsbml's own validation is slow on large models, and refuses sound ones for their labels.
"""

from collections.abc import Iterable

from odevar.base.checks import shown
from odevar.exceptions import InputError, did_you_mean
from odevar.readers.sbml.network import Network


def check_network(network: Network) -> None:
    _check_references(network)
    ruled, reacting = network.assignment_rules, network.reacting()
    changers: dict[str, Iterable[str]] = {
        "an assignment rule": ruled,
        "a rate rule": network.rate_rules,
        "an event": sorted(network.event_targets()),
        "a reaction": sorted(reacting),
    }
    for what, targets in {**changers, "an initial assignment": network.initial_assignments}.items():
        for name in targets:
            if name not in network.quantities or "." in name:
                raise InputError(
                    f"{what} sets {shown(name)}, which is no compartment, species, parameter or "
                    f"stoichiometry.{did_you_mean(name, network.quantities)}"
                )
            if what in changers and network.quantities[name].constant:
                raise InputError(
                    f'{shown(name)} is constant, but {what} changes it. Set constant="false".'
                )
            if name in reacting and what.endswith("rule"):
                raise InputError(
                    f"both {what} and a reaction change {shown(name)}. If the rule is meant, set "
                    'boundaryCondition="true".'
                )
            if name in ruled and targets is not ruled:
                raise InputError(
                    f"both an assignment rule and {what} set {shown(name)}. Remove one."
                )


def _check_references(network: Network) -> None:
    def require(name: str | None, kind: str, place: str) -> None:
        if name is not None and network.kind(name) != kind:
            known = [other for other in network.quantities if network.kind(other) == kind]
            raise InputError(
                f"{place}: there is no {kind} {shown(name)}.{did_you_mean(name, known)}"
            )

    for name, quantity in network.quantities.items():
        if quantity.kind == "species":
            require(quantity.compartment, "compartment", f"the species {shown(name)}")
            require(quantity.conversion_factor, "parameter", f"the species {shown(name)}")
    for name, reaction in network.reactions.items():
        for participant in reaction.participants:
            require(participant.species, "species", f"the reaction {shown(name)}")
            if reaction.rate is None and not network.quantities[participant.species].boundary:
                raise InputError(
                    f"the reaction {shown(name)} has no kinetic law, so its rate is unknown. Maps "
                    "and flux-balance models cannot be simulated."
                )
