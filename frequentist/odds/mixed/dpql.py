"""Double penalised quasi-likelihood at one time: the estimator of sections 2.2 and 2.3.3.

It maximises equation 2.5,

    -deviance / (2 phi) - sum of r' Omega^-1 r / 2 - xi' S xi / (2 phi),

in xi and r. The paper's phi is 1. Each round linearises the model, and updates in turn the smoothing parameters,
xi and r, the scale, and the covariance of that working model. The estimate is the rounds' fixed point.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import xlogy

from frequentist.arrays import Array, group_sum
from frequentist.few_clusters import FEW_CLUSTERS
from frequentist.numerics.acceleration import DampedIteration
from frequentist.numerics.covariance import from_triangle, square_root, symmetric_basis, to_triangle
from frequentist.numerics.newton import divergent_direction
from frequentist.odds.mixed.criteria import LeastSquares
from frequentist.odds.mixed.problem import MAX_SD, Problem
from frequentist.odds.mixed.smoothing import choose
from frequentist.odds.mixed.variance_components import (
    CovarianceScore,
    ScaleFeedback,
    covariance_score,
    estimated_scale_errors,
    fletcher_scale,
    known_scale_errors,
    likelihood_scale,
    scoring_step,
)
from frequentist.odds.mixed.working_model import (
    Linearised,
    cluster_blocks,
    eliminate_effects,
    linearise,
    reweighting_gradient,
)
from frequentist.odds.time_fit import FitDetails, TimeFit

MAX_ROUNDS = 300
TOLERANCE = 1e-7
# Rounds in which smoothing parameters are updated. They are then fixed, since they can cycle between two minima.
SMOOTHING_ROUNDS = range(2, 100)
DAMPING_ROUNDS = range(21, MAX_ROUNDS)
MIXING_ROUNDS = range(2, 150)
LONGEST_STEP = 5.0
# A scale below this means that the responses are fitted exactly, by diverging effects or coefficients.
SMALLEST_SCALE = 1e-3
# Finite-difference step for derivatives in Psi, and the rounds run after it: the first updates the random effects, and
# the second the working weights.
DIFFERENCE_STEP = 1e-3
FOLLOWING_ROUNDS = 2


@dataclass(frozen=True)
class _Start:
    """Where a round starts: X xi + W r, (n,); Psi, (q, q); log(lambda), (m,), or None at first; and phi."""

    predictor: Array
    relative_covariance: Array
    log_smoothing: Array | None
    scale: float


@dataclass(frozen=True)
class _Round:
    """The solution of one working model. `weighted_residual`, (n,), is D (u - X xi - W r) = V^-1 (u - X xi)."""

    coefficients: Array
    effects: Array
    relative_covariance: Array
    log_smoothing: Array
    scale: float
    information: Array
    inverse: Array
    edf: float
    working_response: Array
    weighted_residual: Array
    covariance_score: CovarianceScore


def dpql(problem: Problem, response: Array, scale: float | None) -> TimeFit:
    """Fit by DPQL. `response`, (n,), lies in [0, 1]. With `scale` None it is estimated."""
    if np.ptp(response) == 0:
        return problem.failed("every response is the same")
    scale_is_known = scale is not None
    start = _Start(
        # Halfway from the responses to one half, as glm() starts.
        predictor=problem.link.forward((response + 0.5) / 2) - problem.offsets,
        relative_covariance=problem.starting_covariance(),
        log_smoothing=None,
        scale=1.0 if scale is None else scale,
    )
    solved = _solve_round(problem, response, start, scale_is_known, chooses_smoothing=False)
    point = _as_point(solved)
    iteration = DampedIteration(len(point), DAMPING_ROUNDS, MIXING_ROUNDS)
    for round_number in range(2, MAX_ROUNDS):
        start = _start_at(problem, point, solved)
        try:
            solved = _solve_round(problem, response, start, scale_is_known, round_number in SMOOTHING_ROUNDS)
        except np.linalg.LinAlgError:
            return problem.failed(
                "separation", divergent_direction(iteration.last_correction[: problem.n_coefficients])
            )
        correction = _as_point(solved) - point
        failure = _failure(problem, solved, correction)
        if failure is not None:
            return failure
        largest = np.abs(correction).max()
        if largest < TOLERANCE and abs(solved.scale / start.scale - 1) < TOLERANCE:
            deviance = _deviance(
                response, problem.link.probability(start.predictor + problem.offsets), problem.row_weights
            )
            return _time_fit(problem, response, solved, deviance, round_number, scale_is_known)
        point = iteration.next(round_number, point, correction, fraction=min(1.0, LONGEST_STEP / largest))
    return problem.failed("did not converge")


def _solve_round(
    problem: Problem, response: Array, start: _Start, scale_is_known: bool, chooses_smoothing: bool
) -> _Round:
    """Fit the working model at `start`. Its coefficients are xi = (N + S)^-1 X'V^-1 u."""
    linearised = linearise(problem, response, start.predictor)
    blocks = cluster_blocks(problem, linearised, start.relative_covariance)
    model = eliminate_effects(problem, linearised, blocks, start.scale, scale_is_known)

    log_smoothing = problem.penalty.neutral(model.information) if start.log_smoothing is None else start.log_smoothing
    if chooses_smoothing and len(log_smoothing):
        log_smoothing = _choose_smoothing(problem, linearised, model, log_smoothing)

    ridge = problem.penalty.diagonal(log_smoothing)
    inverse = np.linalg.inv(model.information + np.diag(ridge))
    coefficients = inverse @ model.right_side
    effects = blocks.effects(coefficients)
    weighted_residual = linearised.weights * (linearised.working_response - problem.predictor(coefficients, effects))
    edf = model.edf(inverse)

    if scale_is_known:
        scale = start.scale
    elif problem.n_random_terms:
        scale = likelihood_scale(linearised, weighted_residual)
    else:
        scale = fletcher_scale(linearised, edf)

    if problem.estimates_variance:
        score = covariance_score(model, blocks, ridge, coefficients, scale, scale_is_known, problem)
        relative_covariance = scoring_step(start.relative_covariance, score, problem.free_entries)
    else:
        score = CovarianceScore.of_fixed_covariance(problem.n_clusters, problem.triangle_size)
        relative_covariance = problem.starting_covariance() / scale

    return _Round(
        coefficients=coefficients,
        effects=effects,
        relative_covariance=relative_covariance,
        log_smoothing=log_smoothing,
        scale=scale,
        information=model.information,
        inverse=inverse,
        edf=edf,
        working_response=linearised.working_response,
        weighted_residual=weighted_residual,
        covariance_score=score,
    )


