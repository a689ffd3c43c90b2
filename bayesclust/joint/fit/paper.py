"""The paper's MPLE and EM, as estimators of the joint model.

They take one marker of a canonical family, whose random terms enter one hazard directly. This module hands them
their arrays, and turns their parameters into the general ones. Both have the same beta and gamma, and psi is alpha.
The paper's Sigma_b is L L', and its dispersion is exp(2 phi).

A fit keeps the paper's parameters, in which Louis's information was found. Each of its draws is converted as it is
read, so its errors are exactly the paper's, even where a variance is at zero and L is not differentiable.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesclust._problems import listing
from bayesclust._types import Json
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.smooths import Smooth
from bayesclust.data.limits import LIMITS
from bayesclust.data.whitening import columns_in_direction
from bayesclust.joint.data.association_coding import RowAssociations
from bayesclust.joint.data.associations import SharedEffect
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.data.trajectories import Trajectory
from bayesclust.joint.fit.solution import DIVERGENCE_DISTANCE, Refit, Solution, baseline_knots
from bayesclust.joint.options import FitOptions
from bayesclust.joint.predict import estimates, stratified
from bayesclust.results.quantity import Draws
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint.families import CanonicalFamily
from frequentist.joint.jumps import Jumps
from frequentist.joint.paper import diagnostics, em, louis, refinement
from frequentist.joint.paper.data import Cohort, Marker, SharedEffects
from frequentist.joint.paper.mple import mple
from frequentist.joint.paper.parameters import MIN_VARIANCE, Estimate
from frequentist.joint.paper.refinement import FitResult
from frequentist.joint.paper.risk_sets import RiskSets
from frequentist.joint.paper.separation import DIRECTION_TOLERANCE, Separation
from frequentist.joint.paper.start import starting_values
from frequentist.joint.ties import Ties
from frequentist.numerics.covariance import from_triangle
from frequentist.survival.steps import Steps

# The name under which a state holds the paper's theta.
PAPER_THETA = "paper_theta"
# A cohort counts as large, and keeps fewer knots, if its subjects times its time nodes exceed this.
LARGE_SUBJECTS_BY_TIME_NODES = 20_000
# In standardised units: the random-effect variance below which it is on the boundary, and the sampling variance above
# which a coefficient is taken as infinite.
BOUNDARY_VARIANCE = 100 * MIN_VARIANCE
DIVERGENCE_VARIANCE = 400
# Quadrature needs a covariance of full rank. Smaller eigenvalues are raised to this, which is effectively zero.
NEGLIGIBLE_VARIANCE = 1e-12


def beyond_the_paper(encoding: JointEncoding) -> list[str]:
    """Return what this model has that the paper's estimators cannot take, in words."""
    cohort = encoding.cohort
    family = cohort.markers[0].family
    n_terms = cohort.markers[0].random.shape[1]
    trajectories = encoding.association.written.calls
    features = {
        "several markers": len(cohort.markers) > 1,
        listing(trajectories): bool(trajectories),
        f"family={family.name!r}": not isinstance(family, CanonicalFamily),
        "uncorrelated effects": n_terms > 1 and not cohort.is_correlated[0],
        f"{n_terms} random terms": n_terms > LIMITS["random terms"],
        "causes=": cohort.n_causes > 1,
        "follow-up after an event": encoding.course is not None,
        "delayed entry": bool(cohort.entry.any()),
        "tv()": cohort.has_time_varying_terms,
        "a penalised smooth": any(isinstance(own.curve, Smooth) for own in encoding.curves),
        f"random terms for {listing(own.name for own in encoding.groups.groupings)}": encoding.has_groups,
    }
    found = [feature for feature, is_present in features.items() if is_present]
    return found or [f"the random term {name!r}, which changes with a covariate" for name in _changing_terms(encoding)]


def _associated_terms(encoding: JointEncoding) -> list[int]:
    return [own.effect for own in encoding.association.associations if isinstance(own, SharedEffect)]


def _trajectory(encoding: JointEncoding) -> Trajectory:
    associations = encoding.cohort.associations
    assert isinstance(associations, RowAssociations)
    return associations.trajectories[0]


def _untimed_values(encoding: JointEncoding, term: int) -> Array:
    """Return a random term that does not depend on time, in each row of follow-up."""
    rows = encoding.cohort.source_row
    return _trajectory(encoding).random_term(term, rows, np.zeros(len(rows)))


