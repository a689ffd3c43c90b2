"""The tables behind `plot_risk` that the models share."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust.data.encoding import Encoding
from bayesclust.results.panels import MAX_PANEL_LEVELS
from bayesclust.results.risk.risk_groups import joined
from frequentist.arrays import Array
from frequentist.outcome import Outcome


def panels_by(encoding: Encoding, frame: pd.DataFrame, by: str | None) -> Iterator[tuple[str, Array]]:
    """Yield the title and the rows of each combination, in `frame`, of the model's own panel columns and `by`."""
    columns = [name for name in encoding.panel_columns if name != by]
    if by is not None:
        n_levels = frame[one_of("by", by, list(frame.columns))].nunique()
        if n_levels > MAX_PANEL_LEVELS:
            raise DataError(f"by needs a column with at most {MAX_PANEL_LEVELS} levels, and {by!r} has {n_levels}.")
        columns.append(by)
    if not columns:
        yield "", np.arange(len(frame))
        return
    for levels, rows in frame.reset_index(drop=True).groupby(columns, observed=True):
        shown = [f"{level:g}" if isinstance(level, float) else level for level in levels]
        yield joined(*(f"{name} = {level}" for name, level in zip(columns, shown))), rows.index.to_numpy()


def without_gaps(curve: pd.DataFrame) -> pd.DataFrame:
    """Return the times that have a risk. Before the first event, that is 0 and its band has no width."""
    known = curve.dropna(subset="estimate").reset_index(drop=True)
    is_zero = known["estimate"] == 0
    return known.assign(lower=known["lower"].mask(is_zero, 0.0), upper=known["upper"].mask(is_zero, 0.0))


def given_landmark(landmark: float) -> str:
    """Return the phrase for a landmark in a panel's title."""
    return f"given no event by {landmark:g}" if landmark else ""


def start_with_most_at_risk(outcome: Outcome) -> float:
    """Return the entry time at which the risk set is largest. Without delayed entry, that is 0."""
    starts = np.unique(outcome.start)
    n_entered = np.searchsorted(np.sort(outcome.start), starts, side="right")
    n_left = np.searchsorted(np.sort(outcome.time), starts, side="right")
    return float(starts[np.argmax(n_entered - n_left * (starts > 0))])
