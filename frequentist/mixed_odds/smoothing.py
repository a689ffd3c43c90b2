"""Choosing smoothing parameters for a penalised least-squares working model."""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.newton import maximise


@dataclass(frozen=True)
class Penalty:
    """Ridge penalties: `blocks` has a 0/1 row over the columns for each smooth.

    `given` holds each smoothing parameter, or NaN where `criterion` ("gacv", "reml" or "ml") chooses it.
    The criterion takes the noise to be `noise_factor` times what the residuals show.
    """

    blocks: Array
    given: Array
    criterion: str
    noise_factor: float = 1.0

    @property
    def free(self) -> Array:
        """Mark the smooths whose parameter is to be chosen."""
        return np.isnan(self.given)

    def diagonal(self, log_free: Array) -> Array:
        """Return the penalty matrix's diagonal."""
        return self.values(log_free) @ self.blocks

    def values(self, log_free: Array) -> Array:
        """Return every smoothing parameter."""
        values = self.given.copy()
        values[self.free] = np.exp(log_free)
        return values

    def neutral(self, curvature: Array) -> Array:
        """Return the log parameters at which each penalty matches the data's typical curvature."""
        blocks = self.blocks[self.free]
        return blocks @ np.log(np.maximum(np.diag(curvature), 1e-300)) / blocks.sum(axis=1)


@dataclass(frozen=True)
class WorkingModel:
    """Coefficients solve (`normal` + penalty) b = `right`; the residual sum of squares is b'`gram` b - 2 `cross`'b + c.

    The two pairs differ once random effects are eliminated. GACV charges `price(edf)` for degrees of freedom,
    and `tilt` is the gradient in b of what the criterion owes to the weights, which least squares holds fixed.
    """

    normal: Array
    right: Array
    gram: Array
    cross: Array
    scale: float
    n_rows: int
    other_edf: float = 0.0
    pearson: float | None = None
    tilt: Array | float = 0.0

    def price(self, edf: float) -> tuple[float, float, float]:
        """Return the charge and its first two derivatives: GACV's with a Pearson statistic, else UBRE's."""
        if self.pearson is None:
            return 2 * self.scale * edf, 2 * self.scale, 0.0
        left = max(self.n_rows - edf, 1e-3)
        slope = 2 * self.pearson * self.n_rows / left**2
        return 2 * self.pearson * edf / left, slope, 2 * slope / left


def choose(model: WorkingModel, penalty: Penalty, start: Array) -> Array:
    """Return the log smoothing parameters that minimise the criterion, searching from `start`."""
    if not len(start):
        return start
    neutral, factor = penalty.neutral(model.normal), penalty.noise_factor
    model = replace(model, scale=factor * model.scale, pearson=model.pearson and factor * model.pearson)

    def objective(log_free: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = _criterion(model, penalty, log_free)
        return -value, -gradient, hessian

    return maximise(objective, start, bounds=(neutral - 12, neutral + 18), tolerance=1e-7, max_step=3.0).x


def _criterion(model: WorkingModel, penalty: Penalty, log_free: Array) -> tuple[float, Array, Array]:
    diagonal = penalty.diagonal(log_free)
    each = penalty.blocks[penalty.free] * diagonal
    matrix = model.normal + np.diag(diagonal)
    inverse = np.linalg.inv(matrix)
    beta = inverse @ model.right
    pulls = each * beta
    moves = -pulls @ inverse

    def through_coefficients(slope: Array) -> tuple[Array, Array]:
        first = moves @ slope
        bend = (each * (inverse @ slope)) @ moves.T
        return first, np.diag(first) - bend - bend.T

    if penalty.criterion == "gacv":
        fitted = model.gram @ beta
        gradient, hessian = through_coefficients(2 * (fitted - model.cross) + model.tilt)
        hat = inverse @ model.gram
        sandwich = hat @ inverse
        edf_slope = -each @ np.diag(sandwich)
        edf_bend = np.diag(edf_slope) + 2 * each @ (inverse * sandwich) @ each.T
        charge, rate, bend = model.price(np.trace(hat) + model.other_edf)
        hessian += 2 * moves @ model.gram @ moves.T + rate * edf_bend + bend * np.outer(edf_slope, edf_slope)
        return float(beta @ (fitted - 2 * model.cross + model.tilt) + charge), gradient + rate * edf_slope, hessian

    tilt = model.tilt + np.zeros(len(beta))
    gradient, hessian = through_coefficients(tilt)
    size = pulls @ beta / model.scale
    gradient += size
    hessian += np.diag(size) + 2 * pulls @ moves.T / model.scale
    if penalty.criterion == "ml":
        penalised = diagonal > 0
        matrix, each = matrix[penalised][:, penalised], each[:, penalised]
        inverse = np.linalg.inv(matrix)
    ranks = penalty.blocks[penalty.free].sum(axis=1)
    traces = each @ np.diag(inverse)
    value = beta @ (tilt - model.right / model.scale) + np.linalg.slogdet(matrix)[1] - ranks @ log_free
    return float(value), gradient + traces - ranks, hessian + np.diag(traces) - each @ inverse**2 @ each.T
