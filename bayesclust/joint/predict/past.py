"""What is known of new subjects' events up to their landmarks, where follow-up goes on after an event."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust.data.frames import read_table
from bayesclust.data.outcome import SINGLE_PRECISION, read_outcome
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.data.follow_up import is_first_row, is_last_row
from frequentist.arrays import Array
from frequentist.joint.visits import rows_of


@dataclass(frozen=True)
class Past:
    """Each event's `subject`, `time` and `cause`, and the `state` that it leads to, sorted by subject and time."""

    subject: Array
    time: Array
    cause: Array
    state: Array

    @classmethod
    def read(
        cls, encoding: JointEncoding, rows: pd.DataFrame, subject: Array, landmarks: Array, labels: Array
    ) -> "Past | None":
        """Read `rows` that are sorted by `subject` and start. None if they have no outcome, or it cannot go on."""
        columns = encoding.outcome_columns
        course = encoding.course
        if course is None or not set(columns.formula.response_columns) <= set(rows.columns):
            return None
        table = read_table(rows, columns.formula.response_columns, table="new_data", drop=False)
        outcome = read_outcome(columns.formula, table, options=columns.options, fitted=columns.fitted)
        outcome = replace(outcome, subject=subject)
        is_late = outcome.start[is_first_row(subject)] > 0
        if is_late.any() and not encoding.cohort.entry.any():
            raise DataError(
                f"The rows of ids {listing(labels[is_late])} start after 0, so their earlier events are unknown. Give"
                " all their rows, or only their covariates."
            )
        if course.transitions is not None:
            outcome = course.transitions.follow(outcome, columns.options.cause_names, rows.index)
        seen = outcome.event & (outcome.time <= landmarks[subject] * (1 + SINGLE_PRECISION))
        cause = outcome.cause[seen]
        past = cls(subject[seen], outcome.time[seen], cause, course.moves.target[cause - 1])
        if (has_ended := ~np.isin(past.state, course.moves.transient)).any():
            raise DataError(
                f"Ids {listing(labels[past.subject[has_ended]])} have had a final event by the landmark, so there is"
                " nothing to predict. Leave them out, or give an earlier landmark."
            )
        return replace(past, time=np.minimum(past.time, landmarks[past.subject]))

    def states(self, n_subjects: int) -> Array:
        """Return each subject's state after their events."""
        found = np.zeros(n_subjects, int)
        is_last = is_last_row(self.subject)[: len(self.subject)]
        found[self.subject[is_last]] = self.state[is_last]
        return found

    def entries(self, n_subjects: int) -> Array:
        """Return the time at which each subject entered that state."""
        found = np.zeros(n_subjects)
        np.maximum.at(found, self.subject, self.time)
        return found

    def take(self, subjects: Array) -> "Past":
        """Return these subjects' events, with the subjects numbered in that order."""
        events, subject = rows_of(subjects, self.subject)
        return Past(subject, self.time[events], self.cause[events], self.state[events])
