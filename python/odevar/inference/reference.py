"""The accurate likelihood at a few posterior draws, against which solvers are tried."""

import numpy as np

from odevar.arrays import Floats
from odevar.definition import Solver
from odevar.inference.engine import NO_ERROR, Engine
from odevar.inference.sampling import Posterior, Sampling
from odevar.inference.solver_choice import refinements
from odevar.inference.unknowns import Priors
from odevar.spec import ErrorSpec

# A mean gap in log likelihood this small moves a mean by about as many posterior sds.
NEGLIGIBLE_GAP = 0.05
CAREFUL_RTOL = 1e-6
_FEW_FAILURES = 0.005


class Reference:
    def __init__(self, engine: Engine, posterior: Posterior) -> None:
        self.engine = engine
        self.stiff = posterior.solver.method == "rosenbrock"
        self.part = posterior.spaced(max(64, posterior.sets.shape[1] // 16))
        self.sets = posterior.sets[:, self.part]
        # Precise data need a tighter tolerance than most, so it is found and not assumed.
        self.rtol = min(1e-5, max((posterior.solver.rtol or 1) / 30, 1e-12))
        self.values = self.at(self.sets)
        other = posterior.log_likelihood[self.part]
        while gap_between(other, self.values) > NEGLIGIBLE_GAP and self.rtol > 1e-11:
            self.rtol /= 30
            other, self.values = self.values, self.at(self.sets)

    def at(self, sets: Floats) -> Floats:
        own = sets[: self.engine.spec.parameters]
        return self.engine.accurate_log_likelihood(own, self.rtol, self.stiff)

    def gap(self, solver: Solver, error: ErrorSpec, sets: Floats | None = None) -> float:
        """`sets` are the reference's own with a row added, where the error model needs one."""
        sets = self.sets if sets is None else sets
        used = sets[: self.engine.spec.parameters + error.inferred]
        return gap_between(self.engine.likelihood(solver, error).evaluate(used), self.values)

    def refine(self, coarsest: Solver, error: ErrorSpec, sets: Floats | None = None) -> Solver:
        """The first refinement whose error is negligible, or else the finest."""
        for solver in refinements(coarsest, self.engine):
            if self.gap(solver, error, sets) < NEGLIGIBLE_GAP:
                break
        return solver


def loses_sound_draws(sampling: Sampling, posterior: Posterior, error: ErrorSpec) -> bool:
    """Whether the solver fails on prior draws that, solved accurately, are among the best.

    The posterior's own draws cannot show that, since they are the ones that survived.
    """
    if posterior.failed_share < _FEW_FAILURES or not sampling.problem.priors:
        return False
    engine = sampling.engine
    sets = Priors(sampling.problem.priors.values()).draw(512, sampling.seed)
    plain = ErrorSpec("kalman") if error.kind == "kalman" else NO_ERROR
    values = engine.likelihood(posterior.solver, plain).evaluate(sets)
    lost = ~np.isfinite(values)
    if not lost.any():
        return False
    left, rtol = sets[:, lost][:, :128], min(CAREFUL_RTOL, posterior.solver.rtol or 1)
    # Most lost draws are wild, so each gets few steps.
    for method in ("dopri5", "rosenbrock"):
        retried = engine.explain(left, Solver(method, rtol=rtol, max_steps=1_000))
        if retried.log_likelihood.max() > np.sort(values)[-16]:
            return True
        if not (left := left[:, retried.capped]).size:
            break
    return False


def gap_between(first: Floats, second: Floats) -> float:
    with np.errstate(invalid="ignore"):
        gaps = np.where(first == second, 0.0, np.abs(first - second))
    return float(np.minimum(gaps, 1e3).mean())
