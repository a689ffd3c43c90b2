"""The derivatives of a fit's predictions, for the delta method.

A fit has a few hundred parameters, most of them the baselines'. Predicting again after a step in each would cost a few
hundred quadratures, and the derivatives cost a few. A prediction is a mean E[g(u)] over a subject's standardised
effects, given their history. The prior of u has no parameter, so

    d E[g] = E[dg] + Cov(g, d log p(history | u)).

But for the families' own parameters, both terms move only through linear predictors, ``loadings @ (1, u)``. So each is
differentiated in those loadings, and then in theta by the chain rule. A segment's log exposure counts as part of its
first loading.

In shapes, "outputs" are the predictions for one subject, and "directions" are the columns of a root of the covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.effects import Nodes, with_ones
from frequentist.joint.parameters import Layout, MarkerSpans, Parameters, within
from frequentist.joint.prediction.forecast import Forecast, hazard_up_to
from frequentist.joint.prediction.segments import Segments
from frequentist.joint.predictors import HazardPredictors, by_cause

# The half-width of a central difference, in a standardised predictor or in a family's own parameter.
DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class CovarianceRoot:
    """A square root of a fit's covariance.

    Attributes
    ----------
    theta : (theta, directions)
    cumulative : (1 + jumps, directions)
        The same for the running total of all the baselines' jumps, from 0.
    """

    theta: Array
    cumulative: Array

    @classmethod
    def of(cls, theta: Array, jumps: Array) -> "CovarianceRoot":
        """Return it from the derivatives (directions, theta) and (directions, jumps)."""
        return cls(theta.T, np.cumsum(np.pad(jumps.T, [(1, 0), (0, 0)]), axis=0))


@dataclass(frozen=True)
class DeltaMethod:
    """The `nodes` of some of a `forecast`'s subjects at a fit's `parameters`, and the `root` of its covariance."""

    forecast: Forecast
    nodes: Nodes
    parameters: Parameters
    root: CovarianceRoot

    @property
    def _layout(self) -> Layout:
        return self.forecast.cohort.layout

    def of_incidence(self, future: HazardPredictors, hazards: Array, passed: Array) -> Array:
        """Return the derivatives of `forecast.incidence`: (subjects, causes, times, directions)."""
        n_subjects, n_segments, n_causes, _ = hazards.shape
        has_passed = np.arange(n_segments) < passed[:, :, None]
        slopes = self._of_one_cause if n_causes == 1 else self._of_competing_causes
        at_nodes, in_loadings = slopes(hazards, passed)
        in_loadings = np.where(has_passed[:, None, :, :, None, None], in_loadings, 0.0)

        n_outputs = n_causes * passed.shape[1]
        in_loadings = in_loadings.reshape(n_subjects, n_outputs, *future.loadings.shape[1:])
        changes = self._through_hazard(future, self.forecast.future, in_loadings)
        changes += self._through_history(at_nodes.reshape(n_subjects, n_outputs, -1))
        return changes.reshape(n_subjects, n_causes, passed.shape[1], -1)

    def _of_one_cause(self, hazards: Array, passed: Array) -> tuple[Array, Array]:
        """Return F(t) = 1 - S(t), whose derivative in the log hazard of an earlier segment k is S(t) h_k.

        The shapes are (subjects, causes, times, nodes) and (subjects, causes, times, segments, causes, 1 + effects).
        """
        survival = np.exp(-hazard_up_to(hazards, passed))
        in_loadings = self._moments(survival, hazards[:, :, 0])
        return 1 - survival[:, None], in_loadings[:, None, :, :, None]

    def _of_competing_causes(self, hazards: Array, passed: Array) -> tuple[Array, Array]:
        """Return the same for F_c(t), the sum of A_k h_ck over the segments passed, with A_k = (S_{k-1} - S_k) / H_k.

        With R_ck the incidence after the segment k, and R_c(t) that after t, its derivative in log h_dk is

            h_dk {A_k [c = d] + h_ck dA_k / dH_k - R_ck + R_c(t)}.

        R is summed from the end. It is then small wherever h is huge, and nothing is lost in rounding.
        """
        n_subjects, n_segments, n_causes, n_nodes = hazards.shape
        total = np.maximum(hazards.sum(axis=2, keepdims=True), np.finfo(float).tiny)
        survival = np.exp(-np.cumsum(np.pad(total, [(0, 0), (1, 0), (0, 0), (0, 0)]), axis=1))
        per_hazard = -survival[:, :-1] * np.expm1(-total) / total
        by_segment = np.pad(per_hazard * hazards, [(0, 0), (0, 1), (0, 0), (0, 0)])
        from_segment = np.cumsum(by_segment[:, ::-1], axis=1)[:, ::-1]
        after_time = np.take_along_axis(from_segment, passed[:, :, None, None], axis=1).swapaxes(1, 2)

        of_any_cause = hazards / total * (survival[:, 1:] - per_hazard) - from_segment[:, 1:]
        factor = of_any_cause[:, :, :, None] + per_hazard[:, :, :, None] * np.eye(n_causes)[:, :, None]
        local = (factor * hazards[:, :, None]).reshape(n_subjects, -1, n_nodes)
        n_loadings = 1 + self._layout.n_effects
        within_segment = self._moments(np.ones((n_subjects, 1, n_nodes)), local)
        within_segment = within_segment.reshape(n_subjects, n_segments, n_causes, n_causes, n_loadings)
        later = self._moments(after_time.reshape(n_subjects, -1, n_nodes), hazards.reshape(n_subjects, -1, n_nodes))
        later = later.reshape(n_subjects, n_causes, passed.shape[1], n_segments, n_causes, n_loadings)
        return from_segment[:, 0, :, None] - after_time, later + within_segment.swapaxes(1, 2)[:, :, None]

    def of_marker_mean(
        self, spans: MarkerSpans, mean: Callable[[Array, Array], Array], eta: Array, fixed: Array, random: Array
    ) -> Array:
        """Return the derivatives of E[mean(eta, phi)]: (subjects, times, directions).

        `eta` is (subjects, times, nodes), and its designs `fixed` and `random` are (subjects, times, columns).
        """
        layout = self._layout
        phi = self.parameters.phi[spans.phi]
        slope = (mean(eta + DIFFERENCE_STEP, phi) - mean(eta - DIFFERENCE_STEP, phi)) / (2 * DIFFERENCE_STEP)
        in_loadings = self._moments(slope, np.ones((len(eta), 1, eta.shape[2])))
        gradient = self._in_theta(spans, in_loadings, fixed[:, :, None], random[:, :, None])
        for place, step in enumerate(DIFFERENCE_STEP * np.eye(len(phi)), start=within(layout.phi, spans.phi).start):
            change = mean(eta, phi + step) - mean(eta, phi - step)
            gradient[:, :, place] = self.nodes.mean(change) / (2 * DIFFERENCE_STEP)
        return gradient @ self.root.theta + self._through_history(mean(eta, phi))

    def _moments(self, by_output: Array, by_place: Array) -> Array:
        """Return the mean of by_output * by_place * (1, u): (subjects, outputs, places, 1 + effects).

        The arguments are (subjects, outputs, nodes) and (subjects, places, nodes).
        """
        weighted = with_ones(self.nodes.u) * self.nodes.weights[:, None]
        n_subjects, n_loadings, n_nodes = weighted.shape
        left = (by_output[:, :, None] * weighted[:, None]).reshape(n_subjects, -1, n_nodes)
        moments = left @ by_place.swapaxes(1, 2)
        return moments.reshape(n_subjects, by_output.shape[1], n_loadings, by_place.shape[1]).swapaxes(2, 3)

    def _in_theta(self, spans: MarkerSpans, in_loadings: Array, fixed: Array, random: Array) -> Array:
        """Return (subjects, outputs, theta), for predictors ``fixed @ beta + random @ L @ u`` in these `spans`.

        The designs are (subjects, outputs or 1, places, columns).
        """
        layout = self._layout
        gradient = np.zeros((*in_loadings.shape[:2], layout.size))
        gradient[:, :, within(layout.beta, spans.beta)] = (in_loadings[:, :, None, :, 0] @ fixed)[:, :, 0]
        in_root = np.zeros((*in_loadings.shape[:2], layout.n_effects, layout.n_effects))
        in_root[:, :, spans.effects] = random.swapaxes(2, 3) @ in_loadings[..., 1:]
        gradient[:, :, layout.root] = in_root[:, :, *layout.root_entries]
        return gradient

    def _through_hazard(self, hazard: HazardPredictors, segments: Segments, in_loadings: Array) -> Array:
        """Return (subjects, outputs, directions), from derivatives (subjects, outputs, places, 1 + effects)."""
        layout = self._layout
        n_subjects, n_outputs, n_places, n_loadings = in_loadings.shape
        fixed, random = (
            by_cause(self.parameters.alpha, design).reshape(n_subjects, 1, n_places, design.shape[3])
            for design in (hazard.fixed, hazard.random)
        )
        every_marker = MarkerSpans(layout.beta, slice(0, layout.n_effects), slice(0, 0))
        gradient = self._in_theta(every_marker, in_loadings, fixed, random)
        by_point = in_loadings.reshape(n_subjects, n_outputs, hazard.index.shape[1], hazard.n_causes, n_loadings)
        in_gamma = by_point[..., 0].swapaxes(2, 3) @ hazard.covariates[:, None]
        in_alpha = np.einsum("nopck,npak->noca", by_point, hazard.associations)
        gradient[:, :, layout.places(layout.gamma)] = in_gamma
        gradient[:, :, layout.places(layout.alpha)] = in_alpha

        # A cause with no exposure in a segment has no jump there, and so no error.
        exposure = np.where(hazard.exposure > 0, hazard.exposure, np.inf).swapaxes(1, 2)
        opened, closed = (
            position[hazard.index].reshape(n_subjects, n_places).astype(int)
            for position in (segments.opened, segments.closed)
        )
        exposure_root = self.root.cumulative[closed] - self.root.cumulative[opened]
        return gradient @ self.root.theta + (in_loadings[..., 0] / exposure) @ exposure_root

    def _through_history(self, at_nodes: Array) -> Array:
        """Return Cov(g, d log p(history | u)), from g (subjects, outputs, nodes) to (subjects, outputs, directions)."""
        nodes = self.nodes
        batch = nodes.batch
        centred = at_nodes - nodes.mean(at_nodes)[..., None]
        of_hazard = self._moments(centred, batch.hazard.derivatives(nodes.etas[-1]).score)
        changes = self._through_hazard(batch.hazard, self.forecast.history, of_hazard)

        for visits, eta in zip(batch.visits, nodes.etas):
            in_loadings = self._moments(centred, visits.derivatives(eta).score)
            gradient = self._in_theta(visits.spans, in_loadings, visits.fixed[:, None], visits.random[:, None])
            first = within(self._layout.phi, visits.spans.phi).start
            for place, step in enumerate(DIFFERENCE_STEP * np.eye(len(visits.phi)), start=first):
                above, below = (replace(visits, phi=visits.phi + own).log_likelihood(eta) for own in (step, -step))
                gradient[:, :, place] = nodes.mean(centred * (above - below)[:, None]) / (2 * DIFFERENCE_STEP)
            changes += gradient @ self.root.theta
        return changes
