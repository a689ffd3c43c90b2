"""What an odds estimator returns at one time, and how such fits are put together."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from frequentist.arrays import Array
from frequentist.arrays import blocks as row_blocks
from frequentist.odds.linearity import PenalisedEquation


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
    effective_clusters
        The effective number of clusters, given their unequal information; see `few_clusters`.
    effective_by_term, df_by_term
        The same for each of the terms that the estimator was asked about; or their errors' degrees of freedom.
    effective_pairs
        The number of independent discordant pairs with the same information as the conditional likelihood.
    information_kept
        A penalised fit's information as a share of that with no effects: the geometric mean over its directions.
    is_penalised, is_separated
        Whether Firth's penalty was added, and whether the estimates would be infinite without it.
    error_df
        The degrees of freedom of Student's t for all parameters, if the total number of clusters is small.
    edf
        The effective degrees of freedom of the whole fit.
    smooths
        An entry for each row of `Penalty.blocks`.
    equation
        The equation that was solved, if it has penalised smooths.
    random_sd
        The typical standard deviation of a row's random part, if the covariance is estimated.
    variance_factor
        The REML-like factor by which that covariance was multiplied, if the clusters are few.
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
    effective_clusters: float | None = None
    effective_by_term: tuple[float, ...] = ()
    df_by_term: tuple[float, ...] = ()
    effective_pairs: float | None = None
    information_kept: float = 1.0
    is_penalised: bool = False
    is_separated: bool = False
    error_df: float | None = None
    edf: float | None = None
    smooths: tuple[SmoothDetails, ...] = ()
    equation: PenalisedEquation | None = None
    random_sd: float | None = None
    variance_factor: float | None = None
    scale: float | None = None
    deviance: float | None = None
    iterations: int | None = None
    log_likelihood: float | None = None
    studies: tuple["FitDetails", ...] = ()

    @property
    def by_study(self) -> tuple["FitDetails", ...]:
        """Return the details of each separate fit, or these alone if there was one fit."""
        return self.studies or (self,)

    @property
    def least_error_df(self) -> float:
        """Return the fewest degrees of freedom of any separate fit: infinite, unless one has few clusters."""
        return min(np.inf if own.error_df is None else own.error_df for own in self.by_study)


@dataclass(frozen=True)
class Undersmoothing:
    """The map from a penalised fit's errors to those of an undersmoothed fit, which has a lighter penalty.

    Attributes
    ----------
    step
        The linear map from the estimates to those of the lighter penalty, (size, size).
    smoothing_covariance
        What that penalty's bias adds to the sandwich, (size, size).
    """

    step: Array
    smoothing_covariance: Array


@dataclass(frozen=True)
class TimeFit:
    """Estimates at one time.

    Attributes
    ----------
    parameters
        The coefficients, then the lower triangle of any random-effect covariance; (size,).
    model_covariance
        Their model-based covariance, (size, size).
    influence
        A row for each cluster, (clusters, size). Its cross-product is the sandwich, or the jackknife.
    status
        "ok", or why there are no estimates.
    direction
        The direction in the coefficients that caused a status other than "ok", if it is known.
    details
        What else the estimator reports.
    smoothing_covariance
        What a penalty's bias adds to the sandwich, (size, size), or 0.
    undersmoothing
        How to allow for the choice of that penalty, if there is one.
    """

    parameters: Array
    model_covariance: Array
    influence: Array
    status: str = "ok"
    direction: Array | None = None
    details: FitDetails = FitDetails()
    smoothing_covariance: Array | float = 0.0
    undersmoothing: Undersmoothing | None = None

    @property
    def sampling_covariance(self) -> Array:
        """Return the model's covariance without the penalty's bias."""
        return self.model_covariance - self.smoothing_covariance

    def undersmoothed(self) -> "TimeFit":
        """Return the same estimates, with errors that allow for a penalty that was chosen too heavy.

        They are the lighter penalty's, plus the squared difference between its estimates and these.
        """
        if self.undersmoothing is None:
            return self
        step = self.undersmoothing.step
        sampling_covariance = step @ self.sampling_covariance @ step.T
        gap = step @ self.parameters - self.parameters
        squared_bias = self.undersmoothing.smoothing_covariance + np.outer(gap, gap)
        return replace(
            self,
            model_covariance=sampling_covariance + squared_bias,
            influence=self.influence @ step.T,
            smoothing_covariance=squared_bias,
            undersmoothing=None,
        )

    @classmethod
    def failed(cls, size: int, n_clusters: int, status: str, direction: Array | None = None) -> "TimeFit":
        """Return a fit with no estimates, and the reason."""
        return cls(np.full(size, np.nan), np.zeros((size, size)), np.zeros((n_clusters, size)), status, direction)


def side_by_side(fits: list[TimeFit], columns: list[Array]) -> TimeFit:
    """Join fits to separate clusters, as in the mixed odds paper's model C. If any of them failed, the whole fails.

    Each fit's coefficients go to its `columns` of the joined fit. The fits' covariance triangles follow, in order.
    """
    if len(fits) == 1:
        return fits[0]
    n_coefficients = sum(len(own) for own in columns)
    triangle_size = len(fits[0].parameters) - len(columns[0])
    destinations = []
    for study, own in enumerate(columns):
        destinations.append(own)
        destinations.append(n_coefficients + study * triangle_size + np.arange(triangle_size))
    order = np.argsort(np.concatenate(destinations))

    for fit, own in zip(fits, columns):
        if fit.status != "ok":
            n_clusters = sum(len(each.influence) for each in fits)
            direction = None if fit.direction is None else np.bincount(own, fit.direction, n_coefficients)
            return TimeFit.failed(len(order), n_clusters, fit.status, direction)
    return TimeFit(
        parameters=np.concatenate([fit.parameters for fit in fits])[order],
        model_covariance=block_diag(*[fit.model_covariance for fit in fits])[np.ix_(order, order)],
        influence=block_diag(*[fit.influence for fit in fits])[:, order],
        details=FitDetails(studies=tuple(fit.details for fit in fits)),
        smoothing_covariance=block_diag(*[fit.smoothing_covariance for fit in fits])[np.ix_(order, order)],
        undersmoothing=_joined_undersmoothing(fits, order),
    )


def _joined_undersmoothing(fits: list[TimeFit], order: Array) -> Undersmoothing | None:
    """Return the undersmoothing of separate fits, whose parameters are concatenated and then put in this `order`."""
    if all(fit.undersmoothing is None for fit in fits):
        return None
    steps = [np.eye(len(fit.parameters)) if fit.undersmoothing is None else fit.undersmoothing.step for fit in fits]
    squared_biases = [(fit.undersmoothing or fit).smoothing_covariance for fit in fits]
    return Undersmoothing(
        step=block_diag(*steps)[np.ix_(order, order)],
        smoothing_covariance=block_diag(*squared_biases)[np.ix_(order, order)],
    )


def covariance_over_times(fits: list[TimeFit], blocks: list[Array]) -> Array:
    """Return the covariance of all times' estimates, (times * size, times * size). Not from the papers.

    `blocks` holds each time's own covariance, (size, size), and these go on the diagonal. Between two times it is the
    sum over clusters of the product of their influences, each first rescaled so that its cross-product is its time's
    block. So the whole is positive semi-definite, whether or not the blocks are sandwiches.
    """
    size = len(blocks[0])
    rescalings = [_rescaling(fit.influence, block) for fit, block in zip(fits, blocks)]
    total_size = len(fits) * size
    covariance = np.zeros((total_size, total_size))
    for clusters in row_blocks(len(fits[0].influence), total_size):
        influence = np.hstack([fit.influence[clusters] @ rescaling for fit, rescaling in zip(fits, rescalings)])
        covariance += influence.T @ influence
    # A sandwich of lower rank than its block, as from few clusters, cannot be rescaled to all of it.
    for time, block in enumerate(blocks):
        own = slice(time * size, (time + 1) * size)
        covariance[own, own] = block
    return covariance


def correlated_noise(influence: Array, covariance: Array, multipliers: Array) -> Array:
    """Return a normal draw, (size,), of this `covariance`, from a standard normal multiplier for each cluster.

    Draws for several times that share their multipliers are correlated as those times' influences are. Any negative
    eigenvalue of the covariance counts as zero.
    """
    return multipliers @ influence @ _rescaling(influence, covariance)


def _rescaling(influence: Array, block: Array) -> Array:
    """Return R = B^-1/2 (B^-1/2 M B^-1/2)^-1/2 B^1/2, for which R' M R is the `block` B, where M is the sandwich.

    With this choice of R, the result does not depend on how the parameters are scaled or rotated.
    """
    inverse_root = _power(block, -0.5)
    standardised_sandwich = inverse_root @ (influence.T @ influence) @ inverse_root
    return inverse_root @ _power(standardised_sandwich, -0.5) @ _power(block, 0.5)


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a positive semi-definite matrix, in which eigenvalues of zero stay zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values.max(initial=0.0)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


def symmetric_root(covariance: Array) -> Array:
    """Return the symmetric root of each `covariance` (..., q, q). It is unique, and so moves steadily with the time."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)
