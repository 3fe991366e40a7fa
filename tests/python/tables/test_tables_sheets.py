"""Workbooks and DataFrames."""

import datetime
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter
from openpyxl import Workbook

from odevar.data.tables import read_data
from odevar.data.tables.grid import MAX_UNPACKED_BYTES
from odevar.exceptions import InputError

TABLE = [["t", "y"], [1, 1.234], [2, "<0,05"]]


@pytest.fixture
def save(tmp_path):
    def save(far_cell=None, **sheets):
        book = Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            if far_cell:
                sheet[far_cell] = 1
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_a_table_is_found_among_titles_margins_and_a_sheet_of_notes(save):
    rows = [["Run 3"], [], *([None, *row] for row in TABLE), [], [None, "Measured by Ann"]]
    data = read_data(save(About=[["Read me"]], Counts=rows))
    assert data.to_csv() == "t,y\n1,1.234\n2,<0.05\n"
    assert data.place(1) == "book.xlsx, sheet 'Counts', line 5 (row 2)"


def test_tables_on_several_sheets_need_the_sheet_option(save):
    path = save(One=TABLE, Two=[["t", "y"], [8, 9]])
    with pytest.raises(InputError, match="sheet='One' or sheet='Two'"):
        read_data(path)
    assert [read_data(path, sheet=sheet).t[0] for sheet in ("two", 2, "1")] == [8, 8, 1]
    with pytest.raises(InputError, match="Did you mean 'Two'"):
        read_data(path, sheet="Twoo")


def test_date_cells_become_days(save):
    rows = [["when", "y"], [datetime.date(2020, 3, 4), 1], [datetime.datetime(2020, 3, 5, 12), 2]]
    assert read_data(save(A=rows), origin=datetime.date(2020, 3, 1)).t.tolist() == [3, 4.5]


@pytest.mark.parametrize(("cell", "shown"), [("#DIV/0!", "#DIV/0!"), ("=A2*2", "#UNCOMPUTED!")])
def test_an_error_or_a_formula_without_a_value_is_not_taken_for_a_blank(save, cell, shown):
    with pytest.raises(InputError, match=f"line 4, column 'y': '{shown}'"):
        read_data(save(A=[*TABLE, [3, cell]]))


def test_a_column_of_formulas_without_values_is_refused(save):
    with pytest.raises(InputError, match=r"line 2, column 'z'.*spreadsheet"):
        read_data(save(A=[["t", "y", "z"], [1, 2, "=B2"], [2, 3, "=B3"]]))


def test_csv_text_pasted_into_one_column_is_split(save):
    assert read_data(save(A=[["t,y"], ["1,2.5"]])).to_csv() == "t,y\n1,2.5\n"


def test_a_cell_in_the_far_corner_is_refused_before_the_sheet_is_allocated(save):
    with pytest.raises(InputError, match="limit"):
        read_data(save(far_cell="XFD1048576", A=TABLE))


def test_a_zip_bomb_is_refused(save):
    path = save(A=TABLE)
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/padding.xml", "w") as member,
    ):
        for _ in range(MAX_UNPACKED_BYTES // 10**7 + 1):
            member.write(b" " * 10**7)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_data(path)


def test_a_damaged_workbook_gives_data_or_an_input_error(save):
    path = save(A=TABLE)
    whole, refused = path.read_bytes(), 0
    for position in np.random.default_rng(0).integers(4, len(whole), 100):
        path.write_bytes(whole[:position] + b"\xff" + whole[position + 1 :])
        try:
            assert read_data(path).t.tolist() == [1, 2]
        except InputError:
            refused += 1
    assert refused


def test_a_dataframe_keeps_numbers_gaps_limits_and_labels():
    frame = pd.DataFrame(
        {
            "arm": pd.Categorical(["a", "b"]),
            "Day": [2, 1],
            "n": pd.array([None, 3], "Int64"),
            "c": ["<0.05", 1.234],
        },
        index=[7, 3],
    )
    assert read_data(frame).to_csv() == "Day,n,c,arm\n2,,<0.05,a\n1,3,1.234,b\n"


@pytest.mark.parametrize(
    ("index", "options"),
    [
        (pd.date_range("2020-01-01", periods=2, freq="36h", tz="UTC"), {}),
        (pd.Index([0, 1.5], name="t"), {}),
        (pd.to_timedelta([0, 90], "min"), {"time_unit": "hours"}),
    ],
)
def test_a_dataframes_index_can_be_the_time(index, options):
    assert read_data(pd.DataFrame({"y": [5, 6]}, index), **options).t.tolist() == [0, 1.5]


def test_an_index_of_weeks_is_the_time():
    weeks = pd.period_range("2020-01-06", periods=2, freq="W")
    assert read_data(pd.DataFrame({"a": [5, 6], "b": [1, 2]}, weeks)).t.tolist() == [0, 7]


def test_a_typo_in_a_dataframe_is_named_by_row():
    with pytest.raises(InputError, match="row 2, column 'y': '3o'"):
        read_data(pd.DataFrame({"t": [1, 2], "y": [2, "3o"]}))


def written_with_formulas(path, results, mode="auto"):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["t", "zero", "y"])
        for row, result in enumerate(results, 1):
            sheet.write_row(row, 0, [row, 0])
            sheet.write_formula(row, 2, f"=A{row + 1}-1", value=result)
    return path


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_the_zeros_that_stand_in_for_uncalculated_formulas_are_refused(tmp_path, mode):
    with pytest.raises(InputError, match=r"line 2, column 'y'.*Recalculate"):
        read_data(written_with_formulas(tmp_path / "b.xlsx", [0, 0, 0], mode))


