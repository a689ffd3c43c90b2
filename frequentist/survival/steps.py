"""The times at which several step functions jump, laid end to end. From none of the papers.

A model has a baseline for each stratum and cause. Their values at their own jumps make one vector, so that a solver
need not know how many baselines there are.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from frequentist.arrays import Array, Span, ragged_range, recursion

# The step of a time that comes before its baseline's first.
NO_STEP = -1


@dataclass(frozen=True)
class Steps:
    """The jumps, in order of baseline and then of time. A baseline may have none.

    Attributes
    ----------
    times, baseline : (steps,)
    n_baselines
    """

    times: Array
    baseline: Array
    n_baselines: int

    @classmethod
    def at(cls, times: Array, baseline: Array, n_baselines: int) -> "Steps":
        """Return a step at each distinct one of the `times` within each `baseline`; both are (events,)."""
        if n_baselines == 1:
            distinct = np.unique(times)
            return cls(distinct, np.zeros(len(distinct), int), 1)
        order = np.lexsort([times, baseline])
        is_new = np.ones(len(order), bool)
        is_new[1:] = (np.diff(times[order]) > 0) | (np.diff(baseline[order]) > 0)
        return cls(times[order[is_new]], baseline[order[is_new]], n_baselines)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def bounds(self) -> Array:
        """The number of each baseline's first step, and at the end the number of steps: (baselines + 1,)."""
        return np.searchsorted(self.baseline, np.arange(self.n_baselines + 1))

    @cached_property
    def spans(self) -> list[Span]:
        """The steps of each baseline that has any."""
        return [slice(first, end) for first, end in pairwise(self.bounds.tolist()) if end > first]

    @cached_property
    def is_first(self) -> Array:
        """Mark each baseline's first step."""
        return np.diff(self.baseline, prepend=-1) > 0

    def take(self, steps: Array) -> "Steps":
        """Return some of the steps, by mask or by sorted number."""
        return Steps(self.times[steps], self.baseline[steps], self.n_baselines)

    def n_passed(self, times: Array, baseline: Array, *, strictly: bool = False) -> Array:
        """Count the steps of earlier baselines, and those of a row's own up to each time, or `strictly` before it.

        `times` and the result are (rows, ...). `baseline` is (rows,), or has their shape.
        """
        side: Literal["left", "right"] = "left" if strictly else "right"
        if self.n_baselines == 1:
            return np.searchsorted(self.times, times, side)
        n_times_passed = np.searchsorted(self._distinct_times, times, side)
        return np.searchsorted(self._keys, _of_rows(baseline, times) * len(self._distinct_times) + n_times_passed)

    @cached_property
    def _distinct_times(self) -> Array:
        return np.unique(self.times)

    @cached_property
    def _keys(self) -> Array:
        """A whole number for each step, which sorts by baseline and then by time."""
        return self.baseline * len(self._distinct_times) + np.searchsorted(self._distinct_times, self.times)

    def last_by(self, times: Array, baseline: Array, *, strictly: bool = False) -> Array:
        """Return the number of the last of those steps in the row's own baseline, or `NO_STEP`."""
        passed = self.n_passed(times, baseline, strictly=strictly)
        return np.where(passed > self.bounds[_of_rows(baseline, times)], passed - 1, NO_STEP)

    def last_among(self, chosen: Array) -> Array:
        """Return the last of the `chosen` steps at or before each step, numbered among those; or `NO_STEP`."""
        return self.take(chosen).last_by(self.times, self.baseline)

    def sums_to(self, values: Array) -> Array:
        """Add up `values` (steps, ...) from its baseline's first step to each step."""
        if self.n_baselines == 1:
            return np.cumsum(values, axis=0)
        return recursion(values, ~self.is_first[1:])

    def sums_from(self, values: Array) -> Array:
        """Add up `values` (steps, ...) from each step to its baseline's last."""
        if self.n_baselines == 1:
            return np.cumsum(values[::-1], axis=0)[::-1]
        return recursion(values, ~self.is_first[1:], backward=True)

    def knots(self, most: int) -> Array:
        """Return the numbers of each baseline's steps: all, or `most` of them, denser toward both ends."""
        sizes = np.diff(self.bounds)
        is_knot = sizes[self.baseline] <= most
        for first, size in zip(self.bounds[:-1][sizes > most], sizes[sizes > most]):
            is_knot[first + indices_dense_at_ends(size, most)] = True
        return np.flatnonzero(is_knot)


def _of_rows(baseline: Array, times: Array) -> Array:
    """Return `baseline` with as many axes as `times`."""
    return baseline.reshape(*baseline.shape, *[1] * (times.ndim - baseline.ndim))


def indices_dense_at_ends(n_steps: int, most: int) -> Array:
    """Return the numbers of all the steps, or of `most` that are denser toward both ends, where precision is lowest."""
    if n_steps <= most:
        return np.arange(n_steps)
    # Gaps grow by a constant factor, as the precision does, once that factor moves more than one step.
    half = [0]
    for knots_left in range(most // 2 - 1, 0, -1):
        passed = half[-1] + 1
        factor = (n_steps / 2 / passed) ** (1 / knots_left)
        half.append(max(passed, round(passed * factor) - 1))
    return np.unique([*half, *(n_steps - 1 - np.array(half))])


@dataclass(frozen=True)
class TiedSteps:
    """The jumps of some baselines. Under Breslow's form d tied events share one, and under Efron's each has its own.

    Attributes
    ----------
    breslow, steps
        The jumps under Breslow's form, and those under the form that was chosen.
    distinct : (steps,)
        Each one's number among Breslow's.
    events : (steps,)
    missed_share : (steps,)
        The share of the jump for which the tied events are out of the risk set: l / d for Efron's jump l, from 0.
    """

    breslow: Steps
    steps: Steps
    distinct: Array
    events: Array
    missed_share: Array

    @classmethod
    def at(cls, times: Array, baseline: Array, n_baselines: int, *, efron: bool) -> "TiedSteps":
        """Return them, from each event's time and `baseline`."""
        breslow = Steps.at(times, baseline, n_baselines)
        n_tied = np.bincount(breslow.n_passed(times, baseline, strictly=True), minlength=len(breslow))
        n_steps = n_tied if efron else np.ones_like(n_tied)
        distinct = np.repeat(np.arange(len(breslow)), n_steps)
        missed_share = ragged_range(np.zeros_like(n_steps), n_steps) / n_steps[distinct]
        return cls(breslow, breslow.take(distinct), distinct, (n_tied // n_steps)[distinct], missed_share)

    @property
    def last_of_each_time(self) -> Array:
        """The jump that completes each of Breslow's."""
        return np.flatnonzero(np.diff(self.distinct, append=len(self.breslow)))
