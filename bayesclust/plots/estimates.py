"""Tidy tables of estimates from one or several methods: against time, as a forest, or as smooths."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesclust._problems import DataError
from bayesclust.data.term_names import factors_of, without_level
from bayesclust.plots.style import MARKERS, Keys, band, colours, is_in_first_column, key_label, legend, panels, styled

_TERM_KEYS = ["part", "marker", "cause", "term", "event_type", "versus", "study", "subgroup"]
_ESTIMATE_KEYS = [*_TERM_KEYS, "at", "reference"]
MAX_PANELS = 36
# With more times than this, intervals would crowd each other, and are drawn as a band.
MAX_SEPARATE_INTERVALS = 12
# Methods' intervals at one time stand apart by this share of the time axis.
METHOD_GAP = 0.014
LINE_WIDTH = 1.3
MARKER_SIZE = 4.5


@styled
def plot_estimates(table: pd.DataFrame, names: dict[str, str], level: float, kind: str = "intervals") -> Figure:
    """Plot a panel for each term against time, or a forest if the terms do not vary with it."""
    if not len(table):
        raise DataError("The model has no coefficient to plot.")
    palette = colours(table["method"])
    figure = _against_time(table, names, palette) if "time" in table else _forest(table, names, palette)
    legend(figure, f"{level:.0%} {kind}")
    return figure


@styled
def plot_smooth(table: pd.DataFrame, names: dict[str, str]) -> Figure:
    """Plot a smooth against its variable, with a panel for each cell and time."""
    groups = _groups(table, [*_TERM_KEYS, "time"])
    palette = colours(table["method"])
    n_times = table["time"].nunique() if "time" in table else 1
    columns = min(n_times, 4) if n_times > 1 else None
    figure, all_axes = panels(len(groups), columns=columns, share_y=True)
    for axes, (keys, rows) in zip(all_axes, groups):
        for method, own in rows.groupby("method", sort=False):
            band(axes, own["at"], own, palette[method], method)
        axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        axes.set(title=key_label(keys), xlabel=names["variable"])
        if is_in_first_column(axes):
            effect_without_note = names["effect"].split(" (")[0]
            axes.set_ylabel(f"{effect_without_note}\nagainst {rows['reference'].iloc[0]:.4g}")
    legend(figure)
    return figure


def _groups(table: pd.DataFrame, columns: list[str]) -> list[tuple[Keys, pd.DataFrame]]:
    """Split a table by those of `columns` that it has. Return each group's keys and rows, in the table's order."""
    present = [column for column in columns if column in table]
    grouped = table.groupby(present, dropna=False, sort=False)
    return [(dict(zip(present, values)), rows) for values, rows in grouped]


def _marker(method: str, palette: dict[str, str]) -> str:
    return MARKERS[list(palette).index(method) % len(MARKERS)]


def _against_time(table: pd.DataFrame, names: dict[str, str], palette: dict[str, str]) -> Figure:
    groups = _groups(table, _ESTIMATE_KEYS)
    if len(groups) > MAX_PANELS:
        raise DataError(f"That would take {len(groups)} panels. Plot fewer terms, or plot the table yourself.")
    figure, all_axes = panels(len(groups))
    # A single time has no span, and Matplotlib sizes its axis by the time itself.
    span = np.ptp(table["time"]) or table["time"].max()
    for axes, (keys, rows) in zip(all_axes, groups):
        is_spread = str(keys["term"]).startswith(("sd(", "cor("))
        for method, own in rows.sort_values("time", kind="stable").groupby("method", sort=False):
            is_posterior_spread = is_spread and method.startswith("posterior") and len(own) > 1
            if is_posterior_spread or own["time"].nunique() > MAX_SEPARATE_INTERVALS:
                # Among several methods, the legend takes its entries from the coefficients' panels.
                label = None if is_spread and len(palette) > 1 else method
                band(axes, own["time"], own, palette[method], label)
            else:
                _upright_intervals(axes, own, method, palette, gap=METHOD_GAP * span)
        axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        axes.set(title=key_label(keys), xlabel=names["time"], ylabel=_value_name(keys, names["effect"]))
    return figure


def _upright_intervals(axes: Axes, rows: pd.DataFrame, method: str, palette: dict[str, str], gap: float) -> None:
    """Draw one method's estimates, joined over time, and shifted to stand `gap` from the next method's."""
    place_from_middle = list(palette).index(method) - (len(palette) - 1) / 2
    x = rows["time"] + gap * place_from_middle
    axes.vlines(x, rows["lower"], rows["upper"], color=palette[method], linewidth=LINE_WIDTH)
    axes.plot(
        x,
        rows["estimate"],
        color=palette[method],
        linewidth=LINE_WIDTH,
        linestyle="-",
        marker=_marker(method, palette),
        markersize=MARKER_SIZE,
        label=method,
    )


def _value_name(keys: Keys, effect_name: str) -> str:
    """Return what a panel's values are."""
    term = str(keys["term"])
    if term.startswith("sd("):
        return "standard deviation"
    if term.startswith("cor("):
        return "correlation"
    if term == "Intercept" and pd.isna(keys.get("versus")):
        return "linear predictor"
    return effect_name


def _forest(table: pd.DataFrame, names: dict[str, str], palette: dict[str, str]) -> Figure:
    groups = _groups(table, _ESTIMATE_KEYS)
    n_methods = len(palette)
    strip_height = 0.34 + 0.13 * n_methods
    height = len(groups) * strip_height + 1.1
    figure, grid = plt.subplots(len(groups), 1, figsize=(7.0, height), squeeze=False, layout="constrained")
    strips = list(grid[:, 0])
    for axes, (keys, rows) in zip(strips, groups):
        for method, own in rows.groupby("method", sort=False):
            _level_intervals(axes, own, method, palette)
        axes.axvline(0, color="0.6", linewidth=0.7, zorder=0)
        # The methods stand at 0, -1, -2 and so on, and the term's name is at their middle.
        middle = (1 - n_methods) / 2
        axes.set(ylim=(0.3 - n_methods, 0.7), yticks=[middle], yticklabels=[key_label(keys, 30)])
        axes.tick_params(axis="y", length=0)
        axes.tick_params(axis="x", labelsize=8)
        axes.spines["left"].set_visible(False)
    _share_axes_within_terms(strips, [keys for keys, _ in groups])
    strips[-1].set_xlabel(names["effect"])
    return figure


def _level_intervals(axes: Axes, rows: pd.DataFrame, method: str, palette: dict[str, str]) -> None:
    """Draw one method's estimates and intervals on its own line of a forest's strip."""
    y = np.full(len(rows), -list(palette).index(method))
    axes.hlines(y, rows["lower"], rows["upper"], color=palette[method], linewidth=LINE_WIDTH)
    axes.plot(
        rows["estimate"],
        y,
        color=palette[method],
        linestyle="none",
        marker=_marker(method, palette),
        markersize=MARKER_SIZE,
        label=method,
    )


def _share_axes_within_terms(strips: list[Axes], all_keys: list[Keys]) -> None:
    """Give a factor's levels, or a term's subgroups, one axis. Other terms, and other markers, are in other units."""
    first_strips: dict[tuple[object, str, tuple[str, ...]], Axes] = {}
    for axes, keys in zip(strips, all_keys):
        term_without_level = tuple(map(without_level, factors_of(str(keys["term"]))))
        first = first_strips.setdefault((keys.get("part"), str(keys.get("marker")), term_without_level), axes)
        if first is not axes:
            axes.sharex(first)
            axes.autoscale(axis="x")
