"""Which of a best fit's unknowns the data determine, in words.

No verdict depends on a unit or on its zero: an sd is judged against the prior's spread and the
distance to its bounds. Only a prior on the log scale says that 0 is special.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Prior
from odevar.engine.optimiser.exploring import examination
from odevar.engine.optimiser.record import OptimumRecord, estimated
from odevar.engine.partials import Partials

# An unknown that knowing the others would pin down this much better is tied to them.
_TIED = 0.3
# Two sds away, a Gaussian falls by 2. Beyond these, the sd is out by a factor of two.
_LEAST_FALL, _MOST_FALL = 0.5, 8.0
_MOST_NAMED = 12

# The sentence on all the unknowns with one verdict.
_SENTENCES = {
    "no": "The data do not determine {names}: near the best fit, {it_has} no effect on the "
    "predictions. A profile shows whether values further off fit as well.",
    "hardly": "The data hardly determine {names}: the standard error exceeds the value or the "
    "prior's spread. A profile shows whether they set a limit on one side.",
    "roughly": "The data determine the order of magnitude of {names}. The sd over the estimate is "
    "the standard error of the logarithm.",
    "mostly by priors": "The priors say more about {names} than the data do.",
    "see profile": "The standard error is too small for {names}: two of them away, the fit is "
    "hardly worse. Use the profile.",
    "near an edge": "Within two standard errors of the best {names}, the model cannot be solved, "
    "or a prior or the data rule the values out. Use the profile.",
    "singular": "At {names}, the best fit makes the matrix of correlations singular: one effect is "
    "then fixed by the others, and a standard error is no guide. The data may not support so many "
    "effects or correlations. Use the profile, or ov.fit.",
    "within limits": "The standard error is too large for {names}: the likelihood is flat only "
    "close to the best fit, and the data set limits on both sides. The profile gives them.",
    **{
        f"near {side} bound": f"The best fit has {{names}} within a standard error of the prior's "
        f"{side} bound. A profile gives the limit on the other side."
        for side in ("lower", "upper")
    },
    **{
        f"on {side} bound": f"The best fit has {{names}} on the prior's {side} bound, where a "
        "standard error is no guide. Widen the prior if values beyond it make sense."
        for side in ("lower", "upper")
    },
}


class _Unknown(NamedTuple):
    prior: Prior
    value: float
    sd: float  # this and the next are from the data alone
    alone: float
    reported_sd: float
    falls: Floats

    @property
    def is_on_logs(self) -> bool:
        spec = self.prior.spec
        return spec.kind in ("loguniform", "lognormal") and spec.low >= 0 and self.value > 0

    def prior_spread(self) -> float:
        """Its interquartile range, or its median's distance if that is more."""
        quartiles = np.asarray(self.prior.distribution.ppf([0.25, 0.5, 0.75]))
        value, unit = self.value, 1.0
        if self.is_on_logs:
            quartiles, value, unit = np.log(quartiles), math.log(value), value
        return unit * float(max(quartiles[2] - quartiles[0], abs(value - quartiles[1])))

    def nearer_bound(self) -> tuple[str, float, float]:
        """Which, where, and how far away."""
        low, high = self.prior.spec.low, self.prior.spec.high
        if self.value - low <= high - self.value:
            return "lower", low, self.value - low
        return "upper", high, high - self.value


def determination(optimum: OptimumRecord) -> tuple[dict[str, str], list[str]]:
    """A few words on each unknown, and sentences on all that are not plainly determined."""
    names, seen = estimated(optimum.problem), examination(optimum)
    unknowns = _unknowns(optimum)
    judged = {name: _judged(unknown) for name, unknown in unknowns.items()}
    judged |= dict.fromkeys(seen.limited, ("within limits", False))
    verdicts = {name: verdict for name, (verdict, _) in judged.items()}
    groups = _groups(names, seen.correlation, [is_tied for _, is_tied in judged.values()])
    notes = [
        f"The data do not determine {listed(group)} separately, only a combination: a change in "
        "one can be made up for by the others. Fix one of them, or measure something that tells "
        "them apart."
        for group in groups
    ]
    verdicts |= {name: words for name, each in unknowns.items() if (words := _on_bound(each))}
    best = np.array([optimum.params[name] for name in names])
    verdicts |= dict.fromkeys(Partials(optimum.problem.blocks, names).on_edge(best), "singular")
    # It is mere chance that a climb ends where a ridge meets a bound.
    verdicts |= {name: "only in combination" for group in groups for name in group}
    verdicts |= {name: "not uniquely" for name in differing(optimum) if verdicts[name] == "yes"}
    for verdict, sentence in _SENTENCES.items():
        if those := [name for name in names if verdicts[name] == verdict]:
            it_has = "it has" if len(those) == 1 else "they have"
            notes.append(sentence.format(names=listed(those), it_has=it_has))
    if propped := [
        name
        for name, each in unknowns.items()
        if _priors_say_more(each) and verdicts[name] != "mostly by priors"
    ]:
        notes.append(f"The estimate and the sd come from the priors for {listed(propped)}.")
    if not notes and len(seen.modes) == 1:
        notes = ["The data determine every parameter."]
    return verdicts, notes


