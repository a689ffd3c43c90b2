"""The joint model's data as arrays, with the maps back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.data.choices import Choices
from bayesclust.data.design import Design
from bayesclust.data.encoding import Encoding, Source, hash_by_group
from bayesclust.data.frames import Table
from bayesclust.data.outcome import TIE_TOLERANCE, read_outcome, require_features
from bayesclust.data.random_terms import random_design
from bayesclust.data.strata import Strata
from bayesclust.joint.association_coding import AssociationCoding
from bayesclust.joint.follow_up import check_histories, is_first_row, is_last_row
from bayesclust.joint.formulas import Formulas
from bayesclust.joint.hazard_coding import HazardCoding
from bayesclust.joint.marker_coding import MarkerCoding, read_measurements, visit_times
from bayesclust.joint.tables import JointTables
from frequentist.arrays import Array
from frequentist.joint.data import Cohort
from frequentist.joint.families import Family
from frequentist.joint.risk_sets import RiskSets
from frequentist.joint.separation import Separation
from frequentist.joint.time_basis import RoughShapeError
from frequentist.outcome import Feature, Outcome

# Visits that all fall within this share of follow-up are probably in another unit.
SUSPECT_VISIT_SPAN = 0.1


@dataclass(frozen=True)
class JointSpecification:
    """What the user asked for, checked and joined."""

    source: Source
    formulas: Formulas
    tables: JointTables
    family: Family
    association: str | Sequence[str] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class JointEncoding(Encoding):
    """A joint model's data. The base class's `outcome` and `table` have each subject's last row of follow-up.

    Attributes
    ----------
    marker, hazard, association
        The maps between the user's columns and units, and those of the cohort.
    cohort, risk_sets
        What the estimators and the counterpart read.
    visit_order : (visits,)
        Where each of the cohort's visits is among the user's complete visits.
    visit_index
        The user's index of those.
    """

    formulas: Formulas
    marker: MarkerCoding
    hazard: HazardCoding
    association: AssociationCoding
    cohort: Cohort
    risk_sets: RiskSets
    visit_order: Array
    visit_index: pd.Index

    def facts(self) -> dict[str, str]:
        """Return the lines that describe the model above a table."""
        return super().facts() | {"Family": self.marker.family.name}

    def unit_outcomes(self) -> Array:
        """Return a hash of each subject's follow-up and measurements."""
        cohort = self.cohort
        n_subjects = len(self.unit_labels)
        entry = cohort.outcome.start[is_first_row(cohort.row_subject)]
        follow_up = hash_by_group([entry, self.outcome.time, self.outcome.cause], self.unit_of_row, n_subjects)
        measured = read_measurements(self.formulas, self.marker.family, self.marker.fixed.table, cohort.marker.subject)
        visits = [measured.values[self.visit_order], measured.trials[self.visit_order]]
        return follow_up + hash_by_group(visits, cohort.marker.subject, n_subjects)

    @property
    def subject_index(self) -> pd.Index:
        """The subjects' ids, in the cohort's order."""
        return pd.Index(self.unit_labels, name=self.formulas.id)

    @cached_property
    def separation(self) -> Separation:
        """The directions in which a fit's coefficients are infinite."""
        return Separation.of(self.cohort)

    def last_followed(self, stratum: int) -> float:
        """Return the time at which a stratum's follow-up ends."""
        return float(self.cohort.outcome.time[self.cohort.stratum == stratum].max())


