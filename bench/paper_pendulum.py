"""The paper's joint pendulum, as `odevar paper` runs it, on 12 data sets.

python bench/paper_pendulum.py [--threads N] [--part 1/2]

The paper's findings are that both posteriors of L peak a little below 4, and that the error model's
is the wider. The exit status is 1 if more than 2 data sets do not show them.
"""

import argparse
import sys

import numpy as np

import kept
from odevar.examples.paper.experiments import EXPERIMENTS
from odevar.examples.paper.reproduction import search_and_filter
from verdicts import Verdict, line, print_header

SEEDS = range(1, 13)
A_LITTLE_BELOW = 3.5, 4
LEAST_WIDENING, MOST_MISSES = 2, 2


def describe(draws) -> dict:
    values, counts = np.unique(draws, return_counts=True)
    # About the peak, so that equal draws have no spread at all.
    peak = values[counts.argmax()]
    holds = bool(np.quantile(draws, 0.025) <= 4 <= np.quantile(draws, 0.975))
    return {"peak": peak, "sd": (draws - peak).std(), "distinct": len(values), "holds": holds}


def measure(seed: int, threads: int | None) -> dict:
    search, results = search_and_filter(EXPERIMENTS["pendulum-joint"], seed, threads, False)
    found = {name: describe(result.draws["L"]) for name, result in results.items()}
    return found | {"shape": search.best.shape}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--threads", type=int)
    kept.add_options(parser)
    kept.add_part_option(parser)
    options, verdict = parser.parse_args(), Verdict()
    each = ["peak", "sd", "distinct"]
    print_header(["seed", "best α", *each, "baseline: peak", *each[1:], "findings"])  # noqa: RUF001
    seeds, shown, held = options.part.of(SEEDS), 0, 0
    for seed in seeds:
        key = f"paper-pendulum-{seed}"
        found = kept.kept(key, lambda seed=seed: measure(seed, options.threads), options)
        both = markov, baseline = found["MarkovError"], found["NoError"]
        are_below = all(A_LITTLE_BELOW[0] < run["peak"] < A_LITTLE_BELOW[1] for run in both)
        shows = are_below and markov["sd"] > LEAST_WIDENING * baseline["sd"]
        shown, held = shown + shows, held + sum(run["holds"] for run in both)
        cells = [f"{run['peak']:.3f} | {run['sd']:.2g} | {run['distinct']:,}" for run in both]
        print(
            line([str(seed), f"{found['shape']:g}", *cells, "yes" if shows else "no"]), flush=True
        )
    print(f"\n{shown} of {len(seeds)} show the findings. {held} of the 95% intervals hold L = 4.")
    verdict.check(len(seeds) - shown <= MOST_MISSES, "too few data sets show the findings")
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
