"""Observing replicated events as the data were observed. Nothing here imports PyMC.

A censored row keeps its own censoring time. For a row with an event, that time is known only to be later, so it is
drawn from the reverse Kaplan-Meier curve given as much. Times count from each row's entry.

Of a row's visits, the data show only the one or two around its event. A replicate keeps those, and has others before
and after them at one spacing, which is drawn from the widths of the data's intervals.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import StepCurve, censoring_curve


@dataclass(frozen=True)
class Events:
    """Each row's uncensored event: its `time` (rows,), and its `cause`, numbered from 1."""

    time: Array
    cause: Array | int = 1


def fields_of(outcome: Outcome) -> tuple[str, ...]:
    """Name the columns of the observed variable. ``event`` is the cause's number, or 0 for censoring."""
    return ("time", "event", "last_free") if outcome.has_intervals else ("time", "event")


def as_observed(outcome: Outcome, like: Outcome | None = None) -> Array:
    """Return (rows, fields), with the fields of the outcome itself, or of one that it is `like`."""
    columns = [outcome.end, outcome.cause, outcome.lower]
    return np.column_stack(columns[: len(fields_of(outcome if like is None else like))]).astype(float)


@dataclass(frozen=True)
class _Group:
    """A group's `events`, as rows; its curve G; and the chance G(T-) that each event's row had stayed uncensored."""

    events: Array
    curve: StepCurve
    uncensored: Array


class Censoring:
    """The censoring of an `outcome`, with a curve for each `group` (rows,)."""

    def __init__(self, outcome: Outcome, group: Array | None = None) -> None:
        self.outcome = outcome
        since_entry = Outcome.right_censored(outcome.end - outcome.start, outcome.event)
        self._groups = []
        for rows in [np.arange(len(outcome))] if group is None else rows_by_group(group):
            curve = censoring_curve(since_entry.take(rows))
            events = rows[outcome.event[rows]]
            self._groups.append(_Group(events, curve, curve.before(since_entry.time[events])))

    def observe(self, events: Events, rng: np.random.Generator) -> Outcome:
        """Return what would be seen of these events."""
        ends = self._ends(rng)
        upper = np.where(events.time <= ends, events.time, np.inf)
        lower = np.minimum(events.time, ends)
        if self.outcome.has_intervals:
            at_visits = ~self._is_seen_exactly(events, rng)
            before, after = self._visits_around(events.time, ends, rng)
            lower = np.where(at_visits, before, lower)
            upper = np.where(at_visits, after, upper)
        return Outcome(lower, upper, np.where(upper < np.inf, events.cause, 0), entry=self.outcome.entry)

    def _ends(self, rng: np.random.Generator) -> Array:
        """Draw the time at which each row would be censored."""
        ends = self.outcome.end.copy()
        for group in self._groups:
            probability = group.uncensored * rng.random(len(group.events))
            step = np.searchsorted(-group.curve.survival, -probability)
            # Nobody is followed for longer than the longest follow-up.
            lengths = group.curve.times[np.minimum(step, len(group.curve.times) - 1)]
            ends[group.events] = self.outcome.start[group.events] + lengths
        return ends

    def _is_seen_exactly(self, events: Events, rng: np.random.Generator) -> Array:
        """Draw which events have exact times, as often as the data's of the same cause do."""
        outcome = self.outcome
        share_exact = np.bincount(outcome.cause, outcome.is_exact) / np.maximum(np.bincount(outcome.cause), 1)
        return rng.random(len(outcome)) < share_exact[np.minimum(events.cause, len(share_exact) - 1)]

    def _visits_around(self, times: Array, ends: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return each row's last visit before its time, and its next; infinite if none comes by its end."""
        outcome = self.outcome
        first = outcome.lower
        second = outcome.end
        is_between_visits = outcome.is_interval & (outcome.lower > outcome.start)
        # With current status, no row shows a second visit. A spacing longer than all follow-up then adds none.
        widths = (second - first)[is_between_visits] if is_between_visits.any() else [2 * outcome.last_time]
        spacing = rng.choice(widths, len(outcome))

        earlier = first - spacing * np.floor((first - times) / spacing + 1)
        # The slack keeps a visit that falls on the end of follow-up, whatever the rounding.
        most_later = np.floor((ends - second) / spacing + 1e-9)
        n_later = np.minimum(np.ceil((times - second) / spacing) - 1, most_later)
        later = second + spacing * n_later

        where = [times <= first, times <= second]
        before = np.select(where, [np.maximum(earlier, outcome.start), first], later)
        after = np.select(where, [earlier + spacing, second], np.where(n_later < most_later, later + spacing, np.inf))
        return before, after
