"""The [model] table, and the events and inputs that experiments can have too."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from odevar.data import Data
from odevar.definition import Event, Input, Model, RandomWalk
from odevar.definition.events import OPTIONS
from odevar.exceptions import InputError
from odevar.readers.problem_file.section import Section
from odevar.readers.problem_file.values import READING_KEYS, data_path, numbers, table, terms

MODEL_KEYS = ("equations", "x0", "t0", "define", "defaults", "events", "inputs", "jumps", "noise")
_WALK_KEYS = ("every", "sd", "start", "kind")


class Calendar(NamedTuple):
    """How an experiment's dates became times. An input's dates must follow suit."""

    origin: str | None
    time_unit: str | None

    @classmethod
    def of(cls, data: Data, options: Mapping[str, Any]) -> Self:
        return cls(data.origin, options.get("time_unit"))


def read_model(section: Section, calendars: set[Calendar]) -> Model:
    section.allow(MODEL_KEYS, required=("equations", "x0"))
    equations, x0 = section.child("equations").values, section.child("x0").values
    events, inputs = read_events(section), read_inputs(section, calendars)
    options = section.pick(["jumps"])
    options.update({key: section.child(key).values for key in ("define", "defaults", "noise")})
    with section.blamed():
        return Model(equations, x0, section.values.get("t0", 0.0), events, inputs=inputs, **options)


def read_events(owner: Section) -> list[Event]:
    return [_event(section) for section in owner.children("events")]


def _event(section: Section) -> Event:
    section.allow(("t", "add", "set", *OPTIONS), required=() if "when" in section else ("t",))
    t = terms(section, "t") if "t" in section else None
    options = section.pick(OPTIONS)
    options.update({key: section.child(key).values for key in ("add", "set", "capture")})
    with section.blamed():
        return Event(t, **options)


def read_inputs(owner: Section, calendars: set[Calendar]) -> dict[str, Input]:
    inputs = owner.child("inputs")
    return {name: _input(inputs.child(name), name, calendars) for name in inputs.values}


def _input(section: Section, name: str, calendars: set[Calendar]) -> Input:
    if "file" in section:
        return _input_from_file(section, name, calendars)
    if "every" in section or "sd" in section:
        section.allow(_WALK_KEYS, required=("every", "sd"))
        with section.blamed():
            return RandomWalk(**section.pick(_WALK_KEYS))
    section.allow(("t", "values", "kind", "file", "every"), required=("t", "values"))
    t, values = numbers(section, "t"), terms(section, "values")
    with section.blamed():
        return Input(t, values, **section.pick(["kind"]))


def _input_from_file(section: Section, name: str, calendars: set[Calendar]) -> Input:
    section.allow(("file", "column", "kind", *READING_KEYS))
    column = section.text("column") if "column" in section else name
    data = table(section, data_path(section))
    if data.origin is not None:
        data = table(section, data_path(section), _shared_calendar(section, calendars))
    with section.blamed():
        if (censored := np.flatnonzero(data.censoring(column))).size:
            raise InputError(
                f"{data.place(int(censored[0]))}: an input must be known exactly. Give a value."
            )
        known = ~np.isnan(data[column])
        return Input(data.t[known], data[column][known], **section.pick(["kind"]))


def _shared_calendar(section: Section, calendars: set[Calendar]) -> dict[str, Any]:
    origins, units = {each.origin for each in calendars}, {each.time_unit for each in calendars}
    if "origin" not in section and (None in origins or len(origins) > 1):
        cause = (
            "the data's times are not" if None in origins else "the experiments differ in time 0"
        )
        raise section.mistake(
            f"this file's times are dates, but {cause}. Give the date of time 0 here, as in "
            'origin = "2020-03-25", or give each experiment its own input.'
        )
    return {"origin": origins.pop(), "time_unit": units.pop() if len(units) == 1 else None}
