"""Event times whose plain distribution is Kaplan and Meier's estimate.

ArviZ's survival plot allows for censoring in the data, and takes a replicate's times as uncensored. Its other checks
compare the two as they stand. Both are right only if the data and each replicate are completed in the same way.

Kaplan and Meier's estimate passes a censored row's mass on to the later events. Here whole rows are passed on: the k-th
to be censored takes the event time by which k - 1/2 rows' mass has been passed on. So with n rows, the share that is
past any time is within 1 / (2 n) of the estimate.
"""

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import risk_table


def can_be_completed(outcome: Outcome) -> bool:
    """Tell whether all rows are followed from the origin to exact times, as ArviZ's survival curve assumes."""
    return not (outcome.start.any() or outcome.has_intervals)


def completed_times(time: Array, event: Array, end: float) -> tuple[Array, Array]:
    """Return each row's event time (rows,), and whether it has one. The rows that outlast every event get the `end`."""
    table = risk_table(Outcome.right_censored(time, event))
    risk = 1 - np.cumprod(1 - table.events / table.at_risk)
    # Rounding could make this fall where it is level.
    passed_on = np.maximum.accumulate(len(time) * risk - np.cumsum(table.events))

    censored = np.flatnonzero(~event)
    censored = censored[np.argsort(time[censored], kind="stable")]
    step = np.searchsorted(passed_on, np.arange(len(censored)) + 0.5)
    completed = time.copy()
    completed[censored] = np.append(table.times, end)[step]
    has_event = event.copy()
    has_event[censored] = step < len(table.times)
    return completed, has_event
