"""The paper's maximum penalised likelihood estimator, with the sign in its determinant corrected.

It is a fixed point. The effects are at their modes; beta, gamma and the baseline maximise the likelihood given
them; and the determinant, with its weights frozen, enters the equations for the variances and psi.
"""

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.joint.data import Cohort, JointFit, Parameters, RiskSets, subject_exposure
from frequentist.numerics.acceleration import Anderson
from frequentist.numerics.covariance import from_triangle, invert_each, nearest_valid, scoring_terms, to_triangle
from frequentist.numerics.newton import maximise, positive_definite

MAX_ROUNDS = 500
# The smallest variance allowed, in standardised units. An estimate here is zero for every purpose.
VARIANCE_FLOOR = 1e-6


def starting_values(cohort: Cohort, risk_sets: RiskSets) -> JointFit:
    """Start from a regression that ignores subjects, and from the Nelson-Aalen estimate."""
    x, y, trials, family = cohort.fixed, cohort.outcome, cohort.trials, cohort.family

    def objective(beta: Array) -> tuple[float, Array, Array]:
        eta = x @ beta
        cumulant, mean, variance = family.moments(eta)
        return float(y @ eta - trials @ cumulant), (y - trials * mean) @ x, x.T @ (x * (trials * variance)[:, None])

    level = np.linalg.lstsq(x, np.full(len(x), family.link(y.sum() / trials.sum())), rcond=None)[0]
    beta = maximise(objective, level, tolerance=1e-4, max_iterations=8).x
    dispersion = float(np.var(y - x @ beta)) / 2 if family.has_dispersion else 1.0
    q = cohort.random.shape[1]
    covariance = np.diag(np.append(1.0, np.full(q - 1, 0.3))) * (dispersion if family.has_dispersion else 0.5)
    parameters = Parameters(
        beta, np.zeros(cohort.covariates.shape[1]), np.zeros(cohort.associated.sum()), covariance, dispersion
    )
    jumps = risk_sets.ties / risk_sets.at_risk(np.ones((len(cohort.stop), len(risk_sets.node_shapes))))
    return JointFit(parameters, jumps, np.zeros((cohort.n_subjects, q)), False, 0)


