"""The times at which several step functions jump, laid end to end. From none of the papers.

A model has a baseline for each stratum and cause. Their values at their own jumps make one vector, so that a solver
need not know how many baselines there are.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from frequentist.arrays import Array, Span, rows_by_group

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

        `baseline` is (rows,), and `times` and the result are (rows, ...).
        """
        if self.n_baselines == 1:
            return np.searchsorted(self.times, times, side="left" if strictly else "right")
        passed = np.zeros(times.shape, int)
        for rows in rows_by_group(baseline) if len(baseline) else []:
            first, end = self.bounds[baseline[rows[0]] :][:2]
            passed[rows] = first + np.searchsorted(self.times[first:end], times[rows], "left" if strictly else "right")
        return passed

    def last_by(self, times: Array, baseline: Array, *, strictly: bool = False) -> Array:
        """Return the number of the last of those steps in the row's own baseline, or `NO_STEP`."""
        passed = self.n_passed(times, baseline, strictly=strictly)
        first = self.bounds[baseline].reshape(-1, *[1] * (times.ndim - 1))
        return np.where(passed > first, passed - 1, NO_STEP)

    def last_among(self, chosen: Array) -> Array:
        """Return the last of the `chosen` steps at or before each step, numbered among those; or `NO_STEP`."""
        return self.take(chosen).last_by(self.times, self.baseline)

    def sums_to(self, values: Array) -> Array:
        """Add up `values` (steps, ...) from its baseline's first step to each step."""
        return np.concatenate([np.cumsum(values[span], axis=0) for span in self.spans])

    def sums_from(self, values: Array) -> Array:
        """Add up `values` (steps, ...) from each step to its baseline's last."""
        return np.concatenate([np.cumsum(values[span][::-1], axis=0)[::-1] for span in self.spans])
