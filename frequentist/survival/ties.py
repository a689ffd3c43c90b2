"""How much tied event times bias each form for ties. From none of the papers.

Times that are recorded in whole units stand for intervals. A row with the cumulative hazard L over one of them fails
in it with the chance p = 1 - exp(-L). Breslow's form takes p for the hazard, so it estimates effects on log p and not
on log L. It therefore multiplies them by about

    d log p / d log L = -(1 - p) log(1 - p) / p

which is near 1 - p / 2 when p is small. Efron's form multiplies them by L^2 (1 - p) / p^2, which is near 1 - L^2 / 12.

Both forms keep a row that fails of a competing cause at risk for the whole unit. If those causes have the cumulative
hazard M over it, a row's log hazard comes out too low by about M / 2, and M depends on the row's covariates.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlog1py

from frequentist.arrays import Array, group_sum
from frequentist.outcome import Outcome
from frequentist.survival.cox import RiskSets

# Number of tied events from which a time is taken to cover the whole gap since the previous event time. At that rate,
# the chance that the preceding unit held no event is under 1%.
EVENTS_THAT_FILL_A_GAP = 5


def _tied_chances(outcome: Outcome, relative_risk: Array | None, stratum: Array | None = None) -> tuple[Array, Array]:
    """Return d_k and p_k at each distinct event time of each `stratum` (rows,), both (event times,).

        p_k = (d_k - 1) sum_i w_i^2 / (sum_i w_i)^2

    over the risk set, with the relative risks w_i. It is the chance of failing at t_k for a row like those that do,
    and (d_k - 1) / r_k if all r_k rows are alike. An event is not tied with itself, so distinct times give 0.
    Sampling weights multiply each row in the sums, and each event.
    """
    stratum = np.zeros(len(outcome), int) if stratum is None else stratum
    risk_sets = RiskSets(outcome, stratum, int(stratum.max()) + 1)
    step = risk_sets.leaves[outcome.event]
    n_events = np.bincount(step)
    risk = np.ones(len(outcome)) if relative_risk is None else relative_risk / relative_risk.max()
    totals = risk_sets.totals(outcome.weights * risk)
    squares = risk_sets.totals(outcome.weights * risk**2)
    other_events = (n_events - 1) * np.bincount(step, outcome.weights[outcome.event]) / n_events
    # Rounding can empty a risk set whose members' weights are all negligible.
    concentration = np.divide(squares, totals**2, out=np.zeros(len(totals)), where=totals**2 > 0)
    return n_events, np.clip(other_events * concentration, 0.0, 1.0)


def tied_share(outcome: Outcome) -> float:
    """Return the share of the risk set that fails at the same time as an event, averaged over the events."""
    n_events, chance = _tied_chances(outcome, None)
    return float(np.average(chance, weights=n_events))


def breslow_shrinkage(outcome: Outcome, relative_risk: Array | None = None, stratum: Array | None = None) -> float:
    """Return about what share of an effect is lost to ties: 0 with none, and 0.15 if 0.70 is estimated as 0.595.

    `relative_risk` (rows,) is each row's fitted exp(linear predictor). Without it the rows count as alike, which
    understates the loss where effects are strong. An estimate b is too near zero by about ``b s / (1 - s)``, with s
    this share, and that matters once it nears b's standard error.
    """
    n_events, chance = _tied_chances(outcome, relative_risk, stratum)
    kept = np.divide(-xlog1py(1 - chance, -chance), chance, out=np.ones(len(chance)), where=chance > 0)
    return float(1 - np.average(kept, weights=n_events))


@dataclass(frozen=True)
class TiedHazards:
    """The cumulative hazards over each event's unit of time, estimated from the events tied with it. All are (events,).

    Attributes
    ----------
    own, competing
        L and M for the event's row, as the other events at its time show them. Both are 0 if there are none.
    at_risk
        The number of rows at risk then.
    """

    own: Array
    competing: Array
    at_risk: Array

    @classmethod
    def of(cls, outcome: Outcome, stratum: Array, relative_risk: Array) -> "TiedHazards":
        """Measure them, from each row's `stratum` (rows,) and its `relative_risk` (rows, causes)."""
        event = outcome.event
        risk_sets = RiskSets(outcome, stratum, int(stratum.max()) + 1)
        step = risk_sets.leaves[event]
        weights = outcome.weights[:, None]
        is_own = outcome.cause[event, None] == 1 + np.arange(relative_risk.shape[1])
        own_weight = is_own * weights[event]
        other_events = group_sum(own_weight, step, len(risk_sets.steps))[step] - own_weight
        # Those who fail are at risk for about half of the unit.
        failing = group_sum((weights * relative_risk)[event], step, len(risk_sets.steps))
        totals = np.maximum(risk_sets.totals(weights * relative_risk) - failing / 2, failing / 2)[step]
        hazards = np.divide(relative_risk[event] * other_events, totals, out=np.zeros(totals.shape), where=totals > 0)
        at_risk = risk_sets.totals(np.ones(len(outcome)))[step]
        return cls((is_own * hazards).sum(axis=1), (~is_own * hazards).sum(axis=1), at_risk)

    @property
    def efron_shrinkage(self) -> Array:
        """The share of an effect that Efron's form loses at each event. In simulations, r at risk added L / 2r."""
        hazard = np.maximum(self.own, 1e-8)
        kept = hazard**2 * np.exp(-hazard) / np.expm1(-hazard) ** 2
        return np.clip(1 - kept + self.own / (2 * self.at_risk), 0.0, 1.0)

    @property
    def inflation(self) -> float:
        """About the share by which the grouped-time likelihood overstates effects: the mean of 1 / r."""
        return float((1 / self.at_risk).mean())

    def bias_of_efron(self, predictors: Array, cause: Array) -> float:
        """Return the largest over the causes, in standard errors, from the events' `predictors` (events, causes).

        A cause's predictor is about sqrt(sum of s_i) errors from zero, where s_i is its squared departure from the mean
        at event i, and loses the mean of the events' shrinkage under the weights s_i. A competing cause puts an error
        of M_i / 2 into each log hazard, and the length of the vector of those bounds what they come to.
        """
        shrinkage = self.efron_shrinkage
        largest = 0.0
        for number in np.unique(cause):
            own = cause == number
            squares = (predictors[own, number - 1] - predictors[own, number - 1].mean()) ** 2
            of_own = squares @ shrinkage[own] / np.sqrt(squares.sum()) if squares.any() else 0.0
            largest = max(largest, float(of_own + np.linalg.norm(self.competing[own] / 2)))
        return largest


