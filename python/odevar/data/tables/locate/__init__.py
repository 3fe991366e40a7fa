"""Stage 2: finds the table among a file's rows: its header, and where its data end.

Rows are left out only above the header and below the data. One in between is data, or an error.
"""

from odevar.data.tables.grid import Grid, Report, Row, Table, line_ranges
from odevar.data.tables.locate.across import find_row_of_times
from odevar.data.tables.locate.body import find_body, named_columns
from odevar.data.tables.locate.header import find_header
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import count_values


def locate(grid: Grid, options: Options, report: Report) -> Table:
    line = options.header
    if line is None:
        line = find_row_of_times(grid, options)
    header, below = find_header(grid, line)
    units, body = find_body(grid, header, below, options.header is not None, report)
    if header is None and line is None:
        report.note(f"No column names were found, so line {body[0].line} was read as data.")
    used = {row.line for row in (*units, *body, *([header] if header else []))}
    if unused := [
        row.line for row in grid.rows if row.line not in used and _could_be_data(row, body[0])
    ]:
        report.note(f"Left out as notes or totals: {line_ranges(unused)}.")
    return Table(named_columns(grid, header, units, body), grid.delimiter)


def _could_be_data(row: Row, first: Row) -> bool:
    is_full = row.line > first.line and len(row.cells) == len(first.cells) and "" not in row.cells
    return is_full or count_values(row.cells) > 0
