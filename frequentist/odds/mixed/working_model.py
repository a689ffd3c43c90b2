"""The linear mixed model that stands in for the odds model in one round of DPQL.

Section 2.2 maximises equation 2.5 by penalised iteratively reweighted least squares, and does not write the steps
out. Each round fits

    u = X xi + W r + error,    var(error) = phi D^-1,    var(r) = phi Psi.

The random effects of different clusters are independent, so they are eliminated one cluster at a time, and the cost
is linear in the number of clusters. A sampling weight multiplies a cluster's terms after that, and so does not
change how far its effects are shrunk.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, summation_matrix
from frequentist.numerics.covariance import invert_each, square_root
from frequentist.odds.mixed.criteria import LeastSquares, optimism
from frequentist.odds.mixed.problem import Problem

# Lower bound on theta' and h, which keeps the working response finite at a fitted probability of 0 or 1.
SMALLEST_SLOPE = 1e-14


@dataclass(frozen=True)
class Linearised:
    """The odds model near a linear predictor. Every array is (n,).

    Attributes
    ----------
    mean, slope, curvature
        theta, and its derivatives theta' and theta'' in the predictor.
    residual, binomial_variance
        y - theta, and h = theta (1 - theta).
    weights, working_response
        D = theta'^2 / h, and u = predictor + (y - theta) / theta'. The predictor leaves out any offset.
    sampling_weights
        Each row's, by which it counts in P.
    """

    mean: Array
    slope: Array
    curvature: Array
    residual: Array
    binomial_variance: Array
    weights: Array
    working_response: Array
    sampling_weights: Array

    @property
    def pearson(self) -> float:
        """Return Pearson's statistic P, the sum of (y - theta)^2 / h."""
        return float(self.sampling_weights @ (self.residual**2 / self.binomial_variance))

    @property
    def log_variance_slope(self) -> Array:
        """Return the derivative of log(h) in theta, (1 - 2 theta) / h."""
        return (1 - 2 * self.mean) / self.binomial_variance

    @property
    def weight_slopes(self) -> Array:
        """Return the derivative of each row's weight in its predictor."""
        return self.slope / self.binomial_variance * (2 * self.curvature - self.slope**2 * self.log_variance_slope)

    @property
    def pearson_slopes(self) -> Array:
        """Return the derivative of each row's term of P in its predictor, before its sampling weight."""
        return -self.slope * self.residual / self.binomial_variance * (2 + self.residual * self.log_variance_slope)


def linearise(problem: Problem, response: Array, predictor: Array) -> Linearised:
    """Expand equation 2.4 to first order about `predictor`, (n,)."""
    mean, slope, curvature = problem.link.curve(predictor + problem.offsets)
    slope = np.maximum(slope, SMALLEST_SLOPE)
    binomial_variance = np.maximum(mean * (1 - mean), SMALLEST_SLOPE)
    residual = response - mean
    return Linearised(
        mean=mean,
        slope=slope,
        curvature=curvature,
        residual=residual,
        binomial_variance=binomial_variance,
        weights=slope**2 / binomial_variance,
        working_response=predictor + residual / slope,
        sampling_weights=problem.row_weights,
    )


@dataclass(frozen=True)
class ClusterBlocks:
    """Each cluster's blocks of the mixed model's equations. By Woodbury's identity, V^-1 = D - D W C W' D.

    Attributes
    ----------
    random_by_random, random_by_design, random_by_response
        W'DW, (c, q, q); W'DX, (c, q, p); and W'Du, (c, q).
    effect_covariance
        C = (Psi^-1 + W'DW)^-1, (c, q, q). Given the data and xi, a cluster's effects have covariance phi C.
    design_effects
        C W'DX, (c, q, p): the effects that would be predicted if a column of X were the response.
    marginal_random_by_design
        W'V^-1 X = W'DX - W'DW C W'DX, (c, q, p).
    """

    random_by_random: Array
    random_by_design: Array
    random_by_response: Array
    effect_covariance: Array
    design_effects: Array
    marginal_random_by_design: Array

    def random_by_residual(self, coefficients: Array) -> Array:
        """Return W'D (u - X xi), (c, q)."""
        return self.random_by_response - self.random_by_design @ coefficients

    def effects(self, coefficients: Array) -> Array:
        """Return r = C W'D (u - X xi), (c, q), which maximises the working model's equation 2.5 at this xi."""
        return np.einsum("cab,cb->ca", self.effect_covariance, self.random_by_residual(coefficients))


