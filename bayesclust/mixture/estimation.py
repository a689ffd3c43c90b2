"""Fitting the mixture transformation model to its data, or to a resample of them.

A fit's state has the parameters ``coefficients``, in the solver's coordinates, and ``levels``, which is H at some of
the event times. Its extras are ``knots``, the numbers of those times, and ``levels``, which is H at all of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._types import Json
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.data.outcome import require_features
from bayesclust.mixture import chains, checks, diagnostics
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.mixture.profiles import Profiled, Profiler, membership_check, profile_likelihood
from bayesclust.mixture.separation import keys_of, separated_coefficients
from bayesclust.results.checks import Check
from bayesclust.results.fit import Replicate
from bayesclust.results.intervals import DegreesOfFreedom
from bayesclust.results.state import State, baseline_knots
from frequentist.arrays import Array, resample_clusters
from frequentist.few_clusters import degrees_of_freedom
from frequentist.mixture import npmle
from frequentist.mixture.covariance import model_covariance, raised_to_model, sandwich_covariance
from frequentist.mixture.em import em
from frequentist.mixture.firth import firth_estimate
from frequentist.mixture.groupwise import FAR_BELOW, groupwise, membership_groups
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.npmle import EXTRA_STARTS, Estimate
from frequentist.mixture.sample import Parameters, Sample
from frequentist.outcome import Feature

# The covariance of H is kept at no more than this many event times.
BASELINE_KNOTS = 256
# Along an infinite coefficient, the sandwich is under this share of the model's variance.
COLLAPSED_SANDWICH = 1e-3

_EM_REFUSALS = {
    Feature.ENTRY: (
        "The paper's EM does not allow for delayed entry, nor so for recurrent events, gaps or covariates that change."
        " Use method='newton'."
    )
}


@dataclass(frozen=True)
class Fitted:
    """A fit's `state`, which holds its own warnings, not yet raised, and the `checks` made of it."""

    state: State
    checks: list[Check]


@dataclass(frozen=True)
class _Solution:
    """An `estimate` with the `covariance` that is reported, and that from the `model`'s information."""

    estimate: Estimate
    covariance: Array
    model: Array


def fit(encoding: MixtureEncoding, method: str, se: str, *, firth: bool) -> Fitted:
    """Estimate by `method`, with errors of the kind `se`, and with Firth's penalty if `firth`."""
    _require_method_applies(encoding, method, se, firth)
    knots = baseline_knots(len(encoding.event_times), BASELINE_KNOTS)
    with one_thread():
        solution = _solve(encoding, method, se, firth, knots)
        estimate = solution.estimate
        converged = estimate.is_finite_maximum and bool(np.isfinite(solution.covariance).all())
        profiled = _profiled(encoding, solution, firth) if converged and method != "groupwise" else Profiled()

    coefficients = estimate.parameters.coefficients
    errors = _standard_errors(encoding, solution.covariance)
    separated = separated_coefficients(encoding, estimate, _standard_errors(encoding, solution.model))
    facts: dict[str, Json] = {
        "converged": converged,
        "iterations": estimate.iterations,
        "other_maxima": estimate.other_maxima,
        "log_likelihood": None if method == "groupwise" else estimate.log_likelihood,
    }
    if separated:
        facts["separated"] = [keys_of(coefficient) for coefficient in separated]
    if profiled.profiles:
        facts["profiles"] = [profile.as_fact() for profile in profiled.profiles]

    z_scores = encoding.transform @ coefficients / np.where(errors > 0, errors, np.inf)
    made = [diagnostics.ties_in_fit(encoding, coefficients, z_scores), *profiled.checks]
    made += chains.fit_checks(encoding, method, se)
    if se == "sandwich":
        made.append(diagnostics.few_clusters(encoding))
        n_effective = diagnostics.effective_clusters(encoding)
        if n_effective < FEW_CLUSTERS:
            facts["df"] = DegreesOfFreedom([degrees_of_freedom(n_effective)]).as_fact()
        else:
            made += diagnostics.few_clusters_for_a_term(encoding)

    options: dict[str, Json] = {"se": se}
    if firth:
        options["firth"] = True
    doubts = checks.late_entry_doubts(encoding) + checks.convergence_doubts(encoding, estimate, separated, converged)
    levels = estimate.parameters.levels
    state = State(
        kind="fit",
        method=method,
        options=options,
        parameters={"coefficients": coefficients, "levels": levels[knots]},
        uncertainty=solution.covariance,
        extras={"knots": knots, "levels": levels},
        facts=facts,
        warnings=tuple(doubts),
    )
    return Fitted(state, made)


def _require_method_applies(encoding: MixtureEncoding, method: str, se: str, firth: bool) -> None:
    if firth:
        checks.require_partial_likelihood(encoding, method)
    checks.require_known_subgroups_in_histories(encoding)
    if se == "sandwich":
        checks.require_several_units(encoding, "A sandwich")
    if method == "em":
        require_features(encoding.outcome, "The paper's EM", takes=[], messages=_EM_REFUSALS)
    if method == "groupwise":
        checks.require_separate_groups(encoding, se)


