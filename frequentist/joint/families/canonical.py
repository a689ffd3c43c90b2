"""The paper's families. Each is an exponential family with its canonical link (equation 2.1):

    log f(y | eta) = (y eta - trials B(eta)) / dispersion + C(y, dispersion).

The paper's estimators read that form. What `Family` asks for follows from it, with phi = log(dispersion) / 2.
"""

from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import numpy as np
from scipy.special import bdtr, expit, ndtr, pdtr

from frequentist.arrays import Array
from frequentist.joint.families.base import (
    FIRST_LOG_SCALE,
    LARGEST_DRAWN_LOG_RATE,
    LARGEST_EXPONENT,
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


@dataclass(frozen=True)
class Moments:
    """The mean B'(eta) of one trial, and its variance B''(eta) at a dispersion of 1. Both have eta's shape."""

    mean: Array
    variance: Array


class CanonicalFamily(Family):
    """A family of the paper's form.

    Attributes
    ----------
    is_logistic
        Whether B(eta) is log(1 + exp(eta)), which a posterior can sum over a grid of effects cheaply.
    """

    is_logistic: ClassVar[bool]

    @property
    def has_dispersion(self) -> bool:
        """Whether the dispersion is a parameter. If not, it is 1."""
        return isinstance(self, DispersionFamily)

    @property
    def can_separate(self) -> bool:
        """Whether values can lie at an end of the mean's range, where only an infinite eta fits them best."""
        return self.interval_scale != "identity"

    @abstractmethod
    def log_kernel(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, dispersion: float) -> Array:
        """Return the terms of log f that depend on eta or on the dispersion."""

    @abstractmethod
    def log_constant(self, y: Array, trials: Array, ops: ArrayOperations = NUMPY) -> Array:
        """Return the rest of log f, which depends on the data alone."""

    @abstractmethod
    def moments(self, eta: Array) -> Moments:
        """Return B'(eta) and B''(eta)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, dispersion: float) -> Array:
        """Draw a value at each eta."""

    def derivatives(self, y: Array, trials: Array, eta: Array, dispersion: float) -> Derivatives:
        """Differentiate equation 2.1 in eta.

        score  = (y - trials B'(eta)) / dispersion
        weight = trials B''(eta) / dispersion, the w_ij below equation 3.8
        """
        moments = self.moments(eta)
        scaled_trials = trials / dispersion
        score = y / dispersion - scaled_trials * moments.mean
        return Derivatives(score, scaled_trials * moments.variance)

    def pearson_residuals(self, y: Array, trials: Array, eta: Array) -> Array:
        """Return (y - trials B'(eta)) / sqrt(trials B''(eta)), whose variance is the dispersion."""
        moments = self.moments(eta)
        return (y - trials * moments.mean) / np.sqrt(trials * moments.variance)

    def _dispersion(self, xp: ModuleType, phi: Array) -> float:
        return xp.exp(2 * phi[0]) if self.has_dispersion else 1.0

    def log_density(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        return self.log_kernel(ops, y, trials, eta, self._dispersion(ops.xp, phi)) + self.log_constant(y, trials, ops)

    def eta_derivatives(self, y: Array, trials: Array, eta: Array, phi: Array) -> Derivatives:
        return self.derivatives(y, trials, eta, self._dispersion(np, phi))

    def mean(self, eta: Array, phi: Array) -> Array:
        return self.moments(eta).mean

    def spread(self, eta: Array, phi: Array) -> Array:
        return np.sqrt(self._dispersion(np, phi) * self.moments(eta).variance)

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array, phi: Array) -> Array:
        return self.draw(rng, trials, eta, self._dispersion(np, phi))


class DispersionFamily(CanonicalFamily):
    """A family whose dispersion is estimated."""

    @abstractmethod
    def dispersion_score(self, y: Array, eta: Array, dispersion: float) -> Array:
        """Return the derivative of log f in the dispersion."""

    @abstractmethod
    def dispersion_information(self, dispersion: float) -> float:
        """Return one visit's expected information about the dispersion."""


class CountFamily(CanonicalFamily):
    """A family of counts whose mean fixes their variance, so that data can vary more than it allows."""

    @abstractmethod
    def may_be_overdispersed(self, trials: Array) -> Array:
        """Mark the visits at which another distribution could have the same mean and a larger variance."""

    @abstractmethod
    def variance_slope(self, mean: Array) -> Array:
        """Return the derivative of one trial's variance in its `mean`."""

    def excess_variance(self, y: Array, trials: Array, eta: Array) -> Array:
        """Return the squared residual less the variance, which has mean zero if the distribution is right.

        Its regression on the residual, whose slope is `variance_slope`, is taken out. That part says nothing of the
        dispersion, and for small counts it is most of the noise.
        """
        moments = self.moments(eta)
        residual = y - trials * moments.mean
        return residual**2 - trials * moments.variance - self.variance_slope(moments.mean) * residual


@register
class Bernoulli(CanonicalFamily):
    """Zero or one, with the logit link: B(eta) = log(1 + exp(eta)) (section 3.2.1).

    The formulas allow for trials, so that they serve `Binomial` too.
    """

    name = "bernoulli"
    ratio = "odds ratio"
    rule = "0 or 1"
    takes_trials = False
    takes_labels = True
    is_standardised = False
    is_logistic = True
    interval_scale = "probability"

    def log_kernel(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, dispersion: float) -> Array:
        return y * eta - trials * ops.softplus(eta)

    def log_constant(self, y: Array, trials: Array, ops: ArrayOperations = NUMPY) -> Array:
        return ops.log_gamma(trials + 1) - ops.log_gamma(y + 1) - ops.log_gamma(trials - y + 1)

    def moments(self, eta: Array) -> Moments:
        odds = np.exp(np.minimum(eta, LARGEST_EXPONENT))
        one_plus_odds = 1 + odds
        mean = odds / one_plus_odds
        return Moments(mean, mean / one_plus_odds)

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean)))

    def is_valid(self, y: Array, trials: Array) -> Array:
        return is_count(y) & (y <= trials)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, dispersion: float) -> Array:
        return rng.binomial(trials.astype(int), expit(eta))

    def cdf(self, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        return bdtr(np.minimum(y, trials), trials.astype(int), expit(eta))


@register
class Binomial(Bernoulli, CountFamily):
    """The number of successes in a known number of Bernoulli trials."""

    name = "binomial"
    rule = "a whole number from 0 to its trials"
    takes_trials = True
    takes_labels = False

    def may_be_overdispersed(self, trials: Array) -> Array:
        return trials > 1

    def variance_slope(self, mean: Array) -> Array:
        return 1 - 2 * mean


@register
class Poisson(CountFamily):
    """A count, with the log link: B(eta) = exp(eta)."""

    name = "poisson"
    ratio = "rate ratio"
    rule = "a count"
    takes_trials = False
    takes_labels = False
    is_standardised = False
    is_logistic = False
    interval_scale = "log"

    def log_kernel(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, dispersion: float) -> Array:
        return y * eta - ops.xp.exp(ops.xp.minimum(eta, LARGEST_LOG_RATE))

    def log_constant(self, y: Array, trials: Array, ops: ArrayOperations = NUMPY) -> Array:
        return -ops.log_gamma(y + 1)

    def moments(self, eta: Array) -> Moments:
        mean = np.exp(np.minimum(eta, LARGEST_LOG_RATE))
        return Moments(mean, mean)

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def is_valid(self, y: Array, trials: Array) -> Array:
        return is_count(y)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, dispersion: float) -> Array:
        return rng.poisson(np.exp(np.minimum(eta, LARGEST_DRAWN_LOG_RATE)))

    def cdf(self, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        return pdtr(y, self.mean(eta, phi))

    def may_be_overdispersed(self, trials: Array) -> Array:
        return np.ones(trials.shape, bool)

    def variance_slope(self, mean: Array) -> Array:
        return np.ones(mean.shape)


@register
class Normal(DispersionFamily):
    """A measurement, with the identity link: B(eta) = eta^2 / 2. The dispersion is its variance (appendix A.1)."""

    name = "normal"
    rule = "a finite number"
    takes_trials = False
    takes_labels = False
    is_standardised = True
    is_logistic = False
    interval_scale = "identity"

    def log_kernel(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, dispersion: float) -> Array:
        return (y - eta) ** 2 / (-2 * dispersion) - ops.xp.log(dispersion) / 2

    def log_constant(self, y: Array, trials: Array, ops: ArrayOperations = NUMPY) -> Array:
        return ops.xp.full_like(y, -np.log(2 * np.pi) / 2, dtype="float64")

    def moments(self, eta: Array) -> Moments:
        return Moments(eta, np.ones(eta.shape))

    def link(self, mean: float) -> float:
        return float(mean)

    def is_valid(self, y: Array, trials: Array) -> Array:
        return np.isfinite(y)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, dispersion: float) -> Array:
        return rng.normal(eta, np.sqrt(dispersion))

    def dispersion_score(self, y: Array, eta: Array, dispersion: float) -> Array:
        return (y - eta) ** 2 / (2 * dispersion**2) - 1 / (2 * dispersion)

    def dispersion_information(self, dispersion: float) -> float:
        return 1 / (2 * dispersion**2)

    @property
    def ancillary(self) -> tuple[Ancillary, ...]:
        return (Ancillary("sd(residual)", "scale"),)

    def first_phi(self, y: Array) -> Array:
        return np.array([FIRST_LOG_SCALE])

    def phi_derivatives(self, y: Array, eta: Array, phi: Array, weights: Array) -> AncillaryDerivatives:
        residual = y - eta
        eta_score = residual * np.exp(-2 * phi[0])
        z_squared = residual * eta_score
        return AncillaryDerivatives([z_squared - 1], [2 * eta_score], np.array([[2 * np.vdot(weights, z_squared)]]))

    def cdf(self, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        return ndtr((y - eta) * np.exp(-phi[0]))
