"""The baseline hazards of a fit or of a posterior, as jumps in one vector, so that the same code predicts from both.

A baseline's number is cause * strata + stratum, with the causes numbered from 0. Each is the hazard in standardised
units: at average covariates and associations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesclust.data.outcome import align
from bayesclust.results.quantity import Draws
from bayesclust.results.state import between_knots
from frequentist.arrays import Array, rows_by_group
from frequentist.joint.cohort import BEFORE_ORIGIN
from frequentist.joint.prediction.segments import sum_of_first
from frequentist.numerics.splines import monotone_basis

# Number of intervals of constant hazard that approximate a posterior's smooth baseline.
MESH_INTERVALS = 400
# This stands for an infinite time, which cannot be compared to within rounding.
_FAR_FUTURE = 1e300


@dataclass(frozen=True)
class Baseline(ABC):
    """All `n_baselines` of a result."""

    n_baselines: int

    @abstractmethod
    def jumps(self, draws: Draws) -> Array:
        """Return (draws, jumps), ordered by baseline and then by time."""

    @property
    @abstractmethod
    def times(self) -> Array:
        """The time of each jump: (jumps,)."""

    @property
    def edges(self) -> Array:
        """The times at which the jumps end, sorted."""
        return np.unique(self.times)

    @abstractmethod
    def position(self, baseline: Array, times: Array) -> Array:
        """Return how many jumps have passed, counted over all baselines. A fraction is that share of a jump."""

    def cumulative(self, draws: Draws, times: Array) -> Array:
        """Return the cumulative hazards, as (draws, baselines, times)."""
        # The first column is the hazard of the earlier baselines, which every later column includes.
        positions = self.position(np.arange(self.n_baselines)[:, None], np.append(BEFORE_ORIGIN, times)[None])
        totals = np.moveaxis(sum_of_first(self.jumps(draws).T, positions), -1, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            return totals[:, :, 1:] - totals[:, :, :1]


@dataclass(frozen=True)
class StepBaseline(Baseline):
    """A fit's baselines, which jump at the event times.

    Attributes
    ----------
    owner, event_times : (jumps,)
        The baseline of each jump, and its time.
    reading_times : (jumps,) or None
        The time at which the trajectories are evaluated for each jump, if it stands for an interval.
    knots, levels
        `levels` (jumps,) is the estimate of the log cumulative hazard. Its draws are kept only at the jumps `knots`.
    """

    owner: Array
    event_times: Array
    knots: Array
    levels: Array
    reading_times: Array | None = None

    def jumps(self, draws: Draws) -> Array:
        cumulative = np.exp(between_knots(draws["levels"], self.knots, self.levels, np.arange(len(self.owner))))
        # Interpolating a draw between knots can make it fall.
        rising = [np.maximum.accumulate(cumulative[:, own], axis=1) for own in rows_by_group(self.owner)]
        return np.hstack([np.diff(own, prepend=0.0) for own in rising])

    @property
    def times(self) -> Array:
        return self.event_times if self.reading_times is None else self.reading_times

    @cached_property
    def _distinct_times(self) -> Array:
        return np.unique(self.event_times)

    def _sort_key(self, baseline: Array, times: Array) -> Array:
        """Return whole numbers that sort by baseline, and then by how many event times have passed."""
        return baseline * (len(self._distinct_times) + 1) + np.searchsorted(self._distinct_times, times, side="right")

    @cached_property
    def _keys(self) -> Array:
        return self._sort_key(self.owner, self.event_times)

    def position(self, baseline: Array, times: Array) -> Array:
        with np.errstate(invalid="ignore"):
            aligned = align(np.minimum(times, _FAR_FUTURE), self._distinct_times)
        return np.searchsorted(self._keys, self._sort_key(baseline, aligned), side="right").astype(float)


@dataclass(frozen=True)
class SplineBaseline(Baseline):
    """A posterior's baselines: splines with these `knots`. Each jump is the integral over one mesh interval."""

    knots: Array

    @cached_property
    def _mesh(self) -> Array:
        """The mesh points, with equally many between each pair of consecutive knots."""
        return np.interp(np.linspace(0, 1, MESH_INTERVALS + 1), np.linspace(0, 1, len(self.knots)), self.knots)

    def jumps(self, draws: Draws) -> Array:
        integrals, _ = monotone_basis(self.knots, self._mesh)
        return (draws["slopes"] @ np.diff(integrals, axis=0).T).reshape(len(draws), -1)

    @property
    def times(self) -> Array:
        return np.tile((self._mesh[1:] + self._mesh[:-1]) / 2, self.n_baselines)

    @property
    def edges(self) -> Array:
        return self._mesh

    def position(self, baseline: Array, times: Array) -> Array:
        return baseline * MESH_INTERVALS + np.interp(times, self._mesh, np.arange(MESH_INTERVALS + 1))
