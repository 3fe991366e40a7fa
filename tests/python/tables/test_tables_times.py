"""Times that could be misread: each gives the right value, or a message with the way out."""

import pytest
from openpyxl import Workbook

from odevar.data.tables import read_data
from odevar.exceptions import InputError


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "d.csv").write_text("\n".join(lines))
        return read_data(tmp_path / "d.csv", **options)

    return read


def rows(times):
    return [f"{time},{row}.5" for row, time in enumerate(times.split())]


@pytest.mark.parametrize(
    "names", ["Date,Time", "Sample date,Sample time", "Date,Time of day", "Datum,Uhrzeit"]
)
@pytest.mark.parametrize("clocks", ["00:30,12:30,16:00", "12:30 AM,12:30 PM,4:00pm"])
def test_a_date_and_its_time_of_day_are_joined(read, names, clocks):
    days = ("2024-05-13", "2024-05-13", "2024-05-14")
    lines = (f"{day},{clock},1" for day, clock in zip(days, clocks.split(","), strict=True))
    assert read(f"{names},y", *lines, time_unit="hours").t.tolist() == [0, 12, 39.5]


def test_a_clock_that_may_belong_to_the_dates_is_not_dropped_unasked(read):
    lines = ("Date,Drawn,y", "2024-05-13,08:00,1", "2024-05-13,10:00,2", "2024-05-14,08:00,3")
    with pytest.raises(InputError, match=r"'Drawn'.*time of day.*time='Date'"):
        read(*lines)
    assert read(*lines, time="Date").t.tolist() == [0, 0, 1]


@pytest.mark.parametrize("name", ["hpi", "Incubation (h)", "age_d", "Minuten nach Gabe", "when"])
def test_a_counter_is_not_taken_for_the_time_beside_a_likelier_column(read, name):
    with pytest.raises(InputError, match="not clear which column is the time") as caught:
        read(f"Flask,{name},y", "1,0,9", "2,5,7", "3,10,6")
    assert f"time={name!r}" in str(caught.value)


def test_elapsed_names_the_time_and_a_plain_first_column_still_serves(read):
    assert read("Cycle,Elapsed (min),y", "1,0,9", "2,5,7").t.tolist() == [0, 5]
    assert read("x,a,b", "1,2,9", "2,5,7", "3,11,6").t.tolist() == [1, 2, 3]
    assert read("age (d),y", "2,9", "5,7").t.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("Time (mm:ss),y", 90),
        ("Time [min],y", 90),
        ("Time,y\nmm:ss,mg/L", 90),
        ("Time (hh:mm),y", 5400),
        ("Time (h:min),y", 5400),
        ("Time (hours and minutes),y", 5400),
        ("Time (hh:mm:ss),y", 5400),
        ("Time,y", 5400),
    ],
)
def test_the_heading_says_whether_a_reading_starts_with_minutes(read, header, seconds):
    data = read(header, "01:30,1", "2:00:00,2", time_unit="seconds")
    assert data.t.tolist() == [seconds, 7200]


@pytest.mark.parametrize(
    ("name", "times", "line"),
    [
        ("Time", "16:00 20:00 00:00 04:00", 4),
        ("Time", "08:00 12:00 16:00 08:00 12:00", 5),
        ("Week", "50 51 52 1 2", 5),
        ("Epi week", "52 53 1 2", 4),
        ("Month", "10 11 12 1 2", 5),
    ],
)
def test_times_that_wrap_around_are_refused(read, name, times, line):
    options = {"time_unit": "hours"} if ":" in times else {}
    with pytest.raises(InputError, match=f"line {line}.*earlier than the time above"):
        read(f"{name},y", *rows(times), time=name, **options)


def test_new_series_and_unsorted_rows_are_not_taken_for_wrapping(read):
    lines = (f"{id_},{hour}:00,{hour}" for id_ in "AB" for hour in (8, 12, 16))
    assert read("id,Time,y", *lines, time_unit="hours").t.tolist() == [8, 12, 16] * 2
    for times in ("0 6 12 0 6 12", "1 3 6 12 1 3 6 12", "12 1 7 3"):
        assert read("Month,y", *rows(times)).t.tolist() == [*map(float, times.split())]


def test_iso_weeks_run_on_through_new_year(read):
    data = read("Week,y", *rows("2020-W52 2020-W53 2021-W01"), time_unit="weeks")
    assert (data.t.tolist(), data.origin) == ([0, 1, 2], "2020-12-21")


