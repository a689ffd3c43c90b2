"""Weighted pairs of rows within clusters. There can be millions, so they are made a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from frequentist.arrays import BLOCK_SIZE, Array, Span, blocks, ragged_range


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
        How many identical pairs each stands for.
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
    """

    rows: Array
    cluster: Array
    chance: Array
    copies: Array
    shared: bool

    def __len__(self) -> int:
        return int(self._partners()[1].sum())

    def _partners(self) -> tuple[Array, Array]:
        """Return the place of each row's first partner, and how many partners follow from there."""
        first_partner = np.arange(len(self.rows)) + (self.copies == 1)
        end_of_cluster = np.searchsorted(self.cluster, self.cluster, side="right")
        return first_partner, end_of_cluster - first_partner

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
            yield self._between(first, second)

    def _between(self, first: Array, second: Array) -> Pairs:
        if self.shared:
            both_seen = np.minimum(self.chance[first], self.chance[second])
        else:
            both_seen = self.chance[first] * self.chance[second]
        partner_copies = np.where(first == second, (self.copies[first] - 1) / 2, self.copies[second])
        copies = self.copies[first] * partner_copies
        return Pairs(self.rows[first], self.rows[second], copies / both_seen, copies)

    def merged(self, values: Array) -> Self:
        """Let one row stand for all those of its cluster that have its chance and its `values` (all rows, columns).

        A sum over the pairs that reads only those values is unchanged, and has far fewer terms if they are factors.
        """
        described = np.column_stack([self.cluster, self.chance, values[self.rows]])
        _, kept, kind = np.unique(described, axis=0, return_index=True, return_inverse=True)
        copies = np.bincount(kind.ravel(), self.copies)
        return replace(self, rows=self.rows[kept], cluster=self.cluster[kept], chance=self.chance[kept], copies=copies)


AnyPairs: TypeAlias = Pairs | SeenPairs

# With no more pairs than this for each row, looking for identical rows costs more than it saves.
_PAIRS_PER_ROW_WORTH_MERGING = 10


def condensed(pairs: AnyPairs, *columns: Array) -> AnyPairs:
    """Return the pairs, merged where clusters are large, for a sum that reads only these `columns` of the rows."""
    if isinstance(pairs, SeenPairs) and len(pairs) > _PAIRS_PER_ROW_WORTH_MERGING * len(pairs.rows):
        return pairs.merged(np.column_stack(columns))
    return pairs
