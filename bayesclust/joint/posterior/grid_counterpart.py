"""The joint model's counterpart for a binary outcome with a Dirichlet-process intercept, summed over a grid.

Sampled effects constrain narrow mixture components far more than a few binary visits do. That makes a funnel in which
the sampler diverges, and summing the effect out removes it.

The likelihood is that of `likelihood.py`, factorised. All subjects share the nodes b. So with y_ij the visits, o_ij
their odds at b = 0, and H_ic the cumulative hazard of the cause c at b = 0, a subject's terms that depend on b are

    b sum_j y_ij - log prod_j (1 + o_ij e^b) + sum_c {Delta_ic alpha_c b - H_ic e^(alpha_c b)}.

That takes no exponential for each visit and node, and one logarithm for several visits.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import KeptDraws, Values
from bayesclust.bayes.grid import GridCounterpart, GridData, effect_grid, logistic_resolution
from bayesclust.bayes.operations import Operations
from bayesclust.bayes.settings import Assumptions
from bayesclust.joint.data.coarse_times import log_mean_survival
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.posterior.counterpart import JointCounterpart
from bayesclust.joint.posterior.graph_data import JointData
from bayesclust.joint.posterior.likelihood import SurvivalSubmodel
from bayesclust.joint.posterior.prior_terms import PriorCentres
from frequentist.arrays import Array, ragged_range
from frequentist.joint.families import CanonicalFamily

# Number of visits whose terms are multiplied before one logarithm is taken. Logarithms are most of the cost.
BLOCK = 4
# With more visits per subject the data determine the effects well, and a grid would be slow.
MOST_MEAN_VISITS = 15
# The widest spacing, on the log hazard's scale, that resolves a survival likelihood.
HAZARD_RESOLUTION = 0.45
# The grid is sized for this multiple of the pilot fit's sd. A Dirichlet process's sd has a long upper tail, and a
# second run costs more than spare nodes.
PILOT_SD_MARGIN = 1.5


def suits_grid(encoding: JointEncoding, assumptions: Assumptions) -> bool:
    """Tell whether this is one binary marker with few visits, whose one Dirichlet-process intercept is shared."""
    cohort = encoding.cohort
    visits = cohort.markers[0]
    family = visits.family
    is_binary = isinstance(family, CanonicalFamily) and family.is_logistic and bool((visits.trials == 1).all())
    has_only_an_intercept = cohort.layout.n_effects == 1 and np.allclose(visits.random, 1.0)
    has_few_visits = len(visits) <= MOST_MEAN_VISITS * cohort.n_subjects
    has_plain_hazard = not encoding.association.written.calls and not cohort.entry.any()
    has_plain_hazard &= not cohort.has_time_varying_terms and not encoding.has_groups
    is_mixture = assumptions.random_effects == "dp"
    return is_mixture and is_binary and has_only_an_intercept and has_few_visits and has_plain_hazard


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
        """Lay out visits that are sorted by subject, given each subject's number of visits."""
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
        cohort = encoding.cohort
        (visits,) = cohort.markers
        visit_counts = np.bincount(visits.subject, minlength=cohort.n_subjects)
        self.resolution = logistic_resolution(int(visit_counts.max()))
        self.data = JointGridData(
            **vars(self._shared_data(SurvivalSubmodel.of(cohort, self._knots, 1, self._intervals))),
            nodes=self.nodes_for(PILOT_SD_MARGIN * abs(self._pilot.parameters.root[0, 0])),
            blocks=VisitBlocks.of(visit_counts),
            successes=visits.sum_by_subject(visits.values),
        )

    @classmethod
    def log_likelihood(cls, ops: Operations, data: JointGridData, values: Values) -> Tensor:
        """Return each subject's log density of their marker and follow-up."""
        (marker,) = data.markers
        n_subjects = data.follow_up.n_subjects
        nodes, weights = effect_grid(ops, data.nodes, values)
        effect = values["root"][0, 0] * nodes
        no_effects = ops.xp.zeros((1, n_subjects, 1))
        eta = marker.eta(values, no_effects)[:, 0]
        at_nodes = _visits_at_nodes(ops, data, eta, effect) + _follow_up_at_nodes(ops, data, values, effect)
        of_successes = ops.group_sum(marker.values * eta, marker.subject, n_subjects)
        return ops.log_sum_exp(at_nodes + ops.xp.log(weights)[None, :]) + of_successes + data.log_constant

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of the effect's sd, scaled up where the hazard needs a finer grid than the visits do."""
        sd = kept["root"][:, 0, 0]
        if "alpha" not in kept:
            return sd
        return sd * np.maximum(np.abs(kept["alpha"]).max(axis=(1, 2)) * self.resolution / HAZARD_RESOLUTION, 1.0)


def _visits_at_nodes(ops: Operations, data: JointGridData, eta: Tensor, effect: Tensor) -> Tensor:
    """Return b sum_j y_ij - log prod_j (1 + o_ij e^b), as (subjects, nodes). `eta` (visits,) is log o_ij."""
    blocks = data.blocks
    odds = ops.xp.exp(eta)
    odds_ratio = ops.xp.exp(effect)[None, :]
    product = 1.0
    for place in range(BLOCK):
        own_odds = odds[blocks.visit[place]] * blocks.is_filled[place]
        product = product * (1 + own_odds[:, None] * odds_ratio)
    log_products = ops.group_sum(ops.xp.log(product), blocks.subject, data.follow_up.n_subjects)
    return data.successes[:, None] * effect[None, :] - log_products


def _follow_up_at_nodes(ops: Operations, data: JointGridData, values: Values, effect: Tensor) -> Tensor:
    """Return each subject's log-likelihood of their follow-up, as (subjects, nodes or 1). `effect` (nodes,) is b."""
    follow_up = data.follow_up
    events = follow_up.events
    n_subjects = data.follow_up.n_subjects
    no_effects = ops.xp.zeros((1, n_subjects, 1))
    # (causes, nodes): alpha_c b.
    log_frailty = values["alpha"] * effect[None, :] if "alpha" in values else np.zeros((events.n_causes, 1))
    frailty = ops.xp.exp(log_frailty)

    by_row = follow_up.rows.cumulative_hazard(ops, values, no_effects)[:, :, 0]
    cumulative = ops.group_sum(by_row.T, follow_up.rows.subject, n_subjects) @ frailty
    log_hazard = follow_up.log_hazard_at_events(ops, values, no_effects)[:, :, 0]
    at_events = (follow_up.is_cause * log_hazard).sum(axis=0)[:, None] + follow_up.is_cause.T @ log_frailty
    if follow_up.events_are_intervals:
        at_events = at_events + log_mean_survival(ops, ops.xp.exp(log_hazard).T @ frailty)
    return ops.group_sum(at_events, events.subject, n_subjects) - cumulative
