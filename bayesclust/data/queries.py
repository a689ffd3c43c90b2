"""The times and landmarks that a prediction is asked for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import numbers
from bayesclust._problems import DataError, DataWarning, ExtrapolationWarning, listing, warn
from bayesclust._types import Numbers
from bayesclust.data.frames import read_table
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import TIE_TOLERANCE, as_times
from frequentist.arrays import Array, Span


def check_prediction_size(n_values: int) -> None:
    """Refuse a prediction whose table would have more rows than the limit."""
    check_limit("values in a prediction", n_values, "Predict for fewer rows or times at once.")


@dataclass(frozen=True)
class Query:
    """`times` is rows by times. `landmark` has a value for each row, or is None."""

    times: Array
    landmark: Array | None

    @classmethod
    def of_all(cls, n_rows: int, times: Array, landmark: Array | None = None) -> "Query":
        """Return a query with the same `times` for each of `n_rows` rows."""
        check_prediction_size(n_rows * len(times))
        return cls(np.broadcast_to(times, (n_rows, len(times))), landmark)

    def take(self, rows: Array | Span) -> "Query":
        """Return these rows, which may be repeated."""
        if not isinstance(rows, slice):
            check_prediction_size(len(rows) * self.times.shape[1])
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


def read_query(
    frame: pd.DataFrame, times: Numbers | None, landmark: Numbers | str | None, horizon: Numbers | None, default: Array
) -> Query:
    """Check the arguments, for the rows of `frame`. With neither `times` nor `horizon`, the times are `default`."""
    landmarks = None if landmark is None else _read_landmarks(frame, landmark)
    if horizon is None:
        shared = default if times is None else numbers("times", times, 0.0)
        return Query.of_all(len(frame), shared, landmarks)
    if landmarks is None or times is not None:
        raise DataError("horizon counts from a landmark: give it with landmark=, and without times=.")
    horizons = numbers("horizon", horizon, 0.0)
    check_prediction_size(len(frame) * len(horizons))
    return Query(landmarks[:, None] + horizons, landmarks)


def _read_landmarks(frame: pd.DataFrame, landmark: Numbers | str) -> Array:
    """Return each row's landmark, from a column's name, one number, or one for each row."""
    if isinstance(landmark, str):
        return as_times(landmark, read_table(frame, [landmark], table="new_data", drop=False).columns[landmark])
    if isinstance(landmark, pd.Series) and landmark.index.is_unique and frame.index.isin(landmark.index).all():
        landmark = landmark.loc[frame.index]
    values = numbers("landmark", landmark, 0.0)
    if len(values) not in (1, len(frame)):
        raise DataError(f"landmark must be one number, or one for each of the {len(frame)} rows; found {len(values)}.")
    return np.broadcast_to(values, len(frame))


def warn_before_landmark(query: Query) -> None:
    """Warn of times that come before their landmark."""
    if query.landmark is None:
        return
    early = query.times < query.landmark[:, None] * (1 - TIE_TOLERANCE)
    if early.any():
        warn(
            DataWarning(
                f"{early.any(axis=1).sum()} rows have a landmark after times {listing(query.times[early])}, so their"
                " risk by then is 0 by assumption. Give an earlier landmark=, or use horizon=."
            )
        )


def warn_past_follow_up(times: Array, last: float) -> None:
    """Warn of times after the last one observed."""
    late = times[times > last * (1 + TIE_TOLERANCE)]
    if len(late):
        warn(ExtrapolationWarning(f"Follow-up ends at {last:g}, so the data say nothing about times {listing(late)}."))


def spread_of_events(event_times: Array, count: int = 8) -> Array:
    """Return event times that span the middle of their distribution."""
    return np.unique(np.quantile(event_times, np.linspace(0.2, 0.9, count), method="inverted_cdf"))
