"""The conditional score and the weighted-pairs estimator, at one time."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from frequentist.arrays import Array, group_sum, within_clusters
from frequentist.few_clusters import effective_by_term, effective_number
from frequentist.numerics.newton import maximise, unidentified
from frequentist.odds.linearity import PenalisedEquation
from frequentist.odds.robust.firth import firth_fit
from frequentist.odds.robust.likelihood import ConditionalLikelihood, Evaluation, Likelihood
from frequentist.odds.robust.pair_criterion import PairCriterion
from frequentist.odds.robust.roughness import Roughness, Smoothed
from frequentist.odds.smoothing_bias import undersmoothing
from frequentist.odds.time_fit import FitDetails, TimeFit
from frequentist.survival.censoring_hazard import CensoringHazard
from frequentist.survival.pairs import AnyPairs

# Separation is declared if an eigenvalue of the information at the maximum is below this share of the largest.
_SEPARATED_INFORMATION = 1e-12
# Discordant pairs per coefficient below which a penalised fit's Wald interval is poor, and the profile is used.
PAIRS_PER_COEFFICIENT = 10
# Discordant pairs per coefficient below which the exact conditional estimate gets Firth's penalty, since its bias is
# then a sizeable part of its standard error.
FEWEST_UNPENALISED = 5


def has_few_pairs(details: FitDetails, n_columns: int) -> bool:
    """Tell whether a fit's terms are separated, or too many for its discordant pairs.

    Under a strong effect nearly all pairs have the same ordering, and carry less information: at fitted probability p,
    each counts as 4 p (1 - p).
    """
    if details.effective_pairs is None:
        return details.is_separated
    is_few = details.effective_pairs * details.information_kept < PAIRS_PER_COEFFICIENT * (details.edf or n_columns)
    return is_few or details.is_separated


def scaled_weights(weight: Array | None) -> Array | None:
    """Scale sampling weights, (clusters,), to sum to Kish's effective sample size.

    The curvature of the weighted likelihood then roughly matches its precision.
    """
    return None if weight is None else weight * weight.sum() / (weight @ weight)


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
    firth: bool | None = False,
    terms: Array | None = None,
    roughness: Roughness | None = None,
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
    firth
        Whether to add Firth's penalty. None adds it under separation, or with under `FEWEST_UNPENALISED` pairs a term.
    terms : (terms, columns) or None
        The contrasts whose effective numbers of clusters are wanted; by default the coefficients.
    roughness
        The smooths that have a penalty, if any.
    """
    n_columns = design.shape[1]
    weight = weight if firth is False else scaled_weights(weight)
    likelihood = ConditionalLikelihood(design, response, replaced, cluster, n_clusters, offset=offset, weight=weight)
    penalty = _Penalty.of(likelihood, roughness, design, offset)
    fit = _solve(penalty.likelihood, n_columns, n_clusters, start)

    sizes = np.bincount(cluster, minlength=n_clusters)
    centred = within_clusters(np.column_stack([response, design]), cluster)
    response_variance = group_sum(centred[:, 0] ** 2, cluster, n_clusters) / np.maximum(sizes - 1, 1)
    if weight is not None:
        response_variance *= weight
    effective_pairs = float(sizes @ response_variance)
    is_few = fit.status != "ok" or effective_pairs < FEWEST_UNPENALISED * penalty.edf
    if firth or (firth is None and is_few):
        fit = _penalised(penalty, fit, neutral_start(design, offset))
    if fit.status != "ok":
        return fit
    inverse = fit.model_covariance
    if weight is not None:
        twice = ConditionalLikelihood(design, response, replaced, cluster, n_clusters, offset=offset, weight=weight**2)
        fit = replace(fit, model_covariance=inverse @ twice(fit.parameters).information @ inverse)
    elif roughness is not None:
        fit = replace(fit, model_covariance=inverse - (inverse * penalty.ridge) @ inverse)

    # At theta = 0, a cluster's information is the variance of its responses times its centred rows' cross-product.
    roots = centred[:, 1:] * np.sqrt(response_variance[cluster, None])
    scaled = roots @ np.linalg.pinv(roots.T @ roots + np.diag(penalty.ridge))
    leverage = group_sum((scaled * roots).sum(axis=1), cluster, n_clusters)
    shares = group_sum((scaled if terms is None else scaled @ terms.T) ** 2, cluster, n_clusters)
    fit = _with_counts(fit, leverage, shares if weight is None else shares * weight[:, None], effective_pairs)
    return penalty.finished(fit, inverse)


