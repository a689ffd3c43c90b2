"""Probabilities of one row, and of two, with normal random effects integrated out."""

import numpy as np

from frequentist.arrays import Array, blocks
from frequentist.numerics.links import Link
from frequentist.numerics.quadrature import normal_grid_for


def marginal_curve(link: Link, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return the mean probability, and its derivatives in `eta` and in the variance (by Stein's identity)."""
    nodes, weights = normal_grid_for(float(np.sqrt(variance.max())), link.resolution)
    result = np.empty((3, len(eta)))
    for block in blocks(len(eta), 8 * len(nodes)):
        for row, values in enumerate(link.curve(eta[block, None] + np.sqrt(variance[block, None]) * nodes)):
            result[row, block] = values @ weights
    return result[0], result[1], result[2] / 2


def both_events(link: Link, eta: Array, variance: Array, covariance: Array) -> Array:
    """Return the chance that both rows of a pair have the event, and its derivatives.

    `eta` and `variance` are 2 by pairs. The rows returned are the chance, and its derivatives in the two linear
    predictors, the two variances and the covariance.
    """
    nodes, weights = normal_grid_for(float(np.sqrt(variance.max())), link.resolution)
    sd = np.sqrt(variance[0])
    shared = covariance / np.maximum(sd, 1e-12)
    rest = np.maximum(variance[1] - shared**2, 0.0)
    result = np.empty((6, len(sd)))
    for block in blocks(len(sd), 16 * len(nodes)):
        first = link.curve(eta[0, block, None] + sd[block, None] * nodes)
        given_first = eta[1, block, None] + shared[block, None] * nodes
        if rest[block].max() < 1e-12:
            second = link.curve(given_first)
        else:
            flat = marginal_curve(link, given_first.ravel(), np.repeat(rest[block], len(nodes)))
            second = (
                flat[0].reshape(-1, len(nodes)),
                flat[1].reshape(-1, len(nodes)),
                2 * flat[2].reshape(-1, len(nodes)),
            )
        for row, (a, b, factor) in enumerate([(0, 0, 1), (1, 0, 1), (0, 1, 1), (2, 0, 0.5), (0, 2, 0.5), (1, 1, 1)]):
            result[row, block] = factor * (first[a] * second[b]) @ weights
    return result


def mean_probability(link: Link, eta: Array, variance: Array, rough: bool = False) -> Array:
    """Return the mean probability alone, for arrays of any shape. `rough` is good to about 1e-5, and faster."""
    sd = np.sqrt(np.maximum(variance, 0.0))
    # Going on in a straight line below zero keeps numerical derivatives right at a variance of zero.
    below = np.minimum(variance, 0.0) * link.curve(eta)[2] / 2 if (variance < 0).any() else np.zeros(())
    if not (sd > 0).any():
        return link.probability(eta) + below
    largest = float(np.nanmax(sd))
    nodes, weights = normal_grid_for(largest, link.resolution * (1.7 if rough else 1.0), 5.0 if rough else 6.4)
    return sum((weight * link.probability(eta + sd * node) for node, weight in zip(nodes, weights)), below)
