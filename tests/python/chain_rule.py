"""Builds a posterior a few unknowns at a time, each given those before, so that all of it is known.

An unknown's score is the normal quantile of its place in its own distribution. Scores of exact
draws are standard normal whatever the shape, so a mean and an sd of them can be judged closely.
"""

import numpy as np
from scipy import special, stats

FUNCTIONS = {"exp": np.exp, "log": np.log, "sin": np.sin, "tanh": np.tanh, "abs": np.abs}
FARTHEST = 1e-9  # of a place from 0 or 1, so that a draw on a bound has a finite score
LEAST_SHARE = 0.05  # of a region that is judged; a rarer one has too few draws


def evaluate(expression, values):
    return eval(str(expression), dict(FUNCTIONS), dict(values))


def score_of(place):
    return special.ndtri(np.clip(place, FARTHEST, 1 - FARTHEST))


class ChainRule:
    """Each term is (expression, value, sd), observed once."""

    def __init__(self):
        self.terms, self.priors, self.log_evidence = [], {}, 0.0
        self.scores, self.shares, self._steps = {}, {}, []

    def draw(self, rng, count):
        """Exact draws, and the log of their density over the prior's."""
        draws = {}
        return draws, sum(step(draws, rng, count) for step in self._steps)

    def lead(self, axes, terms=(), regions=(), log_mass=None):
        """One or two unknowns by quadrature, in cells of equal prior mass.

        `axes` maps a name to (prior, low, high, cells). `regions` are conditions whose shares are
        judged. `log_mass` is what summing out later unknowns leaves, as a function of these.
        """
        edges = {
            name: np.linspace(*prior.cdf([low, high]), cells + 1)
            for name, (prior, low, high, cells) in axes.items()
        }
        priors = {name: axis[0] for name, axis in axes.items()}
        middles = [priors[name].ppf((u[1:] + u[:-1]) / 2) for name, u in edges.items()]
        grid = dict(zip(axes, np.meshgrid(*middles, indexing="ij"), strict=True))
        log_likelihood = np.zeros([len(each) for each in middles])
        for mean, value, sd in terms:
            log_likelihood += stats.norm.logpdf(value, evaluate(mean, grid), sd)
        if log_mass:
            log_likelihood += log_mass(grid)
        log_cell = sum(np.log(u[1] - u[0]) for u in edges.values())
        weights = special.softmax(log_likelihood)
        self.log_evidence += special.logsumexp(log_likelihood) + log_cell
        self.terms += terms
        self.priors |= priors
        for axis, (name, u) in enumerate(edges.items()):
            below = np.append(0, np.moveaxis(weights, axis, 0).reshape(u.size - 1, -1).sum(axis=1))
            self.scores[name] = lambda draws, name=name, u=u, below=below: score_of(
                np.interp(priors[name].cdf(draws[name]), u, below.cumsum())
            )
        for region in regions:
            if LEAST_SHARE <= (share := weights[evaluate(region, grid)].sum()) <= 1 - LEAST_SHARE:
                self.shares[region] = share

        def step(draws, rng, count):
            chosen = rng.choice(weights.size, count, p=weights.ravel())
            cells = np.unravel_index(chosen, weights.shape)
            for (name, u), cell in zip(edges.items(), cells, strict=True):
                draws[name] = priors[name].ppf(rng.uniform(u[cell], u[cell + 1]))
            return np.log(weights[cells]) - log_cell

        self._steps.append(step)

    def lead_as_prior(self, name, sd):
        """A normal unknown that no term informs."""
        self.priors[name] = stats.norm(0, sd)
        self.scores[name] = lambda draws: draws[name] / sd

        def step(draws, rng, count):
            draws[name] = rng.normal(0, sd, count)
            return 0

        self._steps.append(step)

    def follow(self, name, mean, sd, reach=1e3, is_log=False, is_positive=False):
        """An unknown, or its log, that is normal given earlier ones, and flat within `reach`.

        If it is cut at 0, the mass that this leaves belongs in its leader's `log_mass`.
        """
        seen, low = f"log({name})" if is_log else name, 0 if is_positive else -reach
        self.priors[name] = (
            stats.loguniform(np.exp(low), np.exp(reach))
            if is_log
            else stats.uniform(low, reach - low)
        )
        self.terms.append((f"{seen} - ({mean})", 0, sd))
        self.log_evidence -= np.log(reach - low)

        def uncut(values):
            return special.ndtr(evaluate(f"({mean}) / ({sd})", values)) if is_positive else 1

        self.scores[name] = lambda draws: (
            -score_of(special.ndtr(evaluate(f"(({mean}) - {seen}) / ({sd})", draws)) / uncut(draws))
        )

        def step(draws, rng, count):
            z, spread = -special.ndtri(rng.random(count) * uncut(draws)), evaluate(sd, draws)
            value = evaluate(mean, draws) + spread * z
            draws[name] = np.exp(value) if is_log else value
            return stats.norm.logpdf(z) - np.log(spread * uncut(draws) / (reach - low))

        self._steps.append(step)

    def under_one_scale(self, axis, names, paths, design, y, noise):
        """The unknowns `s * paths @ w`, for standard normal w, seen as `design @ unknowns`.

        `axis` is that of s, as in `lead`. The caller states their priors and the observations.
        """
        left, gains, right = np.linalg.svd(design @ paths / noise[:, None])
        seen, basis = left.T @ (y / noise), paths @ right.T

        def given(s):
            """The means and variances of `right @ w`, which are independent."""
            variances = 1 / (1 + np.outer(s, gains) ** 2)
            return np.outer(s, gains) * seen * variances, variances

        def log_mass(grid):
            sds = given(grid["s"])[1] ** -0.5
            return stats.norm.logpdf(seen, 0, sds).sum(axis=1) - np.log(noise).sum()

        def score(draws, name, row):
            means, variances = given(draws["s"])
            return (draws[name] / draws["s"] - means @ row) / np.sqrt(variances @ row**2)

        def step(draws, rng, count):
            means, variances = given(draws["s"])
            w = rng.normal(means, np.sqrt(variances))
            draws.update(zip(names, draws["s"] * (basis @ w.T), strict=True))
            own = stats.norm.logpdf(w, means, np.sqrt(variances))
            return (own - stats.norm.logpdf(w)).sum(axis=1)

        self.lead({"s": axis}, log_mass=log_mass)
        for name, row in zip(names, basis, strict=True):
            self.scores[name] = lambda draws, name=name, row=row: score(draws, name, row)
        self._steps.append(step)
