"""The odds models' PyMC counterpart: its data, its priors, and its draws in the user's terms.

`likelihood.py` states the model.
"""

import numpy as np

from bayesclust._problems import DataError, FitWarning, SamplingWarning
from bayesclust._types import Tensor
from bayesclust.bayes import priors as shared_priors
from bayesclust.bayes.counterpart import KeptDraws, Values
from bayesclust.bayes.grid import SD_QUANTILE, GridCounterpart, grid_nodes, logistic_resolution
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.operations import NUMBERS, TENSORS, pm, pt
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.odds import likelihood
from bayesclust.odds.encoding import OddsEncoding
from bayesclust.odds.likelihood import OddsGraphData, SmallClusters
from bayesclust.odds.mixed_estimation import LARGE_SD
from bayesclust.odds.prior_columns import cluster_mean_columns, prior_columns
from frequentist.arrays import Array, log_sum_exp
from frequentist.numerics.quadrature import gauss_hermite, normal_grid_for, product_rule

# Up to this size, a cluster's likelihood is taken as a product.
PRODUCT_SIZE = 6
# What the cluster means add to a new cluster is summarised by this many equally likely values.
OFFSET_BINS = 6
# About this many clusters, or distinct rows, stand for all where only their spread matters.
SPREAD_SAMPLE = 2000
# The standard logistic law's sd. Over the sd of the log event times, it is a typical slope in log time.
LOGISTIC_SD = 1.8
# The order of the norm that stands, smoothly, for the largest of the rows' downward drifts.
DRIFT_NORM = 8


