"""The calibration study's table and figure, from its stored fits."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import figures
from calibration_cases import CASES, Case

LEAST_COVERAGE = 0.9  # at one truth, even an exact posterior need not cover 95%
STYLES = {
    "none": ("NoError", "#d55e00"),
    "markov": ("MarkovError", "#e69f00"),
    "kalman": ("KalmanError", "#0072b2"),
    "rival": ("RK4 at KalmanError's cost", "#009e73"),
}


@dataclass(frozen=True)
class Cell:
    """Each figure is that of the parameter that does worst."""

    coverage: float
    width: float  # median, relative to the exact solver's on the same data
    bias: float  # median shift of the mean from the exact solver's, in its sds
    warned: float  # share of the fits that called the step too coarse, or were refused
    silent_misses: float  # share of the fits that missed the truth with no warning
    milliseconds: float
    fits: int


def median_of_finished(values: np.ndarray) -> np.ndarray:
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)


def summarise(case: Case, fits: list[dict], exact: list[dict]) -> Cell:
    def field(runs: list[dict], key: str) -> np.ndarray:
        return np.array([run[key] for run in runs])

    truth, exact = np.array(list(case.truth.values())), exact[: len(fits)]
    low, high = field(fits, "low"), field(fits, "high")
    ratios = (high - low)[: len(exact)] / (field(exact, "high") - field(exact, "low"))
    shifts = (field(fits, "mean")[: len(exact)] - field(exact, "mean")) / field(exact, "sd")
    coarse = np.isnan(low[:, 0]) | ["too coarse" in " ".join(fit["warnings"]) for fit in fits]
    covered = (low <= truth) & (truth <= high)
    return Cell(
        coverage=covered.mean(axis=0).min(),
        width=median_of_finished(ratios).max(),
        bias=np.abs(median_of_finished(shifts)).max(),
        warned=np.mean(coarse),
        silent_misses=(~covered & ~coarse[:, None]).mean(axis=0).max(),
        milliseconds=1000 * np.median(field(fits, "seconds")),
        fits=len(fits),
    )


def load(directory: Path) -> dict[str, dict[str, Cell]]:
    study = {}
    for name, case in CASES.items():
        if (path := directory / f"{name}.json").exists():
            stored = json.loads(path.read_text())
            exact = stored["exact"]["fits"]
            study[name] = {
                key: summarise(case, cell["fits"], exact) for key, cell in stored.items()
            }
    return study


MEASURES = {
    "Intervals that hold the truth": lambda cell: f"{cell.coverage:.1%}",
    "Width, over the exact solver's": lambda cell: f"{cell.width:.2f}",
    "Bias, in posterior sds": lambda cell: f"{cell.bias:.1f}",
    "Time of a fit, ms": lambda cell: f"{cell.milliseconds:.0f}",
}
WARNED = ("markov", "kalman")


def measure_table(
    title: str, solvers: list[tuple[str, float]], cells: dict[str, Cell]
) -> list[str]:
    """One number in each cell. The first table also has the share of fits that warn."""
    columns = [(label, model, MEASURES[title]) for model, (label, _) in STYLES.items()]
    if title == next(iter(MEASURES)):
        columns += [
            (f"{STYLES[model][0]} fits that warn", model, lambda cell: f"{cell.warned:.1%}")
            for model in WARNED
            if any(cell.warned for key, cell in cells.items() if key.endswith(model))
        ]
    rows = [["method", "step", *(label for label, _, _ in columns)]]
    rows.append(["---"] + ["--:"] * (len(columns) + 1))
    for method, step in solvers:
        found = [(cells.get(f"{method} {step} {model}"), show) for _, model, show in columns]
        rows.append([method, f"{step:g}", *(show(cell) if cell else "" for cell, show in found)])
    exact = MEASURES[title](cells["exact"])
    return [f"**{title}** (exact solver: {exact})", "", *(f"| {' | '.join(r)} |" for r in rows), ""]


def table(study: dict[str, dict[str, Cell]]) -> str:
    lines = []
    for name, cells in study.items():
        solvers = [(method, step) for method, steps in CASES[name].steps.items() for step in steps]
        coverage, *others = (measure_table(title, solvers, cells) for title in MEASURES)
        misses = [cell.silent_misses for key, cell in cells.items() if key.endswith(" kalman")]
        lines += [f"### {CASES[name].title}", "", *coverage]
        lines += [
            f"In KalmanError's worst row, {max(misses, default=np.nan):.1%} of the fits miss with "
            "no warning.",
            "",
            "<details><summary>Width, bias and time</summary>",
            "",
            *(line for other in others for line in other),
            "</details>",
            "",
        ]
    return "\n".join(lines)


def draw_case(case: Case, cells: dict[str, Cell], coverage_axes, width_axes) -> None:
    solvers = [(method, step) for method, steps in case.steps.items() for step in steps]
    for model, (label, colour) in STYLES.items():
        for method in case.steps:
            keys = {x: f"{m} {step} {model}" for x, (m, step) in enumerate(solvers) if m == method}
            found = {x: cells[key] for x, key in keys.items() if key in cells}
            faces = ["white" if cell.warned >= 0.5 else colour for cell in found.values()]
            for axes, key in ((coverage_axes, "coverage"), (width_axes, "width")):
                values = [getattr(cell, key) for cell in found.values()]
                axes.plot(list(found), values, color=colour, label=label * (method == "euler"))
                axes.scatter(list(found), values, 22, faces, edgecolors=colour, zorder=3)
    coverage_axes.axhline(
        cells["exact"].coverage, color="black", lw=0.8, ls=":", label="exact solver"
    )
    coverage_axes.set(title=case.title, ylim=(-0.04, 1.04))
    width_axes.axhline(1, color="black", lw=0.8, ls=":")
    width_axes.set(yscale="log", ylim=(0.5, 25))
    width_axes.set_yticks([1, 3, 10], ["1", "3", "10"])
    width_axes.set_xticks(range(len(solvers)), [f"{m} {h:g}" for m, h in solvers], rotation=90)


def figure(study: dict[str, dict[str, Cell]], path: Path) -> None:
    from matplotlib.figure import Figure

    page = Figure(figsize=(1 + 2.7 * len(study), 6), layout="constrained")
    axes = page.subplots(2, len(study), sharex="col", sharey="row", squeeze=False)
    for column, (name, cells) in zip(axes.T, study.items(), strict=True):
        draw_case(CASES[name], cells, *column)
    axes[0, 0].set_ylabel("coverage of 95% intervals")
    axes[1, 0].set_ylabel("width / exact solver's")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    title = "Hollow: most fits warn that the step is too coarse (counted for KalmanError only)"
    page.legend(handles, labels, loc="outside lower center", ncols=5, title=title, frameon=False)
    page.savefig(path, dpi=90)


def record(study: dict[str, dict[str, Cell]]) -> None:
    def cells_of(model: str) -> list[Cell]:
        return [
            cell
            for each in study.values()
            for key, cell in each.items()
            if key.split()[-1] == model
        ]

    def covers(cells: list[Cell]) -> str:
        return figures.span([cell.coverage for cell in cells], ".1%")

    def counted(cells: list[Cell]) -> str:
        return f"{len(cells)} cells of {figures.span([cell.fits for cell in cells], 'd')} fits"

    def add(what: str, figure: str, against: str, cells: list[Cell]) -> None:
        is_miss = any(cell.coverage < LEAST_COVERAGE for cell in cells)
        figures.record("calibration", f"Coverage{what}", figure, against, is_miss)

    ours, plain = (study.get("pendulum", {}).get(f"euler 0.05 {m}") for m in ("kalman", "none"))
    if ours and plain:
        figure = f"{ours.coverage:.1%}, at {ours.width:.2f} times the exact width"
        against = f"`NoError`: {plain.coverage:.1%}"
        add(", the paper's pendulum under Euler's step of 0.05", figure, against, [ours])
    if quiet := [cell for cell in cells_of("kalman") if cell.warned < 0.5]:
        widest = max(cell.width for cell in quiet)
        figure = f"{covers(quiet)} in {counted(quiet)}, at up to {widest:.2f} times the exact width"
        against = f"the exact solver: {covers(cells_of('exact'))}"
        add(" under `KalmanError`, where most fits do not warn", figure, against, quiet)
    if warned := [cell for cell in cells_of("kalman") if cell.warned >= 0.5]:
        figure = f"{covers(warned)} in {counted(warned)}"
        add(" under `KalmanError`, where most fits warn", figure, "", warned)
    for model in ("none", "markov", "rival"):
        if cells := cells_of(model):
            low = sum(cell.coverage < LEAST_COVERAGE for cell in cells)
            figure = f"under {LEAST_COVERAGE:.0%} in {low} of {counted(cells)}"
            add(" under " + re.sub(r"\w+Error", r"`\g<0>`", STYLES[model][0]), figure, "", cells)


def write_report(directory: Path) -> str:
    study = load(directory)
    record(study)
    figure(study, directory / "calibration.png")
    (directory / "calibration.md").write_text(text := table(study))
    return text
