"""How often 95% intervals hold the truth, by problem, method, step and error model.

python bench/calibration.py [--sets 200] [--case NAME]... [--model NAME]... [--out DIR]

Every fit is a whole call of ov.fit, and is kept, so a study that was stopped goes on. The exit
status is 1 if the exact solver or KalmanError covers significantly less than 90%, in a cell where
most fits do not warn.
"""

import argparse
import functools
import itertools
import json
import sys
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import kept
import odevar as ov
from calibration_cases import ACCURATE, CASES, Case
from calibration_report import LEAST_COVERAGE, load, write_report
from odevar.base.runtime.resources import thread_count
from odevar.engine.engine import Engine
from verdicts import Verdict

MODELS = ("none", "markov", "kalman", "rival")
MARKOV_SHAPES = np.geomspace(2, 512, 5)
# fit gives each of MarkovError's particles up to 512 inner ones where the step is far too coarse.
MARKOV_PARTICLES, MARKOV_SETS = 256, 20


def seconds_per_solve(case: Case, solver: ov.Solver, error) -> float:
    engine = Engine(case.problem(case.data(0), solver).spec, threads=1)
    likelihood = engine.likelihood(solver, error.spec())
    sets = np.repeat([[value] for value in case.truth.values()], 256, axis=1)
    runs = timeit.repeat(lambda: likelihood.evaluate(sets), timer=time.process_time, number=1)
    return min(runs)


def rival_step(case: Case, solver: ov.Solver) -> float:
    """The finest step at which RK4 with no error model costs no more than KalmanError does."""
    budget = seconds_per_solve(case, solver, ov.KalmanError(1.0))
    spacing, parts = float(case.t[1] - case.t[0]), 1
    while True:
        finer = ov.Solver("rk4", step=spacing / (parts + 1 + parts // 8))
        if seconds_per_solve(case, finer, ov.NoError()) > budget:
            return spacing / parts
        parts += 1 + parts // 8


def fit_with(model: str, problem: ov.Problem, particles: int | None, seed: int) -> ov.Result:
    """KalmanError is the default. MarkovError's shape is by empirical Bayes, as in the paper."""
    error = None if model == "kalman" else ov.NoError()
    if model == "markov":
        error = ov.tune(problem, MARKOV_SHAPES, particles=512, seed=seed, threads=1).best
        particles = MARKOV_PARTICLES
    return ov.fit(problem, error, particles, seed=seed, threads=1, progress=False)


def fit_once(case: Case, solver: ov.Solver, model: str, particles: int | None, seed: int) -> dict:
    problem, start = case.problem(case.data(seed), solver), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=ov.InferenceWarning):
            result = fit_with(model, problem, particles, seed)
    except ov.InferenceError as refusal:
        found = dict.fromkeys(("low", "high", "mean", "sd"), [np.nan] * len(case.truth))
        return found | {"warnings": [str(refusal)], "seconds": time.process_time() - start}
    seconds, said = time.process_time() - start, result.diagnostics["warnings"]
    draws = np.array([result.draws[name] for name in case.truth])
    low, high = np.quantile(draws, [0.025, 0.975], axis=1, method="weibull")
    moments = {"mean": draws.mean(axis=1), "sd": draws.std(axis=1)}
    return {"low": low, "high": high, **moments, "warnings": said, "seconds": seconds}


def fit_data_set(name: str, cells: dict[str, tuple[ov.Solver, str]], options, seed: int) -> dict:
    @functools.cache
    def fit(solver: ov.Solver, model: str) -> dict:
        key = f"calibration/{name}-{model}-{kept.digest([repr(solver), options.particles])}/{seed}"
        measure = functools.partial(fit_once, CASES[name], solver, model, options.particles, seed)
        return kept.kept(key, measure, options)

    return {
        key: fit(solver, model)
        for key, (solver, model) in cells.items()
        if model != "markov" or seed <= options.markov_sets
    }


def cells_of(name: str, options) -> dict[str, tuple[ov.Solver, str]]:
    case, cells = CASES[name], {"exact": (ACCURATE, "none")}
    for method, steps in case.steps.items():
        for step, model in itertools.product(steps, options.model or MODELS):
            solver, key = ov.Solver(method, step=step), f"{method} {step} {model}"
            if model == "rival":  # kept, since it depends on the clock
                measure = functools.partial(rival_step, case, solver)
                found = kept.kept(f"calibration/{name}-rival-{method}-{step}", measure, options)
                solver, model = ov.Solver("rk4", step=found), "none"
            cells[key] = solver, model
    return cells


def judge(directory: Path) -> str | int:
    verdict = Verdict()
    for name, cells in load(directory).items():
        for key, cell in cells.items():
            if (key == "exact" or key.endswith(" kalman")) and cell.warned < 0.5:
                covered = round(cell.coverage * cell.fits)
                verdict.check_coverage(f"{name}, {key}", covered, cell.fits, LEAST_COVERAGE)
    return verdict.status()


def main() -> str | int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=200, help="data sets a cell")
    parser.add_argument("--markov-sets", type=int, default=MARKOV_SETS, help="for MarkovError")
    parser.add_argument("--particles", type=int, help="in place of fit's default")
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--model", action="append", choices=MODELS)
    parser.add_argument("--processes", type=int, default=thread_count(None))
    parser.add_argument("--out", type=Path, default=Path("build/calibration"))
    kept.add_options(parser)
    options = parser.parse_args()
    if min(options.sets, options.markov_sets) < 1:
        parser.error("a cell needs a data set; to leave a model out, name the others with --model")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.case or CASES:
        cells, start = cells_of(name, options), time.perf_counter()
        with ProcessPoolExecutor(options.processes) as pool:
            seeds = range(1, options.sets + 1)
            fits = list(pool.map(functools.partial(fit_data_set, name, cells, options), seeds))
        # Cells of other models, from earlier runs, are kept.
        path = options.out / f"{name}.json"
        stored = json.loads(path.read_text()) if path.exists() else {}
        for key, (solver, _) in cells.items():
            stored[key] = {"step": solver.step, "fits": [each[key] for each in fits if key in each]}
        path.write_text(json.dumps(stored))
        print(f"{CASES[name].title}: {time.perf_counter() - start:.0f} s", flush=True)
    print(write_report(options.out))
    return judge(options.out)


if __name__ == "__main__":
    sys.exit(main())
