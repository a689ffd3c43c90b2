"""Ids that are numbered afresh in each centre. Under ``(... | centre / id)``, each pair of the two is a subject."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.data.columns import is_missing, tidy_labels


def _as_text(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Return these columns of the rows that are complete in them, as text, indexed by position."""
    is_complete = ~np.any([is_missing(frame[name]) for name in columns], axis=0)
    text = {name: list(map(str, tidy_labels(frame[name][is_complete]))) for name in columns}
    return pd.DataFrame(text, index=np.flatnonzero(is_complete), dtype=object)


def reused_ids(frames: Sequence[pd.DataFrame], columns: Sequence[str]) -> list[str]:
    """Return the ids that any of the `frames` has in two groups. `columns` are the groups' and then the id's."""
    reused: list[str] = []
    for frame in frames:
        if len(columns) > 1 and set(columns) <= set(frame.columns):
            ids = _as_text(frame, columns).drop_duplicates()[columns[-1]]
            reused += list(ids[ids.duplicated()])
    return reused


def _finding(reused: list[str], columns: Sequence[str]) -> str:
    outer = ":".join(columns[:-1])
    return f"Ids {listing(reused)} are in more than one {outer!r}, and under '/' each is another subject there."


def reuse_warning(reused: list[str], columns: Sequence[str]) -> FitWarning:
    """Say how the `reused` ids are read. The data cannot tell whether that was meant."""
    return DataWarning(f"{_finding(reused, columns)} If they are one person, put all of their rows in one group.")


def with_distinct_ids(frames: Sequence[pd.DataFrame], columns: Sequence[str], reused: list[str]) -> list[pd.DataFrame]:
    """Return the `frames` with ids such as "Leeds: 7", if any id is `reused`."""
    if not reused:
        return list(frames)
    if not all(set(columns) <= set(frame.columns) for frame in frames):
        raise DataError(
            f"{_finding(reused, columns)} So both the visits and the subjects need the columns {listing(columns)}. Add"
            " those, or give every subject an id of their own."
        )
    renamed = []
    for frame in frames:
        text = _as_text(frame, columns)
        labels = np.full(len(frame), None, dtype=object)
        labels[text.index] = [": ".join(parts) for parts in text.to_numpy()]
        renamed.append(frame.assign(**{columns[-1]: labels}))
    return renamed
