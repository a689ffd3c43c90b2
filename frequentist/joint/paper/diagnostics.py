"""How far the MPLE is from maximum likelihood, and why. None of this is from the paper."""

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.paper import em
from frequentist.joint.paper.data import Cohort, Marker
from frequentist.joint.paper.parameters import Estimate
from frequentist.joint.paper.risk_sets import RiskSets


def step_to_maximum_likelihood(cohort: Cohort, risk_sets: RiskSets, estimate: Estimate) -> Array:
    """Return one Newton step in theta on the exact likelihood. From the MPLE, that is the error of Laplace's method."""
    point = em.Point.at(cohort, risk_sets, estimate, em.moderate_nodes(cohort.n_terms))
    return em.newton_step(cohort.layout, point).theta


def reliability(marker: Marker, estimate: Estimate) -> float:
    """Return the fraction of the effects' variance that a subject's visits explain, averaged over subjects and terms.

    With the visits' information I_i = X~_i' W_i X~_i, it is the mean of 1 - tr{(1 + Sigma_b I_i)^-1} / terms. Laplace's
    approximation becomes exact as it nears 1.
    """
    parameters = estimate.parameters
    visits = marker.derivatives(marker.predictor(parameters.beta, estimate.modes), parameters.dispersion)
    information = marker.random_cross_product(visits.weight, marker.random)
    n_terms = len(parameters.covariance)
    unrevealed = np.linalg.inv(np.eye(n_terms) + parameters.covariance @ information)
    return float(1 - np.einsum("naa->n", unrevealed).mean() / n_terms)
