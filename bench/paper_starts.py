"""The paper's two joint experiments from other values of x(0), which the paper does not give.

The exit status is 1 if the quadrature's likelihood is not that of plain Euler steps.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from scipy import stats

import cases
import odevar as ov
from odevar.examples.paper.experiments import EXPERIMENTS
from verdicts import Verdict

SEEDS = range(1, 25)
LENGTHS = np.arange(0.3, 20, 0.002)
SPIKE = (3.4, 3.9)


def algorithm_2(problem, shape, particles, seed):
    """The draws with sigma = 0, and with the Markov error model."""
    errors = ov.NoError(), ov.MarkovError(shape)
    return [ov.particle_filter(problem, e, particles, seed=seed, threads=1).draws for e in errors]


def mass_in_spike(problem) -> float:
    """Under the baseline's exact posterior, by quadrature."""
    log_density = ov.log_likelihood(problem, {"L": LENGTHS}, error=ov.NoError(), threads=1)
    log_density = log_density + problem.params["L"].logpdf(LENGTHS)
    weights = np.exp(log_density - log_density.max())
    return weights[np.digitize(LENGTHS, SPIKE) == 1].sum() / weights.sum()


def plain_log_likelihood(experiment, data, length):
    system, path = experiment.system, [np.array(experiment.x0, float)]
    rows = np.rint(data.t / system.step).astype(int)
    for _ in range(rows[-1]):
        path.append(path[-1] + system.step * np.array(cases.pendulum(path[-1], [length])))
    y = np.column_stack([data[name] for name in system.equations])
    return stats.norm.logpdf(y, system.gain * np.array(path)[rows], experiment.noise_sd).sum()


def pendulum(x0, verdict) -> str:
    experiment = replace(EXPERIMENTS["pendulum-joint"], x0=x0)
    medians, masses = [], []
    for seed in SEEDS:
        problem = experiment.problem(seed)
        runs = algorithm_2(problem, 35, experiment.particles, seed)
        medians.append([np.median(draws["L"]) for draws in runs])
        masses.append(mass_in_spike(problem))
        found = ov.log_likelihood(problem, {"L": SPIKE[1]}, threads=1)[0]
        plain = plain_log_likelihood(experiment, problem.data, SPIKE[1])
        verdict.check_near(f"the log-likelihood from {x0}", found, plain, 1e-6 * abs(plain))
    cells = [
        f"{np.sum(np.digitize(each, SPIKE) == 1)} | {each.min():.1f} to {each.max():.1f}"
        for each in np.transpose(medians)
    ]
    return f"| {x0} | {' | '.join(cells)} | {max(masses):.0e} |"


def fitzhugh_nagumo(x0) -> str:
    experiment = replace(EXPERIMENTS["fitzhugh-nagumo-joint"], x0=x0)
    truth, misses = experiment.truth, np.zeros((2, 3), int)
    for seed in SEEDS:
        for row, draws in enumerate(algorithm_2(experiment.problem(seed), 2, 100_000, seed)):
            low, high = np.quantile([draws[name] for name in truth], [0.025, 0.975], axis=1)
            misses[row] += (low > list(truth.values())) | (high < list(truth.values()))
    return f"| {x0} | {' | '.join(map(str, misses.flat))} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ov.InferenceWarning)  # the paper's Euler steps are too coarse
    print("x(0) | baseline: spikes, medians | MarkovError: spikes, medians | largest exact mass")
    verdict = Verdict()
    for start in (0.3, 0), (1, 0), (0, 0.5), (0, 1):
        print(pendulum(start, verdict), flush=True)
    print("x(0) | baseline misses a, b, c | MarkovError misses a, b, c")
    for start in (-1, 1), (0, 0), (0, 1), (2, 0):
        print(fitzhugh_nagumo(start), flush=True)
    sys.exit(verdict.status())
