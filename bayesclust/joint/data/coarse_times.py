"""Interval-censored events for coarse times, used by a posterior and by the fitted subjects' effects and residuals.

A subject whose event is recorded at t survived to the event time before it, and failed between the two. With H_c the
cumulative hazard of their cause over that last interval, and S that of all causes, its probability is

    H_c (1 - exp(-S)) / S.

As in a fit, the trajectories are evaluated at the interval's midpoint, and the covariates are those of the last row.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Events
from bayesclust.bayes.coarse_times import COARSE_TIMES
from bayesclust.bayes.operations import Operations
from bayesclust.bayes.settings import Assumptions
from frequentist.arrays import Array
from frequentist.joint.ties import interval_widths
from frequentist.outcome import Outcome
from frequentist.survival.histories import subjects_of

# Added to S, to avoid dividing by zero when it underflows.
NEGLIGIBLE_HAZARD = 1e-12


@dataclass(frozen=True)
class LastIntervals:
    """The intervals in which the events lie.

    Attributes
    ----------
    lower, upper : (events,)
    survived : ((rows,), (rows,))
        The rows' starts and stops, with those intervals left out.
    recorded, ends : (distinct event times,)
        Each time as it was recorded, and the end of the interval that it stands for.
    """

    lower: Array
    upper: Array
    survived: tuple[Array, Array]
    recorded: Array
    ends: Array

    @classmethod
    def under(cls, assumptions: Assumptions, outcome: Outcome, entry: Array) -> "LastIntervals | None":
        """Return them, or None if times are taken as exact. `outcome` has the sorted rows; `entry` is (subjects,)."""
        # A joint posterior stores this option as true only if its times were taken as intervals.
        return cls.of(outcome, entry) if assumptions.switches.get(COARSE_TIMES) else None

    @classmethod
    def of(cls, outcome: Outcome, entry: Array) -> "LastIntervals":
        """Return the intervals of the events in `outcome`."""
        recorded, place = np.unique(outcome.event_times, return_inverse=True)
        # Events that are recorded at 0 need some time in which to happen.
        ends = recorded if recorded[0] > 0 else np.append(recorded[1] / 2, recorded[1:])
        subject = subjects_of(outcome)
        failing = subject[outcome.event]
        lower = np.maximum((ends - interval_widths(ends))[place], entry[failing])
        last_free = np.full(len(entry), np.inf)
        last_free[failing] = lower
        survived = np.minimum(outcome.start, last_free[subject]), np.minimum(outcome.time, last_free[subject])
        return cls(lower, ends[place], survived, recorded, ends)

    @property
    def middles(self) -> Array:
        """The midpoints, at which the trajectories are evaluated: (events,)."""
        return (self.lower + self.upper) / 2

    def as_recorded(self, events: Events) -> Events:
        """Round simulated event times up to the recorded times, as the data were."""
        place = np.searchsorted(self.ends, events.time)
        is_later = place == len(self.ends)
        return replace(events, time=np.where(is_later, events.time, self.recorded[place - is_later]))


def survived_spans(outcome: Outcome, intervals: LastIntervals | None) -> tuple[Array, Array]:
    """Return the start and the stop of the time that each row is known to have survived."""
    return (outcome.start, outcome.time) if intervals is None else intervals.survived


def log_mean_survival(ops: Operations, total: Tensor) -> Tensor:
    """Return log{(1 - exp(-S)) / S}."""
    positive = total + NEGLIGIBLE_HAZARD
    return ops.xp.log(-ops.xp.expm1(-positive) / positive)
