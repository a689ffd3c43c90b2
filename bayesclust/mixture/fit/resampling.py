"""The bootstrap of the mixture transformation model: what is resampled, and what a replicate keeps of H."""

from dataclasses import replace

import numpy as np

from bayesclust._problems import DataError
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit import checks, estimation, hierarchy
from bayesclust.mixture.fit.options import FitOptions
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.results.fit import Replicate
from bayesclust.results.state import State
from frequentist.arrays import Array, resample_clusters
from frequentist.mixture import npmle
from frequentist.mixture.groupwise import MINUS_INFINITY, membership_groups
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.newton import AnyLikelihood, Estimate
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
    if stratum is None or encoding.sample.population is not None:
        return False
    if encoding.cluster is None:
        return encoding.has_small_strata
    return len(np.unique(encoding.cluster * len(encoding.strata) + stratum)) == len(encoding.strata)


def with_knots(encoding: MixtureEncoding, state: State) -> State:
    """Return a fit's state with H at some knots among its parameters, for a bootstrap to replicate."""
    if "knots" in state.extras:
        return state
    if encoding.is_crossed:
        raise DataError(
            "A bootstrap resamples independent groups, and crossed terms leave none. Use the fit's own intervals, or"
            " sample()."
        )
    steps = StepBaseline.of(encoding, state).steps
    knots = steps.knots(max(KNOTS // encoding.sample.n_baselines, MIN_KNOTS))
    if resamples_strata(encoding):
        knots = knots[:0]
    parameters = state.parameters | {"levels": state.levels[knots]}
    # A resample has other groups, so it has no replicates of these ones' effects.
    of_groups = {"effects": parameters.pop("effects")} if "effects" in parameters else {}
    return replace(state, parameters=parameters, extras=state.extras | {"knots": knots} | of_groups)


def replicate(encoding: MixtureEncoding, state: State, rng: np.random.Generator) -> Replicate | str:
    """Refit a resample of the independent units, as the fit in `state` was made. If that fails, return the reason."""
    options = FitOptions.of(state)
    knots = StepBaseline.of(encoding, state).steps.take(state.knots)
    same_strata = len(knots) > 0
    resample = _resample(encoding, rng, same_strata=same_strata)
    if options.method == "groupwise":
        if np.bincount(membership_groups(resample), resample.outcome.event).min() == 0:
            return "a group with no events"
        estimate = estimation.fit_groupwise(encoding, resample, options, knots.times).estimate
        return _replicate_from(estimate, {"coefficients": estimate.parameters.coefficients}, estimate.parameters.levels)

    if not _has_every_cause(resample):
        return "no events"
    if resample.outcome.has_intervals != encoding.outcome.has_intervals:
        return "no intervals"
    resample = options.sample(encoding, resample)
    likelihood = npmle.likelihood_of(resample.of_jumps())
    if not len(likelihood.steps):
        return "all events in one interval"
    estimate, parameters = _refit(encoding, state, resample, likelihood, same_strata=same_strata)
    # A knot may come before the resample's first event, or after its survival has reached zero.
    index = likelihood.steps.last_by(knots.times, knots.baseline)
    levels = np.where(index == NO_STEP, MINUS_INFINITY, np.maximum(estimate.parameters.levels[index], MINUS_INFINITY))
    if isinstance(likelihood, IntervalLikelihood):
        levels[knots.times >= likelihood.jumps.last_right[knots.baseline]] = -MINUS_INFINITY
    return _replicate_from(estimate, parameters, levels)


def _has_every_cause(sample: Sample) -> bool:
    return bool(np.isin(1 + np.arange(sample.n_causes), sample.of_jumps().outcome.cause).all())


def _refit(
    encoding: MixtureEncoding, state: State, sample: Sample, likelihood: AnyLikelihood, *, same_strata: bool
) -> tuple[Estimate, dict[str, Array]]:
    """Return the estimate from other rows, and its parameters by name. A smooth keeps the size that it has.

    The `likelihood` is that of the `sample`'s rows that make H jump, taken for independent.
    """
    if not sample.needs_marginal:
        estimate = estimation.refit(encoding, state, likelihood, same_strata=same_strata)
        return estimate, {"coefficients": estimate.parameters.coefficients}
    levels = estimation.starting_levels(encoding, state, likelihood, same_strata=same_strata)
    return hierarchy.refit(encoding, state, sample, levels)


def _renumbered(sample: Sample, copy: Array | int = 0) -> Sample:
    """Give the sample's subjects and groups numbers from 0. One that is drawn twice has another `copy`, and is two."""

    def numbers(old: Array) -> Array:
        return np.unique(copy * (old.max() + 1) + old, return_inverse=True)[1]

    outcome = sample.outcome
    outcome = outcome if outcome.subject is None else replace(outcome, subject=numbers(outcome.subject))
    effects = tuple(replace(own, group=numbers(own.group)) for own in sample.effects)
    relatives = None if sample.relatives is None else sample.relatives.renumbered(copy)
    return replace(sample, outcome=outcome, effects=effects, relatives=relatives)


def parameters_without(encoding: MixtureEncoding, state: State, unit: int) -> dict[str, Array] | None:
    """Refit without one independent unit, as the fit in `state` was made. Return None if that fails."""
    sample = encoding.sample.take(np.flatnonzero(encoding.unit_of_row != unit))
    outcome = sample.outcome
    if not _has_every_cause(sample) or outcome.has_intervals != encoding.outcome.has_intervals:
        return None
    sample = _renumbered(sample)
    if sample.stratum is not None and sample.population is None:
        strata, stratum = np.unique(sample.stratum, return_inverse=True)
        sample = replace(sample, stratum=stratum, n_strata=len(strata))
    sample = FitOptions.of(state).sample(encoding, sample)
    likelihood = npmle.likelihood_of(sample.of_jumps())
    estimate, parameters = _refit(encoding, state, sample, likelihood, same_strata=sample.population is not None)
    return parameters if estimate.is_finite_maximum else None


def _replicate_from(estimate: Estimate, parameters: dict[str, Array], levels_at_knots: Array) -> Replicate | str:
    if estimate.diverging.any():
        return "a coefficient running to infinity"
    if not estimate.converged:
        return "did not converge"
    return Replicate(np.concatenate([*parameters.values(), levels_at_knots]))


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
    return _renumbered(resample, copy)


def _canonical_order(sample: Sample) -> Array:
    """Return an order of the rows that does not depend on the caller's, so that a seed's resamples do not either."""
    outcome = sample.outcome
    tie_breakers = [sample.baseline, sample.expected_offset(), outcome.weights, outcome.lower]
    return np.lexsort(
        [*tie_breakers, *sample.design.T, *sample.membership.T, outcome.start, outcome.cause, outcome.time]
    )
