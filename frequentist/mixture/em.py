"""The EM algorithm of section 2.2, with a check that each round raises the observed likelihood.

Each error law is written as a mixture of extreme-value laws, S_j(u) = E exp(-r e^u), over a frailty r. Given each
row's subgroup and frailty the model is Cox's. So the E-step finds their expectations, and the M-step is a weighted
Cox fit.

The paper holds that any law can be written so. For normal and t laws the mixing "density" is negative in places, and
so are some expected frailties. The algorithm then stops, and Newton's method finishes the fit.

There is no delayed entry here.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.mixture.likelihood import Block, Kind, Likelihood
from frequentist.mixture.newton import Estimate, newton
from frequentist.mixture.npmle import null_start
from frequentist.mixture.sample import Parameters
from frequentist.numerics.newton import positive_definite

MAX_ROUNDS = 2000
# The rounds end when no parameter moves by this much.
TOLERANCE = 1e-9
# The most that one M-step may change a standardised coefficient.
LONGEST_STEP = 1.0
# A standardised coefficient larger than this is taken to diverge to infinity.
DIVERGING_COEFFICIENT = 30.0
# Rounding may take a weight this far below zero, and lower the log-likelihood by this share of it.
WEIGHT_ROUNDING = 1e-12
LIKELIHOOD_ROUNDING = 1e-10


@dataclass(frozen=True)
class Expectations:
    """The E-step's result for one block of rows.

    Attributes
    ----------
    block
    posterior : (subgroups, rows)
        w_ij, the chance that row i is in subgroup j, given its outcome; times any sampling weight.
    risk_weight : (subgroups, rows)
        R_ij = w_ij E(r_ij | the outcome, subgroup j) exp(eta_ij): what the row adds to a risk set.
    """

    block: Block
    posterior: Array
    risk_weight: Array


@dataclass(frozen=True)
class Run:
    """Where the rounds ended, and how many were completed. `breakdown` says why, if they ended too soon."""

    parameters: Parameters
    rounds: int
    breakdown: str = ""


def e_step(likelihood: Likelihood, at: Parameters) -> list[Expectations]:
    """Return the expectations, by the two integrals that end section 2.2 and are derived in appendix A.1.

    The ratio of the integrals of r_ij a_ij and of a_ij is the expected frailty:

        exp(-u_ij) f_j(u_ij) / S_j(u_ij)             for a censored row
        exp(-u_ij) {1 - f_j'(u_ij) / f_j(u_ij)}      for an event

    Both are exp(-u_ij) (delta_i - g'_ij), with g as in `RowTerms`. As u_ij = H(y_i) + eta_ij,

        R_ij = w_ij (delta_i - g'_ij) exp{-H(y_i)}
    """
    expectations = []
    for block, terms in likelihood.terms(at):
        delta = 1.0 if block.kind is Kind.EVENT else 0.0
        posterior = block.multiplier * terms.posterior
        risk_weight = posterior * (delta - terms.slope) * np.exp(-at.levels[block.level_index])
        expectations.append(Expectations(block, posterior, risk_weight))
    return expectations


def m_step(likelihood: Likelihood, at: Parameters, expectations: list[Expectations]) -> Parameters:
    """Return the next parameters: the coefficients from equation 3, and then H from equation 2.

    The paper solves equation 3 in each round. This takes one Newton step toward its root, which has the same fixed
    point and costs less.
    """
    step = _coefficient_step(likelihood, expectations)
    step *= min(1.0, LONGEST_STEP / np.abs(step).max(initial=1e-9))
    jumps = likelihood.ties / _risk_set_totals(likelihood, expectations, step)
    return Parameters(coefficients=at.coefficients + step, levels=np.log(likelihood.steps.sums_to(jumps)))


def _risk_set_totals(likelihood: Likelihood, expectations: list[Expectations], step: Array) -> Array:
    """Return the denominator of equation 2 at each event time, with the coefficients moved by `step`.

        S0_k = sum over y_i >= t_k of sum_j R_ij exp(v_ij' step)

    The jump of Phi is phi_k = d_k / S0_k. The paper has no ties, so its numerator is 1.
    """
    n_levels = len(likelihood.steps)
    totals = np.zeros(n_levels)
    for expected in expectations:
        risk_weight = expected.risk_weight * np.exp(likelihood.linear_predictor(expected.block, step))
        totals += np.bincount(expected.block.level_index, risk_weight.sum(axis=0), n_levels)
    return likelihood.steps.sums_from(totals)


def _coefficient_step(likelihood: Likelihood, expectations: list[Expectations]) -> Array:
    """Return Newton's step for equation 3, as (coefficients,).

    Taken risk set by risk set, that equation is the score of a weighted Cox model with Breslow's ties. With v_ij as
    in `Likelihood.weighted_covariates`, and m_k its mean over the k-th risk set with the weights R_ij,

        score = sum over events of sum_j w_ij v_ij - sum_k d_k m_k
        information = sum_ij R_ij Phi(y_i) v_ij v_ij' - sum_k d_k m_k m_k'
    """
    n_coefficients = likelihood.sample.n_coefficients
    n_levels = len(likelihood.steps)
    ties = likelihood.ties
    risk_set_totals = _risk_set_totals(likelihood, expectations, np.zeros(n_coefficients))
    cumulative_hazard = likelihood.steps.sums_to(ties / risk_set_totals)

    event_covariates = np.zeros(n_coefficients)
    covariates_by_level = np.zeros((n_levels, n_coefficients))
    second_moments = np.zeros((n_coefficients, n_coefficients))
    for expected in expectations:
        block = expected.block
        if block.kind is Kind.EVENT:
            event_covariates += likelihood.weighted_covariates(block, expected.posterior).sum(axis=0)
        covariates = likelihood.weighted_covariates(block, expected.risk_weight)
        covariates_by_level += group_sum(covariates, block.level_index, n_levels)
        expected_events = expected.risk_weight * cumulative_hazard[block.level_index]
        second_moments += likelihood.weighted_crossproduct(block, expected_events)

    risk_set_means = likelihood.steps.sums_from(covariates_by_level) / risk_set_totals[:, None]
    score = event_covariates - ties @ risk_set_means
    information = second_moments - risk_set_means.T @ (risk_set_means * ties[:, None])
    return np.linalg.solve(positive_definite(information), score)


def _largest_change(before: Parameters, after: Parameters) -> float:
    in_coefficients = np.abs(after.coefficients - before.coefficients).max(initial=0.0)
    in_levels = np.abs(after.levels - before.levels).max()
    return max(in_coefficients, in_levels)


def iterate(likelihood: Likelihood, start: Parameters) -> Run:
    """Alternate the two steps until the parameters converge, a coefficient diverges, or the algorithm breaks down."""
    at = start
    value = likelihood.evaluate(at).value
    for completed in range(MAX_ROUNDS):
        this_round = completed + 1
        # Whatever overflows here fails the test of the likelihood below.
        with np.errstate(all="ignore"):
            expectations = e_step(likelihood, at)
            if any(expected.risk_weight.min() < -WEIGHT_ROUNDING for expected in expectations):
                breakdown = f"EM's weights turned negative in round {this_round}, as they do for normal and t errors"
                return Run(at, completed, breakdown)
            update = m_step(likelihood, at, expectations)
            updated_value = likelihood.evaluate(update).value
        if not updated_value >= value - LIKELIHOOD_ROUNDING * abs(value):
            return Run(at, completed, f"EM lowered the likelihood in round {this_round}")
        has_settled = _largest_change(at, update) < TOLERANCE
        is_diverging = np.abs(update.coefficients).max(initial=0.0) > DIVERGING_COEFFICIENT
        if has_settled or is_diverging:
            return Run(update, this_round)
        at = update
        value = updated_value
    return Run(at, MAX_ROUNDS, f"EM had not converged after {MAX_ROUNDS} rounds")


def em(likelihood: Likelihood) -> Estimate:
    """Run the EM from zero. Where it cannot go on, finish by Newton's method and say why in `note`."""
    run = iterate(likelihood, null_start(likelihood))
    # After a whole run Newton's method has nothing left to do, but it detects a diverging coefficient.
    estimate = newton(likelihood, run.parameters)
    if not run.breakdown:
        return replace(estimate, iterations=run.rounds)
    note = f"{run.breakdown}; Newton's method finished the fit."
    return replace(estimate, iterations=run.rounds + estimate.iterations, note=note)
