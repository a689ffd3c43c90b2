"""The groupings of a model's random effects: which are families or centres, and which is integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.choices import Choices
from bayesclust.data.formula.groupings import NO_GROUP, Grouping, implied_grouping, read_groupings
from bayesclust.data.frames import Table
from bayesclust.mixture.data.specification import Specification
from frequentist.arrays import Array
from frequentist.mixture.sample import Effects
from frequentist.outcome import Outcome
from frequentist.survival.histories import events_recur, events_repeat, is_first_row, subjects_of

# The innermost groups are families, or people, if they average no more people than this.
LARGEST_FAMILY = 10
# A grouping is a penalised block if it has at most so many groups, with at least so many events each.
# Laplace's approximation is then close, and the block's restricted likelihood removes the bias of having few groups.
BLOCK_SIZES = ((50, 4), (200, 10))
MOST_INTEGRATED = 4


@dataclass(frozen=True)
class Hierarchy:
    """A model's groupings, from the outermost. It is false if there are none.

    Attributes
    ----------
    groupings
    has_families
        Whether the last is of families, as `Effects` means that.
    is_named
        Whether results say which grouping an sd is of. They do not for the one that ``cluster=`` alone gives.
    """

    groupings: tuple[Grouping, ...] = ()
    has_families: bool = False
    is_named: bool = True

    def __len__(self) -> int:
        return len(self.groupings)

    def is_family(self, number: int) -> bool:
        """Tell whether the grouping of this number is of families."""
        return self.has_families and (number == len(self) - 1 or self.has_kinship)

    @property
    def has_kinship(self) -> bool:
        """Whether the last is of people, related by kinship. The only other can then be their families."""
        return any(grouping.is_kinship for grouping in self.groupings)

    @property
    def columns(self) -> list[str]:
        """The columns by which a new row can name its groups."""
        return list(dict.fromkeys(name for grouping in self.groupings for name in grouping.columns))

    @cached_property
    def parents(self) -> dict[tuple[int, int], Array]:
        """For each inner grouping and each outer one that it is nested in, the outer group of each inner one."""
        found = {}
        for inner, own in enumerate(self.groupings):
            for outer, other in enumerate(self.groupings[:inner]):
                if own.lies_within(other.group):
                    found[inner, outer] = np.zeros(len(own), int)
                    found[inner, outer][own.group] = other.group
        return found

    def groups_in(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return, by grouping, the groups that new rows name; nothing if they have no such column.

        A row that names a known patient is in that patient's centre.
        """
        if not set(self.columns) & set(frame.columns):
            return {}
        groups = [grouping.groups_in(frame) for grouping in self.groupings]
        for (inner, outer), parent in self.parents.items():
            follows = (groups[inner] >= 0) & (groups[outer] == NO_GROUP)
            groups[outer][follows] = parent[groups[inner][follows]]
        return {grouping.name: group for grouping, group in zip(self.groupings, groups)}

    def in_words(self) -> str:
        """Return the line that describes the groupings above a table."""
        return "; ".join(
            f"{len(grouping):,} of {grouping.name}" + ("" if grouping.columns else ", added to the formula's")
            for grouping in self.groupings
        )


def _has_same_groups(grouping: Grouping, group: Array) -> bool:
    return len(grouping) == group.max() + 1 and grouping.lies_within(group)


def _with_implied(groupings: Sequence[Grouping], column: str, table: Table) -> list[Grouping]:
    """Add a random intercept for this `column`, unless one of the `groupings` has its groups."""
    implied = implied_grouping(column, table)
    if any(_has_same_groups(grouping, implied.group) for grouping in groupings):
        return list(groupings)
    return sorted([*groupings, implied], key=len)


def holds_subjects(grouping: Grouping, outcome: Outcome) -> bool:
    """Tell whether each subject's rows are all in one group."""
    subject = subjects_of(outcome)
    of_subject = np.zeros(subject.max() + 1, int)
    of_subject[subject] = grouping.group
    return bool((of_subject[subject] == grouping.group).all())


def of_formula(specification: Specification, table: Table, outcome: Outcome, choices: Choices) -> Hierarchy:
    """Return the formula's groupings. Where events recur, the subjects are one too."""
    if not specification.formula.random:
        return Hierarchy()
    groupings = read_groupings(specification.formula.random, table, choices)
    recurs = events_recur(outcome)
    n_people = len(np.unique(subjects_of(outcome)))
    innermost = groupings[-1]
    if len(innermost) >= n_people and not recurs and not innermost.is_kinship:
        raise DataError(
            f"Each {innermost.name!r} is one person with at most one event, so nothing tells its effect from chance."
            " Remove the term, or group by something that people share. For people who differ in unmeasured ways,"
            " errors='logistic' is Cox's model with a gamma frailty."
        )
    if events_repeat(outcome) and specification.subject_column is not None:
        groupings = _with_implied(groupings, specification.subject_column, table)
    are_small = n_people <= LARGEST_FAMILY * len(groupings[-1]) and holds_subjects(groupings[-1], outcome)
    are_families = bool(are_small) or specification.families is not None
    hierarchy = Hierarchy(tuple(groupings), choices.value("has families", lambda: are_families))
    _require_supported(hierarchy, specification, table, outcome)
    return hierarchy


