"""Posteriors that are hard to find or to follow, with answers by closed form or quadrature."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import special, stats

import odevar as ov
from chain_rule import ChainRule, evaluate

SHARED = Path(__file__).parents[3] / "shared" / "data"


@dataclass(frozen=True)
class Target:
    problem: ov.Problem
    moments: dict  # name: (mean, sd)
    log_evidence: float
    statistics: dict = field(default_factory=dict)  # for moments of no unknown: name: f(draws)
    shares: dict = field(default_factory=dict)  # condition: its probability
    draw: Callable | None = None  # as ChainRule.draw


def misses(result, target):
    found = []
    for name, (mean, sd) in target.moments.items():
        is_unknown = name not in target.statistics
        draws = result.draws[name] if is_unknown else target.statistics[name](result.draws)
        sd = sd or draws.std()
        if abs(draws.mean() - mean) > 0.15 * sd:
            found.append(f"mean of {name} {(draws.mean() - mean) / sd:+.2f} sd")
        if abs(draws.std() / sd - 1) > 0.1:
            found.append(f"sd of {name} x{draws.std() / sd:.2f}")
    for region, share in target.shares.items():
        drawn = evaluate(region, result.draws).mean()
        if abs(drawn - share) > 0.15 * np.sqrt(share * (1 - share)):
            found.append(f"share of {region} {drawn:.3f} for {share:.3f}")
    if abs(result.log_evidence - target.log_evidence) > 0.3:
        found.append(f"log evidence {result.log_evidence - target.log_evidence:+.2f}")
    return found


def pinene():
    rates = {
        "y1": "-(t1 + t2) * y1",
        "y2": "t1 * y1",
        "y3": "t2 * y1 - (t3 + t4) * y3 + t5 * y5",
        "y4": "t3 * y3",
        "y5": "t4 * y3 - t5 * y5",
    }
    model = ov.Model(rates, dict.fromkeys(rates, 0) | {"y1": 100})
    moments = {
        "t1": (5.926e-5, 5.10e-7),
        "t2": (2.963e-5, 4.88e-7),
        "t3": (2.061e-5, 3.21e-6),
        "t4": (2.830e-4, 2.66e-5),
        "t5": (4.25e-5, 9.6e-6),
    }
    observe = {name: ov.Normal(name, 0.75) for name in rates}
    data = ov.read_data(SHARED / "pinene.csv", time="minutes")
    return Target(
        ov.Problem(model, data, observe, dict.fromkeys(moments, stats.uniform())), moments, -102.97
    )


def plateau():
    model = ov.Model({"A": "-k1 * A", "B": "k1 * A - k2 * B"}, {"A": 1, "B": 0})
    columns = {"A": [0.55, 0.30, 0.17, 0.09, 0.05, 0.03], "B": [0.40, 0.55, 0.58, 0.54, 0.48, 0.41]}
    priors = {
        "k1": stats.uniform(0, 1e6),
        "k2": stats.uniform(0, 1e6),
        "sd": stats.loguniform(1e-4, 1),
    }
    observe = {name: ov.Normal(name, "sd") for name in columns}
    problem = ov.Problem(model, ov.Data(np.arange(1, 7) / 2, columns), observe, priors)
    moments = {"k1": (1.1932, 0.00494), "k2": (0.39782, 0.00218), "sd": (0.00307, 0.00078)}
    return Target(problem, moments, 14.13)


def needle():
    model = ov.Model({"x": "w * v", "v": "-w * x"}, {"x": "a", "v": 0})
    t = [0.3, 1.1, 2.6, 4.2, 5.3, 7.9, 9.4, 12.1, 15.7, 19.8]
    data = ov.Data(t, {"x": [-0.58, -0.18, 0.99, 0.73, 0.55, 0.43, 0.88, 0.93, 0.06, 1.00]})
    priors = {"w": stats.uniform(0, 30), "a": stats.norm(0, 2)}
    return Target(
        ov.Problem(model, data, {"x": ov.Normal("x", 0.02)}, priors),
        {"w": (7.30005, 0.00106)},
        14.97,
    )


def random_effects(rate="mu + omega * z", own=None):
    values = 1 + 0.5 * special.ndtri((np.arange(20) + 0.5) / 20)
    experiments = {str(i): ov.Data([1], {"y": [y]}) for i, y in enumerate(values)}
    own = own or {"z": stats.norm()}
    priors = {"mu": stats.norm(0, 5), "omega": stats.halfnorm(), **own}
    model = ov.Model({"x": rate}, {"x": 0})
    problem = ov.Problem(model, experiments, {"y": ov.Normal("x", 0.02)}, priors, own=list(own))
    return Target(problem, {"mu": (0.9994, 0.1198), "omega": (0.5277, 0.0921)}, -19.64)


def second_mode():
    import pandas as pd

    counts = pd.read_csv(SHARED / "as_found" / "swiss_agg_data.csv")["report_dt"].to_numpy(float)
    days = np.arange(1.0, counts.size + 1)
    rates = {
        "S": "-beta * S * I / 8.57e6",
        "E": "beta * S * I / 8.57e6 - a * E",
        "I": "a * E - gamma * I",
        "onsets": "a * E",
    }
    x0 = {"S": "8.57e6 - e0 - i0", "E": "e0", "I": "i0", "onsets": 0}
    # A day's count is read just before the counter goes back to 0.
    model = ov.Model(rates, x0, events=[ov.Event(days[:-1] + 1e-6, set={"onsets": 0})])

    def positive(mean, sd):
        return stats.truncnorm(-mean / sd, np.inf, mean, sd)

    priors = {
        "beta": positive(2, 1),
        **dict.fromkeys(("gamma", "a"), positive(0.4, 0.5)),
        **dict.fromkeys(("e0", "i0"), stats.halfnorm(0, 10)),
        "p": stats.beta(1, 2),
        "phi_inv": stats.expon(0, 0.2),
    }
    observe = {"y": ov.NegativeBinomial("p * onsets", "1 / phi_inv")}
    moments = {"beta": (2.58, None), "gamma": (0.227, None), "a": (0.0667, None)}
    return Target(
        ov.Problem(model, ov.Data(days, {"y": counts}), observe, priors), moments, -575.71
    )


CASES = {
    "pinene": pinene,
    "plateau": plateau,
    "needle": needle,
    "random-effects": random_effects,
    "centred-effects": lambda: random_effects("k", {"k": "normal(mu, omega)"}),
    "second-mode": second_mode,
}


def observed(terms, priors):
    """Each term is (expression, value, sd), observed once."""
    model = ov.Model({"clock": "1"}, {"clock": 0})
    data = ov.Data([1], {f"y{i}": [value] for i, (_, value, _) in enumerate(terms)})
    observe = {f"y{i}": ov.Normal(mean, sd) for i, (mean, _, sd) in enumerate(terms)}
    return ov.Problem(model, data, observe, priors)


def on_grid(x, log_density):
    """The mean, the sd and the log of the integral, over evenly spaced x."""
    weights = special.softmax(log_density)
    mean = weights @ x
    return (mean, np.sqrt(weights @ (x - mean) ** 2)), special.logsumexp(log_density) + np.log(
        x[1] - x[0]
    )


def narrow_modes(rng):
    """Saturating responses, under priors up to a million times too wide."""
    terms, priors, moments, log_evidence = [], {}, {}, 0.0
    for i in range(rng.integers(2, 7)):
        truth, sd = 10 ** rng.uniform(-3, 2), 10 ** rng.uniform(-3, -1.7)
        priors[f"k{i}"] = prior = rng.choice([stats.uniform, stats.halfnorm, stats.expon])(
            0, truth * 10 ** rng.uniform(2, 6)
        )
        terms.append((f"exp(-k{i} / {truth!r})", 0.4, sd))
        k = truth * np.linspace(0.4, 1.6, 20_001)
        moments[f"k{i}"], share = on_grid(
            k, prior.logpdf(k) + stats.norm.logpdf(0.4, np.exp(-k / truth), sd)
        )
        log_evidence += share
    return Target(observed(terms, priors), moments, log_evidence)


def unequal_mixture(rng):
    """Two or three narrow modes of different widths, of which the least holds at least 5%."""
    while True:
        roots, sd = np.sort(rng.uniform(-3, 3, rng.integers(2, 4))), 10 ** rng.uniform(-2.5, -1)
        prior, x = stats.norm(rng.uniform(-1, 1), rng.uniform(2, 30)), np.linspace(-5, 5, 400_001)
        log_density = prior.logpdf(x) + stats.norm.logpdf(
            np.prod([x - root for root in roots], axis=0), 0, sd
        )
        shares = np.bincount(
            np.abs(x[:, None] - roots).argmin(axis=1), special.softmax(log_density)
        )
        if shares.min() > 0.05 and np.diff(roots).min() > 0.7:
            break
    moments, log_evidence = on_grid(x, log_density)
    terms, priors = [(" * ".join(f"(x - {float(root)!r})" for root in roots), 0, sd)], {"x": prior}
    for i in range(rng.integers(1, 8)):
        # Flat priors leave the weights of the modes as they are.
        priors[f"z{i}"], width = stats.uniform(-1e3, 2e3), rng.uniform(0.01, 0.1)
        terms.append(
            (
                f"z{i} - {rng.uniform(-2, 2)!r} * x",
                0,
                f"{width!r} * exp({rng.uniform(-0.4, 0.4)!r} * max(min(x, 5), -5))",
            )
        )
        log_evidence -= np.log(2e3)
    return Target(observed(terms, priors), {"x": moments}, log_evidence)


def curved_ridge(rng):
    """A few unknowns that only their priors hold, and others that follow them closely."""
    drivers, sd = [f"x{i}" for i in range(rng.integers(1, 4))], 10 ** rng.uniform(-2.3, -1)
    terms, priors, moments = (
        [],
        dict.fromkeys(drivers, stats.norm()),
        dict.fromkeys(drivers, (0, 1)),
    )
    shapes = [
        ("{a}^2", (1, np.sqrt(2))),
        ("sin(1.5 * {a})", (0, np.sqrt((1 - np.exp(-4.5)) / 2))),
        ("abs({a})", (np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))),
        ("exp({a} / 2)", (np.exp(1 / 8), np.sqrt(np.exp(0.5) - np.exp(0.25)))),
    ]
    for i in range(count := rng.integers(1, 7)):
        shape, (mean, spread) = shapes[rng.integers(len(shapes))]
        priors[f"z{i}"], moments[f"z{i}"] = stats.uniform(-1e3, 2e3), (mean, np.hypot(spread, sd))
        terms.append((f"z{i} - " + shape.format(a=rng.choice(drivers)), 0, sd))
    used = [name for name in priors if any(name in term for term, *_ in terms)]
    moments = {name: moments[name] for name in used}
    shuffled = {str(name): priors[name] for name in rng.permutation(used)}
    return Target(observed(terms, shuffled), moments, -count * np.log(2e3))


def funnel(rng):
    """Neal's: v sets the scale of all the others. Their sds are too heavy-tailed to judge."""
    spread, count = rng.uniform(1, 3), rng.integers(2, 13)
    priors = {f"z{i}": stats.uniform(-1e5, 2e5) for i in range(count)} | {
        "v": stats.norm(0, spread)
    }
    terms = [(f"z{i}", 0, "exp(v / 2)") for i in range(count)]
    return Target(observed(terms, priors), {"v": (0, spread)}, -count * np.log(2e5))


