"""The Kalman error model of x' = A x under Euler with Heun, as one dense Gaussian.

There is no recursion on covariances: the whole path is conditioned on the data at once.
"""

import numpy as np
from scipy import stats

ALONG_ESTIMATE, ALONG_BEND = 0.5, 0.7


def step_noise(number, hA, x, scale):
    """Columns whose outer products sum to the covariance that step `number` (from 1) adds at x."""
    local = hA @ hA @ x / 2
    bend = np.sqrt(2 * number - 1) * hA @ local
    return scale * np.column_stack([ALONG_ESTIMATE * local, ALONG_BEND * bend])


class DenseGaussian:
    """Each state is `mean + loadings z`, for one standard normal z over all steps."""

    def __init__(self, A, x0, step, t, y, H, cov, scale, jumps=None):
        """`jumps` maps a step's number to the matrix and offset that apply after it."""
        hA, self.y, self.H, self.cov = step * np.asarray(A), y, H, cov
        heun = np.eye(len(x0)) + hA + hA @ hA / 2
        mean, loadings = np.array(x0, float), np.zeros((len(x0), 0))
        self.means, self.loadings, number, z = [], [], 0, np.zeros(0)
        for time in t:
            while number < round(time / step):
                number += 1
                corrected = mean + loadings[:, : z.size] @ z
                noise = step_noise(number, hA, corrected, scale)
                mean, loadings = heun @ mean, np.hstack([heun @ loadings, noise])
                if jumps and number in jumps:
                    matrix, offset = jumps[number]
                    mean, loadings = matrix @ mean + offset, matrix @ loadings
            self.means.append(mean)
            self.loadings.append(loadings)
            z = self._posterior_of_z()[0]

    def _path(self):
        width = self.loadings[-1].shape[1]
        padded = [np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in self.loadings]
        return np.concatenate(self.means), np.vstack(padded)

    def _data(self):
        """The residuals so far, their loadings, and their covariance."""
        rows = np.eye(len(self.means))
        y = self.y[: len(rows)].ravel()
        seen = ~np.isnan(y)
        H, (mean, loadings) = np.kron(rows, self.H)[seen], self._path()
        noise = np.kron(rows, self.cov)[np.ix_(seen, seen)]
        return y[seen] - H @ mean, H @ loadings, H @ loadings @ loadings.T @ H.T + noise

    def _posterior_of_z(self):
        residual, loadings, cov = self._data()
        gain = np.linalg.solve(cov, loadings).T
        return gain @ residual, np.eye(len(gain)) - gain @ loadings

    def log_likelihood(self):
        residual, _, cov = self._data()
        return stats.multivariate_normal.logpdf(residual, cov=cov)

    def posterior(self):
        """The mean and covariance of the states at all times, time after time."""
        (mean, loadings), (z, z_cov) = self._path(), self._posterior_of_z()
        return mean + loadings @ z, loadings @ z_cov @ loadings.T
