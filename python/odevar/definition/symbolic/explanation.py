"""Why a function could not be traced, at which line, and what to write instead."""

import linecache
import re
import traceback

from odevar.definition.symbolic.rebinding import is_library
from odevar.definition.symbolic.symbol import NeedsNumberError, NeedsTruthError
from odevar.definition.symbolic.symbol_array import UnsupportedError
from odevar.exceptions import InputError

_NO_VALUE = "t, the states and the parameters have no values while the function is traced"
_BRANCH = (
    f"{_NO_VALUE}, so `if`, `while`, `and`, `or`, `not`, a < t < b and the built-in max and min "
    "cannot decide on them. Write np.where(condition, a, b), (a < t) & (t < b), np.maximum(a, b) "
    "or np.minimum(a, b)."
)
_NUMBER = (
    f"{_NO_VALUE}, so they cannot become plain numbers. Write np.sin for math.sin, and so on; "
    "leave out float() and int(); make an array to fill with np.zeros_like(x); and interpolate a "
    "table with np.interp or ov.Input."
)
_ONE_NUMBER = (
    "a parameter is one number, unless params gives a list for it. Give a list, or give each "
    "number its own argument, as in f(t, x, a, b)."
)
_AS_ARRAY = (
    r"non-iterable Symbol|'Symbol' (object is not (subs|iter)|has no len)|for @: .*'Symbol'"
    r"|'Symbol' object has no attribute '(reshape|shape|size|sum|mean|dot|T|ravel|copy|cumsum)'"
    r"|must be an iterable, not Symbol"
)
_TOO_FEW_DIMENSIONS = (
    r"enough dimensions|zero-dimensional|0-d|0 dimension|at least one dimensional|shape \(\)"
    r"|cannot reshape array of size 1 |as many values as knots"
)
_INDEX = (
    f"{_NO_VALUE}, so they cannot be a size, an index or a mask. Choose with "
    "np.where(condition, a, b), or look up with ov.Input."
)


def explain(error: Exception, function: str, states: int) -> InputError:
    place, line = _last_line_of_the_user(error)
    quoted = f"\n    {line}" if line else ""
    return InputError(
        f"The model function {function}{place}: {_cause(error, line, states)}{quoted}"
    )


def wants_vector(error: Exception) -> bool:
    """Whether one symbol was used as if it were an array."""
    return bool(re.search(_AS_ARRAY, str(error)) or re.search(_TOO_FEW_DIMENSIONS, str(error)))


def _last_line_of_the_user(error: Exception) -> tuple[str, str]:
    place = line = ""
    for frame, number in traceback.walk_tb(error.__traceback__):
        if not is_library(frame.f_globals.get("__name__")):
            file = frame.f_code.co_filename
            place = f", line {number} of {file}"
            line = linecache.getline(file, number, frame.f_globals).strip()
    return place, line


def _cause(error: Exception, line: str, states: int) -> str:
    chain = (error, error.__cause__, error.__context__)
    text = str(error)
    if isinstance(error, UnsupportedError | InputError):
        return text
    if any(isinstance(link, NeedsTruthError) for link in chain):
        return _BRANCH
    if any(isinstance(link, NeedsNumberError) for link in chain):
        if call := re.search(r"\bmath\.(\w+)\(", line):
            name = re.sub(r"^a(?=sin|cos|tan)", "arc", call[1]).replace("pow", "power")
            return f"math.{call[1]} needs a plain number, but {_NO_VALUE}. Write np.{name}."
        return _NUMBER
    if re.search(_AS_ARRAY, text):
        return _ONE_NUMBER
    if re.search(r"indices|as an integer|of integers", text):
        return _INDEX
    if re.search(r"Symbol|dtype\('O'\)|object arrays", text, re.IGNORECASE):
        return f"this call cannot be traced ({text}): {_NUMBER}"
    raised = f"it raised {type(error).__name__}: {text.rstrip('.')}."
    if re.search(r"unpack|out of bounds|shape|broadcast", text):
        return f"{raised} x has {states} entries, one for each state in x0."
    return raised
