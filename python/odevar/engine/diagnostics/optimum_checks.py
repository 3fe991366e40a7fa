"""Whether a best fit and its profiles can be trusted."""

import math
from collections.abc import Sequence

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.population import has_random_effects
from odevar.engine.climbing import SAME_HEIGHT
from odevar.engine.diagnostics.determination import listed, on_bounds
from odevar.engine.diagnostics.gaussian_checks import check_approximation
from odevar.engine.diagnostics.residual_checks import check_residuals
from odevar.engine.engine import Engine
from odevar.engine.optimiser.exploring import examination, gain_if_accurate, uncapped_solver
from odevar.engine.optimiser.record import OptimumRecord, ProfileRecord, confirmations
from odevar.engine.simulation.dependence import noise_unknowns
from odevar.engine.surroundings import PLAUSIBLE_FALL, Piece
from odevar.spec import FAMILIES

_SOLVERS_NOISE = 1e-7  # beside the values: ten times an accurate solver's tolerance
_NOTABLE_FACTOR = 1.2  # by which standard errors are too small


def check_optimum(optimum: OptimumRecord, threads: int) -> list[str]:
    examination(optimum, threads)
    engine, best = Engine(optimum.problem.spec, threads), np.array([[*optimum.params.values()]]).T
    x, _ = engine.trajectories(best, uncapped_solver(optimum), optimum.error.spec())
    forecasts = engine.forecasts(best, x)
    doubts = check_approximation(
        optimum.problem, engine, optimum.error, best, np.array([optimum.log_likelihood])
    )
    if levels := _vanished_noise(optimum, forecasts):
        return [
            *doubts,
            f"The model passes through the data, so the noise ({listed(levels)}) has fallen to the "
            "size of the solver's error. The estimates may be right, but the likelihood, standard "
            "errors and profiles mean nothing. Give the noise a value, or a lower bound.",
        ]
    if len(optimum.starts) > 1 and confirmations(optimum) == 1:
        doubts.append(
            f"Only one of {len(optimum.starts):,} starts reached the best fit, so there may be a "
            "better one. Try more starts, or narrow the priors to plausible values."
        )
    if not optimum.converged:
        doubts.append(
            "The best start was still climbing when it stopped. To go on, call optimize again "
            "with start= its parameters."
        )
    if (gain := gain_if_accurate(optimum, threads)) > PLAUSIBLE_FALL:
        return [
            *doubts,
            "The solver is too coarse to trust: with an accurate one, the best fit lies at least "
            f"{math.sqrt(2 * gain):.2g} standard errors away. Leave the solver out, refine it, or "
            "count its error with error=ov.KalmanError().",
        ]
    return doubts + _misfit(optimum, forecasts)


def _vanished_noise(optimum: OptimumRecord, forecasts: Floats) -> list[str]:
    """The noise's unknowns, if they have made it vanish in every column."""
    families = [FAMILIES[family] for family in optimum.problem.spec.experiments[0].families]
    means, spreads = (np.nan_to_num(np.abs(forecasts[:, k, :, 0])).max(axis=0) for k in (0, 1))
    scales = np.where([family.startswith("log") for family in families], 1, means)
    if not (spreads < _SOLVERS_NOISE * scales).all():
        return []
    names = list(optimum.params)
    levels = [names[k] for k in noise_unknowns(optimum.problem.spec)]
    bounded = on_bounds(optimum)
    return [name for name in levels if name not in bounded or not optimum.params[name]]


def _misfit(optimum: OptimumRecord, forecasts: Floats) -> list[str]:
    if not (messages := check_residuals(optimum.problem, forecasts)[1]):
        return []
    # A misfit of the whole comes last, and explains any outliers.
    sentences = [messages[-1], "The standard errors and profiles do not allow for this."]
    if bounded := on_bounds(optimum):
        sentences.append(f"The cause may be the prior's bound on {listed(bounded)}.")
    if len(optimum.starts) == 1:
        sentences.append("The one start may also have ended on a poor optimum: try more.")
    return [" ".join(sentences)]


def few_observations(optimum: OptimumRecord) -> list[str]:
    """The best noise level is too low, by the share of the residuals that the fit takes up."""
    problem, names = optimum.problem, list(optimum.params)
    count = sum(int(np.isfinite(each.values).sum()) for each in problem.spec.experiments)
    if has_random_effects(problem) or count > 4 * len(names):
        return []
    noise, seen = noise_unknowns(problem.spec), examination(optimum)
    others = [k for k in range(len(names)) if k not in noise and seen.sd_alone[k] < math.inf]
    levels = [names[k] for k in noise]
    if levels and count <= len(others):
        return [
            f"With {len(others)} unknowns for {count} observations, the model may pass through "
            f"them all. Then {listed(levels)} and the standard errors mean nothing. Give the noise "
            "a value, or fit more data."
        ]
    if levels and (factor := math.sqrt(count / (count - len(others)))) > _NOTABLE_FACTOR:
        return [
            f"With {len(others)} unknowns for {count} observations, the noise ({listed(levels)}) "
            f"and the standard errors come out too small, by a factor of up to {factor:.1f}."
        ]
    return []


def check_profiles(profiles: Sequence[ProfileRecord]) -> list[str]:
    best = min(profiles, key=lambda profile: profile.fall.min(), default=None)
    if best is None or best.fall.min() > -SAME_HEIGHT:
        return []
    return [
        f"The profile of {best.name!r} found a fit that is better by {-best.fall.min():.3g}, at "
        f"{best.values[np.argmin(best.fall)]:.6g}. Call optimize again with start= the profile's "
        "params there."
    ]


def check_interval(profile: ProfileRecord, pieces: Sequence[Piece]) -> list[str]:
    """On each end that something other than the data has set."""
    doubts = []
    ends = ("lower", pieces[0].low, pieces[0].first), ("upper", pieces[-1].high, pieces[-1].last)
    for (side, end, inner), step, is_lost in zip(ends, (-1, 1), profile._is_lost, strict=True):
        if math.isinf(end) and is_lost:
            doubts.append(
                f"The profile of {profile.name!r} could not be followed beyond "
                f"{profile.values[inner]:.4g}, where the solver ran out of steps or the likelihood "
                f"is too rough. So its {side} end is not known, and is given as infinite."
            )
        elif math.isfinite(end) and profile._stoppers:
            is_level = profile.fall[inner] <= SAME_HEIGHT
            if stopper := profile._stoppers[inner + step * is_level]:
                doubts.append(
                    f"The profile of {profile.name!r} has its {side} end at {end:.4g} only because "
                    f"{stopper!r} reaches a bound of its prior. The data do not set that limit, "
                    "and a wider prior would move it."
                )
    return doubts


def span(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    ratio = max(abs(low), abs(high)) / (high - low) if 0 < high - low < math.inf else 1
    digits = min(max(4, 2 + math.ceil(math.log10(ratio))), 17)
    return f"from {low:.{digits}g} to {high:.{digits}g}"


def gaps_in(profile: ProfileRecord, pieces: Sequence[Piece]) -> list[str]:
    if len(pieces) == 1:
        return []
    ranges = listed([span(piece.low, piece.high) for piece in pieces])
    return [f"The values of {profile.name!r} that fit lie in separate ranges: {ranges}."]
