"""A hash of what the core is given, so that only changes which matter alter it."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator

import numpy as np

from odevar.definition.documents import solver_to_dict, value_to_json
from odevar.definition.problem import Problem


def fingerprint(problem: Problem) -> str:
    description = [
        problem.model.states,
        problem.columns,
        list(problem.experiments),
        [[name, value_to_json(prior)] for name, prior in problem.priors.items()],
        problem.solver and solver_to_dict(problem.solver),
    ]
    digest = hashlib.sha256(json.dumps(description).encode())
    for chunk in _chunks(problem.spec):
        digest.update(chunk)
    return digest.hexdigest()


def _chunks(value: object) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, f.name) for f in dataclasses.fields(value) if f.compare)
    if isinstance(value, tuple):
        yield f"({len(value)}".encode()
        for item in value:
            yield from _chunks(item)
    elif isinstance(value, np.ndarray):
        yield f"[{value.shape}".encode()
        yield np.where(np.isnan(value), np.nan, value).astype("<f8").tobytes()  # one kind of NaN
    else:
        yield f" {value!r}".encode()
