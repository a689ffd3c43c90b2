"""Kaplan-Meier curves that are local in a continuous covariate. The papers suggest them, and give no formula."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome

# A risk set's weight can underflow to zero. It then holds no weighted event either, and its hazard is 0.
_SMALLEST_RISK_SET = 1e-300


@dataclass(frozen=True)
class Kernel:
    """A normal kernel in the covariate u that censoring depends on.

    Attributes
    ----------
    covariate : (rows,)
        Each row's u.
    bandwidth
        The kernel's standard deviation h, in the units of u.
    """

    covariate: Array
    bandwidth: float

    def take(self, rows: Array) -> "Kernel":
        """Return the kernel of these rows."""
        return Kernel(self.covariate[rows], self.bandwidth)

    def weights(self, centres: Array) -> Array:
        """Return exp(-(c - u_j)^2 / (2 h^2)) for each centre c and row j, of shape (centres, rows).

        The weights are not normalised: a row at the centre counts as one row.
        """
        distance = (centres[:, None] - self.covariate) / self.bandwidth
        return np.exp(-(distance**2) / 2)


def leaving_order(outcome: Outcome) -> Array:
    """Return the order in which rows leave the risk set: by time, and at a tie events before censorings."""
    return np.lexsort((outcome.censored, outcome.time))


def weighted_survival(weights: Array, fails: Array, n_left: Array) -> Array:
    """Return weighted product-limit curves (Beran's estimator), each read after some rows have left the risk set.

        S(k) = prod_{j <= k} (1 - w_j d_j / sum_{l >= j} w_l)

    The factors of tied rows telescope to the usual single factor, so ties need no grouping.

    Parameters
    ----------
    weights : (curves, rows)
        Each curve's w. The rows are in `leaving_order`.
    fails : (rows,)
        d: the rows at which the curve drops. Events give survival, and censorings the chance of staying uncensored.
    n_left : (curves, points) or (1, points)
        k: how many rows have left at each point where a curve is wanted.

    Returns
    -------
    (curves, points)
    """
    survival = np.cumprod(1 - fails * _shares_of_risk_sets(weights), axis=1)
    return np.where(n_left > 0, np.take_along_axis(survival, n_left - 1, axis=1), 1.0)


def weighted_incidence(weights: Array, cause: Array, n_left: Array) -> Array:
    """Return weighted Aalen-Johansen curves of the first cause, (curves, points).

        F(k) = sum_{j <= k} S(j - 1) w_j I(cause_j = 1) / sum_{l >= j} w_l

    S is `weighted_survival` from every `cause` (rows,), `weights` are as there, and `n_left` is (points,).
    """
    hazard = (cause > 0) * _shares_of_risk_sets(weights)
    gains = hazard * (cause == 1)
    gains[:, 1:] *= np.cumprod(1 - hazard[:, :-1], axis=1)
    return gains @ (np.arange(len(cause))[:, None] < n_left)


def _shares_of_risk_sets(weights: Array) -> Array:
    """Return w_j / sum_{l >= j} w_l, (curves, rows)."""
    at_risk = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
    return weights / np.maximum(at_risk, _SMALLEST_RISK_SET)
