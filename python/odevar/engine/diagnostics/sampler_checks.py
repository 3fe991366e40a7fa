"""Signs that the draws do not describe the posterior, or that the data did not inform it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.definition.population import is_population, subject_of
from odevar.definition.priors import Prior
from odevar.engine.failures import describe_failure
from odevar.engine.fitter import ISLANDS, Mixing, NearbyFailures, Posterior

_FAR_TAIL = 1e-6
_LEAST_EFFECT = 0.2  # on the log likelihood
_MOST_NAMED, _MOST_UNSETTLED = 30, 6

Findings = tuple[dict[str, Any], list[str]]


def check_mixing(names: list[str], posterior: Posterior, mixing: Mixing) -> Findings:
    messages = []
    if mixing.has_few_draws:
        messages.append(
            f"There are only about {mixing.effective_draws:.0f} effective draws, so means and "
            "intervals are rough. Use more particles."
        )
    if posterior.may_miss_a_mode:
        messages.append(
            "Only one start had reached the best fit when the search for modes ran out of work, or "
            "the draws miss a mode that it found, so the posterior may be wrong. With a "
            "checkpoint, calling fit again searches further. Or give start=, from optimize with "
            "many starts."
        )
    if posterior.separate_modes > 1:
        messages.append(
            f"The population's posterior has {posterior.separate_modes} separate modes, as with "
            "flip-flop kinetics. Each was sampled by itself and weighed by its evidence, and there "
            "may be more. See .modes, or rule the others out by a prior such as "
            '"ka": "uniform(k, 5)".'
        )
    if mixing.is_unsettled and (posterior.unsettled or not posterior.may_miss_a_mode):
        messages.append(
            f"The particles had not settled{_in_which(names, mixing.unsettled)} when the moves ran "
            "out, so the posterior may be wrong. "
            "With a checkpoint, calling fit again goes on from here. Or use narrower priors, or "
            "fix a parameter that trades off with others."
        )
    if mixing.means_disagree or mixing.evidences_disagree:
        subject = repr(names[mixing.r_hat.argmax()]) if mixing.means_disagree else "the evidence"
        messages.append(
            f"The {ISLANDS} sub-populations of particles disagree about {subject} (R-hat "
            f"{mixing.r_hat.max(initial=1):.2f}, log evidence +- "
            f"{posterior.log_evidence_error:.2g}). The posterior may have modes that some missed. "
            "Use more particles, or narrower priors."
        )
    by_name = dict(zip(names, mixing.r_hat.tolist(), strict=True))
    unsettled = [names[k] for k in mixing.unsettled]
    found = {"effective_draws": mixing.effective_draws, "r_hat": by_name, "unsettled": unsettled}
    return found, messages


def _in_which(names: list[str], unknowns: Sequence[int]) -> str:
    listed = ", ".join(repr(names[k]) for k in unknowns[:_MOST_UNSETTLED])
    rest = len(unknowns) - _MOST_UNSETTLED
    return f" in {listed}{f' and {rest} more' * (rest > 0)}" if unknowns else ""


def check_failures(problem: Problem, posterior: Posterior, nearby: NearbyFailures) -> Findings:
    messages = []
    if nearby.matter:
        messages.append(
            f"{nearby.share:.0%} of the solves close to the posterior failed, which may have cut "
            f"it off. One failed {describe_failure(problem, nearby.example)}"
        )
    return {"failed_share": posterior.failed_share, "failed_share_nearby": nearby.share}, messages


def check_priors(
    problem: Problem, posterior: Posterior, prior_sets: Floats, effect_of: Callable[[int], float]
) -> Findings:
    count = prior_sets.shape[1]
    sets = posterior.sets[:, :: max(posterior.sets.shape[1] // count, 1)]
    # A little above the 1% level of the two-sample Kolmogorov-Smirnov test.
    threshold = 0.01 + 1.63 * math.sqrt(1 / sets.shape[1] + 1 / count)
    unchanged = [
        name
        for name, draws, prior_draws in zip(problem.priors, sets, prior_sets, strict=False)
        if _distance(draws, prior_draws) < threshold
    ]
    if is_population(problem):  # where a subject with little data is no fault
        unchanged = [name for name in unchanged if subject_of(problem, name) is None]
    messages = []
    # One that trades off with others can keep its prior, and yet matter.
    places = {name: place for place, name in enumerate(problem.priors)}
    idle = [name for name in unchanged[:_MOST_NAMED] if effect_of(places[name]) < _LEAST_EFFECT]
    if idle:
        messages.append(
            f"The data say next to nothing about {', '.join(map(repr, idle))}: the posterior "
            "is the prior. Fix it at a known value, or observe something that depends on it."
        )
    for (name, prior), middle, prior_draws in zip(
        problem.priors.items(), np.median(sets, axis=1).tolist(), prior_sets, strict=False
    ):
        # The prior's draws spare most fits a slow call to SciPy.
        if not prior_draws.min() < middle < prior_draws.max() and _all_but_excludes(prior, middle):
            messages.append(
                f"The data pull {name!r} to {middle:.3g}, which its prior all but excludes. Check "
                "the prior, the units and the equations."
            )
    return {"left_at_prior": unchanged}, messages


def _all_but_excludes(prior: Prior, value: float) -> bool:
    """A value close to a bound, such as a small rate, is rare under the prior but no conflict."""
    open_below = prior.spec.low == -math.inf or prior.spec.kind == "lognormal"
    above = prior.distribution.sf(value) if prior.spec.high == math.inf else 1
    below = prior.distribution.cdf(value) if open_below else 1
    return bool(min(above, below) < _FAR_TAIL)


def _distance(draws: Floats, others: Floats) -> float:
    below = np.searchsorted(np.sort(others), np.sort(draws)) / others.size
    return float(np.abs(below - (np.arange(draws.size) + 0.5) / draws.size).max())
