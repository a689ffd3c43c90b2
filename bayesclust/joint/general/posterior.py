"""The posterior of a joint model beyond the paper's."""

from typing import TYPE_CHECKING

import numpy as np

from bayesclust.bayes.settings import Assumptions
from bayesclust.joint.general import estimates
from bayesclust.joint.general.encoding import GeneralEncoding
from bayesclust.joint.general.results import GeneralResult
from bayesclust.joint.marker_check import marker_checks
from bayesclust.results.panels import MarkerCheck
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.quantity import Quantity
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart


class GeneralPosterior(GeneralResult, Posterior[GeneralEncoding]):
    """A posterior of a general joint model, made by its ``sample``. Its baseline hazards are smooth.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.JointModel("log_bili ~ time + (1 + time | id)", bc.datasets.pbcseq(),
    ...                       "Surv(time, status) ~ age + value(log_bili)", bc.datasets.pbc(),
    ...                       visit_time="time", family="normal")
    >>> model.sample(seed=1).summary().query("part == 'association'")["term"].tolist()
    ['value(log_bili)']
    """

    @classmethod
    def _counterpart_for(cls, encoding: GeneralEncoding, assumptions: Assumptions) -> "Counterpart":
        from bayesclust.joint.general.counterpart import GeneralCounterpart

        return GeneralCounterpart(encoding, assumptions)

    def _marker_checks(self, by: str | None, rng: np.random.Generator) -> list[MarkerCheck]:
        return marker_checks(self._sampled.counterpart, self._kept_for_replicates(), self._encoding.markers, by, rng)

    def _effect_sd(self) -> Array:
        return estimates.effect_sds(self._encoding, self._draws).natural()[:, 0]

    def _also_monitored(self) -> list[Quantity]:
        return [self._average_cumulative_hazard()]
