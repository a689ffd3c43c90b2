"""Detecting separation: terms that predict exactly which rows have had the event by a time. From neither odds paper.

A pseudo-value lies between 0 and 1 even in a group that has no events, so an estimator that uses pseudo-values can
converge where the data allow no finite estimate. Separation is therefore sought among the rows whose state is known, by
maximising their logistic likelihood. The directions in which it is flat at the end are those that the data leave
unbounded. Designs are standardised, and `event` is 0 or 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from frequentist.arrays import Array
from frequentist.numerics.newton import Objective, maximise
from frequentist.odds.robust.likelihood import ConditionalLikelihood

# Information below which a direction counts as flat. Newton's method leaves a diverging direction with about 1e-8,
# whereas a single overlapping row gives about 0.01.
_NO_INFORMATION = 1e-6
# Keeps Newton's step finite in a direction that no row informs.
_RIDGE = 1e-10
# A log-likelihood above this means that every row is fitted exactly: complete separation.
_EXACT_FIT = -1e-4
# Relative length of a contrast's projection on the flat directions below which it counts as rounding error.
_SMALLEST_LOADING = 1e-4


@dataclass(frozen=True)
class Separation:
    """The directions in which the rows of known state give no finite estimate.

    Attributes
    ----------
    flat : (columns, directions)
        An orthonormal basis of the directions in which the likelihood ends flat.
    divergent_direction : (columns,)
        The direction in which the estimate runs to infinity; zeros if the flat directions were never informed.
    is_complete
        Whether every row is fitted exactly in the limit.
    """

    flat: Array
    divergent_direction: Array
    is_complete: bool


def depends_on(contrasts: Array, flat: Array) -> Array:
    """Mark the `contrasts` (rows, columns) that change along any of the `flat` directions (columns, directions)."""
    return np.linalg.norm(contrasts @ flat, axis=1) > _SMALLEST_LOADING * np.linalg.norm(contrasts, axis=1)


def among_rows(design: Array, event: Array) -> Separation | None:
    """Seek separation in the logistic regression of `event` (rows,) on `design` (rows, columns)."""
    signed_design = design * (2 * event - 1)[:, None]

    def objective(coefficients: Array) -> tuple[float, Array, Array]:
        eta = signed_design @ coefficients
        residual = expit(-eta)
        information = signed_design.T @ (signed_design * (residual * expit(eta))[:, None])
        return float(-np.logaddexp(0, -eta).sum()), residual @ signed_design, information

    return _find_separation(objective, design.shape[1])


def within_clusters(design: Array, event: Array, cluster: Array, n_clusters: int) -> Separation | None:
    """Seek separation in the conditional logistic regression, which compares rows of one `cluster` (rows,) only."""
    likelihood = ConditionalLikelihood(design, event, np.zeros(len(event), bool), cluster, n_clusters)

    def objective(coefficients: Array) -> tuple[float, Array, Array]:
        evaluation = likelihood(coefficients)
        return evaluation.value, evaluation.gradient, evaluation.information

    return _find_separation(objective, design.shape[1])


def _find_separation(objective: Objective, n_columns: int) -> Separation | None:
    identity = np.eye(n_columns)

    def with_ridge(coefficients: Array) -> tuple[float, Array, Array]:
        value, gradient, information = objective(coefficients)
        return value, gradient, information + _RIDGE * identity

    end = maximise(with_ridge, np.zeros(n_columns))
    if not end.converged and end.diverging.any():
        # The separating margin is so narrow that the predictor overflowed before the likelihood became flat.
        return Separation(identity, end.x, is_complete=True)
    values, vectors = np.linalg.eigh(end.information)
    flat = vectors[:, values < _NO_INFORMATION]
    if not flat.shape[1]:
        return None
    divergent_direction = flat @ (flat.T @ end.x) if end.diverging.any() else np.zeros(n_columns)
    return Separation(flat, divergent_direction, is_complete=end.value > _EXACT_FIT)


def ordered_clusters(predictor: Array, event: Array, cluster: Array, n_clusters: int) -> Array:
    """Mark, among the clusters with both outcomes, those whose events all have a higher `predictor` than the rest."""
    lowest_with_event = np.full(n_clusters, np.inf)
    np.minimum.at(lowest_with_event, cluster[event > 0], predictor[event > 0])
    highest_without = np.full(n_clusters, -np.inf)
    np.maximum.at(highest_without, cluster[event == 0], predictor[event == 0])
    has_both = np.isfinite(lowest_with_event) & np.isfinite(highest_without)
    return (lowest_with_event > highest_without)[has_both]
