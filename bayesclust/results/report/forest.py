"""A report's lines as a forest plot, with a strip and an axis for each scale of measurement."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.results.ratios import is_ratio
from bayesclust.results.report.lines import Line, Report
from bayesclust.results.report.side_by_side import legend_names, methods_by_name
from bayesclust.results.report.table_cells import decimals_of, estimate_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

MOST_ESTIMATES = 300


def _is_of_hazard(line: Line) -> bool:
    return line.keys.get("part") in ("survival", "association")


def _axis_key(line: Line) -> tuple[Hashable, ...]:
    """Return a key that is equal for lines that can share an axis. Each marker has its own units."""
    measure = line.estimates["measure"].iloc[0]
    is_of_hazard = _is_of_hazard(line)
    marker = None if is_of_hazard or measure == "correlation" else line.keys.get("marker")
    is_level = line.keys["term"] == "Intercept" and measure == "coefficient"
    is_spread = str(line.keys["term"]).partition("(")[0] if pd.isna(line.estimates["_term"].iloc[0]) else None
    return "ratio" if is_ratio(measure) else measure, is_of_hazard, is_level, is_spread, str(marker)


def draw_forest(report: Report, ax: "GivenAxes") -> "Figure":
    """Plot a report."""
    from bayesclust.plots.forest import Mark, Row, Strip, plot_forest
    from bayesclust.plots.style import colours, key_label

    n_estimates = sum(len(line.estimates) for line in report.lines)
    if n_estimates > MOST_ESTIMATES:
        raise DataError(f"That would be a forest of {n_estimates} estimates. Choose fewer, with terms= or times=.")
    legend = legend_names(report.results)
    palette = {legend[name]: colour for name, colour in colours(methods_by_name(report.results)).items()}
    digits = decimals_of(report)
    first = next(iter(report.results.values())).about

    def row_of(line: Line) -> Row:
        name = f"{line.name} = {line.level}" if line.level else line.name
        if not pd.isna(line.keys.get("at")):
            name = f"{line.name} at {line.level}"
        keys = {key: value for key, value in line.keys.items() if key not in ("at", "reference")}
        if _is_of_hazard(line):
            # The axis label already names the part.
            del keys["part"]
        label = key_label(keys | {"term": name}, width=None, time_name=first.axes["time"])
        estimates = line.estimates.to_dict("records")
        if line.is_reference:
            text = estimate_cell(line, estimates[0]["method"], digits)
            return Row(label, [Mark(None, float(is_ratio(estimates[0]["measure"])), np.nan, np.nan, text)])
        marks = [
            Mark(
                legend[own["method"]],
                own["estimate"],
                own["lower"],
                own["upper"],
                estimate_cell(line, own["method"], digits),
            )
            for own in estimates
        ]
        return Row(label, marks)

    alike: dict[tuple[Hashable, ...], list[Line]] = {}
    for line in report.lines:
        alike.setdefault(_axis_key(line), []).append(line)
    strips = []
    for lines in alike.values():
        measures = sorted({measure for line in lines for measure in line.estimates["measure"]}, key=len)
        strips.append(Strip(" or ".join(measures), is_ratio(measures[0]), [row_of(line) for line in lines]))
    return plot_forest(strips, palette, f"{100 * report.level:g}% interval", ax=ax)
