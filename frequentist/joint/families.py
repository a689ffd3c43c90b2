"""Outcome families with their canonical links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from frequentist.arrays import Array


@dataclass(frozen=True)
class Family:
    """A visit's log density is ``(y eta - trials cumulant(eta)) / dispersion + constant``.

    `moments` returns the cumulant and its first two derivatives: the mean and variance of one trial.
    """

    moments: Callable[[Array], tuple[Array, Array, Array]]
    constant: Callable[[Array, Array, float], Array]
    link: Callable[[float], float]
    has_dispersion: bool = False


def _logistic(eta: Array) -> tuple[Array, Array, Array]:
    odds = np.exp(np.minimum(eta, 700.0))
    total = 1 + odds
    mean = odds / total
    return np.log(total), mean, mean / total


def _exponential(eta: Array) -> tuple[Array, Array, Array]:
    mean = np.exp(np.minimum(eta, 200.0))
    return mean, mean, mean


_BINOMIAL = Family(
    _logistic,
    lambda y, trials, _: gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1),
    lambda mean: np.log(mean / (1 - mean)),
)
FAMILIES = {
    "bernoulli": _BINOMIAL,
    "binomial": _BINOMIAL,
    "poisson": Family(_exponential, lambda y, _, __: -gammaln(y + 1), np.log),
    "normal": Family(
        lambda eta: (eta**2 / 2, eta, np.ones(eta.shape)),
        lambda y, _, dispersion: -(y**2 / dispersion + np.log(2 * np.pi * dispersion)) / 2,
        float,
        has_dispersion=True,
    ),
}
