"""Fitting the encoded data by maximum likelihood, or a resample of them."""

from dataclasses import replace

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, FitWarning
from bayesclust.joint import stratified
from bayesclust.joint.estimation import (
    LOG_OF_ZERO,
    RUNAWAY_DISTANCE,
    FailedRefitError,
    baseline_knots_among,
    default_ties,
    has_whole_intervals,
)
from bayesclust.joint.few_subjects import MarkerEstimate, allowing_for_few
from bayesclust.joint.general import estimates
from bayesclust.joint.general.checks import examine
from bayesclust.joint.general.encoding import GeneralEncoding
from bayesclust.joint.maximised import maximised
from bayesclust.results.checks import Check
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint.general import em
from frequentist.joint.general.cohort import Cohort
from frequentist.joint.general.jumps import Jumps
from frequentist.joint.general.louis import Estimate
from frequentist.joint.refinement import HARMFUL_TIME_ERROR
from frequentist.joint.ties import Ties
from frequentist.survival.steps import Steps

_NO_TOP_WITH_INTERVALS = (
    "The times are coarse, and taken as intervals they do not bound the estimates, as when few subjects leave an"
    " association free to be infinite. This fit takes Efron's form, which shrinks the hazard's coefficients and the"
    " associations. sample() takes intervals, and its priors keep the estimates finite."
)


def fit_state(
    encoding: GeneralEncoding, asked: Ties | None, nodes: int | None, *, for_few: bool
) -> tuple[State, list[Check]]:
    """Fit, with Louis's errors, and return the checks too. None leaves the form of ties, or the `nodes`, to choose.

    `for_few` says whether to widen the intervals of terms that rest on few subjects.
    """
    cohort = encoding.cohort
    ties = asked or default_ties(encoding)
    problems: tuple[FitWarning, ...] = ()
    is_large = cohort.n_subjects >= em.LARGE_COHORT
    is_by_stratum = stratified.are_independent(cohort)
    n_sharing = cohort.n_causes * (1 if is_by_stratum else cohort.n_strata)
    knots = baseline_knots_among(encoding.jumps.by_baseline, is_large=is_large, n_sharing=n_sharing)
    with one_thread():
        maximum = em.maximum_likelihood(cohort, ties, nodes)
        if (asked, ties, nodes) == (None, "interval", None) and not maximum.is_sound:
            by_efron = em.maximum_likelihood(cohort, "efron", nodes)
            if by_efron.is_sound:
                ties, maximum, problems = "efron", by_efron, (BiasWarning(_NO_TOP_WITH_INTERVALS),)
        search = maximum.search
        estimate = search.at.estimate
        jumps = search.likelihood.exposure.jumps
        levels = np.log(jumps.cumulative(estimate.sizes))[jumps.last_of_each_time]
        information = search.at.information
        own_knots = jumps.last_of_each_time[knots]
        parameters = {"theta": estimate.theta}
        extras = {"knots": knots, "levels": levels}
        if is_by_stratum:
            steps = Steps(jumps.times, jumps.baseline, cohort.n_causes * cohort.n_strata)
            solves = (information.solve_jumps, information.solved_border)
            extras |= stratified.level_errors(steps, cohort.n_strata, estimate.sizes, own_knots, *solves)
        else:
            parameters["levels"] = levels[knots]
        gradients = _level_gradients(jumps, estimate.sizes, own_knots[:0] if is_by_stratum else own_knots)
        state = State(
            kind="fit",
            method="em",
            options={"nodes": nodes, "ties": ties, "whole_intervals": cohort.has_whole_intervals},
            parameters=parameters,
            uncertainty=information.covariance(search.step.is_free, gradients),
            extras=extras,
        )
        draws = state.draws()
        findings = examine(encoding, maximum, draws, asked, nodes)

    log_likelihood = _log_likelihood_in_user_units(encoding, search)
    sds = estimates.effect_sds(encoding, draws)
    facts = {
        "converged": search.converged and not findings.separated,
        "iterations": search.iterations,
        "nodes": search.likelihood.rule.size,
        **maximised(encoding, log_likelihood, jumps.read_at(jumps.times)).as_facts(),
        "separated": findings.separated,
        "on_boundary": findings.on_boundary,
        "weak_effects": search.converged and bool((sds.centre() < estimates.LOG_SCALE_DISTANCE * sds.se()).any()),
    }
    state = replace(state, facts=facts, warnings=problems + findings.warnings)
    if for_few:
        markers = _marker_estimates(encoding, estimate)
        state = allowing_for_few(encoding, state, markers, sds)
    return state, findings.checks


