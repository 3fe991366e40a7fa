"""From a file's bytes to text."""

import codecs
import re

from odevar.exceptions import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_BINARY = re.compile("[\x00-\x08\ud800-\udfff]")
# Western text has its accents one or two at a time, and only five bytes have no character.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{3}|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


def decode(content: bytes, encoding: str | None, source: str) -> str:
    name = encoding or _detect(content, source)
    try:
        text = content.decode(name)
    except LookupError:
        raise InputError(f'encoding {name!r} is unknown. Try "utf-8" or "cp1252".') from None
    except ValueError as error:
        raise InputError(
            f"{source} is not valid {name!r} text ({error}). Save it as UTF-8, or set encoding."
        ) from None
    if _BINARY.search(text):
        raise _not_text(source)
    return _INVISIBLE.sub("", text).rstrip("\x1a")


def _detect(content: bytes, source: str) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:4096]
    if abs(head[::2].count(0) - head[1::2].count(0)) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        salvaged = content.decode("utf-8", errors="ignore")
        if len(salvaged.encode()) - len(salvaged) > len(content) - len(salvaged.encode()):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source}, line {line}: a character is not UTF-8, though the others are. "
                "Type it again, or set encoding."
            ) from None
        if foreign := _NOT_WESTERN.search(content):
            raise _unknown_code_page(content, foreign.start(), source) from None
        return "cp1252"
    return "utf-8"


def _unknown_code_page(content: bytes, position: int, source: str) -> InputError:
    """A table has too few letters to tell code pages apart, so the guess is only offered."""
    from charset_normalizer import from_bytes

    start = content.rfind(b"\n", 0, position) + 1
    guess = from_bytes(content[start : start + 100_000]).best()
    if guess is None or b"\0" in content:
        return _not_text(source)
    return InputError(
        f"{source} is neither Unicode nor Western European text. Save it as UTF-8, or name its "
        f'code page; it may be encoding="{guess.encoding}".'
    )


def _not_text(source: str) -> InputError:
    return InputError(
        f"{source} is neither text nor an xlsx workbook. Save it as CSV or xlsx, or set encoding."
    )
