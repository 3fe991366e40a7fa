"""A program that flattens a self-contained comp document from standard input to standard output.

libsbml's flattener crashes on some models and takes for ever on others, so it gets a process of
its own.
"""

import sys
from typing import Any

REFUSED = 3  # the exit status with which the output is a message
_COMP_RULES = range(1_010_000, 1_030_000)


def _errors(document: Any) -> list[Any]:
    entries = map(document.getError, range(document.getNumErrors()))
    return [entry for entry in entries if entry.isError() or entry.isFatal()]


def flatten(text: str) -> tuple[int, str]:
    import libsbml

    document = libsbml.readSBMLFromString(text)
    errors = _errors(document)
    if not errors:
        # Units and style change no result, and the reader checks the flat model's mathematics.
        for check in ("UNITS_CONSISTENCY", "MODELING_PRACTICE", "MATHML_CONSISTENCY"):
            document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{check}"), False)
        document.checkConsistency()
        errors = [error for error in _errors(document) if error.getErrorId() in _COMP_RULES]
    if not errors:
        document.getErrorLog().clearLog()
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        status = document.convert(options)
        errors = _errors(document)
        if status == libsbml.LIBSBML_OPERATION_SUCCESS and not errors:
            return 0, libsbml.writeSBMLToString(document)
    specific = [error for error in errors if error.getErrorId() in _COMP_RULES] or errors
    return REFUSED, specific[0].getMessage() if specific else "libsbml gives no reason."


if __name__ == "__main__":
    code, output = flatten(sys.stdin.buffer.read().decode())
    sys.stdout.buffer.write(output.encode())
    sys.exit(code)
