"""The E-step: the conditional expectations of equation 3.12 that the score and Louis's information need.

The arrays over nodes are far larger than their averages, so the subjects are taken a block at a time.
"""

from dataclasses import dataclass, fields

import numpy as np

from frequentist.arrays import Array, Span, blocks, summation_matrix
from frequentist.joint.families import DispersionFamily
from frequentist.joint.paper.data import Cohort, Marker
from frequentist.joint.paper.effects import ConditionalEffects, Nodes
from frequentist.joint.paper.exposure import Exposure
from frequentist.joint.paper.parameters import Estimate, Parameters
from frequentist.numerics.covariance import symmetric_basis
from frequentist.numerics.quadrature import gauss_hermite


@dataclass(frozen=True)
class SubjectMoments:
    """Expectations over each subject's effects, given their data.

    U_i(b) is the complete-data score, and c_im(b) = Z~_i(t_m) o b, over the associated terms, is the derivative of
    log r_im(b) in psi.

    Attributes
    ----------
    log_marginal : (subjects,)
        As in `Nodes`.
    modes, effect_mean : (subjects, terms)
    effect_covariance : (subjects, terms, terms)
    frailty_mean : (subjects, time nodes)
        E[r_im].
    frailty_psi_gradient : (subjects, time nodes, associated)
        E[r_im c_im].
    hazard_psi_curvature : (subjects, associated, associated)
        sum_m H_im E[r_im c_im c_im'].
    frailty_covariance : (subjects, time nodes, time nodes)
        Cov(r_im, r_im').
    frailty_score_covariance : (subjects, time nodes, theta)
        Cov(r_im, U_i).
    """

    log_marginal: Array
    modes: Array
    effect_mean: Array
    effect_covariance: Array
    frailty_mean: Array
    frailty_psi_gradient: Array
    hazard_psi_curvature: Array
    frailty_covariance: Array
    frailty_score_covariance: Array

    def blank(self, n_subjects: int) -> "SubjectMoments":
        """Return uninitialised arrays for the same moments of `n_subjects`."""
        shapes = {field.name: getattr(self, field.name).shape[1:] for field in fields(self)}
        return SubjectMoments(**{name: np.empty((n_subjects, *shape)) for name, shape in shapes.items()})

    def fill(self, block: Span, moments: "SubjectMoments") -> None:
        """Copy in the moments of a block of subjects."""
        for field in fields(self):
            getattr(self, field.name)[block] = getattr(moments, field.name)


@dataclass(frozen=True)
class Expectations:
    """What the E-step finds.

    Attributes
    ----------
    visit_weight : (visits,)
        E[w_ij].
    score_mean : (theta,)
        The sum over subjects of E[U_i].
    score_covariance : (theta, theta)
        The sum over subjects of Var(U_i).
    """

    subjects: SubjectMoments
    visit_weight: Array
    score_mean: Array
    score_covariance: Array


@dataclass(frozen=True)
class SubjectBlock:
    """Some subjects, with their rows of `Exposure.by_subject` and `Exposure.gamma_gradient`."""

    cohort: Cohort
    exposure: Array
    gamma_gradient: Array
    node_shapes: Array

    @property
    def design(self) -> Array:
        """Z~_i(t_m) of the associated terms: (subjects, time nodes, associated)."""
        association = self.cohort.association
        return association.design(self.node_shapes)[:, :, association.associated]


def e_step(cohort: Cohort, exposure: Exposure, estimate: Estimate, n_nodes: int) -> Expectations:
    """Take the expectations at `estimate`, with `n_nodes` adaptive Gauss-Hermite nodes for each random term."""
    n_subjects = cohort.n_subjects
    risk_sets = exposure.risk_sets
    _, rule_weights = gauss_hermite(n_nodes, cohort.n_terms)
    numbers_per_node = 2 * len(cohort.marker) / n_subjects + risk_sets.n_time_nodes + cohort.layout.size
    subject_blocks = list(blocks(n_subjects, len(rule_weights) * numbers_per_node))

    def expectations_of(subjects: Span) -> Expectations:
        own = cohort if len(subject_blocks) == 1 else cohort.take(np.arange(subjects.start, subjects.stop))
        block = SubjectBlock(
            own, exposure.by_subject[subjects], exposure.gamma_gradient[subjects], risk_sets.node_shapes
        )
        return _block_expectations(block, estimate.parameters, estimate.modes[subjects], n_nodes)

    first = expectations_of(subject_blocks[0])
    if len(subject_blocks) == 1:
        return first
    moments = first.subjects.blank(n_subjects)
    moments.fill(subject_blocks[0], first.subjects)
    visit_weights = [first.visit_weight]
    score_mean = first.score_mean
    score_covariance = first.score_covariance
    for subjects in subject_blocks[1:]:
        found = expectations_of(subjects)
        moments.fill(subjects, found.subjects)
        visit_weights.append(found.visit_weight)
        score_mean = score_mean + found.score_mean
        score_covariance = score_covariance + found.score_covariance
    return Expectations(moments, np.concatenate(visit_weights), score_mean, score_covariance)


