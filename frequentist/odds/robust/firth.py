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
from frequentist.numerics.newton import maximise, unidentified
from frequentist.odds.robust.likelihood import Likelihood
from frequentist.odds.robust.pair_criterion import PairCriterion
from frequentist.odds.robust.roughness import Smoothed
from frequentist.odds.time_fit import FitDetails, TimeFit

# The search runs in units of standard errors. These are its finite-difference step, and its gradient tolerances for the
# estimate and for a profile.
_DIFFERENCE_STEP = 1e-4
_ESTIMATE_SLOPE = 1e-7
_PROFILE_SLOPE = 1e-2
# Rounding can end the search early. It still counts as converged if the gradient is under this.
_CONVERGED_SLOPE = 1e-3

# A profile's target spacing between signed roots, the signed root at which it stops, and its most steps on each side.
_ROOT_GAP = 0.6
_LAST_ROOT = 4.5
_MOST_STEPS = 20
# Most nuisance coefficients for which a profile takes finite differences of the penalty. With more, a penalty gradient
# that has no formula is held at its value at the estimate.
_MOST_DIFFERENCED = 4
# Relative tolerance within which l* counts as quadratic out to `_LAST_ROOT`. Wald's interval is then used.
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


def _plain(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood without any penalty on roughness, which has no third derivatives."""
    return likelihood.plain if isinstance(likelihood, Smoothed) else likelihood


def _penalty_slopes(likelihood: Likelihood, coefficients: Array, information: Array, axes: Array) -> Array:
    """Return the penalty's derivatives along the `axes`, (columns, free).

    They hold third cumulants. Pairs have a formula for those, but the chain gives none, and takes central differences.
    """
    if isinstance(plain := _plain(likelihood), PairCriterion):
        return plain.penalty_gradient(coefficients, np.linalg.inv(information)) @ axes
    steps = _DIFFERENCE_STEP * axes.T
    ahead = np.array([_penalty(likelihood(coefficients + step).information) for step in steps])
    behind = np.array([_penalty(likelihood(coefficients - step).information) for step in steps])
    with np.errstate(invalid="ignore"):
        return (ahead - behind) / (2 * _DIFFERENCE_STEP)


def _maximise(likelihood: Likelihood, origin: Array, axes: Array, tolerance: float) -> _Point:
    """Maximise l* over ``origin + axes @ u``. The `axes`, (columns, free), are about one standard error long."""
    if not axes.shape[1]:
        return _Point(origin, _penalised(likelihood, origin), 0.0, 0)

    def loss_and_gradient(u: Array) -> tuple[float, Array]:
        coefficients = origin + axes @ u
        evaluation = likelihood(coefficients)
        value = evaluation.value + _penalty(evaluation.information)
        if np.isfinite(value):
            slopes = evaluation.gradient @ axes + _penalty_slopes(
                likelihood, coefficients, evaluation.information, axes
            )
            if np.isfinite(slopes).all():
                return -value, -slopes
        return np.inf, np.zeros(len(u))

    found = minimize(loss_and_gradient, np.zeros(axes.shape[1]), jac=True, method="BFGS", options={"gtol": tolerance})
    return _Point(origin + axes @ found.x, -float(found.fun), float(np.abs(found.jac).max()), int(found.nit))


def _maximise_tilted(likelihood: Likelihood, origin: Array, axes: Array, penalty_slopes: Array) -> _Point:
    """Do the same with the penalty's gradient fixed at `penalty_slopes`. The error in l* is of second order."""

    def tilted(u: Array) -> tuple[float, Array, Array]:
        evaluation = likelihood(origin + axes @ u)
        value = evaluation.value + penalty_slopes @ u
        return value, evaluation.gradient @ axes + penalty_slopes, axes.T @ evaluation.information @ axes

    found = maximise(tilted, np.zeros(axes.shape[1]), tolerance=_PROFILE_SLOPE**2)
    coefficients = origin + axes @ found.x
    return _Point(coefficients, _penalised(likelihood, coefficients), 0.0, found.iterations)


def firth_fit(likelihood: Likelihood, n_columns: int, n_clusters: int, start: Array | None = None) -> TimeFit:
    """Maximise l*. Its model covariance is I^-1 at the estimate, and a cluster's influence I^-1 times its score.

    l* need not be concave, so no search starts from another time's estimate. It starts at zero, or at `start`
    (columns,), which is the unpenalised maximum or else cancels an offset.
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
        informative_clusters=likelihood.n_informative,
        is_penalised=True,
        iterations=best.iterations,
        log_likelihood=evaluation.value,
    )
    return TimeFit(best.coefficients, covariance, evaluation.scores @ covariance, details=details)


@dataclass(frozen=True)
class PenalisedProfile:
    """Increasing `values` of a contrast, the `roots` sign(value - estimate) sqrt(2 (max l* - l*)), and Wald's `se`."""

    values: Array
    roots: Array
    se: float


def penalised_profile(likelihood: Likelihood, estimate: Array, contrast: Array) -> PenalisedProfile | None:
    """Maximise l* at each of some values of ``contrast @ theta``, zero among them. None if l* is near quadratic."""
    at_estimate = likelihood(estimate)
    covariance = np.linalg.inv(at_estimate.information)
    se = float(np.sqrt(contrast @ covariance @ contrast))
    # Moves the contrast by one standard error, and the other coefficients as the normal approximation expects.
    wald_step = covariance @ contrast / se
    root = square_root(covariance)
    other_axes = root @ null_space((contrast @ root)[None, :])
    highest = at_estimate.value + _penalty(at_estimate.information)

    def best_from(start: Array) -> _Point:
        if isinstance(_plain(likelihood), PairCriterion) or other_axes.shape[1] <= _MOST_DIFFERENCED:
            return _maximise(likelihood, start, other_axes, _PROFILE_SLOPE)
        # At the estimate, the penalty's gradient cancels the likelihood's.
        return _maximise_tilted(likelihood, start, other_axes, -at_estimate.gradient @ other_axes)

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
            best = best_from(point + step)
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
        at_zero = best_from(estimate - standardised * wald_step)
        if np.isfinite(at_zero.value):
            roots[0.0] = -np.sign(standardised) * distance(at_zero.value)
    values = sorted(roots)
    return PenalisedProfile(np.array(values), np.array([roots[value] for value in values]), se)
