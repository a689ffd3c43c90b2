"""Integrating out a cluster's random effect on an evenly spaced grid, which is refined until it is accurate.

With effect sd s, nodes z_q and weights w_q, a cluster's likelihood is ``sum_q w_q L(s z_q)``. Gauss-Hermite nodes would
spread out as s grows and miss the region where L changes fastest, giving a wrong answer that passes the sampler's
diagnostics.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.special import softmax

from bayesclust._problems import FitWarning, SamplingWarning
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Counterpart, GraphData, KeptDraws, Values, spread_draws
from bayesclust.bayes.effect_law import GRID_HALF_WIDTH
from bayesclust.bayes.operations import Operations
from frequentist.arrays import Array

# Minimum number of nodes for a normal effect, and for a Dirichlet process, whose components are narrower.
MIN_NODES = {"normal": 27, "dp": 41}
MAX_NODES = 401
# The grid must be fine enough for this posterior quantile of the sd. A refined grid allows for `MARGIN` times that sd.
SD_QUANTILE = 0.99
MARGIN = 1.2
# Delayed entry selects low-risk clusters. The grid is too narrow if, given entry, the effect lies within `EDGE` sds of
# its ends with more than this probability, averaged over clusters and over `CHECKED_DRAWS` draws. Its half-width is
# then raised to `WIDE_HALF_WIDTH`.
MOST_AT_EDGE = 0.002
EDGE = 0.5
CHECKED_DRAWS = 20
WIDE_HALF_WIDTH = 9.0


def logistic_resolution(members: int) -> float:
    """Return the widest node spacing that is accurate for a cluster with this number of logistic outcomes."""
    return min(0.9, 2.3 / np.sqrt(members))


def _nodes_needed(sd: float, resolution: float, half_width: float) -> int:
    return int(np.ceil(2 * half_width * sd / resolution)) + 1


def _grid_nodes(resolution: float, sd: float, fewest: int, half_width: float) -> Array:
    """Return standardised nodes that, multiplied by `sd`, lie at most `resolution` apart."""
    fewest = int(fewest * half_width / GRID_HALF_WIDTH) | 1
    odd_count = _nodes_needed(sd, resolution, half_width) | 1
    return np.linspace(-half_width, half_width, np.clip(odd_count, fewest, MAX_NODES))


def draw_nodes(weights: Array, rng: np.random.Generator) -> Array:
    """Draw one node for each row of `weights` (units, nodes), in proportion to them."""
    cumulative = np.cumsum(weights, axis=1)
    return (cumulative[:, :-1] < rng.random((len(weights), 1)) * cumulative[:, -1:]).sum(axis=1)


def effect_grid(ops: Operations, nodes: Tensor, values: Values) -> tuple[Tensor, Tensor]:
    """Return the standardised effect's nodes and weights, each (nodes,): normal, or by the mixture in `values`."""
    if "dp_sd" not in values:
        density = ops.xp.exp(-(nodes**2) / 2)
        return nodes, density / density.sum()
    distance = (nodes[:, None] - values["dp_means"][None, :]) / values["dp_sd"]
    density = ops.xp.exp(-(distance**2) / 2) @ values["dp_weights"] + 1e-200
    weights = density / density.sum()
    # Truncating the tails shifts the mean, so the nodes are recentred at zero.
    return nodes - weights @ nodes, weights


@dataclass(frozen=True, kw_only=True)
class GridData(GraphData):
    """Data with a grid. `nodes` (nodes,) are standardised, and evenly spaced."""

    nodes: Array


Data = TypeVar("Data", bound=GridData)


