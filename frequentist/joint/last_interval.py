"""An event that is known only to lie in an interval, over which its subject's hazards are constant.

With H_c the cumulative hazard of cause c over the whole interval, and S their sum, its probability is

    H_c (1 - exp(-S)) / S  =  H_c times the integral of exp(-U S) over U from 0 to 1.

So it is an exact event, after an unknown share U of the interval. U is one more piece of missing data, and given S it
is exponential with the rate S, truncated at 1. The functions here take an array of S.

A subject who enters after the share f of an interval is known to have survived that much of it. The denominator of
their likelihood gains the factor exp(-f S), and an event of theirs in that interval has the probability exp(-f S) H_c
(1 - exp(-(1 - f) S)) / S.

Where all who are at risk fail, as in the last year of a small stratum, the estimated jump is infinite and no search
converges.
There alone, each is also taken to have survived `LEAST_SHARE` of the interval. Their probability exp(-S / 100) (1 -
exp(-S)) is then greatest at S = 4.6, and so flat that it says next to nothing of the coefficients.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array

# Under this S, the closed forms lose more to rounding than two terms of their series do.
SMALL_HAZARD = 1e-3
LEAST_SHARE = 0.01


def log_mean_survival(total: Array) -> Array:
    """Return log{(1 - exp(-S)) / S}."""
    positive = np.maximum(total, np.finfo(float).tiny)
    return np.log(-np.expm1(-positive) / positive)


def share_moments(total: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of U."""
    is_small = total < SMALL_HAZARD
    rate = np.maximum(total, SMALL_HAZARD)
    odds_of_survival = np.exp(-rate) / -np.expm1(-rate)
    mean = np.where(is_small, 1 / 2 - total / 12, 1 / rate - odds_of_survival)
    variance = np.where(is_small, 1 / 12, rate**-2 - odds_of_survival * (1 + odds_of_survival))
    return mean, np.maximum(variance, 0.0)


@dataclass(frozen=True)
class Shares:
    """Of a last interval, the share that was `survived`, and the one after it that holds the event, or else 0."""

    survived: Array
    failing: Array

    def log_chance(self, total: Array) -> Array:
        """Return the log-likelihood, less log H_c if there is an event."""
        of_length = np.log(np.where(self.failing > 0, self.failing, 1.0))
        return of_length + log_mean_survival(self.failing * total) - self.survived * total

    def moments(self, total: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the whole share for which the subject was at risk."""
        mean, variance = share_moments(self.failing * total)
        return self.survived + self.failing * mean, self.failing**2 * variance
