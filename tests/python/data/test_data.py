import csv
import io
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from odevar.base.escaping import spreadsheet_safe
from odevar.data import Data
from odevar.exceptions import InputError


@pytest.fixture
def dosing():
    return Data(
        [2, 0.5, 2, 1],
        {"Drug conc": [0.05, None, 9, 1.5], "id": [7, 3, 7, 3]},
        censored={"Drug conc": [-1, 0, 1, 0]},
        labels={"arm": ["=a", "b", "b, c", "b"]},
        time_name="hour",
        source="pk.csv",
        lines=[3, 4, 6, 7],
    )


def test_rows_keep_their_order_and_text_is_kept_apart(dosing):
    assert dosing.t.tolist() == [2, 0.5, 2, 1]
    assert dosing.columns == ["Drug conc", "id"]
    assert_array_equal(dosing["Drug conc"], [0.05, np.nan, 9, 1.5])
    assert dosing["id"].tolist() == [7, 3, 7, 3]
    assert dosing.censoring("Drug conc").tolist() == [-1, 0, 1, 0]
    assert dosing.labels == {"arm": ("=a", "b", "b, c", "b")}
    assert [dosing.place(row) for row in (1, 3)] == [
        "pk.csv, line 4 (row 2)",
        "pk.csv, line 7 (row 4)",
    ]
    assert len(dosing) == 4
    assert "id" in dosing
    assert "arm" not in dosing
    assert repr(dosing) == "Data(4 rows, 'hour' from 0.5 to 2, columns 'Drug conc', 'id')"


def test_input_is_copied_and_stays_read_only_through_pickling():
    t, y = np.array([1.0, 2.0]), np.array([3.0, 4.0])
    data = Data(t, {"y": y})
    t[0] = y[0] = 99
    for each in (data, pickle.loads(pickle.dumps(data))):
        assert (each.t[0], each["y"][0]) == (1, 3)
        assert not each.t.flags.writeable
        assert not each["y"].flags.writeable


def test_notes_and_a_steady_state_survive_selecting_and_strict_json():
    data = Data([1, np.inf], {"y": [1, 2]}, notes=["A guess."]).select([1])
    again = Data.from_dict(json.loads(json.dumps(data.to_dict(), allow_nan=False)))
    assert (again.t.tolist(), again.notes) == ([np.inf], ("A guess.",))


def test_none_and_masked_values_are_missing():
    data = Data([1, 2], {"a": [None, 1], "b": np.ma.array([5, 6], mask=[False, True])})
    assert_array_equal([data["a"], data["b"]], [[np.nan, 1], [5, np.nan]])


def test_true_marks_a_value_below_its_limit():
    data = Data([1, 2], {"a": [1, 2], "b": [1, 2]}, censored={"a": np.array([True, False])})
    assert data.censoring("a").tolist() == [-1, 0]
    assert data.censoring("b").tolist() == [0, 0]


@pytest.mark.parametrize(
    ("t", "columns", "extra", "message"),
    [
        ([], {"y": []}, {}, "no rows"),
        ([1, np.nan], {"y": [1, 2]}, {}, "row 2: the time is missing"),
        ([1, 2], {"y": [1, np.inf]}, {}, "row 2: 'y' is infinite"),
        ([1, 2], {"y": [1]}, {}, "2 times but 1 values in column 'y'"),
        ([1, 2], {"y": [[1, 2], [3, 4]]}, {}, r"shape \(2, 2\)"),
        ([1, 2], {"y": [[1], [3, 4]]}, {}, "real numbers"),
        ([1], {"y": ["abc"]}, {}, "real numbers"),
        ([1], {"y": [1j]}, {}, "real numbers"),
        (np.array(["2020-01-01"], "M8[D]"), {"y": [1]}, {}, "read_data"),
        ([1], [1], {}, "must map names to values"),
        ([1], {}, {}, "no numeric column"),
        ([1], {"t": [1]}, {}, "Two columns are named 't'"),
        ([1], {"conc": [1]}, {"censored": {"cnoc": [1]}}, "Did you mean 'conc'"),
        ([1], {"y": [1]}, {"censored": {"y": [2]}}, "must be -1"),
        ([1], {"y": [None]}, {"censored": {"y": [True]}}, "detection limit"),
        ([1], {"y": [1]}, {"labels": {"arm": "a"}}, "one text per time"),
    ],
)
def test_bad_input_is_named(t, columns, extra, message):
    with pytest.raises(InputError, match=message):
        Data(t, columns, **extra)


