"""Vectors in the parameters of `marginal`'s likelihood, and the sums of their products that make its information."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from frequentist.arrays import Array
from frequentist.mixture.banded import Information, OuterProducts

# A share of the outer products that is lost only to rounding.
COMPRESSION_LOSS = 1e-10


@dataclass(frozen=True)
class Gradients:
    """Vectors in the parameters: in theta and the loadings (`dense`), in the blocks' `effects`, and in the `levels`."""

    dense: Array
    effects: sparse.csr_array
    levels: sparse.csr_array

    def combined(self, weights: sparse.csr_array) -> "Gradients":
        """Return sums of the vectors, with `weights` (sums, vectors)."""
        return Gradients(weights @ self.dense, weights @ self.effects, weights @ self.levels)

    def __add__(self, other: "Gradients") -> "Gradients":
        return Gradients(self.dense + other.dense, self.effects + other.effects, self.levels + other.levels)

    @classmethod
    def stacked(cls, parts: Sequence["Gradients"]) -> "Gradients":
        """Return all the vectors of the `parts`, in order."""
        effects, levels = (
            sparse.vstack(own, format="csr") for own in zip(*((part.effects, part.levels) for part in parts))
        )
        return cls(np.vstack([part.dense for part in parts]), effects, levels)

    def along(self, rows: Array, coefficient_steps: Array, level_steps: Array) -> Array:
        """Return the products (steps, rows) of these vectors with steps (steps, coefficients) and (steps, levels)."""
        of_dense, of_effects, _ = np.split(coefficient_steps.T, np.cumsum([self.dense.shape[1], self.effects.shape[1]]))
        return (self.dense[rows] @ of_dense + self.effects[rows] @ of_effects + self.levels[rows] @ level_steps.T).T


class Sums:
    """The information, as it is added up. The coefficients are the `n_dense`, and then the blocks' effects."""

    def __init__(self, n_dense: int, n_coefficients: int, gaps: Array) -> None:
        self.dense = slice(n_dense)
        self.effects = slice(n_dense, None)
        # Only the corner's lower blocks are filled.
        self.corner = np.zeros((n_coefficients, n_coefficients))
        self.border = np.zeros((len(gaps) + 1, n_coefficients))
        self.diagonal = np.zeros(len(gaps) + 1)
        self.gaps = gaps
        self.coupling: sparse.csr_array | None = None
        self.products: OuterProducts | None = None

    def add_all_but_levels(self, vectors: Gradients, weights: Array) -> OuterProducts:
        """Add the `vectors`' weighted outer products, and return the part in the levels alone, which is left out."""
        weighted = weights[:, None] * vectors.dense
        self.corner[self.dense, self.dense] += vectors.dense.T @ weighted
        self.border[:, self.dense] += vectors.levels.T @ weighted
        if vectors.effects.shape[1]:
            self.corner[self.effects, self.dense] += vectors.effects.T @ weighted
            self.add_effects(sparse.diags_array(weights) @ vectors.effects, vectors.effects, vectors.levels)
        return OuterProducts(vectors.levels, weights)

    def add_effects(self, weighted: sparse.csr_array, effects: sparse.csr_array, levels: sparse.csr_array) -> None:
        """Add the products of `weighted` vectors in the effects with others in the `effects` and the `levels`."""
        by_effect = sparse.csr_array(weighted.T)
        self.corner[self.effects, self.effects] += (by_effect @ effects).toarray()
        with_levels = (by_effect @ levels).tocoo()
        self.border[with_levels.col, self.effects.start + with_levels.row] += with_levels.data

    def add_neighbours(self, products: OuterProducts) -> None:
        """Add outer products that each hold two neighbouring levels."""
        band = products.formed()
        gaps = -band.diagonal(1)
        self.gaps = self.gaps + gaps
        self.diagonal += band.diagonal() - np.append(0.0, gaps) - np.append(gaps, 0.0)

    def add_coupling(self, products: OuterProducts) -> None:
        """Add outer products that each hold a few levels."""
        self.coupling = products.formed() if self.coupling is None else self.coupling + products.formed()

    def add_linked(self, vectors: Gradients, links: sparse.csr_array) -> None:
        """Add ``vectors' links vectors``, for symmetric `links` between relatives. There must be no blocks' effects."""
        weighted = links @ vectors.dense
        self.corner[self.dense, self.dense] += vectors.dense.T @ weighted
        self.border[:, self.dense] += vectors.levels.T @ weighted
        coupling = sparse.csr_array(vectors.levels.T) @ (links @ vectors.levels)
        self.coupling = coupling if self.coupling is None else self.coupling + coupling

    def information(self) -> Information:
        """Return the sum."""
        self.corner[self.dense, self.effects] = self.corner[self.effects, self.dense].T
        return Information(self.corner, self.border, self.diagonal, self.gaps, self.coupling, self.products)


def compressed(products: OuterProducts, chances: Array, rank: int) -> OuterProducts:
    """Return the same matrix with only `rank` vectors for each integral, if that can be done.

    The `products` have a vector for each node and integral, weighted by the `chances` (nodes, integrals) times the
    integral's own factor. In Cox's model with a random intercept, each cause's part of an integral's vectors is the
    same at all the nodes but for a multiple. So they span one dimension for each cause.
    """
    n_nodes, n_integrals = chances.shape
    if rank >= n_nodes:
        return products
    vectors = products.vectors
    sizes = np.diff(vectors.indptr[: n_integrals + 1])
    integral = np.repeat(np.arange(n_integrals), sizes)
    by_node = vectors.data.reshape(n_nodes, -1)
    roots = np.sqrt(chances)
    probes = by_node[np.linspace(0, n_nodes - 1, rank).astype(int)]
    inner_products = [[np.bincount(integral, own * probe, n_integrals) for own in by_node] for probe in probes]
    # (rank, nodes, integrals): for each integral, orthonormal combinations of the nodes that span its vectors.
    basis = np.linalg.qr((roots * inner_products).T).Q.T

    found = np.zeros((rank, len(integral)))
    whole = 0.0
    for node, own in enumerate(by_node):
        weighted = roots[node].repeat(sizes) * own
        found += basis[:, node].repeat(sizes, axis=1) * weighted
        whole += weighted @ weighted
    if not whole - np.vdot(found, found) <= COMPRESSION_LOSS * whole:
        return products
    entries = (found.ravel(), vectors.indices[: found.size].copy(), vectors.indptr[: rank * n_integrals + 1].copy())
    factors = products.weights.reshape(chances.shape).sum(axis=0)
    return OuterProducts(
        sparse.csr_array(entries, shape=(rank * n_integrals, vectors.shape[1])), np.tile(factors, rank)
    )
