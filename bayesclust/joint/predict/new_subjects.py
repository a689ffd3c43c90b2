"""New subjects to predict for: their covariates, and their visits up to a landmark."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.columns import canonical_id, is_missing
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.formula.variables import column_of
from bayesclust.data.frames import Table, read_table, require
from bayesclust.data.outcome import SINGLE_PRECISION, as_times, merge_ties
from bayesclust.data.queries import Query, read_query
from bayesclust.data.time_dependent import Periods
from bayesclust.data.unobserved import PieceWindows
from bayesclust.joint.data.carried import with_carried
from bayesclust.joint.data.encoding import JointEncoding, from_time_zero
from bayesclust.joint.data.follow_up import check_histories, is_first_row, is_last_row
from bayesclust.joint.data.formulas import Formulas
from bayesclust.joint.data.marker_coding import visit_times
from bayesclust.joint.data.nested_ids import reused_ids, with_distinct_ids
from bayesclust.joint.data.specification import frames_of_markers, id_columns
from bayesclust.joint.data.tables import MISSING_ID, FrameWithIds, match_every_id, with_trajectory_columns
from bayesclust.joint.predict.past import Past
from frequentist.arrays import Array, Span
from frequentist.joint.cohort import covering_rows, opening_times
from frequentist.joint.visits import Visits, rows_of
from frequentist.outcome import Outcome


@dataclass(frozen=True)
class Request:
    """The arguments of ``predict`` that say when and what, and the times to take if they do not.

    Attributes
    ----------
    markers
        The numbers of those that are to be predicted.
    with_trials
        Whether their future visits need trials.
    for_population
        Whether to ignore any columns that name the subjects' groups.
    state
        The number of the state that they are in at their landmarks, if that is given.
    """

    default_times: Array
    times: Numbers | None = None
    landmark: Numbers | None = None
    horizon: Numbers | None = None
    markers: Sequence[int] = ()
    with_trials: bool = False
    for_population: bool = False
    state: int | None = None


@dataclass(frozen=True, kw_only=True)
class NewSubjects:
    """Subjects who are free of any final event at their landmarks.

    Attributes
    ----------
    index, labels, last_rows : (subjects,)
        Each one's label in the index of the caller's frame, their id, and the position there of their last row.
    query
        Each one's landmark and times.
    markers, visit_times
        Each marker's visits up to the landmark, and their times.
    carried
        By the number of each marker that is to be predicted, each subject's covariates for its future visits.
    rows, outcome
        The rows of covariates, sorted by subject and time. Each subject's first starts at 0, and their last never ends.
    covariates, offset, stratum : (rows, covariates), (rows,), (rows,)
        Of the hazard, in standardised units. Like the markers' designs, the covariates are ungrouped.
    groups : (subjects, groupings)
    state, past : (subjects,), Past or None
        Each one's state at their landmark, and their events up to it if the caller's rows have those.
    """

    index: pd.Index
    labels: Array
    last_rows: Array
    query: Query
    markers: tuple[Visits, ...]
    visit_times: list[Array]
    carried: dict[int, Table]
    rows: Table
    outcome: Outcome
    covariates: Array
    offset: Array
    stratum: Array
    groups: Array
    state: Array
    past: Past | None

    def __len__(self) -> int:
        return len(self.last_rows)

    @property
    def row_subject(self) -> Array:
        """Whose each row is: (rows,)."""
        return np.arange(len(self.outcome)) if self.outcome.subject is None else self.outcome.subject

    def take(self, chosen: Array | Span) -> "NewSubjects":
        """Return these subjects, numbered in that order."""
        subjects = np.arange(chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen
        rows, row_subject = rows_of(subjects, self.row_subject)
        visits = [rows_of(subjects, own.subject)[0] for own in self.markers]
        return NewSubjects(
            index=self.index[subjects],
            labels=self.labels[subjects],
            last_rows=self.last_rows[subjects],
            query=self.query.take(subjects),
            markers=tuple(own.take(subjects) for own in self.markers),
            visit_times=[times[own] for times, own in zip(self.visit_times, visits)],
            carried={number: table.take(subjects) for number, table in self.carried.items()},
            rows=self.rows.take(rows),
            outcome=replace(self.outcome.take(rows), subject=row_subject),
            covariates=self.covariates[rows],
            offset=self.offset[rows],
            stratum=self.stratum[rows],
            groups=self.groups[subjects],
            state=self.state[subjects],
            past=None if self.past is None else self.past.take(subjects),
        )

    def landmark_and_times(self) -> Array:
        """Return (subjects, 1 + times). A landmark of 0 comes before any event at 0."""
        times = self.query.with_landmark()
        times[:, 0] = opening_times(times[:, 0])
        return times

    def windows(self) -> PieceWindows:
        """Return the part of each subject's windows that lies in each of their rows."""
        landmarks = self.query.with_landmark()[:, 0]
        outcome = self.outcome
        return PieceWindows.of(self.row_subject, self.stratum, outcome.start, outcome.time, landmarks, self.query.times)

    def rows_in_force(self) -> Array:
        """Return the row that covers each subject's each time: (subjects, times)."""
        return covering_rows(self.outcome.start, self.row_subject, self.query.times)


