"""Whether one problem is another with more data."""

import collections
import math
from collections.abc import Iterator, Mapping
from typing import Any

from odevar.definition.documents import problem_to_dict
from odevar.definition.fingerprint import described
from odevar.definition.problem import Problem
from odevar.spec import ExperimentSpec

# Events and inputs are left out, since a longer record has more doses and more knots.
_PARTS = {
    "x0": "initial values",
    "t0": "t0",
    "define": "named quantities",
    "equilibrate": "equilibration",
    "equilibrate_from": "equilibration",
}
_RECORD = ("events", "inputs", "data", "params")

_Observation = tuple[float, str, float, int]  # time, column, value, censoring


def first_change(old: Problem, new: Problem) -> str | None:
    """In words: what `new` changes or lacks. None if it only adds rows or experiments."""
    return next(_changes(old, new), None)


def _changes(old: Problem, new: Problem) -> Iterator[str]:
    before, after = problem_to_dict(old), problem_to_dict(new)
    if part := _changed_part(before["model"], after["model"]):
        yield f"changes the model's {part}"
    if before["observe"] != after["observe"]:
        yield "changes observe"
    observed = dict(zip(new.experiments, new.spec.experiments, strict=True))
    for name, spec in zip(old.experiments, old.spec.experiments, strict=True):
        wanted = _observations(old, spec)
        # A lone experiment has no name, and gets one when others join it.
        names = [each for each in observed if name in ("", each)]
        if not names:
            yield f"lacks the experiment {name!r}"
        lacking = {each: wanted - _observations(new, observed[each]) for each in names}
        match = min(lacking, key=lambda each: lacking[each].total())
        of = f" of experiment {match!r}" if match else ""
        for t, column, value, _ in lacking[match]:
            yield f"lacks or changes the value {value:.10g} of {column!r} at t = {t:.10g}{of}"
        if part := _changed_part(before["experiments"][name], after["experiments"][match]):
            yield f"changes the {part}{of or ' of the experiment'}"
    yield from _changed_parameters(old, new)


def _changed_part(before: Mapping[str, Any], after: Mapping[str, Any]) -> str | None:
    if _random_inputs(before) != _random_inputs(after):
        return "noises or random walks"
    changed = (key for key in {**before, **after} if before.get(key) != after.get(key))
    return next((_PARTS.get(key, "equations") for key in changed if key not in _RECORD), None)


def _random_inputs(document: Mapping[str, Any]) -> dict[str, Any]:
    """They have no table that a longer record would extend."""
    return {name: each for name, each in document["inputs"].items() if "t" not in each}


def _observations(problem: Problem, spec: ExperimentSpec) -> collections.Counter[_Observation]:
    rows = zip(spec.times.tolist(), spec.values.tolist(), spec.censoring.tolist(), strict=True)
    return collections.Counter(
        (t, *cell)
        for t, values, flags in rows
        for cell in zip(problem.columns, values, flags, strict=True)
        if not math.isnan(cell[1])
    )


def _changed_parameters(old: Problem, new: Problem) -> Iterator[str]:
    for name, prior in old.priors.items():
        if name not in new.priors:
            yield f"lacks the unknown {name!r}"
        elif described(prior) != described(new.priors[name]):
            yield f"changes the prior of {name!r} from {prior.label} to {new.priors[name].label}"
    added = (names for name, names in new.subjects.items() if name not in old.experiments)
    allowed = set(old.priors).union(*added)
    for name in new.priors:
        if name not in allowed:
            yield f"adds the unknown {name!r}, which is not a new experiment's own"
    for name, value in old.fixed.items():
        if new.fixed.get(name, value) != value:
            yield f"changes {name!r} from {value:.10g} to {new.fixed[name]:.10g}"
