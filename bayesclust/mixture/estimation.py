"""Fitting the mixture transformation model to its data, or to a resample of them.

A fit's state has the parameters ``coefficients``, in the solver's coordinates, and ``levels``, which is H at some of
the event times. Its extras are ``knots``, the numbers of those times, and ``levels``, which is H at all of them. With
intervals, those times are the ones of Turnbull's at which H jumps, and ``support`` holds their numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._problems import DataError
from bayesclust._types import Json
from bayesclust.data.outcome import require_features
from bayesclust.mixture import chains, checks, ties
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.mixture.few_clusters import ClusterCounts
from bayesclust.mixture.profiles import Profiled, Profiler, membership_check, profile_likelihood
from bayesclust.mixture.separation import keys_of, separated_coefficients
from bayesclust.mixture.step_baseline import StepBaseline, choose_knots
from bayesclust.results.checks import Check
from bayesclust.results.fit import Replicate
from bayesclust.results.state import State
from frequentist.arrays import Array, resample_clusters
from frequentist.mixture import npmle
from frequentist.mixture.convex_minorant import profile_information
from frequentist.mixture.covariance import model_covariance, raised_to_model, sandwich_covariance
from frequentist.mixture.efron import efron_covariance, efron_estimate
from frequentist.mixture.em import em
from frequentist.mixture.firth import firth_estimate
from frequentist.mixture.groupwise import FAR_BELOW, Average, groupwise, membership_groups
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.newton import AnyLikelihood, Estimate
from frequentist.mixture.npmle import EXTRA_STARTS
from frequentist.mixture.sample import Parameters, Sample, Ties
from frequentist.outcome import Feature
from frequentist.survival.steps import NO_STEP

# Along an infinite coefficient, the sandwich is under this share of the model's variance.
COLLAPSED_SANDWICH = 1e-3

_EM_REFUSALS = {
    Feature.ENTRY: (
        "The paper's EM does not allow for delayed entry, nor so for recurrent events, gaps or covariates that change."
        " Use method='newton'."
    )
}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """What a fit took. The defaults here are what a saved fit means by leaving one out, and not those of ``fit``."""

    method: str
    se: str
    firth: bool = False
    ties: Ties = "breslow"
    group_weights: str = "size"

    @classmethod
    def of(cls, state: State) -> "FitOptions":
        """Return those that a fit was made with."""
        return cls(method=state.method, **state.options)

    def stored(self) -> dict[str, Json]:
        """Return them as a fit holds them: the kind of errors, and whatever is not the default."""
        chosen = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "method"}
        return {name: value for name, value in chosen.items() if value != getattr(FitOptions, name, None)}

    def sample(self, encoding: MixtureEncoding) -> Sample:
        """Return the stacked sample, with this form for ties."""
        return replace(encoding.stacked, tie_form=self.ties)


@dataclass(frozen=True)
class Fitted:
    """A fit's `state`, which holds its own warnings, not yet raised, and the `checks` made of it."""

    state: State
    checks: list[Check]


@dataclass(frozen=True)
class _Solution:
    """An estimate with its covariances, which hold H at the `knots`.

    Attributes
    ----------
    estimate
    support
        The numbers of the encoding's steps at which H jumps. The knots are numbered among those.
    covariance, model
        The one that is reported, and that from the model's information.
    """

    estimate: Estimate
    support: Array
    knots: Array
    covariance: Array
    model: Array