def _changing_terms(encoding: JointEncoding) -> list[str]:
    """Name the terms in the hazard that are neither a function of time alone, nor constant within subjects."""
    cohort = encoding.cohort
    random = encoding.markers[0].coding.random
    names = []
    for term in _associated_terms(encoding):
        if _trajectory(encoding).is_timed(term):
            changes = len(random.uses[term]) > 1
        else:
            values = _untimed_values(encoding, term)
            changes = (values != values[cohort.first_rows][cohort.row_subject]).any()
        if changes:
            names.append(random.names[term])
    return names


def _shapes(encoding: JointEncoding, times: Array) -> Array:
    """Return the random terms as functions of time: (times, terms). The others, and those not in the hazard, are 1."""
    shapes = np.ones((len(times), encoding.cohort.layout.n_effects))
    for term in _associated_terms(encoding):
        trajectory = _trajectory(encoding)
        if trajectory.is_timed(term):
            shapes[:, term] = trajectory.random_term(term, np.zeros(len(times), int), times)
    return shapes


def paper_cohort(encoding: JointEncoding) -> Cohort:
    """Return the data of a model that is not `beyond_the_paper`, as the paper's estimators read them."""
    cohort = encoding.cohort
    terms = _associated_terms(encoding)
    factors = np.ones((cohort.n_subjects, cohort.layout.n_effects))
    for term in terms:
        if not _trajectory(encoding).is_timed(term):
            factors[:, term] = _untimed_values(encoding, term)[cohort.first_rows]
    endings = encoding.outcome
    association = SharedEffects(
        associated=np.isin(np.arange(cohort.layout.n_effects), terms),
        factors=factors,
        shapes=partial(_shapes, encoding),
        event_design=factors * _shapes(encoding, endings.time) * endings.event[:, None],
    )
    offset = cohort.offset if cohort.offset.any() else None
    return Cohort(Marker.of(cohort.markers[0]), cohort.outcome, cohort.covariates, cohort.stratum, association, offset)


def general_theta(encoding: JointEncoding, paper_theta: Array) -> Array:
    """Convert (draws, theta). Each block has the same place in both. A draw that is missing stays so."""
    layout = encoding.cohort.layout
    is_found = np.isfinite(paper_theta).all(axis=1)
    found = paper_theta[is_found]
    covariance = from_triangle(found[:, layout.root])
    shortfall = np.maximum(NEGLIGIBLE_VARIANCE - np.linalg.eigvalsh(covariance)[:, :1, None], 0.0)
    root = np.linalg.cholesky(covariance + shortfall * np.eye(layout.n_effects))
    found[:, layout.root] = root[:, *layout.root_entries]
    found[:, layout.phi] = np.log(found[:, layout.phi]) / 2
    theta = np.full(paper_theta.shape, np.nan)
    theta[is_found] = found
    return theta


def in_general_parameters(encoding: JointEncoding, draws: Draws) -> Draws:
    """Return any result's draws, with the general theta in place of any of the paper's."""
    if PAPER_THETA not in draws.arrays:
        return draws
    arrays = dict(draws.arrays)
    return replace(draws, arrays={"theta": general_theta(encoding, arrays.pop(PAPER_THETA)), **arrays})


