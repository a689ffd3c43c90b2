"""Where a plot is drawn: on a figure of its own, or on axes that the user gives."""

import functools
import io
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ParamSpec, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesclust._problems import DataError
from frequentist.arrays import Array

P = ParamSpec("P")
GivenAxes: TypeAlias = Axes | Sequence[Axes] | Array | None

_SETTINGS = mpl.RcParams(
    {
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
)

# In inches.
PANEL_WIDTH = 3.4
PANEL_HEIGHT = 2.6
NARROWEST_FIGURE = 6.0
LEGEND_HEIGHT = 1.0
# A legend's text has about this many characters to the inch, and an entry's handle and gap are this many wide.
CHARACTERS_PER_INCH = 12
HANDLE_CHARACTERS = 6
MAX_PANELS = 36


class _Figure(Figure):
    def _ipython_display_(self) -> None:
        """Show once: a figure left open would be shown again by the inline back end when the cell ends."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        module = sys.modules["IPython.display"]
        module.display(module.Image(buffer.getvalue()))
        if "inline" in mpl.get_backend():
            plt.close(self)


@dataclass(frozen=True)
class Canvas:
    """A plot's `panels`, row by row. If the `figure` is the user's (not `is_own`), only the panels are changed."""

    figure: Figure
    panels: list[Axes]
    is_own: bool
    columns: int = 1

    @classmethod
    def of(
        cls,
        count: int,
        ax: GivenAxes,
        *,
        columns: int | None = None,
        size: tuple[float, float] | None = None,
        heights: Sequence[float] | None = None,
    ) -> "Canvas":
        """Return `count` panels in a grid, whose rows have relative `heights`. A new figure has this `size`."""
        if columns is None:
            columns = 2 if count == 4 else min(count, 3)
        rows = math.ceil(count / columns)
        if ax is None:
            size = size or (max(PANEL_WIDTH * columns, NARROWEST_FIGURE), PANEL_HEIGHT * rows + LEGEND_HEIGHT)
            figure = plt.figure(figsize=size, layout="constrained")
            grid = figure.add_gridspec(rows, columns, height_ratios=heights)
            return cls(
                figure, [figure.add_subplot(grid[number]) for number in range(count)], is_own=True, columns=columns
            )

        given = list(np.ravel(np.array(ax, dtype=object)))
        if not given or not all(isinstance(axes, Axes) for axes in given):
            raise DataError(f"ax must be Matplotlib axes, or a list of them; found {type(ax).__name__}.")
        root = given[0].get_figure().figure
        place = given[0].get_subplotspec()
        if len(given) == 1 and count > 1 and place is not None:
            parent = given[0].get_figure()
            given[0].remove()
            parts = place.subgridspec(rows, columns, height_ratios=heights)
            given = [parent.add_subplot(parts[number]) for number in range(count)]
        if len(given) != count:
            raise DataError(f"This plot has {count} panels, and ax has {len(given)} axes. Give one for each panel.")
        for axes in given:
            # These were made under the user's settings, by which a label's dollar signs would be read as mathematics.
            for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
                text.set_parse_math(False)
        return cls(root, given, is_own=False)

    def starts_a_row(self, axes: Axes) -> bool:
        """Tell whether a panel needs its own label at the left. The user's axes may stand anywhere, so all do."""
        return self.panels.index(axes) % self.columns == 0

    def share_y(self, count: int | None = None) -> None:
        """Give the first `count` panels, or all, the same y limits."""
        limits = np.array([axes.get_ylim() for axes in self.panels[:count]])
        for axes in self.panels[:count]:
            axes.set_ylim(limits[:, 0].min(), limits[:, 1].max())

    def title(self, text: str) -> None:
        """Put a title over the whole figure, if it is the plot's own."""
        if self.is_own:
            self.figure.suptitle(text)

    def legend(self, title: str | None = None, *, is_crowded: bool = False) -> None:
        """Show each label once, under the panels. On the user's axes it is in the first, or over it if `is_crowded`."""
        entries: dict[str, Artist] = {}
        for axes in self.panels:
            handles, labels = axes.get_legend_handles_labels()
            entries.update(zip(labels, handles))
        self.legend_of(entries, title, is_crowded=is_crowded)

    def legend_of(self, entries: Mapping[str, Artist], title: str | None = None, *, is_crowded: bool = False) -> None:
        """Show these labels and handles, where `legend` would."""
        if not entries:
            return
        if not self.is_own:
            legend = self.panels[0].legend(entries.values(), entries.keys(), title=title, fontsize="small")
            if is_crowded:
                legend.set(loc="lower center", bbox_to_anchor=(0.5, 1.0))
            return
        entry_width = max(len(label) for label in entries) + HANDLE_CHARACTERS
        room = max(1, int(self.figure.get_figwidth() * CHARACTERS_PER_INCH / entry_width))
        columns = min(len(entries), room)
        self.figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, title=title)


def styled(draw: Callable[P, Canvas]) -> Callable[P, Figure]:
    """Draw with the package's settings, leaving the user's own untouched, and return the figure."""

    @functools.wraps(draw)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        # This loads the back end. Inside the context, a notebook's settings for showing figures would be undone.
        plt.draw_if_interactive()
        with mpl.rc_context(_SETTINGS):
            canvas = draw(*args, **kwargs)
        if canvas.is_own:
            canvas.figure.__class__ = _Figure
        return canvas.figure

    return wrapped


def check_panel_count(n_panels: int, remedy: str) -> None:
    """Refuse more panels than can be read."""
    if n_panels > MAX_PANELS:
        raise DataError(f"That would take {n_panels} panels. {remedy}")
