"""The variance of two-stage's mean equation, from the model where the clusters are too few to show it.

Two rows have the covariance F'_j F'_k v + F''_j F''_k v^2 / 2, where v = W_j' Omega W_k is that of the random parts
which they share. These are the first two terms of its Hermite series, and are the inner product of the rows'
*loadings*. Each level has loadings of its own, which count for the pairs within its groups.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from frequentist.arrays import Array, GroupSum, group_sum, within_clusters
from frequentist.few_clusters import FEW_CLUSTERS, effective_number
from frequentist.numerics.covariance import square_root
from frequentist.odds.mixed.marginal import MarginalCurve
from frequentist.odds.mixed.problem import Problem


def _loadings(problem: Problem, marginal: MarginalCurve, covariance: Array) -> list[Array]:
    """Return each level's loadings, (n, loadings). A product of two levels' effects belongs to the inner one."""
    levels = problem.levels
    roots = problem.random @ block_diag(*[square_root(covariance[level.terms, level.terms]) for level in levels])
    level_of_term = np.concatenate([np.full(level.n_terms, number) for number, level in enumerate(levels)])
    level_of_product = np.maximum.outer(level_of_term, level_of_term).ravel()
    linear = marginal.slope[:, None] * roots
    products = (roots[:, :, None] * roots[:, None, :]).reshape(len(roots), -1)
    quadratic = marginal.curvature[:, None] * products / np.sqrt(2)
    return [
        np.hstack([linear[:, level_of_term == number], quadratic[:, level_of_product == number]])
        for number in range(len(levels))
    ]


def variance_shares(
    problem: Problem, marginal: MarginalCurve, binomial_variance: Array, covariance: Array, instruments: Array
) -> Array:
    """Return the model's variance of each cluster's sum of `instruments` (n, terms) times y - F, as (c, terms)."""
    by_level = _loadings(problem, marginal, covariance)
    own_variance = np.maximum(binomial_variance - (np.hstack(by_level) ** 2).sum(axis=1), 0.0)
    shares = group_sum(instruments**2 * own_variance[:, None], problem.cluster, problem.n_clusters)
    for level, loadings in zip(problem.levels, by_level):
        by_group = GroupSum(level.group, level.n_groups)
        cluster_of_group = np.zeros(level.n_groups, int)
        cluster_of_group[level.group] = problem.cluster
        for loading in loadings.T:
            shares += group_sum(by_group(instruments * loading[:, None]) ** 2, cluster_of_group, problem.n_clusters)
    return shares


def _allowance_for_few(problem: Problem, marginal: MarginalCurve, instruments: Array, inverse: Array) -> float:
    """Return the factor on the clusters' own variance in a test, from H^-1, (p, p).

    A curve that spends b degrees of freedom between c clusters takes that share of their effects, as in REML. What is
    left has c - b degrees of freedom, so the variance is also widened as Student's t would widen a test at 5%.
    """
    means = problem.design - within_clusters(problem.design, problem.cluster)
    spent = float(((instruments @ inverse) * means).sum(axis=1) @ marginal.slope)
    df = max(problem.n_clusters - spent, 2.0)
    return float(problem.n_clusters / df * (stdtrit(df, 0.975) / ndtri(0.975)) ** 2)


def score_covariance(
    problem: Problem, marginal: MarginalCurve, covariance: Array, instruments: Array, residual: Array, inverse: Array
) -> Array:
    """Return the covariance, (p, p), of the sum of the `instruments` (n, p) times the `residual` y - F.

    It is the sandwich's over the outermost groups that are many, or else over the rows. The model gives the covariance
    between those. The weights for censoring are taken as known, which errs a little on the safe side.
    """

    def squared_sums(values: Array, group: Array) -> Array:
        sums = group_sum(values, group, group.max() + 1)
        return sums.T @ sums

    total = np.zeros((problem.n_coefficients,) * 2)
    groups = [*(level.group for level in problem.levels), np.arange(len(residual))]
    are_many = [effective_number(np.bincount(group)) >= FEW_CLUSTERS for group in groups[:-1]]
    # With no random effect there is no model of a cluster's covariance.
    n_modelled = [*are_many, True].index(True) if problem.n_random_terms else 0
    for group, loadings in zip(groups[:n_modelled], _loadings(problem, marginal, covariance)):
        factor = _allowance_for_few(problem, marginal, instruments, inverse) if group is problem.cluster else 1.0
        for loading in loadings.T:
            shared = instruments * loading[:, None]
            total += factor * (squared_sums(shared, group) - squared_sums(shared, groups[n_modelled]))
    return total + squared_sums(instruments * residual[:, None], groups[n_modelled])
