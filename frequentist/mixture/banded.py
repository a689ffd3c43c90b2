"""Solving with a tridiagonal information matrix that has a dense border."""

import numpy as np
from scipy.linalg import lapack

from frequentist.arrays import Array
from frequentist.mixture.likelihood import Evaluation


class Bordered:
    """The factorised information. `schur` is the information of the coefficients with H profiled out."""

    def __init__(self, at: Evaluation) -> None:
        diagonal = at.diagonal + np.append(0.0, at.coupling) + np.append(at.coupling, 0.0)
        # LAPACK's wrapper refuses a matrix of size one, so a detached unit row is always appended.
        self._pivots, self._multipliers, failed = lapack.dpttrf(np.append(diagonal, 1.0), np.append(-at.coupling, 0.0))
        if failed or not np.isfinite(self._pivots).all():
            raise np.linalg.LinAlgError("the information in H is not positive definite")
        self.drag = self.solve(at.border)
        self.schur = at.corner - at.border.T @ self.drag

    def solve(self, right: Array) -> Array:
        """Solve with the tridiagonal block alone."""
        if not right.size:
            return right
        padded = np.zeros((len(right) + 1, right.size // len(right)), order="F")
        padded[:-1] = right.reshape(len(right), -1)
        return lapack.dpttrs(self._pivots, self._multipliers, padded, overwrite_b=True)[0][:-1].reshape(right.shape)

    def inverse_at(self, knots: Array) -> Array:
        """Return the tridiagonal block's inverse at these sorted rows and columns, in linear time."""
        ratio = np.maximum(-self._multipliers, 1e-300)
        bands = np.stack([np.append(0.0, -(ratio**2)), np.ones(len(self._pivots))])
        diagonal = lapack.dtbtrs(bands, 1 / self._pivots[:, None], uplo="U")[0][knots, 0]
        decay = np.append(0.0, np.cumsum(np.log(ratio)))[knots]
        later = np.maximum.outer(np.arange(len(knots)), np.arange(len(knots)))
        return diagonal[later] * np.exp(decay[later] - decay[np.minimum.outer(*[np.arange(len(knots))] * 2)])
