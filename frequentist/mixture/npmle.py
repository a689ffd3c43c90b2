"""The nonparametric maximum likelihood estimate of section 2.2, by Newton's method.

The estimate is the paper's, and the way to it is not. A banded solve makes each step linear in the rows, and unlike
the EM algorithm it works for any error law. The likelihood is not concave, so steps are guarded and a mixture gets
several starts.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.laws import interquartile_range, mixture_quantile
from frequentist.mixture.likelihood import Evaluation, Likelihood
from frequentist.mixture.sample import Parameters, Sample
from frequentist.numerics.newton import positive_definite, runaway
from frequentist.survival.kaplan_meier import kaplan_meier

MAX_STEPS = 200
MAX_HALVINGS = 40
# The most that one step may change a standardised coefficient.
LONGEST_STEP = 3.0
# A step may lower the log-likelihood by this share of it, which is rounding.
ROUNDING = 1e-13
# The search ends when the Newton decrement is under this share of the log-likelihood.
TOLERANCE = 1e-15
# A long step with a decrement under this gains nothing: its coefficient is on its way to infinity.
GAINLESS_DECREMENT = 1e-7
# An eigenvalue of the profile information under this marks a direction in which the likelihood is flat.
FLAT = 1e-8
# A step that gains nothing at all, yet moves some row's predictor by this much, is also on its way to infinity.
RUNAWAY_PREDICTOR = 0.05

# Membership is weak with fewer informative events than this: in all, or for each coefficient that sets subgroups apart.
WEAK_EVENTS = 30
WEAK_EVENTS_EACH = 15
# The scattered starts are then tried at these multiples of their distance too.
WEAK_DISTANCES = (0.4, 2.5)

# The starts, beside zero, that a mixture's search tries.
EXTRA_STARTS = 4
# A sample of over twice this many rows tries its several starts on a part of about this size.
PILOT_ROWS = 20_000
PILOT_EVENTS = 100
# Two starts found different maxima if their log-likelihoods are further apart than this.
DISTINCT_MAXIMA = 1e-3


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
class _Direction:
    """A full Newton step, and the profile information (coefficients, coefficients) that it was solved with."""

    step: Parameters
    profile_information: Array


def null_start(likelihood: Likelihood) -> Parameters:
    """Return zero coefficients, and the H that then reproduces the Kaplan-Meier curve. Not from the paper.

    It solves ``sum_j share_j F_j{H(t_k)} = 1 - KM(t_k)``, with each hazard held inside (0, 1/2] so that H is finite.
    """
    sample = likelihood.sample
    curve = kaplan_meier(sample.outcome)
    after = curve.at(likelihood.event_times)
    before = curve.before(likelihood.event_times)
    hazard = np.clip(1 - after / np.maximum(before, 1e-300), 1e-9, 0.5)
    if after[:-1].min(initial=1.0) < 1e-3:
        # A tiny early risk set can take the curve to zero under delayed entry, so the entries are ignored.
        ended = np.searchsorted(np.sort(sample.outcome.time), likelihood.event_times)
        hazard = likelihood.ties / (len(sample) + 1 - ended)
    risk = -np.expm1(np.cumsum(np.log1p(-hazard)))
    quantiles = mixture_quantile(sample.laws, sample.shares, risk)
    gaps = np.maximum(np.diff(quantiles), 1e-9)
    levels = quantiles[0] + np.append(0.0, np.cumsum(gaps))
    return Parameters(np.zeros(sample.n_coefficients), levels)


def _solve(evaluation: Evaluation) -> _Direction:
    """Return the step ``information^-1 score``, by eliminating the levels.

    In the notation of `banded`,

        coefficient step = (A - B' D^-1 B)^-1 (coefficient score - B' D^-1 level score)
        level step = D^-1 (level score - B coefficient step)
    """
    score = evaluation.score
    factors = Factorisation(evaluation.information)
    profile_score = score.coefficients + score.levels @ factors.level_sensitivity
    coefficient_step = np.linalg.solve(positive_definite(factors.profile_information), profile_score)
    level_step = factors.solve_levels(score.levels) + factors.level_sensitivity @ coefficient_step
    return _Direction(Parameters(coefficient_step, level_step), factors.profile_information)


def _direction(likelihood: Likelihood, at: Parameters, evaluation: Evaluation) -> _Direction | None:
    """Return Newton's step, or the cautious one where the likelihood is not concave in H; None if both fail."""
    try:
        return _solve(evaluation)
    except np.linalg.LinAlgError:
        pass
    try:
        return _solve(likelihood.evaluate(at, cautious=True))
    except np.linalg.LinAlgError:
        return None


def _advance_levels(levels: Array, step: Array) -> Array:
    """Return ``levels + step`` to first order, in a way that keeps H rising. Both are (event times,).

    A gap that the step would shrink by the share c is divided by 1 + c, so it stays positive. The middle level moves
    by exactly its step.
    """
    gaps = np.diff(levels)
    relative_change = np.diff(step) / gaps
    factor = np.where(relative_change > 0, 1 + relative_change, 1 / (1 + np.abs(relative_change)))
    above_first = np.append(0.0, np.cumsum(gaps * factor))
    middle = len(levels) // 2
    return above_first + (levels[middle] + step[middle] - above_first[middle])


