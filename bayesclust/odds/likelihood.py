"""The odds posteriors' exact censored likelihood. The same code runs on PyTensor to sample, and on NumPy for LOO.

With x a whitened row and I_k the I-splines in log time, a row's predictor is

    eta(t) = a + x'b + sum_k c_k (1 + x'r_k) I_k(log t).

It rises with t for every row in the data's convex hull, because the r_k are scaled to keep ``1 + x'r_k`` positive
there. With F the inverse link and R the cluster's effect, a censored row contributes ``1 - F(eta + R)``, and an event
``F'(eta + R) d eta / d log t``, which is its density in log time.

In `Values`, a is "intercept", b "coefficients", c "slopes", r "drift", and R's Cholesky factor "root".
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.grid import GridData, effect_grid
from bayesclust.bayes.operations import Operations
from frequentist.arrays import Array


@dataclass(frozen=True)
class SmallClusters:
    """Clusters padded to one `size`. Each array is (size, clusters).

    Attributes
    ----------
    members
        The row in each place.
    present, event
        1 where the place holds a row, and where that row has an event; 0 elsewhere.
    """

    size: int
    members: Array
    present: Array
    event: Array


@dataclass(frozen=True, kw_only=True)
class OddsGraphData(GridData):
    """The data of the likelihood.

    Attributes
    ----------
    distinct : (distinct rows, columns)
        The whitened rows x, each once.
    row, event_row : (rows,), (events,)
        Each row's, and each event's, place in `distinct`.
    basis : (rows, splines)
        I_k at each row's own time.
    event_derivatives : (events, splines)
        The derivatives of I_k in log time, at each event.
    event : (rows,)
        1 for an event, and 0 for censoring.
    floor : (rows,)
        Added to the predictor: far below zero for a row censored at time 0, which tells nothing.
    cluster, n_clusters : (rows,), ()
    cluster_means : (clusters, means)
        The whitened mean covariates that the cluster effect may depend on.
    random, covariance_of_row : (rows, terms), (rows,)
        The whitened random design, and which covariance each row has.
    typical_log_slope
        The prior mean of log c_k.
    n_splines, n_columns, n_means, n_deviations, n_covariances, n_terms
        The sizes of the parameters. The last `n_deviations` columns are studies' departures from a shared effect.
    n_sampled_clusters
        The number of clusters, if each has effects to sample; else 0, so that any number shares a compiled model.
    only_intercept
        Whether the random part is an intercept alone.
    small_clusters
        Given if a cluster's likelihood is to be a product with one logarithm, which is several times as fast.
    """

    link: str
    distinct: Array
    row: Array
    event_row: Array
    basis: Array
    event_derivatives: Array
    event: Array
    floor: Array
    cluster: Array
    n_clusters: Array
    cluster_means: Array
    random: Array
    covariance_of_row: Array
    typical_log_slope: float
    n_splines: int
    n_columns: int
    n_means: int
    n_deviations: int
    n_covariances: int
    n_terms: int
    n_sampled_clusters: int
    only_intercept: bool
    small_clusters: SmallClusters | None


def predictor(ops: Operations, data: OddsGraphData, values: Values) -> tuple[Tensor, Tensor]:
    """Return eta at each row's own time (rows,), and ``log(d eta / d log t)`` at each event (events,)."""
    eta = values["intercept"] + data.floor + data.basis @ values["slopes"]
    derivative = data.event_derivatives @ values["slopes"]
    if data.n_columns:
        level = data.distinct @ values["coefficients"]
        extra_slopes = data.distinct @ (values["drift"] * values["slopes"][None, :])
        eta = eta + level[data.row] + (extra_slopes[data.row] * data.basis).sum(axis=1)
        derivative = derivative + (extra_slopes[data.event_row] * data.event_derivatives).sum(axis=1)
    if data.n_means:
        eta = eta + (data.cluster_means @ values["cluster_means"])[data.cluster]
    return eta, ops.xp.log(ops.xp.maximum(derivative, 1e-300))


def loadings(data: OddsGraphData, values: Values) -> Tensor:
    """Return what each standardised effect adds to each row's predictor: (rows, terms)."""
    if data.n_covariances == 1:
        return data.random @ values["root"][0]
    return (data.random[:, :, None] * values["root"][data.covariance_of_row]).sum(axis=1)


def cluster_log_likelihood(ops: Operations, data: OddsGraphData, values: Values, eta: Tensor) -> Tensor:
    """Return each cluster's log-likelihood, less the log derivatives, with its first effect summed over the grid."""
    if "root" not in values:
        return _by_rows(ops, data, eta[:, None], np.ones(1))
    nodes, weights = effect_grid(ops, data.nodes, values)
    if data.only_intercept and data.n_covariances == 1:
        effect = values["root"][0, 0, 0] * nodes[None, :]
    elif data.small_clusters is not None:
        effect = loadings(data, values)[:, 0][data.small_clusters.members[0]][:, None] * nodes[None, :]
    else:
        effect = loadings(data, values)[:, 0][:, None] * nodes[None, :]
    if data.small_clusters is not None:
        return _by_product(ops, data.small_clusters, eta, effect, weights)
    return _by_rows(ops, data, eta[:, None] + effect, weights)


def _by_rows(ops: Operations, data: OddsGraphData, u: Tensor, weights: Tensor) -> Tensor:
    """Add up the rows' log-likelihoods at `u` (rows, nodes), and then average over the nodes.

    With d the event indicator, a row gives ``d u - (1 + d) log(1 + e^u)`` under the logit link, and ``d u - e^u``
    under the complementary log-log.
    """
    event = data.event[:, None]
    if data.link == "logit":
        rows = event * u - (1 + event) * ops.softplus(u)
    else:
        rows = event * u - ops.xp.exp(ops.xp.minimum(u, 100.0))
    return ops.log_sum_exp(ops.group_sum(rows, data.cluster, data.n_clusters) + ops.xp.log(weights)[None, :])


def _by_product(ops: Operations, clusters: SmallClusters, eta: Tensor, effect: Tensor, weights: Tensor) -> Tensor:
    """Do the same for the logit link as a product over members; `effect` is (clusters or 1, nodes).

    With o the odds ``e^(eta + R)``, a censored member gives ``1 / (1 + o)`` and an event ``o / (1 + o)^2``. An event's
    factor e^eta is free of R, and is added on the log scale.
    """
    frailty = ops.xp.exp(effect)
    product = 1.0
    events_eta = 0.0
    for place in range(clusters.size):
        member_eta = eta[clusters.members[place]]
        event = clusters.event[place][:, None]
        odds = (ops.xp.exp(member_eta) * clusters.present[place])[:, None] * frailty
        product = product * (1 - event + event * frailty) / ((1 + odds) * (1 + event * odds))
        events_eta = events_eta + clusters.event[place] * member_eta
    return ops.xp.log(product @ weights) + events_eta
