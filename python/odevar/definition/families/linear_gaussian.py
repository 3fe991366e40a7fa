"""The paper's observation of all columns at once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.checks import finite_array, shown
from odevar.base.frozen import Frozen
from odevar.exceptions import InputError


class LinearGaussian(Frozen):
    """y ~ N(H x, cov). The rows of H follow the data's columns.

    `cov` is a matrix, one variance for each row, or one variance for all. Shapes that do not
    agree, or a `cov` that is not positive definite, raise `InputError`.

    >>> import odevar as ov
    >>> ov.LinearGaussian([[1, 0]], cov=0.25)
    LinearGaussian(H=[[1.0, 0.0]], cov=[[0.25]])
    """

    def __init__(self, H: ArrayLike, cov: ArrayLike) -> None:
        self.H = np.atleast_2d(finite_array(H, "LinearGaussian: H"))
        if self.H.ndim != 2 or not self.H.size:
            raise InputError(
                f"LinearGaussian: H has shape {self.H.shape}. Give a matrix with a row for each "
                "data column and a column for each state."
            )
        given, rows = finite_array(cov, "LinearGaussian: cov"), len(self.H)
        if given.shape not in ((), (rows,), (rows, rows)):
            raise InputError(
                f"LinearGaussian: H has {rows} rows, so cov must have shape ({rows}, {rows}), "
                f"not {given.shape}."
            )
        self.cov = given if given.ndim == 2 else np.eye(rows) * given
        self.is_diagonal = np.count_nonzero(self.cov) == np.count_nonzero(np.diag(self.cov))
        self._check_covariance()
        if not np.array_equal(self.cov, self.cov.T):
            self.cov = (self.cov + self.cov.T) / 2
        self._freeze()

    def _check_covariance(self) -> None:
        variances = np.diag(self.cov)
        if (variances <= 0).any():
            raise InputError(
                "LinearGaussian: cov is not positive definite, as it has the variance "
                f"{variances.min():g} on its diagonal. Every variance must be positive."
            )
        if self.is_diagonal:
            return
        correlation = self.cov / np.outer(np.sqrt(variances), np.sqrt(variances))
        if np.abs(correlation - correlation.T).max() > 1e-8:
            raise InputError("LinearGaussian: cov is not symmetric. Make it equal its transpose.")
        if np.linalg.eigvalsh(correlation)[0] <= 1e-14:
            raise InputError(
                "LinearGaussian: cov is not positive definite. Reduce the entries off its "
                "diagonal, or drop a column that the others determine."
            )

    def column_names(self, states: Sequence[str]) -> list[str]:
        """Names for simulated columns: the states' if each row sees just its own state."""
        rows, columns = self.H.shape
        if rows == columns and np.count_nonzero(self.H) == np.count_nonzero(np.diag(self.H)):
            return list(states)
        return [f"y{row + 1}" for row in range(rows)]

    def __repr__(self) -> str:
        return f"LinearGaussian(H={shown(self.H.tolist())}, cov={shown(self.cov.tolist())})"
