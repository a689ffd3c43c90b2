"""Maximum likelihood for equation 3.1: EM steps to get near, then Newton steps with Louis's information.

The paper compares its estimator with EM, and describes that only in words. Here an M-step is one Newton step on the
expected complete-data log-likelihood, so the two kinds of step differ only in the information that they use.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, Span
from frequentist.joint.paper.data import Cohort
from frequentist.joint.paper.louis import Evaluation, Information, Score, evaluate
from frequentist.joint.paper.parameters import Estimate, Layout, covariance_lower_bound
from frequentist.joint.paper.risk_sets import RiskSets
from frequentist.numerics.covariance import nearest_valid, to_triangle
from frequentist.numerics.newton import positive_definite

MAX_STEPS = 100
# Number of EM steps before the first Newton step.
EM_STEPS = 2
# Nodes for each random term to try in turn, by the number of terms.
NODE_COUNTS = {
    1: (9, 15, 25, 41, 65, 101, 161),
    2: (5, 9, 13, 19, 27, 37, 55, 81),
    3: (4, 6, 9, 13, 19, 27),
    4: (3, 5, 7, 9, 11),
}
# The nodes suffice when more of them would move the estimates by less than this many standard errors.
NODE_TOLERANCE = 0.01
# From this many nodes per term a finer rule is expensive, so a looser tolerance applies. The change that it bounds is
# the error of the coarser rule.
MANY_NODES = {1: 101, 2: 37, 3: 13, 4: 7}
MANY_NODES_TOLERANCE = 0.1

# Newton decrements: for convergence; for moving on to more nodes; and below which the maximum counts as near.
FINAL_DECREMENT = 1e-9
ROUGH_DECREMENT = 1e-6
NEAR_DECREMENT = 0.5
# The decrease in the log-likelihood that a step near the maximum may cause. The nodes move with the parameters, so
# there the value is less exact than the score.
LOG_LIKELIHOOD_TOLERANCE = 0.02
MAX_STALLS = 4
MAX_SHORTENINGS = 12
SHORTENING = 3
# The relative residual to which the jump block is solved for a step, and the least relative curvature of a step.
STEP_TOLERANCE = 1e-6
MIN_CURVATURE = 1e-9
# The baseline has converged when its jumps' expected events are within this fraction of the observed, on average.
BASELINE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Step:
    """A search direction, (theta,) and (jumps,). Its `decrement` is its squared length, in standard errors."""

    theta: Array
    log_jumps: Array
    decrement: float

    @property
    def standard_errors(self) -> float:
        """The step's length."""
        return float(np.sqrt(max(self.decrement, 0.0)))


@dataclass(frozen=True)
class Point:
    """An estimate, and the likelihood there with `n_nodes` quadrature nodes for each random term."""

    estimate: Estimate
    evaluation: Evaluation
    n_nodes: int

    @classmethod
    def at(cls, cohort: Cohort, risk_sets: RiskSets, estimate: Estimate, n_nodes: int) -> "Point":
        """Evaluate the likelihood at `estimate`."""
        return cls(estimate, evaluate(cohort, risk_sets, estimate, n_nodes), n_nodes)

    def finished(self, *, converged: bool) -> "Point":
        """Return this point as the end of a search."""
        estimate = replace(self.estimate, modes=self.evaluation.subjects.modes, converged=converged)
        return replace(self, estimate=estimate)


@dataclass(frozen=True)
class MaximumLikelihood:
    """The maximum, and by how many standard errors another number of nodes would move it."""

    point: Point
    node_error: float


def moderate_nodes(n_terms: int) -> int:
    """Return enough nodes for standard errors or for a rough fit."""
    return NODE_COUNTS[n_terms][1]


def node_tolerance(n_nodes: int, n_terms: int) -> float:
    """Return the change, in standard errors, under which `n_nodes` for each random term suffice."""
    return NODE_TOLERANCE if n_nodes < MANY_NODES[n_terms] else MANY_NODES_TOLERANCE


def _step(layout: Layout, covariance: Array, score: Score, information: Information) -> Step:
    """Solve information @ step = score by blocks, keeping Sigma_b valid. With D the jump block and B the border,

    theta:      (corner - B' D^-1 B)^-1 (theta's score - B' D^-1 jumps' score)
    log jumps:  D^-1 (jumps' score - B theta's step).
    """
    solved = information.jump_block.solve(np.column_stack([information.border, score.log_jumps]), STEP_TOLERANCE)
    solved_border = solved[:, :-1]
    solved_score = solved[:, -1]
    inverse = np.linalg.inv(positive_definite(information.profile(solved_border), MIN_CURVATURE))
    unconstrained = inverse @ (score.theta - score.log_jumps @ solved_border)
    theta = _keep_covariance_valid(unconstrained, inverse, layout.covariance, covariance)
    log_jumps = solved_score - solved_border @ theta
    return Step(theta, log_jumps, float(score.theta @ theta + score.log_jumps @ log_jumps))


def _keep_covariance_valid(step: Array, inverse_information: Array, block: Span, covariance: Array) -> Array:
    """Return the best step (theta,), by the quadratic model, that leaves Sigma_b above its lower bound.

    Sigma_b's `block` of the step is projected in its own profile information, and the other parameters follow it by
    their regression on it.
    """
    current = to_triangle(covariance)
    metric = np.linalg.inv(inverse_information[block, block])
    allowed = nearest_valid(current + step[block], metric, covariance_lower_bound(covariance)) - current
    return step + inverse_information[:, block] @ metric @ (allowed - step[block])


def em_step(layout: Layout, point: Point) -> Step:
    """Return the step that the complete-data information gives."""
    evaluation = point.evaluation
    return _step(layout, point.estimate.parameters.covariance, evaluation.score, evaluation.complete)


