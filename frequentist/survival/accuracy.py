"""Censoring-weighted accuracy of predicted risks over a window of time."""

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import censoring_curve


def auc_and_brier(outcome: Outcome, risk: Array, end: float) -> Array:
    """Return the cumulative-dynamic AUC and the Brier score of `risk` for an event by `end`.

    All rows must be at risk at the start of the window. Censoring is taken to be independent of the risk.
    """
    time = outcome.time
    case = outcome.event_by(end)
    control = ~case & (time >= end)
    chance = censoring_curve(outcome).before(np.minimum(time, end))
    weight = np.where(case | control, 1 / np.maximum(chance, 1e-300), 0.0)
    brier = float(weight @ (case - risk) ** 2) / len(time)
    if not case.any() or not control.any():
        return np.array([np.nan, brier])
    # Controls all have the same weight.
    ordered = np.sort(risk[control])
    below = (np.searchsorted(ordered, risk[case], side="left") + np.searchsorted(ordered, risk[case], side="right")) / 2
    return np.array([np.average(below, weights=weight[case]) / len(ordered), brier])
