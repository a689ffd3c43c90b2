"""Fitting the mixture transformation model to its data, or to a resample of them.

A fit's state has the parameters ``coefficients``, in the solver's coordinates, and the extra ``levels``, which is H at
every event time. With intervals, those times are the ones of Turnbull's at which H jumps, and ``support`` holds their
numbers. H's errors are not stored: `level_errors` finds them from the data when a prediction first needs them.

A bootstrap also has the parameters ``levels``, which is H at the steps numbered in the extra ``knots``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayesclust._parallel import one_thread
from bayesclust._problems import DataError
from bayesclust.data.outcome import require_features
from bayesclust.mixture.data import chained_rows
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit import checks, ties
from bayesclust.mixture.fit.few_clusters import ClusterCounts
from bayesclust.mixture.fit.options import SMOOTH_SIZES, FitOptions, Fitted
from bayesclust.mixture.fit.profiles import Profiled, Profiler, membership_check, profile_likelihood
from bayesclust.mixture.predict.coefficients import keys_of, separated_coefficients, smoothness_of, standard_errors
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.results.facts import Facts, ProfileTests
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.mixture.convex_minorant import profile_information
from frequentist.mixture.covariance import Errors, LikelihoodErrors, raised_to_model
from frequentist.mixture.efron import EfronErrors, efron_estimate
from frequentist.mixture.em import em
from frequentist.mixture.firth import firth_estimate
from frequentist.mixture.groupwise import Average, groupwise
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.newton import AnyLikelihood, Estimate
from frequentist.mixture.npmle import EXTRA_STARTS
from frequentist.mixture.sample import Parameters, Sample
from frequentist.mixture.smoothing import smooth_estimate
from frequentist.outcome import Feature
from frequentist.penalised import Sized
from frequentist.survival.baseline_noise import LevelErrors

# A sandwich variance under this share of the model-based one has collapsed, as it does for an infinite coefficient.
COLLAPSED_SANDWICH = 1e-3

_EM_REFUSALS = {
    Feature.ENTRY: (
        "The paper's EM does not allow for delayed entry, and therefore not for recurrent events, gaps or covariates"
        " that change. Use method='newton'."
    )
}


@dataclass(frozen=True)
class _Solution:
    """An estimate with its coefficients' covariances.

    Attributes
    ----------
    estimate
    support
        The numbers of the encoding's steps at which H jumps.
    covariance, model
        The covariance that is reported, and the model-based one, which is the inverse information.
    score_covariance
        The clusters' estimate of the score's covariance, if the errors are the sandwich's.
    """

    estimate: Estimate
    support: Array
    covariance: Array
    model: Array
    score_covariance: Array | None = None


def fit(
    encoding: MixtureEncoding, options: FitOptions, *, choose_ties: bool = False, penalise_if_infinite: bool = False
) -> Fitted:
    """Fit with these `options`, choosing the form for ties and Firth's penalty from the data if asked to."""
    method = options.method
    se = options.se
    _require_method_applies(encoding, options)
    counts = ClusterCounts.of(encoding) if se == "sandwich" else None
    with one_thread():
        choice = ties.choose(encoding) if choose_ties else ties.Choice(options.ties)
        # Events that are given as intervals have one likelihood, whatever the form.
        options = replace(options, ties="breslow" if encoding.outcome.has_intervals else choice.form)
        sized, found = _smooth(encoding, options) if encoding.curves else (None, choice.estimate)
        if sized is not None:
            options = replace(options, smooth_sizes=sized.sizes)
        solution = _solve(encoding, options, counts, None if options.firth else found)
        infinite = []
        if penalise_if_infinite and checks.can_be_penalised(encoding):
            infinite = separated_coefficients(encoding, solution.estimate, standard_errors(encoding, solution.model))
        if infinite:
            options = replace(options, firth=True)
            solution = _solve(encoding, options, counts)
        estimate = solution.estimate
        if sized is not None:
            solution = replace(solution, covariance=solution.covariance + sized.added_covariance())
        converged = estimate.is_finite_maximum and bool(np.isfinite(solution.covariance).all())
        profiled = _profiled(encoding, solution, options, counts) if converged and method != "groupwise" else Profiled()

    coefficients = estimate.parameters.coefficients
    errors = standard_errors(encoding, solution.covariance)
    separated = separated_coefficients(encoding, estimate, standard_errors(encoding, solution.model))
    has_likelihood = method != "groupwise" and encoding.outcome.weight is None
    facts = Facts(
        converged=converged,
        iterations=estimate.iterations,
        other_maxima=estimate.other_maxima,
        log_likelihood=estimate.log_likelihood - penalty_at(encoding, options, coefficients)
        if has_likelihood
        else None,
        smooths=smoothness_of(encoding, sized, solution.score_covariance),
        separated=[keys_of(coefficient) for coefficient in separated],
        infinite_without_penalty=[coefficient.label for coefficient in infinite],
        ties_by_default=choose_ties,
    )
    if profiled.profiles:
        tests = ProfileTests(estimate.log_likelihood, list(map(float, profiled.inflation)))
        facts = replace(facts, profiles=profiled.profiles, profile_tests=tests)

    z_scores = encoding.transform @ coefficients / np.where(errors > 0, errors, np.inf)
    has_breslows_ties = options.ties == "breslow" and not encoding.outcome.has_intervals
    made = [ties.check_breslow(encoding, coefficients, z_scores)] if has_breslows_ties else list(choice.checks)
    made += profiled.checks
    made += checks.check_stratum_size(encoding, z_scores)
    made += chained_rows.fit_checks(encoding, method, se)
    if counts is not None:
        made.append(counts.check())
        facts = replace(facts, df=counts.degrees_of_freedom(), corrected=counts.corrected_labels)

    levels = estimate.parameters.levels[solution.support]
    extras = {"levels": levels}
    if len(options.smooth_sizes):
        extras[SMOOTH_SIZES] = options.smooth_sizes
    if encoding.outcome.has_intervals:
        extras["support"] = solution.support
    warnings = checks.late_entry_warnings(encoding) + checks.convergence_warnings(
        encoding, estimate, separated, converged
    )
    if encoding.outcome.start.any():
        warnings += checks.zero_survival_warnings(encoding, encoding.steps.take(solution.support), levels)
    state = State(
        kind="fit",
        method=method,
        options=options.stored(),
        parameters={"coefficients": coefficients},
        uncertainty=solution.covariance,
        extras=extras,
        facts=facts,
        warnings=tuple(warnings),
    )
    return Fitted(state, made)


