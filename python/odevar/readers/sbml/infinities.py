"""States that only events change may be infinite or NaN, as in "the next dose is due at INF".

The solver takes such a state for a failure, so it is held as two finite ones: "x.finite", and
"x.kind", which is 0 for a number, 1 or -1 for an infinity, and 2 for NaN.
"""

import math
from collections.abc import Collection, Mapping

from odevar.definition.symbolic.formula import Formulas
from odevar.definition.symbolic.symbol import Symbol


def is_not_finite(term: Symbol) -> bool:
    return not math.isfinite(term.graph.value(term.node) or 0)


def split(values: Mapping[str, Symbol], states: Collection[str]) -> dict[str, Symbol]:
    """These values by state, with those of `states` in their two parts."""
    parts = {}
    for state, value in values.items():
        if state not in states:
            parts[state] = value
            continue
        is_finite, kind = abs(value) < math.inf, (value > 0).where(1, (value < 0).where(-1, 2))
        parts[f"{state}.finite"] = is_finite.where(value, 0)
        parts[f"{state}.kind"] = is_finite.where(0, kind)
    return parts


def joined(state: str, formulas: Formulas) -> Symbol:
    kind = formulas.name(f"{state}.kind")
    positive = (kind < 1.5).where(math.inf, math.nan)
    others = (kind < 0.5).where(formulas.name(f"{state}.finite"), positive)
    value: Symbol = (kind < -0.5).where(-math.inf, others)
    return value
