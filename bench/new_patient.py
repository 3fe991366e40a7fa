"""Whether 90% intervals for a new patient, given two samples, hold what that patient then shows.

    python bench/new_patient.py [--patients 400] [--subjects 60] [--source truth fit optimize]

Patients of one oral compartment come from its closed form, and give samples at 1 and 9 hours. The
intervals are for the clearance, the true concentration at 24 hours, and a new sample at 3. The
population is the true one, or is fitted to simulated subjects. The width is against that of an
interval that ignores the samples.

It exits 1 if a share under the truth or a posterior is outside 85% to 95%. A best fit leaves out
the uncertainty of the population, so such a share is only marked.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import figures
import odevar as ov
from verdicts import Verdict, line, print_header

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "python"))
import populations

SAMPLED, ASKED = np.array([1.0, 9.0]), np.array([3.0, 24.0])
NOISE, LEVEL, ALLOWED = 0.7, 0.9, (0.85, 0.95)
TARGETS = ("clearance", "concentration at 24 h", "new sample at 3 h")
DOSE = [ov.Event(0, add={"gut": 320})]
TRUTH = {"log_ka": 0.45, "log_CL": 1.0, "log_V": 3.45, "noise": NOISE}
TRUTH |= {"omega_ka": 0.6, "omega_CL": 0.27, "omega_V": 0.13}


def at_the_truth(problem):
    """Only one subject's effects are left to find, and they have no say in a new patient's."""
    known = problem.replace(
        data=problem.data[:1], params=problem.params | TRUTH, solver=ov.Solver("dopri5", rtol=1e-5)
    )
    return ov.optimize(known, starts=4, seed=1, threads=1)


SOURCES = {
    "truth": at_the_truth,
    "fit": lambda problem: ov.fit(problem, particles=1000, seed=1, threads=1),
    "optimize": lambda problem: ov.optimize(problem, seed=1, threads=1),
}


def intervals(prediction):
    """As (targets, 2)."""
    body = prediction["body"][:, 1] / prediction["V"][:, 1]
    draws = [prediction["CL"][:, 0], body, prediction.observations["DV"][:, 0]]
    return np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1).T


def patients(count, rng):
    """Each one's experiment, and the true values of the targets."""
    for own in populations.simulated(count, rng)[1]:
        samples = rng.normal(populations.oral_curve(SAMPLED, *own), NOISE)
        early, late = populations.oral_curve(ASKED, *own)
        experiment = ov.Experiment(ov.Data(SAMPLED, {"DV": samples}), events=DOSE)
        yield experiment, [own[1], late, rng.normal(early, NOISE)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patients", type=int, default=400)
    parser.add_argument("--subjects", type=int, default=60)
    parser.add_argument("--source", choices=SOURCES, nargs="+", default=list(SOURCES))
    arguments, rng, verdict = parser.parse_args(), np.random.default_rng(1), Verdict()
    problem = populations.oral(populations.simulated(arguments.subjects, rng, noise=NOISE)[0])
    experiments, truths = zip(*patients(arguments.patients, rng), strict=True)
    print_header(["from", "interval for", "covers", "width", "warned"])
    for source in arguments.source:
        fitted = SOURCES[source](problem)
        anyone = intervals(fitted.predict(ASKED, experiment=ov.Experiment(events=DOSE), threads=1))
        found, warned = [], 0
        for seed, each in enumerate(experiments):
            with warnings.catch_warnings(record=True, action="always") as doubts:
                own = fitted.predict(ASKED, experiment=each, given_data=True, seed=seed, threads=1)
            found.append(intervals(own))
            warned += bool(doubts)
        low, high = np.moveaxis(found, 2, 0)
        shares = np.mean((low <= truths) & (truths <= high), axis=0)
        widths = np.mean(high - low, axis=0) / np.diff(anyone)[:, 0]
        if source != "truth":
            what = f"A new patient's {LEVEL:.0%} intervals, after `{source}`"
            figure = f"{figures.span(shares, '.1%')} of {len(truths)}"
            figures.record("calibration", what, figure, is_miss=min(shares) < ALLOWED[0])
        for target, share, width in zip(TARGETS, shares, widths, strict=True):
            is_met = ALLOWED[0] <= share <= ALLOWED[1]
            covers = verdict.marked(f"{share:.1%}", is_met, f"{source}, {target}")
            print(line([source, target, covers, f"{width:.0%}", str(warned)]), flush=True)
            complaint = f"{source}: {share:.1%} of the intervals hold the {target}"
            verdict.check(is_met or source == "optimize", complaint)
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
