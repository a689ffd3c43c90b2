"""An event that is known only to lie in an interval, over which its subject's hazards are constant.

With H_c the cumulative hazard of cause c over the whole interval, and S their sum, its chance is

    H_c (1 - exp(-S)) / S  =  H_c times the integral of exp(-U S) over U from 0 to 1.

So it is an exact event, after an unknown share U of the interval. U is one more piece of missing data, and given S it
is exponential with the rate S, cut off at 1. Every function here takes an array of S.

Where all who are at risk fail, as in the last year of a small stratum, the best jump is infinite and no search ends.
There alone, each is also taken to have survived `LEAST_SHARE` of the interval. Their chance exp(-S / 100) (1 - exp(-S))
is then greatest at S = 4.6, and so flat that it says next to nothing of the coefficients.
"""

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
