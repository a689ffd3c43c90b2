"""Score tests and measures of harm for three assumptions of the odds models. From neither paper.

A harm is a bias in units of a standard error. At 0.65 a 95% interval covers 90%.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, group_sum, rows_by_group
from frequentist.mixed_odds.cluster_sizes import member_weights
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import risk_table

# A standardised column whose score has less variance than this does not vary among the rows compared.
_NO_VARIANCE = 1e-8
# Fewer events than this at one time are taken for a coincidence, and not for a coarse clock.
_FEWEST_TIED = 3


def censoring_scores(outcome: Outcome, columns: Array, group: Array, cluster: Array, until: float) -> Array:
    """Return a z statistic for each of the `columns` (rows, columns): that censoring before `until` depends on it.

    It is the score test of a Cox model for the censoring hazard, stratified by `group`,

        U = sum over rows of the integral of (x - xbar(u)) dM(u)

    where xbar(u) is the mean over the rows at risk of censoring, and M counts a row's censoring less its cumulative
    hazard. The variance is the larger of two: over clusters, and the model's. It is NaN for a column that is constant.
    """
    spread = columns.std(axis=0)
    columns = (columns - columns.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    terms = np.zeros(columns.shape)
    model_variance = np.zeros(columns.shape[1])
    for rows in rows_by_group(group):
        own = outcome.take(rows)
        x = columns[rows]
        censored = own.censored & (own.time < until)
        table = risk_table(own)
        n_steps = len(table.times)
        # At a tie events come first, so a row is not at risk of censoring at the time of its own event.
        steps_at_risk = table.step + own.censored
        at_risk = np.maximum(table.at_risk - table.events, 1)
        hazard = np.bincount(table.step, censored, n_steps) / at_risk
        leaving = group_sum(x, steps_at_risk, n_steps + 1)[1:]
        mean = np.cumsum(leaving[::-1], axis=0)[::-1] / at_risk[:, None]

        exposure = np.append(0.0, np.cumsum(hazard))[steps_at_risk]
        mean_exposure = np.vstack([0 * mean[:1], np.cumsum(hazard[:, None] * mean, axis=0)])[steps_at_risk]
        terms[rows] = censored[:, None] * (x - mean[table.step]) - (x * exposure[:, None] - mean_exposure)
        model_variance += exposure @ x**2 - (hazard * at_risk) @ mean**2
    by_cluster = group_sum(terms, cluster, cluster.max() + 1)
    variance = np.maximum((by_cluster**2).sum(axis=0), model_variance)
    return by_cluster.sum(axis=0) / np.sqrt(np.where(variance > _NO_VARIANCE, variance, np.nan))


@dataclass(frozen=True)
class SizeTrend:
    """The `z` statistic of a trend in risk with the log of a cluster's size, and the harm for each unit of it."""

    z: float
    harm_per_z: float


def size_trend(outcome: Outcome, design: Array, group: Array, cluster: Array) -> SizeTrend | None:
    """Test whether rows of larger clusters have more events than the `design` (rows, columns) accounts for.

    The response is a row's event less its `group`'s Nelson-Aalen hazard. It and log m are both regressed on the design
    and an intercept, with each cluster counting once, and the score is the sum of their residuals' products. A fit
    counts large clusters more than once, which shifts their mean residual log m. The trend times that shift is its
    bias. None if the design leaves nothing of log m.
    """
    sizes = np.bincount(cluster)
    excess_events = np.empty(len(outcome))
    for rows in rows_by_group(group):
        table = risk_table(outcome.take(rows))
        excess_events[rows] = outcome.event[rows] - np.cumsum(table.events / table.at_risk)[table.step]

    root_weight = 1 / np.sqrt(sizes[cluster, None])
    regressors = np.column_stack([np.ones(len(design)), design]) * root_weight
    responses = np.column_stack([excess_events, np.log(sizes[cluster])]) * root_weight
    residuals = (responses - regressors @ np.linalg.lstsq(regressors, responses, rcond=None)[0]) * root_weight
    size_residual = group_sum(residuals[:, 1], cluster, len(sizes))
    if size_residual.var() < _NO_VARIANCE:
        return None
    scores = group_sum(residuals[:, 0] * residuals[:, 1] * sizes[cluster], cluster, len(sizes))
    if not scores.any():
        return None
    shift = np.average(size_residual, weights=sizes * member_weights(sizes))
    return SizeTrend(float(scores.sum() / np.sqrt(scores @ scores)), float(abs(shift) / size_residual.std()))


@dataclass(frozen=True)
class RoundingHarm:
    """What times in whole units do to the Kaplan-Meier risk at each time asked for; each is (times,).

    Attributes
    ----------
    taken_as_exact
        Events lie on average half a unit from where they are recorded, so a smooth curve is off by half a step.
    between_units
        A time between two recorded ones gets the risk of the earlier, and lacks its share of the next step.
    censored_in_unit
        A row censored during a unit counts as free at its end, though it was at risk for half of it.
    """

    taken_as_exact: Array
    between_units: Array
    censored_in_unit: Array


def rounding_harm(outcome: Outcome, times: Array) -> RoundingHarm:
    """Measure each harm against Greenwood's standard error, from the times at which several events are tied."""
    table = risk_table(outcome)
    hazard = table.events / table.at_risk
    survival = np.append(1.0, np.cumprod(1 - hazard))
    tied_hazard = np.where(table.events >= _FEWEST_TIED, (table.events - 1) / table.at_risk, 0.0)
    tied_step = np.concatenate([[0.0], survival[:-1] * tied_hazard, [0.0]])
    greenwood = np.append(0.0, np.cumsum(hazard / np.maximum(table.at_risk - table.events, 1)))

    n_steps = np.searchsorted(table.times, times, side="right")
    se = survival[n_steps] * np.sqrt(greenwood[n_steps])
    se = np.where(se > 0, se, np.inf)
    share_of_unit = np.interp(times, table.times, np.arange(len(table.times))) % 1

    censored_share = np.bincount(table.step, outcome.censored) / table.at_risk
    # The end of the study is exact. And a censoring at 0, with no event there, shows that censorings are rounded down.
    censored_share[-1] = 0.0
    if table.times[0] == 0 and table.events[0] == 0:
        censored_share[:] = 0.0
    lost_hazard = np.append(0.0, np.cumsum(tied_hazard * censored_share / 2))
    return RoundingHarm(
        taken_as_exact=(tied_step[n_steps] + tied_step[n_steps + 1]) / 4 / se,
        between_units=share_of_unit * tied_step[n_steps + 1] / se,
        censored_in_unit=survival[n_steps] * lost_hazard[n_steps] / se,
    )
