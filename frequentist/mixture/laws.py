"""Error laws: log density and log survival, each with two derivatives, stable far into the tails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import special

from frequentist.arrays import Array

Derivatives: TypeAlias = tuple[Array, Array, Array]


class Law(Protocol):
    """What the estimators need of an error law."""

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) and its first two derivatives."""

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""


@dataclass(frozen=True)
class OddsRate:
    """S(u) = (1 + r e^u)^(-1/r): logistic at r = 1, and extreme-value in the limit r = 0."""

    r: float

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        if self.r == 0:
            value = -np.exp(np.minimum(u, 300.0))
            return value, value, value
        shifted = u + np.log(self.r)
        share = special.expit(shifted)
        return -np.logaddexp(0, shifted) / self.r, -share / self.r, -share * (1 - share) / self.r

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) and its first two derivatives."""
        value, slope, bend = self.log_survival(u)
        return u + (1 + self.r) * value, 1 + (1 + self.r) * slope, (1 + self.r) * bend


@dataclass(frozen=True)
class Normal:
    """The standard normal law."""

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) and its first two derivatives."""
        return -(u**2 + np.log(2 * np.pi)) / 2, -u, np.full(u.shape, -1.0)

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        hazard = np.sqrt(2 / np.pi) / special.erfcx(u / np.sqrt(2))
        # The subtraction loses every digit far out, where the limit is known.
        bend = np.where(u > 1e3, -1.0, -hazard * (hazard - u))
        return special.log_ndtr(-u), -hazard, bend


@dataclass(frozen=True)
class StudentT:
    """Student's t law."""

    df: float

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) and its first two derivatives."""
        df, spread = self.df, self.df + u**2
        value = -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(u**2 / df)
        return value, -(df + 1) * u / spread, -(df + 1) * (df - u**2) / spread**2

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        density, slope, _ = self.log_density(u)
        tail = special.stdtr(self.df, -np.abs(u))
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.where(u > 0, np.log(tail), np.log1p(-tail))
            # Where the tail underflows, the hazard is the density's own rate of decay.
            value = np.where(np.isfinite(value), value, density - np.log(-slope * self.df / (self.df + 1)))
        hazard = np.exp(density - value)
        return value, -hazard, -hazard * (slope + hazard)


@dataclass(frozen=True)
class Numerical:
    """A law given by two functions, differentiated numerically. Where they underflow, the law is floored."""

    density: Callable[[Array], Array]
    survival: Callable[[Array], Array]

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) and its first two derivatives."""
        with np.errstate(all="ignore"):
            below, value, above = (np.fmax(self.density(u + step), -1e12) for step in (-1e-4, 0.0, 1e-4))
        return value, (above - below) / 2e-4, (above - 2 * value + below) / 1e-8

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        density, slope, _ = self.log_density(u)
        with np.errstate(all="ignore"):
            value = np.asarray(self.survival(u))
        value = np.where(np.isfinite(value), value, density - np.log(np.maximum(-slope, 1e-12)))
        hazard = np.exp(np.minimum(density - value, 300.0))
        return value, -hazard, -hazard * (slope + hazard)


@dataclass(frozen=True)
class Shifted:
    """The law of ``location + scale * e``, where e has the law `base`."""

    base: Law
    location: float
    scale: float

    def log_density(self, u: Array) -> Derivatives:
        """Return log f(u) and its first two derivatives."""
        value, slope, bend = self.base.log_density((u - self.location) / self.scale)
        return value - np.log(self.scale), slope / self.scale, bend / self.scale**2

    def log_survival(self, u: Array) -> Derivatives:
        """Return log S(u) and its first two derivatives."""
        value, slope, bend = self.base.log_survival((u - self.location) / self.scale)
        return value, slope / self.scale, bend / self.scale**2


def mixture_quantile(laws: list[Law], shares: Array, probability: Array) -> Array:
    """Return approximate quantiles of a mixture of laws, good enough for starting values and priors."""
    grid = np.sinh(np.linspace(-9, 9, 4001)) / 5
    risk = sum(share * -np.expm1(law.log_survival(grid)[0]) for share, law in zip(shares, laws))
    return np.interp(probability, risk, grid)
