"""What the weighted-pairs estimator maximises. Not from the paper."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from frequentist.arrays import Array, group_sum
from frequentist.robust_odds.likelihood import Evaluation
from frequentist.survival.pairs import AnyPairs, Pairs, condensed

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
        self._sampling_weight = np.ones(n_clusters) if weight is None else weight
        self._cluster = cluster
        self._n_clusters = n_clusters
        self._sizes = np.bincount(cluster, minlength=n_clusters)
        self._blocks: list[Pairs] = []
        self._weighted_for_censoring = 0.0
        informative = np.zeros(n_clusters, bool)
        for block in condensed(pairs, design, response, self._offset).blocks(_ARRAYS_PER_PAIR + design.shape[1]):
            discordant = block.take(response[block.first] != response[block.second])
            first_has_event = response[discordant.first] > response[discordant.second]
            with_event = np.where(first_has_event, discordant.first, discordant.second)
            without_event = np.where(first_has_event, discordant.second, discordant.first)
            partners = self._sizes[cluster[with_event]] - 1
            pair_weight = self._sampling_weight[cluster[with_event]] * discordant.weight / partners
            self._blocks.append(Pairs(with_event, without_event, pair_weight))
            self._weighted_for_censoring += float(pair_weight @ (discordant.weight / discordant.copies))
            informative[cluster[with_event]] = True
        self.n_informative = int(informative.sum())

    def scale_as_likelihood(self) -> None:
        """Divide the weights by the typical censoring weight, sum(w / P) / sum(w).

        A pair that stands for several unseen ones holds the information of one. The maximum does not move, but a
        penalty or a profile needs the criterion to be about as steep as a likelihood.
        """
        if not self.n_informative:
            return
        total = sum(pairs.weight.sum() for pairs in self._blocks)
        self._blocks = [
            replace(pairs, weight=pairs.weight * total / self._weighted_for_censoring) for pairs in self._blocks
        ]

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

    def leverages(self, coefficients: Array, inverse_information: Array) -> Array:
        """Return tr(I^-1 I_i), (clusters,), where I_i is a cluster's part of the information I."""
        leverage = np.zeros(self._n_clusters)
        for pairs in self._blocks:
            roots = self._information_roots(pairs, coefficients)
            by_pair = ((roots @ inverse_information) * roots).sum(axis=1)
            leverage += group_sum(by_pair, self._cluster[pairs.first], self._n_clusters)
        return leverage

    def information_of(self, cluster: int, coefficients: Array) -> Array:
        """Return I_i, (columns, columns)."""
        information = np.zeros((len(coefficients),) * 2)
        for pairs in self._blocks:
            roots = self._information_roots(pairs.take(self._cluster[pairs.first] == cluster), coefficients)
            information += roots.T @ roots
        return information

    def score_variance(self, coefficients: Array) -> Array:
        """Return the sum of I_i m / (2 (m - 1)), (columns, columns).

        It is the score's variance if nothing is censored and, in clusters of more than two, if the effects are zero.
        Censoring weights only add to it. A sampling weight enters twice, once through I_i.
        """
        variance = np.zeros((len(coefficients),) * 2)
        for pairs in self._blocks:
            roots = self._information_roots(pairs, coefficients)
            cluster = self._cluster[pairs.first]
            size = self._sizes[cluster]
            variance += roots.T @ (roots * (self._sampling_weight[cluster] * size / (2 * (size - 1)))[:, None])
        return variance
