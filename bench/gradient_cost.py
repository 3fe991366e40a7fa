"""What a gradient costs, in likelihoods, under the same solver and on one core."""

import time

import numpy as np

import odevar as ov
from our_problems import posterior_problem
from petab_compare import PROBLEMS, line

USUAL, BRIEF = (64, 3), (8, 1)  # parameter sets and turns
PUBLISHED = dict.fromkeys(["Boehm", "Liu", "Elowitz", "Brannmark", "Zheng", "Giordano"], USUAL)
PUBLISHED |= dict.fromkeys(["Lucarelli", "Bachmann"], BRIEF)  # differences take seconds a set


def contests():
    for size in (5, 100):
        problem = posterior_problem(f"ring_{size}", ov.Solver("dopri5", rtol=1e-6))
        centre = dict.fromkeys(problem.priors, 1.0)
        yield f"ring_{size}", problem, centre, ov.NoError(), USUAL
        if size == 5:
            yield f"ring_{size}, KalmanError", problem, centre, ov.KalmanError(1), USUAL
    for name, batches in PUBLISHED.items():
        for file in PROBLEMS.glob(f"{name}*/{name}*.yaml"):
            problem = ov.read_petab(file)
            problem.solver = ov.Solver("rosenbrock", rtol=1e-6)
            yield name, problem, problem.nominal, ov.NoError(), batches


def main():
    rng = np.random.default_rng(1)
    print(line(["problem", "unknowns", "likelihoods"]), line(["---"] * 3), sep="\n")
    for name, problem, centre, error, (count, turns) in contests():
        sets = {key: value * rng.lognormal(0, 0.01, count) for key, value in centre.items()}
        many = {key: np.tile(values, 4) for key, values in sets.items()}
        seconds = np.empty((turns, 2, 2))
        for turn, side, size in np.ndindex(seconds.shape):
            start = time.process_time()
            (ov.log_likelihood, ov.gradient)[side](problem, (sets, many)[size], error, threads=1)
            seconds[turn, side, size] = time.process_time() - start
        # The difference between two batches leaves out what a call costs to set up.
        likelihood, gradient = np.diff(seconds.min(axis=0))[:, 0]
        print(line([name, str(len(problem.priors)), f"{gradient / likelihood:.1f}"]), flush=True)


if __name__ == "__main__":
    main()