@dataclass(frozen=True)
class PaperEstimator:
    """An `Estimator` by the paper's "mple", or by the "em" that it is compared with.

    Where a coefficient is infinite they fit the limiting cohort of `separation`.
    """

    encoding: JointEncoding
    method: str

    @cached_property
    def _whole(self) -> Cohort:
        return paper_cohort(self.encoding)

    @cached_property
    def _separation(self) -> Separation:
        return Separation.of(self._whole)

    @cached_property
    def _cohort(self) -> Cohort:
        return self._separation.limiting_cohort(self._whole)

    def solve(self, ties: Ties, nodes: int | None) -> Solution:
        """Fit under Breslow's form of ties or Efron's, with Louis's errors."""
        encoding = self.encoding
        cohort = self._cohort
        risk_sets = RiskSets(cohort, efron=ties == "efron")
        is_large = cohort.n_subjects * risk_sets.n_time_nodes > LARGE_SUBJECTS_BY_TIME_NODES
        estimator = partial(_by_maximum_likelihood if self.method == "em" else _by_mple, cohort, nodes)
        solution = refinement.solve(cohort, risk_sets, starting_values(cohort, risk_sets), estimator)
        risk_sets = solution.risk_sets
        estimate = solution.found.estimate
        maximum = solution.found.maximum
        if maximum is None:
            point = em.Point.at(cohort, risk_sets, estimate, solution.found.n_nodes)
            for_errors = em.with_best_baseline(cohort, risk_sets, point)
        else:
            point = for_errors = maximum.point

        knots = baseline_knots(encoding, is_large=is_large)
        in_covariance = risk_sets.last_of_each_time[knots]
        errors_by_stratum = {}
        if stratified.are_independent(encoding.cohort):
            errors_by_stratum = self._errors_by_stratum(risk_sets, for_errors, in_covariance)
            in_covariance = in_covariance[:0]
        observed = for_errors.evaluation.observed
        limiting = louis.covariance(risk_sets, for_errors.estimate.jumps, observed, in_covariance)
        embedding = self._embedding(len(in_covariance))
        covariance = embedding @ limiting.matrix @ embedding.T

        # As a variance falls to zero its association grows without end, so there is no maximum to converge to.
        is_on_boundary = np.linalg.eigvalsh(estimate.parameters.covariance)[0] < BOUNDARY_VARIANCE
        return Solution(
            theta=self._separation.in_full(cohort.layout.pack(estimate.parameters)),
            theta_name=PAPER_THETA,
            covariance=covariance,
            knots=knots,
            errors_by_stratum=errors_by_stratum,
            jumps=Jumps(encoding.cohort, ties),
            sizes=estimate.jumps,
            effects=estimate.modes,
            log_likelihood=point.evaluation.log_likelihood,
            converged=estimate.converged and not (is_on_boundary and cohort.association.n_associated),
            iterations=estimate.iterations,
            n_nodes=point.n_nodes,
            is_definite=limiting.is_definite,
            node_error=0.0 if maximum is None else maximum.node_error,
            node_tolerance=em.node_tolerance(point.n_nodes, cohort.n_terms),
            time_error=None if risk_sets.basis.is_exact else solution.time_error,
            separated=self._infinite_coefficients(covariance),
            is_at_bound=np.zeros(len(encoding.ancillary), bool),
        )

    def _embedding(self, n_levels: int) -> Array:
        """Return the derivative of theta, and of `n_levels` log cumulative hazards, in those of the limiting cohort."""
        layout = self._whole.layout
        return self._separation.embedding(layout.size - layout.gamma.stop + n_levels)

    def _errors_by_stratum(self, risk_sets: RiskSets, point: em.Point, knots: Array) -> dict[str, Array]:
        n_strata = self.encoding.cohort.n_strata
        steps = Steps(risk_sets.times, risk_sets.stratum, n_strata)
        observed = point.evaluation.observed
        solve = partial(louis.solve_jump_block, risk_sets, observed)
        try:
            found = stratified.level_errors(steps, n_strata, point.estimate.jumps, knots, solve, solve(observed.border))
        except np.linalg.LinAlgError:
            return {
                "sensitivity": np.full((len(knots), self._whole.layout.size), np.nan),
                "roots": np.zeros((len(knots), 0)),
            }
        return found | {"sensitivity": found["sensitivity"] @ self._embedding(0).T}

    def _infinite_coefficients(self, covariance: Array) -> list[dict[str, Json]]:
        """Return the keys of the coefficients that the data do not bound. `covariance` starts with that of theta."""
        encoding = self.encoding
        layout = self._whole.layout
        marker = encoding.markers[0].coding
        hazard = encoding.hazard
        separation = self._separation
        of_marker = _unbounded_columns(
            marker.fixed, 0.0, marker.fixed_transform, separation.marker.infinite, covariance[layout.beta, layout.beta]
        )
        of_hazard = _unbounded_columns(
            hazard.design,
            hazard.centre,
            hazard.transform,
            separation.hazard.infinite,
            covariance[layout.gamma, layout.gamma],
        )
        found = estimates.marked_keys(estimates.marker_keys, encoding, of_marker)
        found += estimates.marked_keys(estimates.hazard_keys, encoding, of_hazard)
        if not separation.hazard.is_at_limit:
            # The covariates alone tell who has each event, which leaves nothing for the effects to explain.
            found += estimates.as_json(estimates.association_keys(encoding))
        return found

    def _at(self, solution: Solution) -> Estimate:
        parameters = self._cohort.layout.unpack(self._separation.in_limit(solution.theta))
        return Estimate(parameters, solution.sizes, solution.effects, iterations=0)

    def toward_maximum_likelihood(self, solution: Solution) -> Array:
        """Return the paper's theta after one Newton step from the MPLE, on the exact likelihood."""
        cohort = self._cohort
        estimate = self._at(solution)
        risk_sets = refinement.refine(cohort, RiskSets(cohort), estimate, solution.n_nodes).risk_sets
        step = diagnostics.step_to_maximum_likelihood(cohort, risk_sets, estimate)
        return self._separation.in_full(cohort.layout.pack(estimate.parameters) + step)

    def reliability(self, solution: Solution) -> float:
        """Return the fraction of the random effects' variance that a subject's visits explain."""
        return diagnostics.reliability(self._cohort.marker, self._at(solution))

    def refit(self, state: State, subjects: Array) -> Refit:
        """Fit these subjects as the fit in `state` was made."""
        cohort = self._cohort.take(subjects)
        risk_sets = RiskSets(cohort, efron=FitOptions.of(state).ties == "efron")
        original = cohort.layout.unpack(self._separation.in_limit(state.parameters[PAPER_THETA]))
        start = replace(starting_values(cohort, risk_sets), parameters=original)
        estimator = partial(_by_em_on_fixed_nodes if self.method == "em" else _by_mple, cohort, state.facts.nodes)
        solution = refinement.solve(cohort, risk_sets, start, estimator)
        estimate = solution.found.estimate
        refitted = estimate.parameters
        changes = np.append(refitted.beta - original.beta, refitted.gamma - original.gamma)
        return Refit(
            theta=self._separation.in_full(cohort.layout.pack(refitted)),
            sizes=estimate.jumps,
            converged=estimate.converged,
            time_error=solution.time_error,
            has_infinite_coefficient=np.abs(changes).max(initial=0.0) > DIVERGENCE_DISTANCE,
        )

    def null_log_likelihood(self, state: State) -> float:
        """Return the maximised log-likelihood with no association."""
        cohort = self._cohort.without_association()
        risk_sets = RiskSets(cohort, efron=FitOptions.of(state).ties == "efron")
        start = em.Point.at(cohort, risk_sets, starting_values(cohort, risk_sets), state.facts.nodes)
        point = em.maximise(cohort, risk_sets, start)
        return point.evaluation.log_likelihood if point.estimate.converged else np.nan


