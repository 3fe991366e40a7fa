"""Text files: each gives the clean table, or a message with the place and the way out."""

import re
from pathlib import Path

import pytest

from odevar.data.tables import read_data
from odevar.exceptions import InputError

AS_FOUND = Path(__file__).parents[3] / ".." / "shared" / "data" / "as_found"
CLEAN = "time,a,b\n0,1.5,-2\n1,,1250.25\n2,<0.05,3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "données 1.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", "|", ", ", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n", "\n# x\n")),
        *(CLEAN.replace(",,", f",{mark},") for mark in ("NA", "nan", ".", "#N/A", "-", " ")),
        *(
            above + CLEAN
            for above in (
                "sep=,\n",
                "Run 3, by Ann\n\n",
                '"Flu" counts\n',
                "2024-01-05,,\n",
                "Operator,Ann\nTemperature,37\nWavelength,450,620\n",
                "Date,2024-01-05,Time,12:00\n",
                ",Values,Values\n",
                "Reader,H1,\n600,,\n",
            )
        ),
        *(
            CLEAN + below
            for below in (
                "Total,1.5,1251.25\n",
                "\nMean,1,2\nSD,3,4\n",
                "Source: BMJ, 1978\n",
                "* below the limit of 0.05\n",
                "\nMeasured by Ann and Bob, 2019\n",
                "1) measured twice\n",
                "Mittelwert,1,2\nCV%,3,4\n",
                "Grand Total,1,2\nWeekly average,3,4\n",
                "\nCmax,1,2\nAUC,3,4\n",
            )
        ),
        CLEAN.replace("b\n", "b\nh,mg/L,boys\n"),
        CLEAN.replace("1250.25", '"1,250.25"'),
        CLEAN.replace("-2", "\u22122.0E0"),
        "# " + CLEAN,
        "time;a;b\n0;1,5;-2\n1;;1.250,25\n2;< 0,05;3\n",
        "time;a;b\n0;1,5;-2\n1;;1\u202f250,25\n2;\u22640,05;3\n",
        'time,a,b\n0,"1,5",-2\n1,,"1250,25"\n2,"<0,05",3\n',
        "time a b\n0 1,5 -2\n1 NA 1250,25\n2 <0,05 3\nData from the 1978 outbreak\n",
        "time  a      b\n0     1.5    -2\n1            1250.25\n2     <0.05  3\n",
        "time\t\ta\tb\n0\t1.5\t-2\n1\t\t\tNA\t1250.25\n2\t<0.05\t3\n",
        "|time|a|b|\n|:--|---:|---|\n|0|1.5|-2|\n|1||1250.25|\n|2|<0.05|3|\n",
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, content):
    assert read(content).to_csv() == CLEAN


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("t,µg é\n1,2\n".encode("cp1252"), {}, "t,µg é\n1,2\n"),
        ("t,доза\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, "t,доза\n1,2\n"),
        ("t,y\n1,1.234\n2,987\n", {}, "t,y\n1,1.234\n2,987\n"),
        ('t,y\n1,"1,234"\n2,987\n', {}, "t,y\n1,1234\n2,987\n"),
        ("t;y\n1,5;1.234\n", {}, "t,y\n1.5,1234\n"),
        ("t;y\n1;1.234\n", {"decimal": ","}, "t,y\n1,1234\n"),
        ("t;y\n1;1.234\n", {"decimal": "."}, "t,y\n1,1.234\n"),
        ("t,y\n1,-999.0\n2,ND\n3,4\n", {"missing": [-999, "nd"]}, "t,y\n1,\n2,\n3,4\n"),
        ("t,y\n1,2\noops\n3,4\n", {"skip": "3"}, "t,y\n1,2\n3,4\n"),
        ("t,y\n1,2\nt,y\n3,4\n", {"header": 3}, "t,y\n3,4\n"),
        ("t~y\n1~2\n", {"delimiter": "~"}, "t,y\n1,2\n"),
        ("t,k,y\n1,1,2\n2,1b,3\n", {"text": "k"}, "t,y,k\n1,2,1\n2,3,1b\n"),
        ("id,t,y\n007,1,2\n7,1,3\n", {}, "t,y,id\n1,2,007\n1,3,7\n"),
        ("id,t,y\nA,1,2\n#2,1,3\n", {}, "t,y,id\n1,2,A\n1,3,#2\n"),
        ("area,t,y\nTotal,1,2\nTotal,2,3\n", {}, "t,y,area\n1,2,Total\n2,3,Total\n"),
        ("t,y,note\n1,2\n2,3,ok\n", {}, "t,y,note\n1,2,\n2,3,ok\n"),
        ('t,y,note\n1,2,"a\n2,3,b"\n', {}, 't,y,note\n1,2,"""a"\n2,3,"b"""\n'),
        ('t,y,note\n1,2,"a\nb"\n', {}, 't,y,note\n1,2,"a\nb"\n'),
        ("time,0.1,10\n0,1,2\n1,3,4\n", {}, "time,0.1,10\n0,1,2\n1,3,4\n"),
        ("1 2\n3 4\n", {}, "column 1,column 2\n1,2\n3,4\n"),
        ("Time (h) In_bed\n1 2\n", {}, "Time (h),In_bed\n1,2\n"),
        ("Day  In bed\n1    2\n", {}, "Day,In bed\n1,2\n"),
        ("My run,by Ann,again\nt,m,v\n1,2,3\n", {}, "t,m,v\n1,2,3\n"),
        (",t,y\n0,5,6\n1,7,8\n", {}, "t,y,column 1\n5,6,0\n7,8,1\n"),
        ("t,<script>,=cmd()\n1,2,3\n", {}, "t,<script>,'=cmd()\n1,2,3\n"),
    ],
)
def test_special_layouts_and_options_give_the_intended_table(read, content, options, expected):
    assert read(content, **options).to_csv() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,y\n", "no rows of numbers"),
        ("t,y\n1,2\n2,3o\n3,4\n", "line 3, column 'y': '3o' is not a number"),
        ("t,y\n1,2\n2,10\u00b2\n", "line 3"),
        ("t,y\n1,2\n2,BLQ\n3,BLQ\n", "detection limit"),
        ("t,y\n1,2\n2,(3)\n3,(4)\n", "leading minus"),
        ("t,y\n1,2\n2,1e999\n", "line 3.*infinite"),
        ("t,y\n1,2 mg\n2,3 mg\n", "'2 mg' is not a number"),
        ("t,y\n1,2\nsee note,x\n3,4\n", "line 3.*skip=3"),
        ("x,y\n1,\nsee,note\n3,4\n5,6\n", "line 3|which column"),
        ("t,y\n1,2\n#N/A,3\n3,4\n", "line 3.*missing time"),
        ("t,y\n1,2\n#####,3\n3,4\n", "line 3"),
        ("t,y\n1,2\nabout 2,3\n", "line 3"),
        ("t,y\n1,2\n2,3\n3;4\n", "line 4"),
        ("t,y\n1,2\n2,3\nl4,O\n", "line 4"),
        ("t,y\n<1,2\n2,3\n", "must be exact"),
        ("t,a,b\n1,2,3\n2,3\n3,4,5\n", "line 3: '2,3' has 2 field"),
        ("t,y\n1,2,5\n2,3,5\n", "line 2: '1,2,5' has 3 field"),
        ("t,a,b\n1,2,\n2,3,5,\n3,4,5\n", "line 3"),
        ("t a b\n1 2 3\n2 3\n", "line 3"),
        ("t,y,y\n1,2,3\n", "2 columns are named 'y'"),
        ("t;y\n1;1.234\n2;987\n", 'decimal=","'),
        ("t\ty\n1\t1,234\n", 'decimal="."'),
        ("t;y\n1;0,212\n2;1.013\n", "line 3.*decimal="),
        ("t;y\n1;0,5\n2;1.5\n3;2,5\n", "line 3.*another decimal mark"),
        ("время,доза\n1,2\n".encode("cp1251"), "encoding="),
        ("t,µé\n1,2\n".encode() + b"\xe9\n", "line 3.*not UTF-8"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "neither text nor"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("y,Time (h),z", "Time (h)"),
        ("y,time_min,z", "time_min"),
        ("T,day,V", "day"),
        ("ID,TIME,DV", "TIME"),
        ("age,y,z", "age"),
        ("days_since_onset,y,z", "days_since_onset"),
        ("cases_per_day,t,z", "t"),
    ],
)
def test_the_time_is_the_column_with_a_usual_name_else_the_first(read, header, name):
    assert read(header + "\n1,2,3\n4,5,6\n").time_name == name