def _line_search(
    likelihood: Likelihood, at: Parameters, value: float, step: Parameters
) -> tuple[Parameters, Evaluation] | None:
    """Halve the step until the log-likelihood is no lower than `value`. Return None if it never is."""
    length = min(1.0, LONGEST_STEP / np.abs(step.coefficients).max(initial=1e-9))
    for _ in range(MAX_HALVINGS):
        trial = Parameters(
            coefficients=at.coefficients + length * step.coefficients,
            levels=_advance_levels(at.levels, length * step.levels),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            evaluation = likelihood.evaluate(trial)
        if evaluation.value >= value - ROUNDING * abs(value):
            return trial, evaluation
        length /= 2
    return None


def _has_converged(evaluation: Evaluation, step: Parameters) -> bool:
    """Judge by the Newton decrement ``score' step``, which is twice the gain that the step promises."""
    decrement = evaluation.score.coefficients @ step.coefficients + evaluation.score.levels @ step.levels
    if decrement < TOLERANCE * max(1e3, abs(evaluation.value)):
        return True
    return bool(decrement < GAINLESS_DECREMENT and runaway(step.coefficients).any())


def _flat_directions(profile_information: Array) -> Array:
    """Return the sum of the unit directions in which the likelihood has no curvature, or zeros."""
    eigenvalues, eigenvectors = np.linalg.eigh(profile_information)
    return eigenvectors[:, np.abs(eigenvalues) < FLAT].sum(axis=1)


def _diverging(sample: Sample, direction: _Direction) -> Array:
    """Return the direction in which the coefficients of a converged search are running to infinity, or zeros."""
    # Far enough out, the gradient underflows and only the flat curvature shows a runaway.
    step = direction.step.coefficients + _flat_directions(direction.profile_information)
    # A group of a few rows in thousands has so small a spread that its step is short in whitened coefficients.
    if np.abs(sample.maps @ step @ sample.design.T).max() > RUNAWAY_PREDICTOR:
        return step
    return runaway(step)


def newton(likelihood: Likelihood, start: Parameters) -> Estimate:
    """Climb from one start to a local maximum."""
    at = start
    evaluation = likelihood.evaluate(at)
    last_step = np.zeros(len(start.coefficients))
    for iteration in range(MAX_STEPS):
        direction = _direction(likelihood, at, evaluation)
        if direction is None:
            break
        last_step = direction.step.coefficients
        if _has_converged(evaluation, direction.step):
            diverging = _diverging(likelihood.sample, direction)
            return Estimate(at, evaluation.value, converged=True, iterations=iteration, diverging=diverging)
        accepted = _line_search(likelihood, at, evaluation.value, direction.step)
        if accepted is None:
            break
        at, evaluation = accepted
    return Estimate(at, evaluation.value, converged=False, iterations=iteration, diverging=runaway(last_step))


def _pilot_coefficients(sample: Sample, extra_starts: int) -> Array | None:
    """Return the estimate from an evenly spaced part of a large sample, or None if that gives no safe start."""
    # Thinning by time, not by position, keeps the answer free of row order.
    by_time = np.argsort(sample.outcome.time, kind="stable")
    rows = by_time[:: len(sample) // PILOT_ROWS]
    if sample.outcome.event[rows].sum() <= PILOT_EVENTS:
        return None
    pilot = maximum(Likelihood(sample.take(rows)), extra_starts)
    return pilot.parameters.coefficients if pilot.is_finite_maximum else None


def has_weak_membership(sample: Sample) -> bool:
    """Tell whether the subgroups' own effects rest on so little that the likelihood may be far from quadratic."""
    n_own = sample.is_own_coefficient.sum()
    if not n_own or not sample.has_uncertain_membership:
        return False
    return bool(sample.informative_events < max(WEAK_EVENTS, WEAK_EVENTS_EACH * n_own))


def _scattered_coefficients(sample: Sample, count: int) -> list[Array]:
    """Return `count` starts that set the subgroups apart, and more if membership is weak; none if no coefficient does.

    Each moves every subgroup's own coefficient up or down by half the errors' interquartile range. They come in
    opposite pairs, since a lower maximum tends to have the subgroups the wrong way round.
    """
    is_own = sample.is_own_coefficient
    if not is_own.any():
        return []
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, sample.n_coefficients))
    for second in range(1, count, 2):
        signs[second] = -signs[second - 1]
    distance = interquartile_range(sample.laws, sample.shares) / 2
    starts = distance * signs * is_own
    if not has_weak_membership(sample):
        return list(starts)
    return [multiple * start for multiple in (1.0, *WEAK_DISTANCES) for start in np.unique(starts, axis=0)]


def starting_points(likelihood: Likelihood, extra_starts: int) -> list[Parameters]:
    """Return zero and, if membership is uncertain, the scattered starts."""
    zero = null_start(likelihood)
    if not likelihood.sample.has_uncertain_membership:
        return [zero]
    scattered = _scattered_coefficients(likelihood.sample, extra_starts)
    return [zero, *(Parameters(coefficients, zero.levels) for coefficients in scattered)]


def maximum(likelihood: Likelihood, extra_starts: int) -> Estimate:
    """Climb from zero and, if membership is uncertain, from `extra_starts` other points. Keep the best."""
    sample = likelihood.sample
    starts = starting_points(likelihood, extra_starts)
    if not sample.has_uncertain_membership:
        return newton(likelihood, starts[0])

    if len(sample) > 2 * PILOT_ROWS and not has_weak_membership(sample):
        pilot = _pilot_coefficients(sample, extra_starts)
        if pilot is not None:
            return newton(likelihood, Parameters(pilot, starts[0].levels))

    estimates = [newton(likelihood, start) for start in starts]
    from_zero = estimates[0]

    def merit(estimate: Estimate) -> tuple[bool, float]:
        # Rounding lets the earliest start win among those that found the same maximum.
        return estimate.converged, round(estimate.log_likelihood - from_zero.log_likelihood, 5)

    best = max(estimates, key=merit)
    maxima = [estimate.log_likelihood for estimate in estimates if estimate.converged]
    other_maxima = sum(value < best.log_likelihood - DISTINCT_MAXIMA for value in maxima)
    return replace(best, other_maxima=other_maxima)
