"""The jumps of the cumulative baseline hazards, which lie in one vector: by cause, then by stratum, and then by time.

Under Breslow's form the d events of one cause, stratum and time share one jump, for which all of them are at risk.
Efron's form gives each its own, as if they came one after another in an unknown order: those who fail then are at risk
for the share 1 - l / d of the jump numbered l from 0. With no random effects that is Efron's partial likelihood.

The interval form takes an event to lie anywhere since the event time before it. A jump is then the hazard over that
interval, with the trajectories evaluated at its midpoint. `last_interval` has the likelihood of such an event.
"""

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.joint.cohort import Cohort
from frequentist.joint.ties import Ties, interval_widths
from frequentist.survival.steps import TiedSteps


class Jumps:
    """The jumps of a cohort's cumulative baseline hazards.

    Attributes
    ----------
    baseline : (jumps,)
        The baseline that each belongs to: cause * strata + stratum, with the causes numbered from 0.
    times, events : (jumps,)
    tied_share : (jumps,)
        The share of the jump for which a subject whose event is at its time is at risk.
    distinct : (jumps,)
        Its number under Breslow's form.
    last_of_each_time
        The last of the jumps at each distinct baseline and time.
    event_times
        The distinct times, of any cause. Like all times here, they are on the baselines' clock.
    reading_times
        The time at which the trajectories are evaluated, for each of those.
    """

    def __init__(self, cohort: Cohort, ties: Ties = "breslow") -> None:
        outcome = cohort.of_baselines
        self.event_times = np.unique(outcome.event_times)
        self.ties = ties
        self.reading_times = _middles(self.event_times) if ties == "interval" else self.event_times
        baseline = ((outcome.cause - 1) * cohort.n_strata + cohort.stratum)[outcome.event]
        tied = TiedSteps.at(outcome.event_times, baseline, cohort.n_causes * cohort.n_strata, efron=ties == "efron")
        self._steps = tied.steps
        self.distinct = tied.distinct
        self.baseline = tied.steps.baseline
        self.times = tied.steps.times
        self.events = tied.events.astype(float)
        self.tied_share = 1 - tied.missed_share
        self.last_of_each_time = tied.last_of_each_time

    def __len__(self) -> int:
        return len(self.times)

    def read_at(self, event_times: Array) -> Array:
        """Return the reading times of some event times."""
        return self.reading_times[np.searchsorted(self.event_times, event_times)]

    def passed(self, baseline: Array, time: Array) -> Array:
        """Count the jumps of earlier baselines, and those of this one up to and at `time`."""
        return self._steps.n_passed(*np.broadcast_arrays(time, baseline))

    def before(self, baseline: Array, event_time: Array) -> Array:
        """Count the same, without those at an `event_time`."""
        return self._steps.n_passed(*np.broadcast_arrays(event_time, baseline), strictly=True)

    @property
    def by_baseline(self) -> list[Array]:
        """The numbers of the jumps of each baseline that has any."""
        return rows_by_group(self.baseline)

    def cumulative(self, sizes: Array) -> Array:
        """Return each baseline's cumulative hazard, at each of its jumps."""
        return np.concatenate([np.cumsum(sizes[own]) for own in self.by_baseline])


def _middles(event_times: Array) -> Array:
    """Return the middle of the interval that ends at each time."""
    return event_times - interval_widths(event_times) / 2
