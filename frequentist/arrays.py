"""The array type, and grouped sums."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]

# Work arrays of about this many numbers stay in cache and keep memory flat.
BLOCK_SIZE = 1_000_000


def summation_matrix(group: Array, n_groups: int, weights: Array | None = None) -> Any:
    """Return the sparse matrix that adds up (weighted) rows within each group."""
    data = np.ones(len(group)) if weights is None else weights
    return sparse.csc_array((data, group, np.arange(len(group) + 1)), shape=(n_groups, len(group)))


def group_sum(values: Array, group: Array, n_groups: int) -> Array:
    """Add up the leading axis of `values` within each group."""
    if values.ndim == 1:
        return np.bincount(group, values, n_groups)
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return (summation_matrix(group, n_groups) @ flat).reshape(n_groups, *values.shape[1:])


def within_clusters(values: Array, cluster: Array) -> Array:
    """Subtract each cluster's mean from its rows of `values` (rows, columns)."""
    sizes = np.bincount(cluster)
    means = group_sum(values, cluster, len(sizes)) / sizes[:, None]
    return values - means[cluster]


def blocks(n: int, cost: float) -> Iterator[slice]:
    """Cut `n` items, of `cost` numbers each, into slices of bounded memory."""
    size = max(1, int(BLOCK_SIZE / max(cost, 1)))
    for start in range(0, n, size):
        yield slice(start, min(start + size, n))


def ragged_range(starts: Array, counts: Array) -> Array:
    """Concatenate ``range(start, start + count)`` over the pairs given."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def pairs_within(group: Array) -> tuple[Array, Array]:
    """Return the row numbers of every unordered pair that shares a group."""
    order = np.argsort(group, kind="stable")
    position = np.arange(len(group))
    later = np.searchsorted(group[order], group[order], side="right") - position - 1
    return np.repeat(order, later), order[ragged_range(position + 1, later)]


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """Return log(sum(exp(values))); several times as fast as SciPy's general version."""
    peak = values.max(axis=axis, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - peak).sum(axis=axis)) + np.squeeze(peak, axis)


def rows_by_group(group: Array) -> list[Array]:
    """Return the row numbers of each group that has any."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def resample_clusters(cluster: Array, stratum: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw whole clusters with replacement, within strata. Return the rows drawn, and their new cluster numbers."""
    order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
    first = np.cumsum(sizes) - sizes
    drawn = np.concatenate([rng.choice(own, len(own)) for own in rows_by_group(stratum[order[first]])])
    return order[ragged_range(first[drawn], sizes[drawn])], np.repeat(np.arange(len(drawn)), sizes[drawn])
