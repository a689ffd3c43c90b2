"""A subject's hazard as a short sum.

With g_c(t) the log of the hazard over its baseline, the log-likelihood of follow-up is, but for the baseline at events,

    sum over the subject's points p, and the causes c, of  events_pc g_c(t_p) - exposure_pc exp{g_c(t_p)}.

That is Poisson's, so points are treated much as visits are. Any rule for integrating in time gives such a sum.
`JumpExposure` is the rule for a baseline that steps. It interpolates exp(g) between time nodes, as `time_basis` does.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.joint.general.cohort import AssociationDesign, Cohort
from frequentist.joint.general.jumps import Jumps
from frequentist.joint.risk_sets import opening_times
from frequentist.joint.time_basis import TimeBasis


@dataclass(frozen=True, kw_only=True)
class Points:
    """Times in subjects' follow-up, sorted by subject.

    Attributes
    ----------
    subject, row, time : (points,)
    events : (points, causes)
        1 where the point is an event of that cause.
    events_are_intervals
        Whether an event's point stands for the interval in which it happened, with that interval's whole exposure.
    is_exhaustive : (points,) or None
        Of such events, marks those in an interval that nobody at risk survived.
    """

    subject: Array
    row: Array
    time: Array
    events: Array
    associations: list[AssociationDesign]
    events_are_intervals: bool = False
    is_exhaustive: Array | None = None

    @classmethod
    def of(cls, cohort: Cohort, row: Array, time: Array, is_event: Array) -> "Points":
        """Return points in these rows, which must be sorted. Those marked are their row's event."""
        causes = np.arange(1, cohort.n_causes + 1)
        return cls(
            subject=cohort.row_subject[row],
            row=row,
            time=time,
            events=(is_event[:, None] & (cohort.outcome.cause[row, None] == causes)).astype(float),
            associations=cohort.associations.designs(cohort.source_row[row], time),
        )

    def __len__(self) -> int:
        return len(self.subject)


