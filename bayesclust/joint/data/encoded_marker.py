"""One marker's visits, checked, standardised and sorted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import hash_by_group
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.random_terms import random_design
from bayesclust.data.formula.smooths import SmoothForm
from bayesclust.data.outcome import SINGLE_PRECISION, TIE_TOLERANCE
from bayesclust.data.whitening import whiten
from bayesclust.joint.data.curves import is_whitened
from bayesclust.joint.data.formulas import Formulas
from bayesclust.joint.data.groups import Groups
from bayesclust.joint.data.marker_coding import MarkerCoding, Measurements, read_levels, read_measurements, visit_times
from bayesclust.joint.data.specification import JointSpecification
from frequentist.arrays import Array
from frequentist.joint.visits import Visits
from frequentist.outcome import Outcome

EFFECTS_LIMIT = "random effects in a joint model"
# Visits that all fall within this share of follow-up are probably in another unit.
SUSPECT_VISIT_SPAN = 0.1
# If more of the late entrants' visits than this share come before entry, they probably have another origin.
SUSPECT_SHARE_BEFORE_ENTRY = 0.9


@dataclass(frozen=True, kw_only=True)
class EncodedMarker:
    """A marker's `visits` as an ungrouped cohort has them, sorted by subject and time, with their `coding`.

    Attributes
    ----------
    measured, times : (visits,)
        The same visits in the user's units. An ordinal marker's values number its levels.
    order : (visits,)
        The position of each among the user's complete visits.
    index
        The user's index of those.
    """

    formulas: Formulas
    coding: MarkerCoding
    visits: Visits
    measured: Measurements
    times: Array
    order: Array
    index: pd.Index

    @property
    def name(self) -> str:
        """The marker, as the user wrote it."""
        return self.formulas.marker_name

    @property
    def hashes(self) -> Array:
        """A hash of each subject's measurements: (subjects,)."""
        return hash_by_group([self.measured.values, self.measured.trials], self.visits.subject, self.visits.n_subjects)

    @property
    def levels(self) -> Array:
        """Roughly each subject's mean linear predictor, or NaN if they have no visit: (subjects,)."""
        visits = self.visits
        trials = visits.sum_by_subject(visits.trials)
        # Half a trial at the overall mean keeps the link finite.
        overall = visits.values.sum() / visits.trials.sum()
        means = (visits.sum_by_subject(visits.values) + overall / 2) / (trials + 0.5)
        if not visits.family.is_graded:
            means = np.array([visits.family.link(mean) for mean in means])
        return np.where(trials > 0, means, np.nan)

    @property
    def log_jacobian(self) -> Array:
        """Each subject's log density in standardised units minus that in the user's units: (subjects,)."""
        return np.bincount(self.visits.subject, minlength=self.visits.n_subjects) * np.log(self.coding.unit)


def encode_marker(
    specification: JointSpecification, number: int, groups: Groups, smooths: SmoothForm, choices: Choices
) -> EncodedMarker:
    """Encode the marker of this `number`."""
    formulas = specification.formulas[number]
    family = specification.families[number]
    table = specification.tables.visits[number]
    labels = np.array(specification.tables.labels, dtype=object)
    subject = np.asarray(table.columns[formulas.id], dtype=int)

    levels = choices.value("levels", lambda: read_levels(formulas, table)) if family.is_graded else []
    family = family.with_levels(tuple(map(str, levels)))
    fixed = Design(
        formulas.marker,
        table,
        choices.within("longitudinal"),
        intercept="absorbed" if family.is_graded else "as written",
        smooths=smooths,
    )
    random = random_design(formulas.random, table, choices, EFFECTS_LIMIT)
    if family.is_graded:
        # The thresholds stand for an intercept, with which no term may be collinear.
        columns = np.flatnonzero(is_whitened(fixed))
        names = ["Intercept", *(fixed.names[column] for column in columns)]
        whiten(np.column_stack([np.ones(len(table)), fixed.values[:, columns]]), names)
    elif not fixed.names:
        raise DataError("The outcome's formula has no fixed terms. Keep at least the intercept.")
    measured = read_measurements(formulas, family, table, labels[subject], levels=levels)
    if np.ptp(measured.values / measured.trials) == 0:
        raise DataError(f"The outcome {formulas.marker_name!r} is the same at every visit.")
    of_groups = groups.terms_of(formulas.of_groups, table, choices)
    coding = MarkerCoding.choose(family, fixed, random, of_groups, measured.values, choices, levels)

    times = visit_times(formulas, table)
    _refuse_late_visits(formulas, times, specification.follow_up.endings.time[subject], labels[subject])
    order = np.lexsort([measured.values, times, subject])
    return EncodedMarker(
        formulas=formulas,
        coding=coding,
        visits=coding.own_visits(measured, subject, len(labels), order),
        measured=Measurements(measured.values[order], measured.trials[order]),
        times=times[order],
        order=order,
        index=table.index,
    )


def _refuse_late_visits(formulas: Formulas, times: Array, ends: Array, ids: Array) -> None:
    late = times > ends * (1 + TIE_TOLERANCE)
    if late.any():
        raise DataError(
            f"Ids {listing(ids[late])} have visits after their follow-up ends. Check that "
            f"{formulas.visit_time!r} and the survival times share a unit and an origin, or remove those visits."
        )


def visit_time_warnings(marker: EncodedMarker, entry: Array, outcome: Outcome) -> list[FitWarning]:
    """Warn if a marker's visit times probably have another unit or origin than follow-up. `entry` is (subjects,)."""
    name = marker.formulas.visit_time
    if name is None:
        return []
    last_visit = marker.times.max()
    last_followed = outcome.time.max()
    visit_entry = entry[marker.visits.subject]
    is_before_entry = marker.times[visit_entry > 0] < visit_entry[visit_entry > 0] * (1 - SINGLE_PRECISION)
    if is_before_entry.sum() > SUSPECT_SHARE_BEFORE_ENTRY * len(is_before_entry):
        return [
            DataWarning(
                f"Of the late entrants' visits of {marker.name!r}, {is_before_entry.mean():.0%} come before their"
                f" entry. Check that {name!r} and the survival times have the same origin: if follow-up is in ages, the"
                " visits must be too."
            )
        ]
    if 0 < last_visit < SUSPECT_VISIT_SPAN * last_followed:
        return [
            DataWarning(
                f"The last visit is at {last_visit:g}, and follow-up runs to {last_followed:g}. Check that "
                f"{name!r} and the survival times are in the same unit."
            )
        ]
    return []
