"""An imputer's completed frames, checked against the data; and the predictors that an imputer needs."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust._types import Frame
from bayesclust.data.columns import is_missing
from bayesclust.data.frames import as_frame, read_table
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.outcome import SINGLE_PRECISION, read_outcome
from bayesclust.data.outcome_options import open_ends
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import subjects_of


def _differs(given: pd.Series, completed: pd.Series) -> Array:
    """Mark the values that differ by more than how they are stored."""
    first, second = (pd.to_numeric(own.astype(object), errors="coerce").to_numpy(float) for own in (given, completed))
    is_same_text = given.astype(str).to_numpy() == completed.astype(str).to_numpy()
    return ~is_same_text & ~np.isclose(first, second, rtol=4 * SINGLE_PRECISION, atol=1e-12)


def filled(
    data: Frame, completed: Frame, used: Collection[str], of_outcome: Collection[str], name: str
) -> pd.DataFrame:
    """Return the `data` with the gaps in the `used` columns taken from a `completed` frame, which has this `name`.

    Gaps in the columns `of_outcome` stay, since the model's own likelihood is what stands for an unseen outcome.
    """
    frame = as_frame(data).copy()
    other = as_frame(completed, name)
    if len(other) != len(frame):
        raise DataError(
            f"{name} has {len(other)} rows, and the model was given {len(frame)}. Keep every row, in order."
        )
    is_reordered = (
        frame.index.is_unique and not isinstance(other.index, pd.RangeIndex) and frame.index.isin(other.index).all()
    )
    other = other.loc[frame.index] if is_reordered else other.set_axis(frame.index)
    for column in (own for own in used if own in frame.columns and own in other.columns):
        is_gap = is_missing(frame[column])
        if (differs := _differs(frame[column], other[column]) & ~is_gap).any():
            raise DataError(
                f"{name} differs from the data where those were observed: see {column!r} in rows"
                f" {listing(frame.index[differs])}. Keep the rows in order, and undo any scaling or recoding."
            )
        if column in of_outcome or not is_gap.any():
            continue
        values = pd.Series(
            np.where(is_gap, other[column].to_numpy(object), frame[column].to_numpy(object)), frame.index
        )
        dtype = frame[column].dtype
        if isinstance(dtype, pd.CategoricalDtype):
            if (is_new := ~values.isin(dtype.categories) & values.notna()).any():
                raise DataError(
                    f"{name} gives {column!r} the values {listing(values[is_new])}, which are not among its levels."
                )
            frame[column] = values.astype(dtype)
        else:
            frame[column] = values.infer_objects()
    return frame


def _nelson_aalen(outcome: Outcome) -> Array:
    """Return the cumulative hazard over each row's own follow-up, with any interval taken at its middle."""
    start = np.where(outcome.start > 0, outcome.start, -1.0)
    times, n_events = np.unique(outcome.event_times, return_counts=True)
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(np.sort(outcome.time), times)
    cumulative = np.append(0.0, np.cumsum(n_events / at_risk))
    return (
        cumulative[np.searchsorted(times, outcome.time, side="right")]
        - cumulative[np.searchsorted(times, start, side="right")]
    )


def outcome_predictors(columns: OutcomeColumns, data: Frame) -> pd.DataFrame:
    """Return each row's person's events and Nelson-Aalen hazard, for each cause. They are missing with the outcome."""
    frame = as_frame(data)
    names = [*columns.formula.response_columns, *columns.options.columns]
    subject = columns.subject if columns.subject in frame.columns else None
    names += [] if subject is None else [subject]
    table = read_table(frame.reset_index(drop=True), names, blanks=open_ends(columns.formula))
    outcome = read_outcome(columns.formula, table, options=columns.options, fitted=columns.fitted)
    if subject is not None:
        outcome = replace(outcome, subject=table.ids(subject)[0])
    causes = columns.options.cause_names
    at_risk = np.ones((max(len(causes), 1), len(outcome)), bool)
    if (transitions := columns.transitions) is not None:
        outcome = transitions.on_own_clock(transitions.follow(outcome, causes, frame.index[table.index]))
        causes = transitions.labels
        at_risk = transitions.moves.origin[:, None] == outcome.state

    person = subjects_of(outcome)
    found = {}
    for number, (cause, rows) in enumerate(zip(causes or [""], at_risk), start=1):
        own = outcome.of_cause(number).take(rows)
        suffix = "_".join(["", *"".join(c if c.isalnum() else " " for c in str(cause)).split()])
        for name, values in {"events": own.event, "cumulative_hazard": _nelson_aalen(own)}.items():
            found[name + suffix] = np.bincount(person[rows], values, person.max() + 1)[person]
    return pd.DataFrame(found, table.index).reindex(range(len(frame))).set_axis(frame.index)
