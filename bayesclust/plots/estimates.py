"""Tidy tables of estimates from one or several methods: against time, as a forest, or as smooths."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesclust._problems import DataError
from bayesclust.plots.style import MARKERS, band, colours, key_label, legend, panels, plt, styled

_KEYS = ["part", "term", "event_type", "versus", "study", "subgroup", "at", "reference"]
MAX_PANELS = 36


def _groups(table: pd.DataFrame, keys: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    keys = [key for key in keys if key in table]
    return [(dict(zip(keys, values)), rows) for values, rows in table.groupby(keys, dropna=False, sort=False)]


def _is_spread(term: str) -> bool:
    return term.startswith(("sd(", "cor("))


@styled
def plot_estimates(table: pd.DataFrame, names: dict[str, str], level: float, kind: str = "intervals") -> Figure:
    """Plot a panel for each term against time, or a forest if the terms do not vary with it."""
    if not len(table):
        raise DataError("The model has no coefficient to plot.")
    palette = colours(table["method"])
    figure = _against_time(table, names, palette) if "time" in table else _forest(table, names, palette)
    legend(figure, f"{level:.0%} {kind}")
    return figure


def _points(axes: Any, position: Any, rows: pd.DataFrame, method: str, palette: dict[str, str], upright: bool) -> None:
    style = {"color": palette[method], "linewidth": 1.3}
    (axes.vlines if upright else axes.hlines)(position, rows["lower"], rows["upper"], **style)
    pair = (position, rows["estimate"]) if upright else (rows["estimate"], position)
    marker = MARKERS[list(palette).index(method) % len(MARKERS)]
    axes.plot(*pair, marker=marker, markersize=4.5, linestyle="-" if upright else "none", label=method, **style)


def _against_time(table: pd.DataFrame, names: dict[str, str], palette: dict[str, str]) -> Figure:
    groups = _groups(table, _KEYS)
    if len(groups) > MAX_PANELS:
        raise DataError(f"That would take {len(groups)} panels. Plot fewer terms, or plot the table yourself.")
    figure, axes = panels(len(groups))
    gap = np.ptp(table["time"]) * 0.014 or 0.014 * table["time"].max()
    for ax, (keys, rows) in zip(axes, groups):
        for method, own in rows.sort_values("time", kind="stable").groupby("method", sort=False):
            if own["time"].nunique() > 12 or (
                method.startswith("posterior") and _is_spread(keys["term"]) and len(own) > 1
            ):
                band(
                    ax,
                    own["time"],
                    own,
                    palette[method],
                    None if len(palette) > 1 and _is_spread(keys["term"]) else method,
                )
            else:
                _points(
                    ax,
                    own["time"] + gap * (list(palette).index(method) - (len(palette) - 1) / 2),
                    own,
                    method,
                    palette,
                    True,
                )
        ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        spread = (
            {"sd(": "standard deviation", "cor": "correlation"}[keys["term"][:3]] if _is_spread(keys["term"]) else None
        )
        is_level = keys["term"] == "Intercept" and pd.isna(keys.get("versus"))
        ax.set(
            title=key_label(keys),
            xlabel=names["time"],
            ylabel=spread or ("linear predictor" if is_level else names["effect"]),
        )
    return figure


def _forest(table: pd.DataFrame, names: dict[str, str], palette: dict[str, str]) -> Figure:
    # Terms are in different units, so only a factor's levels, or a term's subgroups, share an axis.
    groups = _groups(table, _KEYS)
    height = len(groups) * (0.34 + 0.13 * len(palette)) + 1.1
    figure, axes = plt.subplots(len(groups), 1, figsize=(7.0, height), squeeze=False, layout="constrained")
    for ax, (keys, rows) in zip(axes[:, 0], groups):
        for method, own in rows.groupby("method", sort=False):
            _points(ax, [-list(palette).index(method)] * len(own), own, method, palette, False)
        ax.axvline(0, color="0.6", linewidth=0.7, zorder=0)
        ax.set(ylim=(0.3 - len(palette), 0.7), yticks=[(1 - len(palette)) / 2], yticklabels=[key_label(keys, 30)])
        ax.tick_params(axis="y", length=0)
        ax.tick_params(axis="x", labelsize=8)
        ax.spines["left"].set_visible(False)
    first_of_factor: dict[Any, Any] = {}
    for ax, (keys, _) in zip(axes[:, 0], groups):
        if (first := first_of_factor.setdefault((keys.get("part"), keys["term"].split("[")[0]), ax)) is not ax:
            ax.sharex(first)
            ax.autoscale(axis="x")
    axes[-1, 0].set_xlabel(names["effect"])
    return figure


@styled
def plot_smooth(table: pd.DataFrame, names: dict[str, str]) -> Figure:
    """Plot a smooth against its variable, with a panel for each cell and time."""
    groups, palette = _groups(table, [*_KEYS[:-2], "time"]), colours(table["method"])
    figure, axes = panels(
        len(groups), columns=min(table["time"].nunique(), 4) if "time" in table else None, share_y=True
    )
    for ax, (keys, rows) in zip(axes, groups):
        for method, own in rows.groupby("method", sort=False):
            band(ax, own["at"], own, palette[method], method)
        ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        ax.set(title=key_label(keys), xlabel=keys["term"][2:-1])
        if ax.get_subplotspec().is_first_col():
            ax.set_ylabel(f"{names['effect'].split(' (')[0]}\nagainst {rows['reference'].iloc[0]:.4g}")
    legend(figure)
    return figure
