"""The marginal likelihood, with its score and Louis's information (section 3.2).

The baseline hazard enters by the logarithms of its jumps, so an information matrix has three blocks:

                 theta     log jumps
    theta      [ corner    border'    ]
    log jumps  [ border    jump block ]

The jump block has a row for every event time, and is never formed. It is a diagonal less a product of sums over risk
sets, and conjugate gradients solve with it in a few steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, blocks
from frequentist.joint.families import DispersionFamily
from frequentist.joint.paper.data import Cohort
from frequentist.joint.paper.expectation import Expectations, SubjectMoments, e_step
from frequentist.joint.paper.exposure import Exposure
from frequentist.joint.paper.parameters import Estimate, Parameters
from frequentist.joint.paper.risk_sets import RiskSets
from frequentist.numerics.conjugate_gradients import conjugate_gradients
from frequentist.numerics.covariance import symmetric_basis
from frequentist.numerics.newton import positive_definite

# The relative residual to which the jump block is solved for standard errors.
COVARIANCE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Score:
    """The derivatives of the marginal log-likelihood: (theta,) and (jumps,)."""

    theta: Array
    log_jumps: Array


@dataclass(frozen=True)
class DiagonalBlock:
    """The jump block of the complete-data information. `diagonal` (jumps,) holds the expected numbers of events."""

    diagonal: Array

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve for each column of `right` (jumps, columns). The answer is exact, whatever the `tolerance`."""
        return right / self.diagonal[:, None]


@dataclass(frozen=True)
class LouisBlock:
    """The jump block of the observed information.

        diag(diagonal) - sum_i G_i' Cov(r_i) G_i,  where G_i (time nodes, jumps) is dH_i / dlog jumps

    `frailty_covariance` is (subjects, time nodes, time nodes).
    """

    diagonal: Array
    exposure: Exposure
    frailty_covariance: Array

    def _solve_diagonal(self, right: Array) -> Array:
        return right / self.diagonal[:, None]

    def _times_rest(self, directions: Array) -> Array:
        """Multiply `directions` (jumps, columns) by the block without its `diagonal`."""
        change = self.exposure.change_along(directions)
        # With one time node the two products are equal, and the first is much the faster.
        is_scalar = change.shape[1] == 1
        covariance = self.frailty_covariance * change if is_scalar else self.frailty_covariance @ change
        return -self.exposure.jump_gradient(covariance)

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve for each column of `right` (jumps, columns), to a relative residual of `tolerance`.

        Raises `numpy.linalg.LinAlgError` if the block turns out not to be positive definite.
        """
        n_subjects, n_time_nodes, _ = self.frailty_covariance.shape
        solution = np.empty(right.shape)
        for columns in blocks(right.shape[1], n_subjects * n_time_nodes / 4):
            solution[:, columns] = conjugate_gradients(
                self._solve_diagonal, self._times_rest, right[:, columns], tolerance
            )
        return solution


@dataclass(frozen=True)
class Information:
    """An information matrix in blocks: `corner` is (theta, theta), and `border` is (jumps, theta)."""

    corner: Array
    border: Array
    jump_block: DiagonalBlock | LouisBlock

    def profile(self, solved_border: Array) -> Array:
        """Return theta's information with the jumps profiled out: corner - border' (jump block)^-1 border."""
        schur_complement = self.corner - self.border.T @ solved_border
        return (schur_complement + schur_complement.T) / 2


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at one estimate. `complete` is the curvature that EM steps by, and `observed` is Louis's."""

    log_likelihood: float
    score: Score
    complete: Information
    observed: Information
    subjects: SubjectMoments


def evaluate(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate, n_nodes: int) -> Evaluation:
    """Evaluate the likelihood and its derivatives, with `n_nodes` quadrature nodes for each random term."""
    parameters = estimate.parameters
    exposure = Exposure(cohort, risk_sets, parameters.gamma, estimate.jumps)
    expectations = e_step(cohort, exposure, estimate, n_nodes)
    events = expected_events(exposure, expectations.subjects)
    gradient = score(cohort, risk_sets, expectations, events)
    complete = complete_information(cohort, exposure, parameters, expectations, events)
    return Evaluation(
        log_likelihood=log_likelihood(cohort, risk_sets, estimate, expectations.subjects),
        score=gradient,
        complete=complete,
        observed=observed_information(cohort, exposure, parameters, expectations, gradient, complete),
        subjects=expectations.subjects,
    )


def log_likelihood(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate, subjects: SubjectMoments) -> float:
    """Return the log of equation 3.1, with the jump Lambda_s{V_i} in place of lambda_s(V_i).

    sum_i [log marginal_i + Delta_i Z_i(V_i) gamma] + sum_k d_k log Lambda{t_k},  with d_k events at jump k
    """
    log_relative_risk = cohort.log_relative_risk(estimate.parameters.gamma)
    at_events = cohort.outcome.event @ log_relative_risk + risk_sets.events @ np.log(estimate.jumps)
    return float(subjects.log_marginal.sum() + at_events)


