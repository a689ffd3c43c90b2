"""The array type, and sums, pairs and resampling within groups of rows.

A `group` or `cluster` array has shape (rows,), and numbers each row's group from 0. The rows may be in any order.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

# Of floats, integers or marks, which NumPy's annotations cannot follow through arithmetic. Docstrings give the shapes.
Array: TypeAlias = NDArray[Any]  # type: ignore[explicit-any, unused-ignore]
# Consecutive rows or parameters. To mypy a bare `slice` is a slice of anything, and Python cannot subscript one.
if TYPE_CHECKING:
    Span: TypeAlias = slice[int, int, None]
else:
    Span = slice

# Work arrays of about this many numbers stay in cache and keep memory flat.
BLOCK_SIZE = 1_000_000


def summation_matrix(group: Array, n_groups: int, weights: Array | None = None) -> sparse.csc_array:
    """Return the sparse (groups, rows) matrix that adds up rows within each group, with `weights` (rows,) if given."""
    n_rows = len(group)
    entries = np.ones(n_rows) if weights is None else weights
    # Each column has one entry, in its group's row.
    column_starts = np.arange(n_rows + 1)
    return sparse.csc_array((entries, group, column_starts), shape=(n_groups, n_rows))


@dataclass(frozen=True)
class GroupSum:
    """Adds up values (rows, ...) within each group, giving (groups, ...). Keep one to make many such sums."""

    group: Array
    n_groups: int

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        return summation_matrix(self.group, self.n_groups)

    def __call__(self, values: Array) -> Array:
        """Return the sums of `values`."""
        if values.ndim == 1:
            return np.bincount(self.group, values, self.n_groups)
        row_shape = values.shape[1:]
        flat = values.reshape(len(values), math.prod(row_shape))
        return (self._matrix @ flat).reshape(self.n_groups, *row_shape)


def group_sum(values: Array, group: Array, n_groups: int) -> Array:
    """Add up `values` (rows, ...) within each group, giving (groups, ...)."""
    return GroupSum(group, n_groups)(values)


def within_clusters(values: Array, cluster: Array) -> Array:
    """Subtract each cluster's mean from its rows of `values` (rows, columns)."""
    sizes = np.bincount(cluster)
    means = group_sum(values, cluster, len(sizes)) / sizes[:, None]
    return values - means[cluster]


def blocks(n: int, cost: float) -> Iterator[Span]:
    """Cut `n` items, of `cost` numbers each, into slices of bounded memory."""
    size = max(1, int(BLOCK_SIZE / max(cost, 1)))
    for start in range(0, n, size):
        yield slice(start, min(start + size, n))


def ragged_range(starts: Array, counts: Array) -> Array:
    """Concatenate ``range(start, start + count)`` over the pairs given: [5, 0] and [2, 3] give [5, 6, 0, 1, 2]."""
    place_in_result = np.cumsum(counts) - counts
    return np.repeat(starts - place_in_result, counts) + np.arange(counts.sum())


def recursion(values: Array, carried: Array, *, backward: bool = False) -> Array:
    """Return x with ``x[k] = values[k] + carried[k - 1] x[k - 1]``; or `backward`, with ``carried[k] x[k + 1]``.

    `values` is (n, ...), and `carried` is (n - 1,). Where that is 1 this is a running sum, and a 0 starts it afresh.
    """
    if not values.size:
        return np.zeros(values.shape)
    # It is a bidiagonal system, here in LAPACK's banded storage. The unit diagonal is not read.
    bands = np.zeros((2, len(values)), order="F")
    np.negative(carried, out=bands[1, :-1], dtype=float)
    columns = values.reshape(len(values), -1)
    solution, _ = lapack.dtbtrs(bands, columns, uplo="L", trans="T" if backward else "N", diag="U")
    return solution.reshape(values.shape)


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """Return log(sum(exp(values))) over `axis`; several times as fast as SciPy's general version."""
    peak = values.max(axis=axis, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - peak).sum(axis=axis)) + np.squeeze(peak, axis)


def weighted_sums(values: Array, weights: Array) -> Array:
    """Return `values` (..., terms) times `weights` (terms, sums). A NaN spoils only the sums that it enters."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return np.tensordot(values, weights, 1)
    sums = np.tensordot(np.where(is_missing, 0.0, values), weights, 1)
    return np.where(is_missing @ (weights != 0), np.nan, sums)


def rows_by_group(group: Array) -> list[Array]:
    """Return the row numbers of each group that has any. The groups are in order, and so are the rows of each."""
    order = np.argsort(group, kind="stable")
    group_starts = np.flatnonzero(np.diff(group[order])) + 1
    return np.split(order, group_starts)


def resample_clusters(cluster: Array, stratum: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw whole clusters with replacement, as many in each stratum as it had.

    `stratum` has shape (rows,), and is constant within a cluster. Return the rows drawn and their cluster numbers,
    each of shape (rows drawn,). A cluster that is drawn twice gets two numbers.
    """
    order = np.argsort(cluster, kind="stable")
    sizes = np.bincount(cluster)
    first_place = np.cumsum(sizes) - sizes
    stratum_of_cluster = stratum[order[first_place]]
    drawn = np.concatenate([rng.choice(clusters, len(clusters)) for clusters in rows_by_group(stratum_of_cluster)])
    rows = order[ragged_range(first_place[drawn], sizes[drawn])]
    return rows, np.repeat(np.arange(len(drawn)), sizes[drawn])
