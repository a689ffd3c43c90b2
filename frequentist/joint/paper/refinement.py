"""Checking the interpolation in time at an estimate, and halving the panels that are too wide for it.

A polynomial follows exp(psi b t) across a panel only while psi b is moderate. For a subject with a steep slope, who is
at risk for the start of a panel, the huge values at its end swamp the sum, and can turn it negative. No basis chosen
before the fit is safe from that, since the slopes are not known.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from frequentist.arrays import Array, blocks, log_sum_exp
from frequentist.joint.paper import em
from frequentist.joint.paper.data import Cohort
from frequentist.joint.paper.effects import ConditionalEffects
from frequentist.joint.paper.exposure import Exposure
from frequentist.joint.paper.mple import mple
from frequentist.joint.paper.parameters import Estimate
from frequentist.joint.paper.risk_sets import RiskSets
from frequentist.joint.time_basis import MOST_TIME_NODES
from frequentist.numerics.quadrature import gauss_hermite

# The sum of `panel_errors` that is aimed at, in standard errors.
TIME_TOLERANCE = 3e-5
# A slope's score multiplies the hazard by b t, so it is the more sensitive. This is the factor seen in the PBC data.
SCORE_SENSITIVITY = 20
# The value given to an error that is not finite.
HUGE_ERROR = 1e100
# Rounds of the MPLE in the pilot fit that shows how steep the hazards are. That costs far less than a full fit which
# fails on too coarse a basis.
PILOT_ROUNDS = 8


def panel_errors(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate, n_nodes: int) -> Array:
    """Return how far each panel's share of the cumulative hazards moves when it is halved: (panels,).

        A_ip(b) = sum over panel p's time nodes of H_im r_im(b),    gap_ip = |A_ip - the same on halved panels|
        error_p = SCORE_SENSITIVITY sum_i E[gap_ip + gap_ip^2] / sqrt(subjects)

    The gap is what the score misses, and its square what Louis's information does. A score's standard deviation grows
    as sqrt(subjects). Each node of the effects takes the larger of its weights under the two bases, since a wrong
    hazard can give weight to a node that should have none, as well as take it away.
    """
    basis = risk_sets.basis
    if basis.is_exact:
        return np.zeros(basis.n_panels)
    parameters = estimate.parameters
    finer = risk_sets.on_basis(basis.halved())
    coarse_exposure = Exposure(cohort, risk_sets, parameters.gamma, estimate.jumps).by_subject
    fine_exposure = Exposure(cohort, finer, parameters.gamma, estimate.jumps).by_subject
    coarse_panels = np.eye(basis.n_panels)[basis.panel_of(basis.nodes)]
    fine_panels = np.eye(basis.n_panels)[basis.panel_of(finer.basis.nodes)]

    rule = gauss_hermite(n_nodes, cohort.n_terms)
    numbers_per_node = 2 * len(cohort.marker) / cohort.n_subjects + risk_sets.n_time_nodes + finer.n_time_nodes
    errors = np.zeros(basis.n_panels)
    for subjects in blocks(cohort.n_subjects, len(rule[1]) * numbers_per_node):
        own = cohort.take(np.arange(subjects.start, subjects.stop))
        coarse = ConditionalEffects.of(own, parameters, coarse_exposure[subjects], risk_sets.node_shapes)
        fine = ConditionalEffects.of(own, parameters, fine_exposure[subjects], finer.node_shapes)
        effects, log_weights = fine.laplace(estimate.modes[subjects]).adapt(rule)
        on_coarse = _by_panel(coarse, effects, log_weights, coarse_panels)
        on_fine = _by_panel(fine, effects, log_weights, fine_panels)
        gaps = np.abs(on_coarse.hazard - on_fine.hazard)
        errors += np.einsum("nq,nqp->p", np.maximum(on_coarse.weights, on_fine.weights), gaps + gaps**2)
    return SCORE_SENSITIVITY * errors / np.sqrt(cohort.n_subjects)


@dataclass(frozen=True)
class _ByPanel:
    """A_ip(b) as `hazard` (subjects, nodes, panels), and the nodes' `weights` (subjects, nodes)."""

    hazard: Array
    weights: Array


def _by_panel(conditional: ConditionalEffects, effects: Array, log_weights: Array, panels: Array) -> _ByPanel:
    """Evaluate one basis at the nodes `effects`. `panels` (time nodes, panels) marks each time node's panel."""
    at = conditional.evaluate(effects)
    log_mass = at.log_density + log_weights
    weights = np.exp(log_mass - log_sum_exp(log_mass)[:, None])
    return _ByPanel(at.frailty @ (conditional.exposure[:, :, None] * panels), weights)


@dataclass(frozen=True)
class Refined:
    """The `risk_sets` on a basis that suits an estimate, and the `error` that is left there."""

    risk_sets: RiskSets
    error: float


def refine(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate, n_nodes: int) -> Refined:
    """Halve the worst panels until the basis suits `estimate`, or may grow no more. One that suits is not copied."""
    while True:
        try:
            with np.errstate(all="ignore"):
                errors = panel_errors(cohort, risk_sets, estimate, n_nodes)
        except np.linalg.LinAlgError:
            # Only negative weights can make a subject's curvature indefinite.
            errors = np.full(risk_sets.basis.n_panels, np.nan)
        errors[~np.isfinite(errors)] = HUGE_ERROR
        error = float(errors.sum())
        if error <= TIME_TOLERANCE:
            return Refined(risk_sets, error)
        finer = risk_sets.basis.halved(errors > TIME_TOLERANCE / len(errors))
        if len(finer.nodes) > MOST_TIME_NODES:
            return Refined(risk_sets, error)
        risk_sets = risk_sets.on_basis(finer)


@dataclass(frozen=True)
class FitResult:
    """What an estimator found, and the nodes for each random term with which it is to be judged.

    `maximum` is given by an estimator that has evaluated the likelihood there.
    """

    estimate: Estimate
    n_nodes: int
    maximum: em.MaximumLikelihood | None = None


# From the risk sets and a start to an estimate.
FitOnBasis: TypeAlias = Callable[[RiskSets, Estimate], FitResult]


@dataclass(frozen=True)
class RefinedFit:
    """What was `found`, on which `risk_sets`, and the error of their basis there."""

    found: FitResult
    risk_sets: RiskSets
    time_error: float


def refined_at_pilot(cohort: Cohort, risk_sets: RiskSets, start: Estimate) -> RiskSets:
    """Return the risk sets on a basis that suits a rough estimate."""
    if risk_sets.basis.is_exact:
        return risk_sets
    rough = mple(cohort, risk_sets, start, PILOT_ROUNDS)
    return refine(cohort, risk_sets, rough, em.moderate_nodes(cohort.n_terms)).risk_sets


def solve(cohort: Cohort, risk_sets: RiskSets, start: Estimate, estimator: FitOnBasis) -> RefinedFit:
    """Apply the `estimator`, and do so again on finer panels until they suit its estimate."""
    risk_sets = refined_at_pilot(cohort, risk_sets, start)
    while True:
        found = estimator(risk_sets, start)
        refined = refine(cohort, risk_sets, found.estimate, found.n_nodes)
        if refined.risk_sets is risk_sets:
            return RefinedFit(found, risk_sets, refined.error)
        risk_sets = refined.risk_sets
        if found.estimate.converged:
            start = replace(found.estimate, converged=False)
