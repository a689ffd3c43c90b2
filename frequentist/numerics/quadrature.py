"""Quadrature rules, and interpolation at their nodes.

A rule is a pair of nodes and weights. In one dimension each has shape (nodes,).
"""

from functools import cache

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import special, stats

from frequentist.arrays import Array

# Nodes of a product rule with less weight than this are dropped, since it is lost in rounding.
_NEGLIGIBLE_WEIGHT = 1e-16
# An even grid with this spacing, in standard deviations, integrates the normal density itself to rounding.
_WIDEST_SPACING = 0.8
# Keeps a standard deviation of zero from being divided by.
_SMALLEST_SD = 1e-12
# Sobol's points are the same in every fit and every prediction.
_SOBOL_SEED = 0


@cache
def unit_gauss(n: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre rule of `n` nodes on [0, 1]."""
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def _legendre_values(x: Array, degree: int) -> Array:
    """Return the Legendre polynomials of [0, 1] at `x`, of shape (*x.shape, degree + 1)."""
    return legendre.legvander(2 * x - 1, degree)


@cache
def _lagrange_coefficients(n: int) -> Array:
    """Return the (n, n) matrix whose column j is the Legendre series that is 1 at node j and 0 at the others."""
    nodes, _ = unit_gauss(n)
    return np.linalg.inv(_legendre_values(nodes, n - 1))


def lagrange_basis(x: Array, n: int) -> Array:
    """Evaluate at `x` in [0, 1] the polynomials that interpolate at the `n` Gauss nodes, giving (*x.shape, n)."""
    return _legendre_values(x, n - 1) @ _lagrange_coefficients(n)


@cache
def running_integral(n: int) -> Array:
    """Return the (n, n) matrix from values at the Gauss nodes to integrals from 0 up to each node."""
    nodes, _ = unit_gauss(n)
    # NumPy integrates on [-1, 1], which is twice as long.
    antiderivatives = legendre.legint(_lagrange_coefficients(n), lbnd=-1) / 2
    return _legendre_values(nodes, n) @ antiderivatives


def product_rule(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Combine one-dimensional rules for a standard normal, dropping corners of no weight.

    Return the nodes (nodes, dimensions) and the weights (nodes,).
    """
    dimension = len(rules)
    node_grids = np.meshgrid(*[nodes for nodes, _ in rules], indexing="ij")
    weight_grids = np.meshgrid(*[weights for _, weights in rules], indexing="ij")
    nodes = np.stack(node_grids, axis=-1).reshape(-1, dimension)
    weights = np.prod(weight_grids, axis=0).ravel()
    negligible = _NEGLIGIBLE_WEIGHT if dimension > 1 else 0.0
    kept = weights > negligible
    return nodes[kept], weights[kept]


@cache
def gauss_hermite(n: int, dimension: int) -> tuple[Array, Array]:
    """Return nodes (nodes, dimension) and weights (nodes,) for a standard normal vector, with `n` on each axis."""
    nodes, weights = hermite_e.hermegauss(n)
    one_dimension = (nodes, weights / weights.sum())
    return product_rule([one_dimension] * dimension)


def sobol_normal(size: int, widening: Array, number: int = 0) -> tuple[Array, Array]:
    """Return nodes (size, dimension) and weights (size,) for a standard normal vector, exact to the third moments.

    `size` is a power of two. The nodes are Sobol's points in mirrored pairs, drawn from a normal whose sds are
    `widening` (dimension,), and weighted back by importance sampling. Rules of one size follow each other along
    Sobol's sequence by their `number`, so that together they make a finer rule.
    """
    sequence = stats.qmc.Sobol(len(widening), seed=_SOBOL_SEED)
    if number:
        sequence.fast_forward(number * size // 2)
    half = widening * special.ndtri(sequence.random(size // 2))
    nodes = np.vstack([half, -half])
    weights = special.softmax(nodes**2 @ (widening**-2 - 1) / 2)
    covariance = nodes.T @ (nodes * weights[:, None])
    return np.linalg.solve(np.linalg.cholesky(covariance), nodes.T).T, weights


def normal_grid(n: int, half_width: float) -> tuple[Array, Array]:
    """Return a rule for a standard normal, of `n` evenly spaced nodes from ``-half_width`` to ``half_width``."""
    nodes = np.linspace(-half_width, half_width, n)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def normal_grid_for(sd: float, resolution: float, half_width: float = 6.4) -> tuple[Array, Array]:
    """Return a `normal_grid` whose nodes, multiplied by `sd`, lie at most `resolution` apart.

    Gauss-Hermite nodes spread as the standard deviation grows, and then miss the link's curved region.
    """
    spacing = min(_WIDEST_SPACING, resolution / max(sd, _SMALLEST_SD))
    nodes_each_side = int(np.ceil(half_width / spacing))
    return normal_grid(2 * nodes_each_side + 1, half_width)