def _solve(encoding: MixtureEncoding, method: str, se: str, firth: bool, knots: Array) -> _Solution:
    """Estimate, with covariances of the coefficients and of H at the knots; NaN if the information has no inverse."""
    if method == "groupwise":
        average = groupwise(encoding.sample, encoding.event_times, knots)
        return _Solution(average.estimate, average.covariance, average.covariance)

    likelihood = Likelihood(encoding.sample)
    if firth:
        estimate = firth_estimate(likelihood)
    elif method == "em":
        estimate = _em_or_better(likelihood)
    else:
        estimate = npmle.maximum(likelihood, EXTRA_STARTS)

    n_coefficients = encoding.sample.n_coefficients
    try:
        model = model_covariance(likelihood, estimate.parameters, knots)
        if se == "model":
            return _Solution(estimate, model, model)
        sandwich = sandwich_covariance(likelihood, estimate.parameters, knots, encoding.unit_of_row)
        if n_coefficients and (firth or estimate.diverging.any()) and np.isfinite(sandwich + model).all():
            sandwich = raised_to_model(sandwich, model, n_coefficients, below=1.0 if firth else COLLAPSED_SANDWICH)
        return _Solution(estimate, sandwich, model)
    except np.linalg.LinAlgError:
        unknown = np.full((n_coefficients + len(knots),) * 2, np.nan)
        return _Solution(estimate, unknown, unknown)


def _em_or_better(likelihood: Likelihood) -> Estimate:
    """Run the EM. Where its one start is not to be trusted, let Newton's method try its several."""
    estimate = em(likelihood)
    runs_away = bool(estimate.diverging.any())
    if not runs_away and not npmle.has_weak_membership(likelihood.sample):
        return estimate
    other = npmle.maximum(likelihood, EXTRA_STARTS)
    gain = other.log_likelihood - estimate.log_likelihood
    if other.converged and gain > npmle.DISTINCT_MAXIMA:
        note = "EM ended at a lower maximum than Newton's method found from other starts, and the higher is reported."
        return replace(other, iterations=estimate.iterations + other.iterations, note=note)
    if runs_away and other.converged and gain > -npmle.DISTINCT_MAXIMA:
        # The EM runs so far out that the other coefficients' errors are lost to rounding. Newton's method stops sooner.
        return replace(other, iterations=estimate.iterations, note=estimate.note)
    return estimate


def _standard_errors(encoding: MixtureEncoding, covariance: Array) -> Array:
    """Return the errors of the user's coefficients, from a covariance that starts with the solver's."""
    transform = encoding.transform
    of_coefficients = covariance[: len(transform), : len(transform)]
    return np.sqrt(np.maximum(((transform @ of_coefficients) * transform).sum(axis=1), 0.0))


def _profiled(encoding: MixtureEncoding, solution: _Solution, firth: bool) -> Profiled:
    sample = encoding.sample
    estimate = solution.estimate
    has_latent_effects = sample.has_uncertain_membership and sample.is_own_coefficient.any()
    if not firth and not has_latent_effects:
        return Profiled()
    if not firth and not npmle.has_weak_membership(sample):
        return Profiled(checks=(membership_check(sample, failing=[], departure=0.0),))
    profiler = Profiler(
        encoding,
        profile_likelihood(sample, estimate.parameters, estimate.log_likelihood, firth=firth),
        model_se=_standard_errors(encoding, solution.model),
        se=_standard_errors(encoding, solution.covariance),
    )
    return profiler.with_penalty() if firth else profiler.with_weak_membership()


def fitted_parameters(state: State) -> Parameters:
    """Return a fit's estimate, with H at every event time."""
    return Parameters(state.parameters["coefficients"], state.extras["levels"])


def replicate(encoding: MixtureEncoding, state: State, rng: np.random.Generator) -> Replicate | str:
    """Refit a resample of the independent units, as the fit in `state` was made. If that fails, return the reason."""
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
    if state.options.get("firth"):
        estimate = firth_estimate(likelihood)
    elif state.facts.get("profiles"):
        # Membership is weak, so the resample's best maximum may be far from the fit's.
        estimate = npmle.maximum(likelihood, EXTRA_STARTS)
    else:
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
    checks.require_several_units(encoding, "A bootstrap")
    sample = encoding.sample
    if encoding.cluster is None and not encoding.has_several_spells:
        rows = rng.choice(_canonical_order(sample), len(sample))
    else:
        one_stratum = np.zeros(len(sample), int)
        rows, _ = resample_clusters(encoding.unit_of_row, one_stratum, rng)
    return sample.take(rows)


def _canonical_order(sample: Sample) -> Array:
    """Return an order of the rows that does not depend on the caller's, so that a seed's resamples do not either."""
    outcome = sample.outcome
    return np.lexsort([*sample.design.T, *sample.membership.T, outcome.start, outcome.event, outcome.time])
