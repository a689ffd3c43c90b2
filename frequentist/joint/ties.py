"""Which form tied event times call for. None of this is from the paper.

Efron's form mends Breslow's while few of those at risk fail at one time. But it still reads each trajectory at the
recorded time, which for whole years is half a year late on average. With T equally used times, both faults shrink an
association by a share of the order 1 / T. With D events its standard error is of the order D^(-1/2). So the bias, in
standard errors, goes with sqrt(D) / T, and the interval form is needed once that is no longer small.

The choice rests on the event times alone. All models of one outcome therefore get the same form, and AIC can rank them.
"""

from typing import Literal, TypeAlias

import numpy as np

from frequentist.arrays import Array

Ties: TypeAlias = Literal["breslow", "efron", "interval"]
# From the one that shrinks effects most.
FORMS: list[Ties] = ["breslow", "efron", "interval"]

# With so many events at each time, on average, the times are taken to stand for intervals.
GROUPED_EVENTS_A_TIME = 2
# At this `coarseness`, Efron's form shrinks a strong association by about a sixth of its standard error.
EFRON_COARSENESS = 0.4


def are_tied(event_times: Array) -> bool:
    """Tell whether any two events share a time."""
    return len(np.unique(event_times)) < len(event_times)


def are_grouped(event_times: Array) -> bool:
    """Tell whether ties are the rule, as they are when times are rounded. Events that are all at 0 show no unit."""
    return len(event_times) >= GROUPED_EVENTS_A_TIME * len(np.unique(event_times)) and bool(event_times.any())


def coarseness(event_times: Array) -> float:
    """Return the mean number of other events that share an event's time, over sqrt(D). It is about sqrt(D) / T."""
    _, n_tied = np.unique(event_times, return_counts=True)
    return float(n_tied @ (n_tied - 1) / len(event_times) ** 1.5)


def default_form(event_times: Array) -> Ties:
    """Return the simplest form that does not shrink effects."""
    if not are_tied(event_times):
        # Efron's gives the same fit. But a bootstrap's copies of one subject are no ties, and it would take them so.
        return "breslow"
    return "interval" if are_grouped(event_times) and coarseness(event_times) > EFRON_COARSENESS else "efron"


def interval_widths(distinct_times: Array) -> Array:
    """Return the length of the interval that ends at each sorted time. The first is no longer than the second."""
    widths = np.diff(distinct_times, prepend=0.0)
    widths[0] = widths[:2].min()
    return widths
