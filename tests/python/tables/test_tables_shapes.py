"""Long tables, times across the header, and instruments' exports. Here " / " ends a line."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from odevar.data.tables import read_data
from odevar.exceptions import InputError

AS_FOUND = Path(__file__).parents[3] / ".." / "shared" / "data" / "as_found"
WELLS = "A1,0.1,0.2,0.4 / A2,0.1,0.3,0.5"
TURNED = "A1,A2 / 0,0.1,0.1 / 10,0.2,0.3 / 20,0.4,0.5"


def lines(text):
    return [line.strip() for line in re.split(r"(?<= )/(?= )", text)]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("shapes") / "d.csv"

    def read(text, **options):
        path.write_text("\n".join(lines(text)), encoding="utf-8")
        return read_data(path, **options)

    return read


@pytest.fixture(params=["plain", "padded with tabs", "workbook"])
def export(request, tmp_path):
    """Reads the same cells as an instrument or a spreadsheet would save them."""

    def number(cell):
        with contextlib.suppress(ValueError):
            return float(cell)
        return cell or None

    def read(text, **options):
        rows, path = [line.split(",") for line in lines(text)], tmp_path / "export"
        if request.param == "workbook":
            book = Workbook()
            for row in rows:
                book.active.append([*map(number, row)])
            book.save(path)
        elif request.param == "plain":
            path.write_text("\n".join(lines(text)), encoding="utf-8")
        else:
            width = max(map(len, rows))
            padded = ("\t".join(row + [""] * (width - len(row))) for row in rows)
            path.write_text("\n".join(padded), encoding="utf-16")
        return read_data(path, **options)

    return read


def shown(data):
    return " / ".join(data.to_csv().splitlines())


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("well,0,10,20", "time"),
        (",0,10,20", "time"),
        ("Strain,0,10,20", "time"),
        ("Time [s],0,10,20", "Time [s]"),
        ("well,0h,10h,20h", "time (h)"),
        ("well,0 min,10 min,20 min", "time (min)"),
        ("well,Day 0,Day 10,Day 20", "Day"),
        ("well,t0,t10,t20", "t"),
        ("Growth / ,OD,OD,OD / well,0,10,20", "time"),
        ("Cycle,1,2,3 / Time [s],0,10,20", "Time [s]"),
    ],
)
def test_times_across_the_header_are_found_and_reported(export, header, name):
    data = export(f"{header} / {WELLS}")
    assert shown(data) == f"{name},{TURNED}"
    assert any("across the header" in note for note in data.notes)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "well,0,10,20,30 / A1,0.1,0.2,0.4,0.7 / A2,0.1,0.3,0.5,0.8",
            {},
            f"time,{TURNED} / 30,0.7,0.8",
        ),
        ("id,0,1,2 / 7,10,8,<6 / 9,11,,7", {}, "time,7,9 / 0,10,11 / 1,8, / 2,<6,7"),
        ("well,0,30min,1h / A,1,2,3", {"time_unit": "hours"}, "time,A / 0,1 / 0.5,2 / 1,3"),
        (
            "well,0min,30min,1h 30min / A,1,2,3",
            {"time_unit": "hours"},
            "time,A / 0,1 / 0.5,2 / 1.5,3",
        ),
        ("well,0:00,0:30,1:00 / A,1,2,3", {"time_unit": "hours"}, "time,A / 0,1 / 0.5,2 / 1,3"),
        ("land,lat,2/28/20,2/29/20,3/1/20 / A,4.5,1,2,3", {}, "date,A / 0,1 / 1,2 / 2,3"),
        ("land,1990,1991,1992,note / A,1,2,3,x", {}, "time,A / 1990,1 / 1991,2 / 1992,3"),
        ("well,X0,X5,X9 / A,1,2,3", {"transpose": True}, "time,A / 0,1 / 5,2 / 9,3"),
        ("well,9,0,5 / A,1,2,3", {"transpose": True}, "time,A / 9,1 / 0,2 / 5,3"),
        ("0,5,9 / 1,2,3", {"transpose": True}, "time,row 1 / 0,1 / 5,2 / 9,3"),
        ("well,0,5,9 / A,1,2,3 / B,4,5,6", {"where": {"well": "B"}}, "time,B / 0,4 / 5,5 / 9,6"),
        (
            "a,b,0,5,9 / x,u,1,2,3 / x,v,1,2,3 / y,v,4,5,6",
            {"where": {"b": "v"}},
            "time,x,y / 0,1,4 / 5,2,5 / 9,3,6",
        ),
    ],
)
def test_other_headers_of_times(read, text, options, expected):
    assert shown(read(text, **options)) == expected


@pytest.mark.parametrize("name", ["time", "dose"])
def test_times_that_may_run_either_way_are_asked_about(read, name):
    text = f"{name},0,1,2,4 / 1,10,8,6,4 / 2,11,9,7,3"
    with pytest.raises(
        InputError, match=f"may run across the header.*transpose=True.*time='{name}'"
    ):
        read(text)
    assert shown(read(text, transpose=True)) == "time,1,2 / 0,10,11 / 1,8,9 / 2,6,7 / 4,4,3"
    assert shown(read(text, time=name)) == text


@pytest.mark.parametrize(
    "text",
    [
        "time,0,1,10,100 / 0,1,1,1,1 / 5,2,3,4,5",
        "day,1,2,3 / 1,5,5,6 / 2,7,8,7",
        "year,10,20,30 / 2001,5,5,6 / 2002,7,8,7",
        "t,day1,day2,day3 / 0,1,2,3 / 1,4,5,6",
        "x,y1,y2,y3 / 1,1,2,3 / 2,4,5,6",
        "x,t1,t2,t3 / 0,1,2,3 / 5,4,5,6",
        "day,0.1,1,10 / 1,5,5,6 / 2,7,8,7",
        "day,450,520,600 / 1,5,5,6 / 2,7,8,7",
    ],
)
def test_numbered_columns_beside_a_column_of_times_stay_columns(read, text):
    assert shown(read(text)) == text


def test_rows_that_start_with_a_label_are_not_taken_for_a_header_of_times(read):
    assert read("id,t,a,b / A,0,5,9 / B,1,6,8").t.tolist() == [0, 1]
    assert read("id,x,T1,T2,T3 / A,0,5,9,9 / B,1,6,8,8").t.tolist() == [0, 1]
    with pytest.raises(InputError, match=r"transpose=True.*time='x'"):
        read("id,x,450,520,600 / A,0,5,9,9 / B,1,6,8,8")
    assert read("A1,0,5,9 / A2,1,6,8").t.tolist() == [0, 1]
    assert read("Filter,450,520,620 / Gain,50,60,70 / x,a,b,c / 0,1,2,3").t.tolist() == [0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("well,0,10,20 / A,1,2,3 / B,1,OVER,3", "line 3, column 'B': 'OVER'"),
        ("Time,0,10,20 / A,1,2,3 / A,1,2,3", "line 3.*names an earlier row"),
        ("Time,0,10,20,3O,40 / A,1,2,3,4,5", "'3O' stands among the times"),
        ("well,ca. 0,10,20,30 / A,1,2,3,4", "'ca. 0' stands among the times"),
    ],
)
def test_a_fault_in_a_table_of_rows_names_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.skipif(not AS_FOUND.exists(), reason="the shared data are absent")
def test_one_country_is_read_from_the_johns_hopkins_table():
    path = AS_FOUND / "time_series_covid19_confirmed_global.csv"
    data = read_data(path, where={"Country/Region": "Italy"})
    assert (data.t.tolist(), data.origin) == (list(range(76)), "2020-01-22")
    assert (data.columns, data["Italy"][-1]) == (["Italy"], 132547)
    assert "Hubei" in read_data(path, where={"Country/Region": "China"})
    assert {"Italy", "Hubei, China"} < set(read_data(path))


SETTINGS = (
    "Software Version,3.02 / Date,1/2/2024 / Time,10:15:00 AM / Reader,X / / Procedure / "
    "Set Temperature,37 / Wavelengths,450,600 / / Layout / ,1,2,3 / A,BLK,SPL1,SPL2 / / "
)


@pytest.mark.parametrize("above", ["Plate,1 / Reader,X / / ", SETTINGS])
@pytest.mark.parametrize("below", ["/ End Time,12:00", "End Time:,12:00", "/ Gain,50 / Done"])
def test_a_plate_readers_rows_are_found_between_its_notes(export, above, below):
    table = f"Time [s],0,600,1200 / Temp. [C],37,37,37.1 / {WELLS}"
    expected = "Time [s],Temp. [C],A1,A2 / 0,37,0.1,0.1 / 600,37,0.2,0.3 / 1200,37.1,0.4,0.5"
    assert shown(export(f"{above}{table} / {below}")) == expected


@pytest.mark.parametrize("above", ["", SETTINGS])
@pytest.mark.parametrize(
    "below",
    [
        "Results / ,1,2 / A,0.015,0.02",
        ",1,2 / A,0.015,0.02 / B,0.1,0.2 / C,0.1,0.2 / D,0.1,0.2",
        "Results / Well,Max V,Lag / A1,0.015,12 / A2,0.02,14",
        "Max V,0.015,0.02 / Lag time,12,14",
    ],
)
def test_results_below_a_table_are_left_out_with_a_warning(export, above, below):
    with pytest.warns(UserWarning, match=r"ends on line \d+.*left out"):
        data = export(f"{above}Time,{TURNED} / / {below}")
    assert shown(data) == f"Time,{TURNED}"
    assert any("does not continue" in note for note in data.notes)


def test_a_plate_readers_cycles_that_never_ran_are_left_out(export):
    text = f"{SETTINGS}600 / / Time,T° 600,A1 / 0:04:00,37,0.1 / 0:14:00,37,0.2 / 0:24:00,37,0.4"
    data = export(f"{text} / 0:00:00,, / 0:00:00,,", time_unit="minutes")
    assert shown(data) == "Time,T° 600,A1 / 4,37,0.1 / 14,37,0.2 / 24,37,0.4"


def test_a_header_of_times_may_stand_below_a_row_of_headings(export):
    text = "Well,Content,Raw,Raw,Raw / ,Time,0 h,0 h 30 min,1 h / A01,X1,1,2,3 / A02,X2,4,5,6"
    assert shown(export(text, time_unit="hours")) == "Time,A01,A02 / 0,1,4 / 0.5,2,5 / 1,3,6"


@pytest.mark.parametrize(
    "block",
    ["Label / Time,A1 / 0,{0} / 10,2 / 20,3", "Label / Cycle,1,2,3 / Time,0,10,20 / A1,{0},2,3"],
)
def test_one_of_several_tables_is_chosen_by_its_header(export, block):
    text = f"{block.format(7)} / / {block.format(9)}"
    first, second = (n for n, line in enumerate(lines(text), 1) if line.startswith("Time"))
    with pytest.raises(InputError, match=f"several tables.*header={first} or header={second}"):
        export(text)
    assert shown(export(text, header=first)) == "Time,A1 / 0,7 / 10,2 / 20,3"
    assert shown(export(text, header=second)) == "Time,A1 / 0,9 / 10,2 / 20,3"


@pytest.mark.parametrize("heading", ["Well,Max V", ",1,2"])
def test_results_that_could_pass_for_rows_of_a_long_table_are_asked_about(export, heading):
    text = f"Well,Time,OD / A1,0,0.1 / A1,10,0.2 / / Results / {heading} / A1,0.015"
    with pytest.raises(InputError, match=r"several tables.*header=1"):
        export(text)
    assert shown(export(text, header=1)) == "Time,OD,Well / 0,0.1,A1 / 10,0.2,A1"


@pytest.mark.parametrize("last", ["l0,5", "NA,5", "10;5", "see note / 10,5", ",5"])
def test_an_empty_line_does_not_hide_a_faulty_row(read, last):
    with pytest.raises(InputError, match="line 5"):
        read(f"t,y / 1,2 / 2,3 / / {last}")


@pytest.mark.parametrize(
    ("where", "times"),
    [
        ({"land": "Italy"}, [1, 3]),
        ({"LAND": "italy", "dose": 10}, [1]),
        ({"land": ["Spain", "Italy"]}, [1, 2, 3]),
        ({"dose": "2.5"}, [2, 3]),
        ({"dose": np.array([2.5])}, [2, 3]),
        ({"id": "007"}, [1]),
        ({"land": None}, [4]),
        ({"t": range(2, 4)}, [2, 3]),
    ],
)
def test_where_keeps_rows_before_their_cells_are_judged(read, where, times):
    rows = "1;Italy;10,0;007;5 / 2;Spain;2,5;7;6 / 3;Italy;2,50;8;7 / 4;;1;9;8 / ?;Chad;1;9;oops"
    data = read(f"t;land;dose;id;y / {rows}", where=where)
    assert (data.t.tolist(), data["y"].tolist()) == (times, [t + 4 for t in times])
    assert f"line {times[0] + 1} " in data.place(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"land": "Itly"}}, "no row with 'land' = 'Itly'. Did you mean 'Italy'"),
        ({"where": {"lnd": "Italy"}}, "Did you mean 'land'"),
        ({"where": "land=Italy"}, "where must be a dict"),
        ({"where": {"land": []}}, "needs a value"),
        ({"pivot": "land"}, "pivot takes two columns"),
        ({"pivot": ("land", "z")}, "no column 'z'"),
        ({"transpose": "no"}, "true or false"),
        ({"transpose": True}, "needs times in the header"),
    ],
)
def test_a_mistake_in_a_shaping_option_is_named(read, options, message):
    with pytest.raises(InputError, match=message):
        read("t,land,y / 1,Italy,2", **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,k,v / 1,cp,5 / 1,pca,90 / 2,cp,4 / 2,pca,70", "time,cp,pca / 1,5,90 / 2,4,70"),
        ("t,k,v / 1,a,<5 / 2,a,4 / 2,b,7 / 2,b,8", "t,a,b / 1,<5, / 2,4,7 / 2,,8"),
        ("id,t,k,v / 1,0,a,5 / 2,0,a,4 / 1,0,b,7", "t,id,a,b / 0,1,5,7 / 0,2,4,"),
        ("t,k,v,sd / 1,a,5,0.1 / 1,b,7,2", "t,sd,a,b / 1,0.1,5, / 1,2,,7"),
        ("t,k,v,unit / 1,a,5,mg / 1,b,7,s / 2,a,4,mg", "t,a,b / 1,5,7 / 2,4,"),
        (",t,k,v / 0,1,1,5 / 1,1,2,7", "t,1,2 / 1,5,7"),
    ],
)
def test_pivot_gives_each_quantity_a_column(read, text, expected):
    assert shown(read(text, pivot=("k", "v"))) == expected


def test_spellings_that_look_the_same_are_one_and_those_that_nearly_do_are_reported(read):
    text = "t,k,v / 1,K\u00f6ln,5 / 2,Ko\u0308ln,6"
    assert shown(read(text, pivot=("k", "v"))) == "t,K\u00f6ln / 1,5 / 2,6"
    assert len(read(text, where={"k": "K\u00f6ln"})) == 2
    for option in ({"pivot": ("k", "v")}, {"where": {"k": "cp"}}):
        with pytest.warns(UserWarning, match="'CP'"):
            read("t,k,v / 1,cp,5 / 2,CP,6", **option)


def test_a_fault_in_a_long_table_keeps_its_own_line(read):
    with pytest.raises(InputError, match="line 5, column 'b': '7o'"):
        read("t,k,v / 1,a,5 / 1,b,9 / 2,a,4 / 2,b,7o", pivot=("k", "v"))
    with pytest.raises(InputError, match=r"line 3.*has no name in 'k'"):
        read("t,k,v / 1,a,5 / 1,,9", pivot=("k", "v"))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.tuples(st.integers(0, 3), st.sampled_from("abc"), st.integers(0, 99)), min_size=1)
)
def test_pivot_neither_loses_nor_invents_a_value(read, records):
    data = read(" / ".join(["t,k,v", *(f"{t},{k},{v}" for t, k, v in records)]), pivot=("k", "v"))
    found = [(t, k, v) for k in data for t, v in zip(data.t, data[k], strict=True) if v == v]
    assert sorted(found) == sorted(records)
