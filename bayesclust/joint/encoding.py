"""The data of the paper's joint model as arrays, with the maps back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.data.changing import Changing
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import Encoding, hash_by_group
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.strata import Strata
from bayesclust.joint.association_coding import AssociationCoding
from bayesclust.joint.encoded_marker import EncodedMarker, encode_marker, visits_on_another_clock
from bayesclust.joint.follow_up import GivenRows, is_first_row
from bayesclust.joint.formulas import Formulas
from bayesclust.joint.hazard_coding import HazardCoding
from bayesclust.joint.marker_coding import MarkerCoding
from bayesclust.joint.specification import JointSpecification
from frequentist.arrays import Array
from frequentist.joint.data import Cohort, Marker
from frequentist.joint.risk_sets import RiskSets
from frequentist.joint.separation import Separation
from frequentist.joint.time_basis import RoughShapeError


@dataclass(frozen=True, kw_only=True, eq=False)
class JointEncoding(Encoding):
    """A joint model's data. The base class's `outcome` and `table` have each subject's last row of follow-up.

    Attributes
    ----------
    marker, hazard, association
        The maps between the user's columns and units, and those of the cohort.
    cohort, risk_sets
        What the estimators and the counterpart read.
    encoded_marker
        The visits, with their places in the user's frame.
    """

    formulas: Formulas
    marker: MarkerCoding
    hazard: HazardCoding
    association: AssociationCoding
    cohort: Cohort
    risk_sets: RiskSets
    encoded_marker: EncodedMarker

    def facts(self) -> dict[str, str]:
        """Return the lines that describe the model above a table."""
        return super().facts() | {"Family": self.marker.family.name}

    def own_rows(self) -> pd.DataFrame:
        """Return the rows of follow-up, with the columns of any associated terms that only the visits were given."""
        rows = super().own_rows()
        first_visits = self.source.tables[0].frame().groupby(self.formulas.id).first()
        lacking = [name for name in self.association.subject_columns if name not in rows]
        return rows.assign(**{name: rows[self.formulas.id].map(first_visits[name]) for name in lacking})

    def unit_outcomes(self) -> Array:
        """Return a hash of each subject's follow-up and measurements."""
        cohort = self.cohort
        n_subjects = len(self.unit_labels)
        entry = cohort.outcome.start[is_first_row(cohort.row_subject)]
        follow_up = hash_by_group([entry, self.outcome.time, self.outcome.cause], self.unit_of_row, n_subjects)
        return follow_up + self.encoded_marker.hashes

    @property
    def subject_index(self) -> pd.Index:
        """The subjects' ids, in the cohort's order."""
        return pd.Index(self.unit_labels, name=self.formulas.id)

    @property
    def markers(self) -> Sequence[EncodedMarker]:
        """The one marker, as a general model lists its own."""
        return [self.encoded_marker]

    @property
    def marker_keys(self) -> Sequence[str | None]:
        """The marker's key in a table, which has no such column."""
        return [None]

    @property
    def effect_unit(self) -> Array:
        """The size, in the user's units, of a standardised 1 in each random effect: (terms,)."""
        return self.marker.effect_unit

    @cached_property
    def separation(self) -> Separation:
        """The directions in which a fit's coefficients are infinite."""
        return Separation.of(self.cohort)

    @cached_property
    def given_rows(self) -> GivenRows:
        """What the rows of follow-up show as they were given."""
        return GivenRows.of(self.outcome_columns, self.hazard.strata, self.markers[0].formulas.id)

    @cached_property
    def changing(self) -> Changing:
        """The covariates that change between a subject's rows."""
        return self.given_rows.changing


def encode(specification: JointSpecification, choices: Choices) -> JointEncoding:
    """Check the data, standardise them, and sort them by subject and time."""
    formulas = specification.formulas[0]
    visits = specification.tables.visits[0]
    rows = specification.tables.follow_up
    encoded = encode_marker(specification, 0, choices, "random terms")
    marker = encoded.coding
    covariates = Design(formulas.survival, rows, choices.within("survival"), intercept="absorbed")

    strata = Strata.choose(formulas.survival.strata, rows, choices)
    stratum = strata.of(rows)
    hazard = HazardCoding.choose(covariates, strata, stratum, choices)
    association = AssociationCoding.choose(specification.association, marker, visits, formulas)

    follow_up = specification.follow_up
    subjects = rows.take(follow_up.last_rows)
    visit_subject = np.asarray(visits.columns[formulas.id], dtype=int)
    cohort = Cohort(
        marker=Marker.of(encoded.visits),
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
        outcome_columns=specification.outcome_columns,
        time_name=formulas.survival.time_name,
        designs={"longitudinal": marker.fixed, "survival": covariates},
        counts=_counts(cohort),
        unit_labels=specification.tables.labels,
        doubts=(
            *_strata_without_events(strata, cohort, risk_sets),
            *visits_on_another_clock(encoded, follow_up.entry, cohort.outcome),
        ),
        formulas=formulas,
        marker=marker,
        hazard=hazard,
        association=association,
        cohort=cohort,
        risk_sets=risk_sets,
        encoded_marker=encoded,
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
