"""Several states: their occupancy, stacked; and the diagram of the moves between them."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from bayesclust.plots.canvas import LEGEND_HEIGHT, NARROWEST_FIGURE, Canvas, GivenAxes, check_panel_count, styled
from bayesclust.plots.curves import MAX_COLUMNS, PANEL_HEIGHT, PANEL_WIDTH
from bayesclust.plots.style import PALETTE, in_legend, shortened
from frequentist.arrays import Array
from frequentist.survival.moves import Moves

# How far an arrow bends if there is another the opposite way, as a share of its length.
BEND = 0.18
LABEL_WIDTH = 16
LINE = "0.25"


def _colour(state: int) -> str:
    return PALETTE[state % len(PALETTE)]


@styled
def plot_occupancy(
    panels: Mapping[str, pd.DataFrame], states: Sequence[object], time_name: str, *, steps: bool, ax: GivenAxes
) -> Canvas:
    """Stack each panel's chances, which have a row for each time and a column for some of the `states`."""
    check_panel_count(len(panels), "Plot fewer rows of new_data.")
    columns = min(len(panels), MAX_COLUMNS)
    size = (max(PANEL_WIDTH * columns, NARROWEST_FIGURE), -(-len(panels) // columns) * PANEL_HEIGHT + LEGEND_HEIGHT)
    canvas = Canvas.of(len(panels), ax, columns=columns, size=size)
    for axes, (title, chances) in zip(canvas.panels, panels.items()):
        colours = [_colour(states.index(state)) for state in chances]
        axes.stackplot(chances.index, chances.to_numpy().T, colors=colours, alpha=0.8, step="post" if steps else None)
        axes.set(xlabel=time_name, title=textwrap.fill(title, 44), ylim=(0, 1))
        axes.margins(x=0)
        if canvas.starts_a_row(axes):
            axes.set_ylabel("chance of each state")
    shown = [number for number, state in enumerate(states) if any(state in chances for chances in panels.values())]
    canvas.legend_of({in_legend(str(states[own])): Patch(color=_colour(own), alpha=0.8) for own in shown})
    return canvas


def _places(moves: Moves) -> Array:
    """Return the states' places (states, 2): round an ellipse from the left, with those that are never left last."""
    graph = sparse.csr_array((np.ones(len(moves)), (moves.origin, moves.target)), shape=(moves.n_states,) * 2)
    is_absorbing = ~np.isin(np.arange(moves.n_states), moves.origin)
    rank = np.argsort(np.lexsort([shortest_path(graph, indices=0), is_absorbing]))
    angle = np.pi + (moves.n_states > 2) * np.pi / moves.n_states / 2 - 2 * np.pi * rank / moves.n_states
    return np.column_stack([1.5 * np.cos(angle), np.sin(angle)])


def _draw_move(axes: Axes, start: Array, end: Array, bend: float, count: int, boxes: Sequence[Patch | None]) -> None:
    arrow = {"arrowstyle": "-|>", "color": LINE, "connectionstyle": f"arc3,rad={bend}", "shrinkA": 3, "shrinkB": 3}
    axes.annotate("", tuple(end), tuple(start), arrowprops=arrow | {"patchA": boxes[0], "patchB": boxes[1]})
    across, up = end - start
    # Nearer the start than the middle, so that two arrows which cross keep their numbers apart.
    place = start + 0.42 * (end - start) + bend / 2 * np.array([up, -across])
    axes.text(
        place[0], place[1], f"{count:,}", ha="center", va="center", bbox={"facecolor": "white", "edgecolor": "none"}
    )


@styled
def plot_moves(moves: Moves, states: Sequence[object], people: Array, counts: Array, *, ax: GivenAxes) -> Canvas:
    """Draw the `states`, with how many `people` were ever in each; and the moves, with their `counts`."""
    canvas = Canvas.of(1, ax, size=(NARROWEST_FIGURE, 2.0 if moves.n_states < 3 else 2.4 + 0.4 * moves.n_states))
    axes = canvas.panels[0]
    places = _places(moves)
    boxes = []
    for state, name in enumerate(states):
        repeats = counts[(moves.origin == state) & (moves.target == state)]
        lines = [shortened(name, LABEL_WIDTH), f"n = {people[state]:,}", *(f"↻ {count:,}" for count in repeats)]
        box = {"boxstyle": "round,pad=0.6", "facecolor": "white", "edgecolor": _colour(state), "linewidth": 2}
        across, up = places[state]
        boxes.append(axes.text(across, up, "\n".join(lines), ha="center", va="center", bbox=box).get_bbox_patch())
    pairs = list(zip(moves.origin.tolist(), moves.target.tolist()))
    for (origin, target), count in zip(pairs, counts):
        if origin != target:
            bend = BEND * ((target, origin) in pairs)
            _draw_move(axes, places[origin], places[target], bend, count, [boxes[origin], boxes[target]])
    axes.set(xlim=(-2.0, 2.0), ylim=(places[:, 1].min() - 0.45, places[:, 1].max() + 0.45), aspect="equal")
    axes.set_axis_off()
    return canvas
