"""Rows with observed outcomes, against which predictions are scored: the model's own, or new ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.chained_rows import refuse_chained_rows
from bayesclust.data.columns import as_numbers
from bayesclust.data.formula.parsing import Formula
from bayesclust.data.frames import Table, read_table, require
from bayesclust.data.outcome import read_outcome
from bayesclust.data.outcome_options import OutcomeOptions, open_ends
from bayesclust.data.transitions import Transitions
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import could_chain, find_spells, join, subjects_of

_NAME_THE_SUBJECT = (
    "To take each for a new one would make averages, scores and folds wrong. Build the model with subject=, the column"
    " that says whose each row is; if every row is a different person, a column that numbers the rows."
)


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
        Other columns that are optional in a prediction but required in an observed row, such as membership.
    may_be_blank
        Those of them whose cells may be missing.
    """

    formula: Formula
    options: OutcomeOptions
    fitted: Table
    subject: str | None = None
    cluster: Sequence[str] = ()
    stated: Sequence[str] = ()
    may_be_blank: Sequence[str] = ()
    transitions: Transitions | None = None


@dataclass(frozen=True)
class AtRisk:
    """The subjects at risk at a landmark: their current `rows`, and their outcomes after it, the `endings`."""

    rows: Array
    endings: Outcome


@dataclass(frozen=True)
class ObservedRows:
    """The caller's `frame`, and each row's `outcome`, `subject` and `cluster`, which are numbered in order of id.

    Rows that have no ids are numbered in an order that depends on their values alone.
    """

    frame: pd.DataFrame
    outcome: Outcome
    subject: Array
    cluster: Array

    @classmethod
    def read(cls, columns: OutcomeColumns, frame: pd.DataFrame) -> "ObservedRows":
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
            used = [
                name for name in columns.fitted.columns if name in frame.columns and name not in columns.may_be_blank
            ]
            values = read_table(frame, used, table="new_data", drop=False, blanks=open_ends(formula))
            # The outcome comes first, so that two models of the same rows number them alike but for ties.
            by_content = np.argsort(values.content_order())
            subject = np.argsort(np.lexsort([by_content, outcome.start, outcome.cause, outcome.upper, outcome.lower]))
        else:
            subject, labels = table.ids(columns.subject)
            if outcome.entry is None and len(labels) < len(subject):
                raise DataError(f"new_data must have one row for each {columns.subject!r}.")
        if columns.transitions is not None:
            followed = columns.transitions.follow(replace(outcome, subject=subject), options.cause_names, table.index)
            outcome = replace(followed, subject=None)
        cluster = subject
        if columns.cluster:
            codes = np.column_stack([table.ids(name)[0] for name in columns.cluster])
            cluster = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
        if columns.subject is None and could_chain(outcome):
            refuse_chained_rows(outcome, cluster if columns.cluster else np.zeros(len(outcome), int), _NAME_THE_SUBJECT)
        return cls(frame, outcome, subject, cluster)

    @cached_property
    def _histories(self) -> Outcome:
        return replace(self.outcome, subject=self.subject)

    @cached_property
    def _spells(self) -> Outcome:
        return join(self._histories, find_spells(self._histories))

    def first_rows(self) -> Array:
        """Return each subject's earliest row."""
        return _earliest_of_each_subject(self._histories, np.arange(len(self.outcome)))

    def at_risk(self, landmark: float) -> AtRisk:
        """Return those who are under observation just after the `landmark`, until their next event or gap."""
        rows = _in_force(self._histories, landmark)
        endings = self._spells.take(_in_force(self._spells, landmark))
        return AtRisk(rows, replace(endings, entry=None, weight=self.outcome.take(rows).weight, subject=None))


def _earliest_of_each_subject(histories: Outcome, rows: Array) -> Array:
    """Return each subject's earliest among these `rows`, in the order of the subjects."""
    earliest_first = rows[np.argsort(histories.time[rows], kind="stable")]
    return earliest_first[np.unique(subjects_of(histories)[earliest_first], return_index=True)[1]]


def _in_force(histories: Outcome, landmark: float) -> Array:
    """Return the row that each subject is in just after the `landmark`, if any."""
    # An event at time 0 counts toward a risk from the origin.
    covers = (histories.start <= landmark) & ((histories.time > landmark) | (landmark == 0))
    return _earliest_of_each_subject(histories, np.flatnonzero(covers))


def _read_weights(name: str, table: Table) -> Array:
    weights = as_numbers(name, table.columns[name])
    if (weights <= 0).any():
        raise DataError(f"The weight {name!r} must be above 0 in every row of new_data. Remove the other rows.")
    return weights / weights.mean()
