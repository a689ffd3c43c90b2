"""Plots that check a model or a sampler."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesclust.plots.style import band, colours, key_label, legend, panels, styled
from frequentist.arrays import Array


@styled
def plot_over_kaplan_meier(
    grid: Array, found: list[tuple[str, Array, pd.DataFrame]], method: str, label: str, names: dict[str, str]
) -> Figure:
    """Plot, in each panel, a model's risk curve and the Kaplan-Meier estimate."""
    figure, axes = panels(len(found), share_y=True)
    for ax, (title, observed, table) in zip(axes, found):
        band(
            ax,
            table["time"],
            table,
            colours([method])[method],
            label,
            marker="o" if len(table) < 15 else None,
            markersize=4,
        )
        ax.plot(grid, observed, color="black", linewidth=1.1, drawstyle="steps-post", label="Kaplan-Meier")
        ax.set(title=textwrap.fill(title, 44), xlabel=names["time"])
        if ax.get_subplotspec().is_first_col():
            ax.set_ylabel("risk")
    axes[0].set_ylim(bottom=0)
    legend(figure)
    return figure


@styled
def plot_density(table: pd.DataFrame, sd: float, method: str) -> Figure:
    """Plot the random effect's density, and the normal one of the same sd."""
    figure, (axes,) = panels(1)
    band(axes, table["at"], table, colours([method])[method], method)
    normal = np.exp(-((table["at"] / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    axes.plot(table["at"], normal, color="black", linestyle="--", linewidth=1, label="normal of the same sd")
    axes.set(xlabel="random intercept", ylabel="density", ylim=(0, None))
    legend(figure)
    return figure


@styled
def plot_traces(keys: pd.DataFrame, values: Array, statistics: Any, method: str, verdict: str) -> Figure:
    """Plot ArviZ's density and trace for each row of `keys`; `values` is chains by draws by rows."""
    from bayesclust.bayes.compat import trace_axes, xr

    variables = {f"v{k}": (("chain", "draw"), values[:, :, k]) for k in range(len(keys))}
    axes = trace_axes(xr.Dataset(variables, statistics.coords), statistics, (9.0, 1.5 * len(keys) + 0.9))
    for (density, trace), (_, row) in zip(axes, keys.iterrows()):
        density.set(title="", xlabel=key_label(row, 60), ylabel="density", yticks=[])
        trace.set(title="", xlabel="draw", ylabel=textwrap.shorten(str(row["term"]), 20, placeholder="..."))
        for ax in (density, trace):
            ax.tick_params(labelsize=8)
            for line in (line for line in ax.lines if line.get_linestyle() != "None"):
                line.set(color=colours([method])[method], linewidth=0.5 if ax is trace else 1.2, alpha=0.7)
            for text in (ax.xaxis.label, ax.yaxis.label):
                text.set_fontsize(9)
    figure = axes[0, 0].figure
    figure.suptitle(textwrap.fill(f"{method}. {verdict}", 120))
    figure.set_layout_engine("constrained")
    return figure