def _by_mple(cohort: Cohort, nodes: int | None, risk_sets: RiskSets, start: Estimate) -> FitResult:
    return FitResult(mple(cohort, risk_sets, start), nodes or em.moderate_nodes(cohort.n_terms))


def _by_maximum_likelihood(cohort: Cohort, nodes: int | None, risk_sets: RiskSets, start: Estimate) -> FitResult:
    maximum = em.maximum_likelihood(cohort, risk_sets, start, nodes)
    return FitResult(maximum.point.estimate, maximum.point.n_nodes, maximum)


def _by_em_on_fixed_nodes(cohort: Cohort, nodes: int, risk_sets: RiskSets, start: Estimate) -> FitResult:
    """Maximise on nodes that are already known to suffice."""
    return FitResult(em.maximise(cohort, risk_sets, em.Point.at(cohort, risk_sets, start, nodes)).estimate, nodes)


def _unbounded_columns(
    design: Design, centre: Array | float, transform: Array, infinite: Array, covariance: Array
) -> Array:
    """Mark the columns that an `infinite` direction moves, or that lie in a direction of huge variance.

    The directions and the `covariance` are in the units of ``(design.values - centre) @ transform``.
    """
    spread = np.sqrt(((design.values - centre) ** 2).mean(axis=0))
    is_unbounded = np.linalg.norm(transform @ infinite, axis=1) * spread > DIRECTION_TOLERANCE
    # A coefficient can also diverge together with the random effects, which no fixed direction shows.
    variances = np.diag(covariance)
    if variances.max(initial=0.0) > DIVERGENCE_VARIANCE:
        is_unbounded |= np.isin(
            design.names, columns_in_direction(covariance[variances.argmax()], transform, spread, design.names)
        )
    return is_unbounded
