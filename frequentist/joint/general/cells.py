"""Follow-up cut into cells, over each of which the hazard is a fixed multiple of its baseline.

A cell is one of the `Points`, whose exposure is the rise of each cause's cumulative baseline across it. The multiple is
taken at the mean time of that rise. So a cell that holds one event time is exact for a baseline that steps, and
otherwise the error falls as the square of its width.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from frequentist.arrays import Array, ragged_range
from frequentist.joint.general.cohort import Cohort
from frequentist.joint.general.points import Points
from frequentist.joint.prediction import sum_of_first
from frequentist.joint.risk_sets import opening_times


class JumpPlaces(Protocol):
    """Where the baselines' jumps lie, in one vector that is ordered by baseline and then by time."""

    @property
    def times(self) -> Array:
        """The time of each jump: (jumps,)."""

    def position(self, baseline: Array, times: Array) -> Array:
        """Return how many jumps have passed, counted over all baselines. A fraction is that share of a jump."""


def cut_times(jump_times: Array, most: int) -> Array:
    """Return times at which to cut: that of every jump, or else at `most` so many."""
    distinct = np.unique(jump_times)
    if len(distinct) <= most:
        return distinct
    by_rank = distinct[np.linspace(0, len(distinct) - 1, most // 2).round().astype(int)]
    # Events thin out late in follow-up, where the hazard can still be large.
    return np.union1d(by_rank, np.linspace(distinct[0], distinct[-1], most // 2))


@dataclass(frozen=True)
class Cells:
    """Cells, sorted by subject and time. An event is one more, of no width.

    Attributes
    ----------
    stop : (points,)
        The time at which each ends.
    opened, closed : (points, causes)
        The positions among the jumps at which it starts and ends.
    """

    points: Points
    stop: Array
    opened: Array
    closed: Array

    @classmethod
    def of(
        cls, cohort: Cohort, places: JumpPlaces, jumps: Array, cuts: Array, bounds: Array, *, with_events: bool = False
    ) -> "Cells":
        """Cut each subject's rows at the common `cuts`, and leave out the cells in which the `jumps` have no hazard.

        `bounds` is (subjects, 1 + times). The cells run from its first column to the latest, and are cut at each.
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
        opened = places.position(baseline, start[:, None])
        closed = places.position(baseline, stop[:, None])
        rise, moment = _between(np.column_stack([jumps, jumps * places.times]), opened, closed).sum(axis=1).T
        mean_time = np.clip(moment / np.where(rise > 0, rise, 1.0), np.maximum(start, 0.0), stop)

        kept = np.flatnonzero((rise > 0) | is_event)
        kept = kept[np.argsort(row[kept], kind="stable")]
        return cls(
            Points.of(cohort, row[kept], mean_time[kept], is_event[kept]), stop[kept], opened[kept], closed[kept]
        )

    def exposure(self, jumps: Array) -> Array:
        """Return (points, causes), for baselines with these `jumps`."""
        return np.maximum(_between(jumps[:, None], self.opened, self.closed)[..., 0], 0.0)

    @property
    def most_places(self) -> int:
        """The most cells that any subject has, times the number of causes."""
        return int(np.bincount(self.points.subject).max(initial=0)) * self.opened.shape[1]

    def passed(self, times: Array) -> Array:
        """Count each subject's cells that end by each of their `times` (subjects, times)."""
        subject = self.points.subject
        distinct = np.unique(self.stop)

        def sort_key(own: Array, time: Array) -> Array:
            return own * (len(distinct) + 1) + np.searchsorted(distinct, time, side="right")

        everyone = np.arange(len(times))[:, None]
        by_then = np.searchsorted(sort_key(subject, self.stop), sort_key(everyone, times), side="right")
        return by_then - np.searchsorted(subject, everyone)


def _between(by_jump: Array, opened: Array, closed: Array) -> Array:
    """Add up (jumps, columns) between two positions, giving their shape and then the columns."""
    totals = sum_of_first(by_jump, np.stack([opened, closed]))
    return totals[1] - totals[0]


def _pieces(cohort: Cohort, cuts: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """Return the row, the start and the stop of each piece of follow-up, in order."""
    outcome = cohort.outcome
    own_bounds = bounds[cohort.row_subject]
    first = np.maximum(opening_times(outcome.start), own_bounds[:, 0])
    last = np.maximum(np.minimum(outcome.time, own_bounds.max(axis=1)), first)

    first_cut = np.searchsorted(cuts, first, side="right")
    n_cuts = np.maximum(np.searchsorted(cuts, last) - first_cut, 0)
    rows = np.arange(len(outcome))
    row = np.append(rows.repeat(n_cuts), rows.repeat(bounds.shape[1]))
    edge = np.append(cuts[ragged_range(first_cut, n_cuts)], np.clip(own_bounds, first[:, None], last[:, None]))
    order = np.lexsort([edge, row])
    row = row[order]
    edge = edge[order]
    is_piece = (row[1:] == row[:-1]) & (edge[1:] > edge[:-1])
    return row[1:][is_piece], edge[:-1][is_piece], edge[1:][is_piece]
