"""What new subjects would show in the place of a population's own, in bins of time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.data.column_names import find_name
from odevar.engine.simulation.design import Design
from odevar.engine.simulation.forecast import check_room, quantiles
from odevar.engine.simulation.posterior import PosteriorRecord, threads_for
from odevar.engine.simulation.posterior_paths import sample
from odevar.engine.simulation.subject_models import subject_models
from odevar.exceptions import InputError

_POPULATIONS = 400
_TYPICAL_DRAWS = (
    64  # the correction is the same for the data and the simulations, so it may be rough
)
_MOST_BINS = 12
_FEWEST_IN_BIN = 10  # observations, for a tenth of them to be one
_MOST_LEVELS = 6  # a covariate with more is cut at its quantiles
_MOST_RANGES, _FEWEST_IN_RANGE = 4, 15  # subjects

_Rows = NDArray[np.bool_]


@dataclass(frozen=True)
class Replicated:
    """Observations, and their like in new populations. Arrays have a row for each."""

    t: Floats
    observed: Floats
    typical: Floats  # PRED
    simulated: Floats  # (observations, populations)

    def select(self, rows: _Rows) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))

    def bins(self) -> list[_Rows]:
        numbers = _bins(self.t)
        return [numbers == each for each in np.unique(numbers)]

    def corrected(self) -> Self:
        """Each value is scaled to its bin's median PRED (Bergstrand and others 2011).

        A bin with a PRED that is not positive has no such ratios, and is shifted instead.
        """
        factors, shifts = np.ones(len(self.t)), np.zeros(len(self.t))
        for rows in self.bins():
            typical = self.typical[rows]
            if (typical > 0).all():
                factors[rows] = np.median(typical) / typical
            else:
                shifts[rows] = np.median(typical) - typical
        observed, typical = (factors * each + shifts for each in (self.observed, self.typical))
        simulated = factors[:, None] * self.simulated + shifts[:, None]
        return type(self)(self.t, observed, typical, simulated)


@dataclass(frozen=True)
class Stratum:
    column: str
    title: str
    values: Replicated


def strata(
    result: PosteriorRecord,
    subjects: Sequence[str],
    columns: Sequence[str],
    corrected: bool,
    by: str | None,
    after_dose: bool,
) -> tuple[list[Stratum], list[str]]:
    """One for each column, group of `by`, and occasion, and notes on what is in none.

    The time after a dose means the same on every occasion, so it pools them.
    """
    problem, designs = result.problem, [Design(result.problem, name) for name in subjects]
    t = np.concatenate([each.after_dose if after_dose else each.times for each in designs])
    if after_dose and np.isnan(t).all():
        raise InputError(
            'time="after_dose", but no observation follows a dose: a row with an AMT, or an Event '
            "that adds to a state at a known time. Leave time out."
        )
    groups = [("", np.ones(len(t), bool))]
    if by is not None:
        by = _covariate_name(by, designs)
        groups = list(_groups(by, designs))
    if not after_dose and by != "OCC":
        occasions = list(_levels("OCC", np.concatenate([each.occasions for each in designs])))
        if len(occasions) > 1:
            groups = [
                (", ".join(filter(None, [title, occasion])), rows & others)
                for title, rows in groups
                for occasion, others in occasions
            ]
    observed, typical, simulated = _replicated(result, subjects, corrected)
    found, untimed, untypical = [], 0, 0
    for column in columns:
        i = problem.columns.index(column)
        whole = Replicated(t, observed[:, i], typical[:, i], simulated[:, i])
        is_seen = np.isfinite(whole.observed)
        untimed += int(np.sum(is_seen & ~np.isfinite(t)))
        is_seen &= np.isfinite(t)
        untypical += int(np.sum(is_seen & np.isnan(whole.typical)))
        is_seen &= ~np.isnan(whole.typical)
        for title, rows in groups:
            if (part := whole.select(is_seen & rows)).t.size:
                found.append(Stratum(column, title, part.corrected() if corrected else part))
    when = "before any dose" if after_dose else "at a steady state"
    left = {when: untimed, "with no PRED": untypical}
    return found, [f"{n:,} observations {why} are left out" for why, n in left.items() if n]


def _replicated(
    result: PosteriorRecord, subjects: Sequence[str], with_typical: bool
) -> tuple[Floats, Floats, Floats]:
    """The data and PRED as (rows, columns), and new subjects' data as (rows, columns, sets)."""
    problem, (sets, seed) = result.problem, sample(result, _POPULATIONS)
    rows = sum(len(problem.experiments[name].data) for name in subjects)
    check_room(4 * len(problem.columns), _POPULATIONS, rows)
    parts = []
    for model in subject_models(result, subjects, True, threads_for(result)):
        own, typical = model.part_of(sets), np.ones_like(model.spec.values)
        if with_typical:
            means = model.typical(own[:, :_TYPICAL_DRAWS], seed)[:, 0]
            typical = quantiles(np.moveaxis(means, -1, 0), [0.5])[0]
        simulated = model.observed_at(model.others(own, seed), seed)
        parts.append((model.spec.values, model.spec.censoring, typical, simulated))
    observed, sides, typical, simulated = map(np.concatenate, zip(*parts, strict=True))
    # Both are cut at the narrowest limits, beyond which the data have no quantiles.
    lower = np.maximum(np.where(sides < 0, observed, -np.inf).max(axis=0), model.noise.lower)
    upper = np.minimum(np.where(sides > 0, observed, np.inf).min(axis=0), model.noise.upper)
    return observed.clip(lower, upper), typical, simulated.clip(lower[:, None], upper[:, None])


