"""Measures of what can make a fit mislead. None is from the paper."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.joint import em
from frequentist.joint.data import Cohort, Marker
from frequentist.joint.effects import ConditionalEffects, working_rule
from frequentist.joint.exposure import Exposure
from frequentist.joint.families import LARGEST_LOG_RATE, CountFamily
from frequentist.joint.parameters import Estimate
from frequentist.joint.risk_sets import RiskSets
from frequentist.joint.visits import Visits
from frequentist.numerics.covariance import symmetric_basis
from frequentist.survival.ties import breslow_shrinkage

# A share of a sum of squares that is only rounding.
NEGLIGIBLE_SHARE = 1e-12


def _conditional_effects(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate) -> ConditionalEffects:
    exposure = Exposure(cohort, risk_sets, estimate.parameters.gamma, estimate.jumps)
    return ConditionalEffects.of(cohort, estimate.parameters, exposure.by_subject, risk_sets.node_shapes)


def effect_modes(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate) -> Array:
    """Return each subject's most likely effects (subjects, terms). The functions below need them in the estimate."""
    return _conditional_effects(cohort, risk_sets, estimate).laplace(estimate.modes).modes


def step_to_maximum_likelihood(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate) -> Array:
    """Return one Newton step in theta on the exact likelihood. From the MPLE, that is the error of Laplace's method."""
    point = em.Point.at(cohort, risk_sets, estimate, em.moderate_nodes(cohort.n_terms))
    return em.newton_step(cohort.layout, point).theta


def reliability(marker: Marker, estimate: Estimate) -> float:
    """Return the share of the effects' variance that a subject's visits reveal, averaged over subjects and terms.

    With the visits' information I_i = X~_i' W_i X~_i, it is the mean of 1 - tr{(1 + Sigma_b I_i)^-1} / terms. Laplace's
    approximation becomes exact as it nears 1.
    """
    parameters = estimate.parameters
    visits = marker.derivatives(marker.predictor(parameters.beta, estimate.modes), parameters.dispersion)
    information = marker.random_cross_product(visits.weight, marker.random)
    n_terms = len(parameters.covariance)
    unrevealed = np.linalg.inv(np.eye(n_terms) + parameters.covariance @ information)
    return float(1 - np.einsum("naa->n", unrevealed).mean() / n_terms)


def residual_share(marker: Visits) -> float:
    """Return the share of the visits' own noise that the random effects cannot imitate. At 0 the two are confounded.

    Subject i's visits have the covariance X~_i Sigma_b X~_i' + sigma^2 I, on the scale of the link. This is the share
    of the identities' sum of squares that is left by their regression on the matrices X~_i B X~_i', for symmetric B.
    With S_i = X~_i' X~_i, the inner products are tr(B S_i C S_i), and tr(B S_i) with the identity.
    """
    cross_products = marker.random_cross_product(np.ones(len(marker)), marker.random)
    products = symmetric_basis(marker.random.shape[1])[:, None] @ cross_products
    gram = np.einsum("jnab,knba->jk", products, products)
    with_identity = np.einsum("jnaa->j", products)
    explained = with_identity @ np.linalg.lstsq(gram, with_identity, rcond=None)[0]
    return float(max(1 - explained / len(marker), 0.0))


def leaves_no_noise(marker: Visits) -> bool:
    """Tell whether the fixed terms and each subject's own effects give every visit exactly, with visits to spare."""
    n_visits = len(marker)
    ones = np.ones(n_visits)
    less_offset = marker.values - marker.fixed_predictor(np.zeros(marker.fixed.shape[1]))
    columns = np.column_stack([marker.fixed, less_offset])
    cross_products = marker.random_cross_product(ones, marker.random)
    inverses = np.linalg.pinv(cross_products, rcond=NEGLIGIBLE_SHARE, hermitian=True)
    effects = inverses @ marker.random_cross_product(ones, columns)
    within = columns - np.einsum("va,vac->vc", marker.random, effects[marker.subject])
    n_effects = round(float(np.einsum("nab,nba->", inverses, cross_products)))
    if n_visits <= n_effects + marker.fixed.shape[1]:
        return False
    fixed, values = within[:, :-1], within[:, -1]
    residuals = values - fixed @ np.linalg.lstsq(fixed, values, rcond=None)[0]
    return bool(residuals @ residuals <= NEGLIGIBLE_SHARE * n_visits * marker.values.var())


def has_tied_events(risk_sets: RiskSets) -> bool:
    """Tell whether two events of one stratum share a time."""
    return bool((risk_sets.events > 1).any())