class JumpExposure:
    """The points of a cohort's follow-up, and the linear map from the jumps to their exposures.

    A row has a point at each time node that its jumps draw on, with the exposure sum_k a_km Lambda_k over the jumps k
    for which it is at risk. An event has a point of its own, whose exposure is to the jumps that it is tied at.

    The terms a_km Lambda_k that are not zero are listed by node and then by jump, with the events' shares as one more
    node. Each exposure is then one run of that list, and so a difference of running totals.
    """

    def __init__(self, cohort: Cohort, jumps: Jumps, basis: TimeBasis) -> None:
        self.jumps = jumps
        self.basis = basis
        interpolation = basis.weights[np.searchsorted(jumps.event_times, jumps.times)]
        weights = np.vstack([interpolation.T, jumps.tied_share])
        is_term = weights != 0
        self._term_jump = np.nonzero(is_term)[1]
        self._term_weight = weights[is_term]
        # (time nodes + 1, jumps + 1): how many terms come before that of a node and a jump.
        self._terms_before = np.cumsum(np.pad(is_term, [(0, 0), (1, 0)])).reshape(len(weights), -1)

        first, end = self._runs(cohort)
        row, self._node = np.nonzero((end > first).any(axis=2))
        self._first = first[row, self._node]
        self._end = end[row, self._node]
        is_event = self._node == len(basis.nodes)
        time = np.append(basis.nodes, 0.0)[self._node]
        time[is_event] = jumps.read_at(cohort.outcome.time[row[is_event]])
        self.points = Points.of(cohort, row, time, is_event)
        if jumps.ties == "interval":
            is_exhaustive = is_event & self._has_no_survivor(cohort)[row]
            self.points = replace(self.points, events_are_intervals=True, is_exhaustive=is_exhaustive)

    def _has_no_survivor(self, cohort: Cohort) -> Array:
        """Mark the rows whose event is at a time at which all at risk in their stratum fail: (rows,)."""
        outcome = cohort.outcome
        times = self.jumps.event_times
        origin = cohort.stratum * (len(times) + 1)
        opened = origin + np.searchsorted(times, opening_times(outcome.start), side="right")
        survived = origin + np.searchsorted(times, outcome.time, side="right") - outcome.event
        # The divisor of a late entry takes away the time before it.
        sign = cohort.sign[cohort.row_subject]
        size = cohort.n_strata * (len(times) + 1)
        n_survivors = np.cumsum(np.bincount(opened, sign, size) - np.bincount(survived, sign, size))
        return outcome.event & (n_survivors[survived] <= 0)

    def _runs(self, cohort: Cohort) -> tuple[Array, Array]:
        """Return the first and the end of each run of terms, as (rows, time nodes + 1, causes)."""
        outcome = cohort.outcome
        causes = np.arange(cohort.n_causes)
        baseline = causes * cohort.n_strata + cohort.stratum[:, None]
        opened = self.jumps.passed(baseline, opening_times(outcome.start)[:, None])
        closed = self.jumps.passed(baseline, outcome.time[:, None])
        is_tied = outcome.cause[:, None] == causes + 1
        if self.jumps.ties == "interval":
            # An event cuts short the interval's exposure to every cause.
            is_tied = outcome.event[:, None]
        untied = np.where(is_tied, self.jumps.before(baseline, outcome.time[:, None]), closed)

        at_nodes = self._terms_before[:-1]
        at_events = self._terms_before[-1:]
        first = np.concatenate([at_nodes[:, opened], at_events[:, untied]])
        end = np.concatenate([at_nodes[:, untied], at_events[:, closed]])
        return first.swapaxes(0, 1), end.swapaxes(0, 1)

    def running_totals(self, sizes: Array) -> Array:
        """Return the running totals of the terms, from 0, for jumps of these `sizes`."""
        return np.append(0.0, np.cumsum(self._term_weight * sizes[self._term_jump]))

    def exposure(self, totals: Array) -> Array:
        """Return (points, causes), from `running_totals`."""
        return totals[self._end] - totals[self._first]

    def by_cell(self, totals: Array, points: Array, edges: Array) -> tuple[Array, Array]:
        """Split the exposures of some `points`, of any shape, among cells of consecutive jumps that have these `edges`.

        Return the numbers of the cells that those points reach, and the shares (*points.shape, causes, those cells).
        """
        first = self._first[points]
        end = self._end[points]
        is_exposed = end > first
        first_cell = np.searchsorted(edges, self._term_jump[first[is_exposed]], side="right") - 1
        end_cell = np.searchsorted(edges, self._term_jump[end[is_exposed] - 1], side="right")
        n_open = np.cumsum(np.bincount(first_cell, minlength=len(edges)) - np.bincount(end_cell, minlength=len(edges)))
        cells = np.flatnonzero(n_open)

        # No run reaches a cell that is left out, so each cell may as well end where the next that is kept begins.
        bounds = edges[np.append(cells, cells[-1:] + 1)]
        term_bounds = self._terms_before[:, bounds][self._node[points]]
        within_runs = np.clip(term_bounds[..., None, :], first[..., None], end[..., None])
        return cells, np.diff(totals[within_runs], axis=-1)

    def to_jumps(self, by_point: Array) -> Array:
        """Return sum_pc (d exposure_pc / d Lambda_k) by_point[p, c].

        From (points, causes, columns) to (jumps, columns).
        """
        flat = by_point.reshape(-1, by_point.shape[-1])
        n_places = len(self._term_jump) + 1
        net_ending = group_sum(flat, self._end.ravel(), n_places) - group_sum(flat, self._first.ravel(), n_places)
        # Summing from the end, where the risk sets are small, keeps those from being lost in rounding.
        by_term = np.cumsum(net_ending[:0:-1], axis=0)[::-1]
        return group_sum(by_term * self._term_weight[:, None], self._term_jump, len(self.jumps))
