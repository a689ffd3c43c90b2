"""The times and landmarks that a prediction is asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import numbers
from bayesclust._problems import DataError, DataWarning, ExtrapolationWarning, listing, warn
from bayesclust.data.frames import read_table
from bayesclust.data.outcome import TIE_TOLERANCE, as_times
from frequentist.arrays import Array


@dataclass(frozen=True)
class Query:
    """`times` is rows by times. `landmark` has a value for each row, or is None."""

    times: Array
    landmark: Array | None

    def take(self, rows: Any) -> "Query":
        """Return these rows."""
        return Query(self.times[rows], None if self.landmark is None else self.landmark[rows])

    def with_landmark(self) -> Array:
        """Return each row's landmark, or 0, and then its times, none before the landmark."""
        start = np.zeros(len(self.times)) if self.landmark is None else self.landmark
        return np.column_stack([start, np.maximum(self.times, start[:, None])])

    def keys(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Repeat each row's keys for its times."""
        count = self.times.shape[1]
        keys = rows.iloc[np.repeat(np.arange(len(rows)), count)].assign(time=self.times.ravel())
        return keys if self.landmark is None else keys.assign(landmark=np.repeat(self.landmark, count))


def read_query(frame: pd.DataFrame, times: Any, landmark: Any, horizon: Any, default: Array) -> Query:
    """Check the arguments. A landmark is a number, one for each row, or a column's name."""
    if isinstance(landmark, str):
        landmark = as_times(landmark, read_table(frame, [landmark], table="new_data", drop=False).columns[landmark])
    elif landmark is not None:
        if isinstance(landmark, pd.Series) and landmark.index.is_unique and frame.index.isin(landmark.index).all():
            landmark = landmark.loc[frame.index]
        landmark = numbers("landmark", landmark, 0.0)
        if len(landmark) not in (1, len(frame)):
            raise DataError(
                f"landmark must be one number, or one for each of the {len(frame)} rows; found {len(landmark)}."
            )
        landmark = np.broadcast_to(landmark, len(frame))
    if horizon is None:
        shared = default if times is None else numbers("times", times, 0.0)
        return Query(np.tile(shared, (len(frame), 1)), landmark)
    if landmark is None or times is not None:
        raise DataError("horizon counts from a landmark: give it with landmark=, and without times=.")
    return Query(landmark[:, None] + numbers("horizon", horizon, 0.0), landmark)


def warn_before_landmark(query: Query) -> None:
    """Warn of times that come before their landmark."""
    if query.landmark is not None and (early := query.times < query.landmark[:, None] * (1 - TIE_TOLERANCE)).any():
        warn(
            DataWarning(
                f"{early.any(axis=1).sum()} rows have a landmark after times {listing(query.times[early])}, so their"
                " risk by then is 0 by assumption. Give an earlier landmark=, or use horizon=."
            )
        )


def warn_past_follow_up(times: Array, last: float, where: str = "") -> None:
    """Warn of times after the last one observed."""
    late = times[times > last * (1 + TIE_TOLERANCE)]
    if len(late):
        warn(
            ExtrapolationWarning(
                f"Follow-up{where} ends at {last:g}, so the data say nothing about times {listing(late)}."
            )
        )


def spread_of_events(time: Array, event: Array, count: int = 8) -> Array:
    """Return event times that span the middle of their distribution."""
    return np.unique(np.quantile(time[event], np.linspace(0.2, 0.9, count), method="inverted_cdf"))
