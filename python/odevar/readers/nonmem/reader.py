"""`read_nonmem`: from dosing records to an experiment for each subject."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from odevar.base.checks import choice, named
from odevar.data.tables.grid import Report
from odevar.data.tables.options import Options, texts
from odevar.data.tables.reader import read_table
from odevar.definition import Experiment, Input
from odevar.readers.nonmem.clock import read_times
from odevar.readers.nonmem.covariates import Covariates
from odevar.readers.nonmem.doses import Dosing
from odevar.readers.nonmem.items import find_items
from odevar.readers.nonmem.observations import Observations
from odevar.readers.nonmem.records import read_records
from odevar.readers.nonmem.subjects import observed_subjects
from odevar.readers.nonmem.time_line import Period, periods_of, set_apart

_STARTS = {
    "first": "Some subjects' first row is after time 0. As in NONMEM, such a subject starts from "
    "x0 at that row, unless the model has its own t0 or an earlier event. To start all at t0, set "
    'start="t0".',
    "t0": "Some subjects' first row is after time 0. They start at the model's t0 (start=\"t0\"), "
    "where NONMEM would start each at its first row.",
}


def read_nonmem(
    path: Any,
    dose_into: str | Mapping[Any, str],
    *,
    covariates: str | Sequence[str] = (),
    lag: float | str | Mapping[str, float | str] | None = None,
    bioavailability: float | str | Mapping[str, float | str] | None = None,
    columns: Mapping[str, str | None] | None = None,
    carry: str = "forward",
    start: str = "first",
    ids: str | None = None,
    run_in: int | None = None,
    **options: Any,
) -> dict[str, Experiment]:
    """Read the doses and observations of a NONMEM, nlmixr2 or Monolix table.

    It honours ID, TIME, DATE, DV, AMT, EVID, MDV, CMT, RATE, DUR, II, ADDL, SS, CENS, LIMIT, DVID
    and OCC, in any letter case and under Monolix's names. An observation that is listed before a
    dose at the same time is taken before it. What was assumed is in each experiment's `data.notes`,
    and each observation's ID, TIME, TAD, OCC and other cells are in its `data.details`.

    Args:
        path: A file's path, or a pandas, polars or Arrow frame.
        dose_into: The state that doses go into, or one for each compartment, as in {1: "gut"}.
        covariates: Columns that become each subject's parameters, or step inputs if they change.
        lag: The time from each dose until it arrives: a number, an expression of parameters, or a
            dict of these by state.
        bioavailability: The share of each dose that arrives, given in the same way.
        columns: The column of an item that has another name, as in {"DV": "LNDV"}, or None to go
            without the item.
        carry: How a covariate changes. With "forward" a value holds from its row on, and with
            "backward", which is NONMEM's rule, up to its row.
        start: "first" starts each subject at its first row, as NONMEM does, and "t0" at the
            model's t0.
        ids: For an ID that comes back after another: "runs" starts a new subject, as NONMEM does,
            and "merge" joins the rows. None merges only a table that is sorted by something else.
        run_in: Builds each steady state (SS) from only so many earlier doses. None reaches it.
        **options: Those of `read_data`, such as `where` and `missing`.

    Returns:
        An `ov.Experiment` for each subject that has an observation, by its ID as text: the `data`
        of an `ov.Problem`. The observed column is "DV", or there is one for each DVID.

    Raises:
        InputError: A row is faulty, or uses a column or a code that is not supported, such as
            L2. The message names it, with its line.

    >>> import pandas as pd
    >>> import odevar as ov
    >>> table = pd.DataFrame(
    ...     {"ID": 7, "TIME": [0, 1, 4], "AMT": [100, 0, 0], "DV": [None, 8.2, 4.5], "WT": 70}
    ... )
    >>> subject = ov.read_nonmem(table, "blood", covariates=["WT"])["7"]
    >>> subject.data["DV"].tolist(), subject.events[0].add, subject.params
    ([8.2, 4.5], {'blood': 100.0}, {'WT': 70.0})
    """
    reading, report, names = Options.checked(**options), Report(), texts("covariates", covariates)
    carry, start = choice(carry, "carry", ("forward", "backward")), choice(start, "start", _STARTS)
    ids = None if ids is None else choice(ids, "ids", ("runs", "merge"))
    table = read_table(path, reading, report)
    items = find_items(table, named(columns, "columns", '{"DV": "CONC"}'), names, reading, report)
    times = read_times(items)
    records = read_records(items, times.values)
    dosing = Dosing.checked(items, records, dose_into, lag, bioavailability, run_in)
    described, labels = Covariates.read(items, names, carry), items.texts("OCC")

    lines: dict[str, list[Period]] = {}
    conditions: dict[str, dict[str, Any]] = {}
    for subject, own in observed_subjects(items, records, ids).items():
        for record in own:
            record.time = record.written_time = times.since(own[0].row, record.row)
        lines[subject] = periods = periods_of(own, items, labels)
        described.attach(periods)
        instant, first = set_apart(periods), periods[0].start
        courses = described.courses(periods, instant)
        if first > 0:
            report.note(_STARTS[start])
        conditions[subject] = {
            "events": dosing.events(periods),
            "params": {name: c for name, c in courses.items() if not isinstance(c, Input)},
            "inputs": {name: c for name, c in courses.items() if isinstance(c, Input)},
            "t0": first if first < 0 else None,
            "first_row": first if first > 0 and start == "first" else None,
            "occasions": described.occasions(periods, instant),
            "covariates": list(courses),
        }
    if not any(each["events"] for each in conditions.values()):
        report.doubt("No row is a dose." + ("" if "AMT" in items else " There is no AMT column."))
    for doubt in report.doubts:
        warnings.warn(f"{table.source}: {doubt}", stacklevel=2)
    observations = Observations.read(items, records, names)
    return {name: Experiment(observations.data(lines[name]), **conditions[name]) for name in lines}
