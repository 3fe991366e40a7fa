"""From a file's bytes to text."""

import codecs
import contextlib
import re
import unicodedata
from itertools import pairwise

from odevar.base.escaping import printable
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
# The commoner first, since equally likely ones are offered in this order.
_CODE_PAGES = {
    "cp1252": "Western European",
    "cp1251": "Cyrillic",
    "gbk": "Simplified Chinese",
    "cp932": "Japanese",
    "cp949": "Korean",
    "cp950": "Traditional Chinese",
    "cp1250": "Central European",
    "cp1253": "Greek",
    "cp1254": "Turkish",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp874": "Thai",
    "cp1257": "Baltic",
    "koi8-r": "Cyrillic, Unix",
    "cp866": "Cyrillic, DOS",
    "cp850": "Western European, DOS",
    "mac-roman": "Western European, Mac",
}
_OFFERED = 6
_JAPANESE = {"CJK", "HIRAGANA", "KATAKANA"}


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
    """A table has too few letters to tell code pages apart, but its owner can at a glance."""
    start = max(content.rfind(end, 0, position) for end in (b"\n", b"\r")) + 1
    sample = b"\n".join(content[start : start + 20_000].splitlines()[:50])
    readings = {}
    for name in _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            readings[name] = codecs.getincrementaldecoder(name)().decode(sample)
    if not readings or b"\0" in content:
        return _not_text(source)
    likely = sorted(readings, key=lambda name: _oddness(readings[name]))[:_OFFERED]
    lines = [f'  encoding="{n}" ({_CODE_PAGES[n]}): {_excerpt(readings[n])}' for n in likely]
    return InputError(
        f"{source} is not Unicode text, and its code page is not clear. Save it as UTF-8, or set "
        "the encoding in which this line reads right:\n" + "\n".join(lines)
    )


def _oddness(text: str) -> float:
    """The share of characters beyond ASCII that no word would hold where they stand."""
    odd = foreign = 0
    for before, letter in pairwise(" " + text):
        if letter.isascii() and before.isascii():
            continue
        foreign += 1
        script = _script(letter)
        if not letter.isascii() and unicodedata.category(letter)[0] not in "LM":
            odd += letter not in "°±²³"
        elif script == "HALFWIDTH" or (script == "CJK" and not _is_common(letter)):
            odd += 1
        elif before.isalpha() and letter.isalpha():
            mixes = script != _script(before) and {script, _script(before)} - _JAPANESE != set()
            all_accents = script == "LATIN" and not (letter.isascii() or before.isascii())
            odd += mixes or all_accents or (letter.isupper() and not letter.isascii())
    return odd / max(foreign, 1)


def _script(letter: str) -> str:
    return re.split("[ -]", unicodedata.name(letter, ""))[0]


def _is_common(ideograph: str) -> bool:
    """Each national standard puts its everyday characters first."""
    lasts = {"gb2312": 0xD7, "big5": 0xC6, "shift_jis": 0x98}
    return any(
        b"" < ideograph.encode(name, "ignore")[:1] <= bytes([last]) for name, last in lasts.items()
    )


def _excerpt(text: str) -> str:
    line = text.partition("\n")[0]
    start = max(next((i for i, letter in enumerate(line) if not letter.isascii()), 0) - 20, 0)
    return printable(line[start : start + 60])


def _not_text(source: str) -> InputError:
    return InputError(
        f"{source} is neither text nor an xlsx workbook. Save it as CSV or xlsx, or set encoding."
    )
