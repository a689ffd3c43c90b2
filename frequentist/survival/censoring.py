"""The chance that a pair of rows is seen, for inverse-probability weights."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks, pairs_within, rows_by_group
from frequentist.survival.kaplan_meier import censoring_curve
from frequentist.survival.pseudo import is_known


@dataclass(frozen=True)
class Pairs:
    """Within-cluster pairs whose states at a time are both known, with inverse-probability weights."""

    first: Array
    second: Array
    weight: Array


def _cluster_follow_up(time: Array, event: Array, cluster: Array) -> tuple[Array, Array]:
    last = np.zeros(cluster.max() + 1)
    np.maximum.at(last, cluster, time)
    return last, np.bincount(cluster, ~event) > 0


def share_censored_alone(time: Array, event: Array, cluster: Array) -> float:
    """Return how often a censored row leaves others of its cluster still followed, when there were any.

    It is 0 if clusters share a censoring time, near 1 if members are censored independently, and NaN if unknown.
    """
    last, _ = _cluster_follow_up(time, event, cluster)
    # A common end of study looks shared whatever the rest of the censoring does.
    early = ~event & (time < time.max())
    at_end = time == last[cluster]
    alone = np.bincount(cluster, early & ~at_end) > 0
    together = np.bincount(cluster, early & at_end) > 1
    return float(alone.sum() / (alone.sum() + together.sum())) if alone.any() or together.any() else np.nan


def chance_seen(
    time: Array,
    event: Array,
    times: Array,
    group: Array,
    cluster: Array | None = None,
    covariate: Array | None = None,
    bandwidth: float = 1.0,
) -> Array:
    """Return G(min(time, t)-), rows by times. With `cluster`, its members share one censoring time."""
    source_time, source_event = time, event
    if cluster is not None:
        last, censored = _cluster_follow_up(time, event, cluster)
        source_time, source_event = last[cluster], ~censored[cluster]
    needed = np.minimum(time[:, None], times)
    chance = np.empty(needed.shape)
    for rows in rows_by_group(group):
        source = rows if cluster is None else rows[np.unique(cluster[rows], return_index=True)[1]]
        if covariate is None:
            chance[rows] = censoring_curve(source_time[source], source_event[source]).before(needed[rows])
            continue
        source = source[np.lexsort((~source_event[source], source_time[source]))]
        for block in blocks(len(rows), len(source)):
            weights = np.exp(-(((covariate[rows[block], None] - covariate[source]) / bandwidth) ** 2) / 2)
            at_risk = np.maximum(np.cumsum(weights[:, ::-1], axis=1)[:, ::-1], 1e-300)
            curve = np.cumprod(1 - weights * ~source_event[source] / at_risk, axis=1)
            passed = np.searchsorted(source_time[source], needed[rows[block]], side="left")
            chance[rows[block]] = np.where(passed > 0, np.take_along_axis(curve, passed - 1, axis=1), 1.0)
    return chance


def seen_pairs(time: Array, event: Array, cluster: Array, t: float, chance: Array, shared: bool) -> Pairs:
    """Return the pairs whose states at `t` are both known; `chance` is that time's column of `chance_seen`."""
    known = np.flatnonzero(is_known(time, event, t))
    first, second = (known[rows] for rows in pairs_within(cluster[known]))
    both = np.minimum(chance[first], chance[second]) if shared else chance[first] * chance[second]
    return Pairs(first, second, 1 / both)
