"""What the table said of each observation: who, when, after which dose, and the covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.definition import Input, Problem
from odevar.definition.population import effect_copies


class Design:
    """Arrays follow the rows of the experiment's spec, which are in the order of time."""

    def __init__(self, problem: Problem, name: str) -> None:
        self._problem, self._name, self._experiment = problem, name, problem.experiments[name]
        data, self._order = self._experiment.data, problem.row_order(name)
        self._t, details = data.t[self._order], data.details
        self.subject = str(details["ID"][0]) if "ID" in details else name
        self.positions = self._sorted(details.get("ROW", data._rows))
        self.times = self._sorted(details.get("TIME", data.t))
        self.after_dose = self._sorted(details["TAD"]) if "TAD" in details else self._since_events()
        self.occasions = np.array(self._experiment.occasion_at(self._t), dtype=object)

    def copies(self, own: Mapping[str, str]) -> dict[str, list[str]]:
        """For each effect, the unknown that holds at each row. `own` is part of `effects_of`."""
        found: dict[str, list[str]] = {}
        for name, effect in own.items():
            if name == f"{effect}[{self._name}]":
                found[effect] = [name] * len(self._t)
            else:
                found[effect] = [f"{effect}[{each}][{self._name}]" for each in self.occasions]
        return found

    def covariates(self) -> dict[str, NDArray[Any]]:
        """The subject's known parameters and inputs."""
        names = [*self._experiment.covariates, *self._experiment.params, *self._experiment.inputs]
        found = {name: self.column(name) for name in names if name != "OCC"}
        return {name: each for name, each in found.items() if each is not None}

    def names(self) -> list[str]:
        data = self._experiment.data
        return [*data.details, *data.labels, *data.columns, *self.covariates(), "OCC"]

    def column(self, name: str) -> NDArray[Any] | None:
        """A column of the table, or a known parameter or input. None if there is no such."""
        data, experiment = self._experiment.data, self._experiment
        if name == "OCC":
            return self.occasions
        for columns in (data.details, data.labels):
            if name in columns:
                return self._sorted(columns[name])
        if name in data:
            return self._sorted(data[name])
        if (value := self._problem.fixed.get(f"{name}[{self._name}]")) is not None:
            return np.full(len(self._t), value)
        if type(given := experiment.inputs.get(name)) is Input and not given.terms:
            x, sets = np.empty((len(self._t), 0, 1)), np.empty((0, 1))
            return self._problem.quantities(self._name).evaluate(name, self._t, x, sets)[:, 0]
        return None

    def _sorted(self, values: Sequence[Any] | Floats) -> NDArray[Any]:
        is_text = isinstance(values[0], str)
        return np.array(values, dtype=object if is_text else np.float64).take(self._order)

    def _since_events(self) -> Floats:
        """A dose is whatever adds to a state at a known time. NaN before the first."""
        events = (*self._problem.model.events, *self._experiment.events)
        doses = np.sort(np.concatenate([[], *(event.t for event in events if event.add)]))
        return np.asarray(self._t - np.r_[np.nan, doses][np.searchsorted(doses, self._t, "right")])


def file_order(designs: Sequence[Design]) -> list[Floats]:
    """A key for each row. Experiments that do not share one table follow each other."""
    positions = [design.positions for design in designs]
    joined = np.concatenate(positions)
    if np.unique(joined).size == joined.size:
        return positions
    return [each + number * joined.max() for number, each in enumerate(positions)]


def has_repeated_doses(problem: Problem) -> bool:
    """Whether the time after a dose tells more than the time itself does."""
    for design in (Design(problem, name) for name in problem.experiments):
        is_dosed = np.isfinite(design.after_dose)
        doses = design.times[is_dosed] - design.after_dose[is_dosed]
        if doses.size and not np.allclose(doses, doses[0], atol=1e-6):
            return True
    return False


def effects_of(problem: Problem) -> dict[str, str]:
    """What each own unknown is a copy of: CL for CL[3], and kappa for kappa[2][3]."""
    return {name: effect for effect, names in effect_copies(problem).items() for name in names}
