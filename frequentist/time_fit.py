"""What an odds estimator returns at one time, and how such fits are put together."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from frequentist.arrays import Array
from frequentist.arrays import blocks as row_blocks


@dataclass(frozen=True)
class SmoothDetails:
    """One smooth's smoothing parameter, and its effective degrees of freedom, which count its straight line."""

    parameter: float
    edf: float


@dataclass(frozen=True)
class FitDetails:
    """What an estimator reports beside its estimates. A field is None, or empty, where it does not apply.

    Attributes
    ----------
    informative_clusters
        How many clusters add to a conditional likelihood.
    edf
        The effective degrees of freedom of the whole fit.
    smooths
        An entry for each row of `Penalty.blocks`.
    random_sd
        The typical standard deviation of a row's random part, if the covariance is estimated.
    scale, deviance
        DPQL's residual scale, and its deviance given the predicted random effects.
    iterations
        How many the solver took.
    log_likelihood
        The maximised conditional log-likelihood.
    studies
        Each study's own details, where `side_by_side` has joined separate fits. No other field is then set.
    """

    informative_clusters: int | None = None
    edf: float | None = None
    smooths: tuple[SmoothDetails, ...] = ()
    random_sd: float | None = None
    scale: float | None = None
    deviance: float | None = None
    iterations: int | None = None
    log_likelihood: float | None = None
    studies: tuple["FitDetails", ...] = ()

    @property
    def by_study(self) -> tuple["FitDetails", ...]:
        """Return the details of each separate fit, or these alone if there was one fit."""
        return self.studies or (self,)


@dataclass(frozen=True)
class TimeFit:
    """Estimates at one time: the coefficients, then the lower triangle of any random-effect covariance.

    `influence` has a row per cluster, and its cross-product is the sandwich. `smoothing_covariance` is what a
    penalty's bias adds to that. `direction` shows which coefficients are to blame for a status other than "ok".
    """

    parameters: Array
    model_covariance: Array
    influence: Array
    status: str = "ok"
    direction: Array | None = None
    details: FitDetails = FitDetails()
    smoothing_covariance: Array | float = 0.0

    @classmethod
    def failed(cls, size: int, n_clusters: int, status: str, direction: Array | None = None) -> "TimeFit":
        """Return a fit with no estimates, and the reason."""
        return cls(np.full(size, np.nan), np.zeros((size, size)), np.zeros((n_clusters, size)), status, direction)


def side_by_side(fits: list[TimeFit], columns: list[Array]) -> TimeFit:
    """Join fits to separate clusters. Each owns the coefficients `columns`; their covariances follow in order."""
    if len(fits) == 1:
        return fits[0]
    p, k = sum(map(len, columns)), len(fits[0].parameters) - len(columns[0])
    order = np.argsort(np.concatenate([np.append(own, p + k * s + np.arange(k)) for s, own in enumerate(columns)]))
    influence = block_diag(*[fit.influence for fit in fits])[:, order]
    for fit, own in zip(fits, columns):
        if fit.status != "ok":
            direction = None if fit.direction is None else np.bincount(own, fit.direction, p)
            return TimeFit.failed(len(order), len(influence), fit.status, direction)
    model, smoothing = (
        block_diag(*[getattr(fit, name) for fit in fits])[order][:, order]
        for name in ("model_covariance", "smoothing_covariance")
    )
    parameters = np.concatenate([fit.parameters for fit in fits])[order]
    details = FitDetails(studies=tuple(fit.details for fit in fits))
    return TimeFit(parameters, model, influence, details=details, smoothing_covariance=smoothing)


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values.max(initial=0.0)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


def covariance_over_times(fits: list[TimeFit], blocks: list[Array]) -> Array:
    """Return the covariance of all times' estimates: `blocks` on its diagonal, and the influence's correlation."""
    size = len(blocks[0])
    rescale = []
    for fit, block in zip(fits, blocks):
        standardise = _power(block, -0.5)
        sandwich = standardise @ (fit.influence.T @ fit.influence) @ standardise
        rescale.append(standardise @ _power(sandwich, -0.5) @ _power(block, 0.5))
    covariance = np.zeros((len(fits) * size,) * 2)
    for rows in row_blocks(len(fits[0].influence), len(covariance)):
        influence = np.hstack([fit.influence[rows] @ scale for fit, scale in zip(fits, rescale)])
        covariance += influence.T @ influence
    for k, block in enumerate(blocks):
        covariance[k * size : (k + 1) * size, k * size : (k + 1) * size] = block
    return covariance
