"""One subject's forecast: their markers, above their survival or each cause's incidence."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes

from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from bayesclust.plots.style import GREY, PALETTE, band, colour_of
from frequentist.arrays import Array

# In inches.
WIDTH = 8.6
ROW_HEIGHT = 1.9
MARGIN_HEIGHT = 0.9
LABEL_CHARACTERS = 22


@dataclass(frozen=True, kw_only=True)
class MarkerPanel:
    """What is drawn of one marker.

    Attributes
    ----------
    trajectory
        The table of the subject's own mean.
    measurement : (2, times)
        The limits for a new value, at that table's times.
    ticks
        The names of a graded marker's levels, by their places on the axis.
    """

    name: str
    visit_times: Array
    visit_values: Array
    trajectory: pd.DataFrame
    measurement: Array
    is_discrete: bool
    ticks: dict[float, str]


@styled
def plot_forecast(
    markers: Sequence[MarkerPanel], events: pd.DataFrame, method: str, time_name: str, level: float, *, ax: GivenAxes
) -> Canvas:
    """Plot a panel for each marker, above the table of `events`: survival, or if it has causes their incidences."""
    n_rows = len(markers) + 1
    size = (WIDTH, ROW_HEIGHT * n_rows + MARGIN_HEIGHT)
    canvas = Canvas.of(n_rows, ax, columns=1, size=size)
    *above, bottom = canvas.panels
    colour = colour_of(method)
    coverage = f"{100 * level:g}%"
    for axes, marker in zip(above, markers):
        _draw_marker(axes, marker, colour, coverage)
    _draw_events(bottom, events, colour, coverage)
    for axes in (*above, bottom):
        axes.axvline(
            events["landmark"].iloc[0], color="0.5", linestyle=":", label=None if axes is bottom else "landmark"
        )
    for axes in above:
        bottom.update_datalim(axes.dataLim.get_points(), updatey=False)
    bottom.autoscale(axis="x")
    for axes in above:
        axes.set_xlim(bottom.get_xlim())
    # The two kinds of panel have bands of different meanings, so each has its own legend.
    for axes in (above[0], bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1.0))
    bottom.set_xlabel(time_name)
    canvas.title(f"Prediction by {method}")
    canvas.figure.align_ylabels(canvas.panels)
    return canvas


def _draw_marker(axes: Axes, marker: MarkerPanel, colour: str, coverage: str) -> None:
    curve = marker.trajectory
    axes.plot(marker.visit_times, marker.visit_values, "o", color="black", markersize=4, label="visits", zorder=3)
    axes.plot(curve["time"], curve["estimate"], color=colour, label="expected value")
    axes.fill_between(
        curve["time"],
        curve["lower"],
        curve["upper"],
        color=colour,
        alpha=0.3,
        linewidth=0,
        label=f"own trajectory, {coverage}",
    )
    lower, upper = marker.measurement
    axes.fill_between(
        curve["time"],
        lower,
        upper,
        color=GREY,
        alpha=0.16,
        linewidth=0,
        step="mid" if marker.is_discrete else None,
        label=f"new measurement, {coverage}",
        zorder=0,
    )
    if marker.ticks:
        axes.set_yticks(list(marker.ticks), list(marker.ticks.values()), parse_math=False)
    axes.set_ylabel(textwrap.fill(marker.name, LABEL_CHARACTERS))


def _draw_events(axes: Axes, events: pd.DataFrame, colour: str, coverage: str) -> None:
    if "cause" in events:
        others = [own for own in PALETTE if own != colour]
        for place, (cause, rows) in enumerate(events.groupby("cause", sort=False)):
            band(axes, rows["time"], rows, others[place % len(others)], f"{cause}, {coverage}")
        name = "cumulative incidence"
    else:
        band(axes, events["time"], events, colour, f"survival, {coverage}")
        name = "survival"
    axes.set(ylabel=f"{name}\npast the landmark", ylim=(0, 1.03))
