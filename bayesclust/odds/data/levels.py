"""The levels of `MixedOdds`: the groups that have random effects, from ``cluster=`` or from the formula's bar terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from bayesclust._problems import DataError
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.groupings import Grouping, read_groupings
from bayesclust.data.formula.random_terms import random_design
from bayesclust.data.frames import Table
from bayesclust.data.whitening import whiten
from bayesclust.odds.data.specification import Specification
from frequentist.arrays import Array, Span, rows_by_group


@dataclass(frozen=True)
class RandomPart:
    """One level's groups, and their random terms.

    Attributes
    ----------
    grouping
        The formula's; None if the level is that of ``cluster=``.
    group, labels
        Each row's group, (rows,), and each group's name.
    designs
        The terms' columns.
    is_free : (terms, terms)
        Marks the entries of their covariance's lower triangle that may differ from zero.
    transform : (terms, terms)
        The solver uses ``values @ transform``. Terms that are correlated are then orthonormal in mean square.
    first
        The place of its first term among those of all the levels.
    """

    grouping: Grouping | None
    group: Array
    labels: Sequence[Label]
    designs: Sequence[Design]
    is_free: Array
    transform: Array
    first: int = 0

    @property
    def name(self) -> str | None:
        """Its label in the key column ``group``, which only bar terms have."""
        return None if self.grouping is None else self.grouping.name

    @property
    def names(self) -> list[str]:
        """The terms' names."""
        return [name for design in self.designs for name in design.names]

    @property
    def terms(self) -> Span:
        """The places of its terms among those of all the levels."""
        return slice(self.first, self.first + len(self.transform))

    @property
    def covariates(self) -> list[str]:
        """The data's columns that the terms use."""
        return [name for design in self.designs for name in design.covariates]

    @property
    def values(self) -> Array:
        """The terms' columns on the fitted rows, in the user's units: (rows, terms)."""
        return np.hstack([design.values for design in self.designs])

    @property
    def effect_unit(self) -> Array:
        """The sd, in the user's units, with which each term moves the predictor by about 1: (terms,)."""
        return 1 / np.sqrt((self.values**2).mean(axis=0))

    @cached_property
    def whitened(self) -> Array:
        """The solver's columns on those rows."""
        return self.values @ self.transform

    def whitened_at(self, table: Table) -> Array:
        """Return the solver's columns on new rows."""
        return np.hstack([design.at(table) for design in self.designs]) @ self.transform

    def of_groups(self, by_row: Array) -> Array:
        """Return each group's value of something, (rows,), that is constant within groups."""
        return by_row[np.unique(self.group, return_index=True)[1]]

    @property
    def correlations(self) -> list[str]:
        """The names of the correlations that are estimated."""
        names = self.names
        return [f"cor({names[a]}, {names[b]})" for b, a in zip(*np.nonzero(np.tril(self.is_free, -1)))]


def formula_groupings(specification: Specification, choices: Choices) -> list[Grouping]:
    """Return the groupings of the bar terms, from the fewest groups to the most. A group is an id within a study."""
    terms = specification.formula.random
    if (study := specification.arguments.study) is not None:
        terms = [replace(term, group=(study, *term.group), nested_in=(study, *term.nested_in)) for term in terms]
    groupings = read_groupings(terms, specification.table, choices)
    for grouping in groupings:
        if len(grouping) == len(specification.table):
            raise DataError(
                f"Every {grouping.name!r} has one row, and one outcome cannot tell a group's effect from chance. Remove"
                f" its term; with no other, give cluster={grouping.columns[-1]!r} and random=None."
            )
    return groupings


def nested_chain(groupings: Sequence[Grouping]) -> list[int]:
    """Return the numbers of the last grouping and of those that enclose it, each within the one before."""
    chain: list[int] = []
    for number in reversed(range(len(groupings))):
        if not chain or groupings[chain[0]].lies_within(groupings[number].group):
            chain.insert(0, number)
    return chain


def level_of_clusters(
    specification: Specification, choices: Choices, cluster: Array, labels: Sequence[Label]
) -> tuple[RandomPart, ...]:
    """Return the level of ``cluster=`` with the terms of ``random=``; or none, if that is None."""
    if specification.random is None:
        return ()
    design = random_design(specification.random, specification.table, choices)
    transform = choices.array("random transform", lambda: whiten(design.values, design.names))
    return (RandomPart(None, cluster, labels, [design], np.tri(len(transform), dtype=bool), transform),)


def levels_of_groupings(groupings: Sequence[Grouping], choices: Choices) -> tuple[RandomPart, ...]:
    """Return a level for each grouping."""
    levels: list[RandomPart] = []
    for own in groupings:
        transform = choices.array(f"random transform of {own.name}", partial(_whitening, own))
        first = levels[-1].terms.stop if levels else 0
        levels.append(RandomPart(own, own.group, own.labels, own.designs, own.is_free, transform, first))
    return tuple(levels)


def _whitening(grouping: Grouping) -> Array:
    """Whiten each run of correlated terms alone, so that a covariance of zero between two runs stays so."""
    values = np.hstack([design.values for design in grouping.designs])
    # This refuses collinear terms, whether or not their effects are correlated.
    whiten(values, grouping.terms)
    runs = rows_by_group(connected_components(grouping.is_free)[1])
    return block_diag(*[whiten(values[:, run], [grouping.terms[term] for term in run]) for run in runs])


def parts_of_effect(levels: Sequence[RandomPart], number: int, total: bool) -> list[tuple[int, Array, Array]]:
    """Return what makes up the effects of one level's groups: their own, and in a `total` those of enclosing groups.

    Each part is a level's number; the group there of each of this level's groups; and the map from that level's
    whitened effects to this one's terms, in the user's units.
    """
    own = levels[number]
    parts = [(number, np.arange(len(own.labels)), own.transform)]
    for outer_number, outer in enumerate(levels[:number] if total else []):
        enclosing = own.of_groups(outer.group)
        if np.array_equal(enclosing[own.group], outer.group):
            parts.append((outer_number, enclosing, (np.array(own.names)[:, None] == outer.names) @ outer.transform))
    return parts
