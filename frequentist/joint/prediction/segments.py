"""Follow-up cut into segments, over each of which the hazard is a fixed multiple of its baseline.

A segment is one of the `Points`, whose exposure is the rise of each cause's cumulative baseline across it. The
multiple is taken at the mean time of that rise. So a segment that holds one event time is exact for a baseline that
steps, and otherwise the error falls as the square of its width.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from frequentist.arrays import Array, ragged_range
from frequentist.joint.cohort import Cohort, opening_times
from frequentist.joint.points import Points


class JumpPlaces(Protocol):
    """Where the baselines' jumps lie, in one vector that is ordered by baseline and then by time."""

    @property
    def times(self) -> Array:
        """The time of each jump: (jumps,)."""

    def position(self, baseline: Array, times: Array) -> Array:
        """Return how many jumps have passed, counted over all baselines. A fraction is that share of a jump."""


def sum_of_first(steps: Array, position: Array) -> Array:
    """Add up the first `position` rows of `steps` (jumps, columns). A fraction takes that share of the next row.

    The result has the shape of `position`, and then the columns.
    """
    padded = np.vstack([steps, np.zeros(steps.shape[1])])
    before = np.cumsum(padded, axis=0) - padded
    whole = position.astype(int)
    total = before.take(whole, axis=0)
    fraction = position - whole
    if fraction.any():
        total += fraction[..., None] * padded.take(whole, axis=0)
    return total


def cut_times(jump_times: Array, most: int) -> Array:
    """Return times at which to cut: that of every jump, or a selection if there are more than `most`."""
    distinct = np.unique(jump_times)
    if len(distinct) <= most:
        return distinct
    by_rank = distinct[np.linspace(0, len(distinct) - 1, most // 2).round().astype(int)]
    # Events thin out late in follow-up, where the hazard can still be large.
    return np.union1d(by_rank, np.linspace(distinct[0], distinct[-1], most // 2))


@dataclass(frozen=True)
class Segments:
    """Segments, sorted by subject and time. An event is one more, of no width.

    Attributes
    ----------
    start, stop : (points,)
        The times in the study at which each starts and ends.
    opened, closed : (points, causes)
        The positions among the jumps at which it starts and ends.
    """

    points: Points
    start: Array
    stop: Array
    opened: Array
    closed: Array

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        places: JumpPlaces,
        jumps: Array,
        cuts: Array,
        bounds: Array,
        *,
        with_events: bool = False,
        at_jump_times: bool = False,
    ) -> "Segments":
        """Cut each subject's rows at the common `cuts`, and leave out the segments in which the `jumps` have no hazard.

        The cuts are on the baselines' clock. `bounds` is (subjects, 1 + times). The segments run from its first column
        to the latest, and are cut at each. With `at_jump_times`, a segment that holds part of a jump is read at that
        jump's time, even if it lies outside.
        """
        row, start, stop = _pieces(cohort, cuts, bounds)
        is_event = np.zeros(len(row), bool)
        if with_events:
            ended = np.flatnonzero(cohort.outcome.event)
            row = np.append(row, ended)
            start = np.append(start, cohort.outcome.time[ended])
            stop = np.append(stop, cohort.outcome.time[ended])
            is_event = np.append(is_event, np.ones(len(ended), bool))

        baseline = np.arange(cohort.n_causes) * cohort.n_strata + cohort.stratum[row, None]
        clock_start = cohort.clock_start[row]
        opened = places.position(baseline, (start - clock_start)[:, None])
        closed = np.where(cohort.is_at_risk[row], places.position(baseline, (stop - clock_start)[:, None]), opened)
        rise, moment = sum_between(np.column_stack([jumps, jumps * places.times]), opened, closed).sum(axis=1).T
        mean_time = np.where(rise > 0, clock_start + moment / np.where(rise > 0, rise, 1.0), stop)
        if not at_jump_times:
            mean_time = np.clip(mean_time, np.maximum(start, 0.0), stop)

        kept = np.flatnonzero((rise > 0) | is_event)
        kept = kept[np.argsort(row[kept], kind="stable")]
        points = Points.of(cohort, row[kept], mean_time[kept], is_event[kept])
        return cls(points, start[kept], stop[kept], opened[kept], closed[kept])

    @classmethod
    def between(cls, cohort: Cohort, edges: Array, unit: float) -> "Segments":
        """Cut each subject's rows at their `edges` (subjects, edges), into segments with no exposure.

        They are for a future whose baselines depend on when each state is entered. Each is read at the mean time of
        its jumps, which is its middle unless those come only at multiples of a `unit`.
        """
        row, start, stop = _pieces(cohort, np.zeros(0), edges)
        mean_time = np.minimum((np.maximum(start, 0.0) + unit + stop) / 2, stop)
        points = Points.of(cohort, row, mean_time, np.zeros(len(row), bool))
        nowhere = np.zeros((len(row), cohort.n_causes))
        return cls(points, start, stop, nowhere, nowhere)

    def exposure(self, jumps: Array) -> Array:
        """Return (points, causes), for baselines with these `jumps`."""
        return np.maximum(sum_between(jumps[:, None], self.opened, self.closed)[..., 0], 0.0)

    @cached_property
    def most_places(self) -> int:
        """The most segments that any subject has, times the number of causes."""
        return int(np.bincount(self.points.subject).max(initial=0)) * self.opened.shape[1]

    @cached_property
    def _distinct_stops(self) -> Array:
        return np.unique(self.stop)

    def _sort_key(self, subject: Array, time: Array) -> Array:
        return subject * (len(self._distinct_stops) + 1) + np.searchsorted(self._distinct_stops, time, side="right")

    @cached_property
    def _keys(self) -> Array:
        return self._sort_key(self.points.subject, self.stop)

    def passed(self, subjects: Array, times: Array) -> Array:
        """Count the segments of each of these `subjects` that end by each of their `times` (subjects, times)."""
        by_then = np.searchsorted(self._keys, self._sort_key(subjects[:, None], times), side="right")
        return by_then - np.searchsorted(self.points.subject, subjects[:, None])


def sum_between(by_jump: Array, opened: Array, closed: Array) -> Array:
    """Add up (jumps, columns) between two positions, giving their shape and then the columns."""
    totals = sum_of_first(by_jump, np.stack([opened, closed]))
    return totals[1] - totals[0]


def _pieces(cohort: Cohort, cuts: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """Return the row, the start and the stop of each piece of follow-up, in order."""
    outcome = cohort.outcome
    own_bounds = bounds[cohort.row_subject]
    first = np.maximum(opening_times(outcome.start), own_bounds[:, 0])
    last = np.maximum(np.minimum(outcome.time, own_bounds.max(axis=1)), first)

    first_cut = np.searchsorted(cuts, first - cohort.clock_start, side="right")
    n_cuts = np.maximum(np.searchsorted(cuts, last - cohort.clock_start) - first_cut, 0)
    rows = np.arange(len(outcome))
    row = np.append(rows.repeat(n_cuts), rows.repeat(bounds.shape[1]))
    at_cuts = cohort.clock_start.repeat(n_cuts) + cuts[ragged_range(first_cut, n_cuts)]
    edge = np.clip(np.append(at_cuts, own_bounds), first[row], last[row])
    order = np.lexsort([edge, row])
    row = row[order]
    edge = edge[order]
    is_piece = (row[1:] == row[:-1]) & (edge[1:] > edge[:-1])
    return row[1:][is_piece], edge[:-1][is_piece], edge[1:][is_piece]