def variance_floor(covariance: Array) -> Array:
    """Return the least that the next covariance may be, so that it nears a boundary by factors."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values / 5, VARIANCE_FLOOR)) @ vectors.T


def _round(cohort: Cohort, risk_sets: RiskSets, fit: JointFit) -> JointFit:
    now, n, chosen = fit.parameters, cohort.n_subjects, cohort.associated
    exposure = subject_exposure(cohort, now.gamma, risk_sets.accumulate(fit.jumps))
    subjects = cohort.given(now, exposure, risk_sets.node_shapes)
    modes, spread = subjects.modes(fit.modes)

    eta = subjects.offset + (cohort.random * modes[cohort.subject]).sum(axis=1)
    _, mean, variance = cohort.family.moments(eta)
    residual = cohort.outcome - cohort.trials * mean
    weighted = cohort.fixed * (cohort.trials * variance / now.dispersion)[:, None]
    cross = group_sum(cohort.random[:, :, None] * weighted[:, None], cohort.subject, n)
    # Letting the modes follow beta leaves the fixed point alone, and reaches it much sooner.
    follow = np.einsum("nab,nbp->nap", spread, cross)
    information = weighted.T @ cohort.fixed - np.einsum("nap,nar->pr", cross, follow)
    beta_step = np.linalg.solve(positive_definite(information), residual @ cohort.fixed / now.dispersion)

    risk = np.exp(np.einsum("nma,na->nm", subjects.loading, modes))
    # The paper's appendix takes a random slope's design at the end of follow-up, which triples this term and
    # shrinks the slope's association by a third. Its equation 3.8, followed here, integrates over time.
    shapes = cohort.factors[:, None] * risk_sets.node_shapes
    squares = (shapes * (risk * exposure)[:, :, None]).swapaxes(1, 2) @ shapes
    psi = np.zeros(len(chosen))
    psi[chosen] = now.psi
    visit_curvature = subjects.visit_curvature(variance)
    curvature = visit_curvature + squares * np.outer(psi, psi)
    posterior = invert_each(subjects.precision + curvature)

    # One Newton step of the Cox fit in which the modes are covariates.
    slopes = (shapes * modes[:, None])[:, :, chosen][cohort.row_subject]
    shape = (*slopes.shape[:2], len(now.gamma))
    design = np.concatenate([np.broadcast_to(cohort.covariates[:, None], shape), slopes], axis=2)
    rate = risk[cohort.row_subject] * np.exp(cohort.covariates @ now.gamma)[:, None]
    total = risk_sets.at_risk(rate)
    means = risk_sets.at_risk(rate[:, :, None] * design) / total[:, None]
    flat = design.reshape(rate.size, design.shape[2])
    information = flat.T @ (flat * (rate * risk_sets.accumulate(risk_sets.ties / total)).reshape(-1, 1))
    information -= means.T @ (means * risk_sets.ties[:, None])
    score = np.append(cohort.event @ cohort.covariates, (cohort.event_design * modes).sum(axis=0)[chosen])
    score -= risk_sets.ties @ means
    ridge = (squares * posterior).sum(axis=0)[chosen][:, chosen]
    r = len(now.gamma)
    score[r:] -= ridge @ now.psi
    information[r:, r:] += ridge
    step = np.linalg.solve(positive_definite(information), score)
    step *= min(1.0, 1 / np.abs(step).max(initial=1e-9))

    precisions = curvature - curvature @ posterior @ curvature
    scores, information = scoring_terms(modes @ subjects.precision, precisions)
    information = positive_definite(information)
    target = to_triangle(now.covariance) + np.linalg.solve(information, scores.sum(axis=0))
    covariance = from_triangle(nearest_valid(target, information, variance_floor(now.covariance)))
    dispersion = 1.0
    if cohort.family.has_dispersion:
        dispersion = float(residual @ residual / (len(residual) - (posterior * visit_curvature).sum()))
    parameters = Parameters(now.beta + beta_step, now.gamma + step[:r], now.psi + step[r:], covariance, dispersion)
    jumps = risk_sets.ties / total * np.exp(-means @ step)
    return JointFit(parameters, jumps, modes - follow @ beta_step, False, fit.iterations + 1)


def mple(cohort: Cohort, risk_sets: RiskSets, start: JointFit, max_rounds: int = MAX_ROUNDS) -> JointFit:
    """Iterate to the fixed point, with Anderson mixing."""
    has_dispersion, weight = cohort.family.has_dispersion, 1 / np.sqrt(len(start.jumps))

    def pack(fit: JointFit) -> Array:
        return np.append(fit.parameters.vector(has_dispersion), weight * np.log(fit.jumps))

    fit, mixer = start, Anderson(max_jump=0.5)
    for rounds in range(1, max_rounds + 1):
        try:
            with np.errstate(all="ignore"):
                update = _round(cohort, risk_sets, fit)
                change = np.abs(pack(update) - pack(fit)).max()
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(change):
            break
        if change < 1e-7:
            return JointFit(update.parameters, update.jumps, update.modes, True, rounds)
        mixed = mixer.next(pack(fit), pack(update)) if change < 0.1 else pack(update)
        parameters = update.parameters.like(mixed[: -len(fit.jumps)])
        room = np.linalg.eigvalsh(parameters.covariance - update.parameters.covariance / 2)[0]
        fit = update
        if room > 0 and parameters.dispersion > 0:
            fit = JointFit(parameters, np.exp(mixed[-len(fit.jumps) :] / weight), update.modes, False, rounds)
    return JointFit(fit.parameters, fit.jumps, fit.modes, False, rounds)