def _choose_smoothing(problem: Problem, linearised: Linearised, model: LeastSquares, log_smoothing: Array) -> Array:
    """Return the working model's best log(lambda), (m,), searching from the last round's."""
    gradient = reweighting_gradient(problem, linearised, model, log_smoothing)
    return choose(replace(model, reweighting_gradient=gradient), problem.penalty, log_smoothing)


def _effect_weight(n_clusters: int) -> float:
    """Return the weight of the effects in a point, which makes all the clusters together count as one coefficient."""
    return 1 / np.sqrt(n_clusters)


def _as_point(solved: _Round) -> Array:
    """Return what the rounds iterate on, (p + k + c q,): xi, the triangle of Psi, and the weighted r."""
    weighted_effects = _effect_weight(len(solved.effects)) * solved.effects.ravel()
    return np.concatenate([solved.coefficients, to_triangle(solved.relative_covariance), weighted_effects])


def _start_at(problem: Problem, point: Array, previous: _Round) -> _Start:
    """Undo `_as_point`, and carry over the smoothing parameters and the scale of the `previous` round."""
    p = problem.n_coefficients
    coefficients, triangle, weighted_effects = np.split(point, [p, p + problem.triangle_size])
    effects = weighted_effects.reshape(previous.effects.shape) / _effect_weight(problem.n_clusters)
    # Anderson mixing can give an indefinite matrix. The square root sets any negative eigenvalue to zero.
    root = square_root(from_triangle(triangle))
    return _Start(problem.predictor(coefficients, effects), root @ root.T, previous.log_smoothing, previous.scale)


def _failure(problem: Problem, solved: _Round, correction: Array) -> TimeFit | None:
    """Return a failed fit if a round shows that the estimates are running to infinity."""
    total_variance = np.trace(solved.relative_covariance) * solved.scale
    if not np.isfinite(correction).all() or solved.scale < SMALLEST_SCALE or total_variance > MAX_SD**2:
        return problem.failed("variance running to infinity" if problem.n_random_terms else "separation")
    direction = problem.separation(solved.inverse)
    if direction is not None:
        return problem.failed("separation", direction)
    return None


