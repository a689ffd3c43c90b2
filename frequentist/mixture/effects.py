"""Where a sample's random effects stand among the coefficients. Not from the paper.

The coefficients are theta, the *loadings*, the effects of the groupings that are penalised blocks, and the parameters
of any model for membership. The integrated grouping's effects are ``root @ u``, for a standard normal u, and the
loadings are the free entries of that root. So each is a coefficient of u, and an sd of zero is no boundary. If two
nested groupings are integrated, the outer one's terms and dimensions come first in that root.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from frequentist.arrays import Array, Span
from frequentist.mixture.sample import Effects, Sample
from frequentist.penalised import Block, lower_root

FIRST_LOADING = 0.5


@dataclass(frozen=True)
class Layout:
    """The places of the random effects of a sample with `n_fixed` coefficients in theta, over its `n_causes`."""

    effects: tuple[Effects, ...]
    n_fixed: int
    n_causes: int
    n_membership: int = 0

    @classmethod
    def of(cls, sample: Sample) -> "Layout":
        """Return the layout of a stacked sample."""
        n_membership = 0 if sample.membership_model is None else sample.membership_model.n_parameters
        return cls(sample.effects, sample.n_coefficients, sample.n_causes, n_membership)

    @property
    def integrated(self) -> tuple[Effects, ...]:
        """The groupings that are integrated out, which can only be the last one or two."""
        return tuple(own for own in self.effects if own.is_integrated)

    def is_in_root(self, effects: Effects) -> Array:
        """Mark the free entries of one grouping's root, as (causes, terms, dimensions)."""
        if effects.is_family and effects.is_integrated:
            return np.tile(effects.is_free, (self.n_causes, 1, 1))
        return np.kron(np.eye(self.n_causes), effects.is_free).reshape(self.n_causes, len(effects.is_free), -1) > 0

    @cached_property
    def is_loading(self) -> Array:
        """Mark the free entries of the integrated groupings' root, as (causes, terms, dimensions of u)."""
        if not self.integrated:
            return np.zeros((self.n_causes, 0, 0), bool)
        return np.array([linalg.block_diag(*of_cause) for of_cause in zip(*map(self.is_in_root, self.integrated))])

    @cached_property
    def spans(self) -> list[tuple[Span, Span]]:
        """Each integrated grouping's terms and dimensions in that root."""
        ends = np.cumsum([(0, 0), *(self.is_in_root(own).shape[1:] for own in self.integrated)], axis=0).tolist()
        return [(slice(first[0], last[0]), slice(first[1], last[1])) for first, last in pairwise(ends)]

    def values(self, rows: Array) -> Array:
        """Return the values (rows, terms) of the integrated terms."""
        return np.hstack([np.zeros((len(rows), 0)), *(own.values[rows] for own in self.integrated)])

    @property
    def has_kinship(self) -> bool:
        """Whether the last grouping is of people, with effects that are correlated by kinship."""
        return any(own.is_kinship for own in self.effects)

    @property
    def n_dimensions(self) -> int:
        """The length of u."""
        return self.is_loading.shape[2]

    @property
    def loadings(self) -> Span:
        """The places of the loadings."""
        return slice(self.n_fixed, self.n_fixed + int(self.is_loading.sum()))

    @cached_property
    def positions(self) -> list[Array]:
        """The places of each other grouping's effects, as (causes, groups, terms)."""
        found = []
        first = self.loadings.stop
        for effects in self.effects[: len(self.effects) - len(self.integrated)]:
            shape = (self.n_causes, effects.n_groups, len(effects.is_free))
            found.append(first + np.arange(np.prod(shape)).reshape(shape))
            first += found[-1].size
        return found

    @property
    def of_blocks(self) -> Span:
        """The places of all those effects."""
        return slice(self.loadings.stop, self.loadings.stop + sum(own.size for own in self.positions))

    @property
    def membership(self) -> Span:
        """The places of the membership's parameters."""
        return slice(self.of_blocks.stop, self.of_blocks.stop + self.n_membership)

    @property
    def n_coefficients(self) -> int:
        """The number of all the coefficients."""
        return self.membership.stop

    def split(self, coefficients: Array) -> list[Array]:
        """Return theta, the loadings, the blocks' effects and the membership's parameters, from the last axis."""
        return np.split(coefficients, [self.n_fixed, self.loadings.stop, self.of_blocks.stop], axis=-1)

    @cached_property
    def blocks(self) -> list[Block]:
        """A block for each of those groupings and each cause."""
        return [
            Block(own, effects.is_free) for effects, of_causes in zip(self.effects, self.positions) for own in of_causes
        ]

    def root(self, loadings: Array) -> Array:
        """Return the root (..., causes, terms, dimensions) that has these `loadings` (..., loadings)."""
        root = np.zeros((*loadings.shape[:-1], *self.is_loading.shape))
        root[..., self.is_loading] = loadings
        return root

    def first_loadings(self) -> Array:
        """Return the loadings to start from, which are each term's last: those of uncorrelated terms."""
        is_last = self.is_loading & (self.is_loading.cumsum(axis=2) == self.is_loading.sum(axis=2, keepdims=True))
        return FIRST_LOADING * is_last[self.is_loading]

    def with_first(self, cause: int, term: int, loadings: Array) -> tuple["Layout", Array, int]:
        """Put an integrated `term` first in its grouping, so that its sd on a `cause` is a loading.

        Return the layout, the `loadings`, and the number of that one.
        """
        number = next(number for number, (terms, _) in enumerate(self.spans) if term < terms.stop)
        terms, dimensions = self.spans[number]
        layout = self
        if term > terms.start:
            own = self.integrated[number]
            block, order = Block(np.zeros((0, len(own.is_free)), int), own.is_free).with_first(term - terms.start)
            moved = replace(own, values=own.values[:, order], is_free=block.is_free)
            layout = replace(self, effects=tuple(moved if other is own else other for other in self.effects))
            root = self.root(loadings)
            own_root = root[:, terms, dimensions]
            by_cause = [lower_root(of_cause[order])[block.is_free] for of_cause in own_root]
            own_root[:] = 0.0
            own_root[layout.is_in_root(moved)] = np.concatenate(by_cause)
            loadings = root[layout.is_loading]
        return layout, loadings, int(layout.is_loading[:cause].sum() + layout.is_loading[cause, : terms.start].sum())

    def loading_columns(self, rows: Array, cause: Array) -> Array:
        """Return what multiplies each loading times its u, in these `rows` of a `cause`: (loadings, rows)."""
        of_cause, term, _ = np.nonzero(self.is_loading)
        return self.values(rows).T[term] * (cause == of_cause[:, None])

    def block_columns(self, rows: Array, cause: Array) -> sparse.csr_array:
        """Return the design of the blocks' effects in those rows, as (rows, effects)."""
        places = [own[cause, effects.group[rows]] for effects, own in zip(self.effects, self.positions)]
        values = [effects.values[rows] for effects in self.effects[: len(places)]]
        none = np.zeros((len(rows), 0), int)
        columns = np.hstack([none, *places]) - self.loadings.stop
        entries = (
            np.hstack([1.0 * none, *values]).ravel(),
            columns.ravel(),
            columns.shape[1] * np.arange(len(rows) + 1),
        )
        return sparse.csr_array(entries, shape=(len(rows), self.of_blocks.stop - self.of_blocks.start))
