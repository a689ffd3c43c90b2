"""The terms of a joint model that span several columns: penalised ones, and coefficients that change with time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.parameters import Layout
from frequentist.penalised import Block, first_sizes

Coefficients: TypeAlias = Literal["beta", "gamma", "alpha"]


@dataclass(frozen=True, eq=False)
class PenalisedTerm:
    """A smooth's curved columns, or the effects of some groups.

    Attributes
    ----------
    among, owner
        The coefficients that it is among; and the number of its marker for beta, or else of its cause.
    block
        Its positions count from the first of the owner's own coefficients, so that they outlast a change of layout.
    sizes
        Those at which the likelihood is penalised.
    is_of_groups
        Whether it holds groups' effects.
    """

    among: Coefficients
    owner: int
    block: Block
    sizes: Array
    is_of_groups: bool = False

    @classmethod
    def of(cls, among: Coefficients, owner: int, block: Block, *, is_of_groups: bool = False) -> "PenalisedTerm":
        """Return the term at the sizes that a fit starts from."""
        return cls(among, owner, block, first_sizes([block]), is_of_groups)

    def in_theta(self, layout: Layout) -> Block:
        """Return its block, with positions in theta."""
        if self.among == "beta":
            first = layout.markers[self.owner].beta.start
        else:
            first = layout.places(getattr(layout, self.among))[self.owner, 0]
        return replace(self.block, positions=first + self.block.positions)


def at_sizes(terms: Sequence[PenalisedTerm], sizes: Array) -> tuple[PenalisedTerm, ...]:
    """Return the `terms` at these `sizes`, which are all of theirs end to end."""
    ends = np.cumsum([len(term.sizes) for term in terms], dtype=int)
    return tuple(replace(term, sizes=own) for term, own in zip(terms, np.split(sizes, ends[:-1])))


@dataclass(frozen=True, eq=False)
class TimeVaryingTerm:
    """Consecutive `columns` of covariates or of associations, each of which is multiplied by a function of time.

    The functions are ``basis(times) * weights``. The first is 1, and the second is a steady trend.
    """

    columns: range
    basis: Callable[[Array], Array]
    weights: Array | float = 1.0

    def at(self, times: Array) -> Array:
        """Return the functions at `times` of any shape, as (*times.shape, columns)."""
        if not times.size:
            return np.zeros((*times.shape, len(self.columns)))
        distinct, place = np.unique(times, return_inverse=True)
        return (self.basis(distinct) * self.weights)[place.reshape(times.shape)]
