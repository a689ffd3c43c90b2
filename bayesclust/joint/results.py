"""The results of `JointModel`: what any of them answers, and what a fit and a posterior each add."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, suggests_keywords
from bayesclust._problems import DataError
from bayesclust._types import Frame, Numbers
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.frames import as_frame
from bayesclust.data.outcome import TIE_TOLERANCE
from bayesclust.data.queries import Query, warn_before_landmark
from bayesclust.joint import estimates, estimation, fitted, separated
from bayesclust.joint.accuracy import accuracy_table
from bayesclust.joint.baseline import (
    Baseline,
    SplineBaseline,
    StepBaseline,
    blank_eventless_windows,
    warn_of_eventless_windows,
    warn_past_strata,
)
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.marker_coding import visit_times
from bayesclust.joint.new_subjects import NewSubjects, Request, read_new_subjects
from bayesclust.joint.prediction import Predictor
from bayesclust.joint.sd_intervals import unidentified_associations
from bayesclust.results import hypotheses
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.model_result import ModelResult
from bayesclust.results.posterior import Posterior
from bayesclust.results.prediction import table_by_row
from bayesclust.results.quantity import Draws, Quantity, stack, visible
from frequentist.arrays import Array, Span

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.bayes.counterpart import Counterpart

# A prediction from a posterior uses at most this many draws, since each needs a quadrature for every subject.
JOINT_PREDICTION_DRAWS = 500
# The points along each curve of `plot_prediction`.
MARKER_CURVE_POINTS = 40
SURVIVAL_CURVE_POINTS = 120


def _has_no_hazard(prediction: pd.DataFrame, kind: str) -> Array:
    """Mark the rows of a table of "risk" or "survival" in which time passes, and yet no risk accrues."""
    at_landmark = 0.0 if kind == "risk" else 1.0
    is_later = prediction["time"].to_numpy() > prediction["landmark"].to_numpy() * (1 + TIE_TOLERANCE)
    return is_later & (prediction["estimate"].to_numpy() == at_landmark)


class JointResult(ModelResult[JointEncoding]):
    """A fit or a posterior of `JointModel`: its coefficients, baseline hazard, random effects and predictions.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> model.fit().summary()["part"].unique().tolist()
    ['longitudinal', 'survival', 'association', 'variance']
    """

    @property
    @abstractmethod
    def _baseline(self) -> Baseline:
        """The baseline hazard, in the form that this kind of result has it."""

    @property
    @abstractmethod
    def _has_effects(self) -> bool:
        """Whether the subjects have random effects."""

    @abstractmethod
    def _likelihood_ratio(self) -> hypotheses.TestCells:
        """Test the association against a fit that has none."""

    def _effect_axis(self) -> str:
        return "estimate"

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        parts = [
            estimates.marker_coefficients(self._encoding, self._draws),
            estimates.hazard_coefficients(self._encoding, self._draws),
        ]
        if self._has_effects:
            associations = estimates.associations(self._encoding, self._draws)
            unidentified = unidentified_associations(self._encoding, self._state.facts)
            parts.append(associations.without_errors(associations.keys["term"].isin(unidentified).to_numpy()))
        return self._without_errors_where_separated(stack(parts))

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        parts = []
        if self._has_effects:
            parts.append(estimates.effect_variances(self._encoding, self._draws))
        if self._encoding.cohort.marker.family.has_dispersion:
            parts.append(estimates.residual_variance(self._encoding, self._draws))
        return parts

    def _predictor(self, draws: Draws) -> Predictor:
        return Predictor(self._encoding, self._baseline, draws)

    @suggests_keywords
    def baseline(self, times: Numbers | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the cumulative baseline hazard, with covariates, centred smooths and random effects at zero.

        Parameters
        ----------
        times
            By default the event times, or 200 of them, within each stratum's follow-up.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With a column ``stratum`` if the model has strata. Before a stratum's first event, a fit has no interval.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit().baseline([5, 10])["estimate"].round(3).tolist()
        [0.008, 0.036]
        """
        if times is None:
            table = self._baseline_table(self._baseline.cumulative_at_events(self._draws), level)
            blank_eventless_windows(table, table["estimate"].to_numpy() == 0)
            return table
        times = numbers("times", times, 0.0)
        strata = np.arange(len(self._encoding.hazard.strata))
        warn_past_strata(self._encoding, np.tile(times, (len(strata), 1)), strata)
        table = self._baseline_table(self._baseline.cumulative(self._draws, times, at_zero=True), level)
        is_eventless = ((table["estimate"] == 0) & (table["time"] > 0)).to_numpy()
        blank_eventless_windows(table, is_eventless)
        warn_of_eventless_windows(table["time"].to_numpy()[is_eventless], "time 0")
        return table

    @property
    def _is_separated(self) -> bool:
        return bool(self._state.facts.get("separated"))

    def _baseline_table(self, cumulative: Quantity, level: float) -> pd.DataFrame:
        if self._is_separated:
            cumulative = separated.baseline_without_false_errors(self._encoding, cumulative)
        return visible(cumulative.table(level)).copy()

    def plot_baseline(self, *, level: float = 0.95) -> "Figure":
        """Plot the cumulative baseline hazard of each stratum.

        Parameters
        ----------
        level
            The bands' pointwise coverage.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> figure = model.fit().plot_baseline()
        """
        from bayesclust.plots.curves import plot_curves

        table = self.baseline(level=level)
        if "stratum" in table:
            curves = [(f"stratum {label}", rows) for label, rows in table.groupby("stratum", sort=False)]
        else:
            curves = [("", table)]
        steps = self._state.kind != "posterior"
        return plot_curves(curves, self._label, self._encoding.time_name, "cumulative baseline hazard", steps)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return each subject's predicted random effects, given their visits and survival.

        Parameters
        ----------
        level
            Coverage of the normal interval about the conditional mean.

        Returns
        -------
        pandas.DataFrame
            Indexed by id, with a row for each random term. For a fit, ``se`` takes the parameters as known.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit().random_effects().loc[[1, 2], "estimate"].round(1).tolist()
        [2.1, -0.3]
        """
        if not self._has_effects:
            raise DataError("This posterior has no random effect.")
        return fitted.random_effects(self._predictor(self._draws.point()), level)

    def plot_random_effects(self, *, level: float = 0.95) -> "Figure":
        """Plot `random_effects` in order of size, with their intervals: a caterpillar plot for each term.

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
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> figure = model.fit().plot_random_effects()
        """
        from bayesclust.plots.effects import plot_caterpillar

        return plot_caterpillar(self.random_effects(level), self._label, "subject")

    def residuals(self, kind: str = "pearson") -> pd.Series:
        """Return residuals, given each subject's predicted effects.

        Parameters
        ----------
        kind : {"pearson", "response", "martingale"}
            The first two are by visit, with the visits' index and order. The last is by subject, indexed by id.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit().residuals("response").loc[[1, 2]].round(1).tolist()
        [0.4, -0.2]
        """
        one_of("kind", kind, ["pearson", "response", "martingale"])
        predictor = self._predictor(self._draws.point())
        if kind == "martingale":
            return fitted.martingale_residuals(predictor)
        return fitted.visit_residuals(predictor, kind)

    @suggests_keywords
    def test(
        self,
        term: str | Sequence[str] = "association",
        *,
        part: str | None = None,
        null: str = "zero",
        method: str = "wald",
    ) -> pd.DataFrame:
        """Test that there is no association, or that a term has no effect.

        Parameters
        ----------
        term
            "association" for all the association parameters together; or a term's name, or several to test together.
        part : {None, "longitudinal", "survival", "association"}
            Where the term is. By default there is a test for each part that has it.
        null : {"zero"}
            The hypothesis.
        method : {"wald", "lr"}
            The likelihood ratio tests the association of a ``method="em"`` fit. Prefer it when the association is
            weakly identified.

        Returns
        -------
        pandas.DataFrame
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit(method="em").test(method="lr")["statistic"].round().tolist()
        [207.0]
        """
        one_of("null", null, ["zero"])
        is_association = isinstance(term, str) and term == "association"
        if is_association:
            one_of("With no term, part", part, [None, "association"])
            part = "association"
            by_name = {"association": self._coefficients()}
        else:
            by_name = self._terms(term)
        coefficients = stack(list(by_name.values()))
        parts = list(dict.fromkeys(coefficients.keys["part"]))
        if is_association and "association" not in parts:
            raise DataError("The model has no association to test.")
        one_of("part", part, [None, *parts])

        if one_of("method", method, ["wald", "lr"]) == "lr":
            if not is_association or self.method != "em":
                raise DataError("The likelihood-ratio test is for the association of a method='em' fit.")
            return hypotheses.test_table([({"part": part, "term": term}, self._likelihood_ratio())], null)

        def wald_test(own: str) -> tuple[dict[str, str], hypotheses.TestCells]:
            names = [name for name, quantity in by_name.items() if (quantity.keys["part"] == own).any()]
            tested = coefficients.select(coefficients.keys["part"] == own)
            return {"part": own, "term": ", ".join(names)}, hypotheses.wald(tested)

        return hypotheses.test_table([wald_test(own) for own in parts if part in (None, own)], null)

    @suggests_keywords
    def predict(
        self,
        new_data: Frame,
        *,
        visits: Frame | None = None,
        times: Numbers | None = None,
        kind: str = "risk",
        landmark: Numbers | None = None,
        horizon: Numbers | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict for subjects who are alive at a landmark, given their visits up to it.

        Parameters
        ----------
        new_data
            A row for each subject, with their id and covariates. For covariates that change, give rows with the
            start column too; the last values are carried forward. Rows that start after the landmark are taken as
            planned, with a warning.
        visits
            Their visits. Those after the landmark, or of other ids, are not used.
        times
            By default eight that span the event times.
        kind : {"risk", "survival", "outcome"}
            The chance of an event by each time, or of none; or the expected outcome (for each trial, if binomial).
        landmark
            A number, one for each row, or a column's name. By default each subject's last visit, or 0.
        horizon
            In place of `times`, lengths of time after the landmark.
        level
            The intervals' coverage. They show the uncertainty of the parameters, with the subject's effects
            averaged over.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index and order, and a column ``landmark``. Where the data have no event between the
            landmark and a time, a fit's risk is 0 and has no interval, with a warning.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> risk = model.fit().predict(patients.query("id == 2"), visits=visits, landmark=5, horizon=[2, 5])
        >>> risk["estimate"].round(2).tolist()
        [0.13, 0.42]
        """
        one_of("kind", kind, ["risk", "survival", "outcome"])
        frame = as_frame(new_data, "new_data")
        request = Request(self._default_times(), times, landmark, horizon)
        new = read_new_subjects(self._encoding, frame, visits, request, for_marker=kind == "outcome")
        if kind != "outcome":
            warn_before_landmark(new.query)
        table = self._prediction_table(new, frame.index[new.last_rows], kind, level)
        if kind != "outcome":
            is_eventless = _has_no_hazard(table, kind)
            blank_eventless_windows(table, is_eventless)
            warn_of_eventless_windows(table["time"].to_numpy()[is_eventless], "the landmark")
        return table

    def _prediction_table(self, new: NewSubjects, index: pd.Index, kind: str, level: float) -> pd.DataFrame:
        """Predict for a block of subjects at a time."""
        predictor = self._predictor(self._draws.thinned(JOINT_PREDICTION_DRAWS))
        subjects = np.arange(new.cohort.n_subjects)
        n_times = new.query.times.shape[1]

        def compute(block: Span) -> Array:
            if new.carried is not None:
                values = predictor.marker_mean(new, new.carried, subjects[block])
            else:
                risk = predictor.risk(new, subjects[block])
                values = 1 - risk if kind == "survival" else risk
            if self._is_separated:
                values[1:, separated.unbounded_predictions(predictor, new, subjects[block])] = np.nan
            return values

        return table_by_row(
            predictor.draws,
            compute,
            pd.DataFrame(index=range(len(subjects))),
            new.query,
            index,
            cost=predictor.cost(new.cohort, n_times) / (n_times + 1),
            scale=self._encoding.marker.family.interval_scale if kind == "outcome" else "probability",
            level=level,
        )

    @suggests_keywords
    def plot_prediction(
        self,
        new_data: Frame,
        *,
        visits: Frame | None = None,
        landmark: Numbers | None = None,
        until: float | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """Plot one subject's visits and expected outcome, above their survival past the landmark.

        Parameters
        ----------
        new_data, visits, landmark, level
            As in `predict`, for one subject.
        until
            The last time shown; by default the last event time.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> figure = model.fit().plot_prediction(patients.query("id == 2"), visits=visits, landmark=5)
        """
        from bayesclust.plots.curves import plot_forecast

        encoding = self._encoding
        frame = as_frame(new_data, "new_data")
        if encoding.formulas.visit_time is None:
            raise DataError("plot_prediction places the visits in time, and so needs a model with visit_time=.")
        new = read_new_subjects(encoding, frame, visits, Request(self._default_times(), landmark=landmark))
        if new.cohort.n_subjects != 1:
            raise DataError(f"plot_prediction shows one subject, and new_data has {new.cohort.n_subjects}.")
        start = float(new.query.with_landmark()[0, 0])
        end = max(encoding.risk_sets.times.max(), start) if until is None else number("until", until, start)

        marker_times = np.linspace(0, end, MARKER_CURVE_POINTS)
        expected = self.predict(frame, visits=visits, times=marker_times, kind="outcome", landmark=start, level=level)
        # A curve's first points come before the next event as a rule, so its band starts there without a warning.
        survival_times = np.linspace(start, end, SURVIVAL_CURVE_POINTS)
        along_curve = replace(new, query=Query.of_all(1, survival_times, np.array([start])))
        survival = self._prediction_table(along_curve, pd.RangeIndex(1), "survival", level)
        blank_eventless_windows(survival, _has_no_hazard(survival, "survival"))
        marker = new.cohort.marker
        seen_times = visit_times(encoding.formulas, new.history)
        seen_values = encoding.marker.to_user(marker.values / marker.trials)
        axis_names = (encoding.time_name, encoding.formulas.marker_name)
        return plot_forecast((seen_times, seen_values), expected, survival, self._label, axis_names)

    @suggests_keywords
    def accuracy(
        self, new_data: Frame, *, visits: Frame, landmark: Numbers, horizon: float, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Return the time-dependent AUC and Brier score of the predicted risks, weighted for censoring.

        Use subjects that the model was not fitted to. Censoring is taken to be independent of their risk.

        Parameters
        ----------
        new_data, visits
            Held-out subjects with their outcomes, and their visits.
        landmark
            One or more times. Each scores the subjects still at risk then, on their visits up to then.
        horizon
            The length of the window after the landmark.
        level, seed
            Coverage, and the seed, of percentile intervals from 200 resamples of these subjects.

        Returns
        -------
        pandas.DataFrame
            A row for each landmark and ``term``, "auc" or "brier", with the counts ``at_risk`` and ``events``.
            ``n_failed`` counts the resamples that gave no value, for want of a case or of a control.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> fit = bc.JointModel("log_bili ~ time + (1 | id)", visits.query("id % 2 == 0"), "Surv(time, status) ~ age",
        ...                     patients.query("id % 2 == 0"), visit_time="time", family="normal").fit()
        >>> scores = fit.accuracy(patients.query("id % 2 == 1"), visits=visits, landmark=2, horizon=3)
        >>> scores.set_index("term")["estimate"].round(2).to_dict()
        {'auc': 0.91, 'brier': 0.1}
        """
        predictor = self._predictor(self._draws.point())
        frame = as_frame(new_data, "new_data")
        return accuracy_table(predictor, frame, visits, landmarks=landmark, horizon=horizon, level=level, seed=seed)


class JointFit(JointResult, Fit[JointEncoding]):
    """A fit of `JointModel`, made by its ``fit``. Its cumulative baseline hazard is a step function.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> fit = model.fit()
    >>> fit.method, fit.converged
    ('mple', True)
    """

    @cached_property
    def _baseline(self) -> Baseline:
        return StepBaseline(self._encoding, self._state.extras["knots"], self._state.extras["levels"])

    @property
    def _has_effects(self) -> bool:
        return True

    def _estimand(self) -> str:
        return "conditional"

    def _run_facts(self) -> dict[str, str]:
        errors = f"Louis's information, {self._state.facts['nodes']} quadrature nodes a random term"
        return self._convergence_facts() | self._error_facts(errors)

    def _likelihood_ratio(self) -> hypotheses.TestCells:
        null = estimation.null_log_likelihood(self._encoding, self._state)
        df = self._encoding.cohort.association.n_associated
        return hypotheses.likelihood_ratio(self._state.facts["log_likelihood"], null, df)

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        try:
            return Replicate(estimation.refit_resample(self._encoding, self._state, rng))
        except estimation.FailedRefitError as failure:
            return self._failed_replicate(str(failure))


class JointPosterior(JointResult, Posterior[JointEncoding]):
    """A posterior of `JointModel`, made by its ``sample``. Its baseline hazard is smooth.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> model.sample(seed=1).method
    'posterior (normal)'
    """

    @classmethod
    def _counterpart_for(cls, encoding: JointEncoding, assumptions: Assumptions) -> "Counterpart":
        from bayesclust.joint.grid_counterpart import JointGridCounterpart, suits_grid
        from bayesclust.joint.sampled_counterpart import SampledCounterpart

        if suits_grid(encoding.cohort, assumptions):
            return JointGridCounterpart(encoding, assumptions)
        return SampledCounterpart(encoding, assumptions)

    @cached_property
    def _baseline(self) -> Baseline:
        return SplineBaseline(self._encoding, self._state.extras["knots"])

    @property
    def _has_effects(self) -> bool:
        return self._effect_law is not None

    def _likelihood_ratio(self) -> hypotheses.TestCells:
        raise DataError("A posterior has no likelihood-ratio test.")

    def _effect_sd(self) -> Array:
        return estimates.effect_sds(self._encoding, self._draws)[:, 0]

    def _also_monitored(self) -> list[Quantity]:
        hazard = self._baseline.cumulative(self._draws, self._default_times()[::3], at_zero=False)
        keys = hazard.keys[["time"]].assign(term="average_cumulative_hazard")
        if "stratum" in hazard.keys:
            keys["term"] += "_" + hazard.keys["stratum"].astype(str)
        monitored = [hazard.derived(keys, hazard.values)]
        if self._has_effects and self._encoding.cohort.association.n_associated:
            monitored.append(estimates.associations_per_sd(self._encoding, self._draws))
        return monitored

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        return self._predictor(draws).replicate_risk(rows, grid, rng)
