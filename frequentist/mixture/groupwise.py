"""Section 3's estimator: a fit for each distinct membership vector, averaged by group size."""

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.mixture.likelihood import Likelihood, Sample
from frequentist.mixture.npmle import MixtureFit, covariance, maximum

# A group's H is minus infinity before its first event, and so is any average of it. This stands in for that.
FAR_BELOW = -1e150


def groupwise(sample: Sample, group: Array, event_times: Array, knots: Array) -> tuple[MixtureFit, Array]:
    """Return the averaged fit on the pooled `event_times`, and its covariance with H at `knots` among them."""
    p = sample.maps.shape[2]
    coefficients, levels, total = np.zeros(p), np.zeros(len(event_times)), np.zeros((p + len(knots),) * 2)
    fits, started = [], np.ones(len(event_times), bool)
    for rows in rows_by_group(group):
        share, likelihood = len(rows) / len(group), Likelihood(sample.take(rows))
        fit = maximum(likelihood, extra_starts=0)
        place = np.searchsorted(likelihood.event_times, event_times, side="right") - 1
        started &= place >= 0
        coefficients += share * fit.coefficients
        levels += share * fit.levels[np.maximum(place, 0)]
        if len(knots) and fit.converged:
            total += share**2 * covariance(likelihood, fit, np.maximum(place[knots], 0))
        fits.append(fit)
    levels[~started] = FAR_BELOW
    diverging = np.sum([fit.diverging for fit in fits], axis=0)
    converged, iterations = all(fit.converged for fit in fits), max(fit.iterations for fit in fits)
    return MixtureFit(coefficients, levels, np.nan, converged, iterations, diverging), total
