"""The particle filter's diagnostics and warnings."""

from typing import Any

from odevar.definition import ErrorModel, Problem
from odevar.engine.engine import Engine
from odevar.engine.failures import Cause, describe_failure, describe_row
from odevar.engine.randomness import coarse_for_likelihood, particles_spec
from odevar.engine.samplers.filter_runs import Filtered

_FEW_DISTINCT = 200
_FEW_EFFECTIVE = 5
_ROUGH_EVIDENCE = 1.0  # an error in its log: a factor of e in a Bayes factor


def diagnose_filter(problem: Problem, error: ErrorModel, run: Filtered) -> dict[str, Any]:
    return {
        "observation_log_evidence": run.log_evidence,
        "observation_ess": run.effective_sizes,
        "observation_failed": run.lost,
        "failed_particles": int(run.lost.sum()),
        "distinct_draws": run.distinct,
        "repeated_log_evidence": run.repeats,
        "warnings": _warnings(problem, error, run),
    }


def search_warnings(problem: Problem, best: ErrorModel, run: Filtered) -> list[str]:
    """Of the filter at a search's best point."""
    if run.log_evidence_error <= _ROUGH_EVIDENCE:
        return []
    cause = f"The filter collapsed at the best point, {best.label}. {_cause(problem, best, run)}."
    way_out = "So the ranking may be wrong too. Use more particles, or a smaller step."
    return [collapse_warning(run, cause, way_out)]


def noise_warnings(problem: Problem, run: Filtered, threads: int) -> list[str]:
    """Of a fault in random dynamics, or of a coarse step, at one of the surviving sets."""
    engine, survivor = Engine(problem.spec, threads), run.draws[:, :1]
    if run.lost.any():
        failure = engine.explain(survivor, run.solver, particles_spec()).failures[0]
        if failure[0] in (Cause.NEGATIVE_RATE, Cause.TOO_MANY_REACTIONS):
            lost = f"{run.lost.sum():,} particles were lost, so the evidence is too low."
            return [f"{lost} One failed {describe_failure(problem, failure)}"]
    return coarse_for_likelihood(engine, survivor, run.solver)


def collapse_warning(run: Filtered, cause: str, way_out: str) -> str:
    """The two sentences, around one on the evidence if that is rough."""
    if run.log_evidence_error <= _ROUGH_EVIDENCE:
        return f"{cause} {way_out}"
    others = ", ".join(f"{value:.1f}" for value in sorted(run.repeats))
    return (
        f"{cause} The log evidence, {run.log_evidence.sum():.1f}, is probably too low: its Monte "
        f"Carlo error is {run.log_evidence_error:,.1f}, and other seeds gave {others}. {way_out}"
    )


def _warnings(problem: Problem, error: ErrorModel, run: Filtered) -> list[str]:
    cause = _cause(problem, error, run)
    if _has_few_distinct(problem, run):
        way_out = (
            "Call ov.fit, which moves the parameters, or use more particles or narrower priors."
        )
        return [collapse_warning(run, f"{cause}, so this posterior is rough.", way_out)]
    if not _has_few_effective(error, run) and run.log_evidence_error <= _ROUGH_EVIDENCE:
        return []
    if problem.spec.is_random and not problem.priors:
        way_out = "Use more particles, or check whether the model allows enough noise."
        return [collapse_warning(run, f"{cause}.", way_out)]
    if not error.has_random_sigma:
        return [collapse_warning(run, f"{cause}.", "Call ov.fit, or use more particles.")]
    way_out = "Use more particles or a smaller step, or choose the shape and scale with ov.tune."
    return [collapse_warning(run, f"{cause}, so sigma and the evidence are rough.", way_out)]


def _has_few_distinct(problem: Problem, run: Filtered) -> bool:
    return bool(problem.priors) and run.distinct < _FEW_DISTINCT


def _has_few_effective(error: ErrorModel, run: Filtered) -> bool:
    least = min(_FEW_EFFECTIVE, run.draws.shape[1] / 10)
    return error.has_random_sigma and bool(run.effective_sizes.min() < least)


def _cause(problem: Problem, error: ErrorModel, run: Filtered) -> str:
    particles, worst = run.draws.shape[1], int(run.effective_sizes.argmin())
    if _has_few_distinct(problem, run):
        return f"Only {run.distinct:,} distinct parameter values survive of {particles:,} particles"
    effective = (
        f"{run.effective_sizes[worst]:,.1f} of {particles:,} particles are effective at "
        f"{describe_row(problem, worst)[0]}"
    )
    if _has_few_effective(error, run):
        return f"Only {effective}"
    needed = "a sigma that this shape and scale" if error.has_random_sigma else "values that priors"
    needed = "paths that the dynamics" if problem.spec.is_random else needed
    return (
        f"Row after row the data ask for {needed} seldom give, until most particles descend from "
        f"one or two (at worst, {effective})"
    )
