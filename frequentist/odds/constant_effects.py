"""Holding some of an odds model's coefficients constant, by pooling them over the times. Not from the papers.

With xi_t the estimates at time t, V_t their covariance, and C xi the coefficients to hold, each pooled value is

    theta_a = sum_t w_ta (C xi_t)_a,    w_ta proportional to 1 / (C V_t C')_aa.

The other coefficients then move as they would in one step of a fit under that constraint:

    xi_t + V_t C' (C V_t C')^-1 (theta - C xi_t).

So an intercept stays right when a covariate is far from zero. Both steps are linear, and carry the covariance between
times with them. The weights leave that covariance out, since using it would give noisy and negative weights.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array


@dataclass(frozen=True)
class Pooling:
    """The map from estimates at single times to pooled ones.

    Attributes
    ----------
    contrasts : (held, size)
        C.
    weights : (times, held)
        w_ta. They are 0 at a time that is left out, whose estimates are left as they are.
    gains : (times, size, held)
        V_t C' (C V_t C')^-1.
    """

    contrasts: Array
    weights: Array
    gains: Array

    @classmethod
    def of(cls, contrasts: Array, covariances: Array, is_usable: Array, is_moved: Array) -> "Pooling":
        """Return the map for `covariances` (times, size, size), over the times that are marked as usable.

        Only the parameters that are marked in `is_moved` (size,) change.
        """
        weights = np.zeros((len(covariances), len(contrasts)))
        gains = np.zeros((len(covariances), *contrasts.T.shape))
        for time in np.flatnonzero(is_usable):
            cross = covariances[time] @ contrasts.T
            own = contrasts @ cross
            weights[time] = 1 / np.diag(own)
            gains[time] = is_moved[:, None] * np.linalg.solve(own, cross.T).T
        return cls(contrasts, weights / weights.sum(axis=0), gains)

    def apply(self, estimates: Array) -> Array:
        """Pool `estimates`, which are (..., times, size)."""
        used = self.weights.any(axis=1)
        held = estimates[..., used, :] @ self.contrasts.T
        pooled = (self.weights[used] * held).sum(axis=-2, keepdims=True)
        moved = estimates.copy()
        moved[..., used, :] += np.einsum("tpa,...ta->...tp", self.gains[used], pooled - held)
        return moved

    def covariance(self, covariance: Array) -> Array:
        """Return the pooled estimates' covariance, from the joint covariance of all times' estimates."""

        def on_each_row(matrix: Array) -> Array:
            return self.apply(matrix.reshape(len(matrix), len(self.weights), -1)).reshape(matrix.shape)

        return on_each_row(on_each_row(covariance).T)
