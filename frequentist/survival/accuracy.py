"""Censoring-weighted accuracy of predicted risks over a window of time. It is from none of the four papers."""

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome

# Keeps the division finite for rows whose weight is then set to zero.
_SMALLEST_CHANCE = 1e-100


class StayingUncensored:
    """Each row's G(min(T, end)-): its chance of staying uncensored, by the reverse Kaplan-Meier curve."""

    def __init__(self, outcome: Outcome, end: float) -> None:
        self._is_censored = ~outcome.known_at(end)
        # G steps only where a row is censored before the end. An event at such a time has left before it does.
        censoring_times = np.unique(outcome.time[self._is_censored])
        self._n_places = len(censoring_times) + 1
        self._n_before = np.searchsorted(censoring_times, outcome.time)

    def __call__(self, weights: Array) -> Array:
        """Return (rows,), in a sample with these `weights` (rows,)."""
        censored = np.bincount(self._n_before, weights * self._is_censored, self._n_places)[:-1]
        followed_later = np.cumsum(np.bincount(self._n_before, weights, self._n_places)[::-1])[::-1][1:]
        hazard = np.divide(censored, censored + followed_later, out=np.zeros(len(censored)), where=censored > 0)
        return np.maximum(np.append(1.0, np.cumprod(1 - hazard))[self._n_before], _SMALLEST_CHANCE)


class Scorer:
    """The cumulative-dynamic AUC and the Brier score of `risk` for an event by `end`, in any resample of the rows.

    The rows are sorted once, so that each resample takes only sums.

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
    """

    def __init__(self, outcome: Outcome, risk: Array, end: float, fold: Array | None = None) -> None:
        fold = np.zeros(len(risk), int) if fold is None else fold
        self._order = np.lexsort([risk, fold])
        outcome = outcome.take(self._order)
        risk = risk[self._order]
        fold = fold[self._order]
        self._outcome = outcome
        self._is_known = outcome.known_at(end)
        self._is_case = outcome.event_by(end)
        self._squared_error = (self._is_case - risk) ** 2
        self._staying_uncensored = StayingUncensored(outcome, end)

        # A run is a set of rows of one fold with tied risks.
        starts_a_fold = np.diff(fold, prepend=fold[0] - 1) != 0
        starts_a_run = starts_a_fold | (np.diff(risk, prepend=np.nan) != 0)
        self._runs = np.flatnonzero(starts_a_run)
        self._folds = np.flatnonzero(starts_a_fold[self._runs])

    def __call__(self, times_drawn: Array | None = None) -> Array:
        """Return the AUC, which is NaN with no pair of a case and a control, and the Brier score: (2,).

        `times_drawn` (rows,) says how often each row is in the resample; by default once.
        """
        sampled = self._outcome.weights * (1.0 if times_drawn is None else times_drawn[self._order])
        weight = self._is_known * sampled / self._staying_uncensored(sampled)
        brier = float(weight @ self._squared_error) / sampled.sum()

        cases = np.add.reduceat(weight * self._is_case, self._runs)
        controls = np.add.reduceat(weight * ~self._is_case, self._runs)
        cases_in_fold = np.add.reduceat(cases, self._folds)
        controls_in_fold = np.add.reduceat(controls, self._folds)
        in_earlier_folds = np.cumsum(controls_in_fold) - controls_in_fold
        concordant = cases @ (np.cumsum(controls) - controls / 2) - cases_in_fold @ in_earlier_folds
        pairs = cases_in_fold @ controls_in_fold
        return np.array([concordant / pairs if pairs > 0 else np.nan, brier])
