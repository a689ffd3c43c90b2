"""The random effects in a prediction: a group's own where a row names it, and otherwise averaged out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesclust.data.formula.groupings import NO_GROUP
from bayesclust.mixture.data.encoding import Covariates
from bayesclust.mixture.data.hierarchy import Hierarchy
from frequentist.arrays import Array
from frequentist.numerics.quadrature import normal_grid_for, product_rule, sobol_normal

# The spacing of the nodes on the predictor's scale, in units of the errors' spread, and their reach in sds: for one
# dimension, and for two. With more dimensions there are `SOBOL_NODES`.
RULES = {1: (0.45, 5.6), 2: (0.8, 4.4)}
SOBOL_NODES = 256
ROUGH_SOBOL_NODES = 16


@dataclass(frozen=True)
class RowEffects:
    """What the random effects add to some rows' predictors: ``shift + loadings @ node``, with the nodes' `weights`.

    The rows have two axes, such as paths and their pieces, and an axis along which nothing changes may have length 1.

    Attributes
    ----------
    shift, loadings : (causes, draws, rows, pieces), (causes, draws, rows, pieces, dimensions)
    nodes, weights : (nodes, dimensions), (draws, nodes)
    """

    shift: Array
    loadings: Array
    nodes: Array
    weights: Array

    def at_estimate(self) -> "RowEffects":
        """Return the effects at the first draw alone."""
        return RowEffects(self.shift[:, :1], self.loadings[:, :1], self.nodes, self.weights[:1])

    def each(self) -> Iterator[tuple[Array, Array]]:
        """Yield the effects at each node with its weight (draws,), so that memory does not grow with the nodes."""
        return ((self.shift + self.loadings @ node, weight) for node, weight in zip(self.nodes, self.weights.T))


@dataclass(frozen=True)
class EffectLaws:
    """The laws of a result's random effects, at some of its draws.

    Attributes
    ----------
    hierarchy
    roots
        For each grouping, (draws, causes, terms, dimensions): it takes a standard vector to the solver's effects.
    in_groups
        Takes a grouping's number, and some of its groups or `NEW_GROUP`, to their effects (draws, causes, groups,
        terms).
    spread
        That of the narrowest error law.
    grid
        The nodes and the weights (draws, nodes) of the innermost grouping's first dimension, if a posterior has those.
    is_rough
        Whether a few nodes will do, as they will for a standard error.
    """

    hierarchy: Hierarchy
    roots: Sequence[Array]
    in_groups: Callable[[int, Array], Array]
    spread: float
    grid: tuple[Array, Array] | None = None
    is_rough: bool = False

    def at(self, covariates: Covariates, piece: Array) -> RowEffects:
        """Return the effects on the rows numbered `piece` (rows, pieces)."""
        shift = np.zeros((1, 1, 1, 1))
        by_grouping = []
        for number, (grouping, root) in enumerate(zip(self.hierarchy.groupings, self.roots)):
            values = (
                covariates.slopes[grouping.name][piece] if grouping.name in covariates.slopes else np.ones((1, 1, 1))
            )
            if grouping.name in covariates.groups:
                group = covariates.groups[grouping.name][piece]
                named, place = np.unique(group, return_inverse=True)
                is_named = named != NO_GROUP
                if is_named.any():
                    own = np.zeros((*root.shape[:2], len(named), root.shape[2]))
                    own[:, :, is_named] = self.in_groups(number, named[is_named])
                    shift = shift + (own[:, :, place.reshape(piece.shape)] * values).sum(axis=-1).swapaxes(0, 1)
                values = values * (group == NO_GROUP)[:, :, None]
            if (values == values[:, :1]).all():
                values = values[:, :1]
            by_grouping.append(np.einsum("rpt,dctk->cdrpk", values, root if values.any() else root[..., :0]))
        shape = np.broadcast_shapes(*(own.shape[:-1] for own in by_grouping))
        by_grouping = [np.broadcast_to(own, (*shape, own.shape[-1])) for own in by_grouping]
        if self.grid is None or not by_grouping[-1].shape[-1]:
            return RowEffects(shift, *self._normal_rule(np.concatenate(by_grouping, axis=-1)))

        on_grid, others = np.split(by_grouping[-1], [1], axis=-1)
        loadings, nodes, weights = self._normal_rule(np.concatenate([*by_grouping[:-1], others], axis=-1))
        first_nodes, first_weights = self.grid
        return RowEffects(
            shift,
            np.concatenate([on_grid, loadings], axis=-1),
            np.column_stack([first_nodes.repeat(len(nodes)), np.tile(nodes, (len(first_nodes), 1))]),
            np.kron(first_weights, weights),
        )

    def _normal_rule(self, loadings: Array) -> tuple[Array, Array, Array]:
        """Return the fewest loadings that give these normal effects, with nodes and weights (1, nodes) for them."""
        n_causes, _, _, n_pieces, n_dimensions = loadings.shape
        if n_pieces == 1 and n_dimensions > n_causes:
            covariance = np.einsum("adrpk,bdrpk->drpab", loadings, loadings)
            loadings = np.moveaxis(np.linalg.cholesky(np.nan_to_num(covariance) + 1e-14 * np.eye(n_causes)), 3, 0)
            n_dimensions = n_causes
        if not n_dimensions:
            return loadings, np.zeros((1, 0)), np.ones((1, 1))
        if n_dimensions not in RULES:
            nodes, weights = sobol_normal(ROUGH_SOBOL_NODES if self.is_rough else SOBOL_NODES, np.ones(n_dimensions))
            return loadings, nodes, weights[None]
        spacing, reach = RULES[n_dimensions]
        spacing *= 1 + self.is_rough
        sds = np.nanquantile(np.abs(loadings).max(axis=(0, 2, 3)), 0.9, axis=0)
        nodes, weights = product_rule([normal_grid_for(sd, spacing * self.spread, reach) for sd in sds])
        return loadings, nodes, weights[None]


@dataclass(frozen=True)
class KnownEffects:
    """Effects that are stated for each path: its `shift` is (causes, draws, paths)."""

    shift: Array

    def at(self, covariates: Covariates, piece: Array) -> RowEffects:
        """Return the effects on all the paths."""
        return replace(NO_EFFECTS, shift=self.shift[..., None])


NO_EFFECTS = RowEffects(np.zeros((1, 1, 1, 1)), np.zeros((1, 1, 1, 1, 0)), np.zeros((1, 0)), np.ones((1, 1)))
