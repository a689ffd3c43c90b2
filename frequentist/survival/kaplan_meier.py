"""Product-limit estimates: of survival, of one cause's incidence, and of the chance of staying uncensored."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome


@dataclass(frozen=True)
class StepCurve:
    """A survival curve that starts at 1, and is continuous from the right.

    Attributes
    ----------
    times : (steps,)
        Where it may drop, in increasing order.
    survival : (steps,)
        Its value from each of those times until the next.
    """

    times: Array
    survival: Array

    def at(self, times: Array | float) -> Array:
        """Return S(t), in the shape of `times`."""
        n_steps = np.searchsorted(self.times, times, side="right")
        return np.append(1.0, self.survival)[n_steps]

    def before(self, times: Array | float) -> Array:
        """Return S(t-), the value just before any drop at t, in the shape of `times`."""
        n_steps = np.searchsorted(self.times, times, side="left")
        return np.append(1.0, self.survival)[n_steps]


@dataclass(frozen=True)
class RiskTable:
    """The counts behind a product-limit estimate.

    Attributes
    ----------
    times : (steps,)
        The distinct times u_k at which follow-up ends, in increasing order.
    step : (rows,)
        The k of each row's own time.
    events : (steps,)
        d_k, the events of any cause at u_k.
    at_risk : (steps,)
        r_k, the rows followed until u_k or later, whenever they entered.
    """

    times: Array
    step: Array
    events: Array
    at_risk: Array


def risk_table(outcome: Outcome, weight: Array | None = None) -> RiskTable:
    """Count the events, and the rows still followed, at each distinct time. A row counts once, or by its `weight`."""
    times, step = np.unique(outcome.time, return_inverse=True)
    events = np.bincount(step, outcome.event if weight is None else weight * outcome.event, len(times))
    at_risk = np.cumsum(np.bincount(step, weight)[::-1])[::-1]
    return RiskTable(times, step, events, at_risk)


def _hazard(count: Array, at_risk: Array) -> Array:
    """Return count / at_risk, which is 0 where nothing is counted. Rounding in the weights cannot take it past 1."""
    return np.divide(count, np.maximum(at_risk, count), out=np.zeros(len(count)), where=count > 0)


def _entered_and_at_risk(outcome: Outcome, table: RiskTable) -> Array:
    """Return r_k less the rows that enter at u_k or later."""
    if outcome.entry is None:
        return table.at_risk
    n_passed = np.searchsorted(table.times, outcome.entry, side="right")
    by_last_step_missed = np.bincount(n_passed, outcome.weight, len(table.times) + 1)[1:]
    return table.at_risk - np.cumsum(by_last_step_missed[::-1])[::-1]


def kaplan_meier(outcome: Outcome) -> StepCurve:
    """Estimate freedom from every cause: the S-hat of both odds papers.

        S(t) = prod_{u_k <= t} (1 - d_k / r_k)

    Beyond the papers, rows count by their sampling weights, and one with delayed entry counts in r_k only if it entered
    before u_k.
    """
    table = risk_table(outcome, outcome.weight)
    return StepCurve(table.times, np.cumprod(1 - _hazard(table.events, _entered_and_at_risk(outcome, table))))


def aalen_johansen(outcome: Outcome, cause: int) -> StepCurve:
    """Estimate one minus the cumulative incidence of a cause. With no other cause, that is the Kaplan-Meier curve.

    F(t) = sum_{u_k <= t} S(u_k-) e_k / r_k,    where e_k of the d_k events are of this cause
    """
    table = risk_table(outcome, outcome.weight)
    at_risk = _entered_and_at_risk(outcome, table)
    own_events = np.bincount(table.step, outcome.weights * (outcome.cause == cause), len(table.times))
    survival_before = np.append(1.0, np.cumprod(1 - _hazard(table.events, at_risk))[:-1])
    return StepCurve(table.times, 1 - np.cumsum(survival_before * _hazard(own_events, at_risk)))


def censoring_curve(outcome: Outcome) -> StepCurve:
    """Estimate the chance of staying uncensored, by the reverse Kaplan-Meier curve. No paper's estimator uses it.

        G(t) = prod_{u_k <= t} (1 - c_k / (r_k - d_k))

    Here c_k rows are censored at u_k. A row with an event at u_k, of any cause, is not at risk of censoring then, so
    that weighting the events by 1 / G(T-) gives back the Kaplan-Meier and Aalen-Johansen curves exactly.
    """
    table = risk_table(outcome, outcome.weight)
    censored = np.bincount(table.step, outcome.weights * outcome.censored, len(table.times))
    return StepCurve(table.times, np.cumprod(1 - _hazard(censored, table.at_risk - table.events)))
