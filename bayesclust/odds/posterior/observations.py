"""The rows of an odds posterior with entries, intervals or competing events, grouped by type of observation."""

from dataclasses import dataclass

import numpy as np

from bayesclust.bayes.log_time import LogTimeSplines
from frequentist.arrays import Array
from frequentist.outcome import Outcome

# Stands in for a predictor of minus infinity at time 0, where log time is undefined.
PREDICTOR_AT_TIME_ZERO = -200.0


@dataclass(frozen=True)
class Basis:
    """Splines at some times.

    Attributes
    ----------
    values : (times, splines)
        I_k(log t), or 0 at time 0.
    zero_time_offset : (times,)
        Added to a predictor: `PREDICTOR_AT_TIME_ZERO` at time 0, and else 0.
    """

    values: Array
    zero_time_offset: Array

    @classmethod
    def at(cls, splines: LogTimeSplines, times: Array) -> "Basis":
        """Evaluate the `splines`."""
        is_positive = times > 0
        values = splines.values(np.where(is_positive, times, np.exp(splines.centre)))
        return cls(values, np.where(is_positive, 0.0, PREDICTOR_AT_TIME_ZERO))


@dataclass(frozen=True)
class ExactEvents:
    """Events of one cause at known times: their `rows`, and that cause's splines and their `derivatives` in log t."""

    rows: Array
    basis: Basis
    derivatives: Array


@dataclass(frozen=True)
class IntervalEvents:
    """Events of one cause between two times: their `rows`, and that cause's splines at the two ends."""

    rows: Array
    lower: Basis
    upper: Basis


@dataclass(frozen=True)
class CauseEvents:
    """One cause's events. A kind that no row has is None, so that a graph leaves it out."""

    exact: ExactEvents | None
    in_intervals: IntervalEvents | None

    @classmethod
    def of(cls, outcome: Outcome, cause: int, splines: LogTimeSplines) -> "CauseEvents":
        """Gather the events of this `cause`."""
        exact = in_intervals = None
        rows = np.flatnonzero((outcome.cause == cause) & outcome.is_exact)
        if len(rows):
            times = outcome.lower[rows]
            exact = ExactEvents(rows, Basis.at(splines, times), splines.derivatives(times))

        rows = np.flatnonzero((outcome.cause == cause) & outcome.is_interval)
        if len(rows):
            lower = Basis.at(splines, outcome.lower[rows])
            in_intervals = IntervalEvents(rows, lower, Basis.at(splines, outcome.upper[rows]))
        return cls(exact, in_intervals)


@dataclass(frozen=True)
class EventFree:
    """Some `rows` that have had no event by a time, with each cause's splines there."""

    rows: Array
    own: Basis
    competing: Basis | None

    @classmethod
    def of(cls, times: Array, own: LogTimeSplines, competing: LogTimeSplines | None) -> "EventFree | None":
        """Gather the rows whose `times` (all rows,) are above 0; None if there are none."""
        rows = np.flatnonzero(times > 0)
        if not len(rows):
            return None
        return cls(rows, Basis.at(own, times[rows]), None if competing is None else Basis.at(competing, times[rows]))


@dataclass(frozen=True)
class Observations:
    """All rows, grouped by type of observation.

    Attributes
    ----------
    own, competing
        The events of the cause that is modelled; and of all others, if there are any.
    censored, entries
        The rows that ended with no event, and those that entered late.
    at_end
        The modelled cause's splines at the last time of follow-up, tau, as a single row.
    """

    own: CauseEvents
    competing: CauseEvents | None
    censored: EventFree | None
    entries: EventFree | None
    at_end: Basis

    @classmethod
    def of(cls, outcome: Outcome, own: LogTimeSplines, competing: LogTimeSplines | None) -> "Observations":
        """Sort an `outcome` whose first cause is the one modelled."""
        return cls(
            own=CauseEvents.of(outcome, 1, own),
            competing=None if competing is None else CauseEvents.of(outcome, 2, competing),
            censored=EventFree.of(np.where(outcome.censored, outcome.lower, 0.0), own, competing),
            entries=EventFree.of(outcome.start, own, competing),
            at_end=Basis.at(own, np.array([outcome.last_time])),
        )
