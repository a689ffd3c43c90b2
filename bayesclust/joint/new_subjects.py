"""New subjects to predict for: their covariates, and their visits up to a landmark."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Frame, Numbers
from bayesclust.data.columns import is_missing
from bayesclust.data.frames import Table, as_frame, read_table, require
from bayesclust.data.outcome import SINGLE_PRECISION, as_times, merge_ties
from bayesclust.data.queries import Query, read_query
from bayesclust.data.variables import column_of
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.follow_up import check_histories, is_first_row, is_last_row
from bayesclust.joint.formulas import Formulas
from bayesclust.joint.marker_coding import visit_times
from bayesclust.joint.tables import FrameWithIds, match_ids
from bayesclust.joint.unobserved import warn_past_strata
from frequentist.arrays import Array
from frequentist.joint.data import Cohort, Marker
from frequentist.joint.visits import rows_of
from frequentist.outcome import Outcome


@dataclass(frozen=True)
class Request:
    """The arguments of ``predict`` that say when, and the times to take if they do not."""

    default_times: Array
    times: Numbers | None = None
    landmark: Numbers | None = None
    horizon: Numbers | None = None


@dataclass(frozen=True)
class NewSubjects:
    """Subjects who are alive at their landmarks.

    Attributes
    ----------
    cohort
        Their visits up to the landmark, and their rows of covariates, of which the last never ends.
    last_rows : (subjects,)
        Each one's last row in the caller's frame.
    query
        Each one's landmark and times.
    history
        The cohort's visits, as the caller gave them.
    carried
        Each one's covariates for future visits, if the marker is to be predicted.
    """

    cohort: Cohort
    last_rows: Array
    query: Query
    history: Table
    carried: Table | None


@dataclass(frozen=True)
class _Paths:
    """The caller's rows as paths of covariates. `order` sorts them by subject and start, as the other fields are."""

    order: Array
    subject: Array
    outcome: Outcome

    @property
    def last_rows(self) -> Array:
        """Each subject's last row in the caller's frame."""
        return self.order[is_last_row(self.subject)]


@dataclass(frozen=True)
class _History:
    """Visits sorted by `subject` and then by their `times`."""

    table: Table
    subject: Array
    times: Array

    def up_to(self, landmarks: Array) -> "_History":
        """Return the visits that are not after their subject's landmark."""
        past = np.flatnonzero(~_is_after(self.times, landmarks[self.subject]))
        return _History(self.table.take(past), self.subject[past], self.times[past])


def _is_after(times: Array, landmarks: Array) -> Array:
    """Mark the times that are later by more than rounding. Either may have been in single precision, as in Stata."""
    return times > landmarks * (1 + SINGLE_PRECISION)


def read_new_subjects(
    encoding: JointEncoding, frame: pd.DataFrame, visits: Frame | None, request: Request, *, for_marker: bool = False
) -> NewSubjects:
    """Join and encode new subjects' rows and visits, and warn of what would make the prediction mislead."""
    formulas = encoding.formulas
    if formulas.visit_time is None:
        _check_untimed_visits(has_visits=visits is not None, request=request, for_marker=for_marker)
    new_visits, new_data = _with_ids(formulas, frame, visits)
    needed = [formulas.id, *formulas.hazard_columns, *encoding.association.subject_columns]
    joined = new_data.gather(needed, new_visits).frame
    rows = read_table(joined, joined.columns, table="new_data", drop=False)
    paths = _read_paths(formulas, new_data, encoding.hazard.design.table)
    last_rows = paths.last_rows

    history = _read_history(formulas, new_visits, new_data, new_data.ids[last_rows])
    landmarks = _read_landmarks(new_data, paths, history, request.landmark)
    query = read_query(new_data.frame.iloc[last_rows], request.times, landmarks, request.horizon, request.default_times)
    history = history.up_to(landmarks)

    hazard = encoding.hazard
    marker = Marker.of(encoding.marker.new_visits(formulas, history.table, history.subject, len(last_rows)))
    covariates = hazard.standardise(hazard.design.at(rows)[paths.order])
    association = encoding.association.new_association(encoding.association.factors(rows)[last_rows])
    cohort = Cohort(marker, paths.outcome, covariates, hazard.strata.of(rows)[paths.order], association)
    carried = _carried_covariates(formulas, new_data.frame, last_rows, history) if for_marker else None
    warn_past_strata(encoding, query.times, cohort.stratum[cohort.last_rows])
    return NewSubjects(cohort, last_rows, query, history.table, carried)


def _check_untimed_visits(*, has_visits: bool, request: Request, for_marker: bool) -> None:
    """Say what a model without ``visit_time=`` cannot know."""
    if has_visits:
        if request.landmark is None:
            raise DataError(
                "The model has no visit_time=, so it cannot tell how long these subjects are known to have"
                " survived. Give landmark=, or build the model with visit_time=."
            )
        warn(DataWarning("The model has no visit_time=, so every visit given is used, whatever the landmark."))
    if for_marker:
        warn(DataWarning("The model has no visit_time=, so the expected outcome is the same at all times."))


