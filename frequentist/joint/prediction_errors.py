"""Standard errors of a fit's predictions, by the delta method. This is not from the paper.

A fit has a few hundred parameters, most of them the baseline's. Predicting again after a step in each would cost a few
hundred quadratures, and the derivatives cost a few. A prediction is a mean E[g(b)] over a subject's effects, given
their history up to the landmark s. For any parameter,

    d E[g] = E[dg] + Cov(g, U),

where U(b) is the derivative of the history's log density: `expectation.complete_scores` for theta, and -r_im(b) for
the exposure H_im(s).
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.joint.data import Cohort
from frequentist.joint.expectation import SubjectBlock, complete_scores
from frequentist.joint.prediction import Clock, Forecast


@dataclass(frozen=True)
class CovarianceRoot:
    """A square root of a fit's covariance: `theta` is (theta, directions), and `jumps` is (jumps, directions)."""

    theta: Array
    jumps: Array


@dataclass(frozen=True)
class Predicted:
    """A prediction and its standard error, both (subjects, times)."""

    estimate: Array
    se: Array


@dataclass(frozen=True)
class _Gradient:
    """A prediction's derivatives in theta (subjects, times, theta), and in H_im(s) (subjects, times, time nodes)."""

    theta: Array
    landmark_exposure: Array


