"""The product-limit estimate."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome


@dataclass(frozen=True)
class StepCurve:
    """A survival curve that drops at `times`."""

    times: Array
    survival: Array

    def at(self, times: Array | float) -> Array:
        """Return the curve at these times."""
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times, side="right")]

    def before(self, times: Array | float) -> Array:
        """Return the curve just before these times."""
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times, side="left")]


def risk_table(outcome: Outcome) -> tuple[Array, Array, Array, Array]:
    """Return the distinct times, each row's place among them, and the events and number at risk at each."""
    distinct, place, counts = np.unique(outcome.time, return_inverse=True, return_counts=True)
    return distinct, place, np.bincount(place, outcome.event, len(distinct)), np.cumsum(counts[::-1])[::-1]


def kaplan_meier(outcome: Outcome) -> StepCurve:
    """Estimate survival, allowing for delayed entry. At a tie, events come before censorings."""
    distinct, _, events, at_risk = risk_table(outcome)
    if outcome.entry is not None:
        at_risk = at_risk - (len(outcome) - np.searchsorted(np.sort(outcome.entry), distinct, side="left"))
    return StepCurve(distinct, np.cumprod(1 - events / np.maximum(at_risk, 1)))


def censoring_curve(outcome: Outcome) -> StepCurve:
    """Estimate the chance of staying uncensored. A row with an event at t is not at risk of censoring at t."""
    distinct, place, events, at_risk = risk_table(outcome)
    censored = np.bincount(place, outcome.censored, len(distinct))
    return StepCurve(distinct, np.cumprod(1 - censored / np.maximum(at_risk - events, 1)))
