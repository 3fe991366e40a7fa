"""How often the 95% forecast intervals of random models hold what then happens.

Parameters come from the priors, and each record from a plain simulator here. The first rows are
fitted with default settings, and the rest are forecast. Ties among counts are broken at random, so
a right forecast covers 95% exactly.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import figures
import kept
import odevar as ov
from verdicts import Verdict, line, print_header

FITTED, HORIZONS = 20, (1, 5)
TIMES = np.arange(1.0, FITTED + max(HORIZONS) + 1)
LEVEL, LEAST_COVERAGE = 0.95, 0.9


@dataclass(frozen=True)
class Case:
    model: ov.Model
    family: object
    priors: dict
    record: Callable  # the observations at TIMES, from a generator and the parameters


def relaxing(rng, k, s):
    x = [0.0]
    for _ in TIMES:
        x.append(rng.normal(x[-1] * np.exp(-k), s * np.sqrt(-np.expm1(-2 * k) / (2 * k))))
    return rng.normal(x[1:], 0.3)


def growing(rng, r, s):
    return rng.poisson(30 * np.exp(np.cumsum(rng.normal(r - s * s / 2, s, len(TIMES)))))


def outbreak(rng, beta):
    susceptible, infected, t, onsets = 295, 5, 0.0, []
    while infected:
        infection, recovery = beta * susceptible * infected / 300, 0.2 * infected
        t += rng.exponential(1 / (infection + recovery))
        if rng.random() * (infection + recovery) < infection:
            susceptible, infected = susceptible - 1, infected + 1
            onsets.append(t)
        else:
            infected -= 1
    return rng.poisson(0.7 * np.histogram(onsets, [0, *TIMES])[0] + 0.1)


def wandering(rng, s):
    growth = np.repeat(np.cumsum([0.02, *rng.normal(0, s, len(TIMES))]), 2)[: len(TIMES)]
    return rng.poisson(50 * np.exp(np.cumsum(growth)))


WHITE = {"xi": "white"}
CASES = {
    "Ornstein-Uhlenbeck": Case(
        ov.Model({"x": "-k * x + s * xi"}, {"x": 0}, noise=WHITE),
        ov.Normal("x", 0.3),
        {"k": stats.lognorm(0.5, scale=0.3), "s": stats.lognorm(0.5, scale=0.5)},
        relaxing,
    ),
    "noisy growth": Case(
        ov.Model({"x": "(r + s * xi) * x"}, {"x": 30}, noise=WHITE),
        ov.Poisson("x"),
        {"r": stats.norm(0, 0.03), "s": stats.lognorm(0.3, scale=0.12)},
        growing,
    ),
    "SIR jumps": Case(
        ov.Model(
            {"S -> I": "beta * S * I / 300", "I ->": "0.2 * I"}, {"S": 295, "I": 5}, jumps=True
        ),
        ov.Poisson("0.1 - 0.7 * change(S)"),
        {"beta": stats.lognorm(0.2, scale=0.4)},
        outbreak,
    ),
    "walking growth rate": Case(
        ov.Model({"x": "u * x"}, {"x": 50}, inputs={"u": ov.RandomWalk(2, "s", 0.02)}),
        ov.Poisson("x"),
        {"s": stats.lognorm(0.3, scale=0.015)},
        wandering,
    ),
}


def trial(case, number, is_fitted):
    """Whether the interval holds the value at each horizon, and whether anything warned."""
    rng = np.random.default_rng(number)
    truth = {name: float(prior.rvs(random_state=rng)) for name, prior in case.priors.items()}
    y = case.record(rng, **truth)
    data = ov.Data(TIMES[:FITTED], {"y": y[:FITTED]})
    problem = ov.Problem(case.model, data, {"y": case.family}, case.priors if is_fitted else truth)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ov.InferenceWarning)
        run = ov.fit if is_fitted else ov.particle_filter
        result = run(problem, particles=1000, seed=number, threads=1, progress=False)
        draws = result.predict(TIMES[FITTED:], draws=400, threads=1).observations["y"]
    below, ties = (draws < y[FITTED:]).sum(axis=0), (draws == y[FITTED:]).sum(axis=0)
    shares = (below + rng.random(len(below)) * (ties + 1)) / (len(draws) + 1)
    return [bool(abs(shares[h - 1] - 0.5) < LEVEL / 2) for h in HORIZONS], bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--known", action="store_true", help="forecast at the true parameters")
    kept.add_options(parser)
    options, verdict, counts = parser.parse_args(), Verdict(), []
    print_header(["model", "records", *(f"held, {h} ahead" for h in HORIZONS), "warned"])
    for name, case in CASES.items():
        trials = [
            kept.kept(
                f"forecast-{kept.digest([name, number, options.known])}",
                lambda case=case, number=number: trial(case, number, not options.known),
                options,
            )
            for number in range(options.records)
        ]
        cells = []
        for horizon, held in zip(HORIZONS, np.sum([each for each, _ in trials], 0), strict=True):
            what = f"{name}, {horizon} ahead"
            counts.append(held)
            verdict.check_coverage(what, held, len(trials), LEVEL)
            cells.append(verdict.marked(str(held), held >= LEAST_COVERAGE * len(trials), what))
        warned = sum(has_warned for _, has_warned in trials)
        print(line([name, str(len(trials)), *cells, str(warned)]), flush=True)
    if not options.known:
        scope = f"of {options.records}, over {len(CASES)} models and {len(HORIZONS)} horizons"
        what, figure = (
            "Coverage of forecasts of random dynamics",
            f"{figures.span(counts, 'd')} {scope}",
        )
        figures.record("calibration", what, figure, is_miss=bool(verdict.missed))
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())
