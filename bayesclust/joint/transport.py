"""Sampling each subject's effects in coordinates where they are nearly independent of everything else.

A pilot fit gives a normal approximation to each subject's likelihood for b. Combined with the current covariance
and beta, that gives an approximate conditional mean and covariance of b, and the sampler moves the standardised
difference. This is only a change of variables: it is non-centred where a subject says little and centred where
they say much, and a poor pilot costs speed but not accuracy.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayesclust._types import Tensor
from bayesclust.joint.effects_prior import Triangle
from frequentist.arrays import Array
from frequentist.joint import em
from frequentist.joint.data import Cohort
from frequentist.joint.mple import mple
from frequentist.joint.refinement import scouted
from frequentist.joint.risk_sets import RiskSets
from frequentist.joint.start import starting_values
from frequentist.numerics.covariance import invert_each

# A pilot need only be within about a tenth of a standard error of the maximum.
PILOT_DECREMENT = 1e-2
# With a smaller variance than this, the subjects' likelihoods cannot be told from the prior.
LEAST_PILOT_VARIANCE = 1e-3
FALLBACK_ROUNDS = 2


def pilot_fit(cohort: Cohort, risk_sets: RiskSets) -> em.Point:
    """Return a rough maximum. If that fails or has a variance of zero, return a point near the start."""
    n_nodes = em.moderate_nodes(cohort.n_terms)
    start = starting_values(cohort, risk_sets)
    risk_sets = scouted(cohort, risk_sets, start)
    point = em.climb(cohort, risk_sets, em.Point.at(cohort, risk_sets, start, n_nodes), PILOT_DECREMENT)
    least_variance = np.linalg.eigvalsh(point.estimate.parameters.covariance)[0]
    if not point.estimate.converged or least_variance < LEAST_PILOT_VARIANCE:
        return em.Point.at(cohort, risk_sets, mple(cohort, risk_sets, start, FALLBACK_ROUNDS), n_nodes)
    return point


@dataclass(frozen=True, kw_only=True)
class Transport:
    """Each subject's log-likelihood for b, approximated as (g_i - K_i beta)' b - b' C_i b / 2.

    With P_i = C_i + Sigma_b^-1, their effects then have the mean P_i^-1 (g_i - K_i beta), and the covariance P_i^-1.

    Attributes
    ----------
    gradient : (terms, subjects)
        g_i.
    cross_curvature : (terms, subjects, fixed)
        K_i.
    curvature : (terms, terms, subjects)
        C_i.
    """

    gradient: Array
    cross_curvature: Array
    curvature: Array

    @classmethod
    def from_pilot(cls, cohort: Cohort, pilot: em.Point) -> "Transport":
        """Match the mean and covariance of each subject's effects at the pilot fit."""
        parameters = pilot.estimate.parameters
        subjects = pilot.evaluation.subjects
        prior_precision = np.linalg.inv(parameters.covariance)
        values, vectors = np.linalg.eigh(np.linalg.inv(subjects.effect_covariance) - prior_precision)
        curvature = (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.swapaxes(1, 2)
        precision = curvature + prior_precision

        # Beta acts as a shift of b, as far as the fixed design lies in the random one's span within a subject.
        marker = cohort.marker
        eta = marker.predictor(parameters.beta, subjects.effect_mean)
        weight = marker.derivatives(eta, parameters.dispersion).weight
        visit_precision = marker.random_cross_product(weight, marker.random) + prior_precision
        shift = np.linalg.solve(visit_precision, marker.random_cross_product(weight, marker.fixed))
        cross_curvature = precision @ shift

        gradient = np.einsum("nab,nb->na", precision, subjects.effect_mean) + cross_curvature @ parameters.beta
        return cls(
            gradient=gradient.T,
            cross_curvature=cross_curvature.swapaxes(0, 1),
            curvature=curvature.transpose(1, 2, 0),
        )

    def mean(self, beta: Array, prior_precision: Array) -> Array:
        """Return the approximate mean of each subject's effects: (subjects, terms)."""
        covariances = invert_each(self.curvature.transpose(2, 0, 1) + prior_precision)
        return np.einsum("nab,bn->na", covariances, self.gradient - self.cross_curvature @ beta)

    def effects(
        self, xp: ModuleType, beta: Tensor, inverse_root: Triangle, standard: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Return the effects at `standard`, as an array for each term, and each subject's log Jacobian.

        With F_i F_i' = P_i,  b_i = F_i'^-1 {F_i^-1 (g_i - K_i beta) + standard_i}. `standard` is (terms, subjects), or
        (terms, nodes, 1) for effects of (nodes, subjects).
        """
        terms = range(len(inverse_root))
        factor = self._precision_factor(xp, inverse_root)
        whitened_mean = self._whitened_mean(factor, beta)
        effects = _solve_transposed(factor, [whitened_mean[term] + standard[term] for term in terms])
        return effects, -sum(xp.log(factor[term][term]) for term in terms)

    def standard(self, xp: ModuleType, beta: Tensor, inverse_root: Triangle, effects: list[Tensor]) -> list[Tensor]:
        """Undo `effects`."""
        size = len(inverse_root)
        factor = self._precision_factor(xp, inverse_root)
        whitened = [sum(factor[k][term] * effects[k] for k in range(term, size)) for term in range(size)]
        return [own - mean for own, mean in zip(whitened, self._whitened_mean(factor, beta))]

    def _whitened_mean(self, factor: Triangle, beta: Tensor) -> list[Tensor]:
        """Return F_i^-1 (g_i - K_i beta)."""
        linear = [self.gradient[term] - self.cross_curvature[term] @ beta for term in range(len(factor))]
        return _solve_lower(factor, linear)

    def _precision_factor(self, xp: ModuleType, inverse_root: Triangle) -> Triangle:
        """Return F_i, the Cholesky factor of P_i. `inverse_root` is the inverse of Sigma_b's."""
        size = len(inverse_root)
        factor: Triangle = []
        for row in range(size):
            factor.append([])
            for column in range(row + 1):
                prior_precision = sum(inverse_root[k][row] * inverse_root[k][column] for k in range(row, size))
                explained = sum(factor[row][k] * factor[column][k] for k in range(column))
                remainder = self.curvature[row, column] + prior_precision - explained
                factor[row].append(xp.sqrt(remainder) if row == column else remainder / factor[column][column])
        return factor


def _solve_lower(factor: Triangle, right: list[Tensor]) -> list[Tensor]:
    """Solve F x = right, from the first row down."""
    solution: list[Tensor] = []
    for row in range(len(factor)):
        known = sum(factor[row][k] * solution[k] for k in range(row))
        solution.append((right[row] - known) / factor[row][row])
    return solution


def _solve_transposed(factor: Triangle, right: list[Tensor]) -> list[Tensor]:
    """Solve F' x = right, from the last row up."""
    size = len(factor)
    solution: dict[int, Tensor] = {}
    for row in reversed(range(size)):
        known = sum(factor[k][row] * solution[k] for k in range(row + 1, size))
        solution[row] = (right[row] - known) / factor[row][row]
    return [solution[row] for row in range(size)]
