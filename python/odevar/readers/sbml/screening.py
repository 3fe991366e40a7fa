"""Refuses what libsbml would pass over or misread, and drops what has no mathematical meaning."""

import math
import re

from odevar.base.checks import shown
from odevar.readers.sbml.markup import COMP, CORE, MATH, Element

# libsbml nests a sum of n terms n deep, and then recurses over it.
MAX_HEIGHT = 5_000

_VERSIONS = {"2": "12345", "3": "12"}
_KNOWN_PACKAGES = (COMP, "l3v2extendedmath", "fbc", "distrib", "qual", "multi", "spatial", "arrays")
_PACKAGE_NAMES = {
    "fbc": "flux-balance models",
    "distrib": "distributions",
    "qual": "qualitative models",
    "multi": "multistate species",
    "spatial": "spatial models",
    "arrays": "arrays",
}
_LABELS = ("sboTerm", "name", "fbc charge", "fbc chemicalFormula", "fbc strict", "core units")
_SCHEMA = shown("http://www.w3.org/2001/XMLSchema-instance")
# A function of this id is rateOf. Level 2 has no symbol for that, and libsbml would refuse one.
RATE_OF = "_odevar_rateOf"
SYMBOLS = "http://www.sbml.org/sbml/symbols/"
_ID = re.compile(r"\w+")
_REAL = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.I | re.A)
_CHILDREN = {"piece": 2, "otherwise": 1, "degree": 1, "logbase": 1, "bvar": 1}
_CONSTANTS = ("true", "false", "pi", "exponentiale", "infinity", "notanumber")
_VALUES = ("apply", "piecewise", "ci", "cn", "csymbol", *_CONSTANTS)
_QUALIFIED = {"degree": "root", "logbase": "log"}
_CONTAINERS = ("math", "apply", "piecewise", "lambda", *_CHILDREN)


def screen(root: Element) -> tuple[int, int]:
    """Check and tidy a document in place. Gives the level and version to read it as."""
    if (root.space, root.tag) != (CORE, "sbml"):
        root.refuse(
            f"this is not an SBML file: it starts with {shown(root.tag)}, not SBML's <sbml>."
        )
    level, version = (root.attributes.get(key, "").strip() for key in ("level", "version"))
    if version not in list(_VERSIONS.get(level, "")):
        root.refuse(
            f"SBML level {shown(level)} version {shown(version)} is not supported. Convert the "
            "model to level 2 or to level 3, version 1 or 2."
        )
    for key, value in root.attributes.items():
        package, _, name = key.rpartition(" ")
        if name == "required" and _is_true(value) and package not in _KNOWN_PACKAGES:
            _refuse_package(root, package)
    for child in root.children:
        for element in child.walk():
            _screen_element(element)
    # Version 2 of level 3 only adds to version 1, apart from `fast`, which is gone by now.
    return (3, 2) if level == "3" else (2, int(version))


def _is_true(value: str) -> bool:
    return value.strip() not in ("false", "0")


def _refuse_package(element: Element, package: str) -> None:
    if package in _PACKAGE_NAMES:
        element.refuse(f"{_PACKAGE_NAMES[package]} (the package {package!r}) are not supported.")
    element.refuse(f"the package or namespace {package} is not supported.")


def _screen_element(element: Element) -> None:
    attributes = element.attributes
    if element.space not in (CORE, MATH, COMP):
        _refuse_package(element, element.space)
    for key in list(attributes):
        owner = key.rpartition(" ")[0]
        if key in _LABELS or owner == _SCHEMA:
            del attributes[key]
        elif (element.space, owner) == (COMP, CORE):
            attributes[key.rpartition(" ")[2]] = attributes.pop(key)
        elif owner:
            _refuse_package(element, owner)
    if element.space == MATH:
        _screen_math(element)
    else:
        _screen_component(element)


def _screen_component(element: Element) -> None:
    attributes, name = element.attributes, shown(element.attributes.get("id", ""))
    if element.tag == "reaction" and _is_true(attributes.pop("fast", "false")):
        element.refuse(f"fast reactions are not supported, and {name} is one.")
    if any(uri.endswith("annotations/distribution") for uri in element.remarks):
        element.refuse(
            f"the function {name} is a placeholder for {shown(element.remarks[1])}. Random "
            "distributions given by an annotation are not supported."
        )
    if element.tag == "functionDefinition" and _stands_for_rate_of(element):
        argument, rate_of = Element(MATH, "ci", text="x"), Element(MATH, "ci", text=RATE_OF)
        body = [
            Element(MATH, "bvar", children=[argument]),
            Element(MATH, "apply", children=[rate_of, argument]),
        ]
        element.children = [
            Element(MATH, "math", children=[Element(MATH, "lambda", children=body)])
        ]
    seen = set()
    for child in element.children:
        if (child.space == MATH) != (child.tag == "math"):
            child.refuse(
                f"{shown(child.tag)} is misplaced: a formula is one MathML <math> element."
            )
        # Of two, libsbml may keep either.
        if child.tag in seen and not element.tag.startswith("listOf"):
            child.refuse(f"{shown(element.tag)} has {shown(child.tag)} twice.")
        seen.add(child.tag)
    # Level 2 forbids an empty list, and an empty <math> is the same as none.
    element.children = [
        child
        for child in element.children
        if child.children or child.space == COMP or not child.tag.startswith(("listOf", "math"))
    ]


