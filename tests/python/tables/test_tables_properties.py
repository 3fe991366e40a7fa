"""Whatever the file holds, nothing is dropped quietly and only InputError comes out."""

import contextlib
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from odevar.data.tables import read_data
from odevar.data.tables.grid import MAX_COLUMNS, MAX_FILE_BYTES, MAX_ROWS
from odevar.exceptions import InputError

quick = settings(derandomize=True, deadline=None, max_examples=200)

PIECES = [
    *',,;\t \n\n"#.-<|:0129e\r',
    *("t", "time", "date", "y", "NA", "1,234", "1.5", "2020-01-02", "3/4/20", "1:30", "Total"),
    *("  ", "sep=", "9999-12-31 23:59+23", "0001-01-01", "43892", "\u0663", "(h)", "1e999"),
]
pieces = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
cells = st.lists(st.sampled_from(PIECES), max_size=2).map("".join)
grids = st.lists(st.lists(cells, min_size=2, max_size=3).map(",".join), max_size=5).map("\n".join)
options = st.fixed_dictionaries(
    {},
    optional={
        "header": st.integers(0, 3),
        "time": st.sampled_from(["y", "column 1"]),
        "time_unit": st.just("hours"),
        "origin": st.sampled_from(["2020-01-01", "0001-01-01T00:00+23"]),
        "missing": cells,
    },
)
finite = st.floats(allow_nan=False, allow_infinity=False)
delimiters = st.sampled_from([",", ";", "\t", " "])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **options)

    return read


@settings(quick, max_examples=600)
@given(st.text() | st.binary() | pieces | grids | grids.map("date,y\n{}".format), options)
def test_any_content_gives_data_or_an_input_error(read, content, options):
    with contextlib.suppress(InputError):
        assert read(content, **options).to_csv().count("\n") >= 2


@quick
@given(
    st.lists(st.tuples(finite, finite), min_size=1, max_size=6), delimiters, st.sampled_from(".,")
)
def test_numbers_come_back_exactly_or_the_decimal_mark_is_asked_for(read, rows, delimiter, mark):
    lines = [delimiter.join(f'"{x!r}"'.replace(".", mark) for x in row) for row in rows]
    content = "\n".join([f"t{delimiter}y", *lines])
    try:
        data = read(content)
    except InputError as error:
        assert "decimal=" in str(error)
        data = read(content, decimal=mark)
    assert_array_equal([data.t, data["y"]], list(zip(*rows, strict=True)))


@settings(quick, max_examples=500)
@given(
    st.integers(0, 3),
    st.integers(0, 2),
    st.sampled_from([*"xO ,;.\t-/:", "NA", "ca. "]),
    st.booleans(),
    delimiters,
)
def test_a_typo_never_loses_a_row_or_a_column_quietly(read, row, column, typo, before, delimiter):
    table = [[str(10 * i + j) for j in range(3)] for i in range(1, 5)]
    table[row][column] = typo + table[row][column] if before else table[row][column] + typo
    with contextlib.suppress(InputError):
        data = read("\n".join(map(delimiter.join, [["day", "a", "b"], *table])))
        assert (len(data), data.columns, data.labels) == (4, ["a", "b"], {})


@quick
@given(
    st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\r\n")) | cells, delimiters
)
def test_a_junk_row_never_hides_the_rows_around_it(read, junk, delimiter):
    content = "day,y\n101,5\n{}\n102,6\n103,7\n".replace(",", delimiter).format(junk)
    with contextlib.suppress(InputError):
        assert {101, 102, 103} <= set(read(content).t)


@pytest.mark.parametrize(
    ("row", "count", "message"),
    [("1,2\n", MAX_ROWS + 1, "rows"), ("1,", MAX_COLUMNS + 1, "columns")],
)
def test_a_table_past_a_limit_is_refused(read, row, count, message):
    with pytest.raises(InputError, match=f"limit of [0-9,]+ {message}"):
        read("t,y\n" + row * count)


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_data(tmp_path / "huge.csv")


def test_ten_times_the_rows_take_at_most_ten_times_the_calls(read):
    def calls(rows):
        content = "t,y,note\n" + "".join(f'{i},{i}.5,"a, b"\n' for i in range(rows))
        events = []
        sys.setprofile(lambda frame, event, argument: events.append(None))
        try:
            assert len(read(content)) == rows
        finally:
            sys.setprofile(None)
        return len(events)

    assert calls(10_000) <= 10 * calls(1_000)
