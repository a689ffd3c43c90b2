"""The posterior's likelihood, written once for PyTensor and for NumPy.

It is equation 3.3 of the paper, with a spline for each stratum's baseline hazard:

    lambda_s(t) = sum_k slopes[s, k] M_k(t).

The sampled model evaluates it at one value of each subject's effects, and the pointwise log-likelihood at each of their
quadrature nodes. So the effects are a list with an array for each random term: (subjects,), or (subjects, nodes).
"""

import itertools
from dataclasses import dataclass

import numpy as np

from bayesclust._problems import DataError
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import Operations
from bayesclust.joint.coarse_times import LastIntervals, design_at_middles, log_mean_survival, survived_spans
from frequentist.arrays import Array
from frequentist.joint.association import SharedEffects
from frequentist.joint.data import Cohort, Marker
from frequentist.joint.families import CanonicalFamily
from frequentist.numerics.quadrature import lagrange_basis, unit_gauss
from frequentist.numerics.splines import monotone_basis
from frequentist.outcome import Outcome

# A frailty that changes with time is a polynomial over each subject's own follow-up, through so many nodes.
TIME_NODE_LADDER = (8, 12, 18, 27, 40)
# The first polynomial must follow each random term to within this share of the term's range.
SHAPE_TOLERANCE = 0.01
SHAPE_PROBES = 50


@dataclass(frozen=True, kw_only=True)
class Visits:
    """The marker as a graph reads it: the fields of `Marker`, but that `random` is (terms, visits)."""

    family: CanonicalFamily
    subject: Array
    values: Array
    trials: Array
    fixed: Array
    random: Array

    @classmethod
    def of(cls, marker: Marker) -> "Visits":
        """Return the marker's visits."""
        return cls(
            family=marker.family,
            subject=marker.subject,
            values=marker.values,
            trials=marker.trials,
            fixed=marker.fixed,
            random=marker.random.T,
        )


@dataclass(frozen=True, kw_only=True)
class FollowUp:
    """The rows of follow-up and their events, as a graph reads them.

    Attributes
    ----------
    subject, stratum : (rows,)
    covariates : (rows, covariates)
    spline_exposure : (rows, time nodes, splines)
        The integral, over the row, of M_k(t) times the polynomial of each time node.
    design : (terms, rows, time nodes)
        Z~_i(t_m).
    event_subject, event_stratum : (events,)
    event_splines : (events, splines)
        M_k(V_i); or its integral over the event's interval, if times are coarse.
    event_covariates : (events, covariates)
    event_design : (terms, subjects)
        Delta_i Z~_i(V_i).
    ends_in_interval : (subjects,) or None
        Delta_i, if times are coarse. See `coarse_times`.
    associated_terms
        The numbers of the random terms that enter the hazard.
    has_one_row_each
        Whether the rows are the subjects.
    """

    subject: Array
    stratum: Array
    covariates: Array
    spline_exposure: Array
    design: Array
    event_subject: Array
    event_stratum: Array
    event_splines: Array
    event_covariates: Array
    event_design: Array
    ends_in_interval: Array | None
    associated_terms: tuple[int, ...]
    has_one_row_each: bool
    n_strata: int
    n_splines: int
    n_covariates: int
    n_time_nodes: int

    @classmethod
    def of(cls, cohort: Cohort, knots: Array, node_shapes: Array, intervals: LastIntervals | None = None) -> "FollowUp":
        """Return the cohort's follow-up, for a baseline with these `knots` and the shapes of `shapes_at_time_nodes`."""
        outcome = cohort.outcome
        association = cohort.association
        n_time_nodes = node_shapes.shape[1]
        whole_follow_up = np.zeros(len(outcome)), outcome.time[cohort.last_rows][cohort.row_subject]
        _, event_splines = monotone_basis(knots, outcome.event_times)
        event_design = association.event_design
        if intervals is not None:
            last = intervals.lower, intervals.upper
            event_splines = spline_exposure(knots, last, last, n_time_nodes=1)[:, 0]
            event_design = design_at_middles(cohort, intervals)
        return cls(
            subject=cohort.row_subject,
            stratum=cohort.stratum,
            covariates=cohort.covariates,
            spline_exposure=spline_exposure(knots, survived_spans(outcome, intervals), whole_follow_up, n_time_nodes),
            design=association.design(node_shapes)[cohort.row_subject].transpose(2, 0, 1),
            event_subject=cohort.row_subject[outcome.event],
            event_stratum=cohort.stratum[outcome.event],
            event_splines=event_splines,
            event_covariates=cohort.covariates[outcome.event],
            event_design=event_design.T,
            ends_in_interval=None if intervals is None else outcome.event[cohort.last_rows].astype(float),
            associated_terms=tuple(np.flatnonzero(association.associated).tolist()),
            has_one_row_each=len(outcome) == cohort.n_subjects,
            n_strata=int(cohort.stratum.max()) + 1,
            n_splines=event_splines.shape[1],
            n_covariates=cohort.covariates.shape[1],
            n_time_nodes=n_time_nodes,
        )