@dataclass(frozen=True)
class _Paths:
    """The caller's rows as paths of covariates from time 0.

    `order` sorts them by subject and start, as `subject` and `outcome` are. `entry` is (subjects,).
    """

    order: Array
    subject: Array
    outcome: Outcome
    entry: Array

    @property
    def last_rows(self) -> Array:
        """Each subject's last row in the caller's frame."""
        return self.order[is_last_row(self.subject)]

    def cut(self, periods: Periods) -> "_Paths":
        """Return the paths with a row for each of these pieces."""
        subject = self.subject[periods.row]
        stop = np.where(is_last_row(subject), np.inf, np.roll(periods.start, -1))
        outcome = Outcome.right_censored(stop, np.zeros(len(subject), bool), entry=periods.start, subject=subject)
        return _Paths(self.order[periods.row], subject, outcome, self.entry)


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
    encoding: JointEncoding, frame: pd.DataFrame, visits: Frame | Sequence[Frame] | None, request: Request
) -> NewSubjects:
    """Join and encode new subjects' rows and visits, and warn of what would make the prediction mislead."""
    formulas = [marker.formulas for marker in encoding.markers]
    if formulas[0].visit_time is None:
        _check_untimed_visits(has_visits=visits is not None, request=request)
    time_dependent = encoding.time_dependent
    # Covariates that are functions of time alone are filled in below. The first period's values are placeholders.
    left_out = {
        name: values[0] for name, values in time_dependent.by_period.columns.items() if name not in frame.columns
    }
    every_visits, new_data = _with_ids(encoding, frame.assign(**left_out), visits)
    _refuse_look_alike_ids(every_visits, new_data, encoding.unit_labels)
    given_rows = _read_rows(encoding, new_data, every_visits)
    paths = _read_paths(encoding, new_data)
    rows = given_rows.take(paths.order)
    last_rows = paths.last_rows
    labels = new_data.labels[new_data.ids[last_rows]]

    histories = _read_histories(formulas, every_visits, new_data, new_data.ids[last_rows])
    # After an event a new row starts, which says nothing of future covariates unless those change.
    rows_are_plans = encoding.course is None or bool(time_dependent.columns)
    landmarks = _read_landmarks(new_data, paths, histories, request.landmark, rows_are_plans=rows_are_plans)
    query = read_query(new_data.frame.iloc[last_rows], request.times, landmarks, request.horizon, request.default_times)
    histories = [history.up_to(landmarks) for history in histories]
    past = Past.read(encoding, frame.iloc[paths.order], paths.subject, landmarks, labels)
    state = np.full(len(labels), request.state or 0) if past is None else past.states(len(labels))
    if request.state is not None and (state != request.state).any():
        raise DataError(
            f"The rows of ids {listing(labels[state != request.state])} put them in another state at the landmark."
            " Leave out state=, or give only their covariates."
        )
    if time_dependent.set_by_time:
        given = rows.only(name for name in rows.columns if name not in left_out)
        _require_as_time_sets(encoding, given, paths, query, has_starts=paths.outcome.entry is not None)
        periods = time_dependent.cut(paths.outcome.start, paths.outcome.time)
        rows = time_dependent.in_periods(rows, periods)
        paths = paths.cut(periods)
    for number, history in enumerate(histories):
        _check_rows_against_visits(formulas[number], columns_in_rows(encoding, number), rows, paths, history, labels)

    hazard = encoding.hazard
    return NewSubjects(
        index=frame.index[last_rows],
        labels=labels,
        last_rows=last_rows,
        query=query,
        markers=tuple(
            marker.coding.new_visits(marker.formulas, history.table, history.subject, len(last_rows))
            for marker, history in zip(encoding.markers, histories)
        ),
        visit_times=[history.times for history in histories],
        carried={
            number: _carried_covariates(encoding, number, new_data.frame.iloc[last_rows], histories[number], request)
            for number in request.markers
        },
        rows=rows,
        outcome=paths.outcome,
        covariates=hazard.of_groups.after(hazard.standardise(hazard.design.at(rows)), rows),
        offset=np.zeros(len(rows)) if hazard.design.offset is None else hazard.design.offset_at(rows),
        stratum=hazard.strata.of(rows),
        groups=_read_groups(encoding, frame[[]] if request.for_population else frame, paths, labels),
        state=state,
        past=past,
    )


