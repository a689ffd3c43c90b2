"""Probabilities of one row, and of two, with normal random effects integrated out.

The paper's marginal distribution (section 2.1, after equation 2.2) is

    F = E theta(eta + sqrt(v) Z),    Z ~ Normal(0, 1),

where theta is the inverse link, eta = X xi, and v = W' Omega W is the variance of the row's random part. The paper
names no rule for the integral. Derivatives in a variance or covariance come from Stein's identity, so they use the
same nodes and hold at a variance of zero.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks
from frequentist.numerics.links import Link
from frequentist.numerics.quadrature import normal_grid_for

NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class MarginalCurve:
    """F, and its first two derivatives in eta."""

    mean: Array
    slope: Array
    curvature: Array

    @property
    def variance_slope(self) -> Array:
        """Return the derivative of F in v, which is half of the curvature."""
        return self.curvature / 2


def marginal_curve(link: Link, fixed_predictor: Array, variance: Array) -> MarginalCurve:
    """Return F = E theta, E theta' and E theta'', at eta = `fixed_predictor` and v = `variance`. All are (n,)."""
    sd = np.sqrt(variance)
    nodes, weights = normal_grid_for(float(sd.max()), link.resolution)
    integrals = np.empty((3, len(sd)))
    for rows in blocks(len(sd), 8 * len(nodes)):
        at_nodes = link.curve(fixed_predictor[rows, None] + sd[rows, None] * nodes)
        integrals[:, rows] = [derivative @ weights for derivative in at_nodes]
    return MarginalCurve(*integrals)


@dataclass(frozen=True)
class PairChance:
    """The probability of an outcome for each pair of rows, and its derivatives.

    Attributes
    ----------
    value
        The chance, (pairs,).
    predictor_slopes
        Its derivatives in the first row's eta and the second's, (2, pairs).
    moment_slopes
        Its derivatives in the first row's v, the second's, and their covariance, (3, pairs).
    """

    value: Array
    predictor_slopes: Array
    moment_slopes: Array


def both_events(link: Link, fixed_predictor: Array, variance: Array, covariance: Array) -> PairChance:
    """Return E(theta_1 theta_2), the chance that both rows of a pair have the event. Not from the paper.

    `fixed_predictor` and `variance` are (2, pairs), and `covariance`, of the two random parts, is (pairs,).
    The derivatives are E(theta_1' theta_2) in eta_1, E(theta_1'' theta_2) / 2 in v_1, the like for the second row,
    and E(theta_1' theta_2') in the covariance.
    """
    nodes, weights = normal_grid_for(float(np.sqrt(variance.max())), link.resolution)
    # The first random part is first_sd Z. Given Z, the second is normal about regression Z.
    first_sd = np.sqrt(variance[0])
    regression = covariance / np.maximum(first_sd, NEGLIGIBLE)
    remaining_variance = np.maximum(variance[1] - regression**2, 0.0)

    n_pairs = len(covariance)
    value = np.empty(n_pairs)
    predictor_slopes = np.empty((2, n_pairs))
    moment_slopes = np.empty((3, n_pairs))
    for pairs in blocks(n_pairs, 16 * len(nodes)):
        first = MarginalCurve(*link.curve(fixed_predictor[0, pairs, None] + first_sd[pairs, None] * nodes))
        second_predictor = fixed_predictor[1, pairs, None] + regression[pairs, None] * nodes
        second = _curve_at_nodes(link, second_predictor, remaining_variance[pairs])
        value[pairs] = (first.mean * second.mean) @ weights
        predictor_slopes[0, pairs] = (first.slope * second.mean) @ weights
        predictor_slopes[1, pairs] = (first.mean * second.slope) @ weights
        moment_slopes[0, pairs] = (first.curvature * second.mean) @ weights / 2
        moment_slopes[1, pairs] = (first.mean * second.curvature) @ weights / 2
        moment_slopes[2, pairs] = (first.slope * second.slope) @ weights
    return PairChance(value, predictor_slopes, moment_slopes)


def both_events_given_one_effect(
    link: Link, fixed_predictor: Array, variance: float, members: Array, own_variance: float = 0.0
) -> PairChance:
    """Return `both_events` where all rows share the same random part, such as an intercept, with this `variance`.

    Each may have another that it does not share, with the `own_variance`. A row's curve at the nodes is then the same
    in all its pairs, and is computed once. `fixed_predictor` is (rows,), and `members` (2, pairs) numbers each pair's
    rows.
    """
    sd = np.sqrt(variance)
    nodes, weights = normal_grid_for(sd, link.resolution)
    curve = _curve_at_nodes(link, fixed_predictor[:, None] + sd * nodes, np.full(len(fixed_predictor), own_variance))
    by_row = np.stack([curve.mean, curve.slope, curve.curvature], axis=1) * np.sqrt(weights)
    # For each result, the order of the derivative of the first row's curve, and of the second's.
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]
    expected = np.empty((len(orders), members.shape[1]))
    for pairs in blocks(members.shape[1], 32 * len(nodes)):
        first, second = by_row.take(members[:, pairs], axis=0)
        for place, (of_first, of_second) in enumerate(orders):
            expected[place, pairs] = np.einsum("pn,pn->p", first[:, of_first], second[:, of_second])
    return PairChance(expected[0], expected[1:3], expected[3:] * np.array([[0.5], [0.5], [1.0]]))


def _curve_at_nodes(link: Link, predictor: Array, variance: Array) -> MarginalCurve:
    """Return `marginal_curve` for a `predictor` that is (pairs, nodes), and a `variance` that is (pairs,)."""
    # With one random term nothing is left to integrate.
    if variance.max() < NEGLIGIBLE:
        return MarginalCurve(*link.curve(predictor))
    shape = predictor.shape
    flat = marginal_curve(link, predictor.ravel(), np.repeat(variance, shape[1]))
    return MarginalCurve(flat.mean.reshape(shape), flat.slope.reshape(shape), flat.curvature.reshape(shape))


def mean_probability(link: Link, eta: Array, variance: Array, rough: bool = False) -> Array:
    """Return F alone, for arrays of any shapes that broadcast. `rough` is good to about 1e-5, and faster."""
    below_zero = np.zeros(())
    if (variance < 0).any():
        # Linear extrapolation below zero keeps numerical derivatives right at a variance of zero.
        below_zero = np.minimum(variance, 0.0) * MarginalCurve(*link.curve(eta)).variance_slope
    sd = np.sqrt(np.maximum(variance, 0.0))
    if not (sd > 0).any():
        return link.probability(eta) + below_zero
    resolution = 1.7 * link.resolution if rough else link.resolution
    reach_in_sds = 5.0 if rough else 6.4
    nodes, weights = normal_grid_for(float(np.nanmax(sd)), resolution, reach_in_sds)
    # One node at a time, so that memory does not grow with their number.
    terms = (weight * link.probability(eta + sd * node) for node, weight in zip(nodes, weights))
    return sum(terms, start=below_zero)
