"""Whether a posterior treats coarse event times as interval-censored, in the time unit that ends at each."""

import numpy as np

from bayesclust.bayes.settings import Assumptions
from frequentist.outcome import Outcome
from frequentist.survival.ties import Units, rounding_lag

# Name of the option of `sample`.
COARSE_TIMES = "coarse_times"
# Times are treated as exact if their rounding would bias a risk by less than this many standard errors.
MOST_LAG = 0.1


def units_of_posterior(outcome: Outcome, assumptions: Assumptions) -> Units | None:
    """Return the time units that contain the events; None if the times are used as recorded."""
    # A saved posterior without this option treated every time as exact.
    if not assumptions.switches.get(COARSE_TIMES, False) or outcome.has_intervals:
        return None
    if np.ptp(outcome.event_times) == 0 or rounding_lag(outcome) < MOST_LAG:
        return None
    return Units.of(outcome)
