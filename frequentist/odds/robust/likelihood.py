"""The conditional log-likelihood whose gradient is the paper's conditional score.

The paper gives an estimating equation. It is the gradient of the log of the density in its equation S.8, which is
concave in theta, so a line search can guard Newton's method:

    l_i(theta) = sum_j eta_ij Y_ij - log Z_i(theta)
    score_i    = sum_j x_ij (Y_ij - E(Y_ij | W_i))         (proposition 3)
    information_i = Var(sum_j x_ij Y_ij | W_i)

Proposition 3 has x_ij - x_i1 in place of x_ij. The residuals of a cluster sum to zero, so the two agree.

The measure is counting on observed members and Lebesgue on replaced ones, within the cluster's total. That is section
S.1.6, but for one point. With two or more replaced members, its case 3.3 solves the total for the first member, even
an observed one, which can then take any value in [0, 1]. We solve it for a replaced member. Observed members then stay
0 or 1, as that section sets out to have them, and the answer does not depend on their order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.odds.robust.chain import Moments, conditional_moments, node_count

# A cluster whose total is within this of 0, or of its size, is uninformative: the total fixes its responses.
_ROUNDING = 1e-9

# Batches are sized before the coefficients are known, for a linear predictor of about this spread.
_USUAL_SPREAD = 4


@dataclass(frozen=True)
class Evaluation:
    """A log-likelihood that is a sum over clusters, and its derivatives, at one value of the coefficients.

    Attributes
    ----------
    value
        The log-likelihood.
    scores : (clusters, columns)
        Each cluster's part of the gradient.
    information : (columns, columns)
        The negative Hessian.
    """

    value: float
    scores: Array
    information: Array

    @property
    def gradient(self) -> Array:
        """The sum of the clusters' scores, of shape (columns,)."""
        return self.scores.sum(axis=0)


class Likelihood(Protocol):
    """What an estimator maximises: a concave sum over clusters."""

    @property
    def n_informative(self) -> int:
        """The number of clusters that add anything."""

    def __call__(self, coefficients: Array) -> Evaluation:
        """Evaluate at `coefficients` (columns,)."""


@dataclass(frozen=True)
class _Batch:
    """Clusters of one padded shape, with their members in the order that the chain takes them.

    Attributes
    ----------
    clusters : (clusters,)
        Their numbers.
    design : (columns, members, clusters)
        Centred within each cluster, and zero for padding.
    response, present, offset : (members, clusters)
        `present` is false for padding. The `offset` is centred as the design is.
    total, weight : (clusters,)
        W, and the sampling weight.
    n_replaced
        The replaced members of each cluster: 0, or at least 2.
    """

    clusters: Array
    design: Array
    response: Array
    present: Array
    offset: Array
    total: Array
    weight: Array
    n_replaced: int


class ConditionalLikelihood:
    """The likelihood of the responses given their clusters' totals. Call it with the coefficients.

    Parameters
    ----------
    design : (rows, columns)
    response : (rows,)
        In [0, 1].
    replaced : (rows,)
        Marks the responses that are pseudo-values.
    cluster : (rows,)
    n_clusters
        The number of clusters, informative or not.
    offset : (rows,) or None
        Added to eta. Not from the paper.
    weight : (clusters,) or None
        Sampling weights, which multiply each cluster's l_i. Not from the paper.

    Attributes
    ----------
    n_informative
        The clusters whose responses can vary, given their total. The others are cases 1 and 2 of section S.1.6.
    """

    def __init__(
        self,
        design: Array,
        response: Array,
        replaced: Array,
        cluster: Array,
        n_clusters: int,
        *,
        offset: Array | None = None,
        weight: Array | None = None,
    ) -> None:
        self._n_clusters = n_clusters

        # Case 3.2 of section S.1.6. A lone replaced member at 0 or 1 can take either value, like an observed one.
        # Between them it is the total's fractional part, so it is fixed and drops out.
        lone = replaced & (np.bincount(cluster, replaced, n_clusters)[cluster] == 1)
        fixed_by_total = lone & (response > 0) & (response < 1)
        free = ~fixed_by_total
        continuous = replaced & ~lone

        size = np.bincount(cluster[free], minlength=n_clusters)
        total = np.bincount(cluster[free], response[free], n_clusters)
        informative = (size > 1) & (total > _ROUNDING) & (total < size - _ROUNDING)
        self.n_informative = int(informative.sum())

        rows = np.flatnonzero(free & informative[cluster])
        columns = np.column_stack([design, np.zeros(len(design)) if offset is None else offset])
        weight = np.ones(n_clusters) if weight is None else weight
        self._batches = list(_batches(columns, response, continuous, cluster, weight, rows))

    def __call__(self, coefficients: Array) -> Evaluation:
        """Evaluate at `coefficients` (columns,). Where the value overflows, it is minus infinity."""
        n_columns = len(coefficients)
        value = 0.0
        scores = np.zeros((self._n_clusters, n_columns))
        information = np.zeros((n_columns, n_columns))
        for batch in self._batches:
            part = _evaluate(batch, coefficients)
            value += part.value
            scores[batch.clusters] = part.scores
            information += part.information
        return Evaluation(value if np.isfinite(value) else -np.inf, scores, information)


