"""A fit of the mixture transformation model, whose H is a step function."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtri

from bayesclust._options import proportion
from bayesclust._problems import BiasWarning, DataError, FitWarning, listing
from bayesclust.mixture.data import chained_rows
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit import constancy, estimation, hierarchy, resampling, ties
from bayesclust.mixture.fit.few_clusters import ClusterCounts
from bayesclust.mixture.fit.group_effects import OwnEffects
from bayesclust.mixture.fit.options import FitOptions
from bayesclust.mixture.fit.profiles import profile_likelihood
from bayesclust.mixture.predict import groups
from bayesclust.mixture.predict.coefficients import SEPARATED_SE, coefficient_positions, keys_of
from bayesclust.mixture.predict.delta_method import DeltaMethod
from bayesclust.mixture.predict.effects import EffectLaws
from bayesclust.mixture.predict.families import FamilyDraws, with_levels
from bayesclust.mixture.predict.risks import Risks
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.mixture.result import MixtureResult
from bayesclust.results import heterogeneity, hypotheses
from bayesclust.results.checks import warnings_of
from bayesclust.results.files.record import Record
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import DELTA_STEP, Draws, Quantity
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.mixture.constrained import ProfileLikelihood, profile_limit
from frequentist.mixture.effects import Layout
from frequentist.outcome import Outcome

# Longest step, in whitened coefficients, in the search for a profile limit.
LONGEST_PROFILE_STEP = 3


class MixtureFit(MixtureResult, Fit[MixtureEncoding]):
    """A fit of `MixtureTransformation`. Its H is a step function.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
    >>> fit.converged, round(float(fit.log_likelihood), 1)
    (True, -565.5)
    """

    @property
    def _options(self) -> FitOptions:
        return FitOptions.of(self._state)

    @cached_property
    def _steps(self) -> StepBaseline:
        return StepBaseline.of(self._encoding, self._state)

    @property
    def ties(self) -> str:
        """The form for tied times that the fit took, as ``ties=`` names it. With no ties, that is "breslow"."""
        return "interval" if self._encoding.outcome.has_intervals else self._options.ties

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood at the estimate, or None if the method has none.

        With ``ties="efron"`` it is the partial one less the events. Where the default took that form, d log d is added
        for each d tied events, which puts it on the scale of the other forms, so that error laws can be compared.
        It leaves out a smooth's penalty. Random effects are integrated out, those of centres by Laplace's
        approximation.
        """
        value = self._state.facts.log_likelihood
        if value is None or self._options.ties != "efron" or not self._state.facts.ties_by_default:
            return value
        n_tied = self._steps.n_events
        return value + float(n_tied @ np.log(n_tied))

    @property
    def _label(self) -> str:
        options = self._options
        asked_for = None if self._state.facts.ties_by_default else options.ties
        variants = {
            "Firth": options.firth,
            "Efron": asked_for == "efron",
            "interval": asked_for == "interval",
            "adjusted interval": asked_for == "adjusted-interval",
            "by precision": options.group_weights != "size",
        }
        return super()._label + "".join(f" ({name})" for name, is_chosen in variants.items() if is_chosen)

    def _estimand(self) -> str:
        return "conditional" if self._encoding.hierarchy else "marginal"

    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self._encoding.stacked)

    @cached_property
    def _solved(self) -> hierarchy.Solved | None:
        return hierarchy.Solved.of(self._encoding, self._state) if self._encoding.sample.needs_marginal else None

    def _roots(self, draws: Draws) -> list[Array]:
        roots = hierarchy.block_roots(self._layout, draws["sizes"]) if "sizes" in draws.arrays else []
        return roots + [self._layout.root(draws["loadings"])[:, :, *span] for span in self._layout.spans]

    def _group_variances(self) -> list[Quantity]:
        return groups.variance_rows(self._encoding, self._encoding.hierarchy, self._draws, self._roots(self._draws))

    def _effect_laws(self, draws: Draws) -> EffectLaws | None:
        encoding = self._encoding
        if not encoding.hierarchy:
            return None

        def in_groups(grouping: int, chosen: Array) -> Array:
            return self._own_effects.in_groups(grouping, chosen)[: len(draws)]

        return EffectLaws(encoding.hierarchy, self._roots(draws), in_groups, float(encoding.spreads.min()))

    @cached_property
    def _own_effects(self) -> OwnEffects:
        if self._solved is None or self._state.kind != "fit":
            raise DataError(
                "A bootstrap draws other groups, so it has no replicates of any one group's effects. Take those from"
                " the fit itself. For the population's risk, give new_data without the groups' columns."
            )
        summary = self._summary()
        roots = self._roots(self._draws)
        unexplained = [np.zeros(root.shape[1:3]) for root in roots]
        for keys, grouping, cause, term in self._solved.sds():
            sd = summary.select(rows_with(summary.keys, keys))
            excess = np.nan_to_num((heterogeneity.sd_draws(sd) ** 2).mean() - sd.centre()[0])
            unexplained[grouping][cause, term] = (
                max(excess, 0.0) * self._encoding.hierarchy.groupings[grouping].scale[term] ** 2
            )
        return OwnEffects(
            self._solved, self._draws, self._steps_in_all, self._delta_method.of_levels, roots, unexplained
        )

    def _random_effects(self, level: float, group: str | None, total: bool) -> pd.DataFrame:
        encoding = self._encoding
        if not encoding.hierarchy:
            return super()._random_effects(level, group, total)
        own = self._own_effects
        return groups.effects_table(
            encoding, encoding.hierarchy, own.draws, own.in_groups, level, group=group, total=total
        )

    def _test_of_sd(self, keys: pd.DataFrame) -> hypotheses.TestResult:
        assert self._solved is not None
        return next(self._solved.test_of_sd(*which) for own, *which in self._solved.sds() if rows_with(keys, own).all())

    def _effects_in_words(self) -> str:
        if self._encoding.hierarchy.has_kinship:
            return "normal; by expectation propagation. Coefficients compare people with the same effects"
        parts = [
            f"{grouping.name} by {self._state.facts.nodes}-point quadrature"
            if effects.is_integrated
            else f"{grouping.name} by restricted likelihood"
            for grouping, effects in zip(self._encoding.hierarchy.groupings, self._encoding.sample.effects)
        ]
        return f"normal; {', '.join(parts)}. Coefficients compare people within a group"

    def _run_facts(self) -> dict[str, str]:
        facts = self._convergence_facts()
        other_maxima = self._state.facts.other_maxima
        if other_maxima:
            facts["Converged"] += f"; {other_maxima} other starts ended at lower maxima"
        if not self._encoding.outcome.has_intervals and self._encoding.sample.population is None:
            has_no_ties = self._options.ties == "breslow" and not ties.has_ties(self._encoding)
            facts["Ties"] = "none" if has_no_ties else ties.IN_WORDS[self._options.ties] + ties.CENSORING_IN_WORDS
        if self._options.firth:
            infinite = self._state.facts.infinite_without_penalty
            reason = f", without which {listing(infinite)} would be infinite" if infinite else ""
            facts["Penalty"] = f"Firth's{reason}; the log-likelihood leaves it out"
        if self._encoding.hierarchy:
            facts["Effects"] = self._effects_in_words()
        if self._state.kind == "fit" and self._state.facts.profiles:
            profiled = dict.fromkeys(profile.keys["term"] for profile in self._state.facts.profiles)
            facts["Intervals"] = f"profile likelihood for {listing(profiled)}"
        information = "profile information" if self._encoding.outcome.has_intervals else "full information"
        sandwich = "sandwich"
        if self._state.facts.corrected:
            sandwich += f"; CR2 and Student's t for {listing(self._state.facts.corrected)}"
        return facts | self._error_facts(information if self._options.se == "model" else sandwich)

    def _as_recorded(self, outcome: Outcome) -> Outcome:
        return self._steps.as_intervals(outcome) if self._options.sample(self._encoding).is_grouped else outcome

    @classmethod
    def _restored(cls, encoding: MixtureEncoding, record: Record) -> Self:
        return cls(encoding, estimation.without_knot_levels(record.state))

    def _to_be_replicated(self) -> State:
        return resampling.with_knots(self._encoding, self._state)

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        refit = resampling.replicate(self._encoding, self._state, rng)
        return refit if isinstance(refit, Replicate) else self._failed_replicate(refit)

    @property
    def _unit_name(self) -> str:
        if self._encoding.families is not None:
            return "family"
        if self._encoding.hierarchy and self._encoding.outcome_columns.cluster:
            return ":".join(self._encoding.outcome_columns.cluster)
        if self._encoding.cluster is not None:
            return "cluster"
        return "row" if self._encoding.histories is None else "subject"

    def _one_step_pulls(self) -> dict[str, Array]:
        if self._solved is not None and self.converged:
            return self._solved.pulls()
        return {"coefficients": estimation.unit_influence(self._encoding, self._state)}

    def _parameters_without(self, unit: int) -> dict[str, Array] | None:
        return resampling.parameters_without(self._encoding, self._state, unit)

    def _bootstrap_warnings(self) -> list[FitWarning]:
        warnings = list(warnings_of(chained_rows.bootstrap_checks(self._encoding)))
        if self._encoding.cluster is not None or self._encoding.outcome.weight is not None:
            warnings += ClusterCounts.of(self._encoding).bootstrap_warnings()
        if self._options.firth and self._is_infinite_without_penalty():
            warnings.append(
                BiasWarning(
                    "A group with no events has none in any resample, so for such a term the bootstrap of Firth's"
                    " estimate is far too narrow. Use the fit's own profile intervals for it."
                )
            )
        return warnings

    def _is_infinite_without_penalty(self) -> bool:
        plain = npmle.maximum(npmle.likelihood_of(self._options.sample(self._encoding)), extra_starts=0)
        return bool(plain.diverging.any())

    @cached_property
    def _steps_in_all(self) -> Array:
        """The draws' directions in all the coefficients that the likelihood has: (directions, coefficients)."""
        draws = np.hstack([self._draws[name] for name in hierarchy.IN_ORDER if name in self._draws.arrays])
        return (draws[1:] - draws[0]) / DELTA_STEP

    @cached_property
    def _delta_method(self) -> DeltaMethod:
        steps = self._steps_in_all
        if self._solved is None or not np.isfinite(steps).all():
            of_levels = estimation.level_errors(self._encoding, self._state, steps)
        else:
            of_levels = self._solved.errors.of_levels_by_model(steps)
        root = steps[:, : len(self._encoding.coefficients)]
        curves, moved = self._curves_of(self._draws.point()), self._curves_of(self._draws)
        return DeltaMethod(curves, self._steps, root, of_levels, self._is_separated, moved)

    def _get_delta_method(self) -> DeltaMethod:
        return self._delta_method

    def _get_delta_method_in_groups(self) -> DeltaMethod:
        own = self._own_effects
        plain = self._delta_method
        of_levels = replace(plain.of_levels, moves=own.padded(plain.of_levels.moves, is_step=True))
        root = own.padded(plain.root, is_step=True)
        return replace(plain, root=root, of_levels=of_levels, moved=self._curves_of(own.draws))

    @cached_property
    def _risks(self) -> Risks:
        delta_method = self._get_delta_method if self._state.kind == "fit" else None
        risks = Risks(self._encoding, self._draws, self._curves_of, self._steps, delta_method, self._is_separated)
        return replace(risks, in_groups=self._get_delta_method_in_groups) if self._encoding.hierarchy else risks

    def _levels(self, draws: Draws, times: Array, baseline: Array) -> Array:
        return self._steps.at(draws, times, baseline)

    def _baseline_values(self, times: Array, baseline: Array, shift: Array) -> Array:
        if self._state.kind != "fit":
            values = super()._baseline_values(times, baseline, shift)
            if self._is_separated:
                values[1:] = np.nan
            return values
        estimate = self._levels(self._draws.point(), times, baseline)[0] + shift[0, :, None]
        derivatives = self._delta_method.of_levels_at(times, baseline)
        along = derivatives.along + ((shift[1:] - shift[0]) / DELTA_STEP).T.repeat(times.shape[1], axis=0)
        if self._is_separated:
            along[np.linalg.norm(along, axis=1) > SEPARATED_SE] = np.nan
        return replace(derivatives, along=along).draws(estimate.ravel(), self._delta_method.variance_left)

    def _family_draws(self) -> FamilyDraws:
        if self._state.kind != "fit":
            return super()._family_draws()
        draws = with_levels(self._draws, self._delta_method)
        steps = replace(self._steps, knots=np.arange(len(self._steps.levels)))
        return FamilyDraws(draws, self._roots(draws), steps.at)

    def _levels_with(self, amounts: Quantity, times: Array) -> tuple[Array, Quantity]:
        if self._state.kind != "fit":
            return super()._levels_with(amounts, times)
        asked = (times[None], np.zeros(1, int))
        estimate = self._levels(self._draws.point(), *asked)[0]
        steps = self._delta_method.joint_steps(self._delta_method.of_levels_at(*asked))
        values = np.vstack([amounts.values, np.tile(amounts.values[0], (len(times), 1))])
        return np.vstack([estimate, estimate + DELTA_STEP * steps]), replace(amounts, values=values)

    def _profile_for(self, purpose: str) -> ProfileLikelihood:
        """Return the profile likelihood, or raise an error if it is not valid for inference in this fit."""
        maximum = self._state.facts.log_likelihood
        options = self._options
        if (
            maximum is None
            or self._encoding.has_random_effects
            or self._encoding.sample.needs_marginal
            or options.se != "model"
        ):
            raise DataError(
                f"{purpose} needs method='newton' or 'em', independent rows with stated membership, no weights or"
                " random terms, and se='model'. Use the Wald form or bootstrap()."
            )
        return self._profile_about(
            maximum + estimation.penalty_at(self._encoding, options, self._state.parameters["coefficients"])
        )

    def _profile_about(self, maximum: float) -> ProfileLikelihood:
        return profile_likelihood(
            self._options.sample(self._encoding),
            estimation.fitted_parameters(self._encoding, self._state),
            maximum,
            firth=self._options.firth,
            has_other_maxima=self._state.facts.other_maxima > 0,
        )

    def _default_test(self, chosen: Array) -> str:
        """Take the likelihood ratio where the summary has a profile in place of Wald's interval."""
        if self._state.kind != "fit" or self._state.facts.profile_tests is None:
            return "wald"
        profiled = [profile.keys for profile in self._state.facts.profiles]
        return "lr" if any(keys_of(self._encoding.coefficients[number]) in profiled for number in chosen) else "wald"

    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestResult:
        """Test by the likelihood ratio. With sandwich errors, it is divided by the profiles' variance inflation."""
        stored = self._state.facts.profile_tests
        profile = self._profile_about(stored.maximum) if stored else self._profile_for("A likelihood-ratio test")
        df = len(contrast_matrix)
        under_null = profile.constrained(contrast_matrix @ self._encoding.transform, np.zeros(df))
        if not stored or self._options.se == "model":
            return hypotheses.likelihood_ratio(profile.maximum, under_null, df)
        tested = np.flatnonzero(contrast_matrix.any(axis=0))
        scale = np.max(np.array(stored.inflation)[tested]) ** 2
        found = hypotheses.likelihood_ratio(profile.maximum / scale, under_null / scale, df)
        error_df = self._coefficients().select(tested).degrees_of_freedom().min()
        if np.isfinite(error_df):
            found["p_value"] = float(fdtrc(df, error_df, float(found["statistic"]) / df))
        return found

    def profile(self, level: float = 0.95) -> pd.DataFrame:
        """Return `summary` with profile-likelihood intervals, which suit small samples and rare subgroups.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            A limit is infinite where the likelihood never falls far enough.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran()).fit()
        >>> fit.profile()[["lower", "upper"]].round(2).to_numpy().tolist()
        [[-0.34, 0.37]]
        """
        encoding = self._encoding
        profile = self._profile_for("A profile interval")
        critical = ndtri((1 + proportion("level", level)) / 2)
        table = self.summary(level).drop(columns="p_value")
        # Each reported coefficient is a contrast of the solver's.
        reported = encoding.transform[coefficient_positions(encoding, self._summary().keys)]
        # An infinite coefficient's standard error is no guide to where its finite limit lies.
        steps = np.fmin(critical * table["se"], LONGEST_PROFILE_STEP * np.linalg.norm(reported, axis=1))
        limit = partial(profile_limit, profile, critical=critical)
        return table.assign(
            lower=[limit(contrast, -step) for contrast, step in zip(reported, steps)],
            upper=[limit(contrast, step) for contrast, step in zip(reported, steps)],
        )

    def _residuals(self, kind: str) -> pd.DataFrame:
        if self._relates_people and kind != "schoenfeld":
            return self._residuals_in_families(self._draws.point(), self._options.ties, kind)
        return constancy.residuals_of(self._encoding, self._state, kind, self._solved)

    def _constancy(self, transform: str) -> pd.DataFrame:
        return constancy.constancy_table(self._encoding, self._state, transform, self._solved)
