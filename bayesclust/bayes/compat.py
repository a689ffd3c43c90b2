"""Every difference between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from bayesclust._quiet import quiet, quiet_import
from frequentist.arrays import Array

with quiet_import():
    import arviz as az

_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1
# What ArviZ reads: its own InferenceData in 0.x, and xarray's DataTree in 1.x.
InferenceData: TypeAlias = "az.InferenceData | xr.DataTree"


def low_rank_adaptation(sample: Callable[..., object]) -> dict[str, object]:  # type: ignore[explicit-any]
    """Return the option that asks nutpie's `sample` for it."""
    if "adaptation" in inspect.signature(sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def inference_data(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, object] | None = None) -> InferenceData:
    """Return this generation's container for ArviZ's groups."""
    idata = xr.DataTree.from_dict(groups) if _ARVIZ_1 else az.InferenceData(**groups)
    idata.attrs = dict(attributes or {})
    return idata


def group(idata: InferenceData, name: str) -> xr.Dataset:
    """Return one group as an xarray dataset."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def _by_chain(values: Array, chains: int) -> xr.Dataset:
    return xr.Dataset({"x": (("chain", "draw", "k"), values.reshape(chains, -1, values.shape[1]))})


def convergence(values: Array, chains: int) -> tuple[Array, Array]:
    """Return rank-normalised R-hat and bulk ESS for each column of draws, whose chains are run together."""
    if not values.size:
        return np.zeros(0), np.zeros(0)
    dataset = _by_chain(values, chains)
    with quiet(), np.errstate(all="ignore"):
        r_hat = az.rhat(dataset)["x"].to_numpy() if chains > 1 else np.full(values.shape[1], np.nan)
        return r_hat, az.ess(dataset, method="bulk")["x"].to_numpy()


def tail_ess(values: Array, chains: int) -> Array:
    """Return the lesser ESS of the 5% and 95% quantiles, for each column of draws."""
    with quiet(), np.errstate(all="ignore"):
        return az.ess(_by_chain(values, chains), method="tail", prob=(0.05, 0.95))["x"].to_numpy()


def e_bfmi(sample_stats: xr.Dataset) -> Array:
    """Return each chain's estimated Bayesian fraction of missing information."""
    with quiet(), np.errstate(all="ignore"):
        found = az.bfmi(inference_data({"sample_stats": sample_stats}))
    return found["energy"].to_numpy() if _ARVIZ_1 else found


@dataclass(frozen=True)
class LeaveOneOut:
    """PSIS-LOO: each unit's elpd and Pareto shape, the effective number of parameters, and the highest good shape."""

    pointwise: Array
    effective_parameters: float
    pareto_shapes: Array
    good_shape: float


def leave_one_out(groups: Mapping[str, xr.Dataset]) -> LeaveOneOut:
    """Return ArviZ's PSIS-LOO.

    A unit that says nothing, such as someone last seen at entry, has one log-likelihood at every draw. That is its
    exact value here too. ArviZ is not given it, since it would fit a tail to equal weights.
    """
    log_likelihood = groups["log_likelihood"]
    (by_draw,) = log_likelihood.data_vars.values()
    values = by_draw.to_numpy()
    varies = np.ptp(values, axis=(0, 1)) != 0
    informative = log_likelihood.isel({by_draw.dims[2]: varies})
    with quiet():
        result = az.loo(inference_data({**groups, "log_likelihood": informative}), pointwise=True)

    pointwise = values[0, 0].astype(float)
    pointwise[varies] = result.elpd_i if _ARVIZ_1 else result.loo_i
    pareto_shapes = np.zeros(len(varies))
    pareto_shapes[varies] = result.pareto_k
    effective = result.p if _ARVIZ_1 else result.p_loo
    return LeaveOneOut(pointwise, float(effective), pareto_shapes, float(result.good_k))


def trace_axes(posterior: xr.Dataset, sample_stats: xr.Dataset, size: tuple[float, float]) -> Array:
    """Draw ArviZ's densities and traces, and return the axes: a row of two for each variable."""
    idata = inference_data({"posterior": posterior, "sample_stats": sample_stats})
    with quiet():
        if not _ARVIZ_1:
            return az.plot_trace(idata, figsize=size, backend="matplotlib", show=False)
        plots = az.plot_trace_dist(idata, backend="matplotlib", figure_kwargs={"figsize": size})
    return np.reshape(plots.viz["figure"].item().axes, (-1, 2))


def rank_axes(posterior: xr.Dataset, size: tuple[float, float]) -> Array:
    """Draw ArviZ's rank plot, and return the axes: one for each variable."""
    idata = inference_data({"posterior": posterior})
    count = len(posterior.data_vars)
    with quiet():
        if not _ARVIZ_1:
            return np.ravel(az.plot_rank(idata, figsize=size, grid=(count, 1), backend="matplotlib", show=False))
        plots = az.plot_rank(idata, col_wrap=1, backend="matplotlib", figure_kwargs={"figsize": size})
    return np.ravel(plots.viz["figure"].item().axes)


def energy_axes(sample_stats: xr.Dataset, size: tuple[float, float]) -> Array:
    """Draw ArviZ's energy plot, and return its axes."""
    idata = inference_data({"sample_stats": sample_stats})
    with quiet():
        if not _ARVIZ_1:
            return np.ravel(az.plot_energy(idata, figsize=size, backend="matplotlib", show=False))
        plots = az.plot_energy(idata, backend="matplotlib", figure_kwargs={"figsize": size})
    return np.ravel(plots.viz["figure"].item().axes)
