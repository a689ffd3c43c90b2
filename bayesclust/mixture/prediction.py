"""Tables of risks, subgroups and quantiles for new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import one_of
from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, ExtrapolationWarning, listing, warn
from bayesclust._types import Label
from bayesclust.data.frames import read_table
from bayesclust.data.outcome import TIE_TOLERANCE, read_outcome
from bayesclust.data.outcome_options import open_ends
from bayesclust.data.queries import Query, warn_before_landmark, warn_past_follow_up
from bayesclust.mixture.curves import SubgroupCurves
from bayesclust.mixture.encoding import Covariates, MixtureEncoding
from bayesclust.mixture.histories import as_spells, require_one_history_each
from bayesclust.mixture.incidence import Incidence
from bayesclust.mixture.membership import read_membership
from bayesclust.mixture.step_baseline import StepBaseline
from bayesclust.results.prediction import conditional_risk, table_by_row
from bayesclust.results.quantity import Draws, crossed, key_frame
from bayesclust.results.risk_curves import RiskCurves, RiskRequest, with_landmark
from frequentist.arrays import Array, Span, log_sum_exp
from frequentist.mixture.sample import Sample
from frequentist.outcome import Outcome
from frequentist.survival.histories import events_recur, subjects_of

# A case with more times than this is computed a time at a time, so that it need not fit in one block.
MOST_TIMES_AT_ONCE = 2000
BEFORE_THE_ORIGIN = -1.0


@dataclass(frozen=True)
class Cases:
    """What to predict for: each new row as the mixture that it is, or once in each of some subgroups.

    Attributes
    ----------
    source_row : (cases,)
        Each case's position in the new data.
    index, keys
        Each case's label in the new data, and its key columns.
    covariates
    membership : (cases, subgroups)
    cause : (cases,) or None
        The cause, from 0, whose incidence is wanted. None for the risk of any, or for survival.
    """

    source_row: Array
    index: pd.Index
    keys: pd.DataFrame
    covariates: Covariates
    membership: Array
    cause: Array | None = None

    def for_causes(self, encoding: MixtureEncoding, cause: Label | None) -> "Cases":
        """Return the cases for one `cause`, or once for each."""
        if not encoding.causes:
            if cause is not None:
                raise DataError("cause= chooses among competing risks, and the model has no causes=.")
            return self
        chosen = encoding.causes if cause is None else [one_of("cause", cause, encoding.causes)]
        case = np.repeat(np.arange(len(self.source_row)), len(chosen))
        names = pd.Series(list(chosen) * len(self.source_row), dtype=object)
        numbers = np.tile([encoding.causes.index(name) for name in chosen], len(self.source_row))
        return Cases(
            source_row=self.source_row[case],
            index=self.index[case],
            keys=self.keys.iloc[case].reset_index(drop=True).assign(cause=names),
            covariates=self.covariates.take(case),
            membership=self.membership[case],
            cause=numbers if len(encoding.causes) > 1 else None,
        )


def read_cases(encoding: MixtureEncoding, frame: pd.DataFrame, subgroup: Label | None) -> Cases:
    """Return the rows in one `subgroup`; or else as mixtures if they have membership, and in every subgroup if not."""
    subgroups = encoding.specification.subgroups
    membership_columns = encoding.specification.membership_columns
    has_membership = not membership_columns or any(name in frame.columns for name in membership_columns)
    rows = np.arange(len(frame))
    if subgroup is None and has_membership:
        table = read_table(frame, encoding.covariates + membership_columns, table="new_data", drop=False)
        return Cases(
            source_row=rows,
            index=frame.index[rows],
            keys=pd.DataFrame(index=rows),
            covariates=encoding.covariates_at(table),
            membership=read_membership(table, membership_columns),
        )

    covariates = encoding.covariates_at(read_table(frame, encoding.covariates, table="new_data", drop=False))
    chosen = subgroups if subgroup is None else [one_of("subgroup", subgroup, subgroups)]
    return in_subgroups(encoding, covariates, frame.index, chosen)


def in_subgroups(
    encoding: MixtureEncoding, covariates: Covariates, index: pd.Index, chosen: list[Label | None]
) -> Cases:
    """Return each row once in each of the `chosen` subgroups."""
    subgroups = encoding.specification.subgroups
    source_row = np.repeat(np.arange(len(index)), len(chosen))
    subgroup_index = np.tile([subgroups.index(name) for name in chosen], len(index))
    return Cases(
        source_row=source_row,
        index=index[source_row],
        keys=key_frame({"subgroup": [subgroups[number] for number in subgroup_index]}).reindex(range(len(source_row))),
        covariates=covariates.take(source_row),
        membership=np.eye(len(subgroups))[subgroup_index],
    )


def last_times(sample: Sample) -> Array:
    """Return the last time at which anyone was seen in each stratum."""
    last = np.zeros(sample.n_strata)
    np.maximum.at(last, sample.baseline, sample.outcome.end)
    return last


def warn_past_strata(sample: Sample, labels: Sequence[Label | None], times: Array, stratum: Array) -> None:
    """Warn of `times` (rows, times) that are past the follow-up of their row's `stratum`, which has its own H."""
    for number, (label, last) in enumerate(zip(labels, last_times(sample))):
        where = "" if label is None else f" in the stratum {label!r}"
        warn_past_follow_up(times if len(labels) == 1 else times[stratum == number], last, where)