def _unknowns(optimum: OptimumRecord) -> dict[str, _Unknown]:
    seen, priors = examination(optimum), optimum.problem.priors
    facts = zip(estimated(optimum.problem), seen.sd, seen.sd_alone, seen.falls, strict=True)
    return {
        name: _Unknown(priors[name], optimum.params[name], sd, alone, optimum.sd[name], falls)
        for name, sd, alone, falls in facts
    }


def on_bounds(optimum: OptimumRecord) -> list[str]:
    return [name for name, unknown in _unknowns(optimum).items() if _on_bound(unknown)]


def differing(optimum: OptimumRecord) -> list[str]:
    """The unknowns in which the modes differ by over two sds, the clearest first."""
    modes, names = examination(optimum).modes, estimated(optimum.problem)
    scores = {n: np.ptp([mode.params[n] for mode in modes]) / optimum.sd[n] for n in names}
    return sorted((name for name in names if scores[name] > 2), key=lambda name: -scores[name])


def _judged(unknown: _Unknown) -> tuple[str, bool]:
    """The verdict on it by itself, and whether it would be determined if the others were known."""
    sd, (side, _, room) = unknown.sd, unknown.nearer_bound()
    if unknown.alone == math.inf:
        return "no", False
    spread = unknown.prior_spread()
    tolerable = min(spread, unknown.value) if unknown.is_on_logs else spread
    is_tied = unknown.alone < min(_TIED * sd, tolerable)
    if sd >= tolerable:
        is_gaussian = all(_LEAST_FALL < fall < _MOST_FALL for fall in unknown.falls)
        if sd < spread and is_gaussian and not _priors_say_more(unknown):
            return "roughly", False
        return "hardly", is_tied
    is_understated = any(fall < _LEAST_FALL for fall in unknown.falls)
    if sd > room:
        return "hardly" if is_understated else f"near {side} bound", is_tied and room > 0
    if _priors_say_more(unknown):
        return "mostly by priors", False
    if is_understated:
        return "see profile", False
    return "near an edge" if math.inf in unknown.falls else "yes", False


def _priors_say_more(unknown: _Unknown) -> bool:
    return unknown.sd > math.sqrt(2) * unknown.reported_sd


def _on_bound(unknown: _Unknown) -> str:
    side, bound, room = unknown.nearer_bound()
    near = 1e-3 * min(unknown.alone, abs(bound) or math.inf)
    return f"on {side} bound" if unknown.alone < math.inf and room <= near else ""


def _groups(names: Sequence[str], correlation: Floats, tied: Sequence[bool]) -> list[list[str]]:
    """Each tied unknown joins the tied ones among those that it correlates with most."""
    from scipy.sparse.csgraph import connected_components

    if not any(tied):
        return []
    strength, is_tied = np.abs(correlation - np.eye(len(names))), np.array(tied)
    links = np.outer(is_tied, is_tied) & (strength >= 0.95 * strength.max(axis=1, keepdims=True))
    labels = connected_components(links & (strength > 0), directed=False)[1]
    groups = (
        [name for name, own in zip(names, labels, strict=True) if own == label]
        for label in dict.fromkeys(labels[is_tied])
    )
    return [group for group in groups if len(group) > 1]


def listed(names: Sequence[str]) -> str:
    shown = list(names)
    if len(shown) > _MOST_NAMED:
        shown[_MOST_NAMED - 1 :] = [f"{len(shown) - _MOST_NAMED + 1} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
