"""The standard errors of two large populations, against their profiles.

    python bench/population_errors.py [--case ad3tr4]

Every call has its defaults. Beside each standard error stand those that its profile gives, from the
widths of the 68% and the 95% interval. It exits 1 if one is not finite, or is 15% from the first of
those. The second also shows how skewed the likelihood is. Times are CPU seconds on one thread.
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


def sd_from(profile, estimate, sds):
    """A profile that reaches a bound within the interval is measured on its other side."""
    reaches = np.abs(np.array(profile.interval(1 - 2 * stats.norm.sf(sds))) - estimate)
    finite = reaches[np.isfinite(reaches)]
    return finite.mean() / sds if finite.size else np.inf


def agrees(best, name):
    estimate, sd, profile = best.params[name], best.sd[name], best.profile(name, threads=1)
    near, far = (sd_from(profile, estimate, sds) for sds in (1, 1.96))
    is_right = np.isfinite(sd) and abs(near / sd - 1) <= MOST_MISMATCH
    verdict = "" if is_right else "  WRONG"
    print(f"{name:>12} {estimate:9.4f} {sd:9.4f} {near:9.4f} {far:9.4f}{verdict}", flush=True)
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
        print(f"{'':>12} {'estimate':>9} {'sd':>9} {'by 68%':>9} {'by 95%':>9}")
        verdicts += [agrees(best, name) for name in shared_unknowns(problem)]
        print(f"Profiles took {time.process_time() - fitted:.1f} s.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
