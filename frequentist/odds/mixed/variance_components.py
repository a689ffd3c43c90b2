"""DPQL's scale and covariance, from one round's working model.

The paper gives no equations for them. Section 2.2 takes Omega from equation 2.5, which has no maximum in Omega, and
has no scale. Here both maximise the likelihood of the working linear mixed model, as in mgcv's gamm().
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.covariance import from_triangle, scoring_terms, symmetric_basis, to_triangle
from frequentist.odds.mixed.criteria import LeastSquares
from frequentist.odds.mixed.problem import Problem, limited_change, nearest_with_zeros
from frequentist.odds.mixed.working_model import ClusterBlocks, Linearised

# mgcv's lower bound, which keeps Fletcher's divisor away from zero.
SMALLEST_FLETCHER_CORRECTION = -0.9


def likelihood_scale(linearised: Linearised, weighted_residual: Array) -> float:
    """Return the phi that maximises the likelihood, u' V^-1 (u - X xi) / n, given V^-1 (u - X xi), (n,)."""
    return float(np.average(weighted_residual * linearised.working_response, weights=linearised.sampling_weights))


def fletcher_scale(linearised: Linearised, edf: float) -> float:
    """Return Fletcher's estimate of phi, which mgcv's gam() uses, for a model without random effects.

    It is P / (n - tau) / (1 + s), where s is the mean of (1 - 2 theta) (y - theta) / h.
    """
    correction = float(
        np.average(linearised.log_variance_slope * linearised.residual, weights=linearised.sampling_weights)
    )
    residual_df = max(linearised.sampling_weights.sum() - edf, 1.0)
    return linearised.pearson / residual_df / (1 + max(correction, SMALLEST_FLETCHER_CORRECTION))


@dataclass(frozen=True)
class CovarianceScore:
    """The working likelihood's derivatives in the triangle of Psi.

    Attributes
    ----------
    scores
        Each cluster's score, (c, k).
    information, inverse_information
        J, the expected information adjusted for any estimated scale, and its inverse; (k, k).
    with_scale
        a, the information's cross-term with log(phi), (k,).
    """

    scores: Array
    information: Array
    inverse_information: Array
    with_scale: Array

    @classmethod
    def of_fixed_covariance(cls, n_clusters: int, k: int) -> "CovarianceScore":
        """Return the zeros that give a covariance which is not estimated no error."""
        return cls(np.zeros((n_clusters, k)), np.zeros((k, k)), np.zeros((k, k)), np.zeros(k))


def covariance_score(
    model: LeastSquares,
    blocks: ClusterBlocks,
    ridge: Array,
    coefficients: Array,
    scale: float,
    scale_is_known: bool,
    problem: Problem,
) -> CovarianceScore:
    """Return the working likelihood's score and information for Psi.

    With e = W'V^-1 (u - X xi) / sqrt(phi), (c, q), the precisions A of `_effect_precisions`, and E_j the derivative
    of Psi in the j-th entry of its triangle,

        a cluster's score    tr{E_j (e e' - A)} / 2
        the information      the sum of tr(E_j A E_l A) / 2, adjusted for any estimated scale.

    A cluster's terms of both are multiplied by its sampling weight. An entry that is held at zero has neither.
    """
    weight = problem.cluster_weights
    explained = np.einsum("cab,cb->ca", blocks.random_by_random, blocks.effects(coefficients))
    residuals = (blocks.random_by_residual(coefficients) - explained) / np.sqrt(scale)
    precisions = _effect_precisions(model, blocks, ridge)
    # The information is quadratic in A and the score is linear, so this gives the score only the weight's root.
    root_weight = np.sqrt(weight)[:, None]
    scores, information = scoring_terms(np.sqrt(root_weight) * residuals, root_weight[:, :, None] * precisions)
    scores *= root_weight
    # The information for log(phi) is n / 2, and its cross-term with Psi is the sum of tr(E_j A) / 2.
    basis = symmetric_basis(residuals.shape[1])
    with_scale = (basis * np.tensordot(weight, precisions, 1)).sum(axis=(1, 2)) / 2
    if not scale_is_known:
        information -= np.outer(with_scale, with_scale) / (model.n_rows / 2)
    free = problem.free_entries
    information *= np.outer(free, free)
    return CovarianceScore(scores * free, information, np.linalg.pinv(information, hermitian=True), with_scale * free)


