"""The covariance of the estimate: of the coefficients, and after them of H at some of the event times.

`knots` (knots,) holds the sorted numbers of those event times, so each result is square with a side of
coefficients + knots. A, B and D are the blocks of the information I, as in `banded`, and

    I^-1 = G P^-1 G' + | 0  0    |        P = A - B' D^-1 B        G = | identity |
                       | 0  D^-1 |                                     | -D^-1 B  |

A `profile`, if one is given, takes the place of P. Both estimates raise `LinAlgError` unless D is positive definite.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from frequentist.arrays import Array, group_sum
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.newton import AnyLikelihood
from frequentist.mixture.sample import Parameters
from frequentist.numerics.newton import positive_definite


@dataclass(frozen=True)
class ClusterScores:
    """Each cluster's share of the score.

    Attributes
    ----------
    coefficients : (clusters, coefficients)
    levels : (clusters, event times), sparse
    """

    coefficients: Array
    levels: sparse.csr_array


def _sensitivity(factors: Factorisation, knots: Array) -> Array:
    """Return G at the coefficients and the knots, as (coefficients + knots, coefficients)."""
    n_coefficients = len(factors.profile_information)
    return np.vstack([np.eye(n_coefficients), factors.level_sensitivity[knots]])


def model_covariance(likelihood: AnyLikelihood, at: Parameters, knots: Array, profile: Array | None = None) -> Array:
    """Return I^-1, the variance of theorem 1.

    The theorem differentiates in Phi. At a maximum, differentiating in H = log Phi is the delta method applied to it.
    Section 2.4's interval inverts one diagonal entry of P, which is too narrow for correlated estimates; this
    inverts the whole.
    """
    factors = Factorisation(likelihood.evaluate(at).information)
    coefficient_covariance = np.linalg.inv(
        positive_definite(factors.profile_information if profile is None else profile)
    )
    sensitivity = _sensitivity(factors, knots)
    covariance = sensitivity @ coefficient_covariance @ sensitivity.T
    of_levels = slice(len(at.coefficients), None)
    covariance[of_levels, of_levels] += factors.level_inverse(knots)
    return covariance


def sandwich_covariance(
    likelihood: AnyLikelihood,
    at: Parameters,
    knots: Array,
    cluster: Array,
    profile: Array | None = None,
    correct: Callable[[Array], Array] | None = None,
) -> Array:
    """Return ``I^-1 (sum_c s_c s_c') I^-1``, where s_c is cluster c's score. `cluster` is (rows,), numbered from 0.

    Not from the paper, whose section 6 leaves families open. With s_c = (e_c, l_c), in the coefficients and the
    levels, a cluster's influence is

        I^-1 s_c = G m_c + (0, D^-1 l_c)        m_c = P^-1 (e_c - B' D^-1 l_c)

    The sum of its outer products is taken term by term, since D^-1 l_c for all clusters is dense and too large.
    `correct` takes the m_c, as (clusters, coefficients), to what is to stand in their place.
    """
    factors = Factorisation(likelihood.evaluate(at).information)
    scores = cluster_scores(likelihood, at, cluster)
    sensitivity = _sensitivity(factors, knots)
    of_levels = slice(len(at.coefficients), None)

    # G (sum_c m_c m_c') G'
    profile_scores = scores.coefficients + scores.levels @ factors.level_sensitivity
    influence = profile_scores @ np.linalg.inv(
        positive_definite(factors.profile_information if profile is None else profile)
    )
    if correct is not None:
        influence = correct(influence)
    covariance = sensitivity @ (influence.T @ influence) @ sensitivity.T

    # G (sum_c m_c l_c') D^-1, and its transpose
    cross = sensitivity @ factors.solve_levels(scores.levels.T @ influence)[knots].T
    covariance[:, of_levels] += cross
    covariance[of_levels, :] += cross.T

    # D^-1 (sum_c l_c l_c') D^-1
    covariance[of_levels, of_levels] += factors.level_sandwich((scores.levels.T @ scores.levels).tocsr(), knots)
    return covariance


def raised_to_model(sandwich: Array, model: Array, n_coefficients: int, below: float) -> Array:
    """Return the sandwich, with the model's variance in the directions where it has under `below` times as much.

    A group with no events has scores of nearly zero, so the sandwich takes its coefficient to be well known. The
    directions are the eigenvectors of the coefficients' sandwich relative to their model covariance, and H moves
    with each as it does in the model.
    """
    of_coefficients = slice(n_coefficients)
    ratios, directions = linalg.eigh(
        sandwich[of_coefficients, of_coefficients], positive_definite(model[of_coefficients, of_coefficients])
    )
    is_short = ratios < below
    loadings = model[:, of_coefficients] @ directions[:, is_short]
    return sandwich + (loadings * (1 - ratios[is_short])) @ loadings.T


def cluster_scores(likelihood: AnyLikelihood, at: Parameters, cluster: Array) -> ClusterScores:
    """Add up the rows' scores within clusters."""
    n_clusters = cluster.max() + 1
    coefficient_scores = np.zeros((n_clusters, len(at.coefficients)))
    # Each entry holds some scores in the levels, with the clusters and the levels that they belong to.
    entries = []
    for scores in likelihood.row_scores(at):
        owner = cluster[scores.rows]
        coefficient_scores += group_sum(scores.coefficients, owner, n_clusters)
        entries += [(values, owner, level_index) for level_index, values in scores.levels]
    values, owners, level_indices = (np.concatenate(parts) for parts in zip(*entries))
    level_scores = sparse.csr_array((values, (owners, level_indices)), shape=(n_clusters, len(at.levels)))
    return ClusterScores(coefficient_scores, level_scores)
