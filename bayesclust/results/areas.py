"""Values of a curve at some times, or areas under it up to them, as weighted sums over a grid."""

from dataclasses import dataclass

import numpy as np

from bayesclust.results.state import baseline_knots
from frequentist.arrays import Array

# An estimate's area is taken on at most the first so many times, and each draw's departure from it on the second.
FINE_TIMES = 2000
COARSE_TIMES = 64


@dataclass(frozen=True)
class Sums:
    """A `grid` of times, and the `weights` (grid, sums) of a curve's values on it."""

    grid: Array
    weights: Array

    @classmethod
    def values_at(cls, times: Array) -> "Sums":
        """Return the sums that are the curve's own values."""
        return cls(times, np.eye(len(times)))

    @classmethod
    def areas(cls, knots: Array, start: float, ends: Array, *, of_steps: bool = False) -> "Sums":
        """Return the areas from `start` to each of the `ends`.

        They are exact for a curve that is straight between the `knots`; or with `of_steps`, for one that jumps at them.
        """
        grid = np.union1d(knots[(knots > start) & (knots < ends.max())], [start, *ends])
        widths = np.diff(grid)[:, None] * (grid[1:, None] <= ends)
        share_of_left = 1.0 if of_steps else 0.5
        weights = np.zeros((len(grid), len(ends)))
        weights[:-1] += share_of_left * widths
        weights[1:] += (1 - share_of_left) * widths
        return cls(grid, weights)


@dataclass(frozen=True)
class Grids:
    """The sums for a result's estimate, and those for its other draws, which may be the same."""

    fine: Sums
    coarse: Sums


def area_grids(event_times: Array, start: float, ends: Array, *, of_steps: bool) -> Grids:
    """Return the grids for a curve that jumps at the `event_times`, or is smooth and moves where they are dense."""
    within = np.unique(event_times[(event_times > start) & (event_times < ends.max())])

    def spread(count: int) -> Array:
        by_rank = np.quantile(within, np.linspace(0, 1, count // 2)) if len(within) else within
        return np.union1d(by_rank, np.linspace(start, ends.max(), count // 2))

    if not of_steps:
        return Grids(Sums.areas(spread(4 * COARSE_TIMES), start, ends), Sums.areas(spread(COARSE_TIMES), start, ends))
    if len(within) > FINE_TIMES:
        fine = Sums.areas(
            np.union1d(within[baseline_knots(len(within), COARSE_TIMES)], spread(FINE_TIMES)), start, ends
        )
    else:
        fine = Sums.areas(within, start, ends, of_steps=True)
    return Grids(fine, fine if len(within) <= COARSE_TIMES else Sums.areas(spread(COARSE_TIMES), start, ends))
