"""Time-dependent covariates, and those among them that are functions of time alone.

To let an effect change at day 60, users cut follow-up there and add a column that is 0 before and 1 after. Everyone at
risk at one time then has one value of it. Such a column is a function of time, so a prediction fills it in at each
time.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust.data.frames import Table
from frequentist.arrays import Array, ragged_range
from frequentist.outcome import Outcome
from frequentist.survival.histories import successions


@dataclass(frozen=True)
class Periods:
    """Rows of follow-up, split where a function of time changes: each piece's `row`, `start` and `period`."""

    row: Array
    start: Array
    period: Array


@dataclass(frozen=True)
class TimeDependentCovariates:
    """The covariates that change between the rows of one subject.

    Attributes
    ----------
    columns
        The names of all such covariates.
    by_period
        The values of those that are functions of time alone, with a row for each period in which they are constant.
    starts : (periods,)
        When each period starts. The first starts at minus infinity.
    event_times
        The distinct event times, at which the rows at risk were compared.
    """

    columns: list[str]
    by_period: Table
    starts: Array
    event_times: Array

    @classmethod
    def of(cls, table: Table, outcome: Outcome, names: Iterable[str]) -> "TimeDependentCovariates":
        """Find the time-dependent covariates among the columns of these `names`."""
        pairs = successions(outcome)
        codes = {name: pd.factorize(table.columns[name])[0] for name in names} if len(pairs.later) else {}
        codes = {name: own for name, own in codes.items() if (own[pairs.earlier] != own[pairs.later]).any()}
        if not codes:
            return cls.nothing()

        # Each row is at risk at the event times numbered from `first` up to `end`.
        event_times = np.unique(outcome.event_times)
        first = np.where(outcome.start > 0, np.searchsorted(event_times, outcome.start, side="right"), 0)
        end = np.searchsorted(event_times, outcome.time, side="right")
        rows = np.flatnonzero(end > first)
        rows = rows[np.lexsort([outcome.start[rows], first[rows]])]
        follows_all_earlier = first[rows[1:]] >= np.maximum.accumulate(end[rows])[:-1]

        changes = {name: np.diff(own[rows]) != 0 for name, own in codes.items()}
        in_time = [name for name, own in changes.items() if own.any() and follows_all_earlier[own].all()]
        starts_a_period = np.any([np.zeros(len(rows) - 1, bool), *(changes[name] for name in in_time)], axis=0)
        examples = rows[np.append(True, starts_a_period)]
        starts = np.append(-np.inf, outcome.start[examples[1:]])
        return cls(list(codes), table.only(in_time).take(examples), starts, event_times)

    @classmethod
    def nothing(cls) -> "TimeDependentCovariates":
        """Return the description of a model in which no covariate changes."""
        return cls([], Table({}, pd.RangeIndex(1), {}, 0), np.array([-np.inf]), np.zeros(0))

    @property
    def set_by_time(self) -> list[str]:
        """The columns that are functions of time alone."""
        return list(self.by_period.columns)

    def cut(self, start: Array, stop: Array) -> Periods:
        """Cut rows that run from `start` to `stop` at each period's start."""
        first = np.searchsorted(self.starts, start, side="right") - 1
        n_periods = np.maximum(np.searchsorted(self.starts, stop) - first, 1)
        row = np.repeat(np.arange(len(start)), n_periods)
        period = ragged_range(first, n_periods)
        return Periods(row, np.maximum(start[row], self.starts[period]), period)

    def in_periods(self, table: Table, periods: Periods) -> Table:
        """Return a row of the `table` for each piece, with the functions of time at their values in its period."""
        return table.take(periods.row).with_columns(self.by_period.take(periods.period).columns)

    def require_as_time_sets(self, given: Table, start: Array, stop: Array) -> None:
        """Refuse `given` values that contradict a function of time at some event time in their row's (start, stop]."""
        first = np.searchsorted(self.event_times, start, side="right")
        last = np.searchsorted(self.event_times, stop, side="right") - 1
        rows = np.flatnonzero(last >= first)
        period_of_event = np.searchsorted(self.starts, self.event_times) - 1
        first_period, last_period = period_of_event[first[rows]], period_of_event[last[rows]]
        for name in given.columns.keys() & self.by_period.columns.keys():
            values = np.asarray(self.by_period.columns[name], dtype=object)
            changes = np.append(False, values[1:] != values[:-1])
            n_changes = np.cumsum(changes)
            differs = np.asarray(given.columns[name], dtype=object)[rows] != values[first_period]
            if (differs | (n_changes[last_period] > n_changes[first_period])).any():
                raise DataError(
                    f"In the data, time alone sets {name!r}: it changes for everyone at"
                    f" {listing(self.starts[changes])}. Nobody had the value in new_data for all of the time that is"
                    " asked about. Leave the column out, and it will follow the time."
                )
