"""The conditional score and the weighted-pairs estimator, at one time."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from frequentist.arrays import Array, group_sum, within_clusters
from frequentist.few_clusters import are_few, degrees_of_freedom, effective_number, jackknife
from frequentist.numerics.newton import maximise, unidentified
from frequentist.robust_odds.likelihood import ConditionalLikelihood, Evaluation, Likelihood
from frequentist.robust_odds.pair_criterion import PairCriterion
from frequentist.survival.pairs import AnyPairs
from frequentist.time_fit import FitDetails, TimeFit

# Information that falls this far below its largest, on the way to the maximum, means fitted chances of 0 and 1.
_SEPARATED_INFORMATION = 1e-12


def conditional_score(
    design: Array,
    response: Array,
    replaced: Array,
    cluster: Array,
    n_clusters: int,
    start: Array | None = None,
    *,
    offset: Array | None = None,
    weight: Array | None = None,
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
    offset : (rows,) or None
        Added to eta.
    weight : (clusters,) or None
        Sampling weights w_i, which multiply the clusters' scores. The model covariance is then
        I^-1 (sum_i w_i^2 I_i) I^-1, which holds if the sampling did not depend on the outcomes.
    """
    likelihood = ConditionalLikelihood(design, response, replaced, cluster, n_clusters, offset=offset, weight=weight)
    fit = _solve(likelihood, design.shape[1], n_clusters, start)
    if fit.status != "ok":
        return fit
    if weight is not None:
        twice = ConditionalLikelihood(design, response, replaced, cluster, n_clusters, offset=offset, weight=weight**2)
        inverse = fit.model_covariance
        fit = replace(fit, model_covariance=inverse @ twice(fit.parameters).information @ inverse)

    effective_clusters = effective_number(_conditional_leverages(design, response, cluster, n_clusters, weight))
    return replace(fit, details=replace(fit.details, effective_clusters=effective_clusters))


def _conditional_leverages(
    design: Array, response: Array, cluster: Array, n_clusters: int, weight: Array | None
) -> Array:
    """Return tr(I^-1 I_i), (clusters,), where I_i is a cluster's part of the information I at theta = 0.

    There I_i is the variance of the cluster's responses, times the cross-product of its centred rows of the design.
    """
    sizes = np.bincount(cluster, minlength=n_clusters)
    centred = within_clusters(np.column_stack([response, design]), cluster)
    response_variance = group_sum(centred[:, 0] ** 2, cluster, n_clusters) / np.maximum(sizes - 1, 1)
    if weight is not None:
        response_variance *= weight
    roots = centred[:, 1:] * np.sqrt(response_variance[cluster, None])
    by_row = ((roots @ np.linalg.pinv(roots.T @ roots)) * roots).sum(axis=1)
    return group_sum(by_row, cluster, n_clusters)


def weighted_pairs(
    design: Array,
    response: Array,
    pairs: AnyPairs,
    cluster: Array,
    n_clusters: int,
    start: Array | None = None,
    *,
    jackknife_if_few: bool = False,
    offset: Array | None = None,
    weight: Array | None = None,
) -> TimeFit:
    """Fit the conditional logit to the discordant pairs seen, weighted for censoring. This is not the paper's.

    Given that just one of two members has had the event, it is member j with the chance expit((x_j - x_k)' theta),
    whatever R is. Over the pairs in which j was seen to have had it and k was seen not to, we maximise

        sum_{(j, k)} w_jk log expit((x_j - x_k)' theta) / (m - 1)

    The weight w_jk, in `pairs`, is one over the chance that both were seen, and m is their cluster's size. No
    pseudo-value is read. With `jackknife_if_few` and few clusters, the influences are the jackknife's,
    and the model covariance is that of `PairCriterion.score_variance`. The other arguments are those of
    `conditional_score`.
    """
    criterion = PairCriterion(design, response, pairs, cluster, n_clusters, offset=offset, weight=weight)
    fit = _solve(criterion, design.shape[1], n_clusters, start)
    if fit.status != "ok":
        return fit
    inverse = fit.model_covariance
    leverage = criterion.leverages(fit.parameters, inverse)
    effective_clusters = effective_number(leverage)
    # What is maximised is a weighted sum over pairs, and no likelihood.
    details = replace(fit.details, effective_clusters=effective_clusters, log_likelihood=None)
    sizes = np.bincount(cluster, None if weight is None else weight[cluster])
    if not (jackknife_if_few and are_few(criterion.n_informative, effective_clusters, sizes)):
        return replace(fit, details=details)
    return replace(
        fit,
        model_covariance=inverse @ criterion.score_variance(fit.parameters) @ inverse,
        influence=jackknife(fit.influence, leverage, lambda i: inverse @ criterion.information_of(i, fit.parameters)),
        details=replace(details, error_df=degrees_of_freedom(effective_clusters)),
    )


def _solve(likelihood: Likelihood, n_columns: int, n_clusters: int, start: Array | None) -> TimeFit:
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
