"""The report's verdict and findings."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from odevar.definition import NoError
from odevar.exceptions import InferenceError, InputError
from odevar.report.parts import Chapter, Picture, Table
from odevar.results.notes import solver_text
from odevar.results.result import Result
from odevar.results.table import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATISTICS = {"mean": "mean", "sd": "sd", "q2.5": "2.5%", "q50": "median", "q97.5": "97.5%"}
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


def overview(result: Result) -> str:
    problem = result.problem
    values = sum(int(np.isfinite(part.values).sum()) for part in problem.spec.experiments)
    counts = [(len(problem.model.states), "state"), (len(result.draws), "unknown")]
    counts.append((values, "observed value"))
    if len(problem.experiments) > 1:
        counts.append((len(problem.experiments), "experiment"))
    return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts)


def verdict(result: Result) -> tuple[str, str]:
    """A headline, and a sentence or two."""
    if count := len(result.summary().warnings):
        checks = "One check" if count == 1 else f"{count} checks"
        return "Do not rely on this fit as it stands", f"{checks} found a problem:"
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


def findings(result: Result) -> list[Chapter]:
    fit = _picture(result.plot_fit, "The observations, and the model with its uncertainty.")
    chapters = [Chapter("fit", "Fit", [fit])]
    if result.draws:
        chapters = [_posterior(result), *chapters, _pairs(result)]
    return [*chapters, _solver_error(result), _diagnostics(result)]


def _posterior(result: Result) -> Chapter:
    records = result.summary().to_frame().to_dict("records")
    rows = [[r["parameter"], *(number(r[key], r["sd"]) for key in _STATISTICS)] for r in records]
    reading = (
        "Given the model and the priors, each parameter lies between its 2.5% and 97.5% values "
        "with probability 0.95."
    )
    table = Table(["parameter", *_STATISTICS.values()], rows, numeric=True)
    return Chapter("posterior", "Posterior", [table, reading])


def _pairs(result: Result) -> Chapter:
    caption = "The posterior of the one unknown."
    if len(result.draws) > 1:
        caption = "A tilted cloud means that the data fix a combination better than either one."
    return Chapter("pairs", "Pairs", [_picture(result.plot_pairs, caption)])


def _solver_error(result: Result) -> Chapter:
    counted = "was not" if isinstance(result.error, NoError) else "is"
    solver = f"The solver was {solver_text(result.solver)}. Its error {counted} counted in the fit."
    caption = "Error near the noise matters. Smaller error can too, if it is alike at many times."
    parts = [solver, _picture(result.plot_solver_error, caption)]
    return Chapter("solver", "Solver's error", parts)


def _diagnostics(result: Result) -> Chapter:
    found = result.diagnostics
    overall = [(name, form.format(found[k])) for k, (name, form) in _OVERALL.items() if k in found]
    parts: list[str | Table] = [*result.summary().notes, Table((), overall, numeric=True)]
    if keys := [key for key in _BY_PARAMETER if found.get(key)]:
        rows = [
            [name, *(_BY_PARAMETER[key][1].format(found[key][name]) for key in keys)]
            for name in result.draws
        ]
        parts.append(Table(["parameter", *(_BY_PARAMETER[key][0] for key in keys)], rows, True))
        parts.append("R-hat compares independent groups of particles, and is near 1 if they agree.")
    return Chapter("diagnostics", "Diagnostics", parts)


def _picture(plot: Callable[[], "Figure"], caption: str) -> Picture | str:
    """A figure that cannot be drawn must not cost the user the fit."""
    try:
        return Picture.of(plot(), caption)
    except (InputError, InferenceError) as error:
        return f"There is no figure here. {error}"
