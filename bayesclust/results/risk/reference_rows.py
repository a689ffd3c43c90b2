"""The two sides of a contrast: some rows, and the same rows with a reference's values."""

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError
from bayesclust._types import Label

# One row's value in each of some columns.
Setting: TypeAlias = Mapping[str, Label]


def require_used(name: str, setting: pd.DataFrame, used: Collection[str], carried: Collection[str] = ()) -> None:
    """Refuse a `setting` of columns that the model does not use, unless they are `carried` along with some it does."""
    unused = [column for column in setting.columns if column not in used]
    mistaken = [column for column in unused if column not in carried]
    if mistaken or len(unused) == len(setting.columns):
        column = next(iter(mistaken + unused), "")
        raise DataError(f"{name} sets {column!r}, which the model does not use. {suggestion(column, used)}")


def both_sides(
    frame: pd.DataFrame, reference: pd.DataFrame, used: Collection[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return `frame`, and its rows with the `reference`'s values in the columns that it sets.

    A side with one row is repeated for each of the other's, whose index both then have.
    """
    if not len(frame) or (1 not in (len(frame), len(reference)) and len(reference) != len(frame)) or not len(reference):
        raise DataError(f"reference must have one row, or {len(frame)} as new_data has; found {len(reference)}.")
    require_used("reference", reference, used, carried=frame.columns)
    if len(reference) > len(frame):
        frame = frame.iloc[np.zeros(len(reference), int)].set_axis(reference.index)
    repeated = reference.iloc[np.arange(len(frame)) % len(reference)].reset_index(drop=True)
    unchanged = frame.drop(columns=reference.columns, errors="ignore").reset_index(drop=True)
    return frame, pd.concat([unchanged, repeated], axis=1).set_axis(frame.index)


def contrast_names(frame: pd.DataFrame, reference: pd.DataFrame, columns: Collection[str]) -> list[str]:
    """Return each row's contrast in these `columns`, in words."""
    shared = [name for name in columns if name in frame.columns]
    sides = (side[shared].to_dict("records") for side in (frame, reference))
    return [contrast_name(own, other) for own, other in zip(*sides)] if shared else [""] * len(frame)


def contrast_name(own: Setting, reference: Setting | None) -> str:
    """Return a contrast in words, such as "trt = 1 vs 0, age = 60"."""
    others = reference or {}
    return ", ".join(
        f"{name} = {value}" + (f" vs {others[name]}" if others.get(name, value) != value else "")
        for name, value in own.items()
    )
