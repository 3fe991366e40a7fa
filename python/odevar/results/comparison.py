"""Models of the same data, ranked by their evidence or by their best fits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import named, shown
from odevar.definition import Problem
from odevar.engine.optimiser.record import counts_priors, estimated
from odevar.exceptions import InputError
from odevar.results.optimum import Optimum
from odevar.results.report.table import Table
from odevar.results.result import Result

if TYPE_CHECKING:
    import pandas as pd

_HEADER = ("model", "log_evidence", "error", "log_bayes_factor", "probability")
_OPTIMA_HEADER = ("model", "unknowns", "ofv", "aic", "bic", "delta_aic", "weight")


class Comparison(Table):
    """`log_evidence`, its Monte Carlo `error` and `probability` map names to values, best first."""

    def __init__(self, results: Mapping[str, Result]) -> None:
        ranked = dict(sorted(results.items(), key=lambda pair: -pair[1].log_evidence))
        self.best = next(iter(ranked))
        self.log_evidence = {name: result.log_evidence for name, result in ranked.items()}
        self.error = {name: result.log_evidence_error for name, result in ranked.items()}
        top = self.log_evidence[self.best]
        self._factors = {name: value - top for name, value in self.log_evidence.items()}
        total = sum(map(math.exp, self._factors.values()))
        self.probability = {name: math.exp(gap) / total for name, gap in self._factors.items()}
        cells = [
            [
                name,
                f"{value:.2f}",
                "-" if error is None else f"{error:.2f}",
                f"{gap:.2f}",
                f"{p:.3g}",
            ]
            for name, value, error, gap, p in self._records()
        ]
        warnings = [
            f"The run of {name!r} gave warnings, so its evidence may be off. See its summary."
            for name, result in ranked.items()
            if result.diagnostics.get("warnings")
        ]
        super().__init__(_HEADER, cells, list(self._notes()), warnings)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._records(), columns=list(_HEADER)).astype({"error": float})

    def _records(self) -> list[tuple[str, float, float | None, float, float]]:
        return [
            (name, value, self.error[name], self._factors[name], self.probability[name])
            for name, value in self.log_evidence.items()
        ]

    def _notes(self) -> Iterator[str]:
        yield (
            "The probabilities take the models as equally likely beforehand. Evidence depends on "
            "the priors: a wider prior lowers it."
        )
        first, second, *_ = self.log_evidence
        if -self._factors[second] < 2 * math.hypot(self.error[first] or 0, self.error[second] or 0):
            yield (
                f"The gap between {first!r} and {second!r} is within its Monte Carlo error. More "
                "particles would settle their order."
            )


class OptimumComparison(Table):
    """`ofv`, `aic`, `bic` and Akaike's `weight` map names to values, with the lowest AIC first."""

    def __init__(self, optima: Mapping[str, Optimum]) -> None:
        self._ranked = ranked = dict(sorted(optima.items(), key=lambda pair: pair[1].aic))
        self.best = next(iter(ranked))
        self.ofv = {name: each.ofv for name, each in ranked.items()}
        self.aic = {name: each.aic for name, each in ranked.items()}
        self.bic = {name: each.bic for name, each in ranked.items()}
        odds = {name: math.exp((self.aic[self.best] - aic) / 2) for name, aic in self.aic.items()}
        self.weight = {name: each / sum(odds.values()) for name, each in odds.items()}
        cells = [
            [name, str(count), *(f"{value:.2f}" for value in values), f"{weight:.3g}"]
            for name, count, *values, weight in self._records()
        ]
        super().__init__(_OPTIMA_HEADER, cells, list(self._notes()), list(self._warnings()))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._records(), columns=list(_OPTIMA_HEADER))

    def _records(self) -> list[tuple[str, int, float, float, float, float, float]]:
        least = self.aic[self.best]
        return [
            (n, len(estimated(o.problem)), o.ofv, o.aic, o.bic, o.aic - least, self.weight[n])
            for n, o in self._ranked.items()
        ]

    def _notes(self) -> Iterator[str]:
        yield (
            "Lower is better. Where one model is a special case of another, a fall of 3.84 in the "
            "OFV for one more unknown is significant at 5%."
        )
        if (by_bic := min(self.bic, key=self.bic.__getitem__)) != self.best:
            yield f"The BIC, which charges more for each unknown, prefers {by_bic!r}."
        (first, ours), (second, theirs), *_ = self._ranked.items()
        if theirs.aic - ours.aic < 2 * math.hypot(ours.ofv_error, theirs.ofv_error):
            yield (
                f"The gap between {first!r} and {second!r} is within its Monte Carlo error. More "
                "samples would settle their order."
            )

    def _warnings(self) -> Iterator[str]:
        used = {each.approximation: n for n, each in self._ranked.items() if each.approximation}
        if len(used) > 1:
            listed = " and ".join(f"{name!r} used {kind}" for kind, name in used.items())
            yield (
                f"{listed}. Approximations alone can differ by more than models do, so this does "
                "not rank the models. Fit all with one approximation."
            )
        offsets = [each.ofv + 2 * each.log_likelihood for each in self._ranked.values()]
        if np.ptp(offsets) > 1:
            yield "These families leave different constants out of the OFV. Go by the AIC or BIC."
        for name, each in self._ranked.items():
            if counts_priors(each):
                yield f"The fit of {name!r} counted its priors, which lowers its likelihood."
            if each.warnings:
                yield f"The fit of {name!r} gave warnings, so it may be off. See its summary."


