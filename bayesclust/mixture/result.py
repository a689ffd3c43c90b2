"""The methods that the fits and posteriors of the mixture transformation model share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, proportion, public_call
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.formula.strata import Strata
from bayesclust.data.frames import as_frame
from bayesclust.data.limits import check_limit
from bayesclust.data.queries import Query, check_prediction_size, read_query
from bayesclust.data.unobserved import set_missing
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.predict import heritability, prediction, residuals, risk_plot, time_shift
from bayesclust.mixture.predict.coefficients import (
    all_zero,
    coefficient_keys,
    coefficient_positions,
    equal_in_subgroups,
    membership_rows,
    ratio_rules,
)
from bayesclust.mixture.predict.curves import SubgroupCurves
from bayesclust.mixture.predict.effects import EffectLaws
from bayesclust.mixture.predict.families import FamilyDraws, NewFamilies
from bayesclust.mixture.predict.linear_predictor import linear_predictor_table
from bayesclust.mixture.predict.paths import read_people
from bayesclust.mixture.predict.risks import Risks
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.mixture.predict.subgroup_prediction import membership_table
from bayesclust.results import hypotheses
from bayesclust.results.files.netcdf import About
from bayesclust.results.quantity import Draws, Quantity, crossed, stack, visible
from bayesclust.results.ratios import RatioRule
from bayesclust.results.report.levels import Counted
from bayesclust.results.risk.areas import Grids
from bayesclust.results.risk.result import RiskResult
from bayesclust.results.risk.risk_curves import RiskCurves, RiskRequest
from bayesclust.results.terms import rows_named
from frequentist.arrays import Array
from frequentist.mixture.sample import Ties
from frequentist.outcome import Outcome
from frequentist.survival.histories import subjects_of
from frequentist.survival.steps import indices_dense_at_ends

if TYPE_CHECKING:
    from bayesclust.plots.curves import CurvePanel


# Largest number of event times at which a curve is tabulated or drawn.
CURVE_TIMES = 256
# Largest number of event times used to invert the risk curve for a quantile.
QUANTILE_TIMES = 2000
# Largest number of a posterior's draws at which whole families are summed over.
FAMILY_DRAWS = 500
_KINDS = ["risk", "survival", "state", "time-in-state", "count", "membership"]


class MixtureResult(RiskResult[MixtureEncoding]):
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
    def _levels(self, draws: Draws, times: Array, baseline: Array) -> Array:
        """Return (draws, rows, times) of H at average covariates, for `times` (rows, times) and their `baseline`.

        That is (rows,) or has their shape. H is minus infinity where no event has yet happened.
        """

    @property
    def _steps(self) -> StepBaseline | None:
        """Where a fit's H jumps."""
        return None

    @abstractmethod
    def _effect_laws(self, draws: Draws) -> EffectLaws | None:
        """Return the laws of the random effects at these draws, if there are any."""

    @abstractmethod
    def _roots(self, draws: Draws) -> list[Array]:
        """Return each grouping's roots at these draws, as `EffectLaws` has them."""

    @abstractmethod
    def _group_variances(self) -> list[Quantity]:
        """Return the groupings' sds, correlations and loadings."""

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        return self._group_variances() + membership_rows(self._encoding, self._draws)

    def _family_draws(self) -> FamilyDraws:
        """Return the draws at which a prediction sums over whole families."""
        draws = self._draws.thinned(FAMILY_DRAWS)
        return FamilyDraws(draws, self._roots(draws), self._levels)

    @property
    def _relates_people(self) -> bool:
        """Whether what is known of one person's subgroup or effect depends on how they are related to the others."""
        return self._encoding.specification.is_inherited or self._encoding.specification.has_kinship

    def _residuals_in_families(self, draws: Draws, ties: Ties, kind: str) -> pd.DataFrame:
        residuals.require_exact_times(self._encoding, "A residual")
        families = NewFamilies.read(self._encoding, None, self._as_recorded)
        expected = residuals.expected_in_families(families, FamilyDraws(draws, self._roots(draws), self._levels), ties)
        return residuals.residual_table(self._encoding, expected, kind)

    @abstractmethod
    def _test_of_sd(self, keys: pd.DataFrame) -> hypotheses.TestResult:
        """Test that the sd with this one row of `keys` is zero."""

    @abstractmethod
    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestResult:
        """Test that these (contrasts, coefficients) of the user's coefficients are zero."""

    def _default_test(self, chosen: Array) -> str:
        """Return the method by which to test the coefficients numbered `chosen`, if the user names none."""
        return "wald"

    @abstractmethod
    def _as_recorded(self, outcome: Outcome) -> Outcome:
        """Return the outcome as the likelihood reads it: with each event in its unit of time, if those are coarse."""

    def _effect_axis(self) -> str:
        return "coefficient (positive means earlier onset)"

    def _ratio_rules(self) -> list[RatioRule]:
        return ratio_rules(self._encoding)

    def _about(self) -> About:
        about = super()._about()
        varying = about.designs["varying"] | {"reference subgroup": self._encoding.specification.subgroups[0]}
        return replace(about, designs=about.designs | {"varying": varying})

    def _counted(self, design: str) -> Counted | None:
        if design == MEMBERSHIP:
            return None
        outcome = self._encoding.outcome
        no_keys = pd.DataFrame(index=range(len(outcome)))
        is_at_risk = self._encoding.sample.at_risk_of(outcome)
        return Counted(subjects_of(outcome), outcome.cause, self._encoding.cause_keys, no_keys, is_at_risk)

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        values = self._draws["coefficients"] @ self._encoding.transform.T
        coefficients = self._draws.quantity(coefficient_keys(self._encoding), values)
        return self._without_errors_where_separated(coefficients)

    @property
    def _is_separated(self) -> bool:
        return bool(self._state.facts.separated)

    def _baseline(self, times: Array) -> Quantity:
        encoding = self._encoding
        n_baselines = encoding.sample.n_baselines
        check_prediction_size(n_baselines * len(times))
        by_cause = np.split(self._draws["coefficients"], encoding.sample.n_causes, axis=1)
        shift = np.column_stack([own @ encoding.level_shift for own in by_cause]) - encoding.offset_centre
        asked = (np.tile(times, (n_baselines, 1)), np.arange(n_baselines))
        levels = self._baseline_values(*asked, shift.repeat(len(encoding.strata), axis=1))
        return self._draws.quantity(crossed(encoding.baseline_keys(), "time", times), levels)

    def _baseline_values(self, times: Array, baseline: Array, shift: Array) -> Array:
        """Return draws of `_levels` plus a `shift` (draws, rows), which give each value its error."""
        return self._levels(self._draws, times, baseline) + shift[:, :, None]

    def _levels_with(self, amounts: Quantity, times: Array) -> tuple[Array, Quantity]:
        """Return joint draws of the one H at the `times`, as (draws, times), and of some `amounts`."""
        return self._levels(self._draws, times[None], np.zeros(1, int))[:, 0], amounts

    def _curves_of(self, draws: Draws) -> SubgroupCurves:
        return SubgroupCurves(self._encoding.sample, draws, self._levels, self._effect_laws(draws))

    @cached_property
    def _risks(self) -> Risks:
        return Risks(self._encoding, self._prediction_draws, self._curves_of, None, None, is_separated=False)

    def _new_rows(self, new_data: Frame | None) -> pd.DataFrame:
        if new_data is None:
            return self._encoding.own_rows() if self._encoding.histories else self._encoding.table.frame()
        frame = as_frame(new_data, "new_data")
        self._warn_of_unused_clusters(frame.drop(columns=self._encoding.hierarchy.columns, errors="ignore"))
        return frame

    def _risk_covariates(self) -> list[str]:
        return self._encoding.covariates + self._encoding.specification.subgroup_columns

    def _as_setting(self, frame: pd.DataFrame) -> pd.DataFrame:
        return prediction.with_named_subgroups(self._encoding, frame)

    def _risk_curves(self, frame: pd.DataFrame, request: RiskRequest) -> RiskCurves:
        return prediction.risk_curves(self._risks, frame, request)

    @property
    def _strata(self) -> Strata:
        return self._encoding.strata

    def _area_grids(self, landmark: float, times: Array) -> Grids:
        if self._steps is not None and self._encoding.outcome.has_intervals:
            raise DataError(
                "A fit to intervals does not know the risk between visits, and so has no area under it. Use sample(),"
                " or contrast risks at the times of visits."
            )
        return super()._area_grids(landmark, times)

    def _time_grid(self, most: int) -> Array:
        """Return the event times, or `most` of them. Between visits, a smooth H needs more."""
        times = self._encoding.event_times
        if self._steps is None and self._encoding.outcome.has_intervals:
            return np.linspace(0, times[-1], most + 1)[1:]
        return times[indices_dense_at_ends(len(times), most)]

    def _study_grid(self, most: int) -> Array:
        """Return the same on the study's clock, which predictions follow even if H does not."""
        if self._encoding.outcome.clock_start is None:
            return self._time_grid(most)
        times = np.unique(self._encoding.follow_up.event_times)
        return times[indices_dense_at_ends(len(times), most)]

    @public_call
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
        [47.0]
        """
        if self._encoding.sample.periods is not None:
            raise DataError(
                "effect_in_time needs constant effects, and the model has tv(). Compare quantile() instead."
            )
        if self._encoding.sample.n_baselines > 1 or (self._steps and self._encoding.outcome.has_intervals):
            raise DataError(
                "effect_in_time needs one H that is known at every time, so it does not allow for competing risks or"
                " strata, nor in a fit for intervals. Compare quantile() at two values instead."
            )
        coefficients = self._term(term)
        if self._is_smooth(coefficients).any():
            raise DataError(f"{term!r} is a smooth, which has no single coefficient. Use curve().")
        amounts = coefficients.derived(coefficients.keys, number("change", change) * coefficients.values)
        onsets = time_shift.Onsets.of(self._encoding)
        return time_shift.shift_table(onsets, *self._levels_with(amounts, onsets.grid), level)

    @public_call
    def baseline(self, times: Numbers | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the transformation H, for the reference subgroup with covariates, smooths and random effects at zero.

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
            first event. Each ``cause`` and ``stratum`` has its own, which is missing past the follow-up of that
            stratum, and of the state that a move leaves. It leaves out the hazard of any earlier time at which nobody
            was at risk, as before the first entry.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran()).fit()
        >>> fit.baseline([30, 90])["estimate"].round(2).tolist()
        [-1.05, -0.28]
        """
        grid = self._time_grid(CURVE_TIMES) if times is None else numbers("times", times, 0.0)
        table = visible(self._baseline(grid).table(level))
        is_late = self._encoding.baseline_ends.are_past(grid, warns=times is not None)
        if times is not None and self._steps is not None:
            stratum = np.arange(len(self._encoding.strata))
            self._steps.warn_inside_intervals(np.broadcast_to(grid, (len(stratum), len(grid))), stratum)
        return set_missing(table.copy(), is_late)

    @public_call
    def test(self, term: str | Sequence[str], *, null: str = "zero", method: str | None = None) -> pd.DataFrame:
        """Test that effects are zero, or the same in every subgroup.

        Parameters
        ----------
        term
            A term's name, or several to test together. "Intercept" is the subgroups' difference. In a fit,
            "sd(Intercept)" tests that the groups differ, by the likelihood ratio, with a row for each grouping.
            "membership:x" is a term of a `Membership`.
        null : {"zero", "equal"}
            The hypothesis.
        method : {None, "wald", "lr"}
            By default Wald's, or the likelihood ratio where `summary` has a profile interval, as under Firth's penalty.
            Any other fit has a likelihood ratio only if it has a likelihood, and its rows are independent.

        Returns
        -------
        pandas.DataFrame
            A row for each cause, with ``statistic``, ``df`` and ``p_value``. A term whose estimate is infinite has no
            p-value.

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
        if isinstance(term, str) and term.strip().startswith("sd("):
            one_of("null, for an sd,", null, ["zero"])
            one_of("method, for an sd,", method, [None, "lr"])
            keys = rows_named(self._summary().keys, term)
            keys = keys[visible(keys).columns.intersection(keys.columns)]
            tests = [(keys.iloc[row].to_dict(), self._test_of_sd(keys.iloc[[row]])) for row in range(len(keys))]
            return hypotheses.test_table(tests, null)
        if isinstance(term, str) and term.startswith(f"{MEMBERSHIP}:") and self._encoding.membership_coding is not None:
            one_of("null, for a membership's term,", null, ["zero"])
            one_of("method, for a membership's term,", method, [None, "wald"])
            (rows,) = membership_rows(self._encoding, self._draws)
            name = one_of(
                "term", term.partition(":")[2].strip(), dict.fromkeys([*rows.keys["_term"], *rows.keys["term"]])
            )
            tested = rows.select((rows.keys[["term", "_term"]] == name).any(axis=1))
            return hypotheses.test_table([({"part": MEMBERSHIP, "term": name}, hypotheses.wald(tested))], null)
        terms = self._terms(term)
        chosen = coefficient_positions(self._encoding, stack(list(terms.values())).keys)
        one_of("null", null, ["zero", "equal"])
        one_of("method", method, [None, "wald", "lr"])
        tests = []
        for cause in self._encoding.cause_keys:
            own = chosen[[self._encoding.coefficients[number].cause == cause for number in chosen]]
            if len(own):
                found = self._test(own, term, null, method or self._default_test(own))
                tests.append(({"cause": cause, "term": ", ".join(terms)}, found))
        return hypotheses.test_table(tests, null)

    def _test(self, chosen: Array, term: str | Sequence[str], null: str, method: str) -> hypotheses.TestResult:
        """Test the coefficients numbered `chosen`."""
        if null == "equal":
            contrast_matrix = equal_in_subgroups(self._encoding, chosen, term)
        else:
            contrast_matrix = all_zero(self._encoding, chosen)
        tested = self._coefficients().select(chosen)
        if method == "wald":
            no_keys = pd.DataFrame(index=range(len(contrast_matrix)))
            contrasts = tested.derived(no_keys, tested.values @ contrast_matrix[:, chosen].T)
            return hypotheses.wald(contrasts, self._penalised_away(tested) if null == "zero" else 0.0)
        found = self._likelihood_ratio(contrast_matrix)
        if self._is_separated and tested.lacks_errors().any():
            found["p_value"] = np.nan
        return found

    @public_call
    def predict(
        self,
        new_data: Frame | None = None,
        *,
        times: Numbers | None = None,
        kind: str = "risk",
        subgroup: Label | None = None,
        cause: Label | None = None,
        landmark: Numbers | str | None = None,
        horizon: Numbers | None = None,
        state: Label | None = None,
        entered: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the risk by each age, or each row's subgroup given its outcome.

        With ``causes=``, the risk is each cause's cumulative incidence, and survival is freedom from all of them.
        Without, it is the penetrance only if there is no competing event, such as death. With ``transitions=``, or
        recurrent events and death, the risk is that of ever having entered each state, and survival is overall.

        Parameters
        ----------
        new_data
            Covariates; by default the model's own rows. With the membership columns the risk is the mixture's, and
            without them there is a row for each subgroup. With the model's ``subject=`` and its starts, one person's
            rows are a path, along which they get one curve. A row that names a group of a random term gets that group's
            own risk. If the fit did not see the group, the interval spans groups. With no such column, or a blank, the
            risk is the population's. The column of a `Genotype` or a `Membership` serves as the membership columns do.
        times
            By default eight that span the event times.
        kind : {"risk", "survival", "state", "time-in-state", "count", "membership"}
            "state" is the chance of being in each state, and "time-in-state" the mean time spent there since the
            landmark. "count" is the expected number of each recurrent event, or of each move.
            "membership" needs the outcome and membership columns too, and takes no times. With a `Genotype` or
            kinship it is given the whole family's rows, which for a new family need the pedigree's columns.
        subgroup, cause
            Predict for this subgroup alone, or the risk of this cause alone.
        landmark, horizon
            Condition on no event by the landmark (a number, one for each row, or a column's name); and, in place
            of `times`, lengths of time after it.
        state, entered
            With ``transitions=``, the state at the landmark; by default the first. With ``clock="state"``, also the
            time at which it was entered; by default the prediction is that of everyone who is in it then.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index and order. The column ``given`` says whose effects were used. A subject with several
            rows has one answer, under the last row's index. A risk is missing over a stretch in which nobody of its
            stratum or subgroup was at risk. A fit's has no interval where no event was seen in its window, or where it
            rests on an infinite coefficient.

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
        if one_of("kind", kind, _KINDS) != "risk" and cause is not None:
            raise DataError(f"cause= goes with kind='risk'. kind={kind!r} rests on all the causes together.")
        if kind != "membership":
            frame = self._new_rows(new_data)
            cases = prediction.read_cases(self._risks, frame, subgroup, in_groups=True)
            query = cases.read_query(frame, times, landmark, horizon, encoding.default_times())
            at = 0.0 if query.landmark is None else query.landmark
            start = self._read_start(kind, state, entered, at)
            if state is None and query.landmark is not None:
                prediction.require_first_state(encoding, frame, cases, query.landmark)
            if kind != "time-in-state":
                return prediction.risk_table(self._risks, replace(cases, start=start), query, kind, cause, level)
            if np.ptp(at) or cases.are_in_groups:
                raise DataError(
                    "kind='time-in-state' takes one landmark, and no group's own effect. Ask for each in turn."
                )
            if subgroup is not None:
                frame = self._as_setting(
                    frame.drop(columns=encoding.specification.subgroup_columns, errors="ignore").assign(
                        subgroup=subgroup
                    )
                )
            return self._time_in_states(
                frame, RiskRequest("state", float(np.max(at)), query.times[0], start=start), level
            )

        if any(option is not None for option in (times, landmark, horizon, state, entered)):
            raise DataError(
                "kind='membership' conditions on each row's own outcome, and takes no times, landmark or horizon."
            )
        if self._relates_people and len(encoding.specification.subgroups) > 1:
            table = self._new_families(new_data).membership_table(self._family_draws(), level)
        else:
            table = membership_table(self._risks, self._new_rows(new_data), level, self._as_recorded)
        if subgroup is None:
            return table
        return table[table["subgroup"] == one_of("subgroup", subgroup, encoding.specification.subgroups)]

    @public_call
    def linear_predictor(
        self, new_data: Frame | None = None, *, times: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each row's linear predictor, or prognostic index: its terms times their coefficients, and any offset.

        It is not centred, and has no random effect. Added to `baseline`, it gives the log of the cumulative hazard in
        Cox's model. A variable inside ``tv()`` counts from its mean.

        Parameters
        ----------
        new_data
            Covariates; by default the model's own rows.
        times
            Those at which to take the coefficients of ``tv()``; by default eight that span the event times.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index, and a row for each ``cause`` and ``subgroup``; and with ``tv()``, each ``time``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno + trt", bc.datasets.veteran()).fit()
        >>> fit.linear_predictor({"karno": [40, 80], "trt": 0})["estimate"].round(2).tolist()
        [-1.36, -2.72]
        """
        frame = self._encoding.own_rows() if new_data is None else as_frame(new_data, "new_data")
        at = None if times is None else numbers("times", times, 0.0)
        table = linear_predictor_table(self._encoding, self._draws, frame, at, level)
        return table.assign(se=np.nan, lower=np.nan, upper=np.nan) if self._is_separated else table

    def _new_families(self, new_data: Frame | None) -> NewFamilies:
        frame = None if new_data is None else as_frame(new_data, "new_data")
        return NewFamilies.read(self._encoding, frame, self._as_recorded)

    @public_call
    def predict_relative(
        self,
        id: Label | Sequence[Label],
        new_data: Frame | None = None,
        *,
        family: Label | None = None,
        times: Numbers | None = None,
        horizon: Numbers | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return one relative's risk from their present age, given their whole family's outcomes and tests.

        Their genotype and their effects are averaged over. Their present age is the end of their own follow-up.

        Parameters
        ----------
        id
            Their id, or several people's. They must have had no event.
        new_data
            The family's rows, in the model's columns, with the pedigree's too if it is a new family. Ages and tests may
            be blank. By default, the model's own rows.
        family
            Their family, if the id alone does not say.
        times, horizon
            The ages to predict to; or in their place, lengths of time from now.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With the present age as ``landmark``, and with ``causes=`` a row for each cause. The interval is for the
            parameters' uncertainty. A test of their own would still move the risk.

        Examples
        --------
        >>> import bayesclust as bc
        >>> people = bc.simulate.families(200, seed=1).data
        >>> fit = bc.MixtureTransformation(
        ...     "Surv(age, status) ~ male",
        ...     people,
        ...     pedigree=bc.Pedigree(people, family="family"),
        ...     membership=bc.Genotype("carrier", allele_frequency=0.02),
        ... ).fit()
        >>> family = {
        ...     "id": ["mother", "father", "daughter"],
        ...     "father": [None, None, "father"],
        ...     "mother": [None, None, "mother"],
        ...     "male": [0, 1, 0],
        ...     "age": [45, None, 30],
        ...     "status": [1, None, 0],
        ...     "carrier": [1, None, None],
        ... }
        >>> fit.predict_relative("daughter", family, times=[50, 70])["landmark"].tolist()
        [30.0, 30.0]
        """
        everyone = self._new_families(new_data)
        people = everyone.find(id, family)
        ages = everyone.present_ages(people)
        query = read_query(pd.DataFrame(index=people), times, ages, horizon, self._encoding.default_times())
        families = everyone.of_families(people, self._as_recorded)
        return families.risk_table(self._risks, self._family_draws(), people, query, level)

    def _require_kinship(self, question: str) -> None:
        if not self._encoding.hierarchy.has_kinship or not self._roots(self._draws.point()):
            raise DataError(f"{question} needs (1 | kinship(id)) in the formula, and a result with random effects.")

    @public_call
    def heritability(self, level: float = 0.95) -> pd.DataFrame:
        """Return the share of the variance of H(T), given the covariates and the subgroup, that follows kinship.

        That variance is the sum of the effects' and the error's, which is pi^2 / 6 for extreme-value errors, pi^2 / 3
        for logistic ones and 1 for normal ones. So it is on the model's own scale, and differs between laws.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            The ``heritability``, and the share that is ``shared`` by a family if the formula has that effect. They are
            those of the first cause, under the first subgroup's law.

        Examples
        --------
        >>> import bayesclust as bc
        >>> people = bc.simulate.families(300, found_by="population", family_sd=0, kinship_sd=1, seed=1).data
        >>> tree = bc.Pedigree(people, family="family")
        >>> fit = bc.MixtureTransformation("Surv(age, status) ~ male + (1 | kinship(id))", people, pedigree=tree).fit()
        >>> fit.heritability()["term"].tolist()
        ['heritability']
        """
        self._require_kinship("heritability()")
        return heritability.heritability_table(self._encoding, self._summary(), proportion("level", level))

    @public_call
    def twin_concordance(self, new_data: Frame, *, times: Numbers | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return the chance that one twin has had the event by each age, given that the other has.

        Parameters
        ----------
        new_data
            Covariates, which both twins have. There is a row for each subgroup, which both are in.
        times
            By default eight that span the event times.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            For ``twins`` who are "identical" or "fraternal", as siblings are. That of "unrelated" people is the plain
            risk. With ``causes=``, each cause has its own rows.

        Examples
        --------
        >>> import bayesclust as bc
        >>> people = bc.simulate.families(300, found_by="population", family_sd=0, kinship_sd=1, seed=1).data
        >>> tree = bc.Pedigree(people, family="family")
        >>> fit = bc.MixtureTransformation("Surv(age, status) ~ male + (1 | kinship(id))", people, pedigree=tree).fit()
        >>> fit.twin_concordance({"male": 0}, times=[70])["twins"].tolist()
        ['unrelated', 'identical', 'fraternal']
        """
        self._require_kinship("twin_concordance()")
        encoding = self._encoding
        frame = as_frame(new_data, "new_data")
        people = read_people(encoding, frame, in_groups=False)
        cases = prediction.in_subgroups(
            encoding, people, frame.index[people.last_rows], encoding.specification.subgroups
        )
        ends = encoding.default_times() if times is None else numbers("times", times, 0.0)
        return heritability.concordance_table(self._risks, self._family_draws(), cases, ends, level)

    @public_call
    def quantile(
        self,
        new_data: Frame | None = None,
        probabilities: Numbers = 0.5,
        *,
        subgroup: Label | None = None,
        cause: Label | None = None,
        landmark: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the ages by which given shares have had their onset.

        Parameters
        ----------
        new_data, subgroup, cause, level
            As in `predict`.
        probabilities
            The shares; 0.5 gives the median.
        landmark
            The shares are of those who are free of any event at this time. Give it when people enter late.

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
        grid = self._study_grid(QUANTILE_TIMES)
        cases = prediction.read_cases(self._risks, self._new_rows(new_data), subgroup, in_groups=True)
        start = self._read_landmark(landmark, None)
        if start is None:
            query = Query.of_all(len(cases), grid)
        else:
            grid = np.union1d(start, grid[grid > start])
            query = Query.of_all(len(cases), grid, np.full(len(cases), start))
        risk = prediction.risk_table(self._risks, cases, query, "risk", cause, level, is_whole_curve=True)
        prediction.warn_if_cut_short(self._encoding, cases, query, risk, shares.max())
        return prediction.quantile_table(risk, grid, shares, level)

    @abstractmethod
    def _residuals(self, kind: str) -> pd.DataFrame:
        """Return the table of `residuals`."""

    @public_call
    def residuals(self, kind: str = "martingale") -> pd.DataFrame:
        """Return each row's residual, for each cause.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox-snell", "schoenfeld"}
            The event less the fitted cumulative hazard; that made more symmetric; the cumulative hazard itself, which
            is a censored unit exponential if the model holds; or, in Cox's model, each event's covariates less their
            mean among those at risk. An uncertain subgroup is averaged over, given the person's outcome; and so is a
            posterior's random effect, given the cluster's. Schoenfeld's are for fits.

        Returns
        -------
        pandas.DataFrame
            With the data's index, the row's ``time`` and its ``residual``, which no weight multiplies. Schoenfeld's
            have a row for each event and ``term``, and the others have ``event``. Rows that only continue another
            are joined, under the index of the last.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.residuals()["residual"].head(3).round(2).tolist()
        [0.35, -1.59, -0.91]
        """
        return self._residuals(one_of("kind", kind, residuals.KINDS))

    def _baseline_panels(self, level: float) -> tuple[list["CurvePanel"], str]:
        from bayesclust.plots.curves import CurvePanel

        encoding = self._encoding
        check_limit("strata in a plot", len(encoding.strata), "Plot the rows of baseline() that you want.")
        table = self.baseline(level=level)
        labels = ["" if label is None else f"stratum {label}" for label in encoding.strata.labels]
        panels = []
        for cause, rows in zip(encoding.causes or [""], np.arange(len(table)).reshape(len(encoding.cause_keys), -1)):
            curves = [table.iloc[own] for own in np.split(rows, len(labels))]
            followed = {label: curve.dropna(subset="estimate") for label, curve in zip(labels, curves)}
            panels.append(CurvePanel(str(cause), followed))
        return panels, "transformation H"

    def _risk_panels(
        self, frame: pd.DataFrame | None, times: Array | None, landmark: float | None, level: float
    ) -> list["CurvePanel"] | None:
        grid = np.union1d(0.0, self._study_grid(CURVE_TIMES)) if times is None else times
        rows = None if frame is None else self._new_rows(frame)
        return risk_plot.risk_panels(self._risks, rows, grid, landmark, level)
