"""Dynamic prediction for subjects who are known to be alive at a landmark. This is not from the paper."""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, Span
from frequentist.joint.data import Cohort
from frequentist.joint.effects import ConditionalEffects, Nodes, NormalMixture, Rule
from frequentist.joint.families import LARGEST_LOG_RATE, CanonicalFamily
from frequentist.joint.parameters import Parameters


def sum_of_first(steps: Array, position: Array) -> Array:
    """Add up the first `position` rows of `steps` (jumps, columns). A fraction takes that share of the next row.

    The result has the shape of `position`, and then the columns.
    """
    padded = np.vstack([steps, np.zeros(steps.shape[1])])
    before = np.cumsum(padded, axis=0) - padded
    whole = position.astype(int)
    total = before.take(whole, axis=0)
    fraction = position - whole
    if fraction.any():
        total += fraction[..., None] * padded.take(whole, axis=0)
    return total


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

    def to_first_time(self) -> "Clock":
        """Return the clock without its later times."""
        return replace(self, reached=self.reached[:, :1])

    def from_first_time(self) -> "Clock":
        """Return the clock that opens at its first time, and has only the later ones."""
        return replace(self, opened=self.reached[:, 0], reached=self.reached[:, 1:])

    def nodes_in_use(self) -> Span:
        """Return a run of time nodes that holds all those with any weight in these rows' follow-up."""
        first = np.minimum(self.opened, self.reached.min(axis=1, initial=len(self.node_weights)))
        last = np.maximum(self.opened, self.reached.max(axis=1, initial=0))
        n_places = len(self.node_weights) + 1
        starts = np.bincount(np.floor(first).astype(int), minlength=n_places)
        ends = np.bincount(np.ceil(last).astype(int), minlength=n_places)
        is_passed = np.cumsum(starts - ends)[:-1] > 0
        used = np.flatnonzero(self.node_weights[is_passed].any(axis=0))
        return slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)

    def on_nodes(self, nodes: Span) -> "Clock":
        """Return the clock with only these time nodes."""
        return replace(self, node_weights=self.node_weights[:, nodes], node_shapes=self.node_shapes[nodes])

    def exposure_by_row(self, cohort: Cohort, gamma: Array, jumps: Array) -> Array:
        """Return each row's share of the exposure up to each time, as (rows, times, time nodes)."""
        positions = np.column_stack([self.opened, self.reached])
        cumulative = sum_of_first(self.node_weights * jumps[:, None], positions)
        baseline = cumulative[:, 1:] - cumulative[:, :1]
        baseline *= np.exp(cohort.covariates @ gamma)[:, None, None]
        return baseline

    def exposure(self, cohort: Cohort, gamma: Array, jumps: Array) -> Array:
        """Return H_im(t), the exposure up to each time, as (subjects, times, time nodes)."""
        return by_subject(cohort, self.exposure_by_row(cohort, gamma, jumps))


def by_subject(cohort: Cohort, by_row: Array) -> Array:
    """Add up (rows, ...) to (subjects, ...), with no copy if each subject has one row."""
    return by_row if len(by_row) == cohort.n_subjects else cohort.sum_by_subject(by_row)


