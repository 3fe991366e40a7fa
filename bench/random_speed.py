"""Particle-steps a CPU second on cholera and measles, beside pypomp and a plain numba filter.

Each runs on one core, and compiling is left out. The exit status is 1 if a log likelihood is not
the published one.
"""

import argparse
import sys

import numpy as np
from scipy import special

import figures
import harness
from protocol import Request
from verdicts import Verdict, line, print_header

# Steps of one particle, the log likelihood, and the lead that is wanted over pypomp.
CASES = {"cholera": (12_000, -3748.1, 5), "measles": (5_110, -3801.0, 10)}
CONTENDERS = {
    "odevar": ("ours/random_filter.py", None),
    "pypomp": ("peers/random_pypomp.py", "jax"),
    "numba": ("peers/random_numba.py", "numba"),
}
# pypomp's measles differs a little in its transmission rate and its covariates.
TOLERANCE = {"odevar": 3, "numba": 3, "pypomp": 8}


def measure(contender, case, options):
    request = Request(case, str(options.particles), 1, list(range(1, options.runs + 1)))
    runs = harness.run_contender(*CONTENDERS[contender], request)["runs"]
    values = [run["answer"] for run in runs]
    rate = CASES[case][0] * options.particles / np.median([run["cpu_seconds"] for run in runs])
    return rate, special.logsumexp(values) - np.log(len(values))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=5000)
    parser.add_argument("--runs", type=int, default=3)
    options, verdict = parser.parse_args(), Verdict()
    harness.confine_to(1)
    print_header(["model", "filter", "millions a second", "odevar's lead", "log likelihood"])
    for case, (_, published, wanted) in CASES.items():
        leads = {}
        for contender in CONTENDERS:
            rate, value = measure(contender, case, options)
            if contender == "odevar":
                ours = rate
            verdict.check_near(f"{contender} on {case}", value, published, TOLERANCE[contender])
            leads[contender] = ours / rate
            is_met = contender != "pypomp" or ours / rate >= wanted
            lead = verdict.marked(f"{ours / rate:.1f}", is_met, f"{wanted} times on {case}")
            print(line([case, contender, f"{rate / 1e6:.3g}", lead, f"{value:.1f}"]), flush=True)
        figure = f"{leads['pypomp']:.1f} times; {leads['numba']:.1f} times"
        what, is_miss = f"Particle-steps a second, {case}", min(leads.values()) < 1
        figures.record("performance", what, figure, "pypomp; plain numba", is_miss)
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
