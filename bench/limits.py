"""odevar against itself: the hardware's limit, threads, growth with size, and import time.

python bench/limits.py [--only SECTION]...

The exit status is 1 if a timed run misses the answer of a plain filter, or a known posterior.
"""

import argparse
import compileall
import functools
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import cases
import figures
import odevar as ov
import references
from harness import BENCH, cpp_program
from odevar.native import instruction_sets
from our_problems import filter_problem, posterior_problem
from verdicts import Verdict

VERDICT = Verdict()
# Several times the sds between seeds: 0.5 for the pendulum's evidence and 0.008 for a mean.
EVIDENCE_TOLERANCE, MEAN_TOLERANCE = 3, 0.04
LEAST_MB = 1  # of growth in peak memory; less is lost in what the allocator already holds
TWO_THREADS = 1.8  # the least speed-up over one


@functools.cache
def binary(instruction_set: str) -> Path:
    return cpp_program("odevar-bench", instruction_set)


def output_of(*command) -> dict:
    done = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
    return json.loads(done.stdout)


def standalone(*flags, instruction_set: str | None = None) -> dict:
    return output_of(binary(instruction_set or instruction_sets()[-1]), *flags)


def check_evidence(name: str, log_evidence: float) -> None:
    expected = references.joint_filter(name)[0]
    VERDICT.check_near(f"{name}'s log evidence", log_evidence, expected, EVIDENCE_TOLERANCE)


def standalone_filter(name: str, *flags, instruction_set: str | None = None) -> dict:
    """On the data that the Python model and the plain filter have."""
    case, path = cases.FILTERS[name], binary(instruction_sets()[-1]).with_name(f"{name}.csv")
    np.savetxt(path, np.column_stack([case.t, case.data()]), delimiter=",")
    report = standalone("--problem", name, "--data", path, *flags, instruction_set=instruction_set)
    check_evidence(name, report["log_evidence"])
    return report


def check_search(search: ov.Search) -> None:
    best = search.top(1)[0]
    expected = references.plain_log_evidence(*best[:2], np.random.default_rng(0))
    VERDICT.check_near("the search's best", best.log_evidence, expected, EVIDENCE_TOLERANCE)


def fit_seconds(case: str):
    """A timer for each number of threads. All must give the same draws, and the right ones."""
    problem, results = posterior_problem(case, None), []

    def check(result: ov.Result) -> None:
        results.append(result)
        for name, mean, sd in zip(result.draws, *references.posterior(case), strict=True):
            draws = result.draws[name]
            VERDICT.check_near(f"{case}'s {name}", draws.mean(), mean, 0.15 * sd)
            VERDICT.check(np.array_equal(draws, results[0].draws[name]), f"{case}'s {name} varies")

    return lambda n: lambda: seconds(lambda: ov.fit(problem, seed=1, threads=n), check)


def seconds(work, check) -> float:
    start = time.perf_counter()
    answer = work()
    took = time.perf_counter() - start
    check(answer)
    return took


def ratio(first, second, repeats: int = 7, least: float = 0) -> tuple[float, str]:
    """With its cells. The two return seconds, and run in turns so that noise hits both."""
    pairs = np.array([(first(), second()) for _ in range(repeats)])
    low, middle, high = np.percentile(pairs[:, 0] / pairs[:, 1], [0, 50, 100])
    times = " | ".join(f"{value:.3g} s" for value in np.median(pairs, axis=0))
    marked = VERDICT.marked(f"{middle:.2f}", middle >= least, f"a ratio of {least}")
    return middle, f"{times} | {marked} ({low:.2f} to {high:.2f})"


def table(header: str, rows: list[str]) -> str:
    rule = " | ".join(["---"] * (header.count("|") + 1))
    return "\n".join(f"| {row} |" for row in [header, rule, *rows])


def hardware() -> str:
    rows, costs = [], []
    for name in cases.FILTERS:
        for each in reversed(instruction_sets()):
            whole = standalone_filter(name, instruction_set=each)
            bare = standalone("--problem", name, "--bare", instruction_set=each)
            ours, least = whole["ns_per_particle_step"], bare["ns_per_particle_step"]
            share = whole["serial_share"]
            costs.append(ours / least)
            rows.append(
                f"{name} | {each} | {ours:.1f} | {least:.1f} | {ours / least:.2f} | {share:.2%}"
            )
    figure = f"{figures.span(costs, '.2f')} times, by problem and instruction set"
    figures.record("performance", "Time of the paper's filter", figure, "a bare loop")
    return table(
        "problem | instruction set | filter, ns | bare loop, ns | ratio | serial share", rows
    )


def filter_seconds(name: str, threads: int):
    case = cases.FILTERS[name]
    arguments = filter_problem(case), ov.MarkovError(case.shape, case.scale), case.particles
    return lambda: seconds(
        lambda: ov.particle_filter(*arguments, seed=1, threads=threads),
        lambda result: check_evidence(name, result.log_evidence),
    )


def tape() -> str:
    found = {}
    for name in cases.FILTERS:

        def functor(name=name):
            return standalone_filter(name, "--repeats", 1)["seconds"]

        found[name] = ratio(filter_seconds(name, 1), functor)
    figure = f"{figures.span([cost for cost, _ in found.values()], '.2f')} times"
    figures.record("performance", "Time of a Python model", figure, "a C++ functor")
    rows = [f"{name} | {cells}" for name, (_, cells) in found.items()]
    return table("problem | Python model | C++ functor | ratio (range)", rows)


