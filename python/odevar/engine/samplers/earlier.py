"""What a fit takes over from an earlier result, or from the checkpoint of an earlier release."""

import json
from collections.abc import Mapping

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.checkpoint_file import State
from odevar.definition import Problem, Solver
from odevar.definition.population import shared_unknowns
from odevar.engine.engine import Engine
from odevar.engine.fitter import ISLANDS, Posterior
from odevar.engine.simulation.posterior import PosteriorRecord, parameter_sets

_UNKNOWN_ERROR = 2.0  # of an evidence that was never finished
_CHAINS = 64  # of a population, in checkpoint format 2


def posterior_of(start: object, problem: Problem, threads: int) -> Posterior | None:
    """None unless it is a sound fit under the same priors, whose likelihood can be had again."""
    if not isinstance(start, PosteriorRecord) or start.method != "fit":
        return None
    error, diagnostics = start.error, start.diagnostics
    is_doubtful = any("may be wrong" in each for each in diagnostics.get("warnings", ()))
    if is_doubtful or error.has_random_sigma or error.follows_chaos:
        return None
    if _priors(start.problem) != _priors(problem) or diagnostics.get("inner_particles"):
        return None
    sets = parameter_sets(start)
    likelihood = Engine(start.problem.spec, threads).likelihood(start.solver, error.spec())
    values = likelihood.evaluate(sets, 0)
    if not np.isfinite(values).all():
        return None
    evidence = start.log_evidence, start.log_evidence_error or 0.0
    effective = max(diagnostics.get("effective_draws", 1.0), 1.0)
    return Posterior(
        start.solver, sets[: len(problem.priors)], values, *evidence, effective=effective
    )


def _priors(problem: Problem) -> list[object]:
    return [(name, prior.spec, prior.label) for name, prior in problem.priors.items()]


def former_particles(states: Mapping[str, State], unknowns: int) -> tuple[Floats, Posterior | None]:
    """From the latest run of checkpoint format 1 or 2: its islands' best sets, as (sets, unknowns),
    and all of its particles, if they can be reweighted.
    """
    runs = [
        (json.loads(label), state)
        for label, state in states.items()
        if {"free", "values", "viable_draws"} <= state.keys() and "history" not in state
    ]
    runs = [(run, state) for run, state in runs if state["viable_draws"] > 0]
    if not runs:
        return np.empty((0, unknowns)), None
    run, state = runs[-1]
    values, temperature = state["log_likelihood"], float(state["temperature"])
    sets = state["values"].reshape(run["priors"], -1)[:unknowns]
    islands = values.reshape(ISLANDS, -1)
    best = sets[:, islands.argmax(axis=1) + islands.shape[1] * np.arange(ISLANDS)].T
    if temperature < 1 and np.any(state.get("log_guess", 0)):
        return best, None
    evidence = float(state["log_evidence"]), _UNKNOWN_ERROR
    return best, Posterior(
        Solver(**run["solver"]), sets, temperature * values, *evidence, effective=1
    )


def former_chains(states: Mapping[str, State], problem: Problem) -> Floats:
    """The best few of a population's chains in checkpoint format 2, as (sets, unknowns)."""
    runs = [state for state in states.values() if {"table", "warming_rounds"} <= state.keys()]
    if not runs:
        return np.empty((0, len(problem.priors)))
    (values, _), log_likelihood = chains_of(runs[-1], problem)
    return np.asarray(values[:, np.argsort(-log_likelihood)[:ISLANDS]].T)


def chains_of(state: State, problem: Problem) -> tuple[Floats, Floats]:
    """Their values and log priors, as (2, unknowns, chains), and their log likelihoods."""
    subjects = problem.subjects.values()
    # Each of five tables has the shared unknowns, and then equally many for each subject.
    table = state["table"].reshape(5, -1, _CHAINS)[1:3].swapaxes(0, 1)
    own = table[len(table) - len(subjects) * max(map(len, subjects)) :]
    by_name = dict(zip(shared_unknowns(problem), table, strict=False))
    for names, rows in zip(subjects, np.split(own, len(subjects)), strict=True):
        by_name |= zip(names, rows, strict=False)
    table = np.stack([by_name[name] for name in problem.priors], axis=1)
    return table, state["log_likelihood"].reshape(-1, _CHAINS).sum(axis=0)
