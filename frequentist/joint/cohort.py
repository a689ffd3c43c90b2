"""The data: each marker's visits, and the same subjects' follow-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.joint.parameters import Layout
from frequentist.joint.terms import PenalisedTerm, TimeVaryingTerm, at_sizes
from frequentist.joint.visits import Visits, rows_of
from frequentist.outcome import Outcome
from frequentist.penalised import Block, precision_of

# A time that comes before any event, even one at 0.
BEFORE_ORIGIN = -1.0


def opening_times(start: Array) -> Array:
    """Return the times after which rows are at risk. A row that starts at 0 is at risk for an event at 0."""
    return np.where(start > 0, start, BEFORE_ORIGIN)


def covering_rows(start: Array, subject: Array, times: Array) -> Array:
    """Return the row that covers each of the `times` (subjects, times), among sorted rows that have no gaps."""
    has_opened = opening_times(start)[:, None] < times[subject]
    n_opened = group_sum(has_opened.astype(float), subject, len(times)).astype(int)
    return np.searchsorted(subject, np.arange(len(times)))[:, None] + n_opened - 1


@dataclass(frozen=True)
class AssociationDesign:
    """One association at some points in time: f = constant + fixed beta + random b, in its own marker's beta and b.

    Attributes
    ----------
    marker
        That marker's number.
    constant, fixed, random : (points,), (points, the marker's fixed), (points, the marker's effects)
    """

    marker: int
    constant: Array
    fixed: Array
    random: Array

    def take(self, points: Array) -> "AssociationDesign":
        """Return these points. The shape of `points` becomes the leading axes."""
        return AssociationDesign(self.marker, self.constant[points], self.fixed[points], self.random[points])


class Associations(Protocol):
    """What the hazard takes from the markers, for any row of follow-up at any time."""

    def __len__(self) -> int:
        """Return the number of associations."""

    @property
    def time_varying(self) -> Sequence[TimeVaryingTerm]:
        """The runs of associations that are one association times functions of time. The designs include those."""

    def designs(self, rows: Array, times: Array) -> list[AssociationDesign]:
        """Return each association, at points that have these `rows` and `times`."""

    def shapes(self, times: Array) -> Array:
        """Return (times, shapes): the functions of time in the designs, from which time nodes are chosen."""


class _NoAssociations:
    time_varying = ()

    def __len__(self) -> int:
        return 0

    def designs(self, rows: Array, times: Array) -> list[AssociationDesign]:
        return []

    def shapes(self, times: Array) -> Array:
        return np.zeros((len(times), 1))


@dataclass(frozen=True, kw_only=True, eq=False)
class Cohort:
    """Subjects' visits and follow-up. Every subject has at least one row of follow-up.

    Attributes
    ----------
    outcome
        The rows, with their subjects and starts, sorted by subject and then by time. Each subject's first starts at 0,
        even if they entered later. Any of them may end in an event.
    entry : (subjects,)
    sign : (subjects,)
        1, or -1 for the pseudo-subject that gives a late entry's denominator. See `with_entry_denominators`.
    covariates, offset, stratum : (rows, covariates), (rows,), (rows,)
    source_row : (rows,)
        The number by which `associations` knows each row.
    is_correlated : (effects,)
    origin : (causes,) or None
        With several states, the one that each cause is a move out of.
    in_states
        If the baselines start again in each state, the same rows on that clock. All else keeps to the study's.
    late_subjects : (denominators,) or None
        The real subject behind each of those pseudo-subjects, in a cohort that has them.
    has_whole_intervals
        Whether the interval form of ties omits two adjustments of `last_interval`: for entry within an interval, and
        for an interval that nobody survives.
    time_varying
        The covariates that are still to be multiplied by functions of time. See `covariates_at`.
    penalised
        The terms whose coefficients the likelihood penalises.
    tangent : (free entries of L + ancillary,) or None
        The slope of a linear term that is added to the log-likelihood. See `sizes`.
    """

    markers: tuple[Visits, ...]
    outcome: Outcome
    entry: Array
    sign: Array
    covariates: Array
    offset: Array
    stratum: Array
    source_row: Array
    associations: Associations
    is_correlated: Array
    n_causes: int
    n_strata: int
    origin: Array | None = None
    in_states: Outcome | None = None
    late_subjects: Array | None = None
    has_whole_intervals: bool = False
    time_varying: tuple[TimeVaryingTerm, ...] = ()
    penalised: tuple[PenalisedTerm, ...] = ()
    tangent: Array | None = None

    @classmethod
    def of_visits(cls, visits: Visits, is_correlated: Array) -> "Cohort":
        """Return a cohort whose likelihood is that of these visits alone, but for a constant.

        Everyone has the event at time 1, and the hazard has no terms. The estimate of its one jump is 1.
        """
        n_subjects = visits.n_subjects
        zeros = np.zeros(n_subjects)
        everyone = np.arange(n_subjects)
        return cls(
            markers=(visits,),
            outcome=Outcome.right_censored(zeros + 1, np.ones(n_subjects, bool), entry=zeros, subject=everyone),
            entry=zeros,
            sign=zeros + 1,
            covariates=np.zeros((n_subjects, 0)),
            offset=zeros,
            stratum=np.zeros(n_subjects, int),
            source_row=everyone,
            associations=_NoAssociations(),
            is_correlated=is_correlated,
            n_causes=1,
            n_strata=1,
        )

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.entry)

    @property
    def row_subject(self) -> Array:
        """Whose follow-up each row is: (rows,)."""
        return np.arange(len(self.outcome)) if self.outcome.subject is None else self.outcome.subject

    @property
    def observed_from(self) -> Array:
        """Each row's start, or its subject's entry if that is later: (rows,)."""
        return np.maximum(self.outcome.start, self.entry[self.row_subject])

    @property
    def of_baselines(self) -> Outcome:
        """The rows, on the clock that the baselines follow."""
        return self.outcome if self.in_states is None else self.in_states

    @cached_property
    def clock_start(self) -> Array:
        """The time in the study at which that clock was at 0: (rows,)."""
        start = self.of_baselines.clock_start
        return np.zeros(len(self.outcome)) if start is None else start

    @cached_property
    def is_at_risk(self) -> Array:
        """Marks the causes that each row is at risk of, which are all unless it has a state: (rows, causes)."""
        if self.origin is None or self.outcome.state is None:
            return np.ones((len(self.outcome), self.n_causes), bool)
        return self.outcome.state[:, None] == self.origin

    @cached_property
    def first_rows(self) -> Array:
        """Each subject's first row: (subjects,)."""
        return np.searchsorted(self.row_subject, np.arange(self.n_subjects))

    @cached_property
    def last_rows(self) -> Array:
        """Each subject's last row: (subjects,)."""
        return np.append(self.first_rows[1:], len(self.outcome)) - 1

    @cached_property
    def layout(self) -> Layout:
        """Where the parameters of a model for this cohort lie in theta."""
        return Layout.of(
            self.markers,
            self.is_correlated,
            causes=self.n_causes,
            covariates=self.covariates.shape[1],
            associations=len(self.associations),
        )

    def covariates_at(self, rows: Array, times: Array) -> Array:
        """Return the covariates of some `rows` at `times` of the same shape: (*rows.shape, covariates)."""
        covariates = self.covariates[rows]
        for term in self.time_varying:
            covariates[..., term.columns] *= term.at(times)
        return covariates

    @property
    def has_time_varying_terms(self) -> bool:
        """Whether any coefficient or association changes with time."""
        return bool(self.time_varying or self.associations.time_varying)

    def shapes(self, times: Array) -> Array:
        """Return (times, shapes): the functions of time in the log hazard, from which time nodes are chosen.

        A coefficient that changes with time has kinks that no few nodes follow, and that matter little. So a smooth
        curve stands for it, which is steepest where the events are most dense.
        """
        shapes = self.associations.shapes(times)
        if not self.has_time_varying_terms:
            return shapes
        return np.column_stack([shapes, times / (times + self.outcome.event_times.mean())])

    @cached_property
    def blocks(self) -> list[Block]:
        """The penalised terms' blocks, with positions in theta."""
        return [term.in_theta(self.layout) for term in self.penalised]

    @property
    def sizes(self) -> Array:
        """The penalised terms' sizes, end to end."""
        return np.concatenate([np.zeros(0), *(term.sizes for term in self.penalised)])

    @cached_property
    def precision(self) -> Array:
        """S (theta, theta), for the penalty ``theta' S theta / 2``."""
        return precision_of(self.blocks, self.sizes, self.layout.size)

    @cached_property
    def is_penalised(self) -> Array:
        """Marks the entries of theta that have a penalty."""
        is_penalised = np.zeros(self.layout.size, bool)
        for block in self.blocks:
            is_penalised[block.positions] = True
        return is_penalised

    @cached_property
    def is_of_groups(self) -> Array:
        """Marks the entries of theta that are groups' effects."""
        is_of_groups = np.zeros(self.layout.size, bool)
        for term, block in zip(self.penalised, self.blocks):
            is_of_groups[block.positions] = term.is_of_groups
        return is_of_groups

    @property
    def tangent_in_theta(self) -> Array:
        """The `tangent`, with zeros for the coefficients: (theta,)."""
        size = self.layout.size
        return np.zeros(size) if self.tangent is None else np.pad(self.tangent, (size - len(self.tangent), 0))

    def at_sizes(self, sizes: Array) -> "Cohort":
        """Return the cohort with its penalised terms at these `sizes`."""
        return replace(self, penalised=at_sizes(self.penalised, sizes))

    def unpenalised_visits(self, marker: int) -> Visits:
        """Return a marker's visits, with only the fixed columns that have no penalty."""
        visits = self.markers[marker]
        is_penalised = self.is_penalised[self.layout.markers[marker].beta]
        return replace(visits, fixed=visits.fixed[:, ~is_penalised]) if is_penalised.any() else visits

    def without_associations(self) -> "Cohort":
        """Return the cohort under the null hypothesis, that the hazards do not depend on the markers."""
        others = tuple(term for term in self.penalised if term.among != "alpha")
        return replace(self, associations=_NoAssociations(), penalised=others)

    def _with_rows(self, rows: Array, outcome: Outcome, in_states: Outcome | None) -> "Cohort":
        return replace(
            self,
            outcome=outcome,
            in_states=in_states,
            covariates=self.covariates[rows],
            offset=self.offset[rows],
            stratum=self.stratum[rows],
            source_row=self.source_row[rows],
        )

    def take(self, subjects: Array) -> "Cohort":
        """Return these subjects, numbered in that order. One who is drawn twice counts as two."""
        rows, row_subject = rows_of(subjects, self.row_subject)
        in_states = None if self.in_states is None else self.in_states.take(rows)
        return replace(
            self._with_rows(rows, replace(self.outcome.take(rows), subject=row_subject), in_states),
            markers=tuple(visits.take(subjects) for visits in self.markers),
            entry=self.entry[subjects],
            sign=self.sign[subjects],
        )

    def in_first_state(self) -> "Cohort":
        """Return the cohort with every row at risk of just the causes that a first event can have."""
        return replace(self, outcome=replace(self.outcome, state=np.zeros(len(self.outcome), int)), in_states=None)

    def with_events(self, subject: Array, time: Array, cause: Array, state_after: Array) -> "Cohort":
        """Cut rows that have no events and no gaps at these events, each (events,), and give every row its state."""
        outcome = self.outcome
        n_rows = len(outcome)
        owner = np.append(self.row_subject, subject)
        start = np.append(outcome.start, time)
        # An event belongs to the row that stops at its time, and not to one that starts then.
        order = np.lexsort([np.append(np.zeros(n_rows), np.where(time > 0, -1, 1)), start, owner])
        is_event = order >= n_rows
        rows = np.maximum.accumulate(np.where(is_event, 0, order))
        owner = owner[order]
        is_last = np.append(np.diff(owner) != 0, True)
        stop = np.where(is_last, outcome.time[rows], np.roll(start[order], -1))
        ends_in = np.roll(np.append(np.zeros(n_rows, int), cause)[order], -1)
        latest = np.maximum.accumulate(np.where(is_event | np.roll(is_last, 1), np.arange(len(order)), 0))
        state = np.append(np.zeros(n_rows, int), state_after)[order][latest]
        upper = np.where(ends_in > 0, stop, np.inf)
        start = start[order]
        entered = start[latest]
        in_states = Outcome(stop - entered, upper - entered, ends_in, entry=start - entered, clock_start=entered)
        cut = Outcome(stop, upper, ends_in, entry=start, subject=owner, state=state)
        return self._with_rows(rows, cut, None if self.in_states is None else in_states)

    def with_entry_denominators(self) -> "Cohort":
        """Return the cohort, followed by a copy of each subject who entered late, in order.

        The copy has no visits, and is censored at the entry. So its likelihood is the marginal probability of reaching
        the entry, and its sign of -1 divides by that.
        """
        late = np.flatnonzero(self.entry > 0)
        n_all = self.n_subjects + len(late)
        rows = np.append(np.arange(len(self.outcome)), self.first_rows[late])

        def extended(outcome: Outcome) -> Outcome:
            return replace(
                outcome.take(rows),
                lower=np.append(outcome.lower, self.entry[late]),
                upper=np.append(outcome.upper, np.full(len(late), np.inf)),
                cause=np.append(outcome.cause, np.zeros(len(late), int)),
                entry=np.append(outcome.start, np.zeros(len(late))),
                subject=np.append(self.row_subject, np.arange(self.n_subjects, n_all)),
            )

        return replace(
            self._with_rows(rows, extended(self.outcome), None if self.in_states is None else extended(self.in_states)),
            markers=tuple(replace(visits, n_subjects=n_all) for visits in self.markers),
            entry=np.zeros(n_all),
            sign=np.append(self.sign, -np.ones(len(late))),
            late_subjects=late,
        )
