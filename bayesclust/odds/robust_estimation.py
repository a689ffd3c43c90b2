"""Fitting `RobustOdds`, by the conditional score or by weighted pairs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._problems import DataWarning, FitWarning, listing
from bayesclust._types import Json
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.odds.estimation import OddsEstimator, TimeReport, reported
from bayesclust.odds.follow_up import FollowUp, Response
from bayesclust.odds.separation import Separated, coefficient_keys, conditional_separation
from bayesclust.results.intervals import Profile
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.few_clusters import are_few
from frequentist.robust_odds.estimators import conditional_score, weighted_pairs
from frequentist.robust_odds.firth import firth_fit, penalised_profile
from frequentist.robust_odds.likelihood import ConditionalLikelihood, Likelihood
from frequentist.robust_odds.pair_criterion import PairCriterion
from frequentist.time_fit import FitDetails, TimeFit


class RobustEstimator(OddsEstimator):
    """The estimators that condition the cluster effect away."""

    PAIRWISE_METHOD = "weighted-pairs"
    SEPARATION_REMEDY = "fit(firth=True) gives finite estimates and intervals."

    def estimate(self) -> State:
        """Fit every time. Under Firth's penalty add the profiles, and the times that only the penalty keeps finite."""
        state = super().estimate()
        if not self.options.firth:
            return state
        times = self.encoding.data.times
        estimates = state.parameters["estimates"]
        n_columns = estimates.shape[1]
        covariances = state.uncertainty.reshape(len(times), n_columns, len(times), n_columns)
        follow_up = self.encoding.data.follow_up
        profiles = []
        separated_times = []
        with one_thread():
            for place, (t, response) in enumerate(zip(times, self.responses(follow_up))):
                if np.isfinite(estimates[place]).all():
                    likelihood = self._penalised_likelihood(follow_up, response)
                    profiles += self._profiles(t, likelihood, estimates[place], covariances[place, :, place])
                    if conditional_separation(self.encoding, t) is not None:
                        separated_times.append(float(t))
        return replace(state, facts=state.facts | {"profiles": profiles, "finite_by_penalty": separated_times})

    def _profiles(self, t: float, likelihood: Likelihood, estimate: Array, covariance: Array) -> list[Json]:
        """Return the profiles of the summary's rows, each widened as much as `covariance` widens the model's error."""
        design = self.encoding.data.design
        profiles = []
        for column, contrast in enumerate(self.encoding.transform):
            if self.encoding.layout.terms[column] in design.smooths:
                continue
            profile = penalised_profile(likelihood, estimate, contrast)
            if profile is not None:
                widening = np.sqrt(contrast @ covariance @ contrast) / profile.se
                keys = coefficient_keys(self.encoding, column, t)
                profiles.append(Profile(keys, profile.values.tolist(), (profile.roots / widening).tolist()).as_fact())
        return profiles

    def separation_at(self, t: float, fit: TimeFit) -> Separated | None:
        """Seek separation within clusters, unless the fit's own convergence rules it out or the penalty mends it."""
        reads_pseudo_values = self.options.censoring is None and not self.encoding.outcome.known_at(t).all()
        if fit.status == "ok" and not reads_pseudo_values:
            return None
        found = conditional_separation(self.encoding, t)
        return None if found is not None and found.runs_away and self.options.firth else found

    def _penalised_likelihood(self, follow_up: FollowUp, response: Response) -> Likelihood:
        """Return what Firth's penalty is added to."""
        design = self.encoding.whitened[follow_up.rows]
        cluster = follow_up.cluster
        offset = self.encoding.data.offset[follow_up.rows]
        if response.pairs is None:
            return ConditionalLikelihood(
                design, response.values, response.replaced, cluster, follow_up.n_clusters, offset=offset
            )
        criterion = PairCriterion(design, response.values, response.pairs, cluster, follow_up.n_clusters, offset=offset)
        criterion.scale_as_likelihood()
        return criterion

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

        offset = self.encoding.data.offset[follow_up.rows]
        # At coefficients of zero, a large offset would make every response look certain.
        neutral = -np.linalg.lstsq(design, offset, rcond=None)[0] if offset.any() else None
        if self.options.firth:
            fit = firth_fit(self._penalised_likelihood(follow_up, response), design.shape[1], n_clusters, neutral)
            return fit if response.pairs is None else replace(fit, details=replace(fit.details, log_likelihood=None))

        weight = follow_up.cluster_weights
        if guess is None or not np.isfinite(guess).all():
            guess = neutral
        if response.pairs is None:
            return conditional_score(
                design,
                response.values,
                response.replaced,
                follow_up.cluster,
                n_clusters,
                guess,
                offset=offset,
                weight=weight,
            )
        by_default = self.options.se is None
        return weighted_pairs(
            design,
            response.values,
            response.pairs,
            follow_up.cluster,
            n_clusters,
            guess,
            jackknife_if_few=by_default,
            offset=offset,
            weight=weight,
        )

    def covariance_at(self, fit: TimeFit) -> Array:
        """By default the sandwich; with few effective clusters, each coefficient gets the larger of two variances.

        One is model-based. The other is the conditional score's sandwich, or the weighted pairs' jackknife.
        Under separation the sandwich collapses, so Firth's fits always take the larger.
        """
        if self.options.se == "model":
            return fit.model_covariance
        sandwich = fit.influence.T @ fit.influence
        takes_larger = self._are_few(fit.details) or (self.options.firth and fit.status == "ok")
        if self.options.se == "sandwich" or not takes_larger:
            return sandwich
        to_user = self.encoding.transform
        ratio = np.diag(to_user @ sandwich @ to_user.T) / np.diag(to_user @ fit.model_covariance @ to_user.T)
        widening = np.linalg.solve(to_user, np.sqrt(np.maximum(ratio, 1.0))[:, None] * to_user)
        return widening @ fit.model_covariance @ widening.T

    def _are_few(self, details: FitDetails) -> bool:
        """Tell whether a time was fitted, with most of its information in too few clusters for the sandwich."""
        if details.informative_clusters is None or details.effective_clusters is None:
            return False
        return are_few(details.informative_clusters, details.effective_clusters, self.encoding.data.weighted_sizes)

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
        elif self.options.method == self.PAIRWISE_METHOD and not self.options.firth:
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
