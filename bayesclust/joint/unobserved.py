"""Stretches of time of which the data say nothing: those with no event, and those outside follow-up."""

import numpy as np
import pandas as pd

from bayesclust._problems import ExtrapolationWarning, listing, warn
from bayesclust.data.outcome import TIE_TOLERANCE
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.joint.either import EitherEncoding
from frequentist.arrays import Array


def blank_eventless_windows(table: pd.DataFrame, is_eventless: Array) -> None:
    """Remove the error and the interval from the marked rows of `table`, whose hazard is estimated as exactly 0.

    Every draw agrees on that 0, so the interval would have no width, though the hazard is not known to be 0.
    """
    for column in ("se", "lower", "upper"):
        table[column] = table[column].mask(is_eventless)


def warn_of_eventless_windows(rows: pd.DataFrame, start: str) -> None:
    """Warn of a table's `rows` that have no event of the data between the `start`, in words, and their time."""
    if len(rows):
        of_cause = f" of {listing(rows['cause'].unique())}" if "cause" in rows else ""
        warn(
            ExtrapolationWarning(
                f"The data have no event{of_cause}, for such subjects, between {start} and times"
                f" {listing(np.unique(rows['time']))}. The hazard there is estimated as 0, with no interval. Choose a"
                " window that holds an event time."
            )
        )


def warn_before_follow_up(encoding: EitherEncoding, landmarks: Array) -> None:
    """Warn of `landmarks` before any of the fitted subjects had entered."""
    first_entry = encoding.outcome.start.min()
    early = landmarks[landmarks < first_entry * (1 - TIE_TOLERANCE)]
    if len(early):
        warn(
            ExtrapolationWarning(
                f"Nobody in the data is followed before {first_entry:g}, so they say nothing of the hazard between the"
                f" landmarks {listing(np.unique(early))} and then. Choose a later landmark."
            )
        )


def warn_past_strata(encoding: EitherEncoding, times: Array, stratum: Array) -> None:
    """Warn where a row of `times` (rows, times) runs past the follow-up of that row's `stratum`."""
    labels = encoding.hazard.strata.labels
    for own in np.unique(stratum):
        where = f" in stratum {labels[own]!r}" if len(labels) > 1 else ""
        last = encoding.last_followed(own)
        # The times may be many, and are copied only if they are late.
        is_late = (stratum == own)[:, None] & (times > last)
        warn_past_follow_up(np.unique(times[is_late]), last, where)
