"""Diagnostics of a joint fit: identifiability of the variances, overdispersion, and bias from tied times."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.effects import quadratures
from frequentist.joint.em import Search, likelihood_of
from frequentist.joint.families import CountFamily
from frequentist.joint.louis import Estimate, Likelihood
from frequentist.joint.ties import Ties
from frequentist.joint.visits import Visits
from frequentist.numerics.covariance import symmetric_basis

# A fraction of a sum of squares below this is rounding error.
NEGLIGIBLE_SHARE = 1e-12


def residual_share(marker: Visits) -> float:
    """Measure how well residual variance can be separated from the random effects. At 0 the two are confounded.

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


def has_zero_residuals(marker: Visits) -> bool:
    """Tell whether the fixed terms and each subject's own effects fit all visits exactly, with residual df left."""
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


@dataclass(frozen=True)
class Dispersion:
    """The `ratio` of the visits' variance to the family's, and its standard error if the family is right."""

    ratio: float
    null_se: float

    @classmethod
    def of(cls, sums: Array) -> "Dispersion":
        """Return the ratio from the totals of `_dispersion_sums`."""
        excess, expected, null_variance = sums
        return cls(float(1 + excess / expected), float(np.sqrt(null_variance) / expected))


def may_be_overdispersed(marker: Visits) -> bool:
    """Tell whether any visit could vary more than its family allows."""
    family = marker.family
    return isinstance(family, CountFamily) and bool(family.may_be_overdispersed(marker.trials).any())


def dispersions(likelihood: Likelihood, estimate: Estimate) -> dict[int, Dispersion]:
    """Estimate how much more each marker of counts varies, given the effects, than its family allows.

    With x_ij(b) the family's `excess_variance` and v_ij(b) its variance, and expectations over the subject's effects
    given their data,

        ratio = 1 + sum_ij E[x_ij / (1 + v_ij)] / sum_ij (1 - h_ij) E[v_ij / (1 + v_ij)].

    The first sum has mean zero under the model however few the visits are, which Pearson's statistic at the predicted
    effects has not. Dividing by 1 + v keeps a rare large count from dominating the sum. The leverage
    h_ij = w_ij Var(eta_ij) is the share of an excess that the effects absorb. A term's variance is at most
    2 {v / (1 + v)}^2.

    The result has an entry for each marker that can be overdispersed, under its number.
    """
    cohort = likelihood.cohort
    sums = {number: np.zeros(3) for number, visits in enumerate(cohort.markers) if may_be_overdispersed(visits)}
    if not sums:
        return {}
    exposure = likelihood.exposure
    exposures = exposure.exposure(exposure.running_totals(estimate.sizes))
    parameters = cohort.layout.unpack(estimate.theta)
    for nodes in quadratures(cohort, exposure.points, exposures, parameters, likelihood.rule, estimate.modes):
        for number, total in sums.items():
            visits = nodes.batch.visits[number]
            assert isinstance(visits.family, CountFamily)
            subject, place = np.nonzero(visits.is_real)
            eta = nodes.etas[number][subject, place]
            weights = nodes.weights[subject]
            trials = visits.trials[subject, place]
            eta_mean = (weights * eta).sum(axis=1, keepdims=True)
            eta_variance = (weights * (eta - eta_mean) ** 2).sum(axis=1)
            leverage = (trials * visits.family.moments(eta_mean).variance)[:, 0] * eta_variance
            total += _dispersion_sums(visits.family, visits.values[subject, place], trials, eta, weights, 1 - leverage)
    return {number: Dispersion.of(total) for number, total in sums.items()}


def _dispersion_sums(
    family: CountFamily, values: Array, trials: Array, eta: Array, weights: Array, unabsorbed: Array
) -> Array:
    """Return some visits' terms of the two sums in `dispersions`, and of the first's variance.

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


def shift_between_ties(cohort: Cohort, theta: Array, sizes: Array, fitted: Ties, other: Ties) -> Array:
    """Return about how far theta would move if the `fitted` form of ties were changed for the `other`.

    It is the difference of two Newton steps from the estimate, one on each form's likelihood. What they share, such as
    the error of a coarse quadrature or of the MPLE, cancels. `sizes` are those of the fitted form's jumps.
    """
    own = likelihood_of(cohort, fitted)
    changed = likelihood_of(cohort, other)
    distinct = changed.exposure.jumps.distinct
    at_each_time = np.bincount(own.exposure.jumps.distinct, sizes)
    shared_out = (at_each_time / np.bincount(distinct))[distinct]
    own_step = Search.of(own, Estimate(theta, sizes)).step
    return Search.of(changed, Estimate(theta, shared_out)).step.theta - own_step.theta
