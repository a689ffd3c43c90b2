"""Nonparametric risk curves of the data, by panel, for comparison with a model's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust.data.columns import encode_labels
from bayesclust.data.encoding import Encoding
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import aalen_johansen
from frequentist.survival.turnbull import turnbull

MAX_PANEL_LEVELS = 12
# Number of times at which the data's own curve is drawn.
OBSERVED_POINTS = 400


@dataclass(frozen=True)
class Panel:
    """Some of the data's `rows`, and the number of the `cause` whose risk is shown."""

    title: str
    rows: Array
    cause: int

    def risk(self, outcome: Outcome, grid: Array) -> Array:
        """Return the nonparametric risk of these rows of an `outcome` at the `grid`; missing past their follow-up."""
        own = outcome.take(self.rows)
        curve = turnbull(own, self.cause) if own.has_intervals else aalen_johansen(own, self.cause)
        return np.where(grid <= own.last_time, 1 - curve.at(grid), np.nan)


class MarkerCheck(NamedTuple):
    """The posterior predictive check of one longitudinal marker, with its axis labels.

    The `table` has each ``statistic`` at each ``time``: its ``observed`` value, and the replicates' median and limits.
    """

    title: str
    time_name: str
    value_name: str
    table: pd.DataFrame


def estimator_name(outcome: Outcome) -> str:
    """Name the estimate that `Panel.risk` gives."""
    if outcome.has_intervals:
        return "Turnbull"
    return "Aalen-Johansen" if outcome.n_causes > 1 else "Kaplan-Meier"


def groups_of(encoding: Encoding, by: str | None) -> list[tuple[str, Array]]:
    """Return the title and the rows of each combination of the model's own panel columns and the column `by`."""
    columns = [name for name in encoding.panel_columns if name != by]
    if by is not None:
        columns.append(one_of("by", by, encoding.table.columns))
    groups = [("", np.arange(len(encoding.outcome)))]
    for name in columns:
        codes, labels = encode_labels(encoding.table.columns[name])
        if len(labels) > MAX_PANEL_LEVELS:
            raise DataError(
                f"by needs a column with at most {MAX_PANEL_LEVELS} levels, and {name!r} has {len(labels)}."
            )
        groups = [
            (f"{title}, {name} = {label}".lstrip(", "), rows[codes[rows] == code])
            for title, rows in groups
            for code, label in enumerate(labels)
        ]
    return groups


def panels_of(encoding: Encoding, by: str | None) -> list[Panel]:
    """Return a panel for each cause, and each of the `groups_of` the rows."""
    groups = groups_of(encoding, by)
    return [
        Panel(", ".join(part for part in (str(name), title) if part), rows, cause)
        for cause, name in enumerate(encoding.causes or [""], start=1)
        for title, rows in groups
        if len(rows)
    ]
