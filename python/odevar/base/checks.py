"""Validators for arguments. Each returns the value in plain form or raises InputError."""

import math
import numbers
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.exceptions import InputError, did_you_mean


class _Brief(reprlib.Repr):
    # It finds these by the name of a value's type.
    repr_FrozenDict, repr_FrozenList = reprlib.Repr.repr_dict, reprlib.Repr.repr_list


_BRIEF = _Brief()
_BRIEF.maxstring = _BRIEF.maxother = 80


def shown(value: object) -> str:
    """A value as a message quotes it: cut short, and without NumPy's type names."""
    try:
        return _BRIEF.repr(value.item() if isinstance(value, np.generic) else value)
    except ValueError:  # Python refuses to print integers of thousands of digits
        return "a huge number"


def is_number(value: object) -> bool:
    """Whether this is one real number. True and False are not."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def finite_number(value: Any, name: str) -> float:
    try:
        if is_number(value) and math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError(f"{name} must be a finite number, not {shown(value)}.")


def positive_number(value: object, name: str) -> float:
    number = finite_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {shown(value)}.")
    return number


def non_negative_number(value: object, name: str) -> float:
    number = finite_number(value, name)
    if number < 0:
        raise InputError(f"{name} must be zero or positive, not {shown(value)}.")
    return number


def positive_integer(value: Any, name: str, *, minimum: int = 1, maximum: int | None = None) -> int:
    """A whole number within bounds. A whole float such as 1e5 passes."""
    whole = is_number(value) and (isinstance(value, numbers.Integral) or float(value).is_integer())
    if not whole or value < minimum:
        raise InputError(
            f"{name} must be a whole number of at least {minimum}, not {shown(value)}."
        )
    if maximum is not None and value > maximum:
        raise InputError(f"{name} can be at most {maximum:,}, not {shown(value)}.")
    return int(value)


def finite_array(values: object, name: str, *, or_inf: bool = False) -> Floats:
    """A new array of finite floats, of any shape."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be numbers, in rows of equal length if there are rows, "
            f"not {shown(values)}."
        ) from None
    if not (valid := np.isfinite(array) | (or_inf & (array == np.inf))).all():
        first = int(np.argmin(valid.ravel()))
        raise InputError(f"{name} must be finite, but entry {first + 1} is {array.flat[first]}.")
    return array


def times(
    values: object, name: str = "t", *, t0: float | None = None, steady: bool = False
) -> Floats:
    """One or more times as a 1-D array, in the given order, none before t0.

    They are finite, but `steady` allows inf, which stands for the steady state.
    """
    array = np.atleast_1d(finite_array(values, name, or_inf=steady))
    if array.ndim != 1 or array.size == 0:
        raise InputError(
            f"{name} must be one time or a flat list of times, but has shape {array.shape}."
        )
    if t0 is not None and array.min() < t0:
        raise InputError(
            f"{name}: the time {array.min():.12g} is before the model's t0 = {t0:.12g}. "
            "Start the model earlier with t0=, or leave that time out."
        )
    return array


def choice(value: object, name: str, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    hint = did_you_mean(value, options) if isinstance(value, str) else ""
    listed = ", ".join(map(repr, options))
    raise InputError(f"{name} must be one of {listed}, not {shown(value)}.{hint}")


def named(values: object, name: str, example: str) -> dict[str, Any]:
    """A copy of a mapping whose keys are names. None is the empty mapping."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) and hasattr(values, "iloc") and hasattr(values, "items"):
        values = dict(values.items())  # a pandas Series or DataFrame
    if not isinstance(values, Mapping):
        raise InputError(f"{name} must be a dict such as {example}, not {shown(values)}.")
    for key in values:
        if not isinstance(key, str) or not key.strip():
            raise InputError(f"{name}: each key must be a name, not {shown(key)}.")
    return {str(key): value for key, value in values.items()}
