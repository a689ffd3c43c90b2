"""Newton's method with a line search, for small dense problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from frequentist.arrays import Array

Objective: TypeAlias = Callable[[Array], tuple[float, Array, Array]]

# A step this long that gains nothing is how a coefficient on its way to infinity looks (columns are standardised).
RUNAWAY_STEP = 0.02


@dataclass(frozen=True)
class Maximum:
    """Where the search ended. `diverging` is the direction in which it is running to infinity, or zeros."""

    x: Array
    value: float
    information: Array
    converged: bool
    iterations: int
    diverging: Array


def positive_definite(matrix: Array, floor: float = 1e-12) -> Array:
    """Reflect negative curvature, so that a Newton step with the result climbs."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-100))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if not len(values) or values[0] > floor:
        return matrix
    vectors = vectors * scale[:, None]
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


def unidentified(information: Array, tolerance: float = 1e-10) -> Array:
    """Return a direction about which an information matrix says nothing, or zeros."""
    values, vectors = np.linalg.eigh(information)
    null = values <= tolerance * values.max(initial=0.0)
    return vectors[:, null] @ np.sqrt(1 + np.arange(null.sum()))


def runaway(step: Array) -> Array:
    """Return a gainless step if it is still long, and otherwise zeros."""
    return step * (np.abs(step).max(initial=0.0) > RUNAWAY_STEP)


def maximise(
    objective: Objective,
    start: Array,
    *,
    bounds: tuple[Array, Array] | None = None,
    tolerance: float = 1e-13,
    max_step: float = 10.0,
    max_iterations: int = 100,
) -> Maximum:
    """Maximise a function that returns its value, gradient and negative Hessian.

    The search stops when the Newton decrement, the squared step in standard errors, is under `tolerance`.
    """
    x = start if bounds is None else np.clip(start, *bounds)
    value, gradient, information = objective(x)
    step = np.zeros(len(x))
    for iteration in range(max_iterations):
        free = np.ones(len(x), bool)
        if bounds is not None:
            free = ~(((x <= bounds[0]) & (gradient < 0)) | ((x >= bounds[1]) & (gradient > 0)))
        step = np.zeros(len(x))
        step[free] = np.linalg.solve(positive_definite(information[free][:, free]), gradient[free])
        decrement = gradient @ step
        if decrement < tolerance or (decrement < 1e-8 and runaway(step).any()):
            return Maximum(x, value, information, True, iteration, runaway(step))
        length = min(1.0, max_step / np.abs(step).max())
        rounding = 1e-12 * (1 + abs(value))
        for _ in range(30):
            trial = x + length * step if bounds is None else np.clip(x + length * step, *bounds)
            result = objective(trial)
            if result[0] >= value - rounding and np.isfinite(result[2]).all():
                break
            length /= 2
        else:
            break
        x, (value, gradient, information) = trial, result
    return Maximum(x, value, information, False, iteration + 1, runaway(step))
