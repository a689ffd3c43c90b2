"""Ordered grades, such as none, mild and severe."""

from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType

import numpy as np
from scipy.special import expit, logit

from frequentist.arrays import Array
from frequentist.joint.families.base import (
    Ancillary,
    AncillaryDerivatives,
    ArrayOperations,
    Derivatives,
    Family,
    is_count,
    register,
)

# This stands for the infinite thresholds below the first grade and above the last.
OUTER_THRESHOLD = 200.0


@register
@dataclass(frozen=True)
class Ordinal(Family):
    """The cumulative logit: P(y <= j) = expit(c_j - eta), for grades numbered from 0. Phi is the thresholds c.

    A higher eta means a higher grade, as in R's ``polr``. With l and u the thresholds below and above the grade seen,

        f = expit(u - eta) - expit(l - eta) = expit(u - eta) expit(eta - l) {1 - exp(l - u)}.

    Attributes
    ----------
    levels
        The grades' names, in order.
    """

    name = "ordinal"
    ratio = "odds ratio"
    rule = "one of its levels"
    takes_trials = False
    takes_labels = False
    is_standardised = False
    is_graded = True
    interval_scale = "identity"

    levels: tuple[str, ...] = ()

    @property
    def ancillary(self) -> tuple[Ancillary, ...]:
        return tuple(Ancillary(f"threshold({below}|{above})", "threshold") for below, above in pairwise(self.levels))

    def with_levels(self, names: tuple[str, ...]) -> Family:
        return Ordinal(names)

    def first_phi(self, y: Array) -> Array:
        # The half keeps the thresholds apart in a resample that lacks a grade.
        counts = np.bincount(y.astype(int), minlength=len(self.levels)) + 0.5
        return logit(np.cumsum(counts)[:-1] / counts.sum())

    def _thresholds_about(self, xp: ModuleType, y: Array, phi: Array) -> tuple[Array, Array]:
        """Return l and u, in y's shape."""
        outer = np.array([OUTER_THRESHOLD])
        thresholds = xp.concatenate([-outer, phi, outer])
        grade = y.astype("int64")
        return thresholds[grade], thresholds[grade + 1]

    def log_density(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        lower, upper = self._thresholds_about(ops.xp, y, phi)
        return ops.xp.log1p(-ops.xp.exp(lower - upper)) - ops.softplus(eta - upper) - ops.softplus(lower - eta)

    def eta_derivatives(self, y: Array, trials: Array, eta: Array, phi: Array) -> Derivatives:
        lower, upper = self._thresholds_about(np, y, phi)
        below = expit(lower - eta)
        above = expit(eta - upper)
        return Derivatives(below - above, below * (1 - below) + above * (1 - above))

    def phi_derivatives(self, y: Array, eta: Array, phi: Array, weights: Array) -> AncillaryDerivatives:
        lower, upper = self._thresholds_about(np, y, phi)
        below = expit(lower - eta)
        above = expit(eta - upper)
        below_slope = below * (1 - below)
        above_slope = above * (1 - above)
        gap_score = 1 / np.expm1(upper - lower)
        gap_information = weights * gap_score * (1 + gap_score)

        scores = []
        crosses = []
        information = np.zeros((len(phi), len(phi)))
        for j in range(len(phi)):
            is_upper = y == j
            is_lower = y == j + 1
            scores.append(is_upper * (above + gap_score) - is_lower * (below + gap_score))
            slope = is_upper * above_slope + is_lower * below_slope
            crosses.append(-slope)
            information[j, j] = (weights * slope + (is_upper | is_lower) * gap_information).sum()
            if j > 0:
                information[j, j - 1] = information[j - 1, j] = -(is_upper * gap_information).sum()
        return AncillaryDerivatives(scores, crosses, information)

    def mean(self, eta: Array, phi: Array) -> Array:
        return expit(eta[..., None] - phi).sum(axis=-1)

    def spread(self, eta: Array, phi: Array) -> Array:
        # The square of a grade is the sum of 2 j + 1 over the thresholds j that it exceeds.
        mean_square = expit(eta[..., None] - phi) @ (2 * np.arange(len(phi)) + 1)
        return np.sqrt(np.maximum(mean_square - self.mean(eta, phi) ** 2, 0.0))

    def cdf(self, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        _, upper = self._thresholds_about(np, np.minimum(y, len(phi)), phi)
        return expit(upper - eta)

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array, phi: Array) -> Array:
        return np.searchsorted(phi, rng.logistic(eta))

    def link(self, mean: float) -> float:
        # The thresholds carry the mean.
        return 0.0

    def is_valid(self, y: Array, trials: Array) -> Array:
        return is_count(y) & (y < len(self.levels))
