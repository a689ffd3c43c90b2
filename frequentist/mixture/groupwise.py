"""Section 3's estimator: a fit for each distinct membership vector, averaged by size or by precision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, rows_by_group, summation_matrix
from frequentist.mixture.covariance import LikelihoodErrors
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.newton import Estimate
from frequentist.mixture.npmle import exact_likelihood, maximum
from frequentist.mixture.sample import Parameters, Sample
from frequentist.survival.baseline_noise import LevelErrors

# Finite value that represents minus infinity. A group's H is that before its first event, and so is any average of it.
MINUS_INFINITY = -1e150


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

    @cached_property
    def errors(self) -> LikelihoodErrors:
        """The group's errors. It raises `LinAlgError` if the information is singular."""
        return LikelihoodErrors(self.likelihood, self.estimate.parameters)

    def reading(self, times: Array) -> sparse.csr_array:
        """Return the matrix (times, steps) that reads the group's H at the `times`, or else at its first step."""
        return summation_matrix(np.maximum(self.level_index(times), 0), len(self.likelihood.steps)).T.tocsr()

    def level_variance(self, slopes: sparse.csr_array) -> Array:
        """Return the whole variance of functions of the group's levels, which have these `slopes`."""
        through = slopes @ self.errors.level_sensitivity
        return self.errors.model_noise()(slopes) + (through @ self.errors.model_covariance * through).sum(axis=1)


def _inverse_variance_weights(groups: list[_Group], to_user: Array, middle: float) -> list[tuple[Array, float]]:
    """Return each group's weight for the coefficients, as a matrix on the solver's, and its weight for H.

    Each of the user's coefficients has its own, as in section 3. The paper's for H changes with time, so that its
    average could fall. Ours is the one at the `middle` time.
    """
    of_coefficients = [np.diag(to_user @ group.errors.model_covariance @ to_user.T) for group in groups]
    of_level = [group.level_variance(group.reading(np.array([middle]))) for group in groups]
    variances = np.hstack([of_coefficients, of_level])
    shares = (1 / variances) / (1 / variances).sum(axis=0)
    return [(np.linalg.solve(to_user, own[:-1, None] * to_user), own[-1]) for own in shares]


@dataclass(frozen=True)
class Average:
    """The averaged `estimate`, with H at the `times`; and each of the `groups` with its `weights`."""

    estimate: Estimate
    times: Array
    groups: list[_Group]
    weights: list[tuple[Array, float]]

    def covariance(self) -> Array:
        """Return the coefficients' covariance. A group that did not converge adds nothing."""
        total = np.zeros((len(self.estimate.parameters.coefficients),) * 2)
        for group, (weight, _) in zip(self.groups, self.weights):
            if group.estimate.converged:
                total += weight @ group.errors.model_covariance @ weight.T
        return total

    def of_levels(self, root: Array) -> LevelErrors:
        """Return H's errors, given a square `root` (directions, coefficients) of the coefficients' covariance."""
        with_levels = np.zeros((root.shape[1], len(self.times)))
        readings = []
        for group, (of_coefficients, of_levels) in zip(self.groups, self.weights):
            if group.estimate.converged:
                reading = of_levels * group.reading(self.times)
                sensitivity = reading @ group.errors.level_sensitivity
                with_levels += of_coefficients @ group.errors.model_covariance @ sensitivity.T
                readings.append((group, reading))

        def noise(slopes: sparse.csr_array) -> Array:
            by_group = (group.level_variance(slopes @ reading) for group, reading in readings)
            return sum(by_group, np.zeros(slopes.shape[0]))

        moves = np.linalg.pinv(root.T) @ with_levels
        return LevelErrors(moves, noise, overlap=moves)


def groupwise(sample: Sample, times: Array, to_user: Array | None = None) -> Average:
    """Fit each group alone, and average the coefficients, and H at the sorted `times`.

    Group k holds r_k of the n rows, and the groups are independent, so

        beta = sum_k w_k beta_k        H(t) = sum_k w_k H_k(t)        covariance = sum_k w_k^2 covariance_k

    The weights are w_k = r_k / n. Section 3 prints 1 / r_k, which favours small groups and does not sum to one. If
    `to_user` (coefficients, coefficients) is given, they are instead the inverse variances of the coefficients that it
    gives, which that section calls optimal.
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
    all_started = np.ones(len(times), bool)
    for group, (of_coefficients, of_levels) in zip(groups, weights):
        level_index = group.level_index(times)
        all_started &= level_index >= 0
        coefficients += of_coefficients @ group.estimate.parameters.coefficients
        levels += of_levels * group.estimate.parameters.levels[np.maximum(level_index, 0)]
    levels[~all_started] = MINUS_INFINITY

    # With equal weights, divergence to plus infinity in one group and to minus infinity in another would cancel.
    unequal_weights = np.sqrt(1 + np.arange(len(estimates)))
    estimate = Estimate(
        parameters=Parameters(coefficients, levels),
        log_likelihood=np.nan,
        converged=all(own.converged for own in estimates),
        iterations=max(own.iterations for own in estimates),
        diverging=unequal_weights @ np.array([own.diverging for own in estimates]),
    )
    return Average(estimate, times, groups, weights)
