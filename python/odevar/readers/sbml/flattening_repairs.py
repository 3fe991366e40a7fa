"""Rewrites that keep libsbml's flattener from changing what a submodel means."""

from collections.abc import Sequence

from odevar.base.checks import shown
from odevar.exceptions import InputError
from odevar.readers.sbml.markup import CORE, MATH, Element
from odevar.readers.sbml.screening import SYMBOLS, applied

LOCAL_SUFFIX = "__local_to_its_reaction"
_RATE_OF = "_rate_of_while_flattening"


def repair(model: Element, definitions: Sequence[Element]) -> None:
    submodels = [s for each in (model, *definitions) for s in each.listed("listOfSubmodels")]
    converts_time = any("timeConversionFactor" in submodel.attributes for submodel in submodels)
    for definition in definitions:
        _pass_down_conversion_factor(definition)
        _mark_local_parameters(definition)
        if converts_time:
            _refuse_time_in_functions(definition)
        _take_rates_in_own_time(definition)


def _pass_down_conversion_factor(definition: Element) -> None:
    """A submodel's own attributes are dropped, so its species must carry this one."""
    if factor := definition.attributes.pop("conversionFactor", None):
        for species in definition.listed("listOfSpecies"):
            species.attributes.setdefault("conversionFactor", factor)


def _mark_local_parameters(definition: Element) -> None:
    """Otherwise one would hide an outer id of the same name that flattening puts in its law."""
    for law in [element for element in definition.walk() if element.tag == "kineticLaw"]:
        parameters = [p for p in law.listed("listOfLocalParameters") if "id" in p.attributes]
        names = {parameter.attributes["id"] for parameter in parameters}
        for parameter in parameters:
            parameter.attributes["id"] += LOCAL_SUFFIX
        for element in law.walk():
            for operand in element.children[element.tag == "apply" :]:
                if operand.tag == "ci" and operand.text in names:
                    operand.text += LOCAL_SUFFIX


def _symbol(name: str) -> Element:
    attributes = {"encoding": "text", "definitionURL": SYMBOLS + name}
    return Element(MATH, "csymbol", attributes, text=name)


def _is(element: Element, name: str) -> bool:
    return element.attributes.get("definitionURL") == SYMBOLS + name


def _refuse_time_in_functions(definition: Element) -> None:
    for function in definition.listed("listOfFunctionDefinitions"):
        if any(_is(element, "time") or _is(element, "rateOf") for element in function.walk()):
            raise InputError(
                f"the function {shown(function.attributes.get('id'))} uses the time or rateOf, "
                "which is not supported with a timeConversionFactor. Pass it as an argument."
            )


def _take_rates_in_own_time(definition: Element) -> None:
    """Write rateOf(x) as f(x) / f(time), where f stands for rateOf.

    libsbml does not convert rateOf to the submodel's time, and once x has a conversion factor, it
    silently leaves the whole formula unconverted.
    """

    def element(tag: str, *children: Element, text: str = "") -> Element:
        return Element(MATH, tag, children=list(children), text=text)

    rates = [e for e in definition.walk() if e.tag == "apply" and _is(e.children[0], "rateOf")]
    if not rates:
        return
    for rate in rates:
        both = (rate.children[1:], [_symbol("time")])
        calls = [element("apply", element("ci", text=_RATE_OF), *operands) for operands in both]
        rate.children = applied("divide", *calls).children
    x = element("ci", text="x")
    formula = element("lambda", element("bvar", x), element("apply", _symbol("rateOf"), x))
    function = Element(CORE, "functionDefinition", {"id": _RATE_OF}, [element("math", formula)])
    tag = "listOfFunctionDefinitions"
    functions = Element(CORE, tag, children=[*definition.listed(tag), function])
    definition.children = [functions, *(c for c in definition.children if c.tag != tag)]
