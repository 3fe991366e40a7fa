"""How often fit is wrong, and says nothing, on posteriors that are hard and known.

    python bench/hard_posteriors.py [--seeds 10] [NAME ...]

A fit is right if each mean is within 0.15 sd, each sd within 10%, and the log evidence within 0.3.
The exit status is 1 if any is not.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import odevar as ov
from verdicts import Verdict

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "python"))
from hard_targets import CASES, FAMILIES, misses


def main() -> str | int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*CASES, *FAMILIES])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=1)
    arguments, verdict = parser.parse_args(), Verdict()
    warnings.simplefilter("ignore", ov.InferenceWarning)
    for name in arguments.names:
        right = silent = warned = 0
        seconds, solves, scores = [], [], []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            target = CASES[name]() if name in CASES else FAMILIES[name](np.random.default_rng(seed))
            start = time.process_time()
            result = ov.fit(target.problem, seed=seed, threads=1)
            seconds.append(time.process_time() - start)
            solves.append(result.diagnostics["likelihood_evaluations"])
            scores.append((result.log_evidence - target.log_evidence) / result.log_evidence_error)
            wrong, said = misses(result, target), result.diagnostics["warnings"]
            right, warned, silent = (
                right + (not wrong),
                warned + bool(said),
                silent + bool(wrong and not said),
            )
            if wrong or said:
                print(f"  seed {seed}: {wrong[:4]} {[message[:60] for message in said]}")
        print(
            f"{name}: {right} of {arguments.seeds} right, {warned} warned, {silent} wrong in "
            f"silence; median {np.median(seconds):.2f} s (most {max(seconds):.1f}), "
            f"{np.median(solves):,.0f} solves; the evidence's error is "
            f"{np.sqrt(np.mean(np.square(scores))):.1f} times the stated one",
            flush=True,
        )
        verdict.check(right == arguments.seeds, f"{name}: {arguments.seeds - right} fits")
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
