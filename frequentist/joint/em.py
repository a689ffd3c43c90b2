"""Maximum likelihood: EM steps to get near, then Newton steps with Louis's information, on ever finer rules.

An M-step is one Newton step on the expected complete-data log-likelihood, so the two kinds of step differ only in the
information that they use.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.information import bin_edges
from frequentist.joint.jumps import Jumps
from frequentist.joint.louis import Estimate, Evaluation, Likelihood, evaluate
from frequentist.joint.points import JumpExposure
from frequentist.joint.rules import rule_of, rule_sizes
from frequentist.joint.start import first_basis, starting_estimate
from frequentist.joint.ties import Ties
from frequentist.joint.time_basis import MOST_TIME_NODES
from frequentist.numerics.newton import divergent_direction

MAX_STEPS = 60
# EM stops when its decrement (the squared step, in standard errors) is below this, or after `MAX_EM_STEPS`.
EM_DECREMENT = 3.0
MAX_EM_STEPS = 12
# Newton decrements: for convergence; for moving on to a finer rule; and below which the maximum counts as near.
FINAL_DECREMENT = 1e-7
ROUGH_DECREMENT = 1e-4
NEAR_DECREMENT = 2.0
# The integration error of Sobol points is far above the first two, so with them the tolerance is multiplied by this.
SOBOL_TOLERANCE_FACTOR = 100.0
# A rule suffices when a finer one would change no estimate, and no standard error, by this many standard errors.
NODE_TOLERANCE = 0.01
SOBOL_NODE_TOLERANCE = 0.03
TIME_TOLERANCE = 0.01
# A tv() term has kinks, so that one halving of the panels shows only about this share of the error in time.
SHARE_SHOWN_WITH_KINKS = 0.25
# From this many nodes per effect (by the number of effects), or this many Sobol points, a finer rule takes minutes and
# gains little. So a looser tolerance applies.
MANY_NODES = {1: 101, 2: 37, 3: 13, 4: 9}
MANY_POINTS = 4096
MANY_POINTS_TOLERANCE = 0.1
# Minimum number of Sobol points. With fewer, two successive rules can agree by chance.
LEAST_POINTS = 1024
# A parameter counts as diverging if its component of the divergent direction exceeds this.
DIVERGENT_COMPONENT = 1e-3
# A standard error above this, in standardised units, marks an infinite coefficient.
DIVERGENCE_SE = 100.0
MAX_SHORTENINGS = 8
SHORTENING = 3
MAX_STALLS = 4
# Number of bins of consecutive jumps over which the baselines' missing information is summed. Each costs work for every
# subject.
JUMP_BINS = 120
JUMP_BINS_IF_LARGE = 32
LARGE_COHORT = 1500


def likelihood_of(cohort: Cohort, ties: Ties, rule_size: int | None = None) -> Likelihood:
    """Return a cohort's likelihood, on the initial time nodes and by default on the coarsest rule."""
    extended = cohort.with_entry_denominators()
    jumps = Jumps(extended, ties)
    n_effects = cohort.layout.n_effects
    return Likelihood(
        cohort=extended,
        exposure=JumpExposure(extended, jumps, first_basis(cohort, jumps)),
        rule=rule_of(rule_size or rule_sizes(n_effects)[0], n_effects),
        edges=bin_edges(jumps, JUMP_BINS if cohort.n_subjects < LARGE_COHORT else JUMP_BINS_IF_LARGE),
    )


def upper_bounds(cohort: Cohort) -> Array:
    """Return the upper bound of each entry of theta."""
    bounds = np.full(cohort.layout.size, np.inf)
    bounds[cohort.layout.phi] = [own.most for visits in cohort.markers for own in visits.family.ancillary]
    return bounds


@dataclass(frozen=True)
class Step:
    """A search direction, (theta,) and (jumps,).

    Attributes
    ----------
    decrement
        Its squared length, in standard errors.
    errors : (theta,)
        The standard errors that its information gives.
    is_free : (theta,)
        Marks the parameters that are not held at a bound.
    """

    theta: Array
    log_jumps: Array
    decrement: float
    errors: Array
    is_free: Array

    @classmethod
    def of(cls, cohort: Cohort, at: Evaluation) -> "Step":
        """Solve information @ step = score, by blocks."""
        information = at.information
        profile_score = at.theta_score - at.jump_score @ information.solved_border
        is_free = (at.estimate.theta < upper_bounds(cohort)) | (profile_score < 0)
        covariance = information.inverse_profile(is_free)
        theta = covariance @ profile_score
        log_jumps = information.solve_jumps(at.jump_score[:, None])[:, 0] - information.solved_border @ theta
        decrement = float(at.theta_score @ theta + at.jump_score @ log_jumps)
        return cls(theta, log_jumps, decrement, np.sqrt(np.diag(covariance)), is_free)


