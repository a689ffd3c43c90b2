"""Firth's penalty on Cox's partial likelihood, which keeps every coefficient finite. Not from the paper.

With extreme-value errors and known subgroups, profiling out H leaves the partial likelihood with Breslow's ties. Row i
has the covariates v_i and the weight w_i = exp(v_i' theta). The k-th risk set has the total weight S_k, and under the
weights its covariates have the mean m_k and the covariance V_k. Then

    l = sum over events of v_i' theta - sum_k d_k log S_k
    I = sum_k d_k V_k
    penalised l = l + log|I| / 2
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import null_space

from frequentist.arrays import Array
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.newton import Estimate
from frequentist.mixture.sample import Parameters, Sample
from frequentist.survival.cox import RiskSets

# A search has converged if its Newton decrement, the squared distance left in standard errors, is under this.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Penalised:
    """The penalised log-likelihood's `value` and `gradient` (coefficients,), and the plain `information` I."""

    value: float
    gradient: Array
    information: Array


@dataclass(frozen=True)
class Peak:
    """Where a search ended: its `coefficients`, the penalised log-likelihood there, and how the search went."""

    coefficients: Array
    value: float
    converged: bool
    iterations: int


class PartialLikelihood:
    """The penalised partial likelihood of a sample whose subgroups are known and whose errors are extreme-value."""

    def __init__(self, sample: Sample) -> None:
        outcome = sample.outcome
        self.sample = sample
        self.covariates = sample.expected_covariates()
        self.offset = sample.expected_offset()
        self._risk_sets = RiskSets(outcome, sample.baseline, sample.n_baselines)
        self.ties = np.bincount(self._risk_sets.leaves[outcome.event])

    def breslow_levels(self, coefficients: Array) -> Array:
        """Return H = log sum_k d_k / S_k at each event time, which maximises the likelihood at these coefficients."""
        predictor = self.covariates @ coefficients + self.offset
        largest = predictor.max()
        with np.errstate(divide="ignore", over="ignore"):
            jumps = self.ties / self._risk_sets.totals(np.exp(predictor - largest))
            return np.log(self._risk_sets.steps.sums_to(jumps)) - largest

    def evaluate(self, coefficients: Array) -> Penalised:
        """Return the penalised log-likelihood and its gradient. It raises `LinAlgError` if I is singular.

        The derivative of V_k is the risk set's third central moment. So with q_i = v_i' I^-1 v_i,

            d log|I| / d theta = sum_k d_k {cov_k(v, q) - 2 V_k I^-1 m_k}
        """
        covariates = self.covariates
        event = self.sample.outcome.event
        predictor = covariates @ coefficients + self.offset
        predictor -= predictor.max()
        weight = np.exp(predictor)
        totals = self._risk_sets.totals(weight)
        jumps = self.ties / totals
        means = self._risk_sets.totals(weight[:, None] * covariates) / totals[:, None]
        summed_means = self.ties[:, None] * means
        expected_events = weight * self._risk_sets.while_at_risk(jumps)

        value = predictor[event].sum() - self.ties @ np.log(totals)
        score = (event - expected_events) @ covariates
        information = covariates.T @ (expected_events[:, None] * covariates) - means.T @ summed_means
        penalty = np.log(np.diag(np.linalg.cholesky(information))).sum()

        inverse = np.linalg.inv(information)
        leverage = ((covariates @ inverse) * covariates).sum(axis=1)
        mean_leverage = self._risk_sets.totals(weight * leverage) / totals
        with_leverage = (expected_events * leverage) @ covariates - mean_leverage @ summed_means

        # V_k I^-1 m_k is E_k(v v') I^-1 m_k - m_k m_k' I^-1 m_k. The first part is summed row by row.
        solved_means = means @ inverse
        along_means = weight * (covariates * self._risk_sets.while_at_risk(jumps[:, None] * solved_means)).sum(axis=1)
        with_means = along_means @ covariates - (solved_means * means).sum(axis=1) @ summed_means
        return Penalised(float(value + penalty), score + with_leverage / 2 - with_means, information)

    def climb(self, start: Array, basis: Array) -> Peak:
        """Maximise over ``start + basis @ free``, where `basis` is (coefficients, free)."""
        # The coefficients are whitened, so in these units the curvature is near one.
        scaled_basis = basis / np.sqrt(self.ties.sum())

        def loss(free: Array) -> tuple[float, Array]:
            try:
                at = self.evaluate(start + scaled_basis @ free)
            except np.linalg.LinAlgError:
                return np.inf, np.zeros(len(free))
            return -at.value, -at.gradient @ scaled_basis

        coefficients = start
        iterations = 0
        with np.errstate(all="ignore"):
            if basis.size:
                found = optimize.minimize(loss, np.zeros(basis.shape[1]), jac=True, method="BFGS", tol=1e-7)
                coefficients = start + scaled_basis @ found.x
                iterations = int(found.nit)
            try:
                end = self.evaluate(coefficients)
            except np.linalg.LinAlgError:
                return Peak(coefficients, np.nan, converged=False, iterations=iterations)
        gradient = end.gradient @ basis
        decrement = gradient @ np.linalg.solve(basis.T @ end.information @ basis, gradient)
        return Peak(coefficients, end.value, bool(decrement < TOLERANCE), iterations)

    def constrained_maximum(self, estimate: Array, contrasts: Array, values: Array) -> float:
        """Return the greatest penalised log-likelihood with ``contrasts @ coefficients == values``, or NaN.

        The penalty stays that of the whole model. The search starts at the allowed point nearest to the `estimate`.
        From a large estimate that point can be one where the weights underflow, and then that nearest to zero is tried.
        """
        for origin in (estimate, np.zeros(len(estimate))):
            start = origin + np.linalg.lstsq(contrasts, values - contrasts @ origin, rcond=None)[0]
            peak = self.climb(start, null_space(contrasts))
            if peak.converged:
                return peak.value
        return np.nan


def firth_estimate(likelihood: Likelihood) -> Estimate:
    """Return the penalised estimate with Breslow's H, and the plain log-likelihood there."""
    partial = PartialLikelihood(likelihood.sample)
    n_coefficients = likelihood.sample.n_coefficients
    peak = partial.climb(np.zeros(n_coefficients), np.eye(n_coefficients))
    parameters = Parameters(peak.coefficients, partial.breslow_levels(peak.coefficients))
    value = likelihood.evaluate(parameters).value
    return Estimate(parameters, value, peak.converged, peak.iterations, diverging=np.zeros(n_coefficients))
