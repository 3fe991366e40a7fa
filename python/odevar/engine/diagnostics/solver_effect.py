"""Words for how far the solver moves a posterior, as the core has measured it."""

from odevar.definition import Solver
from odevar.engine.diagnostics.sampler_checks import Findings
from odevar.engine.failures import OUT_OF_REACH
from odevar.engine.fitter import Fault, SolverEffect


def check_solver(names: list[str], solver: Solver, effect: SolverEffect) -> Findings:
    is_measured = effect.fault != Fault.OUT_OF_REACH
    compared = dict(zip(names, effect.compared, strict=False))
    diagnostics = {
        "solver_share": {name: max(0.0, 1 - 1 / each[0]) for name, each in compared.items()},
        "solver_shift": {name: each[1] for name, each in compared.items()},
        "sufficient_step": effect.sufficient.step if is_measured else None,
        "sufficient_rtol": effect.sufficient.rtol if is_measured else None,
    }
    if not is_measured:
        return diagnostics, [f"The solver's effect could not be measured. {OUT_OF_REACH}"]
    if effect.fault == Fault.NONE:
        return diagnostics, []
    kind = "rtol" if solver.rtol else "step"
    remedy = "Leave the solver out, and fit will choose one"
    if effect.sufficient != solver:
        remedy = f"Use {kind}={getattr(effect.sufficient, kind):g} or less"
        remedy += ", or leave the solver out" * bool(solver.step or solver.rtol)
    fault = _fault(names, effect)
    return diagnostics, [f"The {kind} of {solver} is too coarse to trust: {fault}. {remedy}."]


def _fault(names: list[str], effect: SolverEffect) -> str:
    if effect.fault == Fault.IMPOSSIBLE:
        return "an accurate solver cannot produce the data from any of these draws"
    name, (widening, _, outside) = names[effect.culprit], effect.compared[effect.culprit]
    if effect.fault == Fault.MISPLACED:
        return (
            f"an accurate solver puts {outside:.0%} of the posterior of {name!r} outside this 95% "
            "interval"
        )
    if effect.fault == Fault.WIDENED:
        return f"its error makes the interval of {name!r} {widening:.1f} times as wide"
    return f"some draws of {name!r} lie far from any that an accurate solver gives"
