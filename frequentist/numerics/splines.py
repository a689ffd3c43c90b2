"""Spline bases, continued as straight lines beyond their boundary knots.

`knots` has shape (knots,), increases, and includes the two bounds. `x` and `times` have shape (points,).
"""

from typing import TypeAlias

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import null_space

from frequentist.arrays import Array
from frequentist.numerics.quadrature import unit_gauss

# One SciPy spline with a value for each basis function: ``spline(x, derivative)`` has shape (points, functions).
Basis: TypeAlias = BSpline | CubicSpline

_CUBIC = 3
# Stands in for a time of zero, whose logarithm is not finite.
_SMALLEST_TIME = 1e-300


def b_splines(knots: Array, degree: int) -> BSpline:
    """Return all the B-splines on `knots`, of which there are ``len(knots) + degree - 1``.

    Each bound is repeated, as in the robust odds paper's equation 2.1, where the order r is ``degree + 1``.
    """
    padded = np.concatenate([np.repeat(knots[0], degree), knots, np.repeat(knots[-1], degree)])
    n_functions = len(padded) - degree - 1
    return BSpline(padded, np.eye(n_functions), degree)


def natural_splines(knots: Array) -> CubicSpline:
    """Return the cubic regression splines: natural cubics that are 1 at one knot and 0 at the others."""
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def evaluate(spline: Basis, knots: Array, x: Array) -> Array:
    """Evaluate a basis, along its tangent outside the knots, giving (points, functions)."""
    nearest_inside = np.clip(x, knots[0], knots[-1])
    values = spline(nearest_inside)
    outside = nearest_inside != x
    if outside.any():
        distance = (x - nearest_inside)[outside, None]
        slopes = spline(nearest_inside[outside], 1)
        values[outside] += distance * slopes
    return values


def roughness(spline: Basis, knots: Array, degree: int) -> Array:
    """Return the penalty S_jk = integral of B_j''(x) B_k''(x) dx, of shape (functions, functions).

    Linear splines have no second derivative, so their penalty is the sum of squared changes of slope at the knots.
    """
    widths = np.diff(knots)
    if degree == 1:
        midpoints = knots[:-1] + widths / 2
        slope_changes = np.diff(spline(midpoints, 1), axis=0)
        return slope_changes.T @ slope_changes
    # The integrand is a polynomial between knots, which this rule integrates exactly.
    unit_nodes, unit_weights = unit_gauss(degree)
    nodes = (knots[:-1, None] + widths[:, None] * unit_nodes).ravel()
    weights = np.outer(widths, unit_weights).ravel()
    curvature = spline(nodes, 2)
    return curvature.T @ (curvature * weights[:, None])


def penalised_basis_coefficients(spline: Basis, knots: Array, degree: int, x: Array) -> Array:
    """Return the coefficients of the curved part of a basis, of shape (functions, functions - 2).

    With a constant and x itself these span the basis. Each function has unit roughness, and sums to zero over `x`.
    The split from the straight line is mgcv's, which matters when the curved part is a random effect.
    """
    means = evaluate(spline, knots, x).mean(axis=0, keepdims=True)
    centred = null_space(means)
    values, vectors = np.linalg.eigh(centred.T @ roughness(spline, knots, degree) @ centred)
    # The first eigenvector has no roughness: it is the straight line.
    penalised = centred @ vectors[:, 1:] / np.sqrt(values[1:])
    # An eigenvector's sign is arbitrary, and may differ between machines.
    return penalised * np.sign(penalised[0])


def monotone_basis(knots: Array, x: Array) -> tuple[Array, Array]:
    """Return cubic I-splines and their derivatives, each of shape (points, len(knots) + 1).

        I_k(x) = (g_{k+1} - g_k) sum_{j > k} B_j(x)

    Here g_j is the Greville abscissa of the B-spline B_j, the mean of its inner knots. Since sum_j g_j B_j(x) = x,
    unit coefficients give ``x - knots[0]``.
    """
    spline = b_splines(knots, _CUBIC)
    n_b_splines = len(knots) + _CUBIC - 1
    greville = np.array([spline.t[j + 1 : j + 1 + _CUBIC].mean() for j in range(n_b_splines)])
    to_i_splines = np.tri(n_b_splines, n_b_splines - 1, k=-1) * np.diff(greville)
    values = evaluate(spline, knots, x) @ to_i_splines
    slopes = spline(np.clip(x, knots[0], knots[-1]), 1) @ to_i_splines
    # Rounding can leave a slope just under zero.
    return values, np.maximum(slopes, 0.0)


def quantile_knots(x: Array, n_splines: int) -> Array:
    """Return knots at evenly spaced quantiles of `x`, for up to `n_splines` I-splines; ties leave fewer."""
    knots = np.unique(np.quantile(x, np.linspace(0, 1, n_splines - 1)))
    if len(knots) == 1:
        return knots + np.array([-0.5, 0.5])
    return knots


def log_time_basis(knots: Array, centre: float, times: Array) -> tuple[Array, Array]:
    """Return I_k(log t) - I_k(centre), and the derivatives in log t, each of shape (points, len(knots) + 1).

    `knots` and `centre` are on the scale of log time.
    """
    log_times = np.log(np.maximum(times, _SMALLEST_TIME))
    values, slopes = monotone_basis(knots, np.append(log_times, centre))
    at_centre = values[-1]
    return values[:-1] - at_centre, slopes[:-1]