def expected_events(exposure: Exposure, subjects: SubjectMoments) -> Array:
    """Return e_k = sum_im E[r_im] dH_im / dlog Lambda{t_k}, the expected events at each jump: (jumps,)."""
    return exposure.jump_gradient(subjects.frailty_mean[:, :, None])[:, 0]


def score(cohort: Cohort, risk_sets: RiskSets, expectations: Expectations, expected: Array) -> Score:
    """Return E[U_c], which is the derivative of the log of equation 3.1.

    theta:      sum_i E[U_i], and for gamma also sum_i Delta_i Z_i(V_i)
    log jumps:  d_k - e_k, the events seen less those `expected`
    """
    theta = expectations.score_mean.copy()
    theta[cohort.layout.gamma] += cohort.event_covariates
    return Score(theta, risk_sets.events - expected)


def complete_information(
    cohort: Cohort, exposure: Exposure, parameters: Parameters, expectations: Expectations, expected: Array
) -> Information:
    """Return E[B_c], the first term of Louis's formula, with the variances' curvature at its own expectation.

    That choice keeps the matrix positive definite, so that EM's step is an ascent direction. With c_im as in
    `SubjectMoments`, and H_im split by row where it meets Z, the blocks that are not zero are:

        beta, beta:              sum_ij E[w_ij] X_ij' X_ij
        gamma, gamma:            sum_im H_im E[r_im] Z' Z
        gamma, psi:              sum_im H_im Z' E[r_im c_im]
        psi, psi:                sum_im H_im E[r_im c_im' c_im]
        Sigma_b, Sigma_b:        n tr(Sigma_b^-1 E_k Sigma_b^-1 E_l) / 2, for the entries k and l of its triangle
        dispersion, dispersion:  the family's, for each visit
        log jumps, gamma:        sum_im (dH_im / dlog jumps) E[r_im] Z
        log jumps, psi:          sum_im (dH_im / dlog jumps) E[r_im c_im]
        log jumps, log jumps:    diag(e_k), the `expected` events
    """
    layout = cohort.layout
    marker = cohort.marker
    covariates = cohort.covariates
    subjects = expectations.subjects
    row_frailty = subjects.frailty_mean[cohort.row_subject]
    row_hazard = (row_frailty * exposure.by_row).sum(axis=1)
    gamma_by_psi = np.einsum("nmr,nma->ra", exposure.gamma_gradient, subjects.frailty_psi_gradient)

    corner = np.zeros((layout.size, layout.size))
    corner[layout.beta, layout.beta] = marker.fixed.T @ (marker.fixed * expectations.visit_weight[:, None])
    corner[layout.gamma, layout.gamma] = covariates.T @ (covariates * row_hazard[:, None])
    corner[layout.gamma, layout.psi] = gamma_by_psi
    corner[layout.psi, layout.gamma] = gamma_by_psi.T
    corner[layout.psi, layout.psi] = subjects.hazard_psi_curvature.sum(axis=0)
    corner[layout.covariance, layout.covariance] = _covariance_information(parameters.covariance, cohort.n_subjects)
    if isinstance(marker.family, DispersionFamily):
        per_visit = marker.family.dispersion_information(parameters.dispersion)
        corner[layout.dispersion, layout.dispersion] = len(marker) * per_visit

    border = np.zeros((len(expected), layout.size))
    border[:, layout.gamma] = exposure.jump_gradient_of_rows(row_frailty[:, :, None] * covariates[:, None])
    border[:, layout.psi] = exposure.jump_gradient(subjects.frailty_psi_gradient)
    return Information(corner, border, DiagonalBlock(expected))


def _covariance_information(covariance: Array, n_subjects: int) -> Array:
    """Return n tr(Sigma_b^-1 E_k Sigma_b^-1 E_l) / 2, as (triangle, triangle)."""
    scaled_basis = np.linalg.inv(covariance) @ symmetric_basis(len(covariance))
    return n_subjects * np.einsum("kab,lba->kl", scaled_basis, scaled_basis) / 2