def _smooth(encoding: MixtureEncoding, options: FitOptions) -> tuple[Sized, Estimate]:
    try:
        return smooth_estimate(options.sample(encoding), encoding.smooth_blocks)
    except np.linalg.LinAlgError as error:
        raise DataError(
            "The smoothness could not be estimated, since the fit found no maximum. Simplify the model, write"
            " s(x, penalty=0), or use sample()."
        ) from error


def penalty_at(encoding: MixtureEncoding, options: FitOptions, coefficients: Array) -> float:
    """Return what the smooths' penalty adds to the log-likelihood."""
    penalty = options.sample(encoding).penalty
    return 0.0 if penalty is None else penalty.at(coefficients)


def _require_method_applies(encoding: MixtureEncoding, options: FitOptions) -> None:
    if options.firth:
        checks.require_partial_likelihood(encoding, options.method)
    checks.require_ties_apply(encoding, options.method, options.ties)
    checks.require_recurrences(encoding)
    checks.require_large_strata(encoding)
    checks.require_uninformative_gaps(encoding, has_effects=False)
    if options.method != "newton" and encoding.sample.periods is not None:
        raise DataError(f"method={options.method!r} is the paper's, which has no tv(). Use method='newton'.")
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


def fit_groupwise(encoding: MixtureEncoding, sample: Sample, options: FitOptions, times: Array) -> Average:
    """Return the groupwise estimate, with H at these `times`."""
    return groupwise(sample, times, encoding.transform if options.group_weights == "inverse-variance" else None)


