"""From a file, through libsbml's objects, to a `Network`."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

from odevar.base.checks import shown
from odevar.base.escaping import printable
from odevar.definition.terms import DELAY_RECIPE
from odevar.exceptions import InputError
from odevar.readers.sbml.composition import flattened
from odevar.readers.sbml.consistency import check_network
from odevar.readers.sbml.flattening_repairs import LOCAL_SUFFIX
from odevar.readers.sbml.library import load_libsbml, parsed
from odevar.readers.sbml.markup import COMP, read_markup, write_markup
from odevar.readers.sbml.mathematics import OPERATORS
from odevar.readers.sbml.network import (
    EventRecord,
    Function,
    Network,
    Participant,
    Postfix,
    Quantity,
    Reaction,
    Step,
)
from odevar.readers.sbml.screening import RATE_OF, screen
from odevar.readers.sbml.units import drop_idle_conversions

_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1.0,
    "CONSTANT_FALSE": 0.0,
    "NAME_AVOGADRO": 6.02214179e23,  # as level 3 fixes it, not today's value
}


@contextlib.contextmanager
def naming(source: str) -> Iterator[None]:
    """Start each message with the file's name."""
    try:
        yield
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{source}{joint}{error}") from None


def read_network(path: str | os.PathLike[str]) -> Network:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise InputError(f"path must name an SBML file, not {shown(path)}.")
    if os.fsdecode(path).lstrip().startswith(("<", "http://", "https://")):
        raise InputError(f"path must name a local file, not {shown(path)}. Save the model first.")
    libsbml = load_libsbml()
    file, source = Path(os.path.expanduser(os.fsdecode(path))), printable(os.fsdecode(path))
    with naming(source):
        root = read_markup(file)
        level, version = screen(root)
        main = [child for child in root.children if child.space != COMP]
        if [child.tag for child in main] != ["model"]:
            raise InputError("an SBML file must hold exactly one <model>, and nothing beside it.")
        model, name = main[0], main[0].attributes.get("id", "")
        drop_idle_conversions(model)
        if composed := any(element.space == COMP for element in model.walk()):
            if level != 3:
                raise InputError("the package 'comp' needs level 3.")
            model = flattened(model, root, file)
        model.children = [c for c in model.children if c.tag != "listOfUnitDefinitions"]
        for element in model.walk():
            element.attributes.pop("metaid", None)
        document = parsed(write_markup([model], level, version), with_lines=not composed)
        network = _Reader(libsbml, Network(name, source), not composed).read(document.getModel())
        check_network(network)
    return network


