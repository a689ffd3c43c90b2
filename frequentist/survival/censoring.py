"""The chance that a pair of rows is seen, for inverse-probability weights.

None of this is from the papers. It serves the two consistent methods, which use only the pairs whose states at t are
both known. Row j's state is known if its censoring time C_j is at least min(T_j, t), which has the chance

    p_j = G(min(T_j, t)-),    G(u) = P(C > u)

Both states are known with chance p_j p_k if members are censored independently, and min(p_j, p_k) if a cluster has
one censoring time. `shared_censoring` estimates whatever lies between. An event of any cause makes the state
known, and G counts rows by their sampling weights.
"""

from dataclasses import replace

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import censoring_curve
from frequentist.survival.kernel import Kernel, leaving_order, weighted_survival
from frequentist.survival.pairs import SeenPairs
from frequentist.survival.shared_censoring import Sharing


def cluster_follow_up(outcome: Outcome, cluster: Array) -> Outcome:
    """Return the observed part of a censoring time that a cluster shares, as an outcome with a row for each cluster.

    If any member is censored, that time is the cluster's last. Otherwise it is only known to be later.
    """
    last_time = np.zeros(cluster.max() + 1)
    np.maximum.at(last_time, cluster, outcome.time)
    n_censored = np.bincount(cluster, outcome.censored)
    follow_up = Outcome.right_censored(last_time, event=n_censored == 0)
    return replace(follow_up, weight=cluster_weights(outcome, cluster))


def cluster_weights(outcome: Outcome, cluster: Array) -> Array | None:
    """Return the sampling weight that each cluster's rows share, (clusters,); None if there are no weights."""
    if outcome.weight is None:
        return None
    weight = np.zeros(cluster.max() + 1)
    weight[cluster] = outcome.weight
    return weight


def chance_seen(
    outcome: Outcome, times: Array, group: Array, cluster: Array | None = None, kernel: Kernel | None = None
) -> Array:
    """Return p_j = G(min(T_j, t)-), the chance that each row's state at each time is known.

    Parameters
    ----------
    outcome : (rows,)
    times : (times,)
    group : (rows,)
        The rows that share a curve G.
    cluster : (rows,) or None
        If given, its members share one censoring time, and each cluster counts once in a group's G.
    kernel
        If given, each row has a G of its own, weighted toward the rows near it. A cluster that counts once has the
        covariate of its first row in the group.

    Returns
    -------
    (rows, times)
        Meaningful only where the state is known.
    """
    follow_up = outcome
    if cluster is not None:
        follow_up = cluster_follow_up(outcome, cluster).take(cluster)
    needed_until = np.minimum(outcome.time[:, None], times)
    chance = np.empty(needed_until.shape)
    for rows in rows_by_group(group):
        counted = rows
        if cluster is not None:
            _, first_of_cluster = np.unique(cluster[rows], return_index=True)
            counted = rows[first_of_cluster]
        if kernel is None:
            chance[rows] = censoring_curve(follow_up.take(counted)).before(needed_until[rows])
        else:
            centres = kernel.covariate[rows]
            chance[rows] = _local_chance(follow_up.take(counted), kernel.take(counted), centres, needed_until[rows])
    return chance


def _local_chance(follow_up: Outcome, kernel: Kernel, centres: Array, needed_until: Array) -> Array:
    """Return the kernel-weighted G(u- | centre), for `centres` (rows,) and the u in `needed_until` (rows, times)."""
    order = leaving_order(follow_up)
    follow_up = follow_up.take(order)
    kernel = kernel.take(order)
    n_left = np.searchsorted(follow_up.time, needed_until, side="left")
    chance = np.empty(needed_until.shape)
    for block in blocks(len(centres), cost=len(follow_up)):
        weights = kernel.weights(centres[block]) * follow_up.weights
        chance[block] = weighted_survival(weights, follow_up.censored, n_left[block])
    return chance


def seen_pairs(outcome: Outcome, cluster: Array, t: float, chance: Array, shared: bool | Sharing) -> SeenPairs:
    """Return the pairs whose states at `t` are both known, with weights 1 / min(p_j, p_k) or 1 / (p_j p_k).

    Parameters
    ----------
    outcome, cluster : (rows,)
    t
        The time.
    chance : (rows,)
        p: that time's column of `chance_seen`.
    shared
        Whether a cluster has one censoring time; or an estimate of how far it has, which gives the weights instead.
    """
    known = np.flatnonzero(outcome.known_at(t))
    rows = known[np.argsort(cluster[known], kind="stable")]
    return SeenPairs(rows, cluster[rows], chance[rows], np.ones(len(rows)), shared)
