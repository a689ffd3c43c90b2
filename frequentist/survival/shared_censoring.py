"""How far the members of a cluster share their censoring, from Dabrowska's (1988) estimator. From neither odds paper.

Put each row's censoring time on the scale of its own cumulative hazard H, where all rows have one law. Two members of
a cluster then stay uncensored until H = a and H = b with the chance

    P(a, b) = exp(-a - b + theta(a, b) min(a, b))

The share theta is 0 if members are censored independently, and 1 if they have one censoring time. Any other joint law
has some function theta. It is estimated on a grid of bins, with the members taken as exchangeable:

    theta(a, b) min(a, b) = sum over the cells below (a, b) of log(n n_00 / (n_0. n_.0))

Of the n pairs at risk in a cell, n_0. and n_.0 have their first and their second member outlast it, and n_00 both.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, rows_by_group, summation_matrix

_MOST_BINS = 40
_CENSORINGS_PER_BIN = 5
# Relative tolerance within which two hazards count as tied.
_ROUNDING = 1e-9
# Bounds on a grid cell's factor and on a bin's hazard. They keep the probabilities positive if all the last pairs at
# risk are censored together.
_LEAST_FACTOR = 0.5
_LARGEST_HAZARD = 0.9
# Bounds on theta. Above 1 a pair would be more likely to be observed than one member, and few estimates fall below the
# lower bound.
_SHARES = (-0.5, 1.0)


@dataclass(frozen=True)
class Sharing:
    """The estimate at one time, and the weights of pairs that it gives.

    Attributes
    ----------
    hazard : (rows,)
        H when the row's state became known.
    hazard_at_end : (rows,)
        H at the time itself, if the weights are stabilised; and otherwise zeros.
    study, bin : (rows,)
        Each row's table of `shares`, and the bin of its `hazard` there.
    shares : (studies, bins, bins)
        theta at the upper corner of each cell. A study with fewer bins repeats its last.
    """

    hazard: Array
    hazard_at_end: Array
    study: Array
    bin: Array
    shares: Array

    @classmethod
    def estimate(
        cls,
        hazard: Array,
        hazard_at_end: Array,
        censored: Array,
        cluster: Array,
        study: Array,
        pair_weight: Array,
        inner: Array | None = None,
    ) -> "Sharing":
        """Estimate theta in each study.

        `censored` marks the rows that were censored before the time, whose `hazard` is H just before that.
        `pair_weight`, (clusters,), is the weight of each pair in a cluster. All else is (rows,). If the clusters hold
        `inner` groups, the pairs within those are left out.
        """
        study = np.unique(study, return_inverse=True)[1]
        shares = np.zeros((study.max() + 1, _MOST_BINS, _MOST_BINS))
        bins = np.zeros(len(hazard), int)
        inner = np.arange(len(hazard)) if inner is None else inner
        has_partner = np.bincount(cluster)[cluster] > np.bincount(inner)[inner]
        for number, rows in enumerate(rows_by_group(study)):
            rows = rows[has_partner[rows]]
            if not censored[rows].any():
                continue
            edges = _edges(hazard[rows], censored[rows])
            own = _shares(_exits(hazard[rows], censored[rows], edges), cluster[rows], inner[rows], pair_weight)
            shares[number] = np.pad(own, (0, _MOST_BINS - len(own)), mode="edge")
            bins[rows] = np.maximum(np.searchsorted(edges[:-1], hazard[rows] * (1 - _ROUNDING)) - 1, 0)
        return cls(hazard, hazard_at_end, study, bins, shares)

    @property
    def overall(self) -> Array:
        """theta over all the time, (studies,)."""
        return self.shares[:, -1, -1]

    def _share(self, first: Array, second: Array) -> Array:
        return self.shares[self.study[first], self.bin[first], self.bin[second]]

    def weights(self, first: Array, second: Array) -> Array:
        """Return the weights, (pairs,), of the pairs of rows `first` and `second`: one over P.

        Stabilised weights are multiplied by the chance that both are followed to the time itself. That depends on
        their covariates alone, so the equations stay unbiased, and no pair stands for many unseen ones.
        """
        when_known = _joint_hazard(self.hazard[first], self.hazard[second], self._share(first, second))
        at_end = _joint_hazard(self.hazard_at_end[first], self.hazard_at_end[second], self.overall[self.study[first]])
        return np.exp(when_known - at_end)

    def sum_by_row(self, first: Array, second: Array, terms: Array) -> Array:
        """Return the derivatives, (rows, columns), of a weighted sum over pairs in each row's `hazard`.

        `terms`, (pairs, columns), are what the pairs add to it. theta is taken as known.
        """
        share = self._share(first, second)
        first_is_less = (1 + np.sign(self.bin[second] - self.bin[first])) / 2
        through_first = summation_matrix(first, len(self.hazard), 1 - share * first_is_less)
        through_second = summation_matrix(second, len(self.hazard), 1 - share * (1 - first_is_less))
        return through_first @ terms + through_second @ terms


def _joint_hazard(first: Array, second: Array, share: Array) -> Array:
    """Return -log P."""
    return first + second - share * np.minimum(first, second)


def _edges(hazard: Array, censored: Array) -> Array:
    """Return the edges, (bins + 1,), of bins that hold equal numbers of censorings. Each holds its lower edge."""
    n_bins = int(np.clip(censored.sum() // _CENSORINGS_PER_BIN, 1, _MOST_BINS))
    lower = np.quantile(hazard[censored], np.arange(n_bins) / n_bins, method="inverted_cdf")
    is_distinct = np.append(True, np.diff(lower) > _ROUNDING * lower[1:])
    return np.append(lower[is_distinct], hazard.max())


def _exits(hazard: Array, censored: Array, edges: Array) -> sparse.csr_array:
    """Return, for each row, the last bin in which it is at risk, and then the bin of its censoring: (rows, 2 bins).

    A row that leaves uncensored during a bin is at risk in it for the part that it saw, as in a life table.
    """
    n_bins = len(edges) - 1
    row = np.arange(len(hazard))
    own_bin = np.searchsorted(edges[:-1], hazard * (1 + _ROUNDING), side="right") - 1
    reaches_a_bin = own_bin >= 0
    own_bin = np.maximum(own_bin, 0)
    width = np.diff(edges)[own_bin]
    part = np.divide(hazard - edges[own_bin], width, out=np.ones(len(row)), where=width > 0)
    part = np.where(censored, 1.0, np.clip(part, 0.0, 1.0)) * reaches_a_bin

    values = np.concatenate([part, (1 - part) * (own_bin > 0), censored])
    columns = np.concatenate([own_bin, np.maximum(own_bin - 1, 0), n_bins + own_bin])
    return sparse.csr_array((values, (np.tile(row, 3), columns)), shape=(len(row), 2 * n_bins))


def _shares(exits: sparse.csr_array, cluster: Array, inner: Array, pair_weight: Array) -> Array:
    """Return theta, (bins, bins). A sum over a cluster's pairs is the square of its sum, less the `inner` squares."""
    n_bins = exits.shape[1] // 2
    by_cluster = summation_matrix(cluster, len(pair_weight)) @ exits
    row_weight = pair_weight[cluster]
    to_inner = summation_matrix(inner, inner.max() + 1)
    within_inner = (to_inner @ exits).T @ (to_inner @ (exits * row_weight[:, None]))
    of_pairs = (by_cluster.T @ (by_cluster * pair_weight[:, None]) - within_inner).toarray()
    of_rows = exits.T @ (row_weight * (np.bincount(cluster)[cluster] - np.bincount(inner)[inner]))

    # A row is at risk in its last bin and in all before it.
    to_at_risk = np.triu(np.ones((n_bins, n_bins)))
    n = to_at_risk @ of_pairs[:n_bins, :n_bins] @ to_at_risk.T
    first_censored = of_pairs[n_bins:, :n_bins] @ to_at_risk.T
    second_censored = first_censored.T
    both_censored = of_pairs[n_bins:, n_bins:]

    nothing = _ROUNDING * n[0, 0]
    first_outlasts = n - first_censored
    has_margins = (first_outlasts > nothing) & (nothing < first_outlasts.T)
    excess = both_censored * n - first_censored * second_censored
    factor = 1 + np.divide(excess, first_outlasts * first_outlasts.T, out=np.zeros(n.shape), where=has_margins)
    dependence = np.log(np.maximum(factor, _LEAST_FACTOR)).cumsum(axis=0).cumsum(axis=1)

    # H is estimated again on the same bins, so that the discretisation errors of the two cancel.
    hazard_in_bin = np.minimum(of_rows[n_bins:] / (to_at_risk @ of_rows[:n_bins]), _LARGEST_HAZARD)
    cumulative = -np.log1p(-hazard_in_bin).cumsum()
    return np.clip(dependence / np.minimum.outer(cumulative, cumulative), *_SHARES)