class _Reader:
    def __init__(self, libsbml: Any, network: Network, with_lines: bool) -> None:
        self._libsbml, self._network, self._with_lines = libsbml, network, with_lines
        self._steps = {libsbml.AST_NAME_TIME: Step("time")}
        for name, value in _CONSTANTS.items():
            self._steps[getattr(libsbml, f"AST_{name}")] = Step("number", value)
        self._operators = {
            getattr(libsbml, constant): name
            for name in OPERATORS
            for group in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
            if hasattr(libsbml, constant := f"AST_{group}{name.upper()}")
        }

    def read(self, model: Any) -> Network:
        network = self._network
        for function in model.getListOfFunctionDefinitions():
            self._add(network.functions, function, self._function(function))
        points = set()  # compartments of no dimension and no size, in which species are amounts
        for compartment in model.getListOfCompartments():
            size = compartment.getSize() if compartment.isSetSize() else None
            quantity = Quantity("compartment", size, compartment.getConstant())
            self._add(network.quantities, compartment, quantity)
            if compartment.getSpatialDimensionsAsDouble() == 0 and size is None:
                name = compartment.getId()
                if model.getInitialAssignment(name) is None and model.getRule(name) is None:
                    points.add(name)
        for species in model.getListOfSpecies():
            self._add(network.quantities, species, self._species(species, model, points))
        for parameter in model.getListOfParameters():
            quantity = Quantity("parameter", _value(parameter), parameter.getConstant())
            self._add(network.quantities, parameter, quantity)
        for reaction in model.getListOfReactions():
            self._add(network.reactions, reaction, self._reaction(reaction))
        for assignment in model.getListOfInitialAssignments():
            self._assign(network.initial_assignments, assignment.getSymbol(), assignment)
        for rule in model.getListOfRules():
            if rule.isAlgebraic() and rule.isSetMath():
                self._refuse(rule, "algebraic rules are not supported. Use an assignment rule.")
            rules = network.rate_rules if rule.isRate() else network.assignment_rules
            self._assign(rules, rule.getVariable(), rule)
        for constraint in model.getListOfConstraints():
            if constraint.isSetMath():
                self._refuse(constraint, "constraints are not supported. Remove this one.")
        for number, event in enumerate(model.getListOfEvents(), 1):
            self._event(event, shown(event.getId()) if event.isSetId() else f"number {number}")
        return network

    def _refuse(self, element: Any, reason: str) -> NoReturn:
        raise InputError(f"line {element.getLine()}: {reason}" if self._with_lines else reason)

    def _add(self, records: dict[str, Any], element: Any, record: object, name: str = "") -> None:
        name = name or element.getId()
        if not element.getId():
            self._refuse(element, f"this {element.getElementName()} has no id.")
        if self._network.kind(name) or name in self._network.functions:
            self._refuse(element, f"the id {shown(name)} is used twice.")
        records[name] = record

    def _assign(self, formulas: dict[str, Postfix], target: str, element: Any) -> None:
        if (formula := self._formula(element)) is not None:
            if target in formulas:
                self._refuse(element, f"{shown(target)} has a second {element.getElementName()}.")
            formulas[target] = formula

    def _function(self, function: Any) -> Function:
        if function.isSetMath() and not function.getMath().isLambda():
            self._refuse(function, f"the function {shown(function.getId())} must be a <lambda>.")
        names = tuple(function.getArgument(i).getName() for i in range(function.getNumArguments()))
        if len(set(names)) < len(names):
            self._refuse(function, f"the function {shown(function.getId())} repeats an argument.")
        body = function.getBody()
        return Function(names, None if body is None else self._postfix(body, function, {}))

    def _species(self, species: Any, model: Any, points: set[str]) -> Quantity:
        value = None
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            self._refuse(species, f"{shown(species.getId())} has two initial values.")
        elif species.isSetInitialAmount():
            value = species.getInitialAmount()
        elif species.isSetInitialConcentration():
            value = species.getInitialConcentration()
        is_amount = species.getHasOnlySubstanceUnits() or species.getCompartment() in points
        return Quantity(
            "species",
            value,
            species.getConstant(),
            compartment=species.getCompartment(),
            means_concentration=not is_amount,
            given_as_concentration=species.isSetInitialConcentration(),
            boundary=species.getBoundaryCondition(),
            conversion_factor=species.getConversionFactor() or model.getConversionFactor() or None,
        )

    def _reaction(self, reaction: Any) -> Reaction:
        law, scope, local = reaction.getKineticLaw(), f"{reaction.getId()}.", {}
        for index in range(0 if law is None else law.getNumParameters()):
            parameter = law.getParameter(index)
            quantity = Quantity("parameter", _value(parameter), constant=True)
            local[parameter.getId()] = name = scope + parameter.getId().removesuffix(LOCAL_SUFFIX)
            self._add(self._network.quantities, parameter, quantity, name)
        sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
        participants = [
            Participant(reference.getSpecies(), sign, self._stoichiometry(reference))
            for sign, side in sides.items()
            for reference in side
        ]
        return Reaction(self._formula(law, local), tuple(participants), reaction.getReversible())

    def _stoichiometry(self, reference: Any) -> Postfix:
        is_old = reference.getLevel() == 2
        value = reference.getStoichiometry() if is_old or reference.isSetStoichiometry() else None
        formula = self._formula(reference.getStoichiometryMath()) if is_old else None
        if reference.isSetId():
            constant = formula is None if is_old else reference.getConstant()
            quantity = Quantity("stoichiometry", value, constant)
            self._add(self._network.quantities, reference, quantity)
            if formula is not None:
                self._network.assignment_rules[reference.getId()] = formula
            return (Step("name", reference.getId()),)
        if value is None:
            self._refuse(
                reference,
                f"the stoichiometry of {shown(reference.getSpecies())} is not given, and level 3 "
                'has no default. Add stoichiometry="1".',
            )
        return formula or (Step("number", value),)

    def _event(self, event: Any, label: str) -> None:
        trigger, condition = event.getTrigger(), self._formula(event.getTrigger())
        assignments: dict[str, Postfix] = {}
        for assignment in event.getListOfEventAssignments():
            self._assign(assignments, assignment.getVariable(), assignment)
        if condition is not None and assignments:
            record = EventRecord(
                label,
                condition,
                assignments,
                delay=self._formula(event.getDelay()),
                priority=self._formula(event.getPriority()),
                persistent=trigger.getPersistent(),
                fires_at_start=not trigger.getInitialValue(),
                values_from_trigger_time=event.getUseValuesFromTriggerTime(),
            )
            self._network.events.append(record)

    def _formula(self, element: Any, local: Mapping[str, str] | None = None) -> Postfix | None:
        if element is None or not element.isSetMath():
            return None
        return self._postfix(element.getMath(), element, local or {})

    def _postfix(self, tree: Any, element: Any, local: Mapping[str, str]) -> Postfix:
        steps, pending = [], [tree]
        while pending:
            node = pending.pop()
            count = node.getNumChildren()
            steps.append(self._step(node, count, element, local))
            if steps[-1].operands != count:
                self._refuse(element, f"{shown(node.getName())} is applied, but is no function.")
            pending += map(node.getChild, range(count))
        return tuple(reversed(steps))

    def _step(self, node: Any, count: int, element: Any, local: Mapping[str, str]) -> Step:
        libsbml, kind = self._libsbml, node.getType()
        if kind == libsbml.AST_NAME:
            name = node.getName()
            return Step("name", local.get(name, name))
        if kind in self._operators:
            return Step("operator", self._operators[kind], count)
        if kind in self._steps:
            return self._steps[kind]
        if node.isNumber():
            return Step("number", node.getValue())
        if kind == libsbml.AST_FUNCTION and node.getName() != RATE_OF:
            return Step("call", node.getName(), count)
        if kind in (libsbml.AST_FUNCTION, libsbml.AST_FUNCTION_RATE_OF):
            return Step("rateOf", "", count)
        if kind == libsbml.AST_FUNCTION_DELAY:
            self._refuse(
                element,
                f"the delay function is not supported. (Delayed events are.) {DELAY_RECIPE}",
            )
        self._refuse(element, f"{shown(node.getName() or 'lambda')} is not supported in a formula.")


def _value(parameter: Any) -> float | None:
    return float(parameter.getValue()) if parameter.isSetValue() else None
