"""Product-limit estimates of survival, and of the chance of staying uncensored."""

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
        d_k, the events at u_k.
    at_risk : (steps,)
        r_k, the rows followed until u_k or later, whenever they entered.
    """

    times: Array
    step: Array
    events: Array
    at_risk: Array


def risk_table(outcome: Outcome) -> RiskTable:
    """Count the events, and the rows still followed, at each distinct time."""
    times, step, n_leaving = np.unique(outcome.time, return_inverse=True, return_counts=True)
    events = np.bincount(step, outcome.event, len(times))
    at_risk = np.cumsum(n_leaving[::-1])[::-1]
    return RiskTable(times, step, events, at_risk)


def kaplan_meier(outcome: Outcome) -> StepCurve:
    """Estimate survival: the S-hat of both odds papers.

        S(t) = prod_{u_k <= t} (1 - d_k / r_k)

    Beyond the papers, a row with delayed entry counts in r_k only if it entered before u_k.
    """
    table = risk_table(outcome)
    at_risk = table.at_risk
    if outcome.entry is not None:
        n_entered = np.searchsorted(np.sort(outcome.entry), table.times, side="left")
        at_risk = at_risk - (len(outcome) - n_entered)
    hazard = table.events / np.maximum(at_risk, 1)
    return StepCurve(table.times, np.cumprod(1 - hazard))


def censoring_curve(outcome: Outcome) -> StepCurve:
    """Estimate the chance of staying uncensored, by the reverse Kaplan-Meier curve. No paper's estimator uses it.

        G(t) = prod_{u_k <= t} (1 - c_k / (r_k - d_k))

    Here c_k rows are censored at u_k. A row with an event at u_k is not at risk of censoring then, so that
    weighting the events by 1 / G(T-) gives back the Kaplan-Meier curve exactly.
    """
    table = risk_table(outcome)
    n_censored = np.bincount(table.step, outcome.censored, len(table.times))
    hazard = n_censored / np.maximum(table.at_risk - table.events, 1)
    return StepCurve(table.times, np.cumprod(1 - hazard))
