"""The standard errors of two large populations, against their profiles.

    python bench/population_errors.py [--case ad3tr4]

Every call has its defaults. It exits 1 if a standard error is not finite, or if the 95% interval of
a profile is not about 3.92 of them wide. Times are CPU seconds on one thread.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy import stats

import odevar as ov
from odevar.definition.population import shared_unknowns

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "python"))
import populations

CASES = {"ad3tr4": populations.ad3tr4, "Bolus_2CPTMM": populations.saturable_bolus}
MOST_MISMATCH = 0.15
LEVEL = 0.95


def agrees(best, name):
    """A profile that reaches a bound within its level is compared on its other side."""
    estimate, sd = best.params[name], best.sd[name]
    reaches = np.abs(np.array(best.profile(name, threads=1).interval(LEVEL)) - estimate)
    finite = reaches[np.isfinite(reaches)]
    from_profile = finite.mean() / stats.norm.isf((1 - LEVEL) / 2) if finite.size else np.inf
    is_right = np.isfinite(sd) and abs(from_profile / sd - 1) <= MOST_MISMATCH
    verdict = "" if is_right else "  WRONG"
    print(f"{name:>12} {estimate:9.4f} {sd:9.4f} {from_profile:9.4f}{verdict}", flush=True)
    return is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=CASES, nargs="+", default=list(CASES))
    verdicts = []
    for case in parser.parse_args().case:
        problem, start = CASES[case](), time.process_time()
        best = ov.optimize(problem, seed=1, threads=1)
        fitted = time.process_time()
        print(f"{case}: log likelihood {best.log_likelihood:.3f} in {fitted - start:.1f} s")
        print(f"{'':>12} {'estimate':>9} {'sd':>9} {'profile':>9}")
        verdicts += [agrees(best, name) for name in shared_unknowns(problem)]
        print(f"Profiles took {time.process_time() - fitted:.1f} s.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
