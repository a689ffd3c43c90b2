"""Each subject's likelihood with their effects integrated out, which is what LOO leaves out.

`AdaptiveQuadrature` is accurate, but too slow for thousands of draws. `by_pilot_quadrature` centres a small rule where
the pilot fit expects the effects. Its nodes move smoothly with the parameters, so a subject's error is nearly the same
at every draw, and can be estimated from a few accurate values and subtracted.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.conditional_normal import inverse_factors, log_determinants
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.effect_law import mixture_at
from bayesclust.bayes.operations import Operations
from bayesclust.joint.data.coarse_times import LastIntervals, survived_spans
from bayesclust.joint.posterior.likelihood import (
    MarkerSubmodel,
    SurvivalSubmodel,
    components,
    given_effects,
    node_times,
    pieces_of,
)
from bayesclust.joint.posterior.pilot import Reparameterisation
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.effects import Nodes, quadratures
from frequentist.joint.last_interval import Shares
from frequentist.joint.parameters import Parameters
from frequentist.joint.points import Points
from frequentist.joint.rules import Rule, rule_of

# Nodes per effect for accurate integration, by the number of effects: (normal, mixture of the first effect). With
# more effects, the numbers of Sobol points.
ACCURATE_NODES = {1: (41, 101), 2: (19, 31), 3: (9, 15), 4: (7, 9)}
ACCURATE_POINTS = (2048, 4096)
# The sizes of small rule to try in turn: nodes per effect, or else Sobol points.
QUICK_NODES = {1: (3, 5, 9, 15, 25, 41), 2: (3, 4, 6, 9, 13, 19), 3: (3, 4, 6, 9), 4: (2, 3, 4, 6)}
QUICK_POINTS = (32, 64, 128, 256, 512, 1024)


def quick_rules(n_effects: int) -> list[Rule]:
    """Return the rules for `by_pilot_quadrature`, from the smallest."""
    rules = [rule_of(size, n_effects) for size in QUICK_NODES.get(n_effects, QUICK_POINTS)]
    return rules if n_effects <= 2 else [_axial_rule(n_effects), *rules]


def _axial_rule(n_effects: int) -> Rule:
    """Return two nodes on each axis, which are the fewest that are exact up to the third moments."""
    nodes = np.sqrt(n_effects) * np.hstack([np.eye(n_effects), -np.eye(n_effects)])
    return Rule(2 * n_effects, nodes, np.full(2 * n_effects, n_effects / 2 - np.log(2 * n_effects)), None)


def lower_inverse(root: Tensor, size: int) -> Tensor:
    """Invert a lower-triangular matrix by a few products. LAPACK would start its threads, at far greater cost.

    With D the diagonal and L = D (I - N), the powers of N end in zero, and L^-1 = (I + N)(I + N^2)(I + N^4) ... D^-1.
    """
    if size == 1:
        # N is then zero, and PyTensor can rewrite its division without end.
        return 1 / root
    identity = np.eye(size)
    diagonal = (root * identity).sum(axis=1)
    power = -np.tri(size, k=-1) * root / diagonal[:, None]
    product = power + identity
    for _ in range((size - 1).bit_length() - 1):
        power = power @ power
        product = product + product @ power
    return product / diagonal[None]


def log_effect_density(ops: Operations, values: Values, standard: Tensor, n_effects: int) -> Tensor:
    """Return the log density of each subject's u = L^-1 b, (effects, subjects), less (effects / 2) log(2 pi)."""
    if "dp_sd" not in values:
        return -(standard**2).sum(axis=0) / 2
    log_weights, centres, root = components(ops, values, n_effects)
    inverse_root = lower_inverse(root, n_effects)
    points, centres = inverse_root @ standard, inverse_root @ centres
    # With the square expanded, only the product of points and centres has an entry for each pair.
    by_component = points.T @ centres + (log_weights - (centres**2).sum(axis=0) / 2)[None, :]
    return ops.log_sum_exp(by_component) - (points**2).sum(axis=0) / 2 - log_determinant(ops, root, n_effects)


def log_determinant(ops: Operations, root: Tensor, size: int) -> Tensor:
    """Return that of a triangular matrix."""
    return ops.xp.log((root * np.eye(size)).sum(axis=1)).sum()


