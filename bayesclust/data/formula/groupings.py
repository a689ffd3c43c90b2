"""The groupings of a formula's random terms: who is in which group, and which effects a group has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.columns import is_missing, tidy_labels
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.parsing import INTERCEPT, Formula, RandomTerm
from bayesclust.data.formula.random_terms import random_design
from bayesclust.data.frames import Table
from bayesclust.data.limits import check_limit
from frequentist.arrays import Array, within_clusters

# In place of a group's number: a new row that names no group, and one that names a group which the fit did not see.
NO_GROUP = -1
NEW_GROUP = -2


@dataclass(frozen=True)
class Grouping:
    """One way of dividing the rows into groups, with the effects that each group has.

    Attributes
    ----------
    name
        As in the key column ``group``.
    columns
        The data's columns that together name a group; none if the formula does not have the grouping.
    group : (rows,)
        Each fitted row's group, numbered from 0.
    ids
        For each column, each group's value in it.
    designs
        The terms, in sets that are correlated within and not between, unless `is_free` says otherwise.
    is_free : (terms, terms)
        Marks the entries of the covariance's lower Cholesky factor that may differ from zero.
    scale : (terms,)
        The root mean square of each term's column. The solver's effects are the user's times this.
    is_kinship
        Whether the groups are people, whose effects are correlated by kinship.
    """

    name: str
    columns: tuple[str, ...]
    group: Array
    ids: Sequence[Sequence[Label]]
    designs: Sequence[Design]
    is_free: Array
    scale: Array
    is_kinship: bool = False

    def __len__(self) -> int:
        return len(self.ids[0])

    @cached_property
    def labels(self) -> list[Label]:
        """Each group's id; or its ids, as in "Leeds: 7", where that is needed to tell the groups apart."""
        return list(self.ids[0]) if len(self.ids) == 1 else [": ".join(map(str, parts)) for parts in zip(*self.ids)]

    @property
    def terms(self) -> list[str]:
        """The names of a group's effects."""
        return [name for design in self.designs for name in design.names]

    @property
    def covariates(self) -> list[str]:
        """The data's columns that the terms use."""
        return [name for design in self.designs for name in design.covariates]

    @cached_property
    def values(self) -> Array:
        """The terms' columns on the fitted rows, divided by their `scale`: (rows, terms)."""
        return np.hstack([design.values for design in self.designs]) / self.scale

    def values_at(self, table: Table) -> Array:
        """Return the same for new rows."""
        return np.hstack([design.at(table) for design in self.designs]) / self.scale

    def lies_within(self, other: Array) -> bool:
        """Tell whether each group's rows all have one value of `other` (rows,)."""
        of_group = np.zeros(len(self), other.dtype)
        of_group[self.group] = other
        return bool((of_group[self.group] == other).all())

    def groups_in(self, frame: pd.DataFrame) -> Array:
        """Return the group that each new row names, or `NO_GROUP` or `NEW_GROUP`. Ids are compared as text."""
        found = np.full(len(frame), NO_GROUP)
        if not self.columns or not set(self.columns) <= set(frame.columns):
            return found
        is_named = ~np.any([is_missing(frame[name]) for name in self.columns], axis=0)
        given = [list(map(str, tidy_labels(frame[name][is_named]))) for name in self.columns]
        fitted = pd.MultiIndex.from_arrays([list(map(str, ids)) for ids in self.ids])
        places = fitted.get_indexer(pd.MultiIndex.from_arrays(given))
        found[is_named] = np.where(places < 0, NEW_GROUP, places)
        return found


def implied_grouping(column: str, table: Table) -> Grouping:
    """Return a random intercept for a `column` of ids that an argument such as ``cluster=`` names."""
    group, labels = table.ids(column)
    design = Design(Formula([INTERCEPT], [], [], []), table, Choices({}))
    return Grouping(column, (), group, [labels], [design], np.ones((1, 1), bool), np.ones(1))


def number_groups(table: Table, columns: Sequence[str]) -> tuple[Array, list[list[Label]]]:
    """Return each row's combination of these columns, numbered in sorted order; and each column's id in each."""
    codes, labels = zip(*(table.ids(name) for name in columns))
    if len(columns) == 1:
        return codes[0], [labels[0]]
    combined = np.zeros(len(table), int)
    for own_codes, own_labels in zip(codes, labels):
        _, example, combined = np.unique(combined * len(own_labels) + own_codes, return_index=True, return_inverse=True)
    return combined, [np.array(own, dtype=object)[code[example]].tolist() for code, own in zip(codes, labels)]


