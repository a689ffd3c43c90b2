"""Well-conditioned coordinates for a design, so that units and offsets cannot matter to a solver or a prior."""

import numpy as np
from scipy.linalg import solve_triangular

from bayesclust._problems import DataError, listing
from frequentist.arrays import Array, blocks


def _triangle(matrix: Array) -> Array:
    triangle: Array = np.zeros((matrix.shape[1],) * 2)
    for block in blocks(len(matrix), matrix.shape[1]):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, matrix[block]]), mode="r"))
    return triangle / np.sqrt(len(matrix))


def _first_dependent(matrix: Array, triangle: Array, size: Array) -> int | None:
    lost = np.abs(np.diag(triangle)) <= np.maximum(1e-7 * matrix.std(axis=0), 1e-12 * size)
    return int(lost.argmax()) if lost.any() else None


def whiten(matrix: Array, names: list[str], *, where: str = "", remedy: str = "", size: Array | None = None) -> Array:
    """Return the upper triangular T that makes ``matrix @ T`` orthonormal in mean square.

    Collinear columns are refused by name. `size` is each column's magnitude before any centring by the caller.
    """
    if not matrix.shape[1]:
        return np.zeros((0, 0))
    triangle = _triangle(matrix)
    norms = np.sqrt((triangle**2).sum(axis=0))
    column = _first_dependent(matrix, triangle, norms if size is None else size)
    if column is not None:
        mix = solve_triangular(triangle[:column, :column], triangle[:column, column]) if column else np.zeros(0)
        others = [names[j] for j in np.flatnonzero(np.abs(mix) * norms[:column] > 1e-6 * norms[column])]
        problem = f"is collinear with {listing(others, 10)}" if others and others != ["Intercept"] else "does not vary"
        raise DataError(
            f"{names[column]!r} {problem}{where}, so its effect cannot be estimated. {remedy or 'Remove a term.'}"
        )
    return solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(len(triangle)))


def independent_columns(matrix: Array) -> list[int]:
    """Return the columns that are not combinations of earlier ones."""
    kept = list(range(matrix.shape[1]))
    while kept:
        triangle = _triangle(matrix[:, kept])
        column = _first_dependent(matrix[:, kept], triangle, np.sqrt((triangle**2).sum(axis=0)))
        if column is None:
            break
        del kept[column]
    return kept


def columns_in_direction(direction: Array, transform: Array, spread: Array, names: list[str]) -> list[str]:
    """Name the user's columns that make up a direction in the solver's coordinates."""
    share = np.abs(transform @ direction) * spread
    return list(dict.fromkeys(names[j] for j in np.flatnonzero(share > 0.1 * share.max(initial=0.0))))
