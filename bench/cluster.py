"""Measures what an executor costs, in the terms of docs/cluster.md.

python bench/cluster.py

The exit status is 1 if a fit misses the truth, or if the workers change its draws.
"""

import os
import signal
import statistics
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats

import odevar as ov
from odevar.base.runtime.executors import Cluster
from odevar.base.runtime.mpi import mpi_executor
from odevar.base.runtime.resources import thread_count
from odevar.engine.distributed import distributed_likelihood
from odevar.engine.engine import Engine
from odevar.spec import ErrorSpec
from verdicts import Verdict

TRUTH = {"a": 0.5, "b": 0.2, "c": 1}
STEPS = (100, 500, 2_500)
PARTICLES = 4096
PROJECTED_WORKERS = (8, 32, 128)
MPIEXEC = Path(sys.executable).with_name("mpiexec")


def neuron(steps):
    """FitzHugh-Nagumo with three unknowns, solved in this many steps of RK4."""
    model = ov.Model({"V": "c * (V - V^3 / 3 + R)", "R": "-(V - a + b * R) / c"}, {"V": -1, "R": 1})
    observe = ov.LinearGaussian(np.eye(2), np.eye(2) / 4)
    data = ov.simulate(model, TRUTH, np.arange(1, 21), observe, seed=1)
    priors = {"a": stats.norm(0, 0.5), "b": stats.uniform(0, 1), "c": stats.uniform(0.5, 1.5)}
    return ov.Problem(model, data, observe, priors, ov.Solver("rk4", step=20 / steps))


def seconds(work, repeats):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def overhead(executor):
    """Of a batch, for each worker: the time of a batch with next to nothing to solve."""
    problem, cluster = neuron(20), Cluster(executor, threads=1)
    evaluate = distributed_likelihood(cluster, problem.spec, problem.solver, ErrorSpec())
    sets = np.ones((3, 32 * cluster.workers))
    return seconds(lambda: evaluate(sets, 0), 200) / cluster.workers


def mpi_overhead():
    if not MPIEXEC.exists():
        return None
    command = [MPIEXEC, "-n", "3", sys.executable, __file__, "--rank"]
    return float(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=60).stdout)


class Counting(ThreadPoolExecutor):
    batches = 0

    def submit(self, *job):
        self.batches += 1
        return super().submit(*job)


class Costs:
    """A fit in one thread, split into what workers can share and what they cannot."""

    def __init__(self, steps):
        self.problem, self.repeats = neuron(steps), 3
        result = self.result = self.fit(None)
        self.stages = result.diagnostics["stages"]
        with Counting(1) as counting:
            self.fit(counting)
        self.batches = counting.batches
        self.size = result.diagnostics["likelihood_evaluations"] / self.batches
        likelihood = Engine(self.problem.spec, 1).likelihood(self.problem.solver)
        sets = np.array(list(result.draws.values()))
        self.per_set = seconds(lambda: likelihood.evaluate(sets), 5) / PARTICLES
        self.alone = self.measured(None)
        self.serial = max(self.alone - self.batches * self.size * self.per_set, 0)

    def fit(self, executor):
        options = {"seed": 1, "threads": 1, "progress": False, "executor": executor}
        return ov.fit(self.problem, ov.NoError(), PARTICLES, **options)

    def measured(self, executor):
        return seconds(lambda: self.fit(executor), self.repeats)

    def check(self, executor, verdict):
        shared = self.fit(executor).draws
        for name, truth in TRUTH.items():
            draws = self.result.draws[name]
            verdict.check_near(f"the mean of {name}", draws.mean(), truth, 4 * draws.std())
            verdict.check(
                np.array_equal(shared[name], draws), f"workers change the draws of {name}"
            )

    def modelled(self, workers, per_worker):
        batch = per_worker * workers + self.per_set * self.size / workers
        return self.serial + self.batches * batch


def interrupt_latency(call):
    """From Ctrl-C to KeyboardInterrupt, in the midst of one solve of 9e7 steps."""
    pressed = []

    def press():
        pressed.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    problem = neuron(9e7)
    threading.Timer(0.3, press).start()
    try:
        call(problem)
    except KeyboardInterrupt:
        return time.perf_counter() - pressed[0]
    raise AssertionError("the solve ended before Ctrl-C")


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print()


def print_measured(costs, pool, workers, per_worker):
    header = ["steps a solve", "c, one solve (µs)", "B, batches", "stages", "S, serial (s)"]
    header += ["one thread (s)", f"{workers} processes (s)"]
    header += [f"{workers} processes, by the formula (s)"]
    rows = []
    for steps, each in costs.items():
        times = each.serial, each.alone, each.measured(pool), each.modelled(workers, per_worker)
        counts = f"{each.per_set * 1e6:.2f}", f"{each.batches:.0f}", str(each.stages)
        rows.append([f"{steps:,}", *counts, *(f"{value:.3f}" for value in times)])
    print_table(header, rows)


def print_projected(costs, per_worker):
    """The same fit with a model of any cost. The diagnostics make S grow with that cost."""
    cheap, dear, rows = costs[STEPS[0]], costs[STEPS[-1]], []
    growth = max(dear.serial - cheap.serial, 0) / (dear.per_set - cheap.per_set)
    for per_set in (1e-6, 1e-4, 1e-2):
        work = per_set * dear.size
        serial = cheap.serial + growth * per_set
        alone = serial + dear.batches * work
        busy = [min(w, dear.size / 32) for w in PROJECTED_WORKERS]
        batches = [per_worker * w + work / w for w in busy]
        gains = [alone / (serial + dear.batches * batch) for batch in batches]
        best = min(max(np.sqrt(work / per_worker), 1), dear.size / 32)
        rows.append([f"{per_set * 1e6:,.0f}", *(f"{gain:.1f}" for gain in gains), f"{best:.0f}"])
    header = [f"speed-up on {workers} workers" for workers in PROJECTED_WORKERS]
    print_table(["c (µs)", *header, "best W"], rows)


def main():
    warnings.simplefilter("ignore", ov.InferenceWarning)
    workers = max(min(thread_count(None), 8), 2)
    costs = {steps: Costs(steps) for steps in STEPS}
    by_mpi, verdict = mpi_overhead(), Verdict()
    with ProcessPoolExecutor(workers) as pool:
        by_pool = overhead(pool)
        print_measured(costs, pool, workers, by_pool)
        for each in costs.values():
            each.check(pool, verdict)
    mpi = "" if by_mpi is None else f", and {by_mpi * 1e3:.2f} ms for 3 MPI ranks"
    print(f"The overhead o is {by_pool * 1e3:.2f} ms for a process pool{mpi}.\n")
    print_projected(costs, by_mpi or by_pool)
    calls = {
        "fit": ov.fit,
        "tune": lambda problem: ov.tune(problem, [10, 20]),
        "particle_filter": lambda problem: ov.particle_filter(problem, ov.NoError()),
    }
    stops = [f"`{name}` in {interrupt_latency(call):.2f} s" for name, call in calls.items()]
    print(f"Within one long solve, Ctrl-C stops {', '.join(stops)}.")
    return verdict.status()


def serve_as_rank():
    with mpi_executor() as executor:
        if executor is not None:
            print(overhead(executor))


if __name__ == "__main__":
    sys.exit(serve_as_rank() if "--rank" in sys.argv else main())
