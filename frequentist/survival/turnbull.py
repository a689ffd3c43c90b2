"""Turnbull's nonparametric estimate from events that lie in intervals. From none of the papers."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import StepCurve

MAX_ROUNDS = 300
# The rounds end when no value of the curve moves by this much. It is for plots and for starting values.
TOLERANCE = 1e-5
_SMALLEST_CHANCE = 1e-300


@dataclass(frozen=True)
class Innermost:
    """Turnbull's intervals (left, right], each (intervals,), in order. The two ends are equal at an exact time."""

    left: Array
    right: Array


def innermost_intervals(outcome: Outcome) -> Innermost:
    """Return the finite intervals outside which a nonparametric maximum of the likelihood puts no events.

    Each runs from a time at which some row was last free to the next time at which an event was found, with no other
    such time between. Under delayed entry an entry ends one too, as Frydman (1994) showed.
    """
    late_entries = outcome.start[outcome.start > 0]
    right_ends = np.concatenate([outcome.upper[outcome.event], late_entries])
    times = np.concatenate([outcome.lower, right_ends])
    # At one time, an exact event's left end comes just before it, and any other left end just after.
    place_at_tie = np.concatenate([np.where(outcome.is_exact, -1, 1), np.zeros(len(right_ends), int)])
    order = np.lexsort([place_at_tie, times])
    is_right_end = place_at_tie[order] == 0
    closing = np.flatnonzero(is_right_end[1:] & ~is_right_end[:-1]) + 1
    return Innermost(times[order[closing - 1]], times[order[closing]])


def turnbull(outcome: Outcome, cause: int = 1, *, most_rounds: int = MAX_ROUNDS) -> StepCurve:
    """Estimate one minus a cause's cumulative incidence. It drops at the right end of each interval that has mass.

    Each round shares every event among the intervals that it may lie in, in proportion to its cause's mass there, and
    then takes the Aalen-Johansen estimate of those shares. That is the EM algorithm, in terms of the hazards.
    """
    if cause not in outcome.cause:
        return StepCurve(np.zeros(0), np.zeros(0))
    causes = np.unique(outcome.cause[outcome.event])
    times = np.unique(np.concatenate([innermost_intervals(outcome.of_cause(own)).right for own in causes]))
    n_steps = len(times)

    # A row is at risk from the step `enters`. Its event is at a step from `first` up to, but not including, `end`.
    enters = np.where(outcome.start > 0, np.searchsorted(times, outcome.start, side="right"), 0)
    first = np.searchsorted(times, outcome.lower, side="right") - outcome.is_exact
    end = np.searchsorted(times, outcome.upper, side="right")
    weight = outcome.weights

    def running_total(steps: Array, values: Array) -> Array:
        return np.cumsum(np.bincount(steps, values, n_steps + 1))[:-1]

    followed = running_total(enters, weight) - running_total(first, weight * outcome.censored)
    rows_by_cause = [np.flatnonzero(outcome.cause == own) for own in causes]
    mass = np.full((len(causes), n_steps), 0.5 / len(causes) / n_steps)
    previous = mass
    for round_number in range(most_rounds):
        # Plain EM takes an interval's mass to zero very slowly, so each round extrapolates the last one's change.
        growth = np.clip(mass / np.maximum(previous, _SMALLEST_CHANCE), 0.8, 1.25)
        previous = mass
        mass = mass * growth ** (round_number / (round_number + 3))
        incidence = np.pad(np.cumsum(mass, axis=1), [(0, 0), (1, 0)])
        events = np.empty(mass.shape)
        for place, rows in enumerate(rows_by_cause):
            chance = incidence[place, end[rows]] - incidence[place, first[rows]]
            share = weight[rows] / np.maximum(chance, _SMALLEST_CHANCE)
            events[place] = mass[place] * (running_total(first[rows], share) - running_total(end[rows], share))
        events = np.maximum(events, 0.0)
        all_events = events.sum(axis=0)
        at_risk = np.maximum(followed - np.cumsum(all_events) + all_events, all_events + _SMALLEST_CHANCE)
        # A lone early entrant's event would take survival to zero, and leave later events no chance at all.
        survival = np.cumprod(np.maximum(1 - all_events / at_risk, 1e-6))
        mass = np.append(1.0, survival[:-1]) * events / at_risk
        if np.abs(np.cumsum(mass - previous, axis=1)).max() < TOLERANCE:
            break
    return StepCurve(times, 1 - np.minimum(np.cumsum(mass[np.searchsorted(causes, cause)]), 1.0))
