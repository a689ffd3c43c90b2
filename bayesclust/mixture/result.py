"""The questions that any result of the mixture transformation model answers."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, proportion, suggests_keywords
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.frames import as_frame
from bayesclust.data.queries import Query, read_query
from bayesclust.mixture import contrasts, prediction, ratios, risk_plot, time_shift
from bayesclust.mixture.curves import FamilyEffect, SubgroupCurves
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.mixture.separation import is_boundless
from bayesclust.mixture.step_baseline import StepBaseline
from bayesclust.results import hypotheses
from bayesclust.results.areas import Grids
from bayesclust.results.files import About
from bayesclust.results.levels import Counted
from bayesclust.results.quantity import Draws, Quantity, crossed, stack, visible
from bayesclust.results.ratios import RatioRule
from bayesclust.results.risk_curves import RiskCurves, RiskRequest
from bayesclust.results.risk_result import RiskResult
from bayesclust.results.state import baseline_knots
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import subjects_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes


# A curve is shown at no more than this many event times, and a quantile is sought among no more than this many.
CURVE_TIMES = 256
QUANTILE_TIMES = 2000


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
        """Return (draws, rows, times) of H at average covariates, for `times` (rows, times) and each row's `baseline`.

        It is minus infinity where no event has yet happened.
        """

    @property
    def _steps(self) -> StepBaseline | None:
        """Where a fit's H jumps."""
        return None

    @abstractmethod
    def _family_effect(self, draws: Draws) -> FamilyEffect:
        """Return the effect that predictions are averaged over."""

    @abstractmethod
    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestCells:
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
        return ratios.ratio_rules(self._encoding)

    def _about(self) -> About:
        about = super()._about()
        varying = about.designs["varying"] | {"reference subgroup": self._encoding.specification.subgroups[0]}
        return replace(about, designs=about.designs | {"varying": varying})

    def _counted(self, design: str) -> Counted:
        outcome = self._encoding.outcome
        no_cells = pd.DataFrame(index=range(len(outcome)))
        return Counted(subjects_of(outcome), outcome.cause, self._encoding.cause_keys, no_cells)

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        values = self._draws["coefficients"] @ self._encoding.transform.T
        coefficients = self._draws.quantity(contrasts.coefficient_keys(self._encoding), values)
        return self._without_errors_where_separated(coefficients)

    @property
    def _is_separated(self) -> bool:
        return bool(self._state.facts.get("separated"))

    def _baseline(self, times: Array) -> Quantity:
        encoding = self._encoding
        by_cause = np.split(self._draws["coefficients"], encoding.sample.n_causes, axis=1)
        shift = np.column_stack([own @ encoding.level_shift for own in by_cause]) - encoding.offset_centre
        levels = self._every_level(times) + shift.repeat(len(encoding.strata), axis=1)[:, :, None]
        baseline = self._draws.quantity(crossed(encoding.baseline_keys(), "time", times), levels)
        return baseline.without_errors(is_boundless(baseline.values, baseline.kind)) if self._is_separated else baseline

    def _every_level(self, times: Array) -> Array:
        """Return (draws, baselines, times) of H at average covariates."""
        n_baselines = self._encoding.sample.n_baselines
        return self._levels(self._draws, np.tile(times, (n_baselines, 1)), np.arange(n_baselines))

    def _joint_curves(self) -> SubgroupCurves:
        """Return curves whose draws hold for any number of times together."""
        return self._curves_of(self._prediction_draws)

    def _curves_of(self, draws: Draws) -> SubgroupCurves:
        effect = self._family_effect(draws)
        return SubgroupCurves(
            self._encoding.sample,
            self._encoding.strata.labels,
            draws,
            self._levels,
            effect,
            self._steps,
            self._is_separated and len(draws) > 1,
        )

    def _subgroup_curves(self) -> SubgroupCurves:
        """Return curves whose draws hold at least for each time together with its row's first."""
        return self._joint_curves()

    def _risk_covariates(self) -> list[str]:
        return self._encoding.covariates + self._encoding.specification.membership_columns

    def _as_setting(self, frame: pd.DataFrame) -> pd.DataFrame:
        return prediction.with_named_subgroups(self._encoding, frame)

    def _risk_curves(self, frame: pd.DataFrame, request: RiskRequest) -> RiskCurves:
        return prediction.risk_curves(self._encoding, self._curves_of, self._point_draws, frame, request)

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
        return times[baseline_knots(len(times), most)]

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
        [47.0]
        """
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
        return time_shift.shift_table(onsets, self._every_level(onsets.grid)[:, 0], amounts, level)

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
            first event. Each ``cause`` and ``stratum`` has its own.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran()).fit()
        >>> fit.baseline([30, 90])["estimate"].round(2).tolist()
        [-1.05, -0.28]
        """
        grid = self._time_grid(CURVE_TIMES) if times is None else numbers("times", times, 0.0)
        if times is not None:
            labels = self._encoding.strata.labels
            in_each_stratum = (np.tile(grid, (len(labels), 1)), np.arange(len(labels)))
            prediction.warn_past_strata(self._encoding.sample, labels, *in_each_stratum)
            if self._steps is not None:
                self._steps.warn_inside_intervals(*in_each_stratum)
        return visible(self._baseline(grid).table(level))

    @suggests_keywords
    def test(self, term: str | Sequence[str], *, null: str = "zero", method: str | None = None) -> pd.DataFrame:
        """Test that effects are zero, or the same in every subgroup.

        Parameters
        ----------
        term
            A term's name, or several to test together. "Intercept" is the subgroups' difference.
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
        terms = self._terms(term)
        chosen = contrasts.positions(self._encoding, stack(list(terms.values())).keys)
        one_of("null", null, ["zero", "equal"])
        one_of("method", method, [None, "wald", "lr"])
        tests = []
        for cause in self._encoding.cause_keys:
            own = chosen[[self._encoding.coefficients[number].cause == cause for number in chosen]]
            cells = self._test(own, term, null, method or self._default_test(own))
            tests.append(({"cause": cause, "term": ", ".join(terms)}, cells))
        return hypotheses.test_table(tests, null)

    def _test(self, chosen: Array, term: str | Sequence[str], null: str, method: str) -> hypotheses.TestCells:
        """Test the coefficients numbered `chosen`."""
        if null == "equal":
            contrast_matrix = contrasts.equal_in_subgroups(self._encoding, chosen, term)
        else:
            contrast_matrix = contrasts.all_zero(self._encoding, chosen)
        tested = self._coefficients().select(chosen)
        if method == "wald":
            no_keys = pd.DataFrame(index=range(len(contrast_matrix)))
            return hypotheses.wald(tested.derived(no_keys, tested.values @ contrast_matrix[:, chosen].T))
        cells = self._likelihood_ratio(contrast_matrix)
        if self._is_separated and tested.lacks_errors().any():
            cells["p_value"] = np.nan
        return cells

    @suggests_keywords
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
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the risk by each age, or each row's subgroup given its outcome.

        With ``causes=``, the risk is each cause's cumulative incidence, and survival is freedom from all of them.
        Without, it is the penetrance only if there is no competing event, such as death.

        Parameters
        ----------
        new_data
            Covariates; by default the model's own rows, joined where one only continues another. With the
            membership columns the risk is the mixture's, and without them there is a row for each subgroup.
        times
            By default eight that span the event times.
        kind : {"risk", "survival", "membership"}
            "membership" needs the outcome and membership columns too, and takes no times.
        subgroup, cause
            Predict for this subgroup alone, or the risk of this cause alone.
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
        if one_of("kind", kind, ["risk", "survival", "membership"]) != "risk" and cause is not None:
            raise DataError(f"cause= goes with kind='risk'. kind={kind!r} rests on all the causes together.")
        if kind != "membership":
            cases = prediction.read_cases(encoding, frame, subgroup)
            if kind == "risk":
                cases = cases.for_causes(encoding, cause)
            query = read_query(frame, times, landmark, horizon, self._encoding.default_times())
            return prediction.risk_table(self._subgroup_curves(), cases, query.take(cases.source_row), kind, level)

        if any(option is not None for option in (times, landmark, horizon)):
            raise DataError(
                "kind='membership' conditions on each row's own outcome, and takes no times, landmark or horizon."
            )
        if new_data is None:
            frame = encoding.specification.table.frame()
        has_several_rows = prediction.has_histories(encoding, frame)
        curves = self._joint_curves() if has_several_rows else self._subgroup_curves()
        table = prediction.membership_table(encoding, curves, frame, level, self._as_recorded)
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
        cause: Label | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the ages by which given shares have had their onset.

        Parameters
        ----------
        new_data, subgroup, cause, level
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
        encoding = self._encoding
        frame = encoding.table.frame() if new_data is None else as_frame(new_data, "new_data")
        cases = prediction.read_cases(encoding, frame, subgroup).for_causes(encoding, cause)
        query = Query.of_all(len(cases.source_row), grid)
        risk = prediction.risk_table(self._subgroup_curves(), cases, query, "risk", level, warn_of_gaps=False)
        return prediction.quantile_table(risk, grid, shares, level)

    def plot_baseline(self, *, level: float = 0.95, ax: "GivenAxes" = None) -> "Figure":
        """Plot H against time, with pointwise intervals.

        Parameters
        ----------
        level
            The intervals' coverage.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_baseline()
        """
        from bayesclust.plots.curves import CurvePanel, plot_curves

        encoding = self._encoding
        table = self.baseline(level=level)
        labels = ["" if label is None else f"stratum {label}" for label in encoding.strata.labels]
        ends = prediction.last_times(encoding.sample)
        panels = []
        for cause, rows in zip(encoding.causes or [""], np.arange(len(table)).reshape(len(encoding.cause_keys), -1)):
            curves = [table.iloc[own] for own in np.split(rows, len(labels))]
            followed = {label: curve[curve["time"] <= end] for label, curve, end in zip(labels, curves, ends)}
            panels.append(CurvePanel(str(cause), followed))
        return plot_curves(
            panels, encoding.time_name, "transformation H", self._curve_form, level, is_risk=False, ax=ax
        )

    @suggests_keywords
    def plot_risk(self, new_data: Frame | None = None, *, level: float = 0.95, ax: "GivenAxes" = None) -> "Figure":
        """Plot the risk by age in each subgroup, as `predict` gives it, over the numbers at risk.

        Those count the rows that are like each curve's in the factors that differ between the curves.

        Parameters
        ----------
        new_data
            A few rows of covariates, each of which gets curves; by default one row of average covariates.
        level
            The intervals' coverage.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_risk({"karno": [40, 80]})
        """
        from bayesclust.plots.curves import plot_curves

        encoding = self._encoding
        grid = np.union1d(0.0, self._time_grid(CURVE_TIMES))
        panels = risk_plot.risk_panels(encoding, self._subgroup_curves(), new_data, grid, level)
        name = "cumulative incidence" if encoding.causes else "risk"
        return plot_curves(panels, encoding.time_name, name, self._curve_form, level, is_risk=True, ax=ax)
