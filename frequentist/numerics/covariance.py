"""Covariance matrices as parameters: their lower triangles, and steps that keep them valid.

A matrix is (q, q). Its triangle lists the q (q + 1) / 2 entries on and below the diagonal, row by row.
"""

from functools import cache

import numpy as np

from frequentist.arrays import Array

_PROJECTION_ROUNDS = 500
_PROJECTION_TOLERANCE = 1e-11
# Lower bound on the ratio of the metric's smallest to largest eigenvalue, when the ADMM penalty is chosen.
_SMALLEST_CURVATURE_RATIO = 1e-6


@cache
def symmetric_basis(q: int) -> Array:
    """Return E_k, the derivative of a symmetric matrix in entry k of its triangle, of shape (entries, q, q)."""
    rows, columns = np.tril_indices(q)
    entries = np.arange(len(rows))
    basis = np.zeros((len(entries), q, q))
    basis[entries, rows, columns] = 1.0
    basis[entries, columns, rows] = 1.0
    return basis


@cache
def _triangle_indices(q: int) -> tuple[Array, ...]:
    return np.tril_indices(q)


def to_triangle(matrix: Array) -> Array:
    """Return the triangles (..., entries) of matrices (..., q, q)."""
    rows, columns = _triangle_indices(matrix.shape[-1])
    return matrix[..., rows, columns]


def from_triangle(triangle: Array) -> Array:
    """Return the symmetric matrices (..., q, q) with these triangles (..., entries)."""
    n_entries = triangle.shape[-1]
    # Twice the number of entries is q^2 + q, whose root lies between q and q + 1.
    q = int(np.sqrt(2 * n_entries))
    flat = triangle @ symmetric_basis(q).reshape(n_entries, q * q)
    return flat.reshape(*triangle.shape[:-1], q, q)


def square_root(covariance: Array) -> Array:
    """Return L with L L' equal to `covariance` (..., q, q), which may be singular. Negative eigenvalues count as 0."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def invert_each(matrices: Array) -> Array:
    """Invert a stack (..., q, q) of small matrices; LAPACK's overhead would dominate at sizes 1 and 2."""
    q = matrices.shape[-1]
    if q == 1:
        return 1 / matrices
    if q == 2:
        a = matrices[..., 0, 0]
        b = matrices[..., 0, 1]
        c = matrices[..., 1, 0]
        d = matrices[..., 1, 1]
        adjugate = np.stack([d, -b, -c, a], axis=-1)
        determinant = a * d - b * c
        return (adjugate / determinant[..., None]).reshape(matrices.shape)
    return np.linalg.inv(matrices)


def scoring_terms(residuals: Array, precisions: Array) -> tuple[Array, Array]:
    """Return each cluster's score, and the expected information, for a linear mixed model's covariance.

    Cluster i has responses y of mean X beta and covariance V, and the random-effect design Z. With E_k from
    `symmetric_basis`,

        score_ik = tr[(r_i r_i' - P_i) E_k] / 2,    information_kl = sum_i tr(P_i E_k P_i E_l) / 2

    Parameters
    ----------
    residuals : (clusters, q)
        r = Z' V^-1 (y - X beta).
    precisions : (clusters, q, q)
        P = Z' V^-1 Z.

    Returns
    -------
    scores : (clusters, entries)
    information : (entries, entries)
    """
    n_clusters, q = residuals.shape
    basis = symmetric_basis(q)

    excess = residuals[:, :, None] * residuals[:, None, :] - precisions
    scores = excess.reshape(n_clusters, q * q) @ basis.reshape(len(basis), q * q).T / 2

    # Summing the products P_ab P_cd over clusters first leaves only small arrays to contract.
    flat_precisions = precisions.reshape(n_clusters, q * q)
    products = (flat_precisions.T @ flat_precisions).reshape(q, q, q, q)
    information = np.einsum("abcd,kbc,lda->kl", products, basis, basis) / 2
    return scores, information


def nearest_valid(target: Array, metric: Array, lower_bound: Array | None = None) -> Array:
    """Return the triangle x that minimises (x - target)' metric (x - target), among valid covariances.

    Projecting a Newton step in its own metric makes the constrained maximum a fixed point; clipping
    eigenvalues alone would not.

    Parameters
    ----------
    target : (entries,)
    metric : (entries, entries)
    lower_bound : (q, q) or None
        A matrix is valid if it is positive semi-definite once this is subtracted.
    """
    shift = 0.0 if lower_bound is None else to_triangle(lower_bound)
    above_bound = target - shift
    if len(above_bound) == 1:
        return np.maximum(above_bound, 0.0) + shift
    if np.linalg.eigvalsh(from_triangle(above_bound))[0] >= 0:
        return target
    return _project(above_bound, metric) + shift


def _project(target: Array, metric: Array) -> Array:
    """Return the nearest positive semi-definite triangle, by the alternating direction method of multipliers.

    It keeps a free copy x, a valid copy v, and the scaled multiplier u of the constraint x = v. With metric M and
    a penalty matrix A, a round is

        v = x + u, with its negative eigenvalues set to 0
        u = u + x - v
        x = (M + A)^-1 (M target + A (v - u))
    """
    # The first step is a projection in the Frobenius norm, which counts each off-diagonal entry twice. So must A.
    q = len(from_triangle(target))
    frobenius_weights = symmetric_basis(q).sum(axis=(1, 2))
    curvatures = np.abs(np.linalg.eigvalsh(metric))
    largest = curvatures.max()
    smallest = max(curvatures.min(), _SMALLEST_CURVATURE_RATIO * largest)
    penalty = np.diag(frobenius_weights) * np.sqrt(smallest * largest)
    inverse = np.linalg.inv(metric + penalty)

    free = target
    valid = target
    multiplier = np.zeros(len(target))
    for _ in range(_PROJECTION_ROUNDS):
        previous = valid
        root = square_root(from_triangle(free + multiplier))
        valid = to_triangle(root @ root.T)
        change = np.abs(valid - previous).max()
        disagreement = np.abs(valid - free).max()
        if change + disagreement < _PROJECTION_TOLERANCE:
            break
        multiplier = multiplier + free - valid
        free = inverse @ (metric @ target + penalty @ (valid - multiplier))
    return valid