@dataclass(frozen=True)
class DeltaMethod:
    """Some subjects' `forecast` at a fit's estimate, whose baseline has the `jumps`, and the fit's uncertainty."""

    cohort: Cohort
    clock: Clock
    jumps: Array
    forecast: Forecast
    root: CovarianceRoot

    def risk(self) -> Predicted:
        """Return 1 - E[e(b)], where e(b) = exp{-sum_m r_im(b) D_im} and D_im = H_im(t) - H_im(s).

        Beside what acts through the law of the effects, its derivatives are

            in D_im:   E[e r_im]
            in gamma:  sum_m E[e r_im] dD_im / dgamma
            in psi:    sum_m E[e r_im b] o Z~_i(t_m) D_im.
        """
        cohort = self.cohort
        nodes = self.forecast.nodes
        risk_at_nodes = self.forecast.risk_at_nodes()
        estimate = self.forecast.average(risk_at_nodes)
        gradient = self._through_the_history(risk_at_nodes, estimate)

        weighted_survival = (1 - risk_at_nodes) * nodes.weights[:, None]
        by_later_exposure = weighted_survival @ nodes.frailty

        by_row = self._exposure_by_row()
        later_by_row = by_row[:, 1:] - by_row[:, :1]
        by_log_relative_risk = np.einsum("rtm,rtm->rt", by_later_exposure[cohort.row_subject], later_by_row)
        by_gamma = by_log_relative_risk[:, :, None] * cohort.covariates[:, None]
        gradient.theta[:, :, cohort.layout.gamma] += cohort.sum_by_subject(by_gamma)

        design = cohort.association.design(self.clock.node_shapes)
        later_exposure = self.forecast.exposure_after_landmark
        for column, term in enumerate(np.flatnonzero(cohort.association.associated), start=cohort.layout.psi.start):
            frailty_slope = nodes.frailty * nodes.effects[:, :, term, None] * design[:, None, :, term]
            gradient.theta[:, :, column] += np.einsum("ntm,ntm->nt", weighted_survival @ frailty_slope, later_exposure)

        return Predicted(estimate, self._standard_errors(gradient, by_later_exposure))

    def marker_mean(self, fixed: Array, random: Array) -> Predicted:
        """Return E[B'(eta)], for designs of (subjects, times, columns). Its direct derivative in beta is E[B''] X."""
        moments = self.cohort.marker.family.moments(self.forecast.predictor_at_nodes(fixed, random))
        estimate = self.forecast.average(moments.mean)
        gradient = self._through_the_history(moments.mean, estimate)
        gradient.theta[:, :, self.cohort.layout.beta] += self.forecast.average(moments.variance)[:, :, None] * fixed
        return Predicted(estimate, self._standard_errors(gradient, None))

    def _exposure_by_row(self) -> Array:
        return self.clock.exposure_by_row(self.cohort, self.forecast.parameters.gamma, self.jumps)

    def _through_the_history(self, at_nodes: Array, mean: Array) -> _Gradient:
        """Return Cov(g, U), for g (subjects, times, nodes) and its `mean` (subjects, times)."""
        cohort = self.cohort
        forecast = self.forecast
        nodes = forecast.nodes
        landmark_clock = self.clock.to_first_time()
        by_row = landmark_clock.exposure_by_row(cohort, forecast.parameters.gamma, self.jumps)[:, 0]
        gamma_gradient = cohort.sum_by_subject(by_row[:, :, None] * cohort.covariates[:, None])
        block = SubjectBlock(cohort, forecast.exposure[:, 0], gamma_gradient, self.clock.node_shapes)
        visits = cohort.marker.derivatives(nodes.eta, forecast.parameters.dispersion)
        scores = complete_scores(block, forecast.conditional, nodes, visits.score)

        weighted_deviations = (at_nodes - mean[:, :, None]) * nodes.weights[:, None]
        return _Gradient(weighted_deviations @ scores, -(weighted_deviations @ nodes.frailty))

    def _standard_errors(self, gradient: _Gradient, by_later_exposure: Array | None) -> Array:
        """Return the length of the derivatives along the covariance's root: (subjects, times).

        `by_later_exposure` (subjects, times, time nodes) is the derivative in D_im, if there is one. A row's exposure
        is its relative risk times a difference of the cumulative baseline, so the baseline enters at three places:
        where the row opens, at the landmark, and at the later time.
        """
        cohort = self.cohort
        clock = self.clock
        relative_risk = np.exp(cohort.covariates @ self.forecast.parameters.gamma)[:, None, None]
        # A steep hazard is huge at time nodes that a span does not reach. There the earlier strata's baselines would be
        # added and taken off again, and the rounding would swamp the answer.
        exposure = self._exposure_by_row()
        in_history = exposure[:, :1] != 0
        after_landmark = exposure[:, 1:] != exposure[:, :1]
        by_history = np.where(in_history, gradient.landmark_exposure[cohort.row_subject] * relative_risk, 0.0)
        n_rows, n_times, _ = by_history.shape

        changes = np.zeros((n_rows, n_times, self.root.theta.shape[1]))
        changes[cohort.last_rows] = gradient.theta @ self.root.theta
        self._add_baseline_changes(changes, -by_history, clock.opened)
        if by_later_exposure is None:
            self._add_baseline_changes(changes, by_history, clock.reached[:, 0])
        else:
            by_later = np.where(after_landmark, by_later_exposure[cohort.row_subject] * relative_risk, 0.0)
            self._add_baseline_changes(changes, by_history - by_later, clock.reached[:, 0])
            # Each row and time has a position of its own. The reshaped array is a view, so `changes` is added to.
            self._add_baseline_changes(
                changes.reshape(n_rows * n_times, -1),
                by_later.reshape(n_rows * n_times, -1),
                clock.reached[:, 1:].ravel(),
            )
        by_subject = changes if n_rows == cohort.n_subjects else cohort.sum_by_subject(changes)
        return np.sqrt(np.einsum("ntd,ntd->nt", by_subject, by_subject))

    def _add_baseline_changes(self, changes: Array, by_cumulative: Array, position: Array) -> None:
        """Add to `changes` (items, ..., directions) what comes through the cumulative baseline at each item's position.

        `by_cumulative` (items, ..., time nodes) is the derivative in it, and `position` (items,) counts whole jumps.
        Items at one position share a matrix product, and the cumulative root is carried from each position to the next.
        """
        node_weights = self.clock.node_weights
        cumulative_root = np.zeros((node_weights.shape[1], changes.shape[-1]))
        passed = 0
        for items in rows_by_group(position):
            reached = int(position[items[0]])
            if reached > 0:
                cumulative_root += node_weights[passed:reached].T @ self.root.jumps[passed:reached]
                changes[items] += by_cumulative[items] @ cumulative_root
                passed = reached