def test_a_workbooks_hours_go_on_past_24(tmp_path):
    book = Workbook()
    book.active.append(["Time", "y"])
    for row, hours in enumerate((0, 12, 24, 54), 2):
        book.active.append([hours / 24, row])
        book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "book.xlsx")
    assert read_data(tmp_path / "book.xlsx", time_unit="hours").t.tolist() == [0, 12, 24, 54]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Date,y", "28-Dec,3", "4-Jan,8"], "'28-Dec' has no year"),
        (["time,y", "201951,3", "201952,8", "202001,20"], 'Name the column "week" or "month"'),
        (["time,y", "2020-11,3", "2020-12,8", "2020-13,20"], "line 4.*2020-W13 if it is a week"),
        (["week,y", "201951,3", "201952,8", "201954,20"], "line 4.*not a date"),
    ],
)
def test_a_layout_that_cannot_be_read_is_named(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


@pytest.mark.parametrize(
    ("name", "times", "days", "origin"),
    [
        ("year_week", "2020-09 2020-10 2020-11", [0, 7, 14], "2020-02-24"),
        ("week", "201951 201952 202001", [0, 7, 14], "2019-12-16"),
        ("YearWeek", "2020-52 2020-53 2021-01", [0, 7, 14], "2020-12-21"),
        ("KW", "51/2019 52/2019 1/2020", [0, 7, 14], "2019-12-16"),
        ("Date (yyyy-ww)", "2020-09 2020-10 2020-12", [0, 7, 21], "2020-02-24"),
        ("period", "2020W09 2020w10 2020-KW13", [0, 7, 28], "2020-02-24"),
        ("epiweek", "201452 201453 201501", [0, 7, 14], "2014-12-21"),  # ISO's 2014 has 52
        ("epiweek", "201551 201552 201601", [0, 7, 14], "2015-12-20"),  # and its 2015 has 53
        ("week", "2015-W51 2015-W52 2016-W01", [0, 7, 21], "2015-12-14"),
        ("week", "2019.51 2019.52 2020.01", [0, 7, 14], "2019-12-16"),
        ("week", "1951 1952 2001", [0, 7, 14], "2019-12-16"),
        ("Week ending", "20200229 20200307 20200314", [0, 7, 14], "2020-02-29"),
        ("month", "201911 201912 202001", [0, 30, 61], "2019-11-01"),
        ("time", "2020-09 2020-10 2020-11", [0, 30, 61], "2020-09-01"),
        ("time", "2019M12 2020M01 2020M02", [0, 31, 62], "2019-12-01"),
        ("quarter", "2019Q4 2020Q1 2020Q2", [0, 92, 183], "2019-10-01"),
        ("day", "20200130 20200131 20200201", [0, 1, 2], "2020-01-30"),
        ("year_doy", "2020365 2020366 2021001", [0, 1, 2], "2020-12-30"),
    ],
)
def test_a_period_is_its_first_day_and_says_so(read, name, times, days, origin):
    data = read(f"{name},y", *rows(times))
    assert (data.t.tolist(), data.origin) == (days, origin)
    assert any(times.split()[0] in note and origin in note for note in data.notes)


def test_weeks_run_on_into_the_next_year_of_a_column_of_years(read):
    data = read("year,week,y", "2019,51,3", "2019,52,8", "2020,1,20")
    assert data.t.tolist() == [0, 7, 14]
    seasons = (f"{year},{month},1" for year in (2019, 2020) for month in range(1, 13))
    assert read("year,month,y", *seasons, time="month").t.tolist() == [*range(1, 13)] * 2


@pytest.mark.parametrize("day", ["1.", "1-", "1:", "1d ", "1 day, ", "1 days "])
def test_a_clock_reading_may_count_whole_days(read, day):
    lines = ("23:45:00;0.6", f"{day}00:00:00;0.7", f"{day}00:15:00;0.8")
    assert read("Time;OD", *lines, time_unit="hours").t.tolist() == [23.75, 24, 24.25]


def test_a_clock_that_gains_an_hours_place_starts_with_minutes(read):
    data = read("Time,y", *rows("50:00 55:00 1:00:00"), time_unit="minutes")
    assert data.t.tolist() == [50, 55, 60]


@pytest.mark.parametrize("times", ["0s 30s 60s", "0 30min 60min", "Day_0 Day_30 Day_60"])
def test_times_may_carry_one_unit(read, times):
    assert read("Time,y", *rows(times)).t.tolist() == [0, 30, 60]


def test_a_time_of_inf_is_kept_but_a_value_of_inf_is_not(read):
    assert read("t,y", "1,2", "inf,3").t.tolist() == [1, float("inf")]
    with pytest.raises(InputError, match="line 3"):
        read("t,y", "1,2", "2,inf")
