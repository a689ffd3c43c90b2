"""What every model's predictions share: tables by row of new data."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesclust.data.queries import Query, check_prediction_size
from bayesclust.data.unobserved import ESTIMATE_COLUMNS
from bayesclust.results.quantity import Draws, in_key_order, visible
from frequentist.arrays import Array, Span, blocks

# A prediction from a posterior uses at most this many of its draws.
PREDICTION_DRAWS = 1000


def table_by_row(
    draws: Draws,
    compute: Callable[[Span], Array],
    keys: pd.DataFrame,
    query: Query,
    index: pd.Index,
    *,
    cost: float,
    scale: str,
    level: float,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """Tabulate a prediction in blocks of rows, under the caller's index.

    Parameters
    ----------
    draws
        The draws that `compute` uses.
    compute
        Returns (draws, rows, times) for a block of the rows.
    keys, query, index
        Each row's key columns, its times, and its label in the caller's frame.
    cost
        Approximate memory use of `compute`, in array elements for each row and time.
    scale, level, simultaneous
        How the intervals are taken.
    """
    n_rows, n_times = query.times.shape
    check_prediction_size(n_rows * n_times)
    keys = keys.assign(_row=np.arange(n_rows))
    # The table is filled in place: at the limit, a second copy of it would not fit in memory.
    estimates = {column: np.empty(n_rows * n_times) for column in ESTIMATE_COLUMNS}
    for block in blocks(n_rows, cost * (n_times + 1) / 4):
        block_keys = query.take(block).keys(keys.iloc[block])
        found = draws.quantity(block_keys, compute(block), scale).table(level, simultaneous)
        for column, values in estimates.items():
            values[block.start * n_times : block.stop * n_times] = found[column].to_numpy()
    return tidy_by_row(keys, query, index, estimates)


def tidy_by_row(keys: pd.DataFrame, query: Query, index: pd.Index, estimates: dict[str, Array]) -> pd.DataFrame:
    """Return the table of some rows' `keys` and times, with `estimates` that run by row and then by time."""
    n_times = query.times.shape[1]
    shown_keys = visible(keys)
    columns = {name: shown_keys[name].array.repeat(n_times) for name in shown_keys}
    columns["time"] = query.times.flatten()
    if query.landmark is not None:
        columns["landmark"] = query.landmark.repeat(n_times)
    if query.times.size and np.isnan(query.times).all():
        del columns["time"]
    columns |= estimates
    return pd.DataFrame({name: columns[name] for name in in_key_order(columns)}, index.repeat(n_times), copy=False)


def conditional_risk(survival: Array, kind: str) -> Array:
    """From survival at the landmark and then at the times (last axis), return risk or survival given the landmark."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = survival[..., 1:] / survival[..., :1]
    return 1 - ratio if kind == "risk" else ratio
