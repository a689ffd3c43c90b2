"""Censoring-weighted accuracy of predicted risks over a window of time. It is from none of the four papers."""

import numpy as np

from frequentist.arrays import Array, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import censoring_curve

# Keeps the division finite for rows whose weight is then set to zero.
_SMALLEST_CHANCE = 1e-300


def auc_and_brier(outcome: Outcome, risk: Array, end: float, fold: Array | None = None) -> Array:
    """Return the cumulative-dynamic AUC and the Brier score of `risk` for an event by `end`.

    A case (D_i = 1) has an event of the first cause by `end`. A control (D_i = 0) is known to be free then, or has had
    another cause. They have the weight w_i = v_i / G(min(T_i, end)-), where v_i is the sampling weight and G is the
    chance of staying uncensored. Rows censored earlier have none.

        Brier = sum_i w_i (D_i - risk_i)^2 / sum_i v_i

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
    fold : (rows,) or None
        Which fit predicted each row. Only pairs within a fold then count: a fold with many events leaves few to its
        fit, whose risks are then all low, and so pairs across folds would bias the AUC down.

    Returns
    -------
    (2,)
        The AUC, which is NaN if there is no pair of a case and a control, and the Brier score.
    """
    known = outcome.known_at(end)
    case = outcome.event_by(end)
    chance = censoring_curve(outcome).before(np.minimum(outcome.time, end))
    weight = np.where(known, outcome.weights / np.maximum(chance, _SMALLEST_CHANCE), 0.0)
    brier = float(weight @ (case - risk) ** 2) / outcome.weights.sum()

    folds = [np.arange(len(risk))] if fold is None else rows_by_group(fold)
    concordant, pairs = np.sum([_pairs(risk[rows], case[rows], weight[rows]) for rows in folds], axis=0)
    return np.array([concordant / pairs if pairs > 0 else np.nan, brier])


def _pairs(risk: Array, case: Array, weight: Array) -> tuple[float, float]:
    """Return the weight of the pairs in which the case has the higher risk, and that of all pairs."""
    order = np.argsort(risk[~case])
    control_risks = risk[~case][order]
    weight_so_far = np.append(0.0, np.cumsum(weight[~case][order]))
    lower = weight_so_far[np.searchsorted(control_risks, risk[case], side="left")]
    lower_or_tied = weight_so_far[np.searchsorted(control_risks, risk[case], side="right")]
    return weight[case] @ (lower + lower_or_tied) / 2, weight[case].sum() * weight_so_far[-1]
