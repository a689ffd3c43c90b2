"""The odds posteriors' exact censored likelihood. The same code runs on PyTensor to sample, and on NumPy for LOO.

With x a whitened row and I_k the I-splines in log time, a row's predictor is

    eta(t) = a + x'b + sum_k c_k (1 + x'r_k) I_k(log t) + R(t) + any offset.

With F the inverse link, a censored row contributes ``1 - F(eta)``, and an event ``F'(eta) d eta / d log t``, which is
its density in log time. The predictor must rise with t. If the cluster's effect R is constant, the r_k are scaled to
keep ``1 + x'r_k`` positive in the data's convex hull. An R that changes with time is defined in `varying_effect.py`.

In `Values`, a is "intercept", b "coefficients", c "slopes", r "drift", and R's Cholesky factor "root".

In a hierarchy, a cluster here is a group of the innermost level. The other levels' effects are sampled, and are added
to the predictor as an offset is: see `outer_levels.py`.

Entries, intervals and competing events need `general_likelihood.py`, which takes its predictors from here.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import EFFECTS, Values
from bayesclust.bayes.grid import GridData, effect_grid
from bayesclust.bayes.operations import Operations
from bayesclust.odds.posterior import varying_effect
from bayesclust.odds.posterior.graph_priors import OddsPriorData
from bayesclust.odds.posterior.observations import Observations
from bayesclust.odds.posterior.outer_levels import OuterLevel
from bayesclust.odds.posterior.varying_effect import CovariatePatterns
from frequentist.arrays import Array, Span

# Cap on the complementary log-log predictor, which keeps the hazard finite at extreme proposals.
LARGEST_PREDICTOR = 100.0
_TINY = 1e-300


@dataclass(frozen=True, kw_only=True)
class OddsGraphData(GridData):
    """The data of the likelihood.

    Attributes
    ----------
    prior
        What the priors read.
    design : (rows, 1 + columns)
        A one, and then the whitened row x.
    offset : (rows,)
    basis, basis_derivatives : (rows, splines)
        I_k at each row's own time; and its derivative in log time, or 0 for a censored row.
    event : (rows,)
        1 for an event, and 0 for censoring.
    zero_time_offset : (rows,)
        Added to the predictor: very negative for a row censored at time 0, so that it contributes nothing, and else 0.
    cluster, n_clusters : (rows,), ()
    cluster_means : (rows, means)
        The whitened mean covariates of each row's cluster, on which its effect may depend.
    random, covariance_of_row : (rows, terms), (rows,)
        The whitened random design, and which covariance each row has.
    patterns, pattern_of_row
        The clusters' covariate patterns, and each row's. Given if the cluster effect changes with time.
    padded_size
        If not 0, every cluster is filled to this size with rows censored at time 0. The rows are then all clusters'
        first members, all their second members, and so on. A cluster's likelihood is then a product with one
        logarithm, which is several times as fast.
    effect_information : (clusters, covariances, terms, terms) or None
        Given if effects are sampled. It sets only their coordinates: see `sampled_effects.py`.
    kept_effects
        Their shape, (clusters, terms after the first), if their draws are kept for the clusters' own risks.
    outer, unit_of_cluster : (clusters,) or None
        Any other levels; and then the outermost group that holds each cluster, which is the unit of `log_constant`.
    observations
        Given if there are entries, intervals or competing events. The rows are then the data's own, and `basis`,
        `basis_derivatives`, `event` and `zero_time_offset` are not read.
    """

    prior: OddsPriorData
    link: str
    design: Array
    offset: Array
    basis: Array
    basis_derivatives: Array
    event: Array
    zero_time_offset: Array
    cluster: Array
    n_clusters: Array
    cluster_means: Array
    random: Array
    covariance_of_row: Array
    patterns: CovariatePatterns | None
    pattern_of_row: Array | None
    padded_size: int
    effect_information: Array | None
    kept_effects: tuple[int, int] | None
    outer: tuple[OuterLevel, ...]
    unit_of_cluster: Array | None
    observations: Observations | None


@dataclass(frozen=True)
class Curves:
    """Each row's predictor at a node: ``level + loading u + sum_k (slopes_k + (W - 1) cluster_slopes_k) I_k(log t)``.

    Attributes
    ----------
    level, loading : (rows,)
    slopes : (rows, splines)
    nodes, weights : (nodes,)
        The standardised effect u that is summed over. With no effect there is one node, at zero.
    cluster_slopes, multiplier_less_one : (rows, splines), (nodes,)
        c_k F_ik, and W - 1. None if the effect is constant in time.
    """

    level: Tensor
    loading: Tensor
    slopes: Tensor
    nodes: Tensor
    weights: Tensor
    cluster_slopes: Tensor | None = None
    multiplier_less_one: Tensor | None = None


def relative_slopes(ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
    """Return the matrix (1 + columns, splines) that takes a row of the design to its ``1 + x'r_k``."""
    ones = np.ones((1, data.prior.n_splines))
    return ops.xp.concatenate([ones, values["drift"]]) if data.prior.n_columns else ones


