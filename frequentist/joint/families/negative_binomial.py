"""Counts that vary more than Poisson's do."""

import numpy as np
from scipy import special

from frequentist.arrays import Array
from frequentist.joint.families.base import (
    LARGEST_DRAWN_LOG_RATE,
    LARGEST_LOG_RATE,
    NUMPY,
    Ancillary,
    AncillaryDerivatives,
    ArrayOperations,
    Derivatives,
    Family,
    is_count,
    register,
)

FIRST_SIZE = 2.0
# Past this size the variance of a count under 1,000 is within 1% of Poisson's.
LARGEST_SIZE = 1e5


@register
class NegativeBinomial(Family):
    """A count with the mean mu = exp(eta) and the variance mu + mu^2 / size, as in R's ``dnbinom``. Phi is log(size).

    With r the size and p = mu / (mu + r),

        log f = log Gamma(y + r) - log Gamma(r) - log y! + y log p + r log(1 - p).
    """

    name = "negative-binomial"
    ratio = "rate ratio"
    rule = "a count"
    takes_trials = False
    takes_labels = False
    is_standardised = False
    interval_scale = "log"

    @property
    def ancillary(self) -> tuple[Ancillary, ...]:
        remedy = "The counts vary no more than Poisson's: use family='poisson'."
        return (Ancillary("size", "shape", np.log(LARGEST_SIZE), remedy),)

    def first_phi(self, y: Array) -> Array:
        return np.log([FIRST_SIZE])

    def log_density(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        size = ops.xp.exp(phi[0])
        logit_p = eta - phi[0]
        log_ways = ops.log_gamma(y + size) - ops.log_gamma(size) - ops.log_gamma(y + 1)
        return log_ways + y * logit_p - (y + size) * ops.softplus(logit_p)

    def eta_derivatives(self, y: Array, trials: Array, eta: Array, phi: Array) -> Derivatives:
        p = special.expit(eta - phi[0])
        expected = (y + np.exp(phi[0])) * p
        return Derivatives(y - expected, expected * (1 - p))

    def phi_derivatives(self, y: Array, eta: Array, phi: Array, weights: Array) -> AncillaryDerivatives:
        size = np.exp(phi[0])
        p = special.expit(eta - phi[0])
        in_eta = self.eta_derivatives(y, np.ones(1), eta, phi)

        # Phi acts through r, and through p as minus eta does.
        through_size = size * (special.digamma(y + size) - special.digamma(size) - NUMPY.softplus(eta - phi[0]))
        cross = size * p - in_eta.weight
        trigammas = special.polygamma(1, y + size) - special.polygamma(1, size)
        second = through_size + size**2 * trigammas + size * p + cross
        return AncillaryDerivatives([through_size - in_eta.score], [cross], np.array([[-(weights * second).sum()]]))

    def mean(self, eta: Array, phi: Array) -> Array:
        return np.exp(np.minimum(eta, LARGEST_LOG_RATE))

    def spread(self, eta: Array, phi: Array) -> Array:
        mean = self.mean(eta, phi)
        return np.sqrt(mean + mean**2 / np.exp(phi[0]))

    def cdf(self, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        return special.betainc(np.exp(phi[0]), y + 1, special.expit(phi[0] - eta))

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array, phi: Array) -> Array:
        log_mean = np.minimum(eta, LARGEST_DRAWN_LOG_RATE)
        return rng.negative_binomial(np.exp(phi[0]), special.expit(phi[0] - log_mean))

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def is_valid(self, y: Array, trials: Array) -> Array:
        return is_count(y)
