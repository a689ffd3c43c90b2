"""Links between a probability and a linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from frequentist.arrays import Array


@dataclass(frozen=True)
class Link:
    """A link: `curve` gives the probability and its first two derivatives.

    `resolution` is the widest spacing of nodes that integrates the curve to about 1e-9.
    """

    forward: Callable[[Array], Array]
    probability: Callable[[Array], Array]
    curve: Callable[[Array], tuple[Array, Array, Array]]
    resolution: float


def _logistic_curve(eta: Array) -> tuple[Array, Array, Array]:
    probability = expit(eta)
    slope = probability * (1 - probability)
    return probability, slope, slope * (1 - 2 * probability)


def _gumbel_probability(eta: Array) -> Array:
    return -np.expm1(-np.exp(np.minimum(eta, 30.0)))


def _gumbel_curve(eta: Array) -> tuple[Array, Array, Array]:
    hazard = np.exp(np.minimum(eta, 30.0))
    slope = hazard * np.exp(-hazard)
    return -np.expm1(-hazard), slope, slope * (1 - hazard)


LINKS = {
    "logit": Link(logit, expit, _logistic_curve, 0.8),
    "cloglog": Link(lambda p: np.log(-np.log1p(-p)), _gumbel_probability, _gumbel_curve, 0.4),
}