@pytest.mark.parametrize(
    "content",
    [
        "year,week,y\n2020,1,5\n2020,2,6\n",
        "subject,x,y\n1,0,5\n2,0,6\n",
        "y,x\n5,0\n9,1\n7,2\n",
        "y,days_ill\n5,0\n9,1\n",
        ",x,y\n0,5,6\n1,7,8\n",
    ],
)
def test_an_unclear_time_column_is_asked_for(read, content):
    with pytest.raises(InputError, match="Set time="):
        read(content)
    assert read(content, time="Y").time_name == "y"


def dated(*dates):
    return "date;y\n" + "".join(f"{date};1\n" for date in dates)


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-02-27", "2020-03-02"),
        ("27/02/2020", "2/3/2020"),
        ("2/27/20", "3/2/20"),
        ("27.02.20", "02.03.20"),
        ("27 Feb 2020", "2-Mar-20"),
        ("February 27, 2020", "Mon, Mar 2nd, 2020"),
        ("20200227", "20200302"),
        ("43888", "43892"),
        ("2020-02-27T00:00:00", "2020-03-02 12:00 AM"),
    ],
)
def test_dates_become_days_across_a_leap_day(read, dates):
    data = read(dated(*dates))
    assert (data.t.tolist(), data.origin) == ([0, 4], "2020-02-27")


