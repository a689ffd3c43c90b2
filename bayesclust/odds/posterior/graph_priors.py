"""The priors of the odds models' PyMC counterpart. `likelihood.py` and `varying_effect.py` define the parameters."""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes import priors as shared
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.levels import root_in_sets
from bayesclust.bayes.named_terms import NamedCoefficients, NamedPrior
from bayesclust.bayes.settings import EffectLaw, Priors
from bayesclust.bayes.tensors import pm, pt
from bayesclust.odds.posterior.varying_effect import LEVEL_SHIFT, LOWER_BOUND, MULTIPLIER_LOADING, MULTIPLIER_SD
from frequentist.arrays import Array

# The prior sd of the baseline's log slope.
LOG_SLOPE_SD = 1.0
# Order of the norm used as a smooth maximum of the rows' downward drifts.
DRIFT_NORM = 8
# Shapes of the beta prior on the lower bound of a cluster's slope.
LOWER_BOUND_SHAPES = (2.0, 5.0)
# Shape of the gamma prior on tau, the residual sd of the log slope multiplier.
MULTIPLIER_SD_SHAPE = 2.0
# Roughly the precision that one event gives to a whitened coefficient.
INFORMATION_PER_EVENT = 0.2


@dataclass(frozen=True)
class CompetingPriorData:
    """The number of splines in the competing events' curve G, and the prior mean of their log coefficients."""

    n_splines: int
    typical_log_slope: float


@dataclass(frozen=True)
class Departures:
    """What the data say of the studies' departures from the shared effects. It sets only the sampled coordinates.

    Attributes
    ----------
    on_shared : (shared columns, departures)
        The regression of the departures' columns on the others.
    axes, information : (departures, departures), (departures,)
        The principal directions of what that leaves, and the rough precision that the data give along each.
    """

    on_shared: Array
    axes: Array
    information: Array

    @classmethod
    def of(cls, columns: Array, count: int, n_events: int) -> "Departures | None":
        """Describe the last `count` of these whitened `columns`, if there are any."""
        if not count:
            return None
        others, own = np.split(columns, [-count], axis=1)
        on_shared = np.linalg.lstsq(others, own)[0]
        residuals = own - others @ on_shared
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(columns))
        return cls(on_shared, axes, INFORMATION_PER_EVENT * n_events * np.maximum(variances, 0.0))


@dataclass(frozen=True, kw_only=True)
class OddsPriorData:
    """The data that the priors depend on.

    Attributes
    ----------
    distinct : (distinct rows, columns) or None
        The whitened rows x, each once, if the drift must keep all of their curves rising.
    typical_log_slope
        The prior mean of log c_k.
    mean_offset
        The intercept's prior is centred at minus this, so that the average predictor's is centred at 0.
    competing
        Given if there are competing events.
    smooth_columns : (smooths, columns) or None
        1 in the curved columns of each smooth.
    free_drift : (columns, columns) or None
        Projects the drift so that the coefficients in ``const()`` have none.
    named, named_basis
        The named priors of coefficients, and I_k at the time of each: (named, splines).
    named_sds, named_spread
        The named prior of each random term's sd, and that of the spread between studies.
    effect_unit, to_whitened : (terms,), (terms, terms) or None
        A named sd is sampled over its `effect_unit`. If any is, the root is the user's terms' and must be whitened.
    correlated_sets
        The sizes of the runs of random terms that are correlated.
    departures
        Given under partial pooling.
    n_splines, n_columns, n_means, n_deviations, n_covariances
        The sizes of the parameters. The last `n_deviations` columns are studies' departures from a shared effect.
    has_varying_effect, has_lower_bound
        Whether the cluster effect changes with time; and whether the curves are kept increasing by a lower bound on the
        cluster's slope, instead of by scaling the drift over the `distinct` rows.
    """

    distinct: Array | None
    typical_log_slope: float
    mean_offset: float
    competing: CompetingPriorData | None
    smooth_columns: Array | None
    free_drift: Array | None
    named: NamedCoefficients | None
    named_basis: Array
    named_sds: tuple[NamedPrior | None, ...]
    named_spread: NamedPrior | None
    effect_unit: Array
    to_whitened: Array | None
    correlated_sets: tuple[int, ...]
    departures: Departures | None
    n_splines: int
    n_columns: int
    n_means: int
    n_deviations: int
    n_covariances: int
    has_varying_effect: bool
    has_lower_bound: bool


def add_priors(data: OddsPriorData, priors: Priors, effects: EffectLaw | None) -> Values:
    """Add every parameter but the clusters' own effects to the PyMC model in context."""
    values = {"slopes": shared.baseline_slopes((data.n_splines,), data.typical_log_slope, LOG_SLOPE_SD, priors)}
    level = priors.intercept * pm.Normal("standard_intercept")[None] - data.mean_offset
    to_relative_slopes: Tensor = np.ones((1, data.n_splines))
    if data.n_columns:
        size: Tensor = np.ones(data.n_columns)
        if data.n_deviations:
            values["study_spread"] = _study_spread(data, priors)
            is_deviation = np.arange(data.n_columns) >= data.n_columns - data.n_deviations
            size = pt.where(is_deviation, values["study_spread"], 1.0)
        values["drift"] = _drift(data, priors, size)
        level = pt.concatenate([level, size * _coefficients(data, priors, values.get("study_spread"))])
        to_relative_slopes = pt.concatenate([to_relative_slopes, values["drift"]])
    if data.named is not None:
        shapes = data.named.weights @ (to_relative_slopes * values["slopes"][None, :])
        level = shared.with_named_priors(level, data.named, shift=(shapes * data.named_basis).sum(axis=1))
    values["intercept"] = level[0]
    if data.n_columns:
        values["coefficients"] = level[1:]
    if effects:
        values |= _cluster_effect(data, priors)
    if effects == "dp":
        values |= shared.dirichlet_mixture(priors)
    if data.competing is not None:
        values |= _competing(data.competing, data.n_columns, priors)
    return values


