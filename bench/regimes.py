"""The posterior's error against the time spent, on a large stiff system and a long oscillation.

python bench/regimes.py [--case NAME]... [--out DIR]

Each problem has one unknown, so each posterior comes from quadrature about the accurate one. The
time is that of one likelihood, to which a fit's time is proportional. The exit status is 1 if the
accurate posterior misses the truth, or if no solver is right under NoError or KalmanError.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import figures
import odevar as ov
from verdicts import Verdict

POINTS, REACH = 16, 6  # of the quadrature, and how far it goes, in accurate sds
RIGHT = 0.3  # the largest error that counts as right
MODELS = {
    "NoError": lambda solver: ov.NoError(),
    "KalmanError": lambda solver: ov.KalmanError(1.0),
    "MarkovError": lambda solver: solver.step and ov.MarkovError.for_step(solver.step),
}


@dataclass(frozen=True)
class Case:
    title: str
    model: Callable[[], ov.Model]
    observe: dict
    t: np.ndarray
    truth: float  # of k
    rough_sd: float
    accurate: ov.Solver
    solvers: list[ov.Solver]


def fisher_wave(cells: int = 2000) -> ov.Model:
    """A front that spreads by diffusion and logistic growth, between closed ends."""
    u = [f"u{i}" for i in range(cells)]
    rates = {
        u[i]: f"{0.001 * cells**2} * ({u[max(i - 1, 0)]} - 2 * {u[i]} + {u[min(i + 1, cells - 1)]})"
        f" + k * {u[i]} * (1 - {u[i]})"
        for i in range(cells)
    }
    start = 1 / (1 + np.exp((np.arange(cells) / cells - 0.1) / 0.02))
    return ov.Model(rates, dict(zip(u, start, strict=True)))


def van_der_pol() -> ov.Model:
    return ov.Model({"x": "v", "v": "k * (1 - x**2) * v - x"}, {"x": 2.0, "v": 0.0})


def adaptive(method: str, *rtols: float) -> list[ov.Solver]:
    return [ov.Solver(method, rtol=rtol, max_steps=1_000_000) for rtol in rtols]


def fixed(method: str, *steps: float) -> list[ov.Solver]:
    return [ov.Solver(method, step=step) for step in steps]


CASES = {
    "reaction_diffusion": Case(
        "Reaction-diffusion, 2,000 states",
        fisher_wave,
        {f"y{i}": ov.Normal(f"u{i}", 0.005) for i in range(300, 1800, 200)},
        np.arange(1, 6) * 2.5,
        1.0,
        1e-3,
        ov.Solver("rosenbrock", rtol=1e-7),
        fixed("rosenbrock", 2.5, 1.25, 0.625, 0.3125, 0.15625)
        + adaptive("rosenbrock", 1e-1, 1e-2, 1e-3),
    ),
    "oscillator": Case(
        "Van der Pol, 500 periods",
        van_der_pol,
        {"y": ov.Normal("x", 0.3)},
        np.arange(1, 201) * 16.5,
        1.0,
        7e-5,
        *adaptive("dopri5", 1e-10),
        fixed("rk4", 0.5, 0.33, 0.25, 0.165, 0.11, 0.066, 0.05, 0.033)
        + fixed("dopri5", 0.5, 0.33, 0.25, 0.165, 0.11)
        + adaptive("dopri5", 1e-3, 1e-4, 1e-5, 1e-6, 1e-7),
    ),
}


def moments(problem: ov.Problem, error: object, k: np.ndarray) -> tuple[float, float, float]:
    """The mean and sd of a parabola through the log likelihood, and the seconds for each value."""
    ov.log_likelihood(problem, {"k": k[:1]}, ov.NoError(), threads=1)  # loads the model
    start = time.process_time()
    values = ov.log_likelihood(problem, {"k": k}, error, seed=1, threads=1)
    seconds = (time.process_time() - start) / len(k)
    bend, slope, _ = np.polyfit(k - k.mean(), np.nan_to_num(values, neginf=-1e9), 2)
    if bend >= 0:
        return np.inf, np.inf, seconds
    return k.mean() - slope / (2 * bend), (-2 * bend) ** -0.5, seconds


def measure(case: Case, verdict: Verdict) -> list[dict]:
    model, grid = case.model(), np.linspace(-REACH, REACH, POINTS)
    data = ov.simulate(model, {"k": case.truth}, case.t, case.observe, seed=1)

    def problem(solver: ov.Solver) -> ov.Problem:
        return ov.Problem(model, data, case.observe, {"k": stats.uniform(0.5, 1.5)}, solver)

    mean, sd, _ = moments(problem(case.accurate), ov.NoError(), case.truth + case.rough_sd * grid)
    verdict.check_near(f"{case.title}: the accurate mean", mean, case.truth, 4 * case.rough_sd)
    rows = []
    for solver in case.solvers:
        posed = problem(solver)
        for name, make in MODELS.items():
            if error := make(solver):
                own_mean, own_sd, seconds = moments(posed, error, mean + sd * grid)
                # The Wasserstein distance between the two normal distributions, in accurate sds.
                distance = min(float(np.hypot(own_mean - mean, own_sd - sd) / sd), 1e3)
                rows.append(
                    {
                        "model": name,
                        "solver": str(solver),
                        "method": solver.method,
                        "is_fixed": bool(solver.step),
                    }
                    | {"error": distance, "seconds": seconds}
                )
    return rows


def draw(studies: dict[str, list[dict]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (name, rows) in zip(
        figure.subplots(1, len(studies), squeeze=False)[0], studies.items(), strict=True
    ):
        for model, colour in zip(MODELS, ("#d55e00", "#0072b2", "#e69f00"), strict=True):
            for is_fixed, marker, kind in ((True, "o", "fixed"), (False, "^", "adaptive")):
                own = [
                    (1e3 * r["seconds"], r["error"])
                    for r in rows
                    if (r["model"], r["is_fixed"]) == (model, is_fixed)
                ]
                if own:
                    axes.loglog(
                        *zip(*own, strict=True),
                        marker,
                        color=colour,
                        label=f"{model}, {kind} steps",
                    )
        axes.axhline(RIGHT, color="black", lw=0.8, ls=":")
        axes.set(
            title=CASES[name].title,
            xlabel="ms for a likelihood",
            ylabel="error of the posterior, in sds",
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


def main() -> str | int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--out", type=Path, default=Path("build/calibration"))
    options, verdict = parser.parse_args(), Verdict()
    options.out.mkdir(parents=True, exist_ok=True)
    paths = {name: options.out / f"regime-{name}.json" for name in CASES}
    for name in options.case or CASES:
        paths[name].write_text(json.dumps(measure(CASES[name], verdict)))
    studies = {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    least = {model: [] for model in MODELS}
    for name, rows in studies.items():
        print(CASES[name].title)
        for model in MODELS:
            right = [row for row in rows if row["model"] == model and row["error"] < RIGHT]
            best = min(right, key=lambda row: row["seconds"], default=None)
            least[model].append(best["seconds"] if best else np.inf)
            verdict.check(best or model == "MarkovError", f"{name}: {model} is never right")
            print(
                f"  {model}:",
                f"{1e3 * best['seconds']:.3g} ms, {best['solver']}" if best else "never right",
            )
    for model in ("KalmanError", "MarkovError"):
        costs = np.divide(least[model], least["NoError"])
        what, against = (
            f"Time of a right likelihood under `{model}`",
            "`NoError`, with a finer solver",
        )
        figures.record(
            "performance", what, f"{figures.span(costs, '.2g')} times", against, max(costs) > 1
        )
    draw(studies, options.out / "regimes.png")
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
