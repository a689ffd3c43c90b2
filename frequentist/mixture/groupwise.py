"""Section 3's estimator: a fit for each distinct membership vector, averaged by group size."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.mixture.covariance import model_covariance
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.npmle import Estimate, maximum
from frequentist.mixture.sample import Parameters, Sample

# A group's H is minus infinity before its first event, and so is any average of it. This stands in for that.
FAR_BELOW = -1e150


@dataclass(frozen=True)
class Average:
    """The averaged estimate, which has no log-likelihood, and the covariance of its coefficients and H at the knots."""

    estimate: Estimate
    covariance: Array


def membership_groups(sample: Sample) -> Array:
    """Return which of the distinct membership vectors u_1, ..., u_m each row has, as (rows,) numbered from 0."""
    _, group = np.unique(sample.membership.round(9), axis=0, return_inverse=True)
    return group.ravel()


def groupwise(sample: Sample, times: Array, knots: Array) -> Average:
    """Fit each group alone, and average.

    Group k holds r_k of the n rows, and the groups are independent, so

        beta = sum_k w_k beta_k        H(t) = sum_k w_k H_k(t)        covariance = sum_k w_k^2 covariance_k

    The weights are w_k = r_k / n. Section 3 prints 1 / r_k, which favours small groups and does not sum to one.

    H is averaged at the sorted `times`. The covariance covers those of them numbered `knots`; with no knots it is
    not computed, and is zero.
    """
    coefficients = np.zeros(sample.n_coefficients)
    levels = np.zeros(len(times))
    covariance = np.zeros((sample.n_coefficients + len(knots),) * 2)
    all_started = np.ones(len(times), bool)
    estimates = []
    for rows in rows_by_group(membership_groups(sample)):
        weight = len(rows) / len(sample)
        likelihood = Likelihood(sample.take(rows))
        own = maximum(likelihood, extra_starts=0)
        estimates.append(own)

        level_index = np.searchsorted(likelihood.event_times, times, side="right") - 1
        all_started &= level_index >= 0
        level_index = np.maximum(level_index, 0)
        coefficients += weight * own.parameters.coefficients
        levels += weight * own.parameters.levels[level_index]
        if len(knots) and own.converged:
            covariance += weight**2 * model_covariance(likelihood, own.parameters, level_index[knots])
    levels[~all_started] = FAR_BELOW

    # With equal weights, a coefficient that runs up in one group and down in another would cancel.
    unequal_weights = np.sqrt(1 + np.arange(len(estimates)))
    estimate = Estimate(
        parameters=Parameters(coefficients, levels),
        log_likelihood=np.nan,
        converged=all(own.converged for own in estimates),
        iterations=max(own.iterations for own in estimates),
        diverging=unequal_weights @ np.array([own.diverging for own in estimates]),
    )
    return Average(estimate, covariance)
