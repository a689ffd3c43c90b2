"""Curves in time from one result, such as baselines and risks. Colour tells them apart."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesclust.plots.canvas import (
    LEGEND_HEIGHT,
    NARROWEST_FIGURE,
    Canvas,
    GivenAxes,
    check_panel_count,
    styled,
)
from bayesclust.plots.style import MARKER_SIZE, PALETTE, band, colour_of, mark_missing
from frequentist.outcome import Outcome

LINE_STYLES = ["-", "--", ":", "-."]
# In inches.
PANEL_WIDTH = 4.2
PANEL_HEIGHT = 3.0
MAX_COLUMNS = 3
# In points: from the axis to the heading of the numbers at risk, and from one of their lines to the next.
FIRST_LINE = 46
LINE_SPACING = 12
POINTS_PER_INCH = 72
LABEL_CHARACTERS = 26


@dataclass(frozen=True)
class CurvePanel:
    """A panel's `title`, its `curves` by label, and the follow-up of each group that is counted `at_risk` under it.

    If the curves hold covariates fixed (`holds_covariates`), the counts still include rows with other values of them.
    """

    title: str
    curves: Mapping[str, pd.DataFrame]
    at_risk: Mapping[str, Outcome] = field(default_factory=dict)
    holds_covariates: bool = False


@styled
def plot_curves(
    panels: Sequence[CurvePanel],
    method: str,
    x_name: str,
    y_name: str,
    form: str,
    level: float,
    *,
    is_risk: bool,
    ax: GivenAxes,
) -> Canvas:
    """Plot curves whose `form` is "steps", "smooth", or "points" that are joined. Risks share an axis from 0."""
    check_panel_count(len(panels), "Plot fewer causes or studies.")
    columns = min(len(panels), MAX_COLUMNS)
    n_counted = max(len(panel.at_risk) for panel in panels)
    counts_height = (n_counted + 1) * LINE_SPACING / POINTS_PER_INCH if n_counted else 0.0
    height = -(-len(panels) // columns) * (PANEL_HEIGHT + counts_height) + LEGEND_HEIGHT
    canvas = Canvas.of(len(panels), ax, columns=columns, size=(max(PANEL_WIDTH * columns, NARROWEST_FIGURE), height))

    labels = dict.fromkeys(label for panel in panels for label in panel.curves)
    looks = {label: divmod(place, len(PALETTE)) for place, label in enumerate(labels)}
    colours = {label: PALETTE[colour] for label, (_, colour) in looks.items()}
    is_alone = len(labels) == 1
    if is_alone:
        colours = dict.fromkeys(labels, colour_of(method))
    for axes, panel in zip(canvas.panels, panels):
        for label, table in panel.curves.items():
            band(
                axes,
                table["time"],
                table,
                colours[label],
                label or (method if is_alone else None),
                steps=form == "steps",
                linestyle=LINE_STYLES[looks[label][0] % len(LINE_STYLES)],
                marker="o" if form == "points" else None,
                markersize=MARKER_SIZE - 1,
            )
            if form == "points":
                mark_missing(axes, table["time"], table, colours[label])
        axes.set(xlabel=x_name, title=textwrap.fill(panel.title, 44))
        if canvas.starts_a_row(axes):
            axes.set_ylabel(y_name)
        if is_risk:
            axes.set_ylim(bottom=0)
        if panel.at_risk:
            _write_numbers_at_risk(axes, panel, colours)
    if is_risk:
        canvas.share_y()
    canvas.legend(f"{100 * level:g}% pointwise intervals")
    return canvas


def _write_numbers_at_risk(axes: Axes, panel: CurvePanel, colours: Mapping[str, str]) -> None:
    """Write the number at risk under each tick. A group that belongs to one curve has that curve's colour."""
    left, right = axes.get_xlim()
    ticks = [tick for tick in axes.get_xticks() if max(left, 0) <= tick <= right]
    axes.set(xticks=ticks, xlim=(left, right))

    def write(text: str, x: float, line: int, *, x_coordinates: str, shift: float, align: str, colour: str) -> None:
        axes.annotate(
            text,
            (x, 0),
            (shift, -FIRST_LINE - line * LINE_SPACING),
            xycoords=(x_coordinates, "axes fraction"),
            textcoords="offset points",
            ha=align,
            color=colour,
            fontsize="small",
            annotation_clip=False,
        )

    heading = "number at risk, whatever the other covariates" if panel.holds_covariates else "number at risk"
    write(heading, 0, 0, x_coordinates="axes fraction", shift=0, align="left", colour="black")
    for line, (label, outcome) in enumerate(panel.at_risk.items(), start=1):
        colour = colours.get(label, "black")
        short_label = textwrap.shorten(label, LABEL_CHARACTERS, placeholder="...")
        write(short_label, 0, line, x_coordinates="axes fraction", shift=-14, align="right", colour=colour)
        for tick in ticks:
            has_entered = (outcome.start < tick) | (outcome.start == 0)
            count = np.count_nonzero(has_entered & (outcome.time >= tick))
            write(f"{count:,}", tick, line, x_coordinates="data", shift=0, align="center", colour=colour)
