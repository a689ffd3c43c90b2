"""Every difference between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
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
_SAMPLE_DIMS = ("chain", "draw")
# Annotations that ArviZ 1.x adds to a density plot by default.
_SUMMARIES = ["credible_interval", "point_estimate", "point_estimate_text"]


def by_chain_and_draw() -> AbstractContextManager[object]:
    """Return a context in which ArviZ 1.x reads draws as (chain, draw), whatever the user's rcParams say."""
    if not _ARVIZ_1 or tuple(az.rcParams["data.sample_dims"]) == _SAMPLE_DIMS:
        return nullcontext()
    return az.rc_context({"data.sample_dims": _SAMPLE_DIMS})


@contextmanager
def _calling_arviz() -> Iterator[None]:
    """Silence ArviZ's own warnings, and have it read draws as (chain, draw)."""
    with quiet(), by_chain_and_draw():
        yield


def low_rank_adaptation(sample: Callable[..., object]) -> dict[str, object]:  # type: ignore[explicit-any]
    """Return the keyword for low-rank mass-matrix adaptation in the installed nutpie's `sample`."""
    if "adaptation" in inspect.signature(sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def inference_data(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, object] | None = None) -> InferenceData:
    """Return the installed version's container for ArviZ's groups."""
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
    """Return rank-normalised R-hat and bulk ESS for each column of draws, with the chains concatenated."""
    if not values.size:
        return np.zeros(0), np.zeros(0)
    dataset = _by_chain(values, chains)
    with _calling_arviz(), np.errstate(all="ignore"):
        r_hat = az.rhat(dataset)["x"].to_numpy() if chains > 1 else np.full(values.shape[1], np.nan)
        return r_hat, az.ess(dataset, method="bulk")["x"].to_numpy()


def tail_ess(values: Array, chains: int) -> Array:
    """Return the lesser ESS of the 5% and 95% quantiles, for each column of draws."""
    with _calling_arviz(), np.errstate(all="ignore"):
        return az.ess(_by_chain(values, chains), method="tail", prob=(0.05, 0.95))["x"].to_numpy()


def e_bfmi(sample_stats: xr.Dataset) -> Array:
    """Return each chain's estimated Bayesian fraction of missing information."""
    with _calling_arviz(), np.errstate(all="ignore"):
        found = az.bfmi(inference_data({"sample_stats": sample_stats}))
    return found["energy"].to_numpy() if _ARVIZ_1 else found


# A log-likelihood whose range over the draws is no wider than this differs only by rounding.
CONSTANT_LOG_LIKELIHOOD = 1e-10


@dataclass(frozen=True)
class LeaveOneOut:
    """PSIS-LOO: each unit's elpd and Pareto k, the effective number of parameters, and the threshold for k."""

    pointwise: Array
    effective_parameters: float
    pareto_shapes: Array
    good_shape: float


def leave_one_out(groups: Mapping[str, xr.Dataset]) -> LeaveOneOut:
    """Return ArviZ's PSIS-LOO.

    An uninformative unit, such as a subject censored at entry, has the same log-likelihood at every draw, up to
    rounding, and that is its elpd. Such units are not passed to ArviZ, which would fit a Pareto tail to equal weights.
    """
    log_likelihood = groups["log_likelihood"]
    (by_draw,) = log_likelihood.data_vars.values()
    values = by_draw.to_numpy()
    varies = ~(np.ptp(values, axis=(0, 1)) <= CONSTANT_LOG_LIKELIHOOD)
    informative = log_likelihood.isel({by_draw.dims[2]: varies})
    # ArviZ 0.x takes the scale from the user's rcParams, and its deviance and negative-log scales reverse the sign.
    on_log_scale = {} if _ARVIZ_1 else {"scale": "log"}
    with _calling_arviz():
        result = az.loo(inference_data({**groups, "log_likelihood": informative}), pointwise=True, **on_log_scale)

    pointwise = values[0, 0].astype(float)
    pointwise[varies] = result.elpd_i if _ARVIZ_1 else result.loo_i
    pareto_shapes = np.zeros(len(varies))
    pareto_shapes[varies] = result.pareto_k
    effective = result.p if _ARVIZ_1 else result.p_loo
    return LeaveOneOut(pointwise, float(effective), pareto_shapes, float(result.good_k))


def _on_axes(data: xr.Dataset, axes: Array, **aesthetics: list[str]) -> "az.PlotCollection":
    """Return an ArviZ 1.x plot collection that draws each variable of `data` on one of these axes."""
    by_variable = xr.Dataset({name: xr.DataArray(np.array(own, dtype=object)) for name, own in zip(data, axes)})
    figure = xr.Dataset({"figure": xr.DataArray(np.array(axes[0].figure, dtype=object))})
    panels = xr.DataTree.from_dict({"/": figure, "plot": by_variable})
    return az.PlotCollection(data, panels, aes=aesthetics, backend="matplotlib")


def draw_traces(posterior: xr.Dataset, sample_stats: xr.Dataset, axes: Array) -> None:
    """Draw ArviZ's densities and traces, on a row of two `axes` for each variable."""
    idata = inference_data({"posterior": posterior, "sample_stats": sample_stats})
    with _calling_arviz():
        if not _ARVIZ_1:
            az.plot_trace(idata, axes=axes, backend="matplotlib", show=False)
            return
        densities, traces = (_on_axes(posterior, own, linestyle=["chain"], overlay=["chain"]) for own in axes.T)
        az.plot_dist(
            idata, kind="kde", sample_dims=["draw"], plot_collection=densities, visuals=dict.fromkeys(_SUMMARIES, False)
        )
        az.plot_trace(idata, sample_dims=["draw"], plot_collection=traces)


def draw_ranks(posterior: xr.Dataset, axes: Array, colours: list[str]) -> None:
    """Draw ArviZ's rank plot, on one of the `axes` for each variable, with a colour for each chain."""
    idata = inference_data({"posterior": posterior})
    with _calling_arviz():
        if _ARVIZ_1:
            plots = _on_axes(posterior, axes, color=["chain"], overlay=["chain"])
            plots.update_aes_from_dataset(
                "color", xr.Dataset({"mapping": ("chain", colours)}, {"chain": posterior["chain"]})
            )
            az.plot_rank(idata, plot_collection=plots)
        else:
            az.plot_rank(idata, ax=axes, colors=colours, backend="matplotlib", show=False)


def draw_energy(sample_stats: xr.Dataset, axes: Array) -> None:
    """Draw the marginal and transition energy densities, with their legend, on ``axes[0]``."""
    with _calling_arviz():
        if not _ARVIZ_1:
            az.plot_energy(inference_data({"sample_stats": sample_stats}), ax=axes[0], backend="matplotlib", show=False)
            return
        # ArviZ 1.x's own energy plot lays out its own figure, so its densities are asked for directly.
        energy = sample_stats["energy"]
        laws = xr.Dataset({"marginal": energy - energy.mean(), "transition": energy.diff("draw")}).dropna("draw")
        plots = _on_axes(laws, np.repeat(axes, 2), color=["__variable__"])
        az.plot_dist(
            inference_data({"posterior": laws}),
            kind="kde",
            plot_collection=plots,
            visuals=dict.fromkeys(_SUMMARIES, False),
        )
    axes[0].legend([plots.viz["dist"][name].item() for name in laws], [f"{name} energy" for name in laws])