class GridCounterpart(Counterpart[Data]):
    """A counterpart whose first random effect is summed over a grid.

    Attributes
    ----------
    resolution
        The widest spacing, on the linear predictor's scale, that the nodes may have.
    """

    resolution: float

    @property
    def has_grid(self) -> bool:
        """Whether any effect is summed over the grid."""
        return self.effects is not None

    def nodes_for(self, sd: float = 0.0, half_width: float = GRID_HALF_WIDTH) -> Array:
        """Return standardised nodes that are fine enough for an effect with this `sd`."""
        return _grid_nodes(self.resolution, sd, MIN_NODES[self.effects or "normal"], half_width)

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of the largest change in a linear predictor per unit of the standardised effect."""
        return kept["root"][:, :, 0, 0].max(axis=1)

    def _large_sd(self, kept: KeptDraws) -> float:
        return float(np.quantile(self.grid_sd(kept), SD_QUANTILE))

    def log_mass_given_entry(self, draw: Values) -> Array | None:
        """Return log w_q P(all of a cluster enter | node q), as (clusters, nodes); None if no one enters late."""
        return None

    def component_chances(self, draw: Values) -> Array:
        """Share each node among the components, and sum over each cluster's nodes: (clusters, components)."""
        nodes = self.data.nodes
        distances = (nodes[:, None] - draw["dp_means"]) / draw["dp_sd"]
        shares = softmax(np.log(draw["dp_weights"] + 1e-300) - distances**2 / 2, axis=1)
        _, _, weights = self.effects_given_outcomes(draw)
        return weights.reshape(len(weights), -1, len(nodes)).sum(axis=1) @ shares

    def _is_too_narrow(self, kept: KeptDraws) -> bool:
        is_at_edge = np.abs(self.data.nodes) > self._half_width - EDGE
        shares = []
        for draw in spread_draws(kept, CHECKED_DRAWS):
            log_mass = self.log_mass_given_entry(draw)
            if log_mass is None:
                return False
            shares.append(np.mean(softmax(log_mass, axis=1) @ is_at_edge))
        return bool(np.mean(shares) > MOST_AT_EDGE)

    @property
    def _half_width(self) -> float:
        return float(self.data.nodes[-1])

    @property
    def n_grid_nodes(self) -> int:
        """The number of nodes; 0 with no random effect."""
        return len(self.data.nodes) if self.has_grid else 0

    @property
    def grid_half_width(self) -> float | None:
        """The grid's half-width, in standard deviations of the random effect."""
        return self._half_width if self.has_grid else None

    def restore(self, kept: KeptDraws, n_nodes: int, half_width: float | None) -> None:
        """Restore the grid used in sampling. A newly chosen one would change the intervals of the clusters' effects."""
        if n_nodes:
            half_width = half_width or GRID_HALF_WIDTH
            self.data = replace(self.data, nodes=np.linspace(-half_width, half_width, n_nodes))
        else:
            self.refine(kept)

    def refine(self, kept: KeptDraws) -> bool:
        """Refine the grid if the sd is too large for its spacing; widen it if delayed entry puts mass at its ends."""
        if not self.has_grid:
            return False
        sd = self._large_sd(kept)
        must_widen = self._half_width < WIDE_HALF_WIDTH and self._is_too_narrow(kept)
        needed = _nodes_needed(sd, self.resolution, self._half_width)
        if min(needed, MAX_NODES) <= self.n_grid_nodes and not must_widen:
            return False
        half_width = WIDE_HALF_WIDTH if must_widen else self._half_width
        self.data = replace(self.data, nodes=self.nodes_for(MARGIN * sd, half_width))
        return True

    def sampling_warnings(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn of a grid that is still too coarse, or too narrow."""
        if not self.has_grid:
            return []
        messages = []
        needed = _nodes_needed(self._large_sd(kept), self.resolution, self._half_width)
        if needed > self.n_grid_nodes:
            messages.append(
                f"The cluster effect needs {needed} nodes and has {self.n_grid_nodes}, so the likelihood is inexact."
            )
        if self._is_too_narrow(kept):
            messages.append(
                f"The clusters whose members all entered have effects near {self._half_width:g} sds from the mean, so"
                " the likelihood is inexact, and nearly all of the model's population is unseen. Count time from when"
                " follow-up begins, with age as a covariate."
            )
        return [SamplingWarning(message) for message in messages]
