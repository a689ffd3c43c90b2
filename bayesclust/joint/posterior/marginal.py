"""Each subject's likelihood with their effects integrated out, which is what LOO leaves out.

`AboutModes` is accurate, and too slow for thousands of draws. `by_reparameterisation` puts a small rule where the pilot
fit expects the effects. Its nodes move smoothly with the parameters, so a subject's error is nearly the same at every
draw, and a few accurate values remove it.
"""

from dataclasses import replace

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.conditional_normal import inverse_factors, log_determinants, times
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.joint.data.coarse_times import LastIntervals, survived_spans
from bayesclust.joint.posterior.likelihood import FollowUp, Marker, given_effects, log_mixture_density, node_times
from bayesclust.joint.posterior.pilot import Reparameterisation
from frequentist.arrays import Array, log_sum_exp
from frequentist.joint.cohort import Cohort
from frequentist.joint.effects import quadratures
from frequentist.joint.last_interval import Shares
from frequentist.joint.parameters import Parameters
from frequentist.joint.points import Points
from frequentist.joint.rules import Rule, rule_of

# By the number of effects, the nodes for each that are accurate for a normal law, and for a mixture. Beyond, points.
ACCURATE_NODES = {1: (41, 101), 2: (19, 31), 3: (9, 15), 4: (7, 9)}
ACCURATE_POINTS = (2048, 4096)
# The small rules to try in turn, in the same way.
QUICK_NODES = {1: (3, 5, 9, 15, 25, 41), 2: (3, 4, 6, 9, 13, 19), 3: (3, 4, 6, 9), 4: (2, 3, 4, 6)}
QUICK_POINTS = (32, 64, 128, 256, 512, 1024)


def quick_rules(n_effects: int) -> list[Rule]:
    """Return the rules for `by_reparameterisation`, from the smallest."""
    rules = [rule_of(size, n_effects) for size in QUICK_NODES.get(n_effects, QUICK_POINTS)]
    return rules if n_effects <= 2 else [_axial_rule(n_effects), *rules]


def _axial_rule(n_effects: int) -> Rule:
    """Return two nodes on each axis, which are the fewest that are exact up to the third moments."""
    nodes = np.sqrt(n_effects) * np.hstack([np.eye(n_effects), -np.eye(n_effects)])
    return Rule(2 * n_effects, nodes, np.full(2 * n_effects, n_effects / 2 - np.log(2 * n_effects)), None)


def lower_inverse(root: Tensor, size: int) -> Tensor:
    """Invert a lower-triangular matrix by a few products. LAPACK would wake its threads, at far greater cost.

    With D the diagonal and L = D (I - N), the powers of N end in zero, and L^-1 = (I + N)(I + N^2)(I + N^4) ... D^-1.
    """
    identity = np.eye(size)
    diagonal = (root * identity).sum(axis=1)
    power = -np.tri(size, k=-1) * root / diagonal[:, None]
    product = power + identity
    for _ in range((size - 1).bit_length() - 1):
        power = power @ power
        product = product + product @ power
    return product / diagonal[None]


def log_effect_density(ops: Operations, values: Values, standard: Tensor) -> Tensor:
    """Return the log density of u = L^-1 b, less (effects / 2) log(2 pi). The first axis, of effects, is summed."""
    log_density = -(standard**2).sum(axis=0) / 2
    if "dp_sd" in values:
        log_density = log_density + _log_mixture_ratio(ops, values, standard[0])
    return log_density


def _log_mixture_ratio(ops: Operations, values: Values, first: Tensor) -> Tensor:
    return log_mixture_density(ops, values, first) + first**2 / 2


def by_reparameterisation(
    markers: tuple[Marker, ...],
    follow_up: FollowUp,
    reparameterisation: Reparameterisation,
    rule: Rule,
    ops: Operations,
    values: Values,
) -> Tensor:
    """Return each subject's log density of their standardised values and follow-up from time 0, on NumPy or JAX."""
    xp = ops.xp
    inverse_root = lower_inverse(values["root"], len(rule.nodes))
    factors = inverse_factors(ops, reparameterisation.curvature + (inverse_root.T @ inverse_root)[:, :, None])
    means = xp.einsum("kjn,kn->jn", factors, times(factors, reparameterisation.linear_term(xp, values)))
    effects = means[:, :, None] + xp.tensordot(factors, rule.nodes, (0, 0))
    log_prior = log_effect_density(ops, values, xp.tensordot(inverse_root, effects, 1))
    log_volume = log_determinants(xp, factors) - xp.log(xp.diag(values["root"])).sum()
    log_mass = given_effects(ops, markers, follow_up, values, effects) + log_prior + rule.log_weights
    return ops.log_sum_exp(log_mass) + log_volume


class AboutModes:
    """The same by the maximum likelihood fit's quadrature, about each subject's own mode."""

    def __init__(
        self, cohort: Cohort, follow_up: FollowUp, is_mixture: bool, intervals: LastIntervals | None = None
    ) -> None:
        self._cohort = cohort
        self._follow_up = follow_up
        n_effects = cohort.layout.n_effects
        self._rule = rule_of(ACCURATE_NODES.get(n_effects, ACCURATE_POINTS)[is_mixture], n_effects)

        # Each row has a point at each of its time nodes, and then one for its event.
        outcome = cohort.outcome
        at_nodes = node_times(*survived_spans(outcome, intervals), follow_up.rows.splines.shape[1])
        point_times = np.vstack([at_nodes, outcome.time])
        if intervals is not None:
            point_times[-1, outcome.event] = intervals.middles
        is_event = np.zeros(point_times.shape, bool)
        is_event[-1] = outcome.event
        rows = np.repeat(np.arange(len(outcome)), len(point_times))
        self._points = Points.of(cohort, rows, point_times.T.ravel(), is_event.T.ravel())
        if intervals is not None:
            shares = Shares(survived=np.zeros(len(rows)), failing=self._points.events.sum(axis=1))
            self._points = replace(self._points, shares=shares)

    def log_likelihood(self, parameters: Parameters, values: Values) -> Array:
        """Return (subjects,), at one draw that is given in both forms."""
        cohort = self._cohort
        follow_up = self._follow_up
        by_point = np.pad(follow_up.rows.baseline(values["slopes"]), [(0, 0), (0, 1), (0, 0)])
        of_events = follow_up.events.baseline(values["slopes"])[:, 0]
        if follow_up.events_are_intervals:
            by_point[:, -1, cohort.outcome.event] = of_events
        exposure = by_point.T.reshape(-1, cohort.n_causes)
        found = np.empty(cohort.n_subjects)
        for nodes in quadratures(cohort, self._points, exposure, parameters, self._rule):
            log_mass = nodes.log_mass
            if "dp_sd" in values:
                log_mass = log_mass + _log_mixture_ratio(NUMBERS, values, nodes.u[:, 0])
            found[nodes.batch.subjects] = log_sum_exp(log_mass)
        at_events = (follow_up.is_cause * of_events).sum(axis=0)
        found[follow_up.events.subject] += np.log(at_events)
        return found
