"""A solver in a few words, for legends and notes."""

from odevar.definition import Solver


def solver_text(solver: Solver) -> str:
    if solver.step is None and solver.rtol is None:
        return "exact reactions, and any steps to suit each parameter set"
    kind = f"rtol {solver.rtol:g}" if solver.step is None else f"step {solver.step:g}"
    return f"{solver.method or 'dopri5'} at {kind}"
