"""One look for every figure, and one colour for each method."""

import functools
import io
import itertools
import math
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import ParamSpec, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from frequentist.arrays import Array

P = ParamSpec("P")
# The key columns of one row of a tidy table, such as its term, event type and time.
Keys: TypeAlias = Mapping[str, object]

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#666666"
BLACK = "#000000"
PALETTE = [BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY, BLACK]
MARKERS = "osD^vP<>"
_BY_METHOD = {
    "conditional-score": BLUE,
    "newton": BLUE,
    "mple": BLUE,
    "dpql": SKY,
    "groupwise": SKY,
    "weighted-pairs": GREEN,
    "em": GREEN,
    "two-stage": ORANGE,
    "posterior (normal)": VERMILION,
    "posterior (dp)": PURPLE,
    "posterior (no random effect)": ORANGE,
    "prior": SKY,
}
_SETTINGS = mpl.RcParams(
    {
        "text.parse_math": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 10,
        "font.size": 9.5,
        "legend.frameon": False,
        "figure.titlesize": 10.5,
        "figure.labelsize": 9.5,
        "axes.formatter.use_mathtext": False,
    }
)

# In inches.
PANEL_WIDTH = 3.4
PANEL_HEIGHT = 2.6
NARROWEST_FIGURE = 6.0
LEGEND_HEIGHT = 1.0
# A legend's text has about this many characters to the inch, and an entry's handle and gap are this many wide.
CHARACTERS_PER_INCH = 12
HANDLE_CHARACTERS = 6


class _Figure(Figure):
    def _ipython_display_(self) -> None:
        """Show once: a figure left open would be shown again by the inline back end when the cell ends."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        module = sys.modules["IPython.display"]
        module.display(module.Image(buffer.getvalue()))
        if "inline" in mpl.get_backend():
            plt.close(self)


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw with the package's settings, leaving the user's own untouched."""

    @functools.wraps(draw)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        # This loads the back end. Inside the context, a notebook's settings for showing figures would be undone.
        plt.draw_if_interactive()
        with mpl.rc_context(_SETTINGS):
            figure = draw(*args, **kwargs)
        figure.__class__ = _Figure
        return figure

    return wrapped


def colours(methods: Iterable[str]) -> dict[str, str]:
    """Return each method's own colour, or a free one if it has none or that is taken."""
    methods = list(dict.fromkeys(methods))
    own: dict[str, str] = {}
    for method in methods:
        colour = _BY_METHOD.get(method.removesuffix(" bootstrap"))
        if colour is not None and colour not in own.values():
            own[method] = colour
    # The palette has more colours than the methods own, so some are always free.
    free = itertools.cycle([colour for colour in PALETTE if colour not in own.values()])
    return {method: own[method] if method in own else next(free) for method in methods}


def colour_of(method: str) -> str:
    """Return the colour of a method that is drawn alone."""
    return colours([method])[method]


def panels(count: int, *, columns: int | None = None, share_y: bool = False) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` axes in a grid."""
    if columns is None:
        columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    width = max(PANEL_WIDTH * columns, NARROWEST_FIGURE)
    height = PANEL_HEIGHT * rows + LEGEND_HEIGHT
    figure, grid = plt.subplots(
        rows, columns, figsize=(width, height), squeeze=False, sharey=share_y, layout="constrained"
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def is_in_first_column(axes: Axes) -> bool:
    """Tell whether a panel is at the left of its grid."""
    place = axes.get_subplotspec()
    return place is not None and place.is_first_col()


def band(
    axes: Axes,
    x: Array | pd.Series,
    table: pd.DataFrame,
    colour: str,
    label: str | None,
    steps: bool = False,
    *,
    linestyle: str | None = None,
    marker: str | None = None,
    markersize: float | None = None,
) -> None:
    """Draw a table's estimate against `x` as a line, and shade its interval. An infinite limit leaves a gap."""
    x = _finite_or_missing(x)
    lower = _finite_or_missing(table["lower"])
    upper = _finite_or_missing(table["upper"])
    axes.fill_between(x, lower, upper, color=colour, alpha=0.16, linewidth=0, step="post" if steps else None)
    axes.plot(
        x,
        table["estimate"],
        color=colour,
        label=label,
        drawstyle="steps-post" if steps else "default",
        linestyle=linestyle,
        marker=marker,
        markersize=markersize,
    )


def _finite_or_missing(values: Array | pd.Series) -> Array:
    numbers = np.asarray(values, dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def legend(figure: Figure, title: str | None = None) -> None:
    """Put one legend under the panels, with each label once."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    if not entries:
        return
    entry_width = max(len(label) for label in entries) + HANDLE_CHARACTERS
    room = max(1, int(figure.get_figwidth() * CHARACTERS_PER_INCH / entry_width))
    columns = min(len(entries), room)
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, title=title)


def key_label(keys: Keys | pd.Series, width: int = 44) -> str:
    """Return a row's keys as a title, such as "age, death vs recurrence"."""
    given = {name: value for name, value in dict(keys).items() if not pd.isna(value)}
    parts = []
    if "at" in given:
        parts.append(f"{given.get('term', '')} at {given['at']:.4g} vs {given['reference']:.4g}")
    elif "term" in given:
        parts.append(str(given["term"]))
    contrasted = "event_type" if "event_type" in given else "study"
    for name in ("event_type", "study", "subgroup"):
        if name not in given:
            continue
        level = f"study {given[name]}" if name == "study" else f"{given[name]}"
        if name == contrasted and "versus" in given:
            level += f" vs {given['versus']}"
        parts.append(level)
    if "time" in given:
        parts.append(f"time {given['time']:.5g}")
    # An association such as value(y) names its marker already.
    if "marker" in given and f"({given['marker']})" not in parts[0]:
        parts[0] = f"{given['marker']}: {parts[0]}"
    if "cause" in given:
        parts[0] = f"{given['cause']}: {parts[0]}"
    if given.get("part") not in (None, "variance"):
        parts[0] = f"{given['part']}: {parts[0]}"
    return textwrap.fill(", ".join(parts), width)
