"""Fitting the mixture transformation model to its data, or to a resample of them.

A fit's state has the parameters ``coefficients``, in the solver's coordinates, and ``levels``, which is H at some of
the event times. Its extras are ``knots``, the numbers of those times, and ``levels``, which is H at all of them.
"""

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust.data.outcome import require_features
from bayesclust.mixture import checks
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.results.fit import Replicate
from bayesclust.results.state import State, baseline_knots
from frequentist.arrays import Array, resample_clusters
from frequentist.mixture import npmle
from frequentist.mixture.covariance import model_covariance, sandwich_covariance
from frequentist.mixture.em import em
from frequentist.mixture.groupwise import FAR_BELOW, groupwise, membership_groups
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.npmle import Estimate
from frequentist.mixture.sample import Parameters, Sample
from frequentist.outcome import Feature

# The covariance of H is kept at no more than this many event times.
BASELINE_KNOTS = 256
EXTRA_STARTS = 4

_EM_REFUSALS = {Feature.ENTRY: "The paper's EM does not allow for delayed entry. Use method='newton'."}


def fit(encoding: MixtureEncoding, method: str, se: str) -> State:
    """Estimate by `method`, with errors of the kind `se`. The state holds the fit's warnings, not yet raised."""
    if method == "em":
        require_features(encoding.outcome, "The paper's EM", takes=[], messages=_EM_REFUSALS)
    knots = baseline_knots(len(encoding.event_times), BASELINE_KNOTS)
    with one_thread():
        if method == "groupwise":
            checks.require_separate_groups(encoding, se)
            average = groupwise(encoding.sample, encoding.event_times, knots)
            estimate = average.estimate
            covariance = average.covariance
        else:
            likelihood = Likelihood(encoding.sample)
            estimate = em(likelihood) if method == "em" else npmle.maximum(likelihood, EXTRA_STARTS)
            covariance = _covariance(encoding, likelihood, estimate.parameters, knots, se)
    converged = estimate.is_finite_maximum and bool(np.isfinite(covariance).all())

    doubts = checks.late_entry_doubts(encoding) + checks.convergence_doubts(encoding, estimate, converged)
    if se == "sandwich":
        doubts += checks.sandwich_doubts(encoding)
    levels = estimate.parameters.levels
    return State(
        kind="fit",
        method=method,
        options={"se": se},
        parameters={"coefficients": estimate.parameters.coefficients, "levels": levels[knots]},
        uncertainty=covariance,
        extras={"knots": knots, "levels": levels},
        facts={
            "converged": converged,
            "iterations": estimate.iterations,
            "other_maxima": estimate.other_maxima,
            "log_likelihood": None if method == "groupwise" else estimate.log_likelihood,
        },
        warnings=tuple(doubts),
    )


def _covariance(encoding: MixtureEncoding, likelihood: Likelihood, at: Parameters, knots: Array, se: str) -> Array:
    """Return the covariance of the coefficients and of H at the knots; NaN if the information cannot be inverted."""
    try:
        if se == "sandwich":
            return sandwich_covariance(likelihood, at, knots, encoding.cluster_or_row)
        return model_covariance(likelihood, at, knots)
    except np.linalg.LinAlgError:
        size = len(at.coefficients) + len(knots)
        return np.full((size, size), np.nan)


def fitted_parameters(state: State) -> Parameters:
    """Return a fit's estimate, with H at every event time."""
    return Parameters(state.parameters["coefficients"], state.extras["levels"])


def replicate(encoding: MixtureEncoding, state: State, rng: np.random.Generator) -> Replicate | str:
    """Refit a resample of the families or rows, as the fit in `state` was made. If that fails, return the reason."""
    sample = _resample(encoding, rng)
    knot_times = encoding.event_times[state.extras["knots"]]
    if state.method == "groupwise":
        if np.bincount(membership_groups(sample), sample.outcome.event).min() == 0:
            return "a group with no events"
        estimate = groupwise(sample, knot_times, knots=np.zeros(0, int)).estimate
        return _replicate_from(estimate, estimate.parameters.levels)

    if not sample.outcome.event.any():
        return "no events"
    likelihood = Likelihood(sample)
    fitted = fitted_parameters(state)
    start_levels = fitted.levels[np.searchsorted(encoding.event_times, likelihood.event_times)]
    estimate = npmle.newton(likelihood, Parameters(fitted.coefficients, start_levels))
    # A knot may come before the resample's first event.
    times_passed = np.searchsorted(likelihood.event_times, knot_times, side="right")
    return _replicate_from(estimate, np.append(FAR_BELOW, estimate.parameters.levels)[times_passed])


def _replicate_from(estimate: Estimate, levels_at_knots: Array) -> Replicate | str:
    if estimate.diverging.any():
        return "a coefficient running to infinity"
    if not estimate.converged:
        return "did not converge"
    return Replicate(np.append(estimate.parameters.coefficients, levels_at_knots))


def _resample(encoding: MixtureEncoding, rng: np.random.Generator) -> Sample:
    sample = encoding.sample
    if encoding.cluster is None:
        rows = rng.choice(_canonical_order(sample), len(sample))
    else:
        one_stratum = np.zeros(len(sample), int)
        rows, _ = resample_clusters(encoding.cluster, one_stratum, rng)
    return sample.take(rows)


def _canonical_order(sample: Sample) -> Array:
    """Return an order of the rows that does not depend on the caller's, so that a seed's resamples do not either."""
    outcome = sample.outcome
    return np.lexsort([*sample.design.T, *sample.membership.T, outcome.start, outcome.event, outcome.time])
