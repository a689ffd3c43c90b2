"""The caterpillar plot of clusters' own effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesclust._problems import DataError
from bayesclust.plots.canvas import Canvas, GivenAxes, check_panel_count, styled
from bayesclust.plots.forest import ratio_axis
from bayesclust.plots.style import GREY, colour_of, key_label, shortened

# Largest number of clusters whose names are written on the axis.
MAX_NAMED = 30
INCHES_FOR_A_NAME = 0.16
# Among more clusters, this many are named at each end, and this share of the panel's height lies between two names.
NAMED_EXTREMES = 5
NAME_SPACING = 0.075
NAME_CHARACTERS = 24
MOST_NAMED_PULLS = 3
_EFFECT_KEYS = ["part", "marker", "state", "cause", "term", "group", "time", "event_type", "study", "subgroup"]
_PULL_KEYS = ["part", "marker", "state", "cause", "term", "group", "event_type", "versus", "study", "subgroup"]


@styled
def plot_caterpillar(table: pd.DataFrame, method: str, unit: str, *, ax: GivenAxes) -> Canvas:
    """Plot each unit's effect with its interval, in order of size. `table` is indexed by the units."""
    panel_keys = [column for column in _EFFECT_KEYS if column in table]
    groups = list(table.groupby(panel_keys, sort=False, dropna=False))
    canvas = Canvas.of(len(groups), ax)
    n_panel_rows = -(-len(groups) // canvas.columns)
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
            axes.set_yticks(rank, [shortened(label, NAME_CHARACTERS) for label in rows.index], parse_math=False)
        else:
            _name_extremes(axes, rows, colour)
        if is_named and canvas.is_own:
            height = n_panel_rows * (INCHES_FOR_A_NAME * len(rows) + 1)
            canvas.figure.set_figheight(max(canvas.figure.get_figheight(), height))
        if canvas.starts_a_row(axes):
            name = rows["group"].iloc[0] if "group" in rows else unit
            axes.set_ylabel(name if is_named else f"{name}, by rank")
    canvas.title(method)
    return canvas


def _name_extremes(axes: Axes, rows: pd.DataFrame, colour: str) -> None:
    """Name the lowest and the highest of the sorted `rows` at the panel's right, each with a line to its estimate."""
    n_estimated = rows["estimate"].count()
    for from_end in range(min(NAMED_EXTREMES, n_estimated // 2)):
        height = (from_end + 0.5) * NAME_SPACING
        for place, y in ((from_end, height), (n_estimated - 1 - from_end, 1 - height)):
            estimate = rows["estimate"].iloc[place]
            axes.plot(estimate, place + 1, "o", color=colour, markersize=3)
            axes.annotate(
                shortened(rows.index[place], NAME_CHARACTERS),
                (estimate, place + 1),
                (1.03, y),
                textcoords="axes fraction",
                va="center",
                fontsize="small",
                parse_math=False,
                arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "relpos": (0, 0.5), "shrinkB": 1},
            )


@styled
def plot_groups(table: pd.DataFrame, overall: pd.DataFrame, method: str, axis: str, *, ax: GivenAxes) -> Canvas:
    """Plot a forest of the groups' own effects, over the rows of `overall`, whose index names each.

    Both tables have a ``measure``, and the effects are ratios if that says so.
    """
    panel_keys = [column for column in _EFFECT_KEYS if column in table and column != "group"]
    groups = list(table.groupby(panel_keys, sort=False, dropna=False))
    check_panel_count(len(groups), "Plot the rows of random_effects(total=True) that you want.")
    canvas = Canvas.of(len(groups), ax)
    colour = colour_of(method)
    for axes, (values, rows) in zip(canvas.panels, groups):
        keys = dict(zip(panel_keys, values))
        rows = rows.sort_values("estimate")
        is_own = [pd.isna(value) or overall[name] == value for name, value in keys.items() if name in overall]
        below = overall[np.logical_and.reduce([np.ones(len(overall), bool) & own for own in is_own])]
        height = np.arange(len(rows), 0, -1)
        depth = -0.5 - np.arange(len(below))
        axes.hlines(height, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
        axes.plot(rows["estimate"], height, "s", color=colour, markersize=3.5)
        axes.hlines(depth, below["lower"], below["upper"], color="black", linewidth=2.2)
        axes.plot(below["estimate"], depth, "D", color="black", markersize=5)
        labels = [shortened(label, NAME_CHARACTERS) for label in [*rows.index, *below.index]]
        axes.set_yticks([*height, *depth], labels, parse_math=False)
        is_ratio = "ratio" in rows["measure"].iloc[0]
        if is_ratio:
            limits = pd.concat([rows, below])[["lower", "upper"]].to_numpy()
            ratio_axis(axes, np.nanmin(limits, initial=1.0) / 1.1, np.nanmax(limits, initial=1.0) * 1.1)
            label = rows["measure"].iloc[0]
        elif keys["term"] == "Intercept" and "mean" in below.index:
            # An intercept is a level, which is compared with its mean and not with zero.
            axes.axvline(below["estimate"].iloc[0], color=GREY, linewidth=0.8)
            label = axis.removesuffix(" ratio")
        else:
            axes.axvline(0, color=GREY, linewidth=0.8)
            label = axis
        axes.set(title=key_label(keys), xlabel=label)
        if canvas.starts_a_row(axes):
            axes.set_ylabel(str(table.index.name))
        if canvas.is_own:
            inches = -(-len(groups) // canvas.columns) * (INCHES_FOR_A_NAME * len(labels) + 1.2)
            canvas.figure.set_figheight(max(canvas.figure.get_figheight(), inches))
    canvas.title(method)
    return canvas


@styled
def plot_pulls(table: pd.DataFrame, n_units: int, method: str, limit: float, *, ax: GivenAxes) -> Canvas:
    """Plot each unit's ``pull_in_se``, in the order of their ids, and name the largest that pass half the `limit`."""
    if not len(table):
        raise DataError("The model has no coefficient to plot.")
    panel_keys = [column for column in _PULL_KEYS if column in table]
    groups = list(table.groupby(panel_keys, sort=False, dropna=False))
    check_panel_count(len(groups), "Choose some with terms=.")
    canvas = Canvas.of(len(groups), ax)
    colour = colour_of(method)
    for axes, (values, rows) in zip(canvas.panels, groups):
        by_time = rows["pull_in_se"].fillna(0.0).to_numpy().reshape(n_units, -1)
        pulls = by_time[np.arange(n_units), np.abs(by_time).argmax(axis=1)]
        ids = rows.index[:: by_time.shape[1]]
        place = np.arange(1, n_units + 1)
        axes.vlines(place, 0, pulls, color=colour, linewidth=1.0)
        for line in (-limit, limit):
            axes.axhline(line, color=GREY, linewidth=0.8, linestyle=":")
        for unit in np.argsort(-np.abs(pulls))[:MOST_NAMED_PULLS]:
            if abs(pulls[unit]) > limit / 2:
                name = shortened(ids[unit], NAME_CHARACTERS)
                side = "bottom" if pulls[unit] > 0 else "top"
                axes.text(place[unit], pulls[unit], name, ha="center", va=side, fontsize="small", parse_math=False)
        axes.margins(y=0.12)
        axes.set(title=key_label(dict(zip(panel_keys, values))), xlabel=f"{table.index.name}, in order of id")
        if canvas.starts_a_row(axes):
            axes.set_ylabel("pull, in standard errors")
    canvas.title(method)
    return canvas
