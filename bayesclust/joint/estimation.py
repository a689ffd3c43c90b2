"""Fitting the encoded data, or a resample of them, and judging how the fit went."""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._problems import ConvergenceWarning, FitWarning, listing
from bayesclust.data.whitening import blame
from bayesclust.joint.encoding import JointEncoding
from bayesclust.results.state import State, baseline_knots
from frequentist.arrays import Array, rows_by_group
from frequentist.joint import em, louis
from frequentist.joint.mple import mple
from frequentist.joint.parameters import VARIANCE_FLOOR, Estimate
from frequentist.joint.risk_sets import RiskSets
from frequentist.joint.start import starting_values

# The baseline's uncertainty is kept at knots. Each costs a solve with all subjects, so a large cohort gets fewer.
KNOTS = 200
KNOTS_IF_LARGE = 48
LEAST_KNOTS_IN_A_STRATUM = 16
LARGE_SUBJECTS_BY_TIME_NODES = 20_000
# In standardised units: a coefficient's variance that means it is running away, and an effect's that means zero.
RUNAWAY_VARIANCE = 400
BOUNDARY_VARIANCE = 100 * VARIANCE_FLOOR
# In standardised units, this is many standard errors in any data set that can be fitted at all.
RUNAWAY_DISTANCE = 4
# The log of a cumulative hazard of zero, kept finite.
LOG_OF_ZERO = -700.0


def fit_state(encoding: JointEncoding, method: str, nodes: int | None) -> State:
    """Fit by `method`, with Louis's errors. `nodes` is the number for each random term, or None to choose it."""
    cohort = encoding.cohort
    risk_sets = encoding.risk_sets
    start = starting_values(cohort, risk_sets)
    knots = _knots(encoding)
    with one_thread():
        if method == "em":
            maximum = em.maximum_likelihood(cohort, risk_sets, start, nodes)
            point = maximum.point
            node_error = maximum.node_error
        else:
            n_nodes = nodes or em.moderate_nodes(cohort.n_terms)
            point = em.Point.at(cohort, risk_sets, mple(cohort, risk_sets, start), n_nodes)
            node_error = 0.0
        estimate = point.estimate
        covariance = louis.covariance(risk_sets, estimate.jumps, point.evaluation.observed, knots)

    diagnosis = _diagnose(encoding, estimate, covariance)
    problems = list(diagnosis.warnings)
    if diagnosis.converged and node_error > em.NODE_TOLERANCE:
        problems.append(
            ConvergenceWarning(
                f"{point.n_nodes} quadrature nodes may be too few: changing them moves the estimates by"
                f" {node_error:.2g} standard errors. Raise nodes=."
            )
        )
    levels = _log_cumulative_hazard(risk_sets, estimate.jumps)
    return State(
        kind="fit",
        method=method,
        options={"nodes": nodes},
        parameters={"theta": cohort.layout.pack(estimate.parameters), "levels": levels[knots]},
        uncertainty=covariance.matrix,
        extras={"knots": knots, "levels": levels},
        facts={
            "converged": diagnosis.converged,
            "iterations": estimate.iterations,
            "nodes": point.n_nodes,
            "log_likelihood": _log_likelihood_in_user_units(encoding, point),
        },
        warnings=tuple(problems),
    )