@dataclass(frozen=True)
class CovarianceErrors:
    """For the triangle of Omega: its model-based covariance, (k, k), and each cluster's influence, (c, k)."""

    model_covariance: Array
    influence: Array


def known_scale_errors(score: CovarianceScore, scale: float) -> CovarianceErrors:
    """Return the errors of Omega = phi Psi when phi is known: a cluster of score s moves omega by phi J^-1 s."""
    return CovarianceErrors(scale**2 * score.inverse_information, scale * score.scores @ score.inverse_information)


@dataclass(frozen=True)
class ScaleFeedback:
    """The dependence between the estimates of the scale and of Psi.

    Attributes
    ----------
    scale_scores
        Each cluster's score for log(phi), (c,).
    score_slopes, scale_slopes
        B, minus the derivative in Psi of its total score, (k, k); and g, the derivative of log(phi), (k,). In both,
        the coefficients, the effects, the weights and the scale are re-estimated as Psi changes.
    """

    scale_scores: Array
    score_slopes: Array
    scale_slopes: Array


def estimated_scale_errors(
    score: CovarianceScore, covariance: Array, scale: float, feedback: ScaleFeedback, n_rows: float
) -> CovarianceErrors:
    """Return the errors of Omega = phi Psi when phi is estimated.

    With b = a / (n / 2), a cluster whose scores are s for Psi and t for log(phi) moves

        Psi         by B^-1 (s - b t)
        log(phi)    by t / (n / 2) + g' (the move in Psi)
        omega       by (phi I + omega g') B^-1 (s - b t) + omega t / (n / 2),

    where s - b t and t are uncorrelated, with the model-based variances J and n / 2. If the weights were fixed, B
    would be J and g would be -b. But a larger Psi lowers the scale, which raises Psi again, and in pairs that makes
    the error about half as large again.
    """
    triangle = to_triangle(covariance)
    scale_information = n_rows / 2
    adjusted_scores = score.scores - np.outer(feedback.scale_scores, score.with_scale / scale_information)
    through_relative = scale * np.eye(len(triangle)) + np.outer(triangle, feedback.scale_slopes)
    bread = through_relative @ np.linalg.pinv(feedback.score_slopes)
    return CovarianceErrors(
        model_covariance=bread @ score.information @ bread.T + np.outer(triangle, triangle) / scale_information,
        influence=adjusted_scores @ bread.T + np.outer(feedback.scale_scores, triangle) / scale_information,
    )


def _effect_precisions(model: LeastSquares, blocks: ClusterBlocks, ridge: Array) -> Array:
    """Return A = W'V^-1 W - W'V^-1 X_c H_c^-1 X_c' V^-1 W for each cluster, (c, q, q).

    X_c holds the smooths' curved columns. Their coefficients are random effects of the working model too, and the
    second term integrates them out.
    """
    random_by_random = blocks.random_by_random
    marginal_random_by_random = random_by_random - random_by_random @ blocks.effect_covariance @ random_by_random
    curved = ridge > 0
    curved_inverse = np.linalg.inv(model.information[curved][:, curved] + np.diag(ridge[curved]))
    random_by_curved = blocks.marginal_random_by_design[:, :, curved]
    c, q, n_curved = random_by_curved.shape
    solved = (random_by_curved.reshape(c * q, n_curved) @ curved_inverse).reshape(c, q, n_curved)
    return marginal_random_by_random - np.einsum("cap,cbp->cab", solved, random_by_curved)


def scoring_step(relative_covariance: Array, score: CovarianceScore, free_entries: Array) -> Array:
    """Return Psi, (q, q), after one step of Fisher scoring that keeps it positive semi-definite."""
    triangle = to_triangle(relative_covariance)
    target = triangle + score.inverse_information @ score.scores.sum(axis=0)
    proposal = nearest_with_zeros(target, score.information, free_entries)
    return from_triangle(triangle + limited_change(relative_covariance, proposal))
