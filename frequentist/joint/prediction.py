"""Dynamic prediction for subjects who are known to be alive at a landmark. This is not from the paper."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.data import Cohort
from frequentist.joint.effects import ConditionalEffects, Nodes, NormalMixture, working_rule
from frequentist.joint.families import LARGEST_LOG_RATE, Family
from frequentist.joint.parameters import Parameters


def sum_of_first(steps: Array, position: Array) -> Array:
    """Add up the first `position` rows of `steps` (jumps, columns). A fraction takes that share of the next row.

    The result has the shape of `position`, and then the columns.
    """
    padded = np.vstack([steps, np.zeros(steps.shape[1])])
    before = np.cumsum(padded, axis=0) - padded
    whole = position.astype(int)
    return before[whole] + (position - whole)[..., None] * padded[whole]


@dataclass(frozen=True)
class Clock:
    """Where rows of follow-up lie among the baseline's jumps, counted over all strata.

    Attributes
    ----------
    opened : (rows,)
        The jumps that have passed when each row starts.
    reached : (rows, times)
        Those that have passed by each of its subject's times, or by its own end if that is sooner.
    node_weights, node_shapes
        The jumps' time basis, as in `RiskSets`.
    """

    opened: Array
    reached: Array
    node_weights: Array
    node_shapes: Array

    def exposure(self, cohort: Cohort, gamma: Array, jumps: Array) -> Array:
        """Return H_im(t), the exposure up to each time, as (subjects, times, time nodes)."""
        positions = np.column_stack([self.opened, self.reached])
        cumulative = sum_of_first(self.node_weights * jumps[:, None], positions)
        baseline = cumulative[:, 1:] - cumulative[:, :1]
        relative_risk = np.exp(cohort.covariates @ gamma)
        return cohort.sum_by_subject(baseline * relative_risk[:, None, None])


@dataclass(frozen=True)
class Forecast:
    """What one value of the parameters says of subjects, given their visits and survival up to a landmark s.

    Attributes
    ----------
    nodes
        The law of their effects, over which every expectation below is taken.
    modes : (subjects, terms)
    exposure : (subjects, 1 + times, time nodes)
        Up to the landmark, and then up to each later time.
    """

    parameters: Parameters
    nodes: Nodes
    modes: Array
    exposure: Array

    def survival(self) -> Array:
        """Return P(T > t | history) = E[exp{-sum_m r_im(b) (H_im(t) - H_im(s))}], as (subjects, times)."""
        after_landmark = self.exposure[:, 1:] - self.exposure[:, :1]
        cumulative_hazard = np.maximum(self.nodes.frailty @ after_landmark.swapaxes(1, 2), 0.0)
        # Averaging the risks gives exactly 1 at the landmark, however the weights round.
        return 1 + self.nodes.mean(np.expm1(-cumulative_hazard))

    def marker_mean(self, family: Family, fixed: Array, random: Array) -> Array:
        """Return E[B'(X beta + X~ b)], as (subjects, times), for designs of (subjects, times, columns)."""
        eta = (fixed @ self.parameters.beta)[:, None] + self.nodes.effects @ random.swapaxes(1, 2)
        return self.nodes.mean(family.moments(eta).mean)

    def expected_events(self) -> Array:
        """Return E[sum_m H_im(s) r_im(b)], the cumulative hazard up to the landmark, as (subjects,)."""
        return (self.nodes.mean(self.nodes.frailty) * self.exposure[:, 0]).sum(axis=1)


def forecast(
    cohort: Cohort, clock: Clock, parameters: Parameters, jumps: Array, mixture: NormalMixture | None, start: Array
) -> Forecast:
    """Condition on the history up to the clock's first time. The modes are sought from `start` (subjects, terms)."""
    exposure = clock.exposure(cohort, parameters.gamma, jumps)
    conditional = ConditionalEffects.of(cohort, parameters, exposure[:, 0], clock.node_shapes)
    laplace = conditional.laplace(start)
    rule = working_rule(cohort.n_terms, for_mixture=mixture is not None)
    return Forecast(parameters, conditional.integrate(laplace, rule, mixture), laplace.modes, exposure)


def risk_given_effects(cohort: Cohort, clock: Clock, parameters: Parameters, jumps: Array, effects: Array) -> Array:
    """Return P(T <= t | b) = 1 - exp{-sum_m H_im(t) r_im(b)}: from (subjects, terms) to (subjects, times)."""
    association = cohort.association
    scaled_effects = effects * association.psi_by_term(parameters.psi)
    log_frailty = np.einsum("nma,na->nm", association.design(clock.node_shapes), scaled_effects)
    frailty = np.exp(np.minimum(log_frailty, LARGEST_LOG_RATE))
    cumulative_hazard = np.einsum("ntm,nm->nt", clock.exposure(cohort, parameters.gamma, jumps), frailty)
    return -np.expm1(-np.maximum(cumulative_hazard, 0.0))
