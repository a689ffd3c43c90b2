"""The ways in which a hazard may depend on a marker. Each is a linear function of the marker's trajectory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesclust.joint.data.trajectories import Trajectory
from frequentist.arrays import Array

# Step of the central difference that gives a slope, as a fraction of the length of follow-up.
DIFFERENCE_STEP = 1e-6
# Forward and backward differences further apart than this, in standardised units, indicate a discontinuity.
LARGEST_SMOOTH_CHANGE = 1e-3


@dataclass(frozen=True)
class Association(ABC):
    """What the hazard takes from one `marker`, given by its number.

    Attributes
    ----------
    keeps_level
        Whether adding a constant to the trajectory adds the same to this.
    time_power
        Its unit is the marker's, times the unit of time to this power.
    """

    keeps_level: ClassVar[bool]
    time_power: ClassVar[int] = 0

    marker: int

    @abstractmethod
    def design(self, trajectory: Trajectory, rows: Array, times: Array) -> Array:
        """Return what multiplies the marker's beta and then its effects: (points, fixed + effects)."""

    def shapes(self, trajectory: Trajectory, times: Array) -> Array | None:
        """Return (times, shapes): the design's functions of time, for choosing time nodes; None if it has none."""
        return trajectory.shapes(times) if trajectory.depends_on_time else None


class Value(Association):
    """m(t), the marker's linear predictor without any offset."""

    keeps_level = True

    def design(self, trajectory: Trajectory, rows: Array, times: Array) -> Array:
        return trajectory.at(rows, times)


class Slope(Association):
    """m'(t). A discontinuity in the trajectory is ignored."""

    keeps_level = False
    time_power = -1

    def design(self, trajectory: Trajectory, rows: Array, times: Array) -> Array:
        step = DIFFERENCE_STEP * trajectory.span
        centre = np.maximum(times, step)
        before, now, after = (trajectory.at(rows, centre + shift) for shift in (-step, 0.0, step))
        earlier_change = now - before
        later_change = after - now
        has_step = np.abs(later_change - earlier_change) > LARGEST_SMOOTH_CHANGE
        smaller_change = np.where(np.abs(earlier_change) < np.abs(later_change), earlier_change, later_change)
        return np.where(has_step, smaller_change, (earlier_change + later_change) / 2) / step


class Area(Association):
    """The integral of m from 0 to t, divided by t, as in JMbayes2: the marker's mean so far."""

    keeps_level = True

    def design(self, trajectory: Trajectory, rows: Array, times: Array) -> Array:
        after_zero = np.maximum(times, DIFFERENCE_STEP * trajectory.span)
        return trajectory.integral(rows, after_zero) / after_zero[:, None]


@dataclass(frozen=True)
class SharedEffect(Association):
    """z_a(t) b_a, the paper's association: what the marker's random term numbered `effect` adds to its trajectory."""

    keeps_level = False

    effect: int

    def design(self, trajectory: Trajectory, rows: Array, times: Array) -> Array:
        marker = trajectory.marker
        designs = np.zeros((len(rows), marker.n_fixed + len(marker.random.names)))
        designs[:, marker.n_fixed + self.effect] = trajectory.random_term(self.effect, rows, times)
        return designs

    def shapes(self, trajectory: Trajectory, times: Array) -> Array | None:
        return trajectory.shapes(times, self.effect) if trajectory.is_timed(self.effect) else None


BY_FUNCTION: dict[str, Callable[[int], Association]] = {"value": Value, "slope": Slope, "area": Area}
