"""Fits and posteriors of the mixture transformation model."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import number, numbers, one_of, proportion, suggests_keywords
from bayesclust._problems import BiasWarning, DataError, ExtrapolationWarning, FitWarning, listing, warn
from bayesclust._types import Frame, Label, Numbers
from bayesclust.bayes.effect_law import GRID_HALF_WIDTH, EffectMixture
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.frames import as_frame
from bayesclust.data.outcome import align
from bayesclust.data.queries import read_query, warn_past_follow_up
from bayesclust.mixture import chains, contrasts, diagnostics, estimation, prediction, time_shift
from bayesclust.mixture.curves import FamilyEffect, SubgroupCurves
from bayesclust.mixture.encoding import INTERCEPT, MixtureEncoding
from bayesclust.mixture.paired_draws import PairedDraws
from bayesclust.mixture.profiles import profile_likelihood
from bayesclust.mixture.separation import is_boundless
from bayesclust.results import hypotheses
from bayesclust.results.checks import warnings_of
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.model_result import ModelResult
from bayesclust.results.posterior import Posterior
from bayesclust.results.prediction import PREDICTION_DRAWS
from bayesclust.results.quantity import Draws, Quantity, stack, variance_terms, visible
from bayesclust.results.state import baseline_knots, between_knots
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.mixture.constrained import ProfileLikelihood, profile_limit
from frequentist.mixture.likelihood import Likelihood

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.mixture.counterpart import MixtureCounterpart

# A curve is shown at no more than this many event times, and a quantile is sought among no more than this many.
CURVE_TIMES = 256
QUANTILE_TIMES = 2000
# A stored level under this is `FAR_BELOW`, or was interpolated from it, and stands for minus infinity.
LOWEST_LEVEL = -1e100
# The search for a profile limit takes steps of at most this much in a whitened coefficient.
LONGEST_PROFILE_STEP = 3


class MixtureResult(ModelResult[MixtureEncoding]):
    """A fit or a posterior of `MixtureTransformation`: its coefficients, H, tests and predictions.

    Examples
    --------
    >>> import bayesclust as bc
    >>> histology = {"favourable": "p_favourable", "unfavourable": "p_unfavourable"}
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ stage", bc.datasets.wilms(), membership=histology).fit()
    >>> fit.summary()["subgroup"].tolist()
    [None, 'unfavourable']
    """

    @abstractmethod
    def _levels(self, draws: Draws, times: Array) -> Array:
        """Return (draws, times) of H at average covariates; minus infinity where no event has yet happened."""

    @abstractmethod
    def _family_effect(self, draws: Draws) -> FamilyEffect:
        """Return the effect that predictions are averaged over."""

    @abstractmethod
    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestCells:
        """Test that these (contrasts, coefficients) of the user's coefficients are zero."""

    def _effect_axis(self) -> str:
        return "coefficient (positive means earlier onset)"

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        values = self._draws["coefficients"] @ self._encoding.transform.T
        coefficients = self._draws.quantity(contrasts.coefficient_keys(self._encoding), values)
        return self._without_errors_where_separated(coefficients)

    @property
    def _is_separated(self) -> bool:
        return bool(self._state.facts.get("separated"))

    def _baseline(self, times: Array) -> Quantity:
        shift = self._draws["coefficients"] @ self._encoding.level_shift
        levels = self._levels(self._draws, times) + shift[:, None]
        baseline = self._draws.quantity(pd.DataFrame({"time": times}), levels)
        return baseline.without_errors(is_boundless(levels, baseline.kind)) if self._is_separated else baseline

    def _levels_by_row(self, draws: Draws, times: Array) -> Array:
        """Return H at `times` (rows, times), as (draws, rows, times)."""
        return self._levels(draws, times.ravel()).reshape(len(draws), *times.shape)

    def _joint_curves(self) -> SubgroupCurves:
        """Return curves whose draws hold for any number of times together."""
        draws = self._draws.thinned(PREDICTION_DRAWS)
        levels_at = partial(self._levels_by_row, draws)
        return SubgroupCurves(self._encoding.sample, draws, levels_at, self._family_effect(draws), self._is_separated)

    def _subgroup_curves(self) -> SubgroupCurves:
        """Return curves whose draws hold at least for each time together with its row's first."""
        return self._joint_curves()

    def _time_grid(self, most: int) -> Array:
        """Return the event times, or `most` of them."""
        times = self._encoding.event_times
        return times[baseline_knots(len(times), most)]

    def _plot_in_time(self, curves: list[tuple[str, pd.DataFrame]], y_name: str) -> "Figure":
        from bayesclust.plots.curves import plot_curves

        return plot_curves(curves, self._label, self._encoding.time_name, y_name, steps=self._state.kind != "posterior")

    @suggests_keywords
    def effect_in_time(self, term: str, *, change: float = 1.0, level: float = 0.95) -> pd.DataFrame:
        """Return a coefficient in units of time: the mean shift in onset, over the observed onsets.

        Parameters
        ----------
        term
            A linear term, or "Intercept" for a subgroup's difference from the reference.
        change
            The rise in the covariate.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            Negative means earlier. Shifted onsets are kept within the range of the observed ones, so a shift that
            is large against that range is understated, with a warning.

        Examples
        --------
        The days gained with ten more points of Karnofsky score:

        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.effect_in_time("karno", change=10)["estimate"].round().tolist()
        [46.0]
        """
        coefficients = self._term(term)
        if self._is_smooth(coefficients).any():
            raise DataError(f"{term!r} is a smooth, which has no single coefficient. Use curve().")
        amounts = coefficients.derived(coefficients.keys, number("change", change) * coefficients.values)
        onsets = time_shift.Onsets.of(self._encoding)
        return time_shift.shift_table(onsets, self._levels(self._draws, onsets.grid), amounts, level)

    @suggests_keywords
    def baseline(self, times: Numbers | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the transformation H, for the reference subgroup with covariates and centred smooths at zero.

        Parameters
        ----------
        times
            By default the event times, or 256 of them.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With extreme-value errors, exp(H) is the cumulative hazard. A fit's H is minus infinity before the
            first event.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran()).fit()
        >>> fit.baseline([30, 90])["estimate"].round(2).tolist()
        [-1.05, -0.28]
        """
        grid = self._time_grid(CURVE_TIMES) if times is None else numbers("times", times, 0.0)
        warn_past_follow_up(grid, self._encoding.outcome.time.max())
        return visible(self._baseline(grid).table(level))

    @suggests_keywords
    def test(self, term: str | Sequence[str], *, null: str = "zero", method: str = "wald") -> pd.DataFrame:
        """Test that effects are zero, or the same in every subgroup.

        Parameters
        ----------
        term
            A term's name, or several to test together. "Intercept" is the subgroups' difference.
        null : {"zero", "equal"}
            The hypothesis.
        method : {"wald", "lr"}
            The likelihood ratio needs a likelihood fit of independent rows.

        Returns
        -------
        pandas.DataFrame
            One row, with ``statistic``, ``df`` and ``p_value``. A term whose estimate is infinite has no p-value.

        Examples
        --------
        Whether stage matters as much under either histology:

        >>> import bayesclust as bc
        >>> histology = {"favourable": "p_favourable", "unfavourable": "p_unfavourable"}
        >>> data = bc.datasets.wilms()
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ 1", data, membership=histology, varying="~ stage")
        >>> model.fit().test("stage", null="equal", method="lr")["p_value"].round(3).tolist()
        [0.002]
        """
        terms = self._terms(term)
        chosen = contrasts.positions(self._encoding, stack(list(terms.values())).keys)
        if one_of("null", null, ["zero", "equal"]) == "equal":
            contrast_matrix = contrasts.equal_in_subgroups(self._encoding, chosen, term)
        else:
            contrast_matrix = contrasts.all_zero(self._encoding, chosen)
        tested = self._coefficients().select(chosen)
        if one_of("method", method, ["wald", "lr"]) == "lr":
            cells = self._likelihood_ratio(contrast_matrix)
            if self._is_separated and tested.lacks_errors().any():
                cells["p_value"] = np.nan
        else:
            no_keys = pd.DataFrame(index=range(len(contrast_matrix)))
            cells = hypotheses.wald(tested.derived(no_keys, tested.values @ contrast_matrix[:, chosen].T))
        return hypotheses.test_table([({"term": ", ".join(terms)}, cells)], null)

    @suggests_keywords
    def predict(
        self,
        new_data: Frame | None = None,
        *,
        times: Numbers | None = None,
        kind: str = "risk",
        subgroup: Label | None = None,
        landmark: Numbers | str | None = None,
        horizon: Numbers | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the risk by each age (penetrance), or each row's subgroup given its outcome.

        Parameters
        ----------
        new_data
            Covariates; by default the model's own rows, joined where one only continues another. With the
            membership columns the risk is the mixture's, and without them there is a row for each subgroup.
        times
            By default eight that span the event times.
        kind : {"risk", "survival", "membership"}
            "membership" needs the outcome and membership columns too, and takes no times.
        subgroup
            Predict for this subgroup alone.
        landmark, horizon
            Condition on no event by the landmark (a number, one for each row, or a column's name); and, in place
            of `times`, lengths of time after it.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index and order. Any family effect is averaged over. A subject with several rows has
            one membership, under the last row's index. A fit's risk has no interval where no event was seen in
            its window, or where it rests on an infinite coefficient.

        Examples
        --------
        >>> import bayesclust as bc
        >>> histology = {"favourable": "p_favourable", "unfavourable": "p_unfavourable"}
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ stage", bc.datasets.wilms(), membership=histology)
        >>> risk = model.fit().predict({"stage": 3}, times=[730])
        >>> risk["subgroup"].tolist(), risk["estimate"].round(2).tolist()
        (['favourable', 'unfavourable'], [0.12, 0.48])
        """
        encoding = self._encoding
        frame = encoding.table.frame() if new_data is None else as_frame(new_data, "new_data")
        if one_of("kind", kind, ["risk", "survival", "membership"]) != "membership":
            cases = prediction.read_cases(encoding, frame, subgroup)
            query = read_query(frame, times, landmark, horizon, self._default_times())
            return prediction.risk_table(self._subgroup_curves(), cases, query.take(cases.source_row), kind, level)

        if any(option is not None for option in (times, landmark, horizon)):
            raise DataError(
                "kind='membership' conditions on each row's own outcome, and takes no times, landmark or horizon."
            )
        if new_data is None:
            frame = encoding.specification.table.frame()
        has_several_rows = prediction.has_histories(encoding, frame)
        curves = self._joint_curves() if has_several_rows else self._subgroup_curves()
        table = prediction.membership_table(encoding, curves, frame, level)
        if subgroup is None:
            return table
        return table[table["subgroup"] == one_of("subgroup", subgroup, encoding.specification.subgroups)]

    @suggests_keywords
    def quantile(
        self,
        new_data: Frame | None = None,
        probabilities: Numbers = 0.5,
        *,
        subgroup: Label | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the ages by which given shares have had their onset.

        Parameters
        ----------
        new_data, subgroup, level
            As in `predict`.
        probabilities
            The shares; 0.5 gives the median.

        Returns
        -------
        pandas.DataFrame
            The interval inverts the risk's, and ``se`` is that of a normal interval as wide. A value is missing
            where the curve does not reach the share within follow-up.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.quantile({"karno": 60}, [0.25, 0.5])["estimate"].tolist()
        [29.0, 80.0]
        """
        shares = np.array([proportion("probabilities", share) for share in numbers("probabilities", probabilities)])
        grid = self._time_grid(QUANTILE_TIMES)
        risk = self.predict(new_data, times=grid, subgroup=subgroup, level=level)
        return prediction.quantile_table(risk, grid, shares, level)

    def plot_baseline(self, *, level: float = 0.95) -> "Figure":
        """Plot H against time, with pointwise intervals.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_baseline()
        """
        return self._plot_in_time([("", self.baseline(level=level))], "transformation H")

    @suggests_keywords
    def plot_risk(self, new_data: Frame | None = None, *, level: float = 0.95) -> "Figure":
        """Plot penetrance: the risk by age in each subgroup.

        Parameters
        ----------
        new_data
            A few rows of covariates, each of which gets curves; by default one row of average covariates.
        level
            The intervals' coverage.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_risk({"karno": [40, 80]})
        """
        grid = self._time_grid(CURVE_TIMES)
        risks = prediction.labelled_risks(self._encoding, self._subgroup_curves(), new_data, grid, level)
        if new_data is None and self._encoding.covariates:
            return self._plot_in_time(risks, "risk at average covariates")
        return self._plot_in_time(risks, "risk")


class MixtureFit(MixtureResult, Fit[MixtureEncoding]):
    """A fit of `MixtureTransformation`. Its H is a step function.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
    >>> fit.converged, round(float(fit.log_likelihood), 1)
    (True, -566.1)
    """

    @property
    def _has_penalty(self) -> bool:
        return bool(self._state.options.get("firth"))

    @property
    def _label(self) -> str:
        return f"{super()._label} (Firth)" if self._has_penalty else super()._label

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        return []

    def _estimand(self) -> str:
        return "marginal"

    def _family_effect(self, draws: Draws) -> FamilyEffect:
        return FamilyEffect.none(len(draws))

    def _run_facts(self) -> dict[str, str]:
        facts = self._convergence_facts()
        other_maxima = self._state.facts["other_maxima"]
        if other_maxima:
            facts["Converged"] += f"; {other_maxima} other starts ended at lower maxima"
        if self._has_penalty:
            facts["Penalty"] = "Firth's; the log-likelihood leaves it out"
        if self._state.kind == "fit" and self._state.facts.get("profiles"):
            profiled = [stored["keys"]["term"] for stored in self._state.facts["profiles"]]
            facts["Intervals"] = f"profile likelihood for {listing(profiled)}"
        return facts | self._error_facts("full information" if self._state.options["se"] == "model" else "sandwich")

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        refit = estimation.replicate(self._encoding, self._state, rng)
        return refit if isinstance(refit, Replicate) else self._failed_replicate(refit)

    def _bootstrap_doubts(self) -> list[FitWarning]:
        doubts = list(warnings_of(chains.bootstrap_checks(self._encoding)))
        if self._encoding.cluster is not None and self._state.options["se"] == "model":
            doubts += diagnostics.bootstrap_doubts(self._encoding)
        if self._has_penalty and npmle.maximum(Likelihood(self._encoding.sample), extra_starts=0).diverging.any():
            doubts.append(
                BiasWarning(
                    "A group with no events has none in any resample, so for such a term the bootstrap of Firth's"
                    " estimate is far too narrow. Use the fit's own profile intervals for it."
                )
            )
        return doubts

    @cached_property
    def _paired_draws(self) -> PairedDraws:
        levels = self._state.extras["levels"]
        _, n_tied = np.unique(self._encoding.outcome.event_times, return_counts=True)
        # A step of d events has a relative error of 1 / sqrt(d).
        steps = np.append(0.0, np.where(levels[:-1] > LOWEST_LEVEL, np.diff(levels), 0.0))
        return PairedDraws(self._draws, self._state.extras["knots"], step_variances=steps**2 / n_tied)

    def _subgroup_curves(self) -> SubgroupCurves:
        if self._state.kind == "bootstrap" or not np.isfinite(self._state.uncertainty).all():
            return self._joint_curves()
        paired = self._paired_draws

        def levels_at(times: Array) -> Array:
            return paired.levels(self._levels_by_row(paired.draws, times), self._level_index(times))

        no_effect = self._family_effect(paired.draws)
        return SubgroupCurves(self._encoding.sample, paired.draws, levels_at, no_effect, self._is_separated)

    def _level_index(self, times: Array) -> Array:
        """Return the number of the last event time by each of `times`; -1 before the first."""
        event_times = self._encoding.event_times
        return np.searchsorted(event_times, align(times, event_times), side="right") - 1

    def _levels(self, draws: Draws, times: Array) -> Array:
        fitted_levels = self._state.extras["levels"]
        level_index = self._level_index(times)
        started = level_index >= 0
        level_index = np.maximum(level_index, 0)
        too_early = started & (fitted_levels[level_index] < LOWEST_LEVEL)
        if too_early.any():
            warn(
                ExtrapolationWarning(
                    "The groupwise H starts only once every group has had an event, so it gives no risk at times"
                    f" {listing(times[too_early])}. Use method='newton'."
                )
            )
        levels = between_knots(draws["levels"], self._state.extras["knots"], fitted_levels, level_index)
        return np.where(~started | (levels < LOWEST_LEVEL), -np.inf, levels)

    def _profile_for(self, purpose: str) -> ProfileLikelihood:
        """Return the profile likelihood, if it is one to draw inference from."""
        maximum = self._state.facts["log_likelihood"]
        if maximum is None or self._encoding.cluster is not None or self._state.options["se"] != "model":
            raise DataError(
                f"{purpose} needs method='newton' or 'em', independent rows and se='model'. Use the Wald form or"
                " bootstrap()."
            )
        estimate = estimation.fitted_parameters(self._state)
        has_other_maxima = self._state.facts["other_maxima"] > 0
        return profile_likelihood(
            self._encoding.sample, estimate, maximum, firth=self._has_penalty, has_other_maxima=has_other_maxima
        )

    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestCells:
        profile = self._profile_for("A likelihood-ratio test")
        df = len(contrast_matrix)
        under_null = profile.constrained(contrast_matrix @ self._encoding.transform, np.zeros(df))
        return hypotheses.likelihood_ratio(profile.maximum, under_null, df)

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
        reported = encoding.transform[contrasts.positions(encoding, self._summary().keys)]
        # A runaway coefficient's standard error is no guide to where its finite limit lies.
        steps = np.fmin(critical * table["se"], LONGEST_PROFILE_STEP * np.linalg.norm(reported, axis=1))
        limit = partial(profile_limit, profile, critical=critical)
        return table.assign(
            lower=[limit(contrast, -step) for contrast, step in zip(reported, steps)],
            upper=[limit(contrast, step) for contrast, step in zip(reported, steps)],
        )


class MixturePosterior(MixtureResult, Posterior[MixtureEncoding]):
    """A posterior of `MixtureTransformation`. With a family effect, its coefficients are conditional on it.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
    >>> model.sample(seed=1).summary()["term"].tolist()
    ['karno']
    """

    @classmethod
    def _counterpart_for(cls, encoding: MixtureEncoding, assumptions: Assumptions) -> "MixtureCounterpart":
        from bayesclust.mixture.counterpart import MixtureCounterpart

        return MixtureCounterpart(encoding, assumptions)

    def _levels(self, draws: Draws, times: Array) -> Array:
        basis = LogTimeSplines.from_extras(self._state.extras).values(times)
        levels = draws["intercept"][:, None] + draws["slopes"] @ basis.T
        return np.where(times > 0, levels, -np.inf)

    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestCells:
        raise DataError(
            "A posterior has no likelihood-ratio test. Use a fit, or compare posteriors by LOO with bayesclust.compare."
        )

    def _effect_sd(self) -> Array:
        return _family_sd(self._draws)

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        if self._effect_law is None:
            return []
        return [variance_terms(self._draws, pd.DataFrame(index=[0]), [INTERCEPT], self._draws["root"] ** 2)]

    def _also_monitored(self) -> list[Quantity]:
        times = self._default_times()
        keys = pd.DataFrame({"term": "average_predictor", "time": times})
        return [self._draws.quantity(keys, self._levels(self._draws, times))]

    def _family_effect(self, draws: Draws) -> FamilyEffect:
        if self._effect_law is None:
            return FamilyEffect.none(len(draws))
        nodes = np.linspace(-GRID_HALF_WIDTH, GRID_HALF_WIDTH, self._state.facts["nodes"])
        density = EffectMixture.of(draws.arrays).density(nodes)
        return FamilyEffect(_family_sd(draws)[:, None] * nodes, density / density.sum(axis=1, keepdims=True))

    def _plot_replicates(self, by: str | None, seed: int, stage: str) -> "Figure":
        if not self._encoding.has_several_spells:
            return super()._plot_replicates(by, seed, stage)
        # A Kaplan-Meier curve is of one event a person, with covariates that stay as they are.
        return type(self)(self._encoding.first_spells(), self._state)._plot_replicates(by, seed, stage)

    def _new_family_effects(self, draws: Draws, rows: Array, rng: np.random.Generator) -> Array:
        """Return (draws, rows) of fresh effects, shared within each family."""
        if self._effect_law is None:
            return np.zeros((len(draws), len(rows)))
        families, family_index = np.unique(self._encoding.unit_of_row[rows], return_inverse=True)
        standard = EffectMixture.of(draws.arrays).draw(len(families), 1, rng)[:, :, 0]
        return _family_sd(draws)[:, None] * standard[:, family_index]

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        sample = self._encoding.sample
        levels = self._levels(draws, grid)[:, None, :] + self._new_family_effects(draws, rows, rng)[:, :, None]
        survival = np.zeros((len(draws), len(rows), len(grid)))
        for law, subgroup_map, probability in zip(sample.laws, sample.maps, sample.membership[rows].T):
            predictor = draws["coefficients"] @ (sample.design[rows] @ subgroup_map).T
            survival += probability[:, None] * np.exp(law.log_survival(levels + predictor[:, :, None]).value)
        if sample.outcome.entry is not None:
            # The Kaplan-Meier curve starts at the earliest entry.
            start = np.searchsorted(grid, sample.outcome.entry.min())
            at_start = np.maximum(survival[:, :, [start]], 1e-300)
            survival = np.minimum(survival / at_start, 1.0)
        return 1 - survival


def _family_sd(draws: Draws) -> Array:
    """Return (draws,) of the family effect's sd, which is stored as a single Cholesky factor of size one."""
    return draws["root"][:, 0, 0, 0]
