"""The maximum of the interval-censored likelihood, over non-decreasing H. Not from the paper.

Each round takes two steps. The first is the iterative convex minorant algorithm's: it moves all the levels by their
own scores, and pools adjacent violators of monotonicity. That finds where H jumps. The second is Newton's, in the
coefficients and the levels of those jumps together, which converges in a few rounds once the jumps are the right ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression

from frequentist.arrays import Array
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.laws import Law
from frequentist.mixture.newton import (
    LONGEST_STEP,
    MAX_HALVINGS,
    MAX_STEPS,
    ROUNDING,
    Direction,
    Estimate,
    diverging,
    newton_direction,
)
from frequentist.mixture.sample import Parameters
from frequentist.numerics.newton import divergent_direction
from frequentist.survival.steps import Steps

# The search ends when neither step predicts this much gain in log-likelihood, which is far under a standard error. The
# fits that are differenced for the profile information use `PROFILE_TOLERANCE`.
TOLERANCE = 1e-10
PROFILE_TOLERANCE = 1e-5
# Number of convex minorant steps before the first Newton step, which is slow while H still jumps everywhere.
POOLING_ROUNDS = 3
# No level moves further than this in one step, in units of its own size plus 1.
LONGEST_LEVEL_STEP = 1.0
# A cumulative hazard under this counts as zero.
MIN_HAZARD = 1e-14
# A singular information in the levels has its diagonal raised by this share.
RIDGE = 1e-6


def _isotonic(steps: Steps, levels: Array, weights: Array) -> Array:
    """Return the weighted isotonic regression of the levels, within each baseline."""
    weights = np.maximum(weights, 1e-12 * weights.max() + 1e-200)
    return np.concatenate([isotonic_regression(levels[span], weights=weights[span]).x for span in steps.spans])


@dataclass(frozen=True)
class _HazardScale:
    """A cumulative hazard as a function of H, interpolated log-linearly between the points of a table.

    The convex minorant step is taken on this scale. On the scale of H, a first jump of zero lies at minus infinity, and
    the score of a very negative level is too small to move it back.
    """

    levels: Array
    log_hazards: Array

    @classmethod
    def of(cls, law: Law) -> "_HazardScale":
        """Tabulate the law's cumulative hazard, from `MIN_HAZARD` up."""
        levels = np.sinh(np.linspace(-30, 30, 1201))
        with np.errstate(all="ignore"):
            hazards = -law.log_survival(levels).value
        kept = (hazards > MIN_HAZARD) & (hazards < 1e100)
        return cls(levels[kept], np.log(hazards[kept]))

    def hazard(self, levels: Array) -> tuple[Array, Array]:
        """Return the hazard at `levels`, which must be in the table's range, and its derivative there."""
        hazard = np.exp(np.interp(levels, self.levels, self.log_hazards))
        interval = np.clip(np.searchsorted(self.levels, levels) - 1, 0, len(self.levels) - 2)
        return hazard, hazard * (np.diff(self.log_hazards) / np.diff(self.levels))[interval]

    def level(self, hazard: Array) -> Array:
        """Undo `hazard`. One under `MIN_HAZARD` is zero."""
        return np.where(hazard > MIN_HAZARD, np.interp(np.log(hazard + 1e-300), self.log_hazards, self.levels), -np.inf)


def _minorant_step(
    likelihood: IntervalLikelihood, scale: _HazardScale, at: Parameters, tolerance: float
) -> tuple[Parameters, float]:
    """Return the levels after one step, and its predicted gain in log-likelihood, to first order."""
    # The scale is that of the row at highest risk, so that a hazard which is negligible on it is so for all.
    highest = likelihood.predictor(at.coefficients).max()
    shifted = np.maximum(at.levels + highest, scale.levels[0])
    value, score, squares = likelihood.in_levels(replace(at, levels=shifted - highest))
    hazard, slope = scale.hazard(shifted)
    weights = squares / slope**2
    step = score * slope / np.maximum(squares, 1e-200)

    def moved(length: float) -> Array:
        return np.maximum(_isotonic(likelihood.steps, hazard + length * step, weights), 0.0)

    promised = float(score / slope @ (moved(1.0) - hazard))
    for halvings in range(MAX_HALVINGS):
        if promised / 2**halvings < tolerance:
            return at, promised / 2**halvings
        trial = replace(at, levels=scale.level(moved(0.5**halvings)) - highest)
        if trial.levels.max() > -np.inf and likelihood.in_levels(trial)[0] > value:
            return trial, promised
    return at, promised