def _with_ids(formulas: Formulas, frame: pd.DataFrame, visits: Frame | None) -> tuple[FrameWithIds, FrameWithIds]:
    """Return the visits and the new data. With no visits to match, the new data need no ids of their own."""
    if visits is None:
        visits = pd.DataFrame({name: [] for name in [formulas.id, *formulas.marker.response_columns]})
        if formulas.id not in frame.columns:
            frame = frame.assign(**{formulas.id: np.arange(len(frame))})
    visit_frame = as_frame(visits, "visits")
    require(frame, [formulas.id], "new_data")
    new_visits, new_data = match_ids(visit_frame, frame, formulas.id)
    return new_visits, replace(new_data, name="new_data")


def _read_paths(formulas: Formulas, new_data: FrameWithIds, fitted: Table) -> _Paths:
    """Let each row run until its subject's next starts. With no column of starts, each row is a subject."""
    response = formulas.survival.response
    n_rows = len(new_data.frame)
    no_event = np.zeros(n_rows, bool)
    start_columns = response[0].columns
    if len(response) == 2 or not set(start_columns) <= set(new_data.frame.columns):
        every_row = np.arange(n_rows)
        return _Paths(every_row, every_row, Outcome.right_censored(np.full(n_rows, np.inf), no_event))

    table = read_table(new_data.frame, start_columns, table="new_data", drop=False)
    given_starts = merge_ties(as_times(start_columns[0], column_of(response[0], table, fitted)))
    given_subjects, ids = pd.factorize(new_data.ids)
    labels = new_data.labels[ids]
    order = np.lexsort([given_starts, given_subjects])
    subject = given_subjects[order]
    start = given_starts[order]
    late = is_first_row(subject) & (start > 0)
    if late.any():
        raise DataError(
            f"new_data starts after time 0 for ids {listing(labels[subject[late]])}. Give each subject's rows from"
            " time 0, since their survival so far says something about their effects."
        )
    stop = np.where(is_last_row(subject), np.inf, np.roll(start, -1))
    # Two rows with one start would otherwise pass as an empty interval.
    least_stop = np.maximum(stop, np.nextafter(start, np.inf))
    check_histories(Outcome.right_censored(least_stop, no_event, entry=start), subject, labels)
    return _Paths(order, subject, Outcome.right_censored(stop, no_event, entry=start, subject=subject))


def _read_history(formulas: Formulas, visits: FrameWithIds, new_data: FrameWithIds, subject_ids: Array) -> _History:
    """Return the complete visits of the subjects with these ids. Subjects may share an id, and so its visits."""
    is_wanted = np.isin(visits.ids, new_data.ids)
    if not is_wanted.any():
        if len(visits.frame):
            warn(DataWarning(f"No {formulas.id!r} in visits is in new_data, so the prediction uses no visit."))
        return _History(Table({}, pd.RangeIndex(0), {}, 0), np.zeros(0, int), np.zeros(0))
    wanted = visits.select(is_wanted).gather([formulas.id, *formulas.visit_columns], new_data)
    table, ids = wanted.complete_rows()
    warn(*table.dropped_warnings("visits"))
    times = visit_times(formulas, table)
    by_time = np.lexsort([times, ids])
    positions, subject = rows_of(subject_ids, ids[by_time])
    used = by_time[positions]
    return _History(table.take(used), subject, times[used])


def _read_landmarks(new_data: FrameWithIds, paths: _Paths, history: _History, landmark: Numbers | None) -> Array:
    """Return each subject's landmark. The default is their last visit, or 0."""
    if landmark is None:
        last_visit = np.zeros(len(paths.last_rows))
        np.maximum.at(last_visit, history.subject, history.times)
        landmark = np.zeros(len(paths.order))
        landmark[paths.order] = last_visit[paths.subject]
    # The times are read for subjects and not for rows, so that only values that are predicted count toward the limit.
    no_times = np.zeros(0)
    by_row = read_query(new_data.frame, None, landmark, None, no_times).with_landmark()[:, 0]
    by_subject = by_row[paths.last_rows]

    row_landmarks = by_row[paths.order]
    row_labels = new_data.labels[new_data.ids[paths.order]]
    differs = row_landmarks != by_subject[paths.subject]
    if differs.any():
        raise DataError(
            f"The rows of ids {listing(row_labels[differs])} have different landmarks. Give each subject one."
        )
    is_future = _is_after(paths.outcome.start, row_landmarks)
    if is_future.any():
        warn(
            DataWarning(
                f"Ids {listing(row_labels[is_future])} have covariate rows that start after the landmark, and the"
                " prediction uses them. Remove them, unless those values were planned in advance."
            )
        )
    return by_subject


def _carried_covariates(formulas: Formulas, frame: pd.DataFrame, last_rows: Array, history: _History) -> Table:
    """Return the marker's covariates from each subject's last visit used, or else from their last row of `frame`."""
    used = dict.fromkeys(formulas.marker.covariates + formulas.random.columns)
    names = [name for name in used if name != formulas.visit_time]
    columns = {}
    for name in names:
        values = np.full(len(last_rows), None, dtype=object)
        if name in frame.columns:
            values[:] = frame[name].to_numpy(dtype=object)[last_rows]
        if len(history.table):
            is_last = is_last_row(history.subject)
            values[history.subject[is_last]] = np.asarray(history.table.columns[name], dtype=object)[is_last]
        columns[name] = pd.Series(values, dtype=object)
        if is_missing(columns[name]).any():
            raise DataError(
                f"The expected outcome needs {name!r} for every subject. Put it in new_data for those with no visit by"
                " the landmark."
            )
    return read_table(pd.DataFrame(columns, index=range(len(last_rows))), names, table="new_data", drop=False)
