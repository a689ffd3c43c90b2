"""Preconditioned conjugate gradients for many right sides at once, which SciPy's solver cannot take."""

from collections.abc import Callable

import numpy as np

from frequentist.arrays import Array

MOST_STEPS = 2000


def conjugate_gradients(
    solve_main: Callable[[Array], Array], times_rest: Callable[[Array], Array], right: Array, tolerance: float
) -> Array:
    """Solve (M + R) x = b for each column b of `right` (unknowns, columns).

    M is the preconditioner: `solve_main` multiplies by its inverse, and `times_rest` multiplies by R. A column is
    solved when its residual, in the norm of M^-1, has shrunk by the factor `tolerance`. Raises
    `numpy.linalg.LinAlgError` if M + R turns out not to be positive definite.
    """
    solution = np.zeros(right.shape)
    residual = right
    direction = solve_main(residual)
    # M times the direction follows the direction's own recursion, so it is never multiplied out.
    main_product = residual
    squared_norm = (residual * direction).sum(axis=0)
    goal = tolerance**2 * squared_norm
    for _ in range(MOST_STEPS):
        is_unsolved = ~(squared_norm <= goal)
        if not is_unsolved.any():
            return solution
        product = main_product + times_rest(direction)
        curvature = (direction * product).sum(axis=0)
        if not (curvature[is_unsolved] > 0).all():
            break
        length = np.divide(squared_norm, curvature, out=np.zeros(len(goal)), where=is_unsolved)
        solution += length * direction
        residual = residual - length * product
        preconditioned = solve_main(residual)
        previous_norm = squared_norm
        squared_norm = (residual * preconditioned).sum(axis=0)
        carried = np.divide(squared_norm, previous_norm, out=np.zeros(len(goal)), where=is_unsolved)
        direction = preconditioned + carried * direction
        main_product = residual + carried * main_product
    raise np.linalg.LinAlgError("the information in the baseline is not positive definite")
