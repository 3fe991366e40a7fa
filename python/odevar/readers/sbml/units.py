"""Early versions of level 2 let attributes ask for a conversion of units. None is ever made."""

import math

from odevar.base.checks import shown
from odevar.readers.sbml.markup import Element

_Unit = tuple[float, dict[str, float]]  # a factor, and the power of each base unit

_BUILT_IN = {"substance": "mole", "time": "second", "volume": "litre", "length": "metre"}
_IN_BASE_UNITS: dict[str, _Unit] = {
    **dict.fromkeys(("litre", "liter"), (1e-3, {"metre": 3})),
    "meter": (1, {"metre": 1}),
    "area": (1, {"metre": 2}),
    "gram": (1e-3, {"kilogram": 1}),
    "dimensionless": (1, {}),
}
_TRUE = ("true", "1")
_SIZES = {"0": "dimensionless", "1": "length", "2": "area", "3": "volume"}
# Each element's attributes, with the unit that asks for no conversion; "" is its compartment's.
_ASKING = {
    "kineticLaw": {"timeUnits": "time", "substanceUnits": "substance"},
    "event": {"timeUnits": "time"},
    "species": {"spatialSizeUnits": ""},
}


def drop_idle_conversions(model: Element) -> None:
    """Removes those attributes where they convert nothing, and refuses the others."""
    defined = {each.attributes.get("id"): each for each in model.listed("listOfUnitDefinitions")}
    sizes = {
        given.get("id"): given.get("units") or _SIZES.get(given.get("spatialDimensions", "3"), "")
        for given in (each.attributes for each in model.listed("listOfCompartments"))
    }

    reacting = {e.attributes.get("species") for e in model.walk() if e.tag == "speciesReference"}

    def has_no_amount(element: Element) -> bool:
        """The unit of size only turns an amount into a concentration."""
        given = element.attributes
        is_moved = given.get("id") in reacting and given.get("boundaryCondition") not in _TRUE
        return element.tag == "species" and not is_moved and "initialAmount" not in given

    def meaning(name: str) -> _Unit:
        return _product(defined[name]) if name in defined else _named(_BUILT_IN.get(name, name))

    for element in model.walk():
        for key, usual in _ASKING.get(element.tag, {}).items():
            usual = usual or sizes.get(element.attributes.get("compartment"), "")
            if (given := element.attributes.pop(key, usual)) == usual or has_no_amount(element):
                continue
            (factor, powers), (usual_factor, usual_powers) = meaning(given), meaning(usual)
            if powers != usual_powers or not math.isclose(factor, usual_factor):
                element.refuse(
                    f"{key} on a {element.tag} asks for a conversion between {shown(given)} and "
                    f"{shown(usual)}, which is not supported. Restate it in {shown(usual)}."
                )


def _named(kind: str) -> _Unit:
    return _IN_BASE_UNITS.get(kind, (1, {kind: 1}))


def _product(definition: Element) -> _Unit:
    factor, powers = 1.0, dict[str, float]()
    for unit in definition.listed("listOfUnits"):
        given = {"multiplier": "1", "scale": "0", "exponent": "1"} | unit.attributes
        own, bases = _named(given.get("kind", ""))
        try:
            exponent = float(given["exponent"])
            size = own * float(given["multiplier"]) * 10 ** float(given["scale"])
            factor *= math.pow(size, exponent)
        except (ValueError, OverflowError):
            unit.refuse("this unit's multiplier, scale and exponent give no number.")
        for base, power in bases.items():
            powers[base] = powers.get(base, 0) + power * exponent
    return factor, {base: power for base, power in powers.items() if power}
