"""A look inside an xlsx file before it is loaded.

The workbook reader allocates every cell up to the farthest one, and shows error cells and formulas
that were never computed as blanks or zeros. This pass bounds the first and finds the others.
"""

import io
import re
import zipfile
from xml.parsers import expat

from odevar.data.tables.grid import MAX_CELLS, MAX_UNPACKED_BYTES, check_size
from odevar.exceptions import InputError

Faults = dict[tuple[int, int], str]

_MAX_PARTS = 10_000
_UNCOMPUTED = "#UNCOMPUTED!"
_REFERENCE = re.compile(r"([A-Za-z]+)([0-9]+)")


class _Part:
    """One XML file of the archive: a sheet, the shared texts, or the index of sheets."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.row = self.column = self.height = self.width = 0
        self.faults: Faults = {}
        self.links: dict[str, str] = {}
        self.sheets: dict[str, str] = {}
        self.shared_lengths: list[int] = []
        self.shared_uses: list[int] = []
        self.results: dict[tuple[int, int], bool] = {}  # whether each formula's is other than 0
        self.awaits_calculation = False
        self._kind: str | None = None
        self._tag = ""

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._tag = tag = name.rpartition(":")[2]
        if tag == "c":
            self._enter_cell(attributes)
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif tag == "f" and self._kind not in (None, "str"):
            self.faults[self.row, self.column] = _UNCOMPUTED
        elif tag == "calcPr":
            on_load = attributes.get("fullCalcOnLoad") in ("1", "true")
            self.awaits_calculation = on_load or attributes.get("calcOnSave") in ("0", "false")
        elif tag == "si":
            self.shared_lengths.append(0)
        elif tag == "sst":
            check_size(self.source, cells=int(attributes.get("uniqueCount", 0)))
        elif tag == "Relationship":
            self.links[attributes.get("Id", "")] = attributes.get("Target", "")
        elif tag == "sheet":
            link = next((value for key, value in attributes.items() if key.endswith(":id")), "")
            self.sheets[attributes.get("name", "")] = link

    def text(self, text: str) -> None:
        if self._tag == "t" and self.shared_lengths:
            self.shared_lengths[-1] += len(text)
        elif self._tag == "v" and text.strip():
            if self.faults.pop((self.row, self.column), None):
                self.results[self.row, self.column] = text.strip() != "0"
            if self._kind == "e":
                self.faults[self.row, self.column] = text
            elif self._kind == "s":
                self.shared_uses.append(int(text))

    def placeholders(self) -> Faults:
        """XlsxWriter stores 0 for each formula. A true 0 has other results in its row or column."""
        rows = {row for (row, _), is_real in self.results.items() if is_real}
        columns = {column for (_, column), is_real in self.results.items() if is_real}
        return {(r, c): _UNCOMPUTED for r, c in self.results if r not in rows and c not in columns}

    def _enter_cell(self, attributes: dict[str, str]) -> None:
        self._kind = attributes.get("t", "n")
        self.column += 1
        if reference := _REFERENCE.fullmatch(attributes.get("r", "")):
            self.row, self.column = int(reference[2]), 0
            for letter in reference[1].upper()[:8]:
                self.column = 26 * self.column + ord(letter) - ord("A") + 1

    def end(self, name: str) -> None:
        # Cells that carry only a format take no room.
        if self._tag != "c" and name.rpartition(":")[2] == "c":
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            if self.height * self.width > MAX_CELLS:
                check_size(self.source, rows=self.height, columns=self.width)


def inspect_archive(content: bytes, source: str) -> dict[str, Faults]:
    """Per sheet, the text of each cell (row, column, from 1) that the reader would leave blank."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{source} is not an xlsx workbook. Save the table as xlsx or CSV.")
        if len(members) > _MAX_PARTS:
            raise InputError(f"{source} has over {_MAX_PARTS:,} parts. Save the sheet alone.")
        _check_unpacked(sum(member.file_size for member in members), source)
        parts = {member.filename: _scan(archive, member, source) for member in members}
    lengths = [length for part in parts.values() for length in part.shared_lengths]
    _check_unpacked(sum(lengths[i] for part in parts.values() for i in part.shared_uses), source)
    check_size(source, cells=sum(part.height * part.width for part in parts.values()))
    links = parts["xl/_rels/workbook.xml.rels"].links
    paths = {
        name: "xl/" + links[link].removeprefix("/").removeprefix("xl/")
        for name, link in parts["xl/workbook.xml"].sheets.items()
        if link in links
    }
    if parts["xl/workbook.xml"].awaits_calculation:
        for part in parts.values():
            part.faults |= part.placeholders()
    return {name: parts[path].faults for name, path in paths.items() if path in parts}


def _scan(archive: zipfile.ZipFile, member: zipfile.ZipInfo, source: str) -> _Part:
    def refuse_entities(*_: object) -> None:
        raise ValueError("it declares XML entities")

    part = _Part(source)
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = part.start, part.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = part.text, refuse_entities
    with archive.open(member) as stream:
        try:
            while chunk := stream.read(1 << 22):
                parser.Parse(chunk)
        except expat.ExpatError:
            # Pictures and printer settings are not XML.
            if member.filename.lower().endswith((".xml", ".rels")) or part.row:
                raise
    return part


def _check_unpacked(size: int, source: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
            "Save only the table to fit."
        )
