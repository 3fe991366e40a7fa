"""The tables of docs/calibration.md and docs/performance.md, and the figures behind them.

    RECORD_FIGURES=1 python bench/NAME.py ...   # replaces that benchmark's rows, and the tables
    python bench/figures.py                     # writes the tables, after an edit or a merge

Without the variable nothing is recorded, so a trial on a busy machine leaves the manual alone.
When a change outdates a figure, give its row in figures.jsonl the release or commit that it was
measured on, as `"outdated": "0.2.0"`. The table shows that until the row is measured again.
"""

import json
import os
import platform
import re
import shlex
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

from harness import BENCH
from verdicts import line

DATA, DOCS = BENCH / "figures.jsonl", BENCH.parent / "docs"
PAGES = ("calibration", "performance")
HEADER = ["what", "figure", "against", "benchmark", "on"]
TABLE = re.compile(r"(?<=<!-- table -->\n).*(?=<!-- end of table -->\n)", re.DOTALL)


@dataclass(frozen=True)
class Row:
    page: str
    what: str  # a later row with the same words replaces this one
    figure: str
    against: str
    is_miss: bool  # a peer wins, or an answer is wrong or in doubt
    command: str
    machine: str
    outdated: str = ""

    @property
    def script(self):
        return self.command.split()[0]


def processor_name():
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def this_machine():
    from odevar.native import INSTRUCTION_SET

    return f"{processor_name()}, {os.cpu_count()} cores, {INSTRUCTION_SET}"


def span(values, form=".3g"):
    """Such as "3.1 to 4.9", or one number if both ends read the same."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(ordered[end], form) for end in (0, -1)))


def read():
    return [Row(**json.loads(each)) for each in DATA.read_text("utf-8").splitlines()]


def placed(rows, new):
    """In place of the row that it renews, or else after its benchmark's others."""
    if any((row.page, row.what) == (new.page, new.what) for row in rows):
        return [new if (row.page, row.what) == (new.page, new.what) else row for row in rows]
    kin = [i for i, row in enumerate(rows) if (row.page, row.script) == (new.page, new.script)]
    place = kin[-1] + 1 if kin else len(rows)
    return [*rows[:place], new, *rows[place:]]


def record(page, what, figure, against="", is_miss=False):
    """Say in `figure` how many problems or runs it rests on, as options can make them fewer."""
    if page not in PAGES:
        raise ValueError(f"there is no page {page!r}; the pages are {', '.join(PAGES)}")
    if os.environ.get("RECORD_FIGURES", "0") in ("", "0"):
        return
    command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
    rows = placed(read(), Row(page, what, figure, against, bool(is_miss), command, this_machine()))
    lines = (json.dumps(asdict(row), ensure_ascii=False) + "\n" for row in rows)
    DATA.write_text("".join(lines), "utf-8")
    write_pages()


def table(rows):
    machines = dict.fromkeys(row.machine for row in rows)
    letters = {machine: chr(ord("A") + i) for i, machine in enumerate(machines)}
    lines = [line(HEADER), line(["---"] * len(HEADER))]
    for row in rows:
        figure = f"**{row.figure}**" if row.is_miss else row.figure
        where = ", ".join(filter(None, [letters[row.machine], row.outdated]))
        lines.append(line([row.what, figure, row.against, f"`{row.command}`", where]))
    legend = " ".join(f"{letter}: {machine}." for machine, letter in letters.items())
    return "\n".join(["", *lines, "", legend, "", ""])


def page_text(page):
    """The page, with the table that the data give."""
    path, rows = DOCS / f"{page}.md", [row for row in read() if row.page == page]
    text, found = TABLE.subn(lambda _: table(rows), path.read_text("utf-8"))
    if not found:
        raise ValueError(f"{path} lacks the lines <!-- table --> and <!-- end of table -->")
    return text


def write_pages():
    for page in PAGES:
        (DOCS / f"{page}.md").write_text(page_text(page), "utf-8")


if __name__ == "__main__":
    write_pages()
