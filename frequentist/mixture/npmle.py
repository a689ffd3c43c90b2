"""The nonparametric maximum likelihood estimate of section 2.2: its likelihood, starting values and search.

The estimate is the paper's, but the algorithm is not. The likelihood is not concave, so a mixture gets several starts.
"""

from dataclasses import replace

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.mixture import convex_minorant
from frequentist.mixture.grouped import GroupedLikelihood
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.laws import interquartile_range, mixture_quantile
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.newton import AnyLikelihood, Estimate, newton
from frequentist.mixture.sample import Parameters, Sample
from frequentist.mixture.subjects import SubjectLikelihood
from frequentist.survival.cox import RiskSets
from frequentist.survival.histories import subjects_of
from frequentist.survival.kaplan_meier import kaplan_meier
from frequentist.survival.steps import Steps
from frequentist.survival.turnbull import turnbull

# Membership is weak with fewer informative events than `WEAK_EVENTS` in all, or than `WEAK_EVENTS_EACH` per
# subgroup-specific coefficient.
WEAK_EVENTS = 30
WEAK_EVENTS_EACH = 15
# With weak membership, the extra starts are also tried at these multiples of their distance from zero.
WEAK_DISTANCES = (0.4, 2.5)

# Number of starting points, besides zero, that are tried when membership is uncertain.
EXTRA_STARTS = 4
# A sample of over twice this many rows tries its several starts on a pilot subsample of about this size, which must
# have more than `PILOT_EVENTS` events.
PILOT_ROWS = 20_000
PILOT_EVENTS = 100
# Two starts found different maxima if their log-likelihoods are further apart than this.
DISTINCT_MAXIMA = 1e-3
# Number of iterations of Turnbull's estimator that give the starting value of H.
TURNBULL_ROUNDS = 10


def exact_likelihood(sample: Sample) -> Likelihood:
    """Return the likelihood of a stacked sample with no intervals."""
    if sample.is_grouped:
        return GroupedLikelihood(sample)
    return SubjectLikelihood(sample) if sample.rows_share_subgroup else Likelihood(sample)


def likelihood_of(sample: Sample) -> AnyLikelihood:
    """Return the likelihood of any stacked sample."""
    return IntervalLikelihood(sample) if sample.outcome.has_intervals else exact_likelihood(sample)


def local_maximum(likelihood: AnyLikelihood, start: Parameters) -> Estimate:
    """Find a local maximum from one start."""
    if isinstance(likelihood, IntervalLikelihood):
        return convex_minorant.local_maximum(likelihood, start)
    return newton(likelihood, start)


def null_start(likelihood: AnyLikelihood) -> Parameters:
    """Return zero coefficients, and each H that then reproduces the Kaplan-Meier curve. Not from the paper.

    It solves ``sum_j share_j F_j{H(t_k)} = 1 - KM(t_k)``. With intervals, the curve is Turnbull's.
    """
    sample = likelihood.sample
    steps = likelihood.steps
    hazard = _starting_hazards(sample, steps)
    # A tiny early risk set can take a curve to zero under delayed entry, so there the entries are ignored.
    log_factors = np.log(np.maximum(1 - hazard, 1e-300))
    log_survival_before = steps.sums_to(log_factors) - log_factors
    is_exhausted = np.isin(steps.baseline, steps.baseline[log_survival_before < np.log(1e-3)])
    if sample.outcome.entry is not None and is_exhausted.any():
        from_the_origin = replace(sample, outcome=replace(sample.outcome, entry=None))
        hazard = np.where(is_exhausted, _starting_hazards(from_the_origin, steps), hazard)

    # Inside (0, 1/2], the hazards keep H finite and rising.
    risk = -np.expm1(steps.sums_to(np.log1p(-np.clip(hazard, 1e-9, 0.5))))
    quantiles = mixture_quantile(sample.laws, sample.shares, risk)
    gaps = np.maximum(np.diff(quantiles, prepend=0.0), 1e-9)
    return Parameters(np.zeros(sample.n_coefficients), steps.sums_to(np.where(steps.is_first, quantiles, gaps)))


