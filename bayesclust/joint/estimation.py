"""Fitting the encoded data, or a resample of them, and judging how the fit went."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._problems import ConvergenceWarning, FitWarning
from bayesclust._types import Json
from bayesclust.joint import estimates, stratified
from bayesclust.joint.either import EitherEncoding
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.few_subjects import MarkerEstimate, allowing_for_few
from bayesclust.joint.maximised import maximised
from bayesclust.joint.sd_intervals import CLEAR_OF_ZERO, sd_intervals
from bayesclust.joint.separated import unbounded_coefficients
from bayesclust.results.state import State
from frequentist.arrays import Array, rows_by_group
from frequentist.joint import em, louis, refinement
from frequentist.joint.data import Cohort
from frequentist.joint.mple import mple
from frequentist.joint.parameters import VARIANCE_FLOOR, Estimate
from frequentist.joint.refinement import Found
from frequentist.joint.risk_sets import RiskSets
from frequentist.joint.start import starting_values
from frequentist.joint.ties import Ties, default_form
from frequentist.joint.time_basis import piecewise_basis
from frequentist.survival.steps import Steps, crowded_to_ends

# The baseline's uncertainty is kept at knots. Each costs a solve with all subjects, so a large cohort gets fewer.
KNOTS = 200
KNOTS_IF_LARGE = 48
LEAST_KNOTS_IN_A_STRATUM = 16
LARGE_SUBJECTS_BY_TIME_NODES = 20_000
# In standardised units, an effect's variance that means zero.
BOUNDARY_VARIANCE = 100 * VARIANCE_FLOOR
# In standardised units, this is many standard errors in any data set that can be fitted at all.
RUNAWAY_DISTANCE = 4
# The log of a cumulative hazard of zero, kept finite.
LOG_OF_ZERO = -700.0


def fit_state(
    encoding: JointEncoding, method: str, nodes: int | None, ties: Ties = "breslow", *, for_few: bool = False
) -> State:
    """Fit by `method`, with Louis's errors. `nodes` is the number for each random term, or None to choose it.

    `ties` is Breslow's form or Efron's. The state holds Efron's jumps at one time as one. `for_few` says whether to
    widen the intervals of terms that rest on few subjects.
    """
    is_by_stratum = stratified.are_independent(encoding.cohort)
    knots = _knots(encoding, is_by_stratum)
    # Independent strata keep their errors apart, and not in the one covariance.
    in_covariance = knots[:0] if is_by_stratum else knots
    with one_thread():
        separation = encoding.separation
        cohort = separation.limiting_cohort(encoding.cohort)
        risk_sets = _risk_sets(cohort, ties)
        start = starting_values(cohort, risk_sets)
        estimator = _by_maximum_likelihood if method == "em" else _by_mple
        solution = refinement.solve(cohort, risk_sets, start, partial(estimator, cohort, nodes))
        risk_sets = solution.risk_sets
        estimate = solution.found.estimate
        maximum = solution.found.maximum
        if maximum is None:
            point = em.Point.at(cohort, risk_sets, estimate, solution.found.n_nodes)
            for_errors = em.with_best_baseline(cohort, risk_sets, point)
            node_error = 0.0
        else:
            point = maximum.point
            for_errors = point
            node_error = maximum.node_error
        jumps = for_errors.estimate.jumps
        observed = for_errors.evaluation.observed
        covariance = louis.covariance(risk_sets, jumps, observed, risk_sets.last_of_each_time[in_covariance])
        by_stratum = _errors_by_stratum(encoding, risk_sets, jumps, observed, knots) if is_by_stratum else {}
        diagnosis = _diagnose(encoding, estimate, covariance)
        intervals = sd_intervals(encoding, cohort, estimate, None if diagnosis.warnings else covariance.matrix)

    embedding = separation.embedding(cohort.layout.size - cohort.layout.gamma.stop + len(in_covariance))
    uncertainty = embedding @ covariance.matrix @ embedding.T
    separated = unbounded_coefficients(encoding, uncertainty)
    problems = list(diagnosis.warnings)
    if diagnosis.converged and node_error > em.node_tolerance(point.n_nodes, cohort.n_terms):
        problems.append(too_few_nodes(point.n_nodes, node_error, were_asked=nodes is not None))
    levels = _log_cumulative_hazard(risk_sets, estimate.jumps)[risk_sets.last_of_each_time]
    log_likelihood = _log_likelihood_in_user_units(encoding, point)
    of_likelihood: dict[str, Json] = {"log_likelihood": log_likelihood}
    if method == "em":
        of_likelihood = maximised(encoding, log_likelihood, risk_sets.times).as_facts()
        of_likelihood["weak_effects"] = estimate.converged and any(
            not intervals.distances[name] >= CLEAR_OF_ZERO for name in encoding.association.names
        )
    theta = separation.in_full(cohort.layout.pack(estimate.parameters))
    state = State(
        kind="fit",
        method=method,
        options={"nodes": nodes, "ties": ties},
        parameters={"theta": theta} if is_by_stratum else {"theta": theta, "levels": levels[knots]},
        uncertainty=uncertainty,
        extras={"knots": knots, "levels": levels, **by_stratum},
        facts={
            "converged": diagnosis.converged and not separated,
            "iterations": estimate.iterations,
            "nodes": point.n_nodes,
            **of_likelihood,
            "separated": separated,
            "time_panels": risk_sets.basis.edges.tolist(),
            "time_error": solution.time_error,
            **intervals.as_facts(),
        },
        warnings=tuple(problems),
    )
    if not for_few:
        return state
    parameters = estimate.parameters
    phi = np.log([parameters.dispersion] if cohort.marker.family.has_dispersion else []) / 2
    marker = MarkerEstimate(encoding.cohort.layout.beta, estimate.modes, parameters.covariance, phi)
    return allowing_for_few(encoding, state, [marker], estimates.effect_variances(encoding, state.draws()))


def too_few_nodes(n_nodes: int, error: float, *, were_asked: bool) -> FitWarning:
    """Warn of a rule whose `error` is so many standard errors. By default it is the finest there is."""
    remedy = "Raise nodes=, or leave it out." if were_asked else "Remove a random term, or use sample()."
    return ConvergenceWarning(
        f"{n_nodes} quadrature nodes may be too few: changing them moves the estimates by {error:.2g} standard errors."
        f" {remedy}"
    )


def default_ties(encoding: EitherEncoding) -> Ties:
    """Return the form of ties that suits these data."""
    return default_form(encoding.outcome, encoding.cohort.stratum[encoding.cohort.last_rows])


def ties_of(state: State) -> Ties:
    """Return a fit's form of ties. A file that does not name one has Breslow's."""
    return state.options.get("ties", "breslow")


def has_whole_intervals(state: State) -> bool:
    """Tell whether a fit's interval form does without shares of an interval, as that of a file that does not say."""
    return bool(state.options.get("whole_intervals", True))


