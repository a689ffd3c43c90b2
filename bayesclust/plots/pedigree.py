"""A family, drawn in generations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import isotonic_regression

from bayesclust.plots.canvas import Canvas, GivenAxes, styled
from bayesclust.plots.style import shortened
from frequentist.arrays import Array
from frequentist.pedigree.tree import NO_PARENT

# Neighbours in a generation are at least 1 apart, and so are the generations.
INCHES_ACROSS = 0.5
INCHES_DOWN = 1.1
WIDEST_FIGURE = 40.0
ROUNDS = 60
# Sibships' bars take these heights above the children in turn, so that two which overlap can be told apart.
BAR_HEIGHTS = (0.24, 0.32, 0.40)
MARKERS = {"male": "s", "female": "o", "unknown": "D"}
LABEL_WIDTH = 8
LINE = "0.25"


@dataclass(frozen=True, kw_only=True)
class Drawn:
    """The people of one family. `parents` is (people, 2), and identical twins have the same `member`."""

    parents: Array
    member: Array
    sex: Array
    is_affected: Array
    is_proband: Array
    ids: list[str]
    notes: list[str]

    @cached_property
    def sibships(self) -> dict[tuple[int, ...], list[int]]:
        """The children of each couple, or of each parent whose partner is unknown. Twins are next to each other."""
        found: dict[tuple[int, ...], list[int]] = {}
        for child in np.argsort(self.member, kind="stable").tolist():
            if known := tuple(parent for parent in self.parents[child].tolist() if parent != NO_PARENT):
                found.setdefault(known, []).append(child)
        return found

    @cached_property
    def generation(self) -> Array:
        """Each person's row: below their parents, and if they are a founder, just above their eldest children."""
        row = np.zeros(len(self.ids), int)
        for child in np.argsort(self.member):
            row[child] = max((row[parent] + 1 for parent in self.parents[child] if parent != NO_PARENT), default=0)
        for person in np.argsort(-self.member):
            children = np.flatnonzero((self.parents == person).any(axis=1))
            if len(children):
                row[person] = max(row[person], row[children].min() - 1)
        return row

    def _in_order(self) -> list[int]:
        """Return the people from left to right: each with their partners, and then their descendants."""
        placed: dict[int, None] = {}
        is_founder = (self.parents == NO_PARENT).all(axis=1)

        def side(person: int) -> int:
            """Whoever has a partner from another sibship stands at the end of their own that is nearer to it."""
            couples = [couple for couple in self.sibships if person in couple]
            partners = {other for couple in couples for other in couple if other != person and not is_founder[other]}
            return 0 if not partners else -1 if partners & set(placed) else 1

        def place(person: int) -> None:
            if person in placed:
                return
            own = [couple for couple in self.sibships if person in couple]
            partners = [other for couple in own for other in couple if other != person and is_founder[other]]
            half = len(partners) // 2
            placed.update(dict.fromkeys([*partners[:half], person, *partners[half:]]))
            for couple in [*own, *(couple for couple in self.sibships if set(couple) & set(partners))]:
                for child in sorted(self.sibships[couple], key=side):
                    place(child)

        for person in np.argsort(self.generation, kind="stable").tolist():
            place(person)
        return list(placed)

    @cached_property
    def across(self) -> Array:
        """Each person's place in their row. Parents and children are drawn toward each other, and keep their order."""
        order = np.array(self._in_order())
        rows = [order[self.generation[order] == row] for row in np.unique(self.generation)]
        place = np.zeros(len(order))
        for _ in range(ROUNDS):
            for row in rows:
                steps = np.arange(len(row))
                place[row] = isotonic_regression(place[row] - steps).x + steps
            spaced = place.copy()
            for couple, children in self.sibships.items():
                gap = spaced[children].mean() - spaced[list(couple)].mean()
                place[list(couple)] += gap / 3
                place[children] -= gap / 3
        return spaced


def _draw_sibship(axes: Axes, family: Drawn, couple: list[int], children: list[int], bar_height: float) -> None:
    x, y = family.across, -family.generation

    def line(xs: list[float] | Array, ys: list[float] | Array) -> None:
        axes.plot(xs, ys, color=LINE, linewidth=0.9, zorder=1)

    is_between = (y == y[couple[0]]) & (x > x[couple].min()) & (x < x[couple].max())
    # A line that would pass through other people arches over them.
    join = (x[couple].mean(), y[couple].mean() + 0.2 * is_between.any())
    for parent in couple:
        line([x[parent], join[0]], [y[parent], join[1]])
    bar = y[children].max() + bar_height
    hung_from = [x[family.member == family.member[child]].mean() for child in children]
    line([join[0], join[0]], [join[1], bar])
    line([min(*hung_from, join[0]), max(*hung_from, join[0])], [bar, bar])
    for child, start in zip(children, hung_from):
        line([start, x[child]], [bar, y[child]])
        twins = np.flatnonzero(family.member == family.member[child])
        line((x[twins] + start) / 2, (y[twins] + bar) / 2)


@styled
def plot_pedigree(family: Drawn, title: str, *, ax: GivenAxes = None) -> Canvas:
    """Draw a family. Identical twins hang from one point, with a bar between them."""
    x, y = family.across, -family.generation
    size = (float(np.clip(INCHES_ACROSS * (np.ptp(x) + 2), 4, WIDEST_FIGURE)), INCHES_DOWN * (np.ptp(y) + 1) + 0.4)
    canvas = Canvas.of(1, ax, size=size)
    axes = canvas.panels[0]
    from_the_left = sorted(family.sibships.items(), key=lambda sibship: (y[sibship[1]].max(), x[sibship[1]].mean()))
    for number, (couple, children) in enumerate(from_the_left):
        _draw_sibship(axes, family, list(couple), children, BAR_HEIGHTS[number % len(BAR_HEIGHTS)])
    for sex, marker in MARKERS.items():
        own = family.sex == sex
        fills = np.where(family.is_affected[own], LINE, "white").tolist()
        axes.scatter(
            x[own], y[own], s=130 if sex == "unknown" else 220, marker=marker, c=fills, edgecolors=LINE, zorder=2
        )
    for person, texts in enumerate(zip(family.ids, family.notes)):
        label = "\n".join(shortened(text, LABEL_WIDTH) for text in texts if text)
        place = (x[person], y[person])
        text = axes.annotate(label, place, (0, -11), textcoords="offset points", ha="center", va="top", size="small")
        text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 0.5})
        if family.is_proband[person]:
            arrow = {"arrowstyle": "->", "shrinkB": 10, "color": LINE}
            axes.annotate("", place, (-20, -20), textcoords="offset points", arrowprops=arrow)
    axes.set(xlim=(x.min() - 1, x.max() + 1), ylim=(y.min() - 0.5, y.max() + 0.3), title=title)
    axes.set_axis_off()
    return canvas