def _solve(
    encoding: MixtureEncoding, options: FitOptions, counts: ClusterCounts | None, estimate: Estimate | None = None
) -> _Solution:
    """Estimate, with the coefficients' covariances; NaN if the information has no inverse.

    The errors are the sandwich's if there are `counts` of clusters. The `estimate` may have been found already.
    """
    sample = options.sample(encoding)
    support = np.arange(len(encoding.steps))
    if options.method == "groupwise":
        average = fit_groupwise(encoding, sample, options, encoding.steps.times)
        covariance = average.covariance()
        return _Solution(average.estimate, support, covariance, covariance)

    likelihood = _likelihood(sample)
    estimate = estimate or _estimate(sample, likelihood, options)
    if isinstance(likelihood, IntervalLikelihood):
        support = np.flatnonzero(likelihood.support(estimate.parameters.levels))
    try:
        errors = _errors(sample, likelihood, estimate.parameters, is_maximum=estimate.is_finite_maximum)
        model = errors.model_covariance
        if counts is None:
            return _Solution(estimate, support, model, model)
        influence = counts.corrected(errors.influence(encoding.unit_of_stacked))
        sandwich = influence.T @ influence
        score_covariance = errors.information @ sandwich @ errors.information
        if sample.penalty is not None:
            # As in the model's covariance, this allows for the bias that the penalty brings.
            sandwich += model @ sample.penalty.precision @ model
        sandwich = counts.at_least_model_variance(sandwich, model)
        may_collapse = sample.n_coefficients and (options.firth or estimate.diverging.any())
        if may_collapse and np.isfinite(sandwich + model).all():
            sandwich = raised_to_model(sandwich, model, below=1.0 if options.firth else COLLAPSED_SANDWICH)
        return _Solution(estimate, support, sandwich, model, score_covariance)
    except np.linalg.LinAlgError:
        unknown = np.full((sample.n_coefficients,) * 2, np.nan)
        return _Solution(estimate, support, unknown, unknown)


def _likelihood(sample: Sample) -> AnyLikelihood | None:
    """Return the nonparametric likelihood. Efron's form has none."""
    return None if sample.tie_form == "efron" else npmle.likelihood_of(sample)


def _estimate(sample: Sample, likelihood: AnyLikelihood | None, options: FitOptions) -> Estimate:
    if options.firth:
        return firth_estimate(sample)
    if likelihood is None:
        return efron_estimate(sample)
    if isinstance(likelihood, Likelihood) and options.method == "em":
        return _em_or_better(likelihood)
    return npmle.maximum(likelihood, EXTRA_STARTS)


def _errors(sample: Sample, likelihood: AnyLikelihood | None, at: Parameters, *, is_maximum: bool) -> Errors:
    if likelihood is None:
        return EfronErrors(sample, at.coefficients)
    if not isinstance(likelihood, IntervalLikelihood):
        return LikelihoodErrors(likelihood, at)
    return LikelihoodErrors(*likelihood.at_jumps(at), profile_information(likelihood, at) if is_maximum else None)


def level_errors(encoding: MixtureEncoding, state: State, root: Array) -> LevelErrors:
    """Return the errors of a plain fit's H. `root` (directions, coefficients) factors the coefficients' covariance."""
    options = FitOptions.of(state)
    sample = options.sample(encoding)
    unknown = LevelErrors(np.full((len(root), len(state.levels)), np.nan), _unknown_variances)
    if not np.isfinite(root).all():
        return unknown
    try:
        with one_thread():
            if options.method == "groupwise":
                return fit_groupwise(encoding, sample, options, encoding.steps.times).of_levels(root)
            # The profile of an interval-censored fit enters H's errors only through the clusters' influence.
            needs_profile = options.se == "sandwich" and state.facts.converged
            errors = _errors(sample, _likelihood(sample), fitted_parameters(encoding, state), is_maximum=needs_profile)
            if options.se == "model":
                return errors.of_levels_by_model(root)
            influence = errors.influence(encoding.unit_of_stacked)
            if state.facts.corrected:
                influence = ClusterCounts.of(encoding).corrected(influence)
            return errors.of_levels_by_sandwich(root, encoding.unit_of_stacked, influence)
    except np.linalg.LinAlgError:
        return unknown


def unit_influence(encoding: MixtureEncoding, state: State) -> Array:
    """Return each independent unit's first-order pull on the solver's coefficients: (units, coefficients)."""
    options = FitOptions.of(state)
    if options.method == "groupwise":
        raise DataError("influence() needs one fit of all the rows. Use method='newton'.")
    if not state.facts.converged:
        raise DataError("influence() needs a fit that converged, with no coefficient running to infinity.")
    sample = options.sample(encoding)
    errors = _errors(sample, _likelihood(sample), fitted_parameters(encoding, state), is_maximum=True)
    return errors.influence(encoding.unit_of_stacked)


