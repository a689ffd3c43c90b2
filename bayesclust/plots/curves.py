"""Curves in time: baselines, penetrance, and a subject's forecast."""

import pandas as pd
from matplotlib.figure import Figure

from bayesclust.plots.style import PALETTE, band, colours, legend, panels, plt, styled
from frequentist.arrays import Array


@styled
def plot_curves(curves: list[tuple[str, pd.DataFrame]], method: str, x_name: str, y_name: str, steps: bool) -> Figure:
    """Plot labelled curves on one panel. All are one method's, so they share its colour and differ by line."""
    figure, (axes,) = panels(1)
    styles = ["-", "--", ":", "-."]
    for k, (label, table) in enumerate(curves):
        colour = colours([method])[method] if len(curves) <= len(styles) else PALETTE[k // len(styles) % len(PALETTE)]
        band(axes, table["time"], table, colour, label or None, steps, linestyle=styles[k % len(styles)])
    axes.set(xlabel=x_name, ylabel=y_name, title=method)
    legend(figure)
    return figure


@styled
def plot_forecast(
    seen: tuple[Array, Array], outcome: pd.DataFrame, survival: pd.DataFrame, method: str, names: tuple[str, str]
) -> Figure:
    """Plot a subject's visits and expected outcome above their survival."""
    figure, (top, bottom) = plt.subplots(2, 1, figsize=(6.2, 5.0), sharex=True, layout="constrained")
    colour = colours([method])[method]
    top.plot(*seen, "o", color="black", markersize=4, label="visits", zorder=3)
    band(top, outcome["time"], outcome, colour, f"expected, by {method}")
    band(bottom, survival["time"], survival, colour, None)
    for axes in (top, bottom):
        axes.axvline(survival["landmark"].iloc[0], color="0.5", linestyle=":", label="landmark")
    top.set_ylabel(names[1])
    bottom.set(xlabel=names[0], ylabel="survival past the landmark", ylim=(0, 1.03))
    legend(figure)
    return figure
