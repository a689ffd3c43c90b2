"""Joining the table of visits and the table of subjects, by id."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Label
from bayesclust.data.columns import is_missing, plain, require_exact_ids, tidy_labels
from bayesclust.data.frames import Table, read_table, require
from bayesclust.joint.data.formulas import Formulas
from frequentist.arrays import Array

MISSING_ID = -1


@dataclass(frozen=True)
class FrameWithIds:
    """One of the user's two frames, under its `name` in messages.

    `ids` (rows,) are positions among `labels`, which both frames share, or `MISSING_ID`.
    """

    name: str
    frame: pd.DataFrame
    ids: Array
    labels: Array

    def select(self, keep: Array) -> "FrameWithIds":
        """Return the rows that `keep` marks."""
        return replace(self, frame=self.frame[keep], ids=self.ids[keep])

    def gather(self, names: list[str], other: "FrameWithIds") -> "FrameWithIds":
        """Return the named columns, taking those that this frame lacks from the `other` by id."""
        names = list(dict.fromkeys(names))
        own = [name for name in names if name in self.frame.columns]
        require(self.frame, own, self.name)
        frame = self.frame[own].copy()
        for name in names:
            if name not in own:
                frame[name] = self._borrow(name, other)
        return replace(self, frame=frame)

    def with_columns(self, names: Sequence[str], others: Sequence["FrameWithIds"]) -> "FrameWithIds":
        """Return this frame, with each named column that it lacks from the first of the `others` to have it."""
        frame = self.frame.copy(deep=False)
        for name in dict.fromkeys(names):
            if name not in frame.columns:
                source = next((other for other in others if name in other.frame.columns), others[0])
                frame[name] = self._borrow(name, source)
        return replace(self, frame=frame)

    def _borrow(self, name: str, other: "FrameWithIds") -> pd.api.extensions.ExtensionArray:
        """Return the other frame's value for each row's subject, which must have only one."""
        if name not in other.frame.columns:
            hint = suggestion(name, [*self.frame.columns, *other.frame.columns])
            raise DataError(f"There is no column {name!r} in {self.name} or {other.name}. {hint}")
        require(other.frame, [name], other.name)
        row_of_id, varying_ids = other.row_of_each_id(name)
        if len(varying_ids):
            raise DataError(
                f"{name!r} is taken from {other.name}, where it changes within ids "
                f"{listing(self.labels[varying_ids])}. Put the values that apply into {self.name}."
            )
        return other.frame[name].array.take(row_of_id[self.ids], allow_fill=True)

    def row_of_each_id(self, name: str) -> tuple[Array, Array]:
        """Return a row in which each id has a value in this column, or -1; and the ids whose values change."""
        column = self.frame[name]
        known_rows = np.flatnonzero(~is_missing(column) & (self.ids != MISSING_ID))
        known_ids = self.ids[known_rows]
        # The extra last place is what a missing id looks up, and pandas takes the row -1 as a missing value.
        row_of_id = np.full(len(self.labels) + 1, -1)
        row_of_id[known_ids] = known_rows
        codes, _ = pd.factorize(column)
        return row_of_id, known_ids[codes[known_rows] != codes[row_of_id[known_ids]]]

    def is_incomplete(self) -> Array:
        """Mark the rows with a missing value."""
        return np.any([is_missing(self.frame[name]) for name in self.frame.columns], axis=0)

    def complete_rows(self, lost_ids: Array | None = None) -> tuple[Table, Array]:
        """Return the complete rows, and their ids. The rows of `lost_ids` count as dropped too."""
        holes = {name: is_missing(self.frame[name]) for name in self.frame.columns}
        dropped = np.any(list(holes.values()), axis=0)
        if lost_ids is not None:
            dropped |= np.isin(self.ids, lost_ids)
        table = read_table(self.frame[~dropped], self.frame.columns, table=self.name, empty=True)
        missing = {name: int(hole.sum()) for name, hole in holes.items() if hole.any()}
        return replace(table, missing=missing, n_dropped=int(dropped.sum())), self.ids[~dropped]


def match_ids(visits: pd.DataFrame, subjects: pd.DataFrame, column: str) -> tuple[FrameWithIds, FrameWithIds]:
    """Return the visits and the subjects, with their ids as positions in one sorted list of labels."""
    require(visits, [column], "visits")
    require(subjects, [column], "subjects")
    visit_codes, visit_labels = _distinct_ids(visits[column])
    subject_codes, subject_labels = _distinct_ids(subjects[column])
    if visit_labels and subject_labels:
        if _has_text(visit_labels) and not _has_text(subject_labels):
            visit_labels = _text_as_numbers(visit_labels, column, "visits")
        elif _has_text(subject_labels) and not _has_text(visit_labels):
            subject_labels = _text_as_numbers(subject_labels, column, "subjects")
    in_order = sorted({*visit_labels, *subject_labels}, key=lambda label: (isinstance(label, str), label))
    labels = pd.Index(in_order, dtype=object)

    def with_ids(name: str, frame: pd.DataFrame, codes: Array, own_labels: list[Label]) -> FrameWithIds:
        positions = labels.get_indexer(pd.Index(own_labels, dtype=object))
        return FrameWithIds(name, frame, np.append(positions, MISSING_ID)[codes], labels.to_numpy())

    return (
        with_ids("visits", visits, visit_codes, visit_labels),
        with_ids("subjects", subjects, subject_codes, subject_labels),
    )


def _distinct_ids(column: pd.Series) -> tuple[Array, list[Label]]:
    """Return each row's position among the column's labels, or `MISSING_ID`; and those labels."""
    is_known = ~is_missing(column)
    values, origin = plain(column[is_known])
    require_exact_ids(str(column.name), values, origin)
    known_codes, distinct = pd.factorize(values)
    codes = np.full(len(column), MISSING_ID)
    codes[is_known] = known_codes
    return codes, tidy_labels(distinct)


def _has_text(labels: list[Label]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _text_as_numbers(labels: list[Label], column: str, table: str) -> list[Label]:
    """Read ids such as "007" as the numbers that the other table has."""
    text = pd.Series(labels, dtype=object)
    numeric = pd.to_numeric(text, errors="coerce")
    unclear = numeric.isna() | numeric.duplicated(keep=False)
    if unclear.any():
        raise DataError(
            f"{column!r} is text in {table} and numeric in the other table, and {listing(text[unclear].to_numpy())}"
            " cannot be matched to one number each. Give both the same type."
        )
    return tidy_labels(numeric)


@dataclass(frozen=True)
class JointTables:
    """Each marker's usable visits, and the rows of follow-up. In all, the id column holds a position among `labels`."""

    visits: list[Table]
    follow_up: Table
    labels: list[Label]

    def of_rows(self, rows: Array, id_column: str) -> "JointTables":
        """Return the tables of the subjects whose follow-up these `rows` are, numbered afresh."""
        kept_ids = np.unique(self.follow_up.columns[id_column][rows])

        def of_kept(table: Table) -> Table:
            own = table.take(np.flatnonzero(np.isin(table.columns[id_column], kept_ids)))
            return own.with_columns({id_column: np.searchsorted(kept_ids, own.columns[id_column]).astype(float)})

        labels = [self.labels[number] for number in kept_ids.astype(int)]
        return JointTables([of_kept(table) for table in self.visits], of_kept(self.follow_up), labels)

    def warnings(self, formulas: Sequence[Formulas]) -> tuple[FitWarning, ...]:
        """Return one warning for all that was dropped, and one for each column with levels that look alike."""
        can_impute = not set(self.follow_up.missing) <= {formulas[0].id, *formulas[0].survival.response_columns}
        dropped = self.follow_up.dropped_warnings("rows of subjects", can_impute=can_impute)
        alike = self.follow_up.look_alike_warnings(exempt=formulas[0].survival.response_columns)
        for own, visits in zip(formulas, self.visits):
            dropped += visits.dropped_warnings("visits" if len(formulas) == 1 else f"visits of {own.marker_name!r}")
            alike += visits.look_alike_warnings(exempt=own.marker.response_columns)
        # A column that several formulas use is in several tables, and would be warned of more than once.
        messages = list(dict.fromkeys(str(warning) for warning in alike))
        if dropped:
            messages.insert(0, " ".join(str(warning) for warning in dropped))
        return tuple(DataWarning(message) for message in messages)


