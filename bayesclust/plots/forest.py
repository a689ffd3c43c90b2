"""The forest plot: a line for each estimate, with its numbers beside it."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from bayesclust.plots.style import LINE_WIDTH, MARKER_SIZE, in_legend, marker_of
from frequentist.arrays import Array

# In inches.
WIDTH = 8.0
LINE_HEIGHT = 0.21
AXIS_HEIGHT = 0.75
LEGEND_HEIGHT = 0.4
# Between rows, in lines.
ROW_GAP = 0.45
LABEL_CHARACTERS = 44
# A ratio's axis extends at most this factor beyond the estimates. A longer interval ends in an arrow.
FURTHEST_FACTOR = 30.0


@dataclass(frozen=True)
class Mark:
    """One `method`'s estimate and limits, and those as `text`. A reference level has no method."""

    method: str | None
    estimate: float
    lower: float
    upper: float
    text: str


@dataclass(frozen=True)
class Row:
    """A term's `label`, and its `marks`."""

    label: str
    marks: Sequence[Mark]

    @property
    def height(self) -> float:
        """The lines that it takes."""
        return max(len(self.marks), len(textwrap.wrap(self.label, LABEL_CHARACTERS))) + ROW_GAP


@dataclass(frozen=True)
class Strip:
    """The `rows` that share an axis, which has this `name`."""

    name: str
    is_ratio: bool
    rows: Sequence[Row]

    @property
    def height(self) -> float:
        """The lines that it takes."""
        return sum(row.height for row in self.rows)


@styled
def plot_forest(strips: Sequence[Strip], palette: dict[str, str], interval: str, *, ax: GivenAxes) -> Canvas:
    """Plot the strips one above another, in the methods' `palette`. `interval` is, say, "95% interval"."""
    heights = [strip.height for strip in strips]
    height = LINE_HEIGHT * sum(heights) + AXIS_HEIGHT * len(strips) + LEGEND_HEIGHT * (len(palette) > 1)
    canvas = Canvas.of(len(strips), ax, columns=1, size=(WIDTH, height), heights=heights)
    for axes, strip in zip(canvas.panels, strips):
        _set_scale(axes, strip)
        tops = np.cumsum([0, *(row.height for row in strip.rows)])
        middles = (tops[:-1] + tops[1:]) / 2
        for row, middle in zip(strip.rows, middles):
            for place, mark in enumerate(row.marks):
                _draw_mark(axes, mark, middle + place - (len(row.marks) - 1) / 2, palette)
        labels = [textwrap.fill(row.label, LABEL_CHARACTERS) for row in strip.rows]
        axes.set_yticks(middles, labels, parse_math=False)
        axes.set(ylim=(tops[-1], 0), xlabel=f"{strip.name} ({interval})")
        axes.tick_params(axis="y", length=0)
        axes.spines[["left", "right", "top"]].set_visible(False)
        for top, bottom in zip(tops[::2], tops[1::2]):
            axes.axhspan(top, bottom, color="0.96", linewidth=0, zorder=-1)
    if len(palette) > 1:
        canvas.legend(is_crowded=True)
    return canvas


def _set_scale(axes: Axes, strip: Strip) -> None:
    """Make the axis hold the intervals and the value of no effect. An estimate with no interval may be infinite."""
    values = np.array([[mark.estimate, mark.lower, mark.upper] for row in strip.rows for mark in row.marks])
    if not strip.is_ratio:
        bounded = values[~np.isnan(values[:, 1:]).all(axis=1)]
        axes.set_xlim(_with_margins(np.append(bounded if len(bounded) else values, 0.0)))
        axes.axvline(0, color="0.6", linewidth=0.7, zorder=0)
        return

    with np.errstate(divide="ignore"):
        logs = np.log(values)
    logs = np.vstack([logs[np.isfinite(logs[:, 0]) & ~np.isnan(logs[:, 1:]).all(axis=1)], np.zeros(3)])
    reach = np.log(FURTHEST_FACTOR)
    left, right = np.exp(_with_margins(np.clip(logs, logs[:, 0].min() - reach, logs[:, 0].max() + reach)))
    ratio_axis(axes, left, right)


def ratio_axis(axes: Axes, left: float, right: float) -> None:
    """Give the axes a log scale between these ratios, with plain numbers and a line at 1."""
    axes.set(xscale="log", xlim=(left, right))
    axes.axvline(1, color="0.6", linewidth=0.7, zorder=0)
    if right / left < 5:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if right / left < 500 else (1,)))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def _with_margins(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    margin = 0.05 * np.ptp(finite) or 1.0
    return finite.min() - margin, finite.max() + margin


def _draw_mark(axes: Axes, mark: Mark, y: float, palette: dict[str, str]) -> None:
    left, right = axes.get_xlim()
    axes.annotate(
        mark.text, (1, y), (8, 0), xycoords=("axes fraction", "data"), textcoords="offset points", va="center"
    )
    if mark.method is None:
        axes.plot(mark.estimate, y, "s", color="0.6", markersize=MARKER_SIZE - 1)
        return

    colour = palette[mark.method]
    axes.plot(np.clip([mark.lower, mark.upper], left, right), [y, y], color=colour, linewidth=LINE_WIDTH)
    marker = marker_of(mark.method, palette)
    axes.plot(mark.estimate, y, marker, color=colour, markersize=MARKER_SIZE, label=in_legend(mark.method))
    if np.isnan(mark.lower) and np.isnan(mark.upper):
        axes.plot(mark.estimate, y, "o", color=colour, fillstyle="none", markersize=2 * MARKER_SIZE)
    if np.fmin(mark.lower, mark.estimate) < left:
        axes.plot(left, y, "<", color=colour, markersize=MARKER_SIZE, clip_on=False)
    if np.fmax(mark.upper, mark.estimate) > right:
        axes.plot(right, y, ">", color=colour, markersize=MARKER_SIZE, clip_on=False)
