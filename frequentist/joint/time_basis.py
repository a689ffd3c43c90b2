"""Interpolation in time, so that a hazard with a random slope costs a few time nodes, not every event time.

This is not from the paper, which sums over all event times for every subject and every value of the effects.

Follow-up is cut into panels, each with a polynomial through a few nodes. A panel that holds no more times than that has
those times as its nodes, and is exact. So halving panels always ends in an exact basis. How many panels it takes
depends on how steep the subjects' hazards are, which each estimator measures at its estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.quadrature import lagrange_basis, unit_gauss

PANEL_NODES = 8
FIRST_PANELS = 3
# The initial basis interpolates a log hazard ratio this large, across a shape's range, to this relative error. A
# "shape" is a function of time in an association's design.
PROBED_LOG_RATIO = 8
RELATIVE_ERROR = 1e-4
# Louis's information holds a square matrix over the time nodes for each subject, so panels stop at this many nodes.
MOST_TIME_NODES = 256
# An estimate is unreliable if finer panels would move it by more than this many standard errors.
MAX_TIME_ERROR = 0.01
# The most numbers that the weights of an exact basis may hold.
LARGEST_EXACT_BASIS = 2e7


class RoughShapeError(ValueError):
    """A shape can be neither interpolated nor listed at every time."""


@dataclass(frozen=True)
class TimeBasis:
    """For smooth g, g(times) is ``weights @ g(nodes)``.

    Attributes
    ----------
    times : (times,)
    nodes : (time nodes,)
    weights : (times, time nodes)
    edges : (panels + 1,)
        The panels' ends. A basis that is exact by construction has none.
    """

    times: Array
    nodes: Array
    weights: Array
    edges: Array

    @property
    def n_panels(self) -> int:
        """The number of panels."""
        return max(len(self.edges) - 1, 0)

    @property
    def is_exact(self) -> bool:
        """Whether every time takes its value from one node, so that nothing is interpolated."""
        return np.count_nonzero(self.weights) == len(self.times)

    def panel_of(self, times: Array) -> Array:
        """Return the panel that each of these times is in."""
        return _panel_of(times, self.edges)

    def halved(self, panels: Array | None = None) -> "TimeBasis":
        """Return the basis with the `panels` that are marked cut in two; by default all of them."""
        if self.is_exact:
            return self
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        cuts = middles if panels is None else middles[panels]
        return piecewise_basis(self.times, np.union1d(self.edges, cuts))


def time_basis(times: Array, shapes: Callable[[Array], Array], probed: float = PROBED_LOG_RATIO) -> TimeBasis:
    """Return an initial basis, accurate for exp(c * shape) at `times`, for each of the `shapes` and a moderate c."""
    if len(times) == 0:
        return TimeBasis(times, np.zeros(1), np.ones((0, 1)), edges=np.zeros(0))
    values = shapes(times)
    ranges = np.ptp(values, axis=0)
    varying = ranges > 0
    if not varying.any():
        return TimeBasis(times, times[:1], np.ones((len(times), 1)), edges=np.zeros(0))

    def steep_hazards(at: Array) -> Array:
        log_ratio = probed * (shapes(at) - values[0])[:, varying] / ranges[varying]
        return np.exp(np.hstack([log_ratio, -log_ratio]))

    exact = steep_hazards(times)
    n_distinct = len(np.unique(values, axis=0))
    basis = piecewise_basis(times, np.linspace(times.min(), times.max(), FIRST_PANELS + 1))
    while len(basis.nodes) < min(n_distinct, MOST_TIME_NODES):
        interpolated = basis.weights @ steep_hazards(basis.nodes)
        is_off = np.abs(interpolated / exact - 1).max(axis=1) > RELATIVE_ERROR
        if not is_off.any():
            return basis
        basis = basis.halved(np.isin(np.arange(basis.n_panels), basis.panel_of(times[is_off])))
    return _exact_basis(times, values)


def _panel_of(times: Array, edges: Array) -> Array:
    return np.searchsorted(edges[1:-1], times, side="right")


def piecewise_basis(times: Array, edges: Array) -> TimeBasis:
    """Interpolate within each panel between `edges`, from its Gauss-Legendre nodes or else from its own few times."""
    unit_nodes, _ = unit_gauss(PANEL_NODES)
    panel_of_time = _panel_of(times, edges)
    nodes = []
    weights = []
    for panel in np.unique(panel_of_time):
        is_inside = panel_of_time == panel
        distinct, position = np.unique(times[is_inside], return_inverse=True)
        if len(distinct) <= PANEL_NODES:
            own_nodes = distinct
            own_weights = np.eye(len(distinct))[position]
        else:
            width = edges[panel + 1] - edges[panel]
            own_nodes = edges[panel] + width * unit_nodes
            own_weights = lagrange_basis((times[is_inside] - edges[panel]) / width, PANEL_NODES)
        columns = np.zeros((len(times), len(own_nodes)))
        columns[is_inside] = own_weights
        nodes.append(own_nodes)
        weights.append(columns)
    return TimeBasis(times, np.concatenate(nodes), np.hstack(weights), edges)


def _exact_basis(times: Array, values: Array) -> TimeBasis:
    """Give a node to each distinct row of the shapes' `values`. This suits few times, or a shape with steps."""
    _, first, node = np.unique(values, axis=0, return_index=True, return_inverse=True)
    if len(first) * len(times) > LARGEST_EXACT_BASIS:
        raise RoughShapeError("a random term's shape in time is too rough to interpolate")
    return TimeBasis(times, times[first], np.eye(len(first))[node.ravel()], edges=np.zeros(0))
