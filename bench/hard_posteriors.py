"""How often fit is wrong, and says nothing, on posteriors that are hard and known.

    python bench/hard_posteriors.py [NAME ...] [--runs 500] [--first SEED] [--part 1/2]

A fit is right if each mean and share is within 0.15 sd, each sd within 10%, and the log evidence
within 0.3. The exit status is 1 if over one run in 500 is wrong with no warning, or if over one in
twenty warns or raises.

The runs go round the posteriors, each with the next seed. The first seed follows from the build of
odevar, so that nothing can have been tuned on it. Every run is kept: processes can each take a
`--part`, and a call without it then judges the whole. `knots` (201 unknowns) runs only if named.
"""

import argparse
import functools
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import figures
import kept
import odevar as ov
from verdicts import Verdict, line, print_header

TESTS = Path(__file__).parents[1] / "tests" / "python"
sys.path.insert(0, str(TESTS))
from hard_targets import CASES, FAMILIES, LARGE_FAMILIES, many_knots, misses  # noqa: E402

RUNS_PER_SILENT_MISS, RUNS_PER_WARNING = 500, 20
USUAL = [*CASES, *FAMILIES, *LARGE_FAMILIES]
SEEDED = FAMILIES | LARGE_FAMILIES | {"knots": many_knots}
HEADER = [
    *("posterior", "unknowns", "runs", "right", "warned", "wrong in silence"),
    *("median CPU s", "most", "median solves", "evidence's error over the stated one"),
]


def run(name, seed):
    target = CASES[name]() if name in CASES else SEEDED[name](np.random.default_rng(seed))
    record, start = {"unknowns": len(target.problem.priors)}, time.process_time()
    try:
        result = ov.fit(target.problem, seed=seed, threads=1)
    except ov.InferenceError as error:
        seconds = time.process_time() - start
        return record | {"seconds": seconds, "wrong": ["no answer"], "said": [str(error)]}
    return record | {
        "seconds": time.process_time() - start,
        "wrong": misses(result, target),
        "said": result.diagnostics["warnings"],
        "solves": result.diagnostics["likelihood_evaluations"],
        "score": (result.log_evidence - target.log_evidence) / result.log_evidence_error,
    }


def counts(runs):
    """(right, warned, wrong in silence)"""
    return (
        sum(not each["wrong"] for each in runs),
        sum(bool(each["said"]) for each in runs),
        sum(bool(each["wrong"]) and not each["said"] for each in runs),
    )


def cells(runs):
    sizes, seconds = ([each[key] for each in runs] for key in ("unknowns", "seconds"))
    solves, scores = (
        [each[key] for each in runs if key in each] or [np.nan] for key in ("solves", "score")
    )
    return [
        f"{min(sizes)} to {max(sizes)}" if np.ptp(sizes) else str(sizes[0]),
        *map(str, [len(runs), *counts(runs)]),
        *(f"{np.median(seconds):.2f}", f"{max(seconds):.1f}", f"{np.median(solves):,.0f}"),
        f"{np.sqrt(np.mean(np.square(scores))):.1f}",
    ]


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=USUAL, help=", ".join([*CASES, *SEEDED]))
    parser.add_argument("--runs", type=int, default=500, help="in all")
    parser.add_argument("--first", type=int, help="the first seed")
    kept.add_part_option(parser)
    kept.add_options(parser)
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in CASES | SEEDED]:
        parser.error(f"there is no posterior {unknown[0]!r}")
    if options.runs < options.part.count:
        parser.error("--runs must be at least 1 for each part")
    if options.first is None:
        if options.any_build:
            parser.error("--any-build needs the earlier call's first seed, as --first")
        options.first = 10**6 + int(kept.build()[:7], 16)
    return options


def main():
    options, verdict, by_name = parse_options(), Verdict(), {}
    warnings.simplefilter("ignore", ov.InferenceWarning)
    targets = kept.digest([(TESTS / f).read_text() for f in ("hard_targets.py", "chain_rule.py")])
    print(f"Seeds from {options.first}.\n", flush=True)
    for number in options.part.of(range(options.runs)):
        name, seed = options.names[number % len(options.names)], options.first + number
        measure = functools.partial(run, name, seed)
        found = kept.kept(f"hard-{name}-{seed}-{targets}", measure, options)
        by_name.setdefault(name, []).append(found)
        if found["wrong"] or found["said"]:
            said = [message[:70] for message in found["said"]]
            place = f"{name}, seed {seed}, {found['unknowns']} unknowns"
            print(f"- {place}: {found['wrong'][:4]} {said}", flush=True)
    print()
    print_header(HEADER)
    runs = [found for each in by_name.values() for found in each]
    for name, each in (by_name | {"all": runs}).items():
        print(line([name, *cells(each)]))
    right, warned, silent = counts(runs)
    if options.names == USUAL and options.part.count == 1:
        figure = f"{right} of {len(runs)} right; {warned} warn; {silent} wrong with no warning"
        figures.record("calibration", "Hard posteriors", figure, "known answers", silent > 0)
    allowed = -(-options.runs // RUNS_PER_SILENT_MISS)
    verdict.check(silent <= allowed, f"{silent} of {len(runs)} fits are wrong with no warning")
    verdict.check(warned <= options.runs / RUNS_PER_WARNING, f"{warned} of {len(runs)} fits warn")
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
