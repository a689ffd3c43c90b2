"""Tidy tables of estimates from one or several methods: against time, or as smooths."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesclust._problems import DataError
from bayesclust.plots.canvas import Canvas, GivenAxes, check_panel_count, styled
from bayesclust.plots.style import (
    LINE_WIDTH,
    MARKER_SIZE,
    Keys,
    band,
    in_legend,
    key_label,
    mark_missing,
    marker_of,
)
from frequentist.arrays import Array

# The height of a rug, as a share of the panel's.
RUG_HEIGHT = 0.03
_TERM_KEYS = ["part", "marker", "state", "cause", "term", "group", "event_type", "versus", "study", "subgroup"]
_ESTIMATE_KEYS = [*_TERM_KEYS, "at", "reference"]
# With more times than this, intervals would crowd each other, and are drawn as a band.
MAX_SEPARATE_INTERVALS = 12
# Horizontal offset between methods' intervals at one time, as a share of the time axis.
METHOD_GAP = 0.014


@styled
def plot_against_time(
    table: pd.DataFrame,
    palette: dict[str, str],
    names: dict[str, str],
    level: float,
    kind: str = "intervals",
    *,
    ax: GivenAxes,
) -> Canvas:
    """Plot a panel for each term against time. The `palette` has each method's colour."""
    if not len(table):
        raise DataError("The model has no coefficient to plot.")
    groups = _groups(table, _ESTIMATE_KEYS)
    check_panel_count(len(groups), "Plot fewer terms, or plot the table yourself.")
    canvas = Canvas.of(len(groups), ax)
    # A single time has no span, and Matplotlib sizes its axis by the time itself.
    span = np.ptp(table["time"]) or table["time"].max()
    for axes, (keys, rows) in zip(canvas.panels, groups):
        is_spread = str(keys["term"]).startswith(("sd(", "cor("))
        for method, own in rows.sort_values("time", kind="stable").groupby("method", sort=False):
            is_posterior_spread = is_spread and method.startswith("posterior") and len(own) > 1
            if is_posterior_spread or own["time"].nunique() > MAX_SEPARATE_INTERVALS:
                # Among several methods, the legend takes its entries from the coefficients' panels.
                label = None if is_spread and len(palette) > 1 and table["term"].nunique() > 1 else method
                band(axes, own["time"], own, palette[method], label)
                mark_missing(axes, own["time"], own, palette[method])
            else:
                _vertical_intervals(axes, own, method, palette, gap=METHOD_GAP * span)
        axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        axes.set(title=key_label(keys), xlabel=names["time"], ylabel=_value_name(keys, names["effect"]))
    canvas.legend(f"{100 * level:g}% {kind}")
    return canvas


@styled
def plot_smooth(
    table: pd.DataFrame,
    palette: dict[str, str],
    names: dict[str, str],
    note: str | None,
    rugs: Mapping[str, Array],
    *,
    ax: GivenAxes,
) -> Canvas:
    """Plot a smooth against its variable, in a panel for each set of keys and time. Any `note` heads the legend.

    `rugs` holds the observed values of each term's variable. A coefficient of time has no reference value.
    """
    groups = _groups(table, [*_TERM_KEYS, "time"])
    n_times = table["time"].nunique() if "time" in table else 1
    canvas = Canvas.of(len(groups), ax, columns=min(n_times, 4) if n_times > 1 else None)
    for axes, (keys, rows) in zip(canvas.panels, groups):
        for method, own in rows.groupby("method", sort=False):
            band(axes, own["at"], own, palette[method], method)
        if rows["estimate"].isna().all():
            axes.text(0.5, 0.6, "no estimate", transform=axes.transAxes, ha="center")
            axes.set_xlim(rows["at"].min(), rows["at"].max())
        axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        rug = rugs.get(str(keys["term"]), np.zeros(0))
        axes.vlines(rug, 0, RUG_HEIGHT, transform=axes.get_xaxis_transform(), color="0.3", linewidth=0.5, alpha=0.6)
        axes.set(title=key_label(keys), xlabel=names["variable"])
        if canvas.starts_a_row(axes):
            effect_without_note = names["effect"].split(" (")[0]
            reference = rows["reference"].iloc[0]
            axes.set_ylabel(effect_without_note + ("" if pd.isna(reference) else f"\nagainst {reference:.4g}"))
    canvas.share_y()
    canvas.legend(note)
    return canvas


def _groups(table: pd.DataFrame, columns: list[str]) -> list[tuple[Keys, pd.DataFrame]]:
    """Split a table by those of `columns` that it has. Return each group's keys and rows, in the table's order."""
    present = [column for column in columns if column in table]
    grouped = table.groupby(present, dropna=False, sort=False)
    return [(dict(zip(present, values)), rows) for values, rows in grouped]


def _vertical_intervals(axes: Axes, rows: pd.DataFrame, method: str, palette: dict[str, str], gap: float) -> None:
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
        marker=marker_of(method, palette),
        markersize=MARKER_SIZE,
        label=in_legend(method),
    )
    mark_missing(axes, x, rows, palette[method])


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
