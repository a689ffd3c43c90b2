"""One look for every figure, and one colour for each method."""

import textwrap
import zlib
from collections import Counter
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from bayesclust.data.transitions import ARROW
from frequentist.arrays import Array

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
# From Paul Tol's muted palette, as are most of the spare colours.
WINE = "#882255"
MARKERS = "osD^vP<>"
# Two methods share a colour only if no comparison can hold both.
_BY_METHOD = {
    "weighted-pairs": GREEN,
    "conditional-score": ORANGE,
    "two-stage": BLUE,
    "dpql": SKY,
    "newton": BLUE,
    "groupwise": SKY,
    "em": GREEN,
    "mple": ORANGE,
    "posterior (normal)": VERMILION,
    "posterior (dp)": PURPLE,
    "posterior (no random effect)": WINE,
    "prior": SKY,
}
# For the results that have no colour of their own. No method has any of these.
_SPARE = ["#332288", "#999933", "#117733", "#44AA99", "#AA4499", "#8C510A", "#7B68EE", "#EE6677"]
# A bootstrap has its method's colour, darkened by this factor.
BOOTSTRAP_SHADE = 0.55
LINE_WIDTH = 1.3
MARKER_SIZE = 4.5
# Height of the cross that marks a time with no estimate, as a share of the panel's height.
MISSING_MARK_HEIGHT = 0.04


def colours(methods: Mapping[str, str]) -> dict[str, str]:
    """Return a colour for each named result, given the method of each. Their order does not matter.

    A result has its method's colour, whatever its name. Results that share a method have colours chosen by their names.
    """
    own = {name: colour_of(method) for name, method in methods.items()}
    n_sharing = Counter(own.values())
    found: dict[str, str] = {}
    # Where results contend for a colour, one that is named after its method comes first.
    for name in sorted(methods, key=lambda name: (n_sharing[own[name]] > 1, name != methods[name], name)):
        keeps_own = (n_sharing[own[name]] == 1 or name == methods[name]) and own[name] not in found.values()
        found[name] = own[name] if keeps_own else _spare_colour(name, found.values())
    return {name: found[name] for name in methods}


def colour_of(method: str) -> str:
    """Return a method's own colour."""
    if method.endswith(" bootstrap"):
        red, green, blue = (BOOTSTRAP_SHADE * part for part in to_rgb(colour_of(method.removesuffix(" bootstrap"))))
        return to_hex((red, green, blue))
    return _BY_METHOD.get(method) or _spare_colour(method, ())


def _spare_colour(name: str, taken: Collection[str]) -> str:
    """Return the spare colour that a name points to, or the next that is free."""
    # Python's own hash of a string changes from one run to the next.
    first = zlib.crc32(name.encode(errors="replace")) % len(_SPARE)
    in_turn = [*_SPARE[first:], *_SPARE[:first], *PALETTE]
    return next((colour for colour in in_turn if colour not in taken), in_turn[0])


def marker_of(method: str, palette: Mapping[str, str]) -> str:
    """Return the shape that tells a method from the others in a `palette`, with no need of colour."""
    return MARKERS[list(palette).index(method) % len(MARKERS)]


def shortened(text: object, width: int) -> str:
    """Return text on one line of at most this `width`. It loses its middle, since ids often differ only at the end."""
    line = " ".join(str(text).split())
    if len(line) <= width:
        return line
    n_last = (width - 1) // 2
    return f"{line[: width - 1 - n_last]}\N{HORIZONTAL ELLIPSIS}{line[-n_last:]}"


def in_legend(label: str) -> str:
    """Return a label that a legend will show. Matplotlib leaves out any that starts with an underscore."""
    return f"\N{ZERO WIDTH SPACE}{label}" if label.startswith("_") else label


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
        label=label and in_legend(label),
        drawstyle="steps-post" if steps else "default",
        linestyle=linestyle,
        marker=marker,
        markersize=markersize,
    )


def _finite_or_missing(values: Array | pd.Series) -> Array:
    numbers = np.asarray(values, dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def mark_missing(axes: Axes, x: Array | pd.Series, table: pd.DataFrame, colour: str) -> None:
    """Mark the rows of a table that would otherwise go unseen: those with no estimate, or no finite interval."""
    x = np.asarray(x, dtype=float)
    is_missing = ~np.isfinite(table["estimate"].to_numpy())
    is_unbounded = ~is_missing & ~np.isfinite(table[["lower", "upper"]].to_numpy()).all(axis=1)
    if is_missing.any():
        at_the_foot = np.full(is_missing.sum(), MISSING_MARK_HEIGHT)
        axes.plot(
            x[is_missing], at_the_foot, "x", color=colour, transform=axes.get_xaxis_transform(), label="no estimate"
        )
    if is_unbounded.any():
        estimate = table["estimate"][is_unbounded]
        size = 2 * MARKER_SIZE
        axes.plot(x[is_unbounded], estimate, "o", color=colour, fillstyle="none", ms=size, label="no finite interval")


def key_label(keys: Keys | pd.Series, width: int | None = 44, time_name: str = "time") -> str:
    """Return a row's keys as a title, such as "age, death vs recurrence", in lines of at most this `width`."""
    given = {name: value for name, value in dict(keys).items() if not pd.isna(value)}
    parts = []
    if "at" in given:
        against = f" vs {given['reference']:.4g}" if "reference" in given else ""
        parts.append(f"{given.get('term', '')} at {given['at']:.4g}{against}")
    elif "term" in given:
        parts.append(str(given["term"]))
    if "group" in given:
        parts.append(str(given["group"]))
    contrasted = "event_type" if "event_type" in given else "study"
    for name in ("event_type", "study", "subgroup"):
        if name not in given:
            continue
        level = f"study {given[name]}" if name == "study" else f"{given[name]}"
        if name == contrasted and "versus" in given:
            level += f" vs {given['versus']}"
        parts.append(level)
    if "time" in given:
        parts.append(f"{time_name} {given['time']:.5g}")
    # An association such as value(y) names its marker already.
    if "marker" in given and f"({given['marker']})" not in parts[0]:
        parts[0] = f"{given['marker']}: {parts[0]}"
    if "cause" in given:
        left = f"{given['state']}{ARROW}" if "state" in given else ""
        parts[0] = f"{left}{given['cause']}: {parts[0]}"
    if given.get("part") not in (None, "variance"):
        parts[0] = f"{given['part']}: {parts[0]}"
    label = ", ".join(parts)
    return label if width is None else textwrap.fill(label, width)
