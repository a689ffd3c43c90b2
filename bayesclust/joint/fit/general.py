"""The maximum likelihood estimator that takes any joint model."""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._types import Json
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.fit.penalties import cohort_as_fitted, group_sizes
from bayesclust.joint.fit.solution import DIVERGENCE_DISTANCE, Penalties, Refit, Solution, baseline_knots
from bayesclust.joint.options import FitOptions
from bayesclust.joint.predict import estimates, stratified
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint import em
from frequentist.joint import sizes as penalty_sizes
from frequentist.joint.cohort import Cohort
from frequentist.joint.jumps import Jumps
from frequentist.joint.ties import Ties
from frequentist.survival.steps import Steps

# A coefficient is infinite if its component of the divergent direction exceeds this fraction of the largest one.
DIVERGENCE_SHARE = 0.1


@dataclass(frozen=True)
class GeneralEstimator:
    """An `Estimator` by `frequentist.joint.em`."""

    encoding: JointEncoding

    def solve(self, ties: Ties, nodes: int | None) -> Solution:
        """Fit, with Louis's errors."""
        cohort = self.encoding.cohort
        maximum, sized = penalty_sizes.maximum_likelihood(cohort, ties, nodes)
        search = maximum.search
        estimate = search.at.estimate
        information = search.at.information
        exposure = search.likelihood.exposure
        jumps = exposure.jumps

        knots = baseline_knots(self.encoding, is_large=cohort.n_subjects >= em.LARGE_COHORT)
        in_covariance = jumps.last_of_each_time[knots]
        errors_by_stratum = {}
        if stratified.are_independent(cohort):
            steps = Steps(jumps.times, jumps.baseline, cohort.n_causes * cohort.n_strata)
            solves = (information.solve_jumps, information.solved_border)
            errors_by_stratum = stratified.level_errors(steps, cohort.n_strata, estimate.sizes, in_covariance, *solves)
            in_covariance = in_covariance[:0]

        assert estimate.modes is not None
        # The pseudo-subjects for delayed entry come after the real ones.
        modes = estimate.modes[: cohort.n_subjects]
        is_free = search.step.is_free
        penalties = None
        added: Array | float = 0.0
        if sized is not None:
            as_fitted = replace(cohort.at_sizes(sized.sizes), tangent=search.likelihood.cohort.tangent)
            penalties = Penalties(as_fitted, sized, penalty_sizes.complexity(search, sized))
            added = sized.added_covariance() * np.outer(is_free, is_free)
        return Solution(
            theta=estimate.theta,
            covariance=information.covariance(is_free, _level_gradients(jumps, estimate.sizes, in_covariance), added),
            knots=knots,
            errors_by_stratum=errors_by_stratum,
            jumps=jumps,
            sizes=estimate.sizes,
            effects=modes @ cohort.layout.unpack(estimate.theta).root.T,
            log_likelihood=search.at.log_likelihood if penalties is None else penalties.complexity.log_likelihood,
            converged=search.converged,
            iterations=search.iterations,
            n_nodes=search.likelihood.rule.size,
            is_definite=search.converged and information.is_definite(is_free),
            node_error=maximum.node_error,
            node_tolerance=maximum.node_tolerance,
            time_error=None if exposure.basis.is_exact else maximum.time_error,
            separated=self._infinite_coefficients(search) if search.converged else [],
            is_at_bound=~is_free[cohort.layout.phi],
            penalties=penalties,
        )

    def _infinite_coefficients(self, search: em.Search) -> list[dict[str, Json]]:
        """Return the keys of the coefficients in the divergent direction: a long last step that gains no likelihood."""
        if not search.divergent_direction.any():
            return []
        encoding = self.encoding
        keys, changes = estimates.coefficient_changes(encoding, search.at.estimate.theta, search.divergent_direction)
        markers = [marker.coding for marker in encoding.markers]
        n_causes = encoding.cohort.n_causes
        # How far a coefficient of 1 moves its standardised linear predictor.
        predictor_scale = [
            *(np.sqrt((marker.fixed.values**2).mean(axis=0)) / marker.unit for marker in markers),
            np.tile(encoding.hazard.design.values.std(axis=0), n_causes),
            np.tile(1 / encoding.association.alpha_unit, n_causes),
        ]
        moved = np.abs(changes) * np.concatenate(predictor_scale)
        return estimates.as_json(keys[moved > DIVERGENCE_SHARE * moved.max()])

    def refit(self, state: State, subjects: Array) -> Refit:
        """Fit these subjects as the fit in `state` was made."""
        return _refit(state, cohort_as_fitted(self.encoding, state).take(subjects), state.parameters["theta"])

    def refit_groups(self, state: State, subjects: Array, groups: Array) -> Refit:
        """Fit these subjects, in new `groups` (subjects, groupings). Theta keeps the fitted groups' effects."""
        encoding = self.encoding
        fitted = cohort_as_fitted(encoding, state)
        hierarchy = replace(encoding.hierarchy, n_groups=tuple((groups.max(axis=0) + 1).tolist()))
        cohort = hierarchy.spread(encoding.ungrouped.take(subjects), groups).at_sizes(fitted.sizes)
        cohort = replace(cohort, has_whole_intervals=fitted.has_whole_intervals, tangent=fitted.tangent)

        theta = state.parameters["theta"].copy()
        start = np.zeros(cohort.layout.size)
        start[~cohort.is_of_groups] = theta[~fitted.is_of_groups]
        refit = _refit(state, cohort, start)
        theta[~fitted.is_of_groups] = refit.theta[~cohort.is_of_groups]
        return replace(refit, theta=theta)

    def null_log_likelihood(self, state: State) -> float:
        """Return the maximised log-likelihood with no association. Any penalties stay at the fit's sizes."""
        cohort = cohort_as_fitted(self.encoding, state)
        ties = FitOptions.of(state).ties
        search, _ = em.refit(cohort.without_associations(), ties, state.facts.nodes)
        null = search.at.log_likelihood if search.converged else np.nan
        if not cohort.penalised:
            return null
        # The fit reports no penalised likelihood, so this is put as far below its own as the two penalised ones differ.
        full, _ = em.refit(cohort, ties, state.facts.nodes, state.parameters["theta"])
        assert state.facts.log_likelihood is not None
        return state.facts.log_likelihood + self.encoding.log_jacobian.sum() + null - full.at.log_likelihood


