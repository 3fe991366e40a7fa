"""Turns a contender's runs into comparable times and a verdict on its answer.

A scorer takes the case's name, the contender's runs, and the runs of each peer on that case (the
contender's own among them, if it is a peer).
"""

from dataclasses import dataclass

import numpy as np

import cases
import references

EFFECTIVE_DRAWS = 1000


@dataclass(frozen=True)
class Score:
    seconds: list[float]
    agrees: bool
    note: str
    draws_a_second: float | None = None  # effective ones, over the whole call
    relative_error: float | None = None  # of that, were the unknowns independent


def answers(runs, key):
    return np.array([run["answer"][key] for run in runs], dtype=float)


def times(runs):
    return np.array([run["seconds"] for run in runs])


def filter_estimates(runs):
    return np.column_stack([answers(runs, "log_evidence"), answers(runs, "means")])


def score_filter(case, runs, peers):
    """Within 6 standard errors of the other peers, by the spread within each peer."""
    ours = filter_estimates(runs)
    means = ", ".join(f"{mean:.3f}" for mean in ours[:, 1:].mean(axis=0))
    note = f"log evidence {ours[:, 0].mean():.2f}; means {means}"
    others = [filter_estimates(peer) for peer in peers if peer is not runs]
    deviations = [e - e.mean(axis=0) for e in map(filter_estimates, peers)]
    freedom = sum(len(d) - 1 for d in deviations)
    if not others or not freedom:
        return Score(list(times(runs)), False, f"{note}; no peer to check against")
    theirs, variance = np.vstack(others), (np.vstack(deviations) ** 2).sum(axis=0) / freedom
    error = np.sqrt(variance * (1 / len(ours) + 1 / len(theirs)))
    agrees = np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 6 * error)
    return Score(list(times(runs)), bool(agrees), note)


def share_matching(values, expected):
    """Within 2%, or both hopeless: implementations overflow to -inf at different sizes of sigma."""
    values, expected = np.maximum(values, -2000), np.maximum(expected, -2000)
    return np.isclose(values, expected, rtol=0.02).mean()


def score_search(case, runs, peers):
    """Matches a plain NumPy filter where that was run, and every peer on the whole sample."""
    at_best, plain = references.search_log_evidence()
    values = np.median(answers(runs, "log_evidence"), axis=0)
    theirs = [np.median(answers(peer, "log_evidence"), axis=0) for peer in peers]
    share = min(share_matching(values[: other.size], other) for other in [plain, *theirs])
    ours_at_best, points = np.median(answers(runs, "paper_point")), answers(runs, "points")
    note = f"{ours_at_best:.2f} at (335, 0.003), NumPy {at_best:.2f}; {share:.0%} of points match"
    if points[0] < cases.SEARCH_POINTS:
        note += f"; scaled from {points[0]:.0f} points"
    agrees = share >= 0.97 and abs(ours_at_best - at_best) <= 2
    return Score(list(times(runs) * cases.SEARCH_POINTS / points), bool(agrees), note)


def seconds_to_effective_draws(runs, effective):
    """A chain pays its warm-up once and is cut or extended; other runs are only ever extended."""
    factor = EFFECTIVE_DRAWS / effective
    if "warmup_seconds" not in runs[0]["answer"]:
        return times(runs) * max(factor, 1)
    warmup = answers(runs, "warmup_seconds")
    return warmup + (times(runs) - warmup) * factor


def score_posterior(case, runs, peers):
    """Over the runs, means within 0.15 reference sd and sds within 15%; no run off by 0.5 sd.

    A peer's runs that end in a false mode are left out, as its user might spot and repeat them.
    """
    means, sds = references.posterior(case)
    found = np.abs((answers(runs, "means") - means) / sds).max(axis=1) <= 1
    lost = int((~found).sum()) if any(runs is peer for peer in peers) and found.sum() > 2 else 0
    runs = [run for run, good in zip(runs, found, strict=True) if good or not lost]
    offsets = (answers(runs, "means") - means) / sds
    effective = 1 / offsets.var(axis=0, ddof=1).mean()
    bias = np.abs(offsets.mean(axis=0)).max()
    width = np.abs(answers(runs, "sds").mean(axis=0) / sds - 1).max()
    agrees = bias <= 0.15 and width <= 0.15 and np.abs(offsets).max() <= 0.5
    note = (
        f"{effective:,.0f} effective draws in {np.median(times(runs)):.3g} s; "
        f"means within {bias:.2f} sd, sds within {width:.0%}"
    )
    note += f"; {lost} more ended in a false mode" if lost else ""
    seconds, rate = seconds_to_effective_draws(runs, effective), effective / np.median(times(runs))
    return Score(list(seconds), bool(agrees), note, rate, np.sqrt(2 / offsets[1:].size))


def score_likelihood(case, runs, peers):
    """Seconds an evaluation. Nine gaps in ten are under a quarter of the exact values' sd.

    That is about 3; plain Heun's gap is 1.2.
    """
    exact, values = references.exact_log_likelihoods(), answers(runs, "log_likelihood")[0]
    median, ninetieth = np.percentile(np.abs(values - exact), [50, 90])
    note = (
        f"median {np.median(values):.2f}, exact {np.median(exact):.2f}; "
        f"gap {median:.2g} at the median, {ninetieth:.2g} at 90%"
    )
    return Score(list(times(runs) / exact.size), bool(ninetieth <= exact.std() / 4), note)