def fit(
    encoding: MixtureEncoding, options: FitOptions, *, choose_ties: bool = False, penalise_if_infinite: bool = False
) -> Fitted:
    """Estimate as the `options` say, but for the form for ties and Firth's penalty, if those are left to the data."""
    method = options.method
    se = options.se
    _require_method_applies(encoding, options)
    counts = ClusterCounts.of(encoding) if se == "sandwich" else None
    with one_thread():
        choice = ties.choose(encoding) if choose_ties else ties.Choice(options.ties)
        # Events that are given as intervals have one likelihood, whatever the form.
        options = replace(options, ties="breslow" if encoding.outcome.has_intervals else choice.form)
        solution = _solve(encoding, options, counts, None if options.firth else choice.estimate)
        infinite = []
        if penalise_if_infinite and checks.can_be_penalised(encoding):
            infinite = separated_coefficients(encoding, solution.estimate, _standard_errors(encoding, solution.model))
        if infinite:
            options = replace(options, firth=True)
            solution = _solve(encoding, options, counts)
        estimate = solution.estimate
        converged = estimate.is_finite_maximum and bool(np.isfinite(solution.covariance).all())
        profiled = _profiled(encoding, solution, options, counts) if converged and method != "groupwise" else Profiled()

    coefficients = estimate.parameters.coefficients
    errors = _standard_errors(encoding, solution.covariance)
    separated = separated_coefficients(encoding, estimate, _standard_errors(encoding, solution.model))
    has_likelihood = method != "groupwise" and encoding.outcome.weight is None
    facts: dict[str, Json] = {
        "converged": converged,
        "iterations": estimate.iterations,
        "other_maxima": estimate.other_maxima,
        "log_likelihood": estimate.log_likelihood if has_likelihood else None,
    }
    if separated:
        facts["separated"] = [keys_of(coefficient) for coefficient in separated]
    if infinite:
        facts["infinite_without_penalty"] = [coefficient.label for coefficient in infinite]
    if choose_ties:
        facts["ties_by_default"] = True
    if profiled.profiles:
        facts["profiles"] = [profile.as_fact() for profile in profiled.profiles]
        facts["profile_tests"] = {"maximum": estimate.log_likelihood, "inflation": list(map(float, profiled.inflation))}

    z_scores = encoding.transform @ coefficients / np.where(errors > 0, errors, np.inf)
    has_breslows_ties = options.ties == "breslow" and not encoding.outcome.has_intervals
    made = [ties.check_breslow(encoding, coefficients, z_scores)] if has_breslows_ties else list(choice.checks)
    made += profiled.checks
    made += chains.fit_checks(encoding, method, se)
    if counts is not None:
        made.append(counts.check())
        if (df := counts.degrees_of_freedom()) is not None:
            facts["df"] = df.as_fact()
        if counts.are_few.any():
            facts["corrected"] = [label for label, few in zip(encoding.coefficient_labels, counts.are_few) if few]

    levels = estimate.parameters.levels[solution.support]
    extras = {"knots": solution.knots, "levels": levels}
    if encoding.outcome.has_intervals:
        extras["support"] = solution.support
    doubts = checks.late_entry_doubts(encoding) + checks.convergence_doubts(encoding, estimate, separated, converged)
    if encoding.outcome.start.any():
        doubts += checks.early_exhaustion_doubts(encoding, encoding.steps.take(solution.support), levels)
    state = State(
        kind="fit",
        method=method,
        options=options.stored(),
        parameters={"coefficients": coefficients, "levels": levels[solution.knots]},
        uncertainty=solution.covariance,
        extras=extras,
        facts=facts,
        warnings=tuple(doubts),
    )
    return Fitted(state, made)


def _require_method_applies(encoding: MixtureEncoding, options: FitOptions) -> None:
    if options.firth:
        checks.require_partial_likelihood(encoding, options.method)
    checks.require_ties_apply(encoding, options.method, options.ties)
    checks.require_uninformative_gaps(encoding, has_effects=False)
    if options.method == "em":
        takes = [Feature.CAUSES, Feature.WEIGHTS]
        require_features(encoding.outcome, "The paper's EM", takes=takes, messages=_EM_REFUSALS)
    if options.method == "groupwise":
        checks.require_separate_groups(encoding, options.se)
    elif options.group_weights != "size":
        raise DataError("group_weights= applies only to method='groupwise'.")
    if options.se == "sandwich":
        checks.require_several_units(encoding, "A sandwich")
    elif encoding.outcome.weight is not None:
        raise DataError("se='model' would read the sampling weights as counts of people. Use se='sandwich'.")
    if not len(encoding.steps):
        raise DataError("Every event may lie in one and the same interval, so the data say nothing of H or the terms.")


