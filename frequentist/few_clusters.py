"""Errors when few clusters hold most of the information. From none of the papers.

The sandwich adds up the clusters' squared scores at the estimate. A cluster that decides the estimate has a score
near zero there, so the sandwich misses most of its noise. The jackknife measures each cluster against the estimate
from the others instead.
"""

from collections.abc import Callable

import numpy as np

from frequentist.arrays import Array

# Below this many clusters a sandwich variance is too small.
FEW_CLUSTERS = 30
# Clusters of one size differ in information by chance alone, which the sandwich bears until they count as this few.
FEW_EFFECTIVE_OF_ONE_SIZE = 15
# Leaving out a cluster with less leverage than this changes the information by nothing that matters.
_NEGLIGIBLE_LEVERAGE = 1e-3
# Where the other clusters hold less than this share of some direction's information, they cannot estimate it.
_NO_INFORMATION_LEFT = 1e-8


def effective_number(shares: Array) -> float:
    """Return (sum h)^2 / sum h^2 for the clusters' `shares` h of the information: their number, if all are equal."""
    sum_of_squares = float((shares**2).sum())
    return float(shares.sum() ** 2 / sum_of_squares) if sum_of_squares > 0 else 0.0


def effective_by_term(variance_shares: Array) -> Array:
    """Return each term's effective number of clusters, (terms,), from their `variance_shares` (clusters, terms).

    For the term c' theta, cluster i's share is c' A^-1 V_i A^-1 c, where V_i is the variance that the model gives the
    cluster's terms of the equations. The squared scores themselves will not do, since the fit shrinks those that
    matter most. Satterthwaite's rule then gives the sandwich about this many degrees of freedom.
    """
    return np.array([effective_number(shares) for shares in variance_shares.T])


def are_few(n_informative: int, effective_clusters: float, sizes: Array) -> bool:
    """Tell whether the clusters, of these `sizes` (clusters,), are too few for the sandwich."""
    fewest_effective = FEW_CLUSTERS if np.ptp(sizes) > 0 else FEW_EFFECTIVE_OF_ONE_SIZE
    return n_informative < FEW_CLUSTERS or effective_clusters < fewest_effective


def clusters_of_rarest_level(columns: Array, cluster: Array, within: bool) -> int | None:
    """Count the clusters that hold the rarest level of a term, from its `columns`, (rows, columns).

    If effects are estimated `within` clusters, one that holds a single level does not count. None if the term is not
    made of indicators, or has one level.
    """
    is_high = columns == columns.max(axis=0)
    if not (is_high | (columns == columns.min(axis=0))).all():
        return None
    level = np.unique(np.packbits(is_high, axis=1), axis=0, return_inverse=True)[1].ravel()
    n_levels = level.max() + 1
    if n_levels == 1:
        return None
    holder, held = np.divmod(np.unique(cluster * n_levels + level), n_levels)
    if within:
        held = held[np.bincount(holder)[holder] > 1]
    return int(np.bincount(held, minlength=n_levels).min())


def degrees_of_freedom(effective_clusters: float) -> float:
    """Return those of Student's t for a jackknife: one less than the effective number of clusters, and at least 1."""
    return max(effective_clusters - 1, 1.0)


def larger_of_model_and_sandwich(model: Array, sandwich: Array, effective_clusters: Array) -> tuple[Array, Array]:
    """Return variances and their degrees of freedom, where the `model` variance holds with any number of clusters.

    The sandwich falls short by about one cluster's share, which is put back. Whatever it then has beyond the model's
    variance shows that clusters differ in the effect. Only that excess is estimated from the few clusters, so by
    Satterthwaite's rule the whole has (variance / excess)^2 times their degrees of freedom. All arrays are (terms,).
    """
    df = np.maximum(effective_clusters - 1, 1.0)
    excess = np.maximum(sandwich * (df + 1) / df - model, 0.0)
    variance = model + excess
    with np.errstate(divide="ignore"):
        return variance, df * (variance / excess) ** 2


def jackknife(influence: Array, leverage: Array, share_of: Callable[[int], Array]) -> Array:
    """Return how far each cluster moves the estimate, by one scoring step of the equations without it.

        theta - theta^(-i) = (A - A_i)^-1 U_i = (1 - A^-1 A_i)^-1 A^-1 U_i

    Parameters
    ----------
    influence : (clusters, parameters)
        A^-1 U_i, where U_i is a cluster's terms of the equations, and A is minus the derivative of their sum.
    leverage : (clusters,)
        The trace of A^-1 A_i, or a number of that size.
    share_of
        From a cluster's number to A^-1 A_i, (parameters, parameters).

    Returns
    -------
    (clusters, parameters)
        Its cross-product is the jackknife's covariance.
    """
    changes = influence.copy()
    identity = np.eye(influence.shape[1])
    for cluster in np.flatnonzero(leverage > _NEGLIGIBLE_LEVERAGE):
        left, sizes, right = np.linalg.svd(identity - share_of(int(cluster)))
        kept = sizes > _NO_INFORMATION_LEFT
        changes[cluster] = (influence[cluster] @ left[:, kept] / sizes[kept]) @ right[kept]
    return changes