def observed_information(
    cohort: Cohort,
    exposure: Exposure,
    parameters: Parameters,
    expectations: Expectations,
    gradient: Score,
    complete: Information,
) -> Information:
    """Return Louis's information, I = E[B_c] - Var(U_c): the unnumbered display before equation 3.12.

    A subject's score for the log jumps is their events less G_i' r_i(b), where G_i is dH_i / dlog jumps. So

        corner:      E[B_c] - sum_i Var(U_i)
        border:      E[B_c] + sum_i G_i' Cov(r_i, U_i)
        jump block:  E[B_c] - sum_i G_i' Cov(r_i) G_i.
    """
    subjects = expectations.subjects
    corner = complete.corner + _excess_curvature(cohort, parameters, subjects, gradient)
    corner -= expectations.score_covariance
    border = complete.border + exposure.jump_gradient(subjects.frailty_score_covariance)
    jump_block = LouisBlock(complete.jump_block.diagonal, exposure, subjects.frailty_covariance)
    return Information(corner, border, jump_block)


def _excess_curvature(cohort: Cohort, parameters: Parameters, subjects: SubjectMoments, gradient: Score) -> Array:
    """Return what `complete_information` leaves out of E[B_c], as (theta, theta). It is zero at the maximum.

    With S = sum_i E[b_i b_i'],

        Sigma_b, Sigma_b:        tr{Sigma_b^-1 E_k Sigma_b^-1 E_l (Sigma_b^-1 S - n I)}
        dispersion, dispersion:  2 (the dispersion's score) / dispersion
        dispersion, beta:        (beta's score) / dispersion.
    """
    layout = cohort.layout
    excess = np.zeros((layout.size, layout.size))

    precision = np.linalg.inv(parameters.covariance)
    scaled_basis = precision @ symmetric_basis(cohort.n_terms)
    sum_of_squares = subjects.effect_mean.T @ subjects.effect_mean + subjects.effect_covariance.sum(axis=0)
    surplus = precision @ sum_of_squares - cohort.n_subjects * np.eye(cohort.n_terms)
    excess[layout.covariance, layout.covariance] = np.einsum("kab,lbc,ca->kl", scaled_basis, scaled_basis, surplus)

    if cohort.marker.family.has_dispersion:
        scaled_score = gradient.theta / parameters.dispersion
        excess[layout.dispersion, layout.dispersion] = 2 * scaled_score[layout.dispersion]
        excess[layout.dispersion, layout.beta] = scaled_score[layout.beta]
        excess[layout.beta, layout.dispersion] = scaled_score[layout.beta, None]
    return excess


@dataclass(frozen=True)
class Covariance:
    """The estimates' covariance. If `is_definite` is false, the information's negative curvature was reflected."""

    matrix: Array
    is_definite: bool


def solve_jump_block(risk_sets: RiskSets, observed: Information, right: Array) -> Array:
    """Return D^-1 times `right` (jumps, columns), for standard errors. It raises `LinAlgError` unless D is definite."""
    # The paper differentiates in the jumps, not their logs. That puts the events seen on the diagonal, in place of
    # those expected, and makes a difference only away from the maximum, as at the MPLE.
    jump_block = replace(observed.jump_block, diagonal=risk_sets.events.astype(float))
    return jump_block.solve(right, COVARIANCE_TOLERANCE)


def covariance(risk_sets: RiskSets, jumps: Array, observed: Information, knots: Array) -> Covariance:
    """Invert Louis's information, for theta and for the log cumulative hazard at the jumps numbered `knots`.

    With D the jump block, B the border, P the profile information of theta, and S (jumps, knots) the derivative of
    those log cumulative hazards in the log jumps, the inverse by blocks and the delta method give

        J P^-1 J' + [0, 0; 0, S' D^-1 S],  where J = [I; -S' D^-1 B].

    The matrix is (theta + knots, theta + knots). It is all NaN if D is not positive definite.
    """
    size = len(observed.corner)
    shares = _shares_of_cumulative_hazard(risk_sets, jumps, knots)
    try:
        solved = solve_jump_block(risk_sets, observed, np.hstack([observed.border, shares]))
        solved_border, solved_shares = np.hsplit(solved, [size])
        profile = observed.profile(solved_border)
        repaired = positive_definite(profile)
        theta_covariance = np.linalg.inv(repaired)
    except np.linalg.LinAlgError:
        total = size + len(knots)
        return Covariance(np.full((total, total), np.nan), is_definite=False)
    jacobian = np.vstack([np.eye(size), -shares.T @ solved_border])
    matrix = jacobian @ theta_covariance @ jacobian.T
    matrix[size:, size:] += shares.T @ solved_shares
    return Covariance((matrix + matrix.T) / 2, is_definite=repaired is profile)


def _shares_of_cumulative_hazard(risk_sets: RiskSets, jumps: Array, knots: Array) -> Array:
    """Return each jump's share of its stratum's cumulative hazard at each knot: (jumps, knots)."""
    has_passed = np.arange(len(jumps))[:, None] <= knots
    same_stratum = risk_sets.stratum[:, None] == risk_sets.stratum[knots]
    contributions = (has_passed & same_stratum) * jumps[:, None]
    return contributions / contributions.sum(axis=0)
