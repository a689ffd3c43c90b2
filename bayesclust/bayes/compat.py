"""Every difference between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

from collections.abc import Mapping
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


def inference_data(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Return this generation's container for ArviZ's groups."""
    return xr.DataTree.from_dict(groups) if _ARVIZ_1 else az.InferenceData(**groups)


def group(idata: InferenceData, name: str) -> xr.Dataset:
    """Return one group as an xarray dataset."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def convergence(values: Array, chains: int) -> tuple[Array, Array]:
    """Return rank-normalised R-hat and bulk ESS for each column of draws, whose chains are run together."""
    if not values.size:
        return np.zeros(0), np.zeros(0)
    dataset = xr.Dataset({"x": (("chain", "draw", "k"), values.reshape(chains, -1, values.shape[1]))})
    with quiet(), np.errstate(all="ignore"):
        r_hat = az.rhat(dataset)["x"].to_numpy() if chains > 1 else np.full(values.shape[1], np.nan)
        return r_hat, az.ess(dataset, method="bulk")["x"].to_numpy()


@dataclass(frozen=True)
class LeaveOneOut:
    """PSIS-LOO: each unit's elpd and Pareto shape, and the effective number of parameters."""

    pointwise: Array
    effective_parameters: float
    pareto_shapes: Array


def leave_one_out(groups: Mapping[str, xr.Dataset]) -> LeaveOneOut:
    """Return ArviZ's PSIS-LOO."""
    with quiet():
        result = az.loo(inference_data(groups), pointwise=True)
    pointwise, effective = (result.elpd_i, result.p) if _ARVIZ_1 else (result.loo_i, result.p_loo)
    return LeaveOneOut(np.asarray(pointwise), float(effective), np.asarray(result.pareto_k))


def trace_axes(posterior: xr.Dataset, sample_stats: xr.Dataset, size: tuple[float, float]) -> Array:
    """Draw ArviZ's densities and traces, and return the axes: a row of two for each variable."""
    idata = inference_data({"posterior": posterior, "sample_stats": sample_stats})
    with quiet():
        if not _ARVIZ_1:
            return az.plot_trace(idata, figsize=size, backend="matplotlib", show=False)
        plots = az.plot_trace_dist(idata, backend="matplotlib", figure_kwargs={"figsize": size})
    return np.reshape(plots.viz["figure"].item().axes, (-1, 2))
