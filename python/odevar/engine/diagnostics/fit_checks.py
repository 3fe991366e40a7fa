"""All of a fit's diagnostics and warnings."""

from typing import Any

from odevar.definition import ErrorModel, Problem
from odevar.engine.diagnostics.chaos_checks import check_chaos, unheeded_chaos
from odevar.engine.diagnostics.gaussian_checks import check_approximation
from odevar.engine.diagnostics.residual_checks import check_residuals
from odevar.engine.diagnostics.sampler_checks import (
    Findings,
    check_failures,
    check_mixing,
    check_priors,
)
from odevar.engine.diagnostics.solver_effect import check_solver
from odevar.engine.engine import Engine
from odevar.engine.failures import distant_start, forgotten_start
from odevar.engine.fitter import NO_CHAOS, Chaos
from odevar.engine.samplers.sampling import Examined


def diagnose(
    problem: Problem, engine: Engine, examined: Examined, error: ErrorModel, chaos: Chaos = NO_CHAOS
) -> dict[str, Any]:
    names, posterior, checks = list(problem.priors), examined.posterior, examined.checks
    findings: list[Findings] = [
        ({}, check_approximation(problem, engine, error, posterior.sets, posterior.log_likelihood)),
        check_solver(names, posterior.solver, checks.effect),
        check_mixing(names, posterior, checks.mixing),
        check_failures(problem, posterior, checks.failures),
        check_residuals(problem, examined.forecasts),
        check_priors(problem, posterior, examined.prior_sets, examined.effect_of),
        check_chaos(problem, posterior, error, chaos),
    ]
    diagnostics = {"stages": posterior.stages, "likelihood_evaluations": posterior.evaluations}
    if posterior.inner_particles:
        diagnostics["inner_particles"] = posterior.inner_particles
    for values, _ in findings:
        diagnostics |= values
    said = [message for _, messages in findings for message in messages]
    start = distant_start(problem) if said else forgotten_start(problem)
    if (cause := unheeded_chaos(chaos, error)) and (said or chaos.is_past_any_solver):
        # Every other check would blame the model, the solver or the sampler.
        return diagnostics | {"warnings": forgotten_start(problem) + cause}
    return diagnostics | {"warnings": start + said}
