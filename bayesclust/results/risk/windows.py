"""Predicted risks and observed outcomes in windows of time, from which accuracy and calibration are computed.

They are held in one long table, with a row for each subject, window and cause. Its hidden columns are the subject's
``_row`` and ``_cluster``, the ``_fold`` whose fit predicted them, and their outcome: ``_weight``, ``_end``, and
``_cause``, which is 1 for the row's own cause and 2 for any other. ``_is_not_estimable`` marks those who have no risk,
because nobody of their stratum or subgroup was at risk for a part of the window.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import numbers, positive
from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Label, Numbers
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.data.observed_rows import ObservedRows
from bayesclust.data.outcome import align
from frequentist.arrays import Array
from frequentist.outcome import Outcome

WINDOW_KEYS = ["cause", "event_type", "study", "landmark", "time"]


@dataclass(frozen=True)
class LandmarkWindows:
    """A `landmark`, and the `ends` of the windows that start at it."""

    landmark: float
    ends: Array


@dataclass(frozen=True)
class PointRisks:
    """Each case's position in a frame, its key columns, its `risks` (cases, ends), and which are not estimable."""

    source: Array
    keys: pd.DataFrame
    risks: Array
    is_not_estimable: Array


def read_windows(
    observed_rows: ObservedRows, landmark: Numbers, horizon: Numbers | None, times: Numbers | None, default_times: Array
) -> list[LandmarkWindows]:
    """Check the windows that are asked for against the follow-up."""
    outcome = observed_rows.outcome
    if outcome.has_intervals:
        raise DataError(
            "Scoring needs to know who had their event within each window, and these events lie between visits. Check"
            " the model with a posterior's plot_predictive(), or compare posteriors by LOO."
        )
    if horizon is not None and times is not None:
        raise DataError("Give the windows' ends as times=, or their lengths as horizon=, and not both.")
    observed_times = np.union1d(outcome.time, outcome.start)
    windows_by_landmark = []
    for start in align(np.array([*dict.fromkeys(numbers("landmark", landmark, 0.0))]), observed_times).tolist():
        if horizon is not None:
            ends = start + np.array([positive("horizon", length) for length in numbers("horizon", horizon).tolist()])
        else:
            ends = default_times[default_times > start] if times is None else numbers("times", times, 0.0)
        if not len(ends) or ends.min() <= start:
            raise DataError(f"Each window must end after its landmark, {start:g}. Give later times=, or horizon=.")
        windows_by_landmark.append(LandmarkWindows(start, pd.unique(align(ends, observed_times))))
        _require_follow_up(observed_rows, windows_by_landmark[-1])
    return windows_by_landmark


def _require_follow_up(observed_rows: ObservedRows, windows: LandmarkWindows) -> None:
    landmark = windows.landmark
    if observed_rows.outcome.start.min() > landmark:
        raise DataError(f"No subject in new_data has entered by the landmark {landmark:g}. Choose a later one.")
    endings = observed_rows.at_risk(landmark).endings
    if not len(endings):
        raise DataError(f"No subject in new_data is at risk after the landmark {landmark:g}. Choose an earlier window.")
    if endings.time.max() < windows.ends.max():
        raise DataError(
            f"No subject in new_data is followed from the landmark {landmark:g} to {windows.ends.max():g}. Choose an"
            " earlier window."
        )