def weighted_pairs(
    design: Array,
    response: Array,
    pairs: AnyPairs,
    cluster: Array,
    n_clusters: int,
    start: Array | None = None,
    *,
    offset: Array | None = None,
    weight: Array | None = None,
    firth: bool = False,
    terms: Array | None = None,
    hazard: CensoringHazard | None = None,
    roughness: Roughness | None = None,
) -> TimeFit:
    """Fit the conditional logit to the discordant pairs seen, weighted for censoring. This is not the paper's.

    Given that just one of two members has had the event, it is member j with the chance expit((x_j - x_k)' theta),
    whatever R is. Over the pairs in which j was seen to have had it and k was seen not to, we maximise

        sum_{(j, k)} w_jk log expit((x_j - x_k)' theta) / (m - 1)

    The weight w_jk, in `pairs`, is one over the chance that both were seen, and m is their cluster's size. No
    pseudo-value is read. The model covariance is that of `PairCriterion.score_variance`. If the weights come from a
    model of censoring's `hazard`, the influences allow for its estimation. The other arguments are those of
    `conditional_score`.
    """
    criterion = PairCriterion(design, response, pairs, cluster, n_clusters, offset=offset, weight=weight)
    criterion.scale_as_likelihood()
    penalty = _Penalty.of(criterion, roughness, design, offset)
    fit = _solve(penalty.likelihood, design.shape[1], n_clusters, start)
    if firth:
        fit = _penalised(penalty, fit, neutral_start(design, offset))
    if fit.status != "ok":
        return fit

    theta = fit.parameters
    inverse = fit.model_covariance
    influence = fit.influence
    if hazard is not None:
        through_weights = hazard.influence(criterion.hazard_slopes(theta) @ inverse)
        influence = influence + group_sum(through_weights, cluster, n_clusters)
    fit = replace(
        fit,
        model_covariance=inverse @ criterion.score_variance(theta) @ inverse,
        influence=influence,
        # What is maximised is a weighted sum over pairs, and no likelihood.
        details=replace(fit.details, log_likelihood=None),
    )
    shares = criterion.variance_shares(theta, inverse if terms is None else inverse @ terms.T)
    fit = _with_counts(fit, criterion.leverages(theta, inverse), shares, criterion.total_weight)
    return penalty.finished(fit, inverse)


def neutral_start(design: Array, offset: Array | None) -> Array | None:
    """Return starting coefficients that cancel most of an offset.

    From zero, a large offset gives fitted probabilities of 0 or 1.
    """
    if offset is None or not offset.any():
        return None
    return -np.linalg.lstsq(design, offset, rcond=None)[0]


