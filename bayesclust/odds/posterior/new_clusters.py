"""A few typical clusters, which stand for the observed ones when a posterior predicts for a new row.

They matter where the cluster effect depends on the cluster's covariates: through their means, or their minimum slope.
"""

from collections.abc import Mapping

import numpy as np

from bayesclust.bayes.operations import NUMBERS
from bayesclust.odds.posterior import pace
from frequentist.arrays import Array, blocks

# Number of typical clusters. Each is the average of one of this many equal-sized bins of the observed clusters.
BINS = 6
# Approximate number of clusters subsampled to form the bins: for a constant effect, and for one that changes with time.
OFFSET_SAMPLE = 2000
PACE_SAMPLE = 300


def summarise_clusters(
    kept: Mapping[str, Array], multipliers: Array, design: Array, cluster: Array, means: Array
) -> dict[str, Array]:
    """Return each draw's typical clusters, as a result holds them.

    Parameters
    ----------
    kept, to_relative_slopes : (draws, columns, splines)
        The draws; and in each, the map from a row of the `design` (rows, columns) to its relative slopes.
    cluster, means : (rows,), (clusters, means)
        Each row's cluster, and each cluster's m_i.

    Returns
    -------
    "offsets" (draws, bins) and "offset_variance" (draws,)
        What the means add to the level: its average in each bin, and its variance within the bins.
    "bin_slack" and "bin_mean_drift", each (draws, bins, splines)
        The averages of l_ik and of m_i'g_k, if the effect changes with time.
    """
    if "pace_sd" in kept:
        return _with_pace(kept, multipliers, design, cluster, means)
    if "cluster_means" not in kept:
        return {}
    # Repeating the clusters lets any number of them divide evenly.
    sample = means[:: max(1, len(means) // OFFSET_SAMPLE)]
    offsets = np.sort(np.tile(kept["cluster_means"] @ sample.T, BINS), axis=1)
    return _offset_bins(offsets.reshape(len(offsets), BINS, -1))


def _offset_bins(offsets: Array) -> dict[str, Array]:
    return {"offsets": offsets.mean(axis=2), "offset_variance": offsets.var(axis=2).mean(axis=1)}


def slack_by_draw(kinds: pace.ClusterKinds, multipliers: Array) -> Array:
    """Return l_ik as (draws, kinds, splines), for `multipliers` (draws, columns, splines)."""
    _, n_columns, n_splines = multipliers.shape
    found = []
    for block in blocks(len(multipliers), len(kinds.departures) * n_splines):
        side_by_side = multipliers[block].swapaxes(0, 1).reshape(n_columns, -1)
        found.append(pace.slack(NUMBERS, kinds, side_by_side).reshape(len(kinds.centres), -1, n_splines).swapaxes(0, 1))
    return np.concatenate(found)


def _with_pace(
    kept: Mapping[str, Array], multipliers: Array, design: Array, cluster: Array, means: Array
) -> dict[str, Array]:
    """Sort the clusters by posterior mean offset and then minimum slope, and bin a systematic sample of them."""
    n_draws, _, n_splines = multipliers.shape
    on_level = kept.get("cluster_means", np.zeros((n_draws, 0)))
    on_slopes = kept.get("mean_drift", np.zeros((n_draws, 0, n_splines)))
    kinds, kind = pace.ClusterKinds.of(design, cluster, means)
    typical_slack = pace.slack(NUMBERS, kinds, multipliers.mean(axis=0)).mean(axis=1)[kind]
    order = np.lexsort([typical_slack.round(9), (means @ on_level.mean(axis=0)).round(9)])
    n_bins, n_chosen = (BINS, PACE_SAMPLE) if len(kinds.centres) > 1 else (1, 1)
    chosen = order[((np.arange(n_chosen) + 0.5) * len(order) / n_chosen).astype(int)]

    distinct, place = np.unique(chosen, return_inverse=True)
    rows = np.isin(cluster, distinct)
    sample, sample_kind = pace.ClusterKinds.of(design[rows], np.searchsorted(distinct, cluster[rows]), means[distinct])
    in_bins = sample_kind[place].reshape(n_bins, -1)
    shares = np.array([np.bincount(own, minlength=len(sample.centres)) for own in in_bins]) / in_bins.shape[1]
    return _offset_bins((on_level @ sample.means.T)[:, in_bins]) | {
        "bin_slack": shares @ slack_by_draw(sample, multipliers),
        "bin_mean_drift": (shares @ sample.means) @ on_slopes,
    }