def _starting_hazards(sample: Sample, steps: Steps) -> Array:
    """Return the hazard of its baseline's curve at each of the `steps`."""
    outcome = sample.outcome
    if not outcome.has_intervals:
        risk_sets = RiskSets(outcome, sample.baseline, sample.n_baselines)
        events = np.bincount(risk_sets.leaves[outcome.event], outcome.weights[outcome.event])
        return events / np.maximum(risk_sets.totals(outcome.weights), events)
    hazard = np.empty(len(steps))
    for rows in rows_by_group(sample.baseline):
        own = slice(*steps.bounds[sample.baseline[rows[0]] :][:2])
        if own.stop > own.start:
            of_own = outcome.take(rows)
            curve = turnbull(of_own, most_rounds=TURNBULL_ROUNDS) if of_own.has_intervals else kaplan_meier(of_own)
            after = curve.at(steps.times[own])
            hazard[own] = 1 - after / np.maximum(np.append(1.0, after[:-1]), 1e-300)
    return hazard


def _pilot_coefficients(sample: Sample, extra_starts: int) -> Array | None:
    """Return the estimate from an evenly spaced part of a large sample, or None if that gives no safe start."""
    # Thinning by time, not by position, keeps the answer free of row order.
    person = subjects_of(sample.outcome)
    last_time = np.zeros(person.max() + 1)
    np.maximum.at(last_time, person, sample.outcome.time)
    by_time = np.argsort(last_time, kind="stable")
    rows = np.flatnonzero(np.isin(person, by_time[:: len(sample) // PILOT_ROWS]))
    if sample.outcome.event[rows].sum() <= PILOT_EVENTS:
        return None
    pilot = maximum(likelihood_of(sample.take(rows)), extra_starts)
    return pilot.parameters.coefficients if pilot.is_finite_maximum else None


def has_weak_membership(sample: Sample) -> bool:
    """Tell whether the subgroups' own effects rest on so little that the likelihood may be far from quadratic."""
    n_own = sample.is_subgroup_specific.sum()
    if not n_own or not sample.has_uncertain_membership:
        return False
    return bool(sample.informative_events < max(WEAK_EVENTS, WEAK_EVENTS_EACH * n_own))


def _scattered_coefficients(sample: Sample, count: int) -> list[Array]:
    """Return `count` starts that set the subgroups apart, and more if membership is weak; none if no coefficient does.

    Each moves every subgroup's own coefficient up or down by half the errors' interquartile range. They come in
    opposite pairs, since a lower maximum tends to have the subgroups the wrong way round.
    """
    is_own = sample.is_subgroup_specific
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


def starting_points(likelihood: AnyLikelihood, extra_starts: int) -> list[Parameters]:
    """Return zero and, if membership is uncertain, the scattered starts."""
    zero = null_start(likelihood)
    if not likelihood.sample.has_uncertain_membership:
        return [zero]
    scattered = _scattered_coefficients(likelihood.sample, extra_starts)
    return [zero, *(Parameters(coefficients, zero.levels) for coefficients in scattered)]


def maximum(likelihood: AnyLikelihood, extra_starts: int) -> Estimate:
    """Return the best of the maxima from zero and, if membership is uncertain, from `extra_starts` other starts."""
    sample = likelihood.sample
    starts = starting_points(likelihood, extra_starts)
    if not sample.has_uncertain_membership:
        return local_maximum(likelihood, starts[0])

    if len(sample) > 2 * PILOT_ROWS and not has_weak_membership(sample):
        pilot = _pilot_coefficients(sample, extra_starts)
        if pilot is not None:
            return local_maximum(likelihood, Parameters(pilot, starts[0].levels))

    estimates = [local_maximum(likelihood, start) for start in starts]
    from_zero = estimates[0]

    def merit(estimate: Estimate) -> tuple[bool, float]:
        # Rounding lets the earliest start win among those that found the same maximum.
        return estimate.converged, round(estimate.log_likelihood - from_zero.log_likelihood, 5)

    best = max(estimates, key=merit)
    maxima = [estimate.log_likelihood for estimate in estimates if estimate.converged]
    other_maxima = sum(value < best.log_likelihood - DISTINCT_MAXIMA for value in maxima)
    return replace(best, other_maxima=other_maxima)
