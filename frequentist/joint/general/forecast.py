"""Dynamic prediction: subjects' effects given their history up to a landmark s, and their hazards after it.

Given the effects, let h_ck be the hazard of cause c in the cell k after s, and H_k = sum_c h_ck. The chance of no event
through that cell is S_k = exp(-H_1 - ... - H_k), and the cumulative incidence of the cause is

    F_c(t) = sum over the cells k that end by t of  (S_{k-1} - S_k) h_ck / H_k.

So the incidences and the survival add up to 1. A prediction is the mean of F_c(t) over the effects, given the history.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, blocks
from frequentist.joint import effects as one_marker
from frequentist.joint.general.cells import Cells
from frequentist.joint.general.cohort import Cohort
from frequentist.joint.general.effects import Laplace, Nodes, with_ones
from frequentist.joint.general.last_interval import log_mean_survival, share_moments
from frequentist.joint.general.parameters import Parameters
from frequentist.joint.general.predictors import Batch, HazardPredictors
from frequentist.joint.general.rules import Rule

# The work on a batch of subjects holds about this many arrays of their places by their nodes.
ARRAYS_AT_ONCE = 3


@dataclass(frozen=True)
class Draw:
    """One value of the `parameters` and of the baselines' `jumps`. A `mixture` is the law of the first entry of u."""

    parameters: Parameters
    jumps: Array
    mixture: one_marker.NormalMixture | None = None


@dataclass(frozen=True)
class Outlook:
    """Subjects with the cells of their `history`, on which their effects are conditioned, and of their `future`."""

    cohort: Cohort
    history: Cells
    future: Cells

    def _everyone(self, draw: Draw, exposure: Array) -> Batch:
        subjects = np.arange(self.cohort.n_subjects)
        return Batch.of(self.cohort, self.history.points, exposure, draw.parameters, subjects)

    def modes(self, draw: Draw) -> Array:
        """Return the most likely u, as (subjects, effects). It is a good start for any nearby draw's."""
        start = np.zeros((self.cohort.n_subjects, self.cohort.layout.n_effects))
        return Laplace.of(self._everyone(draw, self.history.exposure(draw.jumps)), start).modes

    def nodes(self, draw: Draw, rule: one_marker.Rule, start: Array, *, n_values: int = 0) -> Iterator[Nodes]:
        """Yield the law of the effects for one run of subjects after another, seeking the modes from `start`.

        The runs leave room for the future's hazards at each node, and for so many more values.
        """
        exposure = self.history.exposure(draw.jumps)
        everyone = self._everyone(draw, exposure)
        laplace = Laplace.of(everyone, start)
        # With a triangular root the rule's first axis alone moves the first effect, whose mixture needs fine nodes.
        roots = np.linalg.cholesky(laplace.roots @ laplace.roots)
        standard, weights = rule
        adapted = Rule(len(weights), standard.T, np.log(weights) + (standard**2).sum(axis=1) / 2, rotations=None)

        n_places = sum(part.loadings.shape[1] for part in everyone.parts) + self.future.most_places + n_values
        for block in blocks(self.cohort.n_subjects, ARRAYS_AT_ONCE * n_places * len(weights)):
            subjects = everyone.subjects[block]
            batch = everyone
            if len(subjects) < self.cohort.n_subjects:
                batch = Batch.of(self.cohort, self.history.points, exposure, draw.parameters, subjects)
            nodes = Nodes.of(batch, Laplace(laplace.modes[block], roots[block]), adapted, np.zeros_like(subjects))
            if draw.mixture is not None:
                nodes = replace(nodes, log_mass=nodes.log_mass + draw.mixture.log_ratio_to_normal(nodes.u[:, 0]))
            yield nodes


def cell_hazards(cohort: Cohort, cells: Cells, draw: Draw, subjects: Array, u: Array) -> Array:
    """Return h, as (subjects, cells, causes, nodes), at `u` (subjects, effects, nodes). Padding has no hazard."""
    predictors = HazardPredictors.of(cohort, cells.points, cells.exposure(draw.jumps), draw.parameters, subjects)
    hazards = predictors.relative_hazard(predictors.loadings @ with_ones(u))
    hazards *= predictors.exposure
    return hazards.reshape(*predictors.index.shape, cohort.n_causes, u.shape[2])


def within_last_interval(nodes: Nodes, hazards: Array, n_survived: Array) -> tuple[Nodes, Array]:
    """Move each event from the end of its interval to anywhere within it, as in `last_interval`.

    The interval is the cells after the first `n_survived` (subjects, 1). Return the effects' law, and the `hazards` of
    `cell_hazards` for the time that each subject is expected to have been at risk.
    """
    is_last = (np.arange(hazards.shape[1]) >= n_survived)[:, :, None, None]
    total = (hazards * is_last).sum(axis=(1, 2))
    share, _ = share_moments(total)
    reweighted = replace(nodes, log_mass=nodes.log_mass + total + log_mean_survival(total))
    return reweighted, hazards * np.where(is_last, share[:, None, None], 1.0)


def incidence(hazards: Array, weights: Array, passed: Array) -> Array:
    """Return the mean of F_c(t), as (subjects, causes, times).

    `hazards` are from `cell_hazards`, `weights` is (subjects, nodes), and `passed` is from `Cells.passed`.
    """
    total = hazards.sum(axis=2)
    any_event = -np.expm1(-np.cumsum(total, axis=1))
    per_hazard = np.diff(any_event, axis=1, prepend=0.0) / np.maximum(total, np.finfo(float).tiny)
    per_hazard *= weights[:, None]
    by_cell = (hazards @ per_hazard[..., None])[..., 0]
    running = np.concatenate([np.zeros((len(by_cell), 1, by_cell.shape[2])), np.cumsum(by_cell, axis=1)], axis=1)
    return np.take_along_axis(running, passed[:, :, None], axis=1).swapaxes(1, 2)
