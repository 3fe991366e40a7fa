"""The [model] table, and the events and inputs that experiments can have too."""

import numpy as np

from odevar.definition import Event, Input, Model
from odevar.exceptions import InputError
from odevar.problem_file.section import Section
from odevar.problem_file.values import READING_KEYS, data_path, numbers, table


def read_model(section: Section) -> Model:
    section.allow(("equations", "x0", "t0", "events", "inputs"), required=("equations", "x0"))
    equations, x0 = section.child("equations").values, section.child("x0").values
    events, inputs = read_events(section), read_inputs(section)
    with section.blamed():
        return Model(equations, x0, section.values.get("t0", 0.0), events, inputs=inputs)


def read_events(owner: Section) -> list[Event]:
    return [_event(section) for section in owner.children("events")]


def _event(section: Section) -> Event:
    section.allow(("t", "add", "set"), required=("t",))
    t, added, reset = numbers(section, "t"), section.child("add"), section.child("set")
    with section.blamed():
        return Event(t, add=added.values, set=reset.values)


def read_inputs(owner: Section) -> dict[str, Input]:
    inputs = owner.child("inputs")
    return {name: _input(inputs.child(name), name) for name in inputs.values}


def _input(section: Section, name: str) -> Input:
    if "file" in section:
        return _input_from_file(section, name)
    section.allow(("t", "values", "kind", "file"), required=("t", "values"))
    t, values = numbers(section, "t"), numbers(section, "values")
    with section.blamed():
        return Input(t, values, **section.pick(["kind"]))


def _input_from_file(section: Section, name: str) -> Input:
    section.allow(("file", "column", "kind", *READING_KEYS))
    column = section.text("column") if "column" in section else name
    data = table(section, data_path(section))
    with section.blamed():
        if (censored := np.flatnonzero(data.censoring(column))).size:
            raise InputError(
                f"{data.place(int(censored[0]))}: an input must be known exactly. Give a value."
            )
        known = ~np.isnan(data[column])
        return Input(data.t[known], data[column][known], **section.pick(["kind"]))
