"""Cluster leverage, and Bell and McCaffrey's correction of the sandwich. Not from the paper.

A fit is pulled toward a cluster that holds much of a coefficient's information. That cluster's score is then too near
zero, and the sandwich too small. Leverage is computed as in least squares on the same covariates, so it does not depend
on the outcomes, whose noise would enter the degrees of freedom. With v_i a row's covariates less their mean in its
stratum, and w_i its weight, cluster c has the information

    A_c = sum over its rows of w_i v_i v_i'        A = sum of the A_c

The correction, CR2, multiplies its influence by (1 - A^-1 A_c)^(-1/2). A row counts by its share of its subject's
follow-up, so that how that is cut does not matter. Every cause has the same covariates, and so the same A_c.
"""

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.mixture.sample import Sample
from frequentist.survival.histories import subjects_of

# A cluster with less leverage than this is not corrected, since the correction would be negligible.
NEGLIGIBLE_LEVERAGE = 1e-3
# A direction with under this share of the information, in all or outside one cluster, is treated as singular.
NO_INFORMATION = 1e-8


class Leverage:
    """The clusters' leverages in a sample that is not stacked. `cluster` is (rows,), numbered from 0."""

    def __init__(self, sample: Sample, cluster: Array) -> None:
        outcome = sample.outcome
        subject = subjects_of(outcome)
        length = np.maximum(outcome.time - outcome.start, np.finfo(float).tiny)
        weight = outcome.weights * length / np.bincount(subject, length)[subject]
        covariates = sample.expected_covariates()
        if sample.penalty is not None:
            # A penalised column takes up little of any cluster's score.
            covariates[:, np.diag(sample.penalty.precision)[: sample.n_coefficients] > 0] = 0.0
        totals = group_sum(weight[:, None] * covariates, sample.baseline, sample.n_strata)[sample.baseline]
        centred = covariates - totals / np.bincount(sample.baseline, weight)[sample.baseline, None]
        weighted = np.sqrt(weight)[:, None] * centred

        # In the coordinates `whitened`, A is the identity. Subgroups that only their laws tell apart leave it singular.
        sizes, directions = np.linalg.eigh(weighted.T @ weighted)
        kept = sizes > NO_INFORMATION * weight.sum()
        self._inverse_root = directions[:, kept] / np.sqrt(sizes[kept])
        self._root = directions[:, kept] * np.sqrt(sizes[kept])
        self._whitened = weighted @ self._inverse_root
        self._cluster = cluster
        self._sampling_weights = outcome.weights

    def variance_shares(self, contrasts: Array) -> Array:
        """Return each cluster's share of the variance of these `contrasts` (terms, coefficients): (clusters, terms)."""
        loadings = self._whitened @ (contrasts @ self._inverse_root).T
        return group_sum(self._sampling_weights[:, None] * loadings**2, self._cluster, self._cluster.max() + 1)

    def correction(self, influence: Array) -> Array:
        """Return what CR2 adds to the clusters' `influence`. Both are (clusters, causes, coefficients)."""
        leverage = np.bincount(self._cluster, (self._whitened**2).sum(axis=1))
        order = np.argsort(self._cluster, kind="stable")
        bounds = np.append(0, np.cumsum(np.bincount(self._cluster)))
        added = np.zeros(influence.shape)
        for cluster in np.flatnonzero(leverage > NEGLIGIBLE_LEVERAGE):
            rows = self._whitened[order[bounds[cluster] : bounds[cluster + 1]]]
            _, roots, directions = np.linalg.svd(rows, full_matrices=False)
            left = 1 - roots**2
            growth = np.where(left > NO_INFORMATION, np.maximum(left, NO_INFORMATION) ** -0.5 - 1, 0.0)
            along = influence[cluster] @ self._root @ directions.T
            added[cluster] = (along * growth) @ directions @ self._inverse_root.T
        return added
