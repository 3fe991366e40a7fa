"""How often the 95% interval holds R0 in small outbreaks, fitted as jumps and as an ODE.

Each outbreak is among 120 people with R0 = 2, and 80% of each day's cases are seen. Those that
reach under 20 people are not fitted, as nobody would. The exit status is 1 if the intervals of the
jump model cover too seldom.
"""

import argparse
import sys
import time
import warnings

import numpy as np
from scipy import stats

import figures
import kept
import odevar as ov
from verdicts import Verdict, line, print_header

PEOPLE, R0, RECOVERY, LEAST_CASES = 120, 2.0, 0.4, 20
REACTIONS = {"S -> I": f"R0 * gamma * S * I / {PEOPLE}", "I ->": "gamma * I"}
START, DAYS = {"S": PEOPLE - 3, "I": 3}, np.arange(1, 31)
JUMPS, SEEN = ov.Model(REACTIONS, START, jumps=True), {"cases": ov.Binomial("-change(S)", 0.8)}
WAYS = {
    "jumps": (JUMPS, SEEN),
    "ODE": (ov.Model(REACTIONS, START), {"cases": ov.Poisson("-0.8 * change(S)")}),
}
PRIORS = {"R0": stats.lognorm(0.6, scale=1.8), "gamma": stats.lognorm(0.3, scale=0.35)}


def outbreaks():
    for seed in range(sys.maxsize):
        data = ov.simulate(JUMPS, {"R0": R0, "gamma": RECOVERY}, DAYS, SEEN, seed=seed)
        if data["cases"].sum() >= 0.8 * LEAST_CASES:
            yield seed, data


def fitted(way, data, seed):
    model, observe = WAYS[way]
    start = time.process_time()
    result = ov.fit(ov.Problem(model, data, observe, PRIORS), seed=seed, threads=1)
    ends = np.quantile(result.draws["R0"], [0.025, 0.975])
    return [*ends, bool(result.diagnostics["warnings"]), time.process_time() - start]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=40)
    kept.add_options(parser)
    options, verdict, held = parser.parse_args(), Verdict(), {}
    warnings.simplefilter("ignore", ov.InferenceWarning)
    records = list(zip(range(options.outbreaks), outbreaks(), strict=False))
    print_header(["fitted as", "hold R0", "median width", "warn", "median CPU s"])
    for way in WAYS:
        low, high, warned, seconds = np.transpose(
            [
                kept.kept(f"outbreak-{way}-{s}", lambda w=way, d=d, s=s: fitted(w, d, s), options)
                for _, (s, d) in records
            ]
        )
        covered = int(np.sum((low <= R0) & (high >= R0)))
        if way == "jumps":
            verdict.check_coverage(way, covered, len(low), 0.95)
        cells = [f"{np.median(high - low):.2f}", f"{warned.sum():.0f}", f"{np.median(seconds):.2g}"]
        held[way] = f"{covered} of {len(low)}"
        print(line([way, held[way], *cells]), flush=True)
    what, against = "Coverage of R0 in small outbreaks", f"as an ODE: {held['ODE']}"
    figures.record("calibration", what, held["jumps"], against, bool(verdict.wrong))
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
