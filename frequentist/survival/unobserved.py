"""The stretches of time in which a group had nobody at risk. From none of the papers.

The data say nothing of the group's hazard there. Yet every study with late entry has some such stretch, between the
origin and its first entry. So one before the end of follow-up counts only if it may hide a hazard that matters, as
judged from the rate of events in all the groups together.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks
from frequentist.outcome import Outcome
from frequentist.survival.steps import Steps

# A stretch matters if it may hide this cumulative hazard, or this share of the one over all of follow-up.
HIDDEN_HAZARD = 0.02
HIDDEN_SHARE = 0.05
# Fewest events from which a rate is estimated.
EVENTS_FOR_A_RATE = 10
# Before the first entry, the cumulative hazard is taken to grow as a power of time that lies between these.
POWERS = (1.0, 5.0)


class _Rates:
    """The events and the time at risk of all the rows."""

    def __init__(self, outcome: Outcome) -> None:
        self.event_times = np.sort(outcome.event_times)
        self.first_entry = float(outcome.start.min())
        self._times, place = np.unique(np.append(outcome.start, outcome.time), return_inverse=True)
        at_risk = np.cumsum(np.bincount(place, np.repeat([1.0, -1.0], len(outcome))))
        self._time_at_risk = np.append(0.0, np.cumsum(at_risk[:-1] * np.diff(self._times)))
        before_events = np.maximum(np.searchsorted(self._times, self.event_times) - 1, 0)
        self.whole_hazard = float((1 / np.maximum(at_risk[before_events], 1.0)).sum())

    def rate(self, start: Array, end: Array) -> Array:
        """Return the events for each unit of time at risk in (start, end], which is widened to hold enough of them."""
        times = self.event_times
        first = np.searchsorted(times, start, side="right")
        after = np.minimum(np.maximum(np.searchsorted(times, end, side="right"), first + EVENTS_FOR_A_RATE), len(times))
        earlier = np.maximum(np.minimum(first, after - EVENTS_FOR_A_RATE), 0)
        start = np.where(earlier < first, np.append(self.first_entry, times)[earlier], start)
        end = np.maximum(end, times[after - 1])
        exposure = np.interp(end, self._times, self._time_at_risk) - np.interp(start, self._times, self._time_at_risk)
        return (after - earlier) / np.maximum(exposure, 1e-300)

    def hazard_before_first_entry(self) -> float:
        """Extend the rates of the first quarter of the events and the rest back to the origin, as a power of time."""
        if self.first_entry == 0:
            return 0.0
        edges = np.append(self.first_entry, np.quantile(self.event_times, [0.25, 1.0]))
        early, late = self.rate(edges[:-1], edges[1:])
        early_time, late_time = np.maximum(np.quantile(self.event_times, [0.125, 0.625]), self.first_entry)
        # Overstating the rate's growth would understate the hazard before entry, so its lower confidence limit is used.
        rise = np.log(late / early) - 2 * np.sqrt((4 + 4 / 3) / len(self.event_times))
        growth = rise / np.log(late_time / early_time) if late_time > early_time else 0.0
        power = np.clip(1 + growth, *POWERS)
        return float(early * early_time / power * (self.first_entry / early_time) ** power)

    def hazard(self, start: Array, end: Array) -> Array:
        """Return about the cumulative hazard in each (start, end]."""
        entered = np.maximum(start, self.first_entry)
        return self.rate(entered, end) * (end - entered) + (start < entered) * self.hazard_before_first_entry()


@dataclass(frozen=True)
class Unobserved:
    """Each group's stretches.

    Attributes
    ----------
    last : (groups,)
        When its follow-up ends.
    opens, closes
        The two ends of each stretch before that, with the group as their baseline.
    matters : (stretches,)
    """

    last: Array
    opens: Steps
    closes: Steps
    matters: Array

    @classmethod
    def of(cls, outcome: Outcome, rows: Array, group: Array, n_groups: int) -> "Unobserved":
        """Find them, where each of the numbered `rows` is in this `group`. A row may be listed for several groups."""
        end = outcome.end[rows]
        last = np.zeros(n_groups)
        np.maximum.at(last, group, end)
        if outcome.entry is None:
            none = Steps(np.zeros(0), np.zeros(0, int), n_groups)
            return cls(last, none, none, np.zeros(0, bool))

        order = np.lexsort([outcome.start[rows], group])
        start = outcome.start[rows[order]]
        group = group[order]
        ends, rank = np.unique(end[order], return_inverse=True)
        latest_end = ends[np.maximum.accumulate(group * len(ends) + rank) % len(ends)]
        seen_until = np.where(np.diff(group, prepend=-1) > 0, 0.0, np.roll(latest_end, 1))
        gaps = np.flatnonzero(start > seen_until)
        rates = _Rates(outcome)
        matters = rates.hazard(seen_until[gaps], start[gaps]) > min(HIDDEN_HAZARD, HIDDEN_SHARE * rates.whole_hazard)
        opens, closes = (Steps(times[gaps], group[gaps], n_groups) for times in (seen_until, start))
        return cls(last, opens, closes, matters)

    def stretch_in(self, group: Array, start: Array, end: Array) -> Array:
        """Return the number of the last stretch that invalidates each window (start, end], or -1: (rows, times).

        A stretch that `matters` invalidates any window that overlaps it, and any other only the windows that lie within
        it.
        """
        found = np.full(end.shape, -1, np.int32)
        if not len(self.matters):
            return found
        last_that_matters = np.maximum.accumulate(np.where(self.matters, np.arange(len(self.matters)), -1))
        for rows in blocks(len(group), end.shape[1]):
            starts = np.broadcast_to(start[rows], end[rows].shape)
            first = self.closes.n_passed(starts, group[rows])
            last = self.opens.n_passed(end[rows], group[rows], strictly=True) - 1
            meets = (last >= first) & (end[rows] > starts)
            is_within = (self.opens.times[last] <= starts) & (end[rows] <= self.closes.times[last])
            spoiling = np.where(
                is_within, last, np.where(last_that_matters[last] >= first, last_that_matters[last], -1)
            )
            found[rows] = np.where(meets, spoiling, -1)
        return found

    def stretches_of(self, groups: Array) -> Array:
        """Return the ends (stretches, 2) of those that matter in some `groups`."""
        chosen = self.matters & np.isin(self.opens.baseline, groups)
        return np.column_stack([self.opens.times[chosen], self.closes.times[chosen]])


def best_landmark(stretches: Array, event_times: Array, earliest: float = 0.0) -> float:
    """Return the time, from `earliest` on, with most events between it and the next of the `stretches`, as above."""
    opens, closes = stretches.T
    candidates = np.union1d(earliest, closes[closes > earliest])
    next_break = np.where(closes > candidates[:, None], opens, np.inf).min(axis=1, initial=np.inf)
    n_by_break, n_by_start = np.searchsorted(np.sort(event_times), [next_break, candidates], side="right")
    return float(candidates[np.argmax(np.where(next_break > candidates, n_by_break - n_by_start, -1))])
