"""The delta method for a fit whose step baselines have too many jumps to perturb one at a time.

Such a fit has delta-method draws only for its coefficients, along which the baselines follow their conditional mean.
The baselines' remaining variance, given the coefficients, comes from each estimate's derivatives in their jumps. It
adds one more draw, or two for a pair of estimates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesclust.results.quantity import DELTA_STEP
from frequentist.arrays import Array
from frequentist.survival.baseline_noise import Noise


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of some estimates.

    `along` (estimates, directions) holds those along the fit's delta-method directions, and `slopes` (estimates, steps)
    those in the baselines' steps.
    """

    along: Array
    slopes: sparse.csr_array

    @classmethod
    def joined(cls, parts: Sequence["Derivatives"]) -> "Derivatives":
        """Stack the derivatives of all the `parts`."""
        if len(parts) == 1:
            return parts[0]
        return cls(np.vstack([part.along for part in parts]), sparse.vstack([part.slopes for part in parts], "csr"))

    def take(self, rows: Array) -> "Derivatives":
        """Return the derivatives of the estimates at these `rows`."""
        return Derivatives(self.along[rows], self.slopes[rows])

    def combined(self, weights: sparse.csr_array) -> "Derivatives":
        """Return the derivatives of weighted sums of the estimates, with `weights` (sums, estimates)."""
        return Derivatives(weights @ self.along, weights @ self.slopes)

    def __add__(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(self.along + other.along, self.slopes + other.slopes)

    def draws(self, estimate: Array, noise: Noise) -> Array:
        """Return draws (2 + directions, estimates) with the right variances, but not the right covariances."""
        steps = np.vstack([np.zeros(len(estimate)), self.along.T, np.sqrt(noise(self.slopes))])
        return _stepped(estimate, steps)


@dataclass(frozen=True)
class CurveErrors:
    """The delta method for risk curves.

    `at` maps case indices and (times,) to the curves' `Derivatives`, ordered by case and then by time. `noise` maps
    their `slopes` to the variance due to the baselines.
    """

    at: Callable[[Array, Array], Derivatives]
    noise: Noise


def paired_draws(estimates: Array, first: Derivatives, second: Derivatives, noise: Noise) -> Array:
    """Return draws (3 + directions, 2, pairs) of `estimates` (2, pairs), with the right covariance in each pair."""
    of_first = noise(first.slopes)
    of_second = noise(second.slopes)
    covariance = (of_first + of_second - noise(first.slopes - second.slopes)) / 2
    along = np.stack([first.along.T, second.along.T], axis=1)
    return _stepped(
        estimates, np.vstack([np.zeros((1, *estimates.shape)), along, pair_root(of_first, of_second, covariance)])
    )


def pair_root(first: Array, second: Array, covariance: Array) -> Array:
    """Return the Cholesky root (2 directions, 2, ...) for pairs that have these variances and this `covariance`."""
    sd = np.sqrt(first)
    shared = covariance / np.where(sd > 0, sd, np.inf)
    return np.array([[sd, shared], [np.zeros(sd.shape), np.sqrt(np.maximum(second - shared**2, 0.0))]])


def _stepped(estimate: Array, steps: Array) -> Array:
    return estimate + DELTA_STEP * steps