def encode(specification: JointSpecification, choices: Choices) -> JointEncoding:
    """Check the data, standardise them, and sort them by subject and time."""
    formulas = specification.formulas
    visits = specification.tables.visits
    rows = specification.tables.follow_up
    labels = np.array(specification.tables.labels, dtype=object)
    visit_subject = np.asarray(visits.columns[formulas.id], dtype=int)

    fixed = Design(formulas.marker, visits, choices.within("longitudinal"))
    covariates = Design(formulas.survival, rows, choices.within("survival"), intercept="absorbed")
    random = random_design(formulas.random, visits, choices)
    if not fixed.names:
        raise DataError("The outcome's formula has no fixed terms. Keep at least the intercept.")
    measurements = read_measurements(formulas, specification.family, visits, labels[visit_subject])
    if np.ptp(measurements.values / measurements.trials) == 0:
        raise DataError(f"The outcome {formulas.marker_name!r} is the same at every visit.")

    marker = MarkerCoding.choose(specification.family, fixed, random, measurements.values, choices)
    strata = Strata.choose(formulas.survival.strata, rows, choices)
    stratum = strata.of(rows)
    hazard = HazardCoding.choose(covariates, strata, stratum, choices)
    association = AssociationCoding.choose(specification.association, marker, visits, formulas.visit_time)

    follow_up = _read_follow_up(formulas, rows, labels)
    subjects = rows.take(follow_up.last_rows)
    times = visit_times(formulas, visits)
    _refuse_late_visits(formulas, times, follow_up.endings.time[visit_subject], labels[visit_subject])
    visit_order = np.lexsort([measurements.values, times, visit_subject])
    cohort = Cohort(
        marker=marker.own_marker(measurements, visit_subject, len(labels), visit_order),
        outcome=follow_up.outcome,
        covariates=hazard.standardise(covariates.values[follow_up.order]),
        stratum=stratum[follow_up.order],
        association=association.own_association(visit_subject, subjects, follow_up.endings),
    )
    risk_sets = _risk_sets(cohort)
    return JointEncoding(
        source=specification.source,
        choices=choices,
        outcome=follow_up.endings,
        table=subjects,
        time_name=formulas.survival.time_name,
        designs={"longitudinal": fixed, "survival": covariates},
        counts=_counts(cohort),
        unit_labels=specification.tables.labels,
        doubts=(*_strata_without_events(strata, cohort, risk_sets), *_visits_in_another_unit(formulas, times, cohort)),
        formulas=formulas,
        marker=marker,
        hazard=hazard,
        association=association,
        cohort=cohort,
        risk_sets=risk_sets,
        visit_order=visit_order,
        visit_index=visits.index,
    )


@dataclass(frozen=True)
class _FollowUp:
    """The rows' `outcome`, sorted by subject and start, and each subject's ending.

    `order` (rows,) and `last_rows` (subjects,) say where those are in the user's table.
    """

    outcome: Outcome
    order: Array
    endings: Outcome
    last_rows: Array


def _read_follow_up(formulas: Formulas, rows: Table, labels: Array) -> _FollowUp:
    subject = np.asarray(rows.columns[formulas.id], dtype=int)
    given = replace(read_outcome(formulas.survival, rows, labels[subject]), subject=subject)
    # Entries are taken as the starts of a history's later rows. `check_histories` refuses a first row that is late.
    require_features(given, "JointModel", takes={Feature.ENTRY, Feature.HISTORIES})
    order = np.lexsort([given.start, subject])
    outcome = given.take(order)
    check_histories(outcome, subject[order], labels)
    last_rows = order[is_last_row(subject[order])]
    endings = replace(given.take(last_rows), entry=None, subject=None)
    return _FollowUp(outcome, order, endings, last_rows)


def _refuse_late_visits(formulas: Formulas, times: Array, ends: Array, ids: Array) -> None:
    late = times > ends * (1 + TIE_TOLERANCE)
    if late.any():
        raise DataError(
            f"Ids {listing(ids[late])} have visits after their follow-up ends. Check that "
            f"{formulas.visit_time!r} and the survival times share a unit and an origin, or remove those visits."
        )


def _risk_sets(cohort: Cohort) -> RiskSets:
    try:
        return RiskSets(cohort)
    except (RoughShapeError, DataError) as error:
        raise DataError(
            f"Could not put the random terms in the hazard: {error}. Leave that term out of association=."
        ) from error


def _counts(cohort: Cohort) -> dict[str, int]:
    counts = {"subjects": cohort.n_subjects, "visits": len(cohort.marker), "events": int(cohort.outcome.event.sum())}
    n_unseen = cohort.n_subjects - len(np.unique(cohort.marker.subject))
    if n_unseen:
        counts["subjects with no visit"] = n_unseen
    return counts


def _strata_without_events(strata: Strata, cohort: Cohort, risk_sets: RiskSets) -> list[FitWarning]:
    eventless = [strata.labels[stratum] for stratum in np.setdiff1d(cohort.stratum, risk_sets.stratum)]
    if not eventless:
        return []
    return [
        DataWarning(
            f"Stratum {listing(eventless)} has no events. It is kept, and a fit gives it a baseline hazard of zero."
        )
    ]


def _visits_in_another_unit(formulas: Formulas, times: Array, cohort: Cohort) -> list[FitWarning]:
    last_visit = times.max()
    last_followed = cohort.outcome.time.max()
    if not 0 < last_visit < SUSPECT_VISIT_SPAN * last_followed:
        return []
    return [
        DataWarning(
            f"The last visit is at {last_visit:g}, and follow-up runs to {last_followed:g}. Check that "
            f"{formulas.visit_time!r} and the survival times are in the same unit."
        )
    ]