def match_every_id(
    visit_frames: Sequence[pd.DataFrame], subject_frame: pd.DataFrame, column: str
) -> tuple[list[FrameWithIds], FrameWithIds]:
    """Return each frame of visits and the subjects, with their ids as positions in one sorted list of labels."""
    if all(frame is visit_frames[0] for frame in visit_frames):
        visits, subjects = match_ids(visit_frames[0], subject_frame, column)
        return [visits] * len(visit_frames), subjects

    matched = [match_ids(frame, subject_frame, column) for frame in visit_frames]
    subjects = matched[0][1]
    every_visits = []
    labels = subjects.labels
    for visits, own_subjects in matched:
        # Ids that the subjects lack keep labels of their own, after the others.
        position = np.append(len(labels) + np.arange(len(visits.labels)), MISSING_ID)
        position[own_subjects.ids] = subjects.ids
        labels = np.append(labels, visits.labels)
        every_visits.append(replace(visits, ids=position[visits.ids]))
    return [replace(visits, labels=labels) for visits in every_visits], replace(subjects, labels=labels)


def cannot_carry(name: str, formulas: Formulas, ids: Array) -> str:
    """Say that a trajectory's covariate is not known between visits."""
    in_time = (
        "give it as visit_time=" if formulas.visit_time is None else f"write it in terms of {formulas.visit_time!r}"
    )
    return (
        f"The hazard needs the trajectory of {formulas.marker_name!r} at every time, and its covariate {name!r} changes"
        f" between visits, or differs from subjects' column of that name, for ids {listing(ids)}. Say how it carries"
        f" on: put its values in subjects, as Surv(start, stop, event) rows. Or, if it is a measure of time, {in_time}."
    )