def _risk_sets(cohort: Cohort, ties: Ties) -> RiskSets:
    return RiskSets(cohort, efron=ties == "efron")


def on_fitted_basis(encoding: JointEncoding, state: State) -> JointEncoding:
    """Return the encoding with the interpolation in time to which this fit refined it."""
    risk_sets = encoding.risk_sets
    if risk_sets.basis.is_exact:
        return encoding
    basis = piecewise_basis(risk_sets.times, np.array(state.facts["time_panels"]))
    return replace(encoding, risk_sets=risk_sets.on_basis(basis))


def _by_mple(cohort: Cohort, nodes: int | None, risk_sets: RiskSets, start: Estimate) -> Found:
    return Found(mple(cohort, risk_sets, start), nodes or em.moderate_nodes(cohort.n_terms))


def _by_maximum_likelihood(cohort: Cohort, nodes: int | None, risk_sets: RiskSets, start: Estimate) -> Found:
    maximum = em.maximum_likelihood(cohort, risk_sets, start, nodes)
    return Found(maximum.point.estimate, maximum.point.n_nodes, maximum)


def _by_one_climb(cohort: Cohort, nodes: int, risk_sets: RiskSets, start: Estimate) -> Found:
    """Maximise on nodes that are already known to suffice."""
    return Found(em.climb(cohort, risk_sets, em.Point.at(cohort, risk_sets, start, nodes)).estimate, nodes)


def _knots(encoding: JointEncoding, is_by_stratum: bool) -> Array:
    """Return the numbers of the jumps at which the baseline's uncertainty is kept."""
    risk_sets = encoding.risk_sets
    is_large = encoding.cohort.n_subjects * risk_sets.n_time_nodes > LARGE_SUBJECTS_BY_TIME_NODES
    n_sharing = 1 if is_by_stratum else len(encoding.hazard.strata)
    return baseline_knots_among(rows_by_group(risk_sets.stratum), is_large=is_large, n_sharing=n_sharing)


def _errors_by_stratum(
    encoding: JointEncoding, risk_sets: RiskSets, jumps: Array, observed: louis.Information, knots: Array
) -> dict[str, Array]:
    """Return the extras of `stratified`. The information is that of the limiting cohort, if there is separation."""
    n_strata = len(encoding.hazard.strata)
    steps = Steps(risk_sets.times, risk_sets.stratum, n_strata)
    solve = partial(louis.solve_jump_block, risk_sets, observed)
    try:
        found = stratified.level_errors(
            steps, n_strata, jumps, risk_sets.last_of_each_time[knots], solve, solve(observed.border)
        )
    except np.linalg.LinAlgError:
        return {
            "sensitivity": np.full((len(knots), encoding.cohort.layout.size), np.nan),
            "roots": np.zeros((len(knots), 0)),
        }
    layout = encoding.cohort.layout
    return found | {
        "sensitivity": found["sensitivity"] @ encoding.separation.embedding(layout.size - layout.gamma.stop).T
    }


