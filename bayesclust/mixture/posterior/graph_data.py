"""Laying a sample out as the posterior's `likelihood` reads it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.mixture.data.encoding import INTERCEPT
from bayesclust.mixture.posterior.groups import PosteriorGroups
from bayesclust.mixture.posterior.likelihood import (
    CauseCopies,
    Contribution,
    Factors,
    InGroups,
    Members,
    Rows,
    Subjects,
)
from frequentist.arrays import Array
from frequentist.mixture.membership import Inheritance, Locus, Regression
from frequentist.mixture.sample import Sample
from frequentist.outcome import Outcome
from frequentist.pedigree.peeling import IMPOSSIBLE, Peeling
from frequentist.survival.histories import is_first_row, subjects_of
from frequentist.survival.ties import Units


def in_levels(groups: PosteriorGroups, rows: Array, cause: Array) -> tuple[InGroups, ...]:
    """Return the sampled groupings of these `rows` of the encoding, each at risk of a `cause`."""
    return tuple(InGroups(values=own.values[rows], place=cause * len(own) + own.group[rows]) for own in groups.sampled)


@dataclass(frozen=True)
class Pieces:
    """A sample's rows, cut into periods and copied for each cause.

    Attributes
    ----------
    recorded, sample
        The pieces' outcome, with each coarse time as an interval; and the stacked sample of that.
    cluster_of_source, person_of_source : (rows before they were cut,)
        The second is None unless the model is of families.
    splines, groups
    """

    recorded: Outcome
    sample: Sample
    cluster_of_source: Array
    person_of_source: Array | None
    splines: LogTimeSplines
    groups: PosteriorGroups

    @classmethod
    def of(
        cls,
        sample: Sample,
        units: Units | None,
        cluster: Array,
        person: Array | None,
        splines: LogTimeSplines,
        groups: PosteriorGroups,
    ) -> "Pieces":
        """Cut a `sample` at its periods, whose events lie in any `units` of time."""
        pieces = replace(sample, population=None).in_periods()
        recorded = replace(
            pieces.outcome, entry=None if pieces.outcome.entry is None else np.maximum(pieces.outcome.start, 0.0)
        )
        recorded = recorded if units is None else units.as_intervals(recorded)
        return cls(recorded, replace(pieces, outcome=recorded).stacked(), cluster, person, splines, groups)

    @property
    def source(self) -> Array:
        """The row that each came from."""
        assert self.sample.source is not None
        return self.sample.source

    @cached_property
    def cluster(self) -> Array:
        """Each row's cluster."""
        return self.cluster_of_source[self.source]

    @cached_property
    def _piece(self) -> Array:
        """The piece that each row is a copy of."""
        return np.nonzero(self.sample.at_risk_of(self.recorded))[1]

    @cached_property
    def _is_first(self) -> Array:
        return is_first_row(self.recorded)[self._piece]

    @cached_property
    def _log_membership(self) -> Array:
        return np.log(np.maximum(self.sample.membership.T, 1e-300))

    def _rows(self, factor: Contribution, time: Array, chosen: Array, subject: Array | None) -> Rows:
        sample = self.sample
        source = self.source[chosen]
        on_grid = self.groups.on_grid
        return Rows(
            factor=factor,
            basis=self.splines.values(time[chosen]),
            design=sample.design[chosen],
            offset=None if sample.offset is None else sample.expected_offset()[chosen],
            baseline=sample.baseline[chosen] if sample.n_baselines > 1 else None,
            cause=None if sample.cause_index is None else sample.cause_index[chosen],
            subject=None if subject is None else subject[chosen],
            cluster=self.cluster[chosen],
            log_membership=self._log_membership[:, chosen],
            grid_values=None if on_grid is None or on_grid.terms == [INTERCEPT] else on_grid.values[source],
            in_levels=in_levels(self.groups, source, sample.baseline[chosen] // sample.n_strata),
            person=None if self.person_of_source is None else self.person_of_source[source],
        )

    def _outcomes(self, is_chosen: Array, subject: Array | None) -> list[Rows]:
        """Return the exact events, censorings, starts of later spells and intervals of the rows that are chosen."""
        outcome = self.sample.outcome
        n_causes = self.sample.n_causes
        # Every cause's copy of a row whose event lies in an interval is at risk for a part of that.
        between = self.recorded.is_interval[self._piece]
        # Survival to time 0 is certain, so a censoring or an entry there adds nothing.
        plain: list[tuple[Contribution, Array, Array]] = [
            ("density", outcome.time, is_chosen & outcome.is_exact),
            ("survival", outcome.time, is_chosen & outcome.censored & ~between & (outcome.time > 0)),
            ("inverse survival", outcome.start, is_chosen & ~self._is_first & (outcome.start > 0)),
        ]
        found = [self._rows(factor, time, rows, subject) for factor, time, rows in plain if rows.any()]
        between &= is_chosen
        if not between.any():
            return found
        upper = self.recorded.upper[self._piece]
        has_left_end = outcome.lower[between] > 0
        left_basis = self.splines.values(np.where(has_left_end, outcome.lower[between], upper[between]))
        falls = self._rows("interval", upper, between, subject)
        if n_causes > 1:
            events, event = np.unique(self._piece[between], return_inverse=True)
            copies = CauseCopies(
                event=event,
                is_own=outcome.event[between].astype(float),
                n_events=np.array(len(events)),
            )
            falls = replace(falls, copies=copies)
        return [*found, replace(falls, left_basis=left_basis, has_left_end=has_left_end.astype(float))]

    def _members(
        self, inheritance: Inheritance, has_terms: Array, *, of_conditions: bool
    ) -> tuple[Subjects | Members, Array]:
        relatives = self.sample.relatives
        assert relatives is not None
        locus = Locus(relatives, inheritance, relatives.member[has_terms], only_probands=of_conditions)
        cluster_of_family = np.zeros(locus.n_families, int)
        cluster_of_family[relatives.family] = self.cluster
        member = np.zeros(len(has_terms), int)
        people, person = np.unique(locus.place, return_inverse=True)
        families = locus.tree.family[people]
        if not inheritance.is_modelled and len(np.unique(families)) == len(people):
            # With one person in each family, as a lone proband is, the sum over their relatives has no parameter.
            chances = inheritance.to_subgroups @ locus.of_tests().chances()[:, people, 0]
            member[has_terms] = person
            alone = Subjects(
                cluster=cluster_of_family[families],
                log_membership=np.where(chances > 0, np.log(np.maximum(chances, 1e-300)), IMPOSSIBLE),
                n_subjects=np.array(len(people)),
            )
            return alone, member
        peeling = Peeling.of(locus.tree, with_descents=True)
        members = Members(
            stages=peeling.stages,
            cluster=cluster_of_family[peeling.family],
            subgroup=inheritance.subgroup,
            log_prior=locus.log_prior(0.5 if inheritance.is_estimated else inheritance.frequency),
            is_founder=1.0 * locus.tree.is_founder,
            log_constant=np.bincount(cluster_of_family, locus.log_constant()),
            n_subjects=np.array(len(locus.tree)),
        )
        member[has_terms] = locus.place
        return members, member

    def _subjects(self, has_terms: Array, *, of_conditions: bool) -> tuple[Subjects | Members | None, Array | None]:
        """Return those among whom the subgroups are summed out, and each row's number among them."""
        sample = self.sample
        model = sample.membership_model
        if isinstance(model, Inheritance):
            return self._members(model, has_terms, of_conditions=of_conditions)
        subject = subjects_of(sample.outcome)
        _, row = np.unique(subject, return_index=True)
        subjects = Subjects(
            cluster=self.cluster[row], log_membership=self._log_membership[:, row], n_subjects=np.array(len(row))
        )
        if isinstance(model, Regression):
            is_seen = sample.given[row] | (not of_conditions)
            log_membership = IMPOSSIBLE * (~model.may_be[row].T & is_seen)
            return replace(subjects, log_membership=log_membership, design=model.design[row]), subject
        return (subjects, subject) if len(row) < len(sample) else (None, None)

    def outcomes(self) -> Factors:
        """Return everyone's outcomes."""
        given = self.sample.given
        subjects, subject = self._subjects(np.ones(len(given), bool), of_conditions=False)
        return Factors(rows=(*self._outcomes(~given, subject), *self._outcomes(given, subject)), subjects=subjects)

    def conditions(self) -> Factors | None:
        """Return the outcomes that are given and the others' entries, if there are any."""
        given = self.sample.given
        enters_late = self._is_first & (self.sample.outcome.start > 0) & ~given
        if not (given | enters_late).any():
            return None
        subjects, subject = self._subjects(given | enters_late, of_conditions=True)
        entries = [self._rows("survival", self.sample.outcome.start, enters_late, subject)] if enters_late.any() else []
        rows = (*entries, *self._outcomes(given, subject))
        return Factors(rows=rows, subjects=subjects) if rows else None

    def event_basis_derivatives(self) -> Array | None:
        """Return the splines' derivatives at the exact events that are not given."""
        is_counted = self.sample.outcome.is_exact & ~self.sample.given
        return self.splines.derivatives(self.sample.outcome.time[is_counted]) if is_counted.any() else None

    def log_constant(self, unit_of_source: Array, n_units: int, *, has_units: bool) -> Array:
        """Return what turns each unit's density of log times into one of times."""
        outcome = self.sample.outcome
        unit = unit_of_source[self.source]
        exact = outcome.is_exact & ~self.sample.given
        found = -np.bincount(unit[exact], np.log(outcome.time[exact]), n_units).astype(float)
        if has_units:
            # Probability per unit of time is a density too, so LOO can compare this with a posterior of exact times.
            between = outcome.is_interval & ~self.sample.given
            found -= np.bincount(unit[between], np.log((outcome.upper - outcome.lower)[between]), n_units)
        return found
