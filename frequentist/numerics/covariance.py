"""Covariance matrices as parameters: their lower triangles, and steps that keep them valid."""

from functools import cache

import numpy as np

from frequentist.arrays import Array


@cache
def symmetric_basis(q: int) -> Array:
    """Return the derivative of a symmetric matrix in each entry of its lower triangle, taken row by row."""
    rows, columns = np.tril_indices(q)
    basis = np.zeros((len(rows), q, q))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0
    return basis


@cache
def _triangle(q: int) -> tuple[Array, ...]:
    return np.tril_indices(q)


def to_triangle(matrix: Array) -> Array:
    """Return the lower triangle of the last two axes."""
    rows, columns = _triangle(matrix.shape[-1])
    return matrix[..., rows, columns]


def from_triangle(triangle: Array) -> Array:
    """Invert `to_triangle`."""
    q = int(np.sqrt(2 * triangle.shape[-1]))
    return (triangle @ symmetric_basis(q).reshape(triangle.shape[-1], q * q)).reshape(*triangle.shape[:-1], q, q)


def square_root(covariance: Array) -> Array:
    """Return L with L L' equal to `covariance`, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def invert_each(matrices: Array) -> Array:
    """Invert a stack of small matrices; LAPACK's overhead would dominate at sizes 1 and 2."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] == 2:
        a, b, c, d = (matrices[..., i, j] for i in (0, 1) for j in (0, 1))
        return (np.stack([d, -b, -c, a], -1) / (a * d - b * c)[..., None]).reshape(matrices.shape)
    return np.linalg.inv(matrices)


def scoring_terms(residuals: Array, precisions: Array) -> tuple[Array, Array]:
    """Return each cluster's score, and the expected information, for a linear mixed model's covariance.

    `residuals` are Z'V^-1 (y - X beta) and `precisions` are Z'V^-1 Z, a row for each cluster.
    """
    n, q = residuals.shape
    basis = symmetric_basis(q)
    excess = residuals[:, :, None] * residuals[:, None, :] - precisions
    flat = precisions.reshape(n, q * q)
    products = (flat.T @ flat).reshape(q, q, q, q)
    information = np.einsum("abcd,kbc,lda->kl", products, basis, basis) / 2
    return excess.reshape(n, q * q) @ basis.reshape(len(basis), q * q).T / 2, information


def nearest_valid(target: Array, metric: Array, floor: Array | None = None) -> Array:
    """Return the triangle nearest `target`, in `metric`, whose matrix less `floor` is positive semi-definite.

    Projecting a Newton step in its own metric makes the constrained maximum a fixed point; clipping
    eigenvalues alone would not. The projection is by alternating directions.
    """
    shift = 0.0 if floor is None else to_triangle(floor)
    goal = target - shift
    if len(goal) == 1:
        return np.maximum(goal, 0.0) + shift
    if np.linalg.eigvalsh(from_triangle(goal))[0] >= 0:
        return target
    frobenius = symmetric_basis(len(from_triangle(goal))).sum(axis=(1, 2))
    curvature = np.abs(np.linalg.eigvalsh(metric))
    pull = np.diag(frobenius) * np.sqrt(max(curvature.min(), 1e-6 * curvature.max()) * curvature.max())
    inverse = np.linalg.inv(metric + pull)
    free, dual, valid = goal, np.zeros(len(goal)), goal
    for _ in range(500):
        root = square_root(from_triangle(free + dual))
        previous, valid = valid, to_triangle(root @ root.T)
        if np.abs(valid - previous).max() + np.abs(valid - free).max() < 1e-11:
            break
        dual = dual + free - valid
        free = inverse @ (metric @ goal + pull @ (valid - dual))
    return valid + shift
