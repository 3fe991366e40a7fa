"""A subject that was not in the fit, given its own data."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.runtime.seeds import derived_seed
from odevar.engine.engine import Engine
from odevar.engine.population import Subjects
from odevar.engine.residuals import EffectScores, condition_new_subject
from odevar.engine.simulation.new_experiment import new_sets
from odevar.engine.simulation.posterior import PosteriorRecord, parameter_sets
from odevar.engine.simulation.subject_models import has_random_paths
from odevar.engine.simulation.timeline import Setting, solvers_in_turn
from odevar.exceptions import InputError, NoSurvivorsError

_FEWEST_PARTICLES = 2000


class NewSubject(NamedTuple):
    setting: Setting
    sets: Floats
    scores: Floats  # of its effects, which are independent and standard normal beforehand
    log_likelihood: Floats
    effective_share: float  # of the fit's draws, against what data that say nothing would leave
    is_settled: bool


def conditioned(result: PosteriorRecord, setting: Setting, draws: int, seed: int) -> NewSubject:
    """`setting` is that of the new experiment."""
    problem, error = setting.problem, setting.error
    own, is_random = problem.subjects[setting.experiment], has_random_paths(result)
    if np.isnan(problem.spec.experiments[0].values).all():
        raise InputError(
            "given_data=True, but the new experiment has no observed value of "
            f"{', '.join(map(repr, problem.columns))}. Give it Data with such a column, or leave "
            "given_data out."
        )
    if not own and not is_random:
        raise InputError(
            "given_data=True conditions a new experiment's own unknowns, and it has none. Name "
            "those that differ between experiments in own=, or add the data to the problem and "
            "fit again, as Result.update does."
        )
    fitted = new_sets(result, problem, parameter_sets(result), seed)
    subjects, engine = Subjects(problem), Engine(problem.spec, setting.threads)
    shared = fitted[subjects.rows[: len(subjects.rows) - len(own)]]

    def sets_of(origins: NDArray[np.intp], scores: Floats) -> Floats:
        sets = fitted[:, origins]
        sets[subjects.rows] = EffectScores(subjects, 0).values(np.r_[shared[:, origins], scores])
        return sets

    if is_random or (error.counts_error and setting.solver.step is not None):
        evaluate = engine.likelihood(setting.solver, error.spec()).evaluate
    else:
        in_turn = engine.likelihood_in_turn(solvers_in_turn(setting.solver, problem))

        def evaluate(sets: Floats, key: int = 0, first: int = 0) -> Floats:
            return in_turn.evaluate(sets[: len(problem.priors)])

    count = max(draws, _FEWEST_PARTICLES)
    found = condition_new_subject(
        shared,
        len(own),
        count,
        derived_seed(seed, "given data"),
        lambda origins, scores, key: evaluate(sets_of(origins, scores), key),
    )
    if not found.origins.size:
        raise NoSurvivorsError(
            f"given_data=True, but none of {count:,} new subjects can give this experiment's data: "
            "each solve failed, or an observation has no probability. Check its doses, times and "
            "units, and look at the prediction with given_data=False."
        )
    scores = found.scores[:, :draws]
    sets = sets_of(found.origins[:draws], scores)
    return NewSubject(
        dataclasses.replace(setting, given_data=True),
        sets,
        scores,
        evaluate(sets, 0),
        found.effective_origins * (1 / count + (1 - 1 / count) / fitted.shape[1]),
        found.is_settled,
    )
