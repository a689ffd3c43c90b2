"""The bootstrap of the mixture transformation model: what is resampled, and what a replicate keeps of H."""

from dataclasses import replace

import numpy as np

from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit import checks, estimation
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.results.fit import Replicate
from bayesclust.results.state import State
from frequentist.arrays import Array, resample_clusters
from frequentist.mixture import npmle
from frequentist.mixture.groupwise import MINUS_INFINITY, membership_groups
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.newton import Estimate
from frequentist.mixture.sample import Sample
from frequentist.survival.steps import NO_STEP

# Number of event times at which a replicate stores H, shared among the baselines. Each has at least `MIN_KNOTS`.
KNOTS = 1024
MIN_KNOTS = 64


def resamples_strata(encoding: MixtureEncoding) -> bool:
    """Tell whether whole strata are resampled: matched sets, or strata that each lie in one cluster.

    A row that is drawn twice into a small stratum is compared with itself, which biases every replicate.
    """
    stratum = encoding.sample.stratum
    if stratum is None:
        return False
    if encoding.cluster is None:
        return encoding.has_small_strata
    return len(np.unique(encoding.cluster * len(encoding.strata) + stratum)) == len(encoding.strata)


def with_knots(encoding: MixtureEncoding, state: State) -> State:
    """Return a fit's state with H at some knots among its parameters, for a bootstrap to replicate."""
    if "knots" in state.extras:
        return state
    steps = StepBaseline.of(encoding, state).steps
    knots = steps.knots(max(KNOTS // encoding.sample.n_baselines, MIN_KNOTS))
    if resamples_strata(encoding):
        knots = knots[:0]
    parameters = state.parameters | {"levels": state.levels[knots]}
    return replace(state, parameters=parameters, extras=state.extras | {"knots": knots})


def replicate(encoding: MixtureEncoding, state: State, rng: np.random.Generator) -> Replicate | str:
    """Refit a resample of the independent units, as the fit in `state` was made. If that fails, return the reason."""
    options = estimation.FitOptions.of(state)
    knots = StepBaseline.of(encoding, state).steps.take(state.knots)
    same_strata = len(knots) > 0
    resample = _resample(encoding, rng, same_strata=same_strata)
    if options.method == "groupwise":
        if np.bincount(membership_groups(resample), resample.outcome.event).min() == 0:
            return "a group with no events"
        estimate = estimation.fit_groupwise(encoding, resample, options, knots.times).estimate
        return _replicate_from(estimate, estimate.parameters.levels)

    if not np.isin(1 + np.arange(resample.n_causes), resample.outcome.cause).all():
        return "no events"
    if resample.outcome.has_intervals != encoding.outcome.has_intervals:
        return "no intervals"
    likelihood = npmle.likelihood_of(replace(resample.stacked(), tie_form=options.ties))
    if not len(likelihood.steps):
        return "all events in one interval"
    estimate = estimation.refit(encoding, state, likelihood, same_strata=same_strata)
    # A knot may come before the resample's first event, or after its survival has reached zero.
    index = likelihood.steps.last_by(knots.times, knots.baseline)
    levels = np.where(index == NO_STEP, MINUS_INFINITY, np.maximum(estimate.parameters.levels[index], MINUS_INFINITY))
    if isinstance(likelihood, IntervalLikelihood):
        levels[knots.times >= likelihood.jumps.last_right[knots.baseline]] = -MINUS_INFINITY
    return _replicate_from(estimate, levels)


def coefficients_without(encoding: MixtureEncoding, state: State, unit: int) -> Array | None:
    """Refit without one independent unit, as the fit in `state` was made. Return None if that fails."""
    sample = encoding.sample.take(np.flatnonzero(encoding.unit_of_row != unit))
    outcome = sample.outcome
    has_every_cause = np.isin(1 + np.arange(sample.n_causes), outcome.cause).all()
    if not has_every_cause or outcome.has_intervals != encoding.outcome.has_intervals:
        return None
    if outcome.subject is not None:
        sample = replace(sample, outcome=replace(outcome, subject=np.unique(outcome.subject, return_inverse=True)[1]))
    if sample.stratum is not None:
        strata, stratum = np.unique(sample.stratum, return_inverse=True)
        sample = replace(sample, stratum=stratum, n_strata=len(strata))
    likelihood = npmle.likelihood_of(replace(sample.stacked(), tie_form=estimation.FitOptions.of(state).ties))
    estimate = estimation.refit(encoding, state, likelihood, same_strata=False)
    return estimate.parameters.coefficients if estimate.is_finite_maximum else None


def _replicate_from(estimate: Estimate, levels_at_knots: Array) -> Replicate | str:
    if estimate.diverging.any():
        return "a coefficient running to infinity"
    if not estimate.converged:
        return "did not converge"
    return Replicate(np.append(estimate.parameters.coefficients, levels_at_knots))


def _resample(encoding: MixtureEncoding, rng: np.random.Generator, *, same_strata: bool) -> Sample:
    checks.require_several_units(encoding, "A bootstrap")
    sample = encoding.sample
    if same_strata and encoding.cluster is None and not encoding.has_several_spells:
        rows = rng.choice(_canonical_order(sample), len(sample))
        copy = np.arange(len(rows))
    else:
        unit = encoding.unit_of_row if same_strata or encoding.cluster is not None else sample.baseline
        rows, copy = resample_clusters(unit, np.zeros(len(sample), int), rng)
    resample = sample.take(rows)
    if not same_strata:
        strata, stratum = np.unique(copy * sample.n_strata + resample.baseline, return_inverse=True)
        resample = replace(resample, stratum=stratum, n_strata=len(strata))
    if resample.outcome.subject is None:
        return resample
    # A person who is drawn twice is two people, each with a subgroup of their own.
    subject = np.unique(copy * len(sample) + resample.outcome.subject, return_inverse=True)[1]
    return replace(resample, outcome=replace(resample.outcome, subject=subject))


def _canonical_order(sample: Sample) -> Array:
    """Return an order of the rows that does not depend on the caller's, so that a seed's resamples do not either."""
    outcome = sample.outcome
    tie_breakers = [sample.baseline, sample.expected_offset(), outcome.weights, outcome.lower]
    return np.lexsort(
        [*tie_breakers, *sample.design.T, *sample.membership.T, outcome.start, outcome.cause, outcome.time]
    )
