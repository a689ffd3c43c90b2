"""What an odds estimator returns at one time."""

from dataclasses import dataclass, field

import numpy as np

from frequentist.arrays import Array


@dataclass(frozen=True)
class TimeFit:
    """Estimates at one time: the coefficients, then the lower triangle of any random-effect covariance.

    `influence` has a row per cluster, and its cross-product is the sandwich. `smoothing_covariance` is what a
    penalty's bias adds to that. `culprits` are the coefficients to blame for a status other than "ok".
    """

    parameters: Array
    model_covariance: Array
    influence: Array
    status: str = "ok"
    culprits: tuple[int, ...] = ()
    details: dict[str, float] = field(default_factory=dict)
    smoothing_covariance: Array | float = 0.0

    @classmethod
    def failed(cls, size: int, n_clusters: int, status: str, culprits: Array | None = None) -> "TimeFit":
        """Return a fit with no estimates, and the reason; `culprits` is a mask over the coefficients."""
        blamed = () if culprits is None else tuple(np.flatnonzero(culprits).tolist())
        return cls(np.full(size, np.nan), np.zeros((size, size)), np.zeros((n_clusters, size)), status, blamed)