@dataclass(frozen=True)
class Forecast:
    """What one value of the parameters says of subjects, given their visits and survival up to a landmark s.

    Attributes
    ----------
    conditional, nodes
        The law of their effects, and the same as a discrete law, over which every expectation below is taken.
    modes : (subjects, terms)
    exposure : (subjects, time nodes)
        H_im(s).
    window
        The time nodes that any subject's hazard rests on after the landmark. The others are left out of the work.
    later_by_row : (rows, times, window's nodes)
        Each row's share of H_im(t) - H_im(s).
    later_exposure : (subjects, times, window's nodes)
        H_im(t) - H_im(s).
    """

    conditional: ConditionalEffects
    nodes: Nodes
    modes: Array
    exposure: Array
    window: Span
    later_by_row: Array
    later_exposure: Array

    @property
    def parameters(self) -> Parameters:
        """The value of the parameters."""
        return self.conditional.parameters

    def average(self, at_nodes: Array) -> Array:
        """Average (subjects, times, nodes) over the effects, to (subjects, times)."""
        return (at_nodes @ self.nodes.weights[:, :, None])[:, :, 0]

    def risk_at_nodes(self) -> Array:
        """Return P(T <= t | T > s, b) = 1 - exp{-sum_m r_im(b) (H_im(t) - H_im(s))}, as (subjects, times, nodes).

        It is a prediction's largest array, and is worked on in place.
        """
        log_survival = _products(self.later_exposure, -self.nodes.frailty[:, :, self.window])
        if self.exposure.shape[1] > 1:
            # Interpolation weights can be negative, and so can their sum where the hazard is huge.
            np.copysign(log_survival, -1.0, out=log_survival)
        survival = np.exp(log_survival, out=log_survival)
        return np.subtract(1.0, survival, out=survival)

    def risk(self) -> Array:
        """Return P(T <= t | history), as (subjects, times). It is exactly 0 at the landmark."""
        return self.average(self.risk_at_nodes())

    def predictor_at_nodes(self, fixed: Array, random: Array) -> Array:
        """Return X beta + X~ b, as (subjects, times, nodes), for designs of (subjects, times, columns)."""
        eta = _products(random, self.nodes.effects)
        eta += (fixed @ self.parameters.beta)[:, :, None]
        return eta

    def marker_mean(self, family: CanonicalFamily, fixed: Array, random: Array) -> Array:
        """Return E[B'(X beta + X~ b)], as (subjects, times), for designs of (subjects, times, columns)."""
        return self.average(family.moments(self.predictor_at_nodes(fixed, random)).mean)

    def expected_events(self) -> Array:
        """Return E[sum_m H_im(s) r_im(b)], the cumulative hazard up to the landmark, as (subjects,)."""
        return (self.nodes.mean(self.nodes.frailty) * self.exposure).sum(axis=1)


def _products(by_time: Array, by_node: Array) -> Array:
    """Return the inner products (subjects, times, nodes) of (subjects, times, size) with (subjects, nodes, size)."""
    if by_time.shape[2] == 1:
        # Much faster than a product of matrices, to which it is equal.
        return np.einsum("nt,nq->ntq", by_time[:, :, 0], by_node[:, :, 0])
    return by_time @ by_node.swapaxes(1, 2)


def forecast(
    cohort: Cohort,
    clock: Clock,
    parameters: Parameters,
    jumps: Array,
    *,
    rule: Rule,
    mixture: NormalMixture | None,
    start: Array,
) -> Forecast:
    """Condition on the history up to the clock's first time. The modes are sought from `start` (subjects, terms)."""
    exposure = clock.to_first_time().exposure(cohort, parameters.gamma, jumps)[:, 0]
    conditional = ConditionalEffects.of(cohort, parameters, exposure, clock.node_shapes)
    laplace = conditional.laplace(start)
    nodes = conditional.integrate(laplace, rule, mixture)

    later = clock.from_first_time()
    window = later.nodes_in_use()
    by_row = later.on_nodes(window).exposure_by_row(cohort, parameters.gamma, jumps)
    return Forecast(conditional, nodes, laplace.modes, exposure, window, by_row, by_subject(cohort, by_row))


def risk_given_effects(cohort: Cohort, clock: Clock, parameters: Parameters, jumps: Array, effects: Array) -> Array:
    """Return P(T <= t | b) = 1 - exp{-sum_m H_im(t) r_im(b)}: from (subjects, terms) to (subjects, times)."""
    association = cohort.association
    scaled_effects = effects * association.psi_by_term(parameters.psi)
    log_frailty = np.einsum("nma,na->nm", association.design(clock.node_shapes), scaled_effects)
    frailty = np.exp(np.minimum(log_frailty, LARGEST_LOG_RATE))
    cumulative_hazard = np.einsum("ntm,nm->nt", clock.exposure(cohort, parameters.gamma, jumps), frailty)
    return -np.expm1(-np.abs(cumulative_hazard))
