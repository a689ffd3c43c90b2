"""How many moves a prediction may miss, where time starts again in each state. From none of the papers.

A state's hazards are known only up to its longest stay L in the data, and beyond it they are taken as 0. With S the
Kaplan-Meier curve of its stays and r their rate of ending, someone who has stayed for a by the landmark misses a
move by the time t with about the chance

    S(L-) / S(a) * {1 - exp(-r * time that they would by then have spent beyond L)}

Where an entry is not known, or is still to come, that is averaged over the entries in the data.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, blocks
from frequentist.outcome import Outcome
from frequentist.survival.histories import count_followed
from frequentist.survival.kaplan_meier import StepCurve, kaplan_meier
from frequentist.survival.unobserved import HIDDEN_HAZARD, HIDDEN_SHARE

# The entries into a state are represented by this many of their quantiles.
ENTRIES = 64


@dataclass(frozen=True)
class StaysInState:
    """S, r, quantiles of the times of `entries` on the study's clock, and the number of those entries."""

    staying: StepCurve
    rate: float
    entries: Array
    n_entries: int

    @classmethod
    def of(cls, rows: Outcome, state: int) -> "StaysInState":
        """Summarise the `rows` that are in a `state`, on its own clock."""
        own = rows.take(np.asarray(rows.state == state))
        assert own.clock_start is not None and own.subject is not None
        entries = np.unique(np.column_stack([own.subject, own.clock_start]), axis=0)[:, 1]
        quantiles = np.quantile(entries, (np.arange(ENTRIES) + 0.5) / ENTRIES, method="inverted_cdf")
        return cls(kaplan_meier(own), own.event.sum() / (own.time - own.start).sum(), quantiles, len(entries))

    def missed(self, entries: Array, weights: Array, longest: Array, landmark: Array, times: Array) -> Array:
        """Return that chance at the `times` (rows, times), summed over `entries` with `weights` (rows, entries)."""
        stayed = np.maximum(landmark[:, None] - entries, 0.0)
        known_to = np.maximum(longest[:, None], stayed)
        reaching = self.staying.before(longest)[:, None] / self._still_in(stayed, longest)
        beyond = np.maximum(times[:, :, None] - (entries + known_to)[:, None], 0.0)
        return np.einsum("re,rte->rt", weights * reaching, -np.expm1(-self.rate * beyond))

    def _still_in(self, stayed: Array, longest: Array) -> Array:
        return np.maximum(self.staying.at(stayed), self.staying.before(longest)[:, None]).clip(np.finfo(float).tiny)

    def missed_in_present_stay(self, entered: Array | None, longest: Array, landmark: Array, times: Array) -> Array:
        """Return it for those who are in the state at the `landmark`, and `entered` it at these times if known."""
        if entered is not None:
            return self.missed(entered[:, None], np.ones((len(entered), 1)), longest, landmark, times)
        stayed = landmark[:, None] - self.entries
        weights = np.where(stayed >= 0, self._still_in(stayed, longest), 0.0)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return self.missed(self.entries, weights, longest, landmark, times)

    def missed_in_later_stays(self, n_followed: Array, longest: Array, landmark: Array, times: Array) -> Array:
        """Return it for entries after the `landmark`, for each of the `n_followed` (rows,) who were followed then."""
        weights = (self.entries > landmark[:, None]) * self.n_entries / ENTRIES / np.maximum(n_followed[:, None], 1)
        return self.missed(self.entries, weights, longest, landmark, times)


def misses_moves(
    rows: Outcome, state: int, later: Array, longest: Array, entered: Array | None, landmark: Array, times: Array
) -> Array:
    """Mark the `times` (cases, times) by which a prediction may miss enough moves to matter.

    It starts from a `state`, and may go on to the `later` ones. `longest` is (states, cases).
    """
    assert rows.clock_start is not None
    stays = {own: StaysInState.of(rows, own) for own in np.union1d(state, later)}
    n_followed = count_followed(rows.clock_start + rows.start, rows.clock_start + rows.time, landmark)
    missed = np.empty(times.shape)
    for block in blocks(len(times), ENTRIES * times.shape[1]):
        window = (landmark[block], times[block])
        known_entries = None if entered is None else entered[block]
        missed[block] = stays[state].missed_in_present_stay(known_entries, longest[state, block], *window)
        for own in later:
            missed[block] += stays[own].missed_in_later_stays(n_followed[block], longest[own, block], *window)
    any_move = -np.expm1(-stays[state].rate * np.maximum(times - landmark[:, None], 0.0))
    return missed > np.minimum(HIDDEN_HAZARD, HIDDEN_SHARE * any_move)
