"""Score tests and measures of bias for three assumptions of the odds models. From neither paper.

Each bias is in units of a standard error. At 0.65 a 95% interval covers 90%.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, group_sum, rows_by_group
from frequentist.cluster_sizes import member_weights
from frequentist.outcome import Outcome
from frequentist.survival.censoring_model import censoring_as_event, varying_part
from frequentist.survival.cox import Cox
from frequentist.survival.kaplan_meier import risk_table

# A standardised column whose score has less variance than this does not vary among the rows compared.
_NO_VARIANCE = 1e-8
# Fewest events tied at one time that count as evidence of rounding. Fewer are taken as a coincidence.
_FEWEST_TIED = 3


def censoring_scores(
    outcome: Outcome, columns: Array, group: Array, cluster: Array, until: float, allowed_for: Array | None = None
) -> Array:
    """Return a z statistic for each of the `columns` (rows, columns): that censoring before `until` depends on it.

    It is the score test of a Cox model for the censoring hazard, stratified by `group`,

        U = sum over rows of w times the integral of (x - xbar(u)) dM(u)

    where w is the sampling weight, xbar(u) is the mean over the rows at risk of censoring, and M counts a row's
    censoring less its cumulative hazard. The model holds the standardised covariates that are `allowed_for`
    (rows, covariates), and U is freed of their scores. The variance is the larger of two: over clusters, and the
    model's. It is NaN for a column that has no residual variation.
    """
    censorings, _ = censoring_as_event(outcome, until)
    if not censorings.event.any():
        return np.full(columns.shape[1], np.nan)
    group = np.unique(group, return_inverse=True)[1]
    spread = columns.std(axis=0)
    columns = (columns - columns.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    held = columns[:, :0] if allowed_for is None else varying_part(allowed_for, group)
    n_held = held.shape[1]

    def model_of(covariates: Array) -> Cox:
        return Cox(censorings, covariates, group, int(group.max()) + 1, offset=0.0, efron=False)

    under_null = model_of(held).maximum().x if n_held else np.zeros(0)
    cox = model_of(np.hstack([held, columns]))
    terms = cox.terms(np.append(under_null, np.zeros(columns.shape[1])))
    information = cox.information(terms)
    regression = np.linalg.pinv(information[:n_held, :n_held]) @ information[:n_held, n_held:]
    to_efficient = np.vstack([-regression, np.eye(columns.shape[1])])

    by_cluster = group_sum(cox.row_scores(terms) @ to_efficient, cluster, cluster.max() + 1)
    variance = np.maximum((by_cluster**2).sum(axis=0), np.diag(to_efficient.T @ information @ to_efficient))
    return by_cluster.sum(axis=0) / np.sqrt(np.where(variance > _NO_VARIANCE, variance, np.nan))


@dataclass(frozen=True)
class SizeTrend:
    """The `z` statistic of a trend in risk with the log of a cluster's size, and the bias per unit of z."""

    z: float
    bias_per_z: float


def size_trend(outcome: Outcome, design: Array, group: Array, cluster: Array) -> SizeTrend | None:
    """Test whether rows of larger clusters have more events than the `design` (rows, columns) accounts for.

    The response is a row's event less its `group`'s Nelson-Aalen hazard. It and log m are both regressed on the design
    and an intercept, with each cluster counting once, or by its sampling weight. The score is the sum of their
    residuals' products. A fit counts large clusters more than once, which shifts their mean residual log m. The trend
    times that shift is its bias. None if the design leaves nothing of log m.
    """
    sizes = np.bincount(cluster)
    weight = outcome.weights
    excess_events = np.empty(len(outcome))
    for rows in rows_by_group(group):
        table = risk_table(outcome.take(rows), weight[rows])
        excess_events[rows] = outcome.event[rows] - np.cumsum(table.events / table.at_risk)[table.step]

    root_weight = np.sqrt(weight / sizes[cluster])[:, None]
    regressors = np.column_stack([np.ones(len(design)), design])
    responses = np.column_stack([excess_events, np.log(sizes[cluster])])
    fitted = regressors @ np.linalg.lstsq(regressors * root_weight, responses * root_weight, rcond=None)[0]
    residuals = (responses - fitted) / sizes[cluster, None]
    size_residual = group_sum(residuals[:, 1], cluster, len(sizes))
    if size_residual.var() < _NO_VARIANCE:
        return None
    scores = group_sum(weight * residuals[:, 0] * residuals[:, 1] * sizes[cluster], cluster, len(sizes))
    if not scores.any():
        return None
    shift = np.average(size_residual, weights=np.bincount(cluster, weight) * member_weights(sizes))
    return SizeTrend(float(scores.sum() / np.sqrt(scores @ scores)), float(abs(shift) / size_residual.std()))


@dataclass(frozen=True)
class RoundingBias:
    """The bias of the Kaplan-Meier risk due to rounded times, in standard errors; each is (times,).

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


def rounding_bias(outcome: Outcome, times: Array) -> RoundingBias:
    """Measure each bias against Greenwood's standard error, from the times at which several events are tied.

    Only the first cause's events count. A competing event takes its row from the risk set, and is no censoring.
    """
    table = risk_table(outcome.of_cause(1))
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
    return RoundingBias(
        taken_as_exact=(tied_step[n_steps] + tied_step[n_steps + 1]) / 4 / se,
        between_units=share_of_unit * tied_step[n_steps + 1] / se,
        censored_in_unit=survival[n_steps] * lost_hazard[n_steps] / se,
    )
