"""Plots that check a model."""

import textwrap
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from bayesclust.plots.style import band, colour_of, mark_missing
from frequentist.arrays import Array

# With this many times or more, points are not drawn, since they would hide the curve.
TOO_MANY_MARKERS = 15


@styled
def plot_over_observed(
    grid: Array,
    found: list[tuple[str, Array, pd.DataFrame]],
    method: str,
    label: str,
    names: dict[str, str],
    markers: Sequence[tuple[str, str, str, pd.DataFrame]] = (),
    *,
    ax: GivenAxes,
) -> Canvas:
    """Plot, in each panel, a model's risk curve and the data's own, whose estimator is ``names["observed"]``.

    `found` holds each panel's title, its observed risk at the times `grid`, and the model's table. Any `markers`
    follow, each with its title, the names of its axes, and its table.
    """
    canvas = Canvas.of(len(found) + len(markers), ax)
    for axes, (title, observed, table) in zip(canvas.panels, found):
        marker = "o" if len(table) < TOO_MANY_MARKERS else None
        band(axes, table["time"], table, colour_of(method), label, marker=marker, markersize=4)
        if marker:
            mark_missing(axes, table["time"], table, colour_of(method))
        axes.plot(grid, observed, color="black", linewidth=1.1, drawstyle="steps-post", label=names["observed"])
        axes.set(title=textwrap.fill(title, 44), xlabel=names["time"])
        if canvas.starts_a_row(axes):
            axes.set_ylabel("risk")
        axes.set_ylim(bottom=0)
    canvas.share_y(len(found))
    for axes, (title, time_name, value_name, table) in zip(canvas.panels[len(found) :], markers):
        _draw_marker_check(axes, table, colour_of(method))
        axes.set(title=textwrap.fill(title, 44), xlabel=time_name, ylabel=value_name)
    canvas.legend()
    return canvas


def _draw_marker_check(axes: Axes, table: pd.DataFrame, colour: str) -> None:
    for statistic, rows in table.groupby("statistic", sort=False):
        is_mean = statistic == "mean"
        band(axes, rows["time"], rows, colour, None, linestyle="-" if is_mean else ":")
        if len(rows) == 1:
            axes.vlines(rows["time"], rows["lower"], rows["upper"], color=colour)
        label = "observed mean" if is_mean else "observed 10% and 90%"
        face = "black" if is_mean else "white"
        axes.plot(rows["time"], rows["observed"], "o", color="black", markerfacecolor=face, markersize=4, label=label)


@styled
def plot_density(table: pd.DataFrame, sd: float, method: str, *, ax: GivenAxes) -> Canvas:
    """Plot the random effect's density, and the normal one of the same sd."""
    canvas = Canvas.of(1, ax)
    (axes,) = canvas.panels
    band(axes, table["at"], table, colour_of(method), method)
    normal = stats.norm.pdf(table["at"], scale=sd)
    axes.plot(table["at"], normal, color="black", linestyle="--", linewidth=1, label="normal of the same sd")
    axes.set(xlabel="random intercept", ylabel="density", ylim=(0, None))
    canvas.legend()
    return canvas
