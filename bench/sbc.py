"""Simulation-based calibration of ov.fit (Talts et al. 2018), on logistic growth with counts.

Parameters are drawn from the prior, data from the closed-form solution, and the model is fitted
with default settings. If the posteriors are right, each true value's rank among the draws is
uniform. The log likelihood is ranked too: it catches a fit that ignores the data.
"""

import argparse
import sys
import warnings

import numpy as np
from scipy import stats

import figures
import odevar as ov
from verdicts import FALSE_ALARM

TIMES = np.arange(1.0, 13)
START = 5
MODEL = ov.Model({"n": "rate * n * (1 - n / capacity)"}, {"n": START})
OBSERVE = {"count": ov.NegativeBinomial("n", "dispersion")}
PRIORS = {
    "rate": stats.lognorm(0.4, scale=0.8),
    "capacity": stats.gamma(4, scale=50),
    "dispersion": stats.loguniform(2, 100),
}
RANKED_DRAWS = 99
BINS = 10


def counts(rate, capacity, dispersion):
    mean = capacity / (1 + (capacity / START - 1) * np.exp(-rate * TIMES[:, None]))
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


def ranks_of_one_fit(rng, particles):
    """Each quantity's rank, and whether the fit warned."""
    truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
    y = counts(**truth).rvs(random_state=rng)
    problem = ov.Problem(MODEL, ov.Data(TIMES, {"count": y[:, 0]}), OBSERVE, PRIORS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ov.InferenceWarning)
        result = ov.fit(problem, particles=particles, seed=rng, threads=1, progress=False)
    draws = {name: values[:RANKED_DRAWS] for name, values in result.draws.items()}
    for values in (truth, draws):
        values["log likelihood"] = counts(**values).logpmf(y).sum(axis=0)
    ranks = {name: int(np.sum(draws[name] < truth[name])) for name in draws}
    return ranks, bool(result.diagnostics["warnings"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=300)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    fits = [ranks_of_one_fit(rng, options.particles) for _ in range(options.fits)]

    print(f"Ranks in {BINS} bins, with {options.fits / BINS:g} expected in each:")
    p_values = []
    for name in fits[0][0]:
        histogram, _ = np.histogram([ranks[name] for ranks, _ in fits], BINS, (0, RANKED_DRAWS + 1))
        p_values.append(stats.chisquare(histogram).pvalue)
        print(f"{name:>15}", *(f"{count:4d}" for count in histogram), f"  p = {p_values[-1]:.3f}")
    warned, is_uniform = sum(warned for _, warned in fits), min(p_values) > FALSE_ALARM
    print(f"{warned} of {options.fits} fits warned.")
    figure = f"p from {figures.span(p_values, '.2g')}, in {options.fits} fits; {warned} warn"
    what = "Ranks of the truth, logistic growth"
    figures.record("calibration", what, figure, "uniform ranks", not is_uniform)
    return 0 if is_uniform else 1


if __name__ == "__main__":
    sys.exit(main())