def _deviance(response: Array, mean: Array, weight: Array) -> float:
    """Return the sum of equation 2.5's d = 2 y log(y / theta) + 2 (1 - y) log{(1 - y) / (1 - theta)}."""
    mean = np.clip(mean, 1e-300, 1 - 1e-16)
    of_event = xlogy(response, response / mean)
    of_no_event = xlogy(1 - response, (1 - response) / (1 - mean))
    return float(2 * weight @ (of_event + of_no_event))


def _scale_feedback(problem: Problem, response: Array, solved: _Round) -> ScaleFeedback:
    """Return the clusters' scores for log(phi), and the slopes in Psi by forward differences.

    A cluster's score is half the sum over its rows of e V^-1 e / phi - 1, where e = u - X xi.
    """
    marginal_residual = solved.working_response - problem.design @ solved.coefficients
    squares = marginal_residual * solved.weighted_residual / solved.scale
    # The mean square is 1, but for the penalty's small share of it.
    excess = squares - np.average(squares, weights=problem.row_weights)
    scale_scores = group_sum(problem.row_weights * excess / 2, problem.cluster, problem.n_clusters)

    def score_and_log_scale(relative_covariance: Array) -> Array:
        moved = solved
        for _ in range(FOLLOWING_ROUNDS):
            predictor = problem.predictor(moved.coefficients, moved.effects)
            start = _Start(predictor, relative_covariance, solved.log_smoothing, moved.scale)
            moved = _solve_round(problem, response, start, scale_is_known=False, chooses_smoothing=False)
        return np.append(moved.covariance_score.scores.sum(axis=0), np.log(moved.scale))

    # Each direction is positive semi-definite, so that a step from a singular Psi is valid too.
    involved = symmetric_basis(problem.n_random_terms).sum(axis=1)
    directions = involved[:, :, None] * involved[:, None, :]
    step = DIFFERENCE_STEP * (1 + np.trace(solved.relative_covariance))
    at_estimate = np.append(solved.covariance_score.scores.sum(axis=0), np.log(solved.scale))
    changes = [
        score_and_log_scale(solved.relative_covariance + step * direction) - at_estimate for direction in directions
    ]
    slopes = np.linalg.solve(to_triangle(directions), np.array(changes) / step).T * problem.free_entries
    return ScaleFeedback(scale_scores, score_slopes=-slopes[:-1], scale_slopes=slopes[-1])


def _time_fit(
    problem: Problem, response: Array, solved: _Round, deviance: float, n_rounds: int, scale_is_known: bool
) -> TimeFit:
    """Return xi and the triangle of Omega = phi Psi, with their errors. The paper's main text gives no formula.

    The model-based covariance of xi is phi H^-1, and a cluster's influence is H^-1 X'V^-1 (u - X xi), over its rows.
    Those of omega are in `variance_components`.
    """
    scale = solved.scale
    covariance = scale * solved.relative_covariance
    row_scores = problem.design * (problem.row_weights * solved.weighted_residual)[:, None]
    scores = group_sum(row_scores, problem.cluster, problem.n_clusters)
    coefficient_influence = scores @ solved.inverse
    equation = None
    if len(problem.penalty.blocks):
        takes_model = problem.n_clusters < FEW_CLUSTERS and problem.n_random_terms
        of_score = scale * solved.information if takes_model else scores.T @ scores
        equation = problem.penalised_equation(solved.log_smoothing, solved.coefficients, solved.information, of_score)
    if problem.estimates_variance and not scale_is_known:
        feedback = _scale_feedback(problem, response, solved)
        of_triangle = estimated_scale_errors(
            solved.covariance_score, covariance, scale, feedback, problem.row_weights.sum()
        )
    else:
        of_triangle = known_scale_errors(solved.covariance_score, scale)
    return TimeFit(
        parameters=np.append(solved.coefficients, to_triangle(covariance)),
        model_covariance=block_diag(scale * solved.inverse, of_triangle.model_covariance),
        influence=np.hstack([coefficient_influence, of_triangle.influence]),
        smoothing_covariance=problem.smoothing_covariance(solved.log_smoothing, solved.inverse, scale),
        undersmoothing=problem.undersmoothing(solved.log_smoothing, solved.information, scale),
        details=FitDetails(
            edf=solved.edf,
            smooths=problem.smooth_details(solved.log_smoothing, solved.inverse),
            equation=equation,
            random_sd=problem.random_sd(covariance),
            scale=scale,
            deviance=deviance,
            iterations=n_rounds,
        ),
    )
