"""Where a sample's random effects stand among the coefficients. Not from the paper.

The coefficients are theta, then the *loadings*, and then the effects of the groupings that are penalised blocks. The
integrated grouping's effects are ``root @ u``, for a standard normal u, and the loadings are the free entries of that
root. So each is a coefficient of u, and an sd of zero is no boundary.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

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

    @classmethod
    def of(cls, sample: Sample) -> "Layout":
        """Return the layout of a stacked sample."""
        return cls(sample.effects, sample.n_coefficients, sample.n_causes)

    @property
    def integrated(self) -> Effects | None:
        """The grouping that is integrated out, which can only be the last."""
        return self.effects[-1] if self.effects[-1].is_integrated else None

    @cached_property
    def is_loading(self) -> Array:
        """Mark the free entries of the integrated grouping's root, as (causes, terms, dimensions of u)."""
        if self.integrated is None:
            return np.zeros((self.n_causes, 0, 0), bool)
        is_free = self.integrated.is_free
        if self.integrated.is_family:
            return np.tile(is_free, (self.n_causes, 1, 1))
        return np.kron(np.eye(self.n_causes), is_free).reshape(self.n_causes, len(is_free), -1) > 0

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
        for effects in self.effects[: len(self.effects) - (self.integrated is not None)]:
            shape = (self.n_causes, effects.n_groups, len(effects.is_free))
            found.append(first + np.arange(np.prod(shape)).reshape(shape))
            first += found[-1].size
        return found

    @property
    def n_coefficients(self) -> int:
        """The number of all the coefficients."""
        return self.loadings.stop + sum(own.size for own in self.positions)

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
        """Return the loadings to start from."""
        _, term, dimension = np.nonzero(self.is_loading)
        return FIRST_LOADING * (term == dimension % max(self.is_loading.shape[1], 1))

    def with_first(self, term: int, loadings: Array) -> tuple["Layout", Array]:
        """Return the layout and the `loadings` with one of the integrated terms first, so that its sd is a loading."""
        assert self.integrated is not None
        if not term:
            return self, loadings
        n_terms = len(self.integrated.is_free)
        block, order = Block(np.zeros((0, n_terms), int), self.integrated.is_free).with_first(term)
        moved = replace(self.integrated, values=self.integrated.values[:, order], is_free=block.is_free)
        by_cause = [lower_root(root[order])[block.is_free] for root in self.root(loadings)]
        return replace(self, effects=(*self.effects[:-1], moved)), np.concatenate(by_cause)

    def loading_columns(self, rows: Array, cause: Array) -> Array:
        """Return what multiplies each loading times its u, in these `rows` of a `cause`: (loadings, rows)."""
        if self.integrated is None:
            return np.zeros((0, len(rows)))
        of_cause, term, _ = np.nonzero(self.is_loading)
        return self.integrated.values[rows].T[term] * (cause == of_cause[:, None])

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
        return sparse.csr_array(entries, shape=(len(rows), self.n_coefficients - self.loadings.stop))