@overload
def compare(results: Mapping[str, Result]) -> Comparison: ...
@overload
def compare(results: Mapping[str, Optimum]) -> OptimumComparison: ...
def compare(results: Mapping[str, Any]) -> Comparison | OptimumComparison:
    """Ranks `results`, a dict of two or more `Result`s by name, by their evidence.

    What comes back prints as a table. `best` is a name; `log_evidence`, its Monte Carlo `error`
    and `probability` are dicts by name, and `to_frame()` holds them all. The probabilities take
    the models as equally likely beforehand. Results for different data raise `InputError`.

    `Optimum`s are ranked by their AIC. The dicts are then `ofv`, `aic`, `bic` and `weight`.

    >>> import odevar as ov
    >>> from scipy import stats
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
    >>> data = ov.Data([1, 2, 3], {"y": [2.4, 1.5, 0.9]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": stats.uniform(0, 2)})
    >>> rival = problem.replace(model=ov.Model({"x": "-k * x^1.5"}, x0={"x": 4}))
    >>> first, second = (ov.fit(each, particles=1000, seed=1) for each in (problem, rival))
    >>> ov.compare({"first order": first, "order 1.5": second}).best
    'first order'
    """
    given = named(results, "results", '{"SIR": sir_result, "SEIR": seir_result}')
    if len(given) < 2:
        raise InputError(f"compare needs at least two results, and got {len(given)}.")
    for name, result in given.items():
        if not isinstance(result, Result | Optimum):
            raise InputError(
                f"results, {name!r}: {shown(result)} is not a result of ov.fit or ov.optimize."
            )
    optima = [name for name, result in given.items() if isinstance(result, Optimum)]
    if 0 < len(optima) < len(given):
        raise InputError(
            f"results, {optima[0]!r}: a best fit has no evidence to compare with ov.fit's. "
            "Use ov.fit for all the models, or ov.optimize for all."
        )
    (first, ours), *others = ((name, _observations(r.problem)) for name, r in given.items())
    for name, theirs in others:
        if ours.shape != theirs.shape:
            raise _different(first, name, f"they use {len(ours):,} and {len(theirs):,} values")
        if (differs := (ours != theirs).any(axis=1)).any():
            time = min(ours[differs][0, 0], theirs[differs][0, 0])
            raise _different(first, name, f"a value or its censoring differs at t = {time:.10g}")
    return OptimumComparison(given) if optima else Comparison(given)


def _different(first: str, second: str, cause: str) -> InputError:
    return InputError(
        f"{first!r} and {second!r} were fitted to different data: {cause}. Models compare "
        "only on the same observations, so fit both to the same rows and columns."
    )


def _observations(problem: Problem) -> Floats:
    """Sorted (time, value, censoring), as neither names nor order change what was observed."""
    parts = []
    for each in problem.spec.experiments:
        at = np.nonzero(~np.isnan(each.values))
        parts.append(np.column_stack([each.times[at[0]], each.values[at], each.censoring[at]]))
    table = np.concatenate(parts)
    return np.asarray(table[np.lexsort(table.T[::-1])])
