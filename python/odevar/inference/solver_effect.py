"""How far the solver moves a posterior, measured against an accurate solution."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from odevar.arrays import Floats
from odevar.definition import Solver
from odevar.inference.engine import Engine
from odevar.inference.sampling import Posterior
from odevar.inference.solver_choice import refinements, round_down
from odevar.spec import ErrorSpec

# A mean gap in log likelihood this small moves a mean by about as many posterior sds.
NEGLIGIBLE_GAP = 0.05
_PROBE_SETS = 64
_WEIGHED_SETS = 1024
_MOST_OUTSIDE = 0.15  # of the accurate posterior, outside a 95% interval
_MOST_WIDENING = 3.0
_LEAST_OVERLAP = 0.02  # effective share of the draws, once reweighted
_ORDERS = {"euler": 1, "heun": 2, "bosh3": 3, "rk4": 4, "dopri5": 5, "rosenbrock": 4}


class Reference:
    """The accurate likelihood at a few posterior draws, against which solvers are tried."""

    def __init__(self, engine: Engine, posterior: Posterior) -> None:
        self.engine = engine
        self.stiff = posterior.solver.method == "rosenbrock"
        self.sets = posterior.sets[:, posterior.spaced(_PROBE_SETS)]
        # Precise data need a tighter tolerance than most, so it is found and not assumed.
        self.rtol = 1e-5
        looser = self.at(self.sets)
        while True:
            self.rtol /= 30
            self.values = self.at(self.sets)
            if _gap(looser, self.values) < NEGLIGIBLE_GAP or self.rtol < 1e-11:
                break
            looser = self.values

    def at(self, sets: Floats) -> Floats:
        own = sets[: self.engine.spec.parameters]
        return self.engine.accurate_log_likelihood(own, self.rtol, self.stiff)

    def gap(self, solver: Solver, error: ErrorSpec, sets: Floats) -> float:
        """`sets` are the reference's own, with the error model's unknown if it has one."""
        return _gap(self.engine.likelihood(solver, error).evaluate(sets), self.values)


def _gap(first: Floats, second: Floats) -> float:
    with np.errstate(invalid="ignore"):
        gaps = np.where(first == second, 0.0, np.abs(first - second))
    return float(np.minimum(gaps, 1e3).mean())


@dataclass(frozen=True)
class SolverEffect:
    solver_share: dict[str, float]  # of each 95% interval's width
    solver_shift: dict[str, float]  # of each mean, in the accurate posterior's sds
    solver_overlap: float
    sufficient_solver: Solver
    warning: str | None

    def diagnostics(self) -> dict[str, Any]:
        return {
            "solver_share": self.solver_share,
            "solver_shift": self.solver_shift,
            "solver_overlap": self.solver_overlap,
            "sufficient_step": self.sufficient_solver.step,
            "sufficient_rtol": self.sufficient_solver.rtol,
        }


def measure_effect(
    names: list[str], posterior: Posterior, error: ErrorSpec, reference: Reference
) -> SolverEffect:
    """Reweights the draws to the posterior that an accurate solver would give, and compares."""
    probed = posterior.log_likelihood[posterior.spaced(_PROBE_SETS)]
    gap = _gap(probed, reference.values)
    negligible = gap < NEGLIGIBLE_GAP
    part = posterior.spaced(_PROBE_SETS if negligible else _WEIGHED_SETS)
    sets = posterior.sets[:, part]
    accurate = reference.values if negligible else reference.at(sets)
    log_weights = accurate - posterior.log_likelihood[part]
    if reachable := bool(np.isfinite(log_weights).any()):
        weights = np.exp(log_weights - log_weights.max())
    else:
        weights = np.ones_like(log_weights)
    weights /= weights.sum()
    overlap = float(1 / np.sum(weights**2) / weights.size) if reachable else 0.0
    compared = {name: _compare(row, weights) for name, row in zip(names, sets, strict=False)}
    sufficient = posterior.solver
    if not negligible:
        sufficient = _sufficient_solver(posterior, error, reference)
    fault = None if negligible else _fault(compared, overlap)
    return SolverEffect(
        solver_share={name: max(0.0, 1 - 1 / c.widening) for name, c in compared.items()},
        solver_shift={name: c.shift for name, c in compared.items()},
        solver_overlap=overlap,
        sufficient_solver=sufficient,
        warning=None if fault is None else _warning(posterior.solver, sufficient, fault),
    )


@dataclass(frozen=True)
class _Comparison:
    widening: float
    shift: float
    outside: float


def _compare(values: Floats, weights: Floats) -> _Comparison:
    order = values.argsort()
    values, weights = values[order], weights[order]
    levels = [0.025, 0.975]
    low, high = np.interp(levels, (np.arange(values.size) + 0.5) / values.size, values)
    accurate = np.interp(levels, weights.cumsum() - weights / 2, values)
    mean = weights @ values
    # Reweighting cannot resolve a posterior far narrower than the draws.
    sd = max(math.sqrt(weights @ (values - mean) ** 2), 0.05 * values.std(), 1e-300)
    width = max(accurate[1] - accurate[0], 0.01 * (high - low), 1e-300)
    return _Comparison(
        widening=float(max((high - low) / width, 1e-300)),
        shift=float((values.mean() - mean) / sd),
        outside=float(weights[(values < low) | (values > high)].sum()),
    )


def _fault(compared: dict[str, _Comparison], overlap: float) -> str | None:
    if overlap < _LEAST_OVERLAP:
        return "this posterior has little in common with the one that an accurate solver gives"
    for name, c in compared.items():
        if c.outside > _MOST_OUTSIDE:
            return (
                f"an accurate solver puts {c.outside:.0%} of the posterior of {name!r} outside "
                "this 95% interval"
            )
        if c.widening > _MOST_WIDENING:
            return f"its error makes the interval of {name!r} {c.widening:.1f} times as wide"
    return None


def _warning(solver: Solver, sufficient: Solver, fault: str) -> str:
    kind = "step" if solver.step else "rtol"
    remedy = "Leave the solver out, and fit will choose one"
    if sufficient != solver:
        remedy = f"Use {kind}={getattr(sufficient, kind):g} or less, or leave the solver out"
    return f"The {kind} of {solver} is too coarse to trust: {fault}. {remedy}."


def _sufficient_solver(posterior: Posterior, error: ErrorSpec, reference: Reference) -> Solver:
    """Tries a few finer solvers, and beyond them extrapolates by the method's order."""
    sets = reference.sets
    if error.kind == "markov":  # its shape and scale hold at one step only
        error, sets = ErrorSpec(), sets[: reference.engine.spec.parameters]
    solver, gap = posterior.solver, 0.0
    finer = itertools.islice(refinements(solver, reference.engine), 1, 3 if solver.step else None)
    for solver in finer:
        if (gap := reference.gap(solver, error, sets)) < NEGLIGIBLE_GAP:
            return solver
    if solver.step is None or gap == 0:
        return solver
    order = _ORDERS[solver.method or "dopri5"] + (error.kind == "kalman")
    step = solver.step * (NEGLIGIBLE_GAP / gap) ** (1 / order)
    return dataclasses.replace(solver, step=round_down(step))
