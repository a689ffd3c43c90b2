"""Small-sample corrections to Louis's standard errors, for few subjects or events. None of this is from the paper.

A marker's errors take its variances as known, and maximum likelihood makes those too small. Both faults are measured in
the marker's working linear model, in which subject i's visits have the covariance

    V_i = Z_i Sigma Z_i' + W_i^-1.

With Phi = (sum_i X_i' V_i^-1 X_i)^-1, and V_k the derivative of V in its k-th parameter,

    P_k  = sum_i X_i' V_i^-1 V_k V_i^-1 X_i                so that dPhi / dk = Phi P_k Phi
    I_kl = tr(R V_k R V_l) / 2                             with R = V^-1 - V^-1 X Phi X' V^-1.

I is the information of the restricted likelihood, whose score at the maximum of the full one is tr(Phi P_k) / 2. One
step with those moves the variances to about their REML estimates, and Satterthwaite's rule gives each term its degrees
of freedom. For a normal marker with the same visits for all, that is the exact t interval of a regression of the
subjects' means.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, within_clusters
from frequentist.few_clusters import effective_by_term
from frequentist.joint.visits import Visits
from frequentist.numerics.covariance import symmetric_basis

# The log of a rate that rests on d events is skewed. In simulations with d from 1 to 3, normal intervals covered as
# little as 92%, and Student's covered 94% to 97% with this many degrees of freedom for each event.
DF_FOR_EACH_EVENT = 4


@dataclass(frozen=True)
class Restricted:
    """A marker's working model, after the step to its restricted likelihood. Beta is in standardised units.

    Attributes
    ----------
    covariance, added_covariance : (fixed, fixed)
        Phi, and what the step adds to it.
    slopes : (parameters, fixed, fixed)
        dPhi / dk.
    inverse_information : (parameters, parameters)
    added_variances : (terms,)
        What the step adds to each random effect's variance.
    noise : (terms,)
        The variance with which a typical subject's visits measure each effect.
    total_df : (terms,)
        The degrees of freedom of each effect's variance plus its noise.
    """

    covariance: Array
    added_covariance: Array
    slopes: Array
    inverse_information: Array
    added_variances: Array
    noise: Array
    total_df: Array

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Return Satterthwaite's df, 2 v^2 / Var(v), for the variance v of each row of `contrasts` (terms, fixed)."""
        variances = np.einsum("ta,ab,tb->t", contrasts, self.covariance, contrasts)
        gradients = np.einsum("ta,kab,tb->tk", contrasts, self.slopes, contrasts, optimize=True)
        return _satterthwaite(variances, np.einsum("tk,kl,tl->t", gradients, self.inverse_information, gradients))

    def inflation(self, contrasts: Array) -> Array:
        """Return the factor by which the step multiplies each one's standard error."""
        added = np.einsum("ta,ab,tb->t", contrasts, self.added_covariance, contrasts)
        return np.sqrt(1 + added / np.einsum("ta,ab,tb->t", contrasts, self.covariance, contrasts))


def _satterthwaite(variances: Array, their_variances: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(2 * variances**2 / np.abs(their_variances), 1.0)


def working_weights(visits: Visits, beta: Array, effects: Array, phi: Array) -> Array:
    """Return W, (visits,), at the conditional modes `effects` (subjects, terms)."""
    eta = visits.predictor(beta, effects)
    weights = np.broadcast_to(visits.family.eta_derivatives(visits.values, visits.trials, eta, phi).weight, eta.shape)
    # A measurement's information is the same at every visit, though a t outlier has a negative weight.
    return np.full(len(eta), weights.mean()) if visits.family.is_standardised else np.maximum(weights, 0.0)


def restricted(visits: Visits, weights: Array, sigma: Array, *, is_correlated: bool = True) -> Restricted:
    """Take one REML scoring step, from the effects' covariance `sigma` (terms, terms) and the visits' `weights`.

    The parameters are the free entries of Sigma, for which V_k = Z E_k Z'. A family with a scale has one more, the log
    of a factor on all of V, for which V_k = V. So only A_i = Z_i' V_i^-1 Z_i and B_i = Z_i' V_i^-1 X_i are needed.
    """
    n_terms = len(sigma)
    n_fixed = visits.fixed.shape[1]
    # An ordinal marker's thresholds stand for an intercept.
    fixed = np.column_stack([visits.fixed, np.ones(len(visits))]) if visits.family.is_graded else visits.fixed
    of_random = visits.random_cross_product(weights, visits.random)
    of_fixed = visits.random_cross_product(weights, fixed)
    shrinkage = np.linalg.inv(np.eye(n_terms) + of_random @ sigma)
    a = shrinkage @ of_random
    b = shrinkage @ of_fixed
    phi = np.linalg.inv(fixed.T @ (fixed * weights[:, None]) - np.tensordot(of_fixed, sigma @ b, ([0, 1], [0, 1])))

    basis = symmetric_basis(n_terms) if is_correlated else np.eye(n_terms)[:, None] * np.eye(n_terms)[:, :, None]
    # Phi P_k: (parameters, fixed, fixed).
    shares = phi @ np.einsum("kab,apbq->kpq", basis, np.tensordot(b, b, (0, 0)))
    with_fixed = b @ phi @ b.swapaxes(1, 2)
    information = np.einsum("kab,lcd,bcda->kl", basis, basis, np.tensordot(a, a - 2 * with_fixed, (0, 0)))
    information = (information + np.einsum("kpq,lqp->kl", shares, shares)) / 2
    if visits.family.is_standardised:
        with_scale = (np.einsum("kab,ab->k", basis, a.sum(axis=0)) - np.einsum("kpp->k", shares))[:, None] / 2
        of_scale = np.array([[len(visits) - len(phi)]]) / 2
        information = np.block([[information, with_scale], [with_scale.T, of_scale]])
        shares = np.concatenate([shares, np.eye(len(phi))[None]])
        basis = np.concatenate([basis, sigma[None]])

    inverse = np.linalg.pinv((information + information.T) / 2, hermitian=True)
    step = inverse @ np.einsum("kpp->k", shares) / 2
    slopes = (shares @ phi)[:, :n_fixed, :n_fixed]
    values, vectors = np.linalg.eigh(np.tensordot(step, slopes, 1))

    # With the same visits for all, the inverse of A is Sigma plus the noise.
    totals = np.diag(np.linalg.inv(a.mean(axis=0)))
    variance_slopes = np.einsum("kaa->ak", basis)
    return Restricted(
        covariance=phi[:n_fixed, :n_fixed],
        added_covariance=(vectors * np.maximum(values, 0.0)) @ vectors.T,
        slopes=slopes,
        inverse_information=inverse,
        added_variances=np.maximum(variance_slopes @ step, 0.0),
        noise=totals - np.diag(sigma),
        total_df=_satterthwaite(totals, np.einsum("ak,kl,al->a", variance_slopes, inverse, variance_slopes)),
    )


def hazard_degrees_of_freedom(covariates: Array, stratum: Array, contrasts: Array) -> Array:
    """Return the df of each row of `contrasts` (terms, covariates), from the `covariates` of one cause's events.

    A term rests on the events that would decide it in a regression on those covariates. For the indicator of a small
    group, they are that group's.
    """
    centred = within_clusters(covariates, np.unique(stratum, return_inverse=True)[1])
    shares = (contrasts @ np.linalg.pinv(centred)).T ** 2
    return DF_FOR_EACH_EVENT * np.maximum(effective_by_term(shares), 1.0)