def test_a_formula_whose_stored_result_is_truly_zero_is_read(tmp_path):
    data = read_data(written_with_formulas(tmp_path / "b.xlsx", [0, 1, 2]))
    assert data.to_csv() == "t,zero,y\n1,0,0\n2,0,1\n3,0,2\n"


@pytest.mark.parametrize(
    ("index", "hare"),
    [
        ([1900, 1901, 1902], [30, 47, 70]),
        (range(1900, 1903), [30, 47, 70]),
        ([0, 5, 10], [9, 4, 7]),
    ],
)
def test_an_unnamed_index_is_the_time_if_no_column_can_be(index, hare):
    data = read_data(pd.DataFrame({"hare": hare, "lynx": [4, 6, 9]}, index))
    assert (data.t.tolist(), data.columns) == (list(index), ["hare", "lynx"])
    assert "index" in data.notes[0]


def test_an_index_that_may_only_number_the_rows_is_asked_about():
    frame = pd.DataFrame({"hare": [30, 47, 70], "lynx": [4, 6, 9]}, [2, 3, 5])
    with pytest.raises(InputError, match="time='index' or time='hare'"):
        read_data(frame)
    assert read_data(frame, time="index").t.tolist() == [2, 3, 5]
    for name in ("day", "x"):
        assert (
            read_data(frame.rename(columns={"hare": name})).to_csv().startswith(f"{name},lynx\n30")
        )


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("mark", [-99.9, "-99.9", np.float32(-99.9)])
def test_single_precision_does_not_hide_a_mark_or_a_value_asked_for(library, mark):
    columns = {"t": [1, 2, 3], "y": [1.5, -99.9, 2], "dose": [0.1, 0.1, 0.2]}
    frame = library({name: np.array(values, np.float32) for name, values in columns.items()})
    data = read_data(frame, missing=mark, where={"dose": 0.1})
    np.testing.assert_array_equal(data["y"], [1.5, np.nan])


@pytest.mark.parametrize("library", [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_polars_and_arrow_frames_keep_dates_gaps_limits_and_labels(library):
    columns = {
        "arm": ["a", None],
        "Date": [datetime.date(2020, 2, 27), datetime.date(2020, 3, 2)],
        "n": [None, 3],
        "x": [float("nan"), 1.234],
        "exact": [Decimal("1.234"), Decimal("2.500")],
        "c": ["<0.05", "7"],
    }
    expected = "Date,n,x,exact,c,arm\n0,,,1.234,<0.05,a\n4,3,1.234,2.5,7,\n"
    assert read_data(library(columns)).to_csv() == expected


def test_a_frame_or_a_sheet_with_times_across_is_turned(save):
    frame = pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["A1", "A2"], [0, 1.234, 20])
    sheet = save(A=[[None, *frame.columns], *map(list, frame.itertuples())])
    for source in (frame, sheet):
        assert read_data(source).to_csv() == "time,A1,A2\n0,1,4\n1.234,2,5\n20,3,6\n"
