"""The report's verdict and findings."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from odevar.base.escaping import printable
from odevar.definition.population import is_population, leading, shared_unknowns
from odevar.engine.optimiser.record import OptimumRecord
from odevar.engine.simulation.design import has_repeated_doses
from odevar.engine.simulation.naming import solver_text
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.residuals import has_effects, residuals
from odevar.exceptions import InferenceError, InputError
from odevar.results.plots.errors import plot_solver_error
from odevar.results.plots.optimum import plot_starts
from odevar.results.plots.parameters import plot_pairs
from odevar.results.plots.population import plot_predictive_check
from odevar.results.plots.predictions import plot_fit
from odevar.results.plots.residuals import plot_residuals
from odevar.results.report.modes import ModeTable, mode_table
from odevar.results.report.notes import notes_on, warnings_of
from odevar.results.report.parts import Chapter, Picture, Table
from odevar.results.report.residuals import eta_correlations, residual_table
from odevar.results.report.statistics import statistics
from odevar.results.report.subjects import SHRINKAGE, subject_table
from odevar.results.report.table import number

_STATISTICS = ("mean", "sd", "2.5%", "median", "97.5%")
_BY_PARAMETER = {
    "r_hat": ("R-hat", "{:.3f}"),
    "solver_share": ("share of interval due to solver", "{:.0%}"),
    "solver_shift": ("mean moved by solver, in sds", "{:z.2f}"),
}
_OVERALL = {
    "effective_draws": ("effective draws", "{:,.0f}"),
    "distinct_draws": ("distinct draws", "{:,}"),
    "stages": ("tempering stages", "{:,}"),
    "likelihood_evaluations": ("likelihood evaluations", "{:,}"),
    "failed_particles": ("particles lost", "{:,}"),
    "failed_share": ("prior draws that failed", "{:.1%}"),
    "failed_share_nearby": ("failed solves near the posterior", "{:.1%}"),
}


def overview(result: PosteriorRecord) -> str:
    problem = result.problem
    values = sum(int(np.isfinite(part.values).sum()) for part in problem.spec.experiments)
    counts = [(len(problem.model.states), "state"), (len(problem.priors), "unknown")]
    if is_population(problem):
        counts[1] = len(shared_unknowns(problem)), "shared unknown"
    counts.append((values, "observed value"))
    if len(problem.experiments) > 1:
        noun = "subject" if is_population(problem) else "experiment"
        counts.append((len(problem.experiments), noun))
    return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts)


def verdict(result: PosteriorRecord) -> tuple[str, str]:
    """A headline, and a sentence or two."""
    if count := len(warnings_of(result)):
        return doubtful_verdict(count)
    if result.method != "fit":
        return (
            "The filter ran without a warning",
            "Enough particles survived. The filter does not check the model against the data, "
            "nor the solver against an accurate one; ov.fit does both.",
        )
    return (
        "The fit passed its checks",
        "Independent groups of particles agree, the data inform every unknown, no observation is "
        "out of the model's reach, and the intervals hold up against an accurate solver. "
        "That does not prove the model right, so look at the fit below.",
    )


def doubtful_verdict(warnings: int) -> tuple[str, str]:
    checks = "One check" if warnings == 1 else f"{warnings} checks"
    return "Do not rely on this fit as it stands", f"{checks} found a problem:"


def findings(result: PosteriorRecord) -> list[Chapter]:
    chapters = fit_chapters(result, _subjects(result) if has_effects(result.problem) else [])
    if modes := mode_table(result):
        table = Table(modes.header, modes.rows, numeric=True)
        chapters.insert(0, Chapter("modes", "Modes", [printable(modes.note), table]))
    if result.draws:
        chapters = [_posterior(result), *chapters, _pairs(result)]
    return [*chapters, _solver_error(result), _diagnostics(result, modes)]


def fit_chapters(result: PosteriorRecord, subjects: Sequence[str | Table]) -> list[Chapter]:
    """How the model meets the data. `subjects` describes those of a population."""
    band = "its uncertainty" if result.settings["particles"] > 1 else "the noise about it"
    fit = _picture(
        lambda: plot_fit(result, None, None), f"The observations, and the model with {band}."
    )
    if not has_effects(result.problem):
        return [Chapter("fit", "Fit", [fit])]
    is_dosed_again = has_repeated_doses(result.problem)
    checks = [
        _picture(
            lambda: plot_predictive_check(result, None, None, corrected=True),
            "New subjects were simulated with the same doses, covariates and times. Each value is "
            "scaled by its bin's median PRED over its own. If the model holds, each observed "
            "percentile stays mostly within its band.",
        )
    ]
    if is_dosed_again:
        checks.append(
            _picture(
                lambda: plot_predictive_check(result, None, None, True, time="after_dose"),
                "The same, against the time since the last dose.",
            )
        )
    try:
        found = residuals(result)
    except (InputError, InferenceError) as error:
        plots: list[Picture | str | Table] = [f"There are no residuals. {error}"]
    else:
        plots = [
            _picture(
                lambda: plot_residuals(found, None, "after_dose" if is_dosed_again else None),
                "PRED is the typical subject's prediction, and IPRED the subject's own. If the "
                "model holds, the residuals show no trend, and NPDE is standard normal.",
            ),
            Table(*residual_table(found), numeric=True),
        ]
        subjects = [*subjects, *eta_correlations(found)]
    return [
        Chapter("check", "Predictive check", checks),
        Chapter("residuals", "Residuals", plots),
        Chapter("subjects", "Subjects", subjects),
        Chapter("fit", "Individual fits", [fit]),
    ]


def search_chapter(optimum: OptimumRecord) -> Chapter:
    starts = _picture(lambda: plot_starts(optimum), "Each step is a separate optimum.")
    return Chapter("search", "Search", [starts])


def _subjects(result: PosteriorRecord) -> list[str | Table]:
    shown = set(leading(result.problem, result.draws))
    own = _statistics_table(result, [name for name in result.draws if name not in shown])
    return [
        Table(*subject_table(result), numeric=True),
        f"The values are the subjects' posterior medians. {SHRINKAGE}",
        *[dataclasses.replace(own, folded="Every subject's values")] * bool(own.rows),
    ]


def _statistics_table(result: PosteriorRecord, names: list[str]) -> Table:
    found = {name: statistics(result.draws[name]) for name in names}
    rows = [[name, *(number(value, row[1]) for value in row)] for name, row in found.items()]
    return Table(["parameter", *_STATISTICS], rows, numeric=True)


def _posterior(result: PosteriorRecord) -> Chapter:
    reading = (
        "Given the model and the priors, each parameter lies between its 2.5% and 97.5% values "
        "with probability 0.95."
    )
    table = _statistics_table(result, leading(result.problem, result.draws))
    title = "Population" if is_population(result.problem) else "Posterior"
    return Chapter("posterior", title, [table, reading])


def _pairs(result: PosteriorRecord) -> Chapter:
    caption = "The posterior of the one unknown."
    if len(result.problem.priors) > 1:
        caption = "A tilted cloud means that the data fix a combination better than either one."
    return Chapter("pairs", "Pairs", [_picture(lambda: plot_pairs(result, None, None), caption)])


def _solver_error(result: PosteriorRecord) -> Chapter:
    counted = "is" if result.error.counts_error else "was not"
    solver = f"The solver was {solver_text(result.solver)}. Its error {counted} counted in the fit."
    caption = "Error near the noise matters. Smaller error can too, if it is alike at many times."
    parts = [solver, _picture(lambda: plot_solver_error(result, None, None), caption)]
    return Chapter("solver", "Solver's error", parts)


def _diagnostics(result: PosteriorRecord, modes: ModeTable | None) -> Chapter:
    found = result.diagnostics
    overall = [(name, form.format(found[k])) for k, (name, form) in _OVERALL.items() if k in found]
    parts: list[str | Table] = [
        *map(printable, notes_on(result, modes)),
        Table((), overall, numeric=True),
    ]
    if keys := [key for key in _BY_PARAMETER if found.get(key)]:
        rows = [
            [name, *(_BY_PARAMETER[key][1].format(found[key][name]) for key in keys)]
            for name in leading(result.problem, result.problem.priors)
        ]
        parts.append(Table(["parameter", *(_BY_PARAMETER[key][0] for key in keys)], rows, True))
        parts.append("R-hat compares independent groups of particles, and is near 1 if they agree.")
    return Chapter("diagnostics", "Diagnostics", parts)


def _picture(plot: Callable[[], Figure], caption: str) -> Picture | str:
    """A figure that cannot be drawn must not cost the user the fit."""
    try:
        return Picture.of(plot(), caption)
    except (InputError, InferenceError) as error:
        return f"There is no figure here. {error}"