def _groupwise(encoding: MixtureEncoding, sample: Sample, options: FitOptions, times: Array, knots: Array) -> Average:
    return groupwise(sample, times, knots, encoding.transform if options.group_weights == "inverse-variance" else None)


def _solve(
    encoding: MixtureEncoding, options: FitOptions, counts: ClusterCounts | None, estimate: Estimate | None = None
) -> _Solution:
    """Estimate, with covariances of the coefficients and of H at the knots; NaN if the information has no inverse.

    The errors are the sandwich's if there are `counts` of clusters. The `estimate` may have been found already.
    """
    sample = options.sample(encoding)
    support = np.arange(len(encoding.steps))
    if options.method == "groupwise":
        knots = choose_knots(encoding.steps)
        average = _groupwise(encoding, sample, options, encoding.steps.times, knots)
        return _Solution(average.estimate, support, knots, average.covariance, average.covariance)

    likelihood = None if options.ties == "efron" else npmle.likelihood_of(sample)
    estimate = estimate or _estimate(sample, likelihood, options)
    if isinstance(likelihood, IntervalLikelihood):
        support = np.flatnonzero(likelihood.support(estimate.parameters.levels))
    knots = choose_knots(encoding.steps.take(support))
    try:
        covariance_by = _covariances(sample, likelihood, estimate, knots, None if counts is None else counts.corrected)
        model = covariance_by(None)
        if counts is None:
            return _Solution(estimate, support, knots, model, model)
        sandwich = counts.with_floor(covariance_by(encoding.unit_of_stacked), model)
        may_collapse = sample.n_coefficients and (options.firth or estimate.diverging.any())
        if may_collapse and np.isfinite(sandwich + model).all():
            below = 1.0 if options.firth else COLLAPSED_SANDWICH
            sandwich = raised_to_model(sandwich, model, sample.n_coefficients, below=below)
        return _Solution(estimate, support, knots, sandwich, model)
    except np.linalg.LinAlgError:
        unknown = np.full((sample.n_coefficients + len(knots),) * 2, np.nan)
        return _Solution(estimate, support, knots, unknown, unknown)


def _estimate(sample: Sample, likelihood: AnyLikelihood | None, options: FitOptions) -> Estimate:
    if options.firth:
        return firth_estimate(sample)
    if likelihood is None:
        return efron_estimate(sample)
    if isinstance(likelihood, Likelihood) and options.method == "em":
        return _em_or_better(likelihood)
    return npmle.maximum(likelihood, EXTRA_STARTS)


def _covariances(
    sample: Sample,
    likelihood: AnyLikelihood | None,
    estimate: Estimate,
    knots: Array,
    correct: Callable[[Array], Array] | None,
) -> Callable[[Array | None], Array]:
    """Return the function from each row's cluster to the sandwich, and from None to the model's covariance.

    Efron's fit has no `likelihood`.
    """
    at = estimate.parameters
    if likelihood is None:
        return partial(efron_covariance, sample, at.coefficients, knots, correct=correct)
    profile = None
    if isinstance(likelihood, IntervalLikelihood):
        profile = profile_information(likelihood, at) if estimate.is_finite_maximum else None
        likelihood, at = likelihood.at_jumps(at)

    def covariance_by(cluster: Array | None) -> Array:
        if cluster is None:
            return model_covariance(likelihood, at, knots, profile)
        return sandwich_covariance(likelihood, at, knots, cluster, profile, correct)

    return covariance_by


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


