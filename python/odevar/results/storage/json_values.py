"""Diagnostics as strict JSON, which by itself has no arrays and no infinities."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_ARRAY_TYPES = {"f": "float64", "i": "int64", "u": "uint64", "b": "bool"}


def to_json(value: Any) -> Any:
    """Every JSON object in the outcome has one of three tags, so no user's name can pass as one."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        entries = to_json(value.ravel().tolist())
        return {"array": entries, "kind": value.dtype.kind, "shape": list(value.shape)}
    if isinstance(value, Mapping):
        return {"dict": {key: to_json(entry) for key, entry in value.items()}}
    if isinstance(value, list | tuple):
        return [to_json(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def from_json(saved: Any) -> Any:
    if isinstance(saved, list):
        return [from_json(entry) for entry in saved]
    if not isinstance(saved, dict):
        return saved
    if "array" in saved:
        entries = np.array(from_json(saved["array"]), _ARRAY_TYPES[saved["kind"]])
        return entries.reshape(saved["shape"])
    if "float" in saved:
        return float(saved["float"])
    return {key: from_json(entry) for key, entry in saved["dict"].items()}
