"""The chance that a pair of rows is seen, for inverse-probability weights."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks, pairs_within, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import censoring_curve
from frequentist.survival.kernel import Kernel, leaving_order, weighted_survival


@dataclass(frozen=True)
class Pairs:
    """Within-cluster pairs whose states at a time are both known, with inverse-probability weights."""

    first: Array
    second: Array
    weight: Array


def _cluster_follow_up(outcome: Outcome, cluster: Array) -> Outcome:
    """Return a row for each cluster, which ends at its members' last time and is censored if any of them is."""
    last = np.zeros(cluster.max() + 1)
    np.maximum.at(last, cluster, outcome.time)
    n_censored = np.bincount(cluster, outcome.censored)
    return Outcome.right_censored(last, n_censored == 0)


def share_censored_alone(outcome: Outcome, cluster: Array) -> float:
    """Return how often a censored row leaves others of its cluster still followed, when there were any.

    It is 0 if clusters share a censoring time, near 1 if members are censored independently, and NaN if unknown.
    """
    time = outcome.time
    last = _cluster_follow_up(outcome, cluster).time
    # A common end of study looks shared whatever the rest of the censoring does.
    early = outcome.censored & (time < time.max())
    at_end = time == last[cluster]
    alone = np.bincount(cluster, early & ~at_end) > 0
    together = np.bincount(cluster, early & at_end) > 1
    return float(alone.sum() / (alone.sum() + together.sum())) if alone.any() or together.any() else np.nan


def chance_seen(
    outcome: Outcome, times: Array, group: Array, cluster: Array | None = None, kernel: Kernel | None = None
) -> Array:
    """Return G(min(time, t)-), rows by times. With `cluster`, its members share one censoring time."""
    follow_up = outcome if cluster is None else _cluster_follow_up(outcome, cluster).take(cluster)
    needed = np.minimum(outcome.time[:, None], times)
    chance = np.empty(needed.shape)
    for rows in rows_by_group(group):
        units = rows if cluster is None else rows[np.unique(cluster[rows], return_index=True)[1]]
        if kernel is None:
            chance[rows] = censoring_curve(follow_up.take(units)).before(needed[rows])
        else:
            chance[rows] = _local_chance(
                follow_up.take(units), kernel.take(units), kernel.covariate[rows], needed[rows]
            )
    return chance


def _local_chance(follow_up: Outcome, kernel: Kernel, centres: Array, needed: Array) -> Array:
    order = leaving_order(follow_up)
    follow_up = follow_up.take(order)
    kernel = kernel.take(order)
    n_left = np.searchsorted(follow_up.time, needed, side="left")
    chance = np.empty(needed.shape)
    for block in blocks(len(centres), len(follow_up)):
        chance[block] = weighted_survival(kernel.weights(centres[block]), follow_up.censored, n_left[block])
    return chance


def seen_pairs(outcome: Outcome, cluster: Array, t: float, chance: Array, shared: bool) -> Pairs:
    """Return the pairs whose states at `t` are both known; `chance` is that time's column of `chance_seen`."""
    known = np.flatnonzero(outcome.known_at(t))
    first, second = (known[rows] for rows in pairs_within(cluster[known]))
    both = np.minimum(chance[first], chance[second]) if shared else chance[first] * chance[second]
    return Pairs(first, second, 1 / both)
