"""The rows that ``subject=`` says are one person's history: checked, and joined into spells.

Rows are joined before any term is evaluated, so that knots, centring and priors do not depend on where rows were split.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust._types import Label
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.frames import Table
from bayesclust.mixture.data.membership import read_membership
from bayesclust.mixture.data.specification import Specification
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import find_spells, join, successions

# Probabilities that differ by less than this are the same but for rounding.
SAME_PROBABILITY = 1e-6


@dataclass(frozen=True)
class Histories:
    """The subjects of a model.

    Attributes
    ----------
    labels
        Each subject's id, by number.
    follow_up
        Their rows, joined whatever the covariates do. It is the same in every model of these people.
    """

    labels: list[Label]
    follow_up: Outcome


def named(labels: list[Label], subjects: Array) -> str:
    """Return the ids of these numbered subjects, for a message."""
    return listing([labels[subject] for subject in np.unique(subjects)])


def require_one_history_each(specification: Specification, table: Table, outcome: Outcome, labels: list[Label]) -> None:
    """Refuse a subject whose rows overlap, or differ in their cluster or their membership probabilities."""
    assert outcome.subject is not None
    pairs = successions(outcome)
    subject = outcome.subject[pairs.later]
    column = specification.subject_column

    if specification.formula.is_interval and len(subject):
        raise DataError(
            f"Interval() does not allow for several rows for one subject, as in {named(labels, subject)} of"
            f" {column!r}. Give each subject one row, with the last visit without the event and the first with it."
        )
    overlaps = outcome.start[pairs.later] < outcome.time[pairs.earlier]
    if outcome.entry is None and len(subject):
        raise DataError(
            f"Subjects {named(labels, subject)} of {column!r} have several rows that all start at 0, and so overlap."
            " Write one person's history as Surv(start, stop, status). For rows that run side by side, such as two"
            " eyes, use cluster=."
        )
    if overlaps.any():
        rows = np.column_stack([pairs.earlier, pairs.later])[overlaps].ravel()
        raise DataError(
            f"The rows of subjects {named(labels, subject[overlaps])} of {column!r} overlap in time: see rows"
            f" {listing(table.index[rows])}. Start each row no earlier than the last one stops. For rows that run side"
            " by side, such as two eyes, use cluster=."
        )

    if specification.cluster_column is not None and specification.cluster_column in table.columns:
        cluster, _ = table.ids(specification.cluster_column)
        moves = cluster[pairs.earlier] != cluster[pairs.later]
        if moves.any():
            raise DataError(
                f"Subjects {named(labels, subject[moves])} of {column!r} are in more than one cluster of"
                f" {specification.cluster_column!r}. If people are numbered within clusters, give each an id of their"
                " own; otherwise give each one cluster."
            )

    membership = read_membership(table, specification.membership_columns)
    changes = np.abs(membership[pairs.earlier] - membership[pairs.later]).max(axis=1) > SAME_PROBABILITY
    if changes.any():
        raise DataError(
            f"The membership probabilities of subjects {named(labels, subject[changes])} of {column!r} change between"
            " rows, but a person has one subgroup for life. Give all their rows the same probabilities."
        )

    if specification.labels is not None and not specification.is_inherited:
        labelled = distinct_rows(table, [name for name in specification.subgroup_columns if name in table.columns])
        if (changes := labelled[pairs.earlier] != labelled[pairs.later]).any():
            raise DataError(
                "The label or the Membership's terms change between the rows of subjects"
                f" {named(labels, subject[changes])} of {column!r}, but a person has one subgroup for life. Give all"
                " their rows the same values."
            )
    is_reweighted = outcome.weights[pairs.earlier] != outcome.weights[pairs.later]
    if is_reweighted.any() and membership.max(axis=1).min() < 1:
        raise DataError(
            "Weights that change between a subject's rows do not go with uncertain subgroups, as in subjects"
            f" {named(labels, subject[is_reweighted])} of {column!r}. Give all their rows one weight."
        )


def distinct_rows(table: Table, names: list[str]) -> Array:
    """Return a number for each row, which rows share just if they agree in these columns."""
    if not names:
        return np.zeros(len(table), int)
    codes = pd.DataFrame({name: pd.factorize(table.columns[name])[0] for name in names})
    return codes.groupby(list(codes), sort=False).ngroup().to_numpy()


def as_spells(specification: Specification, table: Table, outcome: Outcome) -> tuple[Table, Outcome]:
    """Return the columns and the outcome with a row for each spell, under the index of its last row."""
    options = specification.outcome_options
    formula = specification.formula
    # New rows need not have a weight, or name their groups.
    optional = [name for name in table.columns if name == options.weights or name in specification.group_columns]
    spells = find_spells(outcome, distinct_rows(table, specification.covariates + optional))
    of_entry = columns_in(formula.response[0]) if formula.has_starts else [*filter(None, [options.entry])]
    only_of_entry = set(of_entry) - set(columns_in(*formula.response[formula.has_starts :]))
    from_first_rows = {name: table.columns[name][spells.first] for name in only_of_entry}
    return table.take(spells.last).with_columns(from_first_rows), join(outcome, spells)
