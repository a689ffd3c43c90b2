"""The marginal likelihood by adaptive quadrature, with its score and Louis's information.

The baseline hazard enters by the logarithms of its jumps. Its block of the information is never formed: it is a
diagonal less a product of sums over risk sets, and conjugate gradients solve with it in a few steps.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks, group_sum, summation_matrix
from frequentist.joint.data import Cohort, JointFit, Parameters, RiskSets
from frequentist.joint.effects import Nodes
from frequentist.numerics.covariance import symmetric_basis
from frequentist.numerics.quadrature import gauss_hermite


@dataclass(frozen=True)
class Information:
    """Blocks of an information matrix: `corner` for the parameters, and `border` against the log jumps."""

    corner: Array
    border: Array


class Quadrature:
    """One evaluation of the likelihood. `complete` is the EM algorithm's curvature, and `observed` is Louis's."""

    def __init__(self, cohort: Cohort, risk_sets: RiskSets, at: JointFit, n_nodes: int) -> None:
        self._cohort, self._risk_sets, self._jumps = cohort, risk_sets, at.jumps
        now, n, m = at.parameters, cohort.n_subjects, len(risk_sets.node_shapes)
        rule = gauss_hermite(n_nodes, len(now.covariance))
        size = len(now.vector(cohort.family.has_dispersion))
        _, gamma, psi, triangle, _ = now.slices()

        self._rate = np.exp(cohort.covariates @ now.gamma)
        self._by_subject = summation_matrix(cohort.row_subject, n, self._rate).tocsr()
        cumulative = risk_sets.accumulate(at.jumps)
        exposure = self._by_subject @ cumulative
        weighted = cumulative[:, :, None] * (cohort.covariates * self._rate[:, None])[:, None]
        covariate_exposure = group_sum(weighted, cohort.row_subject, n)

        self.modes, self.log_marginal = np.empty_like(at.modes), np.empty(n)
        self.score, complete, missing = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        mean_risk, risk_slopes = np.empty((n, m)), np.empty((n, m, len(now.psi)))
        risk_scores, self._risk_covariance = np.empty((n, m, size)), np.empty((n, m, m))
        self.means, self.spreads = np.empty_like(at.modes), np.empty((n, *now.covariance.shape))
        for block in blocks(n, len(rule[1]) * (2 * len(cohort.subject) / n + m + size)):
            part = cohort if block == slice(0, n) else cohort.take(np.arange(block.start, block.stop))
            subjects = part.given(now, exposure[block], risk_sets.node_shapes)
            self.modes[block], spread = subjects.modes(at.modes[block])
            nodes = subjects.integrate(self.modes[block], spread, rule)
            weights, self.log_marginal[block] = nodes.weights[:, :, None], nodes.log_marginal
            self.means[block] = (weights * nodes.effects).sum(axis=1)
            deviations = nodes.effects - self.means[block, None]
            self.spreads[block] = (weights * deviations).transpose(0, 2, 1) @ deviations

            scores = np.empty((*nodes.weights.shape, size))
            _visit_terms(part, now, nodes, scores, complete)
            shapes = (part.factors[:, None] * risk_sets.node_shapes)[:, :, cohort.associated]
            effects = nodes.effects[:, :, cohort.associated]
            scores[:, :, gamma] = -nodes.risk @ covariate_exposure[block]
            expected = nodes.risk @ (shapes * exposure[block, :, None])
            scores[:, :, psi] = effects * (part.event_design[:, None, cohort.associated] - expected)
            pulls = nodes.effects @ subjects.precision
            pairs = (pulls[..., None] * pulls[..., None, :] - subjects.precision).reshape(*pulls.shape[:2], -1)
            scores[:, :, triangle] = pairs @ symmetric_basis(pulls.shape[2]).reshape(-1, pairs.shape[2]).T / 2

            weighted_risk = (weights * nodes.risk).transpose(0, 2, 1)
            mean_risk[block] = weighted_risk.sum(axis=2)
            risk_slopes[block] = weighted_risk @ effects * shapes
            squares = (effects[..., None] * effects[..., None, :]).reshape(*effects.shape[:2], len(now.psi) ** 2)
            second = (weighted_risk @ squares).reshape(*shapes.shape, len(now.psi))
            complete[psi, psi] += np.einsum("nmab,nma,nmb->ab", second, shapes * exposure[block, :, None], shapes)
            mean_scores = (weights * scores).sum(axis=1)
            self.score += mean_scores.sum(axis=0)
            scores -= mean_scores[:, None]
            missing += (weights * scores).reshape(-1, size).T @ scores.reshape(-1, size)
            risk_scores[block] = weighted_risk @ scores
            self._risk_covariance[block] = weighted_risk @ (nodes.risk - mean_risk[block, None])

        events = cohort.event @ cohort.covariates
        self.value = float(self.log_marginal.sum() + events @ now.gamma + risk_sets.ties @ np.log(at.jumps))
        self.score[gamma] += events
        self.expected = (mean_risk * exposure).sum(axis=1)
        self.diagonal = self._to_jumps(mean_risk[:, :, None])[:, 0]
        self.jump_score = risk_sets.ties - self.diagonal

        row_risk = mean_risk[cohort.row_subject] * self._rate[:, None]
        complete[gamma, gamma] = cohort.covariates.T @ (
            cohort.covariates * (row_risk * cumulative).sum(axis=1)[:, None]
        )
        complete[gamma, psi] = np.einsum("nmr,nma->ra", covariate_exposure, risk_slopes)
        complete[psi, gamma] = complete[gamma, psi].T
        border = np.zeros((len(at.jumps), size))
        border[:, gamma] = at.jumps[:, None] * risk_sets.at_risk(row_risk[:, :, None] * cohort.covariates[:, None])
        border[:, psi] = self._to_jumps(risk_slopes)
        self.observed = Information(complete - missing, border + self._to_jumps(risk_scores))
        self.complete = Information(complete, border)
        self._add_variance_curvature(now)

    def _add_variance_curvature(self, now: Parameters) -> None:
        """Add the variances' own curvature: as observed for Louis, and as expected, so positive, for EM."""
        beta, _, _, triangle, extra = now.slices()
        precision, n = np.linalg.inv(now.covariance), len(self.means)
        scaled = precision @ symmetric_basis(len(precision))
        second = precision @ (self.means.T @ self.means + self.spreads.sum(axis=0))
        expected = n * np.einsum("kab,lba->kl", scaled, scaled) / 2
        self.complete.corner[triangle, triangle] += expected
        self.observed.corner[triangle, triangle] += np.einsum("kab,lbc,ca->kl", scaled, scaled, second) - expected
        if self._cohort.family.has_dispersion:
            own = len(self._cohort.outcome) / (2 * now.dispersion**2)
            self.complete.corner[extra, extra] += own
            self.observed.corner[extra, extra] += own + 2 * self.score[extra] / now.dispersion
            self.observed.corner[extra, beta] += self.score[beta] / now.dispersion
            self.observed.corner[beta, extra] += self.score[beta, None] / now.dispersion

    def _to_jumps(self, by_subject: Array) -> Array:
        by_row = by_subject[self._cohort.row_subject] * self._rate[:, None, None]
        return self._jumps[:, None] * self._risk_sets.at_risk(by_row)

    def solve_jumps(self, right: Array, diagonal: Array, tolerance: float) -> Array:
        """Solve with the log jumps' block of Louis's information, for each column of `right`."""
        solution = np.empty(right.shape)
        for block in blocks(right.shape[1], self._risk_covariance[:, 0].size / 4):
            residual = right[:, block].copy()
            direction, total = residual / diagonal[:, None], np.zeros(residual.shape)
            size = (residual * direction).sum(axis=0)
            goal = tolerance**2 * size
            for _ in range(500):
                if (size <= goal).all():
                    break
                moved = self._risk_sets.accumulate(self._jumps[:, None] * direction)
                moved = (self._by_subject @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
                if moved.shape[1] == 1:
                    product = diagonal[:, None] * direction - self._to_jumps(self._risk_covariance * moved)
                else:
                    product = diagonal[:, None] * direction - self._to_jumps(self._risk_covariance @ moved)
                curvature = (direction * product).sum(axis=0)
                if not (curvature >= 0).all():
                    raise np.linalg.LinAlgError("the information in the baseline hazard is not positive definite")
                length = size / np.maximum(curvature, 1e-300)
                total += length * direction
                residual -= length * product
                previous, size = size, (residual**2 / diagonal[:, None]).sum(axis=0)
                direction = residual / diagonal[:, None] + size / np.maximum(previous, 1e-300) * direction
            solution[:, block] = total
        return solution


def _visit_terms(cohort: Cohort, now: Parameters, nodes: Nodes, scores: Array, complete: Array) -> None:
    """Fill in the scores of beta and the dispersion, and add beta's complete-data information."""
    beta, *_, extra = now.slices()
    n, p = cohort.n_subjects, len(now.beta)
    residual = (cohort.outcome[:, None] - cohort.trials[:, None] * nodes.mean) / now.dispersion
    for column in range(p):
        scores[:, :, column] = summation_matrix(cohort.subject, n, cohort.fixed[:, column]) @ residual
    variance = np.einsum("vq,vq->v", nodes.variance, nodes.weights[cohort.subject]) * cohort.trials / now.dispersion
    complete[beta, beta] += cohort.fixed.T @ (cohort.fixed * variance[:, None])
    if cohort.family.has_dispersion:
        scores[:, :, extra.start] = group_sum(residual**2 - 1 / now.dispersion, cohort.subject, n) / 2
