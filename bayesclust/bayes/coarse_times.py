"""When a posterior takes each event to lie anywhere in the unit of time that ends at its recorded time."""

import numpy as np

from bayesclust.bayes.settings import Assumptions
from frequentist.outcome import Outcome
from frequentist.survival.ties import Units, rounding_lag

# The option of `sample`.
COARSE_TIMES = "coarse_times"
# Times are taken as exact while that would move a risk by less than this many standard errors.
MOST_LAG = 0.1


def units_of_posterior(outcome: Outcome, assumptions: Assumptions) -> Units | None:
    """Return the units in which the events lie; None if their times are taken as given."""
    # A file that does not hold the switch took every time as exact.
    if not assumptions.switches.get(COARSE_TIMES, False) or outcome.has_intervals:
        return None
    if np.ptp(outcome.event_times) == 0 or rounding_lag(outcome) < MOST_LAG:
        return None
    return Units.of(outcome)
