"""The visits at which a marker is to be predicted."""

from dataclasses import dataclass

import numpy as np

from bayesclust.data.columns import as_numbers
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.data.marker_coding import MarkerCoding, read_trials
from bayesclust.joint.predict.new_subjects import NewSubjects, columns_in_rows
from frequentist.arrays import Array, Span
from frequentist.joint.parameters import MarkerSpans


@dataclass(frozen=True, kw_only=True)
class FutureVisits:
    """The marker of this `number`, at each subject's times, in standardised units.

    Attributes
    ----------
    spans
        The marker's share of the parameters.
    fixed, random : (subjects, times, columns)
    offset, trials : (subjects, times)
    """

    number: int
    spans: MarkerSpans
    coding: MarkerCoding
    fixed: Array
    random: Array
    offset: Array
    trials: Array

    @classmethod
    def of(cls, encoding: JointEncoding, new: NewSubjects, number: int) -> "FutureVisits":
        """Carry the subjects' covariates to their times. Those that the hazard reads too follow the subjects' rows."""
        formulas = encoding.markers[number].formulas
        coding = encoding.markers[number].coding
        shape = new.query.times.shape
        subject = np.arange(len(new)).repeat(shape[1])
        table = new.carried[number].take(subject)
        if names := columns_in_rows(encoding, number):
            table = table.with_columns(new.rows.only(names).take(new.rows_in_force().ravel()).columns)
        if formulas.visit_time is not None:
            table = table.with_columns({formulas.visit_time: as_numbers("times", new.query.times.ravel())})

        fixed, random = encoding.hierarchy.marker_designs(number, *coding.designs_at(table), new.groups[subject])
        offset = np.zeros(len(table)) if coding.fixed.offset is None else coding.fixed.offset_at(table) / coding.unit
        # Only a new measurement has its column of trials carried. A mean is for one trial.
        has_trials = not isinstance(formulas.trials, str) or formulas.trials in table.columns
        trials = read_trials(formulas.trials if has_trials else None, table, new.labels[subject])
        return cls(
            number=number,
            spans=encoding.cohort.layout.markers[number],
            coding=coding,
            fixed=fixed.reshape(*shape, fixed.shape[1]),
            random=random.reshape(*shape, random.shape[1]),
            offset=offset.reshape(shape),
            trials=trials.reshape(shape),
        )

    def take(self, subjects: Array | Span, times: Span | None = None) -> "FutureVisits":
        """Return these subjects, at these of their times or at all."""
        kept = (subjects, times or slice(None))
        return FutureVisits(
            number=self.number,
            spans=self.spans,
            coding=self.coding,
            fixed=self.fixed[kept],
            random=self.random[kept],
            offset=self.offset[kept],
            trials=self.trials[kept],
        )

    def predictor(self, beta: Array, effects: Array) -> Array:
        """Return eta (subjects, times, points), at the marker's own `beta` and `effects` (subjects, terms, points)."""
        return (self.fixed @ beta + self.offset)[..., None] + self.random @ effects
