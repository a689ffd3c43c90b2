"""Rows with their outcomes, to set predictions against: the model's own, or new ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.columns import as_numbers
from bayesclust.data.formula import Formula
from bayesclust.data.frames import Table, read_table, require
from bayesclust.data.outcome import read_outcome
from bayesclust.data.outcome_options import OutcomeOptions, open_ends
from frequentist.arrays import Array
from frequentist.outcome import Outcome


@dataclass(frozen=True, kw_only=True)
class OutcomeColumns:
    """Where a model finds a row's outcome.

    Attributes
    ----------
    formula, options, fitted
        As `read_outcome` takes them. `fitted` are the rows that the model was given.
    subject
        The column that joins rows into one person's history, if any.
    cluster
        The columns that together name a row's cluster. With none, each subject is one.
    stated
        Other columns that a prediction may do without, and an observed row may not.
    """

    formula: Formula
    options: OutcomeOptions
    fitted: Table
    subject: str | None = None
    cluster: Sequence[str] = ()
    stated: Sequence[str] = ()


@dataclass(frozen=True)
class AtRisk:
    """The subjects at risk at a landmark: the `rows` then in force, and the `endings` of their follow-up after it."""

    rows: Array
    endings: Outcome


@dataclass(frozen=True)
class Followed:
    """The caller's `frame`, and each row's `outcome`, `subject` and `cluster`, which are numbered in order of id.

    Rows that have no ids are numbered in an order that depends on their values alone.
    """

    frame: pd.DataFrame
    outcome: Outcome
    subject: Array
    cluster: Array

    @classmethod
    def read(cls, columns: OutcomeColumns, frame: pd.DataFrame) -> "Followed":
        """Read and check the outcomes of a `frame`."""
        formula = columns.formula
        options = columns.options
        require(frame, columns.stated, "new_data")
        ids = [*columns.cluster, *filter(None, [columns.subject])]
        names = [*ids, *formula.response_columns, *options.columns]
        table = read_table(frame, names, table="new_data", drop=False, blanks=open_ends(formula))
        # Without causes or an entry, an error about the status must not point to options that are no remedy here.
        given_options = options if options.causes or options.entry else None
        outcome = read_outcome(formula, table, options=given_options, fitted=columns.fitted)
        if options.weights is not None:
            outcome = replace(outcome, weight=_read_weights(options.weights, table))

        if columns.subject is None:
            used = [name for name in columns.fitted.columns if name in frame.columns]
            values = read_table(frame, used, table="new_data", drop=False, blanks=open_ends(formula))
            subject = np.argsort(values.content_order())
        else:
            subject, labels = table.ids(columns.subject)
            if outcome.entry is None and len(labels) < len(subject):
                raise DataError(f"new_data must have one row for each {columns.subject!r}.")
        cluster = subject
        if columns.cluster:
            codes = np.column_stack([table.ids(name)[0] for name in columns.cluster])
            cluster = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
        return cls(frame, outcome, subject, cluster)

    def _first_of_each_subject(self, rows: Array) -> Array:
        """Return the first of each subject's among these `rows`, in the order of the subjects."""
        return rows[np.unique(self.subject[rows], return_index=True)[1]]

    def first_rows(self) -> Array:
        """Return each subject's earliest row."""
        return self._first_of_each_subject(np.argsort(self.outcome.time))

    def at_risk(self, landmark: float) -> AtRisk:
        """Return those who have entered by the `landmark` and are still followed. Each ends at their next event."""
        outcome = self.outcome
        latest_first = np.argsort(-outcome.time)
        # An event at time 0 counts toward a risk from the origin.
        ends_later = (outcome.time > landmark) | (landmark == 0)
        in_force = self._first_of_each_subject(latest_first[outcome.start[latest_first] <= landmark])

        earliest_first = latest_first[::-1]
        later_events = earliest_first[(ends_later & outcome.event)[earliest_first]]
        ending_of = np.zeros(self.subject.max() + 1, int)
        for endings in map(self._first_of_each_subject, (latest_first, later_events)):
            ending_of[self.subject[endings]] = endings

        rows = in_force[ends_later[ending_of[self.subject[in_force]]]]
        endings_outcome = outcome.take(ending_of[self.subject[rows]])
        weight = None if outcome.weight is None else outcome.weight[rows]
        return AtRisk(rows, replace(endings_outcome, entry=None, weight=weight))


def _read_weights(name: str, table: Table) -> Array:
    weights = as_numbers(name, table.columns[name])
    if (weights <= 0).any():
        raise DataError(f"The weight {name!r} must be above 0 in every row of new_data. Remove the other rows.")
    return weights / weights.mean()