FAMILIES = {
    "narrow": narrow_modes,
    "mixture": unequal_mixture,
    "ridge": curved_ridge,
    "funnel": funnel,
}


MOST_UNKNOWNS = 50


def by_chain_rule(rule, problem):
    scores = {f"{name}'s score": score for name, score in rule.scores.items()}
    moments = dict.fromkeys(scores, (0, 1))
    return Target(problem, moments, rule.log_evidence, scores, rule.shares, rule.draw)


def in_any_order(rule, rng):
    """So that a sampler cannot count on leaders coming first."""
    priors = {str(name): rule.priors[name] for name in rng.permutation(list(rule.priors))}
    return by_chain_rule(rule, observed(rule.terms, priors))


def leaning(rng, earlier):
    """Half of the followers also lean on one of the earlier ones."""
    return f" + {rng.uniform(-0.7, 0.7)!r} * {rng.choice(earlier)}" if earlier and coin(rng) else ""


def coin(rng):
    return rng.random() < 0.5


def decades(rng, least, most):
    return 10 ** rng.uniform(least, most)


def add_arm(rule, rng, i):
    """Returns an expression of order 1 that tells the arm from the rest."""
    a, b, unit = f"a{i}", f"b{i}", decades(rng, -3, 3)

    def axis(below, above, cells):
        low, high = unit / decades(rng, *below), unit * decades(rng, *above)
        return stats.loguniform(low, high), low, high, cells

    shape = rng.choice(["slow", "fast", "sum", "saturating"])
    if shape in ("slow", "fast"):
        # A peak, and a rate so slow or so fast that it has no effect, which fits a little worse.
        sd, sides = rng.uniform(0.01, 0.08), [(5, 9), (1, 3)]
        response = f"{a if shape == 'slow' else repr(unit)} / ({a} + {unit!r})"
        axes = {a: axis(*(sides if shape == "slow" else sides[::-1]), 4000)}
        term = response, rng.uniform(1.5, 3.2) * sd, sd
        rule.lead(axes, [term], [f"{response} < {sd / 10!r}"])
        return f"{response} / {3 * sd!r}"
    # Either of two routes may carry all the flux; or only V / (K + 1) is seen.
    axes = {a: axis((3, 6), (1, 3), 500), b: axis((3, 6), (1, 3), 500)}
    mean = f"({a} + {b}) / {unit!r}" if shape == "sum" else f"{a} / ({b} + {unit!r})"
    rule.lead(axes, [(mean, 1, rng.uniform(0.05, 0.15))], [f"{b} < {unit / 100!r}"])
    return f"{b} / ({b} + {unit!r})"


