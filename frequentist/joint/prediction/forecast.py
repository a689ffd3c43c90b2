"""Dynamic prediction: subjects' effects given their history up to a landmark s, and their hazards after it.

Given the effects, let h_ck be the hazard of cause c in the segment k after s, and H_k = sum_c h_ck. The probability of
no event through that segment is S_k = exp(-H_1 - ... - H_k), and the cumulative incidence of the cause is

    F_c(t) = sum over the segments k that end by t of  (S_{k-1} - S_k) h_ck / H_k.

So the incidences and the survival add up to 1. A prediction is the mean of F_c(t) over the effects, given the history.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, blocks
from frequentist.joint.cohort import Cohort
from frequentist.joint.effects import Laplace, Nodes, with_ones
from frequentist.joint.last_interval import log_mean_survival, share_moments
from frequentist.joint.mixture import NormalMixture
from frequentist.joint.parameters import Parameters
from frequentist.joint.prediction.segments import Segments
from frequentist.joint.predictors import Batch, HazardPredictors
from frequentist.joint.rules import Rule

# Approximate number of (subjects, places, nodes) arrays in memory at once for a batch.
ARRAYS_AT_ONCE = 3


@dataclass(frozen=True)
class Draw:
    """One draw of the `parameters` and the baselines' `jumps`. A `mixture` replaces the normal law of u."""

    parameters: Parameters
    jumps: Array
    mixture: NormalMixture | None = None


@dataclass(frozen=True)
class Forecast:
    """Subjects with the segments of their `history`, on which their effects are conditioned, and of their `future`."""

    cohort: Cohort
    history: Segments
    future: Segments

    def _everyone(self, draw: Draw, exposure: Array) -> Batch:
        subjects = np.arange(self.cohort.n_subjects)
        return Batch.of(self.cohort, self.history.points, exposure, draw.parameters, subjects)

    def modes(self, draw: Draw) -> Array:
        """Return the conditional modes of u, as (subjects, effects). It is a good start for any nearby draw's."""
        start = np.zeros((self.cohort.n_subjects, self.cohort.layout.n_effects))
        return Laplace.of(self._everyone(draw, self.history.exposure(draw.jumps)), start).modes

    def _laplace(self, everyone: Batch, start: Array) -> Laplace:
        laplace = Laplace.of(everyone, start)
        # With a triangular root the rule's first axis alone moves the first effect, whose mixture needs fine nodes.
        return Laplace(laplace.modes, np.linalg.cholesky(laplace.roots @ laplace.roots))

    def steepness(self, draw: Draw, start: Array) -> Array:
        """Return how fast the future log hazard changes along each axis of a subject's rule: (subjects, effects).

        It is a root mean square over the future's segments, weighted by their exposures.
        """
        everyone = self._everyone(draw, self.history.exposure(draw.jumps))
        future = log_hazards(self.cohort, self.future, draw, everyone.subjects)
        slopes = future.loadings[:, :, 1:] @ self._laplace(everyone, start).roots
        exposure = future.exposure * future.relative_hazard(future.loadings[:, :, :1])
        shares = exposure / np.maximum(exposure.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return np.sqrt((shares * slopes**2).sum(axis=1))

    def nodes(self, draw: Draw, rule: Rule, start: Array, *, n_values: int = 0) -> Iterator[Nodes]:
        """Yield the quadrature nodes of one batch of subjects after another, seeking the modes from `start`.

        The batches leave memory at each node for the future's hazards, and for `n_values` more numbers.
        """
        exposure = self.history.exposure(draw.jumps)
        everyone = self._everyone(draw, exposure)
        laplace = self._laplace(everyone, start)
        n_places = sum(part.loadings.shape[1] for part in everyone.parts) + self.future.most_places + n_values
        n_nodes = len(rule) * (1 if draw.mixture is None else draw.mixture.rules_per_subject)
        for block in blocks(self.cohort.n_subjects, ARRAYS_AT_ONCE * n_places * n_nodes):
            subjects = everyone.subjects[block]
            batch = everyone
            if len(subjects) < self.cohort.n_subjects:
                batch = Batch.of(self.cohort, self.history.points, exposure, draw.parameters, subjects)
            nodes = Nodes.of(batch, Laplace(laplace.modes[block], laplace.roots[block]), rule, np.zeros_like(subjects))
            yield nodes if draw.mixture is None else draw.mixture.reweighted(nodes, rule)


def log_hazards(cohort: Cohort, segments: Segments, draw: Draw, subjects: Array) -> HazardPredictors:
    """Return these subjects' log relative hazards in their segments, as linear functions of u."""
    return HazardPredictors.of(cohort, segments.points, segments.exposure(draw.jumps), draw.parameters, subjects)


def segment_hazards(predictors: HazardPredictors, u: Array) -> Array:
    """Return h, as (subjects, segments, causes, nodes), at `u` (subjects, effects, nodes). Padding has no hazard."""
    hazards = predictors.relative_hazard(predictors.loadings @ with_ones(u))
    hazards *= predictors.exposure
    return hazards.reshape(*predictors.index.shape, predictors.n_causes, u.shape[2])


def within_last_interval(nodes: Nodes, hazards: Array, n_survived: Array) -> tuple[Nodes, Array]:
    """Move each event from the end of its interval to anywhere within it, as in `last_interval`.

    The interval is the segments after the first `n_survived` (subjects, 1). Return the effects' distribution, and the
    `hazards` of `segment_hazards` for the time that each subject is expected to have been at risk.
    """
    is_last = (np.arange(hazards.shape[1]) >= n_survived)[:, :, None, None]
    total = (hazards * is_last).sum(axis=(1, 2))
    share, _ = share_moments(total)
    reweighted = replace(nodes, log_mass=nodes.log_mass + total + log_mean_survival(total))
    return reweighted, hazards * np.where(is_last, share[:, None, None], 1.0)


def hazard_up_to(hazards: Array, passed: Array) -> Array:
    """Return the cumulative hazard of the only cause, as (subjects, times, nodes). See `incidence`."""
    has_passed = np.arange(hazards.shape[1]) < passed[:, :, None]
    return has_passed.astype(float) @ hazards[:, :, 0]


def incidence(hazards: Array, weights: Array, passed: Array) -> Array:
    """Return the mean of F_c(t), as (subjects, causes, times).

    `hazards` are from `segment_hazards`, `weights` is (subjects, nodes), and `passed` is from `Segments.passed`.
    """
    if hazards.shape[2] == 1:
        # With one cause the incidence is 1 - S, which is needed only at the times asked for.
        return (-np.expm1(-hazard_up_to(hazards, passed)) @ weights[:, :, None]).swapaxes(1, 2)
    total = hazards.sum(axis=2)
    any_event = -np.expm1(-np.cumsum(total, axis=1))
    per_hazard = np.diff(any_event, axis=1, prepend=0.0) / np.maximum(total, np.finfo(float).tiny)
    per_hazard *= weights[:, None]
    by_segment = (hazards @ per_hazard[..., None])[..., 0]
    running = np.concatenate(
        [np.zeros((len(by_segment), 1, by_segment.shape[2])), np.cumsum(by_segment, axis=1)], axis=1
    )
    return np.take_along_axis(running, passed[:, :, None], axis=1).swapaxes(1, 2)