def baseline_spline_knots(outcome: Outcome, n_splines: int) -> Array:
    """Return knots at 0, at quantiles of the event times, and at the end of follow-up."""
    shares = np.linspace(0, 1, n_splines - 1)[1:-1]
    inner = np.quantile(outcome.event_times, shares)
    return np.unique([0.0, *inner, outcome.time.max()])


def shapes_at_time_nodes(cohort: Cohort, n_time_nodes: int) -> Array:
    """Return the association's shapes at each subject's own time nodes: (subjects, time nodes, terms)."""
    ends = cohort.outcome.time[cohort.last_rows]
    unit_nodes, _ = unit_gauss(n_time_nodes)
    times = ends[:, None] * unit_nodes
    return cohort.association.shapes(times.ravel()).reshape(*times.shape, -1)


def fewest_time_nodes(association: SharedEffects, end: float) -> int:
    """Return the fewest nodes whose polynomial follows the association's shapes from time 0 to `end`."""
    probes = np.linspace(0, 1, SHAPE_PROBES)
    exact = association.shapes(end * probes)
    allowed = SHAPE_TOLERANCE * np.ptp(exact, axis=0) + 1e-9
    # The last rung is kept for checking the one before it.
    for n_time_nodes in TIME_NODE_LADDER[:-1]:
        unit_nodes, _ = unit_gauss(n_time_nodes)
        interpolated = lagrange_basis(probes, n_time_nodes) @ association.shapes(end * unit_nodes)
        if (np.abs(interpolated - exact) <= allowed).all():
            return n_time_nodes
    raise DataError(
        "The posterior needs the hazard's random terms to be smooth in time. Leave steps and kinks out of association=."
    )


