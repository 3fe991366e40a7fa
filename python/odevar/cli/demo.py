"""`odevar demo`: one outbreak, fitted with each way of treating the solver's error."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import odevar as ov
from odevar.cli import output, terminal
from odevar.engine.simulation.naming import solver_text
from odevar.examples import flu_problem
from odevar.results.report.page import render
from odevar.results.report.parts import Chapter, Picture, Table
from odevar.results.storage.saving import file_content

_STEP = 0.25
# Means and sds under the model of Grinsztajn et al. (2021), by quadrature with an accurate solver.
_REFERENCE = {"beta": (1.7349, 0.0529), "gamma": (0.5420, 0.0454), "phi_inv": (0.1375, 0.0748)}
_IGNORED, _MARKOV, _KALMAN = "Euler, error ignored", "Euler, MarkovError", "Euler, KalmanError"
_CHOSEN = "no solver given"
_CAPTIONS = {
    "posteriors.png": "The four posteriors. The lines marked as truth are the reference means.",
    "search.png": "The evidence for each shape and scale of MarkovError.",
    "sigma.png": "MarkovError's sigma, beside Euler's actual error at the posterior mean.",
    "fit.png": "The fit under MarkovError.",
}
_FILES = ("report.html", "summary.csv", "result.nc", *_CAPTIONS)
_OPENING = (
    "Influenza in a boarding school, 1978: boys in bed, out of 763, on 14 days. An SIR model "
    f"is solved by Euler's method with a coarse step of {_STEP} days."
)


def run_demo(out: Path, seed: int | None, threads: int | None) -> None:
    output.prepare(out, _FILES)
    _say(_OPENING)
    run: dict[str, Any] = {"seed": seed, "threads": threads}
    coarse = flu_problem(ov.Solver("euler", step=_STEP))
    with warnings.catch_warnings(action="ignore", category=ov.InferenceWarning):
        search = ov.tune(coarse, 2.0 ** np.arange(8), 2.0 ** np.arange(-9, 0.5, 0.5), 4000, **run)
    tuned = (
        f"Empirical Bayes over {search.log_evidence.size} points gives MarkovError the shape "
        f"{search.best.shape:g} and the scale {search.best.scale:.3g}."
    )
    tuned = " ".join([tuned, *search.warnings])
    _say(tuned)
    # The table says which fits warned.
    with warnings.catch_warnings(action="ignore", category=ov.InferenceWarning):
        fits = {
            _IGNORED: ov.fit(coarse, ov.NoError(), **run),
            _MARKOV: ov.fit(coarse, search.best, **run),
            _KALMAN: ov.fit(coarse, **run),
            _CHOSEN: ov.fit(flu_problem(), **run),
        }
    table, sentences = _comparison(fits), _reading(fits)
    terminal.say(_aligned(table) + "\n")
    for sentence in sentences:
        _say(sentence)
    pictures = _pictures(search, fits)
    others = "The verdict, the chapters below and the saved files are of the KalmanError fit."
    chapter = Chapter(
        "comparison",
        "Comparison",
        [f"{_OPENING} {tuned}", table, *sentences, *pictures.values(), others],
    )
    _write(out, fits[_KALMAN], chapter, pictures)


def _say(paragraph: str) -> None:
    terminal.say(textwrap.fill(paragraph, 88) + "\n")


def _comparison(fits: dict[str, ov.Result]) -> Table:
    rows = []
    for label, result in fits.items():
        cells = [f"{draws.mean():.3f} ({draws.std():.3f})" for draws in result.draws.values()]
        rows.append([label, *cells, "yes" if result.diagnostics["warnings"] else "no"])
    rows.append(["reference", *(f"{mean:.3f} ({sd:.3f})" for mean, sd in _REFERENCE.values()), ""])
    return Table(["posterior mean (sd)", *_REFERENCE, "warned"], rows, numeric=True)


def _aligned(table: Table) -> str:
    rows = [table.head, *table.rows]
    return "\n".join(f"{row[0]:22}{''.join(f'{c:>15}' for c in row[1:])}".rstrip() for row in rows)


def _reading(fits: dict[str, ov.Result]) -> list[str]:
    mean, sd = _REFERENCE["beta"]

    def beta(label: str) -> str:
        draws = fits[label].draws["beta"]
        low, high = np.quantile(draws, [0.025, 0.975])
        return (
            f"beta is {abs(draws.mean() - mean) / sd:.1f} reference sds off, and its 95% interval, "
            f"{low:.2f} to {high:.2f}, {'holds' if low <= mean <= high else 'misses'} the "
            f"reference mean. Its sd is {draws.std() / sd:.1f} times the reference's."
        )

    chosen = fits[_CHOSEN]
    gap = max(abs(chosen.draws[name].mean() - m) / s for name, (m, s) in _REFERENCE.items())
    warned = [f"{label}: {w}" for label, fit in fits.items() for w in fit.diagnostics["warnings"]]
    return [
        "The reference is the published model of Grinsztajn et al. (2021), solved accurately.",
        f"With the solver's error ignored, {beta(_IGNORED)}",
        f"With MarkovError, which infers the error's size sigma too, {beta(_MARKOV)}",
        f"With KalmanError, the default, which also corrects the path, {beta(_KALMAN)}",
        f"Left to choose, fit took {solver_text(chosen.solver)}. Every mean is then within "
        f"{gap:.2f} sds of the reference.",
        *(f"Warning for {message}" for message in warned),
    ]


def _pictures(search: ov.Search, fits: dict[str, ov.Result]) -> dict[str, Picture]:
    first, *others = fits.values()
    markov = fits[_MARKOV]
    reference = {name: mean for name, (mean, _) in _REFERENCE.items()}
    figures = [
        first.plot_marginals(*others, truth=reference, labels=list(fits)),
        search.plot(),
        markov.plot_sigma(truth={name: float(d.mean()) for name, d in markov.draws.items()}),
        markov.plot_fit(),
    ]
    pairs = zip(_CAPTIONS.items(), figures, strict=True)
    return {name: Picture.of(figure, caption) for (name, caption), figure in pairs}


def _write(out: Path, result: ov.Result, comparison: Chapter, pictures: dict[str, Picture]) -> None:
    command = f"odevar demo --seed {result.seed}"
    title = "Influenza, fitted with KalmanError at a coarse step"
    contents = {
        "report.html": render(result, title, command=command, opening=[comparison]),
        "summary.csv": output.summary_csv(result),
        "result.nc": file_content(result),
    }
    output.write_together(out, contents | {name: each.png for name, each in pictures.items()})
    terminal.say(f"Open {out / 'report.html'}; the figures are beside it.")
    terminal.say("For a problem of your own, start with: odevar init")
