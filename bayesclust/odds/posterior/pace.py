"""A cluster effect that changes with time: each cluster has a pace of its own. Nothing here imports PyMC.

Without it, row j of cluster i rises along the k-th spline at ``c_k (1 + x_ij'r_k)``. Call the least of the cluster's
``1 + x_ij'r_k`` its slack, l_ik. The pace replaces that, for all of its rows alike, by F_ik W_i:

    slope_ijk = c_k {1 + x_ij'r_k - l_ik + F_ik W_i}
    F_ik = max(l_ik + m_i'g_k, floor)
    log W_i = rho u_i + tau v_i - (rho^2 + tau^2) / 2

Here m_i are the cluster's mean covariates, u_i is its standardised effect, and v_i takes three values with mean 0 and
variance 1. The change is common to the cluster, so differences within it keep their meaning. Every curve rises, however
far the coefficients drift. `MixedOdds` limits the drift instead, and has its floor at zero. The least and the maximum
are both rounded off, for the sampler's sake.

The splines are zero at the median event time, so a curve that the floor steepens would turn about that time. To let it
turn about any other, the cluster's level gains ``h mean_k(F_ik - l_ik - m_i'g_k)``. Without that term the level depends
on the covariates in a way that the model lacks, which biases the coefficients however large the study.

In `Values`, rho is "pace_loading", tau "pace_sd", the floor "least_pace", g "mean_drift", and h "floor_level".
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.operations import Operations
from bayesclust.data.encoding import hash_by_group
from frequentist.arrays import Array, group_sum

# The widths over which the least and the maximum are rounded off.
SLACK_ROUNDING = 0.05
FLOOR_ROUNDING = 0.1
# The values of v, which are equally likely.
PACE_LEVELS = np.sqrt(1.5) * np.array([-1.0, 0.0, 1.0])


@dataclass(frozen=True, kw_only=True)
class ClusterKinds:
    """One cluster of each kind. Clusters with the same covariates are of one kind, and have the same slack.

    Attributes
    ----------
    centres : (kinds, columns)
        The mean of its rows.
    departures, member_kind : (members, columns), (members,)
        Each of its rows less that mean, and whose row that is.
    means : (kinds, means)
        m_i.
    n_kinds : ()
    """

    centres: Array
    departures: Array
    member_kind: Array
    means: Array
    n_kinds: Array

    @classmethod
    def of(cls, rows: Array, cluster: Array, means: Array) -> tuple["ClusterKinds", Array]:
        """Return the kinds among `rows` (rows, columns) and `means` (clusters, means), and each cluster's kind."""
        sizes = np.bincount(cluster)
        hashes = hash_by_group([*rows.round(10).T, np.ones(len(rows))], cluster, len(sizes))
        _, examples, kind = np.unique(hashes, return_index=True, return_inverse=True)
        centres = group_sum(rows, cluster, len(sizes)) / sizes[:, None]
        members = np.flatnonzero(np.isin(cluster, examples))
        kinds = cls(
            centres=centres[examples],
            departures=rows[members] - centres[cluster[members]],
            member_kind=kind[cluster[members]],
            means=means[examples],
            n_kinds=np.array(len(examples)),
        )
        return kinds, kind


def slack(ops: Operations, kinds: ClusterKinds, multipliers: Tensor) -> Tensor:
    """Return l_ik as (kinds, splines), where a row's relative slopes are its columns times `multipliers`.

    The norm of order 8 stands for the furthest that any member lies below the cluster's mean.
    """
    xp = ops.xp
    below = xp.maximum(-(kinds.departures @ multipliers), 0.0)
    eighth_powers = ops.group_sum(xp.square(xp.square(xp.square(below))), kinds.member_kind, kinds.n_kinds)
    furthest = xp.sqrt(xp.sqrt(xp.sqrt(eighth_powers + SLACK_ROUNDING**8)))
    return kinds.centres @ multipliers - furthest


def floored(ops: Operations, wanted: Tensor, floor: Tensor) -> Tensor:
    """Return F, the greater of `wanted` and `floor`, rounded off so that it exceeds both."""
    excess = wanted - floor
    return floor + (excess + ops.xp.sqrt(excess**2 + FLOOR_ROUNDING**2)) / 2


def level_shift(coefficient: Tensor, relative_pace: Tensor, wanted: Tensor) -> Tensor:
    """Return h times the mean over splines, the last axis, of what the floor has added to the `wanted` pace."""
    return coefficient * (relative_pace - wanted).mean(axis=-1)


def levels_on_grid(ops: Operations, nodes: Tensor) -> Tensor:
    """Return v at each node of an even grid for u. It takes the `PACE_LEVELS` in turn, so it costs no further nodes."""
    place = nodes / (nodes[1] - nodes[0])
    return np.sqrt(2) * ops.xp.sin(2 * np.pi / 3 * place)


def pace(ops: Operations, loading: Tensor, sd: Tensor, effect: Tensor, level: Tensor) -> Tensor:
    """Return W, for u the standardised `effect` and v the `level`. All four broadcast together."""
    return ops.xp.exp(loading * effect + sd * level - (loading**2 + sd**2) / 2)


def pace_moments(effect: Tensor, own_pace: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return cov(u, W) and var(W), from their values and `weights` along the last axis."""
    departure = own_pace - (weights * own_pace).sum(axis=-1, keepdims=True)
    return (weights * effect * departure).sum(axis=-1), (weights * departure**2).sum(axis=-1)


def effect_covariance(root: Tensor, rise: Tensor, cross: Tensor, variance: Tensor, n_terms: int) -> Tensor:
    """Return the covariance of the effects ``root z + rise (W - 1) e_1``, whose first term is the intercept.

    `rise` is ``sum_k c_k F_k I_k(log t)``, and `cross` and `variance` are the `pace_moments`. The root's last two axes
    are the terms, and those before broadcast with the other arguments.
    """
    intercept = np.eye(n_terms)[0]
    first = root[..., :, 0]
    with_first = first[..., :, None] * intercept[None, :] + intercept[:, None] * first[..., None, :]
    constant = (root[..., :, None, :] * root[..., None, :, :]).sum(axis=-1)
    of_pace = (rise**2 * variance)[..., None, None] * np.outer(intercept, intercept)
    return constant + (rise * cross)[..., None, None] * with_first + of_pace