def risk_table(
    curves: SubgroupCurves, cases: Cases, query: Query, kind: str, level: float, *, warn_of_gaps: bool = True
) -> pd.DataFrame:
    """Tabulate S(t) / S(landmark), or one less that, where S = sum_j q_j S_j. `query` has a row for each case.

    For a cause, it is the rise in its cumulative incidence since the landmark, over S(landmark).
    `warn_of_gaps` tells of those at which a fit has seen no event, or no visit.
    """
    outcome = curves.sample.outcome
    steps = curves.steps
    warn_before_landmark(query)
    warn_past_strata(curves.sample, curves.strata, query.times, cases.covariates.stratum)
    if steps is not None and warn_of_gaps:
        steps.warn_inside_intervals(query.with_landmark(), cases.covariates.stratum)
    n_cases, n_times = query.times.shape
    case = np.arange(n_cases)
    if n_times > MOST_TIMES_AT_ONCE:
        case = case.repeat(n_times)
        query = Query(query.times.reshape(-1, 1), None if query.landmark is None else query.landmark[case])
    incidence = None if cases.cause is None else Incidence(curves)
    eventless_times: list[Array] = []

    def compute(query: Query, rows: Span) -> Array:
        covariates = cases.covariates.take(case[rows])
        membership = cases.membership[case[rows]]
        cause = None if cases.cause is None else cases.cause[case[rows]]
        landmark_and_times = query.take(rows).with_landmark()
        if query.landmark is None and steps is not None:
            # With no landmark, an event at time 0 counts toward the risk.
            landmark_and_times[:, 0] = BEFORE_THE_ORIGIN
        if incidence is not None and cause is not None:
            values = incidence.since_landmark(covariates, membership, landmark_and_times, cause)
        else:
            values = conditional_risk(curves.mixed_survival(covariates, membership, landmark_and_times), kind)
        if steps is not None:
            is_eventless = _holds_no_event(steps, landmark_and_times, covariates.stratum, cause)
            has_ended = steps.has_ended(landmark_and_times[:, 1:], covariates.stratum)
            values[1:, is_eventless | has_ended] = np.nan
            eventless_times.append(np.unique(landmark_and_times[:, 1:][is_eventless & ~has_ended]))
        return values

    cost = len(curves.draws) * cases.membership.shape[1] * curves.sample.n_causes
    draws = curves.draws if incidence is None else incidence.draws
    if incidence is not None:
        cost = incidence.cost(query.times.shape[1])

    def tabulate(query: Query) -> pd.DataFrame:
        keys, index = cases.keys.iloc[case], cases.index[case]
        of_query = partial(compute, query)
        return table_by_row(draws, of_query, keys, query, index, cost=cost, scale="probability", level=level)

    table = tabulate(query)
    if warn_of_gaps and any(len(times) for times in eventless_times):
        _warn_of_no_events(np.concatenate(eventless_times), query)
    warn_if_separated(curves, table)
    if steps is not None and warn_of_gaps and outcome.has_intervals:
        for moved in _at_next_visits(steps, query, cases.covariates.stratum[case]):
            table = _spanning(table, tabulate(moved))
    _warn_if_events_recur(curves)
    return table


def _warn_if_events_recur(curves: SubgroupCurves) -> None:
    if curves.steps is not None and events_recur(curves.sample.outcome):
        warn(
            BiasWarning(
                "Events recur, so the fit describes their mean rate. Its risks take a subject's events to be"
                " independent, and overstate the chance of a first one if they are not. Use sample(), which models"
                " the frailty, or fit each subject's first event alone."
            )
        )


