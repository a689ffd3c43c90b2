"""All that the graph of a joint model reads."""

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
from bayesclust.joint.posterior.entry import Entries
from bayesclust.joint.posterior.graph_priors import JointPriorData
from bayesclust.joint.posterior.likelihood import FollowUp, Marker
from bayesclust.joint.posterior.pilot import Reparameterisation
from frequentist.arrays import Array
from frequentist.joint.rules import Rule


@dataclass(frozen=True, kw_only=True)
class JointData(GraphData):
    """What both counterparts' graphs read."""

    markers: tuple[Marker, ...]
    follow_up: FollowUp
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
        None if nobody enters late, and if the model has no effects.
    measured, log_units
        Each marker's values in the user's units, and the log of its standardised 1.
    shape
        The numbers of subjects and of effects.
    """

    entries: Entries | None
    reparameterisation: Reparameterisation | None
    measured: tuple[Array, ...]
    log_units: Array
    shape: tuple[int, int]

    def log_entry_chances(self, ops: Operations, values: Values) -> Tensor:
        """Return the log of what each subject's likelihood is divided by."""
        return 0.0 if self.entries is None else self.entries.by_subject(ops, values, self.shape[0])

    def by_quick_rule(self, rule: Rule, ops: Operations, values: Values) -> Tensor:
        """Return each subject's log-likelihood, with their effects integrated out where the transport puts them."""
        assert self.reparameterisation is not None
        with np.errstate(over="ignore", under="ignore"):
            from_time_zero = marginal.by_reparameterisation(
                self.markers, self.follow_up, self.reparameterisation, rule, ops, values
            )
            return from_time_zero - self.log_entry_chances(ops, values) + self.log_constant