def _covariate_name(by: object, designs: Sequence[Design]) -> str:
    if not isinstance(by, str):
        raise InputError(f'by must be the name of one covariate, as in by="WT", not {shown(by)}.')
    known = list(dict.fromkeys(name for design in designs for name in design.names()))
    return by if by in known else find_name(by, known, "by: the subjects' table")


def _groups(name: str, designs: Sequence[Design]) -> Iterator[tuple[str, _Rows]]:
    columns = [design.column(name) for design in designs]
    values = np.concatenate(
        [
            np.full(len(design.times), np.nan) if column is None else column
            for design, column in zip(designs, columns, strict=True)
        ]
    )
    if values.dtype == object or np.unique(values[~np.isnan(values)]).size <= _MOST_LEVELS:
        yield from _levels(name, values)
        return
    count = min(max(len(designs) // _FEWEST_IN_RANGE, 2), _MOST_RANGES)
    cuts = np.unique(np.nanquantile(values, np.arange(1, count) / count, method="lower"))
    # Where the largest value is a common one, it makes a range of its own.
    cuts[cuts == np.nanmax(values)] = np.max(values[values < np.nanmax(values)])
    ranges = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    for number in np.unique(ranges):
        low, high = np.min(values[rows := ranges == number]), np.max(values[rows])
        span = "missing" if number < 0 else f"{low:.4g}" + f" to {high:.4g}" * bool(high > low)
        yield f"{name} {span}", rows


def _levels(name: str, values: NDArray[Any]) -> Iterator[tuple[str, _Rows]]:
    texts = np.array([v if isinstance(v, str) else "" if v != v else f"{v:.12g}" for v in values])
    for text in sorted(set(texts.tolist()), key=_numbers_first):
        yield f"{name} {text or 'missing'}", texts == text


def _numbers_first(text: str) -> tuple[float, str]:
    try:
        return float(text), text
    except ValueError:
        return np.inf, text


def _bins(t: Floats) -> Floats:
    """Joins the neighbours that lie closest for their size, so planned times stay together."""
    times, where, counts = np.unique(t, return_inverse=True, return_counts=True)
    # Equal counts first, in case there are very many times.
    bins = np.unique(np.cumsum(counts) * 10 * _MOST_BINS // len(t), return_inverse=True)[1]
    while (sizes := np.bincount(bins, counts)).size > 1:
        if sizes.size <= _MOST_BINS and sizes.min() >= _FEWEST_IN_BIN:
            break
        # Early times are sampled more densely, as the square root evens out.
        centres = np.bincount(bins, counts * np.sqrt(times - times[0])) / sizes
        costs = np.diff(centres) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1])
        if sizes.size <= _MOST_BINS:
            costs[np.fmin(sizes[1:], sizes[:-1]) >= _FEWEST_IN_BIN] = np.inf
        bins = bins - (bins > np.argmin(costs))
    return np.asarray(bins[where])
