"""Interpolation in time, so that a hazard with a random slope costs a few time nodes, not every event time.

This is not from the paper, which sums over all event times for every subject and every value of the effects.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.quadrature import lagrange_basis, unit_gauss

# Follow-up is cut into equal panels, each with a polynomial through this many nodes.
PANEL_NODES = 8
PANEL_COUNTS = (3, 6, 12, 24)
# The basis must carry a log hazard ratio this large, between the ends of a shape's range, to this relative error.
PROBED_LOG_RATIO = 16
RELATIVE_ERROR = 1e-4
# The most numbers that the weights of an exact basis may hold.
LARGEST_EXACT_BASIS = 2e7


class RoughShapeError(ValueError):
    """A shape can be neither interpolated nor listed at every time."""


@dataclass(frozen=True)
class TimeBasis:
    """For smooth g, g(times) is ``weights @ g(nodes)``. `nodes` is (time nodes,), and `weights` (times, time nodes)."""

    nodes: Array
    weights: Array


def time_basis(times: Array, shapes: Callable[[Array], Array]) -> TimeBasis:
    """Return a basis that carries exp(c * shape) at `times`, for each column of `shapes` and any plausible c."""
    if len(times) == 0:
        return TimeBasis(np.zeros(1), np.ones((0, 1)))
    values = shapes(times)
    ranges = np.ptp(values, axis=0)
    varying = ranges > 0
    if not varying.any():
        return TimeBasis(times[:1], np.ones((len(times), 1)))

    def steepest_hazards(at: Array) -> Array:
        log_ratio = PROBED_LOG_RATIO * (shapes(at) - values[0])[:, varying] / ranges[varying]
        return np.exp(np.hstack([log_ratio, -log_ratio]))

    n_distinct = len(np.unique(times))
    for panels in PANEL_COUNTS:
        if panels * PANEL_NODES >= n_distinct:
            break
        basis = _piecewise_polynomials(times, panels)
        interpolated = basis.weights @ steepest_hazards(basis.nodes)
        if np.abs(interpolated / steepest_hazards(times) - 1).max() < RELATIVE_ERROR:
            return basis
    return _exact_basis(times, values)


def _piecewise_polynomials(times: Array, panels: int) -> TimeBasis:
    """Interpolate within each panel, from its Gauss-Legendre nodes."""
    earliest = times.min()
    width = (times.max() - earliest) / panels
    position = (times - earliest) / width
    panel = np.minimum(position.astype(int), panels - 1)
    weights = np.zeros((len(times), panels, PANEL_NODES))
    weights[np.arange(len(times)), panel] = lagrange_basis(position - panel, PANEL_NODES)
    unit_nodes, _ = unit_gauss(PANEL_NODES)
    nodes = earliest + width * (np.arange(panels)[:, None] + unit_nodes)
    return TimeBasis(nodes.ravel(), weights.reshape(len(times), -1))


def _exact_basis(times: Array, values: Array) -> TimeBasis:
    """Give a node to each distinct row of the shapes' `values`. This suits few times, or a shape with steps."""
    _, first, node = np.unique(values, axis=0, return_index=True, return_inverse=True)
    if len(first) * len(times) > LARGEST_EXACT_BASIS:
        raise RoughShapeError("a random term's shape in time is too rough to interpolate")
    return TimeBasis(times[first], np.eye(len(first))[node.ravel()])