def cluster_blocks(problem: Problem, linearised: Linearised, relative_covariance: Array) -> ClusterBlocks:
    """Return each cluster's blocks, at the Psi given, (q, q)."""
    c = problem.n_clusters
    q = problem.n_random_terms
    random_by_random = np.empty((c, q, q))
    random_by_design = np.empty((c, q, problem.n_coefficients))
    random_by_response = np.empty((c, q))
    for term, column in enumerate(problem.random.T):
        weighted_sum = summation_matrix(problem.cluster, c, linearised.weights * column)
        random_by_random[:, term] = weighted_sum @ problem.random
        random_by_design[:, term] = weighted_sum @ problem.design
        random_by_response[:, term] = weighted_sum @ linearised.working_response
    # With Psi = L L', C = L (I + L'W'DW L)^-1 L', which holds for a singular Psi too.
    root = square_root(relative_covariance)
    effect_covariance = root @ invert_each(np.eye(q) + root.T @ random_by_random @ root) @ root.T
    design_effects = np.einsum("cab,cbp->cap", effect_covariance, random_by_design)
    return ClusterBlocks(
        random_by_random=random_by_random,
        random_by_design=random_by_design,
        random_by_response=random_by_response,
        effect_covariance=effect_covariance,
        design_effects=design_effects,
        marginal_random_by_design=random_by_design - np.einsum("cab,cbp->cap", random_by_random, design_effects),
    )


def eliminate_effects(
    problem: Problem, linearised: Linearised, blocks: ClusterBlocks, scale: float, scale_is_known: bool
) -> LeastSquares:
    """Return the least-squares problem for xi that is left when r is at its maximum.

    The residuals u - X xi - W r are then D^-1 V^-1 (u - X xi), so, with sums over the clusters,

        N = X'V^-1 X           = X'DX - sum (C W'DX)' W'DX         (p, p)
        b = X'V^-1 u           = X'Du - sum (C W'DX)' W'Du         (p,)
        G = X'V^-1 D^-1 V^-1 X = N - sum (C W'DX)' W'V^-1 X        (p, p)
        g = X'V^-1 D^-1 V^-1 u = b - sum (W'V^-1 X)' C W'Du        (p,)

    and the random effects take sum tr(C W'DW) degrees of freedom.
    """
    # A row for each cluster and random term turns a sum over clusters into one matrix product.
    stacked = (-1, problem.n_coefficients)
    weight = problem.cluster_weights[:, None, None]
    design_effects = (weight * blocks.design_effects).reshape(stacked)
    marginal_random_by_design = blocks.marginal_random_by_design.reshape(stacked)
    response_effects = np.einsum("cab,cb->ca", weight * blocks.effect_covariance, blocks.random_by_response)

    weighted_design = problem.design * (problem.row_weights * linearised.weights)[:, None]
    information = weighted_design.T @ problem.design - design_effects.T @ blocks.random_by_design.reshape(stacked)
    right_side = linearised.working_response @ weighted_design - blocks.random_by_response.ravel() @ design_effects
    return LeastSquares(
        information=information,
        right_side=right_side,
        rss_quadratic=information - design_effects.T @ marginal_random_by_design,
        rss_linear=right_side - response_effects.ravel() @ marginal_random_by_design,
        scale=scale,
        n_rows=float(problem.row_weights.sum()),
        random_edf=float((weight * blocks.effect_covariance * blocks.random_by_random).sum()),
        pearson=None if scale_is_known else linearised.pearson,
    )


def reweighting_gradient(
    problem: Problem, linearised: Linearised, model: LeastSquares, log_smoothing: Array
) -> Array | None:
    """Return the gradient in xi, (p,), that the smoothing criterion has through the weights and P.

    Not from the paper. With it, the rounds settle where the criterion of the odds model itself is least, as in mgcv's
    gam(). With random effects, or under ML, it is None, and they settle where the working model's is, as in gamm().
    For a row x of X, with weight d,

        REML    the derivative of log|H| in d is x' H^-1 x;
        GACV    the derivative of tau in d is x' H^-1 S H^-1 x, and the optimism is proportional to P.
    """
    if problem.n_random_terms or problem.penalty.criterion == "ml":
        return None
    ridge = problem.penalty.diagonal(log_smoothing)
    inverse = np.linalg.inv(model.information + np.diag(ridge))
    design_by_inverse = problem.design @ inverse
    if problem.penalty.criterion == "reml":
        in_predictor = linearised.weight_slopes * (design_by_inverse * problem.design).sum(axis=1)
    else:
        in_edf = optimism(model, model.edf(inverse))
        in_predictor = in_edf.slope * linearised.weight_slopes * (design_by_inverse**2 @ ridge)
        if model.pearson is not None:
            in_predictor += in_edf.value / model.pearson * linearised.pearson_slopes
    return (problem.row_weights * in_predictor) @ problem.design
