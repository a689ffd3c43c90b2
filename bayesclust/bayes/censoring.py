"""Censoring replicated event times as the data were censored. Nothing here imports PyMC.

A censored row keeps its own censoring time. For a row with an event, that time is known only to be later, so it is
drawn from the reverse Kaplan-Meier curve given as much. Times count from each row's entry.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import StepCurve, censoring_curve

FIELDS = ("time", "event")


def as_observed(outcome: Outcome) -> Array:
    """Return (rows, `FIELDS`)."""
    return np.column_stack([outcome.time, outcome.event]).astype(float)


@dataclass(frozen=True)
class _Group:
    """A group's `events`, as rows; its curve G; and the chance G(T-) that each event's row had stayed uncensored."""

    events: Array
    curve: StepCurve
    stayed: Array


class Censoring:
    """The censoring of an outcome, with a curve for each `group` (rows,)."""

    def __init__(self, outcome: Outcome, group: Array | None = None) -> None:
        self._outcome = outcome
        since_entry = Outcome.right_censored(outcome.time - outcome.start, outcome.event)
        self._groups = []
        for rows in [np.arange(len(outcome))] if group is None else rows_by_group(group):
            curve = censoring_curve(since_entry.take(rows))
            events = rows[outcome.event[rows]]
            self._groups.append(_Group(events, curve, curve.before(since_entry.time[events])))

    def observe(self, onsets: Array, rng: np.random.Generator) -> Array:
        """Return what would be seen of these event times (rows,), as (rows, `FIELDS`)."""
        ends = self._outcome.time.copy()
        for group in self._groups:
            chance = group.stayed * rng.random(len(group.events))
            step = np.searchsorted(-group.curve.survival, -chance)
            # Nobody is followed for longer than the longest follow-up.
            lengths = group.curve.times[np.minimum(step, len(group.curve.times) - 1)]
            ends[group.events] = self._outcome.start[group.events] + lengths
        return np.column_stack([np.minimum(onsets, ends), onsets <= ends])
