"""The Kalman error model of x' = A x under Euler with Heun, as one dense Gaussian.

There is no recursion on covariances: the whole path is conditioned on the data at once.
"""

import numpy as np
from scipy import stats

SPREAD = 0.3


class DenseGaussian:
    """Each state is `mean + loadings z`, for one standard normal z: the drift, then all noise."""

    def __init__(self, A, x0, step, t, y, H, cov, scale, jumps=None):
        """`jumps` maps a step's number to the matrix and offset that apply after it."""
        hA, self.y, self.H, self.cov = step * np.asarray(A), y, H, cov
        heun = np.eye(len(x0)) + hA + hA @ hA / 2
        mean, loadings = np.array(x0, float), np.zeros((len(x0), 1))
        self.means, self.loadings, number, z = [], [], 0, np.zeros(1)
        for time in t:
            while number < round(time / step):
                number += 1
                local = scale * SPREAD * hA @ hA @ (mean + loadings[:, : z.size] @ z) / 2
                mean = heun @ mean
                loadings = np.column_stack([heun @ loadings, local, hA @ local])
                loadings[:, 0] += hA @ local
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
