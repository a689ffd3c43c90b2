"""Plots that check a model."""

import textwrap

import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayesclust.plots.style import band, colour_of, is_in_first_column, legend, panels, styled
from frequentist.arrays import Array

# With this many times or more, a marker at each would hide the curve.
TOO_MANY_MARKERS = 15


@styled
def plot_over_observed(
    grid: Array, found: list[tuple[str, Array, pd.DataFrame]], method: str, label: str, names: dict[str, str]
) -> Figure:
    """Plot, in each panel, a model's risk curve and the data's own, whose estimator is ``names["observed"]``.

    `found` holds each panel's title, its observed risk at the times `grid`, and the model's table.
    """
    figure, all_axes = panels(len(found), share_y=True)
    for axes, (title, observed, table) in zip(all_axes, found):
        marker = "o" if len(table) < TOO_MANY_MARKERS else None
        band(axes, table["time"], table, colour_of(method), label, marker=marker, markersize=4)
        axes.plot(grid, observed, color="black", linewidth=1.1, drawstyle="steps-post", label=names["observed"])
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