def test_dates_that_read_both_ways_need_date_order(read):
    content = dated("03/04/2020", "04/04/2020")
    with pytest.raises(InputError, match=r"03 April 2020 or 04 March 2020.*date_order"):
        read(content)
    assert read(content, date_order="dmy").t.tolist() == [0, 1]
    assert read(content, date_order="mdy").t.tolist() == [0, 31]


def test_origin_and_time_unit_set_the_zero_and_the_scale(read):
    content = dated("2020-01-03 06:00", "2020-01-02")
    assert read(content).t.tolist() == [1.25, 0]
    assert read(content, origin="2020-01-01", time_unit="hours").t.tolist() == [54, 24]
    assert read(dated("2020-01-01T00:00Z", "2020-01-01T18:00+06:00")).t.tolist() == [0, 0.5]


def test_a_date_and_a_time_of_day_in_two_columns_are_joined(read):
    data = read("Date,Time,y\n2020-01-01,18:00,1\n2020-01-02,6:00,2\n")
    assert (data.t.tolist(), data.origin) == ([0, 0.5], "2020-01-01T18:00:00")


def test_clock_readings_need_a_unit(read):
    content = "time,y\n0:00:30,1\n25:00:00,2\n"
    with pytest.raises(InputError, match="time_unit"):
        read(content)
    assert read(content, time_unit="minutes").t.tolist() == [0.5, 1500]


@pytest.mark.parametrize(
    "dates", [("2021-02-27", "2021-02-28", "2021-02-29"), ("13/1/2020", "14/1/2020", "1/15/2020")]
)
def test_an_impossible_or_reversed_date_is_named(read, dates):
    with pytest.raises(InputError, match="line 4"):
        read(dated(*dates))


