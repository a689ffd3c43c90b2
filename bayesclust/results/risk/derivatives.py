"""A plain fit's values to first order, where its baselines have too many steps for each to have a draw.

Such a fit has draws only for its coefficients, and the baselines move with those as they are expected to. What is left
of the baselines' error comes from each value's slopes in their steps. It makes one more draw, or two for a pair.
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
    """How some things change: `along` (things, directions) the fit's draws, and by `slopes` (things, steps)."""

    along: Array
    slopes: sparse.csr_array

    @classmethod
    def joined(cls, parts: Sequence["Derivatives"]) -> "Derivatives":
        """Return the things of all the `parts`, one after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(np.vstack([part.along for part in parts]), sparse.vstack([part.slopes for part in parts], "csr"))

    def take(self, rows: Array) -> "Derivatives":
        """Return these things."""
        return Derivatives(self.along[rows], self.slopes[rows])

    def combined(self, weights: sparse.csr_array) -> "Derivatives":
        """Return the sums of the things that have these `weights` (sums, things)."""
        return Derivatives(weights @ self.along, weights @ self.slopes)

    def __add__(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(self.along + other.along, self.slopes + other.slopes)

    def draws(self, estimate: Array, noise: Noise) -> Array:
        """Return (2 + directions, things), which give each thing its error, but no two things their covariance."""
        steps = np.vstack([np.zeros(len(estimate)), self.along.T, np.sqrt(noise(self.slopes))])
        return _stepped(estimate, steps)


@dataclass(frozen=True)
class CurveErrors:
    """`at` takes cases' numbers and (times,) to the `Derivatives` of their curves, by case and then by time."""

    at: Callable[[Array, Array], Derivatives]
    noise: Noise


def paired_draws(estimates: Array, first: Derivatives, second: Derivatives, noise: Noise) -> Array:
    """Return (3 + directions, 2, things), which also give the two `estimates` (2, things) of each their covariance."""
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
