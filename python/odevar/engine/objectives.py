"""What `optimize` climbs, and what a PEtab problem's table says of that and of the starts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import Prior, Problem
from odevar.definition.population import has_random_effects
from odevar.definition.prior_documents import value_from_json
from odevar.engine.unknowns import Priors
from odevar.exceptions import InputError

OBJECTIVES = ("likelihood", "posterior", "petab")
_TABLE_STARTS = 32  # the search's first round; it chooses the others itself


@dataclass(frozen=True)
class Objective:
    with_prior: bool
    stated_for_logs: tuple[int, ...] = ()  # the unknowns whose density is that of their logarithm
    shift: float = 0.0  # from the core's height to the objective's value


def objective_of(problem: Problem, name: str) -> Objective:
    if name != "petab":
        return Objective(name == "posterior")
    if (scales := _from_table(problem, "objective_priors")) is None:
        raise InputError(
            'objective="petab" needs a problem that this release has read with ov.read_petab. '
            'For another, use "likelihood" or "posterior".'
        )
    if scales and (problem.own or problem.by_occasion or problem.spec.is_random):
        raise InputError(
            'objective="petab" knows no copies of a parameter and no random dynamics, as PEtab has '
            'neither. Use "posterior".'
        )
    logged, shift = [], 0.0
    for row, (unknown, prior) in enumerate(problem.priors.items() if scales else ()):
        spec = prior.spec
        if unknown in scales:
            on_logs = bool(scales[unknown])
            shift += math.log(scales[unknown]) if on_logs else 0.0
        else:  # The core counts every prior, and this one is a constant on its own scale.
            on_logs = spec.kind == "loguniform"
            shift += math.log(math.log(spec.high / spec.low) if on_logs else spec.high - spec.low)
        if (on_logs and spec.low < 0) or not (unknown in scales or _is_flat(prior, on_logs)):
            raise InputError(
                f'objective="petab": the prior of {unknown!r}, {prior.label}, is not the '
                'parameter table\'s. Put it in the table, or use "posterior".'
            )
        logged += [row] * on_logs
    return Objective(bool(scales), tuple(logged), shift)


def priors_left_out(problem: Problem, objective: str) -> list[str]:
    """The unknowns whose objective priors would have moved the best fit."""
    scales = _from_table(problem, "objective_priors") if objective == "likelihood" else None
    return [
        name
        for name, scale in (scales or {}).items()
        if name in problem.priors and not _is_flat(problem.priors[name], bool(scale))
    ]


def initialization_priors(problem: Problem) -> dict[str, Any]:
    """As JSON. A population starts from where its pooled data point."""
    stated = (
        {} if has_random_effects(problem) else _from_table(problem, "initialization_priors") or {}
    )
    return {name: saved for name, saved in stated.items() if name in problem.priors}


def with_table_starts(problem: Problem, given: Floats, starts: int, seed: int) -> Floats:
    """Adds draws from any initialisation priors to `given`, which is (starts, unknowns)."""
    count = min(starts - len(given), _TABLE_STARTS) if starts else _TABLE_STARTS
    if not (stated := initialization_priors(problem)) or count <= 0:
        return given
    seed = derived_seed(seed, "initialization")
    sets, rng = Priors(problem.priors.values()).draw(count, seed), np.random.default_rng(seed)
    for row, (name, prior) in enumerate(problem.priors.items()):
        if name in stated:
            drawn = Prior(value_from_json(stated[name])).draw(count, rng)
            sets[row] = np.clip(drawn, prior.spec.low, prior.spec.high)
    return np.vstack([given, sets.T])


def _from_table(problem: Problem, key: str) -> Any:
    table = problem.annotations.get("petab")
    return table.get(key) if isinstance(table, dict) else None


def _is_flat(prior: Prior, on_logs: bool) -> bool:
    return prior.spec.kind == ("loguniform" if on_logs else "uniform")
