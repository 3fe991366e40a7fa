"""The [data] and [experiments] tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from odevar.base.checks import shown
from odevar.data import Data
from odevar.definition import Experiment
from odevar.definition.rows import AVERAGES
from odevar.exceptions import did_you_mean
from odevar.readers.problem_file.dosing import DOSING_KEYS, joined, read_subjects
from odevar.readers.problem_file.dynamics import Calendar, read_events, read_inputs
from odevar.readers.problem_file.section import Section
from odevar.readers.problem_file.values import READING_KEYS, data_path, parameter, table

_CONDITION_KEYS = (
    "x0",
    "params",
    "events",
    "inputs",
    "t0",
    "define",
    "equilibrate",
    "equilibrate_from",
    "occasions",
)


def read_experiments(
    root: Section, replacement: Path | None, columns: Sequence[str] | None
) -> tuple[Data | dict[str, Experiment], set[Calendar]]:
    """`replacement` stands for [data] file. With `columns`, each table keeps only those."""
    data, listed = root.child("data"), root.child("experiments")
    data.allow(("file", "split", *DOSING_KEYS, *READING_KEYS))
    sections = {name: listed.child(name) for name in listed.values}
    for section in sections.values():
        section.allow(("file", *_CONDITION_KEYS, *READING_KEYS))
    if subjects := read_subjects(data, listed, replacement, _CONDITION_KEYS):
        tables = {name: subject.data for name, subject in subjects.items()}
    elif sections and "split" not in data:
        tables = _own_files(data, sections, replacement)
    else:
        tables = _one_file(data, sections, replacement)
    if columns is not None:
        with root.child("observe").blamed("columns"):
            tables = {name: _only(part, columns) for name, part in tables.items()}
    calendars = {
        name: Calendar.of(part, data.values | listed.child(name).values)
        for name, part in tables.items()
    }
    if list(tables) == [""] and not sections:
        return tables[""], {calendars[""]}
    experiments = {
        name: _experiment(listed.child(name), part, calendars[name])
        for name, part in tables.items()
    }
    experiments |= {name: joined(subject, experiments[name]) for name, subject in subjects.items()}
    return experiments, set(calendars.values())


def _one_file(
    data: Section, sections: dict[str, Section], replacement: Path | None
) -> dict[str, Data]:
    if replacement is None and "file" not in data:
        raise data.mistake('no data file is named. Add file = "data.csv" to this table.')
    whole = table(data, replacement or data_path(data))
    if "split" not in data:
        return {"": whole}
    column = data.text("split")
    with data.blamed("split"):
        parts = whole.split(column)
    for name in parts:
        if name.casefold() in AVERAGES and name not in sections and len(parts) > 1:
            raise data.mistake(
                f"{parts[name].place(0)}: {name!r} seems to sum up the other experiments, and "
                f"would be fitted as one more. Remove its rows, or add [experiments.{name}] to "
                "keep them.",
                "split",
            )
    for name, section in sections.items():
        section.allow(_CONDITION_KEYS)
        if name not in parts:
            raise section.mistake(
                f"no row has {column} = {shown(name)}.{did_you_mean(name, parts)} "
                f"The values are {shown(list(parts))}."
            )
    return parts


def _own_files(
    data: Section, sections: dict[str, Section], replacement: Path | None
) -> dict[str, Data]:
    if replacement is not None or "file" in data:
        raise data.mistake(
            "one data file is given for several [experiments]. Name its id column, as in "
            'split = "subject", or give each experiment a file of its own and none here.'
        )
    for section in sections.values():
        section.allow(section.values, required=("file",))
    inherited = data.pick(READING_KEYS)
    return {name: table(each, data_path(each), inherited) for name, each in sections.items()}


def _only(data: Data, columns: Sequence[str]) -> Data:
    names = [data.resolve(column) for column in columns]
    saved = data.to_dict()
    for key in ("columns", "censored"):
        saved[key] = {name: saved[key][name] for name in names if name in saved[key]}
    return Data.from_dict(saved)


def _experiment(section: Section, data: Data, calendar: Calendar) -> Experiment:
    given = section.child("params")
    params = {name: parameter(given, name) for name in given.values}
    x0, events = section.child("x0").values, read_events(section)
    inputs = read_inputs(section, {calendar})
    tables = section.pick(("define", "equilibrate"))
    others: dict[str, Any] = {key: section.child(key).values for key in tables}
    others |= section.pick(["t0", "equilibrate_from", "occasions"])
    with section.blamed():
        return Experiment(data, x0=x0, events=events, params=params, inputs=inputs, **others)
