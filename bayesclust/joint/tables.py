"""Joining the table of visits and the table of subjects, by id."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError, listing
from bayesclust.data.frames import Table, is_missing, plain, read_table, require, tidy_labels
from frequentist.arrays import Array


def matched_ids(visits: pd.DataFrame, subjects: pd.DataFrame, column: str) -> tuple[Array, Array, list[Any]]:
    """Return both tables' ids as codes into one sorted list of labels; -1 where the id is missing."""
    require(visits, [column], "visits")
    require(subjects, [column], "subjects")
    holes, codes, labels = [is_missing(frame[column]) for frame in (visits, subjects)], [], []
    for frame, hole in zip((visits, subjects), holes):
        code, distinct = pd.factorize(plain(frame[column][~hole]))
        codes.append(code)
        labels.append(tidy_labels(distinct))
    is_text = [any(isinstance(label, str) for label in own) for own in labels]
    if is_text[0] != is_text[1] and all(labels):
        side = is_text.index(True)
        numeric = pd.to_numeric(pd.Series(labels[side], dtype=object), errors="coerce")
        if (unclear := (numeric.isna() | numeric.duplicated(keep=False)).to_numpy()).any():
            raise DataError(
                f"{column!r} is text in {('visits', 'subjects')[side]} and numeric in the other table, and"
                f" {listing(np.array(labels[side], dtype=object)[unclear])} cannot be matched to one number each. Give"
                " both the same type."
            )
        labels[side] = tidy_labels(numeric)
    every = pd.Index(sorted({*labels[0], *labels[1]}, key=lambda label: (isinstance(label, str), label)), dtype=object)
    found = []
    for hole, code, own in zip(holes, codes, labels):
        found.append(np.full(len(hole), -1))
        found[-1][~hole] = every.get_indexer(pd.Index(own, dtype=object))[code]
    return found[0], found[1], list(every)


def gather(
    own: pd.DataFrame,
    own_ids: Array,
    other: pd.DataFrame,
    other_ids: Array,
    names: list[str],
    labels: list[Any],
    tables: tuple[str, str],
) -> pd.DataFrame:
    """Return `own`'s rows with the named columns, taking those that it lacks from the `other` table by id."""
    names = list(dict.fromkeys(names))
    require(own, [name for name in names if name in own.columns], tables[0])
    result = own[[name for name in names if name in own.columns]].copy()
    for name in (name for name in names if name not in own.columns):
        if name not in other.columns:
            raise DataError(
                f"There is no column {name!r} in {tables[0]} or {tables[1]}."
                f" {suggestion(name, [*own.columns, *other.columns])}"
            )
        require(other, [name], tables[1])
        known = np.flatnonzero(~is_missing(other[name]) & (other_ids >= 0))
        source = np.full(len(labels) + 1, -1)
        source[other_ids[known]] = known
        values = pd.factorize(other[name])[0]
        if (varies := values[known] != values[source[other_ids[known]]]).any():
            raise DataError(
                f"{name!r} is taken from {tables[1]}, where it changes within ids "
                f"{listing(labels[k] for k in other_ids[known][varies])}. Put the values that apply into {tables[0]}."
            )
        result[name] = other[name].array.take(source[own_ids], allow_fill=True)
    return result


def complete_rows(
    frame: pd.DataFrame, ids: Array, excluded: Array, table: str, drop: bool = True
) -> tuple[Table, Array]:
    """Return the complete rows that are not `excluded`, and their ids. Excluded rows count as dropped."""
    holes = {name: is_missing(frame[name]) for name in frame.columns}
    keep = ~np.any([excluded, *holes.values()], axis=0)
    rows = read_table(frame[keep if drop else ~excluded], frame.columns, table=table, drop=drop, empty=True)
    missing = {name: int(hole.sum()) for name, hole in holes.items() if hole.any()}
    return replace(rows, missing=missing, n_dropped=len(frame) - len(rows)), ids[keep]


def join_tables(
    visits: pd.DataFrame, subjects: pd.DataFrame, column: str, visit_columns: list[str], subject_columns: list[str]
) -> tuple[Table, Table, list[Any]]:
    """Return the usable visits and follow-up rows, with `column` as a position among the subjects' labels.

    A subject with a missing value in any follow-up row is dropped whole, with their visits.
    """
    visit_ids, subject_ids, labels = matched_ids(visits, subjects, column)
    if len(unknown := np.setdiff1d(visit_ids[visit_ids >= 0], subject_ids)):
        raise DataError(
            f"visits has ids that subjects lacks: {listing(labels[k] for k in unknown)}. Add those subjects, or remove"
            " their visits."
        )
    rows = gather(subjects, subject_ids, visits, visit_ids, [column, *subject_columns], labels, ("subjects", "visits"))
    lost = np.unique(subject_ids[np.any([is_missing(rows[name]) for name in rows.columns], axis=0)])
    follow_up, row_ids = complete_rows(rows, subject_ids, np.isin(subject_ids, lost), "subjects")
    seen = gather(visits, visit_ids, subjects, subject_ids, [column, *visit_columns], labels, ("visits", "subjects"))
    measured, owner = complete_rows(seen, visit_ids, np.isin(visit_ids, lost), "visits")
    if orphans := int(np.isin(visit_ids, lost[lost >= 0]).sum()):
        measured.missing["subject dropped"] = orphans
    for name, table in (("subjects", follow_up), ("visits", measured)):
        if not len(table):
            raise DataError(f"No rows of {name} can be used (missing, by column: {table.missing}).")
    kept = np.unique(row_ids)
    follow_up.columns[column], measured.columns[column] = (
        np.searchsorted(kept, ids).astype(float) for ids in (row_ids, owner)
    )
    return measured, follow_up, [labels[k] for k in kept]