@dataclass(frozen=True)
class Search:
    """A search's state: the `likelihood` being maximised, its evaluation `at` the estimate, and the next `step`."""

    likelihood: Likelihood
    at: Evaluation
    step: Step
    iterations: int
    converged: bool = False

    @classmethod
    def of(cls, likelihood: Likelihood, estimate: Estimate, iterations: int = 0, *, observed: bool = True) -> "Search":
        """Evaluate the likelihood at `estimate`, and find Newton's step; or EM's, if not `observed`."""
        at = evaluate(likelihood, estimate, observed=observed)
        return cls(likelihood, at, Step.of(likelihood.cohort, at), iterations)

    @property
    def divergent_direction(self) -> Array:
        """The direction (theta,) in which a converged search's coefficients tend to infinity, or zeros."""
        coefficients = slice(self.likelihood.cohort.layout.alpha.stop)
        direction = np.zeros(len(self.step.theta))
        direction[coefficients] = divergent_direction(self.step.theta[coefficients])
        if not direction.any():
            # Where the likelihood is already flat there is no step, and only the standard error shows divergence.
            covariance = self.at.information.inverse_profile(self.step.is_free)
            variances, directions = np.linalg.eigh(covariance[coefficients, coefficients])
            direction[coefficients] = directions[:, variances > DIVERGENCE_SE**2].sum(axis=1)
        return direction

    def on(self, likelihood: Likelihood) -> "Search":
        """Return the same estimate under another approximation of the likelihood."""
        return Search.of(likelihood, self.at.estimate, self.iterations)


def _line_search(search: Search, *, observed: bool) -> Search | None:
    """Shorten the step until it makes progress. Return None if no length will do."""
    estimate = search.at.estimate
    step = search.step
    # No parameter moves by more than 1 plus its own size.
    longest = 1 / np.abs(step.theta / (1 + np.abs(estimate.theta))).max(initial=1.0)
    for shortenings in range(MAX_SHORTENINGS):
        length = longest / SHORTENING**shortenings
        theta = np.minimum(estimate.theta + length * step.theta, upper_bounds(search.likelihood.cohort))
        try:
            with np.errstate(all="ignore"):
                trial = Estimate(theta, estimate.sizes * np.exp(length * step.log_jumps), estimate.modes)
                reached = Search.of(search.likelihood, trial, search.iterations + 1, observed=observed)
        # SciPy gives a ValueError for a matrix that is not finite.
        except (np.linalg.LinAlgError, ValueError):
            continue
        gain = reached.at.log_likelihood - search.at.log_likelihood
        # The nodes move with the parameters, so near the maximum the value is less exact than the score.
        is_nearer = reached.step.decrement < step.decrement and step.decrement + abs(gain) < NEAR_DECREMENT
        if np.isfinite(reached.step.decrement) and (gain >= 0 or is_nearer):
            return reached
    return None


def initial_em_steps(likelihood: Likelihood, start: Estimate) -> Search:
    """Take EM's steps from a `start` at which Louis's information may well not be positive definite."""
    search = Search.of(likelihood, start, observed=False)
    while search.iterations < MAX_EM_STEPS and search.step.decrement > EM_DECREMENT:
        reached = _line_search(search, observed=False)
        if reached is None:
            break
        search = reached
    return search.on(likelihood)


def maximise(search: Search, tolerance: float = FINAL_DECREMENT) -> Search:
    """Take Newton's steps until the decrement is under `tolerance`."""
    if search.likelihood.rule.is_sobol:
        tolerance *= SOBOL_TOLERANCE_FACTOR
    least_decrement = np.inf
    stalls = 0
    for _ in range(MAX_STEPS):
        decrement = search.step.decrement
        if decrement < tolerance:
            return replace(search, converged=True)
        # With too few nodes the information is inexact, and the steps oscillate about the maximum without reaching it.
        if least_decrement < decrement < NEAR_DECREMENT:
            stalls += 1
        least_decrement = min(least_decrement, decrement)
        reached = None if stalls == MAX_STALLS else _line_search(search, observed=True)
        if reached is None:
            break
        search = reached
    return replace(search, converged=False)


@dataclass(frozen=True)
class Maximum:
    """The end of a search, and by how many standard errors finer rules in the effects and in time would move it."""

    search: Search
    node_error: float
    time_error: float

    @property
    def node_tolerance(self) -> float:
        """The `node_error` that was sought."""
        return _node_tolerance(self.search.likelihood)


