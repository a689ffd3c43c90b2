"""A coefficient in units of time, as in the paper's section 5.

Raising the linear predictor by an amount a moves an onset at T to H^-1{H(T) - a}. The shift is the mean of
H^-1{H(T) - a} - T over the observed onsets.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import ExtrapolationWarning, warn
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.results.quantity import Quantity, visible
from frequentist.arrays import Array

# Number of grid points used to invert H. A coarse grid smooths H's steps, which would make the shift's derivative
# erratic.
GRID_POINTS = 40
# Number of quantiles of the observed onsets over which the shift is averaged.
ONSET_QUANTILES = 400
# Share of shifted onsets outside the observed range above which the shift is noticeably understated, and is warned of.
MAX_CLIPPED = 0.1
DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class Onsets:
    """The times `grid` at which H is read, and the `quantiles` that stand for the observed onsets."""

    grid: Array
    quantiles: Array

    @classmethod
    def of(cls, encoding: MixtureEncoding) -> "Onsets":
        """Take both from the data's event times."""
        grid = np.quantile(encoding.event_times, np.linspace(0, 1, GRID_POINTS), method="nearest")
        midpoints = (np.arange(ONSET_QUANTILES) + 0.5) / ONSET_QUANTILES
        outcome = encoding.outcome
        if outcome.weight is None:
            return cls(np.unique(grid), np.quantile(outcome.event_times, midpoints))
        weights = outcome.weight[outcome.event]
        return cls(np.unique(grid), np.quantile(outcome.event_times, midpoints, weights=weights, method="inverted_cdf"))

    def mean_shift(self, levels: Array, amounts: Array) -> Array:
        """Return the shift for each of `amounts` (effects,), where H on the grid is `levels` (grid,)."""
        started = levels > -np.inf
        times = self.grid[started]
        rising_levels = np.maximum.accumulate(levels[started])
        shifted_levels = np.interp(self.quantiles, times, rising_levels) - amounts[:, None]
        shifted_onsets = np.interp(shifted_levels, rising_levels, times)
        return (shifted_onsets - np.clip(self.quantiles, times[0], times[-1])).mean(axis=1)

    def share_clipped(self, levels: Array, amounts: Array) -> float:
        """Return the largest share of the onsets that any of `amounts` shifts out of H's range."""
        started = levels > -np.inf
        shifted_levels = np.interp(self.quantiles, self.grid[started], levels[started]) - amounts[:, None]
        is_outside = (shifted_levels < levels[started][0]) | (shifted_levels > levels[-1])
        return float(is_outside.mean(axis=1).max())


def shift_table(onsets: Onsets, levels: Array, amounts: Quantity, level: float) -> pd.DataFrame:
    """Tabulate the shifts by `amounts` with intervals at `level`. `levels` is H, as (draws, grid)."""
    central_levels = np.median(levels, axis=0) if amounts.kind == "posterior" else levels[0]
    central_amounts = amounts.centre()
    clipped = onsets.share_clipped(central_levels, central_amounts)
    if clipped > MAX_CLIPPED:
        warn(
            ExtrapolationWarning(
                f"{clipped:.0%} of the shifted onsets fall outside the observed ones and are held at the edge, so the"
                " shift and its interval are understated. Compare quantile() at two values instead."
            )
        )
    shifts = [onsets.mean_shift(own_levels, own_amounts) for own_levels, own_amounts in zip(levels, amounts.values)]
    table = visible(amounts.derived(amounts.keys, np.array(shifts)).table(level))
    if amounts.kind != "fit":
        return table

    def shift_at(change: Array | float) -> Array:
        return onsets.mean_shift(central_levels, central_amounts + change)

    # The shift is nonlinear in the coefficient, so the normal interval is taken on the coefficient's scale.
    rate_of_fall = (shift_at(0.0) - shift_at(DIFFERENCE_STEP)) / DIFFERENCE_STEP
    half_width = (table["upper"] - table["estimate"]).to_numpy() / np.maximum(rate_of_fall, 1e-300)
    return table.assign(lower=shift_at(half_width), upper=shift_at(-half_width))
