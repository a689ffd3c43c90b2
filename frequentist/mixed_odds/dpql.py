"""Double penalised quasi-likelihood at one time.

Each round linearises the model, eliminates the random effects cluster by cluster, and updates the smoothing
parameters, coefficients and covariance of that linear mixed model. `relative` is the covariance over the scale.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import xlogy

from frequentist.arrays import Array, summation_matrix
from frequentist.mixed_odds.problem import MAX_SD, Problem, limit_growth
from frequentist.mixed_odds.smoothing import WorkingModel, choose
from frequentist.numerics.acceleration import Anderson
from frequentist.numerics.covariance import (
    from_triangle,
    invert_each,
    nearest_valid,
    scoring_terms,
    square_root,
    symmetric_basis,
    to_triangle,
)
from frequentist.numerics.newton import runaway
from frequentist.time_fit import TimeFit

MAX_ROUNDS = 300


@dataclass(frozen=True)
class _Round:
    """The solution of one working model."""

    beta: Array
    effects: Array
    relative: Array
    log_smoothing: Array
    scale: float
    inverse: Array
    weighted_residual: Array
    total_edf: float
    variance_scores: Array
    variance_covariance: Array


class _Solver:
    def __init__(self, problem: Problem, response: Array, scale: float | None) -> None:
        self.problem, self.response, self.known_scale = problem, response, scale
        self.add_up = summation_matrix(problem.cluster, problem.n_clusters).tocsr()

    def predictor(self, beta: Array, effects: Array) -> Array:
        return self.problem.design @ beta + (self.problem.random * effects[self.problem.cluster]).sum(axis=1)

    def by_cluster(self, weights: Array, columns: Array) -> Array:
        """Return Z'W `columns` for each cluster."""
        result = np.empty((self.problem.n_clusters, self.problem.random.shape[1], columns.shape[1]))
        for a, z in enumerate(self.problem.random.T):
            weighted = self.add_up.copy()
            weighted.data = (weights * z)[weighted.indices]
            result[:, a] = weighted @ columns
        return result

    def round(self, eta: Array, relative: Array, log_smoothing: Array, scale: float, tune: bool) -> _Round:
        problem, x, y = self.problem, self.problem.design, self.response
        (n, p), q = x.shape, problem.random.shape[1]
        mean, slope, bend = problem.link.curve(eta)
        slope, spread = np.maximum(slope, 1e-14), np.maximum(mean * (1 - mean), 1e-14)
        weights = slope**2 / spread
        working = eta + (y - mean) / slope

        weighted = x * weights[:, None]
        gram, cross = weighted.T @ x, working @ weighted
        zwz, zwx = self.by_cluster(weights, problem.random), self.by_cluster(weights, x)
        zwy = self.by_cluster(weights, working[:, None])
        root = square_root(relative)
        shrink = root @ invert_each(np.eye(q) + root.T @ zwz @ root) @ root.T
        moved = np.einsum("cab,cbp->cap", shrink, zwx)
        flat = moved.reshape(-1, p)
        normal, right = gram - flat.T @ zwx.reshape(-1, p), cross - zwy.ravel() @ flat
        # X'V^-1 Z, by cluster.
        leftover = zwx - np.einsum("cab,cbp->cap", zwz, moved)
        gram = normal - flat.T @ leftover.reshape(-1, p)
        cross = right - (shrink @ zwy).ravel() @ leftover.reshape(-1, p)
        pearson = float(((y - mean) ** 2 / spread).sum())
        random_edf = float((shrink * zwz).sum())
        unknown = self.known_scale is None
        model = WorkingModel(normal, right, gram, cross, scale, n, random_edf, pearson if unknown else None)

        if not len(log_smoothing) and problem.penalty.free.any():
            log_smoothing = problem.penalty.neutral(normal)
        if tune and len(log_smoothing):
            if not q and problem.penalty.criterion != "ml":
                model = replace(model, tilt=self.tilt(model, log_smoothing, mean, slope, bend, spread))
            log_smoothing = choose(model, problem.penalty, log_smoothing)
        diagonal = problem.penalty.diagonal(log_smoothing)
        matrix = normal + np.diag(diagonal)
        inverse = np.linalg.inv(matrix)
        beta = inverse @ right
        raw = zwy[:, :, 0] - zwx @ beta
        effects = np.einsum("cab,cb->ca", shrink, raw)
        residual = weights * (working - self.predictor(beta, effects))
        total_edf = float((inverse * gram).sum() + random_edf)
        if unknown and q:
            scale = float(residual @ working) / n
        elif unknown:
            # Fletcher's estimate, as in mgcv.
            skew = max(float(np.mean((1 - 2 * mean) * (y - mean) / spread)), -0.9)
            scale = pearson / max(n - total_edf, 1.0) / (1 + skew)

        k = q * (q + 1) // 2
        scores, covariance = np.zeros((problem.n_clusters, k)), np.zeros((k, k))
        if problem.estimates_variance:
            precisions = zwz - zwz @ shrink @ zwz
            # Smooths are random effects of the working model too, so they take their share.
            curved = leftover[:, :, diagonal > 0]
            solved = curved.reshape(len(curved) * q, -1) @ np.linalg.inv(matrix[diagonal > 0][:, diagonal > 0])
            precisions -= np.einsum("cap,cbp->cab", solved.reshape(curved.shape), curved)
            residuals = (raw - np.einsum("cab,cb->ca", zwz, effects)) / np.sqrt(scale)
            scores, information = scoring_terms(residuals, precisions)
            if unknown:
                shared = (symmetric_basis(q) * precisions.sum(axis=0)).sum(axis=(1, 2)) / 2
                information -= np.outer(shared, shared) / (n / 2)
            covariance = np.linalg.pinv(information, hermitian=True)
            current = to_triangle(relative)
            proposal = nearest_valid(current + covariance @ scores.sum(axis=0), information)
            relative = from_triangle(current + limit_growth(relative, proposal) * (proposal - current))
        elif problem.variance is not None:
            relative = problem.variance / scale
        return _Round(beta, effects, relative, log_smoothing, scale, inverse, residual, total_edf, scores, covariance)

    def tilt(
        self, model: WorkingModel, log_smoothing: Array, mean: Array, slope: Array, bend: Array, spread: Array
    ) -> Array:
        """Return how the criterion moves with the coefficients through the weights and the Pearson statistic."""
        x, error = self.problem.design, self.response - mean
        diagonal = self.problem.penalty.diagonal(log_smoothing)
        inverse = np.linalg.inv(model.normal + np.diag(diagonal))
        weight_slope = slope / spread * (2 * bend - slope**2 * (1 - 2 * mean) / spread)
        solved = x @ inverse
        if self.problem.penalty.criterion == "reml":
            return (weight_slope * (solved * x).sum(axis=1)) @ x
        charge, rate, _ = model.price(float((inverse * model.gram).sum()))
        per_row = rate * weight_slope * (solved**2 @ diagonal)
        if model.pearson is not None:
            per_row -= charge / model.pearson * slope * error / spread * (2 + error * (1 - 2 * mean) / spread)
        return per_row @ x