def _require_supported(hierarchy: Hierarchy, specification: Specification, table: Table, outcome: Outcome) -> None:
    innermost = hierarchy.groupings[-1]
    if outcome.weight is not None:
        raise DataError(
            "Random terms do not go with weights=: a group's likelihood is not a sum over its people. Give the groups"
            " as cluster=, whose errors are robust."
        )
    if hierarchy.has_families and outcome.n_causes > 1 and len(innermost.terms) > 1:
        raise DataError(
            f"Competing causes share one effect of each {innermost.name!r}, so that grouping takes one random term."
            f" Write (1 | {innermost.name}), or fit each cause alone."
        )
    if specification.cluster_column is None:
        return
    cluster, _ = table.ids(specification.cluster_column)
    for grouping in hierarchy.groupings:
        if not grouping.lies_within(cluster):
            raise DataError(
                f"cluster= is the unit of robust errors, so it must hold whole groups, and some {grouping.name!r} is in"
                f" more than one {specification.cluster_column!r}. Leave out cluster=, and write it as a term, as in"
                f" (1 | {grouping.name} / {specification.cluster_column})."
            )


def of_posterior(written: Hierarchy, specification: Specification, table: Table, *, with_subjects: bool) -> Hierarchy:
    """Return a posterior's groupings: the formula's, the clusters, and `with_subjects` the people."""
    groupings = list(written.groupings)
    for column in (specification.cluster_column, specification.subject_column if with_subjects else None):
        if column is not None:
            groupings = _with_implied(groupings, column, table)
    if written:
        return Hierarchy(tuple(groupings), written.has_families)
    return Hierarchy(tuple(groupings), has_families=True, is_named=len(groupings) > 1)


def effects_of(
    hierarchy: Hierarchy, outcome: Outcome, choices: Choices, *, integrates_all: bool
) -> tuple[Effects, ...]:
    """Return the groupings as a fit takes them."""
    if not hierarchy:
        return ()
    n_integrated = choices.value(
        "integrated groupings", lambda: len(hierarchy) if integrates_all else _count_integrated(hierarchy, outcome)
    )
    return tuple(
        Effects(
            own.group,
            own.values,
            own.is_free,
            hierarchy.is_family(number),
            len(hierarchy) - number <= n_integrated,
            own.is_kinship,
        )
        for number, own in enumerate(hierarchy.groupings)
    )


def _suits_a_block(grouping: Grouping, outcome: Outcome) -> bool:
    fewest_events = np.bincount(outcome.cause)[1:].min() / len(grouping)
    return any(len(grouping) <= groups and fewest_events >= events for groups, events in BLOCK_SIZES)


def _count_integrated(hierarchy: Hierarchy, outcome: Outcome) -> int:
    """Return how many of the innermost groupings need quadrature, and can have it: 0, 1 or 2."""
    *outer, inner = hierarchy.groupings
    n_effects = len(inner.terms) * (1 if hierarchy.has_families else outcome.n_causes)
    # A block has no place for a family's loadings on other causes, or for its selection by entry.
    has_no_block = hierarchy.has_families and (outcome.n_causes > 1 or enters_late(outcome))
    is_possible = holds_subjects(inner, outcome) and n_effects <= MOST_INTEGRATED
    if not has_no_block and (not is_possible or _suits_a_block(inner, outcome)):
        return 0
    if not outer or not inner.lies_within(outer[-1].group) or _suits_a_block(outer[-1], outcome):
        return 1
    return 2 if n_effects + len(outer[-1].terms) * outcome.n_causes <= MOST_INTEGRATED else 1


def enters_late(outcome: Outcome) -> bool:
    """Tell whether anyone's first row starts after the origin."""
    return bool(outcome.start[is_first_row(outcome)].any())


def outermost_unit(hierarchy: Hierarchy, outcome: Outcome) -> Grouping | None:
    """Return the outermost grouping that holds whole subjects and whole innermost groups; None if there is none."""
    innermost = hierarchy.groupings[-1]
    for grouping in hierarchy.groupings:
        if holds_subjects(grouping, outcome) and (
            innermost.lies_within(grouping.group) or not holds_subjects(innermost, outcome)
        ):
            return grouping
    return None