def _knots(encoding: JointEncoding) -> Array:
    """Return the numbers of the jumps at which the baseline's uncertainty is kept."""
    risk_sets = encoding.risk_sets
    is_large = encoding.cohort.n_subjects * risk_sets.n_time_nodes > LARGE_SUBJECTS_BY_TIME_NODES
    total = KNOTS_IF_LARGE if is_large else KNOTS
    most = max(LEAST_KNOTS_IN_A_STRATUM, total // len(encoding.hazard.strata))
    return np.concatenate([jumps[baseline_knots(len(jumps), most)] for jumps in rows_by_group(risk_sets.stratum)])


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
    runaway = _runaway_terms(encoding, covariance.matrix)
    is_on_boundary = np.linalg.eigvalsh(estimate.parameters.covariance)[0] < BOUNDARY_VARIANCE
    if runaway:
        converged = False
        message = f"The coefficient of {listing(runaway)} is running to infinity. Remove the term, or use sample()."
    elif is_on_boundary:
        converged = estimate.converged
        message = "A random-effect variance is at zero, or a correlation at 1"
        if encoding.cohort.association.n_associated:
            converged = False
            message += ", so the association is not identified and its errors are unreliable"
        message += ". Remove a random term, or use sample()."
    elif not estimate.converged:
        converged = False
        message = (
            f"The fit did not converge in {estimate.iterations} steps. Try the other method, more nodes=, fewer"
            " random terms, or sample()."
        )
    elif not covariance.is_definite:
        converged = True
        message = (
            "Louis's information is not positive definite, so the standard errors are unreliable. Use"
            " method='em' or bootstrap()."
        )
    else:
        return _Diagnosis(converged=True)
    return _Diagnosis(converged, (ConvergenceWarning(message),))


def _runaway_terms(encoding: JointEncoding, covariance: Array) -> list[str]:
    """Name the marker's and the hazard's terms whose coefficients the data do not bound."""
    layout = encoding.cohort.layout
    marker = encoding.marker
    hazard = encoding.hazard
    of_marker = _blame_largest_variance(
        covariance[layout.beta, layout.beta], marker.fixed_transform, marker.fixed.values, marker.fixed.names
    )
    of_hazard = _blame_largest_variance(
        covariance[layout.gamma, layout.gamma],
        hazard.transform,
        hazard.design.values - hazard.centre,
        hazard.design.names,
    )
    return of_marker + of_hazard


def _blame_largest_variance(covariance: Array, transform: Array, columns: Array, names: list[str]) -> list[str]:
    variances = np.diag(covariance)
    if not variances.max(initial=0.0) > RUNAWAY_VARIANCE:
        return []
    spread = np.sqrt((columns**2).mean(axis=0))
    return blame(covariance[variances.argmax()], transform, spread, names)


def null_log_likelihood(encoding: JointEncoding, state: State) -> float:
    """Return the maximum with no association, on the nodes of the EM fit in `state`; NaN if it is not reached."""
    cohort = replace(encoding.cohort, association=encoding.cohort.association.removed())
    risk_sets = RiskSets(cohort)
    start = em.Point.at(cohort, risk_sets, starting_values(cohort, risk_sets), state.facts["nodes"])
    point = em.climb(cohort, risk_sets, start)
    return _log_likelihood_in_user_units(encoding, point) if point.estimate.converged else np.nan


class FailedRefitError(Exception):
    """A resample could not be fitted. The message is the reason under which it is counted."""


def refit_resample(encoding: JointEncoding, state: State, rng: np.random.Generator) -> Array:
    """Draw subjects with replacement, and fit them as `state` was fitted. Return its parameters, end to end."""
    n_subjects = encoding.cohort.n_subjects
    cohort = encoding.cohort.take(rng.integers(n_subjects, size=n_subjects))
    if not cohort.outcome.event.any() or cohort.marker.is_constant:
        raise FailedRefitError("no events, or one outcome")

    risk_sets = RiskSets(cohort)
    original = cohort.layout.unpack(state.parameters["theta"])
    start = replace(starting_values(cohort, risk_sets), parameters=original)
    if state.method == "em":
        estimate = em.climb(cohort, risk_sets, em.Point.at(cohort, risk_sets, start, state.facts["nodes"])).estimate
    else:
        estimate = mple(cohort, risk_sets, start)
    if not estimate.converged:
        raise FailedRefitError("did not converge")
    refitted = estimate.parameters
    changes = np.append(refitted.beta - original.beta, refitted.gamma - original.gamma)
    if np.abs(changes).max() > RUNAWAY_DISTANCE:
        raise FailedRefitError("a coefficient running to infinity")

    knots = state.extras["knots"]
    levels = _levels_at(risk_sets, estimate.jumps, encoding.risk_sets.stratum[knots], encoding.risk_sets.times[knots])
    return np.append(cohort.layout.pack(refitted), levels)


def _levels_at(risk_sets: RiskSets, jumps: Array, stratum: Array, times: Array) -> Array:
    """Return a resample's log cumulative hazard at the original fit's knots, where it may have no jump of its own."""
    last_jump = risk_sets.passed(stratum, times) - 1
    has_jumped = (last_jump >= 0) & (risk_sets.stratum[last_jump] == stratum)
    return np.where(has_jumped, _log_cumulative_hazard(risk_sets, jumps)[last_jump], LOG_OF_ZERO)
