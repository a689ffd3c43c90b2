"""One look for every figure, and one colour for each method."""

import functools
import io
import sys
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

P = ParamSpec("P")

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#666666",
)
PALETTE = [BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY, "#000000"]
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
_SETTINGS: Any = {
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
    found: dict[str, str] = {}
    for method in methods:
        if (own := _BY_METHOD.get(method.removesuffix(" bootstrap"))) and own not in found.values():
            found[method] = own
    spare = [colour for colour in PALETTE if colour not in found.values()] * len(methods) or PALETTE * len(methods)
    return {method: found.get(method) or spare.pop(0) for method in methods}


def panels(count: int, *, columns: int | None = None, share_y: bool = False) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` axes in a grid."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = -(-count // columns)
    size = (max(3.4 * columns, 6.0), 2.6 * rows + 1.0)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, sharey=share_y, layout="constrained")
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def band(
    axes: Any, x: Any, table: pd.DataFrame, colour: str, label: str | None, steps: bool = False, **line: Any
) -> None:
    """Draw an estimate with its interval."""
    x, lower, upper = (
        np.where(np.isfinite(values), values, np.nan)
        for values in (np.asarray(x, float), table["lower"], table["upper"])
    )
    axes.fill_between(x, lower, upper, color=colour, alpha=0.16, linewidth=0, step="post" if steps else None)
    axes.plot(x, table["estimate"], color=colour, label=label, drawstyle="steps-post" if steps else "default", **line)


def legend(figure: Figure, title: str | None = None) -> None:
    """Put one legend under the panels."""
    entries = {label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels())}
    if entries:
        across = max(1, int(figure.get_figwidth() * 12 / (max(map(len, entries)) + 6)))
        figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=min(len(entries), across), title=title
        )


def key_label(keys: Any, width: int = 44) -> str:
    """Return a row's keys as a title, such as "age, death vs recurrence"."""
    given = {name: value for name, value in dict(keys).items() if not pd.isna(value)}
    parts = [str(given["term"])] if "term" in given else []
    if "at" in given:
        parts[-1:] = [f"{''.join(parts)} at {given['at']:.4g} vs {given['reference']:.4g}"]
    contrasted = "event_type" if "event_type" in given else "study"
    for name in ("event_type", "study", "subgroup"):
        if name in given:
            prefix = "study " if name == "study" else ""
            parts.append(
                f"{prefix}{given[name]}"
                + (f" vs {given['versus']}" if name == contrasted and "versus" in given else "")
            )
    if "time" in given:
        parts.append(f"time {given['time']:.5g}")
    if given.get("part") not in (None, "variance"):
        parts[0] = f"{given['part']}: {parts[0]}"
    return textwrap.fill(", ".join(parts), width)
