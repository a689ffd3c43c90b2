"""Newton's method with a line search, for small dense problems.

Points, gradients, steps and directions have shape (parameters,). An information matrix is the negative Hessian, of
shape (parameters, parameters).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from frequentist.arrays import Array

# From a point to the value, the gradient and the information there.
Objective: TypeAlias = Callable[[Array], tuple[float, Array, Array]]

# A step longer than this that does not raise the objective signals a diverging coefficient (columns are standardised).
DIVERGENT_STEP = 0.02
# Newton decrement below which a step counts as not raising the objective.
_NO_GAIN = 1e-8

_MOST_HALVINGS = 30
# Relative decrease in the objective that the line search accepts as rounding error.
_RELATIVE_ROUNDING = 1e-12
# Keeps a zero on the diagonal from being divided by.
_SMALLEST_DIAGONAL = 1e-100


@dataclass(frozen=True)
class Maximum:
    """Where the search ended.

    Attributes
    ----------
    x, value, information
        The last point accepted, and the objective's value and information there.
    converged
        Whether the objective had stopped increasing. That includes a point that is diverging to infinity.
    iterations
        The Newton steps taken.
    diverging
        The direction in which the point is running to infinity, or zeros.
    """

    x: Array
    value: float
    information: Array
    converged: bool
    iterations: int
    diverging: Array


def positive_definite(matrix: Array, smallest_eigenvalue: float = 1e-12) -> Array:
    """Make a symmetric matrix positive definite, so that a Newton step with it is an ascent direction.

    The matrix is scaled to a unit diagonal, so that the parameters' units do not matter. Each eigenvalue of that is
    replaced by its absolute value, or by `smallest_eigenvalue` if that is larger.
    """
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), _SMALLEST_DIAGONAL))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if not len(values) or values[0] > smallest_eigenvalue:
        return matrix
    unscaled_vectors = vectors * scale[:, None]
    return (unscaled_vectors * np.maximum(np.abs(values), smallest_eigenvalue)) @ unscaled_vectors.T


def unidentified(information: Array, tolerance: float = 1e-10) -> Array:
    """Return a direction in the null space of an information matrix, or zeros.

    It combines the eigenvectors whose eigenvalues are at most `tolerance` times the largest.
    """
    values, vectors = np.linalg.eigh(information)
    null = values <= tolerance * values.max(initial=0.0)
    # With equal weights, two eigenvectors could cancel in a parameter that both involve.
    unequal_weights = np.sqrt(1 + np.arange(null.sum()))
    return vectors[:, null] @ unequal_weights


def divergent_direction(step: Array) -> Array:
    """Return a step that did not raise the objective if it is long enough to signal divergence; otherwise zeros."""
    if np.abs(step).max(initial=0.0) > DIVERGENT_STEP:
        return step
    return np.zeros_like(step)


def maximise(
    objective: Objective,
    start: Array,
    *,
    bounds: tuple[Array, Array] | None = None,
    tolerance: float = 1e-13,
    max_step: float = 10.0,
    max_iterations: int = 100,
) -> Maximum:
    """Maximise by the steps information^-1 gradient, each halved until the value does not fall.

    Parameters
    ----------
    objective
        Returns its value, gradient and information at a point.
    start
        The first point.
    bounds
        The lowest and the highest value of each parameter.
    tolerance
        The search stops when the Newton decrement, gradient' step, is under this. It is the squared length of the
        step in standard errors.
    max_step
        The furthest that any parameter may move in one step.
    max_iterations
        The most steps to take.
    """
    x = _within(start, bounds)
    value, gradient, information = objective(x)
    step = np.zeros(len(x))
    for iteration in range(max_iterations):
        step = _newton_step(x, gradient, information, bounds)
        decrement = gradient @ step
        is_diverging = decrement < _NO_GAIN and divergent_direction(step).any()
        if decrement < tolerance or is_diverging:
            return Maximum(
                x, value, information, converged=True, iterations=iteration, diverging=divergent_direction(step)
            )

        length = min(1.0, max_step / np.abs(step).max())
        lowest_accepted = value - _RELATIVE_ROUNDING * (1 + abs(value))
        for _ in range(_MOST_HALVINGS):
            trial = _within(x + length * step, bounds)
            trial_value, trial_gradient, trial_information = objective(trial)
            if trial_value >= lowest_accepted and np.isfinite(trial_information).all():
                break
            length /= 2
        else:
            return Maximum(
                x, value, information, converged=False, iterations=iteration + 1, diverging=divergent_direction(step)
            )

        x = trial
        value = trial_value
        gradient = trial_gradient
        information = trial_information
    return Maximum(
        x, value, information, converged=False, iterations=max_iterations, diverging=divergent_direction(step)
    )


def _within(x: Array, bounds: tuple[Array, Array] | None) -> Array:
    return x if bounds is None else np.clip(x, *bounds)


def _newton_step(x: Array, gradient: Array, information: Array, bounds: tuple[Array, Array] | None) -> Array:
    """Return Newton's step, holding fixed any parameter that is at a bound with its gradient pointing outward."""
    free = np.ones(len(x), bool)
    if bounds is not None:
        lowest, highest = bounds
        held_low = (x <= lowest) & (gradient < 0)
        held_high = (x >= highest) & (gradient > 0)
        free = ~(held_low | held_high)
    step = np.zeros(len(x))
    step[free] = np.linalg.solve(positive_definite(information[free][:, free]), gradient[free])
    return step
