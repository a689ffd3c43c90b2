"""Residuals, and the score test that the coefficients are constant in time. Not from the paper.

Under the right error law a covariate shifts H by the same amount at every time. Under a wrong one, its coefficient
seems to drift. The test is of theta in ``coefficients + theta g(t)``, at theta = 0, for a given function g.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from frequentist.arrays import Array, group_sum
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.covariance import row_scores
from frequentist.mixture.newton import AnyLikelihood
from frequentist.mixture.points import MIN_RISE, GroupedEvents
from frequentist.mixture.sample import BEFORE_THE_ORIGIN, Parameters, Penalty, Sample, cut
from frequentist.survival.cox import Cox
from frequentist.survival.drift import DriftScore
from frequentist.survival.histories import starts_at_entry, subjects_of
from frequentist.survival.steps import NO_STEP, Steps

# Outside Cox's model, g is held constant within this many periods, each with an equal share of the events. Against a
# linear trend in rank, that keeps 99% of the test's efficiency.
PERIODS = 10


def cumulative_hazards(sample: Sample, steps: Steps, at: Parameters) -> Array:
    """Return each row's cumulative hazard over its follow-up, averaged over subgroups given its person's outcome.

    With grouped times, follow-up ends somewhere within the unit of an event, and that is averaged over too.
    """
    outcome = sample.outcome
    predictor = sample.maps @ at.coefficients @ sample.design.T + (0.0 if sample.offset is None else sample.offset.T)

    def log_law(times: Array, is_density: Array | bool = False) -> Array:
        index = steps.last_by(times, sample.baseline)
        found = [
            np.where(is_density, law.log_density(residual).value, law.log_survival(residual).value)
            for law, residual in zip(sample.laws, predictor + at.levels[index])
        ]
        return np.where(index == NO_STEP, 0.0, found).T

    at_start = log_law(np.where(outcome.start > 0, outcome.start, BEFORE_THE_ORIGIN))
    person = subjects_of(outcome)
    is_later_spell = ~starts_at_entry(outcome)
    at_end = log_law(outcome.time)
    if sample.is_grouped:
        events = GroupedEvents.of(sample)
        before = log_law(np.nextafter(outcome.time, -np.inf))[events.rows]
        rises = np.maximum((before - at_end[events.rows]) * events.is_at_risk[:, :, None], MIN_RISE)
        whole_rise = rises.sum(axis=0).T
        log_chance = events.log_chance(rises.swapaxes(1, 2), whole_rise).swapaxes(1, 2)
        of_outcome = at_end.copy()
        rows = events.rows[events.is_at_risk]
        of_outcome[rows] = (before + events.is_own[:, :, None] * log_chance)[events.is_at_risk]
        at_end[rows] = (before - rises * events.share_at_risk(whole_rise).T)[events.is_at_risk]
    else:
        of_outcome = log_law(outcome.time, outcome.event)
    given_subgroup = of_outcome - is_later_spell[:, None] * at_start
    with np.errstate(divide="ignore"):
        log_joint = group_sum(given_subgroup, person, person.max() + 1)[person] + np.log(sample.membership)
    return (softmax(log_joint, axis=1) * (at_start - at_end)).sum(axis=1)


def grouped_schoenfeld_residuals(sample: Sample, cox: Cox, at: Parameters) -> Array:
    """Return each of ``cox.events``' covariates less their mean in its unit of time, as (events, coefficients).

    Each row counts by its relative risk, times the share of the unit for which it is expected to be at risk.
    """
    risk_sets = cox.risk_sets
    steps = risk_sets.steps
    events = GroupedEvents.of(sample)
    rows = events.rows.ravel()
    terms = cox.terms(at.coefficients)
    predictor = terms.log_risk[rows] + terms.shift
    after = risk_sets.leaves[rows]
    before = steps.last_by(sample.outcome.time[rows], sample.baseline[rows], strictly=True)
    levels = np.append(at.levels, -np.inf)
    rises = (np.exp(predictor + levels[after]) - np.exp(predictor + levels[before])) * events.is_at_risk.ravel()
    share_missed = 1 - np.tile(events.share_at_risk(rises.reshape(events.rows.shape).sum(axis=0)), sample.n_causes)

    risk = sample.outcome.weights * np.exp(terms.log_risk)
    values = risk[:, None] * np.column_stack([np.ones(len(risk)), cox.covariates])
    jumps = (after != before) & events.is_at_risk.ravel()
    sums = risk_sets.totals(values) - group_sum((share_missed[:, None] * values[rows])[jumps], after[jumps], len(steps))
    return cox.covariates[cox.events] - (sums[:, 1:] / sums[:, :1])[cox.step]


def schoenfeld_score(
    cox: Cox, coefficients: Array, time_transform: Callable[[Array], Array], cluster: Array | None
) -> DriftScore:
    """Return the score in Cox's model: the sum of g times Schoenfeld's residuals, as Grambsch and Therneau test it.

    `time_transform` is g. With a `cluster` (rows,), the variance is taken between the clusters.
    """
    terms = cox.terms(coefficients)
    g = time_transform(cox.outcome.time[cox.events])
    g = g - g.mean()
    row_scores = np.hstack([cox.row_scores(terms), cox.row_scores(terms, g)])
    cross = cox.information(terms, g)
    information = np.block([[cox.information(terms), cross], [cross, cox.information(terms, g**2)]])
    unit_scores = None if cluster is None else group_sum(row_scores, cluster, cluster.max() + 1)
    return DriftScore.efficient(row_scores.sum(axis=0), information, len(coefficients), unit_scores)


def with_drift(sample: Sample, tested: Array, time_transform: Callable[[Array], Array]) -> tuple[Sample, Array]:
    """Return a stacked sample cut into periods, with g times some columns after its own; and each piece's row.

    The columns are those of the combinations `tested` (coefficients, tested).
    """
    event_times = sample.outcome.event_times
    edges = np.unique(np.quantile(event_times, np.arange(1, PERIODS) / PERIODS, method="inverted_cdf"))
    edges = edges[edges < event_times.max()]
    period_of_event = np.searchsorted(edges, event_times)
    g = np.bincount(period_of_event, time_transform(event_times)) / np.bincount(period_of_event)
    g = g - g[period_of_event].mean()

    rows, period, outcome = cut(sample.outcome, edges)
    pieces = sample.take(rows)
    wider = replace(
        pieces,
        outcome=outcome,
        design=np.hstack([pieces.design, g[period, None] * pieces.design]),
        maps=np.array([block_diag(own, own @ tested) for own in sample.maps]),
        penalty=None,
    )
    return wider, rows


def drift_score(
    likelihood: AnyLikelihood, n_tested: int, at: Parameters, penalty: Penalty | None, cluster: Array | None
) -> DriftScore:
    """Return the score under any error law, from the `likelihood` of a sample `with_drift`.

    `at` and the `penalty` are the fit's, and have no place for the `n_tested` drifts, which come after theta.
    """
    n_fitted = len(at.coefficients)
    n_theta = likelihood.sample.n_coefficients - n_tested
    at_null = replace(at, coefficients=np.insert(at.coefficients, n_theta, np.zeros(n_tested)))
    order = np.r_[:n_theta, n_theta + n_tested : n_fitted + n_tested, n_theta : n_theta + n_tested]
    evaluation = likelihood.evaluate(at_null)
    factors = Factorisation(evaluation.information)
    score = (evaluation.score.coefficients + evaluation.score.levels @ factors.level_sensitivity)[order]
    information = factors.profile_information[np.ix_(order, order)]
    if penalty is not None:
        score[:n_fitted] += penalty.slope(at.coefficients)
        information[:n_fitted, :n_fitted] += penalty.precision
    unit_scores = None
    if cluster is not None:
        in_coefficients, in_levels = row_scores(likelihood, at_null)
        by_row = in_coefficients + in_levels @ factors.level_sensitivity
        unit_scores = group_sum(by_row, cluster, cluster.max() + 1)[:, order]
    return DriftScore.efficient(score, information, n_fitted, unit_scores)
