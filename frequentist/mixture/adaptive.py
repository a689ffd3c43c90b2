"""Gauss-Hermite rules about each group's own mode, for one grouping or for two nested ones. Not from the paper.

An inner group has *integrals* over its standard effects u, each with a sign: one of its outcomes, and perhaps one of
its entries. If an outer grouping is integrated too, with the standard effects v, then an outer group adds

    log E_v exp{sum over its integrals of sign * log E_u exp l(v, u)}

Each node of v has its own nodes of u, about u's mode given that v (Rabe-Hesketh, Skrondal and Pickles, 2005). So an
integral has nodes in (v, u) together, with v's changing slowest. With one grouping, v has no dimensions and one node.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, group_sum, log_sum_exp
from frequentist.numerics.quadrature import gauss_hermite


def _root(curvature: Array) -> Array:
    """Return a root of ``(I + curvature)^-1``. Where the likelihood is not concave, the prior's curvature is used."""
    if curvature.shape[1] <= 1:
        return 1 / np.sqrt(1 + np.maximum(curvature, 0.0))
    values, axes = np.linalg.eigh(curvature)
    # The symmetric root turns smoothly with the curvature, as the eigenvectors do not.
    return np.einsum("iak,ik,ibk->iab", axes, 1 / np.sqrt(1 + np.maximum(values, 0.0)), axes)


def _log_determinants(roots: Array) -> Array:
    return np.log(roots[:, 0, 0]) if roots.shape[1] == 1 else np.linalg.slogdet(roots)[1]


def _plain_rule(n_nodes: int, n_dimensions: int) -> tuple[Array, Array]:
    """Return standard nodes (nodes, dimensions), and the logs of their weights over their normal density."""
    if not n_dimensions:
        return np.zeros((1, 0)), np.zeros(1)
    standard, weights = gauss_hermite(n_nodes, n_dimensions)
    return standard, np.log(weights) + (standard**2).sum(axis=1) / 2


@dataclass(frozen=True)
class Rule:
    """The `nodes` (nodes, dimensions, integrals), and the logs of their weights.

    Those of u are (nodes of v, nodes of u, integrals), and those of v are (nodes of v, integrals).
    """

    nodes: Array
    inner_log_weights: Array
    outer_log_weights: Array


@dataclass(frozen=True)
class Integrals:
    """Each integral's `sign` and outer group, its `parent`; and the number of dimensions of v."""

    sign: Array
    parent: Array
    n_outer: int

    def __len__(self) -> int:
        return len(self.sign)

    @cached_property
    def first_of_parents(self) -> Array:
        """One integral of each outer group."""
        first = np.zeros(self.parent.max() + 1, int)
        first[self.parent[::-1]] = np.arange(len(self))[::-1]
        return first

    def _over_parents(self, values: Array) -> Array:
        """Return, for each integral, the signed sum of `values` (integrals, ...) over its outer group."""
        signed = self.sign[:, None] * values.reshape(len(self), -1)
        return group_sum(signed, self.parent, len(self.first_of_parents))[self.parent].reshape(values.shape)

    def newton_step(self, mode: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        """Return a root of each integral's covariance (integrals, dimensions, dimensions), and a step toward its mode.

        The step is the root times what is returned, which like the `mode` and the log-likelihood's `gradient` is
        (dimensions, integrals). The root is triangular by blocks, so that v is the same throughout an outer group.
        """
        v = slice(self.n_outer)
        u = slice(self.n_outer, None)
        root = np.zeros(curvature.shape)
        root[:, u, u] = _root(curvature[:, u, u])
        slope = (gradient - mode).T
        standard = np.einsum("iab,ib->ia", root, slope)
        if self.n_outer:
            regression = -root[:, u, u] @ root[:, u, u] @ curvature[:, u, v]
            root[:, v, v] = _root(self._over_parents(curvature[:, v, v] + curvature[:, v, u] @ regression))
            root[:, u, v] = regression @ root[:, v, v]
            in_outer = self._over_parents(gradient.T[:, v] + np.einsum("iab,ia->ib", regression, slope[:, u]))
            standard[:, v] = np.einsum("iab,ib->ia", root[:, v, v], in_outer - mode.T[:, v])
        return root, standard.T

    def largest(self, values: Array) -> Array:
        """Return the largest of `values` (integrals,) among the integrals that must move together."""
        if not self.n_outer:
            return values
        largest = np.zeros(len(self.first_of_parents))
        np.maximum.at(largest, self.parent, values)
        return largest[self.parent]

    def rule(self, n_nodes: int, mode: Array, root: Array) -> Rule:
        """Return the rule with `n_nodes` on each axis."""
        v = slice(self.n_outer)
        u = slice(self.n_outer, None)
        of_outer, outer_log_weights = _plain_rule(n_nodes, self.n_outer)
        of_inner, inner_log_weights = _plain_rule(n_nodes, len(mode) - self.n_outer)
        standard = np.hstack([of_outer.repeat(len(of_inner), axis=0), np.tile(of_inner, (len(of_outer), 1))])
        nodes = mode + np.einsum("iab,qb->qai", root, standard)
        squares = nodes.reshape(len(of_outer), len(of_inner), *mode.shape) ** 2
        return Rule(
            nodes,
            inner_log_weights[:, None] - squares[:, :, u].sum(axis=2) / 2 + _log_determinants(root[:, u, u]),
            outer_log_weights[:, None] - squares[:, 0, v].sum(axis=1) / 2 + _log_determinants(root[:, v, v]),
        )

    def summed(self, rule: Rule, log_likelihood: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood, and the nodes' chances, from that at the nodes (nodes, integrals)."""
        log_joint = rule.inner_log_weights + log_likelihood.reshape(rule.inner_log_weights.shape)
        inner = log_sum_exp(log_joint, axis=1)
        log_chances = log_joint - inner[:, None]
        if not self.n_outer:
            return float(self.sign @ inner[0]), np.exp(log_chances[0])
        outer_joint = rule.outer_log_weights + self._over_parents(inner.T).T
        outer = log_sum_exp(outer_joint, axis=0)
        log_chances += (outer_joint - outer)[:, None]
        value = outer[self.first_of_parents[np.unique(self.parent)]].sum()
        return float(value), np.exp(log_chances).reshape(log_likelihood.shape)

    def means_given_outer(self, chances: Array) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
        """Return v's chances (nodes of v, integrals), from the nodes' `chances` (nodes of v, nodes of u, integrals).

        Two matrices follow. The first takes values (nodes * integrals) to their means given v, as (nodes of v *
        integrals). The second takes those to their signed sums, as (nodes of v * outer groups).
        """
        of_outer = chances.sum(axis=1)
        node, _, integral = np.indices(chances.shape)
        given_outer = chances / np.maximum(of_outer[:, None], 1e-300)
        to_means = (given_outer.ravel(), ((node * len(self) + integral).ravel(), np.arange(chances.size)))
        to_parents = sparse.csr_array((self.sign, (self.parent, np.arange(len(self)))))
        to_sums = sparse.csr_array(sparse.block_diag([to_parents] * len(chances)))
        return of_outer, sparse.csr_array(to_means), to_sums