def _unknown_variances(slopes: sparse.csr_array) -> Array:
    return np.full(slopes.shape[0], np.nan)


def _em_or_better(likelihood: Likelihood) -> Estimate:
    """Run the EM. If it diverges or membership is weak, compare it with Newton's method from several starts."""
    estimate = em(likelihood)
    is_diverging = bool(estimate.diverging.any())
    if not is_diverging and not npmle.has_weak_membership(likelihood.sample):
        return estimate
    other = npmle.maximum(likelihood, EXTRA_STARTS)
    gain = other.log_likelihood - estimate.log_likelihood
    if other.converged and gain > npmle.DISTINCT_MAXIMA:
        note = "EM ended at a lower maximum than Newton's method found from other starts, and the higher is reported."
        return replace(other, iterations=estimate.iterations + other.iterations, note=note)
    if is_diverging and other.converged and gain > -npmle.DISTINCT_MAXIMA:
        # The EM diverges so far that rounding ruins the other coefficients' errors. Newton's method stops sooner.
        return replace(other, iterations=estimate.iterations, note=estimate.note)
    return estimate


def _profiled(
    encoding: MixtureEncoding, solution: _Solution, options: FitOptions, counts: ClusterCounts | None
) -> Profiled:
    sample = options.sample(encoding)
    firth = options.firth
    estimate = solution.estimate
    has_latent_effects = sample.has_uncertain_membership and sample.is_subgroup_specific.any()
    if not firth and not has_latent_effects:
        return Profiled()
    if not firth and not npmle.has_weak_membership(sample):
        return Profiled(checks=(membership_check(sample, failing=[], departure=0.0),))
    profiler = Profiler(
        encoding,
        profile_likelihood(sample, estimate.parameters, estimate.log_likelihood, firth=firth),
        model_se=standard_errors(encoding, solution.model),
        se=standard_errors(encoding, solution.covariance),
        df=np.full(sample.n_coefficients, np.inf) if counts is None else counts.df_by_coefficient,
    )
    return profiler.with_penalty() if firth else profiler.with_weak_membership()


def fitted_parameters(encoding: MixtureEncoding, state: State) -> Parameters:
    """Return a fit's estimate, with H at every one of the encoding's steps."""
    baseline = StepBaseline.of(encoding, state)
    levels = np.append(baseline.levels, -np.inf)[encoding.steps.last_among(baseline.support)]
    return Parameters(state.parameters["coefficients"], levels)


def without_knot_levels(state: State) -> State:
    """Return a plain fit's state without the levels at knots that a file of format 1 holds among its parameters."""
    if state.kind != "fit" or "levels" not in state.parameters:
        return state
    coefficients = state.parameters["coefficients"]
    return replace(
        state,
        parameters={"coefficients": coefficients},
        uncertainty=state.uncertainty[: len(coefficients), : len(coefficients)],
        extras={name: values for name, values in state.extras.items() if name != "knots"},
    )


def refit(encoding: MixtureEncoding, state: State, likelihood: AnyLikelihood, *, same_strata: bool) -> Estimate:
    """Fit a resample's `likelihood` with the options in `state`. It has the `same_strata`, or resampled ones."""
    options = FitOptions.of(state)
    if options.firth or options.ties == "efron":
        return _estimate(likelihood.sample, None, options)
    if state.facts.profiles:
        # Membership is weak, so the resample's best maximum may be far from the fit's.
        return npmle.maximum(likelihood, EXTRA_STARTS)
    levels = starting_levels(encoding, state, likelihood, same_strata=same_strata)
    return npmle.local_maximum(likelihood, Parameters(state.parameters["coefficients"], levels))


def starting_levels(encoding: MixtureEncoding, state: State, likelihood: AnyLikelihood, *, same_strata: bool) -> Array:
    """Return an H from which to fit a resample's `likelihood`."""
    if isinstance(likelihood, IntervalLikelihood) or not same_strata:
        return npmle.null_start(likelihood).levels
    levels = fitted_parameters(encoding, state).levels
    return levels[encoding.steps.last_by(likelihood.steps.times, likelihood.steps.baseline)]
