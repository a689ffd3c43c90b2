"""Section 3's estimator: a fit for each distinct membership vector, averaged by size or by precision."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from frequentist.arrays import Array, rows_by_group
from frequentist.mixture.covariance import model_covariance
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.newton import Estimate
from frequentist.mixture.npmle import exact_likelihood, maximum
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


@dataclass(frozen=True)
class _Group:
    """One membership vector's `likelihood`, and its `estimate`."""

    likelihood: Likelihood
    estimate: Estimate

    def level_index(self, times: Array) -> Array:
        """Return the number of the group's last event time by each of the `times`; -1 before its first."""
        return np.searchsorted(self.likelihood.steps.times, times, side="right") - 1

    def covariance(self, times: Array) -> Array:
        """Return that of the coefficients, and of H at the sorted `times`."""
        return model_covariance(self.likelihood, self.estimate.parameters, np.maximum(self.level_index(times), 0))


def _inverse_variance_weights(groups: list[_Group], to_user: Array, middle: float) -> list[tuple[Array, float]]:
    """Return each group's weight for the coefficients, as a matrix on the solver's, and its weight for H.

    Each of the user's coefficients has its own, as in section 3. The paper's for H changes with time, so that its
    average could fall. Ours is the one at the `middle` time.
    """
    with_level = block_diag(to_user, 1.0)
    variances = np.array(
        [np.diag(with_level @ group.covariance(np.array([middle])) @ with_level.T) for group in groups]
    )
    shares = (1 / variances) / (1 / variances).sum(axis=0)
    return [(np.linalg.solve(to_user, own[:-1, None] * to_user), own[-1]) for own in shares]


def groupwise(sample: Sample, times: Array, knots: Array, to_user: Array | None = None) -> Average:
    """Fit each group alone, and average.

    Group k holds r_k of the n rows, and the groups are independent, so

        beta = sum_k w_k beta_k        H(t) = sum_k w_k H_k(t)        covariance = sum_k w_k^2 covariance_k

    The weights are w_k = r_k / n. Section 3 prints 1 / r_k, which favours small groups and does not sum to one. If
    `to_user` (coefficients, coefficients) is given, they are instead the inverse variances of the coefficients that it
    gives, which that section calls optimal.

    H is averaged at the sorted `times`. The covariance covers those of them numbered `knots`; with no knots it is
    not computed, and is zero.
    """
    likelihoods = [exact_likelihood(sample.take(rows)) for rows in rows_by_group(membership_groups(sample))]
    groups = [_Group(likelihood, maximum(likelihood, extra_starts=0)) for likelihood in likelihoods]
    estimates = [group.estimate for group in groups]
    if to_user is not None and all(own.converged for own in estimates):
        weights = _inverse_variance_weights(groups, to_user, float(np.median(sample.outcome.event_times)))
    else:
        shares = [len(likelihood.sample) / len(sample) for likelihood in likelihoods]
        weights = [(share * np.eye(sample.n_coefficients), share) for share in shares]

    coefficients = np.zeros(sample.n_coefficients)
    levels = np.zeros(len(times))
    covariance = np.zeros((sample.n_coefficients + len(knots),) * 2)
    all_started = np.ones(len(times), bool)
    for group, (of_coefficients, of_levels) in zip(groups, weights):
        level_index = group.level_index(times)
        all_started &= level_index >= 0
        coefficients += of_coefficients @ group.estimate.parameters.coefficients
        levels += of_levels * group.estimate.parameters.levels[np.maximum(level_index, 0)]
        if len(knots) and group.estimate.converged:
            weight = block_diag(of_coefficients, of_levels * np.eye(len(knots)))
            covariance += weight @ group.covariance(times[knots]) @ weight.T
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
