"""What the weighted-pairs estimator maximises. Not from the paper."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from frequentist.arrays import Array, group_sum
from frequentist.odds.robust.likelihood import Evaluation
from frequentist.survival.pairs import AnyPairs, Pairs, SeenPairs, condensed, sharing_of

# About how many arrays with a number for each pair are held at once, beside the differences of their rows.
_ARRAYS_PER_PAIR = 8


class PairCriterion:
    """The weighted conditional logit of the discordant pairs. Call it with the coefficients.

    A pair in a cluster of m has the weight w = 1 / ((m - 1) P), where P is the chance that both members are seen.
    Every row is in m - 1 pairs, so a cluster then counts in proportion to its size, and not to its square.

    With d = x_j - x_k, where j has had the event, and p = expit(d' theta), a pair adds w log p to the criterion,
    w (1 - p) d to its cluster's score, and w p (1 - p) d d' to the information.

    An `offset` (rows,) adds its own difference to d' theta. A cluster's sampling `weight` (clusters,) multiplies w.

    Attributes
    ----------
    n_informative
        The clusters that have a discordant pair.
    """

    def __init__(
        self,
        design: Array,
        response: Array,
        pairs: AnyPairs,
        cluster: Array,
        n_clusters: int,
        *,
        offset: Array | None = None,
        weight: Array | None = None,
    ) -> None:
        self._design = design
        self._offset = np.zeros(len(design)) if offset is None else offset
        self._cluster = cluster
        self._n_clusters = n_clusters
        self._sharing = sharing_of(pairs)
        sampling_weight = np.ones(n_clusters) if weight is None else weight
        sizes = np.bincount(cluster, minlength=n_clusters)
        is_paired = np.zeros(len(design), bool)
        self._blocks: list[Pairs] = []
        for block in condensed(pairs, design, response, self._offset).blocks(_ARRAYS_PER_PAIR + design.shape[1]):
            discordant = block.take(response[block.first] != response[block.second])
            first_has_event = response[discordant.first] > response[discordant.second]
            with_event = np.where(first_has_event, discordant.first, discordant.second)
            without_event = np.where(first_has_event, discordant.second, discordant.first)
            own = cluster[with_event]
            pair_weight = sampling_weight[own] * discordant.weight / (sizes[own] - 1)
            self._blocks.append(Pairs(with_event, without_event, pair_weight, discordant.copies))
            is_paired[with_event] = is_paired[without_event] = True
        self.n_informative = len(np.unique(cluster[is_paired]))
        known = pairs.rows if isinstance(pairs, SeenPairs) else np.flatnonzero(is_paired)
        self._n_known = np.bincount(cluster[known], minlength=n_clusters)

    def _noise_factors(self, pairs: Pairs) -> Array:
        """Return the variance that each pair adds to the score, over the information that it adds: (pairs,).

        With m' members of known state and no effects, the sum over a cluster's pairs is m' / 2 times its exact
        conditional score. So the factor is that, times the weight of one pair.
        """
        return pairs.weight / pairs.copies * self._n_known[self._cluster[pairs.first]] / 2

    def scale_as_likelihood(self) -> None:
        """Divide the weights by their typical noise factor, so that the score's variance is about the information.

        The maximum does not move, but a penalty or a profile needs the criterion to have a likelihood's curvature.
        """
        if self.n_informative:
            noise = sum(pairs.weight @ self._noise_factors(pairs) for pairs in self._blocks)
            scale = self.total_weight / noise
            self._blocks = [replace(pairs, weight=scale * pairs.weight) for pairs in self._blocks]

    @property
    def total_weight(self) -> float:
        """The sum of w. Once scaled, it is the number of equally informative independent discordant pairs."""
        return float(sum(pairs.weight.sum() for pairs in self._blocks))

    def _differences(self, pairs: Pairs) -> Array:
        """Return d, (pairs, columns)."""
        return self._design[pairs.first] - self._design[pairs.second]

    def _offset_differences(self, pairs: Pairs) -> Array:
        """Return the same for the offset, (pairs,)."""
        return self._offset[pairs.first] - self._offset[pairs.second]

    def _information_roots(self, pairs: Pairs, coefficients: Array) -> Array:
        """Return sqrt(w p (1 - p)) d, (pairs, columns), whose cross-product is these pairs' information."""
        difference = self._differences(pairs)
        eta = difference @ coefficients + self._offset_differences(pairs)
        return difference * np.sqrt(pairs.weight * expit(eta) * expit(-eta))[:, None]

    def __call__(self, coefficients: Array) -> Evaluation:
        """Evaluate at `coefficients` (columns,)."""
        n_columns = len(coefficients)
        value = 0.0
        scores = np.zeros((self._n_clusters, n_columns))
        information = np.zeros((n_columns, n_columns))
        for pairs in self._blocks:
            difference = self._differences(pairs)
            eta = difference @ coefficients + self._offset_differences(pairs)
            pair_scores = difference * (pairs.weight * expit(-eta))[:, None]
            value -= float(pairs.weight @ np.logaddexp(0, -eta))
            scores += group_sum(pair_scores, self._cluster[pairs.first], self._n_clusters)
            information += pair_scores.T @ (difference * expit(eta)[:, None])
        return Evaluation(value, scores, information)

    def penalty_gradient(self, coefficients: Array, inverse_information: Array) -> Array:
        """Return the gradient of log det I / 2, (columns,): the sum of (1 / 2 - p) h d, with h a pair's leverage."""
        gradient = np.zeros(len(coefficients))
        for pairs in self._blocks:
            difference = self._differences(pairs)
            chance = expit(difference @ coefficients + self._offset_differences(pairs))
            leverage = pairs.weight * chance * (1 - chance) * ((difference @ inverse_information) * difference).sum(1)
            gradient += (leverage * (0.5 - chance)) @ difference
        return gradient

    def leverages(self, coefficients: Array, inverse_information: Array) -> Array:
        """Return tr(I^-1 I_i), (clusters,), where I_i is a cluster's part of the information I."""
        leverage = np.zeros(self._n_clusters)
        for pairs in self._blocks:
            roots = self._information_roots(pairs, coefficients)
            by_pair = ((roots @ inverse_information) * roots).sum(axis=1)
            leverage += group_sum(by_pair, self._cluster[pairs.first], self._n_clusters)
        return leverage

    def _noise_roots(self, pairs: Pairs, coefficients: Array) -> Array:
        return self._information_roots(pairs, coefficients) * np.sqrt(self._noise_factors(pairs))[:, None]

    def score_variance(self, coefficients: Array) -> Array:
        """Return the model's variance of the score, (columns, columns).

        It is exact for clusters of two with known weights, and for larger ones with no effects and no censoring.
        """
        variance = np.zeros((len(coefficients),) * 2)
        for pairs in self._blocks:
            roots = self._noise_roots(pairs, coefficients)
            variance += roots.T @ roots
        return variance

    def variance_shares(self, coefficients: Array, directions: Array) -> Array:
        """Return each cluster's part of `score_variance` along the `directions` (columns, terms): (clusters, terms)."""
        shares = np.zeros((self._n_clusters, directions.shape[1]))
        for pairs in self._blocks:
            by_pair = (self._noise_roots(pairs, coefficients) @ directions) ** 2
            shares += group_sum(by_pair, self._cluster[pairs.first], self._n_clusters)
        return shares

    def hazard_slopes(self, coefficients: Array) -> Array:
        """Return the score's derivatives in each row's cumulative hazard of censoring, (rows, columns)."""
        assert self._sharing is not None
        slopes = np.zeros(self._design.shape)
        for pairs in self._blocks:
            difference = self._differences(pairs)
            eta = difference @ coefficients + self._offset_differences(pairs)
            pair_scores = difference * (pairs.weight * expit(-eta))[:, None]
            slopes += self._sharing.sum_by_row(pairs.first, pairs.second, pair_scores)
        return slopes
