"""A posterior's separate modes, found from its draws alone.

The draws are cut at a valley, along one unknown or else along a function of several, and each part
is searched again.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.definition import Prior
from odevar.definition.population import leading
from odevar.engine.diagnostics.joint_views import joint_views
from odevar.engine.diagnostics.valleys import LEAST_SHARE, Flags, Judge
from odevar.engine.simulation.posterior import PosteriorRecord

Members = NDArray[np.intp]

# Closer to a bound than this share of it, values have few digits left, and their logs show gaps.
_ROUNDING = 1e-10
_TAIL = -math.log(_ROUNDING)  # the scale of those logs, under a prior that often comes so close
_MOST_CLUMPING = 4.0  # chains that cross the posterior slowly still move about where they are


def mode_members(result: PosteriorRecord) -> list[Members]:
    """The numbers of each mode's draws, the largest mode first."""
    priors = {name: prior for name, prior in result.problem.priors.items() if name in result.draws}
    count = result.settings["particles"]
    if not priors:
        return [np.arange(count)]
    values = np.array([result.draws[name] for name in priors])
    distinct, copy_of = _distinct(values)
    rng, kept = np.random.default_rng(0), dict(zip(priors, values[:, distinct], strict=True))
    free = {name: _unbounded(prior, kept[name], rng) for name, prior in priors.items()}
    single, shown = np.array([*free.values()]), leading(result.problem, priors)
    joint = np.array([_own_scale(priors[name], kept[name], free[name]) for name in shown])
    effective = max(result.diagnostics.get("effective_draws", count), 1)
    clumping = min(math.sqrt(len(distinct) / effective), _MOST_CLUMPING)
    judge = Judge(LEAST_SHARE * len(distinct), max(1.0, clumping))
    labels = np.empty(len(distinct), np.intp)
    for label, part in enumerate(_parts(single, joint, judge)):
        labels[part] = label
    modes = [np.flatnonzero(labels[copy_of] == label) for label in range(labels.max() + 1)]
    return sorted(modes, key=len, reverse=True)


def _distinct(values: Floats) -> tuple[Members, Members]:
    """One of each set of equal draws, in an order that is random but fixed; and each draw's."""
    seen: dict[bytes, int] = {}
    first = np.array([seen.setdefault(draw.tobytes(), i) for i, draw in enumerate(values.T.copy())])
    distinct = np.random.default_rng(0).permutation(list(seen.values()))
    place = np.empty(len(first), np.intp)
    place[distinct] = np.arange(len(distinct))
    return distinct, place[first]


def _unbounded(prior: Prior, values: Floats, rng: np.random.Generator) -> Floats:
    """Logs of the distances to the bounds, so that mass at a bound is a tail and no peak."""
    low, high, logs = prior.spec.low, prior.spec.high, []
    for sign, bound in ((1, low), (-1, high)):
        if math.isinf(bound):
            continue
        # A Dirichlet's entry is a share of what others leave, so it rounds to 0 when they do to 1.
        is_share = prior.parents and math.isfinite(high - low)
        least = max(_ROUNDING * (high - low if is_share else min(abs(bound), high - low)), 1e-300)
        gaps = sign * (values - bound)
        # Rounding has made heaps of the tail, so it is drawn again.
        tail = np.where(gaps < least, rng.exponential(_TAIL, len(gaps)), 0)
        logs.append(sign * (np.log(np.maximum(gaps, least)) - tail))
    return np.sum(logs, axis=0) if logs else values


def _own_scale(prior: Prior, values: Floats, unbounded: Floats) -> Floats:
    """That on which the prior is flat or normal, since ridges tend to be straight there."""
    if prior.spec.kind in ("normal", "uniform"):
        return values
    return np.log(values) if prior.spec.kind == "loguniform" else unbounded


def _parts(single: Floats, joint: Floats, judge: Judge) -> Iterator[Members]:
    pending = [np.arange(single.shape[1])]
    while pending:
        part = pending.pop()
        side = _side(single[:, part], joint[:, part], judge)
        if side is None:
            yield part
        else:
            pending += [part[side], part[~side]]


def _side(single: Floats, joint: Floats, judge: Judge) -> Flags | None:
    """Which draws lie below a valley, if there is one."""
    if cut := judge.cut(single, single):
        return np.asarray(single[cut[0]] < cut[1])
    half, judge = joint.shape[1] // 2, judge.on_half()
    for views in joint_views(joint, judge.fewest) if half > 2 * judge.fewest else ():
        if cut := judge.cut(views[:, half:], single[:, half:]):
            return np.asarray(views[cut[0]] < cut[1])
    return None
