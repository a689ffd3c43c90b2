"""New subjects to predict for: their covariates, their visits up to a landmark, and their future design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust.data.formula import columns_in
from bayesclust.data.frames import Table, as_frame, as_numbers, is_missing, read_table, require
from bayesclust.data.outcome import TIE_TOLERANCE, as_times, column_of, merge_ties
from bayesclust.data.queries import Query, read_query
from bayesclust.joint.data import JointData, check_intervals
from bayesclust.joint.tables import complete_rows, gather, matched_ids
from frequentist.arrays import Array, ragged_range
from frequentist.joint.data import Cohort


@dataclass(frozen=True)
class NewSubjects:
    """A cohort whose last intervals never end. `source` is each subject's last row in the caller's frame.

    `carried` has each subject's covariates for future visits, and `history` the visits used.
    """

    cohort: Cohort
    source: Array
    query: Query
    history: Table
    carried: Table | None


def read_new_subjects(
    data: JointData, frame: pd.DataFrame, visits: Any, request: tuple[Any, Any, Any, Array], for_outcome: bool
) -> NewSubjects:
    """Join and encode. `request` holds the times, landmark, horizon and default times."""
    formulas, column = data.formulas, data.formulas.id
    if visits is None:
        frame = frame if column in frame.columns else frame.assign(**{column: np.arange(len(frame))})
        visits = pd.DataFrame({name: [] for name in [column, *formulas.outcome.response_columns]})
    visits = as_frame(visits, "visits")
    require(frame, [column], "new_data")
    visit_ids, row_ids, labels = matched_ids(visits, frame, column)
    needed = [column, *formulas.hazard_columns, *data.constant_random_columns]
    joined = gather(frame, row_ids, visits, visit_ids, needed, labels, ("new_data", "visits"))
    rows = read_table(joined, joined.columns, table="new_data", drop=False)
    order, owner, start, stop = _paths(data, frame, row_ids, np.array(labels, dtype=object))
    source = order[np.append(owner[1:] != owner[:-1], True)]

    stranger = ~np.isin(visit_ids, row_ids)
    if len(visits) and stranger.all():
        warn(DataWarning(f"No {column!r} in visits is in new_data, so the prediction uses no visit."))
    visits, visit_ids = visits[~stranger], visit_ids[~stranger]
    history, seen_ids, when = Table({}, pd.RangeIndex(0), {}, 0), np.zeros(0, int), np.zeros(0)
    if len(visits):
        seen = gather(
            visits, visit_ids, frame, row_ids, [column, *formulas.visit_columns], labels, ("visits", "new_data")
        )
        history, seen_ids = complete_rows(seen, visit_ids, np.zeros(len(seen), bool), "visits")
        warn(*history.warnings("visits", exempt=list(history.columns)))
        when = data.visit_times(history)
    by_time = np.lexsort([when, seen_ids])
    first = np.searchsorted(seen_ids[by_time], row_ids[source])
    counts = np.searchsorted(seen_ids[by_time], row_ids[source], side="right") - first
    used, subject = by_time[ragged_range(first, counts)], np.repeat(np.arange(len(source)), counts)

    times, landmark, horizon, default = request
    if landmark is None:
        landmark = np.zeros(len(frame))
        np.maximum.at(landmark, source[subject], when[used])
        landmark[order] = landmark[source[owner]]
    query = read_query(frame, times, landmark, horizon, default)
    row_landmark, row_labels = query.with_landmark()[order, 0], np.array(labels, dtype=object)[row_ids[order]]
    query = query.take(source)
    if (differs := row_landmark != query.with_landmark()[owner, 0]).any():
        raise DataError(
            f"The rows of ids {listing(row_labels[differs])} have different landmarks. Give each subject one."
        )
    if (future := start > row_landmark * (1 + TIE_TOLERANCE)).any():
        warn(
            DataWarning(
                f"Ids {listing(row_labels[future])} have covariate rows that start after the landmark, and the"
                " prediction uses them. Remove them, unless those values were planned in advance."
            )
        )
    past = when[used] <= query.with_landmark()[subject, 0] * (1 + TIE_TOLERANCE)
    history, subject = history.take(used[past]), subject[past]

    empty = data.cohort.take(np.zeros(0, int))
    outcome, trials, fixed, random = (
        data.new_visits(history) if len(subject) else (empty.outcome, empty.trials, empty.fixed, empty.random)
    )
    hazard = (data.designs["survival"].at(rows)[order] - data.hazard_centre) @ data.hazard_transform
    factors = data.new_factors(rows)[source]
    cohort = replace(
        empty,
        subject=subject,
        outcome=outcome,
        trials=trials,
        fixed=fixed,
        random=random,
        row_subject=owner,
        start=start,
        stop=stop,
        event=np.zeros(len(owner), bool),
        covariates=hazard,
        stratum=data.stratum_of(rows)[order],
        factors=factors,
        final_design=factors,
    )
    carried = _carried(data, frame, source, history, subject) if for_outcome else None
    return NewSubjects(cohort, source, query, history, carried)


def _paths(data: JointData, frame: pd.DataFrame, ids: Array, labels: Array) -> tuple[Array, Array, Array, Array]:
    """Return the rows in order, with their subjects, starts and stops. Without intervals, each row is a subject."""
    response = data.formulas.survival.response
    if len(response) == 2 or not set(columns_in(response[0])) <= set(frame.columns):
        every = np.arange(len(frame))
        return every, every, np.zeros(len(frame)), np.full(len(frame), np.inf)
    table = read_table(frame, columns_in(response[0]), table="new_data", drop=False)
    start = merge_ties(as_times(columns_in(response[0])[0], column_of(response[0], table)))
    subject = pd.factorize(ids)[0]
    order = np.lexsort([start, subject])
    subject, start = subject[order], start[order]
    stop = np.where(np.append(subject[1:] == subject[:-1], False), np.roll(start, -1), np.inf)
    if (late := np.append(True, subject[1:] != subject[:-1]) & (start > 0)).any():
        raise DataError(
            f"new_data starts after time 0 for ids {listing(labels[ids[order][late]])}. Give each subject's rows from"
            " time 0, since their survival so far says something about their effects."
        )
    # Two rows with one start would otherwise pass as an empty interval.
    check_intervals(
        labels[pd.unique(ids)],
        subject,
        start,
        np.maximum(stop, np.nextafter(start, np.inf)),
        np.zeros(len(stop), bool),
        True,
    )
    return order, subject, start, stop


def _carried(data: JointData, frame: pd.DataFrame, source: Array, history: Table, subject: Array) -> Table:
    """Return the outcome's covariates from each subject's last visit used, or else from their row of `frame`."""
    formulas = data.formulas
    names = [
        name
        for name in dict.fromkeys(formulas.outcome.covariates + formulas.random.columns)
        if name != formulas.visit_time
    ]
    last = np.full(len(source), -1)
    last[subject] = np.arange(len(subject))
    columns = {}
    for name in names:
        values = np.full(len(source), None, dtype=object)
        if name in frame.columns:
            values[:] = frame[name].to_numpy(dtype=object)[source]
        if len(subject):
            values[last >= 0] = np.asarray(history.columns[name], dtype=object)[last[last >= 0]]
        if is_missing(column := pd.Series(values, dtype=object)).any():
            raise DataError(
                f"The expected outcome needs {name!r} for every subject. Put it in new_data for those with no visit by"
                " the landmark."
            )
        columns[name] = column
    return read_table(pd.DataFrame(columns, index=range(len(source))), names, table="new_data", drop=False)


def future_designs(data: JointData, carried: Table, times: Array) -> tuple[Array, Array]:
    """Return subjects by times by columns of the fixed and the random design."""
    table = carried.take(np.repeat(np.arange(len(times)), times.shape[1]))
    if data.formulas.visit_time is not None:
        table.columns[data.formulas.visit_time] = as_numbers("times", times.ravel())
    fixed, random = data.outcome_designs(table)
    return fixed.reshape(*times.shape, -1), random.reshape(*times.shape, -1)
