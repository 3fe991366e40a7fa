"""How often 95% intervals hold the truth, by problem, method, step and error model.

python bench/calibration.py [--sets 200] [--case NAME]... [--model NAME]... [--out DIR]

The exit status is 1 if the exact solver or KalmanError covers significantly less than 90%, in a
cell where most fits do not warn.
"""

import argparse
import dataclasses
import functools
import json
import sys
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import odevar as ov
from calibration_cases import ACCURATE, CASES, Case
from calibration_report import load, write_report
from odevar.diagnostics.fit_checks import diagnose
from odevar.engine.engine import Engine
from odevar.engine.fitter import Posterior
from odevar.runtime.checkpoint import Checkpoint
from odevar.runtime.resources import thread_count
from odevar.samplers.sampling import Sampling
from verdicts import Verdict

PARTICLES, INNER_PARTICLES = 512, 4
MODELS = ("none", "markov", "kalman", "rival")
MARKOV_SHAPES = np.geomspace(2, 512, 5)
LEAST_COVERAGE = 0.9  # at one truth, even an exact posterior need not cover 95%


class Memory(Checkpoint):
    """Keeps finished runs, so that the cells of a data set share their accurate posterior."""

    def record(self, label, state):
        self._states[label] = state


def seconds_per_solve(case: Case, solver: ov.Solver, error) -> float:
    engine = Engine(case.problem(case.data(0), solver).spec, threads=1)
    likelihood = engine.likelihood(solver, error.spec())
    sets = np.repeat([[value] for value in case.truth.values()], 256, axis=1)
    runs = timeit.repeat(lambda: likelihood.evaluate(sets), timer=time.process_time, number=1)
    return min(runs)


def rival(case: Case, solver: ov.Solver) -> ov.Solver:
    """RK4 with no error model, at the finest step that costs no more than KalmanError does."""
    budget = seconds_per_solve(case, solver, ov.KalmanError(1.0))
    spacing, parts = float(case.t[1] - case.t[0]), 1
    while True:
        finer = ov.Solver("rk4", step=spacing / (parts + 1 + parts // 8))
        if seconds_per_solve(case, finer, ov.NoError()) > budget:
            return ov.Solver("rk4", step=spacing / parts)
        parts += 1 + parts // 8


def sample_with_markov_error(sampling: Sampling) -> Posterior:
    """The shape is chosen by empirical Bayes, as in the paper.

    Any number of inner particles targets the same posterior. fit raises it to as many as 512
    where the step is far too coarse, which would make this study take hours.
    """
    problem = sampling.problem
    search = ov.tune(problem, MARKOV_SHAPES, particles=PARTICLES, seed=sampling.seed, threads=1)
    return sampling.fitter(search.best, INNER_PARTICLES).run(problem.solver)


def fit_once(problem: ov.Problem, model: str, seed: int, shared: Checkpoint) -> dict:
    """ov.fit in its two halves, since only the sampling is timed and only KalmanError is judged."""
    start, count = time.process_time(), len(problem.priors)
    particles = PARTICLES // 2 if model == "markov" else PARTICLES
    sampling = Sampling(problem, Engine(problem.spec, 1), particles, seed, lambda share: None)
    try:
        error = ov.KalmanError() if model == "kalman" else ov.NoError()
        if model == "markov":
            posterior = sample_with_markov_error(sampling)
        else:
            posterior = sampling.sample(error)
    except ov.InferenceError as refusal:
        found = dict.fromkeys(("low", "high", "mean", "sd"), [np.nan] * count)
        return found | {"warnings": [str(refusal)], "seconds": time.process_time() - start}
    seconds, draws, said = time.process_time() - start, posterior.sets[:count], []
    if model == "kalman":
        remembering = dataclasses.replace(sampling, checkpoint=shared)
        said = diagnose(problem, remembering.examine(posterior, error, particles), error)[
            "warnings"
        ]
    low, high = np.quantile(draws, [0.025, 0.975], axis=1, method="weibull").tolist()
    moments = {"mean": draws.mean(axis=1).tolist(), "sd": draws.std(axis=1).tolist()}
    return {"low": low, "high": high, **moments, "warnings": said, "seconds": seconds}


def fit_data_set(name: str, cells: dict[str, tuple[ov.Solver, str]], seed: int) -> dict:
    case = CASES[name]
    data, shared = case.data(seed), Memory()

    @functools.cache
    def fit(solver: ov.Solver, model: str) -> dict:
        return fit_once(case.problem(data, solver), model, seed, shared)

    return {key: fit(*cell) for key, cell in cells.items()}


def cells_of(case: Case, models: list[str]) -> dict[str, tuple[ov.Solver, str]]:
    cells = {"exact": (ACCURATE, "none")}
    for method, steps in case.steps.items():
        for step in steps:
            solver = ov.Solver(method, step=step)
            for model in models:
                cell = (rival(case, solver), "none") if model == "rival" else (solver, model)
                cells[f"{method} {step} {model}"] = cell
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
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--model", action="append", choices=MODELS)
    parser.add_argument("--processes", type=int, default=thread_count(None))
    parser.add_argument("--out", type=Path, default=Path("build/calibration"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.case or CASES:
        cells, start = cells_of(CASES[name], options.model or list(MODELS)), time.perf_counter()
        with ProcessPoolExecutor(options.processes) as pool:
            seeds = range(1, options.sets + 1)
            fits = list(pool.map(functools.partial(fit_data_set, name, cells), seeds))
        # Cells of other models, from earlier runs, are kept.
        path = options.out / f"{name}.json"
        stored = json.loads(path.read_text()) if path.exists() else {}
        for key, (solver, _) in cells.items():
            stored[key] = {"step": solver.step, "fits": [each[key] for each in fits]}
        path.write_text(json.dumps(stored))
        print(f"{CASES[name].title}: {time.perf_counter() - start:.0f} s", flush=True)
    print(write_report(options.out))
    return judge(options.out)


if __name__ == "__main__":
    sys.exit(main())