def newton_step(layout: Layout, point: Point) -> Step:
    """Return the step that Louis's information gives, or EM's where that information cannot be solved with."""
    evaluation = point.evaluation
    try:
        return _step(layout, point.estimate.parameters.covariance, evaluation.score, evaluation.observed)
    except np.linalg.LinAlgError:
        return em_step(layout, point)


def _line_search(cohort: Cohort, risk_sets: RiskSets, point: Point, step: Step) -> Point | None:
    """Shorten the step until the likelihood does not fall. Return None if no length will do."""
    estimate = point.estimate
    theta = cohort.layout.pack(estimate.parameters)
    allowed_decrease = LOG_LIKELIHOOD_TOLERANCE if step.decrement < NEAR_DECREMENT else 0.0
    # No parameter moves by more than 1 plus its own size.
    longest = 1 / np.abs(step.theta / (1 + np.abs(theta))).max(initial=1.0)
    for shortenings in range(MAX_SHORTENINGS):
        length = longest / SHORTENING**shortenings
        trial = Estimate(
            parameters=cohort.layout.unpack(theta + length * step.theta),
            jumps=estimate.jumps * np.exp(length * step.log_jumps),
            modes=point.evaluation.subjects.modes,
            iterations=estimate.iterations + 1,
        )
        if trial.parameters.dispersion <= 0:
            continue
        try:
            with np.errstate(all="ignore"):
                reached = Point.at(cohort, risk_sets, trial, point.n_nodes)
        except np.linalg.LinAlgError:
            continue
        if reached.evaluation.log_likelihood >= point.evaluation.log_likelihood - allowed_decrease:
            return reached
    return None


def maximise(cohort: Cohort, risk_sets: RiskSets, point: Point, tolerance: float = FINAL_DECREMENT) -> Point:
    """Maximise from `point`, with its number of nodes, until Newton's decrement is under `tolerance`."""
    least_decrement = np.inf
    stalls = 0
    for _ in range(MAX_STEPS):
        is_newton = point.estimate.iterations >= EM_STEPS
        step = newton_step(cohort.layout, point) if is_newton else em_step(cohort.layout, point)
        # With too few nodes Louis's matrix is inexact, and the steps oscillate about the maximum without reaching it.
        if least_decrement < step.decrement < NEAR_DECREMENT:
            stalls += 1
        least_decrement = min(least_decrement, step.decrement)
        if stalls == MAX_STALLS:
            break
        if is_newton and step.decrement < tolerance:
            return point.finished(converged=True)
        reached = _line_search(cohort, risk_sets, point, step)
        if reached is None:
            break
        point = reached
    return point.finished(converged=False)


def with_best_baseline(cohort: Cohort, risk_sets: RiskSets, point: Point) -> Point:
    """Maximise over the jumps alone, in whose logarithms the likelihood is concave. Theta stays where it is.

    Louis's information measures theta's precision only where the jumps' score is zero. The MPLE's jumps (equation 3.11)
    take each frailty at its mode, which is below its mean, so a strong association makes them too large. The
    information there is too small, and often not positive definite.
    """
    for _ in range(MAX_STEPS):
        evaluation = point.evaluation
        score = evaluation.score.log_jumps
        if not np.abs(score).sum() > BASELINE_TOLERANCE * risk_sets.events.sum():
            break
        try:
            log_jumps = evaluation.observed.jump_block.solve(score[:, None], STEP_TOLERANCE)[:, 0]
        except np.linalg.LinAlgError:
            log_jumps = evaluation.complete.jump_block.solve(score[:, None], STEP_TOLERANCE)[:, 0]
        step = Step(np.zeros(cohort.layout.size), log_jumps, float(score @ log_jumps))
        reached = _line_search(cohort, risk_sets, point, step)
        if reached is None:
            break
        point = reached
    return point


def maximum_likelihood(cohort: Cohort, risk_sets: RiskSets, start: Estimate, n_nodes: int | None) -> MaximumLikelihood:
    """Maximise with `n_nodes` for each random term, or, if that is None, with as many as it takes."""
    if n_nodes is None:
        return _maximise_adding_nodes(cohort, risk_sets, start)
    point = maximise(cohort, risk_sets, Point.at(cohort, risk_sets, start, n_nodes))
    more_nodes = n_nodes + max(4, n_nodes // 2)
    finer = Point.at(cohort, risk_sets, point.estimate, more_nodes)
    return MaximumLikelihood(point, newton_step(cohort.layout, finer).standard_errors)


def _maximise_adding_nodes(cohort: Cohort, risk_sets: RiskSets, start: Estimate) -> MaximumLikelihood:
    """Add nodes until doing so no longer moves the maximum."""
    estimate = start
    node_error = np.inf
    exhausted_searches = 0
    for attempt, n_nodes in enumerate(NODE_COUNTS[cohort.n_terms]):
        point = Point.at(cohort, risk_sets, estimate, n_nodes)
        if attempt > 0 and estimate.converged:
            node_error = newton_step(cohort.layout, point).standard_errors
        nodes_suffice = node_error < node_tolerance(n_nodes, cohort.n_terms)
        point = maximise(cohort, risk_sets, point, FINAL_DECREMENT if nodes_suffice else ROUGH_DECREMENT)
        # A stalled or slow search usually needs more nodes. If a second runs out of steps, there is no maximum.
        exhausted_searches += point.estimate.iterations - estimate.iterations == MAX_STEPS
        estimate = point.estimate
        is_hopeless = not estimate.converged and (exhausted_searches > 1 or n_nodes >= MANY_NODES[cohort.n_terms])
        if nodes_suffice or is_hopeless:
            break
    return MaximumLikelihood(point, node_error)
