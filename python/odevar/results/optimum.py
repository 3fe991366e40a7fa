"""The outcome of optimize."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.checks import shown
from odevar.base.runtime.files import atomic_write
from odevar.base.runtime.resources import thread_count
from odevar.base.runtime.seeds import Seed
from odevar.definition.population import has_random_effects
from odevar.engine.diagnostics.optimum_checks import check_profiles
from odevar.engine.optimiser import criteria, exploring
from odevar.engine.optimiser.record import (
    Mode,
    OptimumRecord,
    check_profiled,
    confirmations,
    estimated,
)
from odevar.engine.simulation.measurement_table import table_at
from odevar.exceptions import InferenceWarning, InputError
from odevar.results.optimum_summary import OptimumSummary
from odevar.results.plots import Experiments, Names
from odevar.results.prediction import Prediction
from odevar.results.profile import Profile
from odevar.results.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PROFILES = 16  # in one figure, unless they are named


class Optimum(OptimumRecord):
    """The best fit that `ov.optimize` found. `ov.load` opens a saved one.

    Attributes:
        params: Each unknown's best value.
        sd: Its standard error, from Fisher's information; inf if the data leave it open.
        correlation: Of the estimates, as a matrix in the order of `params`.
        log_likelihood: At `params`.
        ofv, aic, bic, shrinkage: See each.
        modes: The separate optima that fit about as well, best first.
        starts: Every start's final log likelihood, best first by the objective; -inf if it failed.
        start_params: Each unknown's final value in every start, in that order.
        converged: Whether the best start came to rest.
        warnings: Any doubts, as sentences.
        problem, solver, error, objective, approximation, samples, seed: What was used.
        ofv_error: The Monte Carlo sd of `ofv` under importance sampling or particles, or else 0.

    With random effects the likelihood is the marginal one, and `correlation` covers the shared
    unknowns alone. A subject's own are at their most probable values given those, with their sds.

    >>> import odevar as ov
    >>> from scipy import stats
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
    >>> data = ov.Data([1, 2, 3], {"y": [2.4, 1.5, 0.9]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": stats.uniform(0, 2)})
    >>> best = ov.optimize(problem, seed=1)
    >>> round(best.params["k"], 3), round(best.sd["k"], 3)
    (0.498, 0.021)
    >>> [round(end, 2) for end in best.profile("k").interval()]
    [0.46, 0.54]
    """

    @property
    def modes(self) -> list[Mode]:
        """The separate optima that the starts found within 1.92 of the best, best first.

        Each has `params` and `log_likelihood`. A ridge, straight or curved, is one mode.
        """
        return list(exploring.examination(self).modes)

    @property
    def ofv(self) -> float:
        """NONMEM's objective function value: -2 log likelihood, without n log 2 pi.

        n counts the normal and lognormal values that are not censored.
        """
        return criteria.ofv(self)

    @property
    def aic(self) -> float:
        """-2 log likelihood + 2 k, for k estimated unknowns. No subject's own are among those."""
        return criteria.aic(self)

    @property
    def bic(self) -> float:
        """-2 log likelihood + k log n, for n observed values."""
        return criteria.bic(self)

    @property
    def shrinkage(self) -> dict[str, float]:
        """For each random effect, 1 - sd(eta) / omega, as in NONMEM.

        It is near 0 if each subject's data fix its value, and near 1 if they say nothing.
        """
        return dict(exploring.shrinkage(self))

    def summary(self) -> OptimumSummary:
        """Estimates and standard errors, with plain words on what the data do not determine."""
        return OptimumSummary(self)

    def profile(self, name: str, *, threads: int | None = None) -> Profile:
        """The profile likelihood of an unknown, or of a named quantity of the unknowns.

        It goes out to the 99.9% limits or the priors' bounds, through every mode. Unlike `sd`, it
        holds where the likelihood is far from Gaussian. It warns if it finds a better fit.
        """
        return self._profiles_of([name], threads)[0]

    def predict(
        self,
        t: ArrayLike | None = None,
        *,
        experiment: Any = None,
        given_data: bool | None = None,
        uncertain: bool = False,
        draws: int = 1000,
        seed: Seed = None,
        threads: int | None = None,
    ) -> Prediction:
        """The trajectory at `params`, with `draws` new observations; see `Result.predict`.

        The bands hold the noise alone. With `uncertain` they hold the parameters' uncertainty too:
        each draw has its own values, from all that fit about as well, within the priors' bounds.
        """
        point = self._as_result(uncertain, threads)
        return point.predict(
            t, experiment=experiment, given_data=given_data, draws=draws, seed=seed, threads=threads
        )

    def simulation_table(self, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """The table of `ov.simulation_table` at `params`, which is also written to any `path`."""
        return table_at(self.problem, self.params, path, self._threads)

    def plot_fit(
        self, names: Names = None, *, experiment: Experiments = None, uncertain: bool = False
    ) -> Figure:
        """The data, with the best fit and the bands of `predict`. `names` may add states."""
        return self._as_result(uncertain, None).plot_fit(names, experiment=experiment)

    def residuals(self, *, seed: Seed = None, threads: int | None = None) -> pd.DataFrame:
        """The table of `Result.residuals`, at `params`."""
        return self._as_result(False, threads).residuals(seed=seed, threads=threads)

    def plot_residuals(self, names: Names = None, *, time: str | None = None) -> Figure:
        """The data against predictions, and `residuals` against those and time or "after_dose"."""
        return self._as_result(False, None).plot_residuals(names, time=time)

    def plot_predictive_check(
        self,
        names: Names = None,
        *,
        experiment: Experiments = None,
        corrected: bool = False,
        by: str | None = None,
        time: str | None = None,
    ) -> Figure:
        """That of `Result.plot_predictive_check`, with new subjects drawn at `params`."""
        return self._as_result(False, None).plot_predictive_check(
            names, experiment=experiment, corrected=corrected, by=by, time=time
        )

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained HTML page with the estimates, the plots and the diagnostics."""
        with atomic_write(path) as temporary:
            temporary.write_bytes(self._page())

    def plot_starts(self) -> Figure:
        """The waterfall plot: how far each start ended below the best. A step is an optimum."""
        from odevar.results.plots.optimum import plot_starts

        return plot_starts(self)

    def plot_profiles(self, names: Names = None, *, threads: int | None = None) -> Figure:
        """The profiles of the named unknowns and quantities, or of the first 16 unknowns."""
        from odevar.results.plots.choosing import checked_names
        from odevar.results.plots.optimum import plot_profiles

        unknowns, notes = estimated(self.problem), []
        if names is not None:
            kept = checked_names(
                names, [*self.params, *self.problem.derived_names], "unknown or named quantity"
            )
        elif len(kept := unknowns[:_MOST_PROFILES]) < len(unknowns):
            notes = [f"{len(kept)} of {len(unknowns):,} unknowns; choose others with names="]
        return plot_profiles(self, self._profiles_of(kept, threads), notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a file, with the problem and its data, that `ov.load` reads."""
        from odevar.results.storage.optimum_file import optimum_content

        with atomic_write(path) as temporary:
            temporary.write_bytes(optimum_content(self))

    def _profiles_of(self, names: Sequence[str], threads: int | None) -> list[Profile]:
        check_profiled(self.problem, names)
        profiles = exploring.profiles(self, names, self._thread_count(threads))
        for message in check_profiles(profiles):
            warnings.warn(message, InferenceWarning, stacklevel=3)
        return [Profile(**vars(profile)) for profile in profiles]

    def _page(self, title: str = "", source: str = "") -> bytes:
        from odevar.results.report.optimum import OptimumPage

        point, criteria = self._as_result(False, None), {"OFV": self.ofv}
        criteria |= {"AIC": self.aic, "BIC": self.bic, "log likelihood": self.log_likelihood}
        page = OptimumPage(self, point, self.summary(), criteria, self.shrinkage)
        return page.render(title, source)

    def _as_result(self, uncertain: bool, threads: int | None) -> Result:
        """A posterior of the best fit alone, or of sets that fit about as well."""
        if not isinstance(uncertain, bool | np.bool_):
            raise InputError(f"uncertain must be True or False, not {shown(uncertain)}.")
        sets, is_settled = np.array([[*self.params.values()]]), True
        if uncertain:
            sets, is_settled = exploring.plausible_sets(self, self._thread_count(threads))
        if not is_settled:
            warnings.warn(
                "The draws of the parameters were still spreading when their share of work ran "
                "out, so the bands may be too narrow. ov.fit(problem, start=this optimum) goes on "
                "for longer.",
                InferenceWarning,
                stacklevel=3,
            )
        draws = dict(zip(self.params, sets.T, strict=True))
        settings, solver = (
            {"particles": len(sets), "seed": self.seed},
            exploring.uncapped_solver(self),
        )
        run = "fit", self.problem, solver, self.error, settings
        return Result(*run, draws, {}, np.nan, None, {}, _threads=self._threads)

    def _thread_count(self, threads: int | None) -> int:
        return thread_count(self._threads if threads is None else threads)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "approximation" not in state and has_random_effects(self.problem):  # release 0.2.0
            self.approximation = "laplace"

    def __repr__(self) -> str:
        modes = f", {count} separate modes" if (count := len(self.modes)) > 1 else ""
        return (
            f"Optimum({shown(tuple(self.params))}, log likelihood {self.log_likelihood:.3f}, "
            f"reached by {confirmations(self):,} of {len(self.starts):,} starts{modes})"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
