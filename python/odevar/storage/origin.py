"""Which build made a result. A seed gives the same draws only on that one."""

import weakref
from typing import NamedTuple

from odevar.native import core
from odevar.results.result import Result


class Origin(NamedTuple):
    version: str
    instruction_set: str


LOADED: "weakref.WeakKeyDictionary[Result, Origin]" = weakref.WeakKeyDictionary()


def origin_of(result: Result) -> Origin:
    from odevar import __version__

    return LOADED.get(result) or Origin(__version__, core.__name__.rpartition("_core_")[2])
