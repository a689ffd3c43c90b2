"""Measurements with outliers."""

import numpy as np
from scipy import special

from frequentist.arrays import Array
from frequentist.joint.families.base import (
    FIRST_LOG_SCALE,
    Ancillary,
    AncillaryDerivatives,
    ArrayOperations,
    Derivatives,
    Family,
    register,
)

FIRST_DF = 8.0
# Past this, no study could tell the distribution from the normal.
LARGEST_DF = 1e3


@register
class Student(Family):
    """A measurement eta + s T, where T has a t distribution on nu degrees of freedom. Phi is (log s, log nu).

    With z = (y - eta) / s,

        log f = log Gamma((nu + 1) / 2) - log Gamma(nu / 2) - log(nu pi) / 2 - log s - (nu + 1) / 2 log(1 + z^2 / nu).

    This is not concave in eta: an outlier's weight is negative.
    """

    name = "t"
    rule = "a finite number"
    takes_trials = False
    takes_labels = False
    is_standardised = True
    interval_scale = "identity"

    @property
    def ancillary(self) -> tuple[Ancillary, ...]:
        remedy = "The residuals' tails are no heavier than the normal's: use family='normal'."
        return Ancillary("scale(residual)", "scale"), Ancillary("df(residual)", "shape", np.log(LARGEST_DF), remedy)

    def first_phi(self, y: Array) -> Array:
        return np.array([FIRST_LOG_SCALE, np.log(FIRST_DF)])

    def log_density(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        df = ops.xp.exp(phi[1])
        z = (y - eta) * ops.xp.exp(-phi[0])
        constant = ops.log_gamma((df + 1) / 2) - ops.log_gamma(df / 2) - (phi[1] + np.log(np.pi)) / 2 - phi[0]
        return constant - (df + 1) / 2 * ops.xp.log(1 + z**2 / df)

    def eta_derivatives(self, y: Array, trials: Array, eta: Array, phi: Array) -> Derivatives:
        scale, df = np.exp(phi)
        z = (y - eta) / scale
        denominator = scale * (df + z**2)
        return Derivatives((df + 1) * z / denominator, (df + 1) * (df - z**2) / denominator**2)

    def phi_derivatives(self, y: Array, eta: Array, phi: Array, weights: Array) -> AncillaryDerivatives:
        scale, df = np.exp(phi)
        z = (y - eta) / scale
        z_squared = z**2
        denominator = df + z_squared
        digammas = special.digamma((df + 1) / 2) - special.digamma(df / 2)
        trigammas = special.polygamma(1, (df + 1) / 2) - special.polygamma(1, df / 2)

        scale_score = (df + 1) * z_squared / denominator - 1
        through_tails = df / 2 * (digammas - np.log1p(z_squared / df))
        df_score = through_tails + scale_score / 2

        shared = df * z / denominator**2
        scale_cross = 2 * (df + 1) * shared
        df_cross = (1 - z_squared) * shared

        of_scale = (weights * z * scale_cross).sum()
        between = (weights * z * df_cross).sum()
        df_second = through_tails + df / 2 * (df / 2 * trigammas + z_squared / denominator)
        of_df = between / 2 - (weights * df_second).sum()
        information = np.array([[of_scale, between], [between, of_df]])
        return AncillaryDerivatives([scale_score, df_score], [scale_cross / scale, df_cross / scale], information)

    def mean(self, eta: Array, phi: Array) -> Array:
        return eta

    def spread(self, eta: Array, phi: Array) -> Array:
        return np.full(eta.shape, np.exp(phi[0]))

    def variance(self, eta: Array, phi: Array) -> Array:
        scale, df = np.exp(phi)
        return np.full(eta.shape, scale**2 * df / (df - 2) if df > 2 else np.inf)

    def cdf(self, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        scale, df = np.exp(phi)
        return special.stdtr(df, (y - eta) / scale)

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array, phi: Array) -> Array:
        scale, df = np.exp(phi)
        return eta + scale * rng.standard_t(df, eta.shape)

    def link(self, mean: float) -> float:
        return float(mean)

    def is_valid(self, y: Array, trials: Array) -> Array:
        return np.isfinite(y)