@dataclass(frozen=True)
class _Penalty:
    """The `likelihood` less any penalty on `roughness`; its diagonal `ridge`; and whether that `converged`."""

    likelihood: Likelihood
    ridge: Array
    roughness: Roughness | None = None
    converged: bool = True

    @classmethod
    def of(cls, plain: Likelihood, roughness: Roughness | None, design: Array, offset: Array | None) -> "_Penalty":
        """Estimate the penalty. Its search starts at no other time's estimate, so it can be repeated alone."""
        n_columns = design.shape[1]
        if roughness is None or not plain.n_informative:
            return cls(plain, np.zeros(n_columns))
        if roughness.ridge is not None:
            return cls(Smoothed(plain, roughness.ridge), roughness.ridge, roughness)
        start = neutral_start(design * ~roughness.penalties(n_columns).any(axis=0), offset)
        ridge, converged = roughness.estimate(plain, np.zeros(n_columns) if start is None else start)
        return cls(Smoothed(plain, ridge), ridge, roughness, converged)

    @cached_property
    def edf(self) -> float:
        """The effective number of coefficients."""
        if not isinstance(self.likelihood, Smoothed):
            return len(self.ridge)
        information = self.likelihood(np.zeros(len(self.ridge))).information
        return len(self.ridge) - float(np.diag(np.linalg.pinv(information, hermitian=True)) @ self.ridge)

    def finished(self, fit: TimeFit, inverse: Array) -> TimeFit:
        """Add the penalty's bias to a fit whose penalised information has this `inverse`, (I + S)^-1.

        Its mean square is (I + S)^-1 S (I + S)^-1, under the prior that S stands for.
        """
        if self.roughness is None:
            return fit
        if not self.converged:
            return TimeFit.failed(len(inverse), len(fit.influence), "smoothness did not converge")
        penalties = self.roughness.penalties(len(inverse))
        is_chosen = np.array([block.n_sizes > 0 for block in self.roughness.blocks])
        penalised = np.linalg.inv(inverse)
        information = penalised - np.diag(self.ridge)
        # The pairs that show a curve's ends are few, and a sandwich of them would make its test too ready to reject.
        equation = PenalisedEquation(
            penalties > 0, fit.parameters, self.ridge, information, penalised @ fit.model_covariance @ penalised
        )
        squared_bias = (inverse * self.ridge) @ inverse
        return replace(
            fit,
            model_covariance=fit.model_covariance + squared_bias,
            smoothing_covariance=squared_bias,
            undersmoothing=undersmoothing(penalties, is_chosen, self.ridge, information),
            details=replace(fit.details, edf=self.edf, equation=equation),
        )


def _penalised(penalty: _Penalty, plain: TimeFit, neutral: Array | None) -> TimeFit:
    """Return Firth's fit, given the `plain` one, which may have failed."""
    likelihood = penalty.likelihood
    n_clusters, n_columns = plain.influence.shape
    fit = firth_fit(likelihood, n_columns, n_clusters, plain.parameters if plain.status == "ok" else neutral)
    if fit.status != "ok":
        return fit
    without_effects = likelihood(np.zeros(n_columns) if neutral is None else neutral).information
    log_loss = np.linalg.slogdet(fit.model_covariance @ without_effects).logabsdet / penalty.edf
    details = replace(
        fit.details,
        is_separated=plain.status == "separation",
        information_kept=float(np.exp(-max(log_loss, 0.0))),
    )
    return replace(fit, details=details)


def _with_counts(fit: TimeFit, leverage: Array, variance_shares: Array, effective_pairs: float) -> TimeFit:
    """Add the effective numbers, from each cluster's `leverage` and its `variance_shares` (clusters, terms)."""
    details = replace(
        fit.details,
        effective_clusters=effective_number(leverage),
        effective_by_term=tuple(effective_by_term(variance_shares).tolist()),
        effective_pairs=effective_pairs,
    )
    return replace(fit, details=details)


def _solve(likelihood: Likelihood, n_columns: int, n_clusters: int, start: Array | None) -> TimeFit:
    """Maximise by Newton's method, and return the estimates or the reason that there are none.

    With information I and the clusters' scores U_i at the maximum,

        model covariance = I^-1,    influence_i = I^-1 U_i,    sandwich = I^-1 (sum_i U_i U_i') I^-1

    The first estimates the variance in the paper's theorem 2, which assumes no censoring. The sandwich is not the
    paper's, and takes the pseudo-values as known.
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
        # Singular information may be due to a distant start. At zero it can only be due to the data.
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