def _read_groups(encoding: JointEncoding, frame: pd.DataFrame, paths: _Paths, labels: Array) -> Array:
    """Return each subject's groups, on which all their rows must agree: (subjects, groupings)."""
    by_row = encoding.groups.named_in(frame)
    by_subject = by_row[paths.last_rows]
    differs = (by_row[paths.order] != by_subject[paths.subject]).any(axis=1)
    if differs.any():
        raise DataError(
            f"The rows of ids {listing(labels[paths.subject[differs]])} name different groups. Give each subject one."
        )
    return by_subject


def _require_as_time_sets(
    encoding: JointEncoding, given: Table, paths: _Paths, query: Query, *, has_starts: bool
) -> None:
    """Check covariates that time determines: up to the next row's start, or with no starts over the whole window."""
    start = paths.outcome.start if has_starts else query.with_landmark()[:, 0]
    stop = np.where(is_last_row(paths.subject), start, paths.outcome.time) if has_starts else query.times.max(axis=1)
    encoding.time_dependent.require_as_time_sets(given, np.maximum(start, paths.entry[paths.subject]), stop)


def _refuse_look_alike_ids(
    every_visits: Sequence[FrameWithIds], new_data: FrameWithIds, fitted: Sequence[Label]
) -> None:
    """Refuse visits under an id that is a subject's but for its spelling, unless the fit knows it for another's."""
    if not any(isinstance(label, str) for label in new_data.labels):
        return
    subjects = {canonical_id(label): label for label in new_data.labels[new_data.ids[new_data.ids != MISSING_ID]]}
    known = set(fitted)
    for visits in every_visits:
        for label in visits.labels[np.setdiff1d(visits.ids, [*new_data.ids, MISSING_ID])]:
            subject = subjects.get(canonical_id(label))
            if subject is not None and not {label, subject} <= known:
                raise DataError(
                    f"visits has the id {label!r}, which differs from new_data's {subject!r} only by case, spaces or"
                    " zeros, so those visits would not be used. Spell the id alike in both, or remove them."
                )


def columns_in_rows(encoding: JointEncoding, number: int) -> list[str]:
    """Return the covariates of a marker that the rows of follow-up carry, because the hazard follows its trajectory."""
    return encoding.association.covariates[number] or []


def _check_untimed_visits(*, has_visits: bool, request: Request) -> None:
    """Refuse, or warn of, a prediction that needs visit times from a model without ``visit_time=``."""
    if has_visits:
        if request.landmark is None:
            raise DataError(
                "The model has no visit_time=, so it cannot tell how long these subjects are known to have"
                " survived. Give landmark=, or build the model with visit_time=."
            )
        warn(DataWarning("The model has no visit_time=, so every visit given is used, whatever the landmark."))
    if request.markers:
        warn(DataWarning("The model has no visit_time=, so the expected outcome is the same at all times."))


def _with_ids(
    encoding: JointEncoding, frame: pd.DataFrame, visits: Frame | Sequence[Frame] | None
) -> tuple[list[FrameWithIds], FrameWithIds]:
    """Return each marker's visits and the new data. With no visits to match, the new data need no ids of their own."""
    formulas = [marker.formulas for marker in encoding.markers]
    id_column = formulas[0].id
    naming = id_columns(formulas)
    if visits is None:
        responses = [name for own in formulas for name in own.marker.response_columns]
        visits = pd.DataFrame({name: [] for name in [*naming, *responses]})
        if id_column not in frame.columns:
            frame = frame.assign(**{id_column: np.arange(len(frame))})
    visit_frames = frames_of_markers(visits, len(formulas))
    require(frame, [id_column], "new_data")
    # Where ids were distinct in the fit, one id in several centres asks how that subject would fare in each.
    reused = reused_ids([frame, *visit_frames] if encoding.has_reused_ids else visit_frames, naming)
    frame, *visit_frames = with_distinct_ids([frame, *visit_frames], naming, reused)
    every_visits, new_data = match_every_id(visit_frames, frame, id_column)
    return every_visits, replace(new_data, name="new_data")


