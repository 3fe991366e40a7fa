"""The measurement table, spread into one table for each experiment, with a column an observable."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odevar.data import Data
from odevar.data.column_names import fold_name
from odevar.readers.petab.courses import Course
from odevar.readers.petab.observables import Observation
from odevar.readers.petab.tables import Row


def spread(
    measurements: Sequence[Row],
    experiments: Sequence[str],
    courses: Mapping[str, Course],
    observation: Observation,
    outputs: set[str],
) -> tuple[dict[str, Data], dict[str, Any]]:
    """Each experiment's data, and the table as `simulation.measurement_table` needs it.

    Measurements at one time share a row, and replicates take further rows. `outputs` are the
    parameters that only conditions set.
    """
    seen: Counter[tuple[str, float, str]] = Counter()
    slots: dict[str, dict[tuple[float, int], list[int]]] = {name: {} for name in courses}
    for index, (row, experiment) in enumerate(zip(measurements, experiments, strict=True)):
        time, start = row.number("time", may_be=math.inf), courses[experiment].start
        if time < start:
            raise row.mistake("time", f"{time:g} is before the experiment's start, at {start:g}.")
        unset = outputs and outputs - courses[experiment].set_by(time)
        if unset := unset and observation.read_by(index, row.text("observableId"), time, unset):
            cause = f"its formulas read {min(unset)!r}, which no condition has set by this time."
            raise row.mistake("observableId", f"{cause} Give it a value.")
        key = experiment, time, row.text("observableId")
        slots[experiment].setdefault((time, seen[key]), []).append(index)
        seen[key] += 1
    data, positions = {}, [0] * len(measurements)
    for experiment, members in slots.items():
        rows = [members[slot] for slot in sorted(members)]
        data[experiment] = _data([t for t, _ in sorted(members)], rows, measurements, observation)
        for position, indices in enumerate(rows):
            for index in indices:
                positions[index] = position
    header = dict.fromkeys(column for row in measurements for column in row.cells)
    columns = {column: [row.cells.get(column, "") for row in measurements] for column in header}
    return data, {"columns": columns, "experiments": list(experiments), "rows": positions}


def _data(
    times: Sequence[float],
    rows: Sequence[Sequence[int]],
    measurements: Sequence[Row],
    observation: Observation,
) -> Data:
    # A missing column is looked for in another letter case, so x needs its own wherever X has one.
    seen = {fold_name(measurements[i].text("observableId")) for indices in rows for i in indices}
    numbers = {
        name: np.full(len(rows), np.nan) for name in observation.families if fold_name(name) in seen
    }
    overrides: dict[str, dict[int, float | str]] = {}
    for position, indices in enumerate(rows):
        for index in indices:
            row = measurements[index]
            numbers[row.text("observableId")][position] = row.number("measurement")
            for column, cell in observation.cells[index].items():
                overrides.setdefault(column, {})[position] = cell
    labels = {}
    for column, cells in overrides.items():
        if any(isinstance(cell, str) for cell in cells.values()):
            labels[column] = [str(cells.get(position, "")) for position in range(len(rows))]
        else:
            numbers[column] = np.array([cells.get(at, np.nan) for at in range(len(rows))])
    firsts = [measurements[indices[0]] for indices in rows]
    files = {row.file for row in firsts}
    return Data(
        times,
        numbers,
        labels=labels,
        time_name="time",
        source=files.pop().name if len(files) == 1 else None,
        lines=[row.line for row in firsts],
    )
