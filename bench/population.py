"""Populations: speed against NUTS, cost against size, the answer to signals, and calibration.

    python bench/population.py published
    python bench/population.py race [--case theophylline]
    python bench/population.py scaling [--subjects 100 1000]
    python bench/population.py signals [--subjects 1000]
    python bench/population.py ranks [--fits 200]

Times are CPU seconds on one thread. The race needs the peers' environment for JAX. Its runs, and
those of scaling, are kept. The exit status is 1 if a fit misses a published estimate, the truth or
NUTS, if ranks are not uniform, or if a signal does not end a run.
"""

import argparse
import functools
import itertools
import json
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import figures
import kept
import odevar as ov
from harness import interpreter
from verdicts import FALSE_ALARM, Verdict

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "python"))
import populations

ROOT = Path(__file__).parents[1]
TIMES, DOSE = np.array([1.0, 3, 8, 16]), 100
PRIORS = {
    "log_CL": ("normal(1, 0.4)", stats.norm(1, 0.4)),
    "log_V": ("normal(3.4, 0.4)", stats.norm(3.4, 0.4)),
    "omega_CL": ("halfnormal(0.3)", stats.halfnorm(0, 0.3)),
    "omega_V": ("halfnormal(0.3)", stats.halfnorm(0, 0.3)),
    "noise": ("lognormal(-2, 0.4)", stats.lognorm(0.4, scale=np.exp(-2))),
}
TYPICAL = {"log_CL": 1, "log_V": 3.4, "omega_CL": 0.3, "omega_V": 0.2, "noise": 0.15}
PROBLEM_FILE = f"""
[model]
equations = {{ body = "-CL * body / V" }}
x0 = {{ body = {DOSE} }}
[data]
file = "data.csv"
split = "id"
[observe]
y = {{ family = "lognormal", mean = "body / V", sd = "noise" }}
[params]
CL = {{ prior = "lognormal(log_CL, omega_CL)", own = true }}
V = {{ prior = "lognormal(log_V, omega_V)", own = true }}
""" + "".join(f'{name} = "{text}"\n' for name, (text, _) in PRIORS.items())
RANKED_DRAWS, BINS = 99, 10
VERDICT = Verdict()
# In posterior sds: from a best fit or the truth, and from another sampler's mean.
MOST_SDS, MOST_SDS_FROM_NUTS = 4, 0.4
LEADS = {"theophylline": 10, "warfarin": 3}  # over NUTS, in effective draws a second
MOST_GROWTH = 1.2  # of the time for each subject, from the least size to the largest
# Maximum-likelihood estimates: nlmixr2's SAEM for theophylline, and NONMEM's for phenobarbital.
PUBLISHED = {
    "theophylline": {"log_ka": 0.454, "log_CL": 1.02, "log_V": 3.45, "noise": 0.693}
    | {"omega_ka": 0.64, "omega_CL": 0.27, "omega_V": 0.13},
    "phenobarbital": {"theta1": 0.004696, "theta2": 0.9843, "theta3": 0.159, "noise": 0.115}
    | {"omega_CL": 0.171, "omega_V": 0.167},
    "warfarin": {},
}


def write_bolus(folder, count, truth, rng):
    """One bolus in each subject, from the closed form. Returns the file, and subject 1's values."""
    clearance, volume = (
        rng.lognormal(truth[f"log_{name}"], truth[f"omega_{name}"], (count, 1))
        for name in ("CL", "V")
    )
    y = rng.lognormal(np.log(DOSE / volume) - clearance / volume * TIMES, truth["noise"])
    rows = (f"{i + 1},{TIMES[j]},{value!s}\n" for (i, j), value in np.ndenumerate(y))
    Path(folder, "data.csv").write_text("id,t,y\n" + "".join(rows))
    Path(folder, "problem.toml").write_text(PROBLEM_FILE)
    return Path(folder, "problem.toml"), {"CL[1]": clearance[0, 0], "V[1]": volume[0, 0]}


def published(options):
    for case, estimates in PUBLISHED.items():
        start = time.process_time()
        result = ov.fit(getattr(populations, case)(), seed=1, threads=1)
        said = result.diagnostics["warnings"]
        print(f"{case}: {time.process_time() - start:.0f} s, {len(said)} warnings", flush=True)
        for name, estimate in estimates.items():
            draws = result.draws[name]
            VERDICT.check_near(f"{case}'s {name}", draws.mean(), estimate, MOST_SDS * draws.std())
            print(
                f"{name:>12} {draws.mean():.4g} ({draws.std():.2g}); "
                f"{np.mean(draws < estimate):.0%} of the draws are below the published {estimate}"
            )