def _competing(data: CompetingPriorData, n_columns: int, priors: Priors) -> Values:
    """Return the parameters of G in `general_likelihood.py`. Their priors are those of the modelled cause's own."""
    is_intercept = np.arange(1 + n_columns) == 0
    size = pt.where(is_intercept, priors.intercept, priors.coefficient)
    log_slope = data.typical_log_slope + LOG_SLOPE_SD * pm.Normal("standard_competing_slope")
    steps = shared.student_blocks("competing_walk", (data.n_splines - 1,), priors)
    return {
        "competing_level": size * pm.Normal("standard_competing_level", shape=1 + n_columns),
        "competing_slopes": pt.exp(
            log_slope + priors.baseline_roughness * (shared.random_walk_basis(data.n_splines) @ steps)
        ),
    }


def _study_spread(data: OddsPriorData, priors: Priors) -> Tensor:
    if data.named_spread is not None:
        return shared.named_variable(data.named_spread)
    return pm.HalfNormal("spread", priors.study_spread)


def _with_departures(data: OddsPriorData, departures: Departures, spread: Tensor, priors: Priors) -> Tensor:
    """Return independent standard normals for the shared columns and the departures, sampled in other coordinates.

    The data fix the studies' average effects and their differences, and each of those would form a curved ridge with
    the spread. So the averages are sampled themselves, and the differences in units of their rough posterior sds.
    """
    stretch = pt.sqrt(1 + departures.information * (priors.coefficient * spread) ** 2)
    shape = (data.n_deviations,)
    own = departures.axes @ shared.stretched_normals("standard_departures", stretch, shape)
    shift = spread * (departures.on_shared @ own)
    averages = pm.Normal("average_coefficients", mu=shift, shape=data.n_columns - data.n_deviations)
    return pt.concatenate([averages - shift, own])


def _coefficients(data: OddsPriorData, priors: Priors, spread: Tensor | None) -> Tensor:
    """Return b, before the departures are scaled by their `spread`. A smooth's penalised columns share one scale."""
    if data.departures is None:
        standard = pm.Normal("standard_coefficients", shape=data.n_columns)
    else:
        standard = _with_departures(data, data.departures, spread, priors)
    if data.smooth_columns is not None:
        sizes = shared.learned_size(data.smooth_columns @ standard**2, data.smooth_columns.sum(axis=1), priors)
        standard = standard * (1 + (sizes - 1) @ data.smooth_columns)
    return priors.coefficient * standard


def _trend_and_walk(name: str, count: int, n_splines: int, priors: Priors) -> Tensor:
    """Return (count, splines) of drifts in time: a trend, and a random walk over the splines."""
    trend = shared.heavy_tailed(pm.Normal(f"{name}_trend", shape=(count, 1)), priors)
    walk = shared.random_walks(f"{name}_walk", (count, n_splines), priors)
    return priors.time_trend * trend + priors.time_roughness * walk


def _drift(data: OddsPriorData, priors: Priors, size: Tensor) -> Tensor:
    """Return r, as (columns, splines)."""
    drift = size[:, None] * _trend_and_walk("drift", data.n_columns, data.n_splines, priors)
    if data.free_drift is not None:
        drift = data.free_drift @ drift
    if data.distinct is None:
        return drift
    # Dividing by more than the largest downward drift keeps 1 + x'r positive in every row.
    downward = pt.maximum(-data.distinct @ drift, 0.0)
    return drift / (1 + (downward**DRIFT_NORM).sum(axis=0)) ** (1 / DRIFT_NORM)


def _cluster_effect(data: OddsPriorData, priors: Priors) -> Values:
    sds = shared.effect_sds(data.n_covariances, data.named_sds, priors, data.effect_unit)
    if len(data.correlated_sets) > 1:
        root = root_in_sets(sds, data.n_covariances, data.correlated_sets, priors, suffix="")
    else:
        root = shared.covariance_root(sds, data.n_covariances, len(data.named_sds), priors)
    if data.to_whitened is not None:
        root = (data.to_whitened[None, :, :, None] * root[:, None, :, :]).sum(axis=2)
    values = {"root": root}
    if data.n_means:
        values["cluster_means"] = priors.coefficient * pm.Normal("standard_cluster_means", shape=data.n_means)
    if data.has_varying_effect:
        values[MULTIPLIER_LOADING] = priors.effect_drift * pm.Normal(f"standard_{MULTIPLIER_LOADING}")
        values[MULTIPLIER_SD] = priors.effect_drift * pm.Gamma(
            f"standard_{MULTIPLIER_SD}", MULTIPLIER_SD_SHAPE, MULTIPLIER_SD_SHAPE
        )
        values[LOWER_BOUND] = values[LEVEL_SHIFT] = 0 * values[MULTIPLIER_SD]
    if data.has_lower_bound:
        values[LOWER_BOUND] = pm.Beta(LOWER_BOUND, *LOWER_BOUND_SHAPES)
        values[LEVEL_SHIFT] = priors.coefficient * pm.Normal(f"standard_{LEVEL_SHIFT}")
    if data.has_varying_effect and data.n_means:
        values["mean_drift"] = _trend_and_walk("mean_drift", data.n_means, data.n_splines, priors)
    return values
