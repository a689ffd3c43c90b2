"""Weighted pairs of rows within clusters. There can be millions, so they are made a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from frequentist.arrays import BLOCK_SIZE, Array, Span, blocks, ragged_range
from frequentist.survival.shared_censoring import Sharing

# Pairs per row above which identical rows are merged. With fewer, the search costs more than it saves.
_PAIRS_PER_ROW_WORTH_MERGING = 10
# Approximate number of pairs kept when large clusters are subsampled, and the fewest partners that a row keeps on each
# side.
MOST_PAIRS_IN_FULL = 100_000
FEWEST_NEIGHBOURS = 16


@dataclass(frozen=True)
class Pairs:
    """A list of within-cluster pairs.

    Attributes
    ----------
    first, second : (pairs,)
        The two members' row numbers. Each pair appears in one order only.
    weight : (pairs,)
        One over the chance that both states are known, times the `copies`.
    copies : (pairs,)
        How many pairs each stands for.
    """

    first: Array
    second: Array
    weight: Array
    copies: Array | float = 1.0

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, chosen: Array | Span) -> "Pairs":
        """Return some of the pairs, by mask or position."""
        copies = np.broadcast_to(self.copies, self.weight.shape)
        return Pairs(self.first[chosen], self.second[chosen], self.weight[chosen], copies[chosen])

    def blocks(self, cost: float) -> Iterator["Pairs"]:
        """Yield the pairs in lists of bounded memory, if the work on each takes `cost` numbers."""
        for block in blocks(len(self), cost):
            yield self.take(block)


@dataclass(frozen=True)
class SeenPairs:
    """Every within-cluster pair of the rows whose states at a time are known, without a list of them.

    Attributes
    ----------
    rows, cluster, chance : (known rows,)
        Their row numbers, sorted by cluster; their clusters; and p, the chance that each one's state is known.
    copies : (known rows,)
        How many identical rows each stands for. One that stands for several is also paired with itself.
    shared
        Whether a cluster has one censoring time. A pair's weight is then 1 / min(p_j, p_k), and else 1 / (p_j p_k).
        Or an estimate of how far it has, which gives the weights itself.
    n_neighbours
        If not 0, a large cluster's rows are ordered in a circle, and each is paired with this many on each side.
    """

    rows: Array
    cluster: Array
    chance: Array
    copies: Array
    shared: bool | Sharing
    n_neighbours: int = 0

    def __len__(self) -> int:
        return int(self._partners()[1].sum())

    @cached_property
    def _cluster_start(self) -> Array:
        """The place of the first row of each row's cluster."""
        return np.searchsorted(self.cluster, self.cluster)

    @cached_property
    def _cluster_size(self) -> Array:
        """How many rows each row's cluster has here."""
        return np.bincount(self.cluster)[self.cluster]

    @cached_property
    def _is_in_ring(self) -> Array:
        return (self.n_neighbours > 0) & (self._cluster_size > 2 * self.n_neighbours + 1)

    def _partners(self) -> tuple[Array, Array]:
        """Return the place of each row's first partner, and how many partners follow from there."""
        first_partner = np.arange(len(self.rows)) + (self.copies == 1)
        to_end_of_cluster = self._cluster_start + self._cluster_size - first_partner
        return first_partner, np.where(self._is_in_ring, self.n_neighbours, to_end_of_cluster)

    def blocks(self, cost: float) -> Iterator[Pairs]:
        """Yield the pairs in lists of bounded memory, if the work on each takes `cost` numbers."""
        first_partner, n_partners = self._partners()
        paired = np.flatnonzero(n_partners)
        if not len(paired):
            return
        block_number = np.cumsum(n_partners[paired]) // max(1, int(BLOCK_SIZE / cost))
        for places in np.split(paired, np.flatnonzero(np.diff(block_number)) + 1):
            first = np.repeat(places, n_partners[places])
            second = ragged_range(first_partner[places], n_partners[places])
            start = self._cluster_start[first]
            yield self._between(first, start + (second - start) % self._cluster_size[first])

    def _between(self, first: Array, second: Array) -> Pairs:
        if isinstance(self.shared, Sharing):
            weight = self.shared.weights(self.rows[first], self.rows[second])
        elif self.shared:
            weight = 1 / np.minimum(self.chance[first], self.chance[second])
        else:
            weight = 1 / (self.chance[first] * self.chance[second])
        partner_copies = np.where(first == second, (self.copies[first] - 1) / 2, self.copies[second])
        copies = self.copies[first] * partner_copies
        if self.n_neighbours:
            copies = np.where(
                self._is_in_ring[first], (self._cluster_size[first] - 1) / (2 * self.n_neighbours), copies
            )
        return Pairs(self.rows[first], self.rows[second], copies * weight, copies)

    def merged(self, values: Array) -> Self:
        """Let one row stand for all those of its cluster that have its chance and its `values` (all rows, columns).

        A sum over the pairs that reads only those values is unchanged, and has far fewer terms if they are factors.
        """
        described = np.column_stack([self.cluster, self.chance, values[self.rows]])
        _, kept, kind = np.unique(described, axis=0, return_index=True, return_inverse=True)
        copies = np.bincount(kind.ravel(), self.copies)
        return replace(self, rows=self.rows[kept], cluster=self.cluster[kept], chance=self.chance[kept], copies=copies)

    def thinned(self, values: Array, n_neighbours: int) -> Self:
        """Keep a balanced sample of each large cluster's pairs, so that work grows with the rows and not their square.

        The rows are sorted by their `values` (all rows, columns), so that their order in the data does not matter.
        A fixed shuffle then makes neighbours as good as random, and the sample's sums unbiased.
        """
        # Single precision hides rounding. A whitened row's length does not depend on units or on reference levels.
        own = values[self.rows]
        keys = np.column_stack([self.chance, own, (own**2).sum(axis=1)]).astype(np.float32)
        by_values = np.lexsort([*keys.T, self.cluster])
        rank = np.arange(len(self.rows)) - self._cluster_start
        shuffle = np.random.default_rng(0).random(rank.max() + 1)
        order = by_values[np.lexsort([shuffle[rank], self.cluster])]
        return replace(self, rows=self.rows[order], chance=self.chance[order], n_neighbours=n_neighbours)


AnyPairs: TypeAlias = Pairs | SeenPairs


def condensed(pairs: AnyPairs, *columns: Array) -> AnyPairs:
    """Return the pairs, merged or thinned where clusters are large, for a sum that reads only these `columns`."""
    if not isinstance(pairs, SeenPairs) or len(pairs) <= _PAIRS_PER_ROW_WORTH_MERGING * len(pairs.rows):
        return pairs
    values = np.column_stack(columns)
    merged = pairs.merged(values)
    n_neighbours = max(FEWEST_NEIGHBOURS, -(-MOST_PAIRS_IN_FULL // len(pairs.rows)))
    if len(merged) <= n_neighbours * len(pairs.rows):
        return merged
    return pairs.thinned(values, n_neighbours)


def sharing_of(pairs: AnyPairs) -> Sharing | None:
    """Return the estimate of shared censoring behind the pairs' weights, if there is one."""
    return pairs.shared if isinstance(pairs, SeenPairs) and isinstance(pairs.shared, Sharing) else None
