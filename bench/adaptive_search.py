"""tune's adaptive mode beside the whole grid: how near it comes to the best point, and how soon.

The exit status is 1 if it falls short by more than the noise, or if a plain NumPy filter has
another evidence at its point.
"""

import sys
import time
from dataclasses import replace

import numpy as np

import cases
import figures
import odevar as ov
import references
from our_problems import filter_problem
from verdicts import Verdict

SEEDS, NOISE_SEEDS = (1, 2), range(100, 120)
MOST_SDS = 5  # the grid's best is the largest of many noisy values
LEAST_SD = 0.01  # where the filter has next to no noise


def compare(name, case, shapes, scales, verdict):
    """Returns each seed's speed-up."""
    problem, particles, gains = filter_problem(case), case.particles, []
    for seed in SEEDS:
        clock, found = [time.process_time()], []
        for adaptive in (False, True):
            options = {"adaptive": adaptive, "seed": seed, "threads": 1, "progress": False}
            found.append(ov.tune(problem, shapes, scales, particles, **options))
            clock.append(time.process_time())
        best, climbed = (search.top(1)[0] for search in found)
        again = [ov.tune(problem, *best[:2], particles, seed=s).log_evidence for s in NOISE_SEEDS]
        rngs = map(np.random.default_rng, NOISE_SEEDS)
        plain = [references.plain_log_evidence(*climbed[:2], rng, case) for rng in rngs]
        what, tolerance = (
            f"{name}: the adaptive search's evidence",
            MOST_SDS * max(np.std(plain, ddof=1), LEAST_SD),
        )
        verdict.check_near(what, climbed.log_evidence, np.mean(plain), tolerance)
        verdict.check_near(what, climbed.log_evidence, best.log_evidence, tolerance)
        whole, quick = np.diff(clock)
        gains.append(whole / quick)
        print(
            f"| {name} | {seed} | {len(found[1].to_frame())} of {found[0].log_evidence.size:,} "
            f"| {best.log_evidence - climbed.log_evidence:.2f} | {np.std(again, ddof=1):.2f} "
            f"| {whole / quick:.0f} |",
            flush=True,
        )
    return gains


def main():
    print("| problem | seed | filters | short of the best | the evidence's sd | speed-up |")
    print("|---|---|---|---|---|---|")
    verdict = Verdict()
    gains = compare("pendulum", cases.SEARCH, cases.SEARCH_SHAPES, cases.SEARCH_SCALES, verdict)
    known = replace(cases.FILTERS["fitzhugh_nagumo"], priors={}, particles=1000)
    grid = np.geomspace(1, 1000, 140), np.geomspace(1e-4, 3, 140)
    gains += compare("fitzhugh_nagumo", known, *grid, verdict)
    figure = f"{figures.span(gains, '.0f')} times as fast"
    figures.record("performance", "`tune(adaptive=True)`", figure, "the whole grid", min(gains) < 1)
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
