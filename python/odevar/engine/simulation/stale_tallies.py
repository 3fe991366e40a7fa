"""A count that events fill at given times stays flat after the last of them."""

import warnings

from odevar.base.arrays import Floats
from odevar.engine.simulation.dependence import states_read, tallies
from odevar.engine.simulation.timeline import Setting, spec_of
from odevar.exceptions import InferenceWarning


def warn_of_stale_tallies(setting: Setting, t: Floats) -> None:
    problem, name = setting.problem, setting.experiment
    data = spec_of(problem, name)
    if not data.jumps or t.max() <= data.times[-1]:
        return
    read = {
        i for i in states_read(data.graph, data.arguments[:, 0]) if i < len(problem.model.states)
    }
    if read.isdisjoint(tallies(data)):
        return
    # Events after the last datum are only in a spec that reaches them.
    ahead = problem.lower(times={name: t.max(keepdims=True)}).experiments[0]
    for state, filled in tallies(ahead).items():
        last = filled[-1]
        is_next_due = t.max() - last > (1 - 1e-9) * (last - filled[-2])
        if state in read and is_next_due:
            warnings.warn(
                f"{problem.model.states[state]!r} is filled only by an event, which last fires at "
                f"t = {last:.10g}, so its forecast is flat from there on. List later times for the "
                'event, or remove it and observe the growth itself: ov.Poisson("change(C)").',
                InferenceWarning,
                stacklevel=4,
            )
