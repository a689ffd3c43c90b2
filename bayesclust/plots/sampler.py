"""ArviZ's sampler diagnostics, with our labels, and the verdict on convergence as the title."""

import textwrap

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayesclust.bayes import compat
from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from bayesclust.plots.style import colour_of, key_label
from frequentist.arrays import Array

# In inches.
WIDTH = 9.0
TITLE_HEIGHT = 0.9


@styled
def plot_traces(
    keys: pd.DataFrame, values: Array, statistics: xr.Dataset, method: str, verdict: str, *, ax: GivenAxes
) -> Canvas:
    """Plot ArviZ's density and trace for each row of `keys`; `values` is chains by draws by rows."""
    canvas = Canvas.of(2 * len(keys), ax, columns=2, size=(WIDTH, 1.5 * len(keys) + TITLE_HEIGHT))
    grid = np.reshape(np.array(canvas.panels), (-1, 2))
    compat.draw_traces(_variables(values, statistics), statistics, grid)
    for (density, trace), (_, row) in zip(grid, keys.iterrows()):
        short_term = textwrap.shorten(str(row["term"]), 20, placeholder="...")
        density.set(title="", xlabel=key_label(row, 60), ylabel="density", yticks=[])
        trace.set(title="", xlabel="draw", ylabel=short_term)
        _restyle(density, colour_of(method), linewidth=1.2)
        _restyle(trace, colour_of(method), linewidth=0.5)
    return _under_verdict(canvas, method, verdict)


@styled
def plot_ranks(
    keys: pd.DataFrame, values: Array, statistics: xr.Dataset, method: str, verdict: str, *, ax: GivenAxes
) -> Canvas:
    """Plot ArviZ's comparison of each chain's ranks with uniform ones. The arguments are those of `plot_traces`."""
    canvas = Canvas.of(len(keys), ax, columns=1, size=(WIDTH, 2.0 * len(keys) + TITLE_HEIGHT))
    compat.draw_ranks(_variables(values, statistics), np.array(canvas.panels))
    for axes, (_, row) in zip(canvas.panels, keys.iterrows()):
        axes.set_title(key_label(row, 100), fontsize=10)
        _resize(axes)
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


def _restyle(axes: Axes, colour: str, linewidth: float) -> None:
    """Give one of ArviZ's panels our colour and sizes. Marks with no line, which show divergences, keep theirs."""
    _resize(axes)
    for line in axes.lines:
        if line.get_linestyle() != "None":
            line.set(color=colour, linewidth=linewidth, alpha=0.7)


def _resize(axes: Axes) -> None:
    axes.tick_params(labelsize=8)
    axes.xaxis.label.set_fontsize(9)
    axes.yaxis.label.set_fontsize(9)
