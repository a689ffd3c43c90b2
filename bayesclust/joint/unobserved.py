"""Windows of time in which the data have no event."""

import numpy as np
import pandas as pd

from bayesclust._problems import ExtrapolationWarning, listing, warn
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
