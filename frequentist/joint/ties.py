"""Choosing how to handle tied event times. None of this is from the paper.

Efron's form corrects Breslow's if few of those at risk fail at one time. But it still reads each trajectory at the
recorded time, which for whole years is half a year late on average. With T equally used times, both faults shrink an
association by a share of the order 1 / T. With D events its standard error is of the order D^(-1/2). So the bias, in
standard errors, goes with sqrt(D) / T.

The interval form has neither fault. But it cannot condition a jump of the baseline away, as Cox's likelihood does, and
with r at risk that makes effects too large by about 1 / r. So it is the worse form for fine times, or small strata.

The choice rests on follow-up and strata alone. All models of those therefore get the same form, and AIC can rank them.
"""

from typing import Literal, TypeAlias

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.joint.cohort import opening_times
from frequentist.outcome import Outcome

Ties: TypeAlias = Literal["breslow", "efron", "interval"]
# In decreasing order of how much they shrink effects.
FORMS: list[Ties] = ["breslow", "efron", "interval"]

# Times count as grouped if there are at least this many events per distinct time, on average.
GROUPED_EVENTS_A_TIME = 2
# Efron's bias over sqrt(D) / T, in simulations of a hazard ratio near 3 for each sd of a marker's current value.
EFRON_BIAS_FACTOR = 0.3
# In standard errors. Up to this Efron's form is kept, since it is what R's users check against.
NEGLIGIBLE_BIAS = 0.15


def are_tied(event_times: Array) -> bool:
    """Tell whether any two events share a time."""
    return len(np.unique(event_times)) < len(event_times)


def are_grouped(event_times: Array) -> bool:
    """Tell whether ties are the rule, as they are when times are rounded. Events that are all at 0 show no unit."""
    return len(event_times) >= GROUPED_EVENTS_A_TIME * len(np.unique(event_times)) and bool(event_times.any())


def efron_bias(event_times: Array) -> float:
    """Return the approximate shrinkage of a strong association under Efron's form, in standard errors.

    D / T is measured by the mean number of other events that share an event's time.
    """
    _, n_tied = np.unique(event_times, return_counts=True)
    return EFRON_BIAS_FACTOR * float(n_tied @ (n_tied - 1) / len(event_times) ** 1.5)


def interval_bias(outcome: Outcome, stratum: Array) -> float:
    """Return its approximate inflation under the interval form. `outcome` and `stratum` have a row per subject.

    An event with r at risk has the error 1 / r, and (r - 1) / r of a whole event's information.
    """
    at_risk = []
    for rows in rows_by_group(stratum):
        own = outcome.take(rows)
        n_entered = np.searchsorted(np.sort(opening_times(own.start)), own.event_times)
        at_risk.append(n_entered - np.searchsorted(np.sort(own.time), own.event_times))
    r = np.concatenate(at_risk)
    return float(((r - 1) / r**2).sum() / np.sqrt(len(r)))


def default_form(outcome: Outcome, stratum: Array) -> Ties:
    """Return Efron's form, unless its bias matters and the interval form has less. The arguments are as above."""
    event_times = outcome.event_times
    if not are_tied(event_times):
        # Efron's gives the same fit. But a bootstrap's copies of one subject are no ties, and it would take them so.
        return "breslow"
    if are_grouped(event_times) and efron_bias(event_times) > max(NEGLIGIBLE_BIAS, interval_bias(outcome, stratum)):
        return "interval"
    return "efron"


def interval_widths(distinct_times: Array) -> Array:
    """Return the length of the interval that ends at each sorted time. The first is no longer than the second."""
    widths = np.diff(distinct_times, prepend=0.0)
    widths[0] = widths[:2].min()
    return widths
