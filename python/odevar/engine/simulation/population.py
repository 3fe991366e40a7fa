"""How a population's subjects differ."""

from dataclasses import dataclass

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.definition.population import effect_copies
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.subject_models import SubjectModel

_DRAWS = 400
_TINY = 1e-12
_ON_LOGS = ("lognormal", "loguniform", "gamma", "exponential")


@dataclass(frozen=True)
class Effect:
    """One of the unknowns that each subject has, or each of its occasions."""

    medians: Floats  # of each copy's posterior
    shrinkage: float  # 0 if their own data fix the subjects' values, and 1 if they say nothing


def effects(result: PosteriorRecord) -> dict[str, Effect]:
    """Shrinkage is 1 - sd(posterior means) / sd(draws), of normal scores across the subjects."""
    from scipy.special import ndtri

    problem = result.problem
    some = {name: draws[:_DRAWS] for name, draws in result.draws.items()}
    found = {}
    for effect, copies in effect_copies(problem).items():
        levels = [problem.priors[name].marginal.given(some).cdf(some[name]) for name in copies]
        scores = ndtri(np.clip(levels, _TINY, 1 - _TINY))
        spread = np.sqrt(scores.var(axis=0).mean())
        shrinkage = 1 - scores.mean(axis=1).std() / spread if spread > 0 else np.nan
        medians = np.array([np.median(result.draws[name]) for name in copies])
        found[effect] = Effect(medians, float(shrinkage))
    return found


def deviations(problem: Problem, model: SubjectModel, sets: Floats) -> dict[str, float]:
    """NONMEM's etas: how far each effect lies from the typical subject's, on its prior's scale."""
    values, typical = sets[model.own_rows], model.at_scores(sets, 0.0)[model.own_rows]
    found = {}
    for name, own, centre in zip(model.own, values, typical, strict=True):
        prior = problem.priors[name].marginal
        is_on_logs = getattr(prior, "kind", prior.spec.kind) in _ON_LOGS and (centre > 0).all()
        with np.errstate(all="ignore"):
            found[name] = float(np.median(np.log(own / centre) if is_on_logs else own - centre))
    return found
