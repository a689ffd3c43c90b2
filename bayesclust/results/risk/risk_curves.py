"""The interface through which each model gives its risk curves to the shared contrasts and checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from bayesclust._types import Frame
from bayesclust.data.course import FIRST_STATE, Start
from bayesclust.results.quantity import Draws
from bayesclust.results.risk.areas import Sums
from bayesclust.results.risk.derivatives import CurveErrors, Derivatives
from frequentist.arrays import Array, blocks, weighted_sums

# A joint model's repeated markers: one frame, or one for each.
VisitFrames: TypeAlias = Frame | Sequence[Frame] | None


@dataclass(frozen=True)
class RiskRequest:
    """The `kind` of curve that is wanted, given no event by the `landmark`; and the `times` that the user asked for.

    The kinds are those of `predict`. With several states, what is given is the `start`.
    """

    kind: str
    landmark: float
    times: Array
    visits: VisitFrames = None
    start: Start = FIRST_STATE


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
        Maps draws, case indices and (times,) to (draws, cases, times). The draws are joint, so they give the standard
        error of any function of several cases and times. With `errors`, it gives only the estimate.
    cost
        Maps draws and a number of times to the approximate memory use of `compute`, in array elements for each case.
    is_not_estimable : (cases, times)
        Marks the requested times with no estimate, because the case's stratum or subgroup had an empty risk set for
        part of the period.
    stratum : (cases,)
        The index of each case's baseline.
    integration_cost
        The approximate extra work, in array elements for each case and draw, where each needs its own quadrature.
    n_steps_by_stratum
        The number of a fit's last delta-method draws that perturb all strata's baselines at once, although the
        baselines are independent.
    errors
        The delta method for a fit whose draws do not perturb its baselines; otherwise None.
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
        """Return the derivatives of these `sums` over time, ordered by case and then by sum."""
        assert self.errors is not None
        derivatives = self.errors.at(cases, sums.grid)
        if sums.weights is None:
            return derivatives
        return derivatives.combined(sparse.kron(sparse.eye_array(len(cases)), sparse.csr_array(sums.weights.T), "csr"))


def with_landmark(landmark: float, times: Array, n_cases: int) -> Array:
    """Return (cases, 1 + times): the landmark, and then the times."""
    return np.tile(np.append(landmark, times), (n_cases, 1))
