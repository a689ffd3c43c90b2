"""The concordance index of predicted risks with the order of events in a window of time."""

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.accuracy import StayingUncensored


class _Partners:
    """Sums, for each case, over the rows of its `group` that are `partners`: those that outlast it, and the rest."""

    def __init__(self, group: Array, place: Array, partners: Array, cases: Array) -> None:
        n_places = place.max() + 1
        key = group * n_places + place
        self._rows = np.flatnonzero(partners)[np.argsort(key[partners])]
        keys = key[self._rows]
        self._first = np.searchsorted(keys, group[cases] * n_places)
        self._later = np.searchsorted(keys, key[cases], side="right")
        self._end = np.searchsorted(keys, (group[cases] + 1) * n_places)

    def outlasting(self, weights: Array) -> Array:
        running = np.append(0.0, np.cumsum(weights[self._rows]))
        return running[self._end] - running[self._later]

    def earlier(self, weights: Array) -> Array:
        running = np.append(0.0, np.cumsum(weights[self._rows]))
        return running[self._later] - running[self._first]


class Concordance:
    """Uno's and Harrell's concordance of `risk` for an event by `end`, in any resample of the rows.

    A case i has an event of the first cause by `end`. It is paired with each j who outlasts it, and with each who had
    another cause earlier (Wolbers and others, 2014). With v the sampling weights,

        C = sum_ij w_ij [I(risk_i > risk_j) + I(risk_i = risk_j) / 2] / sum_ij w_ij.

    Harrell's has w_ij = v_i v_j. Uno's divides that by G(T_i-) G(min(T_i, T_j)-), the chance that the pair is seen.
    The arguments are those of `Scorer`.

    A lower rank first differs from a higher at one binary digit, where it has 0. So the pairs are summed digit by
    digit, among the rows that agree in the digits before it, in n log n steps.
    """

    def __init__(self, outcome: Outcome, risk: Array, end: float, fold: Array) -> None:
        self._weights = outcome.weights
        self._staying_uncensored = StayingUncensored(outcome, end)
        is_case = outcome.event_by(end)
        self._cases = np.flatnonzero(is_case)
        self._had_another = (outcome.cause > 1) & (outcome.time <= end)
        # Whoever leaves in another way at a case's own time outlasts it.
        place = 2 * np.unique(outcome.time, return_inverse=True)[1] + ~is_case
        rank = np.unique(risk, return_inverse=True)[1]
        in_fold = fold * (rank.max() + 1)
        everyone = np.ones(len(rank), bool)
        self._all = _Partners(fold, place, everyone, self._cases)
        self._scored = [(0.5, _Partners(in_fold + rank, place, everyone, self._cases))]
        for digit in range(int(rank.max()).bit_length()):
            is_one = (rank >> digit) % 2 == 1
            lower = _Partners(in_fold + (rank >> (digit + 1)), place, ~is_one, self._cases)
            self._scored.append((is_one[self._cases], lower))

    def __call__(self, times_drawn: Array) -> Array:
        """Return Uno's and Harrell's, which are NaN with no pair: (2,). `times_drawn` (rows,) is the resample."""
        sampled = self._weights * times_drawn
        uncensored = self._staying_uncensored(sampled)
        of_case = uncensored[self._cases]

        def pairs(partners: _Partners) -> Array:
            harrell = partners.outlasting(sampled)
            uno = harrell / of_case
            if self._had_another.any():
                harrell = harrell + partners.earlier(sampled * self._had_another)
                uno = uno + partners.earlier(sampled * self._had_another / uncensored)
            return sampled[self._cases] * np.array([uno / of_case, harrell])

        concordant = sum((credit * pairs(partners)).sum(axis=1) for credit, partners in self._scored)
        total = pairs(self._all).sum(axis=1)
        return np.divide(concordant, total, out=np.full(2, np.nan), where=total > 0)
