"""Rows with their outcomes, to set predictions against: the model's own, or new ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import BiasWarning, DataError, warn
from bayesclust.data.columns import as_numbers
from bayesclust.data.formula import Formula
from bayesclust.data.frames import Table, read_table, require
from bayesclust.data.outcome import read_outcome
from bayesclust.data.outcome_options import OutcomeOptions, open_ends
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import MOST_LINKED, count_links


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
            # The outcome comes first, so that two models of the same rows number them alike but for ties.
            by_content = np.argsort(values.content_order())
            subject = np.argsort(np.lexsort([by_content, outcome.start, outcome.cause, outcome.upper, outcome.lower]))
        else:
            subject, labels = table.ids(columns.subject)
            if outcome.entry is None and len(labels) < len(subject):
                raise DataError(f"new_data must have one row for each {columns.subject!r}.")
        cluster = subject
        if columns.cluster:
            codes = np.column_stack([table.ids(name)[0] for name in columns.cluster])
            cluster = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
        if columns.subject is None:
            _warn_if_rows_chain(outcome, cluster if columns.cluster else np.zeros(len(outcome), int))
        return cls(frame, outcome, subject, cluster)

    def _first_of_each_subject(self, rows: Array) -> Array:
        """Return the places of each subject's first among these `rows`, in the order of the subjects."""
        return np.unique(self.subject[rows], return_index=True)[1]

    def first_rows(self) -> Array:
        """Return each subject's earliest row."""
        earliest_first = np.argsort(self.outcome.time)
        return earliest_first[self._first_of_each_subject(earliest_first)]

    def at_risk(self, landmark: float) -> AtRisk:
        """Return those who are under observation just after the `landmark`, until their next event or gap."""
        order = np.lexsort([self.outcome.time, self.subject])
        in_order = self.outcome.take(order)
        goes_on = (np.diff(self.subject[order]) == 0) & (in_order.start[1:] == in_order.time[:-1])
        ends = np.flatnonzero(in_order.event | ~np.append(goes_on, False))

        # An event at time 0 counts toward a risk from the origin.
        covering = np.flatnonzero((in_order.start <= landmark) & ((in_order.time > landmark) | (landmark == 0)))
        in_force = covering[self._first_of_each_subject(order[covering])]
        endings = in_order.take(ends[np.searchsorted(ends, in_force)])
        weight = None if in_order.weight is None else in_order.weight[in_force]
        return AtRisk(order[in_force], replace(endings, entry=None, weight=weight))


def _warn_if_rows_chain(outcome: Outcome, group: Array) -> None:
    if not outcome.start.any() or outcome.has_intervals:
        return
    share = count_links(outcome, group, np.ones(len(outcome), bool)).share_beyond_chance(len(outcome))
    if share > MOST_LINKED:
        warn(
            BiasWarning(
                f"Rows chain: {share:.0%} of them start where another stops, as pieces of one person's history do. Each"
                " is taken for a new person, which makes averages, scores and folds wrong. Build the model with"
                " subject=, the column that says whose each row is."
            )
        )


def _read_weights(name: str, table: Table) -> Array:
    weights = as_numbers(name, table.columns[name])
    if (weights <= 0).any():
        raise DataError(f"The weight {name!r} must be above 0 in every row of new_data. Remove the other rows.")
    return weights / weights.mean()