def test_names_resolve_across_case_and_spacing_but_an_exact_match_wins(dosing):
    assert dosing.resolve("DRUG_CONC") == "Drug conc"
    both = Data([1], {"ab": [1], "AB": [2]})
    assert both["AB"][0] == 2
    with pytest.raises(InputError, match="could be 'ab', 'AB'"):
        both.resolve("Ab")


def test_a_misspelt_name_is_a_key_error_with_a_suggestion(dosing):
    with pytest.raises(KeyError, match=r"^pk\.csv: .*Did you mean 'Drug conc'"):
        dosing["drug cnc"]


def test_asking_for_a_text_column_names_the_cell_that_is_not_a_number():
    data = Data([1, 2], {"y": [1, 2]}, labels={"od": ["0,5", "high"]})
    with pytest.raises(InputError, match="row 2: column 'od' is text, because 'high'"):
        data["od"]


def test_selected_rows_remember_where_they_came_from(dosing):
    assert Data([1], {"y": [1]}).place(0) == "row 1"
    for rows in ([2, 3], slice(2, None), [False, False, True, True]):
        part = dosing.select(rows)
        assert part.place(0) == "pk.csv, line 6 (row 3)"
        assert part.censoring("Drug conc").tolist() == [1, 0]
    with pytest.raises(InputError, match="of the 4 rows"):
        dosing.select([4])


def test_split_follows_first_appearance_and_drops_the_ids(dosing):
    parts = dosing.split("ID")
    assert [(id_, part.t.tolist()) for id_, part in parts.items()] == [
        ("7", [2, 2]),
        ("3", [0.5, 1]),
    ]
    assert parts["7"].columns == ["Drug conc"]
    assert list(dosing.split("arm")) == ["=a", "b", "b, c"]
    with pytest.raises(InputError, match=r"line 4 .* is empty"):
        dosing.split("Drug conc")


def test_csv_shows_limits_blanks_and_defused_formulas(dosing):
    assert dosing.to_csv() == (
        'hour,Drug conc,id,arm\n2,<0.05,7,\'=a\n0.5,,3,b\n2,>9,7,"b, c"\n1,1.5,3,b\n'
    )


@pytest.mark.parametrize("text", ["=cmd()", "+1", "-x", "@SUM(A1)", "\tx", " =1"])
def test_formulas_get_a_leading_apostrophe(text):
    assert spreadsheet_safe(text) == "'" + text


def test_a_carriage_return_in_a_label_cannot_start_a_new_csv_row():
    text = Data([1], {"y": [2]}, labels={"note": ["a\r=cmd()"]}).to_csv()
    assert len(list(csv.reader(io.StringIO(text, newline="")))) == 2


def test_a_saved_selection_keeps_its_places_limits_and_labels(dosing):
    again = Data.from_dict(json.loads(json.dumps(dosing.select([2]).to_dict())))
    assert again.place(0) == "pk.csv, line 6 (row 3)"
    assert again.to_csv() == 'hour,Drug conc,id,arm\n2,>=9,7,"b, c"\n'
    with pytest.raises(InputError, match="to_dict"):
        Data.from_dict({"t": [1]})


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=8))
def test_strict_json_loses_nothing(values):
    saved = json.dumps(Data(range(len(values)), {"y": values}).to_dict(), allow_nan=False)
    assert_array_equal(Data.from_dict(json.loads(saved))["y"], values)
