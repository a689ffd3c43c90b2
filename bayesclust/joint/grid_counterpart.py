"""The joint model's counterpart for a binary outcome with a Dirichlet-process intercept, summed over a grid.

Sampled effects pin narrow components far more tightly than a few binary visits do. That makes a funnel in which the
sampler diverges, and summing the effect out removes it.
"""

from typing import Any

import numpy as np

from bayesclust.bayes.operations import TENSORS, pm, pt
from bayesclust.joint.counterpart import JointCounterpart
from bayesclust.models import priors
from bayesclust.models.counterpart import GridCounterpart, logistic_resolution
from frequentist.arrays import Array, ragged_range
from frequentist.joint.data import Cohort, RiskSets
from frequentist.joint.families import FAMILIES

# So many visits share one logarithm, which is most of the cost.
BLOCK = 4
# With more visits a subject the data pin the effects anyway, and a grid would be slow.
MOST_MEAN_VISITS = 15
# The widest spacing, on the log hazard's scale, that resolves a survival likelihood.
HAZARD_RESOLUTION = 0.45


def suits_grid(cohort: Cohort, options: dict[str, Any]) -> bool:
    """Tell whether this is a binary outcome with few visits and one Dirichlet-process intercept."""
    return (
        options["random_effects"] == "dp"
        and cohort.family.moments is FAMILIES["bernoulli"].moments
        and bool((cohort.trials == 1).all() and np.allclose(cohort.random, 1.0))
        and len(cohort.subject) <= MOST_MEAN_VISITS * cohort.n_subjects
    )


class JointGridCounterpart(JointCounterpart, GridCounterpart):
    """The same model and priors as its parent's, with no sampled effects."""

    def __init__(self, cohort: Cohort, risk_sets: RiskSets, outcome_unit: float, options: dict[str, Any]) -> None:
        super().__init__(cohort, risk_sets, outcome_unit, options)
        n, visits = cohort.n_subjects, np.bincount(cohort.subject, minlength=cohort.n_subjects)
        blocks = -(-visits // BLOCK)
        slots = ragged_range(BLOCK * (np.cumsum(blocks) - blocks), visits)
        members, present = np.zeros(BLOCK * blocks.sum(), int), np.zeros(BLOCK * blocks.sum())
        members[slots], present[slots] = np.arange(len(slots)), 1.0
        self.data |= {
            "members": members.reshape(-1, BLOCK).T,
            "present": present.reshape(-1, BLOCK).T,
            "block_subject": np.repeat(np.arange(n), blocks),
            "successes": np.bincount(cohort.subject, cohort.outcome, n),
            "n_subjects": np.array(n),
        }
        self.structure["subjects"] = None
        # A Dirichlet process's sd has a long upper tail, and a second run costs more than spare nodes.
        self._lay_grid(logistic_resolution(visits.max()), 1.5 * np.sqrt(self._pilot.covariance[0, 0]))

    def sampler_defaults(self) -> dict[str, Any]:
        """Return the defaults of the other models that use a grid."""
        return GridCounterpart.sampler_defaults(self)

    def build(self, data: dict[str, Any], scales: dict[str, Any]) -> dict[str, Any]:
        """Add the priors and the likelihood."""
        kept, n = self._priors(data, scales), data["n_subjects"]
        nodes, weights = priors.effect_grid(TENSORS, data["nodes"], kept)
        effect, eta = kept["root"][0, 0] * nodes, data["fixed"] @ kept["beta"]
        odds, frailty, product = pt.exp(eta), pt.exp(effect)[None, :], 1.0
        for slot in range(BLOCK):
            product = product * (1 + (odds[data["members"][slot]] * data["present"][slot])[:, None] * frailty)
        exposure, total = self._baseline_terms(data, kept)
        cumulative = TENSORS.group_sum(exposure, data["row_subject"], n)[:, 0]
        log_risk = kept["psi"][0] * effect if "psi" in kept else pt.zeros(1)
        given = (
            data["successes"][:, None] * effect[None, :]
            - TENSORS.group_sum(pt.log(product), data["block_subject"], n)
            + data["event_design"][0][:, None] * log_risk[None, :]
            - cumulative[:, None] * pt.exp(log_risk)[None, :]
        )
        marginal = TENSORS.log_sum_exp(given + pt.log(weights)[None, :])
        pm.Potential("likelihood", total + data["outcome"] @ eta + marginal.sum())
        return kept

    def _grid_sd(self, kept: dict[str, Array]) -> Array:
        in_hazard = np.abs(kept["psi"][:, 0]) * self._resolution / HAZARD_RESOLUTION if "psi" in kept else 0.0
        return kept["root"][:, 0, 0] * np.maximum(in_hazard, 1.0)
