"""Words for dynamics that amplify error, and for a model that needs much noise to fit."""

import numpy as np

from odevar.definition import ErrorModel, Problem
from odevar.definition.error_models.ensemble import MOST_STATES
from odevar.engine.diagnostics.sampler_checks import Findings
from odevar.engine.fitter import Chaos, Posterior

# Of a typical state's range, as an sd from one row to the next.
_MOST_NOISE = 0.05


def unheeded_chaos(chaos: Chaos, error: ErrorModel) -> list[str]:
    if not chaos.is_found or error.follows_chaos:
        return []
    remedy = "Leave the error model out, or use ov.EnsembleError()"
    if not chaos.peaks:
        remedy = (
            f"EnsembleError could, but takes no more than {MOST_STATES} states, no event with a "
            "delay and no data at a steady state. Fit a shorter record"
        )
    return [
        f"The dynamics are chaotic: they amplify any error, the solver's included, 1,000-fold "
        f"within {chaos.time:.3g} units of time. {error.label} cannot follow the data for so long, "
        f"so its posterior is not to be trusted, even if the model is right. {remedy}."
    ]


def check_chaos(
    problem: Problem, posterior: Posterior, error: ErrorModel, chaos: Chaos
) -> Findings:
    found = {"chaos_time": chaos.time} if chaos.is_found else {}
    if not (error.follows_chaos and error.hyperpriors() and chaos.squared_range):
        return found, []
    gaps = [
        np.diff(np.unique(each.times[np.isfinite(each.values).any(axis=1)]))
        for each in problem.spec.experiments
    ]
    gap = sum(each.sum() for each in gaps) / max(sum(each.size for each in gaps), 1)
    share = float(np.sqrt(np.median(posterior.sets[-1]) * gap / chaos.squared_range))
    messages = [
        f"The model follows the data only with much added noise: {share:.0%} of a typical state's "
        "range from one observation to the next. The model or its noise may be wrong, the solver "
        "too coarse, or the observations too far apart for these dynamics."
    ]
    return found | {"noise_share": share}, messages if share > _MOST_NOISE else []
