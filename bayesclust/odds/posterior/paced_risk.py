"""Risks and variances from a posterior whose cluster effect changes with time, as `pace.py` states it.

A new row is taken to join each of the typical clusters of `new_clusters.py` in turn.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesclust.bayes.effect_law import GRID_HALF_WIDTH, EffectMixture
from bayesclust.bayes.operations import NUMBERS
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.posterior import pace
from bayesclust.odds.posterior.new_clusters import slack_by_draw
from bayesclust.odds.posterior.prior_columns import cluster_mean_columns
from bayesclust.odds.predict.rows import NEW_CLUSTER, Rows
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array


@dataclass(frozen=True)
class _Surroundings:
    """The cluster-level terms of a row's predictor, other than the random effect.

    `offset` (draws, rows or 1) is added to the level. `slack` and `mean_drift` are (draws, rows or 1, splines).
    """

    offset: Array
    slack: Array
    mean_drift: Array


@dataclass(frozen=True)
class PacedDraws:
    """Draws of a posterior with a varying effect, whose likelihood was summed over a grid of `n_nodes`."""

    encoding: OddsEncoding
    draws: Draws
    n_nodes: int

    @cached_property
    def _grid(self) -> tuple[Array, Array, Array]:
        """The standardised effect u, the slope multiplier W and the weight at each node: each (draws, nodes)."""
        nodes = np.linspace(-GRID_HALF_WIDTH, GRID_HALF_WIDTH, self.n_nodes)
        density = EffectMixture.of(self.draws.arrays).density(nodes)
        weights = density / density.sum(axis=1, keepdims=True)
        effects = nodes - (weights @ nodes)[:, None]
        return effects, self._pace(effects, pace.levels_on_grid(NUMBERS, nodes)), weights

    def _pace(self, effects: Array, levels: Array) -> Array:
        return pace.pace(NUMBERS, self.draws["pace_loading"][:, None], self.draws["pace_sd"][:, None], effects, levels)

    @cached_property
    def _multipliers(self) -> Array:
        """The map from a row of the posterior's design to its relative slopes: (draws, coefficients, splines)."""
        return self.draws["shape"].swapaxes(1, 2) / self.draws["average_slopes"][:, None]

    def _rises(self, around: _Surroundings, basis: Array) -> tuple[Array, Array]:
        """Return the part of the predictor that is replaced, and ``sum_k c_k F_ik I_k``: (draws, rows or 1, times).

        The first is ``sum_k c_k l_ik I_k``, less the lower bound's shift of the level. `basis` is (rows, times,
        splines), or has no axis of rows.
        """
        slopes = self.draws["average_slopes"][:, None]
        wanted = around.slack + around.mean_drift
        bounded_slope = pace.floored(NUMBERS, wanted, self.draws["least_pace"][:, None, None])
        shift = pace.level_shift(self.draws["floor_level"][:, None], bounded_slope, wanted)

        def rise(relative: Array) -> Array:
            return ((relative * slopes).swapaxes(0, 1) @ basis.swapaxes(-1, -2)).swapaxes(0, 1)

        return rise(around.slack) - shift[:, :, None], rise(bounded_slope)

    def _own_surroundings(self, rows: Rows) -> _Surroundings:
        """Return the cluster terms of the fitted rows. Their offsets are omitted, being already in the predictors."""
        encoding = self.encoding
        cluster = encoding.data.follow_up.cluster
        distinct, place = np.unique(rows.cluster, return_inverse=True)
        members = np.isin(cluster, distinct)
        design = encoding.posterior_design(encoding.data.design.values[members], encoding.data.cell[members])
        has_means = "mean_drift" in self.draws.arrays
        means = cluster_mean_columns(encoding)[distinct] if has_means else np.zeros((len(distinct), 0))
        kinds, kind = pace.ClusterKinds.of(design, np.searchsorted(distinct, cluster[members]), means)
        slack = slack_by_draw(kinds, self._multipliers)[:, kind[place]]
        mean_drift = means[place] @ self.draws["mean_drift"] if has_means else np.zeros(1)
        return _Surroundings(np.zeros((1, 1)), slack, mean_drift)

    def _new_surroundings(self, values: Array, cell: Array) -> list[_Surroundings]:
        """Return the terms of each typical cluster. A new row lowers the minimum slope if its own slope is smaller."""
        draws = self.draws
        own_slack = self.encoding.posterior_design(values, cell) @ self._multipliers
        return [
            _Surroundings(
                draws["offsets"][:, [place]],
                np.minimum(draws["bin_slack"][:, [place]], own_slack),
                draws["bin_mean_drift"][:, [place]],
            )
            for place in range(draws["offsets"].shape[1])
        ]

    def marginal_risk(self, rows: Rows, eta: Array, loadings: Array, basis: Array) -> Array:
        """Average the risk (draws, rows, times) over the nodes and, for new rows, over the typical clusters.

        `eta` is the predictor with no random part, and `loadings` (draws, rows, terms) are the standardised effects'.
        Any other effect, and the offsets' spread within a bin, widen the first effect.
        """
        is_new = (rows.cluster == NEW_CLUSTER).any()
        variance = (loadings**2).sum(axis=2) + (self.draws["offset_variance"][:, None] if is_new else 0.0)
        loading = np.copysign(np.sqrt(variance), loadings[:, :, 0])[:, :, None]
        surroundings = self._new_surroundings(rows.values, rows.cell) if is_new else [self._own_surroundings(rows)]
        by_node = [values.T[:, :, None, None] for values in self._grid]
        risk = np.zeros(eta.shape)
        for around in surroundings:
            replaced, paced = self._rises(around, basis)
            fixed = eta + around.offset[:, :, None] - replaced
            for effect, own_pace, weight in zip(*by_node):
                risk += weight * self.encoding.link.probability(fixed + loading * effect + own_pace * paced)
        return risk / len(surroundings)

    def average_lift(self, values: Array, cell: Array, basis: Array) -> Array:
        """Return what W = 1 adds to design rows' predictors (draws, rows, times), averaged over typical clusters."""
        rises = [self._rises(around, basis) for around in self._new_surroundings(values, cell)]
        return np.mean([paced - replaced for replaced, paced in rises], axis=0)

    def own_rise(self, rows: Rows, effects: Array, levels: Array, basis: Array) -> Array:
        """Return what the varying effect adds to the fitted rows' predictors, given u and v as (draws, rows)."""
        replaced, paced = self._rises(self._own_surroundings(rows), basis)
        return self._pace(effects, levels)[:, :, None] * paced - replaced

    def covariance(self, basis: Array) -> Array:
        """Return the whitened effects' covariance in an average cluster: (draws, covariances, times, terms, terms)."""
        draws = self.draws
        slack = draws["bin_slack"].mean(axis=1, keepdims=True)
        average = _Surroundings(np.zeros((1, 1)), slack, draws["bin_mean_drift"].mean(axis=1, keepdims=True))
        _, rise = self._rises(average, basis)
        cross, variance = pace.pace_moments(*self._grid)
        root = draws["root"][:, :, None]
        return pace.effect_covariance(root, rise, cross[:, None, None], variance[:, None, None], root.shape[-1])