@pytest.mark.parametrize(
    "option", ["encoding", "delimiter", "decimal", "header", "skip", "date_order", "origin"]
)
def test_a_bad_option_is_named(read, option):
    with pytest.raises(InputError, match=option):
        read(dated("2020-01-01"), **{option: "nonsense"})


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1251", "время,доза"),
        ("cp1251", "t,Концентрация (мг/л)"),
        ("koi8-r", "время,доза"),
        ("cp866", "Время,число клеток"),
        ("cp1253", "χρόνος,δόση"),
        ("cp1255", "זמן,מנה"),
        ("cp1256", "الوقت,الجرعة"),
        ("cp874", "เวลา,ปริมาณ"),
        ("gbk", "时间,浓度"),
        ("cp950", "時間,細胞數量"),
        ("cp932", "時間,濃度データ"),
        ("cp949", "시간,농도"),
        ("cp1250", "čas,hmotnosť"),
        ("cp850", "Stunde,Züge"),
    ],
)
def test_the_right_code_page_is_among_those_offered_with_its_line(read, encoding, header):
    content = f"{header}\n1,2\n".encode(encoding)
    with pytest.raises(InputError, match=rf'encoding="{encoding}".*: {re.escape(header)}') as error:
        read(content)
    assert str(error.value).count("encoding=") <= 6
    assert read(content, encoding=encoding).to_csv() == f"{header}\n1,2\n"


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN, None),
        ("My run\n" + CLEAN + "Measured by Ann\n", None),
        ("Temperature,37\n" + CLEAN + "#3,4,5\nMean,1,2\n", "lines 1, 6-7"),
        ("x,y\n1,2\n3,4\n", "the first, 'x'"),
        ("1,2\n3,4\n", "line 1 was read as data"),
        ("t\ty\n1\t1.234\n", "'1.234' was read as 1.234"),
        ('t,y\n1,"1,234"\n2,987\n', "'1,234' was read as 1234"),
        ("date,y\n43888,1\n", "a spreadsheet's number"),
        ("Date,Time,y\n2020-01-01,18:00,1\n", "time of day"),
    ],
)
def test_a_guess_that_could_change_a_number_is_in_the_notes(read, content, note):
    notes = read(content).notes
    assert note in " ".join(notes) if note else notes == ()


def test_a_wrong_path_is_explained(read, tmp_path):
    read(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'données 1\.csv'"):
        read_data(tmp_path / "données.csv")
    with pytest.raises(InputError, match="Cannot read"):
        read_data(tmp_path)


COUNTRIES = ("Total", "Guinea", "SierraLeone", "Liberia", "Nigeria")
EBOLA = [f"{country}_{what}" for country in COUNTRIES for what in ("Cases", "Death")]


@pytest.mark.skipif(not AS_FOUND.exists(), reason="the shared data are absent")
@pytest.mark.parametrize(
    ("name", "rows", "columns", "span"),
    [
        ("hudson-bay-lynx-hare.csv", 21, ["Year", "Lynx", "Hare"], (1900, 1920)),
        ("bsflu_data.txt", 14, ["day", "B", "C", "column 1"], (1, 14)),
        ("Ebola_outbreak_West_Africa_data.csv", 58, ["Date", *EBOLA, "Comment"], (0, 151)),
        ("app3.csv", 4, ["TIME", "C", "ID", "AMT", "DV", "EVID", "CMT"], (0.5, 3)),
    ],
)
def test_files_in_their_authors_layout_read_as_described(name, rows, columns, span):
    data = read_data(AS_FOUND / name)
    assert [data.time_name, *data.columns, *data.labels] == columns
    assert (len(data), (data.t[0], data.t[-1])) == (rows, span)


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        ("(0.3)", "negative number in accounts.*leading minus"),
        ("(1 250,5)", "negative number in accounts"),
        ("0.3-", "leading minus"),
        ("5%", "'%' is a unit"),
        ("5 mg/L", "'mg/L' is a unit"),
    ],
)
@pytest.mark.parametrize(
    "table",
    ["t;y\n1;2\n2;{0}\n3;4\n", "t;y\n1;{0}\n2;{0}\n", "t;y;z\n1;{0};1\n2;{0};2\n"],
    ids=["one cell", "the only column", "one of two columns"],
)
def test_a_cell_that_is_nearly_a_number_is_refused_with_the_reason(read, table, cell, reason):
    with pytest.raises(InputError, match=rf"line [23].*{reason}"):
        read(table.format(cell))["y"]


def test_a_time_in_brackets_is_refused_with_the_reason(read):
    with pytest.raises(InputError, match=r"line 2.*negative number in accounts"):
        read("t,y\n(1),5\n2,3\n3,1\n")
