"""The paper's maximum penalised likelihood estimator (section 3).

The penalised log-likelihood is equation 3.10, at the effects' modes b~_i:

    l_P = sum_i [ l_i(b~_i) - b~_i' Sigma_b^-1 b~_i / 2 - log|I + Sigma_b C_i| / 2 ]
    C_i = X~_i' W_i X~_i + (psi psi') o S_i,    S_i = sum_m H_im r_im(b~_i) Z~_i(t_m)' Z~_i(t_m).

W_i and S_i are frozen at the last round's values (equation 3.14). The estimate is therefore a fixed point, and not the
maximum of Laplace's approximation: the determinant enters only the equations for psi and the variances.

This departs from the printed paper in three ways.

- Equations 3.9, 3.10, 3.13 and A.1 subtract X~'WX~ in the determinant, which can then be negative. Equations 3.7 and
  3.8 show that it is added.
- Equations 3.9 and 3.14 take Z~ at the end of follow-up. For a random slope that triples S_i, and shrinks the slope's
  association by a third. Equation 3.8, which is followed here, integrates over time. For an intercept they agree.
- The paper leaves the determinant out of the dispersion's equation, which biases a residual variance down by about a
  degree of freedom for each effect of each subject. It is kept in.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.families import LARGEST_LOG_RATE, Derivatives
from frequentist.joint.paper.data import Cohort, Marker
from frequentist.joint.paper.effects import ConditionalEffects, Laplace
from frequentist.joint.paper.exposure import Exposure
from frequentist.joint.paper.parameters import Estimate, Layout, Parameters, covariance_lower_bound
from frequentist.joint.paper.risk_sets import RiskSets
from frequentist.numerics.acceleration import Anderson
from frequentist.numerics.covariance import from_triangle, invert_each, nearest_valid, scoring_terms, to_triangle
from frequentist.numerics.newton import positive_definite

MAX_ROUNDS = 500
# The largest change in a round at which the iteration ends, and under which it is accelerated.
FINAL_CHANGE = 1e-7
MIXING_CHANGE = 0.1
LARGEST_MIXING_JUMP = 0.5


@dataclass(frozen=True)
class Determinant:
    """The parts of log|I + Sigma_b C_i|. Each is (subjects, terms, terms).

    Attributes
    ----------
    visit_curvature
        X~_i' W_i X~_i.
    hazard_squares
        S_i.
    curvature
        C_i.
    effect_covariance
        V_i = (Sigma_b^-1 + C_i)^-1.
    """

    visit_curvature: Array
    hazard_squares: Array
    curvature: Array
    effect_covariance: Array


@dataclass(frozen=True)
class MarkerStep:
    """A step in beta (fixed,), and how the modes (subjects, terms) move with it."""

    beta: Array
    modes: Array


@dataclass(frozen=True)
class CoxModel:
    """The hazard with the modes held fixed: a Cox model for (gamma, psi), in which they are covariates.

    Attributes
    ----------
    design : (rows, time nodes, covariates + associated)
        x = (Z, Z~(t_m) o b~).
    relative_hazard : (rows, time nodes)
        exp{Z gamma + Z~(t_m) (psi o b~)}.
    risk_total : (jumps,)
        The sum of the relative hazard over each risk set.
    risk_mean : (jumps, covariates + associated)
        The mean of x over each risk set, weighted by the relative hazard.
    """

    design: Array
    relative_hazard: Array
    risk_total: Array
    risk_mean: Array


def determinant(
    conditional: ConditionalEffects, visit_weight: Array, design: Array, hazard: Array, psi: Array
) -> Determinant:
    """Freeze the weights of the determinant in equation 3.10.

    `visit_weight` (visits,) is w_ij, `design` (subjects, time nodes, terms) is Z~_i(t_m), `hazard` (subjects, time
    nodes) is H_im r_im(b~_i), and `psi` is (terms,).
    """
    marker = conditional.marker
    visit_curvature = marker.random_cross_product(visit_weight, marker.random)
    hazard_squares = (design * hazard[:, :, None]).swapaxes(1, 2) @ design
    curvature = visit_curvature + hazard_squares * np.outer(psi, psi)
    return Determinant(visit_curvature, hazard_squares, curvature, invert_each(conditional.precision + curvature))


def beta_step(marker: Marker, visits: Derivatives, laplace: Laplace) -> MarkerStep:
    """Take a Newton step on beta's equation from 3.10, sum_ij X_ij' dlog f / deta = 0.

    The paper's step holds the modes fixed. This one lets them follow beta, which leaves the fixed point alone and
    reaches it much sooner:

        db~_i / dbeta = -kappa_i''^-1 X~_i' W_i X_i
        information   = X' W X + sum_i X_i' W_i X~_i db~_i / dbeta.
    """
    cross_product = marker.random_cross_product(visits.weight, marker.fixed)
    mode_slopes = -laplace.covariances @ cross_product
    information = (marker.fixed * visits.weight[:, None]).T @ marker.fixed
    information += np.einsum("nap,nar->pr", cross_product, mode_slopes)
    step = np.linalg.solve(positive_definite(information), visits.score @ marker.fixed)
    return MarkerStep(step, mode_slopes @ step)


def cox_model(cohort: Cohort, exposure: Exposure, effect_design: Array, frailty: Array) -> CoxModel:
    """Form the risk sets' sums.

    `effect_design` (subjects, time nodes, terms) is Z~_i(t_m) o b~_i, and `frailty` (subjects, time nodes) r_im(b~_i).
    """
    risk_sets = exposure.risk_sets
    psi_columns = effect_design[:, :, cohort.association.associated][cohort.row_subject]
    gamma_columns = np.repeat(cohort.covariates[:, None], risk_sets.n_time_nodes, axis=1)
    design = np.concatenate([gamma_columns, psi_columns], axis=2)
    relative_hazard = frailty[cohort.row_subject] * exposure.relative_risk[:, None]
    risk_total = risk_sets.at_risk(relative_hazard)
    risk_mean = risk_sets.at_risk(relative_hazard[:, :, None] * design) / risk_total[:, None]
    return CoxModel(design, relative_hazard, risk_total, risk_mean)


def hazard_step(
    cohort: Cohort, risk_sets: RiskSets, cox: CoxModel, modes: Array, psi: Array, frozen: Determinant
) -> Array:
    """Take a Newton step on the equations from 3.10 for gamma and psi, with the baseline of 3.11 put in.

    These are Cox's, with d_k events at jump k, and the determinant acts on psi as a ridge penalty:

        score       = sum_i Delta_i x_i(V_i) - sum_k d_k mean_k(x) - (0, R psi),    R = sum_i S_i o V_i
        information = sum_k d_k Var_k(x) + [0, 0; 0, R].

    The step is (covariates + associated,), and is shortened so that no coefficient moves by more than 1.
    """
    association = cohort.association
    associated = association.associated
    effects_at_events = (association.event_design * modes).sum(axis=0)[associated]
    score = np.append(cohort.event_covariates, effects_at_events) - risk_sets.events @ cox.risk_mean

    expected_events = cox.relative_hazard * risk_sets.accumulate(risk_sets.events / cox.risk_total)
    flat_design = cox.design.reshape(expected_events.size, len(score))
    information = flat_design.T @ (flat_design * expected_events.reshape(-1, 1))
    information -= cox.risk_mean.T @ (cox.risk_mean * risk_sets.events[:, None])

    ridge = (frozen.hazard_squares * frozen.effect_covariance).sum(axis=0)[associated][:, associated]
    psi_block = slice(cohort.covariates.shape[1], None)
    score[psi_block] -= ridge @ psi
    information[psi_block, psi_block] += ridge

    step = np.linalg.solve(positive_definite(information), score)
    return step / np.abs(step).max(initial=1.0)


def breslow_jumps(risk_sets: RiskSets, cox: CoxModel, step: Array) -> Array:
    """Return the jumps (jumps,) of equation 3.11, d_k / (the risk set's total), after a `step` in gamma and psi.

    The log of the total is moved to first order, which is exact at the fixed point.
    """
    return risk_sets.events / cox.risk_total * np.exp(-cox.risk_mean @ step)


def next_covariance(conditional: ConditionalEffects, modes: Array, frozen: Determinant) -> Array:
    """Take a step of Fisher scoring on Sigma_b's equation from 3.10, and keep the result (terms, terms) valid.

    The equation is that of a linear mixed model, for each entry k of the triangle:

        sum_i tr{E_k (u_i u_i' - P_i)} / 2 = 0,    u_i = Sigma_b^-1 b~_i,    P_i = C_i - C_i V_i C_i.
    """
    covariance = conditional.parameters.covariance
    marginal_precisions = frozen.curvature - frozen.curvature @ frozen.effect_covariance @ frozen.curvature
    scores, information = scoring_terms(modes @ conditional.precision, marginal_precisions)
    information = positive_definite(information)
    target = to_triangle(covariance) + np.linalg.solve(information, scores.sum(axis=0))
    return from_triangle(nearest_valid(target, information, covariance_lower_bound(covariance)))


def next_dispersion(marker: Marker, eta: Array, frozen: Determinant) -> float:
    """Solve the dispersion's equation from A.1, with the determinant in it. `eta` is (visits,).

    dispersion = (the sum of squared Pearson residuals) / (visits - sum_i tr(V_i X~_i' W_i X~_i))
    """
    if not marker.family.has_dispersion:
        return 1.0
    residuals = marker.family.pearson_residuals(marker.values, marker.trials, eta)
    effects_degrees_of_freedom = (frozen.effect_covariance * frozen.visit_curvature).sum()
    return float(residuals @ residuals / (len(marker) - effects_degrees_of_freedom))


def one_round(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate) -> Estimate:
    """Find the modes (step 1 of section 3.2), and from them update every parameter and the baseline (step 2)."""
    current = estimate.parameters
    marker = cohort.marker
    exposure = Exposure(cohort, risk_sets, current.gamma, estimate.jumps)
    conditional = ConditionalEffects.of(cohort, current, exposure.by_subject, risk_sets.node_shapes)
    laplace = conditional.laplace(estimate.modes)
    modes = laplace.modes

    eta = marker.predictor(current.beta, modes)
    visits = marker.derivatives(eta, current.dispersion)
    design = cohort.association.design(risk_sets.node_shapes)
    log_frailty = np.einsum("nma,na->nm", conditional.loading, modes)
    frailty = np.exp(np.minimum(log_frailty, LARGEST_LOG_RATE))
    psi_by_term = cohort.association.psi_by_term(current.psi)
    frozen = determinant(conditional, visits.weight, design, exposure.by_subject * frailty, psi_by_term)

    marker_step = beta_step(marker, visits, laplace)
    cox = cox_model(cohort, exposure, design * modes[:, None], frailty)
    cox_step = hazard_step(cohort, risk_sets, cox, modes, current.psi, frozen)
    n_covariates = len(current.gamma)
    parameters = Parameters(
        beta=current.beta + marker_step.beta,
        gamma=current.gamma + cox_step[:n_covariates],
        psi=current.psi + cox_step[n_covariates:],
        covariance=next_covariance(conditional, modes, frozen),
        dispersion=next_dispersion(marker, eta, frozen),
    )
    jumps = breslow_jumps(risk_sets, cox, cox_step)
    return Estimate(parameters, jumps, modes + marker_step.modes, estimate.iterations + 1)


def mple(cohort: Cohort, risk_sets: RiskSets, start: Estimate, max_rounds: int = MAX_ROUNDS) -> Estimate:
    """Iterate to the fixed point. Plain rounds can need hundreds, so they are accelerated by Anderson mixing."""
    layout = cohort.layout
    mixer = Anderson(max_jump=LARGEST_MIXING_JUMP)
    estimate = start
    for rounds in range(1, max_rounds + 1):
        try:
            with np.errstate(all="ignore"):
                update = one_round(cohort, risk_sets, estimate)
                before = _as_vector(layout, estimate)
                after = _as_vector(layout, update)
                change = np.abs(after - before).max()
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(change):
            break
        if change < FINAL_CHANGE:
            return replace(update, iterations=rounds, converged=True)
        proposal = mixer.next(before, after) if change < MIXING_CHANGE else after
        estimate = _adopt_if_valid(layout, proposal, update)
    return replace(estimate, iterations=rounds, converged=False)


def _jump_weight(estimate: Estimate) -> float:
    """Return the weight at which all of the log jumps together count as much as one parameter."""
    return 1 / np.sqrt(len(estimate.jumps))


def _as_vector(layout: Layout, estimate: Estimate) -> Array:
    """Return theta, and then the weighted log jumps."""
    return np.append(layout.pack(estimate.parameters), _jump_weight(estimate) * np.log(estimate.jumps))


def _adopt_if_valid(layout: Layout, proposal: Array, update: Estimate) -> Estimate:
    """Return the mixer's `proposal`, or the plain `update` if mixing would halve a variance or give dispersion <= 0."""
    parameters = layout.unpack(proposal[: layout.size])
    margin = np.linalg.eigvalsh(parameters.covariance - update.parameters.covariance / 2)[0]
    if margin > 0 and parameters.dispersion > 0:
        jumps = np.exp(proposal[layout.size :] / _jump_weight(update))
        return replace(update, parameters=parameters, jumps=jumps)
    return update