def hazard_columns(encoding: JointEncoding) -> list[str]:
    """Return the columns of a subject that their hazard rests on, through its covariates or its associations."""
    return encoding.markers[0].formulas.hazard_columns + encoding.association.columns


def _read_rows(encoding: JointEncoding, new_data: FrameWithIds, every_visits: Sequence[FrameWithIds]) -> Table:
    """Return the columns that the hazard needs, taking any that the new data lack from the visits."""
    formulas = encoding.markers[0].formulas
    needed = [formulas.id, *hazard_columns(encoding)]
    for number, (marker, visits) in enumerate(zip(encoding.markers, every_visits)):
        is_followed = columns_in_rows(encoding, number) == marker.formulas.trajectory_columns
        if is_followed and set(marker.formulas.trajectory_columns) <= set(visits.frame.columns):
            new_data = with_trajectory_columns(
                new_data, visits.select(np.isin(visits.ids, new_data.ids)), marker.formulas
            )
    joined = new_data.with_columns(needed, every_visits).gather(needed, every_visits[0]).frame
    return read_table(joined, joined.columns, table="new_data", drop=False)


def _read_paths(encoding: JointEncoding, new_data: FrameWithIds) -> _Paths:
    """Let each row run until its subject's next starts. With no column of starts, each row is a subject."""
    response = encoding.markers[0].formulas.survival.response
    n_rows = len(new_data.frame)
    no_event = np.zeros(n_rows, bool)
    start_columns = response[0].columns
    if len(response) == 2 or not set(start_columns) <= set(new_data.frame.columns):
        every_row = np.arange(n_rows)
        endless = Outcome.right_censored(np.full(n_rows, np.inf), no_event)
        return _Paths(
            every_row, every_row, endless, _read_entry(encoding.outcome_columns.options.entry, new_data.frame)
        )

    table = read_table(new_data.frame, start_columns, table="new_data", drop=False)
    given_starts = merge_ties(as_times(start_columns[0], column_of(response[0], table, encoding.hazard.design.table)))
    given_subjects, ids = pd.factorize(new_data.ids)
    labels = new_data.labels[ids]
    order = np.lexsort([given_starts, given_subjects])
    subject = given_subjects[order]
    start = given_starts[order]
    entry = start[is_first_row(subject)]
    stop = np.where(is_last_row(subject), np.inf, np.roll(start, -1))
    # Two rows with one start would otherwise pass as an empty interval.
    least_stop = np.maximum(stop, np.nextafter(start, np.inf))
    check_histories(Outcome.right_censored(least_stop, no_event, entry=start), subject, labels)
    outcome = Outcome.right_censored(stop, no_event, entry=start, subject=subject)
    return _Paths(order, subject, from_time_zero(outcome), entry)


def _read_entry(name: str | None, frame: pd.DataFrame) -> Array:
    """Return each row's entry; 0 if the model or the frame has no such column."""
    if name is None or name not in frame.columns:
        return np.zeros(len(frame))
    return as_times(name, read_table(frame, [name], table="new_data", drop=False).columns[name])


def _read_histories(
    formulas: Sequence[Formulas], every_visits: Sequence[FrameWithIds], new_data: FrameWithIds, subject_ids: Array
) -> list[_History]:
    """Return each marker's complete visits of the subjects with these ids."""
    wanted = [visits.select(np.isin(visits.ids, new_data.ids)) for visits in every_visits]
    if n_unnamed := max(int((visits.ids == MISSING_ID).sum()) for visits in every_visits):
        warn(DataWarning(f"{n_unnamed} visits have no {formulas[0].id!r}, so the prediction does not use them."))
    none = _History(Table({}, pd.RangeIndex(0), {}, 0), np.zeros(0, int), np.zeros(0))
    if not any(len(visits.frame) for visits in wanted):
        if any(len(visits.frame) for visits in every_visits):
            warn(DataWarning(f"No {formulas[0].id!r} in visits is in new_data, so the prediction uses no visit."))
        return [none] * len(formulas)

    is_absent = [
        not set(own.marker.response_columns) <= set(visits.frame.columns) for own, visits in zip(formulas, wanted)
    ]
    if len(formulas) > 1 and all(is_absent):
        require(wanted[0].frame, formulas[0].marker.response_columns, "visits")
    histories = []
    messages = []
    for own, visits, lacks_column in zip(formulas, wanted, is_absent):
        if len(formulas) > 1 and lacks_column:
            histories.append(none)
            messages.append(
                f"visits has no column for {own.marker_name!r}, so that marker is taken as not yet measured."
            )
        elif not len(visits.frame):
            histories.append(none)
        else:
            table, ids = visits.gather([own.id, *own.visit_columns], new_data).complete_rows()
            unit = "visits" if len(formulas) == 1 else f"visits of {own.marker_name!r}"
            messages += map(str, table.dropped_warnings(unit))
            histories.append(_in_order(own, table, ids, subject_ids))
    if messages:
        warn(DataWarning(" ".join(messages)))
    return histories


