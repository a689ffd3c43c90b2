"""The conditional log-likelihood whose gradient is the paper's conditional score."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.robust_odds.chain import conditional_moments, node_count


@dataclass(frozen=True)
class _Batch:
    """Clusters of one padded shape. Arrays are members by clusters, with columns first in `design`."""

    clusters: Array
    design: Array
    response: Array
    present: Array
    total: Array
    n_replaced: int


def _padded(count: Array) -> Array:
    """Round counts up to a few sizes, so that unequal clusters share a loop."""
    step = 2 ** np.maximum(np.ceil(np.log2(np.maximum(count, 1))) - 2, 0).astype(int)
    return -(-count // step) * step


class ConditionalLikelihood:
    """Responses given their cluster totals: counting measure on observed members, Lebesgue on replaced ones."""

    def __init__(self, design: Array, response: Array, replaced: Array, cluster: Array, n_clusters: int) -> None:
        self._shape = (n_clusters, design.shape[1])
        # A lone replaced member is either an end point, and then like an observed one, or is fixed by the total.
        alone = replaced & (np.bincount(cluster, replaced, n_clusters)[cluster] == 1)
        keep = ~(alone & (response > 0) & (response < 1))
        replaced = replaced & ~alone
        size = np.bincount(cluster[keep], minlength=n_clusters)
        total = np.bincount(cluster[keep], response[keep], n_clusters)
        informative = (size > 1) & (total > 1e-9) & (total < size - 1e-9)
        self.n_informative = int(informative.sum())

        rows = np.flatnonzero(keep & informative[cluster])
        rows = rows[np.argsort(2 * cluster[rows] + ~replaced[rows], kind="stable")]
        clusters = np.flatnonzero(informative)
        n_replaced = np.bincount(cluster, replaced, n_clusters).astype(int)[clusters]
        size = size[clusters]
        first_row = np.cumsum(size) - size
        width = n_replaced + _padded(size - n_replaced)
        self._batches = []
        for alike in rows_by_group(width * (width.max(initial=0) + 1) + n_replaced) if len(clusters) else []:
            r, m = int(n_replaced[alike[0]]), int(width[alike[0]])
            slots = np.roll(np.arange(m), -1 if r else 0)[:, None]
            cost = 4 * (m / 2 + 1) * (2 * node_count(r, 4) if r else 1) * (min(m, design.shape[1] + 1) + m / 8)
            for block in blocks(len(alike), cost):
                chosen = alike[block]
                present = slots < size[chosen]
                members = rows[first_row[chosen] + slots * present]
                self._batches.append(_batch(clusters[chosen], design[members], response[members], present, r))

    def __call__(self, coefficients: Array) -> tuple[float, Array, Array]:
        """Return the value, gradient and information, and keep each cluster's score in `scores`."""
        p = len(coefficients)
        value, information = 0.0, np.zeros((p, p))
        self.scores = np.zeros(self._shape)
        for batch in self._batches:
            m, n = batch.response.shape
            eta = (coefficients @ batch.design.reshape(p, -1)).reshape(m, n)
            if not batch.n_replaced:
                # Any shift cancels; this one puts the total near its mean, which keeps large clusters in range.
                eta = eta + np.log(batch.total / (batch.present.sum(axis=0) - batch.total))
            weights = batch.design[:, :-1] - batch.design[:, 1:]
            by_sum = m - 1 <= p
            directions = np.broadcast_to(np.eye(m - 1)[:, :, None], (m - 1, m - 1, n))
            with np.errstate(all="ignore"):
                moments = conditional_moments(
                    eta, batch.present, batch.total, batch.n_replaced, directions if by_sum else weights.swapaxes(0, 1)
                )
            value += float((eta * batch.response).sum() - moments.log_normaliser.sum())
            surprise = np.cumsum(batch.response[:-1], axis=0) - moments.mean_sums
            self.scores[batch.clusters] = np.einsum("pjc,jc->cp", weights, surprise)
            if by_sum:
                spread = np.einsum("pjc,jkc->pkc", weights, moments.covariance)
                information += spread.reshape(p, -1) @ weights.reshape(p, -1).T
            else:
                information += moments.covariance.sum(axis=-1)
        return value if np.isfinite(value) else -np.inf, self.scores.sum(axis=0), information


def _batch(clusters: Array, design: Array, response: Array, present: Array, n_replaced: int) -> _Batch:
    size = present.sum(axis=0)
    design = np.ascontiguousarray(design.transpose(2, 0, 1)) * present
    design = (design - design.sum(axis=1, keepdims=True) / size) * present
    # Counting non-events in place of events changes nothing but a sign, and halves the longest chain.
    flip = (response * present).sum(axis=0) > size / 2
    response = np.where(flip, 1 - response, response) * present
    return _Batch(clusters, design * np.where(flip, -1, 1), response, present, response.sum(axis=0), n_replaced)
