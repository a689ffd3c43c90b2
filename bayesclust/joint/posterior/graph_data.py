"""The data that a joint model's PyTensor graph reads."""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import (
    EFFECTS,
    GraphData,
    Values,
)
from bayesclust.bayes.operations import Operations
from bayesclust.joint.posterior import marginal
from bayesclust.joint.posterior.entry import LateEntries
from bayesclust.joint.posterior.graph_priors import JointPriorData
from bayesclust.joint.posterior.likelihood import MarkerSubmodel, SurvivalSubmodel, given_effects
from bayesclust.joint.posterior.pilot import Reparameterisation
from frequentist.arrays import Array
from frequentist.joint.rules import Rule


@dataclass(frozen=True, kw_only=True)
class JointData(GraphData):
    """The data that are needed whether the effects are sampled or summed over a grid."""

    markers: tuple[MarkerSubmodel, ...]
    follow_up: SurvivalSubmodel
    prior: JointPriorData
    n_effects: int

    def effects(self, ops: Operations, values: Values) -> Tensor:
        """Return any effects in `values`, standardised, as (effects, subjects, 1); and else zeros."""
        if EFFECTS not in values:
            return ops.xp.zeros((self.n_effects, self.follow_up.n_subjects, 1))
        return (values[EFFECTS] / self.prior.effect_unit).T[:, :, None]


@dataclass(frozen=True, kw_only=True)
class SampledData(JointData):
    """The data, with what only the counterpart that samples the effects reads.

    Attributes
    ----------
    entries, reparameterisation
        The first is None if nobody enters late, and the second if the model has no effects.
    measured, log_units
        Each marker's values in the user's units, and the log of the scale by which they are standardised.
    shape
        The numbers of subjects and of effects.
    """

    entries: LateEntries | None
    reparameterisation: Reparameterisation | None
    measured: tuple[Array, ...]
    log_units: Array
    shape: tuple[int, int]

    def log_entry_chances(self, ops: Operations, values: Values) -> Tensor:
        """Return each subject's log probability of surviving to entry, by which their likelihood is divided."""
        return 0.0 if self.entries is None else self.entries.by_subject(ops, values, self.shape[0])

    def by_quick_rule(self, rule: Rule, ops: Operations, values: Values) -> Tensor:
        """Return each subject's log-likelihood, integrating out any effects with `marginal.by_pilot_quadrature`."""
        with np.errstate(over="ignore", under="ignore"):
            if self.reparameterisation is None:
                from_time_zero = given_effects(ops, self.markers, self.follow_up, values, self.effects(ops, values))
                return from_time_zero[:, 0] - self.log_entry_chances(ops, values) + self.log_constant
            by_component = marginal.by_pilot_quadrature(
                self.markers, self.follow_up, self.reparameterisation, rule, ops, values
            )
            return ops.log_sum_exp(by_component) - self.log_entry_chances(ops, values) + self.log_constant
