"""Each observation beside its predictions, with the residuals that NONMEM's tables have."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.base.runtime.seeds import Seed, derived_seed
from odevar.definition import Problem, TimeToEvent
from odevar.definition.population import has_random_effects, is_population
from odevar.engine.residuals import conditional_residuals, distribution_errors
from odevar.engine.simulation.design import Design, effects_of, file_order
from odevar.engine.simulation.forecast import check_room, quantiles
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.population import deviations
from odevar.engine.simulation.posterior import PosteriorRecord, threads_for
from odevar.engine.simulation.posterior_paths import sample
from odevar.engine.simulation.subject_models import SubjectModel, subject_models
from odevar.exceptions import InferenceWarning

if TYPE_CHECKING:
    import pandas as pd

_SIMULATIONS = 1000  # for NPDE, which then reaches 3.3
_LINEARISATIONS = 100  # each takes two solves for each effect, and they differ little
_GAP = 0.01  # of the central differences, in a score
_TINY = 1e-300
_LEADING = ("ID", "TIME", "TAD", "DV", "PRED", "IPRED", "IWRES", "CWRES", "NPDE")

_Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Residuals:
    """Arrays with an entry for each observed value, in the file's order."""

    problem: Problem
    values: _Columns  # those of `_LEADING`, and "DVID", "CENS", "OCC", "experiment" and "is_event"
    effects: _Columns
    covariates: _Columns

    @property
    def experiments(self) -> NDArray[Any]:
        """Unlike an ID, which a table may use again, a name belongs to one subject."""
        return self.values["experiment"]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = {name: self.values[name] for name in _LEADING if name in self.values}
        for kind, group in {"effect": self.effects, "covariate": self.covariates}.items():
            for name, values in group.items():
                columns[f"{name} ({kind})" if name in self.values | columns else name] = values
        is_telling = {
            "OCC": len(set(self.values["OCC"])) > 1,
            "DVID": len(self.problem.columns) > 1,
            "CENS": self.values["CENS"].any(),
        }
        columns |= {name: self.values[name] for name, tells in is_telling.items() if tells}
        for name in columns.keys() & {"ID", "OCC"}:
            columns[name] = _whole_numbers_or_texts(columns[name])
        return pd.DataFrame(columns)


def has_effects(problem: Problem) -> bool:
    """Otherwise the experiments' own unknowns are plain parameters, and PRED is IPRED."""
    return has_random_effects(problem) or is_population(problem)


def residuals(result: PosteriorRecord, seed: Seed = None, threads: int | None = None) -> Residuals:
    problem, (sets, key) = result.problem, sample(result, _SIMULATIONS, seed)
    parts: list[tuple[_Columns, _Columns, _Columns]] = []
    models = subject_models(
        result, problem.experiments, has_effects(problem), threads_for(result, threads)
    )
    designs, limits = [Design(problem, name) for name in problem.experiments], _limits_of(problem)
    kinds = effects_of(problem)
    for model, design, positions in zip(models, designs, file_order(designs), strict=True):
        check_room(8 * len(problem.columns), _SIMULATIONS, len(model.spec.times))
        subject, own = _Subject(model, key), model.part_of(sets)
        distinct = own if model.is_random else own[:, : result.settings["particles"]]
        rows, copies = subject.rows, design.copies({name: kinds[name] for name in model.own})
        values = {
            "position": positions[rows],
            "ID": np.full(len(rows), design.subject, dtype=object),
            "experiment": np.full(len(rows), model.name, dtype=object),
            "TIME": design.times[rows],
            "TAD": design.after_dose[rows],
            "OCC": design.occasions[rows],
            "DVID": np.array(problem.columns, dtype=object)[subject.columns],
            "DV": subject.observed,
            "CENS": -subject.sides,
            "is_event": subject.is_event,
            **subject.conditional(distinct),
            "NPDE": subject.distribution_errors(own, limits),
        }
        medians = {name: float(np.median(result.draws[name])) for name in model.own}
        etas = deviations(problem, model, distinct)
        effects = {
            form.format(effect): np.array([found.get(name, np.nan) for name in names])[rows]
            for form, found in (("{}", medians), ("eta[{}]", etas))
            for effect, names in copies.items()
        }
        parts.append((values, effects, {n: v[rows] for n, v in design.covariates().items()}))
    sizes = [len(values["DV"]) for values, _, _ in parts]
    order = np.argsort(np.concatenate([each[0].pop("position") for each in parts]), kind="stable")
    found = Residuals(problem, *(_joined(kind, sizes, order) for kind in zip(*parts, strict=True)))
    _warn_of_gaps(found)
    return found


