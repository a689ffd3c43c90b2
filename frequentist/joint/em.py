"""Maximum likelihood: EM steps to get near, then Newton steps with Louis's information."""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.data import Cohort, JointFit, RiskSets
from frequentist.joint.louis import Quadrature
from frequentist.joint.mple import variance_floor
from frequentist.numerics.covariance import nearest_valid, to_triangle
from frequentist.numerics.newton import positive_definite

MAX_STEPS = 100
# Nodes per random term to try in turn, by the number of terms.
NODE_LADDERS = {1: (9, 15, 25, 41, 65, 101), 2: (5, 9, 13, 19, 27, 37), 3: (4, 6, 9, 13), 4: (3, 5, 7)}
# The nodes suffice when more of them would move the estimates by less than this many standard errors.
NODE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Step:
    """A search direction, and its length in standard errors, squared."""

    parameters: Array
    log_jumps: Array
    decrement: float


def step_from(fit: JointFit, at: Quadrature, newton: bool = True) -> Step:
    """Return Newton's step, or else EM's, with the covariance kept valid."""
    information = at.observed if newton else at.complete
    right = np.column_stack([information.border, at.jump_score])
    try:
        solved = at.solve_jumps(right, at.diagonal, 1e-6) if newton else right / at.diagonal[:, None]
    except np.linalg.LinAlgError:
        return step_from(fit, at, newton=False)
    drag, alone = solved[:, :-1], solved[:, -1]
    schur = information.corner - information.border.T @ drag
    inverse = np.linalg.inv(positive_definite((schur + schur.T) / 2, 1e-9))
    step = inverse @ (at.score - at.jump_score @ drag)
    triangle, current = fit.parameters.slices()[3], to_triangle(fit.parameters.covariance)
    metric = np.linalg.inv(inverse[triangle, triangle])
    allowed = nearest_valid(current + step[triangle], metric, variance_floor(fit.parameters.covariance)) - current
    step += inverse[:, triangle] @ metric @ (allowed - step[triangle])
    log_jumps = alone - drag @ step
    return Step(step, log_jumps, float(at.score @ step + at.jump_score @ log_jumps))


def climb(
    cohort: Cohort,
    risk_sets: RiskSets,
    fit: JointFit,
    n_nodes: int,
    at: Quadrature | None = None,
    tolerance: float = 1e-9,
) -> tuple[JointFit, Quadrature]:
    """Maximise with a fixed number of nodes; `at` is the evaluation at `fit`, if it is known."""
    at = at or Quadrature(cohort, risk_sets, fit, n_nodes)
    least, stalled = np.inf, 0
    for _ in range(MAX_STEPS):
        step = step_from(fit, at, newton=fit.iterations >= 2)
        # With too few nodes Louis's matrix is inexact, and the steps circle the top without reaching it.
        least, stalled = min(least, step.decrement), stalled + (least < step.decrement < 0.5)
        if stalled == 4:
            break
        if step.decrement < tolerance and fit.iterations >= 2:
            return replace(fit, modes=at.modes, converged=True), at
        vector = fit.parameters.vector(cohort.family.has_dispersion)
        length = min(1.0, 1 / np.abs(step.parameters / (1 + np.abs(vector))).max())
        for _ in range(12):
            parameters = fit.parameters.like(vector + length * step.parameters)
            trial = JointFit(
                parameters, fit.jumps * np.exp(length * step.log_jumps), at.modes, False, fit.iterations + 1
            )
            length /= 3
            if parameters.dispersion <= 0:
                continue
            try:
                with np.errstate(all="ignore"):
                    result = Quadrature(cohort, risk_sets, trial, n_nodes)
            except np.linalg.LinAlgError:
                continue
            # The nodes move with the parameters, so close to the top the value is less exact than the score.
            if result.value >= at.value - (0.02 if step.decrement < 0.5 else 0.0):
                break
        else:
            break
        fit, at = trial, result
    return replace(fit, modes=at.modes, converged=False), at


def maximum_likelihood(
    cohort: Cohort, risk_sets: RiskSets, start: JointFit, n_nodes: int | None
) -> tuple[JointFit, Quadrature, int, float]:
    """Maximise with `n_nodes` per random term, or with as many as it takes.

    Returns the fit, its last evaluation, the nodes used, and how many standard errors fewer nodes (or, if the
    number was given, more nodes) would move the estimates.
    """
    if n_nodes is not None:
        fit, at = climb(cohort, risk_sets, start, n_nodes)
        finer = Quadrature(cohort, risk_sets, fit, n_nodes + max(4, n_nodes // 2))
        return fit, at, n_nodes, float(np.sqrt(max(step_from(fit, finer).decrement, 0.0)))
    fit, shift = start, np.inf
    for rung, used in enumerate(NODE_LADDERS[cohort.random.shape[1]]):
        at = Quadrature(cohort, risk_sets, fit, used)
        if rung and fit.converged:
            shift = float(np.sqrt(max(step_from(fit, at).decrement, 0.0)))
        fit, at = climb(cohort, risk_sets, fit, used, at, 1e-9 if shift < NODE_TOLERANCE else 1e-6)
        # A climb that stalls usually needs more nodes; one that runs out of steps does not.
        if shift < NODE_TOLERANCE or fit.iterations >= MAX_STEPS:
            break
    return fit, at, used, shift


def covariance(risk_sets: RiskSets, fit: JointFit, at: Quadrature, knots: Array) -> tuple[Array, bool]:
    """Return Louis's covariance of the parameters and the log cumulative hazard at the jumps numbered `knots`.

    The flag is false if the information was not positive definite, so that its curvature had to be reflected.
    """
    upto = (np.arange(len(fit.jumps))[:, None] <= knots) & (risk_sets.stratum[:, None] == risk_sets.stratum[knots])
    shares = upto * fit.jumps[:, None]
    shares /= shares.sum(axis=0)
    # The paper differentiates in the jumps themselves, which puts the counts on the diagonal.
    diagonal, size = risk_sets.ties.astype(float), len(at.score)
    solved = at.solve_jumps(np.hstack([at.observed.border, shares]), diagonal, 1e-7)
    schur = at.observed.corner - at.observed.border.T @ solved[:, :size]
    schur = (schur + schur.T) / 2
    repaired = positive_definite(schur)
    carry = np.vstack([np.eye(size), -shares.T @ solved[:, :size]])
    result = carry @ np.linalg.inv(repaired) @ carry.T
    result[size:, size:] += shares.T @ solved[:, size:]
    return (result + result.T) / 2, repaired is schur
