"""Summing a cluster's effect over an even grid, which is refined until it resolves the likelihood.

With effect sd s, nodes z_q and weights w_q, a cluster's likelihood is ``sum_q w_q L(s z_q)``. Gauss-Hermite nodes would
spread as s grows, step over the likelihood's bend, and give a wrong answer with clean diagnostics.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from bayesclust._problems import FitWarning, SamplingWarning
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Counterpart, GraphData, KeptDraws, Values
from bayesclust.bayes.effect_law import GRID_HALF_WIDTH
from bayesclust.bayes.operations import Operations
from frequentist.arrays import Array

# The fewest nodes for a normal effect, and for a Dirichlet process, whose components are narrower.
MIN_NODES = {"normal": 27, "dp": 41}
MAX_NODES = 401
# The grid must suit this quantile of the sd's draws, and a refined one has this much to spare.
SD_QUANTILE = 0.99
MARGIN = 1.2


def logistic_resolution(members: int) -> float:
    """Return the widest spacing that resolves the likelihood of so many logistic outcomes."""
    return min(0.9, 2.3 / np.sqrt(members))


def _nodes_needed(sd: float, resolution: float) -> int:
    return int(np.ceil(2 * GRID_HALF_WIDTH * sd / resolution)) + 1


def _grid_nodes(resolution: float, sd: float, fewest: int) -> Array:
    """Return standardised nodes that, multiplied by `sd`, lie at most `resolution` apart."""
    odd_count = _nodes_needed(sd, resolution) | 1
    return np.linspace(-GRID_HALF_WIDTH, GRID_HALF_WIDTH, np.clip(odd_count, fewest, MAX_NODES))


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
    # Cutting off the tails moves the mean, which must stay at zero.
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

    def nodes_for(self, sd: float = 0.0) -> Array:
        """Return the nodes for an effect that may have this `sd`."""
        return _grid_nodes(self.resolution, sd, MIN_NODES[self.effects or "normal"])

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of the largest amount by which the grid's unit moves a predictor."""
        return kept["root"][:, :, 0, 0].max(axis=1)

    def _large_sd(self, kept: KeptDraws) -> float:
        return float(np.quantile(self.grid_sd(kept), SD_QUANTILE))

    @property
    def n_grid_nodes(self) -> int:
        """The number of nodes; 0 with no random effect."""
        return len(self.data.nodes) if self.effects else 0

    def refine(self, kept: KeptDraws) -> bool:
        """Add nodes if the effect's sd turned out too large for their spacing."""
        if not self.effects:
            return False
        sd = self._large_sd(kept)
        if min(_nodes_needed(sd, self.resolution), MAX_NODES) <= self.n_grid_nodes:
            return False
        self.data = replace(self.data, nodes=self.nodes_for(MARGIN * sd))
        return True

    def doubts(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn of a grid that is still too coarse."""
        needed = _nodes_needed(self._large_sd(kept), self.resolution) if self.effects else 0
        if needed <= self.n_grid_nodes:
            return []
        return [
            SamplingWarning(
                f"The cluster effect needs {needed} nodes and has {self.n_grid_nodes}, so the likelihood is inexact."
            )
        ]