def with_named_subgroups(encoding: MixtureEncoding, frame: pd.DataFrame) -> pd.DataFrame:
    """Return rows that name their ``subgroup`` with a membership of 0 and 1 in its place."""
    specification = encoding.specification
    columns = specification.membership_columns
    is_stated_otherwise = any(name in frame.columns for name in columns) or "subgroup" in encoding.covariates
    if "subgroup" not in frame.columns or not columns or is_stated_otherwise:
        return frame
    subgroups = specification.subgroups
    number = np.array([subgroups.index(one_of("subgroup", name, subgroups)) for name in frame["subgroup"]])
    return frame.drop(columns="subgroup").assign(**{name: 1.0 * (number == own) for own, name in enumerate(columns)})


def risk_curves(
    encoding: MixtureEncoding,
    curves_of: Callable[[Draws], SubgroupCurves],
    point_draws: Draws,
    frame: pd.DataFrame,
    request: RiskRequest,
) -> RiskCurves:
    """Return what `risk_table` tabulates, in the form that contrasts and checks take."""
    cases = read_cases(encoding, frame, None)
    if request.kind == "risk":
        cases = cases.for_causes(encoding, None)
    at_point = curves_of(point_draws)
    strata = np.unique(cases.covariates.stratum)
    warn_past_strata(at_point.sample, at_point.strata, np.tile(request.times, (len(strata), 1)), strata)
    _warn_if_events_recur(at_point)
    start = request.landmark
    if at_point.steps is not None:
        at_point.steps.warn_inside_intervals(with_landmark(start, request.times, len(strata)), strata)
        start = start or BEFORE_THE_ORIGIN

    def compute(draws: Draws, chosen: Array, times: Array) -> Array:
        curves = curves_of(draws)
        given = (cases.covariates.take(chosen), cases.membership[chosen], with_landmark(start, times, len(chosen)))
        if cases.cause is None:
            return conditional_risk(curves.mixed_survival(*given), request.kind)
        # The further draw that a plain fit gets is right only for each row and time alone.
        return Incidence(curves).since_landmark(*given, cases.cause[chosen])[: len(draws)]

    def cost(draws: Draws, n_times: int) -> float:
        if cases.cause is None:
            return len(draws) * cases.membership.shape[1] * at_point.sample.n_causes * (n_times + 1)
        return Incidence(curves_of(draws)).cost(n_times) * n_times

    return RiskCurves(cases.source_row, cases.keys, compute, cost)


def _at_next_visits(steps: StepBaseline, query: Query, stratum: Array) -> list[Query]:
    """Return the query with its times, and then with its landmarks, moved on to where H is known, if any must be."""
    found = []
    times = steps.next_determined(query.times, stratum)
    if (times > query.times).any():
        found.append(replace(query, times=times))
    if query.landmark is not None:
        landmark = steps.next_determined(query.landmark[:, None], stratum)[:, 0]
        if (landmark > query.landmark).any():
            found.append(replace(query, landmark=landmark))
    return found


