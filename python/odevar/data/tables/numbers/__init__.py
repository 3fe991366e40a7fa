"""Stage 5: tells numbers from text, and reads the numbers."""

from typing import NamedTuple

from odevar.base.cell_hints import cell_hint
from odevar.data.tables.grid import Column, Report, Table, as_text, quoted
from odevar.data.tables.numbers.written import (
    advice,
    as_written,
    read_numbers,
    settle_decimal,
    table_decimal,
)
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import is_missing, is_number
from odevar.data.tables.times.column import starts_with_counter
from odevar.exceptions import InputError

_Numbers = list[tuple[float, int]]  # each cell's value and censoring


class Values(NamedTuple):
    times: list[float]
    values: dict[str, list[float]]
    censored: dict[str, list[int]]
    labels: dict[str, list[str]]
    strict: dict[str, list[float]]  # 1 where a whole number is a limit that is itself ruled out


def read_values(
    clock: Column | None, others: list[Column], table: Table, options: Options, report: Report
) -> Values:
    """`clock` is the time column, if it holds plain numbers."""
    as_labels = {table.column(name).name for name in options.text}
    if starts_with_counter(table.columns):
        as_labels.add(table.columns[0].name)
    numeric = [column for column in others if column.name not in as_labels]
    numbers = _read_numeric(clock, numeric, table.delimiter, options, report)
    times = _exact_times(clock, numbers.pop(clock.name)) if clock else []
    texts = [column for column in others if column.name not in numbers]
    if not numbers:
        raise _nothing_observed(table.source, texts)
    flags = {name: [flag for _, flag in cells] for name, cells in numbers.items()}
    strict = {
        column.name: [
            float(value.is_integer() and flag != 0 and "=" not in as_text(cell))
            for (value, flag), cell in zip(numbers[column.name], column.cells, strict=True)
        ]
        for column in numeric
        if any(flags.get(column.name, ()))
    }
    return Values(
        times,
        {name: [value for value, _ in cells] for name, cells in numbers.items()},
        {name: column for name, column in flags.items() if any(column)},
        {column.name: [*map(as_text, column.cells)] for column in texts},
        {name: column for name, column in strict.items() if any(column)},
    )


def numbers_in(column: Column, table: Table, options: Options, report: Report) -> _Numbers:
    """For a column that must hold numbers."""
    read = _read_numeric(None, [column], table.delimiter, options, report)
    if column.name in read:
        return read[column.name]
    strays = (row for row, c in enumerate(column.cells) if not (is_missing(c) or is_number(c)))
    row = next(strays, 0)
    raise column.fault(row, advice(column, row, is_time=False))


def _read_numeric(
    clock: Column | None,
    columns: list[Column],
    delimiter: str | None,
    options: Options,
    report: Report,
) -> dict[str, _Numbers]:
    in_order = [clock, *columns] if clock else columns
    written = [w for c in in_order if (w := as_written(c, options, required=c is clock))]
    in_table, numbers, guesses = table_decimal(written), {}, []
    for each in written:
        decimal = options.decimal or settle_decimal(each, in_table, delimiter)
        read = read_numbers(each, decimal, options.missing, each.column is clock)
        numbers[each.column.name] = read
        is_shown = options.decimal or in_table or any(each.decimal_rows.values())
        if each.doubtful_rows and not is_shown:
            cell, (value, _) = each.cells[each.doubtful_rows[0]], read[each.doubtful_rows[0]]
            if delimiter != "," or "," in as_text(cell):  # In plain CSV, 1.234 is beyond doubt.
                guesses.append(f"{quoted(cell)} was read as {value:g}. Set decimal if it is not.")
    for guess in guesses[:1]:
        report.note(guess)
    return numbers


def _exact_times(clock: Column, numbers: _Numbers) -> list[float]:
    for row, (_, censored) in enumerate(numbers):
        if censored:
            raise clock.fault(row, "is only a bound. A time must be exact.")
    return [value for value, _ in numbers]


def _nothing_observed(source: str, texts: list[Column]) -> InputError:
    for column in texts:
        for row, cell in enumerate(column.cells):
            if not is_missing(cell) and not is_number(cell):
                cause = "is not a number, and no column but the time holds numbers to fit."
                return column.fault(row, cause + cell_hint(as_text(cell)))
    return InputError(f"{source} has no column of numbers beside the time.")
