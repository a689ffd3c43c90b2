"""Coefficients whose estimates are infinite, and the model that is left when they are there.

If moving beta or gamma in some direction lowers no term of equation 3.3, it does so whatever the random effects are.
So such directions are those of a regression that ignores the subjects, and of Cox's model, both of which are concave
and cheap. Newton's method follows them until nothing is left to gain, and the information there is zero along them.

The joint model is then fitted with those directions held where Newton's method left them, as an offset. That is the
limit of the likelihood to within rounding, so the other parameters have their usual estimates and errors.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from frequentist.arrays import Array
from frequentist.joint.cohort import opening_times
from frequentist.joint.paper.data import Cohort
from frequentist.joint.start import pooled_regression
from frequentist.numerics.newton import Maximum, maximise
from frequentist.survival.cox import Cox

# A direction with less information than this is infinite. For orthonormal columns it is a standard error of 100.
NO_INFORMATION = 1e-4
# An offset with a wider range than this is shrunk, so that its exponential cannot overflow.
WIDEST_OFFSET = 100.0
# In standardised units, a column that an infinite direction moves by less than this is not part of it.
DIRECTION_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Directions:
    """One vector of coefficients, as ``held + free @ (what is left to estimate)``.

    Attributes
    ----------
    infinite : (coefficients, infinite directions)
    free : (coefficients, the other directions)
        Together they are an orthonormal basis.
    held : (coefficients,)
        A point far out in the infinite directions.
    is_at_limit
        False where a continuous covariate orders the outcomes so finely that no finite point stands for the limit.
        Every direction then counts as infinite.
    """

    infinite: Array
    free: Array
    held: Array
    is_at_limit: bool = True

    @classmethod
    def all_free(cls, size: int) -> "Directions":
        """Return the directions of coefficients that are all finite."""
        return cls(np.zeros((size, 0)), np.eye(size), np.zeros(size))

    @classmethod
    def at(cls, maximum: Maximum, design: Array) -> "Directions":
        """Read the directions from the end of a search. `design` is (rows, coefficients)."""
        values, vectors = np.linalg.eigh(maximum.information)
        infinite = vectors[:, values < NO_INFORMATION]
        if not maximum.converged and maximum.diverging.any():
            # A covariate that puts all the events in order overflows before its information vanishes.
            infinite = linalg.orth(np.column_stack([infinite, maximum.diverging]), rcond=DIRECTION_TOLERANCE)
        if not infinite.size:
            return cls.all_free(len(values))
        held = infinite @ (infinite.T @ maximum.x)
        width = np.ptp(design @ held)
        if maximum.converged and width <= WIDEST_OFFSET:
            return cls(infinite, linalg.null_space(infinite.T), held)
        shrunk = held * WIDEST_OFFSET / max(width, WIDEST_OFFSET)
        return cls(np.eye(len(values)), np.zeros((len(values), 0)), shrunk, is_at_limit=False)


@dataclass(frozen=True)
class Separation:
    """The directions of the `marker`'s coefficients and of the `hazard`'s. Most cohorts have no infinite one."""

    marker: Directions
    hazard: Directions

    @classmethod
    def of(cls, cohort: Cohort) -> "Separation":
        """Find a cohort's infinite directions."""
        return cls(_marker_directions(cohort), _hazard_directions(cohort))

    @property
    def exists(self) -> bool:
        """Whether any coefficient is infinite."""
        return bool(self.marker.infinite.size or self.hazard.infinite.size)

    def limiting_cohort(self, cohort: Cohort) -> Cohort:
        """Return the cohort with columns for the free directions alone, and the others as offsets."""
        if not self.exists:
            return cohort
        marker = cohort.marker
        return replace(
            cohort,
            marker=replace(
                marker, fixed=marker.fixed @ self.marker.free, offset=marker.fixed_predictor(self.marker.held)
            ),
            covariates=cohort.covariates @ self.hazard.free,
            offset=cohort.log_relative_risk(self.hazard.held),
        )

    def embedding(self, n_others: int) -> Array:
        """Return the derivative of (beta, gamma, and `n_others` more) in the same vector of the limiting cohort."""
        return linalg.block_diag(self.marker.free, self.hazard.free, np.eye(n_others))

    def in_full(self, limiting: Array) -> Array:
        """Return theta, from that of the limiting cohort."""
        n_others = len(limiting) - self.marker.free.shape[1] - self.hazard.free.shape[1]
        held = np.concatenate([self.marker.held, self.hazard.held, np.zeros(n_others)])
        return held + self.embedding(n_others) @ limiting

    def in_limit(self, theta: Array) -> Array:
        """Return the limiting cohort's theta. This undoes `in_full`."""
        n_others = len(theta) - len(self.marker.held) - len(self.hazard.held)
        return theta @ self.embedding(n_others)


def _marker_directions(cohort: Cohort) -> Directions:
    marker = cohort.marker
    if not marker.family.can_separate:
        return Directions.all_free(marker.fixed.shape[1])
    return Directions.at(pooled_regression(marker), marker.fixed)


def _hazard_directions(cohort: Cohort) -> Directions:
    covariates = cohort.covariates
    if not covariates.shape[1]:
        return Directions.all_free(0)
    outcome = replace(cohort.outcome, entry=opening_times(cohort.outcome.start))
    cox = Cox(outcome, covariates, cohort.stratum, cohort.stratum.max() + 1, offset=0.0, efron=False)
    with np.errstate(all="ignore"):
        return Directions.at(maximise(cox.evaluate, np.zeros(covariates.shape[1])), covariates)