def predictions_table(
    observed_rows: ObservedRows,
    windows_by_landmark: Sequence[LandmarkWindows],
    predict: Callable[[pd.DataFrame, LandmarkWindows], PointRisks],
    causes: Sequence[Label],
    chosen: Array | None = None,
) -> pd.DataFrame:
    """Return the long table. The outcome numbers the `causes` from 1. `chosen` marks the rows to use, if not all."""
    outcome = observed_rows.outcome
    tables = []
    for windows in windows_by_landmark:
        at_risk = observed_rows.at_risk(windows.landmark)
        place_at_risk = np.full(len(outcome), -1)
        place_at_risk[at_risk.rows] = np.arange(len(at_risk.rows))
        # Covariate values that begin after the landmark are not yet known at it.
        is_known = np.isin(observed_rows.subject, observed_rows.subject[at_risk.rows]) & (
            outcome.start <= windows.landmark
        )
        known_rows = np.flatnonzero(is_known if chosen is None else is_known & chosen)
        if not len(known_rows):
            continue

        predicted = predict(observed_rows.frame.iloc[known_rows], windows)
        is_in_force = place_at_risk[known_rows[predicted.source]] >= 0
        rows = known_rows[predicted.source[is_in_force]]
        keys = predicted.keys[is_in_force].reset_index(drop=True)
        endings = at_risk.endings.take(place_at_risk[rows])
        own_cause = pd.Index(causes).get_indexer(keys["cause"]) + 1 if "cause" in keys else 1
        subjects = keys.assign(
            landmark=windows.landmark,
            _row=rows,
            _cluster=observed_rows.cluster[rows],
            _fold=0,
            _weight=endings.weights,
            _end=endings.time,
            _cause=np.select([endings.censored, endings.cause == own_cause], [0, 1], 2),
        )
        by_end = zip(windows.ends, predicted.risks[is_in_force].T, predicted.is_not_estimable[is_in_force].T)
        for end, risks, is_not_estimable in by_end:
            tables.append(subjects.assign(time=end, risk=risks, _is_not_estimable=is_not_estimable))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


@dataclass(frozen=True)
class Window:
    """The `rows` of the long table that have these `keys`: one cause and time, in one study and event type."""

    keys: dict[str, Label]
    rows: pd.DataFrame

    @property
    def end(self) -> float:
        """The window's end."""
        return float(self.keys["time"])

    @property
    def endings(self) -> Outcome:
        """How each subject's follow-up ends."""
        time = self.rows["_end"].to_numpy()
        cause = self.rows["_cause"].to_numpy()
        return Outcome(time, np.where(cause > 0, time, np.inf), cause, weight=self.rows["_weight"].to_numpy())

    @property
    def cluster(self) -> Array:
        """Each subject's cluster, numbered from 0 among those in this window."""
        return np.unique(self.rows["_cluster"], return_inverse=True)[1]

    def warn_if_few_clusters(self) -> None:
        """Warn if the subjects are in so few clusters that an interval which allows for those cannot be trusted."""
        n_clusters = self.rows["_cluster"].nunique()
        if n_clusters < min(FEW_CLUSTERS, len(self.rows)):
            harm = "have no interval" if n_clusters == 1 else "have rough intervals"
            warn(
                DataWarning(
                    f"The subjects who are checked {self} are in only {n_clusters} of the clusters, and so {harm}. To"
                    " ask about these clusters alone, give each subject a cluster of their own in new_data."
                )
            )

    @property
    def counts(self) -> dict[str, int]:
        """The subjects at risk at the landmark, and those seen to have the event by the end."""
        return {"at_risk": len(self.rows), "events": int(self.endings.event_by(self.end).sum())}

    def __str__(self) -> str:
        names = [self.keys[key] for key in ("cause", "event_type") if key in self.keys]
        kind = f"of {listing(names)} " if names else ""
        study = f" in study {self.keys['study']!r}" if "study" in self.keys else ""
        return f"{kind}between {self.keys['landmark']:g} and {self.end:g}{study}"


def windows_of(predictions: pd.DataFrame) -> Iterator[Window]:
    """Yield each window of a long table, without subjects who have no prediction, whatever the order of the rows."""
    cells = [key for key in ("event_type", "study") if key in predictions]
    in_order = [key for key in ("landmark", "time", "cause") if key in predictions]
    for window_keys, in_window in predictions.groupby(in_order, sort=False):
        for cell_keys, rows in in_window.groupby(cells) if cells else [((), in_window)]:
            keys = dict(zip([*in_order, *cells], [*window_keys, *cell_keys]))
            window = Window({key: keys[key] for key in WINDOW_KEYS if key in keys}, rows)
            is_not_estimable = rows["_is_not_estimable"]
            if is_not_estimable.all() or rows["risk"][~is_not_estimable].isna().any():
                raise DataError(f"The result has no predicted risk {window}. See its warnings, and choose other times.")
            if is_not_estimable.any():
                warn(
                    DataWarning(
                        f"{is_not_estimable.sum()} of the {len(rows)} subjects have no predicted risk {window}, and"
                        " are left out. Nobody like them was at risk for all of that time in the rows that were fitted."
                    )
                )
                window = Window(window.keys, rows[~is_not_estimable])
            yield window
