"""Signs that the model does not describe the data.

Residuals come from an accurate solution, so a wrong model cannot pass as solver error.
"""

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.definition.families import TimeToEvent
from odevar.definition.families.counts import Trials
from odevar.engine.diagnostics.determination import listed
from odevar.engine.diagnostics.patterns import clearest_pattern
from odevar.engine.diagnostics.sampler_checks import Findings
from odevar.engine.failures import describe_row
from odevar.engine.simulation.noise import Noise

_FALSE_ALARMS = 1e-4  # for each of the three checks, over the whole data set
_BEST_DRAWS = 8
_FAINT = 0.5  # of the noise


def check_residuals(problem: Problem, forecasts: Floats) -> Findings:
    """Judges the data by the few draws that fit them best, so a rough posterior is not blamed."""
    if not forecasts.size:
        return {"unexplained": []}, []
    is_exact = np.concatenate([each.censoring == 0 for each in problem.spec.experiments])
    scores = _scores(problem, forecasts, np.where(is_exact, 0.5, np.nan))
    places = [describe_row(problem, *at) for at in _outliers(np.abs(scores))]
    messages = []
    if places:
        more = f", nor {len(places) - 1} more" if len(places) > 1 else ""
        messages.append(
            f"The model cannot explain the observation {places[0][1]:.6g} at {places[0][0]}{more}. "
            "Check the data, or use a family with heavier tails, such as Student's t."
        )
    if misfit := _too_large(scores[..., 0]) or _patterned(problem, forecasts, scores):
        messages.append(
            f"The model does not fit the data: {misfit}. This misfit is not solver error. "
            "Look at the plot of the fit, and revise the model or the noise."
        )
    return {"unexplained": [place for place, _ in places]}, messages


def _scores(problem: Problem, arguments: Floats, within: Floats) -> Floats:
    """Residuals as normal quantiles, (rows, columns, sets). NaN where a value or `within` is.

    `within` is the share of each count's own probability that is taken to lie below it.
    """
    experiments = problem.spec.experiments
    values = np.concatenate([each.values for each in experiments])
    noise, arguments = Noise(problem.observe, experiments[0]), arguments.copy()
    for column, family in enumerate(noise.drawn):
        # A Gaussian filter's path may have fewer trials than the count, which is no misfit.
        if isinstance(family, Trials):
            mean, trials = arguments[:, 0, column], arguments[:, 1, column]
            enough = np.fmax(trials, values[:, column, None])
            mean *= np.divide(enough, trials, out=np.zeros_like(mean), where=trials != 0)
            trials[:] = enough
    return np.clip(noise.normal_scores(arguments, values, within), -40, 40)


def _outliers(by_draw: Floats) -> list[tuple[int, int]]:
    """Worst first. An outlier inflates an unknown noise level, so the rest set a scale too."""
    from scipy import special

    mildest = by_draw[..., :_BEST_DRAWS].min(axis=2)
    sizes, count = np.nan_to_num(mildest), np.count_nonzero(~np.isnan(mildest))
    if not count:
        return []
    limit = -float(special.ndtri(_FALSE_ALARMS / (2 * count)))
    is_out = np.nan_to_num(by_draw.min(axis=2)) > limit
    if 8 <= count < 60:
        typical = np.sqrt(np.mean(np.sort(sizes[~np.isnan(mildest)] ** 2)[: -1 - count // 20]))
        is_out |= sizes > max(2.5, 8 * typical)
    worst_first = np.argwhere(is_out)[np.argsort(-sizes[is_out])[:20]]
    return [(int(row), int(column)) for row, column in worst_first]


def _too_large(scores: Floats) -> str | None:
    from scipy import special

    # Capped, since single outliers have their own message.
    squares = np.minimum(scores[~np.isnan(scores)] ** 2, 16)
    if squares.size and special.chdtrc(squares.size, squares.sum()) < _FALSE_ALARMS / 10:
        return f"the residuals are at least {np.sqrt(squares.mean()):.1f} times the noise"
    return None


def _patterned(problem: Problem, forecasts: Floats, scores: Floats) -> str | None:
    pattern = clearest_pattern(
        problem, _exact_scores(problem, forecasts, scores), forecasts[:, 0, :, 0]
    )
    if pattern.chance >= _FALSE_ALARMS:
        return None
    text = f"the residuals of {listed([*map(repr, pattern.columns)])} follow a pattern in time"
    changes, neighbours = pattern.sign_changes, pattern.neighbours
    if changes < neighbours / 3:
        text += f", changing sign at {changes} of {neighbours} steps and not at about half"
    return text


def _exact_scores(problem: Problem, forecasts: Floats, scores: Floats) -> Floats:
    """Randomised quantile residuals (Dunn and Smyth 1996): the best draws' mean, (rows, columns).

    Otherwise a run of zero counts, or of values just above a detection limit, would be a pattern.
    """
    from scipy.special import log_ndtr, ndtri_exp

    sides = np.concatenate([each.censoring for each in problem.spec.experiments])
    chance = np.random.default_rng(0).random(sides.shape)
    within = np.where(sides == 0, chance, sides < 0)
    z = _scores(problem, forecasts[..., :_BEST_DRAWS], within).mean(axis=2)
    z = np.where(sides == 0, z, -sides * ndtri_exp(np.log1p(-chance) + log_ndtr(-sides * z)))
    # Residuals far below the noise, as of data that were made without any, carry no news.
    usual = scores[..., :_BEST_DRAWS].mean(axis=2)
    is_faint = np.nansum(usual**2, axis=0) < _FAINT**2 * np.sum(~np.isnan(usual), axis=0)
    noise = Noise(problem.observe, problem.spec.experiments[0])
    # Rows are in order of time, so an event's residual falls along them under any model.
    is_event = [isinstance(family, TimeToEvent) for family in noise.drawn]
    return np.where(is_faint | np.array(is_event), np.nan, z)
