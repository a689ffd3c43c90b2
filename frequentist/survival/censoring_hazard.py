"""The hazard of censoring before one time, as a function of covariates. From neither odds paper.

It is a Cox model with a baseline for each group. The time before t is cut into a few periods with coefficients of their
own, as many as the censorings can support, so that hazards need not be proportional throughout:

    H(u | v) = sum over the periods k of L_gk(u) exp(v' gamma_k),    P(C >= u | v) = exp(-H(u- | v))

A weak ridge keeps every gamma finite. The model is always fitted, with no preliminary test. Estimated weights also
correct for chance imbalances in censoring, and `influence` carries that gain in efficiency into the errors.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.newton import maximise
from frequentist.outcome import Outcome
from frequentist.survival.censoring_model import censoring_as_event, varying_part
from frequentist.survival.cox import Cox, Terms
from frequentist.survival.steps import NO_STEP

# Each period has at least this many clusters with a censoring for each of its coefficients.
_CLUSTERS_PER_COEFFICIENT = 20
_MOST_PERIODS = 4
# The ridge is a normal prior under which the log hazard varies between rows with about this standard deviation.
_PRIOR_SPREAD = 2.0
# Cap on the log relative risk, since a row no longer at risk may have extreme covariates. Its weight is 0 to rounding
# well below the cap.
_LARGEST_LOG_RISK = 30.0
# Cap on the share of a risk set that is censored at once, which keeps H finite if the last row at risk is censored.
_LARGEST_SHARE = 0.99


@dataclass(frozen=True)
class _Period:
    """One period's fit to the `rows` that are at risk at its start, with the inverse of its penalised information."""

    rows: Array
    cox: Cox
    terms: Terms
    inverse_information: Array

    def influence(self, sensitivity: Array) -> Array:
        """Return `CensoringHazard.influence` for this period's part of H; both are (its rows, columns).

        With r a row's relative risk, R(u) their sum over the risk set, and a the sensitivity, it is

            integral of q(u) dM(u) + D I^-1 (the row's score),    q(u) = sum over the risk set of a r / R(u)

        where M counts the row's censoring less its hazard, and D is the derivative of sum a H in gamma.
        """
        cox = self.cox
        terms = self.terms
        risk = np.exp(terms.log_risk)[:, None]
        in_risk_sets = cox.over_terms(sensitivity * risk)
        per_censoring = in_risk_sets / terms.totals[:, None]
        through_baseline = -risk * cox.over_follow_up(terms.jumps[:, None] * per_censoring)
        through_baseline[cox.events] += cox.among_tied(per_censoring)

        own_hazard = cox.expected_events(terms)[:, None]
        slopes = cox.covariates.T @ (sensitivity * own_hazard) - terms.means.T @ (terms.jumps[:, None] * in_risk_sets)
        through_coefficients = cox.row_scores(terms) @ (self.inverse_information @ slopes)
        return cox.outcome.weights[:, None] * through_baseline + through_coefficients


class CensoringHazard:
    """The model, fitted to the censorings before `t`.

    Parameters
    ----------
    outcome : (rows,)
        Its weights are those with which the rows count here.
    t
        The time.
    group, cluster : (rows,)
        The rows that share a baseline, and the clusters.
    covariates : (rows, columns)
        Standardised. There may be none.

    Attributes
    ----------
    at_exit : (rows,)
        H just before the row's own time, or before t if that comes first.
    at_end : (rows,)
        H just before t, whether or not the row was followed so long.
    """

    def __init__(self, outcome: Outcome, t: float, group: Array, cluster: Array, covariates: Array) -> None:
        group = np.unique(group, return_inverse=True)[1]
        covariates = varying_part(covariates, group)
        censorings, _ = censoring_as_event(outcome, t)
        # Scale the weights to sum to the effective sample size, so that the ridge does not depend on their scale.
        weight = outcome.weights * outcome.weights.sum() / (outcome.weights**2).sum()

        self.at_exit = np.zeros(len(outcome))
        self.at_end = np.zeros(len(outcome))
        self._periods: list[_Period] = []
        start = -np.inf
        for end in _ends_of_periods(censorings, cluster, covariates.shape[1]):
            rows = np.flatnonzero(censorings.time > start)
            rank = censorings.time[rows]
            in_period = Outcome.right_censored(rank, censorings.event[rows] & (rank <= end))
            self._add_period(replace(in_period, weight=weight[rows]), rows, group, covariates)
            start = end

    def _add_period(self, censorings: Outcome, rows: Array, group: Array, covariates: Array) -> None:
        n_groups = int(group.max()) + 1
        n_columns = covariates.shape[1]
        cox = Cox(censorings, covariates[rows], group[rows], n_groups, offset=0.0, efron=True)
        ridge = n_columns / _PRIOR_SPREAD**2

        def penalised(gamma: Array) -> tuple[float, Array, Array]:
            value, score, information = cox.evaluate(gamma)
            return value - ridge * gamma @ gamma / 2, score - ridge * gamma, information + ridge * np.eye(n_columns)

        best = maximise(penalised, np.zeros(n_columns), max_step=3.0)
        terms = cox.terms(best.x)
        self._periods.append(_Period(rows, cox, terms, np.linalg.inv(best.information)))

        steps = cox.risk_sets.steps
        baseline = steps.sums_to(cox.by_step(terms.jumps * _to_product_limit(cox)))

        def baseline_at(step: Array) -> Array:
            return np.where(step == NO_STEP, 0.0, baseline[step])

        risk = np.exp(np.minimum(covariates @ best.x - terms.shift, _LARGEST_LOG_RISK))
        self.at_exit[rows] += risk[rows] * baseline_at(steps.last_by(censorings.time, group[rows], strictly=True))
        self.at_end += risk * baseline_at(steps.last_by(np.full(len(group), censorings.time.max()), group))

    def influence(self, sensitivity: Array) -> Array:
        """Return how much each row moves some estimates through this model, (rows, estimates).

        `sensitivity` has the same shape. It holds the estimates' derivatives in each row's `at_exit`, which are zero
        for a row that is censored before t.
        """
        influence = np.zeros(sensitivity.shape)
        for period in self._periods:
            influence[period.rows] += period.influence(sensitivity[period.rows])
        return influence


def _to_product_limit(cox: Cox) -> Array:
    """Return -log(1 - s) / s for each term, where s is the share of its risk set that is censored in it.

    With jumps multiplied by this and no covariates, exp(-H) is the reverse Kaplan-Meier curve, and the weighted events
    give back the Kaplan-Meier and Aalen-Johansen estimates exactly.
    """
    share = np.minimum(cox.mean_weight / cox.over_terms(cox.outcome.weights[:, None])[:, 0], _LARGEST_SHARE)
    return -np.log1p(-share) / share


def _ends_of_periods(censorings: Outcome, cluster: Array, n_columns: int) -> Array:
    """Return the times that cut the censorings into equal parts; none if nothing is censored."""
    if not censorings.event.any():
        return np.zeros(0)
    n_clusters = len(np.unique(cluster[censorings.event]))
    n_periods = np.clip(n_clusters // (_CLUSTERS_PER_COEFFICIENT * n_columns), 1, _MOST_PERIODS) if n_columns else 1
    shares = np.arange(1, n_periods + 1) / n_periods
    return np.unique(np.quantile(censorings.event_times, shares, method="inverted_cdf"))
