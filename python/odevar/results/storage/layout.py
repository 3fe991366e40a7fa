"""What saving and loading agree on: the format's number, variable names and the checksum."""

import hashlib
import re
from collections.abc import Iterable

FORMAT = 3  # its problem may use parts of the language that an earlier reader would skip
# A best fit has a mark of its own, so that no reader of results takes it for one.
OPTIMUM_MARK, OPTIMUM_FORMAT = "odevar_optimum_format", 3

_RESERVED = ("chain", "draw", "row", "t", "experiment")
_SEAL_MARK = b"odevar sha256 "
_SEAL_LENGTH = len(_SEAL_MARK) + 32


def variable_names(names: Iterable[str]) -> dict[str, str]:
    """A distinct name that netCDF accepts for each. A name that is fine as it is stays."""
    plain = {name: _plain(name) for name in names}
    taken = {*_RESERVED, *(name for name in plain if plain[name] == name)}
    for name, candidate in plain.items():
        if candidate != name or name in _RESERVED:
            while candidate in taken:
                candidate += "_"
            plain[name] = candidate
            taken.add(candidate)
    return plain


def _plain(name: str) -> str:
    printable = "".join(c if c.isprintable() and c != "/" else "_" for c in name[:60]).rstrip()
    return printable if re.match(r"[^\W_]", printable) else f"x{printable}"


def seal(content: bytes | memoryview) -> bytes:
    """What follows the netCDF content, where other readers do not look."""
    return _SEAL_MARK + hashlib.sha256(content).digest()


def has_broken_seal(content: bytes) -> bool:
    """HDF5 can hang on a damaged file. One that another program rewrote has no seal at all."""
    ending = content[-_SEAL_LENGTH:]
    return ending.startswith(_SEAL_MARK) and ending != seal(memoryview(content)[:-_SEAL_LENGTH])
