"""A posterior of the joint model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayesclust.bayes.settings import Assumptions
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.fit.paper import in_general_parameters
from bayesclust.joint.posterior.marker_check import marker_checks, observed_markers
from bayesclust.joint.predict import estimates
from bayesclust.joint.predict.baseline import Baseline, SplineBaseline
from bayesclust.joint.result import JointResult
from bayesclust.results.files.record import Record
from bayesclust.results.panels import MarkerCheck
from bayesclust.results.posterior.replicates import Observed
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.quantity import Quantity
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart


class JointPosterior(JointResult, Posterior[JointEncoding]):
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
        from bayesclust.joint.posterior.grid_counterpart import JointGridCounterpart, suits_grid
        from bayesclust.joint.posterior.sampled_counterpart import SampledCounterpart

        if suits_grid(encoding, assumptions):
            return JointGridCounterpart(encoding, assumptions)
        return SampledCounterpart(encoding, assumptions)

    @classmethod
    def _restored(cls, encoding: JointEncoding, record: Record) -> Self:
        parameters = in_general_parameters(encoding, record.state.draws()).arrays
        return super()._restored(encoding, replace(record, state=replace(record.state, parameters=parameters)))

    @cached_property
    def _baseline(self) -> Baseline:
        cohort = self._encoding.cohort
        return SplineBaseline(cohort.n_causes * cohort.n_strata, self._state.knots)

    def _marker_checks(self, by: str | None, time_label: str | None, rng: np.random.Generator) -> list[MarkerCheck]:
        kept = self._kept_for_replicates()
        return marker_checks(self._sampled.counterpart, kept, self._encoding.markers, by, time_label, rng)

    def _observed_markers(self) -> list[Observed]:
        return observed_markers(self._encoding)

    @property
    def _owners_of_effects(self) -> pd.Index:
        return self._encoding.subject_index.rename("subject")

    def _effect_sd(self) -> Array:
        return estimates.effect_sds(self._encoding, self._draws).natural()[:, 0]

    def _effect_loadings(self) -> tuple[pd.DataFrame, Array]:
        encoding = self._encoding
        keys = pd.DataFrame(estimates.effect_names(encoding), columns=["marker", "term"])
        return keys, encoding.effect_unit[:, None] * encoding.cohort.layout.unpack(self._draws["theta"]).root

    def _also_monitored(self) -> list[Quantity]:
        monitored = [self._average_cumulative_hazard()]
        if self._has_effects:
            monitored.append(estimates.associations_per_sd(self._encoding, self._draws))
        return monitored