def _spanning(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Widen each interval to hold the `other` table's, or its estimate if it has none."""
    return table.assign(
        lower=np.minimum(table["lower"].to_numpy(), other[["lower", "estimate"]].min(axis=1).to_numpy()),
        upper=np.maximum(table["upper"].to_numpy(), other[["upper", "estimate"]].max(axis=1).to_numpy()),
    )


def _holds_no_event(steps: StepBaseline, landmark_and_times: Array, stratum: Array, cause: Array | None) -> Array:
    """Mark the windows (landmark, time] that have some length and no event of the `cause`, or of any: (rows, times)."""
    sample = steps.encoding.sample
    start = np.maximum(landmark_and_times[:, :1], 0.0)
    is_eventless = landmark_and_times[:, 1:] > start * (1 + TIE_TOLERANCE)
    for own in range(sample.n_causes) if cause is None else [cause]:
        index = steps.index(landmark_and_times, own * sample.n_strata + stratum)
        is_eventless &= index[:, 1:] == index[:, :1]
    return is_eventless


def _warn_of_no_events(times: Array, query: Query) -> None:
    window = "by" if query.landmark is None else "between the landmark and"
    warn(
        ExtrapolationWarning(
            f"No event was seen {window} times {listing(times)}, so the fitted risk there is 0 and has no interval."
            " Ask for a longer window, or use sample(), whose H is smooth."
        )
    )


def warn_if_separated(curves: SubgroupCurves, table: pd.DataFrame) -> None:
    """Warn of the predictions in `table` that have no interval because a coefficient is infinite."""
    n_lacking = table["se"].isna().sum()
    if curves.is_separated and n_lacking:
        warn(
            ConvergenceWarning(
                f"{n_lacking} of {len(table)} predictions have no interval. They rest on a coefficient that is running"
                " to infinity: see the fit's warning for a remedy."
            )
        )


def has_histories(encoding: MixtureEncoding, frame: pd.DataFrame) -> bool:
    """Tell whether new rows say whose they are, in a model that takes subjects."""
    return encoding.histories is not None and encoding.specification.subject_column in frame.columns


def membership_table(
    encoding: MixtureEncoding,
    curves: SubgroupCurves,
    frame: pd.DataFrame,
    level: float,
    as_recorded: Callable[[Outcome], Outcome],
) -> pd.DataFrame:
    """Tabulate each person's chance of each subgroup, in proportion to q_j times the likelihood of their outcome.

    A subject with several rows has one answer, under the index of the last of them. `as_recorded` puts events that
    have coarse times into their intervals.
    """
    specification = encoding.specification
    if not specification.membership_columns:
        raise DataError("The model has one subgroup, so there is no membership to predict.")
    columns = specification.formula.response_columns + encoding.covariates + specification.membership_columns
    subject_column = specification.subject_column if has_histories(encoding, frame) else None
    options = specification.outcome_options
    columns += [name for name in (subject_column, options.entry) if name is not None]
    table = read_table(frame, columns, table="new_data", drop=False, blanks=open_ends(specification.formula))
    outcome = read_outcome(specification.formula, table, options=options, fitted=specification.table)
    if subject_column is not None:
        subject, labels = table.ids(subject_column)
        require_one_history_each(specification, table, replace(outcome, subject=subject), labels)
        outcome = replace(outcome, subject=pd.factorize(subject)[0])
        table, outcome = as_spells(specification, table, outcome)
    covariates = encoding.covariates_at(table)
    subject = subjects_of(outcome)
    by_subject = np.lexsort([outcome.time, subject])
    n_spells = np.bincount(subject)
    ends = np.cumsum(n_spells)
    last_rows = by_subject[ends - 1]
    with np.errstate(divide="ignore"):
        log_prior = np.log(read_membership(table, specification.membership_columns))[last_rows]
    # A fit gives no chance to an event before the first one seen, so such an event counts as that early.
    steps = encoding.steps
    first_times = np.zeros(steps.n_baselines)
    first_times[steps.baseline[steps.is_first]] = steps.times[steps.is_first]
    earliest = first_times[np.maximum(outcome.cause - 1, 0) * len(encoding.strata) + covariates.stratum]
    upper = np.maximum(outcome.upper, earliest)
    outcome = as_recorded(replace(outcome, lower=np.where(outcome.is_exact, upper, outcome.lower), upper=upper))

    def compute(people: Span) -> Array:
        rows = by_subject[ends[people.start] - n_spells[people.start] : ends[people.stop - 1]]
        histories = replace(outcome.take(rows), subject=subject[rows] - people.start)
        log_likelihood = np.moveaxis(curves.log_histories(covariates.take(rows), histories), 0, -1)
        log_joint = np.where(log_prior[people] > -np.inf, log_likelihood + log_prior[people], -np.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.exp(log_joint - log_sum_exp(log_joint)[..., None])

    # The table is laid out with the subgroups' numbers in the place of times, and they are then named.
    subgroups = np.array(specification.subgroups, dtype=object)
    query = Query(np.tile(np.arange(len(subgroups)), (len(last_rows), 1)), landmark=None)
    no_keys = pd.DataFrame(index=range(len(last_rows)))
    index = table.index[last_rows]
    cost = len(curves.draws) * n_spells.mean()
    result = table_by_row(curves.draws, compute, no_keys, query, index, cost=cost, scale="probability", level=level)
    result.insert(0, "subgroup", subgroups[result.pop("time").to_numpy()])
    warn_if_separated(curves, result)
    return result


def quantile_table(risk: pd.DataFrame, grid: Array, probabilities: Array, level: float) -> pd.DataFrame:
    """Invert a table of each case's `risk` at the times `grid`: give the first time that reaches each probability."""

    def first_reaching(column: str) -> Array:
        by_case = risk[column].to_numpy().reshape(-1, 1, len(grid))
        reached = by_case >= probabilities[:, None] - 1e-12
        return np.where(reached.any(axis=2), grid[reached.argmax(axis=2)], np.nan).ravel()

    # The higher a risk, the sooner it reaches a probability.
    lower = first_reaching("upper")
    upper = first_reaching("lower")
    case_keys = risk.iloc[:: len(grid)].drop(columns=["time", "estimate", "se", "lower", "upper"])
    keys = crossed(case_keys, "probability", probabilities).set_axis(case_keys.index.repeat(len(probabilities)))
    return keys.assign(
        estimate=first_reaching("estimate"),
        se=(upper - lower) / (2 * ndtri((1 + level) / 2)),
        lower=lower,
        upper=upper,
    )
