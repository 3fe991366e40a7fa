"""An Input is constant beyond its knots, which is easily forgotten where the data go further."""

from collections.abc import Iterator

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.problem import Problem
from odevar.definition.random_inputs import RandomInput

_FAR = 0.1  # of the time from the start to the last observation
_MOST_NOTES = 3


def held_inputs(problem: Problem) -> list[str]:
    """A note on each input whose knots leave out much of the time that an experiment covers."""
    notes: dict[str, str] = {}
    for name, spec in zip(problem.experiments, problem.spec.experiments, strict=True):
        times = spec.times[np.isfinite(spec.times) & ~np.isnan(spec.values).all(axis=1)]
        if not times.size:
            continue
        start, end, within = spec.t0, float(times[-1]), name and f" of experiment {name!r}"
        for title, knots, is_step in _tables(problem, name):
            # A step is meant to last, so it is doubted only if it outlasts all the others.
            far = max(_FAR * (end - start), np.diff(knots).max() * is_step)
            if end - knots[-1] > far:
                gap = f"ends at t = {knots[-1]:.10g}, and the data{within} go on to {end:.10g}"
                notes.setdefault(title, f"{title} {gap}. Its last value holds until then.")
            elif knots[0] - start > far:
                gap = f"begins at t = {knots[0]:.10g}, and the solve{within} at {start:.10g}"
                notes.setdefault(title, f"{title} {gap}. Its first value holds from then.")
    kept, left = list(notes.values())[:_MOST_NOTES], len(notes) - _MOST_NOTES
    return kept + [f"So it is with {left:,} more of the inputs."] * (left > 0)


def _tables(problem: Problem, experiment: str) -> Iterator[tuple[str, Floats, bool]]:
    """Those of time with several knots. A covariate is carried on by its reader's own rule."""
    model, own = problem.model, problem.experiments[experiment]
    for name, each in (model.inputs | own.inputs).items():
        if not isinstance(each, RandomInput) and len(each.t) > 1 and name not in own.covariates:
            yield f"The input {name!r}", each.t, each.kind == "step"
    nodes = model.trace.graph.nodes if model.trace else []
    for operation, operands, table in nodes:
        if operation == "table" and nodes[operands[0]][0] == "time" and len(table.knots) > 1:
            yield "A table that the model function reads", table.knots, table.stepwise
