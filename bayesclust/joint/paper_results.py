"""The results of the paper's joint model: what they share, and what a fit and a posterior each add."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import number, one_of, suggests_keywords
from bayesclust._problems import DataError
from bayesclust._types import Frame, Numbers
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.frames import as_frame
from bayesclust.data.outcome import TIE_TOLERANCE
from bayesclust.data.queries import Query, warn_before_landmark
from bayesclust.joint import estimates, estimation, fitted, separated
from bayesclust.joint.accuracy import accuracy_table
from bayesclust.joint.baseline import Baseline, SplineBaseline
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.marker_coding import visit_times
from bayesclust.joint.new_subjects import NewSubjects, Request, read_new_subjects
from bayesclust.joint.paper_baseline import TimeNodes, step_baseline
from bayesclust.joint.prediction import Predictor
from bayesclust.joint.results import JointResult
from bayesclust.joint.sd_intervals import unidentified_associations
from bayesclust.joint.unobserved import blank_eventless_windows, warn_of_eventless_windows
from bayesclust.results import hypotheses
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.posterior import Posterior
from bayesclust.results.prediction import table_by_row
from bayesclust.results.quantity import Draws, Quantity, stack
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


class PaperResult(JointResult[JointEncoding]):
    """What a fit and a posterior of the paper's model share."""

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
        return Predictor(self._encoding, self._time_nodes, draws)

    @cached_property
    def _time_nodes(self) -> TimeNodes:
        return TimeNodes(self._encoding, self._baseline)

    def _log_ratio_at_zero(self) -> Array:
        hazard = self._encoding.hazard
        gamma = hazard.gamma_to_user(self._draws["theta"][:, self._encoding.cohort.layout.gamma])
        return (-gamma @ hazard.centre)[:, None]

    def _unbounded_hazards(self, covariates: Array, stratum: Array) -> Array:
        return separated.hazard_is_unbounded(self._encoding, covariates, stratum)[:, None]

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


class JointFit(PaperResult, Fit[JointEncoding]):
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
        return step_baseline(self._encoding, self._state)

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


class JointPosterior(PaperResult, Posterior[JointEncoding]):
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
        return SplineBaseline(len(self._encoding.hazard.strata), self._state.extras["knots"])

    def _effect_sd(self) -> Array:
        return estimates.effect_sds(self._encoding, self._draws)[:, 0]

    def _also_monitored(self) -> list[Quantity]:
        monitored = [self._average_cumulative_hazard()]
        if self._has_effects and self._encoding.cohort.association.n_associated:
            monitored.append(estimates.associations_per_sd(self._encoding, self._draws))
        return monitored

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        return self._predictor(draws).replicate_risk(rows, grid, rng)
