"""Runs stochastic cases of the SBML Test Suite: python sbml_stochastic_suite.py [FOLDER] [CASE ...]

FOLDER holds `NNNNN/` as in the suite, each with a model, its settings, and the exact mean and sd
of some amounts. The statistics and their bounds are those of Evans, Gillespie and Wilkinson (2008).
"""

import sys
from pathlib import Path

import numpy as np

import odevar as ov
from odevar.readers.sbml import read_network

FOLDER = Path(__file__).parents[3] / "shared" / "sbml" / "stochastic"
PATHS = 10_000
MEAN_BOUND, VARIANCE_BOUND = 3, 5
# A correct simulator passes a bound by chance, and then at several times in a row.
MOST_OUTSIDE = 0.1


def cases(folder=FOLDER):
    return sorted(path for path in folder.glob("[0-9]*") if path.is_dir())


def scores(case, paths=PATHS, seed=1, threads=None):
    """The standard scores of the mean and of the variance, at each time and for each species."""
    path = sorted(case.glob("*-sbml-*.xml"))[-1]
    network, model = read_network(path), ov.read_sbml(path, jumps=True)
    results = case / f"{case.name}-results.csv"
    exact = np.genfromtxt(results, delimiter=",", names=True, deletechars="")
    solution = ov.solve(model, {}, exact["time"], paths=paths, seed=seed, threads=threads)
    of_means, of_variances = [], []
    for name in (column[:-5] for column in exact.dtype.names if column.endswith("-mean")):
        amounts, quantity = solution[name], network.quantities[name]
        if quantity.means_concentration:
            amounts = amounts * solution[quantity.compartment]
        gaps, sd = amounts - exact[f"{name}-mean"], exact[f"{name}-sd"]
        varies = sd > 0
        of_means += [np.inf] * int(np.abs(gaps[:, ~varies]).max(initial=0) > 1e-6)
        gaps = gaps[:, varies] / sd[varies]
        of_means += list(np.sqrt(paths) * gaps.mean(axis=0))
        of_variances += list(np.sqrt(paths / 2) * ((gaps**2).mean(axis=0) - 1))
    return np.abs(of_means), np.abs(of_variances)


def passes(of_means, of_variances):
    outside = np.mean(of_means > MEAN_BOUND), np.mean(of_variances > VARIANCE_BOUND)
    return max(outside) <= MOST_OUTSIDE and np.isfinite(of_means).all()


def main(arguments):
    folder = next((Path(word) for word in arguments if not word.isdigit()), FOLDER)
    chosen = {int(word) for word in arguments if word.isdigit()}
    verdicts = []
    print("case      scores  mean: outside  largest  variance: outside  largest")
    for case in cases(folder):
        if chosen and int(case.name) not in chosen:
            continue
        means, variances = scores(case)
        verdicts.append(passes(means, variances))
        print(
            f"{case.name:8}{len(means):8}{np.sum(means > MEAN_BOUND):15}{means.max():9.2f}"
            f"{np.sum(variances > VARIANCE_BOUND):19}{variances.max():9.2f}",
            "" if verdicts[-1] else " wrong",
            flush=True,
        )
    print(f"{sum(verdicts)} of {len(verdicts)} pass, with {PATHS:,} paths each")
    return int(not verdicts or not all(verdicts))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
