"""Quadrature rules, and interpolation at their nodes."""

from functools import cache

import numpy as np
from numpy.polynomial import hermite_e, legendre

from frequentist.arrays import Array


@cache
def unit_gauss(n: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


@cache
def _lagrange_coefficients(n: int) -> Array:
    return np.linalg.inv(legendre.legvander(2 * unit_gauss(n)[0] - 1, n - 1))


def lagrange_basis(x: Array, n: int) -> Array:
    """Evaluate at `x` in [0, 1] the polynomials that interpolate at the `n` Gauss nodes."""
    return legendre.legvander(2 * x - 1, n - 1) @ _lagrange_coefficients(n)


@cache
def running_integral(n: int) -> Array:
    """Return the matrix from values at the Gauss nodes to integrals from 0 up to each node."""
    antiderivatives = legendre.legint(_lagrange_coefficients(n), lbnd=-1) / 2
    return legendre.legvander(2 * unit_gauss(n)[0] - 1, n) @ antiderivatives


def product_rule(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Combine one-dimensional rules for a standard normal, dropping corners of no weight."""
    nodes = np.stack(np.meshgrid(*[rule[0] for rule in rules], indexing="ij"), -1).reshape(-1, len(rules))
    weights = np.prod(np.meshgrid(*[rule[1] for rule in rules], indexing="ij"), axis=0).ravel()
    keep = weights > (1e-16 if len(rules) > 1 else 0.0)
    return nodes[keep], weights[keep]


@cache
def gauss_hermite(n: int, dimension: int) -> tuple[Array, Array]:
    """Return nodes (nodes by dimension) and weights for a standard normal vector."""
    nodes, weights = hermite_e.hermegauss(n)
    return product_rule([(nodes, weights / weights.sum())] * dimension)


def normal_grid(n: int, half_width: float) -> tuple[Array, Array]:
    """Return `n` evenly spaced nodes, and weights, for a standard normal."""
    nodes = np.linspace(-half_width, half_width, n)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def normal_grid_for(sd: float, resolution: float, half_width: float = 6.4) -> tuple[Array, Array]:
    """Return a grid whose nodes, multiplied by `sd`, lie at most `resolution` apart.

    Gauss-Hermite nodes spread as the standard deviation grows, and then step over a link function's bend.
    """
    spacing = min(0.8, resolution / max(sd, 1e-12))
    return normal_grid(2 * int(np.ceil(half_width / spacing)) + 1, half_width)
