"""A table with notes, as plain text and as HTML."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

from odevar.base.escaping import printable

_LINE_WIDTH = 88


class Table:
    """`notes` and `warnings` are plain sentences."""

    def __init__(
        self,
        header: Sequence[str],
        cells: Sequence[Sequence[str]],
        notes: Sequence[str],
        warnings: Sequence[str],
    ) -> None:
        self._tables: list[list[list[str]]] = []
        self._add_table(header, cells)
        self.notes = [printable(note) for note in notes]
        self.warnings = [printable(warning) for warning in warnings]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_rows" in state:  # pickled by release 0.1.0
            rows = state.pop("_rows")
            state["_tables"] = [rows] if rows else []
        self.__dict__.update(state)

    def _add_table(self, header: Sequence[str], cells: Sequence[Sequence[str]]) -> None:
        if cells:
            self._tables.append([[printable(cell) for cell in row] for row in [header, *cells]])

    def __repr__(self) -> str:
        paragraphs = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        wrapped = [
            textwrap.fill(text, _LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for text in paragraphs
        ]
        return "\n\n".join(
            "\n".join(part) for part in (*map(_lines, self._tables), wrapped) if part
        )

    def _repr_html_(self) -> str:
        parts = [*map(_html, self._tables)]
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        parts += [f"<p><strong>Warning:</strong> {html.escape(w)}</p>" for w in self.warnings]
        # These classes keep a notebook from typesetting a name such as $x$.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def number(value: float, spread: float = 0.0) -> str:
    """At least three significant digits, and enough to show two of `spread`."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    power = math.floor(math.log10(abs(value)))
    digits = power - math.floor(math.log10(spread)) + 2 if 0 < spread < math.inf else 3
    digits = min(max(digits, 3), 16)
    if -4 <= power < max(6, digits):
        return f"{value:.{max(digits - 1 - power, 0)}f}"
    return f"{value:.{digits - 1}e}"


def share(value: float) -> str:
    return "under 0.1%" if 0 < value < 0.001 else f"{value:.1%}"


def _html(cells: Sequence[Sequence[str]]) -> str:
    rows = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(cells)], cells, strict=False)
    ]
    head, body = ("".join(f"<tr>{row}</tr>" for row in part) for part in (rows[:1], rows[1:]))
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _lines(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return [_line(row, widths) for row in rows]


def _line(row: Sequence[str], widths: Sequence[int]) -> str:
    gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
    numbers = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
    return "  ".join([row[0] + gaps[0], *numbers])


def _width(text: str) -> int:
    """In a terminal's columns."""
    visible = [c for c in text if not unicodedata.combining(c)]
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)