def _newton_step(
    likelihood: IntervalLikelihood, at: Parameters, tolerance: float, hold_coefficients: bool
) -> tuple[Parameters, float, Direction | None]:
    """Return the parameters after one step on H's present jumps, its predicted gain, and its direction."""
    reduced, here = likelihood.at_jumps(at)
    evaluation = reduced.evaluate(here)
    direction = newton_direction(reduced, here, evaluation, hold_coefficients=hold_coefficients)
    if direction is None:
        # With late entry, neighbouring levels can have just the same scores, so even the safeguarded step fails.
        evaluation = reduced.evaluate(here, safeguarded=True)
        information = evaluation.information
        ridge = RIDGE * np.maximum(information.whole_diagonal, RIDGE * information.whole_diagonal.max())
        evaluation = replace(evaluation, information=replace(information, diagonal=information.diagonal + ridge))
        direction = newton_direction(reduced, here, evaluation, hold_coefficients=hold_coefficients)
    if direction is None:
        return at, np.inf, None
    step = direction.step
    promised = float(evaluation.score.coefficients @ step.coefficients + evaluation.score.levels @ step.levels)
    if promised < tolerance:
        return at, promised, direction

    weights = np.abs(evaluation.information.whole_diagonal)
    reach = LONGEST_LEVEL_STEP * (1 + np.abs(here.levels))
    length = min(1.0, LONGEST_STEP / np.abs(step.coefficients).max(initial=1e-9))
    for _ in range(MAX_HALVINGS):
        levels = _isotonic(reduced.steps, here.levels + np.clip(length * step.levels, -reach, reach), weights)
        trial = Parameters(here.coefficients + length * step.coefficients, levels)
        if reduced.in_levels(trial)[0] >= evaluation.value - ROUNDING * abs(evaluation.value):
            at_every_step = np.append(levels, -np.inf)[likelihood.steps.last_among(likelihood.support(at.levels))]
            return replace(trial, levels=at_every_step), promised, direction
        length /= 2
    return at, promised, direction


def local_maximum(
    likelihood: IntervalLikelihood, start: Parameters, *, hold_coefficients: bool = False, tolerance: float = TOLERANCE
) -> Estimate:
    """Find a local maximum from one start, over the levels alone if `hold_coefficients`."""
    at = start
    # The law with the heaviest lower tail is the last to have no hazard.
    scale = min((_HazardScale.of(law) for law in likelihood.sample.laws), key=lambda scale: scale.levels[0])
    if likelihood.support(at.levels).all():
        for _ in range(POOLING_ROUNDS):
            at, _ = _minorant_step(likelihood, scale, at, tolerance)
    for iteration in range(1, MAX_STEPS):
        at, by_newton, direction = _newton_step(likelihood, at, tolerance, hold_coefficients)
        at, by_pooling = _minorant_step(likelihood, scale, at, tolerance)
        if direction is not None and max(by_newton, by_pooling) < tolerance:
            running = np.zeros(len(at.coefficients)) if hold_coefficients else diverging(likelihood.sample, direction)
            return Estimate(at, likelihood.in_levels(at)[0], converged=True, iterations=iteration, diverging=running)
    last_step = np.zeros(len(at.coefficients)) if direction is None else direction.step.coefficients
    return Estimate(
        at, likelihood.in_levels(at)[0], converged=False, iterations=iteration, diverging=divergent_direction(last_step)
    )


def profile_information(likelihood: IntervalLikelihood, at: Parameters) -> Array:
    """Return minus the profile log-likelihood's second derivative, averaged over a standard error each way.

    The profile is smooth only in pieces, between which H's jumps change, and each piece is more curved than the whole.
    So its gradient, which is the coefficients' score at the best H, is differenced across them. It raises
    `LinAlgError` if one of those fits fails.
    """
    reduced, here = likelihood.at_jumps(at)
    information = reduced.evaluate(here).information
    of_piece = Factorisation(information).profile_information
    moves = np.linalg.inv(np.linalg.cholesky(of_piece))

    def gradient(move: Array) -> Array:
        start = replace(at, coefficients=at.coefficients + move)
        best = local_maximum(likelihood, start, hold_coefficients=True, tolerance=PROFILE_TOLERANCE)
        if not best.converged:
            raise np.linalg.LinAlgError("H did not converge beside the estimate")
        return likelihood.evaluate(best.parameters).score.coefficients

    if not len(moves):
        return of_piece
    differenced = np.linalg.solve(moves, np.array([gradient(-move) - gradient(move) for move in moves]) / 2)
    return (differenced + differenced.T) / 2
