"""Checks that each subject's rows of follow-up make one history."""

import numpy as np

from bayesclust._problems import DataError, listing
from frequentist.arrays import Array
from frequentist.outcome import Outcome


def is_first_row(subject: Array) -> Array:
    """Mark the first row of each run of one subject."""
    return np.append(True, subject[1:] != subject[:-1])


def is_last_row(subject: Array) -> Array:
    """Mark the last row of each run of one subject."""
    return np.append(subject[1:] != subject[:-1], True)


def check_histories(outcome: Outcome, subject: Array, labels: Array) -> None:
    """Check rows that are sorted by `subject` and start. Errors name the subjects' `labels`."""
    is_later_row = ~is_first_row(subject)
    previous_stop = np.roll(outcome.time, 1)
    follows_event = np.roll(outcome.event, 1)

    def refuse(rows: Array, problem: str) -> None:
        if rows.any():
            raise DataError(problem.format(ids=listing(labels[subject[rows]])))

    if outcome.entry is None:
        refuse(
            is_later_row,
            "subjects has more than one row for ids {ids}. Keep one, or give intervals as Surv(start, stop, event).",
        )
    refuse(
        is_later_row & (outcome.start < previous_stop),
        "The follow-up intervals overlap for ids {ids}. Each must start where, or after, the last stops.",
    )
    refuse(
        is_later_row & follows_event,
        "Follow-up goes on after an event for ids {ids}. The model takes one final event for each subject.",
    )
    refuse(
        ~is_later_row & (outcome.start > 0),
        "Follow-up starts after time 0 for ids {ids}. JointModel does not allow for delayed entry: measure time from"
        " entry.",
    )