class _Subject:
    """Arrays have a row for each observed value. A posterior gives the medians over its draws."""

    def __init__(self, model: SubjectModel, seed: int) -> None:
        self.model, self.seed = model, derived_seed(seed, f"residuals {model.name}")
        self.rows, self.columns = self.seen = np.nonzero(~np.isnan(model.spec.values))
        self.observed, self.sides = model.spec.values[self.seen], model.spec.censoring[self.seen]
        families = [model.noise.drawn[column] for column in self.columns]
        self.is_logged = np.array([bool(each and each.logarithmic) for each in families])
        # Such a row is there because of what it holds, so a new value in its place is unlike it.
        self.is_event = np.array([isinstance(each, TimeToEvent) for each in families])

    def conditional(self, sets: Floats) -> _Columns:
        fitted = self.model.fitted(sets, self.seed)
        means, (centres, sds) = fitted[:, 0][self.seen], self._moments(fitted)
        is_typical = not self.model.own and not self.model.is_random
        typical = means if is_typical else self.model.typical(sets, self.seed)[:, 0][self.seen]
        errors = self._scaled(self.observed[:, None]) - centres
        errors[(self.sides != 0) | self.is_event] = np.nan
        with np.errstate(all="ignore"):
            # A count whose mean is 0 can only be 0.
            weighted = _median(np.where(errors == 0, 0, errors / sds))
        if self.is_event.any():
            weighted[self.is_event] = _median(self._event_scores(fitted))
        found = {"PRED": _median(typical), "IPRED": _median(means), "IWRES": weighted}
        if self.model.is_random:  # A random path has no linear model.
            return found
        if not self.model.own:
            return found | {"CWRES": np.where(self.is_event, np.nan, weighted)}
        some = np.s_[:, :_LINEARISATIONS]
        return found | {"CWRES": self._decorrelated(sets[some], errors[some], _median(sds))}

    def distribution_errors(self, sets: Floats, limits: list[tuple[Floats, Floats]]) -> Floats:
        others = self.model.others(sets, self.seed)
        simulated = self._scaled(self.model.observed_at(others, self.seed)[self.seen])
        errors, rows = np.full(len(simulated), np.nan), _is_mostly_known(simulated)
        if self.is_event.any():
            errors[self.is_event], rows = self._event_errors(others), rows & ~self.is_event
        simulated = simulated[rows][:, np.isfinite(simulated[rows]).all(axis=0)]
        if rows.any() and simulated.shape[1] >= _SIMULATIONS / 2:
            observed, lower, upper = self._scaled(self._with_limits(limits))[rows].T
            errors[rows] = distribution_errors(np.c_[observed, simulated], lower, upper, self.seed)
        return errors

    def _event_scores(self, arguments: Floats) -> Floats:
        """Cox and Snell's residuals, as normal quantiles."""
        values = self.model.spec.values
        within = np.random.default_rng(self.seed).random(values.shape)
        scores = self.model.noise.normal_scores(arguments, values, within)
        return np.asarray(scores[self.seen][self.is_event])

    def _event_errors(self, others: Floats) -> Floats:
        """The same over new subjects, each weighted by how likely it makes the earlier rows."""
        from scipy import special

        hazard, cumulative = (others[:, k][self.seen][self.is_event] for k in (1, 2))
        with np.errstate(all="ignore"):
            terms = special.xlogy(self.observed[self.is_event, None], hazard) - cumulative
            earlier = np.cumsum(np.r_[np.zeros_like(terms[:1]), terms[:-1]], axis=0)
            levels = special.ndtr(self._event_scores(others))
            weights = special.softmax(np.where(np.isnan(earlier + levels), -np.inf, earlier), 1)
        least = 0.5 / (1 + _SIMULATIONS)
        level = np.sum(weights * np.nan_to_num(levels), axis=1)
        return np.asarray(special.ndtri(np.clip(level, least, 1 - least)))

    def _with_limits(self, limits: list[tuple[Floats, Floats]]) -> Floats:
        """A table states only the limits that were passed, so others are taken to share them."""
        noise, table = self.model.noise, np.empty((len(self.observed), 3))
        for column, (lowers, uppers) in enumerate(limits):
            y, sides = self.observed[rows := self.columns == column], self.sides[rows]
            lower = np.r_[noise.lower[column], lowers][np.searchsorted(lowers, y)]
            upper = np.r_[uppers, noise.upper[column]][np.searchsorted(uppers, y, "right")]
            table[rows] = np.c_[y, np.where(sides < 0, y, lower), np.where(sides > 0, y, upper)]
        return table

    def _decorrelated(self, sets: Floats, errors: Floats, sds: Floats) -> Floats:
        """By the model that is linear in the scores, about the subject's own."""
        model, count = self.model, sets.shape[1]
        scores, gaps = model.scores(sets), _GAP * np.eye(len(model.own))
        moved = [model.at_scores(sets, scores + gap[:, None]) for gap in (*gaps, *-gaps)]
        centres = self._moments(model.fitted(np.hstack(moved), self.seed))[0]
        above, below = centres.reshape(len(errors), 2, len(scores), count).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            slopes = (above - below) / (2 * _GAP)
            from_typical = _median(errors + (slopes * scores).sum(axis=1))
        slopes, variances = _median(slopes), sds**2
        rows = np.isfinite(from_typical + variances + slopes.sum(axis=1)) & (variances > 0)
        found = np.where((from_typical == 0) & (variances == 0), 0, np.nan)
        if (covariance := model.spec.covariance) is not None:
            # What the columns of one row share is as further effects, at scores of 0.
            least = np.linalg.eigvalsh(covariance)[0] / 2
            root = np.linalg.cholesky(covariance - least * np.eye(len(covariance)))[self.columns]
            is_own_row = self.rows[:, None] == np.unique(self.rows)
            links = (is_own_row[:, :, None] * root[:, None]).reshape(len(root), -1)
            slopes, variances = np.c_[slopes, links], np.full(len(root), least)
        if rows.any():
            found[rows] = conditional_residuals(from_typical[rows], variances[rows], slopes[rows])
        return found

    def _moments(self, arguments: Floats) -> tuple[Floats, Floats]:
        """The prediction and the noise's size, on the family's own scale."""
        with np.errstate(all="ignore"):
            means, sizes = arguments[:, 0][self.seen], self.model.noise.size(arguments)[self.seen]
            return self._scaled(means), np.where(self.is_logged[:, None], sizes / means, sizes)

    def _scaled(self, values: Floats) -> Floats:
        scaled = values.copy()
        scaled[self.is_logged] = np.log(np.maximum(values[self.is_logged], _TINY))
        return np.where(values == -np.inf, values, scaled)


