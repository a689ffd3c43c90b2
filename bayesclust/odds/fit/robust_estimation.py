"""Fitting `RobustOdds`, by the conditional score or by weighted pairs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesclust._problems import DataWarning, FitWarning, listing
from bayesclust.data.formula.design import penalty_block
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.odds.data.follow_up import ClusteredFollowUp, Response
from bayesclust.odds.data.layout import SmoothBlock
from bayesclust.odds.fit.estimation import OddsEstimator, TimeReport, reported
from bayesclust.odds.fit.separation import SeparatedTerms, coefficient_keys, conditional_separation
from bayesclust.results.intervals import Profile, normal_quantile
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.few_clusters import are_few, larger_of_model_and_sandwich
from frequentist.odds.robust.estimators import (
    conditional_score,
    has_few_pairs,
    neutral_start,
    scaled_weights,
    weighted_pairs,
)
from frequentist.odds.robust.firth import penalised_profile
from frequentist.odds.robust.likelihood import ConditionalLikelihood, Likelihood
from frequentist.odds.robust.pair_criterion import PairCriterion
from frequentist.odds.robust.roughness import Roughness, Smoothed
from frequentist.odds.time_fit import FitDetails, TimeFit, Undersmoothing, symmetric_root

EXACT = "conditional-score"
PAIRS = "weighted-pairs"


class RobustEstimator(OddsEstimator):
    """The estimators that condition the cluster effect away."""

    SEPARATION_REMEDY = "fit(firth=True) gives finite estimates and intervals."

    @property
    def _is_paper_method(self) -> bool:
        return self.options.censoring is None

    def smooth_blocks(self) -> list[list[SmoothBlock]]:
        """Return the smooths that have a penalty."""
        return [[block for block in self.encoding.layout.smooth_blocks() if block.smooth.is_penalised]]

    @cached_property
    def _roughness(self) -> Roughness | None:
        column_size = 1 / np.diag(self.encoding.transform)
        blocks = [
            penalty_block(block.smooth, np.flatnonzero(block.is_penalised), column_size[block.is_penalised])
            for block in self.smooth_blocks()[0]
        ]
        return Roughness(blocks) if blocks else None

    @cached_property
    def _own_fits(self) -> list[TimeFit]:
        """The data's own fits, whose penalties a result does not keep."""
        return [fit for fit, _ in self.fit_times()]

    def _held_roughness(self, place: int) -> Roughness | None:
        """Return the smooths, with the penalty that the data gave them at the time of this index."""
        if self._roughness is None or (equation := self._own_fits[place].details.equation) is None:
            return self._roughness
        return replace(self._roughness, ridge=equation.ridge)

    def replicate_parameters(self, fits: list[TimeFit], rng: np.random.Generator) -> Array:
        """Add a random draw of the smoothing bias, which is common to all resamples and so absent from their spread."""
        if self._roughness is None:
            return super().replicate_parameters(fits, rng)
        normals = rng.standard_normal(len(self.encoding.layout))
        allowances = [
            self.covariance_at(own.undersmoothed()) - self._sampling_covariance(own) for own in self._own_fits
        ]
        return np.concatenate([fit.parameters + symmetric_root(own) @ normals for fit, own in zip(fits, allowances)])

    def responses(self, follow_up: ClusteredFollowUp, times: Array) -> Iterator[Response]:
        """Yield each time's responses. By default, those before any censoring have no pairs: the score is exact."""
        n_exact = 0
        if self.options.exact_if_uncensored:
            n_exact = sum(bool(follow_up.outcome.known_at(t).all()) for t in times)
        yield from (follow_up.known_states(t) for t in times[:n_exact])
        if n_exact < len(times):
            yield from super().responses(follow_up, times[n_exact:])

    def finished(self, state: State, reports: list[TimeReport]) -> State:
        """Add the penalised profiles where they give the intervals, and the times at which terms are separated."""
        profiled = [place for place, report in enumerate(reports) if self._takes_profiles(report.fit)]
        if not profiled:
            return state
        times = self.encoding.data.times
        separated = {
            float(t): found for t in times[profiled] if (found := conditional_separation(self.encoding, t)) is not None
        }
        facts = replace(state.facts, finite_by_penalty=list(separated))
        if not self.encoding.layout.is_constant.any():
            profiles = [profile for place in profiled for profile in self._summary_profiles(reports[place])]
            facts = replace(facts, profiles=profiles, profiled_times=times[profiled].tolist())
        warnings = _penalty_warnings(separated) if separated and not self.options.firth else []
        return replace(state, facts=facts, warnings=(*state.warnings, *warnings))

    def _takes_profiles(self, fit: TimeFit) -> bool:
        if not fit.details.is_penalised:
            return False
        if self.options.se == "sandwich":
            return fit.details.is_separated
        return bool(self.options.firth) or has_few_pairs(fit.details, len(fit.parameters))

    def _summary_profiles(self, report: TimeReport) -> list[Profile]:
        encoding = self.encoding
        columns = np.flatnonzero(~np.isin(encoding.layout.terms, list(encoding.data.design.smooths)))
        contrasts = encoding.transform[columns]
        errors = np.sqrt(((contrasts @ self.covariance_at(report.fit.undersmoothed())) * contrasts).sum(axis=1))
        df = self.df_by_term(report.fit)[columns]
        found = self.profiles(report.time, report.fit.parameters, contrasts, errors, df, report.fit)
        return [
            replace(profile, keys=coefficient_keys(encoding, column, report.time))
            for column, profile in zip(columns.tolist(), found)
            if profile is not None
        ]

    def profiles(
        self, t: float, estimate: Array, contrasts: Array, errors: Array, df: Array, fit: TimeFit | None = None
    ) -> list[Profile | None]:
        """Return the penalised profile at `t` of each of the `contrasts` (rows, columns); None if Wald's is as good.

        Each profile is rescaled by the ratio of its standard error in `errors` to the model-based one, and by Student's
        t on its `df`. Any penalty on roughness is that of the time's `fit`, which is made again if it is not given.
        """
        likelihood = self._penalised_likelihood(t)
        if self._roughness is not None:
            equation = (fit or self._own_fits[int(np.searchsorted(self.encoding.data.times, t))]).details.equation
            assert equation is not None
            likelihood = Smoothed(likelihood, equation.ridge)
        found: list[Profile | None] = []
        for contrast, se, own_df in zip(contrasts, errors, df):
            profile = penalised_profile(likelihood, estimate, contrast)
            if profile is None:
                found.append(None)
            else:
                roots = normal_quantile(profile.roots * profile.se / se, own_df)
                found.append(Profile({}, profile.values.tolist(), roots.tolist()))
        return found

    def separation_at(self, t: float, fit: TimeFit) -> SeparatedTerms | None:
        """Look for separation within clusters, unless convergence rules it out or Firth's penalty handles it."""
        reads_pseudo_values = self._is_paper_method and not self.encoding.outcome.known_at(t).all()
        if fit.status == "ok" and not reads_pseudo_values:
            return None
        found = conditional_separation(self.encoding, t)
        return None if found is not None and found.diverges and self.options.firth is not False else found

    def _penalised_likelihood(self, t: float) -> Likelihood:
        """Return the conditional likelihood, or pair criterion, to which Firth's penalty is added."""
        follow_up = self.encoding.data.follow_up
        response = next(self.responses(follow_up, np.array([t])))
        design = self.encoding.whitened
        clusters = (follow_up.cluster, follow_up.n_clusters)
        offset = self.encoding.data.offset
        weight = scaled_weights(follow_up.cluster_weights)
        if response.pairs is None:
            return ConditionalLikelihood(
                design, response.values, response.replaced, *clusters, offset=offset, weight=weight
            )
        criterion = PairCriterion(design, response.values, response.pairs, *clusters, offset=offset, weight=weight)
        criterion.scale_as_likelihood()
        return criterion

    def fit_times(self) -> Iterator[tuple[TimeFit, Response]]:
        """Start each time from the estimate at the one before."""
        follow_up = self.encoding.data.follow_up
        times = self.encoding.data.times
        previous = None
        for t, response in zip(times, self.responses(follow_up, times)):
            fit = self._fit_at(t, follow_up, response, previous, self._roughness)
            previous = fit.parameters
            yield self._undersmoothing_curves_alone(fit), response

    def _undersmoothing_curves_alone(self, fit: TimeFit) -> TimeFit:
        """Leave the linear terms the errors of the chosen penalty. With few pairs, a lighter one would inflate them."""
        if fit.undersmoothing is None:
            return fit
        to_user = self.encoding.transform
        is_smooth = np.isin(self.encoding.layout.terms, list(self.encoding.data.design.smooths))
        of_smooths = np.linalg.solve(to_user, is_smooth[:, None] * to_user)
        of_others = np.eye(len(to_user)) - of_smooths
        squared_bias = of_smooths @ fit.undersmoothing.smoothing_covariance @ of_smooths.T
        squared_bias += of_others @ fit.smoothing_covariance @ of_others.T
        return replace(
            fit, undersmoothing=Undersmoothing(of_smooths @ fit.undersmoothing.step + of_others, squared_bias)
        )

    def refit_times(self, resample: ClusteredFollowUp, estimates: Array) -> Iterator[tuple[TimeFit, Response]]:
        """Start each time from the data's own estimate and penalty. Repeated clusters would pass for signal."""
        times = self.encoding.data.times
        for place, (t, response, estimate) in enumerate(zip(times, self.responses(resample, times), estimates)):
            roughness = self._held_roughness(place)
            # A replicate needs no errors, so the estimation of the censoring weights is not propagated.
            yield self._fit_at(t, resample, replace(response, censoring_hazard=None), estimate, roughness), response

    def _fit_at(
        self,
        t: float,
        follow_up: ClusteredFollowUp,
        response: Response,
        guess: Array | None,
        roughness: Roughness | None,
    ) -> TimeFit:
        design = self.encoding.whitened[follow_up.rows]
        horizon = self.encoding.data.horizon
        n_clusters = follow_up.n_clusters
        if t > horizon.time:
            return TimeFit.failed(design.shape[1], n_clusters, f"past the end of follow-up in {horizon.group}")

        offset = self.encoding.data.offset[follow_up.rows]
        if guess is None or not np.isfinite(guess).all():
            guess = neutral_start(design, offset)
        if response.pairs is None:
            return conditional_score(
                design,
                response.values,
                response.replaced,
                follow_up.cluster,
                n_clusters,
                guess,
                offset=offset,
                weight=follow_up.cluster_weights,
                firth=self.options.firth,
                terms=self.encoding.transform,
                roughness=roughness,
            )
        return weighted_pairs(
            design,
            response.values,
            response.pairs,
            follow_up.cluster,
            n_clusters,
            guess,
            offset=offset,
            weight=follow_up.cluster_weights,
            firth=self.options.firth is not False,
            terms=self.encoding.transform,
            hazard=response.censoring_hazard,
            roughness=roughness,
        )

    def covariance_at(self, fit: TimeFit) -> Array:
        """Return the sampling covariance, plus the mean square of any penalty's bias."""
        return self._sampling_covariance(fit) + fit.smoothing_covariance

    def _sampling_covariance(self, fit: TimeFit) -> Array:
        """Return the sandwich; or with few clusters or pairs, the model's covariance, widened term by term."""
        if self.options.se == "model":
            return fit.sampling_covariance
        if not self._is_bounded_by_model(fit):
            return fit.influence.T @ fit.influence
        to_user = self.encoding.transform
        ratio = self._bounded_variances(fit)[0] / np.diag(to_user @ fit.sampling_covariance @ to_user.T)
        widening = np.linalg.solve(to_user, np.sqrt(ratio)[:, None] * to_user)
        return widening @ fit.sampling_covariance @ widening.T

    def df_by_term(self, fit: TimeFit) -> Array:
        """Return each linear term's degrees of freedom.

        They are finite if few clusters inform the term and its sandwich variance exceeds the model-based one.
        """
        if self.options.se == "model" or not self._is_bounded_by_model(fit):
            return np.full(len(fit.parameters), np.inf)
        is_from_few_clusters = self.encoding.layout.is_effect & (np.array(fit.details.effective_by_term) < FEW_CLUSTERS)
        return np.where(is_from_few_clusters, self._bounded_variances(fit)[1], np.inf)

    def _bounded_variances(self, fit: TimeFit) -> tuple[Array, Array]:
        """Return each coefficient's variance, which is at least the model's, and its degrees of freedom."""
        to_user = self.encoding.transform
        model = np.diag(to_user @ fit.sampling_covariance @ to_user.T)
        sandwich = ((fit.influence @ to_user.T) ** 2).sum(axis=0)
        if self._is_paper_method:
            return np.maximum(model, sandwich), np.full(len(model), np.inf)
        return larger_of_model_and_sandwich(model, sandwich, np.array(fit.details.effective_by_term))

    def _is_bounded_by_model(self, fit: TimeFit) -> bool:
        """Tell whether the sandwich may be too small: from few clusters, in all or for some term, or few pairs."""
        details = fit.details
        if self._takes_profiles(fit):
            return True
        if self.options.se == "sandwich" or details.informative_clusters is None or details.effective_clusters is None:
            return False
        if are_few(details.informative_clusters, details.effective_clusters, self.encoding.data.weighted_sizes):
            return True
        by_effect = np.array(details.effective_by_term)[self.encoding.layout.is_effect]
        return not self._is_paper_method and bool((by_effect < FEW_CLUSTERS).any())

    def detail_columns(self, details: FitDetails) -> dict[str, float]:
        """Return the informative clusters, the solver's steps, any log-likelihood, and whether there is a penalty."""
        may_be_penalised = self.options.firth is not False and details.informative_clusters is not None
        edfs = [] if details.equation is None else details.equation.degrees_of_freedom().tolist()
        return reported(
            {
                "informative_clusters": details.informative_clusters,
                "iterations": details.iterations,
                "log_likelihood": details.log_likelihood,
                "effective_clusters": details.effective_clusters,
                "firth": details.is_penalised if may_be_penalised else None,
                **{f"edf {block.name}": edf for block, edf in zip(self.smooth_blocks()[0], edfs)},
            }
        )

    def model_warnings(self, reports: list[TimeReport]) -> list[FitWarning]:
        """Warn of times with too few informative clusters for errors that do not allow for that."""
        times = [report.time for report in reports if _has_few_clusters(report.fit.details)]
        if not times or self.options.se == "model" or (self.options.se is None and not self._is_paper_method):
            return []
        action = "Analytic errors are the larger of the sandwich and the model-based one"
        return [
            DataWarning(
                f"Fewer than {FEW_CLUSTERS} clusters are informative at times {listing(times)}, too few for the"
                f" sandwich or a bootstrap. {action if self.options.se is None else 'Use se=None'}."
            )
        ]


def _has_few_clusters(details: FitDetails) -> bool:
    """Tell whether a time was fitted, from too few informative clusters for the sandwich."""
    return details.informative_clusters is not None and details.informative_clusters < FEW_CLUSTERS


def _penalty_warnings(separated: dict[float, SeparatedTerms]) -> list[FitWarning]:
    names = [name for found in separated.values() for name in found.names]
    return [
        DataWarning(
            f"At times {listing(separated)}, the data bound the effect of {listing(names)} on one side only"
            " (separation), as when a group has no events. Firth's penalty keeps the estimate finite, but its size"
            " means little. Report the interval's nearer limit and the p-value."
        )
    ]
