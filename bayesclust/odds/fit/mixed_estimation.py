"""Fitting `MixedOdds`, by DPQL or in two stages."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesclust._problems import BiasWarning, ConvergenceWarning, DataWarning, FitWarning, listing
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.follow_up import ClusteredFollowUp, Response
from bayesclust.odds.data.layout import SmoothBlock
from bayesclust.odds.data.levels import RandomPart
from bayesclust.odds.fit.estimation import HEAVY_REPLACEMENT, OddsEstimator, TimeReport, reported
from bayesclust.odds.fit.options import ESTIMATED
from bayesclust.odds.fit.separation import SeparatedTerms, mixed_separation
from frequentist.arrays import Array, rows_by_group
from frequentist.cluster_sizes import member_weights
from frequentist.odds.mixed.dpql import dpql
from frequentist.odds.mixed.problem import Level, Problem, identifies_covariance
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.mixed.two_stage import two_stage
from frequentist.odds.time_fit import FitDetails, TimeFit, correlated_noise, side_by_side
from frequentist.survival.pseudo import weighted_pseudo_values

# DPQL warns of an estimated scale below this. Nearly binary responses have a scale near 1, so a much smaller one means
# that the random effects have absorbed the residual variation.
LOW_SCALE = 0.6
# A random-effect sd above this is warned of: members of a cluster then nearly always agree.
LARGE_SD = 4
# Factor on the noise variance when smoothing is chosen in a bootstrap resample, which has the data's sampling noise
# plus its own. Without it the criterion mistakes duplicated rows for signal.
RESAMPLE_NOISE = 2.0
# Replaces a smoothing parameter of zero, so that a smooth stays solvable where its cell has no rows.
NEGLIGIBLE_PENALTY = 1e-14


def unidentified_level(encoding: OddsEncoding, pairs_only: bool) -> RandomPart | None:
    """Return a level whose covariance the data do not determine, if any; with `pairs_only`, by their pairs alone."""
    for level in encoding.levels:
        for rows in rows_by_group(encoding.covariance_of(encoding.data.cell)):
            if not identifies_covariance(level.whitened[rows], level.group[rows], level.is_free, pairs_only):
                return level
    return None


class MixedEstimator(OddsEstimator):
    """The estimators with normal random effects. Under ``pooling="separate"`` each study is a problem of its own."""

    SEPARATION_REMEDY = "sample() gives finite estimates, as does RobustOdds's fit() within clusters."

    def fit_times(self) -> Iterator[tuple[TimeFit, Response]]:
        """Fit the data's own rows."""
        return self._fit_times(self.encoding.data.follow_up, noise_factor=1.0)

    def refit_times(self, resample: ClusteredFollowUp, estimates: Array) -> Iterator[tuple[TimeFit, Response]]:
        """Fit a resample from scratch, choosing its smoothing again."""
        return self._fit_times(resample, noise_factor=RESAMPLE_NOISE)

    def replicate_parameters(self, fits: list[TimeFit], rng: np.random.Generator) -> Array:
        """Add a random draw of the smoothing bias, which is common to all resamples and so absent from their spread.

        In a resample, the difference between the chosen and the undersmoothed fit includes both the original data's
        difference and the extra variance of undersmoothing.
        """
        if all(fit.undersmoothing is None for fit in fits):
            return super().replicate_parameters(fits, rng)
        multipliers = rng.standard_normal(len(fits[0].influence))
        n_coefficients = len(self.encoding.layout)
        parameters = []
        for fit in fits:
            undersmoothed = fit.undersmoothed()
            allowance = np.broadcast_to(
                undersmoothed.smoothing_covariance - fit.smoothing_covariance, fit.model_covariance.shape
            )
            # The random effects' covariance has no penalty, and must stay valid.
            of_coefficients = allowance[:n_coefficients, :n_coefficients]
            noise = correlated_noise(undersmoothed.influence[:, :n_coefficients], of_coefficients, multipliers)
            parameters.append(fit.parameters + np.pad(noise, (0, len(allowance) - n_coefficients)))
        return np.concatenate(parameters)

    def _fit_times(self, follow_up: ClusteredFollowUp, noise_factor: float) -> Iterator[tuple[TimeFit, Response]]:
        coefficients = self.encoding.separate_coefficients()
        studies = self.encoding.data.cells.studies
        is_effect = self.encoding.layout.is_effect
        parts = self._separate_rows(follow_up)
        problems = [self._problem(rows, own, noise_factor) for rows, own in zip(parts, coefficients)]
        for responses in zip(*(self.responses(rows, self.encoding.data.times) for rows in parts)):
            fits = []
            for problem, response, own, study in zip(problems, responses, coefficients, studies):
                fit = self._fit_one(problem, response, self.encoding.transform[np.ix_(own[is_effect[own]], own)])
                if fit.status != "ok" and len(problems) > 1:
                    fit = replace(fit, status=f"{fit.status} in study {study!r}")
                fits.append(fit)
            yield side_by_side(fits, coefficients), Response.joined(responses)

    def responses(self, follow_up: ClusteredFollowUp, times: Array) -> Iterator[Response]:
        """Yield each time's responses.

        For two-stage with unequal clusters and shared censoring, the Kaplan-Meier curves behind the pseudo-values take
        its cluster-size weights.

        A huge cluster that is censored all at once would otherwise inflate every other cluster's pseudo-values.
        """
        sizes = np.bincount(follow_up.cluster)
        is_weighted = self.encoding.random is not None and np.ptp(sizes) > 0
        has_plain_curves = follow_up.kernel is None and follow_up.censoring_model is None
        may_be_shared = self.options.censoring == "shared" or (
            self.options.censoring == ESTIMATED and self.weights.uses_curves
        )
        if not may_be_shared or not is_weighted or not has_plain_curves:
            yield from super().responses(follow_up, times)
            return
        weight = member_weights(sizes)[follow_up.cluster] * follow_up.outcome.weights
        group = follow_up.censoring_group if self.encoding.arguments.pseudo_values is None else follow_up.pseudo_group
        for t, response in zip(times, super().responses(follow_up, times)):
            yield replace(response, pseudo=weighted_pseudo_values(follow_up.outcome, t, group, weight))

    def _separate_rows(self, follow_up: ClusteredFollowUp) -> list[ClusteredFollowUp]:
        if self.encoding.n_covariances == 1:
            return [follow_up]
        return [
            follow_up.take(rows, follow_up.cluster[rows] - follow_up.cluster[rows].min())
            for rows in rows_by_group(follow_up.study)
        ]

    @cached_property
    def _blocks(self) -> list[SmoothBlock]:
        return self.encoding.layout.smooth_blocks()

    def _blocks_among(self, coefficients: Array) -> list[int]:
        return [k for k, block in enumerate(self._blocks) if block.is_penalised[coefficients].any()]

    def smooth_blocks(self) -> list[list[SmoothBlock]]:
        """Return the blocks of each study that is fitted separately."""
        return [[self._blocks[k] for k in self._blocks_among(own)] for own in self.encoding.separate_coefficients()]

    def _problem(self, follow_up: ClusteredFollowUp, coefficients: Array, noise_factor: float) -> Problem:
        """Return the problem of these rows and these coefficients, in the solver's coordinates."""
        encoding = self.encoding
        own_blocks = self._blocks_among(coefficients)
        is_penalised = np.array([self._blocks[k].is_penalised[coefficients] for k in own_blocks], dtype=float)
        given = np.array(self.options.smoothing, dtype=float) / [_roughness_unit(block) for block in self._blocks]
        penalty = Penalty(
            is_penalised.reshape(len(own_blocks), len(coefficients)),
            np.maximum(given[own_blocks], NEGLIGIBLE_PENALTY),
            self.options.criterion,
            noise_factor,
        )
        random = np.zeros((len(follow_up.rows), 0))
        variance = None
        if encoding.random is not None:
            random = encoding.random_rows()[follow_up.rows]
            if self.options.variance is not None:
                to_solver = np.linalg.inv(encoding.random_transform)
                variance = to_solver @ np.array(self.options.variance) @ to_solver.T
        design = encoding.whitened[follow_up.rows][:, coefficients]
        offset = encoding.data.design.offset
        return Problem(
            design,
            random,
            follow_up.cluster,
            follow_up.n_clusters,
            encoding.link,
            penalty,
            variance,
            offset=None if offset is None else offset[follow_up.rows],
            weight=follow_up.cluster_weights,
            is_free=encoding.random_is_free,
            inner=tuple(Level(group, level.terms) for group, level in zip(follow_up.inner, encoding.levels[1:])),
        )

    def _fit_one(self, problem: Problem, response: Response, terms: Array) -> TimeFit:
        if response.pairs is not None:
            return two_stage(
                problem,
                response.pseudo,
                response.values,
                response.pairs,
                jackknife_if_few=True,
                seen_weight=response.seen_weight,
                hazard=response.censoring_hazard,
                terms=terms,
                inner_pairs=response.inner_pairs,
            )
        scale = self.options.scale
        if scale is None and np.isin(response.values, [0, 1]).all():
            scale = 1.0
        return dpql(problem, response.values, scale)

    def separation_at(self, t: float, fit: TimeFit) -> SeparatedTerms | None:
        """Look for separation among all rows; and within clusters, if the random-effect variance is estimated."""
        estimates_variance = self.encoding.random is not None and self.options.variance is None
        return mixed_separation(self.encoding, t, fit, estimates_variance)

    def covariance_at(self, fit: TimeFit) -> Array:
        """Return two-stage's own covariance; or DPQL's model-based one, or its sandwich with the penalty's term."""
        if self.options.se == "model" or self.options.method == "two-stage":
            return fit.model_covariance
        return fit.influence.T @ fit.influence + fit.smoothing_covariance

    def df_by_term(self, fit: TimeFit) -> Array:
        """Return the degrees of freedom of each effect that two-stage found few clusters to inform."""
        layout = self.encoding.layout
        df = np.full(len(layout), np.inf)
        for own, details in zip(self.encoding.separate_coefficients(), fit.details.by_study):
            if details.df_by_term:
                df[own[layout.is_effect[own]]] = details.df_by_term
        return df

    def detail_columns(self, details: FitDetails) -> dict[str, float]:
        """Return each separate fit's degrees of freedom, smoothing parameters, sd, scale, deviance and steps."""
        columns: dict[str, float | None] = {}
        separate_fits = zip(self.encoding.data.cells.studies, self.encoding.separate_coefficients(), details.by_study)
        for study, coefficients, own in separate_fits:
            where = f" [{study}]" if details.studies else ""
            columns[f"edf{where}"] = own.edf
            for k, smooth in zip(self._blocks_among(coefficients), own.smooths):
                block = self._blocks[k]
                columns[f"smoothing {block.name}"] = smooth.parameter * _roughness_unit(block)
                columns[f"edf {block.name}"] = smooth.edf
            columns[f"random_sd{where}"] = own.random_sd
            columns[f"variance_factor{where}"] = own.variance_factor
            columns[f"scale{where}"] = own.scale
            columns[f"deviance{where}"] = own.deviance
            columns[f"iterations{where}"] = own.iterations
            columns[f"effective_clusters{where}"] = own.effective_clusters
        return reported(columns)

    def model_warnings(self, reports: list[TimeReport]) -> list[FitWarning]:
        """Warn of too few clusters, and of a covariance that cannot be trusted."""
        found: list[FitWarning] = []
        n_clusters = len(self.encoding.data.sizes)
        if self.options.method == "dpql" and self.options.se == "sandwich" and n_clusters < FEW_CLUSTERS:
            found.append(DataWarning(f"With {n_clusters} clusters the sandwich is too small. Prefer the posterior."))
        if self.encoding.random is None or self.options.variance is not None:
            return found
        if self.options.se == "model":
            found += self._known_variance_warnings()
        if level := unidentified_level(self.encoding, pairs_only=True):
            found.append(
                DataWarning(
                    "The clusters are too small or too alike to separate the random terms"
                    f" {listing(level.names)}. Only the link function identifies their covariance."
                    " Remove a term."
                )
            )
        found += _large_sd_warnings(reports, self.options.method)
        if self.options.scale is None:
            found += _low_scale_warnings(reports)
        return found

    def _known_variance_warnings(self) -> list[FitWarning]:
        """Warn if some covariance comes from too few clusters for model-based errors to take it as known."""
        n_clusters = min(rows.n_clusters for rows in self._separate_rows(self.encoding.data.follow_up))
        if n_clusters >= FEW_CLUSTERS:
            return []
        return [
            DataWarning(
                f"DPQL's errors take the random effect's variance as known, but it comes from {n_clusters} clusters."
                " They are too small for the intercept, for risks, and for terms that are constant within clusters."
                " method='two-stage' allows for few clusters."
            )
        ]