def _limits_of(problem: Problem) -> list[tuple[Floats, Floats]]:
    """For each column, the lower and the upper limits at which some value is censored."""
    values = np.concatenate([each.values for each in problem.spec.experiments]).T
    sides = np.concatenate([each.censoring for each in problem.spec.experiments]).T
    return [(np.unique(y[s < 0]), np.unique(y[s > 0])) for y, s in zip(values, sides, strict=True)]


def _median(values: Floats) -> Floats:
    """Over the last axis, of the draws that did not fail."""
    return np.asarray(quantiles(np.moveaxis(values, -1, 0), [0.5])[0])


def _is_mostly_known(simulated: Floats) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(simulated).mean(axis=1) >= 0.5)


def _joined(parts: tuple[_Columns, ...], sizes: list[int], order: NDArray[np.intp]) -> _Columns:
    """A column that a subject lacks is NaN there."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: np.concatenate(
            [part.get(name, np.full(size, np.nan)) for part, size in zip(parts, sizes, strict=True)]
        )[order]
        for name in names
    }


def _whole_numbers_or_texts(texts: NDArray[Any]) -> NDArray[Any]:
    is_whole = all(text.isdecimal() and len(text) < 19 and str(int(text)) == text for text in texts)
    return texts.astype(np.int64) if is_whole else texts


def _warn_of_gaps(found: Residuals) -> None:
    problem, values, is_exact = found.problem, found.values, found.values["CENS"] == 0
    gaps = {name: np.isnan(values[name]) for name in ("PRED", "IPRED", "NPDE")}
    gaps |= {
        name: np.isnan(values[name]) & is_exact for name in ("IWRES", "CWRES") if name in values
    }
    if "CWRES" in gaps:
        gaps["CWRES"] &= ~values["is_event"]
    if names := [name for name, rows in gaps.items() if rows.any()]:
        rows = np.logical_or.reduce(list(gaps.values()))
        first = int(np.argmax(rows))
        subject = f" of {shown(values['ID'][first])}" if values["ID"][first] else ""
        family = Noise(problem.observe, problem.spec.experiments[0]).drawn[
            problem.columns.index(column := values["DVID"][first])
        ]
        cause = (
            "A solve failed, or the noise has no spread there. Check the subject with plot_fit()."
            if family
            else f"The Density of {column!r} has no mean. Give it like=, a family to draw from."
        )
        warnings.warn(
            f"{rows.sum():,} of {len(rows):,} observations lack {', '.join(names)}, the first at "
            f"t = {values['TIME'][first]:g}{subject}, and are NaN there. {cause}",
            InferenceWarning,
            stacklevel=4,
        )