def dpql(problem: Problem, response: Array, scale: float | None) -> TimeFit:
    """Fit by DPQL. With `scale` None it is estimated."""
    p, q = problem.design.shape[1], problem.random.shape[1]
    if np.ptp(response) == 0:
        return problem.failed("every response is the same")
    solver, mixer = _Solver(problem, response, scale), Anderson()
    relative = np.eye(q) / 2 if problem.variance is None else problem.variance
    eta = problem.link.forward((response + 0.5) / 2)
    state = solver.round(eta, relative, np.zeros(0), scale or 1.0, tune=False)
    # Cluster effects are weighted down, so that together they count as one coefficient.
    weight = 1 / np.sqrt(problem.n_clusters)

    def pack(state: _Round) -> Array:
        return np.concatenate([state.beta, to_triangle(state.relative), weight * state.effects.ravel()])

    point, k, damping, last_move = pack(state), q * (q + 1) // 2, 1.0, 0.0 * pack(state)
    for rounds in range(2, MAX_ROUNDS):
        root = square_root(from_triangle(point[p : p + k])) if q else relative
        eta = solver.predictor(point[:p], point[p + k :].reshape(problem.n_clusters, q) / weight)
        previous = state
        try:
            state = solver.round(eta, root @ root.T, state.log_smoothing, state.scale, tune=rounds < 100)
        except np.linalg.LinAlgError:
            return problem.failed("separation", runaway(last_move[:p]))
        move = pack(state) - point
        if not np.isfinite(move).all() or state.scale < 1e-3 or np.trace(state.relative) * state.scale > MAX_SD**2:
            return problem.failed("variance running to infinity" if q else "separation")
        if problem.uninformed(state.inverse).any():
            return problem.failed("separation", problem.uninformed(state.inverse))
        if np.abs(move).max() < 1e-7 and abs(state.scale / previous.scale - 1) < 1e-7:
            break
        if rounds > 20 and move @ last_move < -0.5 * last_move @ last_move:
            damping = max(damping / 2, 0.1)
        last_move = move
        step = damping * min(1.0, 5 / np.abs(move).max()) * move
        point = mixer.next(point, point + step) if np.abs(move).max() < 0.3 and rounds < 150 else point + step
    else:
        return problem.failed("did not converge")

    mean = np.clip(problem.link.probability(eta), 1e-300, 1 - 1e-16)
    deviance = 2 * (xlogy(response, response / mean) + xlogy(1 - response, (1 - response) / (1 - mean))).sum()
    scores = solver.add_up @ (problem.design * state.weighted_residual[:, None])
    covariance = state.relative * state.scale
    details = problem.details(state.log_smoothing, state.inverse, covariance)
    details = replace(details, edf=state.total_edf, scale=state.scale, deviance=float(deviance), iterations=rounds)
    prior = state.scale * (state.inverse * problem.penalty.diagonal(state.log_smoothing)) @ state.inverse
    return TimeFit(
        np.append(state.beta, to_triangle(covariance)),
        block_diag(state.scale * state.inverse, state.scale**2 * state.variance_covariance),
        np.hstack([scores @ state.inverse, state.scale * state.variance_scores @ state.variance_covariance]),
        details=details,
        smoothing_covariance=np.pad(prior, (0, k)),
    )
