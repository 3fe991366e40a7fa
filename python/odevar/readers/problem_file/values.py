"""Values that several tables share: ranges, priors and data files."""

import dataclasses
import inspect
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import (
    choice,
    finite_array,
    finite_number,
    is_number,
    positive_integer,
    shown,
)
from odevar.data import Data
from odevar.data.tables import read_data
from odevar.definition.prior_text import WrittenPrior, parse_prior, read_prior
from odevar.definition.vectors import JOINT_ARGUMENTS
from odevar.exceptions import InputError
from odevar.readers.problem_file.section import Section

MAX_RANGE = 1_000_000
READING_KEYS = tuple(inspect.signature(read_data).parameters)[1:]


def numbers(section: Section, key: str) -> Floats:
    """One number, a list, or a range such as { from = 0, to = 72, step = 12 }."""
    given = section.values[key]
    if isinstance(given, dict):
        return _range(section.child(key))
    listed = given if isinstance(given, list) else [given]
    with section.blamed(key):
        if not listed or not all(map(is_number, listed)):
            raise InputError(
                "expected a number, a list of numbers, or a range such as "
                f"{{ from = 0, to = 72, step = 12 }}, not {shown(given)}."
            )
        return finite_array(listed, "The list")


def terms(section: Section, key: str) -> Any:
    """As `numbers`, but each may be an expression."""
    given = section.values[key]
    listed = given if isinstance(given, list) else [given]
    return listed if any(isinstance(entry, str) for entry in listed) else numbers(section, key)


def _range(section: Section) -> Floats:
    section.allow(("from", "to", "step", "count", "log"), required=("from", "to"))
    values, is_log = section.values, section.flag("log")
    with section.blamed():
        start, stop = (finite_number(values[key], key) for key in ("from", "to"))
        if not 0 <= stop - start < np.inf:
            raise InputError(f"cannot go from {start:g} to {stop:g}. Give the smaller one first.")
        if ("step" in values) == ("count" in values):
            raise InputError("give either step or count.")
        if is_log and ("step" in values or start <= 0):
            raise InputError("with log = true, give count and start above zero.")
        if "step" in values:
            return _stepped(start, stop, finite_number(values["step"], "step"))
        count = positive_integer(values["count"], "count", maximum=MAX_RANGE)
        return np.geomspace(start, stop, count) if is_log else np.linspace(start, stop, count)


def _stepped(start: float, stop: float, step: float) -> Floats:
    """In decimal, so that the third step of 0.1 is the 0.3 of a data file, and `to` is reached."""
    from decimal import Decimal

    if step <= 0 or (stop - start) / step >= MAX_RANGE:
        raise InputError(f"step must be positive and give at most {MAX_RANGE:,} values.")
    first, last, gap = (Decimal(repr(value)) for value in (start, stop, step))
    return np.array([float(first + i * gap) for i in range(int((last - first) / gap) + 1)])


def parameter(section: Section, key: str) -> Any:
    """A number, a prior that may name other parameters, a list of these, or a joint prior."""
    value = section.values[key]
    if isinstance(value, dict):
        return joint_prior(section.child(key))
    if not isinstance(value, list):
        return number_or_prior(section, key, may_name=True)
    entries = {f"{key}[{index}]": entry for index, entry in enumerate(value)}
    listed = dataclasses.replace(section, values=entries)
    return [number_or_prior(listed, entry, may_name=True) for entry in entries]


def joint_prior(section: Section, others: Collection[str] = ()) -> Any:
    from scipy import stats

    with section.blamed():
        kind = choice(section.values.get("prior"), "prior", JOINT_ARGUMENTS)
    keys = JOINT_ARGUMENTS[kind]
    section.allow(("prior", *keys, *others), required=keys)
    with section.blamed():
        arrays = [finite_array(section.values[key], key) for key in keys]
        try:
            return getattr(stats, kind)(*arrays)
        except (ValueError, np.linalg.LinAlgError) as error:
            raise InputError(f"this is not a valid {kind}: {error}") from None


def number_or_prior(section: Section, key: str, may_name: bool = False) -> Any:
    value = section.values[key]
    with section.blamed(key):
        if is_number(value):
            return finite_number(value, "The value")
        if not isinstance(value, str):
            raise InputError(
                f'expected a number or a prior such as "normal(2, 1)", not {shown(value)}.'
            )
        try:
            float(value.replace(",", "."))
        except ValueError:
            is_conditional = may_name and isinstance(read_prior(value), WrittenPrior)
            return value if is_conditional else parse_prior(value)
        point = ", and with a decimal point" if "," in value else ""
        raise InputError(f"{shown(value)} is text. Write a fixed value without quotes{point}.")


def data_path(section: Section) -> Path:
    return section.file.parent / os.path.expanduser(section.text("file"))


def table(section: Section, path: Path, inherited: dict[str, Any] | None = None) -> Data:
    """The data at `path`, read with this section's options."""
    with section.blamed():
        return read_data(path, **((inherited or {}) | section.pick(READING_KEYS)))