def _marker_estimates(encoding: GeneralEncoding, estimate: Estimate) -> list[MarkerEstimate]:
    cohort = encoding.cohort
    parameters = cohort.layout.unpack(estimate.theta)
    assert estimate.modes is not None
    # The divisors of late entries come after the subjects.
    standard = estimate.modes[: cohort.n_subjects]
    found = []
    for spans in cohort.layout.markers:
        root = parameters.root[spans.effects]
        found.append(MarkerEstimate(spans.beta, standard @ root.T, root @ root.T, parameters.phi[spans.phi]))
    return found


def _level_gradients(jumps: Jumps, sizes: Array, knots: Array) -> Array:
    """Return the derivatives, in the log jumps, of the log cumulative hazard at each knot: (jumps, knots)."""
    is_included = (jumps.baseline[:, None] == jumps.baseline[knots]) & (np.arange(len(jumps))[:, None] <= knots)
    return is_included * sizes[:, None] / jumps.cumulative(sizes)[knots]


def _log_likelihood_in_user_units(encoding: GeneralEncoding, search: em.Search) -> float:
    return float(search.at.log_likelihood - encoding.log_jacobian.sum())


def _cohort_as_fitted(encoding: GeneralEncoding, state: State) -> Cohort:
    """Return the cohort under a fit's own likelihood."""
    return replace(encoding.cohort, has_whole_intervals=has_whole_intervals(state))


def null_log_likelihood(encoding: GeneralEncoding, state: State) -> float:
    """Return the maximum with no association, on the rule of the fit in `state`; NaN if it is not reached."""
    with one_thread():
        search, _ = em.refit(
            _cohort_as_fitted(encoding, state).without_associations(), state.options["ties"], state.facts["nodes"]
        )
    return _log_likelihood_in_user_units(encoding, search) if search.converged else np.nan


def refit_resample(encoding: GeneralEncoding, state: State, rng: np.random.Generator) -> Array:
    """Draw subjects with replacement, and fit them as `state` was fitted. Return its parameters, end to end."""
    n_subjects = encoding.cohort.n_subjects
    cohort = _cohort_as_fitted(encoding, state).take(rng.integers(n_subjects, size=n_subjects))
    has_every_cause = np.bincount(cohort.outcome.cause, minlength=cohort.n_causes + 1)[1:].all()
    if not has_every_cause or any(visits.is_constant for visits in cohort.markers):
        raise FailedRefitError("no events, or one outcome")

    original = state.parameters["theta"]
    search, time_error = em.refit(cohort, state.options["ties"], state.facts["nodes"], original)
    if time_error > HARMFUL_TIME_ERROR:
        raise FailedRefitError("a hazard too steep in time")
    if not search.converged:
        raise FailedRefitError("did not converge")
    estimate = search.at.estimate
    moved = np.abs(estimate.theta - original)[: cohort.layout.alpha.stop].max(initial=0.0)
    if moved > RUNAWAY_DISTANCE or (search.running_away.any() and not state.facts["separated"]):
        raise FailedRefitError("a coefficient running to infinity")

    # The resample may have no jump of its own at the original fit's knots.
    knots = state.extras["knots"]
    jumps = search.likelihood.exposure.jumps
    baseline = encoding.jumps.baseline[knots]
    last_jump = jumps.passed(baseline, encoding.jumps.times[knots]) - 1
    has_jumped = (last_jump >= 0) & (jumps.baseline[last_jump] == baseline)
    levels = np.where(has_jumped, np.log(jumps.cumulative(estimate.sizes))[last_jump], LOG_OF_ZERO)
    return np.append(estimate.theta, levels)
