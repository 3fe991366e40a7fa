"""One job at one size, in a process of its own so that its peak memory is its own.

A job's answer is what it found, what that should be, and the tolerance.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import odevar as ov
from protocol import resident_mb


def many_states(method: str, states: int):
    solver = ov.Solver(method, step=0.025 if method == "rk4" else 0.25)
    problem = ov.examples.reaction_diffusion_problem(states, solver)
    params = {"D": np.linspace(0.4, 0.5, 32), "r": 1.0}
    # The last set is the truth, where 100 residuals of sd 0.02 are chi-square.
    expected, sd = -100 * (np.log(0.02 * np.sqrt(2 * np.pi)) + 0.5), np.sqrt(50)

    def work():
        return ov.log_likelihood(problem, params, ov.KalmanError(), threads=1)[-1], expected, 4 * sd

    return work


def many_rows(rows: int, folder: Path):
    t = np.linspace(0, 10, rows)
    y = np.random.default_rng(1).normal(np.exp(-0.3 * t), 0.1)
    np.savetxt(
        folder / "data.csv", np.column_stack([t, y]), delimiter=",", header="t,y", comments=""
    )
    model, priors = ov.Model({"x": "-k * x"}, {"x": 1}), {"k": stats.lognorm(1)}
    (k,), ((variance,),) = optimize.curve_fit(lambda t, k: np.exp(-k * t), t, y)

    def work():
        data = ov.read_data(folder / "data.csv")
        problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, priors)
        return ov.fit(problem, particles=512, seed=1).draws["k"].mean(), k, 0.3 * np.sqrt(variance)

    return work


def measure(work, repeats: int) -> dict:
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, times = resident_mb("VmRSS"), []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "memory_mb": resident_mb("VmHWM") - before, "answer": answer}


if __name__ == "__main__":
    job, size = sys.argv[1], int(sys.argv[2])
    with tempfile.TemporaryDirectory() as scratch:
        work = many_rows(size, Path(scratch)) if job == "rows" else many_states(job, size)
        print(json.dumps(measure(work, repeats=1 if job == "rows" else 3)))