def _in_order(formulas: Formulas, visits: Table, ids: Array, subject_ids: Array) -> _History:
    """Sort visits that have these `ids` by subject and time. Subjects may share an id, and so its visits."""
    times = visit_times(formulas, visits)
    by_time = np.lexsort([times, ids])
    positions, subject = rows_of(subject_ids, ids[by_time])
    used = by_time[positions]
    return _History(visits.take(used), subject, times[used])


def _check_rows_against_visits(
    formulas: Formulas, names: list[str], rows: Table, paths: _Paths, history: _History, labels: Array
) -> None:
    """Refuse a trajectory's covariates, of these `names`, that have one value in the rows and another at a visit."""
    if names and len(history.table):
        numbered_rows = rows.with_columns({formulas.id: paths.subject})
        numbered_visits = history.table.with_columns({formulas.id: history.subject})
        with_carried(numbered_rows, paths.outcome, formulas, numbered_visits, names, labels)


def _read_landmarks(
    new_data: FrameWithIds,
    paths: _Paths,
    histories: Sequence[_History],
    landmark: Numbers | None,
    *,
    rows_are_plans: bool,
) -> Array:
    """Return each subject's landmark. The default is the latest of their entry and their visits."""
    if landmark is None:
        last_seen = paths.entry.copy()
        for history in histories:
            np.maximum.at(last_seen, history.subject, history.times)
        landmark = np.zeros(len(paths.order))
        landmark[paths.order] = last_seen[paths.subject]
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
    if rows_are_plans and is_future.any():
        warn(
            DataWarning(
                f"Ids {listing(row_labels[is_future])} have covariate rows that start after the landmark, and the"
                " prediction uses them. Remove them, unless those values were planned in advance."
            )
        )
    enters_later = _is_after(paths.entry[paths.subject], row_landmarks)
    if enters_later.any():
        warn(
            DataWarning(
                f"Ids {listing(row_labels[enters_later])} enter after the landmark. They are known to reach their entry"
                " with no event, and the prediction does not use that. Give a later landmark=, or leave it out."
            )
        )
    return by_subject


def _carried_covariates(
    encoding: JointEncoding, number: int, frame: pd.DataFrame, history: _History, request: Request
) -> Table:
    """Return a marker's covariates from each subject's last visit used, or else from their row of `frame`.

    A future visit's exposure and trials are the caller's to choose, so for those the `frame` comes first.
    """
    formulas = encoding.markers[number].formulas
    chosen = [name for name in columns_in(*formulas.marker.offsets) if name not in formulas.trajectory_columns]
    if request.with_trials and isinstance(formulas.trials, str):
        chosen.append(formulas.trials)
    known_otherwise = [formulas.visit_time, *columns_in_rows(encoding, number)]
    used = dict.fromkeys(formulas.marker.covariates + formulas.random_columns + chosen)
    names = [name for name in used if name not in known_otherwise]
    columns = {}
    for name in names:
        values = np.full(len(frame), None, dtype=object)
        if name in frame.columns:
            values[:] = frame[name].to_numpy(dtype=object)
        if len(history.table) and not (name in chosen and name in frame.columns):
            is_last = is_last_row(history.subject)
            values[history.subject[is_last]] = np.asarray(history.table.columns[name], dtype=object)[is_last]
        columns[name] = pd.Series(values, dtype=object)
        if is_missing(columns[name]).any():
            raise DataError(
                f"The expected outcome needs {name!r} for every subject. Put it in new_data for those with no visit by"
                " the landmark."
            )
    return read_table(pd.DataFrame(columns, index=range(len(frame))), names, table="new_data", drop=False)