def level_coefficients(ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
    """Return a and b as one vector."""
    intercept = values["intercept"][None]
    return ops.xp.concatenate([intercept, values["coefficients"]]) if data.prior.n_columns else intercept


def loadings(data: OddsGraphData, values: Values) -> Tensor:
    """Return what each standardised effect adds to each row's predictor: (rows, terms)."""
    if data.prior.n_covariances == 1:
        return data.random @ values["root"][0]
    return (data.random[:, :, None] * values["root"][data.covariance_of_row]).sum(axis=1)


def cluster_slope_terms(
    ops: Operations, data: OddsGraphData, patterns: varying_effect.CovariatePatterns, values: Values
) -> tuple[Tensor, Tensor, Tensor]:
    """Return l_ik and F_ik of `varying_effect.py`, each (patterns, splines), and the level's shift (patterns,)."""
    min_slope = varying_effect.minimum_slopes(ops, patterns, relative_slopes(ops, data, values))
    unbounded_slope = min_slope + patterns.means @ values["mean_drift"] if data.prior.n_means else min_slope
    bounded_slope = varying_effect.smooth_maximum(ops, unbounded_slope, values[varying_effect.LOWER_BOUND])
    return (
        min_slope,
        bounded_slope,
        varying_effect.level_shift(values[varying_effect.LEVEL_SHIFT], bounded_slope, unbounded_slope),
    )


def curves(ops: Operations, data: OddsGraphData, values: Values) -> Curves:
    """Return the rows' curves, with the first effect on its grid and any others at the `EFFECTS` in `values`."""
    level = data.design @ level_coefficients(ops, data, values) + data.offset
    to_relative_slopes = relative_slopes(ops, data, values)
    slopes = data.design @ (to_relative_slopes * values["slopes"][None, :])
    if "root" not in values:
        return Curves(level, ops.xp.zeros_like(level), slopes, np.zeros(1), np.ones(1))

    for outer in data.outer:
        level = level + outer.added_to_predictor(values)
    if data.prior.n_means:
        level = level + data.cluster_means @ values["cluster_means"]
    if EFFECTS in values:
        level = level + (loadings(data, values)[:, 1:] * values[EFFECTS][data.cluster]).sum(axis=1)
    nodes, weights = effect_grid(ops, data.nodes, values)
    loading = loadings(data, values)[:, 0]
    if data.patterns is None:
        return Curves(level, loading, slopes, nodes, weights)

    min_slope, bounded_slope, shift = cluster_slope_terms(ops, data, data.patterns, values)
    level = level + shift[data.pattern_of_row]
    cluster_slopes = bounded_slope * values["slopes"][None, :]
    slope_change = cluster_slopes - min_slope * values["slopes"][None, :]
    multiplier = varying_effect.slope_multiplier(
        ops,
        values[varying_effect.MULTIPLIER_LOADING],
        values[varying_effect.MULTIPLIER_SD],
        nodes,
        varying_effect.residuals_on_grid(ops, data.nodes),
    )
    return Curves(
        level,
        loading,
        slopes + slope_change[data.pattern_of_row],
        nodes,
        weights,
        cluster_slopes[data.pattern_of_row],
        multiplier - 1,
    )


@dataclass(frozen=True)
class _Product:
    """A (nodes, rows) matrix, kept as its factors (nodes, rank) and (rank, rows).

    A compiler runs their product, and its gradient, several times as fast as the same sum written out.
    """

    by_node: Tensor
    by_row: Tensor

    def of_rows(self, rows: Span = slice(None)) -> Tensor:
        """Return the matrix's columns for these rows."""
        return self.by_node @ self.by_row[:, rows]


def _at_own_times(ops: Operations, data: OddsGraphData, found: Curves) -> tuple[_Product, _Product]:
    """Return eta; and for an event its derivative in log time, or 1 for a censored row."""
    xp = ops.xp
    ones = xp.ones_like(found.nodes)
    eta = {
        "node": [ones, found.nodes],
        "row": [found.level + data.zero_time_offset + _along(found.slopes, data.basis), found.loading],
    }
    rate = {"node": [ones], "row": [1 - data.event + _along(found.slopes, data.basis_derivatives)]}
    if found.cluster_slopes is not None:
        for factors, basis in ((eta, data.basis), (rate, data.basis_derivatives)):
            factors["node"].append(found.multiplier_less_one)
            factors["row"].append(_along(found.cluster_slopes, basis))
    return (
        _Product(xp.stack(eta["node"], axis=1), xp.stack(eta["row"])),
        _Product(xp.stack(rate["node"], axis=1), xp.stack(rate["row"])),
    )


def _along(slopes: Tensor, basis: Tensor) -> Tensor:
    return (slopes * basis).sum(axis=1)


def log_mass_at_nodes(ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
    """Return the log of each node's weight times each cluster's likelihood there, as (clusters, nodes).

    With d the event indicator, a row gives ``d eta - (1 + d) log(1 + e^eta)`` under the logit link, and
    ``d eta - e^eta`` under the complementary log-log. An event adds the log of eta's derivative.
    """
    xp = ops.xp
    found = curves(ops, data, values)
    eta, rate = _at_own_times(ops, data, found)
    at_nodes = eta.of_rows().T
    # With a constant cluster effect, the derivative is the same at every node.
    rates = rate.by_row.T if found.cluster_slopes is None else rate.of_rows().T
    event = data.event[:, None]
    rows = event * at_nodes + xp.log(xp.maximum(rates, _TINY))
    if data.link == "logit":
        rows = rows - (1 + event) * ops.softplus(at_nodes)
    else:
        rows = rows - xp.exp(xp.minimum(at_nodes, LARGEST_PREDICTOR))
    return ops.group_sum(rows, data.cluster, data.n_clusters) + xp.log(found.weights)[None, :]


def cluster_log_likelihood(ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
    """Return each cluster's log density in log time, with its first effect summed over the grid."""
    if data.padded_size:
        return _by_product(ops, data, curves(ops, data, values))
    return ops.log_sum_exp(log_mass_at_nodes(ops, data, values))


def _by_product(ops: Operations, data: OddsGraphData, found: Curves) -> Tensor:
    """Return the same as a product over members.

    Under the logit link, with s the chance of no event, a censored member gives s and an event ``s (1 - s)``. Under the
    complementary log-log, they give ``exp(d eta - e^eta)``. An event's is multiplied by eta's derivative.
    """
    xp = ops.xp
    eta, rate = _at_own_times(ops, data, found)
    product = 1.0
    exponent = 0.0
    for place in range(data.padded_size):
        rows: Tensor = slice(place * data.n_clusters, (place + 1) * data.n_clusters)
        event = data.event[None, rows]
        rates = rate.by_row[:, rows] if found.cluster_slopes is None else rate.of_rows(rows)
        if data.link == "logit":
            survival = ops.expit(-eta.of_rows(rows))
            product = product * survival * (1 - event * survival) * rates
        else:
            predictor = xp.minimum(eta.of_rows(rows), LARGEST_PREDICTOR)
            exponent = exponent + event * predictor - xp.exp(predictor)
            product = product * rates
    if data.link != "logit":
        product = product * xp.exp(exponent)
    return xp.log(found.weights @ product + _TINY)
