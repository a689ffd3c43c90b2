"""Censoring-weighted accuracy of predicted risks over a window of time. It is from none of the four papers."""

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import censoring_curve

# Keeps the division finite for rows whose weight is then set to zero.
_SMALLEST_CHANCE = 1e-300


def auc_and_brier(outcome: Outcome, risk: Array, end: float) -> Array:
    """Return the cumulative-dynamic AUC and the Brier score of `risk` for an event by `end`.

    A case (D_i = 1) has an event of the first cause by `end`. A control (D_i = 0) is known to be free then, or has had
    another cause. They have the weight w_i = 1 / G(min(T_i, end)-), where G is the chance of staying uncensored. Rows
    censored earlier have none.

        Brier = sum_i w_i (D_i - risk_i)^2 / rows

        AUC = sum_{i case, j control} w_i w_j [I(risk_i > risk_j) + I(risk_i = risk_j) / 2]
              / sum_{i case, j control} w_i w_j

    Censoring is taken to be independent of the risk.

    Parameters
    ----------
    outcome : (rows,)
        Rows that are all at risk at the start of the window.
    risk : (rows,)
        Each one's predicted chance of an event in the window.
    end
        The end of the window.

    Returns
    -------
    (2,)
        The AUC, which is NaN if there is no case or no control, and the Brier score.
    """
    known = outcome.known_at(end)
    case = outcome.event_by(end)
    control = known & ~case
    chance = censoring_curve(outcome).before(np.minimum(outcome.time, end))
    weight = np.where(known, 1 / np.maximum(chance, _SMALLEST_CHANCE), 0.0)

    brier = float(weight @ (case - risk) ** 2) / len(outcome)
    if not case.any() or not control.any():
        return np.array([np.nan, brier])

    order = np.argsort(risk[control])
    control_risks = risk[control][order]
    shares = np.append(0.0, np.cumsum(weight[control][order]))
    shares /= shares[-1]
    lower = shares[np.searchsorted(control_risks, risk[case], side="left")]
    lower_or_tied = shares[np.searchsorted(control_risks, risk[case], side="right")]
    return np.array([np.average((lower + lower_or_tied) / 2, weights=weight[case]), brier])
