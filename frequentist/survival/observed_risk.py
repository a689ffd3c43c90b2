"""A group's nonparametric risk, with an interval that allows for clustering. It is from none of the papers."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from frequentist.arrays import Array
from frequentist.few_clusters import FEW_CLUSTERS
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import aalen_johansen, kaplan_meier, risk_table

# Tolerance within which a risk counts as exactly 0 or 1.
ROUNDING = 1e-12


@dataclass(frozen=True)
class ObservedRisk:
    """An `estimate` with its `se`, and the number of independent, uncensored people that would be as precise.

    `df` are the error's degrees of freedom, which are infinite unless it rests on few clusters.
    """

    estimate: float
    se: float
    effective_size: float
    df: float = np.inf

    def interval(self, level: float) -> tuple[float, float]:
        """Return Clopper and Pearson's interval at the effective size, less for few `df` (Korn and Graubard, 1998).

        Unlike a normal interval, it has some width when no event was seen.
        """
        tail = (1 - level) / 2
        size = self.effective_size * (ndtri(tail) / stdtrit(self.df, tail)) ** 2
        events = self.estimate * size
        others = size - events
        lower = 0.0 if events <= 0 else betaincinv(events, others + 1, tail)
        upper = 1.0 if others <= 0 else betaincinv(events + 1, others, 1 - tail)
        return float(lower), float(upper)


def observed_risk(outcome: Outcome, cluster: Array, end: float) -> ObservedRisk:
    """Return Aalen and Johansen's incidence of the first cause by `end`, for rows that are followed from one start.

    Its variance is the infinitesimal jackknife's, sum_c (sum_{i in c} v_i dF / dv_i)^2, over the clusters (rows,). All
    is NaN if follow-up stops before `end` with some still free of any event.
    """
    if outcome.time.max() < end and kaplan_meier(outcome).at(end) > ROUNDING:
        return ObservedRisk(np.nan, np.nan, np.nan)
    risk = float(1 - aalen_johansen(outcome, 1).at(end))
    variance = float((np.bincount(cluster, outcome.weights * _influence(outcome, end)) ** 2).sum())
    n_clusters = len(np.unique(cluster))
    if n_clusters == 1 < len(outcome):
        return ObservedRisk(risk, np.nan, np.nan)
    if ROUNDING < risk < 1 - ROUNDING and variance > ROUNDING**2:
        df = n_clusters - 1 if n_clusters < min(FEW_CLUSTERS, len(outcome)) else np.inf
        return ObservedRisk(risk, np.sqrt(variance), min(risk * (1 - risk) / variance, len(outcome)), df)
    # The data then say nothing of the variance, and each cluster is counted as one person.
    return ObservedRisk(round(risk, 12), np.nan, len(np.unique(cluster[outcome.known_at(end)])))


def _influence(outcome: Outcome, end: float) -> Array:
    """Return the derivative of F(end) in each row's weight.

    With r_k at risk at u_k, hazards g_k of the first cause and h_k of any, and row i's events dM_ik and dN_ik of those,

        dF / dv_i = sum_{u_k <= min(T_i, end)} [a_k (dM_ik - g_k) - b_k (dN_ik - h_k)],

        a_k = S(u_k-) / r_k,    b_k = {F(end) - F(u_k)} / {r_k (1 - h_k)}.
    """
    table = risk_table(outcome, outcome.weight)
    is_own = outcome.cause == 1
    own_hazard = np.bincount(table.step, outcome.weights * is_own) / table.at_risk
    any_hazard = table.events / table.at_risk
    incidence = aalen_johansen(outcome, 1)
    still_to_come = incidence.at(table.times) - incidence.at(end)
    survivors = table.at_risk - table.events

    is_counted = table.times <= end
    a = is_counted * kaplan_meier(outcome).before(table.times) / table.at_risk
    b = is_counted * np.divide(still_to_come, survivors, out=np.zeros(len(survivors)), where=survivors > ROUNDING)
    expected = np.cumsum(a * own_hazard - b * any_hazard)
    return a[table.step] * is_own - b[table.step] * outcome.event - expected[table.step]
