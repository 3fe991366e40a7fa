"""The best fit of cholera in Dacca, and the posterior of measles in London, by the default calls.

Each takes up to an hour, and goes on from its checkpoint under build/bench if it is stopped. The
exit status is 1 if cholera ends over 2 below the best known, or if the posterior of measles is far
from the published estimates.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy import special

import figures
import harness
import odevar as ov
from verdicts import Verdict

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "python"))

import published_random

BEST_KNOWN = -3744.0
CHOLERA = ["gamma", "eps", "m", "sd_beta", "tau", "trend", "log_beta", "log_omega"]
MEASLES = ["R0", "amplitude", "intensity"]


def cholera(how, verdict):
    problem, _ = published_random.cholera(CHOLERA)
    best = ov.optimize(problem, **how)
    print(best.summary())
    sets = {name: np.full(8, value) for name, value in best.params.items()}
    values = ov.log_likelihood(problem, sets, particles=10_000, seed=how["seed"] + 1)
    value = special.logsumexp(values) - np.log(len(values))
    print(f"By 8 new filters of 10,000 particles: {value:.2f} +- {values.std(ddof=1) / 8**0.5:.2f}")
    verdict.check(value > BEST_KNOWN - 2, f"cholera ends at {value:.1f}")
    what = "The best fit of cholera, with random dynamics"
    return what, f"{value:.1f}", f"the best known: about {BEST_KNOWN:.0f}"


def measles(how, verdict):
    problem, published = published_random.measles(MEASLES)
    result = ov.fit(problem, **how)
    print(result.summary())
    for name in MEASLES:
        draws = result.draws[name]
        verdict.check_near(name, draws.mean(), published[name], 3 * draws.std())
    figure = ", ".join(f"{n} {d.mean():.3g} ± {d.std():.2g}" for n, d in result.draws.items())
    against = ", ".join(f"{published[name]:g}" for name in MEASLES)
    return "The posterior of measles, with random dynamics", figure, f"published: {against}"


def main():
    cases = {"cholera": cholera, "measles": measles}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--threads", type=int)
    options, verdict, start = parser.parse_args(), Verdict(), time.process_time()
    checkpoint = harness.BUILD / "bench" / f"{options.case}-{options.seed}.npz"
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    how = {"seed": options.seed, "threads": options.threads, "checkpoint": checkpoint}
    is_resumed = checkpoint.exists()
    what, figure, against = cases[options.case](how, verdict)
    seconds = time.process_time() - start
    print(f"{seconds:,.0f} CPU s in this run.")
    figure += "" if is_resumed else f", in {seconds / 60:.0f} CPU minutes"
    figures.record("calibration", what, figure, against, bool(verdict.wrong))
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
