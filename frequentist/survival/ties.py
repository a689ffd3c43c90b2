"""How much tied event times shrink effects under Breslow's form. From none of the papers.

Times that are recorded in whole units stand for intervals. A row with the cumulative hazard L over one of them fails
in it with the chance p = 1 - exp(-L). Breslow's form takes p for the hazard, so it estimates effects on log p and not
on log L. It therefore multiplies them by about

    d log p / d log L = -(1 - p) log(1 - p) / p

which is near 1 - p / 2 when p is small.
"""

import numpy as np
from scipy.special import xlog1py

from frequentist.arrays import Array
from frequentist.outcome import Outcome


def _risk_set_sums(outcome: Outcome, values: Array, times: Array) -> Array:
    """Add up `values` (rows,) over the rows at risk at each of the sorted `times`, giving (times,)."""

    def from_each_time(limits: Array) -> Array:
        n_reached = np.searchsorted(times, limits, side="right")
        by_last_time = np.bincount(n_reached, values, len(times) + 1)[1:]
        return np.cumsum(by_last_time[::-1])[::-1]

    sums = from_each_time(outcome.time)
    return sums if outcome.entry is None else sums - from_each_time(outcome.entry)


def _tied_chances(outcome: Outcome, relative_risk: Array | None) -> tuple[Array, Array]:
    """Return d_k and p_k at each distinct event time, both (event times,).

        p_k = (d_k - 1) sum_i w_i^2 / (sum_i w_i)^2

    over the risk set, with the relative risks w_i. It is the chance of failing at t_k for a row like those that do,
    and (d_k - 1) / r_k if all r_k rows are alike. An event is not tied with itself, so distinct times give 0.
    Sampling weights multiply each row in the sums, and each event.
    """
    times, step, n_events = np.unique(outcome.event_times, return_inverse=True, return_counts=True)
    risk = np.ones(len(outcome)) if relative_risk is None else relative_risk / relative_risk.max()
    totals = _risk_set_sums(outcome, outcome.weights * risk, times)
    squares = _risk_set_sums(outcome, outcome.weights * risk**2, times)
    other_events = (n_events - 1) * np.bincount(step, outcome.weights[outcome.event]) / n_events
    # Rounding can empty a risk set whose members' weights are all negligible.
    concentration = np.divide(squares, totals**2, out=np.zeros(len(times)), where=totals**2 > 0)
    return n_events, np.clip(other_events * concentration, 0.0, 1.0)


def tied_share(outcome: Outcome) -> float:
    """Return the share of the risk set that fails at the same time as an event, averaged over the events."""
    n_events, chance = _tied_chances(outcome, None)
    return float(np.average(chance, weights=n_events))


def breslow_shrinkage(outcome: Outcome, relative_risk: Array | None = None) -> float:
    """Return about what share of an effect is lost to ties: 0 with none, and 0.15 if 0.70 is estimated as 0.595.

    `relative_risk` (rows,) is each row's fitted exp(linear predictor). Without it the rows count as alike, which
    understates the loss where effects are strong. An estimate b is too near zero by about ``b s / (1 - s)``, with s
    this share, and that matters once it nears b's standard error.
    """
    n_events, chance = _tied_chances(outcome, relative_risk)
    kept = np.divide(-xlog1py(1 - chance, -chance), chance, out=np.ones(len(chance)), where=chance > 0)
    return float(1 - np.average(kept, weights=n_events))


def rounding_lag(outcome: Outcome) -> float:
    """Return the bias, in standard errors, of a smooth risk curve that takes rounded times as exact.

    Such a curve passes through the middle of each step. With D_k events by t_k, its cumulative hazard there is short
    of about (d_k - 1) / 2 events and has an error of about sqrt(D_k). The ratio is averaged over the events.
    """
    _, n_events = np.unique(outcome.time[outcome.is_exact], return_counts=True)
    if not len(n_events):
        return 0.0
    return float(np.average((n_events - 1) / 2 / np.sqrt(np.cumsum(n_events)), weights=n_events))
