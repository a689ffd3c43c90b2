"""The conditional score and the weighted-pairs estimator, at one time."""

from dataclasses import replace
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.special import expit

from frequentist.arrays import Array, group_sum
from frequentist.numerics.newton import maximise, unidentified
from frequentist.robust_odds.likelihood import ConditionalLikelihood, Evaluation
from frequentist.survival.censoring import Pairs
from frequentist.time_fit import FitDetails, TimeFit

# Information that falls this far below its largest, on the way to the maximum, means fitted chances of 0 and 1.
_SEPARATED_INFORMATION = 1e-12


class _Likelihood(Protocol):
    """What `_solve` maximises: a concave sum over clusters, of which `n_informative` add anything."""

    n_informative: int

    def __call__(self, coefficients: Array) -> Evaluation: ...


def conditional_score(
    design: Array, response: Array, replaced: Array, cluster: Array, n_clusters: int, start: Array | None = None
) -> TimeFit:
    """Solve the estimating equation of the paper's proposition 3, which is step 2(e) of its algorithm.

        sum_i sum_j x_ij (Y_ij - E(Y_ij | W_i; theta)) = 0

    With no replaced rows this is exact conditional logistic regression.

    Parameters
    ----------
    design : (rows, columns)
        Standardised, since separation is judged by the length of a step.
    response : (rows,)
        Y, in [0, 1].
    replaced : (rows,)
        Marks the responses that are pseudo-values.
    cluster : (rows,)
    n_clusters
        The number of clusters, informative or not.
    start : (columns,) or None
        Where Newton's method starts. Zero is used if this is missing or of no use.
    """
    likelihood = ConditionalLikelihood(design, response, replaced, cluster, n_clusters)
    return _solve(likelihood, design.shape[1], n_clusters, start)


def weighted_pairs(
    design: Array, response: Array, pairs: Pairs, cluster: Array, n_clusters: int, start: Array | None = None
) -> TimeFit:
    """Fit the conditional logit to the discordant pairs seen, weighted for censoring. This is not the paper's.

    Given that just one of two members has had the event, it is member j with the chance expit((x_j - x_k)' theta),
    whatever R is. Over the pairs in which j was seen to have had it and k was seen not to, we maximise

        sum_{(j, k)} w_jk log expit((x_j - x_k)' theta)

    The weight w_jk, in `pairs`, is one over the chance that both were seen. No pseudo-value is read. The other
    arguments are those of `conditional_score`.
    """
    likelihood = _PairLikelihood(design, response, pairs, cluster, n_clusters)
    fit = _solve(likelihood, design.shape[1], n_clusters, start)
    # What is maximised is a weighted sum over pairs, and no likelihood.
    return replace(fit, details=replace(fit.details, log_likelihood=None))


class _PairLikelihood:
    """The criterion of `weighted_pairs`.

    With d = x_j - x_k and p = expit(d' theta), a pair adds w (1 - p) d to its cluster's score, and w p (1 - p) d d'
    to the information.
    """

    def __init__(self, design: Array, response: Array, pairs: Pairs, cluster: Array, n_clusters: int) -> None:
        sign = response[pairs.first] - response[pairs.second]
        discordant = sign != 0
        first = pairs.first[discordant]
        second = pairs.second[discordant]
        # (pairs, columns): the member with the event, less the member without.
        self._difference = (design[first] - design[second]) * sign[discordant, None]
        self._weight = pairs.weight[discordant]
        self._cluster = cluster[first]
        self._n_clusters = n_clusters
        self.n_informative = len(np.unique(self._cluster))

    def __call__(self, coefficients: Array) -> Evaluation:
        eta = self._difference @ coefficients
        value = float(-self._weight @ np.logaddexp(0, -eta))
        residual = expit(-eta)
        pair_scores = self._difference * (self._weight * residual)[:, None]
        scores = group_sum(pair_scores, self._cluster, self._n_clusters)
        information = pair_scores.T @ (self._difference * (1 - residual)[:, None])
        return Evaluation(value, scores, information)


def _solve(likelihood: _Likelihood, n_columns: int, n_clusters: int, start: Array | None) -> TimeFit:
    """Maximise by Newton's method, and return the estimates or the reason that there are none.

    With information I and the clusters' scores U_i at the maximum,

        model covariance = I^-1,    influence_i = I^-1 U_i,    sandwich = I^-1 (sum_i U_i U_i') I^-1

    The first estimates the variance in the paper's theorem 2, which assumes no censoring. The sandwich is not the
    paper's, and takes the pseudo-values or the weights as known.
    """
    if not likelihood.n_informative:
        return TimeFit.failed(n_columns, n_clusters, "no informative cluster")

    # The start is checked before the search, and the maximum is read after it. Neither need be computed twice.
    @lru_cache(maxsize=1)
    def evaluate(*coefficients: float) -> Evaluation:
        return likelihood(np.array(coefficients))

    def objective(coefficients: Array) -> tuple[float, Array, Array]:
        evaluation = evaluate(*coefficients)
        return evaluation.value, evaluation.gradient, evaluation.information

    if start is None or not np.isfinite(start).all():
        start = np.zeros(n_columns)
    information = evaluate(*start).information
    if not np.isfinite(information).all() or unidentified(information).any():
        # A distant start can be to blame. At zero only the data can.
        start = np.zeros(n_columns)
        flat_direction = unidentified(evaluate(*start).information)
        if flat_direction.any():
            return TimeFit.failed(n_columns, n_clusters, "not identified", flat_direction)

    best = maximise(objective, start)
    if best.diverging.any():
        return TimeFit.failed(n_columns, n_clusters, "separation", best.diverging)
    flat_direction = unidentified(best.information, _SEPARATED_INFORMATION)
    if flat_direction.any():
        return TimeFit.failed(n_columns, n_clusters, "separation", flat_direction)
    if not best.converged:
        return TimeFit.failed(n_columns, n_clusters, "did not converge")

    model_covariance = np.linalg.inv(best.information)
    influence = evaluate(*best.x).scores @ model_covariance
    details = FitDetails(
        informative_clusters=likelihood.n_informative, iterations=best.iterations, log_likelihood=best.value
    )
    return TimeFit(best.x, model_covariance, influence, details=details)