def read_groupings(terms: Sequence[RandomTerm], table: Table, choices: Choices) -> list[Grouping]:
    """Return a grouping for each set of columns, from that of the fewest groups to that of the most."""
    by_columns: dict[frozenset[str], list[RandomTerm]] = {}
    for term in terms:
        by_columns.setdefault(frozenset(term.group), []).append(term)
    groupings = sorted((_grouping(own, table, choices) for own in by_columns.values()), key=len)
    for outer, inner in combinations(groupings, 2):
        shared = [term for term in outer.terms if term in inner.terms]
        if shared and len(outer) == len(inner) and inner.lies_within(outer.group):
            raise DataError(
                f"{outer.name!r} and {inner.name!r} divide the rows into the same groups, so their effects of"
                f" {listing(shared)} cannot be told apart. Keep one of the two terms."
            )
    # In (1 | a / id) + (1 | b / id), the name "id" would stand for two groupings.
    names = [grouping.name for grouping in groupings]
    return [replace(own, name=":".join(own.columns)) if names.count(own.name) > 1 else own for own in groupings]


def _grouping(terms: list[RandomTerm], table: Table, choices: Choices) -> Grouping:
    written = terms[0]
    name = written.name
    columns = written.group
    group, ids = number_groups(table, columns)
    if len(ids[0]) < 2:
        raise DataError(
            f"Every row has the same {name!r}, so there is no spread between groups to estimate. Remove its term."
        )
    own_ids = ids[len(written.nested_in) :]
    if written.nested_in and len(set(zip(*own_ids))) == len(ids[0]):
        # The inner ids alone tell the groups apart, so new rows need give no others.
        columns = columns[len(written.nested_in) :]
        group, ids = number_groups(table, columns)

    own_choices = choices.within(f"groups of {':'.join(written.group)}")
    designs = [random_design(term.terms, table, own_choices.within(str(place))) for place, term in enumerate(terms)]
    names = [term for design in designs for term in design.names]
    if repeated := [term for term in dict.fromkeys(names) if names.count(term) > 1]:
        raise DataError(
            f"Two random terms give each {name!r} an effect of {listing(repeated)}. Keep it in one of them. A slope"
            f" alone is written (0 + x | {name})."
        )
    check_limit("random terms", len(names), "Keep fewer: integration costs grow exponentially with them.")
    values = np.hstack([design.values for design in designs])
    _require_variation_within(values, names, group, name)
    patterns = [
        np.tri(len(design.names)) if term.is_correlated else np.eye(len(design.names))
        for term, design in zip(terms, designs)
    ]
    scale = own_choices.array("scale", lambda: np.sqrt((values**2).mean(axis=0)))
    return Grouping(name, columns, group, ids, designs, block_diag(*patterns) > 0, scale, written.is_kinship)


def _require_variation_within(values: Array, names: list[str], group: Array, name: str) -> None:
    is_constant = np.abs(within_clusters(values, group)).max(axis=0) <= 1e-9 * np.abs(values).max(axis=0)
    if slopes := [term for term, constant in zip(names, is_constant) if constant and term != "Intercept"]:
        raise DataError(
            f"{listing(slopes)} is constant within each {name!r}, so a group has no effect of it to call its own. Keep"
            f" it as an ordinary term, and write (1 | {name})."
        )


def reused_id_warnings(terms: Sequence[RandomTerm], table: Table) -> list[FitWarning]:
    """Say where ``/`` has made two groups of one id. The data cannot tell whether that was meant."""
    warnings: dict[tuple[str, ...], FitWarning] = {}
    for term in terms:
        _, ids = number_groups(table, term.group)
        inner = pd.Series(list(zip(*ids[len(term.nested_in) :])))
        if term.nested_in and not term.is_kinship and inner.duplicated().any():
            outer = ":".join(term.nested_in)
            warnings[term.group] = DataWarning(
                f"Some values of {term.name!r} are in more than one {outer!r}, and under '/' each is another"
                f" {term.name!r} there: there are {len(inner):,} in all, and not {inner.nunique():,}. If they are the"
                f" same, write (1 | {outer}) + (1 | {term.name})."
            )
    return list(warnings.values())


def given_in_words(groups: Mapping[str, Array]) -> Array:
    """Return whose effects each row's prediction takes, from its `groups` by grouping."""
    patterns, pattern = np.unique(np.minimum(np.column_stack([*groups.values()]), 0), axis=0, return_inverse=True)
    words = []
    for codes in patterns:
        parts = [f"a new {name}" if code else f"its {name}" for name, code in zip(groups, codes) if code != NO_GROUP]
        words.append(", ".join(parts) or "the population")
    return np.array(words, dtype=object)[pattern.ravel()]
