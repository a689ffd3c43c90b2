"""A cluster effect that changes with time, through a slope multiplier for each cluster. Nothing here imports PyMC.

With a constant effect, row j of cluster i has the slope ``c_k (1 + x_ij'r_k)`` on the k-th spline. Let l_ik be the
cluster's minimum relative slope, the smallest of its ``1 + x_ij'r_k``. In all of the cluster's rows l_ik is replaced by
F_ik W_i, where F_ik is the cluster's slope after a lower bound, and W_i is its slope multiplier:

    slope_ijk = c_k {1 + x_ij'r_k - l_ik + F_ik W_i}
    F_ik = max(l_ik + m_i'g_k, lower bound)
    log W_i = rho u_i + tau v_i - (rho^2 + tau^2) / 2

Here m_i are the cluster's mean covariates, u_i is its standardised effect, and v_i takes three values with mean 0 and
variance 1. The change is common to the cluster, so contrasts within it keep their meaning. Every curve increases,
however far the coefficients drift. `MixedOdds` limits the drift instead, and has a lower bound of zero. The minimum and
the maximum are both smoothed, so that the sampler has continuous gradients.

The splines are zero at the median event time, so a curve that the lower bound steepens would pivot about that time. To
let it pivot about any other, the cluster's level gains ``h mean_k(F_ik - l_ik - m_i'g_k)``. Without that term the level
depends on the covariates in a way that the model lacks, which biases the coefficients however large the study.

In `Values`, g is "mean_drift". The keys of the other parameters are the constants below.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.operations import Operations
from bayesclust.data.encoding import hash_by_group
from frequentist.arrays import Array, group_sum

# The keys of rho, tau, the lower bound and h. Saved files and the PyMC model hold these strings, so they are fixed.
MULTIPLIER_LOADING = "pace_loading"
MULTIPLIER_SD = "pace_sd"
LOWER_BOUND = "least_pace"
LEVEL_SHIFT = "floor_level"
# The key, also saved, of l_ik in the typical clusters of `new_clusters.py`.
BIN_MIN_SLOPE = "bin_slack"

# Smoothing widths of the minimum in l_ik and of the maximum in F_ik.
MINIMUM_SMOOTHING = 0.05
MAXIMUM_SMOOTHING = 0.1
# The values of v, which are equally likely.
RESIDUAL_VALUES = np.sqrt(1.5) * np.array([-1.0, 0.0, 1.0])


@dataclass(frozen=True, kw_only=True)
class CovariatePatterns:
    """One cluster for each distinct pattern of covariates. Clusters with the same pattern have the same l_ik.

    Attributes
    ----------
    centres : (patterns, columns)
        The mean of its rows.
    departures, member_pattern : (members, columns), (members,)
        Each of its rows less that mean, and the pattern that the row belongs to.
    means : (patterns, means)
        m_i.
    n_patterns : ()
    """

    centres: Array
    departures: Array
    member_pattern: Array
    means: Array
    n_patterns: Array

    @classmethod
    def of(cls, rows: Array, cluster: Array, means: Array) -> tuple["CovariatePatterns", Array]:
        """Return the patterns in `rows` (rows, columns) and `means` (clusters, means), and each cluster's pattern."""
        sizes = np.bincount(cluster)
        hashes = hash_by_group([*rows.round(10).T, np.ones(len(rows))], cluster, len(sizes))
        _, examples, pattern = np.unique(hashes, return_index=True, return_inverse=True)
        centres = group_sum(rows, cluster, len(sizes)) / sizes[:, None]
        members = np.flatnonzero(np.isin(cluster, examples))
        patterns = cls(
            centres=centres[examples],
            departures=rows[members] - centres[cluster[members]],
            member_pattern=pattern[cluster[members]],
            means=means[examples],
            n_patterns=np.array(len(examples)),
        )
        return patterns, pattern


def minimum_slopes(ops: Operations, patterns: CovariatePatterns, to_relative_slopes: Tensor) -> Tensor:
    """Return l_ik as (patterns, splines), where a row's relative slopes are its columns times `to_relative_slopes`.

    A norm of order 8 is the smooth maximum of the members' distances below the cluster's mean.
    """
    xp = ops.xp
    below = xp.maximum(-(patterns.departures @ to_relative_slopes), 0.0)
    eighth_powers = ops.group_sum(xp.square(xp.square(xp.square(below))), patterns.member_pattern, patterns.n_patterns)
    furthest = xp.sqrt(xp.sqrt(xp.sqrt(eighth_powers + MINIMUM_SMOOTHING**8)))
    return patterns.centres @ to_relative_slopes - furthest


def smooth_maximum(ops: Operations, unbounded_slope: Tensor, lower_bound: Tensor) -> Tensor:
    """Return F, a smooth maximum of `unbounded_slope` and `lower_bound` that exceeds both."""
    excess = unbounded_slope - lower_bound
    return lower_bound + (excess + ops.xp.sqrt(excess**2 + MAXIMUM_SMOOTHING**2)) / 2


def level_shift(coefficient: Tensor, bounded_slope: Tensor, unbounded_slope: Tensor) -> Tensor:
    """Return h times the mean over splines, the last axis, of what the lower bound has added to the slope."""
    return coefficient * (bounded_slope - unbounded_slope).mean(axis=-1)


def residuals_on_grid(ops: Operations, nodes: Tensor) -> Tensor:
    """Return v at each node of an even grid for u. It cycles through its three values, so it needs no extra nodes."""
    place = nodes / (nodes[1] - nodes[0])
    return np.sqrt(2) * ops.xp.sin(2 * np.pi / 3 * place)


def slope_multiplier(ops: Operations, loading: Tensor, sd: Tensor, effect: Tensor, residual: Tensor) -> Tensor:
    """Return W, for u the standardised `effect` and v the `residual`. All four broadcast together."""
    return ops.xp.exp(loading * effect + sd * residual - (loading**2 + sd**2) / 2)


def multiplier_moments(effect: Tensor, multiplier: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return cov(u, W) and var(W), from their values and `weights` along the last axis."""
    departure = multiplier - (weights * multiplier).sum(axis=-1, keepdims=True)
    return (weights * effect * departure).sum(axis=-1), (weights * departure**2).sum(axis=-1)


def effect_covariance(root: Tensor, rise: Tensor, cross: Tensor, variance: Tensor, n_terms: int) -> Tensor:
    """Return the covariance of the effects ``root z + rise (W - 1) e_1``, whose first term is the intercept.

    `rise` is ``sum_k c_k F_k I_k(log t)``, and `cross` and `variance` are the `multiplier_moments`. The root's last two
    axes are the terms, and those before broadcast with the other arguments.
    """
    intercept = np.eye(n_terms)[0]
    first = root[..., :, 0]
    with_first = first[..., :, None] * intercept[None, :] + intercept[:, None] * first[..., None, :]
    constant = (root[..., :, None, :] * root[..., None, :, :]).sum(axis=-1)
    of_multiplier = (rise**2 * variance)[..., None, None] * np.outer(intercept, intercept)
    return constant + (rise * cross)[..., None, None] * with_first + of_multiplier
