"""The monotone spline in log time that is a posterior's baseline. Nothing here imports PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesclust._problems import DataError, listing
from frequentist.arrays import Array
from frequentist.numerics.splines import log_time_basis, quantile_knots
from frequentist.outcome import Outcome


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
            raise DataError(
                f"Every event is at time {listing(times)}, which says nothing about the curve's shape. Use fit()."
            )
        return cls(quantile_knots(log_times, n_splines), float(np.median(log_times)))

    @classmethod
    def from_extras(cls, extras: Mapping[str, Array]) -> "LogTimeSplines":
        """Return the splines that a result holds."""
        return cls(extras["knots"], float(extras["centre"]))

    def as_extras(self) -> dict[str, Array]:
        """Return the splines as a result holds them."""
        return {"knots": self.knots, "centre": np.array(self.centre)}

    def __len__(self) -> int:
        return len(self.knots) + 1

    def values(self, times: Array) -> Array:
        """Return I_k(log t), as (times, splines)."""
        return log_time_basis(self.knots, self.centre, times)[0]

    def derivatives(self, times: Array) -> Array:
        """Return the derivatives of I_k in log t, as (times, splines)."""
        return log_time_basis(self.knots, self.centre, times)[1]
