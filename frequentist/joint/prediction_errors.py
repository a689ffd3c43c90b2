"""Standard errors of a fit's predictions, by the delta method. This is not from the paper.

A fit has a few hundred parameters, most of them the baseline's. Predicting again after a step in each would cost a few
hundred quadratures, and the derivatives cost a few. A prediction is a mean E[g(b)] over a subject's effects, given
their history up to the landmark s. For any parameter,

    d E[g] = E[dg] + Cov(g, U),

where U(b) is the derivative of the history's log density: `expectation.complete_scores` for theta, and -r_im(b) for
the exposure H_im(s).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, Span, rows_by_group
from frequentist.joint.data import Cohort
from frequentist.joint.expectation import SubjectBlock, complete_scores
from frequentist.joint.prediction import Clock, Forecast, by_subject


@dataclass(frozen=True)
class CovarianceRoot:
    """A square root of a fit's covariance: `theta` is (theta, directions), and `jumps` is (jumps, directions)."""

    theta: Array
    jumps: Array


@dataclass(frozen=True)
class Predicted:
    """A prediction (subjects, times), and its derivatives along the covariance's root (subjects, times, directions)."""

    estimate: Array
    changes: Array

    @property
    def se(self) -> Array:
        """The length of those derivatives: (subjects, times)."""
        return np.sqrt(np.einsum("ntd,ntd->nt", self.changes, self.changes))


