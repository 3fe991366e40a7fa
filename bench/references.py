"""Answers that contenders are checked against, by plain NumPy and SciPy."""

from functools import cache

import numpy as np
from scipy import optimize, special, stats

import cases


@cache
def exact_log_likelihoods():
    case = cases.LIKELIHOOD

    def rhs(x, theta):
        return np.ravel(case.rhs(x.reshape(2, -1), theta))

    theta = cases.likelihood_parameters().T
    x = cases.accurate_solution(rhs, np.repeat(case.x0, theta.shape[1]), theta, case.t)
    means = case.gain * x.reshape(len(case.t), 2, -1)
    return stats.norm.logpdf(case.data()[..., None], means, case.noise_sd).sum(axis=(0, 1))


def plain_filter(case, shape, scale, rng):
    """The log evidence and the parameters' means, by Algorithm 2, or 1 if nothing is unknown."""
    draws = [prior.rvs(case.particles, random_state=rng) for prior in case.priors.values()]
    theta = np.array(draws or [[value] for value in case.truth.values()])
    x = np.outer(case.x0, np.ones(theta.shape[1]))
    sigma, evidence = np.zeros((2, case.particles)), 0.0
    for steps, y in zip(case.steps_before_each_observation(), case.data(), strict=True):
        for m in rng.gamma(shape, scale, (steps, case.particles)):
            euler = x + case.step * np.array(case.rhs(x, theta))
            heun = (x + euler + case.step * np.array(case.rhs(euler, theta))) / 2
            x, sigma = euler, m * sigma + np.abs(heun - euler)
        sd = np.hypot(case.noise_sd, case.gain * sigma)
        log_weights = stats.norm.logpdf(y[:, None], case.gain * x, sd).sum(axis=0)
        log_weights[np.isnan(log_weights)] = -np.inf
        evidence += special.logsumexp(log_weights) - np.log(case.particles)
        if not np.isfinite(evidence):
            return -np.inf, np.nan
        chosen = rng.choice(case.particles, case.particles, p=special.softmax(log_weights))
        sigma = sigma[:, chosen]
        if draws:
            x, theta = x[:, chosen], theta[:, chosen]
    return evidence, theta.mean(axis=1)


def plain_log_evidence(shape, scale, rng, case=cases.SEARCH):
    return plain_filter(case, shape, scale, rng)[0]


@cache
def joint_filter(name):
    case = cases.FILTERS[name]
    with np.errstate(all="ignore"):
        return plain_filter(case, case.shape, case.scale, np.random.default_rng(0))


@cache
def search_log_evidence(points=40):
    """(at the paper's point, at the first points of the sample)"""
    rng, (rows, columns) = np.random.default_rng(0), cases.search_sample()
    pairs = zip(cases.SEARCH_SHAPES[rows], cases.SEARCH_SCALES[columns], strict=True)
    with np.errstate(all="ignore"):
        sample = [plain_log_evidence(*pair, rng) for pair in list(pairs)[:points]]
    at_best = [plain_log_evidence(cases.SEARCH.shape, cases.SEARCH.scale, rng) for _ in range(5)]
    return np.median(at_best), np.array(sample)


def ring_residuals(case, log_rates, steps=4):
    """Whitened residuals of the data and the prior for each row of log_rates, by RK4."""
    rates, h = np.exp(log_rates), 1 / steps
    x, residuals = np.full(rates.shape, cases.RING_START), [log_rates / cases.RING_PRIOR_SD]
    for y in np.column_stack(list(case.data.values())):
        for _ in range(steps):
            k1 = cases.ring(x, rates)
            k2 = cases.ring(x + h / 2 * k1, rates)
            k3 = cases.ring(x + h / 2 * k2, rates)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + cases.ring(x + h * k3, rates))
        residuals.append((x - y) / cases.RING_NOISE_SD)
    return np.concatenate(residuals, axis=-1)


def ring_posterior(case, draws=20_000, least_effective=2000):
    """Importance sampling from a Student t with the curvature at the mode."""
    size = len(case.priors)

    def jacobian(z, delta=1e-7):
        return (ring_residuals(case, z + delta * np.eye(size)) - ring_residuals(case, z)).T / delta

    fit = optimize.least_squares(lambda z: ring_residuals(case, z), np.zeros(size), jacobian)
    # In many dimensions, few degrees of freedom would put most draws far from the posterior.
    shape, df = np.linalg.inv(fit.jac.T @ fit.jac), max(50, 10 * size)
    centre, rng = fit.x, np.random.default_rng(0)

    def sample(count):
        proposal = stats.multivariate_t(centre, shape, df=df, seed=rng)
        z = proposal.rvs(count)
        misfit = [(ring_residuals(case, part) ** 2).sum(axis=1) for part in np.split(z, 100)]
        return z, -np.concatenate(misfit) / 2 - proposal.logpdf(z)

    for _ in range(2):  # from the mode to the mean, by the slope of the log weights
        z, log_weights = sample(draws // 4)
        centre = centre + (log_weights - log_weights.mean()) @ (z - centre) / len(z)
    z, log_weights = sample(draws)
    weights = special.softmax(log_weights)
    if not (effective := 1 / (weights @ weights)) >= least_effective:
        raise RuntimeError(f"the reference for {size} species has {effective:.0f} effective draws")
    means = weights @ np.exp(z)
    return means, np.sqrt(weights @ (np.exp(z) - means) ** 2)


@cache
def posterior(name):
    """(means, sds)"""
    if name in cases.RINGS:
        return ring_posterior(cases.RINGS[name])
    return tuple(np.array(values) for values in cases.REFERENCE_POSTERIORS[name])
