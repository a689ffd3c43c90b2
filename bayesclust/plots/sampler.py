"""ArviZ's sampler diagnostics, with our labels, and the verdict on convergence as the title."""

import textwrap
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayesclust.bayes import compat
from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from bayesclust.plots.style import PALETTE, key_label
from frequentist.arrays import Array

# In inches.
WIDTH = 9.0
TITLE_HEIGHT = 1.2

LineStyle: TypeAlias = Literal["-", "--", ":", "-."]
LINE_STYLES: list[LineStyle] = ["-", "--", ":", "-."]


@styled
def plot_traces(
    keys: pd.DataFrame, values: Array, statistics: xr.Dataset, method: str, verdict: str, *, ax: GivenAxes
) -> Canvas:
    """Plot ArviZ's density and trace for each row of `keys`; `values` is chains by draws by rows.

    The `keys` also hold each row's ``r_hat``, its ``ess_bulk``, and a ``note`` on why it is shown.
    """
    canvas = Canvas.of(2 * len(keys), ax, columns=2, size=(WIDTH, 1.5 * len(keys) + TITLE_HEIGHT))
    grid = np.reshape(np.array(canvas.panels), (-1, 2))
    compat.draw_traces(_variables(values, statistics), statistics, grid)
    for (density, trace), (_, row) in zip(grid, keys.iterrows()):
        density.set_title(key_label(row, 56), fontsize=10)
        density.set(xlabel="", ylabel="density", yticks=[])
        trace.set_title(_diagnostics_of(row), fontsize=9)
        trace.set(xlabel="", ylabel="value")
        _colour_chains(density, linewidth=1.2)
        _colour_chains(trace, linewidth=0.5)
    grid[-1, 0].set_xlabel("value")
    grid[-1, 1].set_xlabel("draw")
    _name_chains(canvas, len(values), has_divergences=bool(statistics["diverging"].any()))
    return _under_verdict(canvas, method, verdict)


@styled
def plot_ranks(
    keys: pd.DataFrame, values: Array, statistics: xr.Dataset, method: str, verdict: str, *, ax: GivenAxes
) -> Canvas:
    """Plot ArviZ's comparison of each chain's ranks with uniform ones. The arguments are those of `plot_traces`."""
    columns = min(len(keys), 2)
    canvas = Canvas.of(len(keys), ax, columns=columns, size=(WIDTH, 2.2 * -(-len(keys) // columns) + TITLE_HEIGHT))
    compat.draw_ranks(_variables(values, statistics), np.array(canvas.panels), _chain_colours(len(values)))
    for axes, (_, row) in zip(canvas.panels, keys.iterrows()):
        axes.set_title(f"{key_label(row, 56)}\n{_diagnostics_of(row)}", fontsize=9.5)
        _resize(axes)
    _name_chains(canvas, len(values), has_divergences=False)
    return _under_verdict(canvas, method, verdict)


@styled
def plot_energy(statistics: xr.Dataset, method: str, verdict: str, *, ax: GivenAxes) -> Canvas:
    """Plot ArviZ's comparison of the marginal energy distribution with that of the energy transitions."""
    canvas = Canvas.of(1, ax, size=(WIDTH, 3.2 + TITLE_HEIGHT))
    compat.draw_energy(statistics, np.array(canvas.panels))
    canvas.panels[0].set(title="", xlabel="energy, less its mean")
    _resize(canvas.panels[0])
    return _under_verdict(canvas, method, verdict)


def _variables(values: Array, statistics: xr.Dataset) -> xr.Dataset:
    variables = {f"v{k}": (("chain", "draw"), values[:, :, k]) for k in range(values.shape[2])}
    return xr.Dataset(variables, statistics.coords)


def _under_verdict(canvas: Canvas, method: str, verdict: str) -> Canvas:
    canvas.title(textwrap.fill(f"{method}. {verdict}", 110))
    return canvas


def _diagnostics_of(row: pd.Series) -> str:
    r_hat = "" if pd.isna(row["r_hat"]) else f"R-hat {row['r_hat']:.3f}, "
    note = f" ({row['note']})" if row["note"] else ""
    return f"{r_hat}ESS {row['ess_bulk']:.0f}{note}"


def _chain_colours(n_chains: int) -> list[str]:
    return [PALETTE[chain % len(PALETTE)] for chain in range(n_chains)]


def _chain_style(chain: int) -> LineStyle:
    """Return a line style, which changes each time that the colours run out."""
    return LINE_STYLES[chain // len(PALETTE) % len(LINE_STYLES)]


def _colour_chains(axes: Axes, linewidth: float) -> None:
    """Restyle ArviZ's line for each chain. Marks with no line, which show divergences, stay as they are."""
    _resize(axes)
    lines = [line for line in axes.lines if line.get_linestyle() != "None"]
    for chain, (line, colour) in enumerate(zip(lines, _chain_colours(len(lines)))):
        line.set(color=colour, linestyle=_chain_style(chain), linewidth=linewidth, alpha=0.8)


def _name_chains(canvas: Canvas, n_chains: int, *, has_divergences: bool) -> None:
    """Add the legend. Chains are numbered from 0, as they are in ``idata``."""
    entries = {
        f"chain {chain}": Line2D([], [], color=colour, linestyle=_chain_style(chain))
        for chain, colour in enumerate(_chain_colours(n_chains))
    }
    if has_divergences:
        entries["divergence"] = Line2D([], [], color="black", marker="|", linestyle="none")
    canvas.legend_of(entries)


def _resize(axes: Axes) -> None:
    axes.tick_params(labelsize=8)
    axes.xaxis.label.set_fontsize(9)
    axes.yaxis.label.set_fontsize(9)
