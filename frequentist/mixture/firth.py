"""Firth's penalty for Cox's model, which keeps every coefficient finite. Not from the paper.

With extreme-value errors and known subgroups, profiling out H leaves the partial likelihood l of `survival.cox`. Row i
has the covariates v_i. Under the relative risks, those of the k-th term's risk set have the mean m_k and the covariance
V_k. Then

    I = sum_k V_k
    penalised l = l + log|I| / 2

Grouped times have no partial likelihood. Their l is the profile of the grouped-time likelihood, and their I is Efron's,
which falls to zero in the same directions.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import null_space

from frequentist.arrays import Array
from frequentist.mixture.efron import cox_of, penalised_partial_likelihood
from frequentist.mixture.grouped import GroupedLikelihood
from frequentist.mixture.newton import Estimate, newton
from frequentist.mixture.npmle import exact_likelihood
from frequentist.mixture.sample import Parameters, Sample

# A search has converged if its Newton decrement, the squared distance left in standard errors, is under this.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Penalised:
    """The penalised log-likelihood's `value` and `gradient` (coefficients,), and the plain `information` I."""

    value: float
    gradient: Array
    information: Array


@dataclass(frozen=True)
class PenalisedMaximum:
    """Where a search ended: its `coefficients`, the penalised log-likelihood there, and how the search went."""

    coefficients: Array
    value: float
    converged: bool
    iterations: int


class PenalisedLikelihood:
    """The penalised likelihood of a sample with known subgroups, extreme-value errors and no weights."""

    def __init__(self, sample: Sample) -> None:
        self._cox = cox_of(sample, efron=sample.tie_form != "breslow")
        self._penalty = sample.penalty
        self._grouped = GroupedLikelihood(sample) if sample.is_grouped else None

    def with_best_levels(self, coefficients: Array) -> Parameters:
        """Return these coefficients, with the H that is best for them. It raises `LinAlgError` if none is found."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            at = Parameters(coefficients, self._cox.log_cumulative_hazard(self._cox.terms(coefficients)))
            if self._grouped is None:
                return at
            best = newton(self._grouped, at, hold_coefficients=True)
        if not best.converged:
            raise np.linalg.LinAlgError("H did not converge")
        return best.parameters

    def evaluate(self, coefficients: Array) -> Penalised:
        """Return the penalised log-likelihood and its gradient. It raises `LinAlgError` if I is singular.

        The derivative of V_k is the risk set's third central moment. So with q_i = v_i' I^-1 v_i,

            d log|I| / d theta = sum_k {cov_k(v, q) - 2 V_k I^-1 m_k}
        """
        cox = self._cox
        covariates = cox.covariates
        value, score, information = penalised_partial_likelihood(cox, self._penalty, coefficients)
        if not np.isfinite(information).all():
            raise np.linalg.LinAlgError("the relative risks have underflowed")
        penalty = np.log(np.diag(np.linalg.cholesky(information))).sum()
        if self._grouped is not None:
            of_grouped = self._grouped.evaluate(self.with_best_levels(coefficients))
            value = of_grouped.value
            score = of_grouped.score.coefficients

        terms = cox.terms(coefficients)
        risk = np.exp(terms.log_risk)
        inverse = np.linalg.inv(information)
        leverage = ((covariates @ inverse) * covariates).sum(axis=1)
        mean_leverage = cox.over_terms((risk * leverage)[:, None])[:, 0] / terms.totals
        with_leverage = (cox.expected_events(terms) * leverage) @ covariates - mean_leverage @ terms.means

        # V_k I^-1 m_k is E_k(v v') I^-1 m_k - m_k m_k' I^-1 m_k. The first part is summed row by row.
        solved_means = terms.means @ inverse
        along_means = risk * (covariates * cox.over_follow_up(terms.jumps[:, None] * solved_means)).sum(axis=1)
        with_means = along_means @ covariates - (solved_means * terms.means).sum(axis=1) @ terms.means
        return Penalised(float(value + penalty), score + with_leverage / 2 - with_means, information)

    def local_maximum(self, start: Array, basis: Array) -> PenalisedMaximum:
        """Maximise over ``start + basis @ free``, where `basis` is (coefficients, free)."""
        # The coefficients are whitened, so in these units the curvature is near one.
        scaled_basis = basis / np.sqrt(len(self._cox.events))
        if self._penalty is not None and basis.size:
            curvature = np.eye(basis.shape[1]) + scaled_basis.T @ self._penalty.precision @ scaled_basis
            scaled_basis = scaled_basis @ np.linalg.inv(np.linalg.cholesky(curvature)).T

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
                return PenalisedMaximum(coefficients, np.nan, converged=False, iterations=iterations)
        gradient = end.gradient @ basis
        decrement = gradient @ np.linalg.solve(basis.T @ end.information @ basis, gradient)
        return PenalisedMaximum(coefficients, end.value, bool(decrement < TOLERANCE), iterations)

    def constrained_maximum(self, estimate: Array, contrasts: Array, values: Array) -> float:
        """Return the greatest penalised log-likelihood with ``contrasts @ coefficients == values``, or NaN.

        The penalty stays that of the whole model. The search starts at the feasible point nearest to the `estimate`.
        From a large estimate that point can be one where the weights underflow, and then that nearest to zero is tried.
        """
        for origin in (estimate, np.zeros(len(estimate))):
            start = origin + np.linalg.lstsq(contrasts, values - contrasts @ origin, rcond=None)[0]
            peak = self.local_maximum(start, null_space(contrasts))
            if peak.converged:
                return peak.value
        return np.nan


def firth_estimate(sample: Sample) -> Estimate:
    """Return the penalised estimate with its H, and the plain log-likelihood there."""
    penalised = PenalisedLikelihood(sample)
    n_coefficients = sample.n_coefficients
    peak = penalised.local_maximum(np.zeros(n_coefficients), np.eye(n_coefficients))
    parameters = penalised.with_best_levels(peak.coefficients)
    if sample.tie_form == "efron":
        partial = penalised_partial_likelihood(cox_of(sample, efron=True), sample.penalty, peak.coefficients)
        value = partial[0] - sample.outcome.event.sum()
    else:
        value = exact_likelihood(sample).evaluate(parameters).value
    return Estimate(parameters, value, peak.converged, peak.iterations, diverging=np.zeros(n_coefficients))
