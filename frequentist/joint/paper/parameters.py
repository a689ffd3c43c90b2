"""The paper's parameters, by name and as the vector theta."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, Span
from frequentist.numerics.covariance import from_triangle, to_triangle

# The smallest variance allowed, in standardised units. An estimate at this bound is effectively zero.
MIN_VARIANCE = 1e-6
# No step divides a variance by more than this.
LARGEST_VARIANCE_FALL = 5


@dataclass(frozen=True)
class Parameters:
    """All that is estimated but the baseline hazard.

    Attributes
    ----------
    beta : (fixed,)
        The marker's coefficients.
    gamma : (covariates,)
        The hazard's coefficients.
    psi : (associated,)
        The log hazard ratio of each random term that enters the hazard.
    covariance : (terms, terms)
        Of the random effects.
    dispersion
        1 if the family has none.
    """

    beta: Array
    gamma: Array
    psi: Array
    covariance: Array
    dispersion: float


@dataclass(frozen=True)
class Layout:
    """Where each block of `Parameters` lies in theta. Saved results depend on this order.

    The covariance is there as its lower triangle, row by row. The dispersion's block is empty if the family has none.
    """

    beta: Span
    gamma: Span
    psi: Span
    covariance: Span
    dispersion: Span

    @classmethod
    def of_sizes(cls, *, fixed: int, covariates: int, associated: int, terms: int, has_dispersion: bool) -> "Layout":
        """Lay the blocks end to end."""
        beta = slice(0, fixed)
        gamma = _block_after(beta, covariates)
        psi = _block_after(gamma, associated)
        covariance = _block_after(psi, terms * (terms + 1) // 2)
        dispersion = _block_after(covariance, 1 if has_dispersion else 0)
        return cls(beta, gamma, psi, covariance, dispersion)

    @property
    def size(self) -> int:
        """The length of theta."""
        return self.dispersion.stop

    def pack(self, parameters: Parameters) -> Array:
        """Return theta."""
        theta = np.empty(self.size)
        theta[self.beta] = parameters.beta
        theta[self.gamma] = parameters.gamma
        theta[self.psi] = parameters.psi
        theta[self.covariance] = to_triangle(parameters.covariance)
        theta[self.dispersion] = parameters.dispersion
        return theta

    def unpack(self, theta: Array) -> Parameters:
        """Return the blocks of theta."""
        dispersion = theta[self.dispersion]
        return Parameters(
            beta=theta[self.beta],
            gamma=theta[self.gamma],
            psi=theta[self.psi],
            covariance=from_triangle(theta[self.covariance]),
            dispersion=float(dispersion[0]) if dispersion.size else 1.0,
        )


def _block_after(previous: Span, size: int) -> Span:
    return slice(previous.stop, previous.stop + size)


@dataclass(frozen=True)
class Estimate:
    """An estimator's current or final values.

    Attributes
    ----------
    jumps : (jumps,)
        Of the cumulative baseline hazard, in the order of `RiskSets`.
    modes : (subjects, terms)
        The conditional modes of each subject's effects, or a start from which to find them.
    """

    parameters: Parameters
    jumps: Array
    modes: Array
    iterations: int
    converged: bool = False


def covariance_lower_bound(covariance: Array) -> Array:
    """Return a lower bound for the next covariance, so that it approaches the boundary geometrically."""
    values, vectors = np.linalg.eigh(covariance)
    least = np.maximum(values / LARGEST_VARIANCE_FALL, MIN_VARIANCE)
    return (vectors * least) @ vectors.T