def shrinkage_by_ties(cohort: Cohort, estimate: Estimate) -> float:
    """Return about what share of gamma and of psi is lost to tied times: `breslow_shrinkage`, averaged over strata.

    Each row's relative risk holds its subject's effects, as they act at the middle of the event times.
    """
    parameters = estimate.parameters
    association = cohort.association
    outcome = cohort.outcome
    middle = np.median(outcome.event_times, keepdims=True)
    loading = association.design(association.shapes(middle))[:, 0] * association.psi_by_term(parameters.psi)
    log_frailty = (loading * estimate.modes).sum(axis=1)
    log_risk = cohort.covariates @ parameters.gamma + log_frailty[cohort.row_subject]
    relative_risk = np.exp(np.clip(log_risk, -LARGEST_LOG_RATE, LARGEST_LOG_RATE))

    strata = [rows for rows in rows_by_group(cohort.stratum) if outcome.event[rows].any()]
    shrinkages = [breslow_shrinkage(outcome.take(rows), relative_risk[rows]) for rows in strata]
    return float(np.average(shrinkages, weights=[outcome.event[rows].sum() for rows in strata]))


@dataclass(frozen=True)
class Dispersion:
    """The `ratio` of the visits' variance to the family's, and its standard error if the family is right."""

    ratio: float
    null_se: float

    @classmethod
    def of(cls, sums: Array) -> "Dispersion":
        """Return the ratio from the totals of `dispersion_sums`."""
        excess, expected, null_variance = sums
        return cls(float(1 + excess / expected), float(np.sqrt(null_variance) / expected))


def may_be_overdispersed(marker: Visits) -> bool:
    """Tell whether any visit could vary more than its family allows."""
    family = marker.family
    return isinstance(family, CountFamily) and bool(family.may_be_overdispersed(marker.trials).any())


def dispersion_ratio(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate) -> Dispersion:
    """Estimate how much more counts vary, given the subjects' effects, than their family allows.

    With x_ij(b) the family's `excess_variance` and v_ij(b) its variance, and expectations over the subject's effects
    given their data,

        ratio = 1 + sum_ij E[x_ij / (1 + v_ij)] / sum_ij (1 - h_ij) E[v_ij / (1 + v_ij)].

    The first sum has mean zero under the model however few the visits are, which Pearson's statistic at the predicted
    effects has not. Dividing by 1 + v keeps a rare large count from ruling the sum. The leverage
    h_ij = w_ij Var(eta_ij) is the share of an excess that the effects absorb. A term's variance is at most
    2 {v / (1 + v)}^2.
    """
    family = cohort.marker.family
    if not isinstance(family, CountFamily):
        raise TypeError(f"The {family.name} family does not fix the variance of a count.")
    exposure = Exposure(cohort, risk_sets, estimate.parameters.gamma, estimate.jumps).by_subject
    rule = working_rule(cohort.n_terms, for_mixture=False)
    numbers_per_node = 4 * len(cohort.marker) / cohort.n_subjects + risk_sets.n_time_nodes
    sums = np.zeros(3)
    for block in blocks(cohort.n_subjects, len(rule[1]) * numbers_per_node):
        own = cohort.take(np.arange(block.start, block.stop))
        marker = own.marker
        conditional = ConditionalEffects.of(own, estimate.parameters, exposure[block], risk_sets.node_shapes)
        laplace = conditional.laplace(estimate.modes[block])
        nodes = conditional.integrate(laplace, rule)

        visit_weight = marker.derivatives(marker.predictor(estimate.parameters.beta, laplace.modes), 1.0).weight
        eta_variance = np.einsum("va,vab,vb->v", marker.random, laplace.covariances[marker.subject], marker.random)
        unabsorbed = 1 - visit_weight * eta_variance

        weights = nodes.weights[marker.subject]
        sums += dispersion_sums(family, marker.values[:, None], marker.trials[:, None], nodes.eta, weights, unabsorbed)
    return Dispersion.of(sums)


def dispersion_sums(
    family: CountFamily, values: Array, trials: Array, eta: Array, weights: Array, unabsorbed: Array
) -> Array:
    """Return some visits' terms of the two sums in `dispersion_ratio`, and of the first's variance.

    `values` and `trials` are (visits, 1), `eta` and its `weights` are (visits, nodes), and `unabsorbed` is 1 - h.
    """
    weights = weights * family.may_be_overdispersed(trials)
    variance = trials * family.moments(eta).variance
    scaled_excess = family.excess_variance(values, trials, eta) / (1 + variance)
    scaled_variance = variance / (1 + variance)
    excess = (weights * scaled_excess).sum()
    expected = unabsorbed @ (weights * scaled_variance).sum(axis=1)
    null_variance = 2 * unabsorbed @ (weights * scaled_variance**2).sum(axis=1)
    return np.array([excess, expected, null_variance])
