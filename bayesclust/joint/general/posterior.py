"""The posterior of a joint model beyond the paper's."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust.bayes.settings import Assumptions
from bayesclust.joint.general import estimates
from bayesclust.joint.general.encoding import GeneralEncoding
from bayesclust.joint.general.results import GeneralResult
from bayesclust.joint.marker_check import marker_checks
from bayesclust.results.panels import MarkerCheck
from bayesclust.results.posterior import Posterior
from bayesclust.results.quantity import Quantity, crossed
from frequentist.arrays import Array
from frequentist.numerics.splines import monotone_basis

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
        """Return each baseline's cumulative hazard at a few times, at average covariates and markers."""
        encoding = self._encoding
        strata = encoding.hazard.strata
        name = "average_cumulative_hazard"
        terms = [f"{name}_{label}" for label in strata.labels] if strata.expressions else [name]
        causes = np.array(encoding.cause_keys, dtype=object)
        keys = pd.DataFrame({"cause": np.repeat(causes, len(terms)), "term": terms * len(causes)}, dtype=object)
        times = self._default_times()[::3]
        integrals, _ = monotone_basis(self._state.extras["knots"], times)
        return [self._draws.quantity(crossed(keys, "time", times), self._draws["slopes"] @ integrals.T)]
