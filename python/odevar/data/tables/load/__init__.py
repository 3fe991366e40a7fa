"""Stage 1: from a file to rows of cells. A frame has its columns already: see `frames`."""

import os
from itertools import islice

from odevar.data.tables.grid import MAX_FILE_BYTES, Grid
from odevar.data.tables.load.encoding import decode
from odevar.data.tables.load.text import text_grid
from odevar.data.tables.load.workbook import workbook_grid
from odevar.data.tables.options import Options
from odevar.exceptions import InputError, did_you_mean

_PIECE_BYTES = 1 << 20
_ZIP_START, _OLD_EXCEL_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def load(path: str, options: Options) -> Grid:
    content, source = _read_bytes(path), os.path.basename(path)
    if content.startswith(_ZIP_START):
        return workbook_grid(content, source, options)
    if content.startswith(_OLD_EXCEL_START):
        raise InputError(
            f"{source} is an old .xls workbook or has a password. Save it as plain xlsx or as CSV."
        )
    if content.startswith((b"PAR1", b"ARROW1")) and b"\0" in content:
        raise InputError(
            f"{source} is a Parquet or Arrow file. Read it with polars, pyarrow or pandas, and "
            "give the frame to read_data."
        )
    return text_grid(decode(content, options.encoding, source), source, options)


def _read_bytes(path: str) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            # In pieces, because a pipe has no size and one large read reserves all it asks for.
            pieces = iter(lambda: file.read(_PIECE_BYTES), b"")
            count = 0 if too_large else MAX_FILE_BYTES // _PIECE_BYTES + 1
            content = b"".join(islice(pieces, count))
    except FileNotFoundError:
        folder, name = os.path.split(path)
        hint = did_you_mean(
            name, os.listdir(folder or ".") if os.access(folder or ".", os.R_OK) else ()
        )
        raise InputError(f"There is no file {path!r}.{hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path[:300]!r}: {cause}.") from None
    if too_large or len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB. "
            "Keep only the part to fit."
        )
    return content
