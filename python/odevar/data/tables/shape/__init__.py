"""Stage 3: keeps the rows that were asked for, and gives each quantity a column."""

from collections import Counter

from odevar.data.tables.grid import Report, Table, quoted
from odevar.data.tables.options import Options
from odevar.data.tables.shape.pivot import pivoted
from odevar.data.tables.shape.transpose import with_time_running_down
from odevar.data.tables.shape.where import selected
from odevar.exceptions import InputError


def shape(table: Table, options: Options, report: Report) -> Table:
    table = with_time_running_down(
        selected(_distinct(table), options.where, report), options, report
    )
    if options.pivot:
        table = pivoted(_distinct(table), *options.pivot, report)
    return _distinct(table)


def _distinct(table: Table) -> Table:
    name, count = Counter(column.name for column in table.columns).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{table.source}: {count} columns are named {quoted(name)}. Give each its own."
        )
    return table