def spline_exposure(knots: Array, spans: tuple[Array, Array], windows: tuple[Array, Array], n_time_nodes: int) -> Array:
    """Return the integral, over each span, of M_k(t) times the polynomial of each of its window's time nodes.

    `spans` and `windows` are starts and stops, each (spans,), and the result is (spans, time nodes, splines). Between
    knots the integrand is a polynomial, so Gauss's rule is exact.
    """
    unit_nodes, unit_weights = unit_gauss(n_time_nodes // 2 + 2)
    origin = windows[0][:, None]
    # A subject who is followed for no time at all has no exposure, and must not divide by zero.
    length = np.maximum(windows[1][:, None] - origin, 1e-300)
    exposure = np.zeros((len(origin), n_time_nodes, len(knots) + 1))
    for left, right in itertools.pairwise(knots):
        start = np.clip(spans[0], left, right)[:, None]
        width = np.clip(spans[1], left, right)[:, None] - start
        times = start + width * unit_nodes
        _, splines = monotone_basis(knots, times.ravel())
        weighted_splines = splines.reshape(*times.shape, len(knots) + 1) * (width * unit_weights)[:, :, None]
        polynomials = lagrange_basis(np.clip((times - origin) / length, 0.0, 1.0), n_time_nodes)
        exposure += polynomials.swapaxes(1, 2) @ weighted_splines
    return exposure


@dataclass(frozen=True)
class HazardAtZero:
    """The hazard with the random effects at zero.

    Attributes
    ----------
    exposure : (rows, time nodes)
        Each row's share of H_im.
    event_log_hazard : (events,)
        log lambda_s(V_i) + Z_i(V_i) gamma.
    """

    exposure: Tensor
    event_log_hazard: Tensor


def hazard_at_zero(ops: Operations, follow_up: FollowUp, values: Values) -> HazardAtZero:
    """Return the part of the survival likelihood that is free of the effects."""
    slopes = values["slopes"]
    if follow_up.n_strata == 1:
        # A product with one vector is much faster than picking each row's stratum.
        flat = follow_up.spline_exposure.reshape((-1, follow_up.n_splines)) @ slopes[0]
        exposure = flat.reshape((-1, follow_up.n_time_nodes))
        event_hazard = follow_up.event_splines @ slopes[0]
    else:
        exposure = (follow_up.spline_exposure * slopes[follow_up.stratum][:, None, :]).sum(axis=2)
        event_hazard = (follow_up.event_splines * slopes[follow_up.event_stratum]).sum(axis=1)
    event_log_hazard = ops.xp.log(event_hazard)
    if follow_up.n_covariates:
        exposure = exposure * ops.xp.exp(follow_up.covariates @ values["gamma"])[:, None]
        event_log_hazard = event_log_hazard + follow_up.event_covariates @ values["gamma"]
    return HazardAtZero(exposure, event_log_hazard)


def marker_predictor(visits: Visits, values: Values, effects: list[Tensor]) -> Tensor:
    """Return eta_ij, as (visits,) or (visits, nodes). A model without effects has an empty list of them."""
    eta = _over_nodes(visits.fixed @ values["beta"], effects)
    for term, effect in enumerate(effects):
        eta = eta + _over_nodes(visits.random[term], effects) * effect[visits.subject]
    return eta


def visit_log_kernels(ops: Operations, visits: Visits, values: Values, effects: list[Tensor]) -> Tensor:
    """Return log f(Y_ij | eta_ij) less its constant, in the shape of `marker_predictor`."""
    eta = marker_predictor(visits, values, effects)
    seen = _over_nodes(visits.values, effects)
    return visits.family.log_kernel(ops, seen, _over_nodes(visits.trials, effects), eta, values.get("dispersion", 1.0))


def survival_log_likelihood(
    ops: Operations, follow_up: FollowUp, values: Values, effects: list[Tensor], n_subjects: Tensor
) -> Tensor:
    """Return each subject's, given their effects, as (subjects,) or (subjects, nodes).

    Delta_i {log lambda_s(V_i) + Z_i(V_i) gamma + Z~_i(V_i) (psi o b)} - sum_m H_im r_im(b)

    If times are coarse, the braces hold the log of the last interval's cumulative hazard, and `coarse_times` the rest.
    """
    at_zero = hazard_at_zero(ops, follow_up, values)
    at_event = _over_nodes(ops.group_sum(at_zero.event_log_hazard, follow_up.event_subject, n_subjects), effects)
    hazard = _over_nodes(at_zero.exposure, effects)
    if effects and follow_up.associated_terms:
        log_frailties = []
        for position, term in enumerate(follow_up.associated_terms):
            scaled = values["psi"][position] * effects[term]
            of_rows = scaled if follow_up.has_one_row_each else scaled[follow_up.subject]
            log_frailties.append(of_rows[:, None] * _over_nodes(follow_up.design[term], effects))
            at_event = at_event + scaled * _over_nodes(follow_up.event_design[term], effects)
        hazard = hazard * ops.xp.exp(sum(log_frailties[1:], start=log_frailties[0]))
    if follow_up.ends_in_interval is not None:
        within = log_mean_survival(ops, ops.xp.exp(at_event))
        at_event = at_event + _over_nodes(follow_up.ends_in_interval, effects) * within
    # Interpolation weights can be negative, and so can their sum where the hazard is huge. It must not pass for zero.
    cumulative = ops.xp.abs(hazard.sum(axis=1))
    if follow_up.has_one_row_each:
        return at_event - cumulative
    return at_event - ops.group_sum(cumulative, follow_up.subject, n_subjects)


def _over_nodes(constant: Tensor, effects: list[Tensor]) -> Tensor:
    """Give something that is free of the effects a last axis of nodes, if they have one."""
    return constant[..., None] if any(effect.ndim == 2 for effect in effects) else constant
