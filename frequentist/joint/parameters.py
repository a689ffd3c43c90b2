"""The parameters, by name and as the vector theta."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, Span
from frequentist.joint.visits import Visits


@dataclass(frozen=True)
class Parameters:
    """All that is estimated but the baseline hazards.

    Attributes
    ----------
    beta : (fixed,)
        Every marker's coefficients, end to end.
    gamma, alpha : (causes, covariates), (causes, associations)
    root : (effects, effects)
        L. Its diagonal may have either sign, so that a variance of zero is no boundary.
    phi : (ancillary,)
        Every family's own parameters, end to end.
    """

    beta: Array
    gamma: Array
    alpha: Array
    root: Array
    phi: Array


@dataclass(frozen=True)
class MarkerSpans:
    """One marker's share of beta, of the effects and of phi."""

    beta: Span
    effects: Span
    phi: Span


def _end_to_end(sizes: Sequence[int]) -> list[Span]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends)]


def within(block: Span, share: Span) -> Span:
    """Return where a `share` of one `block` lies in theta."""
    return slice(block.start + share.start, block.start + share.stop)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each block of `Parameters` lies in theta. Saved results depend on this order.

    Gamma and alpha are there cause by cause, and the root as its free entries, row by row.

    Attributes
    ----------
    is_correlated : (effects,)
        An effect that is not marked is independent of all the others.
    """

    beta: Span
    gamma: Span
    alpha: Span
    root: Span
    phi: Span
    markers: tuple[MarkerSpans, ...]
    n_causes: int
    is_correlated: Array

    @classmethod
    def of(
        cls, markers: Sequence[Visits], is_correlated: Array, *, causes: int, covariates: int, associations: int
    ) -> "Layout":
        """Lay the blocks end to end."""
        betas = _end_to_end([visits.fixed.shape[1] for visits in markers])
        effects = _end_to_end([visits.random.shape[1] for visits in markers])
        phis = _end_to_end([len(visits.family.ancillary) for visits in markers])
        n_free = int(_is_free(is_correlated).sum())
        sizes = [betas[-1].stop, causes * covariates, causes * associations, n_free, phis[-1].stop]
        beta, gamma, alpha, root, phi = _end_to_end(sizes)
        spans = tuple(MarkerSpans(*own) for own in zip(betas, effects, phis))
        return cls(beta, gamma, alpha, root, phi, spans, causes, is_correlated)

    @property
    def size(self) -> int:
        """The length of theta."""
        return self.phi.stop

    @property
    def n_effects(self) -> int:
        """The number of effects that each subject has, over all markers."""
        return len(self.is_correlated)

    @cached_property
    def root_entries(self) -> tuple[Array, Array]:
        """The row and the column of each free entry of the root."""
        rows, columns = np.nonzero(_is_free(self.is_correlated))
        return rows, columns

    def places(self, block: Span) -> Array:
        """Return the places in theta of gamma or of alpha, as (causes, terms)."""
        return np.arange(block.start, block.stop).reshape(self.n_causes, -1)

    def pack(self, parameters: Parameters) -> Array:
        """Return theta."""
        hazard = [parameters.gamma.ravel(), parameters.alpha.ravel()]
        return np.concatenate([parameters.beta, *hazard, parameters.root[self.root_entries], parameters.phi])

    def unpack(self, theta: Array) -> Parameters:
        """Return the blocks of theta. Any leading axes of draws are kept in each."""
        root = np.zeros((*theta.shape[:-1], self.n_effects, self.n_effects))
        root[..., *self.root_entries] = theta[..., self.root]
        return Parameters(
            beta=theta[..., self.beta],
            gamma=theta[..., self.places(self.gamma)],
            alpha=theta[..., self.places(self.alpha)],
            root=root,
            phi=theta[..., self.phi],
        )


def _is_free(is_correlated: Array) -> Array:
    """Mark the entries of L that may differ from zero. A Cholesky factor keeps the zeros of an independent effect."""
    return np.tril(np.outer(is_correlated, is_correlated)) | np.eye(len(is_correlated), dtype=bool)
