"""The joint model's counterpart for a binary outcome with a Dirichlet-process intercept, summed over a grid.

Sampled effects pin narrow components far more tightly than a few binary visits do. That makes a funnel in which the
sampler diverges, and summing the effect out removes it.

The likelihood is that of `likelihood.py`, factorised. All subjects share the nodes b, so with y_ij the
visits, o_ij = exp(X_ij beta) and H_i the exposure, a subject's terms that depend on b are

    b sum_j y_ij - log prod_j (1 + o_ij e^b) + Delta_i psi b - H_i e^(psi b).

That takes no exponential for each visit and node, and one logarithm for several visits.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import KeptDraws, Values
from bayesclust.bayes.grid import GridCounterpart, GridData, effect_grid, logistic_resolution
from bayesclust.bayes.operations import Operations
from bayesclust.bayes.settings import Assumptions
from bayesclust.joint.coarse_times import log_mean_survival
from bayesclust.joint.counterpart import JointCounterpart, JointData
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.graph_priors import PriorCentres
from bayesclust.joint.likelihood import hazard_at_zero
from frequentist.arrays import Array, ragged_range
from frequentist.joint.data import Cohort

# So many visits share one logarithm, which is most of the cost.
BLOCK = 4
# With more visits a subject the data pin the effects anyway, and a grid would be slow.
MOST_MEAN_VISITS = 15
# The widest spacing, on the log hazard's scale, that resolves a survival likelihood.
HAZARD_RESOLUTION = 0.45
# A Dirichlet process's sd has a long upper tail, and a second run costs more than spare nodes.
PILOT_SD_MARGIN = 1.5


def suits_grid(cohort: Cohort, assumptions: Assumptions) -> bool:
    """Tell whether this is a binary outcome with few visits and one Dirichlet-process intercept."""
    marker = cohort.marker
    is_binary = marker.family.is_logistic and bool((marker.trials == 1).all())
    has_only_an_intercept = np.allclose(marker.random, 1.0)
    has_few_visits = len(marker) <= MOST_MEAN_VISITS * cohort.n_subjects
    return assumptions.random_effects == "dp" and is_binary and has_only_an_intercept and has_few_visits


@dataclass(frozen=True, kw_only=True)
class VisitBlocks:
    """Each subject's visits, in blocks of `BLOCK` places. Their last block may have empty places.

    Attributes
    ----------
    visit, is_filled : (BLOCK, blocks)
        The visit in each place, and 1 if there is one.
    subject : (blocks,)
    """

    visit: Array
    is_filled: Array
    subject: Array

    @classmethod
    def of(cls, visit_counts: Array) -> "VisitBlocks":
        """Lay out visits that are sorted by subject, of which each has so many."""
        block_counts = np.ceil(visit_counts / BLOCK).astype(int)
        first_block = np.cumsum(block_counts) - block_counts
        places = ragged_range(BLOCK * first_block, visit_counts)
        visit = np.zeros(BLOCK * block_counts.sum(), int)
        visit[places] = np.arange(len(places))
        is_filled = np.zeros(len(visit))
        is_filled[places] = 1.0
        return cls(
            visit=visit.reshape(-1, BLOCK).T,
            is_filled=is_filled.reshape(-1, BLOCK).T,
            subject=np.repeat(np.arange(len(visit_counts)), block_counts),
        )


@dataclass(frozen=True, kw_only=True)
class JointGridData(JointData, GridData):
    """The data, with each subject's number of `successes`."""

    blocks: VisitBlocks
    successes: Array


class JointGridCounterpart(JointCounterpart[JointGridData], GridCounterpart[JointGridData]):
    """The same model and priors as `SampledCounterpart`, with no sampled effects.

    The marker and the follow-up then have one density. The observed variable holds, and draws, the follow-up alone.
    """

    def __init__(self, encoding: JointEncoding, assumptions: Assumptions, centres: PriorCentres | None = None) -> None:
        super().__init__(encoding, assumptions, centres)
        assert self._pilot is not None
        marker = encoding.cohort.marker
        pilot_sd = np.sqrt(self._pilot.estimate.parameters.covariance[0, 0])
        visit_counts = np.bincount(marker.subject, minlength=encoding.cohort.n_subjects)
        self.resolution = logistic_resolution(int(visit_counts.max()))
        self.data = JointGridData(
            **vars(self.shared_data()),
            nodes=self.nodes_for(PILOT_SD_MARGIN * pilot_sd),
            blocks=VisitBlocks.of(visit_counts),
            successes=marker.sum_by_subject(marker.values),
        )

    @classmethod
    def log_likelihood(cls, ops: Operations, data: JointGridData, values: Values) -> Tensor:
        """Return each subject's log density of their marker and follow-up."""
        follow_up = data.follow_up
        nodes, weights = effect_grid(ops, data.nodes, values)
        effect = values["root"][0, 0] * nodes
        eta = data.visits.fixed @ values["beta"]
        hazard = hazard_at_zero(ops, follow_up, values)
        log_frailty = values["psi"][0] * effect if follow_up.associated_terms else np.zeros(1)
        at_nodes = _visits_at_nodes(ops, data, eta, effect) + _survival_at_nodes(
            ops, data, hazard.exposure, log_frailty
        )
        of_events = ops.group_sum(hazard.event_log_hazard, follow_up.event_subject, data.n_subjects)
        if follow_up.ends_in_interval is not None:
            last_hazard = ops.xp.exp(of_events)[:, None] * ops.xp.exp(log_frailty)[None, :]
            at_nodes = at_nodes + follow_up.ends_in_interval[:, None] * log_mean_survival(ops, last_hazard)
        of_successes = ops.group_sum(data.visits.values * eta, data.visits.subject, data.n_subjects)
        return ops.log_sum_exp(at_nodes + ops.xp.log(weights)[None, :]) + of_events + of_successes + data.log_constant

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of the effect's sd, scaled up where the hazard needs a finer grid than the visits do."""
        sd = kept["root"][:, 0, 0]
        if "psi" not in kept:
            return sd
        return sd * np.maximum(np.abs(kept["psi"][:, 0]) * self.resolution / HAZARD_RESOLUTION, 1.0)


def _visits_at_nodes(ops: Operations, data: JointGridData, eta: Tensor, effect: Tensor) -> Tensor:
    """Return b sum_j y_ij - log prod_j (1 + o_ij e^b), as (subjects, nodes). `eta` (visits,) is log o_ij."""
    blocks = data.blocks
    odds = ops.xp.exp(eta)
    odds_ratio = ops.xp.exp(effect)[None, :]
    product = 1.0
    for place in range(BLOCK):
        own_odds = odds[blocks.visit[place]] * blocks.is_filled[place]
        product = product * (1 + own_odds[:, None] * odds_ratio)
    log_products = ops.group_sum(ops.xp.log(product), blocks.subject, data.n_subjects)
    return data.successes[:, None] * effect[None, :] - log_products


def _survival_at_nodes(ops: Operations, data: JointGridData, exposure: Tensor, log_frailty: Tensor) -> Tensor:
    """Return Delta_i psi b - H_i e^(psi b), as (subjects, nodes). `log_frailty` (nodes,) is psi b."""
    subject_exposure = ops.group_sum(exposure, data.follow_up.subject, data.n_subjects)[:, 0]
    events = data.follow_up.event_design[0]
    return events[:, None] * log_frailty[None, :] - subject_exposure[:, None] * ops.xp.exp(log_frailty)[None, :]