def with_trajectory_columns(subjects: FrameWithIds, visits: FrameWithIds, formulas: Formulas) -> FrameWithIds:
    """Return the subjects with the covariates of a marker's trajectory, taking any that they lack from its visits."""
    lacking = [name for name in formulas.trajectory_columns if name not in subjects.frame.columns]
    for name in lacking:
        if name in visits.frame.columns and len(varying_ids := visits.row_of_each_id(name)[1]):
            raise DataError(cannot_carry(name, formulas, visits.labels[varying_ids]))
    return subjects.with_columns(lacking, [visits])


def join_tables(
    visit_frames: Sequence[pd.DataFrame],
    subject_frame: pd.DataFrame,
    formulas: Sequence[Formulas],
    hazard_columns: Sequence[str],
    followed: Sequence[int],
) -> JointTables:
    """Give each table the columns that it needs, and keep the complete rows.

    The rows of follow-up also get the `hazard_columns`, and the covariates of the markers numbered in `followed`.
    A subject with a missing value in any row of follow-up is dropped whole, with their visits.
    """
    id_column = formulas[0].id
    every_visits, subjects = match_every_id(visit_frames, subject_frame, id_column)
    group_columns = list(dict.fromkeys(name for own in formulas for name in own.group_columns))
    needed = [id_column, *formulas[0].survival.columns, *hazard_columns, *group_columns]
    carrying = subjects
    for number, (own, visits) in enumerate(zip(formulas, every_visits)):
        _refuse_unknown_ids(visits, subjects)
        for name in group_columns:
            _require_one_group_each(name, visits, subjects)
        # A subject with no visit still needs the random terms that enter their hazard.
        needed += [name for name in own.random.columns if name not in visits.frame.columns]
        if number in followed:
            carrying = with_trajectory_columns(carrying, visits, own)
            needed += own.trajectory_columns

    rows = carrying.with_columns(needed, every_visits).gather(needed, every_visits[0])
    lost_ids = np.unique(rows.ids[rows.is_incomplete()])
    follow_up, row_ids = rows.complete_rows(lost_ids)
    if not len(follow_up):
        raise DataError(f"No rows of subjects can be used (missing, by column: {follow_up.missing}).")
    kept_ids = np.unique(row_ids)

    def renumbered(table: Table, ids: Array) -> Table:
        positions = np.searchsorted(kept_ids, ids).astype(float)
        return table.with_columns({id_column: positions})

    tables = [
        renumbered(*_usable_visits(own, visits, subjects, lost_ids)) for own, visits in zip(formulas, every_visits)
    ]
    return JointTables(tables, renumbered(follow_up, row_ids), list(subjects.labels[kept_ids]))


def _refuse_unknown_ids(visits: FrameWithIds, subjects: FrameWithIds) -> None:
    unknown = np.setdiff1d(visits.ids[visits.ids != MISSING_ID], subjects.ids)
    if len(unknown):
        raise DataError(
            f"visits has ids that subjects lacks: {listing(visits.labels[unknown])}. Add those subjects, or remove"
            " their visits."
        )


def _require_one_group_each(name: str, visits: FrameWithIds, subjects: FrameWithIds) -> None:
    """Refuse a subject who has two values in a column of groups, within a frame or between the two."""
    pairs = []
    for own in (visits, subjects):
        if name in own.frame.columns:
            require(own.frame, [name], own.name)
            codes, labels = _distinct_ids(own.frame[name])
            is_known = (codes != MISSING_ID) & (own.ids != MISSING_ID)
            pairs.append(pd.DataFrame({"id": own.ids[is_known], "group": np.array(labels, str)[codes[is_known]]}))
    ids = pd.concat(pairs).drop_duplicates()["id"] if pairs else pd.Series()
    if ids.duplicated().any():
        raise DataError(
            f"Ids {listing(subjects.labels[ids[ids.duplicated()]])} have more than one {name!r}, and a subject must"
            f" stay in one group. If they are different people, write the random part with {name} / id, and put"
            f" {name!r} in both frames. Otherwise give each of them one {name!r}."
        )


def _usable_visits(
    formulas: Formulas, visits: FrameWithIds, subjects: FrameWithIds, lost_ids: Array
) -> tuple[Table, Array]:
    """Return one marker's complete visits, but for those of the subjects with `lost_ids`; and their ids."""
    of_groups = [name for term in formulas.of_groups for name in term.group]
    # A visit need not repeat its subject's group.
    grouped = replace(
        visits, frame=visits.frame.drop(columns=[name for name in of_groups if name in subjects.frame], errors="ignore")
    )
    measured, ids = grouped.gather([formulas.id, *formulas.visit_columns, *of_groups], subjects).complete_rows(lost_ids)
    n_orphans = int(np.isin(visits.ids, lost_ids[lost_ids != MISSING_ID]).sum())
    if n_orphans:
        measured = replace(measured, missing=measured.missing | {"subject dropped": n_orphans})
    if not len(measured):
        raise DataError(
            f"No rows of visits can be used (missing, by column: {measured.missing}), so {formulas.marker_name!r} is"
            " never measured. Fill in its values, or leave out that marker."
        )
    return measured, ids