def flat_arms(rng):
    """Log-uniform priors, and data that bound up to eight rates on one side only."""
    rule, size = ChainRule(), rng.integers(2, MOST_UNKNOWNS + 1)
    responses = [add_arm(rule, rng, i) for i in range(rng.integers(1, min(size // 2, 8) + 1))]
    earlier = []
    for i in range(size - len(rule.priors)):
        response = rng.choice(responses)
        mean = f"{rng.uniform(-1, 1)!r} * {response}" + leaning(rng, earlier)
        sd = f"{decades(rng, -1.5, -0.5)!r} * exp({rng.uniform(-0.3, 0.3)!r} * {response})"
        rule.follow(f"z{i}", mean, sd, reach=np.log(1e6), is_log=True)
        earlier.append(f"log(z{i})")
    return in_any_order(rule, rng)


def add_bounded(rule, rng, name):
    """Seen at or just beyond a bound of its prior, whose density there may be infinite."""
    sd, width, shape = decades(rng, -3, -1.3), decades(rng, -1, 2), rng.uniform(0.3, 1)
    prior, bound, inward = [
        (stats.uniform(0, width), 0, 1),
        (stats.uniform(0, width), width, -1),
        (stats.halfnorm(0, width), 0, 1),
        (stats.gamma(shape, scale=width), 0, 1),
        (stats.beta(1, shape, scale=width), width, -1),
        (stats.loguniform(width / 1e4, width), width, -1),
    ][rng.integers(6)]
    distance = f"({name} - {bound!r}) / {inward * sd * width!r}"
    ends = sorted([bound, bound + inward * 8 * sd * width])
    rule.lead({name: (prior, *ends, 2000)}, [(distance, rng.uniform(-1.5, 0.5), 1)])
    return distance


def mass_at_bounds(rng):
    """Unknowns that press against bounds, alone or as amounts above one unknown baseline."""
    rule, size = ChainRule(), rng.integers(2, MOST_UNKNOWNS + 1)
    alone = rng.integers(1, size // 2 + 1)
    distances = [add_bounded(rule, rng, f"a{i}") for i in range(alone)]
    if amounts := rng.integers((size - alone) // 2, size - alone):
        sd = decades(rng, -2, 0)
        totals = sd * (
            rng.normal(size=amounts) + rng.exponential(2, amounts) * (rng.random(amounts) < 0.3)
        )
        rule.lead(
            {"base": (stats.norm(0, 5 * sd), -30 * sd, 10 * sd, 20_000)},
            log_mass=lambda grid: special.log_ndtr((totals[:, None] - grid["base"]) / sd).sum(0),
        )
        for i, total in enumerate(totals.tolist()):
            rule.follow(f"c{i}", f"{total!r} - base", sd, reach=100 * sd, is_positive=True)
    earlier = []
    for i in range(size - len(rule.priors)):
        mean = f"{rng.uniform(-2, 2)!r} * {rng.choice(distances)}" + leaning(rng, earlier)
        rule.follow(f"z{i}", mean, decades(rng, -1.3, 0))
        earlier.append(f"z{i}")
    return in_any_order(rule, rng)


def large_mixture(rng):
    """Two or three modes, each with a place and a width of its own for every unknown."""
    while True:
        roots, rule = np.sort(rng.uniform(-3, 3, rng.integers(2, 4))).tolist(), ChainRule()
        if np.diff(roots).min() < 0.7:
            continue
        prior = stats.norm(rng.uniform(-1, 1), rng.uniform(2, 30))
        term = " * ".join(f"(x - {root!r})" for root in roots), 0, decades(rng, -2.5, -1)
        regions = [f"abs(x - {root!r}) < 0.35" for root in roots]
        rule.lead({"x": (prior, -5, 5, 200_000)}, [term], regions)
        if len(rule.shares) == len(roots):
            break
    earlier = []
    for i in range(rng.integers(9, MOST_UNKNOWNS)):
        mean = f"{rng.uniform(-2, 2)!r} * x" + leaning(rng, earlier)
        sd = f"{rng.uniform(0.01, 0.1)!r} * exp({rng.uniform(-1, 1)!r} * tanh(x / 3))"
        rule.follow(f"z{i}", mean, sd)
        earlier.append(f"z{i}")
    return in_any_order(rule, rng)


def large_ridge(rng):
    """Up to eight unknowns that only their priors hold, and many that follow them closely."""
    rule, size = ChainRule(), rng.integers(10, MOST_UNKNOWNS + 1)
    drivers, sd = (
        [f"x{i}" for i in range(rng.integers(1, min(size // 2, 8) + 1))],
        decades(rng, -2, -1),
    )
    shapes = ["{a}**2", "sin(1.5 * {a})", "abs({a})", "exp({a} / 2)", "{a} * {b}"]
    for name in drivers:
        rule.lead_as_prior(name, 1)
    earlier = []
    for i in range(size - len(drivers)):
        shape = rng.choice(shapes).format(a=drivers[i % len(drivers)], b=rng.choice(drivers))
        rule.follow(f"z{i}", shape + leaning(rng, earlier), sd * decades(rng, 0, 0.5))
        earlier.append(f"z{i}")
    return in_any_order(rule, rng)


def large_funnel(rng):
    """Neal's, as in `funnel`."""
    rule = ChainRule()
    rule.lead_as_prior("v", rng.uniform(1, 3))
    for i in range(rng.integers(13, MOST_UNKNOWNS)):
        rule.follow(f"z{i}", 0, "exp(v / 2)", reach=1e5)
    return in_any_order(rule, rng)


def shrunken_effects(rng):
    """The funnel of the eight schools: effects whose spread s the data can hardly tell from 0."""
    rule, count = ChainRule(), rng.integers(5, MOST_UNKNOWNS)
    names, noise = [f"u{i}" for i in range(count)], rng.uniform(0.5, 2, count)
    y = rng.normal(0, np.hypot(decades(rng, -1, 0.2), noise))
    prior = (stats.halfnorm if coin(rng) else stats.halfcauchy)(0, rng.uniform(2, 5))
    rule.under_one_scale((prior, 0, np.inf, 4000), names, np.eye(count), np.eye(count), y, noise)
    rule.terms += zip(names, y.tolist(), noise.tolist(), strict=True)
    rule.priors |= dict.fromkeys(names, "normal(0, s)")
    return in_any_order(rule, rng)


def correlated_normal(rng):
    """Randomly turned axes, whose lengths span up to three decades, in units that span four."""
    size = rng.integers(10, MOST_UNKNOWNS + 1)
    names, units = [f"x{i}" for i in range(size)], 10 ** rng.uniform(-2, 2, size)
    lengths = np.logspace(0, -rng.uniform(1, 3), size)
    design = stats.ortho_group.rvs(size, random_state=rng) / lengths[:, None] / units
    prior_sds = units * decades(rng, 0.5, 2)
    y = rng.normal(design @ rng.normal(0, prior_sds))
    covariance = np.linalg.inv(design.T @ design + np.diag(prior_sds**-2.0))
    means, root = covariance @ design.T @ y, np.linalg.cholesky(covariance)

    def draw(rng, count):
        z = rng.normal(size=(count, size))
        x = means + z @ root.T
        own = stats.norm.logpdf(z) - np.log(root.diagonal())
        return dict(zip(names, x.T, strict=True)), (own - stats.norm.logpdf(x, 0, prior_sds)).sum(1)

    sums = [" + ".join(map("{!r} * {}".format, row, names)) for row in design.tolist()]
    priors = {name: stats.norm(0, sd) for name, sd in zip(names, prior_sds, strict=True)}
    problem = observed([(mean, value, 1) for mean, value in zip(sums, y, strict=True)], priors)
    moments = dict(zip(names, zip(means, np.sqrt(covariance.diagonal()), strict=True), strict=True))
    moments["the shortest axis"] = design[-1] @ means, np.linalg.norm(design[-1] @ root)
    left, gains, _ = np.linalg.svd(design * prior_sds)
    log_evidence = stats.norm.logpdf(left.T @ y, 0, np.hypot(1, gains)).sum()
    statistics = {"the shortest axis": lambda draws: evaluate(sums[-1], draws)}
    return Target(problem, moments, log_evidence, statistics, draw=draw)


def many_knots(rng, knots=200):
    """Many unknowns under one scale: x' = u(t) - x / 2, where u walks in steps of sd s."""
    rule, t, noise = ChainRule(), np.arange(knots), 0.1
    names, paths = [f"u[{i}]" for i in t], np.tri(knots)
    design = paths * np.exp(-np.abs(t[:, None] - t) / 2) * 2 * -np.expm1(-1 / 2)
    y = rng.normal(design @ paths @ rng.normal(0, 0.1, knots), noise)
    axis = stats.halfnorm(), 0, 1, 4000
    rule.under_one_scale(axis, names, paths, design, y, np.full(knots, noise))
    model = ov.Model(
        {"x": "inflow - x / 2"}, {"x": 0}, inputs={"inflow": ov.Input(t, names, "step")}
    )
    priors = rule.priors | {"u": [f"normal({before}, s)" for before in [0, *names[:-1]]]}
    problem = ov.Problem(model, ov.Data(t + 1, {"y": y}), {"y": ov.Normal("x", noise)}, priors)
    return by_chain_rule(rule, problem)


# Too slow to fit in the tests. bench/hard_posteriors.py does.
LARGE_FAMILIES = {
    "arms": flat_arms,
    "bounds": mass_at_bounds,
    "large-mixture": large_mixture,
    "large-ridge": large_ridge,
    "large-funnel": large_funnel,
    "shrunken": shrunken_effects,
    "correlated": correlated_normal,
}
