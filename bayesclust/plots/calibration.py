"""Observed against predicted risk."""

import numpy as np
import pandas as pd

from bayesclust.plots.canvas import Canvas, GivenAxes, check_panel_count, styled
from bayesclust.plots.style import LINE_WIDTH, MARKER_SIZE, colour_of, key_label, mark_missing


@styled
def plot_calibration(
    table: pd.DataFrame, method: str, time_name: str, level: float, *, is_apparent: bool = False, ax: GivenAxes
) -> Canvas:
    """Plot a table of calibration, with a panel for each window."""
    keys = [key for key in ("cause", "event_type", "study", "landmark", "time") if key in table]
    windows = list(table[table["group"] != "all"].groupby(keys, sort=False))
    check_panel_count(len(windows), "Ask for fewer times or landmarks.")
    canvas = Canvas.of(len(windows), ax, size=(4.4, 4.6) if len(windows) == 1 else None)
    colour = colour_of(method)
    for axes, (values, rows) in zip(canvas.panels, windows):
        window = dict(zip(keys, values))
        landmark, end = window.pop("landmark"), window.pop("time")
        span = f"{time_name} {landmark:.5g} to {end:.5g}" if landmark else f"by {time_name} {end:.5g}"
        most = min(1.0, 1.05 * np.nanmax(rows[["predicted", "upper"]])) or 1.0
        axes.plot([0, most], [0, most], color="0.6", linewidth=0.8, linestyle="--", label="perfect calibration")
        axes.vlines(rows["predicted"], rows["lower"], rows["upper"], color=colour, linewidth=LINE_WIDTH)
        label = f"groups, with {100 * level:g}% intervals"
        axes.plot(
            rows["predicted"], rows["estimate"], "o", color=colour, markersize=MARKER_SIZE, label=label, clip_on=False
        )
        axes.set(xlim=(0, most), ylim=(0, most), xlabel="predicted risk", title=key_label(window | {"term": span}))
        mark_missing(axes, rows["predicted"], rows, colour)
        if canvas.starts_a_row(axes):
            axes.set_ylabel("observed risk")
    canvas.title(f"{method}, apparent" if is_apparent else method)
    canvas.legend()
    return canvas
