"""A fit of an odds model: estimates at single times, joined by straight lines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, DataError, DataWarning, FitWarning, listing
from bayesclust._types import Numbers
from bayesclust.data.formula.term_names import spelling
from bayesclust.data.outcome import align
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.fit.cluster_effects import GroupEffects, cluster_effects
from bayesclust.odds.fit.constant_terms import pooled_replicate
from bayesclust.odds.fit.estimation import OddsEstimator
from bayesclust.odds.fit.mixed_estimation import MixedEstimator
from bayesclust.odds.fit.mixed_information import PERCENTILE_WARNING, VarianceFacts, percentile_warnings, sd_profiles
from bayesclust.odds.fit.options import ESTIMATED, FitOptions
from bayesclust.odds.fit.robust_estimation import RobustEstimator
from bayesclust.odds.fit.sd_tests import sd_tests
from bayesclust.odds.fit.separation import unbounded_contrasts
from bayesclust.odds.predict.fitted_risk import (
    area_sums,
    compressed_steps,
    linear_steps,
    monotone_correction,
    risk_gradient,
    times_for_areas,
    with_steps,
)
from bayesclust.odds.predict.rows import Rows
from bayesclust.odds.result import OddsResult
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.intervals import Profile
from bayesclust.results.quantity import Draws, Quantity, stack
from bayesclust.results.risk.areas import Grids
from bayesclust.results.smoothness import Smoothness
from bayesclust.results.terms import Scope
from frequentist.arrays import Array
from frequentist.numerics.covariance import from_triangle
from frequentist.odds.mixed.marginal import mean_probability
from frequentist.odds.mixed.problem import moment_design

# Smallest effective number of clusters for a bootstrap. With fewer, a percentile interval covers about 90% at best.
FEWEST_FOR_BOOTSTRAP = 12
# Most distinct contrasts that one call profiles at one time, since each needs its own optimisation. Multiples of a
# contrast count once.
MOST_PROFILED = 200


@dataclass(frozen=True)
class _Neighbours:
    """For each time asked for, the fitted times on each side of it, and the later one's interpolation weight."""

    before: Array
    after: Array
    share: Array

    @property
    def needed(self) -> Array:
        """The indices of the fitted times that the interpolation uses, in order."""
        return np.union1d(self.before, self.after)

    def interpolate(self, at_needed: Array) -> Array:
        """Interpolate (draws, rows, `needed` times) to the times asked for, which may differ by row."""
        needed = self.needed
        row = np.arange(at_needed.shape[1])[:, None]
        before = at_needed[:, row, np.searchsorted(needed, self.before)]
        after = at_needed[:, row, np.searchsorted(needed, self.after)]
        return before * (1 - self.share) + after * self.share


