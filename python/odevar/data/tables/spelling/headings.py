"""Times that stand side by side in a header: 0, 10, 20; 1/22/20, 1/23/20; Day 1, Day 2; 2h, 4h."""

import re
from datetime import timedelta
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from odevar.data.tables.grid import Cell, as_text
from odevar.data.tables.spelling.cells import is_number, plain, rough_number
from odevar.data.tables.spelling.dates import (
    clock_seconds,
    clock_text,
    is_clock,
    is_date,
    parse_date,
)
from odevar.data.tables.spelling.names import names_time
from odevar.data.tables.spelling.periods import is_period

_NUMBER = r"\d+(?:[.,]\d+)?"
_PREFIXED = re.compile(rf"([^\W\d_]{{1,12}})[ _=.]{{0,3}}(-?{_NUMBER})", re.ASCII)
_TERM = re.compile(rf"({_NUMBER})[ _]?([a-z]+) ?", re.ASCII)
_SECONDS = {
    unit: seconds
    for units, seconds in (
        ("s sec secs seconds", 1),
        ("min mins minutes", 60),
        ("h hr hrs hour hours hpi", 3600),
        ("d day days dpi", 86_400),
        ("wk week weeks", 604_800),
    )
    for unit in units.split()
}


class Run(NamedTuple):
    """Headings of one kind, from `start` up to `stop`, and the times that they stand for."""

    start: int
    stop: int
    kind: str  # "number", "date", "clock", "duration" or "prefixed"
    times: list[Cell]
    word: str = ""  # the prefix or the unit that all of them had

    @property
    def says_time(self) -> bool:
        """Whether these are times by their spelling alone."""
        return names_time(self.word.lower()) if self.kind == "prefixed" else self.kind != "number"

    @property
    def rises(self) -> bool:
        texts = [plain(as_text(time)) for time in self.times]
        readings: list[list[Any]] = [[*map(rough_number, texts)], [*map(clock_seconds, texts)]]
        if self.kind == "date":
            readings = [
                [_instant(text, order) for text in texts] for order in ("dmy", "mdy", "ymd")
            ]
            readings.append([[*map(int, re.findall(r"\d+", text))] for text in texts])
        return any(None not in each and all(a < b for a, b in pairwise(each)) for each in readings)


def longest_run(headings: list[Cell]) -> Run | None:
    headings = _with_unit_on_zero(headings)
    runs, start = [], 0
    for (kind, word), group in groupby(map(_kind, headings)):
        stop = start + len(list(group))
        if kind and stop - start > 1:
            runs.append(Run(start, stop, kind, headings[start:stop], word))
        start = stop
    if not runs:
        return None
    run = max(runs, key=lambda run: len(run.times))
    if run.kind == "prefixed":
        found = (_PREFIXED.fullmatch(as_text(heading)) for heading in run.times)
        return run._replace(times=[each[2] for each in found if each])
    return _from_durations(run) if run.kind == "duration" else run


def _with_unit_on_zero(headings: list[Cell]) -> list[Cell]:
    """In 0, 2h, 4h the first needs no unit."""
    spelt = list(headings)
    for index, (heading, following) in enumerate(pairwise(headings)):
        if heading in ("0", 0) and (terms := _terms(following)):
            spelt[index] = f"0 {terms[0][1]}"
    return spelt


def _kind(heading: Cell) -> tuple[str, str]:
    if isinstance(heading, float) or is_number(heading):
        return "number", ""
    if is_date(plain(heading)) or is_period(heading):
        return "date", ""
    if is_clock(heading):
        return "clock", ""
    if _terms(heading):
        return "duration", ""
    prefixed = _PREFIXED.fullmatch(heading)
    return ("prefixed", prefixed[1]) if prefixed else ("", "")


def _terms(heading: Cell) -> list[tuple[str, str]]:
    """The numbers and units in "1 h 30 min" or "t=2h"."""
    text = re.sub(r"^t ?[=_]? ?", "", as_text(heading).lower())
    if len(text) > 40 or not text or _TERM.sub("", text):
        return []
    terms = _TERM.findall(text)
    return terms if all(unit in _SECONDS for _, unit in terms) else []


def _from_durations(run: Run) -> Run:
    """In one unit they are plain numbers. In several they become clock readings."""
    terms = [_terms(heading) for heading in run.times]
    if len({_SECONDS[unit] for each in terms for _, unit in each}) == 1:
        return run._replace(times=[each[0][0] for each in terms], word=terms[0][0][1])
    seconds = (sum(float(n.replace(",", ".")) * _SECONDS[unit] for n, unit in t) for t in terms)
    return run._replace(times=[clock_text(timedelta(seconds=min(s, 1e12))) for s in seconds])


def _instant(text: str, order: str) -> object:
    date = parse_date(text, order)
    return date and date.replace(tzinfo=None)
