"""Sampling each subject's effects in coordinates where they are nearly independent of everything else.

A pilot fit gives a normal approximation to each subject's likelihood for b. Combined with the current covariance
and beta, that gives an approximate conditional mean and covariance of b, and the sampler moves the standardised
difference. This is only a change of variables: it is non-centred where a subject says little and centred where
they say much, and a poor pilot costs speed but not accuracy.
"""

from typing import Any

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.joint import em
from frequentist.joint.data import Cohort, Parameters, RiskSets
from frequentist.joint.louis import Quadrature
from frequentist.joint.mple import mple, starting_values


def pilot_approximation(cohort: Cohort, risk_sets: RiskSets) -> tuple[Parameters, dict[str, Array]]:
    """Return a pilot fit, and each subject's log-likelihood as ``(pull - cross beta)'b - b'curvature b / 2``."""
    nodes = em.NODE_LADDERS[len(cohort.associated)][1]
    start = starting_values(cohort, risk_sets)
    fit, at = em.climb(cohort, risk_sets, start, nodes, tolerance=1e-2)
    if not fit.converged or np.linalg.eigvalsh(fit.parameters.covariance)[0] < 1e-3:
        fit = mple(cohort, risk_sets, start, max_rounds=2)
        at = Quadrature(cohort, risk_sets, fit, nodes)
    now = fit.parameters
    precision = np.linalg.inv(now.covariance)
    values, vectors = np.linalg.eigh(np.linalg.inv(at.spreads) - precision)
    curvature = (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.swapaxes(1, 2)
    # Beta acts as a shift of b, as far as the fixed design lies in the random one's span within a subject.
    variance = cohort.family.moments(cohort.fixed @ now.beta + (cohort.random * at.means[cohort.subject]).sum(axis=1))[
        2
    ]
    weighted = (cohort.random * (cohort.trials * variance / now.dispersion)[:, None])[:, :, None]
    own, mixed = (
        group_sum(weighted * columns[:, None], cohort.subject, cohort.n_subjects)
        for columns in (cohort.random, cohort.fixed)
    )
    cross = (curvature + precision) @ np.linalg.solve(own + precision, mixed)
    pull = np.einsum("nab,nb->na", curvature + precision, at.means) + cross @ now.beta
    return now, {"curvature": curvature.transpose(1, 2, 0), "cross": cross.swapaxes(0, 1), "pull": pull.T}


def lower_inverse(root: Any, size: int) -> list[list[Any]]:
    """Invert a small lower-triangular matrix entry by entry."""
    inverse: list[list[Any]] = [[0.0] * size for _ in range(size)]
    for row in range(size):
        inverse[row][row] = 1 / root[row, row]
        for column in range(row):
            inverse[row][column] = -sum(root[row, k] * inverse[k][column] for k in range(column, row)) / root[row, row]
    return inverse


def transported(
    xp: Any, data: dict[str, Any], beta: Any, inverse_root: list[list[Any]], standard: Any
) -> tuple[list[Any], Any]:
    """Return the effects, a vector over subjects for each term, and the log Jacobian.

    The matrices are at most 4 by 4, so the Cholesky factor and both triangular solves are written out.
    """
    size = len(inverse_root)
    factor: list[list[Any]] = [[0.0] * size for _ in range(size)]
    forward: list[Any] = []
    for a in range(size):
        for b in range(a + 1):
            entry = data["curvature"][a, b] + sum(inverse_root[k][a] * inverse_root[k][b] for k in range(a, size))
            entry = entry - sum(factor[a][k] * factor[b][k] for k in range(b))
            factor[a][b] = xp.sqrt(entry) if a == b else entry / factor[b][b]
        right = data["pull"][a] - data["cross"][a] @ beta
        forward.append((right - sum(factor[a][k] * forward[k] for k in range(a))) / factor[a][a])
    effects: list[Any] = [0.0] * size
    for a in reversed(range(size)):
        effects[a] = (forward[a] + standard[a] - sum(factor[k][a] * effects[k] for k in range(a + 1, size))) / factor[
            a
        ][a]
    return effects, -sum(xp.log(factor[a][a]).sum() for a in range(size))
