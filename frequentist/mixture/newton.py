"""Newton's method for the nonparametric likelihood. The paper has the EM algorithm in its place.

A banded solve makes each step linear in the rows, and unlike the EM algorithm it works for any error law. The
likelihood is not concave, so steps are safeguarded.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from frequentist.arrays import Array
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.likelihood import Evaluation, Likelihood
from frequentist.mixture.sample import Parameters, Sample
from frequentist.numerics.newton import divergent_direction, positive_definite
from frequentist.survival.steps import Steps

AnyLikelihood: TypeAlias = Likelihood | IntervalLikelihood

MAX_STEPS = 200
MAX_HALVINGS = 40
# The most that one step may change a standardised coefficient.
LONGEST_STEP = 3.0
# A step may lower the log-likelihood by this share of it, which is rounding.
ROUNDING = 1e-13
# The search ends when the Newton decrement is under this share of the log-likelihood.
TOLERANCE = 1e-15
# A long step with a Newton decrement under this gains no likelihood, which indicates a diverging coefficient.
NEGLIGIBLE_DECREMENT = 1e-7
# An eigenvalue of the profile information under this marks a direction in which the likelihood is flat.
FLAT_EIGENVALUE = 1e-8
# A step at convergence that still moves some row's linear predictor by this much also indicates divergence.
DIVERGING_PREDICTOR = 0.05


@dataclass(frozen=True)
class Estimate:
    """Where a search ended.

    Attributes
    ----------
    parameters, log_likelihood, converged, iterations
    diverging : (coefficients,)
        The direction in which the coefficients are running to infinity, or zeros.
    other_maxima
        The number of starts that ended at a lower maximum.
    note
        What the user should be told of the search, if anything.
    """

    parameters: Parameters
    log_likelihood: float
    converged: bool
    iterations: int
    diverging: Array
    other_maxima: int = 0
    note: str = ""

    @property
    def is_finite_maximum(self) -> bool:
        """Whether the search converged with no coefficient running to infinity."""
        return self.converged and not self.diverging.any()


@dataclass(frozen=True)
class Direction:
    """A full Newton step, and the profile information (coefficients, coefficients) that it was solved with."""

    step: Parameters
    profile_information: Array


def _solve(evaluation: Evaluation, hold_coefficients: bool) -> Direction:
    """Return the step ``information^-1 score``, by eliminating the levels.

    In the notation of `banded`,

        coefficient step = (A - B' D^-1 B)^-1 (coefficient score - B' D^-1 level score)
        level step = D^-1 (level score - B coefficient step)
    """
    score = evaluation.score
    factors = Factorisation(evaluation.information)
    profile_score = score.coefficients + score.levels @ factors.level_sensitivity
    coefficient_step = np.linalg.solve(positive_definite(factors.profile_information), profile_score)
    if hold_coefficients:
        coefficient_step = np.zeros(len(coefficient_step))
    level_step = factors.solve_levels(score.levels) + factors.level_sensitivity @ coefficient_step
    return Direction(Parameters(coefficient_step, level_step), factors.profile_information)


def newton_direction(
    likelihood: AnyLikelihood, at: Parameters, evaluation: Evaluation, *, hold_coefficients: bool = False
) -> Direction | None:
    """Return Newton's step, or the safeguarded one where the likelihood is not concave in H; None if both fail."""
    try:
        return _solve(evaluation, hold_coefficients)
    except np.linalg.LinAlgError:
        pass
    try:
        return _solve(likelihood.evaluate(at, safeguarded=True), hold_coefficients)
    except np.linalg.LinAlgError:
        return None


def advance_levels(steps: Steps, levels: Array, step: Array) -> Array:
    """Return ``levels + step`` to first order, in a way that keeps each H rising.

    A gap that the step would shrink by the share c is divided by 1 + c, so it stays positive. Each baseline's middle
    level moves by exactly its step.
    """
    gaps = np.where(steps.is_first, 1.0, np.diff(levels, prepend=0.0))
    relative_change = np.diff(step, prepend=0.0) / gaps
    factor = np.where(relative_change > 0, 1 + relative_change, 1 / (1 + np.abs(relative_change)))
    above_first = steps.sums_to(np.where(steps.is_first, 0.0, gaps * factor))
    middle = ((steps.bounds[:-1] + steps.bounds[1:]) // 2)[steps.baseline]
    return above_first + (levels + step - above_first)[middle]


def _line_search(
    likelihood: Likelihood, at: Parameters, value: float, step: Parameters
) -> tuple[Parameters, Evaluation] | None:
    """Halve the step until the log-likelihood is no lower than `value`. Return None if it never is."""
    length = min(1.0, LONGEST_STEP / np.abs(step.coefficients).max(initial=1e-9))
    for _ in range(MAX_HALVINGS):
        levels = advance_levels(likelihood.steps, at.levels, length * step.levels)
        trial = Parameters(at.coefficients + length * step.coefficients, levels)
        with np.errstate(over="ignore", invalid="ignore"):
            evaluation = likelihood.evaluate(trial)
        if evaluation.value >= value - ROUNDING * abs(value):
            return trial, evaluation
        length /= 2
    return None


def _has_converged(evaluation: Evaluation, step: Parameters) -> bool:
    """Judge by the Newton decrement ``score' step``, which is twice the step's predicted gain in log-likelihood."""
    decrement = evaluation.score.coefficients @ step.coefficients + evaluation.score.levels @ step.levels
    if decrement < TOLERANCE * max(1e3, abs(evaluation.value)):
        return True
    return bool(decrement < NEGLIGIBLE_DECREMENT and divergent_direction(step.coefficients).any())


def _flat_directions(profile_information: Array) -> Array:
    """Return the sum of the unit directions in which the likelihood has no curvature, or zeros."""
    eigenvalues, eigenvectors = np.linalg.eigh(profile_information)
    return eigenvectors[:, np.abs(eigenvalues) < FLAT_EIGENVALUE].sum(axis=1)


def diverging(sample: Sample, direction: Direction) -> Array:
    """Return the direction in which the coefficients of a converged search are running to infinity, or zeros."""
    # Far enough out, the gradient underflows and only the zero curvature shows divergence.
    step = direction.step.coefficients + _flat_directions(direction.profile_information)
    # A group of a few rows in thousands has so small a spread that its step is short in whitened coefficients.
    if np.abs(sample.maps @ step @ sample.design.T).max() > DIVERGING_PREDICTOR:
        return step
    return divergent_direction(step)


def newton(likelihood: Likelihood, start: Parameters, *, hold_coefficients: bool = False) -> Estimate:
    """Find a local maximum from one start, over the levels alone if `hold_coefficients`."""
    at = start
    evaluation = likelihood.evaluate(at)
    last_step = np.zeros(len(start.coefficients))
    for iteration in range(MAX_STEPS):
        direction = newton_direction(likelihood, at, evaluation, hold_coefficients=hold_coefficients)
        if direction is None:
            break
        last_step = direction.step.coefficients
        if _has_converged(evaluation, direction.step):
            running = diverging(likelihood.sample, direction)
            return Estimate(at, evaluation.value, converged=True, iterations=iteration, diverging=running)
        accepted = _line_search(likelihood, at, evaluation.value, direction.step)
        if accepted is None:
            break
        at, evaluation = accepted
    return Estimate(
        at, evaluation.value, converged=False, iterations=iteration, diverging=divergent_direction(last_step)
    )
