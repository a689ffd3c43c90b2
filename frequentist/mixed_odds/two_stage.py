"""A consistent alternative to DPQL at one time.

The coefficients solve the marginal mean equation against unclipped pseudo-values. The covariance maximises the
censoring-weighted likelihood of pairs. Both sets of equations are solved, and their errors found, together.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.mixed_odds.marginal import both_events, marginal_curve
from frequentist.mixed_odds.problem import MAX_SD, Problem, limit_growth
from frequentist.mixed_odds.smoothing import WorkingModel, choose
from frequentist.numerics.acceleration import Anderson
from frequentist.numerics.covariance import from_triangle, nearest_valid, square_root, symmetric_basis, to_triangle
from frequentist.survival.censoring import Pairs
from frequentist.time_fit import TimeFit

MAX_ROUNDS = 200


@dataclass(frozen=True)
class _PairEquations:
    """Cluster scores for the covariance, and their expected derivatives in it and in the coefficients, negated."""

    scores: Array
    own: Array
    cross: Array


def _loadings(left: Array, right: Array) -> Array:
    """Return the derivative of each left' Sigma right in Sigma's lower triangle."""
    return np.einsum("na,kab,nb->nk", left, symmetric_basis(left.shape[1]), right)


def _pair_equations(
    problem: Problem, response: Array, pairs: Pairs, eta: Array, triangle: Array, marginal: tuple[Array, ...]
) -> _PairEquations:
    rows = np.stack([pairs.first, pairs.second])
    z = problem.random[rows]
    loadings = np.stack([_loadings(z[0], z[0]), _loadings(z[1], z[1]), _loadings(z[0], z[1])])
    moments = loadings @ triangle
    both = both_events(problem.link, eta[rows], np.maximum(moments[:2], 0.0), moments[2])
    # The chance, then its derivatives as in `both_events`, for each row alone.
    alone = np.zeros((2, *both.shape))
    for member in (0, 1):
        alone[member, [0, 1 + member, 3 + member]] = [values[rows[member]] for values in marginal]
    neither = both - alone[0] - alone[1]
    neither[0] += 1
    cells = np.stack([neither, alone[1] - both, alone[0] - both, both])
    chance = np.maximum(cells[:, 0], 1e-12)
    slopes = np.einsum("cvn,vnk->cnk", cells[:, 3:], loadings)
    weighted = slopes * (pairs.weight / chance)[:, :, None]
    seen = (2 * response[pairs.first] + response[pairs.second]).astype(int)
    scores = group_sum(weighted[seen, np.arange(len(seen))], problem.cluster[pairs.first], problem.n_clusters)
    per_row = np.einsum("cnk,cmn->mnk", weighted, cells[:, 1:3]).reshape(rows.size, -1)
    cross = group_sum(per_row, rows.ravel(), len(eta)).T @ problem.design
    return _PairEquations(scores, np.einsum("cnk,cnl->kl", weighted, slopes), cross)


def two_stage(problem: Problem, pseudo: Array, response: Array, pairs: Pairs) -> TimeFit:
    """Fit from unclipped `pseudo` values of all rows, and the 0/1 `response` of the `pairs` seen."""
    x, penalty = problem.design, problem.penalty
    (n, p), q = x.shape, problem.random.shape[1]
    if np.ptp(pseudo) == 0:
        return problem.failed("every response is the same")
    if problem.estimates_variance and not len(pairs.weight):
        return problem.failed("no pair seen")
    loadings = _loadings(problem.random, problem.random)
    k = loadings.shape[1] if problem.estimates_variance else 0
    covariance = np.eye(q) / 2 if problem.variance is None else problem.variance
    beta, log_smoothing, mixer, damping, last_move = np.zeros(p), np.zeros(0), Anderson(), 1.0, np.zeros(p + k)
    for rounds in range(1, MAX_ROUNDS):
        eta, triangle = x @ beta, to_triangle(covariance)
        marginal = marginal_curve(problem.link, eta, np.maximum(loadings @ triangle, 0.0))
        mean, slope, variance_slope = marginal
        spread = np.maximum(mean * (1 - mean), 1e-12)
        instruments = x * (slope / spread)[:, None]
        normal = instruments.T @ (x * slope[:, None])
        score = (pseudo - mean) @ instruments
        pearson = float(((pseudo - mean) ** 2 / spread).sum())
        scale = pearson / max(n - p, 1)
        if rounds == 1:
            log_smoothing = penalty.neutral(normal)
        if 1 < rounds < 60:
            right = normal @ beta + score
            model = WorkingModel(normal, right, normal, right, scale, n, pearson=pearson)
            log_smoothing = choose(model, penalty, log_smoothing)
        diagonal = penalty.diagonal(log_smoothing)
        try:
            inverse = np.linalg.inv(normal + np.diag(diagonal))
        except np.linalg.LinAlgError:
            return problem.failed("separation")
        if problem.uninformed(inverse).any():
            return problem.failed("separation", problem.uninformed(inverse))
        move = inverse @ (score - diagonal * beta)
        if k:
            equations = _pair_equations(problem, response, pairs, eta, triangle, marginal)
            knock_on = inverse @ (instruments.T @ (loadings * variance_slope[:, None]))
            profiled = np.linalg.pinv(equations.own - equations.cross @ knock_on)
            target = triangle + profiled @ (equations.scores.sum(axis=0) - equations.cross @ move)
            proposal = nearest_valid(target, equations.own) if rounds > 2 else triangle
            change = limit_growth(covariance, proposal) * (proposal - triangle)
            move = np.append(move - knock_on @ change, change)
        if not np.isfinite(move).all() or np.trace(covariance) > MAX_SD**2:
            return problem.failed("variance running to infinity")
        if np.abs(move).max() < 1e-7 and rounds > 2:
            break
        if rounds > 8 and move @ last_move < -0.5 * last_move @ last_move:
            damping = max(damping / 2, 0.1)
        last_move, point = move, np.append(beta, triangle[:k])
        step = damping * min(1.0, 4 * (1 + np.trace(covariance)) ** 0.5 / np.abs(x @ move[:p]).max(initial=1e-9)) * move
        point = mixer.next(point, point + step) if np.abs(move).max() < 0.3 and 2 < rounds < 100 else point + step
        beta = point[:p]
        if k:
            root = square_root(from_triangle(point[p:]))
            covariance = root @ root.T
    else:
        return problem.failed("did not converge")

    influence = group_sum(instruments * (pseudo - mean)[:, None], problem.cluster, problem.n_clusters) @ inverse
    variance_influence = np.zeros((problem.n_clusters, len(triangle)))
    if k:
        variance_influence = (equations.scores - influence @ equations.cross.T) @ profiled.T
        influence = influence - variance_influence @ knock_on.T
    influence = np.hstack([influence, variance_influence])
    prior = np.pad(scale * (inverse * diagonal) @ inverse, (0, len(triangle)))
    details = replace(problem.details(log_smoothing, inverse, covariance), iterations=rounds)
    return TimeFit(
        np.append(beta, triangle),
        influence.T @ influence + prior,
        influence,
        details=details,
        smoothing_covariance=prior,
    )