def _has_many_nodes(likelihood: Likelihood) -> bool:
    """Tell whether the rule is a product rule so large that a finer one is expensive."""
    return likelihood.rule.size >= MANY_NODES.get(likelihood.cohort.layout.n_effects, np.inf)


def _node_tolerance(likelihood: Likelihood) -> float:
    rule = likelihood.rule
    if not rule.is_sobol:
        return MANY_POINTS_TOLERANCE if _has_many_nodes(likelihood) else NODE_TOLERANCE
    return SOBOL_NODE_TOLERANCE if rule.size < MANY_POINTS else MANY_POINTS_TOLERANCE


def _with_rule(likelihood: Likelihood, size: int) -> Likelihood:
    return replace(likelihood, rule=rule_of(size, likelihood.cohort.layout.n_effects))


def _distance(first: Search, second: Search) -> float:
    """Return the largest difference between two searches' steps or standard errors, in the second's standard errors."""
    is_judged = first.step.is_free & second.step.is_free
    if first.converged:
        # The standard error of a diverging parameter never converges.
        is_judged &= np.abs(first.divergent_direction) < DIVERGENT_COMPONENT
    in_estimates = second.step.theta - first.step.theta
    in_errors = second.step.errors - first.step.errors
    changes = np.abs([in_estimates[is_judged], in_errors[is_judged]])
    return float((changes / second.step.errors[is_judged]).max(initial=0.0))


def _refine_in_time(search: Search) -> tuple[Search, float]:
    """Halve the panels of time until doing so no longer moves the maximum, and return by how much it last did."""
    while True:
        likelihood = search.likelihood
        exposure = likelihood.exposure
        if exposure.basis.is_exact:
            return search, 0.0
        halved = JumpExposure(likelihood.cohort, exposure.jumps, exposure.basis.halved())
        finer = search.on(replace(likelihood, exposure=halved))
        error = _distance(search, finer)
        tolerance = TIME_TOLERANCE * (SHARE_SHOWN_WITH_KINKS if likelihood.cohort.has_time_varying_terms else 1.0)
        if error < tolerance or len(halved.basis.nodes) > MOST_TIME_NODES:
            return search, error
        search = maximise(finer, ROUGH_DECREMENT)


def rough_maximum(cohort: Cohort, ties: Ties = "breslow", theta: Array | None = None) -> Search:
    """Return the maximum on the coarsest rules, from `theta` if that is given."""
    likelihood = likelihood_of(cohort, ties)
    return maximise(initial_em_steps(likelihood, starting_estimate(likelihood, theta)), ROUGH_DECREMENT)


def _on_rule(rough: Search, rule_size: int) -> tuple[Search, float]:
    search, time_error = _refine_in_time(rough)
    return maximise(search.on(_with_rule(search.likelihood, rule_size))), time_error


def refit(cohort: Cohort, ties: Ties, rule_size: int, theta: Array | None = None) -> tuple[Search, float]:
    """Maximise on a rule that is taken to suffice. Return also the error of the time nodes, as `Maximum` has it."""
    return _on_rule(rough_maximum(cohort, ties, theta), rule_size)


def maximum_likelihood(cohort: Cohort, ties: Ties, rule_size: int | None) -> Maximum:
    """Maximise on a rule of this size or, if that is None, on one as fine as it takes."""
    return refined_maximum(rough_maximum(cohort, ties), rule_size)


def refined_maximum(rough: Search, rule_size: int | None) -> Maximum:
    """Return `maximum_likelihood`, from a `rough_maximum`."""
    if rule_size is not None:
        search, time_error = _on_rule(rough, rule_size)
        size = search.likelihood.rule.size
        finer_size = 2 * size if search.likelihood.rule.is_sobol else size + max(2, size // 2)
        return Maximum(search, _distance(search, search.on(_with_rule(search.likelihood, finer_size))), time_error)

    search, time_error = _refine_in_time(rough)
    node_error = np.inf
    for size in rule_sizes(search.likelihood.cohort.layout.n_effects)[1:]:
        finer = search.on(_with_rule(search.likelihood, size))
        node_error = _distance(search, finer)
        is_too_coarse = finer.likelihood.rule.is_sobol and size < LEAST_POINTS
        nodes_suffice = node_error < _node_tolerance(finer.likelihood) and not is_too_coarse
        search = maximise(finer, FINAL_DECREMENT if nodes_suffice else ROUGH_DECREMENT)
        # A search that stalls usually needs more nodes; one that runs out of steps does not.
        is_hopeless = search.iterations - finer.iterations == MAX_STEPS
        is_hopeless |= not search.converged and _has_many_nodes(finer.likelihood)
        if (nodes_suffice and search.converged) or is_hopeless:
            break
    return Maximum(search, node_error, time_error)
