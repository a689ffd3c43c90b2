"""A fit's risk curve: its values and errors at the fitted times, for many rows at once, and the areas under it.

Arrays are (draws, rows, times), and draw 0 is the estimate. An area, such as a restricted mean, needs the whole curve
from time 0, so the model is refitted at more times for it.
"""

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from bayesclust.data.limits import LIMITS
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.results.quantity import DELTA_STEP
from bayesclust.results.risk.areas import Sums
from frequentist.arrays import Array
from frequentist.numerics.covariance import square_root
from frequentist.numerics.links import Link
from frequentist.odds.mixed.marginal import marginal_curve
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import aalen_johansen

# Number of quantiles of the event times at which the curve is refitted for an area.
AREA_TIMES = 24
# Keeps a risk of 0 or 1 finite on the link's scale.
LEAST_RISK = 1e-15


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


def to_link_scale(link: Link, values: Array, kind: str) -> Array:
    """Return the link of the risk, from `values` of this `kind`: "risk" or "survival"."""
    return link.forward(np.clip(values if kind == "risk" else 1 - values, LEAST_RISK, 1 - LEAST_RISK))


def from_link_scale(link: Link, table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Undo `to_link_scale` in a table of estimates and intervals."""
    risks = link.probability(table[["estimate", "lower", "upper"]].to_numpy().T)
    risk, lower, upper = np.where(risks < 2 * LEAST_RISK, 0.0, risks)
    se = table["se"].to_numpy() * link.curve(table["estimate"].to_numpy())[1]
    if kind == "risk":
        return table.assign(estimate=risk, se=se, lower=lower, upper=upper)
    return table.assign(estimate=1 - risk, se=se, lower=1 - upper, upper=1 - lower)


def times_for_areas(encoding: OddsEncoding) -> Array:
    """Return the model's times, and as many quantiles of the earlier event times as the size limit allows."""
    own = encoding.data.times
    events = encoding.outcome.of_cause(1).event_times
    room = LIMITS["coefficients over all times"] // len(encoding.layout) - len(own)
    n_times = min(AREA_TIMES, room)
    if not (events <= own[-1]).any() or not n_times:
        return own
    shares = np.arange(1, n_times + 1) / n_times
    return np.union1d(own, np.quantile(events[events <= own[-1]], shares, method="inverted_cdf"))


def area_sums(outcome: Outcome, fitted: Array, start: float, ends: Array) -> Sums:
    """Return the areas from `start` to each of the `ends`, from a curve that is known at the `fitted` times.

    Between two fitted times, the curve follows the pooled Aalen-Johansen estimate, rescaled to match the fit at both.
    """
    pooled = aalen_johansen(outcome, 1)
    knots = np.append(start, fitted[fitted > start])
    incidence, distinct = np.unique(1 - pooled.at(knots), return_index=True)
    steps = Sums.joined([Sums.area(pooled.times, start, end, of_steps=True) for end in ends.tolist()])
    on_grid = 1 - pooled.at(steps.grid)
    weights = np.array(
        [np.interp(on_grid, incidence, at_one_knot) @ steps.weights for at_one_knot in np.eye(len(distinct))]
    )
    is_used = weights.any(axis=1)
    return Sums(knots[distinct][is_used], weights[is_used])