def _refit(state: State, cohort: Cohort, start: Array) -> Refit:
    search, time_error = penalty_sizes.refit(cohort, FitOptions.of(state).ties, state.facts.nodes, start)
    estimate = search.at.estimate
    # A curve's linear column, which comes just before its curved ones, makes up for however far those move.
    is_judged = ~cohort.is_penalised & ~np.roll(cohort.is_penalised & ~cohort.is_of_groups, -1)
    moved = (np.abs(estimate.theta - start) * is_judged)[: cohort.layout.alpha.stop].max(initial=0.0)
    diverges = search.converged and search.divergent_direction.any() and not state.facts.separated
    return Refit(
        theta=estimate.theta,
        sizes=estimate.sizes,
        converged=search.converged,
        time_error=time_error,
        has_infinite_coefficient=bool(moved > DIVERGENCE_DISTANCE or diverges),
        group_sizes=group_sizes(search.likelihood.cohort),
    )


def _level_gradients(jumps: Jumps, sizes: Array, knots: Array) -> Array:
    """Return the derivatives, in the log jumps, of the log cumulative hazard at each knot: (jumps, knots)."""
    is_included = (jumps.baseline[:, None] == jumps.baseline[knots]) & (np.arange(len(jumps))[:, None] <= knots)
    return is_included * sizes[:, None] / jumps.cumulative(sizes)[knots]
