"""The laws that a marker may follow. All that depends on the law is in its class.

Each is an exponential family with its canonical link (equation 2.1):

    log f(y | eta) = (y eta - trials B(eta)) / dispersion + C(y, dispersion).

The fit, the posterior, prediction and the simulator read only what `Family` declares.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, Literal, Protocol, TypeVar

import numpy as np
from scipy.special import expit, gammaln

from frequentist.arrays import Array

# The exponential of this is finite.
LARGEST_EXPONENT = 700.0
# A search may try wild values. The exponential of this is still finite when it is squared and summed.
LARGEST_LOG_RATE = 200.0


class ArrayOperations(Protocol):
    """What a log density may use beyond arithmetic, so that it runs on NumPy's arrays and on PyTensor's."""

    @property
    def xp(self) -> ModuleType:
        """The module that has ``exp``, ``log``, ``minimum`` and the other names that both libraries share."""

    def softplus(self, x: Array) -> Array:
        """Return log(1 + exp(x))."""


class _NumpyOperations:
    xp = np

    def softplus(self, x: Array) -> Array:
        # Several times as fast as np.logaddexp, and much of a binary marker's fit is spent here.
        values = np.minimum(x, LARGEST_EXPONENT)
        np.exp(values, out=values)
        values += 1
        return np.log(values, out=values)


NUMPY: ArrayOperations = _NumpyOperations()


@dataclass(frozen=True)
class Moments:
    """The mean B'(eta) of one trial, and its variance B''(eta) at a dispersion of 1. Both have eta's shape."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Derivatives:
    """The first derivative of log f in eta, and minus the second. Both have eta's shape."""

    score: Array
    weight: Array


@dataclass(frozen=True)
class Family(ABC):
    """A marker's law, given its linear predictor eta. In every method, `y`, `trials` and `eta` broadcast together.

    Attributes
    ----------
    name
        What ``family=`` is given.
    rule
        The values that `is_valid` allows, in words that follow "must be".
    takes_trials
        Whether each value is out of a number of trials that the user gives. If not, `trials` is 1.
    takes_labels
        Whether labels, such as "no" and "yes", may stand for 0 and 1.
    is_standardised
        Whether the values are centred and scaled before the fit, which only an identity link allows.
    is_logistic
        Whether B(eta) is log(1 + exp(eta)), which a posterior can sum over a grid of effects cheaply.
    interval_scale
        The scale on which an interval for the mean is symmetric.
    """

    name: ClassVar[str]
    rule: ClassVar[str]
    takes_trials: ClassVar[bool]
    takes_labels: ClassVar[bool]
    is_standardised: ClassVar[bool]
    is_logistic: ClassVar[bool]
    interval_scale: ClassVar[Literal["identity", "log", "probability"]]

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
    def log_constant(self, y: Array, trials: Array) -> Array:
        """Return the rest of log f, which depends on the data alone."""

    @abstractmethod
    def moments(self, eta: Array) -> Moments:
        """Return B'(eta) and B''(eta)."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """Return the eta at which one trial has this mean."""

    @abstractmethod
    def is_valid(self, y: Array, trials: Array) -> Array:
        """Mark the values that the law can take."""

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


class DispersionFamily(Family):
    """A family whose dispersion is estimated."""

    @abstractmethod
    def dispersion_score(self, y: Array, eta: Array, dispersion: float) -> Array:
        """Return the derivative of log f in the dispersion."""

    @abstractmethod
    def dispersion_information(self, dispersion: float) -> float:
        """Return one visit's expected information about the dispersion."""


class CountFamily(Family):
    """A family of counts whose mean fixes their variance, so that data can vary more than it allows."""

    @abstractmethod
    def may_be_overdispersed(self, trials: Array) -> Array:
        """Mark the visits at which another law could have the same mean and a larger variance."""

    @abstractmethod
    def variance_slope(self, mean: Array) -> Array:
        """Return the derivative of one trial's variance in its `mean`."""

    def excess_variance(self, y: Array, trials: Array, eta: Array) -> Array:
        """Return the squared residual less the variance, which has mean zero if the law is right.

        Its regression on the residual, whose slope is `variance_slope`, is taken out. That part says nothing of the
        dispersion, and for small counts it is most of the noise.
        """
        moments = self.moments(eta)
        residual = y - trials * moments.mean
        return residual**2 - trials * moments.variance - self.variance_slope(moments.mean) * residual


FAMILIES: dict[str, Family] = {}

FamilyClass = TypeVar("FamilyClass", bound=type[Family])


def register(family: FamilyClass) -> FamilyClass:
    """Make a family available under its name."""
    FAMILIES[family.name] = family()
    return family


def _is_count(y: Array) -> Array:
    return (y >= 0) & (y % 1 == 0)


@register
class Bernoulli(Family):
    """Zero or one, with the logit link: B(eta) = log(1 + exp(eta)) (section 3.2.1).

    The formulas allow for trials, so that they serve `Binomial` too.
    """

    name = "bernoulli"
    rule = "0 or 1"
    takes_trials = False
    takes_labels = True
    is_standardised = False
    is_logistic = True
    interval_scale = "probability"

    def log_kernel(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, dispersion: float) -> Array:
        return y * eta - trials * ops.softplus(eta)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def moments(self, eta: Array) -> Moments:
        odds = np.exp(np.minimum(eta, LARGEST_EXPONENT))
        one_plus_odds = 1 + odds
        mean = odds / one_plus_odds
        return Moments(mean, mean / one_plus_odds)

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean)))

    def is_valid(self, y: Array, trials: Array) -> Array:
        return _is_count(y) & (y <= trials)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, dispersion: float) -> Array:
        return rng.binomial(trials.astype(int), expit(eta))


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
    rule = "a count"
    takes_trials = False
    takes_labels = False
    is_standardised = False
    is_logistic = False
    interval_scale = "log"

    def log_kernel(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, dispersion: float) -> Array:
        return y * eta - ops.xp.exp(ops.xp.minimum(eta, LARGEST_LOG_RATE))

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -gammaln(y + 1)

    def moments(self, eta: Array) -> Moments:
        mean = np.exp(np.minimum(eta, LARGEST_LOG_RATE))
        return Moments(mean, mean)

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def is_valid(self, y: Array, trials: Array) -> Array:
        return _is_count(y)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, dispersion: float) -> Array:
        return rng.poisson(np.exp(eta))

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

    def log_constant(self, y: Array, trials: Array) -> Array:
        return np.full(y.shape, -np.log(2 * np.pi) / 2)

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
