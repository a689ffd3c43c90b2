"""Fitting `RobustOdds`, by the conditional score or by weighted pairs."""

from collections.abc import Iterator

import numpy as np

from bayesclust._problems import DataWarning, FitWarning, listing
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.odds.estimation import OddsEstimator, TimeReport, reported
from bayesclust.odds.follow_up import FollowUp, Response
from frequentist.arrays import Array
from frequentist.few_clusters import are_few
from frequentist.robust_odds.estimators import conditional_score, weighted_pairs
from frequentist.time_fit import FitDetails, TimeFit


class RobustEstimator(OddsEstimator):
    """The estimators that condition the cluster effect away."""

    PAIRWISE_METHOD = "weighted-pairs"

    def fit_times(self) -> Iterator[tuple[TimeFit, Response]]:
        """Start each time from the estimate at the one before."""
        follow_up = self.encoding.data.follow_up
        previous = None
        for t, response in zip(self.encoding.data.times, self.responses(follow_up)):
            fit = self._fit_at(t, follow_up, response, previous)
            previous = fit.parameters
            yield fit, response

    def refit_times(self, resample: FollowUp, estimates: Array) -> Iterator[tuple[TimeFit, Response]]:
        """Start each time from the data's own estimate."""
        for t, response, estimate in zip(self.encoding.data.times, self.responses(resample), estimates):
            yield self._fit_at(t, resample, response, estimate), response

    def _fit_at(self, t: float, follow_up: FollowUp, response: Response, guess: Array | None) -> TimeFit:
        design = self.encoding.whitened[follow_up.rows]
        horizon = self.encoding.data.horizon
        n_clusters = follow_up.n_clusters
        if t > horizon.time:
            return TimeFit.failed(design.shape[1], n_clusters, f"past the end of follow-up in {horizon.group}")
        if response.pairs is None:
            return conditional_score(design, response.values, response.replaced, follow_up.cluster, n_clusters, guess)
        by_default = self.options.se is None
        return weighted_pairs(
            design,
            response.values,
            response.pairs,
            follow_up.cluster,
            n_clusters,
            guess,
            jackknife_if_few=by_default,
        )

    def covariance_at(self, fit: TimeFit) -> Array:
        """By default the sandwich; with few effective clusters, each coefficient gets the larger of two variances.

        One is model-based. The other is the conditional score's sandwich, or the weighted pairs' jackknife.
        """
        if self.options.se == "model":
            return fit.model_covariance
        sandwich = fit.influence.T @ fit.influence
        if self.options.se == "sandwich" or not self._are_few(fit.details):
            return sandwich
        to_user = self.encoding.transform
        ratio = np.diag(to_user @ sandwich @ to_user.T) / np.diag(to_user @ fit.model_covariance @ to_user.T)
        widening = np.linalg.solve(to_user, np.sqrt(np.maximum(ratio, 1.0))[:, None] * to_user)
        return widening @ fit.model_covariance @ widening.T

    def _are_few(self, details: FitDetails) -> bool:
        """Tell whether a time was fitted, with most of its information in too few clusters for the sandwich."""
        if details.informative_clusters is None or details.effective_clusters is None:
            return False
        return are_few(details.informative_clusters, details.effective_clusters, self.encoding.data.sizes)

    def detail_columns(self, details: FitDetails) -> dict[str, float]:
        """Return the informative clusters, the solver's steps and any log-likelihood."""
        return reported(
            {
                "informative_clusters": details.informative_clusters,
                "iterations": details.iterations,
                "log_likelihood": details.log_likelihood,
                "effective_clusters": details.effective_clusters,
            }
        )

    def doubts(self, reports: list[TimeReport]) -> list[FitWarning]:
        """Warn of times with too few informative clusters."""
        thin = [report.time for report in reports if _has_few_clusters(report.fit.details)]
        if not thin or self.options.se == "model":
            return []
        if self.options.se is not None:
            action = "Use se=None"
        elif self.options.method == self.PAIRWISE_METHOD:
            action = "Analytic errors are the larger of the jackknife's and the model-based one, with t quantiles"
        else:
            action = "Analytic errors are the larger of the sandwich and the model-based one"
        return [
            DataWarning(
                f"Fewer than {FEW_CLUSTERS} clusters are informative at times {listing(thin)}, too few for the sandwich"
                f" or a bootstrap. {action}."
            )
        ]


def _has_few_clusters(details: FitDetails) -> bool:
    """Tell whether a time was fitted, from too few informative clusters for the sandwich."""
    return details.informative_clusters is not None and details.informative_clusters < FEW_CLUSTERS
