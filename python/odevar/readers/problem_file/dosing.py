"""A [data] table whose file holds dosing records."""

from collections.abc import Collection
from pathlib import Path

from odevar.base.checks import shown
from odevar.definition import Experiment
from odevar.exceptions import did_you_mean
from odevar.readers.nonmem import read_nonmem
from odevar.readers.problem_file.section import Section
from odevar.readers.problem_file.values import READING_KEYS, data_path

DOSING_KEYS = (
    "dose_into",
    "covariates",
    "lag",
    "bioavailability",
    "columns",
    "run_in",
    "carry",
    "start",
    "ids",
)


def read_subjects(
    data: Section, listed: Section, replacement: Path | None, condition_keys: Collection[str]
) -> dict[str, Experiment]:
    """Empty if [data] names no dose_into."""
    if "dose_into" not in data:
        for key in data.pick(DOSING_KEYS):
            raise data.mistake("this belongs to a dosing table. Add dose_into, or remove it.", key)
        return {}
    if "split" in data:
        raise data.mistake("a dosing table is split by its ID. Remove this.", "split")
    data.allow(data.values, required=() if replacement else ("file",))
    path, options = replacement or data_path(data), data.pick((*DOSING_KEYS, *READING_KEYS))
    # TOML has no None.
    options["columns"] = {item: name or None for item, name in data.child("columns").values.items()}
    with data.blamed():
        subjects = read_nonmem(path, **options)
    for name in listed.values:
        listed.child(name).allow(condition_keys)
        if name not in subjects:
            raise listed.child(name).mistake(
                f"no subject has the ID {shown(name)}.{did_you_mean(name, subjects)}"
            )
    return subjects


def joined(subject: Experiment, own: Experiment) -> Experiment:
    """A subject, with what its own table under [experiments] adds or replaces."""
    changes = subject.changes | own.changes
    changes["events"] = subject.events + own.events
    replaced = {*own.params, *own.inputs, *own.define}
    for key in ("params", "inputs"):
        kept = {name: v for name, v in getattr(subject, key).items() if name not in replaced}
        changes[key] = kept | getattr(own, key)
    return Experiment(own.data, **changes)
