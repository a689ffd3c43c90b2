"""Rubin's (1987) rules for m completed data sets, with Barnard and Rubin's (1999) degrees of freedom.

With the estimates' mean variance W and their variance B between the sets, the mean estimate has the variance

    T = W + (1 + 1 / m) B
"""

import numpy as np
from scipy import special

from frequentist.arrays import Array


def steps_between(estimates: Array) -> Array:
    """Return rows whose cross-product is (1 + 1 / m) B, from the `estimates` (m, ...)."""
    m = len(estimates)
    return (estimates - estimates.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))


def barnard_rubin(share_between: Array, m: int, complete_df: Array | float) -> Array:
    """Return the degrees of freedom of T, of which this share lies between the sets."""
    with np.errstate(divide="ignore"):
        of_observed = (1 + 2 / (complete_df + 1)) / (complete_df * np.maximum(1 - share_between, 1e-12))
        return 1 / (share_between**2 / (m - 1) + of_observed)


def missing_information(share_between: Array, df: Array) -> Array:
    """Return the fraction of missing information."""
    return share_between + (1 - share_between) * 2 / (df + 3)


def mean_root(roots: Array) -> Array:
    """Return the signed root whose tail chance is the mean of those of the sets' `roots` (m, ...).

    That combines the sets' profile likelihoods, as Heinze, Ploner and Beyea (2013) do.
    """
    return special.ndtri(np.clip(special.ndtr(roots).mean(axis=0), 1e-15, 1 - 1e-15))
