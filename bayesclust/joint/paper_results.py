"""The results of the paper's joint model: what they share, and what a fit and a posterior each add."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayesclust._types import Numbers
from bayesclust.bayes.settings import Assumptions
from bayesclust.joint import estimates, estimation, separated
from bayesclust.joint.baseline import Baseline, SplineBaseline
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.marker_check import marker_checks
from bayesclust.joint.paper_baseline import TimeNodes, step_baseline
from bayesclust.joint.prediction import Predictor
from bayesclust.joint.results import JointResult
from bayesclust.joint.sd_intervals import unidentified_associations
from bayesclust.results import hypotheses
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.panels import MarkerCheck
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.quantity import Draws, Quantity, stack
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart


class PaperResult(JointResult[JointEncoding]):
    """What a fit and a posterior of the paper's model share."""

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        parts = [
            estimates.marker_coefficients(self._encoding, self._draws),
            estimates.hazard_coefficients(self._encoding, self._draws),
        ]
        if self._has_effects:
            associations = estimates.associations(self._encoding, self._draws)
            unidentified = unidentified_associations(self._encoding, self._state.facts)
            parts.append(associations.without_errors(associations.keys["term"].isin(unidentified).to_numpy()))
        return self._without_errors_where_separated(stack(parts))

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        parts = []
        if self._has_effects:
            parts.append(estimates.effect_variances(self._encoding, self._draws))
        if self._encoding.cohort.marker.family.has_dispersion:
            parts.append(estimates.residual_variance(self._encoding, self._draws))
        return parts

    def _forecaster(self, draws: Draws) -> Predictor:
        return Predictor(self._encoding, draws, self._time_nodes, self._last_intervals)

    @cached_property
    def _time_nodes(self) -> TimeNodes:
        return TimeNodes(self._encoding, self._baseline)

    def _log_ratio_at_zero(self) -> Array:
        hazard = self._encoding.hazard
        gamma = hazard.gamma_to_user(self._draws["theta"][:, self._encoding.cohort.layout.gamma])
        return (-gamma @ hazard.centre)[:, None]

    def _infinite_coefficients(self) -> separated.InfiniteDirections:
        return separated.InfiniteDirections(self._encoding)


class JointFit(PaperResult, Fit[JointEncoding]):
    """A fit of `JointModel`, made by its ``fit``. Its cumulative baseline hazard is a step function.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> fit = model.fit()
    >>> fit.method, fit.converged
    ('em', True)
    """

    @cached_property
    def _baseline(self) -> Baseline:
        return step_baseline(self._encoding, self._state)

    def _estimand(self) -> str:
        return "conditional"

    def _run_facts(self) -> dict[str, str]:
        errors = f"Louis's information, {self._state.facts['nodes']} quadrature nodes a random term"
        return self._convergence_facts() | self._error_facts(errors)

    def _likelihood_ratio(self) -> hypotheses.TestCells:
        null = estimation.null_log_likelihood(self._encoding, self._state)
        df = self._encoding.cohort.association.n_associated
        return hypotheses.likelihood_ratio(self._state.facts["log_likelihood"], null, df)

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        try:
            return Replicate(estimation.refit_resample(self._encoding, self._state, rng))
        except estimation.FailedRefitError as failure:
            return self._failed_replicate(str(failure))


class JointPosterior(PaperResult, Posterior[JointEncoding]):
    """A posterior of `JointModel`, made by its ``sample``. Its baseline hazard is smooth.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> model.sample(seed=1).method
    'posterior (normal)'
    """

    @classmethod
    def _counterpart_for(cls, encoding: JointEncoding, assumptions: Assumptions) -> "Counterpart":
        from bayesclust.joint.grid_counterpart import JointGridCounterpart, suits_grid
        from bayesclust.joint.sampled_counterpart import SampledCounterpart

        if suits_grid(encoding.cohort, assumptions):
            return JointGridCounterpart(encoding, assumptions)
        return SampledCounterpart(encoding, assumptions)

    @cached_property
    def _baseline(self) -> Baseline:
        return SplineBaseline(len(self._encoding.hazard.strata), self._state.extras["knots"])

    def _marker_checks(self, by: str | None, rng: np.random.Generator) -> list[MarkerCheck]:
        return marker_checks(
            self._sampled.counterpart, self._kept_for_replicates(), [self._encoding.encoded_marker], by, rng
        )

    def _effect_sd(self) -> Array:
        return estimates.effect_sds(self._encoding, self._draws)[:, 0]

    def _also_monitored(self) -> list[Quantity]:
        monitored = [self._average_cumulative_hazard()]
        if self._has_effects and self._encoding.cohort.association.n_associated:
            monitored.append(estimates.associations_per_sd(self._encoding, self._draws))
        return monitored
