"""Untrusted XML as a small tree, and back to text.

libsbml recurses without limit and reads what a document type declares, so it is only ever given
text written from this tree.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from odevar.base.checks import shown
from odevar.exceptions import InputError

MAX_BYTES = 50_000_000
MAX_ELEMENTS = 1_000_000
MAX_DEPTH = 1_000
MAX_ATTRIBUTES = 100  # of one element

CORE, MATH, COMP = "core", "MathML", "comp"
_MATH_URI = "http://www.w3.org/1998/Math/MathML"
_COMP_URI = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_CORE_URI = re.compile(r"http://www\.sbml\.org/sbml/level\d(/version\d(/core)?)?")
_PACKAGE_URI = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/version\d+")
_PICTURES = ("layout", "render", "groups")
_COMMENTARY = ("notes", "annotation", "annotation-xml", "message")


@dataclass(eq=False, repr=False)
class Element:
    """`space` is CORE, MATH, a package's name or a URI. Foreign attributes are "space key"."""

    space: str
    tag: str
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Element"] = field(default_factory=list)
    text: str = ""
    line: int = 0
    remarks: tuple[str, ...] = ()  # the URIs that a function's annotation gives as its definition

    def walk(self) -> Iterator["Element"]:
        """This and all below it. An element's children may be replaced when it is yielded."""
        pending = [self]
        while pending:
            element = pending.pop()
            yield element
            pending += reversed(element.children)

    def listed(self, *tags: str) -> list["Element"]:
        """The members of the lists with these tags."""
        return [item for child in self.children if child.tag in tags for item in child.children]

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"line {self.line}: {reason}" if self.line else reason)


def read_markup(path: Path) -> Element:
    """The file's elements, less notes, annotations and diagrams."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a plain file.")
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from None
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b", b"BZh")):
        raise InputError("this is an archive. Unpack it, and give the model's .xml file.")
    return parse_markup(content)


def parse_markup(content: bytes) -> Element:
    if len(content) > MAX_BYTES:
        raise InputError(f"the model has more than {MAX_BYTES:,} bytes, which is the limit.")
    try:
        return _Builder().build(content)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"this is not well-formed XML: {error}.") from None


class _Builder:
    def __init__(self) -> None:
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._open = [Element("", "")]
        self._spaces = {_MATH_URI: MATH}
        self._texts: list[str] = []
        self._skipped = self._count = 0

    def build(self, content: bytes) -> Element:
        parser = self._parser
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text
        parser.Parse(content, True)
        if not self._open[0].children:
            raise InputError("this is not an SBML file.")
        return self._open[0].children[0]

    def _refuse(self, reason: str) -> NoReturn:
        raise InputError(f"line {self._parser.CurrentLineNumber}: {reason}")

    def _doctype(self, *_: object) -> None:
        self._refuse("SBML has no <!DOCTYPE>, and its entities are never expanded. Remove it.")

    def _split(self, name: str) -> tuple[str, str]:
        uri, _, local = name.rpartition(" ")
        if uri not in self._spaces:
            package = _PACKAGE_URI.fullmatch(uri)
            other = package[1] if package else shown(uri)
            self._spaces[uri] = CORE if _CORE_URI.fullmatch(uri) else other
        return self._spaces[uri], local

    def _start(self, name: str, given: dict[str, str]) -> None:
        self._count += 1
        if self._count > MAX_ELEMENTS:
            self._refuse(f"the model has more than {MAX_ELEMENTS:,} elements, which is the limit.")
        if len(self._open) + self._skipped > MAX_DEPTH:
            self._refuse(f"elements are nested more than {MAX_DEPTH:,} deep, which is the limit.")
        space, tag = self._split(name)
        parent = self._open[-1]
        if self._skipped or space in _PICTURES or (tag in _COMMENTARY and space in (CORE, MATH)):
            self._skipped += 1
            if parent.tag == "functionDefinition" and "definition" in given and not parent.remarks:
                parent.remarks = (name.rpartition(" ")[0], given["definition"])
            return
        if len(given) > MAX_ATTRIBUTES:
            self._refuse(f"{shown(tag)} has more than {MAX_ATTRIBUTES} attributes.")
        attributes = {}
        for key, value in given.items():
            owner, local = self._split(key) if " " in key else (space, key)
            if owner not in _PICTURES:
                attributes[local if owner == space else f"{owner} {local}"] = value
        element = Element(space, tag, attributes, line=self._parser.CurrentLineNumber)
        if tag == "sep":
            element.text = self._taken_text()
        elif self._taken_text():
            self._refuse(f"there is stray text before {shown(tag)}.")
        parent.children.append(element)
        self._open.append(element)

    def _text(self, text: str) -> None:
        if not self._skipped:
            self._texts.append(text)

    def _taken_text(self) -> str:
        text = "".join(self._texts).strip()
        self._texts.clear()
        return text

    def _end(self, _: str) -> None:
        if self._skipped:
            self._skipped -= 1
            return
        element = self._open.pop()
        if text := self._taken_text():
            if element.tag not in ("ci", "cn", "csymbol"):
                self._refuse(f"{shown(element.tag)} holds the stray text {shown(text)}.")
            element.text = text


def write_markup(model: list[Element], level: int, version: int, comp: bool = False) -> str:
    """A document of these elements, each on its line of the file where that is possible."""
    uri = f"http://www.sbml.org/sbml/level{level}"
    uri += "" if (level, version) == (2, 1) else f"/version{version}" + "/core" * (level == 3)
    package = f' xmlns:comp="{_COMP_URI}" comp:required="true"' if comp else ""
    parts = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<sbml xmlns="{uri}" level="{level}" version="{version}"{package}>',
    ]
    line = 1
    pending: list[Element | str] = ["</sbml>", *reversed(model)]
    while pending:
        element = pending.pop()
        if isinstance(element, str):
            parts.append(element)
            continue
        prefix = "comp:" if element.space == COMP else ""
        own = "" if element.tag == "modelDefinition" else prefix
        parts.append("\n" * (element.line - line) + f"<{prefix}{element.tag}")
        line = max(line, element.line)
        if element.tag == "math":
            parts.append(f' xmlns="{_MATH_URI}"')
        for key, value in element.attributes.items():
            parts.append(f" {'' if key == 'metaid' else own}{key}={quoteattr(value)}")
        parts.append(">" + escape(element.text))
        pending.append(f"</{prefix}{element.tag}>")
        pending += reversed(element.children)
    return "".join(parts)