def our_run(case, seed):
    start = time.process_time()
    result = ov.fit(getattr(populations, case)(), seed=seed, threads=1)
    return {
        "seconds": time.process_time() - start,
        "effective": result.diagnostics["effective_draws"],
        "moments": {name: (each.mean(), each.std()) for name, each in result.draws.items()},
    }


def nuts_run(case, seed, draws):
    from arviz import ess

    with tempfile.TemporaryDirectory() as folder:
        peer = [interpreter("jax"), ROOT / "bench/peers/population_numpyro.py"]
        files = [populations.SHARED / f"{case}.csv", Path(folder, "out.npz")]
        subprocess.run([*peer, case, *files, str(draws), str(seed)], check=True)
        chain = dict(np.load(files[1]))
    return {key: chain.pop(key) for key in ("seconds", "divergences")} | {
        "effective": {name: ess(each[None]) for name, each in chain.items()},
        "moments": {name: (each.mean(), each.std()) for name, each in chain.items()},
    }


def race(options):
    """The fewest effective draws: of any unknown by odevar's count, of a shared one for NUTS."""
    for case, seed in itertools.product(options.case or LEADS, range(options.seeds)):
        key, draws = f"population-{case}-{seed}", options.draws
        ours = kept.kept(key, functools.partial(our_run, case, seed), options)
        measure = functools.partial(nuts_run, case, seed, draws)
        theirs = kept.kept(f"{key}-nuts-{draws}", measure, options, is_ours=False)
        shared = [name for name in theirs["moments"] if name in ours["moments"]]
        for name in shared:
            both = (found, _), (expected, sd) = ours["moments"][name], theirs["moments"][name]
            VERDICT.check_near(f"the mean of {name}", found, expected, MOST_SDS_FROM_NUTS * sd)
            print(f"{name:>12}", *(f"{mean:8.4f} ({sd:.4f})" for mean, sd in both))
        other = min(theirs["effective"][name] for name in shared)
        compiling, warming, drawing = theirs["seconds"]
        ratio = ours["effective"] / ours["seconds"] / (other / (warming + drawing))
        cell = VERDICT.marked(
            f"{ratio:.1f}", ratio >= LEADS[case], f"{LEADS[case]} times on {case}"
        )
        figure = f"{ratio:.3g} times; {ours['seconds']:.3g} s a fit"
        against = f"NumPyro, with {other:.0f} effective draws"
        figures.record("performance", f"Draws a second, {case}", figure, against, ratio < 1)
        print(
            f"{case}: odevar has {ours['effective']:.0f} effective draws in "
            f"{ours['seconds']:.1f} s; NUTS {other:.0f} in {compiling:.1f} + {warming:.1f} + "
            f"{drawing:.1f} s to compile, warm up and draw, with {theirs['divergences']} "
            f"divergences. Without compiling, the ratio is {cell}.",
            flush=True,
        )
    VERDICT.print_misses()


def one_size(options):
    import resource

    with tempfile.TemporaryDirectory() as folder:
        path, _ = write_bolus(folder, options.subjects[0], TYPICAL, np.random.default_rng(0))
        heard = [start := time.process_time()]
        signal.signal(signal.SIGALRM, lambda *_: heard.append(time.process_time()))
        signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
        result = ov.fit(ov.read_problem(path), seed=1, threads=1)
        end, peak = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        result.report(Path(folder, "report.html"))
        signal.setitimer(signal.ITIMER_REAL, 0)
    figures = {
        "seconds": round(end - start, 2),
        "megabytes": peak // 1024,
        "seconds to report": round(time.process_time() - end, 1),
        "longest wait for a signal's handler": round(np.diff(heard).max(), 2),
        "effective draws": round(result.diagnostics["effective_draws"]),
        "solves of each subject": result.diagnostics["likelihood_evaluations"],
        "warnings": len(result.diagnostics["warnings"]),
    }
    errors = {n: (result.draws[n].mean() - v) / result.draws[n].std() for n, v in TYPICAL.items()}
    print(json.dumps(figures | {"largest error in sds": round(max(map(abs, errors.values())), 1)}))


