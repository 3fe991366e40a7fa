"""What a report is made of. The template escapes all of it."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 140
_CSS_PIXELS_PER_INCH = 105


@dataclass(frozen=True)
class Table:
    """The first cell of each row names it."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = False
    folded: str = ""  # the words to click on, if it starts hidden


@dataclass(frozen=True)
class Picture:
    png: bytes
    width: int
    caption: str

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> Self:
        content = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # The tables show the name.
            figure.savefig(content, format="png", dpi=_DOTS_PER_INCH)
        return cls(content.getvalue(), round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH), caption)

    @property
    def address(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


@dataclass(frozen=True)
class Listing:
    text: str


@dataclass(frozen=True)
class Chapter:
    anchor: str
    title: str
    parts: Sequence[str | Table | Picture | Listing]  # text is a paragraph
