"""Plots that check a model or a sampler."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayesclust.plots.style import band, colour_of, is_in_first_column, key_label, legend, panels, styled
from frequentist.arrays import Array

if TYPE_CHECKING:
    import xarray

# With this many times or more, a marker at each would hide the curve.
TOO_MANY_MARKERS = 15


@styled
def plot_over_kaplan_meier(
    grid: Array, found: list[tuple[str, Array, pd.DataFrame]], method: str, label: str, names: dict[str, str]
) -> Figure:
    """Plot, in each panel, a model's risk curve and the Kaplan-Meier estimate.

    `found` holds each panel's title, its Kaplan-Meier risk at the times `grid`, and the model's table.
    """
    figure, all_axes = panels(len(found), share_y=True)
    for axes, (title, observed, table) in zip(all_axes, found):
        marker = "o" if len(table) < TOO_MANY_MARKERS else None
        band(axes, table["time"], table, colour_of(method), label, marker=marker, markersize=4)
        axes.plot(grid, observed, color="black", linewidth=1.1, drawstyle="steps-post", label="Kaplan-Meier")
        axes.set(title=textwrap.fill(title, 44), xlabel=names["time"])
        if is_in_first_column(axes):
            axes.set_ylabel("risk")
    all_axes[0].set_ylim(bottom=0)
    legend(figure)
    return figure


@styled
def plot_density(table: pd.DataFrame, sd: float, method: str) -> Figure:
    """Plot the random effect's density, and the normal one of the same sd."""
    figure, (axes,) = panels(1)
    band(axes, table["at"], table, colour_of(method), method)
    normal = stats.norm.pdf(table["at"], scale=sd)
    axes.plot(table["at"], normal, color="black", linestyle="--", linewidth=1, label="normal of the same sd")
    axes.set(xlabel="random intercept", ylabel="density", ylim=(0, None))
    legend(figure)
    return figure


@styled
def plot_traces(keys: pd.DataFrame, values: Array, statistics: "xarray.Dataset", method: str, verdict: str) -> Figure:
    """Plot ArviZ's density and trace for each row of `keys`; `values` is chains by draws by rows."""
    from bayesclust.bayes.compat import trace_axes, xr

    variables = {f"v{k}": (("chain", "draw"), values[:, :, k]) for k in range(len(keys))}
    size = (9.0, 1.5 * len(keys) + 0.9)
    grid = trace_axes(xr.Dataset(variables, statistics.coords), statistics, size)
    for (density, trace), (_, row) in zip(grid, keys.iterrows()):
        short_term = textwrap.shorten(str(row["term"]), 20, placeholder="...")
        density.set(title="", xlabel=key_label(row, 60), ylabel="density", yticks=[])
        trace.set(title="", xlabel="draw", ylabel=short_term)
        _restyle(density, colour_of(method), linewidth=1.2)
        _restyle(trace, colour_of(method), linewidth=0.5)
    figure = grid[0, 0].figure
    figure.suptitle(textwrap.fill(f"{method}. {verdict}", 120))
    figure.set_layout_engine("constrained")
    return figure


def _restyle(axes: Axes, colour: str, linewidth: float) -> None:
    """Give one of ArviZ's panels our colour and sizes. Marks with no line, which show divergences, keep theirs."""
    axes.tick_params(labelsize=8)
    for line in axes.lines:
        if line.get_linestyle() != "None":
            line.set(color=colour, linewidth=linewidth, alpha=0.7)
    axes.xaxis.label.set_fontsize(9)
    axes.yaxis.label.set_fontsize(9)
