"""A subject's survival log-likelihood as a sum over a few points in time.

With g_c(t) the log of the hazard over its baseline, the log-likelihood of follow-up is, but for the baseline at events,

    sum over the subject's points p, and the causes c, of  events_pc g_c(t_p) - exposure_pc exp{g_c(t_p)}.

That is a Poisson log-likelihood, so points are treated much as visits are. Any rule for integrating in time gives such
a sum.
`JumpExposure` is the rule for a baseline that steps. It interpolates exp(g) between time nodes, as `time_basis` does.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.joint.cohort import AssociationDesign, Cohort, opening_times
from frequentist.joint.jumps import Jumps
from frequentist.joint.last_interval import LEAST_SHARE, Shares
from frequentist.joint.ties import interval_widths
from frequentist.joint.time_basis import TimeBasis


@dataclass(frozen=True, kw_only=True)
class Points:
    """Times in subjects' follow-up, sorted by subject.

    Attributes
    ----------
    subject, row : (points,)
    covariates : (points, covariates) or None
        Given if they are not those of the points' rows, because some change with time.
    events : (points, causes)
        1 where the point is an event of that cause.
    shares : each (points,), or None
        Given if events lie in intervals. A point with any share stands for its subject's last interval, and has that
        interval's whole exposure.
    """

    subject: Array
    row: Array
    covariates: Array | None
    events: Array
    associations: list[AssociationDesign]
    shares: Shares | None = None

    @classmethod
    def of(cls, cohort: Cohort, row: Array, time: Array, is_event: Array) -> "Points":
        """Return points in these rows, which must be sorted. Those marked are their row's event."""
        causes = np.arange(1, cohort.n_causes + 1)
        return cls(
            subject=cohort.row_subject[row],
            row=row,
            covariates=cohort.covariates_at(row, time) if cohort.time_varying else None,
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

        shares, last_time = None, cohort.of_baselines.time
        if jumps.ties == "interval":
            shares, last_time = _last_intervals(cohort, jumps.event_times)
        first, end = self._runs(cohort, last_time)
        row, self._node = np.nonzero((end > first).any(axis=2))
        self._first = first[row, self._node]
        self._end = end[row, self._node]
        is_last = self._node == len(basis.nodes)
        time = np.append(basis.nodes, 0.0)[self._node]
        time[is_last] = jumps.read_at(last_time[row[is_last]])
        self.points = Points.of(cohort, row, cohort.clock_start[row] + time, is_last)
        if shares is not None:
            at_points = Shares(shares.survived[row] * is_last, shares.failing[row] * is_last)
            self.points = replace(self.points, shares=at_points)

    def _runs(self, cohort: Cohort, last_time: Array) -> tuple[Array, Array]:
        """Return the first and the end of each run of terms, as (rows, time nodes + 1, causes).

        A row's last run reaches its `last_time`, which is past its stop if it ends within an interval.
        """
        outcome = cohort.of_baselines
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
        end = np.concatenate([at_nodes[:, untied], at_events[:, self.jumps.passed(baseline, last_time[:, None])]])
        return first.swapaxes(0, 1), np.where(cohort.is_at_risk, end, first).swapaxes(0, 1)

    def running_totals(self, sizes: Array) -> Array:
        """Return the running totals of the terms, from 0, for jumps of these `sizes`."""
        return np.append(0.0, np.cumsum(self._term_weight * sizes[self._term_jump]))

    def exposure(self, totals: Array) -> Array:
        """Return (points, causes), from `running_totals`."""
        return totals[self._end] - totals[self._first]

    def by_bin(self, totals: Array, points: Array, edges: Array) -> tuple[Array, Array]:
        """Split the exposures of some `points`, of any shape, among bins of consecutive jumps that have these `edges`.

        Return the numbers of the bins that those points reach, and the shares (*points.shape, causes, those bins).
        """
        first = self._first[points]
        end = self._end[points]
        is_exposed = end > first
        first_bin = np.searchsorted(edges, self._term_jump[first[is_exposed]], side="right") - 1
        end_bin = np.searchsorted(edges, self._term_jump[end[is_exposed] - 1], side="right")
        n_open = np.cumsum(np.bincount(first_bin, minlength=len(edges)) - np.bincount(end_bin, minlength=len(edges)))
        bins = np.flatnonzero(n_open)

        # No run reaches a bin that is left out, so each bin may as well end where the next that is kept begins.
        bounds = edges[np.append(bins, bins[-1:] + 1)]
        term_bounds = self._terms_before[:, bounds][self._node[points]]
        within_runs = np.clip(term_bounds[..., None, :], first[..., None], end[..., None])
        return bins, np.diff(totals[within_runs], axis=-1)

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


def _last_intervals(cohort: Cohort, event_times: Array) -> tuple[Shares, Array]:
    """Return each row's shares of the interval in which it ends, and the time at which that interval does: (rows,)."""
    outcome = cohort.outcome
    if cohort.has_whole_intervals:
        return Shares(np.zeros(len(outcome)), outcome.event.astype(float)), outcome.time
    before_entry = np.zeros(len(outcome))
    last_time = outcome.time.copy()
    if cohort.late_subjects is not None and len(cohort.late_subjects):
        denominators = np.flatnonzero(cohort.sign[cohort.row_subject] < 0)
        entry = outcome.time[denominators]
        interval = np.minimum(np.searchsorted(event_times, entry, side="right"), len(event_times) - 1)
        end = event_times[interval]
        width = interval_widths(event_times)[interval]
        share = np.maximum(1 - (end - entry) / np.where(width > 0, width, 1.0), 0.0) * (entry < end)

        # A subject who is not at risk at the interval's end is absent from all of it.
        end_by_subject = np.full(cohort.n_subjects, np.nan)
        end_by_subject[cohort.late_subjects] = end
        own_end = end_by_subject[cohort.row_subject]
        reaches_end = (outcome.start < own_end) & (own_end <= outcome.time)
        share *= np.isin(cohort.late_subjects, cohort.row_subject[reaches_end])

        before_entry[denominators] = share
        last_time[denominators] = np.where(share > 0, end, entry)
        failing = np.flatnonzero(outcome.event & reaches_end & (outcome.time == own_end))
        before_entry[failing] = share[np.searchsorted(cohort.late_subjects, cohort.row_subject[failing])]
    rest = (1 - before_entry) * outcome.event
    return Shares(before_entry + LEAST_SHARE * rest * _has_no_survivor(cohort, event_times), rest), last_time


def _has_no_survivor(cohort: Cohort, event_times: Array) -> Array:
    """Mark the rows whose event is at a time at which all at risk in their stratum fail: (rows,)."""
    outcome = cohort.outcome
    origin = cohort.stratum * (len(event_times) + 1)
    opened = origin + np.searchsorted(event_times, opening_times(outcome.start), side="right")
    survived = origin + np.searchsorted(event_times, outcome.time, side="right") - outcome.event
    # A late entry's pseudo-subject, with its sign of -1, removes the time before the entry.
    sign = cohort.sign[cohort.row_subject]
    size = cohort.n_strata * (len(event_times) + 1)
    n_survivors = np.cumsum(np.bincount(opened, sign, size) - np.bincount(survived, sign, size))
    return outcome.event & (n_survivors[survived] <= 0)
