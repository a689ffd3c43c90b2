"""The maximum likelihood estimator that takes any joint model."""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._types import Json
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.fit.solution import DIVERGENCE_DISTANCE, Refit, Solution, baseline_knots
from bayesclust.joint.options import FitOptions
from bayesclust.joint.predict import estimates, stratified
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint import em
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
        maximum = em.maximum_likelihood(cohort, ties, nodes)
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
        return Solution(
            theta=estimate.theta,
            covariance=information.covariance(is_free, _level_gradients(jumps, estimate.sizes, in_covariance)),
            knots=knots,
            errors_by_stratum=errors_by_stratum,
            jumps=jumps,
            sizes=estimate.sizes,
            effects=modes @ cohort.layout.unpack(estimate.theta).root.T,
            log_likelihood=search.at.log_likelihood,
            converged=search.converged,
            iterations=search.iterations,
            n_nodes=search.likelihood.rule.size,
            is_definite=search.converged and information.is_definite(is_free),
            node_error=maximum.node_error,
            node_tolerance=maximum.node_tolerance,
            time_error=None if exposure.basis.is_exact else maximum.time_error,
            separated=self._infinite_coefficients(search) if search.converged else [],
            is_at_bound=~is_free[cohort.layout.phi],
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

    def _cohort_as_fitted(self, state: State) -> Cohort:
        """Return the cohort under a fit's own likelihood."""
        return replace(self.encoding.cohort, has_whole_intervals=FitOptions.of(state).whole_intervals)

    def refit(self, state: State, subjects: Array) -> Refit:
        """Fit these subjects as the fit in `state` was made."""
        cohort = self._cohort_as_fitted(state).take(subjects)
        original = state.parameters["theta"]
        search, time_error = em.refit(cohort, FitOptions.of(state).ties, state.facts.nodes, original)
        estimate = search.at.estimate
        moved = np.abs(estimate.theta - original)[: cohort.layout.alpha.stop].max(initial=0.0)
        diverges = search.converged and search.divergent_direction.any() and not state.facts.separated
        return Refit(
            theta=estimate.theta,
            sizes=estimate.sizes,
            converged=search.converged,
            time_error=time_error,
            has_infinite_coefficient=bool(moved > DIVERGENCE_DISTANCE or diverges),
        )

    def null_log_likelihood(self, state: State) -> float:
        """Return the maximised log-likelihood with no association."""
        cohort = self._cohort_as_fitted(state).without_associations()
        search, _ = em.refit(cohort, FitOptions.of(state).ties, state.facts.nodes)
        return search.at.log_likelihood if search.converged else np.nan


def _level_gradients(jumps: Jumps, sizes: Array, knots: Array) -> Array:
    """Return the derivatives, in the log jumps, of the log cumulative hazard at each knot: (jumps, knots)."""
    is_included = (jumps.baseline[:, None] == jumps.baseline[knots]) & (np.arange(len(jumps))[:, None] <= knots)
    return is_included * sizes[:, None] / jumps.cumulative(sizes)[knots]
