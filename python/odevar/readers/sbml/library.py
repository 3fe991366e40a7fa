"""The door to python-libsbml, which is an optional dependency."""

import re
from typing import Any

from odevar.base.escaping import printable
from odevar.exceptions import InputError

_LONGEST_MESSAGE = 600


class MissingLibraryError(InputError, ImportError):
    """python-libsbml is not installed."""


def load_libsbml() -> Any:
    try:
        import libsbml
    except ImportError:
        raise MissingLibraryError(
            "Reading SBML needs python-libsbml. Install it with: pip install 'odevar[petab]'"
        ) from None
    return libsbml


def parsed(text: str, with_lines: bool) -> Any:
    """The SBMLDocument of screened text."""
    document = load_libsbml().readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            place = f"line {error.getLine()}: " if with_lines and error.getLine() else ""
            raise InputError(f"{place}this is not valid SBML. {brief(error.getMessage())}")
    return document


def brief(message: str) -> str:
    """libsbml gives the rule, a reference, and then the particulars, if it has any."""
    parts = [part.strip() for part in re.split(r"Reference: .*", message) if part.strip()]
    return printable(" ".join(" ".join(parts[-1:]).split())[:_LONGEST_MESSAGE])
