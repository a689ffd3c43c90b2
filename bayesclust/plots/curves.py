"""Curves in time: baselines, risks, and a subject's forecast."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesclust.plots.style import PALETTE, band, colour_of, legend, panels, styled

LINE_STYLES = ["-", "--", ":", "-."]


@styled
def plot_curves(curves: list[tuple[str, pd.DataFrame]], method: str, x_name: str, y_name: str, steps: bool) -> Figure:
    """Plot labelled curves on one panel. All are one method's, so they share its colour and differ by line.

    With more curves than line styles, each run through the styles has its own colour.
    """
    figure, (axes,) = panels(1)
    _draw_curves(axes, curves, method, steps)
    axes.set(xlabel=x_name, ylabel=y_name, title=method)
    legend(figure)
    return figure


@styled
def plot_baselines(table: pd.DataFrame, method: str, time_name: str, steps: bool) -> Figure:
    """Plot each stratum's cumulative hazard. Causes have a panel each, since their scales may be far apart."""
    by_cause = list(table.groupby("cause", sort=False)) if "cause" in table else [(None, table)]
    figure, all_axes = panels(len(by_cause))
    for axes, (cause, own) in zip(all_axes, by_cause):
        curves = [("", own)]
        if "stratum" in own:
            curves = [(f"stratum {label}", rows) for label, rows in own.groupby("stratum", sort=False)]
        _draw_curves(axes, curves, method, steps)
        title = method if cause is None else f"{cause}, by {method}"
        axes.set(xlabel=time_name, ylabel="cumulative baseline hazard", title=title)
    legend(figure)
    return figure


def _draw_curves(axes: Axes, curves: list[tuple[str, pd.DataFrame]], method: str, steps: bool) -> None:
    palette = [colour_of(method)] if len(curves) <= len(LINE_STYLES) else PALETTE
    for position, (label, table) in enumerate(curves):
        run, style = divmod(position, len(LINE_STYLES))
        colour = palette[run % len(palette)]
        band(axes, table["time"], table, colour, label or None, steps, linestyle=LINE_STYLES[style])
