"""Runs an experiment as the paper does: the search, then the filter at its best point."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.files import PathLike, atomic_write, check_writable
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import NoError
from odevar.examples.paper.experiments import PaperExperiment
from odevar.exceptions import InferenceWarning
from odevar.inference.filtering import particle_filter
from odevar.inference.tuning import tune
from odevar.results.report.notes import evidence_text
from odevar.results.result import Result
from odevar.results.search import Search

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def reproduce(
    name: str,
    experiment: PaperExperiment,
    out_dir: PathLike,
    seed: int,
    threads: int | None,
    progress: bool | None,
) -> str:
    check_writable(Path(out_dir, f"{name}-top-ten.csv"))
    search, results = search_and_filter(experiment, seed, threads, progress)
    markov, baseline, truth = results["MarkovError"], results["NoError"], experiment.truth
    tables = {"top-ten": search.top(10).to_frame()}
    figures = {
        "search": search.plot(),
        "sigma": markov.plot_sigma(truth=truth),
        "error-band": markov.plot_error_band(truth=truth),
    }
    lines = [f"{experiment.title} (seed {seed})", "", *_findings(search, results)]
    if experiment.priors:
        tables["posterior"] = _posterior_table(results, truth)
        figures["posterior"] = markov.plot_marginals(baseline, truth=truth)
        lines += ["", tables["posterior"].to_string(index=False, float_format="{:.4g}".format)]
    written = _write(Path(out_dir), name, tables, figures)
    return "\n".join([*lines, "", f"Wrote in {out_dir}: {', '.join(written)}"])


def search_and_filter(
    experiment: PaperExperiment, seed: int, threads: int | None, progress: bool | None
) -> tuple[Search, dict[str, Result]]:
    options: dict[str, Any] = {"seed": seed, "threads": threads, "progress": progress}
    problem, grid = experiment.problem(seed), (experiment.shapes, experiment.scales)
    with warnings.catch_warnings():
        # They belong to the findings, so the summary carries them.
        warnings.simplefilter("ignore", InferenceWarning)
        search = tune(problem, *grid, experiment.search_particles, **options)
        # With the search's own seed, the filter would repeat whatever luck made a point the best.
        options["seed"] = derived_seed(seed, "filter")
        markov = particle_filter(problem, search.best, experiment.particles, **options)
        baseline = particle_filter(problem, NoError(), experiment.particles, **options)
    return search, {"MarkovError": markov, "NoError": baseline}


def _findings(search: Search, results: Mapping[str, Result]) -> list[str]:
    finite = np.isfinite(search.log_evidence)
    lines = [
        f"The best of {finite.size:,} points with {search.particles:,} particles "
        f"({finite.size - finite.sum():,} are -inf):",
        str(search.top(10)),
        *(f"  {message}" for message in search.warnings),
        "",
    ]
    for label, result in results.items():
        count = result.settings["particles"]
        lines += [f"{label}, {count:,} particles: log evidence {evidence_text(result)}"]
        lines += [f"  {message}" for message in result.diagnostics["warnings"]]
    return lines


def _posterior_table(results: Mapping[str, Result], truth: Mapping[str, float]) -> "DataFrame":
    import pandas as pd

    def describe(x: Floats) -> list[float]:
        sd = (x - x[0]).std()  # exactly 0 if one value is left
        return [x.mean(), sd, *np.quantile(x, [0.025, 0.975]), np.unique(x).size]

    rows = [
        [name, label, true, *describe(x)]
        for name, true in truth.items()
        for label, x in ((label, result.draws[name]) for label, result in results.items())
    ]
    columns = ["parameter", "error", "truth", "mean", "sd", "q2.5", "q97.5", "distinct"]
    return pd.DataFrame(rows, columns=columns)


def _write(
    directory: Path, name: str, tables: Mapping[str, "DataFrame"], figures: Mapping[str, "Figure"]
) -> list[str]:
    written = []
    for subject, table in tables.items():
        written.append(f"{name}-{subject}.csv")
        with atomic_write(directory / written[-1]) as temporary:
            table.to_csv(temporary, index=False)
    for subject, figure in figures.items():
        written.append(f"{name}-{subject}.png")
        with atomic_write(directory / written[-1]) as temporary:
            figure.savefig(temporary, dpi=120)
    return written
