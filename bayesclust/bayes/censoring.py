"""Censoring simulated event times by the data's own censoring mechanism. Nothing here imports PyMC.

A censored row keeps its own censoring time. For a row with an event at T, the censoring time is drawn from the reverse
Kaplan-Meier curve, conditional on being at least T. Times count from each row's entry.

With interval censoring, the data show only the one or two visits that bracket a row's event. A replicate keeps those,
and adds earlier and later visits at a constant spacing, drawn from the widths of the observed intervals.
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
    """Return the outcome as a (rows, fields) array. The fields are those of `like` if given, and else its own."""
    columns = [outcome.end, outcome.cause, outcome.lower]
    return np.column_stack(columns[: len(fields_of(outcome if like is None else like))]).astype(float)


@dataclass(frozen=True)
class _Group:
    """A group's rows with `events`, its censoring `curve` G, and G(T-) at each of those rows' event times."""

    events: Array
    curve: StepCurve
    uncensored: Array


class Censoring:
    """The censoring distribution of an `outcome`, estimated separately in each `group` (rows,)."""

    def __init__(self, outcome: Outcome, group: Array | None = None) -> None:
        self.outcome = outcome
        since_entry = Outcome.right_censored(outcome.end - outcome.start, outcome.event)
        self._groups = []
        for rows in [np.arange(len(outcome))] if group is None else rows_by_group(group):
            curve = censoring_curve(since_entry.take(rows))
            events = rows[outcome.event[rows]]
            self._groups.append(_Group(events, curve, curve.before(since_entry.time[events])))

    def observe(self, events: Events, rng: np.random.Generator) -> Outcome:
        """Censor these event times, and return the outcome that would be observed."""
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
        """Draw which events are observed exactly, with the data's proportion of exact times for that cause."""
        outcome = self.outcome
        share_exact = np.bincount(outcome.cause, outcome.is_exact) / np.maximum(np.bincount(outcome.cause), 1)
        return rng.random(len(outcome)) < share_exact[np.minimum(events.cause, len(share_exact) - 1)]

    def _visits_around(self, times: Array, ends: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the visits that bracket each time. The later is infinite if follow-up ends before it."""
        outcome = self.outcome
        first = outcome.lower
        second = outcome.end
        is_between_visits = outcome.is_interval & (outcome.lower > outcome.start)
        # With current status, no row shows a second visit. A spacing longer than all follow-up then adds none.
        widths = (second - first)[is_between_visits] if is_between_visits.any() else [2 * outcome.last_time]
        spacing = rng.choice(widths, len(outcome))

        earlier = first - spacing * np.floor((first - times) / spacing + 1)
        # The 1e-9 keeps rounding error from dropping a visit that falls exactly at the end of follow-up.
        most_later = np.floor((ends - second) / spacing + 1e-9)
        n_later = np.minimum(np.ceil((times - second) / spacing) - 1, most_later)
        later = second + spacing * n_later

        where = [times <= first, times <= second]
        before = np.select(where, [np.maximum(earlier, outcome.start), first], later)
        after = np.select(where, [earlier + spacing, second], np.where(n_later < most_later, later + spacing, np.inf))
        return before, after
