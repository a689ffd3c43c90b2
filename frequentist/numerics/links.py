"""Links between a probability p and a linear predictor eta. Each function works elementwise, on any shape."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from frequentist.arrays import Array

# Cap on eta that keeps exp(eta) finite. The complementary log-log probability is 1 to rounding well below it.
_LARGEST_LOG_HAZARD = 30.0


@dataclass(frozen=True)
class Link:
    """A link function, with its inverse.

    Attributes
    ----------
    forward
        From p to eta.
    probability
        From eta to p.
    curve
        From eta to p, dp / d eta and d^2 p / d eta^2.
    resolution
        The widest spacing of nodes, in eta, that integrates the curve to about 1e-9.
    """

    forward: Callable[[Array], Array]
    probability: Callable[[Array], Array]
    curve: Callable[[Array], tuple[Array, Array, Array]]
    resolution: float


def _logistic_curve(eta: Array) -> tuple[Array, Array, Array]:
    """Return p = 1 / (1 + exp(-eta)), p' = p (1 - p) and p'' = p' (1 - 2 p)."""
    probability = expit(eta)
    slope = probability * (1 - probability)
    return probability, slope, slope * (1 - 2 * probability)


def _cloglog(probability: Array) -> Array:
    """Return log(-log(1 - p))."""
    return np.log(-np.log1p(-probability))


def _gumbel_probability(eta: Array) -> Array:
    """Return p = 1 - exp(-H), where H = exp(eta) is the cumulative hazard."""
    hazard = np.exp(np.minimum(eta, _LARGEST_LOG_HAZARD))
    return -np.expm1(-hazard)


def _gumbel_curve(eta: Array) -> tuple[Array, Array, Array]:
    """Return p = 1 - exp(-H), p' = H exp(-H) and p'' = p' (1 - H), where H = exp(eta)."""
    hazard = np.exp(np.minimum(eta, _LARGEST_LOG_HAZARD))
    slope = hazard * np.exp(-hazard)
    return -np.expm1(-hazard), slope, slope * (1 - hazard)


LINKS = {
    "logit": Link(forward=logit, probability=expit, curve=_logistic_curve, resolution=0.8),
    "cloglog": Link(forward=_cloglog, probability=_gumbel_probability, curve=_gumbel_curve, resolution=0.4),
}
