"""Error laws: log density and log survival, each with two derivatives, stable far into the tails.

The paper takes the law f_j of each subgroup as known (section 2.1), and uses the extreme-value, logistic, normal and
t laws (section 4). Every function here works elementwise on residuals `u` of any shape. With the hazard
lambda = f / S, any law has

    (log S)' = -lambda        (log S)'' = -lambda {(log f)' + lambda}
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from frequentist.arrays import Array

# Upper bound on an exponent, low enough that its exponential can be squared without overflow.
LARGEST_EXPONENT = 300.0
# Above this u, the normal hazard minus u is lost to cancellation, so the curvature of log S is set to its limit, -1.
NORMAL_FAR_TAIL = 1e3
DIFFERENCE_STEP = 1e-4
# Lower bound on the log density of a user's law, which keeps its numerical derivatives finite.
LOWEST_LOG_DENSITY = -1e12


@dataclass(frozen=True)
class Derivatives:
    """A function's value, and its first and second derivatives."""

    value: Array
    slope: Array
    curvature: Array


class Law(Protocol):
    """What the estimators need of an error law."""

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) and its first two derivatives."""

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""


@dataclass(frozen=True)
class OddsRate:
    """The odds-rate family, which is logistic at r = 1 and extreme-value at r = 0. The paper uses those two."""

    r: float

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) = -log(1 + r e^u) / r, or -e^u at r = 0, and its first two derivatives."""
        if self.r == 0:
            value = -np.exp(np.minimum(u, LARGEST_EXPONENT))
            return Derivatives(value, value, value)
        log_odds = u + np.log(self.r)
        probability = special.expit(log_odds)
        return Derivatives(
            value=-np.logaddexp(0, log_odds) / self.r,
            slope=-probability / self.r,
            curvature=-probability * (1 - probability) / self.r,
        )

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) = u + (1 + r) log S(u), and its first two derivatives."""
        survival = self.log_survival(u)
        return Derivatives(
            value=u + (1 + self.r) * survival.value,
            slope=1 + (1 + self.r) * survival.slope,
            curvature=(1 + self.r) * survival.curvature,
        )


@dataclass(frozen=True)
class Normal:
    """The standard normal law."""

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) = -(u^2 + log 2 pi) / 2, and its first two derivatives."""
        return Derivatives(value=-(u**2 + np.log(2 * np.pi)) / 2, slope=-u, curvature=np.full(u.shape, -1.0))

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        hazard = np.sqrt(2 / np.pi) / special.erfcx(u / np.sqrt(2))
        curvature = np.where(u > NORMAL_FAR_TAIL, -1.0, -hazard * (hazard - u))
        return Derivatives(special.log_ndtr(-u), -hazard, curvature)


@dataclass(frozen=True)
class StudentT:
    """Student's t law."""

    df: float

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) = constant - (df + 1) log(1 + u^2 / df) / 2, and its first two derivatives."""
        df = self.df
        constant = -special.betaln(df / 2, 0.5) - np.log(df) / 2
        denominator = df + u**2
        return Derivatives(
            value=constant - (df + 1) / 2 * np.log1p(u**2 / df),
            slope=-(df + 1) * u / denominator,
            curvature=-(df + 1) * (df - u**2) / denominator**2,
        )

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        density = self.log_density(u)
        smaller_tail = special.stdtr(self.df, -np.abs(u))
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.where(u > 0, np.log(smaller_tail), np.log1p(-smaller_tail))
            # Where the tail underflows, the hazard follows from the density's own rate of decay.
            far_hazard = -density.slope * self.df / (self.df + 1)
            value = np.where(np.isfinite(value), value, density.value - np.log(far_hazard))
        hazard = np.exp(density.value - value)
        return Derivatives(value, -hazard, -hazard * (density.slope + hazard))


@dataclass(frozen=True)
class Numerical:
    """A law given by two functions, differentiated numerically. The log density has a lower bound, for underflow."""

    given_log_density: Callable[[Array], Array]
    given_log_survival: Callable[[Array], Array]

    def _bounded_log_density(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.fmax(self.given_log_density(u), LOWEST_LOG_DENSITY)

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u), and its first two derivatives by central differences."""
        below = self._bounded_log_density(u - DIFFERENCE_STEP)
        value = self._bounded_log_density(u)
        above = self._bounded_log_density(u + DIFFERENCE_STEP)
        return Derivatives(
            value=value,
            slope=(above - below) / (2 * DIFFERENCE_STEP),
            curvature=(above - 2 * value + below) / DIFFERENCE_STEP**2,
        )

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        density = self.log_density(u)
        with np.errstate(all="ignore"):
            value = np.asarray(self.given_log_survival(u))
        # Where the tail underflows, the hazard is the density's own rate of decay.
        far_hazard = np.maximum(-density.slope, 1e-12)
        value = np.where(np.isfinite(value), value, density.value - np.log(far_hazard))
        hazard = np.exp(np.minimum(density.value - value, LARGEST_EXPONENT))
        return Derivatives(value, -hazard, -hazard * (density.slope + hazard))


@dataclass(frozen=True)
class Shifted:
    """The law of ``location + scale * e``, where e has the law `base`."""

    base: Law
    location: float
    scale: float

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) = log f_base{(u - location) / scale} - log scale, and its first two derivatives."""
        base = self.base.log_density((u - self.location) / self.scale)
        return Derivatives(base.value - np.log(self.scale), base.slope / self.scale, base.curvature / self.scale**2)

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) = log S_base{(u - location) / scale}, and its first two derivatives."""
        base = self.base.log_survival((u - self.location) / self.scale)
        return Derivatives(base.value, base.slope / self.scale, base.curvature / self.scale**2)


def mixture_quantile(laws: list[Law], shares: Array, probability: Array) -> Array:
    """Solve ``sum_j shares[j] F_j(u) = probability`` for u, closely enough for starting values and priors.

    Not from the paper. `shares` is (subgroups,), and the result has the shape of `probability`.
    """
    # The grid is fine near zero, and reaches 800 each way.
    grid = np.sinh(np.linspace(-9, 9, 4001)) / 5
    risk = np.zeros(len(grid))
    for share, law in zip(shares, laws):
        risk += share * -np.expm1(law.log_survival(grid).value)
    return np.interp(probability, risk, grid)


def interquartile_range(laws: list[Law], shares: Array) -> float:
    """Return the distance between the quartiles of a mixture of laws, approximately."""
    lower, upper = mixture_quantile(laws, shares, np.array([0.25, 0.75]))
    return float(upper - lower)