class OddsFit(OddsResult, Fit[OddsEncoding]):
    """A fit of `RobustOdds` or `MixedOdds`.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24]).fit()
    >>> fit.by_time["status"].tolist()
    ['ok', 'ok']
    """

    @property
    def by_time(self) -> pd.DataFrame:
        """Each time's ``status``, the shares of rows ``replaced`` and ``clipped``, and solver details."""
        return pd.DataFrame(list(self._state.facts.by_time))

    @property
    def log_likelihood(self) -> "pd.Series | None":
        """The conditional score's log-likelihood at each time, as a Series; None for other methods."""
        if self.method != "conditional-score":
            return None
        return self.by_time.set_index("time").reindex(columns=["log_likelihood"])["log_likelihood"]

    @cached_property
    def _estimator(self) -> OddsEstimator:
        """The method and options that made this fit."""
        options = FitOptions.from_saved(self._state.options)
        if self._encoding.is_robust:
            return RobustEstimator(self._encoding, options)
        return MixedEstimator(self._encoding, options)

    def _random_effects(self, level: float, group: str | None, total: bool) -> pd.DataFrame:
        encoding = self._encoding
        data = encoding.data
        if not encoding.levels:
            return super()._random_effects(level, group, total)

        def tabulate(number: int) -> pd.DataFrame:
            if encoding.has_bar_terms or total:
                added = self._with_coefficients(self._draws, encoding.levels[number], data.times) if total else None
                return self._group_effects.table(self._draws, number, level, added)
            estimate = self._draws.point()
            covariances = self._covariance_at(estimate, data.times)
            assert covariances is not None
            predictor = self._predictor(estimate, data.design.values, data.cell, data.times)[0]
            responses = self._estimator.responses(data.follow_up, data.times)
            return cluster_effects(encoding, responses, predictor, covariances[0], level)

        return self._effects_by_level(group, total, tabulate)

    @cached_property
    def _group_effects(self) -> GroupEffects:
        data = self._encoding.data
        with one_thread():
            return GroupEffects.of(self._encoding, self._draws, self._estimator.responses(data.follow_up, data.times))

    @cached_property
    def _draws_with_groups(self) -> Draws:
        return self._group_effects.with_noise(self._draws)

    @cached_property
    def _found_smoothness(self) -> list[Smoothness]:
        """A fit does not keep its equations, and few are asked for these tests, so it is made again."""
        return self._estimator.smoothness() if self._encoding.layout.has_roughness_penalty.any() else []

    def _smoothness(self) -> Sequence[Smoothness]:
        return self._found_smoothness

    def _test_of_sd(self, term: str, times: Numbers | None) -> pd.DataFrame:
        summary = self._summary(times)
        variances = summary.select(summary.scales == "variance")
        scope, name = Scope.read(term, summary.keys)
        is_named = scope.covers(variances.keys) & (variances.keys["term"].map(spelling) == spelling(name)).to_numpy()
        if not is_named.any():
            known = dict.fromkeys(variances.keys["term"])
            hint = suggestion(term, known) if known else "It estimates no random effect."
            raise DataError(f"The fit has no term {term!r}. {hint}")
        if self._state.kind != "fit":
            raise DataError("A bootstrap cannot test an sd, whose null is on its boundary. Ask the plain fit.")
        if self._estimator.options.variance is not None:
            raise DataError("variance= fixed this sd. To test it, fit without that.")
        return sd_tests(variances.select(is_named))

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        refit = self._estimator.replicate(self._state.parameters["estimates"], rng)
        return replace(refit, parameters=pooled_replicate(self._encoding, self._state, refit.parameters))

    def _pooled(self, by_time: Array) -> Array:
        """Pool the terms in ``const()`` of some estimates (times, parameters), as the fit did."""
        return pooled_replicate(self._encoding, self._state, by_time.ravel()).reshape(by_time.shape)

    def _one_step_pulls(self) -> dict[str, Array]:
        if not np.isfinite(self._state.parameters["estimates"]).any():
            raise DataError("influence() needs a fit that has estimates at some time. See by_time.")
        pulls = np.stack([fit.influence for fit, _ in self._estimator.fit_times()], axis=1)
        return {"estimates": np.array([self._pooled(own) for own in pulls])}

    def _parameters_without(self, unit: int) -> dict[str, Array] | None:
        estimates = self._state.parameters["estimates"]
        follow_up = self._encoding.data.follow_up
        rows = np.flatnonzero(follow_up.cluster != unit)
        others = follow_up.take(rows, follow_up.cluster[rows] - (follow_up.cluster[rows] > unit))
        refitted = np.array([fit.parameters for fit, _ in self._estimator.refit_times(others, estimates)])
        has_failed = (np.isfinite(estimates) & ~np.isfinite(refitted)).any()
        return None if has_failed else {"estimates": self._pooled(refitted)}

    def _estimand(self) -> str:
        return "conditional" if self._encoding.has_random_effects else "marginal"

    def _run_facts(self) -> dict[str, str]:
        options = self._estimator.options
        table = self.by_time
        if self.converged:
            facts = {"Converged": f"yes, at all {len(table)} times"}
        else:
            facts = {"Converged": f"NO, only at {(table['status'] == 'ok').sum()} of {len(table)} times"}
        facts["Ties"] = "need no approximation, since each time asks only who has had the event"
        facts |= self._censoring_facts()
        penalised = table["time"][table.get("firth", pd.Series(options.firth, table.index)).eq(True)]
        if len(penalised):
            facts["Penalty"] = "Firth's" if len(penalised) == len(table) else f"Firth's, at times {listing(penalised)}"

        errors = "model-based" if options.se == "model" else "cluster sandwich"
        if options.method == "two-stage" and np.isfinite(self._state.df.values).any():
            errors += ", or a jackknife at times with few clusters"
        elif options.se is None or options.method == "two-stage":
            errors += ", or the model's if that is larger for a term that few clusters inform"
        if self._state.facts.df is not None:
            errors += "; t quantiles where few clusters inform an estimate"
        if len(self._profiled_times):
            errors += f"; intervals from the penalised profile at times {listing(self._profiled_times)}"
        return facts | self._error_facts(errors)

    def _censoring_facts(self) -> dict[str, str]:
        options = self._estimator.options
        arguments = self._encoding.arguments
        table = self.by_time
        if options.censoring is None:
            replaced, clipped = table[["replaced", "clipped"]].max()
            return {
                "Censoring": "pseudo-values replace the rows censored before each time",
                "Replaced": f"up to {replaced:.0%} of rows, and {clipped:.0%} clipped; see by_time",
            }
        if not table["replaced"].any():
            return {"Censoring": "none before these times"}
        if arguments.censoring_model is not None:
            source = f"a Cox model {arguments.censoring_model.strip()}"
        elif options.censoring == ESTIMATED and self._estimator.weights.models_the_terms:
            source = "a Cox model of the terms"
        else:
            source = "Kaplan-Meier curves"
        sharing = "how far a cluster shares it is estimated"
        if options.censoring != ESTIMATED:
            sharing = f"taken as {options.censoring} within clusters"
        words = f"weights from {source}; {sharing}"
        uncensored = table["time"][table["replaced"] == 0]
        if options.exact_if_uncensored and len(uncensored):
            words += f"; none before times {listing(uncensored)}, which take the exact conditional score"
        return {"Censoring": words}

    @property
    def _profiled_times(self) -> Array:
        """The times at which a plain fit's intervals and tests come from the penalised profile."""
        return np.array(self._state.facts.profiled_times if self._state.kind == "fit" else [])

    def _require_absolute_risk(self, what: str) -> None:
        if self._encoding.is_robust:
            raise DataError(
                f"{what} needs absolute risk, and a RobustOdds fit has none: the cluster effect is conditioned away. "
                "Use odds_ratio(), or model.sample() or MixedOdds for risks."
            )

    def _risk_and_survival(self, draws: Draws, rows: Rows, times: Array, effect: float | None) -> tuple[Array, Array]:
        raise DataError(
            "With competing risks, kind='survival' and landmark= need the chance of no event of any cause, and a fit"
            f" models only the incidence of {self._encoding.causes[0]!r}. Ask for its risk from 0, or use sample()."
        )

    def _has_converged_at(self, times: Array) -> bool:
        return bool((self.by_time["status"].iloc[self._neighbours(times[times > 0]).needed] == "ok").all())

    def _for_areas(self) -> "OddsFit":
        self._require_absolute_risk("This")
        if self._state.kind == "bootstrap":
            raise DataError(
                "An area needs the whole curve, and many resamples have too few early events to fit it. Ask the plain"
                " fit for this contrast, before bootstrap(); or use sample()."
            )
        return self._at_many_times

    @cached_property
    def _at_many_times(self) -> "OddsFit":
        """The same fit, at those of `times_for_areas` that have estimates. The earliest may have too few events."""
        fit = self._refitted_at(times_for_areas(self._encoding))
        sound = fit._encoding.data.times[fit.by_time["status"] == "ok"]
        if not len(sound):
            raise DataError("No time has estimates, so there is no curve to take an area under. See by_time.")
        return fit if fit.converged else self._refitted_at(sound)

    def _refitted_at(self, times: Array) -> "OddsFit":
        encoding = replace(self._encoding, data=replace(self._encoding.data, times=times))
        return OddsFit(encoding, replace(self._estimator, encoding=encoding).estimate())

    def _area_grids(self, landmark: float, times: Array) -> Grids:
        fitted = self._encoding.data.times
        if align(times, fitted).max() > fitted[-1]:
            raise DataError(
                f"The fit has estimates up to time {fitted[-1]:g}, and cannot answer at"
                f" {listing(times[times > fitted[-1]])}. Build the model with times= that reach them, or use sample()."
            )
        if 0 < landmark < fitted[0]:
            raise DataError(
                f"There are too few events to fit the curve before time {fitted[0]:g}, so it is not known at the"
                f" landmark, {landmark:g}. Use a later landmark or none, or sample()."
            )
        sums = area_sums(self._encoding.outcome, fitted, landmark, times)
        return Grids(sums, sums)

    def _profiles_at(self, t: float, log_ratios: Quantity) -> list[Profile | None]:
        """Return the penalised profile of each of some linear functions of the coefficients at a profiled time."""
        assert isinstance(self._estimator, RobustEstimator)
        at_time = self._estimates_at(self._draws, np.array([t]))[:, 0]
        steps = at_time[1:] - at_time[0]
        contrasts = np.linalg.lstsq(steps, log_ratios.values[1:] - log_ratios.values[0], rcond=None)[0].T
        # Multiples of one contrast have one profile, which is found for a standard error of 1.
        errors = log_ratios.se()
        varies = np.flatnonzero(errors > 0)
        standard = contrasts[varies] / errors[varies, None]
        largest = np.abs(standard).max(initial=0.0)
        _, first, kind = np.unique((standard / largest).round(6), axis=0, return_index=True, return_inverse=True)
        if len(first) > MOST_PROFILED:
            raise DataError(
                f"At time {t:g} intervals come from the penalised profile, which is too slow for {len(first)} different"
                f" contrasts. Ask for at most {MOST_PROFILED} at once, or leave that time out of times=."
            )
        df = log_ratios.degrees_of_freedom()[varies[first]]
        with one_thread():
            distinct = self._estimator.profiles(t, at_time[0], standard[first], np.ones(len(first)), df)

        found: list[Profile | None] = [None] * len(log_ratios)
        offsets = log_ratios.centre() - contrasts @ at_time[0]
        for row, profile in zip(varies, (distinct[number] for number in kind.ravel())):
            if profile is not None:
                found[row] = replace(profile, values=(errors[row] * np.array(profile.values) + offsets[row]).tolist())
        return found

    def _needs_profiles(self, times: Array) -> bool:
        return bool(np.isin(self._encoding.data.times[self._neighbours(times).needed], self._profiled_times).any())

    def _with_profiles(self, log_ratios: Quantity) -> Quantity:
        times = align(log_ratios.keys["time"].to_numpy(float), self._encoding.data.times)
        near = self._neighbours(times)
        self._refuse_if_separated(np.append(near.before[near.share > 0], near.after[near.share > 0]))
        profiles = []
        for t in np.intersect1d(times, self._profiled_times):
            rows = np.flatnonzero(times == t)
            for row, profile in zip(rows.tolist(), self._profiles_at(t, log_ratios.select(rows))):
                if profile is not None:
                    profiles.append(replace(profile, keys={"_profiled": row}))
        keys = log_ratios.keys.assign(_profiled=np.arange(len(log_ratios)))
        return replace(log_ratios, keys=keys, profiles=tuple(profiles))

    def _refuse_if_separated(self, places: Array) -> None:
        """Refuse Wald inference that combines the fitted times at these `places`, if any of them has separation."""
        separated = np.intersect1d(self._encoding.data.times[places], self._state.facts.finite_by_penalty)
        if len(separated):
            others = np.setdiff1d(self._encoding.data.times, separated).tolist()
            remedy = f"Use times={others}, or " if others else "Use "
            raise DataError(
                f"Terms are separated at times {listing(separated)}, where only that time's own profile gives a valid"
                f" interval or test, and this mixes it with another time. {remedy}summary() for that time alone."
            )

    def _require_wald(self, times: Array) -> None:
        if self._state.kind == "fit":
            self._refuse_if_separated(self._neighbours(times).needed)

    def _neighbours(self, times: Array) -> _Neighbours:
        fitted = self._encoding.data.times
        times = align(times, fitted)
        outside = (times < fitted[0]) | (times > fitted[-1])
        if outside.any():
            raise DataError(
                f"The fit runs from time {fitted[0]:g} to {fitted[-1]:g}, and cannot answer at"
                f" {listing(times[outside])}. Build the model with times= that reach them."
            )
        position = np.interp(times, fitted, np.arange(len(fitted)))
        return _Neighbours(np.floor(position).astype(int), np.ceil(position).astype(int), position % 1)

    def _estimates_at(self, draws: Draws, times: Array) -> Array:
        """Return the solver's (draws, times, parameters): the coefficients, then each covariance's triangle."""
        near = self._neighbours(times)
        share = near.share[:, None]
        return draws["estimates"][:, near.before] * (1 - share) + draws["estimates"][:, near.after] * share

    def _coefficients_at(self, draws: Draws, times: Array) -> Array:
        values = self._estimates_at(draws, times)[:, :, : len(self._encoding.layout)] @ self._encoding.transform.T
        values[1:, self._depends_on_separation(self._encoding.transform, times).T] = np.nan
        return values

    def _depends_on_separation(self, contrasts: Array, times: Array, of_risks: bool = False) -> Array:
        """Mark, in (rows, times), the `contrasts` (rows, coefficients) that involve a separated term.

        They are in the solver's coordinates, and get no standard error.

        `times` is (times,), or (rows, times).
        """
        at_fitted = unbounded_contrasts(self._state.facts, contrasts, len(self._encoding.data.times), of_risks)
        near = self._neighbours(times)
        row = np.arange(len(contrasts))[:, None]
        return at_fitted[row, near.before] | at_fitted[row, near.after]

    def _has_separated_term(self, subject: Quantity, times: Array) -> Array:
        if not self._state.facts.unbounded:
            return np.zeros(len(subject), bool)
        layout = self._encoding.layout
        separated = self._depends_on_separation(self._encoding.transform, times).any(axis=1)
        names = {name for key in ("term", "_term") for name in np.array(layout.keys()[key])[separated]}
        if separated.any():
            names.add("risk")
        return (np.isnan(subject.centre()) & subject.keys["term"].isin(names)).to_numpy()

    def _bootstrap_warnings(self) -> list[FitWarning]:
        times = self._state.facts.finite_by_penalty
        if not times:
            return self._sd_percentile_warnings() + self._few_cluster_warnings()
        return [
            BiasWarning(
                f"Terms are separated at times {listing(times)}, and so in every resample. The bootstrap's intervals"
                " are far too narrow there. Report the fit's own, which come from the penalised profile."
            )
        ]

    def _few_cluster_warnings(self) -> list[FitWarning]:
        table = self.by_time
        effective = table.filter(like="effective_clusters").min(axis=1)
        few = effective < FEWEST_FOR_BOOTSTRAP
        if not few.any():
            return []
        return [
            DataWarning(
                f"The effective number of clusters is only {effective.min():.0f} at times"
                f" {listing(table['time'][few])}, too few for a bootstrap, whose intervals are too narrow."
                " Prefer the fit's own, with its default errors."
            )
        ]

    def _predictor(self, draws: Draws, values: Array, cell: Array, times: Array) -> Array:
        # In whitened coordinates, no precision is lost when a covariate is far from zero.
        design = self._encoding.layout.expand(values, cell) @ self._encoding.transform
        eta = (self._estimates_at(draws, times)[:, :, : design.shape[1]] @ design.T).swapaxes(1, 2)
        if self._state.facts.unbounded:
            eta[1:, self._depends_on_separation(design, times, of_risks=True)] = np.nan
        return eta

    def _covariance_at(self, draws: Draws, times: Array) -> Array | None:
        if self._encoding.random is None:
            return None
        triangles = self._estimates_at(draws, times)[:, :, len(self._encoding.layout) :]
        by_study = triangles.reshape(len(draws), len(times), self._encoding.n_covariances, -1)
        return from_triangle(by_study).swapaxes(1, 2)

    def _sd_profiles(self, times: Numbers | None) -> tuple[Profile, ...]:
        """Return the profiles of the sds at any times; none if the fit kept nothing to make them from."""
        extras = self._state.extras
        if "cluster_noise" not in extras or self._state.kind != "fit":
            return ()
        near = self._neighbours(self._times(times))

        def by_row(at_fitted_times: Array) -> Array:
            time_last = np.moveaxis(at_fitted_times, 0, -1)
            return (time_last[..., near.before] * (1 - near.share) + time_last[..., near.after] * near.share).ravel()

        facts = {field.name: by_row(extras[field.name]) for field in fields(VarianceFacts) if field.name in extras}
        return sd_profiles(self._own_variances(times), VarianceFacts(**facts))

    def _own_variances(self, times: Numbers | None) -> Quantity:
        """Return the random terms' variances without their correlations: by term, then by study, then by time."""
        terms = stack(self._variances(times))
        return terms.select(terms.scales == "variance")

    def _summary(self, times: Numbers | None = None) -> Quantity:
        summary = super()._summary(times)
        return summary if times is None else replace(summary, profiles=summary.profiles + self._sd_profiles(times))

    def _sd_percentile_warnings(self) -> list[FitWarning]:
        if self._state.kind == "bootstrap":
            return [warning for warning in self.warnings if str(warning) == PERCENTILE_WARNING]
        return percentile_warnings(self._encoding, self._state) if "shortfall" in self._state.extras else []

    def _prediction_cost(self, draws: Draws, n_times: int) -> float:
        n_fitted = len(self._encoding.data.times)
        held_by_row = len(draws) * n_fitted + len(self._encoding.layout)
        draws_tabulated = n_fitted + 1 if draws.kind == "fit" and not draws.df.terms else len(draws)
        return held_by_row / (n_times + 1) + draws_tabulated

    def _risk(self, draws: Draws, rows: Rows, times: Array, effect: float | None, by_row: bool = False) -> Array:
        encoding = self._encoding
        # The risk at time 0 is 0. Such times are replaced by another requested time, so that no extra fitted time is
        # needed.
        near = self._neighbours(np.where(times > 0, times, times.max() or encoding.data.times[0]))
        needed = near.needed
        design = encoding.layout.expand(rows.values, rows.cell) @ encoding.transform
        variance_design = self._variance_design(rows)
        if effect is not None:
            variance_design = np.zeros_like(variance_design)
        offset = rows.offset + (effect or 0.0)

        in_groups = rows.names_a_group.any()

        def risk_at(own_draws: Draws, places: Array) -> Array:
            estimates = own_draws["estimates"][:, places]
            coefficients, triangles = np.split(estimates, [design.shape[1]], axis=2)
            predictor = np.tensordot(coefficients, design, (2, 1)) + offset
            if in_groups:
                predictor += self._group_effects.added_to_predictor(own_draws, rows, places)
            variance = np.tensordot(triangles, variance_design, (2, 1))
            return mean_probability(encoding.link, predictor, variance).swapaxes(1, 2)

        # The isotonic correction needs the point estimate at every fitted time, and the draws only where asked.
        estimate = risk_at(draws.point(), np.arange(len(encoding.data.times)))[0]
        if draws.kind == "fit" and not in_groups:
            parameters = draws["estimates"][:, needed]
            gradient = risk_gradient(encoding.link, parameters[0], design, variance_design, offset)
            steps = linear_steps(gradient, parameters)
            risk = with_steps(estimate[:, needed], self._compressed(steps) if by_row else steps)
        else:
            risk = risk_at(draws, needed)
        risk += monotone_correction(estimate)[:, needed]
        if self._state.facts.unbounded:
            risk[1:, self._depends_on_separation(design, encoding.data.times[needed], of_risks=True)] = np.nan
        return np.where(times > 0, near.interpolate(risk), 0.0)

    def _compressed(self, steps: Array) -> Array:
        """Return `compressed_steps`; or the original `steps`, if any degrees of freedom need them."""
        return steps if self._draws.df.terms or self._draws.df.imputations else compressed_steps(steps)

    def _variance_design(self, rows: Rows) -> Array:
        """Return the linear map from the covariances' lower triangles to each row's w' Omega w: (rows, entries).

        It leaves out the levels at which a row names its group.
        """
        if self._encoding.random is None:
            return np.zeros((len(rows), 0))
        is_own = np.eye(self._encoding.n_covariances)[self._encoding.covariance_of(rows.cell)]
        random = rows.unnamed_random(self._encoding)
        return (is_own[:, :, None] * moment_design(random, random)[:, None]).reshape(len(rows), -1)

    def _contrasts_by_row(self, times: Array) -> Callable[[Array], Array]:
        if self._state.kind != "fit" or self._state.facts.unbounded or self._needs_profiles(times):
            return super()._contrasts_by_row(times)
        near = self._neighbours(times)
        coefficients = self._coefficients_at(self._draws, self._encoding.data.times[near.needed])

        def contrasts(weights: Array) -> Array:
            steps = self._compressed(linear_steps(weights[None], coefficients))
            return near.interpolate(with_steps(weights @ coefficients[0].T, steps))

        return contrasts

    def _spans_without_events(self, rows: Rows, landmark_and_times: Array) -> Array:
        """Mark the windows with no event between their fitted times, in any cell that shares the row's coefficients."""
        encoding = self._encoding
        fitted = encoding.data.times
        landmark = landmark_and_times[:, :1]
        times = landmark_and_times[:, 1:]
        first = self._neighbours(np.where(landmark > 0, landmark, fitted[0])).before
        last = self._neighbours(np.where(times > 0, times, fitted[0])).after

        outcome = encoding.outcome
        events = outcome.event.astype(bool)
        counts = np.zeros((len(encoding.data.cells), len(fitted) + 1))
        np.add.at(counts, (encoding.data.cell[events], np.searchsorted(fitted, outcome.time[events])), 1)
        active = encoding.layout.active
        alike = (active[:, None] == active[None]).all(axis=2)
        so_far = alike @ counts.cumsum(axis=1)
        cell = rows.cell[:, None]
        return (landmark > 0) & (times > landmark) & (so_far[cell, last] == so_far[cell, first])
