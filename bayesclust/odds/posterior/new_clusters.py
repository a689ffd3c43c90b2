"""A few typical clusters, which stand for the observed ones when a posterior predicts for a new row.

They matter where the cluster effect depends on the cluster's covariates: through their means, or their minimum slope.
"""

from collections.abc import Mapping

import numpy as np

from bayesclust.bayes.operations import NUMBERS
from bayesclust.odds.posterior.varying_effect import BIN_MIN_SLOPE, MULTIPLIER_SD, CovariatePatterns, minimum_slopes
from frequentist.arrays import Array, blocks

# Number of typical clusters. Each is the average of one of this many equal-sized bins of the observed clusters.
BINS = 6
# Approximate number of clusters subsampled to form the bins: for a constant effect, and for one that changes with time.
OFFSET_SAMPLE = 2000
VARYING_EFFECT_SAMPLE = 300


def summarise_clusters(
    kept: Mapping[str, Array], to_relative_slopes: Array, design: Array, cluster: Array, means: Array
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
    `BIN_MIN_SLOPE` and "bin_mean_drift", each (draws, bins, splines)
        The averages of l_ik and of m_i'g_k, if the effect changes with time.
    """
    if MULTIPLIER_SD in kept:
        return _with_varying_effect(kept, to_relative_slopes, design, cluster, means)
    if "cluster_means" not in kept:
        return {}
    # Repeating the clusters lets any number of them divide evenly.
    sample = means[:: max(1, len(means) // OFFSET_SAMPLE)]
    offsets = np.sort(np.tile(kept["cluster_means"] @ sample.T, BINS), axis=1)
    return _offset_bins(offsets.reshape(len(offsets), BINS, -1))


def _offset_bins(offsets: Array) -> dict[str, Array]:
    return {"offsets": offsets.mean(axis=2), "offset_variance": offsets.var(axis=2).mean(axis=1)}


def min_slopes_by_draw(patterns: CovariatePatterns, to_relative_slopes: Array) -> Array:
    """Return l_ik as (draws, patterns, splines), for `to_relative_slopes` (draws, columns, splines)."""
    _, n_columns, n_splines = to_relative_slopes.shape
    found = []
    for block in blocks(len(to_relative_slopes), len(patterns.departures) * n_splines):
        side_by_side = to_relative_slopes[block].swapaxes(0, 1).reshape(n_columns, -1)
        found.append(
            minimum_slopes(NUMBERS, patterns, side_by_side).reshape(len(patterns.centres), -1, n_splines).swapaxes(0, 1)
        )
    return np.concatenate(found)


def _with_varying_effect(
    kept: Mapping[str, Array], to_relative_slopes: Array, design: Array, cluster: Array, means: Array
) -> dict[str, Array]:
    """Sort the clusters by posterior mean offset and then minimum slope, and bin a systematic sample of them."""
    n_draws, _, n_splines = to_relative_slopes.shape
    on_level = kept.get("cluster_means", np.zeros((n_draws, 0)))
    on_slopes = kept.get("mean_drift", np.zeros((n_draws, 0, n_splines)))
    patterns, pattern = CovariatePatterns.of(design, cluster, means)
    typical_min_slope = minimum_slopes(NUMBERS, patterns, to_relative_slopes.mean(axis=0)).mean(axis=1)[pattern]
    order = np.lexsort([typical_min_slope.round(9), (means @ on_level.mean(axis=0)).round(9)])
    n_bins, n_chosen = (BINS, VARYING_EFFECT_SAMPLE) if len(patterns.centres) > 1 else (1, 1)
    chosen = order[((np.arange(n_chosen) + 0.5) * len(order) / n_chosen).astype(int)]

    distinct, place = np.unique(chosen, return_inverse=True)
    rows = np.isin(cluster, distinct)
    sample, sample_pattern = CovariatePatterns.of(
        design[rows], np.searchsorted(distinct, cluster[rows]), means[distinct]
    )
    in_bins = sample_pattern[place].reshape(n_bins, -1)
    shares = np.array([np.bincount(own, minlength=len(sample.centres)) for own in in_bins]) / in_bins.shape[1]
    return _offset_bins((on_level @ sample.means.T)[:, in_bins]) | {
        BIN_MIN_SLOPE: shares @ min_slopes_by_draw(sample, to_relative_slopes),
        "bin_mean_drift": (shares @ sample.means) @ on_slopes,
    }