def _block_expectations(block: SubjectBlock, parameters: Parameters, start: Array, n_nodes: int) -> Expectations:
    """Place each subject's nodes about their mode, which is sought from `start`, and average over them."""
    cohort = block.cohort
    conditional = ConditionalEffects.of(cohort, parameters, block.exposure, block.node_shapes)
    laplace = conditional.laplace(start)
    nodes = conditional.integrate(laplace, gauss_hermite(n_nodes, cohort.n_terms))

    visits = cohort.marker.derivatives(nodes.eta, parameters.dispersion)
    visit_weight = np.einsum("vq,vq->v", visits.weight, nodes.weights[cohort.marker.subject])

    scores = complete_scores(block, conditional, nodes, visits.score)
    score_means = nodes.mean(scores)
    scores -= score_means[:, None]
    size = cohort.layout.size
    weighted_scores = nodes.weights[:, :, None] * scores
    score_covariance = weighted_scores.reshape(-1, size).T @ scores.reshape(-1, size)

    moments = _subject_moments(block, laplace.modes, nodes, scores)
    return Expectations(moments, visit_weight, score_means.sum(axis=0), score_covariance)


def complete_scores(block: SubjectBlock, conditional: ConditionalEffects, nodes: Nodes, visit_scores: Array) -> Array:
    """Return U_i(b), the derivative in theta of the log of L_c (section 3), as (subjects, nodes, theta).

        beta:        sum_j X_ij dlog f / deta, where `visit_scores` (visits, nodes) is that derivative
        gamma:       -sum_m r_im(b) dH_im / dgamma
        psi:         b o (Delta_i Z~_i(V_i) - sum_m H_im r_im(b) Z~_i(t_m))
        Sigma_b:     see `_covariance_scores`
        dispersion:  sum_j dlog f / ddispersion

    Gamma's other term, Delta_i Z_i(V_i), is free of b, and `louis.score` adds it.
    """
    cohort = block.cohort
    layout = cohort.layout
    scores = np.empty((*nodes.weights.shape, layout.size))

    marker = cohort.marker
    for column, values in enumerate(marker.fixed.T, start=layout.beta.start):
        scores[:, :, column] = summation_matrix(marker.subject, cohort.n_subjects, values) @ visit_scores

    scores[:, :, layout.gamma] = nodes.frailty @ -block.gamma_gradient

    associated = cohort.association.associated
    observed = cohort.association.event_design[:, None, associated]
    expected = nodes.frailty @ (block.design * block.exposure[:, :, None])
    scores[:, :, layout.psi] = nodes.effects[:, :, associated] * (observed - expected)

    scores[:, :, layout.covariance] = _covariance_scores(nodes.effects, conditional.precision)
    scores[:, :, layout.dispersion] = _dispersion_scores(marker, nodes, conditional.parameters.dispersion)
    return scores


def _covariance_scores(effects: Array, precision: Array) -> Array:
    """Differentiate the effects' normal log density in each entry of Sigma_b's triangle.

        tr{E_k (Sigma_b^-1 b b' Sigma_b^-1 - Sigma_b^-1)} / 2,  where E_k is the derivative of Sigma_b in entry k

    From (subjects, nodes, terms) to (subjects, nodes, triangle).
    """
    n_terms = len(precision)
    scaled = effects @ precision
    excess = _outer_products(scaled) - precision.ravel()
    return excess @ symmetric_basis(n_terms).reshape(-1, n_terms**2).T / 2


def _dispersion_scores(marker: Marker, nodes: Nodes, dispersion: float) -> Array:
    """Return sum_j dlog f / ddispersion, as (subjects, nodes, 1), or with no columns if there is no dispersion."""
    if not isinstance(marker.family, DispersionFamily):
        return np.empty((*nodes.weights.shape, 0))
    by_visit = marker.family.dispersion_score(marker.values[:, None], nodes.eta, dispersion)
    return marker.sum_by_subject(by_visit)[:, :, None]


def _subject_moments(block: SubjectBlock, modes: Array, nodes: Nodes, centred_scores: Array) -> SubjectMoments:
    """Average over each subject's nodes. `centred_scores` (subjects, nodes, theta) is U_i(b) - E[U_i]."""
    weights = nodes.weights[:, :, None]
    effect_mean = nodes.mean(nodes.effects)
    deviations = nodes.effects - effect_mean[:, None]

    # A product with this, (subjects, time nodes, nodes), takes the expectation of r_im times the other factor.
    weighted_frailty = (weights * nodes.frailty).swapaxes(1, 2)
    frailty_mean = weighted_frailty.sum(axis=2)

    design = block.design
    associated_effects = nodes.effects[:, :, block.cohort.association.associated]
    n_subjects, _, n_associated = design.shape
    second_moments = weighted_frailty @ _outer_products(associated_effects)
    curvature = np.einsum("nm,nmk,nmk->nk", block.exposure, second_moments, _outer_products(design))

    return SubjectMoments(
        log_marginal=nodes.log_marginal,
        modes=modes,
        effect_mean=effect_mean,
        effect_covariance=(weights * deviations).swapaxes(1, 2) @ deviations,
        frailty_mean=frailty_mean,
        frailty_psi_gradient=(weighted_frailty @ associated_effects) * design,
        hazard_psi_curvature=curvature.reshape(n_subjects, n_associated, n_associated),
        frailty_covariance=weighted_frailty @ (nodes.frailty - frailty_mean[:, None]),
        frailty_score_covariance=weighted_frailty @ centred_scores,
    )


def _outer_products(vectors: Array) -> Array:
    """Return v v', flattened, for each vector on the last axis: from (..., size) to (..., size * size)."""
    products = vectors[..., :, None] * vectors[..., None, :]
    return products.reshape(*vectors.shape[:-1], vectors.shape[-1] ** 2)
