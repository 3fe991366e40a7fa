"""The columns of each table. PEtab allows others, so a misspelt one would pass for one of those."""

import difflib
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from odevar.base.checks import shown
from odevar.data.column_names import fold_name
from odevar.exceptions import InferenceWarning, InputError, did_you_mean

_OBSERVABLE = "observableTransformation noiseDistribution observablePlaceholders noisePlaceholders"
_OVERRIDES = "observableParameters noiseParameters"
_VALUES = "lowerBound upperBound nominalValue"
_OBJECTIVE_PRIOR = "objectivePriorType objectivePriorParameters"
_INITIALIZATION_PRIOR = "initializationPriorType initializationPriorParameters"
_PRIOR = "priorDistribution priorParameters"
# For formats 1 and 2: the required columns, the optional ones that have an effect, and those that
# would have one in the other format or in a draft.
_COLUMNS = {
    "parameter": (
        (
            "parameterId estimate parameterScale",
            f"{_VALUES} {_OBJECTIVE_PRIOR} {_INITIALIZATION_PRIOR}",
            f"{_PRIOR} priorType",
        ),
        (
            "parameterId estimate",
            f"{_VALUES} {_PRIOR}",
            f"{_OBJECTIVE_PRIOR} {_INITIALIZATION_PRIOR} priorType",
        ),
    ),
    "observable": 2 * (("observableId observableFormula noiseFormula", _OBSERVABLE, ""),),
    "measurement": (
        (
            "observableId time measurement simulationConditionId",
            f"{_OVERRIDES} preequilibrationConditionId",
            "",
        ),
        (
            "observableId time measurement",
            f"{_OVERRIDES} experimentId",
            "simulationConditionId preequilibrationConditionId",
        ),
    ),
    "condition": (
        ("conditionId", "", ""),
        ("conditionId targetId targetValue", "", ""),
    ),
    "experiment": 2 * (("experimentId time conditionId", "", ""),),
    "mapping": 2 * (("petabEntityId", "modelEntityId", ""),),
}
# A slip of a letter or two is above this, and a related heading such as noiseParameterName below.
_ALIKE = 0.9


@dataclass(frozen=True)
class Headings:
    version: int
    required: Sequence[str]
    optional: Sequence[str]
    foreign: Sequence[str]

    @classmethod
    def of(cls, table: str, version: int) -> "Headings":
        return cls(version, *map(str.split, _COLUMNS[table][version - 1]))

    def check(self, path: Path, header: Sequence[str]) -> None:
        for column in self.required:
            if column not in header:
                undivided = len(header) == 1 and column in header[0]
                hint = " Divide the columns by tabs." if undivided else did_you_mean(column, header)
                raise InputError(f"{path}: the table has no column {column!r}.{hint}")
        seen: set[str] = set()
        for name in filter(None, header):
            if name in seen:
                raise InputError(f"{path}: two columns are called {shown(name)}. Remove one.")
            seen.add(name)

    def respelt(self, header: Sequence[str]) -> list[str]:
        """An optional heading is read whatever its letter case, spaces and underscores."""
        absent = self._absent(header)
        return [absent.get(fold_name(name), name) for name in header]

    def _absent(self, header: Sequence[str]) -> dict[str, str]:
        return {fold_name(name): name for name in self.optional if name not in header}

    def check_others(self, path: Path, header: Sequence[str], filled: Iterable[str]) -> None:
        """Of the columns that hold any value."""
        absent = self._absent(header)
        for name in filled:
            if name in self.required or name in self.optional:
                continue
            if name in self.foreign:
                cause = f"Format {self.version} has no such column in this table."
            elif close := difflib.get_close_matches(fold_name(name[:200]), absent, 1, _ALIKE):
                cause = f"Did you mean {absent[close[0]]!r}?"
            else:
                continue
            message = f"{path}: the column {shown(name)} is not read. {cause}"
            warnings.warn(message, InferenceWarning, stacklevel=2)