def _stands_for_rate_of(function: Element) -> bool:
    """Where SBML has no rateOf, COPASI and libsbml write a function whose value is NaN."""
    tags = [element.tag for element in function.walk()]
    is_blank = tags[2:] == ["lambda", "bvar", "ci", "notanumber"]
    is_marked = any(uri.endswith("/Derivative") for uri in function.remarks)
    if is_marked and tags.count("bvar") != 1:
        function.refuse("derivatives other than rateOf, which has one argument, are not supported.")
    return is_marked or (is_blank and function.attributes.get("id") == "rateOf")


def _screen_math(element: Element) -> None:
    tag = element.tag
    if tag == "math":
        _check_height(element)
    if tag == "cn":
        _rewrite_number(element)
        return
    url = element.attributes.get("definitionURL", "").strip()
    element.attributes = {"encoding": "text", "definitionURL": url} if tag == "csymbol" else {}
    if tag == "csymbol" and url.removeprefix(SYMBOLS) not in (
        "time",
        "avogadro",
        "rateOf",
        "delay",
    ):
        element.refuse(f"the symbol {shown(url)} is not supported.")
    if tag == "csymbol":
        element.text = url.removeprefix(SYMBOLS)  # only a label, but libsbml needs one
    if tag == "ci" and not _ID.fullmatch(element.text):
        element.refuse(f"{shown(element.text)} is not a valid id.")
    for position, child in enumerate(element.children):
        while _only_wraps(child):
            child = element.children[position] = child.children[0]
        if child.space != MATH or not _may_hold(element, position, child.tag):
            child.refuse(f"{shown(child.tag)} cannot stand at this place in {shown(tag)}.")
    count = len(element.children)
    if count != _CHILDREN.get(tag, count) or (tag == "math" and count > 1):
        element.refuse(f"<{tag}> takes {_CHILDREN.get(tag, 1)} element(s), and has {count}.")
    if tag == "apply" and not count:
        element.refuse("<apply> is empty.")


def _only_wraps(element: Element) -> bool:
    """Some exporters put an <apply> around a value. Around a <ci> it calls that function."""
    inner = [child.tag for child in element.children]
    if len(inner) != 1 or element.space != MATH:
        return False
    is_value = inner[0] in _VALUES and inner[0] != "ci"
    return element.tag == "semantics" or (element.tag == "apply" and is_value)


def _may_hold(parent: Element, position: int, tag: str) -> bool:
    last = position == len(parent.children) - 1
    if parent.tag not in _CONTAINERS or tag in ("math", "sep", "semantics"):
        return False
    if tag in _QUALIFIED:
        return parent.tag == "apply" and position == 1 and parent.children[0].tag == _QUALIFIED[tag]
    if parent.tag == "piecewise":
        return tag == "piece" or (tag == "otherwise" and last)
    if parent.tag == "lambda":
        return tag == "bvar" or (last and tag in _VALUES)
    if parent.tag == "bvar":
        return tag == "ci"
    if parent.tag == "apply" and position == 0:
        return tag not in (*_CONTAINERS, "cn", *_CONSTANTS)
    return tag in _VALUES or (tag, parent.tag) == ("lambda", "math")


def _check_height(formula: Element) -> None:
    pending = [(formula, 0)]
    while pending:
        element, height = pending.pop()
        height += len(element.children)
        if height > MAX_HEIGHT:
            formula.refuse(
                f"this formula is more than {MAX_HEIGHT:,} terms long or deep, which is the "
                "limit. Give parts of it names, with assignment rules."
            )
        pending += [(child, height) for child in element.children if child.children]


def _rewrite_number(element: Element) -> None:
    """libsbml reads "1,5" as 1, rounds e-notation twice and takes integers of 32 bits only."""
    kind = element.attributes.get("type", "real").strip()
    parts = [*(child.text for child in element.children), element.text]
    pair = kind in ("e-notation", "rational")
    shaped = [(child.tag, child.children) for child in element.children] == [("sep", [])] * pair
    if kind == "e-notation":
        parts = ["e".join(parts)]
    if element.attributes.get("base", "10").strip() != "10":
        element.refuse("numbers in a base other than 10 are not supported.")
    if not (shaped and (pair or kind in ("real", "integer")) and all(map(_REAL.fullmatch, parts))):
        element.refuse(f"{shown(' '.join(parts))} is not a number of the type {shown(kind)}.")
    numbers = [_number(float(part)) for part in parts]
    new = applied("divide", *numbers) if kind == "rational" else numbers[0]
    element.tag, element.text, element.children = new.tag, new.text, new.children
    element.attributes = {}


def _number(value: float) -> Element:
    if value == -math.inf:
        return applied("minus", _number(math.inf))
    if not math.isfinite(value):
        return Element(MATH, "infinity" if value > 0 else "notanumber")
    return Element(MATH, "cn", text=repr(value))


def applied(operator: str, *operands: Element) -> Element:
    return Element(MATH, "apply", children=[Element(MATH, operator), *operands])
