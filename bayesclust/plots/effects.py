"""The caterpillar plot of clusters' own effects."""

import textwrap

import numpy as np
import pandas as pd

from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from bayesclust.plots.style import GREY, colour_of, key_label

# Largest number of clusters whose names are written on the axis.
MAX_NAMED = 30
INCHES_FOR_A_NAME = 0.16


@styled
def plot_caterpillar(table: pd.DataFrame, method: str, unit: str, *, ax: GivenAxes) -> Canvas:
    """Plot each unit's effect with its interval, in order of size. `table` is indexed by the units."""
    panel_keys = [column for column in ("marker", "term", "time") if column in table]
    groups = list(table.groupby(panel_keys, sort=False))
    canvas = Canvas.of(len(groups), ax)
    colour = colour_of(method)
    for axes, (values, rows) in zip(canvas.panels, groups):
        rows = rows.sort_values("estimate")
        rank = np.arange(1, len(rows) + 1)
        is_named = len(rows) <= MAX_NAMED
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.hlines(rank, rows["lower"], rows["upper"], color=colour, alpha=0.4, linewidth=1.2 if is_named else 0.6)
        axes.plot(rows["estimate"], rank, "o", color=colour, markersize=3.5 if is_named else 1.5)
        axes.set(title=key_label(dict(zip(panel_keys, values))), xlabel="random effect")
        if is_named:
            names = [textwrap.shorten(str(label), 24, placeholder="...") for label in rows.index]
            axes.set_yticks(rank, names, parse_math=False)
        if is_named and canvas.is_own:
            canvas.figure.set_figheight(max(canvas.figure.get_figheight(), INCHES_FOR_A_NAME * len(rows) + 1))
        if canvas.starts_a_row(axes):
            axes.set_ylabel(unit if is_named else f"{unit}, by rank")
    canvas.title(method)
    return canvas
