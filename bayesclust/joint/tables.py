"""Joining the table of visits and the table of subjects, by id."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Label
from bayesclust.data.columns import is_missing, plain, require_exact_ids, tidy_labels
from bayesclust.data.frames import Table, read_table, require
from bayesclust.joint.formulas import Formulas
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

    def _borrow(self, name: str, other: "FrameWithIds") -> pd.api.extensions.ExtensionArray:
        """Return the other frame's value for each row's subject, which must have only one."""
        if name not in other.frame.columns:
            hint = suggestion(name, [*self.frame.columns, *other.frame.columns])
            raise DataError(f"There is no column {name!r} in {self.name} or {other.name}. {hint}")
        require(other.frame, [name], other.name)
        column = other.frame[name]
        known_rows = np.flatnonzero(~is_missing(column) & (other.ids != MISSING_ID))
        known_ids = other.ids[known_rows]
        # The extra last place is what a missing id looks up, and pandas takes the row -1 as a missing value.
        row_of_id = np.full(len(self.labels) + 1, -1)
        row_of_id[known_ids] = known_rows
        codes, _ = pd.factorize(column)
        varies = codes[known_rows] != codes[row_of_id[known_ids]]
        if varies.any():
            raise DataError(
                f"{name!r} is taken from {other.name}, where it changes within ids "
                f"{listing(self.labels[known_ids[varies]])}. Put the values that apply into {self.name}."
            )
        return column.array.take(row_of_id[self.ids], allow_fill=True)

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
    """The usable visits and rows of follow-up. In both, the id column holds a position among `labels`."""

    visits: Table
    follow_up: Table
    labels: list[Label]

    def warnings(self, formulas: Formulas) -> tuple[FitWarning, ...]:
        """Return one warning for all that was dropped, and one for each column with levels that look alike."""
        dropped = self.follow_up.dropped_warnings("rows of subjects") + self.visits.dropped_warnings("visits")
        alike = self.follow_up.look_alike_warnings(exempt=formulas.survival.response_columns)
        alike += self.visits.look_alike_warnings(exempt=formulas.marker.response_columns)
        # A column that both formulas use is in both tables, and would be warned of twice.
        messages = list(dict.fromkeys(str(warning) for warning in alike))
        if dropped:
            messages.insert(0, " ".join(str(warning) for warning in dropped))
        return tuple(DataWarning(message) for message in messages)


def join_tables(visit_frame: pd.DataFrame, subject_frame: pd.DataFrame, formulas: Formulas) -> JointTables:
    """Give each table the columns that it needs, and keep the complete rows.

    A subject with a missing value in any row of follow-up is dropped whole, with their visits.
    """
    visits, subjects = match_ids(visit_frame, subject_frame, formulas.id)
    unknown = np.setdiff1d(visits.ids[visits.ids != MISSING_ID], subjects.ids)
    if len(unknown):
        raise DataError(
            f"visits has ids that subjects lacks: {listing(visits.labels[unknown])}. Add those subjects, or remove"
            " their visits."
        )
    # A subject with no visit still needs the random terms that enter their hazard.
    random_columns = [name for name in formulas.random.columns if name not in visit_frame.columns]
    rows = subjects.gather([formulas.id, *formulas.survival.columns, *random_columns], visits)
    lost_ids = np.unique(rows.ids[rows.is_incomplete()])
    follow_up, row_ids = rows.complete_rows(lost_ids)
    measured, visit_ids = visits.gather([formulas.id, *formulas.visit_columns], subjects).complete_rows(lost_ids)
    n_orphans = int(np.isin(visits.ids, lost_ids[lost_ids != MISSING_ID]).sum())
    if n_orphans:
        measured = replace(measured, missing=measured.missing | {"subject dropped": n_orphans})
    for name, table in (("subjects", follow_up), ("visits", measured)):
        if not len(table):
            raise DataError(f"No rows of {name} can be used (missing, by column: {table.missing}).")

    kept_ids = np.unique(row_ids)

    def renumbered(table: Table, ids: Array) -> Table:
        positions = np.searchsorted(kept_ids, ids).astype(float)
        return table.with_columns({formulas.id: positions})

    return JointTables(renumbered(measured, visit_ids), renumbered(follow_up, row_ids), list(subjects.labels[kept_ids]))