def _roughness_unit(block: SmoothBlock) -> float:
    """Return the ratio of the user's smoothing parameter to the solver's, whose covariate is scaled to [0, 1]."""
    return block.smooth.basis.width**3


def _large_sd_warnings(reports: list[TimeReport], method: str) -> list[FitWarning]:
    times = []
    for report in reports:
        if any(fit.random_sd is not None and fit.random_sd > LARGE_SD for fit in report.fit.details.by_study):
            times.append(report.time)
    if not times:
        return []
    by_which = "" if method == "two-stage" else ", by method='two-stage'"
    return [
        ConvergenceWarning(
            f"The random-effect sd is above {LARGE_SD} at times {listing(times)}: members of a cluster nearly always"
            f" agree. Conditional effects are then poorly determined; report marginal risks from predict(){by_which}."
            " For marginal effects, build the model with random=None."
        )
    ]


def _low_scale_warnings(reports: list[TimeReport]) -> list[FitWarning]:
    times = []
    for report in reports:
        is_low = any(fit.scale is not None and fit.scale < LOW_SCALE for fit in report.fit.details.by_study)
        if is_low and report.replaced <= HEAVY_REPLACEMENT:
            times.append(report.time)
    if not times:
        return []
    return [
        BiasWarning(
            f"The estimated scale is under {LOW_SCALE} at times {listing(times)}, as happens when events are rare"
            " or clusters agree closely. That inflates the random effect and the coefficients. method='two-stage'"
            " is consistent."
        )
    ]
