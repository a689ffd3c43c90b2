"""Cox's partial likelihood, with strata, delayed entry, weights and Efron's form for ties. From none of the papers.

Row i has the weight w_i and the relative risk r_i = exp(v_i' theta + offset_i). An event time with m tied events, of
mean weight w-bar, has a term for each of them, j = 0, ..., m - 1:

    l = sum over events of w_i log r_i - sum over terms of w-bar log R_j
    R_j = sum over the risk set of w_i r_i - (j / m) sum over the tied events of w_i r_i

Breslow's form has 0 in place of j / m. Each term adds w-bar / R_j to the baseline's cumulative hazard.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, GroupSum
from frequentist.numerics.newton import Maximum, maximise
from frequentist.outcome import Outcome
from frequentist.survival.steps import NO_STEP, Steps


class RiskSets:
    """Who is at risk at each event time of each stratum.

    Attributes
    ----------
    steps
        The event times.
    leaves, enters : (rows,)
        The last step at which a row is at risk, and the last that it misses by entering late; or `NO_STEP`.
    """

    def __init__(self, outcome: Outcome, stratum: Array, n_strata: int) -> None:
        self.steps = Steps.at(outcome.event_times, stratum[outcome.event], n_strata)
        self.leaves = self.steps.last_by(outcome.time, stratum)
        self.enters = np.full(len(outcome), NO_STEP)
        self._by_exit = GroupSum(self.leaves + 1, len(self.steps) + 1)
        self._by_entry = None
        if outcome.entry is not None:
            self.enters = self.steps.last_by(outcome.entry, stratum)
            self._by_entry = GroupSum(self.enters + 1, len(self.steps) + 1)

    def totals(self, values: Array) -> Array:
        """Add up `values` (rows, ...) over each risk set, giving (steps, ...)."""
        changes = self._by_exit(values)
        if self._by_entry is not None:
            changes = changes - self._by_entry(values)
        return self.steps.sums_from(changes[1:])

    def while_at_risk(self, values: Array) -> Array:
        """Add up `values` (steps, ...) over the times at which each row is at risk, giving (rows, ...)."""
        running = np.insert(self.steps.sums_to(values), 0, 0.0, axis=0)
        return running[self.leaves + 1] - running[self.enters + 1]


@dataclass(frozen=True)
class Terms:
    """The partial likelihood's terms at some coefficients. There is one for each event, in the order of the steps.

    Attributes
    ----------
    log_risk : (rows,)
        log r_i, less a constant `shift` that keeps its exponential finite. R_j is on the same scale.
    totals, jumps : (terms,)
        R_j, and w-bar / R_j.
    means : (terms, coefficients)
        The mean of v under the weights that make up R_j.
    """

    log_risk: Array
    shift: float
    totals: Array
    jumps: Array
    means: Array


class Cox:
    """The partial likelihood of rows with these `covariates` (rows, coefficients).

    Attributes
    ----------
    risk_sets
    step : (terms,)
        Each term's event time.
    events : (terms,)
        The rows that have an event, in the same order.
    """

    def __init__(
        self, outcome: Outcome, covariates: Array, stratum: Array, n_strata: int, *, offset: Array | float, efron: bool
    ) -> None:
        self.outcome = outcome
        self.covariates = covariates
        self.offset = offset
        self.risk_sets = RiskSets(outcome, stratum, n_strata)
        events = np.flatnonzero(outcome.event)
        self.events = events[np.argsort(self.risk_sets.leaves[events], kind="stable")]
        self.step = self.risk_sets.leaves[self.events]
        self._by_step = GroupSum(self.step, len(self.risk_sets.steps))
        self._n_tied = np.bincount(self.step)[self.step]
        self.mean_weight = self.by_step(outcome.weights[self.events])[self.step] / self._n_tied
        place_among_tied = np.arange(len(events)) - np.searchsorted(self.step, self.step)
        self._share_gone = place_among_tied / self._n_tied if efron else np.zeros(len(events))

    def by_step(self, values: Array) -> Array:
        """Add up `values` (terms, ...) at each event time."""
        return self._by_step(values)

    def over_terms(self, values: Array) -> Array:
        """Add up `values` (rows, columns) over the rows as they count in each R_j, giving (terms, columns)."""
        of_tied = self.by_step(values[self.events])
        return self.risk_sets.totals(values)[self.step] - self._share_gone[:, None] * of_tied[self.step]

    def over_follow_up(self, values: Array) -> Array:
        """Add up `values` (terms, columns) as each row counts in the terms' R_j, giving (rows, columns)."""
        sums = self.risk_sets.while_at_risk(self.by_step(values))
        sums[self.events] -= self.spared(values)
        return sums

    def spared(self, values: Array) -> Array:
        """Return the part of its own time's `values` (terms, columns) that Efron's form removes for each tied event."""
        return self.by_step(self._share_gone[:, None] * values)[self.step]

    def among_tied(self, values: Array) -> Array:
        """Return the mean of `values` (terms, columns) over the terms at each term's time."""
        return self.by_step(values)[self.step] / self._n_tied[:, None]

    def terms(self, coefficients: Array) -> Terms:
        """Return the terms at these `coefficients`."""
        predictor = self.covariates @ coefficients + self.offset
        shift = float(predictor.max())
        weighted_risk = self.outcome.weights * np.exp(predictor - shift)
        sums = self.over_terms(np.column_stack([weighted_risk, weighted_risk[:, None] * self.covariates]))
        totals = sums[:, 0]
        return Terms(predictor - shift, shift, totals, self.mean_weight / totals, sums[:, 1:] / sums[:, :1])

    def expected_events(self, terms: Terms, factor: Array | float = 1.0) -> Array:
        """Return each row's cumulative hazard over its follow-up, with each term's jump times its `factor`."""
        return np.exp(terms.log_risk) * self.over_follow_up((factor * terms.jumps)[:, None])[:, 0]

    def information(self, terms: Terms, factor: Array | float = 1.0) -> Array:
        """Return the sum over terms of their `factor`, times w-bar, times the covariance of v in their risk set."""
        expected = self.outcome.weights * self.expected_events(terms, factor)
        second_moments = self.covariates.T @ (expected[:, None] * self.covariates)
        return second_moments - terms.means.T @ ((factor * self.mean_weight)[:, None] * terms.means)

    def schoenfeld_residuals(self, terms: Terms) -> Array:
        """Return each of the `events`' covariates less their mean in its risk set, as (terms, coefficients)."""
        return self.covariates[self.events] - self.among_tied(terms.means)

    def row_scores(self, terms: Terms, factor: Array | float = 1.0) -> Array:
        """Return w_i times the integral of (v_i - the mean) against row i's martingale, as (rows, coefficients).

        A `factor` (terms,) multiplies the integrand, and must be the same for tied terms.
        """
        expected_means = self.over_follow_up((factor * terms.jumps)[:, None] * terms.means)
        scores = np.exp(terms.log_risk)[:, None] * expected_means
        scores -= self.expected_events(terms, factor)[:, None] * self.covariates
        scores[self.events] += np.reshape(factor, (-1, 1)) * self.schoenfeld_residuals(terms)
        return self.outcome.weights[:, None] * scores

    def evaluate(self, coefficients: Array) -> tuple[float, Array, Array]:
        """Return the log partial likelihood, its score and its information."""
        with np.errstate(all="ignore"):
            terms = self.terms(coefficients)
            event_weights = self.outcome.weights[self.events]
            value = event_weights @ terms.log_risk[self.events] - self.mean_weight @ np.log(terms.totals)
            score = event_weights @ self.covariates[self.events] - self.mean_weight @ terms.means
            return float(value) if np.isfinite(value) else -np.inf, score, self.information(terms)

    def maximum(self) -> Maximum:
        """Maximise from zero by Newton's method. The covariates should be standardised."""
        return maximise(self.evaluate, np.zeros(self.covariates.shape[1]), max_step=3.0)

    def log_cumulative_hazard(self, terms: Terms) -> Array:
        """Return the log of the baseline's cumulative hazard at each step, for covariates and offset of zero."""
        return np.log(self.risk_sets.steps.sums_to(self.by_step(terms.jumps))) - terms.shift
