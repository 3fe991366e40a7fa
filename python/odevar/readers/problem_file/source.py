"""From a file's bytes to nested dicts, within limits."""

import codecs
import itertools
import re
import tomllib
from pathlib import Path
from typing import Any

from odevar.base.checks import shown
from odevar.exceptions import InputError

MAX_BYTES = 4_000_000
MAX_DEPTH = 32
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods")

_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}")


def read_text(path: Path) -> str:
    if path.suffix.lower() in _TABLE_SUFFIXES:
        raise InputError(
            f"{path} is named like a table of data, but a problem file is needed here. "
            "`odevar init` writes one; name the table in it, under [data]."
        )
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {path}: {cause}. Give the path of a problem file; "
            "`odevar init` writes one."
        ) from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_BYTES // 10**6} MB, the limit for a problem file. "
            "Keep long tables in data files."
        )
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8."
        ) from None
    return re.sub(r"\r\n?", "\n", text)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    _check_depth(text, name)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
        if found is None:
            raise InputError(
                f"{name}: this is not valid TOML: {str(error)[:200]}. Check its last lines, and "
                "that every bracket and quote is closed."
            ) from None
        line = text.split("\n")[int(found[2]) - 1].strip()
        raise InputError(
            f"{name}, line {found[2]}: {shown(line)} is not valid TOML ({found[1][:200]}). "
            f"{_advice(found[1], line)}"
        ) from None


def _check_depth(text: str, name: str) -> None:
    """tomllib recurses into brackets, and is quadratic in the parts of a dotted key."""
    bare = _STRING_OR_COMMENT.sub("s", text)
    depths = itertools.accumulate(1 if c in "[{" else -1 for c in re.findall(r"[][{}]", bare))
    if max(depths, default=0) > MAX_DEPTH or _LONG_DOTTED_KEY.search(bare):
        raise InputError(
            f"{name}: tables or lists are nested more than {MAX_DEPTH} deep. "
            "Look for brackets that are not closed."
        )


def _advice(cause: str, line: str) -> str:
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        return "Give each key and table once."
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return 'Use straight quotes (") in place of curly ones.'
    if "\\" in line:
        return "Write a path with / in place of \\."
    if line.count("{") > line.count("}"):
        return "A { table } must end on the line where it starts."
    if re.search(r"=\s*-?(\.\d|\d+[,.](\s|$)|\d+,\d)", line):
        return "Write numbers like 0.5, with a digit on each side of the point."
    if not line.partition("=")[0].isascii():
        return 'Put a name with letters beyond a to z in quotes, as in "\u03b2" = 2.'
    return (
        "Each line is key = value. Expressions, priors and file names go in quotes, as in "
        'k = "normal(1, 2)", and so do names with spaces.'
    )
