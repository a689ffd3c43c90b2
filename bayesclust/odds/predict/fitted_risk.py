"""A fit's risks at its fitted times, and their errors, for many rows at once.

Arrays are (draws, rows, times), and draw 0 is the estimate.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from bayesclust.results.quantity import DELTA_STEP
from frequentist.arrays import Array
from frequentist.numerics.covariance import square_root
from frequentist.numerics.links import Link
from frequentist.odds.mixed.marginal import marginal_curve


def monotone_correction(risk: Array) -> Array:
    """Return what makes each row of `risk` (rows, times) rise with time, by isotonic regression.

    It is added to every draw, so that pooling adjacent times does not shrink their uncertainty.
    """
    fitted = np.isfinite(risk[0])
    falling = (np.diff(risk[:, fitted]) < 0).any(axis=1)
    correction = np.zeros(risk.shape)
    if falling.any():
        # Each row is shifted above the one before, so that a single isotonic regression handles all rows separately.
        shifted = risk[np.ix_(falling, fitted)] + 2.0 * np.arange(falling.sum())[:, None]
        correction[np.ix_(falling, fitted)] = isotonic_regression(shifted.ravel()).x.reshape(shifted.shape) - shifted
    return correction


def linear_steps(gradient: Array, parameters: Array) -> Array:
    """Return the first-order change in a function of each time's parameters at each delta-method step of a fit.

    The `gradient` is (times or 1, rows, parameters), and `parameters` are the draws, (draws, times, parameters).
    """
    return (gradient @ (parameters[1:] - parameters[0]).transpose(1, 2, 0)).T


def risk_gradient(link: Link, estimates: Array, design: Array, variance_design: Array, offset: Array) -> Array:
    """Return the derivatives (times, rows, parameters) of marginal risks at the `estimates`, (times, parameters).

    Each row's predictor is its `design` times the coefficients, plus its `offset`. Its variance is its
    `variance_design` times the other parameters.
    """
    coefficients, triangles = np.split(estimates, [design.shape[1]], axis=1)
    predictor = coefficients @ design.T + offset
    variance = np.nan_to_num(np.maximum(triangles @ variance_design.T, 0.0))
    curve = marginal_curve(link, predictor.ravel(), variance.ravel())
    shape = (*predictor.shape, 1)
    return np.dstack([curve.slope.reshape(shape) * design, curve.variance_slope.reshape(shape) * variance_design])


def compressed_steps(steps: Array) -> Array:
    """Return one delta-method step per time, preserving each row's covariance over times from all the `steps`.

    The covariance between rows is lost. A row's time that has no error keeps none.
    """
    by_row = steps.transpose(1, 2, 0)
    covariance = by_row @ by_row.swapaxes(1, 2) / DELTA_STEP**2
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    with np.errstate(invalid="ignore"):
        correlation = np.nan_to_num(covariance / (errors[:, :, None] * errors[:, None, :]))
    return DELTA_STEP * (errors[:, :, None] * square_root(correlation)).transpose(2, 0, 1)


def with_steps(estimate: Array, steps: Array) -> Array:
    """Return a plain fit's draws: the `estimate`, (rows, times), and then the estimate after each of the `steps`."""
    return np.concatenate([estimate[None], estimate + steps])
