"""The outcome of fit or particle_filter."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.base.runtime.seeds import Seed
from odevar.definition import Experiment, Problem
from odevar.engine.runs.fit_run import run_fit
from odevar.engine.runs.updating import as_start, check_update, error_to_ask_for
from odevar.engine.simulation import posterior_paths
from odevar.engine.simulation.forecast import make_forecast, warn_of_failures, warn_of_gaps
from odevar.engine.simulation.measurement_table import posterior_table
from odevar.engine.simulation.pointwise import pointwise_log_likelihood
from odevar.engine.simulation.population import effects
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.residuals import residuals
from odevar.results.mode import PosteriorMode, modes_of
from odevar.results.new_data import heeding_data
from odevar.results.plots import Experiments, Names, Truth
from odevar.results.prediction import Prediction
from odevar.results.report.notes import evidence_text
from odevar.results.summary import Summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class Result(PosteriorRecord):
    """A posterior, as `fit`, `particle_filter` and `load` return it. It is not made by hand.

    `draws` maps each unknown, and then each named quantity of the unknowns alone, to its equally
    weighted draws. `error_draws` does so for the error model's own unknown. `log_evidence` is the
    log marginal likelihood, with the Monte Carlo error `log_evidence_error`. `diagnostics` holds
    the numbers behind the summary, and the run's "warnings". `problem`, `solver`, `error` and
    `seed` repeat the run. Each `plot_` method returns a matplotlib figure. A method keeps to the
    run's `threads` unless it is given its own, and raises `InputError` for a name, time or
    experiment that the problem does not have.

    >>> import odevar as ov
    >>> from scipy import stats
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
    >>> data = ov.Data([1, 2, 3], {"y": [2.4, 1.5, 0.9]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": stats.uniform(0, 2)})
    >>> result = ov.fit(problem, particles=1000, seed=1)
    >>> print(f"{result.draws['k'].mean():.1f}")
    0.5
    >>> print(result.summary())
    parameter   mean      sd   q2.5    q50  q97.5
    k ...
    >>> low, high = result.predict([4]).band("y")  # for a new observation
    >>> bool(low[0] < 0.55 < high[0])
    True
    """

    def __post_init__(self) -> None:
        if self.problem.derived_names:
            self.draws = self.draws | self.problem.derived(self.draws)

    @functools.cached_property
    def sigma(self) -> Floats:
        """The size of the solver's error for each draw, as (draws, times, states), at times `t`.

        Under MarkovError it is the smoothed sigma, and under NoError zero. Under KalmanError it is
        the root mean square of eight posterior draws of the signed error at that draw's parameters.
        """
        sigma = posterior_paths.sigma(self)
        if np.isnan(sigma.sum()):
            warn_of_failures(self.t, sigma, stacklevel=4)
        return sigma[..., : len(self.problem.model.states)]

    @functools.cached_property
    def modes(self) -> list[PosteriorMode]:
        """The posterior's separate modes, largest first, each with `.share` and `.draws`.

        Modes are separate if few draws lie between them. A ridge, a funnel or a long tail is one.
        """
        return modes_of(self)

    @property
    def shrinkage(self) -> dict[str, float]:
        """For each name in `own`: 0 if the subjects' data fix it, and 1 if they say nothing."""
        return {name: effect.shrinkage for name, effect in effects(self).items()}

    def summary(self) -> Summary:
        """The posterior table, with notes on the evidence and the solver, and any warnings."""
        return Summary(self)

    def update(
        self,
        problem: Problem,
        *,
        seed: Seed = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Result:
        """The posterior of the same model with more rows or experiments, carried on from this one.

        `problem` holds the earlier data as well as the new. The answer is that of `fit`, with this
        result's error model and number of draws, and its log evidence is that of all the data.
        A changed model, prior or earlier observation raises `InputError`, and so does a result of
        `particle_filter`. The other arguments are those of `fit`.

        >>> import odevar as ov
        >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
        >>> data = ov.Data([1, 2], {"y": [2.4, 1.5]})
        >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": "uniform(0, 2)"})
        >>> result = ov.fit(problem, particles=1000, seed=1)
        >>> longer = ov.Data([1, 2, 3, 4], {"y": [2.4, 1.5, 0.9, 0.5]})
        >>> later = result.update(problem.replace(data=longer), seed=2)
        >>> bool(later.draws["k"].std() < result.draws["k"].std())
        True
        """
        check_update(self, problem)
        error, particles, start = error_to_ask_for(self), self.settings["particles"], as_start(self)
        threads = self._threads if threads is None else threads
        record = run_fit(
            problem, error, particles, start=start, seed=seed, threads=threads, progress=progress
        )
        return Result(**vars(record))

    def predict(
        self,
        t: ArrayLike | None = None,
        *,
        experiment: Experiment | str | int | None = None,
        given_data: bool | None = None,
        draws: int = 1000,
        seed: Seed = None,
        threads: int | None = None,
    ) -> Prediction:
        """Posterior draws of the true trajectory and of new observations, solver error included.

        `t` may hold dates if the data did.
        No `t` means the data's times, and inf the steady state. `experiment` names one of several,
        or is a new `Experiment`, which needs no data; its own unknowns come from their priors,
        given the shared ones. `given_data=True` conditions them on its data. With no `seed`, a
        result predicts the same each time. A draw that fails is NaN from there on, and gives an
        `InferenceWarning`.
        """
        setting, times, sets, key = posterior_paths.situation(
            self, experiment, t, draws, seed, threads
        )
        setting, sets = heeding_data(self, setting, sets, key, given_data)
        warn_of_gaps(forecast := make_forecast(setting, times, sets, key))
        return Prediction(**vars(forecast))

    def residuals(self, *, seed: Seed = None, threads: int | None = None) -> pd.DataFrame:
        """A row for each observed value, in the file's order, with the columns of NONMEM's tables.

        They are ID, TIME, TAD, DV, PRED, IPRED, IWRES, CWRES and NPDE, then each effect with its
        eta, and the covariates. Predictions, effects and weighted residuals are posterior medians.
        `seed` is that of NPDE's simulations.

        >>> import odevar as ov
        >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
        >>> data = ov.Data([1, 2, 3], {"y": [2.4, 1.5, 1.2]})
        >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": "uniform(0, 2)"})
        >>> table = ov.fit(problem, particles=1000, seed=1).residuals()
        >>> table["IWRES"].round().tolist()
        [-1.0, -1.0, 2.0]
        """
        return residuals(self, seed, threads).to_frame()

    def solver_error(
        self,
        t: ArrayLike | None = None,
        *,
        experiment: Experiment | str | int | None = None,
        draws: int = 1000,
        seed: Seed = None,
        threads: int | None = None,
    ) -> Floats:
        """Draws of the true trajectory less the solver's uncorrected path: (draws, times, states).

        No `t` means `self.t`, or the part of it that belongs to `experiment`.
        """
        return posterior_paths.solver_error(self, t, experiment, draws, seed, threads)

    def pointwise_log_likelihood(self) -> Floats | None:
        """(draws, rows) for the rows of `t` that hold data, or None if anything links them."""
        return pointwise_log_likelihood(self)

    def simulation_table(self, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """The table of `ov.simulation_table`, with the posterior median of each measurement's mean.

        With a `path` it is also written there, tab-separated, as PEtab's tools read it.
        """
        return posterior_table(self, path)

    def plot_fit(self, names: Names = None, *, experiment: Experiments = None) -> Figure:
        """The data, with bands for the mean and for new observations. `names` may add states."""
        from odevar.results.plots.predictions import plot_fit

        return plot_fit(self, names, experiment)

    def plot_residuals(self, names: Names = None, *, time: str | None = None) -> Figure:
        """The data against predictions, and `residuals` against those and time or "after_dose"."""
        from odevar.results.plots.residuals import check_choices, plot_residuals

        check_choices(self.problem, names, time)
        return plot_residuals(residuals(self), names, time)

    def plot_predictive_check(
        self,
        names: Names = None,
        *,
        experiment: Experiments = None,
        corrected: bool = False,
        by: str | None = None,
        time: str | None = None,
    ) -> Figure:
        """A population's observed percentiles over time, against those of new subjects.

        `corrected` scales each value by its bin's typical prediction over its own, so that doses
        and covariates may differ. `by` gives a panel to each value or range of a covariate. Each
        occasion has its own panel, unless `time` is "after_dose".
        """
        from odevar.results.plots.population import plot_predictive_check

        return plot_predictive_check(self, names, experiment, corrected, by, time)

    def plot_marginals(
        self, *others: Result, truth: Truth = None, names: Names = None, labels: Names = None
    ) -> Figure:
        """Each parameter's posterior beside its prior, and beside those of other results."""
        from odevar.results.plots.parameters import plot_marginals

        return plot_marginals([self, *others], truth, names, labels)

    def plot_pairs(self, names: Names = None, *, truth: Truth = None) -> Figure:
        """The draws of each pair of parameters; of many, the eight that correlate most."""
        from odevar.results.plots.parameters import plot_pairs

        return plot_pairs(self, names, truth)

    def plot_solver_error(self, names: Names = None, *, experiment: Experiments = None) -> Figure:
        """The solver's error in each observed column, against the noise."""
        from odevar.results.plots.errors import plot_solver_error

        return plot_solver_error(self, names, experiment)

    def plot_sigma(
        self, truth: Truth = None, *, names: Names = None, experiment: Experiments = None
    ) -> Figure:
        """Draws of sigma for each state, beside the absolute exact error at parameters `truth`."""
        from odevar.results.plots.errors import plot_sigma

        return plot_sigma(self, truth, names, experiment)

    def plot_error_band(
        self, truth: Truth = None, *, names: Names = None, experiment: Experiments = None
    ) -> Figure:
        """The 95% band of the signed error, beside the exact error at parameters `truth`."""
        from odevar.results.plots.errors import plot_error_band

        return plot_error_band(self, truth, names, experiment)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a netCDF file that `ov.load` and ArviZ read."""
        from odevar.results.storage.saving import save

        save(self, path)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained HTML page with the summary, the plots and the diagnostics."""
        from odevar.results.report.page import write_report

        write_report(self, path)

    def to_arviz(self, *, by_column: bool = False) -> Any:
        """Copies of the draws, the data, replicates and log likelihoods, in ArviZ's container.

        The columns share their rows, and the log likelihood "y" is a whole row's. With `by_column`,
        each column is a variable by itself in every group, without its missing values.
        """
        from odevar.results.storage.groups import to_arviz

        return to_arviz(self, by_column)

    def __repr__(self) -> str:
        warnings = len(self.diagnostics.get("warnings", ()))
        return (
            f"Result({self.method}, {self.settings['particles']:,} draws of "
            f"{shown(tuple(self.problem.priors))}, {self.error.label}, log evidence "
            f"{evidence_text(self)}, {warnings} warning{'' if warnings == 1 else 's'})"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
