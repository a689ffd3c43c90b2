"""The conditional score and the weighted-pairs estimator, at one time."""

from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.special import expit

from frequentist.arrays import Array, group_sum
from frequentist.numerics.newton import maximise, unidentified
from frequentist.robust_odds.likelihood import ConditionalLikelihood
from frequentist.survival.censoring import Pairs
from frequentist.time_fit import FitDetails, TimeFit


class _Likelihood(Protocol):
    n_informative: int
    scores: Array

    def __call__(self, coefficients: Array) -> tuple[float, Array, Array]: ...


class _PairLikelihood:
    """The weighted conditional logit of discordant pairs."""

    def __init__(self, design: Array, response: Array, pairs: Pairs, cluster: Array, n_clusters: int) -> None:
        sign = response[pairs.first] - response[pairs.second]
        first, second = pairs.first[sign != 0], pairs.second[sign != 0]
        self._difference = (design[first] - design[second]) * sign[sign != 0, None]
        self._weight, self._cluster, self._n_clusters = pairs.weight[sign != 0], cluster[first], n_clusters
        self.n_informative = len(np.unique(self._cluster))

    def __call__(self, coefficients: Array) -> tuple[float, Array, Array]:
        eta = self._difference @ coefficients
        miss = expit(-eta)
        weighted = self._difference * (self._weight * miss)[:, None]
        self.scores = group_sum(weighted, self._cluster, self._n_clusters)
        information = weighted.T @ (self._difference * (1 - miss)[:, None])
        return float(-self._weight @ np.logaddexp(0, -eta)), self.scores.sum(axis=0), information


def conditional_score(
    design: Array, response: Array, replaced: Array, cluster: Array, n_clusters: int, start: Array | None = None
) -> TimeFit:
    """Solve the paper's conditional score equation."""
    likelihood = ConditionalLikelihood(design, response, replaced, cluster, n_clusters)
    return _solve(likelihood, design.shape[1], n_clusters, start)


def weighted_pairs(
    design: Array, response: Array, pairs: Pairs, cluster: Array, n_clusters: int, start: Array | None = None
) -> TimeFit:
    """Fit the conditional logit to the discordant pairs seen, weighted for censoring."""
    fit = _solve(_PairLikelihood(design, response, pairs, cluster, n_clusters), design.shape[1], n_clusters, start)
    # What is maximised is a weighted sum over pairs, and no likelihood.
    return replace(fit, details=replace(fit.details, log_likelihood=None))


def _solve(likelihood: _Likelihood, size: int, n_clusters: int, start: Array | None) -> TimeFit:
    if not likelihood.n_informative:
        return TimeFit.failed(size, n_clusters, "no informative cluster")
    if start is None or not np.isfinite(start).all():
        start = np.zeros(size)
    first = likelihood(start)
    if not np.isfinite(first[2]).all() or unidentified(first[2]).any():
        start = np.zeros(size)
        first = likelihood(start)
        if unidentified(first[2]).any():
            return TimeFit.failed(size, n_clusters, "not identified", unidentified(first[2]))
    best = maximise(lambda x: first if x is start else likelihood(x), start)
    if best.diverging.any():
        return TimeFit.failed(size, n_clusters, "separation", best.diverging)
    if unidentified(best.information, 1e-12).any():
        return TimeFit.failed(size, n_clusters, "separation", unidentified(best.information, 1e-12))
    if not best.converged:
        return TimeFit.failed(size, n_clusters, "did not converge")
    covariance = np.linalg.inv(best.information)
    details = FitDetails(
        informative_clusters=likelihood.n_informative, iterations=best.iterations, log_likelihood=best.value
    )
    return TimeFit(best.x, covariance, likelihood.scores @ covariance, details=details)