def _evaluate(batch: _Batch, coefficients: Array) -> Evaluation:
    """Return one batch's share of the log-likelihood.

    In the partial sums S_k, the sufficient statistic is sum_j x_j Y_j = sum_{k < m} d_k S_k + x_m W, where
    d_k = x_k - x_{k+1}. The last term is fixed, so

        score = sum_k d_k (S_k - E(S_k | W)),    information = sum_k sum_l d_k Cov(S_k, S_l | W) d_l'
    """
    n_columns, n_members, n_clusters = batch.design.shape
    n_sums = n_members - 1
    eta = (coefficients @ batch.design.reshape(n_columns, -1)).reshape(n_members, n_clusters) + batch.offset
    if not batch.n_replaced:
        # Any shift cancels; this one puts the total near its mean, which keeps large clusters in range.
        size = batch.present.sum(axis=0)
        eta = eta + np.log(batch.total / (size - batch.total))
    differences = batch.design[:, :-1] - batch.design[:, 1:]

    # The chain's work grows with its directions, so it follows the partial sums or the columns, whichever are fewer.
    if n_sums <= n_columns:
        each_sum = np.broadcast_to(np.eye(n_sums)[:, :, None], (n_sums, n_sums, n_clusters))
        moments = _moments(batch, eta, directions=each_sum)
        cross_covariance = np.einsum("pkc,klc->plc", differences, moments.covariance * batch.weight)
        information = cross_covariance.reshape(n_columns, -1) @ differences.reshape(n_columns, -1).T
    else:
        moments = _moments(batch, eta, directions=differences.swapaxes(0, 1))
        information = moments.covariance @ batch.weight

    value = float(((eta * batch.response).sum(axis=0) - moments.log_normaliser) @ batch.weight)
    residual_sums = np.cumsum(batch.response[:-1], axis=0) - moments.mean_sums
    scores = np.einsum("pkc,kc->cp", differences, residual_sums * batch.weight)
    return Evaluation(value, scores, information)


def _moments(batch: _Batch, eta: Array, directions: Array) -> Moments:
    # A trial step may overflow. The line search then sees a value that is not finite, and shortens the step.
    with np.errstate(all="ignore"):
        return conditional_moments(eta, batch.present, batch.total, batch.n_replaced, directions)


def _batches(
    columns: Array, response: Array, replaced: Array, cluster: Array, weight: Array, rows: Array
) -> Iterator[_Batch]:
    """Gather the clusters of these `rows` into batches of one shape and of bounded memory.

    The `columns` are the design's, and then the offset.
    """
    if not len(rows):
        return
    # By cluster, and within each the replaced members first.
    rows = rows[np.argsort(2 * cluster[rows] + ~replaced[rows], kind="stable")]
    rows_per_cluster = np.bincount(cluster[rows])
    clusters = np.flatnonzero(rows_per_cluster)
    size = rows_per_cluster[clusters]
    first_row = np.cumsum(size) - size
    replaced_counts = np.bincount(cluster[rows], replaced[rows]).astype(int)[clusters]
    padded_size = replaced_counts + _padded(size - replaced_counts)

    shape_code = padded_size * (padded_size.max() + 1) + replaced_counts
    for alike in rows_by_group(shape_code):
        n_replaced = int(replaced_counts[alike[0]])
        n_members = int(padded_size[alike[0]])
        place = np.arange(n_members)[:, None]
        if n_replaced:
            # The chain needs a replaced member at each end.
            place = np.roll(place, -1)
        for block in blocks(len(alike), cost=_numbers_per_cluster(n_members, n_replaced, columns.shape[1] - 1)):
            chosen = alike[block]
            present = place < size[chosen]
            # Padding points at its cluster's first row, whose values `_batch` then sets to zero.
            members = rows[first_row[chosen] + place * present]
            yield _batch(clusters[chosen], columns[members], response[members], present, weight, n_replaced)


def _padded(count: Array) -> Array:
    """Round counts up to 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, ..., so that unequal clusters share a loop."""
    next_power = np.ceil(np.log2(np.maximum(count, 1))).astype(int)
    step = 2 ** np.maximum(next_power - 2, 0)
    return (count + step - 1) // step * step


def _numbers_per_cluster(n_members: int, n_replaced: int, n_columns: int) -> float:
    """Return roughly how many numbers the chain works on at once, for one cluster."""
    unit_intervals = n_members / 2 + 1
    nodes_per_interval = 2 * node_count(n_replaced, _USUAL_SPREAD) if n_replaced else 1
    forward_states = min(n_members, n_columns + 1)
    # Each step makes about four temporary copies of the forward states. The backward states are only stored.
    return unit_intervals * nodes_per_interval * (4 * forward_states + n_members / 2)


def _batch(clusters: Array, columns: Array, response: Array, present: Array, weight: Array, n_replaced: int) -> _Batch:
    """Build a batch from `columns` (members, clusters, ...), and `response` and `present` (members, clusters)."""
    size = present.sum(axis=0)
    columns = np.ascontiguousarray(columns.transpose(2, 0, 1)) * present
    cluster_means = columns.sum(axis=1, keepdims=True) / size
    columns = (columns - cluster_means) * present

    # Counting non-events in place of events changes nothing but a sign, and halves the longest chain.
    mostly_events = (response * present).sum(axis=0) > size / 2
    response = np.where(mostly_events, 1 - response, response) * present
    columns = columns * np.where(mostly_events, -1, 1)
    return _Batch(
        clusters, columns[:-1], response, present, columns[-1], response.sum(axis=0), weight[clusters], n_replaced
    )
