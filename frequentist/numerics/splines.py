"""Spline bases, continued as straight lines beyond their boundary knots."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import null_space

from frequentist.arrays import Array
from frequentist.numerics.quadrature import unit_gauss


def b_splines(knots: Array, degree: int) -> Any:
    """Return all the B-splines on `knots`, which include the two bounds, as one SciPy spline."""
    padded = np.concatenate([np.repeat(knots[0], degree), knots, np.repeat(knots[-1], degree)])
    return BSpline(padded, np.eye(len(padded) - degree - 1), degree)


def natural_splines(knots: Array) -> Any:
    """Return the cubic regression splines: natural cubics that are 1 at one knot and 0 at the others."""
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def evaluate(spline: Any, knots: Array, x: Array) -> Array:
    """Evaluate a basis, along its tangent outside the knots."""
    inside = np.clip(x, knots[0], knots[-1])
    values = spline(inside)
    outside = inside != x
    if outside.any():
        values[outside] += (x - inside)[outside, None] * spline(inside[outside], 1)
    return values


def roughness(spline: Any, knots: Array, degree: int) -> Array:
    """Return the integrated squared second derivative as a matrix; for broken lines, the squared changes of slope."""
    widths = np.diff(knots)
    if degree == 1:
        kinks = np.diff(spline(knots[:-1] + widths / 2, 1), axis=0)
        return kinks.T @ kinks
    nodes, weights = unit_gauss(degree)
    curvature = spline((knots[:-1, None] + widths[:, None] * nodes).ravel(), 2)
    return curvature.T @ (curvature * np.outer(widths, weights).reshape(-1, 1))


def wiggle_coefficients(spline: Any, knots: Array, degree: int, x: Array) -> Array:
    """Return the coefficients of the curved part of a basis, a column for each function.

    With a constant and x itself these span the basis. Each function has unit roughness, and sums to zero over `x`.
    The split from the straight line is mgcv's, which matters when the curved part is a random effect.
    """
    centred = null_space(evaluate(spline, knots, x).mean(axis=0, keepdims=True))
    values, vectors = np.linalg.eigh(centred.T @ roughness(spline, knots, degree) @ centred)
    wiggles = centred @ vectors[:, 1:] / np.sqrt(values[1:])
    return wiggles * np.sign(wiggles[0])


def monotone_basis(knots: Array, x: Array) -> tuple[Array, Array]:
    """Return cubic I-splines and their derivatives, scaled so that unit coefficients give ``x - knots[0]``."""
    spline = b_splines(knots, 3)
    size = len(knots) + 2
    greville = np.array([spline.t[k + 1 : k + 4].mean() for k in range(size)])
    cumulate = np.tri(size, size - 1, -1) * np.diff(greville)
    slopes = spline(np.clip(x, knots[0], knots[-1]), 1) @ cumulate
    return evaluate(spline, knots, x) @ cumulate, np.maximum(slopes, 0.0)


def quantile_knots(x: Array, n_splines: int) -> Array:
    """Return knots, bounds included, for up to `n_splines` I-splines; ties leave fewer."""
    knots = np.unique(np.quantile(x, np.linspace(0, 1, n_splines - 1)))
    return knots if len(knots) > 1 else knots + np.array([-0.5, 0.5])


def log_time_basis(knots: Array, centre: float, times: Array) -> tuple[Array, Array]:
    """Return I-splines in log time that are zero at `centre`, and their derivatives in log time."""
    values, slopes = monotone_basis(knots, np.append(np.log(np.maximum(times, 1e-300)), centre))
    return values[:-1] - values[-1], slopes[:-1]