def by_pilot_quadrature(
    markers: tuple[MarkerSubmodel, ...],
    follow_up: SurvivalSubmodel,
    reparameterisation: Reparameterisation,
    rule: Rule,
    ops: Operations,
    values: Values,
) -> Tensor:
    """Return the log mass of each subject's standardised values and follow-up from time 0, on NumPy or JAX.

    The rule is centred once for each component of the effects' law. The result is (subjects, components).
    """
    xp = ops.xp
    n_effects = len(rule.nodes)
    log_weights, centres, within = components(ops, values, n_effects)
    centres = values["root"] @ centres
    root = values["root"] @ within
    inverse_root = lower_inverse(root, n_effects)
    precision = inverse_root.T @ inverse_root
    factors = inverse_factors(ops, reparameterisation.curvature + precision[:, :, None])

    # The axes are (effects, subjects, components, nodes).
    linear = reparameterisation.linear_term(xp, values)[:, :, None] + (precision @ centres)[:, None]
    means = xp.einsum("kjn,knc->jnc", factors, xp.einsum("kjn,jnc->knc", factors, linear))
    effects = means[..., None] + xp.tensordot(factors, rule.nodes, (0, 0))[:, :, None]
    standard = xp.tensordot(inverse_root, effects - centres[:, None, :, None], 1)
    log_prior = log_weights[:, None] + rule.log_weights - (standard**2).sum(axis=0) / 2

    n_subjects = len(log_prior)
    log_likelihood = given_effects(ops, markers, follow_up, values, effects.reshape(n_effects, n_subjects, -1))
    log_volume = log_determinants(xp, factors) - log_determinant(ops, root, n_effects)
    log_mass = (log_likelihood + log_prior.reshape(n_subjects, -1)).reshape(-1, len(rule))
    return ops.log_sum_exp(log_mass).reshape(n_subjects, -1) + log_volume[:, None]


class AdaptiveQuadrature:
    """Each subject's marginal likelihood by the fit's adaptive quadrature, centred on their own mode."""

    def __init__(
        self, cohort: Cohort, follow_up: SurvivalSubmodel, is_mixture: bool, intervals: LastIntervals | None = None
    ) -> None:
        self._cohort = cohort
        self._follow_up = follow_up
        n_effects = cohort.layout.n_effects
        self._rule = rule_of(ACCURATE_NODES.get(n_effects, ACCURATE_POINTS)[is_mixture], n_effects)

        # Each row has a point at each of its time nodes, and then one for its event.
        outcome = cohort.outcome
        n_nodes = follow_up.rows.splines.shape[1]
        pieces = pieces_of(cohort, *survived_spans(outcome, intervals), n_nodes)
        point_times = np.vstack([*(node_times(*piece, n_nodes // len(pieces)) for piece in pieces), outcome.time])
        if intervals is not None:
            point_times[-1, outcome.event] = intervals.middles
        is_event = np.zeros(point_times.shape, bool)
        is_event[-1] = outcome.event
        rows = np.repeat(np.arange(len(outcome)), len(point_times))
        self._points = Points.of(cohort, rows, point_times.T.ravel(), is_event.T.ravel())
        if intervals is not None:
            shares = Shares(survived=np.zeros(len(rows)), failing=self._points.events.sum(axis=1))
            self._points = replace(self._points, shares=shares)

    def _quadratures(self, parameters: Parameters, values: Values) -> Iterator[Nodes]:
        """Yield the nodes of one batch of subjects after another."""
        cohort = self._cohort
        follow_up = self._follow_up
        by_point = np.pad(follow_up.rows.baseline(values["slopes"]), [(0, 0), (0, 1), (0, 0)])
        if follow_up.events_are_intervals:
            by_point[:, -1, cohort.outcome.event] = follow_up.events.baseline(values["slopes"])[:, 0]
        exposure = by_point.T.reshape(-1, cohort.n_causes)
        for nodes in quadratures(cohort, self._points, exposure, parameters, self._rule):
            yield mixture_at(values).reweighted(nodes, self._rule) if "dp_sd" in values else nodes

    def log_likelihood(self, parameters: Parameters, values: Values) -> Array:
        """Return (subjects,), at one draw, given both as `parameters` and as PyMC's `values`."""
        follow_up = self._follow_up
        found = np.empty(self._cohort.n_subjects)
        for nodes in self._quadratures(parameters, values):
            found[nodes.batch.subjects] = nodes.log_likelihood
        at_events = (follow_up.is_cause * follow_up.events.baseline(values["slopes"])[:, 0]).sum(axis=0)
        np.add.at(found, follow_up.events.subject, np.log(at_events))
        return found