class OddsCounterpart(GridCounterpart[OddsGraphData]):
    """The first random effect is summed over a grid, and any others are sampled."""

    def __init__(self, encoding: OddsEncoding, assumptions: Assumptions) -> None:
        super().__init__(assumptions)
        self._partial_pooling = assumptions.switches.get("partial_pooling", False)
        if self._partial_pooling and encoding.n_covariances > 1:
            raise DataError("partial_pooling joins the studies, and pooling='separate' keeps them apart. Choose one.")
        outcome = encoding.outcome
        cluster = encoding.data.follow_up.cluster
        sizes = encoding.data.sizes
        self._columns = prior_columns(encoding, self.priors, self._partial_pooling)
        means = np.zeros((len(sizes), 0))
        if assumptions.switches["cluster_means"] and self.effects:
            means = cluster_mean_columns(encoding)
        is_logit = encoding.risk_link == "logit"
        # The complementary log-log curve bends about twice as sharply.
        self.resolution = logistic_resolution(sizes.max()) / (1 if is_logit else 2)
        splines = LogTimeSplines.spanning(outcome, self.priors.baseline_splines)
        self.extras = splines.as_extras()
        self._event_cluster = cluster[outcome.event]
        log_event_times = np.log(outcome.event_times)
        # This turns a density in log time into one in time.
        self._log_jacobian = -np.bincount(self._event_cluster, log_event_times, len(sizes))

        distinct, row = np.unique(self._columns.values.round(10), axis=0, return_inverse=True)
        random = encoding.random_rows()
        only_intercept = bool(random.shape[1] == 1 and np.ptp(random) < 1e-9)
        is_product = only_intercept and is_logit and sizes.max() <= PRODUCT_SIZE
        self.data = OddsGraphData(
            nodes=grid_nodes(self.resolution),
            link=encoding.risk_link,
            distinct=distinct,
            row=row.ravel(),
            event_row=row.ravel()[outcome.event],
            basis=splines.values(np.where(outcome.time > 0, outcome.time, np.exp(splines.centre))),
            event_derivatives=splines.derivatives(outcome.event_times),
            event=outcome.event.astype(float),
            floor=np.where(outcome.time > 0, 0.0, -200.0),
            cluster=cluster,
            n_clusters=np.array(len(sizes)),
            cluster_means=means,
            random=random,
            covariance_of_row=encoding.covariance_of(encoding.data.cell),
            typical_log_slope=float(np.log(LOGISTIC_SD / log_event_times.std())),
            n_splines=len(splines),
            n_columns=distinct.shape[1],
            n_means=means.shape[1],
            n_deviations=self._columns.n_deviations,
            n_covariances=encoding.n_covariances,
            n_terms=random.shape[1],
            n_sampled_clusters=len(sizes) if random.shape[1] > 1 else 0,
            only_intercept=only_intercept,
            small_clusters=_padded(cluster, sizes, outcome.event) if is_product else None,
        )

    @classmethod
    def build(cls, data: OddsGraphData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors and the likelihood."""
        values = {
            "intercept": priors.intercept * pm.Normal("standard_intercept"),
            "slopes": shared_priors.baseline_slopes((data.n_splines,), data.typical_log_slope, 1.0, priors),
        }
        if data.n_columns:
            values |= _coefficient_priors(data, priors)
        if data.n_means:
            values["cluster_means"] = priors.coefficient * pm.Normal("standard_cluster_means", shape=data.n_means)
        if effects:
            values["root"] = shared_priors.covariance_root(data.n_covariances, data.n_terms, priors)
        if effects == "dp":
            values |= shared_priors.dirichlet_mixture(priors)
        eta, log_derivative = likelihood.predictor(TENSORS, data, values)
        if effects and data.n_terms > 1:
            others = pm.Normal("other_effects", shape=(data.n_sampled_clusters, data.n_terms - 1))
            eta = eta + (likelihood.loadings(data, values)[:, 1:] * others[data.cluster]).sum(axis=1)
        clusters = likelihood.cluster_log_likelihood(TENSORS, data, values, eta)
        pm.Potential("likelihood", clusters.sum() + log_derivative.sum())
        return values

    def pointwise(self, draw: Values) -> Array:
        """Return each cluster's log density on the scale of time."""
        data = self.data
        eta, log_derivative = likelihood.predictor(NUMBERS, data, draw)
        free_of_effects = self._log_jacobian + np.bincount(self._event_cluster, log_derivative, len(self._log_jacobian))
        if not self.effects or data.n_terms == 1:
            return likelihood.cluster_log_likelihood(NUMBERS, data, draw, eta) + free_of_effects
        # The effects that were sampled are integrated out here.
        loadings = likelihood.loadings(data, draw)[:, 1:]
        n_sampled = data.n_terms - 1
        if n_sampled == 1:
            nodes, weights = product_rule([normal_grid_for(float(np.abs(loadings).max()), 2 * self.resolution, 5.0)])
        else:
            nodes, weights = gauss_hermite(11 - 2 * n_sampled, n_sampled)
        given = [likelihood.cluster_log_likelihood(NUMBERS, data, draw, eta + shift) for shift in nodes @ loadings.T]
        return log_sum_exp(np.array(given) + np.log(weights)[:, None], axis=0) + free_of_effects

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of the first effect's loading on a row where it is large."""
        rows = np.unique(self.data.random, axis=0)[:: max(1, len(self.data.random) // SPREAD_SAMPLE)]
        return np.quantile(np.abs(kept["root"][..., 0] @ rows.T), SD_QUANTILE, axis=2).max(axis=1)

    def qualities(self) -> list[str]:
        """Add partial pooling, if it was asked for."""
        return [*super().qualities(), "partial pooling"] if self._partial_pooling else super().qualities()

    def doubts(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn of an effect so large that its law, more than the data, sets the conditional coefficients."""
        found = super().doubts(kept)
        sd = np.median(kept["root"][:, :, 0, 0], axis=0).max() if self.effects else 0.0
        if sd > LARGE_SD:
            found.append(
                SamplingWarning(
                    f"The cluster effect's sd is {sd:.1f}: members of a cluster nearly always agree. Conditional"
                    " effects then depend strongly on the effect's law and prior; report marginal risks from"
                    " predict()."
                )
            )
        return found

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the user's coefficients as a level, and a shape (draws, splines, coefficients) on the I-splines."""
        found = dict(kept)
        slopes = found.pop("slopes")
        n_draws, n_splines = slopes.shape
        level = np.column_stack([found.pop("intercept"), found.pop("coefficients", np.zeros((n_draws, 0)))])
        drift = found.pop("drift", np.zeros((n_draws, 0, n_splines)))
        multipliers = np.concatenate([np.ones((n_draws, 1, n_splines)), drift], axis=1)
        shape = (multipliers * slopes[:, None]).swapaxes(1, 2)
        if self.data.n_means:
            found |= self._offset_summary(kept["cluster_means"])
        return {"level": level @ self._columns.to_user.T, "shape": shape @ self._columns.to_user.T, **found}

    def _offset_summary(self, coefficients: Array) -> dict[str, Array]:
        """Cut what the cluster means add into equally likely bins; return their means, and the variance within."""
        means = self.data.cluster_means[:: max(1, len(self.data.cluster_means) // SPREAD_SAMPLE)]
        # Repeating the clusters lets any number of them divide evenly.
        offsets = np.sort(np.tile(coefficients @ means.T, OFFSET_BINS), axis=1)
        bins = offsets.reshape(len(offsets), OFFSET_BINS, -1)
        return {"offsets": bins.mean(axis=2), "offset_variance": bins.var(axis=2).mean(axis=1)}


def _padded(cluster: Array, sizes: Array, event: Array) -> SmallClusters:
    order = np.argsort(cluster, kind="stable")
    first = np.cumsum(sizes) - sizes
    place = np.arange(sizes.max())[:, None]
    members = order[first + np.minimum(place, sizes - 1)]
    present = (place < sizes).astype(float)
    return SmallClusters(int(sizes.max()), members, present, event[members] * present)


def _coefficient_priors(data: OddsGraphData, priors: Priors) -> Values:
    """Return the coefficients b, and their drift r in time: a trend and a random walk over the splines."""
    values = {}
    size: Tensor = np.ones(data.n_columns)
    if data.n_deviations:
        values["study_spread"] = pm.HalfNormal("spread", priors.study_spread)
        is_deviation = np.arange(data.n_columns) >= data.n_columns - data.n_deviations
        size = pt.where(is_deviation, values["study_spread"], 1.0)
    values["coefficients"] = priors.coefficient * size * pm.Normal("standard_coefficients", shape=data.n_columns)
    trend = priors.time_trend * np.ones((1, data.n_splines))
    walk = priors.time_roughness * shared_priors.random_walk_basis(data.n_splines).T
    standard = pm.Normal("standard_drift", shape=(data.n_columns, data.n_splines))
    free_drift = size[:, None] * (standard @ pt.concatenate([trend, walk]))
    # Dividing by more than the largest downward drift keeps 1 + x'r positive in every row.
    downward = pt.maximum(-data.distinct @ free_drift, 0.0)
    values["drift"] = free_drift / (1 + (downward**DRIFT_NORM).sum(axis=0)) ** (1 / DRIFT_NORM)
    return values
