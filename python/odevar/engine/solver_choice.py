"""Fills in what a Solver leaves out, as the core decides."""

import dataclasses

from odevar.base.arrays import Floats
from odevar.definition import Solver
from odevar.engine.engine import Engine
from odevar.native import core


def is_complete(solver: Solver | None) -> bool:
    return solver is not None and (solver.step is not None or solver.rtol is not None)


def with_method(solver: Solver | None, engine: Engine, sets: Floats) -> Solver:
    """The given solver with its method filled in, by trying both kinds on some parameter sets."""
    if solver is not None and solver.method is not None:
        return solver
    engine.check_room()
    chosen: Solver = core.with_method(solver, engine.problem, sets, engine.threads)
    return chosen


def with_stiff_fallback(solver: Solver, given: Solver | None) -> list[Solver]:
    """Where the user left the method open, a set that is stiff moves to the implicit one."""
    return core.with_stiff_fallback(solver, given)


def completed(given: Solver | None, rtol: float, max_steps: int) -> list[Solver]:
    """The solvers in turn for a request, with this tolerance and cap if it has no size."""
    solver = given or Solver()
    if not is_complete(solver):
        solver = dataclasses.replace(solver, rtol=rtol, max_steps=solver.max_steps or max_steps)
    return with_stiff_fallback(solver, given)
