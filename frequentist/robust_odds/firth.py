"""Firth's penalty for the conditional likelihoods, and its profile. Not from the paper.

The estimate maximises

    l*(theta) = l(theta) + log det I(theta) / 2

where I is the information. I vanishes as a coefficient runs to infinity, so the maximum is finite even under
separation. For an exact conditional likelihood the penalty also removes the estimate's bias of order 1 / n.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from frequentist.arrays import Array
from frequentist.numerics.covariance import square_root
from frequentist.numerics.newton import unidentified
from frequentist.robust_odds.likelihood import Likelihood
from frequentist.time_fit import FitDetails, TimeFit

# The search runs in units of standard errors. These are its difference step, and the slopes at which it stops.
_DIFFERENCE_STEP = 1e-4
_ESTIMATE_SLOPE = 1e-7
_PROFILE_SLOPE = 1e-2
# Rounding can end the search early. With a slope under this it has converged all the same.
_CONVERGED_SLOPE = 1e-3

# A profile aims at this gap between its signed roots, and goes on to this root, or for this many steps.
_ROOT_GAP = 0.6
_LAST_ROOT = 4.5
_MOST_STEPS = 20
# If l* is within this share of a parabola as far as `_LAST_ROOT`, its profile would repeat Wald's interval.
_NEARLY_QUADRATIC = 0.03


@dataclass(frozen=True)
class _Point:
    """Coefficients, (columns,); l* there; and the steepest slope and the steps of the search that found them."""

    coefficients: Array
    value: float
    slope: float
    iterations: int


def _penalty(information: Array) -> float:
    if not np.isfinite(information).all():
        return -np.inf
    sign, log_determinant = np.linalg.slogdet(information)
    return float(log_determinant / 2) if sign > 0 else -np.inf


def _penalised(likelihood: Likelihood, coefficients: Array) -> float:
    evaluation = likelihood(coefficients)
    return evaluation.value + _penalty(evaluation.information)


def _maximise(likelihood: Likelihood, origin: Array, axes: Array, tolerance: float) -> _Point:
    """Maximise l* over ``origin + axes @ u``. The `axes`, (columns, free), are about one standard error long.

    The penalty's gradient holds third cumulants, which the chain does not give, so it is a central difference.
    """
    if not axes.shape[1]:
        return _Point(origin, _penalised(likelihood, origin), 0.0, 0)

    def loss_and_gradient(u: Array) -> tuple[float, Array]:
        coefficients = origin + axes @ u
        evaluation = likelihood(coefficients)
        value = evaluation.value + _penalty(evaluation.information)
        steps = _DIFFERENCE_STEP * axes.T
        ahead = np.array([_penalty(likelihood(coefficients + step).information) for step in steps])
        behind = np.array([_penalty(likelihood(coefficients - step).information) for step in steps])
        if not np.isfinite([value, *ahead, *behind]).all():
            return np.inf, np.zeros(len(u))
        return -value, -(evaluation.gradient @ axes + (ahead - behind) / (2 * _DIFFERENCE_STEP))

    found = minimize(loss_and_gradient, np.zeros(axes.shape[1]), jac=True, method="BFGS", options={"gtol": tolerance})
    return _Point(origin + axes @ found.x, -float(found.fun), float(np.abs(found.jac).max()), int(found.nit))


def firth_fit(likelihood: Likelihood, n_columns: int, n_clusters: int, start: Array | None = None) -> TimeFit:
    """Maximise l*. Its model covariance is I^-1 at the estimate, and a cluster's influence I^-1 times its score.

    l* need not be concave, so no search starts from another time's estimate. It starts at zero, or at the `start`
    (columns,) that cancels an offset.
    """
    if not likelihood.n_informative:
        return TimeFit.failed(n_columns, n_clusters, "no informative cluster")
    start = np.zeros(n_columns) if start is None else start
    information = likelihood(start).information
    flat_direction = unidentified(information)
    if flat_direction.any():
        return TimeFit.failed(n_columns, n_clusters, "not identified", flat_direction)
    best = _maximise(likelihood, start, square_root(np.linalg.inv(information)), _ESTIMATE_SLOPE)
    if best.slope > _CONVERGED_SLOPE or not np.isfinite(best.value):
        return TimeFit.failed(n_columns, n_clusters, "did not converge")
    evaluation = likelihood(best.coefficients)
    covariance = np.linalg.inv(evaluation.information)
    details = FitDetails(
        informative_clusters=likelihood.n_informative, iterations=best.iterations, log_likelihood=evaluation.value
    )
    return TimeFit(best.coefficients, covariance, evaluation.scores @ covariance, details=details)


@dataclass(frozen=True)
class PenalisedProfile:
    """Increasing `values` of a contrast, the `roots` sign(value - estimate) sqrt(2 (max l* - l*)), and Wald's `se`."""

    values: Array
    roots: Array
    se: float


def penalised_profile(likelihood: Likelihood, estimate: Array, contrast: Array) -> PenalisedProfile | None:
    """Maximise l* at each of some values of ``contrast @ theta``, zero among them. None if Wald's interval serves."""
    covariance = np.linalg.inv(likelihood(estimate).information)
    se = float(np.sqrt(contrast @ covariance @ contrast))
    # Moves the contrast by one standard error, and the other coefficients as the normal approximation expects.
    wald_step = covariance @ contrast / se
    root = square_root(covariance)
    other_axes = root @ null_space((contrast @ root)[None, :])
    highest = _penalised(likelihood, estimate)

    def distance(value: float) -> float:
        return float(np.sqrt(2 * max(highest - value, 0.0)))

    far_out = [distance(_penalised(likelihood, estimate + side * _LAST_ROOT * wald_step)) for side in (-1, 1)]
    if np.allclose(far_out, _LAST_ROOT, rtol=_NEARLY_QUADRATIC):
        return None

    roots = {float(contrast @ estimate): 0.0}
    for side in (-1, 1):
        point = estimate
        reached = 0.0
        step = side * _ROOT_GAP * wald_step
        for _ in range(_MOST_STEPS):
            best = _maximise(likelihood, point + step, other_axes, _PROFILE_SLOPE)
            if not np.isfinite(best.value):
                break
            gained = distance(best.value) - reached
            reached += gained
            roots[float(contrast @ best.coefficients)] = side * reached
            if reached > _LAST_ROOT:
                break
            step = (best.coefficients - point) * _ROOT_GAP / max(gained, _ROOT_GAP / 2)
            point = best.coefficients
    if not min(roots) <= 0 <= max(roots):
        standardised = float(contrast @ estimate) / se
        at_zero = _maximise(likelihood, estimate - standardised * wald_step, other_axes, _PROFILE_SLOPE)
        if np.isfinite(at_zero.value):
            roots[0.0] = -np.sign(standardised) * distance(at_zero.value)
    values = sorted(roots)
    return PenalisedProfile(np.array(values), np.array([roots[value] for value in values]), se)
