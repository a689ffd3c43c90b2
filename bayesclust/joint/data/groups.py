"""The centres or trials above the subject: who is in which, and the effects that they have on each part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.choices import Choices
from bayesclust.data.formula.groupings import NEW_GROUP, NO_GROUP, Grouping, read_groupings
from bayesclust.data.formula.parsing import INTERCEPT, Formula, RandomTerm
from bayesclust.data.frames import Table
from bayesclust.data.limits import check_limit
from bayesclust.joint.data.specification import JointSpecification
from frequentist.arrays import Array
from frequentist.joint.hierarchy import POPULATION, GroupEffects, Hierarchy


@dataclass(frozen=True)
class GroupTerms:
    """The terms whose effects differ between groups, in one marker or in the hazard.

    `groupings` are read from that part's own rows, and `numbers` are their places among `Groups.groupings`.
    """

    groupings: tuple[Grouping, ...]
    numbers: tuple[int, ...]

    def __len__(self) -> int:
        return sum(len(own.terms) for own in self.groupings)

    @property
    def covariates(self) -> list[str]:
        """The data's columns that the terms use."""
        return [name for own in self.groupings for name in own.covariates]

    def after(self, columns: Array, table: Table | None = None, *, warn_outside: bool = True) -> Array:
        """Return some standardised `columns` followed by the terms': on the fitted rows, or on those of a `table`."""
        terms = [
            own.values
            if table is None
            else np.hstack([design.at(table, warn_outside=warn_outside) for design in own.designs]) / own.scale
            for own in self.groupings
        ]
        return np.hstack([columns, *terms]) if terms else columns


def _are_alike(first: Grouping, second: Grouping) -> bool:
    return first.name == second.name and len(first) == len(second) and first.lies_within(second.group)


@dataclass(frozen=True)
class Groups:
    """A model's groupings above the subject, from the outermost. There may be none.

    Attributes
    ----------
    groupings
        Their rows are the subjects.
    number_of
        The place among those of each set of columns that a term has. Two may have one, as "centre" alone and within
        "trial" do.
    of_subjects : (subjects, groupings)
    """

    groupings: tuple[Grouping, ...]
    number_of: dict[frozenset[str], int]
    of_subjects: Array

    @classmethod
    def read(cls, specification: JointSpecification, choices: Choices) -> "Groups":
        """Read the groupings of all the formulas."""
        subjects = specification.tables.follow_up.take(specification.follow_up.last_rows)
        terms = [term for own in specification.formulas for term in own.of_groups]
        intercepts: dict[frozenset[str], RandomTerm] = {}
        for term in terms + specification.formulas[0].survival.random:
            intercepts.setdefault(frozenset(term.group), replace(term, terms=Formula([INTERCEPT], [], [], [])))
        if not intercepts:
            return cls((), {}, np.zeros((len(subjects), 0), int))

        own_choices = choices.within("groups")
        read = {columns: read_groupings([term], subjects, own_choices)[0] for columns, term in intercepts.items()}
        first_alike = {
            columns: next(first for first, other in read.items() if _are_alike(own, other))
            for columns, own in read.items()
        }
        # That is the order which they are read in: by their numbers of groups, with ties as they are written.
        distinct = sorted(dict.fromkeys(first_alike.values()), key=lambda columns: len(read[columns]))
        groupings = read_groupings([intercepts[columns] for columns in distinct], subjects, own_choices)
        for grouping in groupings:
            if len(grouping) == len(subjects):
                raise DataError(
                    f"Each {grouping.name!r} has one subject, so its effects cannot be told from the subjects' own."
                    " Remove its term. A subject's effects are written in a marker's formula, and enter the hazard"
                    " through value() or association=."
                )
        number_of = {columns: distinct.index(first) for columns, first in first_alike.items()}
        return cls(tuple(groupings), number_of, np.column_stack([own.group for own in groupings]))

    def terms_of(self, terms: Sequence[RandomTerm], table: Table, choices: Choices) -> GroupTerms:
        """Encode the random `terms` of one part, whose rows are the `table`."""
        groupings = []
        numbers = []
        for number in range(len(self.groupings)):
            if own := [term for term in terms if self.number_of[frozenset(term.group)] == number]:
                groupings += read_groupings([replace(term, group=own[0].group) for term in own], table, choices)
                numbers.append(number)
        return GroupTerms(tuple(groupings), tuple(numbers))

    def hierarchy(self, of_markers: Sequence[GroupTerms], of_hazard: GroupTerms, n_causes: int) -> Hierarchy:
        """Return what the estimators need of the groupings and their terms."""
        parts: list[tuple[int | None, GroupTerms]] = [*enumerate(of_markers), (None, of_hazard)]
        effects = tuple(
            GroupEffects(marker, number, grouping.is_free)
            for marker, terms in parts
            for number, grouping in zip(terms.numbers, terms.groupings)
        )
        hierarchy = Hierarchy(effects, tuple(map(len, self.groupings)), len(of_markers), n_causes)
        n_columns = sum(hierarchy.n_copies(own) * own.n_terms * hierarchy.n_groups[own.grouping] for own in effects)
        remedy = "Each group has one for each of its effects. Merge the small groups, or give them fewer terms."
        check_limit("columns in a design", n_columns, remedy)
        return hierarchy

    def named_in(self, frame: pd.DataFrame) -> Array:
        """Return the groups (rows, groupings) of new rows: a fitted one, the spare one, or the population."""
        groups = np.empty((len(frame), len(self.groupings)), int)
        for number, grouping in enumerate(self.groupings):
            found = grouping.groups_in(frame)
            groups[:, number] = np.select([found == NO_GROUP, found == NEW_GROUP], [POPULATION, len(grouping)], found)
        return groups

    def resampled(self, drawn: Array) -> tuple[Array, Array]:
        """Return the subjects of the outermost groups that are `drawn`, and their groups (subjects, groupings).

        A group that is drawn twice counts as two, and so does each group within it. A crossed grouping stays as it is.
        """
        outermost = self.of_subjects[:, 0]
        place, subjects = np.nonzero(drawn[:, None] == outermost)
        groups = self.of_subjects[subjects]
        for number, grouping in enumerate(self.groupings):
            copy = place * grouping.lies_within(outermost)
            groups[:, number] = np.unique(copy * len(grouping) + groups[:, number], return_inverse=True)[1]
        return subjects, groups