def _profiled(
    encoding: MixtureEncoding, solution: _Solution, options: FitOptions, counts: ClusterCounts | None
) -> Profiled:
    sample = options.sample(encoding)
    firth = options.firth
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
        df=np.full(sample.n_coefficients, np.inf) if counts is None else counts.df_by_coefficient,
    )
    return profiler.with_penalty() if firth else profiler.with_weak_membership()


def fitted_parameters(encoding: MixtureEncoding, state: State) -> Parameters:
    """Return a fit's estimate, with H at every one of the encoding's steps."""
    baseline = StepBaseline.of(encoding, state)
    levels = np.append(baseline.levels, -np.inf)[encoding.steps.last_among(baseline.support)]
    return Parameters(state.parameters["coefficients"], levels)


def replicate(encoding: MixtureEncoding, state: State, rng: np.random.Generator) -> Replicate | str:
    """Refit a resample of the independent units, as the fit in `state` was made. If that fails, return the reason."""
    options = FitOptions.of(state)
    resample = _resample(encoding, rng)
    knots = StepBaseline.of(encoding, state).steps.take(state.extras["knots"])
    if options.method == "groupwise":
        if np.bincount(membership_groups(resample), resample.outcome.event).min() == 0:
            return "a group with no events"
        estimate = _groupwise(encoding, resample, options, knots.times, knots=np.zeros(0, int)).estimate
        return _replicate_from(estimate, estimate.parameters.levels)

    if not np.isin(1 + np.arange(resample.n_causes), resample.outcome.cause).all():
        return "no events"
    if resample.outcome.has_intervals != encoding.outcome.has_intervals:
        return "no intervals"
    likelihood = npmle.likelihood_of(replace(resample.stacked(), tie_form=options.ties))
    if not len(likelihood.steps):
        return "all events in one interval"
    estimate = _refit(encoding, state, likelihood)
    # A knot may come before the resample's first event, or after its survival has reached zero.
    index = likelihood.steps.last_by(knots.times, knots.baseline)
    levels = np.where(index == NO_STEP, FAR_BELOW, np.maximum(estimate.parameters.levels[index], FAR_BELOW))
    if isinstance(likelihood, IntervalLikelihood):
        levels[knots.times >= likelihood.jumps.last_right[knots.baseline]] = -FAR_BELOW
    return _replicate_from(estimate, levels)


def _refit(encoding: MixtureEncoding, state: State, likelihood: AnyLikelihood) -> Estimate:
    options = FitOptions.of(state)
    if options.firth or options.ties == "efron":
        return _estimate(likelihood.sample, None, options)
    if state.facts.get("profiles"):
        # Membership is weak, so the resample's best maximum may be far from the fit's.
        return npmle.maximum(likelihood, EXTRA_STARTS)
    fitted = fitted_parameters(encoding, state)
    if isinstance(likelihood, IntervalLikelihood):
        levels = npmle.null_start(likelihood).levels
    else:
        levels = fitted.levels[encoding.steps.last_by(likelihood.steps.times, likelihood.steps.baseline)]
    return npmle.climb(likelihood, Parameters(fitted.coefficients, levels))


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
        copy = np.arange(len(rows))
    else:
        one_stratum = np.zeros(len(sample), int)
        rows, copy = resample_clusters(encoding.unit_of_row, one_stratum, rng)
    resample = sample.take(rows)
    if resample.outcome.subject is None:
        return resample
    # A person who is drawn twice is two people, each with a subgroup of their own.
    subject = np.unique(copy * len(sample) + resample.outcome.subject, return_inverse=True)[1]
    return replace(resample, outcome=replace(resample.outcome, subject=subject))


def _canonical_order(sample: Sample) -> Array:
    """Return an order of the rows that does not depend on the caller's, so that a seed's resamples do not either."""
    outcome = sample.outcome
    last_resorts = [sample.baseline, sample.expected_offset(), outcome.weights, outcome.lower]
    return np.lexsort(
        [*last_resorts, *sample.design.T, *sample.membership.T, outcome.start, outcome.cause, outcome.time]
    )