def scaling(options):
    found = []
    for count in options.subjects:
        command = [sys.executable, __file__, "one_size", "--subjects", str(count)]
        measure = functools.partial(subprocess.check_output, command, text=True)
        found.append(json.loads(kept.kept(f"population-of-{count}", measure, options)))
        print(count, "subjects:", found[-1], flush=True)
        error = found[-1]["largest error in sds"]
        VERDICT.check(error <= MOST_SDS, f"with {count} subjects, a mean is {error} sds off")
    size = options.subjects[-1] / options.subjects[0]
    seconds, memory = (found[-1][key] / found[0][key] for key in ("seconds", "megabytes"))
    limit = f"at most {MOST_GROWTH * size:g} times the time"
    cost = VERDICT.marked(f"{seconds:.1f}", seconds <= MOST_GROWTH * size, limit)
    print(f"{size:g} times the subjects take {cost} times as long, and {memory:.1f} the memory.")
    what, fewest = f"{options.subjects[-1]:,} subjects", f"{options.subjects[0]:,}"
    figures.record("performance", what, f"{seconds:.1f} times the time", fewest)
    VERDICT.print_misses()


def signals(options):
    """Each run resumes the one before, so that later signals meet later stages."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    with tempfile.TemporaryDirectory() as folder:
        path, _ = write_bolus(folder, options.subjects[-1], TYPICAL, np.random.default_rng(0))
        command = [sys.executable, "-m", "odevar", "fit", path, "--threads", "1", "--resume"]
        for number, wait in enumerate(options.waits):
            which = (signal.SIGINT, signal.SIGTERM)[number % 2]
            with subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ) as run:
                time.sleep(wait)
                run.send_signal(which)
                start, status = time.monotonic(), run.wait()
            took, kept = time.monotonic() - start, list(Path(folder).glob("*/fit.checkpoint"))
            VERDICT.check(status in (0, -which, 128 + which), f"{which.name} gave status {status}")
            print(
                f"{which.name} after {wait:g} s: status {status} in {took:.2f} s; checkpoint of "
                f"{sum(file.stat().st_size for file in kept):,} bytes",
                flush=True,
            )


def ranks(options):
    """Simulation-based calibration (Talts et al. 2018), with six subjects."""
    rng, found, warned, p_values = np.random.default_rng(1), [], 0, []
    warnings.simplefilter("ignore", ov.InferenceWarning)
    for _ in range(options.fits):
        truth = {name: prior.rvs(random_state=rng) for name, (_, prior) in PRIORS.items()}
        with tempfile.TemporaryDirectory() as folder:
            path, own = write_bolus(folder, 6, truth, rng)
            result = ov.fit(ov.read_problem(path), particles=1024, seed=rng, threads=1)
        truth |= own
        found.append([np.sum(result.draws[n][:RANKED_DRAWS] < v) for n, v in truth.items()])
        warned += bool(result.diagnostics["warnings"])
    for name, column in zip(truth, np.transpose(found), strict=True):
        counts = np.histogram(column, BINS, (0, RANKED_DRAWS + 1))[0]
        p_values.append(p := stats.chisquare(counts).pvalue)
        print(f"{name:>9}", *(f"{n:3d}" for n in counts), f" p = {p:.3f}")
        VERDICT.check(p > FALSE_ALARM, f"the ranks of {name} are not uniform")
    print(f"{warned} of {options.fits} fits warned.")
    figure = f"p from {figures.span(p_values, '.2g')}, in {options.fits} fits; {warned} warn"
    what = "Ranks of the truth, a population"
    figures.record("calibration", what, figure, "uniform ranks", bool(VERDICT.wrong))


def main():
    tasks = {task.__name__: task for task in (published, race, scaling, one_size, signals, ranks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--case", action="append", choices=LEADS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--draws", type=int, default=1000, help="of NUTS")
    parser.add_argument("--subjects", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--waits", type=float, nargs="+", default=[0.7, 1.5, 2.5, 4, 6, 10, 16])
    parser.add_argument("--fits", type=int, default=200)
    kept.add_options(parser)
    options = parser.parse_args()
    tasks[options.task](options)
    return VERDICT.status()


if __name__ == "__main__":
    sys.exit(main())
