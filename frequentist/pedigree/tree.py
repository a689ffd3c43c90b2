"""Who descends from whom, and how closely they are related."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, ragged_range

# In place of a founder's parents.
NO_PARENT = -1


@dataclass(frozen=True)
class Tree:
    """Each member's `father`, `mother` and `family`, all (members,).

    Members are in order of family, with parents before their children. A founder has neither parent, and anyone else
    has both. Identical twins are one member.
    """

    father: Array
    mother: Array
    family: Array

    @classmethod
    def of_founders(cls, family: Array) -> "Tree":
        """Return unrelated members, from their families in increasing order."""
        return cls(np.full(len(family), NO_PARENT), np.full(len(family), NO_PARENT), family)

    def __len__(self) -> int:
        return len(self.family)

    @property
    def is_founder(self) -> Array:
        """Mark the members who have no parents."""
        return self.father == NO_PARENT

    @cached_property
    def bounds(self) -> Array:
        """Each family's first member, and at the end the number of members: (families + 1,)."""
        return np.searchsorted(self.family, np.arange(self.family.max(initial=-1) + 2))

    def with_ancestors(self, members: Array) -> Array:
        """Return the numbers of these `members` and of all their ancestors, in order."""
        is_kept = np.zeros(len(self), bool)
        while len(members):
            is_kept[members] = True
            parents = np.union1d(self.father[members], self.mother[members])
            members = parents[(parents != NO_PARENT) & ~is_kept[parents]]
        return np.flatnonzero(is_kept)

    def take(self, members: Array) -> "Tree":
        """Return these members, who are in order and include all their ancestors. Families keep their numbers."""
        father, mother = (
            np.where(self.is_founder[members], NO_PARENT, np.searchsorted(members, parent[members]))
            for parent in (self.father, self.mother)
        )
        return Tree(father, mother, self.family[members])

    def of_families(self, families: Array) -> tuple["Tree", Array]:
        """Return a tree of these `families`, which may repeat, numbered afresh; and each of its members' old number."""
        sizes = np.diff(self.bounds)[families]
        old = ragged_range(self.bounds[families], sizes)
        shift = np.arange(len(old)) - old
        father, mother = (
            np.where(self.is_founder[old], NO_PARENT, parent[old] + shift) for parent in (self.father, self.mother)
        )
        return Tree(father, mother, np.repeat(np.arange(len(families)), sizes)), old

    def relationship(self, members: Array) -> Array:
        """Return twice the kinship (members, members) of some `members` of one family.

        Each person's row is the mean of their parents' rows, and their own entry is 1 plus their inbreeding.
        """
        first = self.bounds[self.family[members[0]]]
        own = slice(first, members.max() + 1)
        father = self.father[own] - first
        mother = self.mother[own] - first
        matrix = np.eye(len(father))
        for child in np.flatnonzero(~self.is_founder[own]):
            with_earlier = (matrix[father[child], :child] + matrix[mother[child], :child]) / 2
            matrix[child, :child] = matrix[:child, child] = with_earlier
            matrix[child, child] = 1 + matrix[father[child], mother[child]] / 2
        return matrix[np.ix_(members - first, members - first)]


@dataclass(frozen=True)
class Relatives:
    """The families of some rows.

    Attributes
    ----------
    tree
    member : (rows,)
    may_have : (members, 3)
        Marks the numbers of copies of the variant that each member's test allows; all three if they were not typed.
    is_proband : (members,)
    """

    tree: Tree
    member: Array
    may_have: Array
    is_proband: Array

    @classmethod
    def unrelated(cls, family: Array, person: Array) -> "Relatives":
        """Return untyped founders, from each row's `family` and `person`."""
        _, example, member = np.unique(family * (person.max() + 1) + person, return_index=True, return_inverse=True)
        return cls(
            Tree.of_founders(family[example]), member, np.ones((len(example), 3), bool), np.zeros(len(example), bool)
        )

    @property
    def family(self) -> Array:
        """Each row's family."""
        return self.tree.family[self.member]

    def take(self, rows: Array) -> "Relatives":
        """Return these rows. The tree stays whole."""
        return replace(self, member=self.member[rows])

    def renumbered(self, copy: Array | int = 0) -> "Relatives":
        """Keep only the families that have rows. One that is drawn twice has another `copy` (rows,), and is two."""
        _, example, family = np.unique(copy * len(self.tree) + self.family, return_index=True, return_inverse=True)
        tree, old = self.tree.of_families(self.family[example])
        member = self.member - self.tree.bounds[self.family] + tree.bounds[family]
        return Relatives(tree, member, self.may_have[old], self.is_proband[old])