def rounding_lag(outcome: Outcome) -> float:
    """Return the bias, in standard errors, of a smooth risk curve that takes rounded times as exact.

    Such a curve passes through the middle of each step. With D_k events by t_k, its cumulative hazard there is short
    of about (d_k - 1) / 2 events and has an error of about sqrt(D_k). The ratio is averaged over the events.
    """
    _, n_events = np.unique(outcome.time[outcome.is_exact], return_counts=True)
    if not len(n_events):
        return 0.0
    return float(np.average((n_events - 1) / 2 / np.sqrt(np.cumsum(n_events)), weights=n_events))


@dataclass(frozen=True)
class Units:
    """The intervals of time (left, right] that recorded event times stand for, each of which ends at its time.

    Attributes
    ----------
    left, right : (distinct event times,)
    usual
        The length of a unit where the events do not show it.
    """

    left: Array
    right: Array
    usual: float

    @classmethod
    def of(cls, outcome: Outcome) -> "Units":
        """Find them from two or more distinct event times.

        Many events at one time, with none since the time before, must have filled that whole gap, as between visits.
        A few say only that they lie in one unit, such as a year. The first unit is no longer than the second.
        """
        times, n_events = np.unique(outcome.event_times, return_counts=True)
        gaps = np.diff(times)
        usual = float(np.quantile(gaps, 0.25, method="lower"))
        lengths = np.where(n_events[1:] >= EVENTS_THAT_FILL_A_GAP, gaps, np.minimum(gaps, usual))
        first = lengths[0] if n_events[0] >= EVENTS_THAT_FILL_A_GAP else usual
        return cls(np.maximum(times - np.append(first, lengths), np.append(0.0, times[:-1])), times, usual)

    def around(self, times: Array) -> tuple[Array, Array]:
        """Return the left and the right end of the unit that holds each of any `times`."""
        following = np.searchsorted(self.right, times)
        next_left = np.append(self.left, np.inf)[following]
        last_right = np.append(0.0, self.right)[following]
        # Between the known units, and past them, the usual ones are counted off. Rounding must not add one.
        n_whole = np.maximum(np.ceil((times - last_right) / self.usual - 1e-9) - 1, 0)
        left = last_right + self.usual * n_whole
        is_known = times > next_left
        right = np.where(is_known, np.append(self.right, np.inf)[following], np.minimum(left + self.usual, next_left))
        return np.where(is_known, next_left, left), right

    def as_intervals(self, outcome: Outcome) -> Outcome:
        """Return the outcome with each event anywhere in the part of its unit for which its row was followed."""
        left, right = self.around(outcome.time)
        lower = np.where(outcome.event, np.maximum(left, outcome.start), outcome.lower)
        return replace(outcome, lower=lower, upper=np.where(outcome.event, right, np.inf))
