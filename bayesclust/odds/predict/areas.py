"""Areas under a fit's risk curve, such as a restricted mean. They need the curve from time 0, and not a few points."""

import numpy as np

from bayesclust.data.limits import LIMITS
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.results.risk.areas import Sums
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import aalen_johansen

# Number of quantiles of the event times at which the curve is refitted for an area.
AREA_TIMES = 24


def times_for_areas(encoding: OddsEncoding) -> Array:
    """Return the model's times, and as many quantiles of the earlier event times as the size limit allows."""
    own = encoding.data.times
    events = encoding.outcome.of_cause(1).event_times
    room = LIMITS["coefficients over all times"] // len(encoding.layout) - len(own)
    n_times = min(AREA_TIMES, room)
    if not (events <= own[-1]).any() or not n_times:
        return own
    shares = np.arange(1, n_times + 1) / n_times
    return np.union1d(own, np.quantile(events[events <= own[-1]], shares, method="inverted_cdf"))


def area_sums(outcome: Outcome, fitted: Array, start: float, ends: Array) -> Sums:
    """Return the areas from `start` to each of the `ends`, from a curve that is known at the `fitted` times.

    Between two fitted times, the curve follows the pooled Aalen-Johansen estimate, rescaled to match the fit at both.
    """
    pooled = aalen_johansen(outcome, 1)
    knots = np.append(start, fitted[fitted > start])
    incidence, distinct = np.unique(1 - pooled.at(knots), return_index=True)
    steps = Sums.joined([Sums.area(pooled.times, start, end, of_steps=True) for end in ends.tolist()])
    on_grid = 1 - pooled.at(steps.grid)
    weights = np.array(
        [np.interp(on_grid, incidence, at_one_knot) @ steps.weights for at_one_knot in np.eye(len(distinct))]
    )
    is_used = weights.any(axis=1)
    return Sums(knots[distinct][is_used], weights[is_used])