@dataclass(frozen=True)
class _Gradient:
    """A prediction's derivatives in theta (subjects, times, theta), and in H_im(s) (subjects, times, its nodes)."""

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
        forecast = self.forecast
        nodes = forecast.nodes
        risk_at_nodes = forecast.risk_at_nodes()
        estimate = forecast.average(risk_at_nodes)
        gradient = self._through_the_history(risk_at_nodes, estimate)

        survival = np.subtract(1.0, risk_at_nodes, out=risk_at_nodes)
        frailty = nodes.frailty[:, :, forecast.window] * nodes.weights[:, :, None]
        by_later_exposure = self._by_row(survival @ frailty)

        by_log_relative_risk = np.einsum("rtm,rtm->rt", by_later_exposure, forecast.later_by_row)
        by_gamma = by_log_relative_risk[:, :, None] * cohort.covariates[:, None]
        gradient.theta[:, :, cohort.layout.gamma] += by_subject(cohort, by_gamma)

        design = cohort.association.design(self.clock.node_shapes[forecast.window])
        for column, term in enumerate(np.flatnonzero(cohort.association.associated), start=cohort.layout.psi.start):
            frailty_slope = frailty * nodes.effects[:, :, term, None] * design[:, None, :, term]
            by_log_frailty = survival @ frailty_slope
            gradient.theta[:, :, column] += np.einsum("ntm,ntm->nt", by_log_frailty, forecast.later_exposure)

        changes = self._changes(gradient)
        later = self.clock.from_first_time().on_nodes(forecast.window)
        self._add_baseline_changes(changes, by_later_exposure, later, forecast.later_by_row)
        return Predicted(estimate, by_subject(cohort, changes))

    def marker_mean(self, fixed: Array, random: Array) -> Predicted:
        """Return E[B'(eta)], for designs of (subjects, times, columns). Its direct derivative in beta is E[B''] X."""
        moments = self.cohort.marker.family.moments(self.forecast.predictor_at_nodes(fixed, random))
        estimate = self.forecast.average(moments.mean)
        gradient = self._through_the_history(moments.mean, estimate)
        gradient.theta[:, :, self.cohort.layout.beta] += self.forecast.average(moments.variance)[:, :, None] * fixed
        return Predicted(estimate, by_subject(self.cohort, self._changes(gradient)))

    def _by_row(self, of_subjects: Array) -> Array:
        """Give each row its subject's values, with no copy if each subject has one row."""
        row_subject = self.cohort.row_subject
        return of_subjects if len(row_subject) == len(of_subjects) else of_subjects[row_subject]

    @cached_property
    def _history_nodes(self) -> Span:
        """The time nodes that any subject's hazard rests on up to the landmark."""
        return self.clock.to_first_time().nodes_in_use()

    @cached_property
    def _history_by_row(self) -> Array:
        """Each row's share of H_im(s): (rows, 1, time nodes)."""
        return self.clock.to_first_time().exposure_by_row(self.cohort, self.forecast.parameters.gamma, self.jumps)

    def _through_the_history(self, at_nodes: Array, mean: Array) -> _Gradient:
        """Return Cov(g, U), for g (subjects, times, nodes) and its `mean` (subjects, times)."""
        cohort = self.cohort
        forecast = self.forecast
        nodes = forecast.nodes
        gamma_gradient = cohort.sum_by_subject(self._history_by_row[:, 0, :, None] * cohort.covariates[:, None])
        block = SubjectBlock(cohort, forecast.exposure, gamma_gradient, self.clock.node_shapes)
        visits = cohort.marker.derivatives(nodes.eta, forecast.parameters.dispersion)
        scores = complete_scores(block, forecast.conditional, nodes, visits.score)

        deviations = at_nodes - mean[:, :, None]
        weights = nodes.weights[:, :, None]
        exposure_scores = -nodes.frailty[:, :, self._history_nodes]
        return _Gradient(deviations @ (weights * scores), deviations @ (weights * exposure_scores))

    def _changes(self, gradient: _Gradient) -> Array:
        """Return the derivatives along the covariance's root, as each row's share: (rows, times, directions)."""
        cohort = self.cohort
        by_theta = self._by_row(gradient.theta)
        if len(by_theta) > cohort.n_subjects:
            by_theta = np.zeros_like(by_theta)
            by_theta[cohort.last_rows] = gradient.theta
        changes = _product(by_theta, self.root.theta)
        history = self.clock.to_first_time().on_nodes(self._history_nodes)
        exposure = self._history_by_row[:, :, self._history_nodes]
        self._add_baseline_changes(changes, self._by_row(gradient.landmark_exposure), history, exposure)
        return changes

    def _add_baseline_changes(self, changes: Array, by_exposure: Array, clock: Clock, exposure: Array) -> None:
        """Add to `changes` (rows, times, directions) what comes through the baseline, over the `clock`'s spans.

        `by_exposure` (rows, times, time nodes), which is overwritten, is the derivative in the rows' `exposure`. That
        is a row's relative risk times a difference of the cumulative baseline, so the baseline enters at each end.
        """
        # A steep hazard is huge at time nodes that a span does not reach. There the earlier strata's baselines would be
        # added and taken off again, and the rounding would swamp the answer.
        by_exposure *= exposure != 0
        by_exposure *= np.exp(self.cohort.covariates @ self.forecast.parameters.gamma)[:, None, None]

        origin = int(min(clock.opened.min(), clock.reached.min()))
        for rows, cumulative_root in self._cumulative_roots(clock, clock.opened, origin):
            changes[rows] -= _product(by_exposure[rows], cumulative_root)
        if clock.reached.shape[1] > 1:
            # Each row and time has a position of its own. The reshaped array is a view, so `changes` is added to.
            changes = changes.reshape(-1, changes.shape[2])
            by_exposure = by_exposure.reshape(-1, by_exposure.shape[2])
        for items, cumulative_root in self._cumulative_roots(clock, clock.reached.ravel(), origin):
            changes[items] += _product(by_exposure[items], cumulative_root)

    def _cumulative_roots(self, clock: Clock, position: Array, origin: int) -> Iterator[tuple[Array, Array]]:
        """Yield the items at each `position` (items,), with the root of the baseline from the `origin` to there.

        Positions count whole jumps. The root is (time nodes, directions), and at the origin, where it is zero, nothing
        is yielded.
        """
        cumulative_root = np.zeros((clock.node_weights.shape[1], self.root.jumps.shape[1]))
        passed = origin
        for items in rows_by_group(position):
            reached = int(position[items[0]])
            if reached > origin:
                cumulative_root += clock.node_weights[passed:reached].T @ self.root.jumps[passed:reached]
                passed = reached
                yield items, cumulative_root


def _product(stacked: Array, matrix: Array) -> Array:
    """Return ``stacked @ matrix`` as one product of two matrices, which is several times as fast as many small ones."""
    return np.dot(stacked.reshape(-1, len(matrix)), matrix).reshape(*stacked.shape[:-1], matrix.shape[1])
