"""Values of a curve at some times, or areas under it up to them, as weighted sums over a grid.

Each area has its own quadrature points, so that it does not depend on which other areas are requested.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.survival.steps import indices_dense_at_ends

# Approximate numbers of grid points: for the area at the estimate, and for each draw's deviation from that area.
FINE_TIMES = 2000
COARSE_TIMES = 64


@dataclass(frozen=True)
class Sums:
    """A `grid` of times, and the `weights` (grid, sums) of a curve's values on it; None for the values themselves."""

    grid: Array
    weights: Array | None = None

    @classmethod
    def area(cls, knots: Array, start: float, end: float, *, of_steps: bool = False) -> "Sums":
        """Return the area from `start` to `end`.

        The trapezoid rule is exact for a curve that is linear between the `knots`. With `of_steps`, the left-endpoint
        rule is used, which is exact for a step function that jumps at them.
        """
        grid = np.union1d(knots[(knots > start) & (knots < end)], [start, end])
        widths = np.diff(grid)
        share_of_left = 1.0 if of_steps else 0.5
        weights = np.append(share_of_left * widths, 0.0) + np.append(0.0, (1 - share_of_left) * widths)
        return cls(grid, weights[:, None])

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        """Return the sums of all the `parts`, one after another, on one grid."""
        grid = np.unique(np.concatenate([part.grid for part in parts]))
        weights = []
        for part in parts:
            own = np.eye(len(part.grid)) if part.weights is None else part.weights
            weights.append(np.zeros((len(grid), own.shape[1])))
            np.add.at(weights[-1], np.searchsorted(grid, part.grid), own)
        return cls(grid, np.hstack(weights))


@dataclass(frozen=True)
class Grids:
    """The `fine` quadrature for the estimate, and the `coarse` one for the draws. They may be the same."""

    fine: Sums
    coarse: Sums


def area_grids(event_times: Array, start: float, ends: Array, *, of_steps: bool) -> Grids:
    """Return the grids for a step function with jumps at the `event_times`, or else for a smooth curve."""
    later = np.unique(event_times[event_times > start])
    each = [_grids_to(later, start, end, of_steps=of_steps) for end in ends.tolist()]
    return Grids(Sums.joined([own.fine for own in each]), Sums.joined([own.coarse for own in each]))


def _grids_to(event_times: Array, start: float, end: float, *, of_steps: bool) -> Grids:
    within = event_times[event_times < end]

    def on_spread(count: int) -> Sums:
        by_rank = np.quantile(within, np.linspace(0, 1, count // 2)) if len(within) else within
        return Sums.area(np.union1d(by_rank, np.linspace(start, end, count // 2)), start, end)

    if not of_steps:
        return Grids(on_spread(4 * COARSE_TIMES), on_spread(COARSE_TIMES))
    if len(within) <= FINE_TIMES:
        fine = Sums.area(within, start, end, of_steps=True)
    else:
        # A stride that is a power of two lets areas share most of their points.
        stride = 2 ** int(np.ceil(np.log2(len(within) / (FINE_TIMES / 2))))
        step = 2.0 ** np.ceil(np.log2((end - start) / (FINE_TIMES / 4)))
        at_ends = within[indices_dense_at_ends(len(within), COARSE_TIMES)]
        fine = Sums.area(np.concatenate([within[::stride], np.arange(start, end, step), at_ends]), start, end)
    return Grids(fine, fine if len(within) <= COARSE_TIMES else on_spread(COARSE_TIMES))
