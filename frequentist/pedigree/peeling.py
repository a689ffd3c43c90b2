"""Summing one locus's genotypes out of whole pedigrees (Elston and Stewart, 1971; Cannings and others, 1978).

A genotype g is a number of copies of the variant: 0, 1 or 2. With each member's own term t_i(g), a family has

    L = sum over all genotypes of  prod_i exp{t_i(g_i)}  prod over children of  P(g_child | g_father, g_mother)

Members are summed out one at a time. Each has a *table* over their own genotype and those of their *separator*: the
members, not yet summed out, whom they are then linked to. Summing the table over their own genotype gives a *message*,
which joins the table of the first of those to be summed out. A separator has at most two members unless there is a
loop. All the tables that are equally far from the end make one *stage*, and are worked together.

Most members *descend*: only their own transmission links them to anyone else. A posterior's gradient is several times
as quick if their table is over their own genotype alone, and Mendel's rules give their message from that directly.

Everything is a logarithm. The last axis of the terms is one of *nodes*, which are values of a family's effect.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, Span, group_sum, ragged_range
from frequentist.pedigree.tree import NO_PARENT, Tree

# Stands for the log of zero, which would give no derivative.
IMPOSSIBLE = -1e4
# The most members in a separator. A table then has 3^9 entries.
WIDEST = 8
# An entry with a smaller chance adds nothing to a covariance.
NEGLIGIBLE_CHANCE = 1e-10
# The kinds of couple, by the father's and the mother's genotypes. In the first three, the child's genotype is that
# number.
COUPLES = np.array([[0, 3, 1], [3, 5, 4], [1, 4, 2]])


class TooManyLoops(ValueError):
    """The genotypes of these `members` of a tree would have to be summed over together, and are too many."""

    def __init__(self, members: Array) -> None:
        super().__init__(members)
        self.members = members


def _log_transmission() -> Array:
    """Return log P(child | father, mother) by Mendel's rules, as (child, father, mother)."""
    father, mother = np.indices((3, 3)) / 2
    chances = np.array([(1 - father) * (1 - mother), father + mother - 2 * father * mother, father * mother])
    return np.where(chances > 0, np.log(np.maximum(chances, 1e-300)), IMPOSSIBLE)