def baseline_knots_among(by_baseline: list[Array], *, is_large: bool, n_sharing: int) -> Array:
    """Choose knots among the jumps of each baseline that has any. So many baselines share one allowance of them."""
    most = max(LEAST_KNOTS_IN_A_STRATUM, (KNOTS_IF_LARGE if is_large else KNOTS) // n_sharing)
    return np.concatenate([jumps[crowded_to_ends(len(jumps), most)] for jumps in by_baseline])


def _log_cumulative_hazard(risk_sets: RiskSets, jumps: Array) -> Array:
    """Return the log of each stratum's cumulative baseline hazard, at each of its jumps."""
    return np.log(np.concatenate([np.cumsum(jumps[own]) for own in rows_by_group(risk_sets.stratum)]))


def _log_likelihood_in_user_units(encoding: JointEncoding, point: em.Point) -> float:
    log_jacobian = len(encoding.cohort.marker) * float(np.log(encoding.marker.unit))
    return point.evaluation.log_likelihood - log_jacobian


@dataclass(frozen=True)
class _Diagnosis:
    """Whether a fit counts as converged, and the warning that says what is wrong, if anything is."""

    converged: bool
    warnings: tuple[FitWarning, ...] = ()


def _diagnose(encoding: JointEncoding, estimate: Estimate, covariance: louis.Covariance) -> _Diagnosis:
    """Name the first thing that is wrong. An earlier one is the usual cause of those after it."""
    is_on_boundary = np.linalg.eigvalsh(estimate.parameters.covariance)[0] < BOUNDARY_VARIANCE
    if is_on_boundary:
        converged = estimate.converged
        message = "A random-effect variance is at zero, or a correlation at 1"
        if encoding.cohort.association.n_associated:
            converged = False
            message += ", so the association is not identified and its errors are unreliable"
        message += ". Remove a random term, or use sample()."
    elif not estimate.converged:
        converged = False
        message = (
            f"The fit did not converge in {estimate.iterations} steps. Leave out any method= or nodes=, or try fewer"
            " random terms, or sample()."
        )
    elif not covariance.is_definite:
        converged = True
        message = (
            "Louis's information is not positive definite, so the standard errors are unreliable. Leave out any"
            " method=, or use bootstrap()."
        )
    else:
        return _Diagnosis(converged=True)
    return _Diagnosis(converged, (ConvergenceWarning(message),))


def null_log_likelihood(encoding: JointEncoding, state: State) -> float:
    """Return the maximum with no association, on the nodes of the EM fit in `state`; NaN if it is not reached."""
    cohort = encoding.separation.limiting_cohort(encoding.cohort).without_association()
    risk_sets = _risk_sets(cohort, ties_of(state))
    start = em.Point.at(cohort, risk_sets, starting_values(cohort, risk_sets), state.facts["nodes"])
    point = em.climb(cohort, risk_sets, start)
    return _log_likelihood_in_user_units(encoding, point) if point.estimate.converged else np.nan


class FailedRefitError(Exception):
    """A resample could not be fitted. The message is the reason under which it is counted."""


def refit_resample(encoding: JointEncoding, state: State, rng: np.random.Generator) -> Array:
    """Draw subjects with replacement, and fit them as `state` was fitted. Return its parameters, end to end."""
    n_subjects = encoding.cohort.n_subjects
    separation = encoding.separation
    cohort = separation.limiting_cohort(encoding.cohort).take(rng.integers(n_subjects, size=n_subjects))
    if not cohort.outcome.event.any() or cohort.marker.is_constant:
        raise FailedRefitError("no events, or one outcome")

    risk_sets = _risk_sets(cohort, ties_of(state))
    original = cohort.layout.unpack(separation.in_limit(state.parameters["theta"]))
    start = replace(starting_values(cohort, risk_sets), parameters=original)
    estimator = _by_one_climb if state.method == "em" else _by_mple
    solution = refinement.solve(cohort, risk_sets, start, partial(estimator, cohort, state.facts["nodes"]))
    estimate = solution.found.estimate
    if solution.time_error > refinement.HARMFUL_TIME_ERROR:
        raise FailedRefitError("a hazard too steep in time")
    if not estimate.converged:
        raise FailedRefitError("did not converge")
    refitted = estimate.parameters
    changes = np.append(refitted.beta - original.beta, refitted.gamma - original.gamma)
    if np.abs(changes).max(initial=0.0) > RUNAWAY_DISTANCE:
        raise FailedRefitError("a coefficient running to infinity")

    knots = state.extras["knots"]
    levels = _levels_at(risk_sets, estimate.jumps, encoding.risk_sets.stratum[knots], encoding.risk_sets.times[knots])
    return np.append(separation.in_full(cohort.layout.pack(refitted)), levels)


def _levels_at(risk_sets: RiskSets, jumps: Array, stratum: Array, times: Array) -> Array:
    """Return a resample's log cumulative hazard at the original fit's knots, where it may have no jump of its own."""
    last_jump = risk_sets.passed(stratum, times) - 1
    has_jumped = (last_jump >= 0) & (risk_sets.stratum[last_jump] == stratum)
    return np.where(has_jumped, _log_cumulative_hazard(risk_sets, jumps)[last_jump], LOG_OF_ZERO)
