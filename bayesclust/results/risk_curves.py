"""What a model that predicts risk gives to the contrasts and the checks, which are written once for all models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from bayesclust._types import Frame
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array, blocks

# A joint model's repeated markers: one frame, or one for each.
VisitFrames: TypeAlias = Frame | Sequence[Frame] | None


@dataclass(frozen=True)
class RiskRequest:
    """The `kind` of curve that is wanted, given no event by the `landmark`; and the `times` that the user asked for."""

    kind: Literal["risk", "survival"]
    landmark: float
    times: Array
    visits: VisitFrames = None


@dataclass(frozen=True)
class RiskCurves:
    """The curves of some rows. A row is one case for each cause, and for each cell or subgroup that it leaves unstated.

    Attributes
    ----------
    source : (cases,)
        Each case's position in the caller's frame.
    keys
        Each case's key columns.
    compute
        Takes draws, some cases' numbers and (times,), and returns (draws, cases, times). The draws hold jointly: they
        give the error of any function of several cases and times.
    cost
        Takes draws and a number of times, and returns about how many numbers `compute` holds for each case.
    integration_cost
        About how many more numbers it works through for each case and draw, where each needs its own quadrature.
    """

    source: Array
    keys: pd.DataFrame
    compute: Callable[[Draws, Array, Array], Array]
    cost: Callable[[Draws, int], float]
    integration_cost: float = 0.0

    def __len__(self) -> int:
        return len(self.source)

    def at(self, draws: Draws, cases: Array, times: Array, weights: Array | None = None) -> Array:
        """Return `compute`, in blocks of bounded memory. With `weights` (times, sums), return those sums over time."""
        found = []
        for block in blocks(len(cases), self.cost(draws, len(times))):
            values = self.compute(draws, cases[block], times)
            found.append(values if weights is None else _weighted_sums(values, weights))
        return np.concatenate(found, axis=1)


def _weighted_sums(values: Array, weights: Array) -> Array:
    """Return ``values @ weights``, in which a missing value spoils only the sums that it enters."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return values @ weights
    return np.where(is_missing @ (weights != 0), np.nan, np.where(is_missing, 0.0, values) @ weights)


def with_landmark(landmark: float, times: Array, n_cases: int) -> Array:
    """Return (cases, 1 + times): the landmark, and then the times."""
    return np.tile(np.append(landmark, times), (n_cases, 1))
