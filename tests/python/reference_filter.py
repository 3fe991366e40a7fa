"""The paper's model in plain NumPy, for Euler's method with Heun's as the estimate."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp


@dataclass
class Case:
    rhs: object  # (t, x, theta), with x as (states, particles)
    x0: list
    step: float
    t: np.ndarray  # sorted, and the last one on the grid
    y: np.ndarray
    H: np.ndarray
    cov: np.ndarray


class Particles:
    """Each holds x and sigma at both ends of its latest step, and its own theta."""

    def __init__(self, case, error, theta, rng):
        self.case, self.error, self.theta, self.rng = case, error, theta, rng
        self.steps = 0
        self.x = self.old_x = np.outer(case.x0, np.ones(theta.size))
        self.sigma = self.old_sigma = np.reshape(error.sigma0, (-1, 1)) * np.ones_like(self.x)

    def take_step(self):
        h, t = self.case.step, self.steps * self.case.step
        slope = np.array(self.case.rhs(t, self.x, self.theta))
        euler = self.x + h * slope
        heun = self.x + h / 2 * (slope + self.case.rhs(t + h, euler, self.theta))
        size = self.x.shape if self.error.structure == "diagonal" else self.theta.size
        multiplier = self.rng.gamma(self.error.shape, self.error.scale, size)
        self.old_x, self.old_sigma = self.x, self.sigma
        self.x, self.sigma = euler, multiplier * self.sigma + np.abs(heun - euler)
        self.steps += 1

    def at(self, time):
        while self.steps < time / self.case.step - 1e-9:
            self.take_step()
        back = self.steps - time / self.case.step
        x = self.x + back * (self.old_x - self.x)
        return x, self.sigma + back * (self.old_sigma - self.sigma)

    def keep(self, chosen):
        for name in ("x", "old_x", "sigma", "old_sigma", "theta"):
            setattr(self, name, getattr(self, name)[..., chosen])


def log_density(case, y, x, sigma):
    seen = ~np.isnan(y)
    H = case.H[seen]
    cov = case.cov[np.ix_(seen, seen)] + np.einsum("is,js,sp->pij", H, H, sigma**2)
    residual = y[seen] - x.T @ H.T
    square = np.sum(residual * np.linalg.solve(cov, residual[..., None])[..., 0], axis=1)
    return -0.5 * (square + np.linalg.slogdet(2 * np.pi * cov)[1])


def run_filter(case, error, theta, seed=0):
    """Each observation's share of the log evidence, its effective share, and the final theta."""
    rng = np.random.default_rng(seed)
    particles, shares, effective = Particles(case, error, theta, rng), [], []
    for time, y in zip(case.t, case.y, strict=True):
        log_weights = log_density(case, y, *particles.at(time))
        shares.append(logsumexp(log_weights) - np.log(theta.size))
        weights = np.exp(log_weights - logsumexp(log_weights))
        effective.append(1 / np.sum(weights**2) / theta.size)
        particles.keep(rng.choice(theta.size, theta.size, p=weights))
    return np.array(shares), np.array(effective), particles.theta


def prior_paths(case, error, theta, seed=0):
    """No resampling: sigma as (times, states, paths), and the log likelihood up to each time."""
    particles = Particles(case, error, theta, np.random.default_rng(seed))
    states = [particles.at(time) for time in case.t]
    densities = [log_density(case, y, *state) for y, state in zip(case.y, states, strict=True)]
    return np.array([sigma for _, sigma in states]), np.cumsum(densities, axis=0)
