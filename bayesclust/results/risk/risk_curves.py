"""What a model that predicts risk gives to the contrasts and the checks, which are written once for all models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from bayesclust._types import Frame
from bayesclust.results.quantity import Draws
from bayesclust.results.risk.areas import Sums
from bayesclust.results.risk.derivatives import CurveErrors, Derivatives
from frequentist.arrays import Array, blocks, weighted_sums

# A joint model's repeated markers: one frame, or one for each.
VisitFrames: TypeAlias = Frame | Sequence[Frame] | None


@dataclass(frozen=True)
class RiskRequest:
    """The `kind` of curve that is wanted, given no event by the `landmark`; and the `times` that the user asked for."""

    kind: Literal["risk", "survival"]
    landmark: float
    times: Array
    visits: VisitFrames = None


@dataclass(frozen=True, kw_only=True)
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
        give the error of any function of several cases and times. With `errors`, it gives the estimate alone.
    cost
        Takes draws and a number of times, and returns about how many numbers `compute` holds for each case.
    is_not_estimable : (cases, times)
        Marks the times that were asked for at which a case has no risk, as nobody like it was at risk all the while.
    stratum : (cases,)
        Cases with different numbers rest on different baselines.
    integration_cost
        About how many more numbers it works through for each case and draw, where each needs its own quadrature.
    n_steps_by_stratum
        So many of a plain fit's last draws each move every stratum's baseline at once, though those are independent.
    errors
        Those of a plain fit whose draws do not hold its baselines.
    """

    source: Array
    keys: pd.DataFrame
    compute: Callable[[Draws, Array, Array], Array]
    cost: Callable[[Draws, int], float]
    is_not_estimable: Array
    stratum: Array
    integration_cost: float = 0.0
    n_steps_by_stratum: int = 0
    errors: CurveErrors | None = None

    def __len__(self) -> int:
        return len(self.source)

    def at(self, draws: Draws, cases: Array, sums: Sums) -> Array:
        """Return these `sums` over time of the curves, as (draws, cases, sums), computed in bounded memory."""
        found = []
        for block in blocks(len(cases), self.cost(draws, len(sums.grid))):
            values = self.compute(draws, cases[block], sums.grid)
            found.append(values if sums.weights is None else weighted_sums(values, sums.weights))
        return np.concatenate(found, axis=1)

    def derivatives(self, cases: Array, sums: Sums) -> Derivatives:
        """Return those of the same sums, by case and then by sum, from the `errors`."""
        assert self.errors is not None
        derivatives = self.errors.at(cases, sums.grid)
        if sums.weights is None:
            return derivatives
        return derivatives.combined(sparse.kron(sparse.eye_array(len(cases)), sparse.csr_array(sums.weights.T), "csr"))


def with_landmark(landmark: float, times: Array, n_cases: int) -> Array:
    """Return (cases, 1 + times): the landmark, and then the times."""
    return np.tile(np.append(landmark, times), (n_cases, 1))
