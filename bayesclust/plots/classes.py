"""The plot of a Dirichlet process's classes."""

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from frequentist.arrays import Array


@styled
def plot_classes(
    number: pd.DataFrame, weights: pd.DataFrame, places: pd.DataFrame, membership: pd.DataFrame, *, ax: GivenAxes
) -> Canvas:
    """Plot the number of classes, a panel of weights against places for each term, and the units' chances."""
    by_term = places.groupby([key for key in ("study", "marker", "term") if key in places], sort=False)
    canvas = Canvas.of(len(by_term) + 2, ax)
    first, *middle, last = canvas.panels
    # The classes are ordered, and so are their colours.
    colours = mpl.colormaps["viridis"](np.linspace(0.15, 0.8, len(weights)))

    is_shown = number["classes"] == len(weights)
    first.bar(number["classes"], number["probability"], color=np.where(is_shown, "0.25", "0.75"))
    first.set(xlabel="number of classes", ylabel="posterior probability", ylim=(0, 1))
    first.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    for axes, (keys, own) in zip(middle, by_term):
        _draw_places(axes, own, weights, colours)
        axes.set(xlabel=f"mean random effect: {' '.join(map(str, keys))}", ylabel="weight", ylim=(0, 1.05))
    _draw_membership(last, membership, colours)
    canvas.legend()
    return canvas


def _draw_places(axes: Axes, places: pd.DataFrame, weights: pd.DataFrame, colours: Array) -> None:
    for (_, place), (_, weight), colour in zip(places.iterrows(), weights.iterrows(), colours):
        axes.hlines(weight["estimate"], place["lower"], place["upper"], color=colour)
        axes.vlines(place["estimate"], weight["lower"], weight["upper"], color=colour)
        axes.plot(place["estimate"], weight["estimate"], "o", color=colour, label=f"class {place['class']}")
    if len(places) == 1:
        # One class lies at the population's mean, and the axis would magnify its rounding error.
        axes.set_xlim(-1, 1)


def _draw_membership(axes: Axes, membership: pd.DataFrame, colours: Array) -> None:
    chances = membership.to_numpy()
    chances = chances[np.argsort(chances @ np.arange(chances.shape[1]))]
    edges = np.arange(len(chances) + 1)
    axes.stackplot(edges, np.vstack([chances, chances[-1:]]).T, colors=colours, step="post", linewidth=0)
    axes.set(xlabel="units, in order of their expected class", ylabel="chance of each class")
    axes.set(xlim=(0, len(chances)), ylim=(0, 1))
