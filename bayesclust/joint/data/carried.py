"""A trajectory's covariates between visits. They come from the rows of follow-up, and must match the visits."""

import numpy as np

from bayesclust._problems import DataError, listing
from bayesclust._types import Column
from bayesclust.data.frames import Table
from bayesclust.data.outcome import SINGLE_PRECISION
from bayesclust.joint.data.formulas import Formulas
from bayesclust.joint.data.marker_coding import visit_times
from bayesclust.joint.data.tables import cannot_carry
from frequentist.arrays import Array
from frequentist.outcome import Outcome


def with_carried(
    rows: Table, outcome: Outcome, formulas: Formulas, visits: Table, names: list[str], labels: Array
) -> Table:
    """Return the `rows` with the columns of these `names`, after checking them against one marker's `visits`.

    The rows and their `outcome` are sorted by subject and time. Errors name the subjects' `labels`.
    """
    row_subject = np.asarray(rows.columns[formulas.id], dtype=int)
    visit_subject = np.asarray(visits.columns[formulas.id], dtype=int)
    for name in names:
        if name not in rows.columns:
            rows = rows.with_columns({name: _from_visits(name, visits, visit_subject, labels)[row_subject]})

    times = visit_times(formulas, visits)
    # A visit at the time of a change may have the value from either side of it.
    ending = _covering_rows(outcome.start, row_subject, times * (1 - SINGLE_PRECISION), visit_subject)
    starting = _covering_rows(outcome.start, row_subject, times * (1 + SINGLE_PRECISION), visit_subject)
    for name in names:
        in_rows = rows.columns[name]
        at_visits = visits.columns[name]
        differs = ~_agree(at_visits, in_rows[ending]) & ~_agree(at_visits, in_rows[starting])
        if differs.any():
            raise DataError(cannot_carry(name, formulas, labels[visit_subject[differs]]))
    return rows


def _from_visits(name: str, visits: Table, visit_subject: Array, labels: Array) -> Column:
    """Return each subject's value at one of their visits."""
    visit = np.full(len(labels), -1)
    visit[visit_subject] = np.arange(len(visits))
    if (visit < 0).any():
        raise DataError(
            f"The hazard needs {name!r}, and ids {listing(labels[visit < 0])} have no visit. Put it in subjects."
        )
    return visits.columns[name][visit]


def _covering_rows(starts: Array, row_subject: Array, times: Array, visit_subject: Array) -> Array:
    """Return the last row of each visit's subject that starts by its time."""
    distinct = np.unique(starts)

    def sort_key(subject: Array, time: Array) -> Array:
        return subject * (len(distinct) + 1) + np.searchsorted(distinct, np.maximum(time, 0.0), side="right")

    return np.searchsorted(sort_key(row_subject, starts), sort_key(visit_subject, times), side="right") - 1


def _agree(first: Column, second: Column) -> Array:
    if first.dtype.kind == "f" and second.dtype.kind == "f":
        return np.isclose(first, second, rtol=SINGLE_PRECISION, atol=0.0)
    return np.asarray(first, dtype=object) == np.asarray(second, dtype=object)
