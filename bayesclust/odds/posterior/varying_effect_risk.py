"""Risks and variances from a posterior whose cluster effect changes with time, as `varying_effect.py` states it.

A new row is taken to join each of the typical clusters of `new_clusters.py` in turn.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesclust.bayes.effect_law import GRID_HALF_WIDTH, EffectMixture
from bayesclust.bayes.operations import NUMBERS
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.posterior import varying_effect
from bayesclust.odds.posterior.new_clusters import min_slopes_by_draw
from bayesclust.odds.posterior.prior_columns import cluster_mean_columns
from bayesclust.odds.predict.rows import NEW_CLUSTER, Rows
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array


@dataclass(frozen=True)
class _ClusterTerms:
    """The cluster-level terms of a row's predictor, other than the random effect.

    `offset` (draws, rows or 1) is added to the level. `min_slope` and `mean_drift` are (draws, rows or 1, splines).
    """

    offset: Array
    min_slope: Array
    mean_drift: Array


@dataclass(frozen=True)
class VaryingEffectDraws:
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
        return effects, self._multiplier(effects, varying_effect.residuals_on_grid(NUMBERS, nodes)), weights

    def _multiplier(self, effects: Array, residuals: Array) -> Array:
        return varying_effect.slope_multiplier(
            NUMBERS,
            self.draws[varying_effect.MULTIPLIER_LOADING][:, None],
            self.draws[varying_effect.MULTIPLIER_SD][:, None],
            effects,
            residuals,
        )

    @cached_property
    def _to_relative_slopes(self) -> Array:
        """The map from a row of the posterior's design to its relative slopes: (draws, coefficients, splines)."""
        return self.draws["shape"].swapaxes(1, 2) / self.draws["average_slopes"][:, None]

    def _rises(self, terms: _ClusterTerms, basis: Array) -> tuple[Array, Array]:
        """Return the part of the predictor that is replaced, and ``sum_k c_k F_ik I_k``: (draws, rows or 1, times).

        The first is ``sum_k c_k l_ik I_k``, less the lower bound's shift of the level. `basis` is (rows, times,
        splines), or has no axis of rows.
        """
        slopes = self.draws["average_slopes"][:, None]
        unbounded_slope = terms.min_slope + terms.mean_drift
        bounded_slope = varying_effect.smooth_maximum(
            NUMBERS, unbounded_slope, self.draws[varying_effect.LOWER_BOUND][:, None, None]
        )
        shift = varying_effect.level_shift(
            self.draws[varying_effect.LEVEL_SHIFT][:, None], bounded_slope, unbounded_slope
        )

        def rise(relative: Array) -> Array:
            return ((relative * slopes).swapaxes(0, 1) @ basis.swapaxes(-1, -2)).swapaxes(0, 1)

        return rise(terms.min_slope) - shift[:, :, None], rise(bounded_slope)

    def _own_cluster_terms(self, rows: Rows) -> _ClusterTerms:
        """Return the cluster terms of the fitted rows. Their offsets are omitted, being already in the predictors."""
        encoding = self.encoding
        cluster = encoding.data.follow_up.cluster
        distinct, place = np.unique(rows.cluster, return_inverse=True)
        members = np.isin(cluster, distinct)
        design = encoding.posterior_design(encoding.data.design.values[members], encoding.data.cell[members])
        has_means = "mean_drift" in self.draws.arrays
        means = cluster_mean_columns(encoding)[distinct] if has_means else np.zeros((len(distinct), 0))
        patterns, pattern = varying_effect.CovariatePatterns.of(
            design, np.searchsorted(distinct, cluster[members]), means
        )
        min_slope = min_slopes_by_draw(patterns, self._to_relative_slopes)[:, pattern[place]]
        mean_drift = means[place] @ self.draws["mean_drift"] if has_means else np.zeros(1)
        return _ClusterTerms(np.zeros((1, 1)), min_slope, mean_drift)

    def _new_cluster_terms(self, values: Array, cell: Array) -> list[_ClusterTerms]:
        """Return the terms of each typical cluster. A new row lowers the minimum slope if its own slope is smaller."""
        draws = self.draws
        own_slope = self.encoding.posterior_design(values, cell) @ self._to_relative_slopes
        return [
            _ClusterTerms(
                draws["offsets"][:, [place]],
                np.minimum(draws[varying_effect.BIN_MIN_SLOPE][:, [place]], own_slope),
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
        clusters = self._new_cluster_terms(rows.values, rows.cell) if is_new else [self._own_cluster_terms(rows)]
        by_node = [values.T[:, :, None, None] for values in self._grid]
        risk = np.zeros(eta.shape)
        for terms in clusters:
            replaced, cluster_rise = self._rises(terms, basis)
            fixed = eta + terms.offset[:, :, None] - replaced
            for effect, multiplier, weight in zip(*by_node):
                risk += weight * self.encoding.link.probability(fixed + loading * effect + multiplier * cluster_rise)
        return risk / len(clusters)

    def average_shift(self, values: Array, cell: Array, basis: Array) -> Array:
        """Return what W = 1 adds to design rows' predictors (draws, rows, times), averaged over typical clusters."""
        rises = [self._rises(terms, basis) for terms in self._new_cluster_terms(values, cell)]
        return np.mean([cluster_rise - replaced for replaced, cluster_rise in rises], axis=0)

    def own_rise(self, rows: Rows, effects: Array, residuals: Array, basis: Array) -> Array:
        """Return what the varying effect adds to the fitted rows' predictors, given u and v as (draws, rows)."""
        replaced, cluster_rise = self._rises(self._own_cluster_terms(rows), basis)
        return self._multiplier(effects, residuals)[:, :, None] * cluster_rise - replaced

    def covariance(self, basis: Array) -> Array:
        """Return the whitened effects' covariance in an average cluster: (draws, covariances, times, terms, terms)."""
        draws = self.draws
        min_slope = draws[varying_effect.BIN_MIN_SLOPE].mean(axis=1, keepdims=True)
        average = _ClusterTerms(np.zeros((1, 1)), min_slope, draws["bin_mean_drift"].mean(axis=1, keepdims=True))
        _, rise = self._rises(average, basis)
        cross, variance = varying_effect.multiplier_moments(*self._grid)
        root = draws["root"][:, :, None]
        return varying_effect.effect_covariance(
            root, rise, cross[:, None, None], variance[:, None, None], root.shape[-1]
        )
