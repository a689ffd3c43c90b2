"""Each group's own effects in a plain fit, as delta-method draws.

A block's effects are parameters. An integrated group's are ``root @ E(u | outcomes)``, which moves with the parameters,
and has a variance of its own besides. So does the effect of a new group. Those variances take further directions, one
for each dimension of each grouping, which all the groups share.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesclust.data.formula.groupings import NEW_GROUP
from bayesclust.mixture.fit.hierarchy import Solved
from bayesclust.results.quantity import DELTA_STEP, Draws
from frequentist.arrays import Array
from frequentist.survival.baseline_noise import LevelErrors


def _root(covariances: Array) -> Array:
    return np.linalg.cholesky(covariances + 1e-14 * np.eye(covariances.shape[1]))


@dataclass(frozen=True)
class OwnEffects:
    """The groups' effects in a fit.

    Attributes
    ----------
    solved, fit_draws
    root, of_levels
        The fit's directions in all the coefficients, and H's moves along them.
    roots
        Each grouping's root at the `fit_draws`, as `EffectLaws` has them.
    unexplained
        For each grouping, (causes, terms): by how much each variance's mean over its profile exceeds its estimate.
    """

    solved: Solved
    fit_draws: Draws
    root: Array
    of_levels: LevelErrors
    roots: list[Array]
    unexplained: list[Array]

    @cached_property
    def _first_direction(self) -> list[int]:
        """The draw at which each grouping's further directions start, and at the end the number of draws."""
        counts = [root.shape[3] + root.shape[2] for root in self.roots]
        return np.cumsum([len(self.fit_draws), *counts]).tolist()

    def padded(self, values: Array, *, is_step: bool = False) -> Array:
        """Return draws, or steps (directions, ...), with the further directions, in which they do not move."""
        count = self._first_direction[-1] - len(self.fit_draws)
        return np.concatenate([values, np.zeros((count, *values.shape[1:])) + (0.0 if is_step else values[0])])

    @cached_property
    def draws(self) -> Draws:
        """The fit's draws, with the further directions."""
        return replace(self.fit_draws, arrays={name: self.padded(own) for name, own in self.fit_draws.arrays.items()})

    def _along_outer(self, grouping: int, groups: Array) -> Array:
        """Return how these groups' u move along an integrated outer grouping's further directions."""
        number = grouping - len(self.solved.layout.positions)
        with_outer = self.solved.group_effects[number].with_outer[groups]
        if not number:
            return with_outer
        parent = self.solved.encoding.hierarchy.parents[grouping, grouping - 1][groups]
        outer_root = _root(self.solved.group_effects[0].covariance[parent])
        return np.linalg.solve(outer_root, with_outer.swapaxes(1, 2)).swapaxes(1, 2)

    def in_groups(self, grouping: int, groups: Array) -> Array:
        """Return the effects (draws, causes, groups, terms) of some `groups`, among which may be `NEW_GROUP`."""
        layout = self.solved.layout
        root = self.roots[grouping]
        n_dimensions = root.shape[3]
        is_new = groups == NEW_GROUP
        known = np.maximum(groups, 0)
        # (groups, dimensions, dimensions): a root of the covariance of u that the parameters leave.
        left = is_new[:, None, None] * np.eye(n_dimensions)
        if grouping < len(layout.positions):
            effects = self.fit_draws["effects"][:, layout.positions[grouping][:, known] - layout.loadings.stop]
        else:
            found = self.solved.group_effects[grouping - len(layout.positions)]
            entries = (known[:, None] * n_dimensions + np.arange(n_dimensions)).ravel()
            moves = found.slopes.along(entries, self.root, self.of_levels.moves).reshape(len(self.root), len(known), -1)
            standard = found.mean[known] + DELTA_STEP * np.concatenate([np.zeros((1, *moves.shape[1:])), moves])
            effects = np.einsum("dctk,dgk->dcgt", root, standard)
            along_outer = self._along_outer(grouping, known) * ~is_new[:, None, None]
            given_outer = found.covariance[known] - along_outer @ along_outer.swapaxes(1, 2)
            left[~is_new] = _root(given_outer[~is_new])
        effects = self.padded(np.where(is_new[:, None], 0.0, effects))
        if grouping > len(layout.positions):
            of_outer = self._first_direction[grouping - 1] + np.arange(along_outer.shape[2])
            effects[of_outer] += DELTA_STEP * np.einsum("ctk,gka->acgt", root[0], along_outer)

        # An sd that is estimated as zero may not be. What that adds shrinks as the group's own data take over.
        share_unknown = (left**2).sum(axis=(1, 2)) / n_dimensions
        of_sds = (
            np.sqrt(self.unexplained[grouping])[:, None] * np.eye(root.shape[2])[:, None, None] * share_unknown[:, None]
        )
        steps = np.concatenate([np.einsum("ctk,gka->acgt", root[0], left), of_sds])
        effects[self._first_direction[grouping] : self._first_direction[grouping + 1]] += DELTA_STEP * steps
        return effects
