"""Doubts about a prediction that was conditioned on a new subject's data."""

import numpy as np

from odevar.engine.diagnostics.residual_checks import check_residuals
from odevar.engine.simulation.new_subject import NewSubject
from odevar.engine.simulation.paths import Paths

_FALSE_ALARMS = 1e-4
_LEAST_SHARE = 0.05  # of the fit's draws; some 50 of a default fit's effective ones
_BEST_DRAWS = 64


def check_new_subject(subject: NewSubject, has_random_paths: bool) -> list[str]:
    messages = []
    if not subject.is_settled:
        messages.append(
            "The draws of the new subject's effects did not settle, so the bands may be wrong. "
            "Add the subject to the problem and fit again, as Result.update does."
        )
    if subject.effective_share < _LEAST_SHARE:
        messages.append(
            f"The new subject's data say so much about the shared unknowns that only "
            f"{subject.effective_share:.1%} of the fit's draws still count, and the bands are "
            "rough. Add the subject to the problem and fit again, as Result.update does."
        )
    if misfit := _outlying(subject) or ([] if has_random_paths else _misfit(subject)):
        messages.append(f"The new subject does not look like those of the fit. {misfit[-1]}")
    return messages


def _outlying(subject: NewSubject) -> list[str]:
    from scipy import special

    square = float(np.sum(subject.scores.mean(axis=1) ** 2))
    if not len(subject.scores) or special.chdtrc(len(subject.scores), square) > _FALSE_ALARMS:
        return []
    return [
        f"Its effects lie {np.sqrt(square):.1f} sds from the population's centre, and the "
        "prediction is drawn back towards that. Check its doses, times and units."
    ]


def _misfit(subject: NewSubject) -> list[str]:
    setting = subject.setting
    best = subject.sets[:, np.argsort(-subject.log_likelihood)[:_BEST_DRAWS]]
    paths = Paths(setting.problem.spec, [setting.solver], setting.error, setting.threads)
    keeps_solver = setting.solver.step is not None and not setting.error.counts_error
    x = paths.uncorrected(best) if keeps_solver else paths.accurate(best)
    return check_residuals(setting.problem, paths.arguments(best, x))[1]