def threads() -> str:
    search = filter_problem(cases.SEARCH)
    grid = cases.SEARCH_SHAPES[::10], cases.SEARCH_SCALES
    work = {f"filter, {name}": functools.partial(filter_seconds, name) for name in cases.FILTERS}
    work["a tenth of the search"] = lambda n: (
        lambda: seconds(lambda: ov.tune(search, *grid, seed=1, threads=n), check_search)
    )
    work |= {f"fit, {case}": fit_seconds(case) for case in ("lynx_hare", "ring_40", "ring_100")}
    found = {name: ratio(of(1), of(2), least=TWO_THREADS) for name, of in work.items()}
    for what, is_fit in (("filter and search", False), ("`fit`", True)):
        gains = [gain for name, (gain, _) in found.items() if name.startswith("fit,") == is_fit]
        figure = f"{figures.span(gains, '.2f')} times as fast"
        figures.record("performance", f"Two threads, {what}", figure, "one")
    rows = [f"{name} | {cells}" for name, (_, cells) in found.items()]
    return table("work | 1 thread | 2 threads | speed-up (range)", rows)


def growth() -> str:
    def filter_run(*flags):
        report = standalone("--threads", 2, *flags)
        return report["seconds"], report["peak_memory_mb"]

    def sized_run(job, size):
        report = output_of(sys.executable, BENCH / "sized_runs.py", job, size)
        VERDICT.check_near(f"the answer of {job} at size {size}", *report["answer"])
        return report["seconds"], report["memory_mb"]

    base, fine = filter_run(), filter_run("--steps-factor", 10)
    pairs = {
        "filter, 500,000 to 5,000,000 particles": (base, filter_run("--particles", 5_000_000)),
        "filter, 250 to 2,500 steps": (base, fine),
        "filter, 41 to 401 observations, at 2,500 steps": (
            fine,
            filter_run("--steps-factor", 10, "--observations-factor", 10),
        ),
    }
    for title, job, size in (
        ("KalmanError likelihood, rk4, 200 to 2,000 states", "rk4", 200),
        ("KalmanError likelihood, rosenbrock, 200 to 2,000 states", "rosenbrock", 200),
        ("read_data and fit, 10,000 to 100,000 rows", "rows", 10_000),
    ):
        pairs[title] = sized_run(job, size), sized_run(job, 10 * size)
    rows = [
        f"{title} | {t0:.3g} to {t1:.3g} s | {t1 / t0:.1f} | "
        f"{m0:.0f} to {m1:.0f} MB | {m1 / m0:.1f}"
        for title, ((t0, m0), (t1, m1)) in pairs.items()
    ]
    slower = max(large[0] / small[0] for small, large in pairs.values())
    larger = max(large[1] / small[1] for small, large in pairs.values() if small[1] >= LEAST_MB)
    figure = f"at most {slower:.1f} times the time, and {larger:.1f} the memory"
    figures.record("performance", "Ten times the particles, steps, rows or states", figure)
    return table("ten times the size | time | ratio | memory | ratio", rows)


def imports() -> str:
    compileall.compile_dir(Path(ov.__file__).parent, quiet=1)  # as pip has done for NumPy

    def importing(statement):
        timed = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
        return lambda: output_of(sys.executable, "-c", timed)

    rows = [
        f"`{statement}` | {ratio(importing(statement), importing('import numpy'), 15)[1]}"
        for statement in ("import odevar", "from odevar import Problem, fit")
    ]
    return table("statement | time | `import numpy` | ratio (range)", rows)


def moves() -> str:
    """The spread of posterior means over seeds, with fit given no more time than Algorithm 2."""
    case = cases.FILTERS["fitzhugh_nagumo"]
    problem, error = filter_problem(case), ov.MarkovError(case.shape, case.scale)

    def repeat(method, particles, seeds):
        start = time.perf_counter()
        runs = [method(problem, error, particles, seed=seed).draws for seed in range(seeds)]
        means = [[draws.mean() for draws in run.values()] for run in runs]
        took, expected = time.perf_counter() - start, references.joint_filter("fitzhugh_nagumo")[1]
        for name, ours, plain in zip(case.priors, np.mean(means, axis=0), expected, strict=True):
            VERDICT.check_near(f"{method.__name__}'s mean of {name}", ours, plain, MEAN_TOLERANCE)
        return took / seeds, np.std(means, axis=0, ddof=1)

    budget, spread = repeat(ov.particle_filter, case.particles, 20)
    particles = 2048
    while particles > 512 and repeat(ov.fit, particles, 3)[0] > 0.95 * budget:
        particles -= 512
    runs = {
        f"particle_filter | {case.particles:,}": (budget, spread),
        f"fit | {particles:,}": repeat(ov.fit, particles, 20),
    }
    rows = [
        f"{name} | {took:.2f} s | {' | '.join(f'{sd:.4f}' for sd in sds)}"
        for name, (took, sds) in runs.items()
    ]
    return table(
        "call | particles | time | sd over seeds of the posterior mean of a | of b | of c", rows
    )


SECTIONS = {each.__name__: each for each in (hardware, tape, threads, growth, imports, moves)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=SECTIONS)
    warnings.simplefilter("ignore", ov.InferenceWarning)  # the paper's Euler steps are too coarse
    for section in parser.parse_args().only or SECTIONS:
        print(f"### {section}\n\n{SECTIONS[section]()}\n", flush=True)
    VERDICT.print_misses()
    sys.exit(VERDICT.status())