def log_hardy_weinberg(frequency: float) -> Array:
    """Return the log chance of each genotype in a founder, (3,)."""
    return np.log([(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2])


@lru_cache(maxsize=4096)
def _elimination(parents: tuple[tuple[int, int], ...]) -> tuple[Array, Array, Array]:
    """Return the order in which one family's members are summed out, from each one's two `parents`.

    That is each one's turn (members,), their separator in order of turn (members, `WIDEST`), and their stage, counted
    back from the last. Whoever has the fewest links goes next; among equals, whoever has waited for the fewest stages.
    """
    links: list[set[int]] = [set() for _ in parents]
    for child, pair in enumerate(parents):
        for member in (child, *pair) if pair[0] >= 0 else ():
            links[member] |= {child, *pair} - {member}
    waited = [0] * len(parents)

    def priority(member: int) -> tuple[int, int, int]:
        return max(len(links[member]), 2), waited[member], -member

    queue = sorted(map(priority, range(len(parents))))
    turn: dict[int, int] = {}
    while queue:
        entry = heapq.heappop(queue)
        member = -entry[2]
        if member in turn or entry != priority(member):
            continue
        if len(links[member]) > WIDEST:
            raise TooManyLoops(np.array([member, *links[member]]))
        turn[member] = len(turn)
        for other in links[member]:
            links[other] = (links[other] | links[member]) - {member, other}
            waited[other] = max(waited[other], waited[member] + 1)
            heapq.heappush(queue, priority(other))

    separator = np.full((len(parents), WIDEST), NO_PARENT)
    stage = np.zeros(len(parents), int)
    for member in reversed(turn):
        own = sorted(links[member], key=turn.__getitem__)
        separator[member, : len(own)] = own
        stage[member] = stage[own[0]] + 1 if own else 0
    return np.array([turn[member] for member in range(len(parents))]), separator, stage


def _eliminations(tree: Tree) -> tuple[Array, Array, Array]:
    """Return `_elimination` for all the families together."""
    found = []
    parents = np.column_stack([tree.father, tree.mother])
    for first, end in pairwise(np.unique(tree.bounds).tolist()):
        own = np.maximum(parents[first:end] - first, NO_PARENT)
        try:
            turn, separator, stage = _elimination(tuple(map(tuple, own.tolist())))
        except TooManyLoops as error:
            raise TooManyLoops(first + error.members) from None
        found.append((turn, np.where(separator == NO_PARENT, NO_PARENT, first + separator), stage))
    turn, separator, stage = (np.concatenate(parts) for parts in zip(*found))
    return turn, separator, stage


@dataclass(frozen=True)
class Stage:
    """Tables that are worked together. Their *entries* run by the own genotype, and then by the message.

    Attributes
    ----------
    own : (entries,)
        The place of each entry's own term, among terms that run by genotype and then by member.
    transmission : (entries,)
        The sum of the log P(child | parents) that are in each.
    source, target : (links,)
        Each message of the stage before, and an entry that it is added to. They run in threes, by the own genotype.
    sibship, n_sibships : (members who descend,), ()
        Their tables are at the end. Siblings' messages are added up, and run by `COUPLES` and then by sibship.
    """

    own: Array
    transmission: Array
    source: Array
    target: Array
    sibship: Array
    n_sibships: Array

    @cached_property
    def links(self) -> sparse.csr_array:
        """The same links, as (entries, messages of the stage before)."""
        shape = (len(self.own), self.source.max(initial=-1) + 1)
        return sparse.csr_array((np.ones(len(self.source)), (self.target, self.source)), shape=shape)


class _Tables:
    """Where each member's table stands in its stage. Only `with_descents` does any member descend."""

    def __init__(self, tree: Tree, with_descents: bool) -> None:
        self.turn, separator, self.stage = _eliminations(tree)
        width = (separator != NO_PARENT).sum(axis=1)
        self.scope = np.column_stack([np.arange(len(tree)), separator[:, : max(width.max(), 2)]])
        parents = np.column_stack([tree.father, tree.mother])
        self.descends = with_descents & (width == 2) & (np.sort(separator[:, :2]) == np.sort(parents)).all(axis=1)
        self.descends[separator[width > 1, 0]] = False
        # A parent who is summed out before their child holds that child's transmission too.
        self.descends[parents[~tree.is_founder[:, None] & (self.turn[parents] < self.turn[:, None])]] = False

        children = np.flatnonzero(~tree.is_founder & ~self.descends)
        trios = np.column_stack([children, parents[children]])
        holders = trios[np.arange(len(trios)), self.turn[trios].argmin(axis=1)]
        # (2, transmissions): each child, and the member whose table has their transmission.
        self.transmissions = np.array([children, holders])

        self.n_messages = np.where(self.descends, 1, 3**width)
        self.messages_in_stage = np.bincount(self.stage, self.n_messages).astype(int)
        order = np.lexsort([self.descends, self.stage])
        self.first_message = np.empty(len(tree), int)
        self.first_message[order] = np.cumsum(self.n_messages[order]) - self.n_messages[order]
        self.first_message -= (np.cumsum(self.messages_in_stage) - self.messages_in_stage)[self.stage]

    def sibships(self, number: int) -> tuple[Array, Array]:
        """Return the first member of each sibship that descends in a stage, and the sibship of each who does."""
        members = np.flatnonzero(self.descends & (self.stage == number))
        couple = self.scope[members, 1] * len(self.stage) + self.scope[members, 2]
        _, first, sibship = np.unique(couple, return_index=True, return_inverse=True)
        return members[first], sibship

    def entries(self, owners: Array) -> tuple[Array, Array, Array]:
        """List the entries of these `owners`' tables: each one's owner's place, and its numbers in table and stage.

        In base 3, the number in the table has the genotypes of the owner and then of the separator, from the last
        digit.
        """
        place = np.repeat(np.arange(len(owners)), 3 * self.n_messages[owners])
        in_table = ragged_range(np.zeros(len(owners), int), 3 * self.n_messages[owners])
        owner = owners[place]
        in_stage = in_table % 3 * self.messages_in_stage[self.stage[owner]] + self.first_message[owner] + in_table // 3
        return place, in_table, in_stage

    def genotypes(self, members: Array, owners: Array, place: Array, in_table: Array) -> Array:
        """Return the genotypes, in those `entries`, of a member of each owner's table."""
        digit = (self.scope[owners] == members[:, None]).argmax(axis=1)
        return in_table // 3 ** digit[place] % 3


def _stage(tree: Tree, tables: _Tables, number: int) -> Stage:
    members = np.flatnonzero(tables.stage == number)
    place, in_table, in_stage = tables.entries(members)
    own = np.empty(len(in_stage), int)
    own[in_stage] = in_table % 3 * len(tree) + members[place]

    children, holders = tables.transmissions[:, tables.stage[tables.transmissions[1]] == number]
    place, in_table, in_stage = tables.entries(holders)
    trios = (children, tree.father[children], tree.mother[children])
    child, father, mother = (tables.genotypes(one, holders, place, in_table) for one in trios)
    transmission = np.bincount(in_stage, _log_transmission()[child, father, mother], len(own)).astype(float)

    summed = np.flatnonzero((tables.stage == number + 1) & ~tables.descends)
    eldest, _ = tables.sibships(number + 1)
    senders = np.concatenate([summed, eldest])
    first_message = np.concatenate(
        [tables.first_message[summed], tables.n_messages[summed].sum() + np.arange(len(eldest))]
    )
    receivers = tables.scope[senders, 1]
    place, in_table, target = tables.entries(receivers)
    separator = [
        (linked != NO_PARENT)[place] * tables.genotypes(linked, receivers, place, in_table)
        for linked in tables.scope[senders, 1:].T
    ]
    of_sums = sum(3**digit * genotype for digit, genotype in enumerate(separator))
    of_descents = COUPLES[separator[0], separator[1]] * len(eldest)
    source = first_message[place] + np.where(tables.descends[senders][place], of_descents, of_sums)
    own_eldest, sibship = tables.sibships(number)
    return Stage(own, transmission, source, target, sibship, np.array(len(own_eldest)))


@dataclass(frozen=True)
class Peeling:
    """The `stages` of a tree, in order; and the `family` of each of the last stage's messages."""

    stages: tuple[Stage, ...]
    family: Array

    @classmethod
    def of(cls, tree: Tree, *, with_descents: bool = False) -> "Peeling":
        """Plan the sums of a tree, or raise `TooManyLoops`. `peel` cannot follow a plan `with_descents`."""
        tables = _Tables(tree, with_descents)
        stages = tuple(_stage(tree, tables, number) for number in range(tables.stage.max(), -1, -1))
        return cls(stages, tree.family[tables.stage == 0])

    def peel(self, terms: Array, n_families: int) -> "Peeled":
        """Sum the genotypes out, given the members' `terms` (3, members, nodes), which include a founder's prior."""
        flat = terms.reshape(-1, terms.shape[2])
        messages = flat[:0]
        given_separator = []
        for stage in self.stages:
            table = stage.links @ messages
            table += flat[stage.own]
            table += stage.transmission[:, None]
            table = table.reshape(3, -1, terms.shape[2])
            peak = table.max(axis=0)
            table -= peak
            np.exp(table, out=table)
            total = table.sum(axis=0)
            table /= total
            messages = peak + np.log(total)
            given_separator.append(table)
        return Peeled(self.stages, group_sum(messages, self.family, n_families), given_separator, terms.shape[1])


@dataclass(frozen=True)
class Peeled:
    """The law of the genotypes given the data.

    Attributes
    ----------
    stages
    log_likelihood : (families, nodes)
    given_separator
        For each stage, the chance of each own genotype given the separator's: (3, messages, nodes).
    n_members
    """

    stages: tuple[Stage, ...]
    log_likelihood: Array
    given_separator: list[Array]
    n_members: int

    def _of_entries(self, given_separator: list[Array]) -> list[Array]:
        """Return each stage's chances of its entries (entries, nodes), working back from the last."""
        found = []
        of_messages = np.ones(given_separator[-1].shape[1:])
        for stage, given in zip(self.stages[::-1], given_separator[::-1]):
            found.append((given * of_messages).reshape(-1, given.shape[2]))
            of_messages = stage.links.T @ found[-1]
        return found[::-1]

    def _of_members(self, given_separator: list[Array]) -> Array:
        by_stage = zip(self._of_entries(given_separator), self.stages)
        total = np.sum([group_sum(own, stage.own, 3 * self.n_members) for own, stage in by_stage], axis=0)
        return total.reshape(3, self.n_members, -1)

    def chances(self) -> Array:
        """Return each member's chance of each genotype, as (3, members, nodes)."""
        return self._of_members(self.given_separator)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw all the genotypes together, and return marks like `chances`."""
        drawn = [(given.cumsum(axis=0)[:2] < rng.random(given.shape[1:])).sum(axis=0) for given in self.given_separator]
        return self._of_members([1.0 * (own == np.arange(3)[:, None, None]) for own in drawn])

    def covariance(self, functions: sparse.csr_array, nodes: Span) -> sparse.csr_array:
        """Return the covariance of some `functions` (3 * members * `nodes`, functions) of single genotypes.

        The nodes are worked together as if they were independent copies of the families. Let R be the functions' mean
        given an entry, over the members whose messages reach it. Drawing the members from the last back, each one's
        genotype moves R from its mean given the separator, and those moves are uncorrelated.
        """
        given_separator = [given[:, :, nodes] for given in self.given_separator]
        n_nodes = given_separator[0].shape[2]
        means = functions[:0]
        moves = []
        for stage, given, chances in zip(self.stages, given_separator, self._of_entries(given_separator)):
            likely = np.flatnonzero(chances > NEGLIGIBLE_CHANCE)
            entry, node = np.divmod(likely, n_nodes)
            message = likely % given[0].size
            links = stage.links[entry]
            at_nodes = (links.data, n_nodes * links.indices + node.repeat(np.diff(links.indptr)), links.indptr)
            of_entries = functions[n_nodes * stage.own[entry] + node]
            of_entries += sparse.csr_array(at_nodes, shape=(len(likely), means.shape[0])) @ means
            to_means = (given.ravel()[likely], (message, np.arange(len(likely))))
            means = sparse.csr_array(to_means, shape=(given[0].size, len(likely))) @ of_entries
            moves.append(sparse.diags_array(np.sqrt(chances.ravel()[likely])) @ (of_entries - means[message]))
        every_move = sparse.csr_array(sparse.vstack(moves, format="csr"))
        return sparse.csr_array(every_move.T) @ every_move
