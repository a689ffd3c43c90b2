"""The joint model's usual counterpart, which samples each subject's effects."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from bayesclust._problems import ConvergenceWarning, FitWarning
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import KeptDraws, Values
from bayesclust.bayes.operations import TENSORS, pm, pt
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors, SamplerDefaults
from bayesclust.joint.counterpart import JointCounterpart, JointData, add_priors
from bayesclust.joint.effects_prior import log_effect_density, lower_inverse
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.likelihood import TIME_NODE_LADDER, FollowUp, given_effects, hazard_at_zero, shapes_at_time_nodes
from bayesclust.joint.transport import Transport, pilot_fit

# The time nodes are checked at so many draws. They suffice if more would move the log-likelihood's differences between
# those draws by less than this, which changes no draw's weight by more than that share.
CHECKED_DRAWS = 6
TIME_TOLERANCE = 0.02


@dataclass(frozen=True, kw_only=True)
class SampledData(JointData):
    """The data, and the coordinates in which the effects are sampled; None if the model has no effects."""

    n_subjects: int
    transport: Transport | None


class SampledCounterpart(JointCounterpart[SampledData]):
    """A joint model of any family, with normal effects, a Dirichlet process, or none."""

    def __init__(self, encoding: JointEncoding, assumptions: Assumptions) -> None:
        super().__init__(encoding, assumptions)
        cohort = encoding.cohort
        self.transport = None
        if self.effects:
            self.transport = Transport.from_pilot(cohort, pilot_fit(cohort, encoding.risk_sets))
        self.data = SampledData(**vars(self.shared_data()), n_subjects=cohort.n_subjects, transport=self.transport)

    def sampler_defaults(self) -> SamplerDefaults:
        """Sampled effects mix more slowly than a grid, and a mixture's narrow components need smaller steps."""
        if self.effects == "dp":
            return SamplerDefaults(draws=3000, target_accept=0.98)
        usual = super().sampler_defaults()
        return replace(usual, draws=2000) if self.effects else usual

    def refine(self, kept: KeptDraws) -> bool:
        """Add time nodes until they suffice at these draws, and tell whether any were added."""
        before = self.data.follow_up.n_time_nodes
        while self.data.follow_up.n_time_nodes < TIME_NODE_LADDER[-2] and self._time_error(kept) > TIME_TOLERANCE:
            self._add_time_nodes()
        return self.data.follow_up.n_time_nodes > before

    def doubts(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn if even the most time nodes do not suffice."""
        if self.data.follow_up.n_time_nodes < TIME_NODE_LADDER[-2]:
            return []
        error = self._time_error(kept)
        if error <= TIME_TOLERANCE:
            return []
        return [
            ConvergenceWarning(
                "Some subjects' hazards change too fast to be interpolated in time: finer steps would move the"
                f" log-likelihood by {error:.2g}. Use smoother random terms, or leave them out of association=."
            )
        ]

    def _add_time_nodes(self) -> None:
        """Go one rung up the ladder."""
        rung = TIME_NODE_LADDER.index(self.data.follow_up.n_time_nodes)
        self._node_shapes = shapes_at_time_nodes(self._cohort, TIME_NODE_LADDER[rung + 1])
        self.data = replace(self.data, follow_up=FollowUp.of(self._cohort, self.extras["knots"], self._node_shapes))

    def _time_error(self, kept: KeptDraws) -> float:
        """Return the range, over a few draws, of what the next rung adds to the log-likelihood."""
        if self.data.follow_up.n_time_nodes == 1:
            return 0.0
        finer = copy.copy(self)
        finer._add_time_nodes()
        gaps = []
        for number in np.linspace(0, len(kept["beta"]) - 1, CHECKED_DRAWS).astype(int):
            draw = {name: values[number] for name, values in kept.items()}
            gaps.append((finer.pointwise(draw) - self.pointwise(draw)).sum())
        return float(np.ptp(gaps))

    @classmethod
    def build(cls, data: SampledData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors, the subjects' effects and the likelihood."""
        values = add_priors(data, priors, effects)
        subject_effects = [] if data.transport is None else _add_effects(data, data.transport, values)
        hazard = hazard_at_zero(TENSORS, data.follow_up, values)
        terms = given_effects(TENSORS, data.visits, data.follow_up, hazard.exposure, values, subject_effects)
        at_events = hazard.event_log_hazard.sum() + terms.event_log_frailty.sum()
        pm.Potential("likelihood", terms.visit_log_kernel.sum() + at_events - terms.cumulative_hazard.sum())
        return values


def _add_effects(data: SampledData, transport: Transport, values: Values) -> list[Tensor]:
    """Add the subjects' effects and their prior to the model in context. Return (subjects,) for each term."""
    n_terms = data.centres.n_terms
    standard = pm.Normal("standard_effects", shape=(n_terms, data.n_subjects))
    inverse_root = lower_inverse(values["root"], n_terms)
    effects, log_jacobian = transport.effects(pt, values["beta"], inverse_root, standard)
    log_prior = log_effect_density(TENSORS, values, inverse_root, effects).sum()
    # The last term cancels the standard normal that declares the variable.
    pm.Potential("effects_prior", log_prior + log_jacobian + (standard**2).sum() / 2)
    return effects
