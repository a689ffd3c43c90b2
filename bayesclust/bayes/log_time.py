"""The monotone spline in log time that is a posterior's baseline. Nothing here imports PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from bayesclust._problems import DataError, listing
from frequentist.arrays import Array
from frequentist.numerics.splines import log_time_basis, quantile_knots
from frequentist.outcome import Outcome

# Number of mesh points in each knot interval, used to invert the baseline by linear interpolation.
MESH_POINTS = 12
# Bound on |log t| that keeps exp(log t) from overflowing or underflowing.
LARGEST_LOG_TIME = 600.0


@dataclass(frozen=True)
class LogTimeSplines:
    """I-splines I_k(log t), on `knots` in log time, that are zero at the log time `centre`."""

    knots: Array
    centre: float

    @classmethod
    def spanning(cls, outcome: Outcome, n_splines: int) -> "LogTimeSplines":
        """Place the knots at quantiles of the event times, and the centre at their median."""
        times = outcome.event_times
        if (times == 0).any():
            raise DataError(
                f"The posterior works in log time, and {(times == 0).sum()} events are at time 0. Give them "
                "a small positive time, such as half the recording unit."
            )
        log_times = np.log(times)
        if np.ptp(log_times) == 0:
            where = "in the same interval" if outcome.has_intervals else f"at time {listing(times)}"
            raise DataError(f"Every event is {where}, which says nothing about the curve's shape. Use fit().")
        return cls(quantile_knots(log_times, n_splines), float(np.median(log_times)))

    @classmethod
    def from_extras(cls, extras: Mapping[str, Array]) -> "LogTimeSplines":
        """Read the splines from a result's ``extras``."""
        return cls(extras["knots"], float(extras["centre"]))

    def as_extras(self) -> dict[str, Array]:
        """Return the splines' entries of a result's ``extras``."""
        return {"knots": self.knots, "centre": np.array(self.centre)}

    def __len__(self) -> int:
        return len(self.knots) + 1

    def values(self, times: Array) -> Array:
        """Return I_k(log t), as (times, splines)."""
        return log_time_basis(self.knots, self.centre, times)[0]

    def derivatives(self, times: Array) -> Array:
        """Return the derivatives of I_k in log t, as (times, splines)."""
        return log_time_basis(self.knots, self.centre, times)[1]

    @cached_property
    def _mesh(self) -> tuple[Array, Array]:
        """The mesh of log times, and I_k on it. One point lies beyond each boundary knot, where I_k is linear."""
        places = np.arange(MESH_POINTS * (len(self.knots) - 1) + 1) / MESH_POINTS
        inside = np.interp(places, np.arange(len(self.knots)), self.knots)
        log_times = np.concatenate([[self.knots[0] - 1], inside, [self.knots[-1] + 1]])
        return log_times, self.values(np.exp(log_times))

    def values_on_mesh(self, times: Array) -> Array:
        """Return I_k interpolated linearly on the mesh, so that `times_reaching` is the curve's exact inverse."""
        log_times, basis = self._mesh
        line = make_interp_spline(log_times, basis, k=1)
        return line(np.log(np.maximum(times, np.exp(-LARGEST_LOG_TIME))))

    def times_reaching(self, slopes: Array, rises: Array) -> Array:
        """Solve ``sum_k slopes_k I_k(log t) = rise`` for each of `rises`, with positive `slopes` (rises or 1, k)."""
        log_times, basis = self._mesh
        curves = np.broadcast_to(slopes @ basis.T, (len(rises), len(log_times)))
        step = (curves[:, 1:-1] < rises[:, None]).sum(axis=1)
        rows = np.arange(len(rises))
        before = curves[rows, step]
        share = (rises - before) / np.maximum(curves[rows, step + 1] - before, 1e-300)
        reached = log_times[step] + share * np.diff(log_times)[step]
        return np.exp(np.clip(reached, -LARGEST_LOG_TIME, LARGEST_LOG_TIME))
