"""Where a fixed step is part of a random process, asking for other times must not cut its steps.

The core cuts each gap between its stops into equal steps. A stop at the end of one of these leaves
them all as they are, so each time is moved to the nearest such end.
"""

import math
from typing import NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.spec import OPERATIONS, ExperimentSpec

_SLACK = 1e-4  # in steps, by which the core lets a gap exceed a whole number of them
_STEPS_A_GAP = 64  # where the data have no gap to go by
_MOST_ROWS_AHEAD = 10_000
_ROUNDING = 8 * float(np.finfo(float).eps)


class Stops(NamedTuple):
    moved: Floats  # each of the times asked for
    rows: Floats  # at which the core must stop as well


def on_the_steps(
    problem: Problem, experiment: str, data: ExperimentSpec, step: float, t: Floats
) -> Stops:
    rows = _continued(np.unique([data.t0, *data.times]), step, float(t.max()))
    ahead = problem.lower(times={experiment: rows[-1:]}).experiments[0]
    changes = [*_event_times(ahead, len(problem.model.states)), *_knots(ahead, float(rows[-1]))]
    stops = np.unique([*rows, *(jump.time for jump in data.jumps), *changes])
    gap = np.minimum(np.searchsorted(stops, t, side="right"), len(stops) - 1) - 1
    begin, end = stops[gap], stops[gap + 1]
    count = np.maximum(np.ceil((end - begin) / step - _SLACK), 1)
    nearest = np.floor((t - begin) / (end - begin) * count + 0.5)
    # A time before an event or a knot must not show its effect.
    is_early = np.isin(end, changes) & (end - t > _ROUNDING * np.abs(end))
    nearest = np.minimum(nearest, count - is_early)
    moved = np.where(nearest == count, end, begin + (end - begin) * nearest / count)
    return Stops(moved, rows[(rows > data.t0) & (rows < moved.max())])


def _continued(rows: Floats, step: float, last: float) -> Floats:
    """Rows go on past the data at their usual gap, and so the steps do, until beyond `last`."""
    gaps = np.sort(np.diff(rows))
    usual = float(gaps[len(gaps) // 2]) if gaps.size else _STEPS_A_GAP * step
    span = max(last - rows[-1], 0.0)
    usual *= max(math.ceil(span / usual / _MOST_ROWS_AHEAD), 1)
    return np.append(rows, rows[-1] + usual * np.arange(1, span // usual + 2))


def _event_times(spec: ExperimentSpec, states: int) -> list[float]:
    """Those that change only helper states follow from the times that are asked for."""
    unchanged = np.column_stack([np.full(states, OPERATIONS.index("state")), np.arange(states)])
    return [
        jump.time
        for jump in spec.jumps
        if not np.array_equal(spec.graph.nodes[jump.states[:states], :2], unchanged)
    ]


def _knots(spec: ExperimentSpec, last: float) -> list[float]:
    kicks = spec.randomness.kicks if spec.randomness else ()
    counts = ((kick, int((last - kick.first) // kick.every) + 1) for kick in kicks)
    return [kick.first + kick.every * k for kick, count in counts for k in range(count)]
