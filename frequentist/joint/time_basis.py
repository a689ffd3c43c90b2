"""Interpolation in time, so that a hazard with a random slope costs a few nodes, not every event time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.quadrature import lagrange_basis, unit_gauss

PANEL_NODES = 8


@dataclass(frozen=True)
class TimeBasis:
    """For smooth g, g(times) is ``weights @ g(nodes)``."""

    nodes: Array
    weights: Array


def time_basis(times: Array, shapes: Callable[[Array], Array]) -> TimeBasis:
    """Return nodes that carry exp(c * shape) at `times`, for each column of `shapes` and any plausible c."""
    values = shapes(times)
    varying = np.ptp(values, axis=0) > 0 if len(times) else np.zeros(0, bool)
    if not varying.any():
        return TimeBasis(times[:1] if len(times) else np.zeros(1), np.ones((len(times), 1)))
    distinct = np.unique(times)

    def probes(at: Array) -> Array:
        # A hazard ratio of e^16 between the start and the end of follow-up.
        scaled = 16 * (shapes(at) - values[0])[:, varying] / np.ptp(values, axis=0)[varying]
        return np.exp(np.hstack([scaled, -scaled]))

    for panels in (3, 6, 12, 24):
        if panels * PANEL_NODES >= len(distinct):
            break
        width = (distinct[-1] - distinct[0]) / panels
        position = (times - distinct[0]) / width
        panel = np.minimum(position.astype(int), panels - 1)
        weights: Array = np.zeros((len(times), panels, PANEL_NODES))
        weights[np.arange(len(times)), panel] = lagrange_basis(position - panel, PANEL_NODES)
        nodes = distinct[0] + width * (np.arange(panels)[:, None] + unit_gauss(PANEL_NODES)[0]).ravel()
        weights = weights.reshape(len(times), -1)
        if np.abs(weights @ probes(nodes) / probes(times) - 1).max() < 1e-4:
            return TimeBasis(nodes, weights)
    # Few times, or a shape with steps: group the times at which every shape is the same.
    _, first, place = np.unique(values, axis=0, return_index=True, return_inverse=True)
    if len(first) * len(times) > 2e7:
        raise ValueError("a random term's shape in time is too rough to interpolate")
    return TimeBasis(times[first], np.eye(len(first))[place.ravel()])
