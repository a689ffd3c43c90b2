"""What a result can do if its model predicts risk: contrast two predictions, and check predictions against outcomes."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from bayesclust._options import number, numbers, one_of, proportion, public_call, time_axis
from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.columns import levels_of, tidy_labels
from bayesclust.data.course import Start, read_start
from bayesclust.data.encoding import Encoding
from bayesclust.data.formula.strata import Strata
from bayesclust.data.frames import as_frame, read_table
from bayesclust.data.observed_rows import ObservedRows
from bayesclust.data.overlap import count_fitted_rows
from bayesclust.data.queries import check_prediction_size
from bayesclust.data.transitions import Transitions
from bayesclust.results.model_result import E, ModelResult
from bayesclust.results.panels import OBSERVED_POINTS, Panel, estimator_name
from bayesclust.results.quantity import Draws
from bayesclust.results.risk.accuracy import ACCURACY, CONCORDANCE, SLOPE, accuracy_table, with_comparator
from bayesclust.results.risk.areas import Grids, Sums, area_grids
from bayesclust.results.risk.calibration import calibration_table
from bayesclust.results.risk.contrasts import ContrastDraws, CurvePair, contrast_table
from bayesclust.results.risk.plotted import given_landmark, panels_by, start_with_most_at_risk
from bayesclust.results.risk.prediction import PREDICTION_DRAWS
from bayesclust.results.risk.reference_rows import both_sides, contrast_names, require_used
from bayesclust.results.risk.risk_curves import RiskCurves, RiskRequest, VisitFrames
from bayesclust.results.risk.risk_groups import differing_columns, joined, shared_values
from bayesclust.results.risk.windows import LandmarkWindows, PointRisks, predictions_table, read_windows
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes
    from bayesclust.plots.curves import CurvePanel

# The curve that each kind of contrast is read from.
# For each kind of contrast: the kind of curve, and its name in a table. The last three are areas under their curves.
_CONTRASTS = {
    "risk": ("risk", "risk"),
    "survival": ("survival", "survival"),
    "state": ("state", "occupancy"),
    "count": ("count", "count"),
    "restricted-mean": ("survival", "restricted mean"),
    "time-lost": ("risk", "time lost"),
    "time-in-state": ("state", "time in state"),
}
_VALIDATION_ADVICE = (
    "Use bayesclust.cross_validate(model, ...).{call}(), or give held-out new_data. For the figure on the model's own"
    " rows, pass apparent=True."
)


class RiskResult(ModelResult[E]):
    """A result that predicts risk. Each model gives its curves."""

    @abstractmethod
    def _risk_curves(self, frame: pd.DataFrame, request: RiskRequest) -> RiskCurves:
        """Return the curves of these rows, and warn of whatever would make them mislead."""

    @abstractmethod
    def _risk_covariates(self) -> list[str]:
        """Return the columns that a risk depends on, apart from any visits."""

    @abstractmethod
    def _baseline_panels(self, level: float) -> tuple[list["CurvePanel"], str]:
        """Return the curves of ``baseline``, and the name of their axis."""

    @abstractmethod
    def _risk_panels(
        self, frame: pd.DataFrame | None, times: Array | None, landmark: float | None, level: float
    ) -> list["CurvePanel"] | None:
        """Return the curves that `plot_risk` draws for these rows; None if it has no default for them."""

    def _as_setting(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return one side of a contrast in the columns that the model was given."""
        return frame

    def _warn_of_unused_clusters(self, frame: pd.DataFrame) -> None:
        """Warn if new rows name clusters of the fit, since their risks are not those clusters' own."""
        columns = self._encoding.outcome_columns
        for name in columns.cluster:
            if name not in frame.columns or name in self._risk_covariates() or name == columns.subject:
                continue
            fitted = set(map(str, levels_of(columns.fitted.columns[name])))
            if known := [label for label in tidy_labels(frame[name].dropna().unique()) if str(label) in fitted]:
                warn(
                    DataWarning(
                        f"new_data names the clusters {listing(known)} in {name!r}, but this prediction does not use a"
                        " cluster's own effect: it is the population's. Drop that column. predict() gives a group's own"
                        f" risk if the formula has (1 | {name})."
                    )
                )

    def _has_converged_at(self, times: Array) -> bool:
        """Tell whether the predictions at these times rest on estimates that converged."""
        return self.converged

    def _require_visits(self, visits: VisitFrames) -> None:
        """Raise if new subjects cannot be scored on these visits."""

    @property
    def _prediction_draws(self) -> Draws:
        return self._draws.thinned(PREDICTION_DRAWS)

    @property
    def _point_draws(self) -> Draws:
        """The draws for a point prediction: a fit's estimate, or a thinned posterior."""
        return self._draws.point()

    @property
    def _curve_form(self) -> str:
        """The style in which a curve in time is plotted: "smooth" or "steps"."""
        course = self._encoding.course
        return "smooth" if self._state.kind == "posterior" or (course and course.resets_clock) else "steps"

    def _for_areas(self) -> "RiskResult[E]":
        """Return the result whose curve is integrated: this one, if it predicts at all times."""
        return self

    def _area_grids(self, landmark: float, times: Array) -> Grids:
        """Return the grids for the area under a curve. A fit's curve jumps at the event times."""
        return area_grids(self._encoding.follow_up.event_times, landmark, times, of_steps=self._curve_form == "steps")

    @public_call
    def contrast(
        self,
        new_data: Frame,
        *,
        reference: Frame,
        kind: str = "risk",
        times: Numbers | None = None,
        landmark: float = 0,
        state: Label | None = None,
        entered: float | None = None,
        average: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the difference and the ratio of two predictions: of risk, or of restricted mean time.

        Any random effect is averaged over. A joint model's predictions are those made before any visit.

        Parameters
        ----------
        new_data
            Covariates, with a row for each contrast. In the mixture model, a column ``subgroup`` may name one.
        reference
            The covariates to compare with: one row, or one for each. Columns left out keep `new_data`'s values.
        kind : {"risk", "survival", "restricted-mean", "time-lost", "state", "time-in-state", "count"}
            The risk by each time, or survival; the mean time free of any event, up to each time; or the mean time lost
            to the event, which is the area under its risk. With ``causes=``, each cause has its own risk and time lost.
            The last three are those of `predict`, for follow-up that goes on after an event. Survival and its mean are
            then overall.
        times
            By default those of `predict`.
        landmark
            Condition on no event by this time, and count time from it.
        state, entered
            With ``transitions=``, condition on being in this state at the landmark, as in `predict`.
        average
            Whether to give everyone in the data the values in `new_data`, then those in `reference`, and contrast the
            two mean predictions. Both then hold only the columns to set. This is standardisation, or the g-formula.
            Its intervals are for the population, and so allow for the sampling of the covariates too. With a
            `landmark`, the mean is over those who are at risk then. A covariate that changes during follow-up must be
            set, unless time alone sets it.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index, and four rows at each time. For a risk their ``term`` is "risk", "reference risk",
            "risk difference" and "risk ratio". Fits add the ``p_value`` of the last two. Several contrasts are named in
            a column ``contrast``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> eyes = bc.datasets.retinopathy()
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt + age", eyes, cluster="id").fit()
        >>> found = fit.contrast({"trt": 1}, reference={"trt": 0}, times=[48], average=True)
        >>> found.set_index("term")["estimate"].round(2).to_dict()
        {'risk': 0.29, 'reference risk': 0.53, 'risk difference': -0.24, 'risk ratio': 0.55}
        """
        level = proportion("level", level)
        start = number("landmark", landmark, 0.0)
        defaults = self._encoding.default_times()
        ends = defaults[defaults > start] if times is None else numbers("times", times, 0.0)
        if not len(ends) or ends.min() <= start:
            raise DataError(f"times must come after the landmark, {start:g}.")
        curve, name = _CONTRASTS[one_of("kind", kind, _CONTRASTS)]
        is_area = curve != kind
        request = RiskRequest(curve, start, ends, start=self._read_start(curve, state, entered, start))
        given = as_frame(new_data, "new_data")
        self._warn_of_unused_clusters(given)
        given_reference = as_frame(reference, "reference")
        reference_setting = self._as_setting(given_reference)
        frame, reference_frame = both_sides(self._as_setting(given), reference_setting, self._risk_covariates())
        if isinstance(reference, Mapping):
            require_used("reference", reference_setting, self._risk_covariates())
        result = self._for_areas() if is_area else self
        draws = result._prediction_draws
        check_prediction_size(len(frame) * len(ends))

        def sides(own: pd.DataFrame, other: pd.DataFrame) -> CurvePair:
            curves = (result._risk_curves(own, request), result._risk_curves(other, request))
            at_times = Sums(ends)
            return CurvePair(curves, draws, result._area_grids(start, ends) if is_area else Grids(at_times, at_times))

        if one_of("average", average, [False, True]):
            require_used("With average=True, new_data", frame, self._risk_covariates())
            everyone, population = self._population(start, frame.columns, request.start.state)
            later = defaults[defaults > start]
            typical_time = float(later[len(later) // 2]) if len(later) else start
            averages = []
            for row in range(len(frame)):
                arms = [everyone.assign(**side.iloc[[row]].to_dict("records")[0]) for side in (frame, reference_frame)]
                averages.append(sides(*arms).averaged(population, row, typical_time))
            found: Iterable[ContrastDraws] = averages
        else:
            found = sides(frame, reference_frame).by_row()

        upper_bound = ends - start if is_area else np.full(len(ends), np.inf if kind == "count" else 1.0)
        table = contrast_table(found, draws, name, ends, upper_bound=upper_bound, level=level)
        if table.index.min() < table.index.max():
            # Contrasts are named in the caller's words, such as a subgroup and not its columns of membership.
            stated = given_reference.columns
            names = contrast_names(*both_sides(given, given_reference, stated), stated)
            table.insert(0, "contrast", np.array(names, dtype=object)[table.index])
        table = table.set_axis(frame.index[table.index])
        if start > 0:
            table.insert(list(table).index("estimate"), "landmark", start)
        return table

    def _read_start(self, kind: str, state: Label | None, entered: float | None, landmark: Array | float) -> Start:
        """Check that the model has curves of this `kind`, and read the state that they start from."""
        course = self._encoding.course
        if course is None and kind in ("state", "time-in-state", "count"):
            raise DataError(
                f"kind={kind!r} is for follow-up that goes on after an event: transitions=, or events that recur."
            )
        return read_start(course, state, None if entered is None else number("entered", entered, 0.0), landmark)

    def _time_in_states(self, frame: pd.DataFrame, request: RiskRequest, level: float) -> pd.DataFrame:
        """Tabulate the areas under the curves of occupancy, from the landmark."""
        if request.times.min() <= request.landmark:
            raise DataError(f"times must come after the landmark, {request.landmark:g}.")
        curves = self._risk_curves(frame, request)
        draws = self._prediction_draws
        parts = CurvePair((curves, curves), draws, self._area_grids(request.landmark, request.times)).by_row()
        length = request.times - request.landmark
        table = contrast_table(parts, draws, "area", request.times, upper_bound=length, level=level)
        table = table[table["term"] == "area"].drop(columns=["term", "p_value"], errors="ignore")
        if request.landmark > 0:
            table.insert(list(table).index("estimate"), "landmark", request.landmark)
        return table.set_axis(frame.index[table.index])

    def _population(self, landmark: float, set_for_all: pd.Index, state: int) -> tuple[pd.DataFrame, sparse.csc_array]:
        """Return the population to standardise over: everyone at entry, or those at risk at a later landmark."""
        observed_rows = ObservedRows.read(self._encoding.outcome_columns, self._encoding.own_rows())
        rows = observed_rows.at_risk(landmark).rows if landmark > 0 else observed_rows.first_rows()
        if observed_rows.outcome.state is not None:
            rows = rows[observed_rows.outcome.state[rows] == state]
        if not len(rows):
            raise DataError(
                f"Nobody in the data is at risk at the landmark {landmark:g}, so there is no one to average."
            )
        time_dependent = self._encoding.time_dependent
        given = [*set_for_all, *time_dependent.set_by_time]
        if unknown := [name for name in time_dependent.columns if name not in given]:
            raise DataError(
                f"{listing(unknown)} changes during follow-up, and the data do not say how it would have gone on after"
                " each person's event or censoring, or under another treatment. So there is no average over people."
                " Give it a value in new_data, to hold it there for everyone; or contrast paths, without average=True."
            )
        return self._patterns(observed_rows, rows, given)

    def _patterns(
        self, observed_rows: ObservedRows, rows: Array, given: list[str]
    ) -> tuple[pd.DataFrame, sparse.csc_array]:
        """Return these `rows`' distinct covariates, other than those `given`, and weights (clusters, patterns)."""
        names = [name for name in dict.fromkeys(self._risk_covariates()) if name not in given]
        covariates = observed_rows.frame[names].iloc[rows]
        pattern = covariates.groupby(names, observed=True).ngroup().to_numpy() if names else np.zeros(len(rows), int)
        weights = sparse.csc_array((observed_rows.outcome.weights[rows], (observed_rows.cluster[rows], pattern)))
        return covariates.iloc[np.unique(pattern, return_index=True)[1]], weights

    def plot_baseline(self, *, level: float = 0.95, time_label: str | None = None, ax: "GivenAxes" = None) -> "Figure":
        """Plot ``baseline`` against time, with a curve for each stratum or event type, and pointwise intervals.

        Parameters
        ----------
        level
            The intervals' coverage.
        time_label
            The label of the time axis. By default, the name of the time column.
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
        from bayesclust.plots.curves import plot_curves

        panels, name = self._baseline_panels(level)
        course = self._encoding.course
        is_in_state = course is not None and course.resets_clock
        time_name = time_axis(time_label, "time in the state" if is_in_state else self._encoding.time_name)
        # On a state's clock a fit's predictions are smooth, but its baselines still step.
        form = "steps" if is_in_state and self._state.kind != "posterior" else self._curve_form
        return plot_curves(panels, self._label, time_name, name, form, level, is_risk=False, ax=ax)

    @public_call
    def plot_risk(
        self,
        new_data: Frame | None = None,
        *,
        by: str | None = None,
        times: Numbers | None = None,
        landmark: float | None = None,
        level: float = 0.95,
        time_label: str | None = None,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot the risk at chosen covariates, over the numbers at risk; or check the model against the data.

        Any random effect is averaged over, and a joint model's risks are those before any visit. The check draws the
        average risk of the data's own rows on their nonparametric estimate. That is Kaplan and Meier's; with competing
        risks Aalen and Johansen's, and with intervals Turnbull's.

        Parameters
        ----------
        new_data
            A few rows of covariates. Each gets a curve for each subgroup or event type. The numbers at risk count the
            rows that are like each curve's in the factors that differ between the curves. With neither this nor `by`,
            the mixture model draws average covariates, and the other models draw the check.
        by
            For the check, a column of the model whose levels each get a panel. Studies and event types always do.
        times
            The times to draw. By default the whole curve, or in an odds fit the model's times.
        landmark
            The time from which risks are drawn. By default 0, or after late entry a time when people were at risk.
        level
            The bands' pointwise coverage.
        time_label
            The label of the time axis. By default, the name of the time column.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno + trt", bc.datasets.veteran()).fit()
        >>> curves = fit.plot_risk({"karno": [40, 80], "trt": 0})
        >>> check = fit.plot_risk(by="trt")
        """
        if new_data is not None and by is not None:
            raise DataError("by= splits the data, and new_data= chooses covariates. Give one or the other.")
        frame = None if new_data is None else as_frame(new_data, "new_data")
        grid = None if times is None else np.unique(numbers("times", times, 0.0))
        start = self._read_landmark(landmark, grid)
        time_name = time_axis(time_label, self._encoding.time_name)
        panels = None if by is not None else self._risk_panels(frame, grid, start, level)
        if panels is None:
            return self._plot_over_observed(by, grid, start, level, time_name, ax)
        return self._plot_risk_panels(panels, self._label, grid, level, time_label, ax)

    def _plot_risk_panels(
        self,
        panels: list["CurvePanel"],
        label: str,
        grid: Array | None,
        level: float,
        time_label: str | None,
        ax: "GivenAxes",
    ) -> "Figure":
        from bayesclust.plots.curves import plot_curves

        time_name = time_axis(time_label, self._encoding.time_name)
        form = self._curve_form if grid is None else "points"
        return plot_curves(panels, label, time_name, self._risk_axis, form, level, is_risk=True, ax=ax)

    def _require_transitions(self, call: str) -> Transitions:
        if self._encoding.transitions is None:
            raise DataError(f"{call} needs a model with transitions=.")
        return self._encoding.transitions

    @public_call
    def plot_states(
        self,
        new_data: Frame,
        *,
        landmark: float = 0,
        state: Label | None = None,
        time_label: str | None = None,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot the chance of each state against time, stacked. ``predict(kind="state")`` has the intervals.

        Parameters
        ----------
        new_data
            Covariates, with a panel for each row, and for each subgroup that it leaves unstated.
        landmark, state
            Start from this state at this time; by default from the first, at 0.
        time_label
            The name of the time axis.
        ax
            Matplotlib axes to draw on, one for each panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation(
        ...     "Surv(start, stop, status) ~ age",
        ...     bc.datasets.mgus2_states(),
        ...     subject="id",
        ...     causes={1: "ill", 2: "dead"},
        ...     transitions={"well": ["ill", "dead"], "ill": ["dead"]},
        ... ).fit()
        >>> figure = fit.plot_states({"age": [60, 75]})
        """
        return self._plot_occupancy(self._occupancy(new_data, landmark, state), time_label, ax)

    def _occupancy(self, new_data: Frame, landmark: float, state: Label | None) -> dict[str, pd.DataFrame]:
        """Return, by each panel's title, the chances with a row for each time and a column for each state."""
        self._require_transitions("plot_states()")
        frame = self._as_setting(as_frame(new_data, "new_data"))
        start = self._read_landmark(landmark, None) or 0.0
        event_times = self._encoding.follow_up.event_times
        times = np.unique(
            np.quantile(event_times[event_times > start], np.linspace(0, 1, OBSERVED_POINTS), method="lower")
        )
        curves = self._risk_curves(
            frame, RiskRequest("state", start, times, start=self._read_start("state", state, None, start))
        )
        grid = np.append(start, times)
        chances = np.median(curves.at(self._point_draws, np.arange(len(curves)), Sums(grid)), axis=0)
        chances[:, 1:][curves.is_not_estimable] = np.nan

        covariates = read_table(
            frame, [name for name in dict.fromkeys(self._risk_covariates()) if name in frame], drop=False
        )
        titles = np.array(differing_columns(covariates).row_titles())[curves.source]
        subgroups = curves.keys.get("subgroup", [None] * len(curves))
        panels: dict[str, dict[Label, Array]] = {}
        for title, subgroup, name, own in zip(titles, subgroups, curves.keys["state"], chances):
            panels.setdefault(joined(subgroup, title, shared_values(covariates)), {})[name] = own
        return {title: pd.DataFrame(own, grid).dropna() for title, own in panels.items()}

    def _plot_occupancy(self, tables: dict[str, pd.DataFrame], time_label: str | None, ax: "GivenAxes") -> "Figure":
        from bayesclust.plots.states import plot_occupancy

        states = self._require_transitions("plot_states()").states
        time_name = time_axis(time_label, self._encoding.time_name)
        return plot_occupancy(tables, states, time_name, steps=self._curve_form == "steps", ax=ax)

    @public_call
    def plot_transitions(self, *, ax: "GivenAxes" = None) -> "Figure":
        """Draw the states and the moves between them, with how many people were in each, and made each.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation(
        ...     "Surv(start, stop, status) ~ age",
        ...     bc.datasets.mgus2_states(),
        ...     subject="id",
        ...     causes={1: "ill", 2: "dead"},
        ...     transitions={"well": ["ill", "dead"], "ill": ["dead"]},
        ... ).fit()
        >>> figure = fit.plot_transitions()
        """
        from bayesclust.plots.states import plot_moves

        transitions = self._require_transitions("plot_transitions()")
        people, counts = transitions.counts(self._encoding.follow_up)
        return plot_moves(transitions.moves, transitions.states, people, counts, ax=ax)

    @property
    def _risk_axis(self) -> str:
        return "cumulative incidence" if self._encoding.causes else "risk"

    def _read_landmark(self, landmark: float | None, times: Array | None) -> float | None:
        if landmark is None:
            return None
        start = number("landmark", landmark, 0.0)
        outcome = self._encoding.outcome
        if start >= (last := outcome.end[outcome.event].max()):
            raise DataError(f"landmark must come before the last event, at {last:g}; found {start:g}.")
        if times is not None and times.max() <= start:
            raise DataError(f"times must come after the landmark, {start:g}.")
        return start

    def _plot_over_observed(
        self, by: str | None, times: Array | None, landmark: float | None, level: float, time_name: str, ax: "GivenAxes"
    ) -> "Figure":
        """Plot the mean predicted risk of those at risk at the `landmark`, over their nonparametric estimate."""
        from bayesclust.plots.checks import plot_over_observed

        encoding = self._encoding
        Encoding.require_scorable(encoding)
        if unknown := [
            name for name in encoding.time_dependent.columns if name not in encoding.time_dependent.set_by_time
        ]:
            raise DataError(
                f"{listing(unknown)} changes during follow-up, so the data's rows have no one average risk to set"
                " against their outcomes. Give new_data, or look at residuals()."
            )
        observed_rows = ObservedRows.read(encoding.outcome_columns, encoding.own_rows())
        start = landmark if landmark is not None else start_with_most_at_risk(observed_rows.outcome)
        at_risk = observed_rows.at_risk(start)
        if not len(at_risk.rows):
            raise DataError(f"Nobody in the data is at risk at the landmark {start:g}. Give another.")
        times = encoding.default_times() if times is None else times
        times = times[times > start]
        if not len(times):
            raise DataError(f"Give times= that come after the landmark, {start:g}.")
        grid = np.linspace(start, at_risk.endings.last_time, OBSERVED_POINTS)

        found = []
        for title, rows in panels_by(encoding, observed_rows.frame.iloc[at_risk.rows], by):
            patterns, weights = self._patterns(
                observed_rows, at_risk.rows[rows], list(encoding.time_dependent.set_by_time)
            )
            bands = self._average_risks(patterns, weights, RiskRequest("risk", start, times), level)
            for cause, (name, band) in enumerate(zip(encoding.causes or [""], bands), start=1):
                observed = Panel(title, rows, cause).risk(at_risk.endings, grid)
                found.append((joined(name, title, given_landmark(start)), observed, band))
        names = {"time": time_name, "observed": estimator_name(encoding.outcome)}
        return plot_over_observed(grid, found, self._label, self._label, names, ax=ax)

    def _average_risks(
        self, patterns: pd.DataFrame, weights: sparse.csc_array, request: RiskRequest, level: float
    ) -> list[pd.DataFrame]:
        """Return the table of each cause's risk, averaged over the rows of `patterns` by their `weights`."""
        times = request.times
        draws = self._prediction_draws
        curves = self._risk_curves(patterns, request)
        sides = CurvePair((curves, curves), draws, Grids(Sums(times), Sums(times)))
        mean = sides.averaged(weights, 0, float(np.median(times)))
        risks = np.where(mean.is_not_estimable[0], np.nan, mean.values[:, 0])
        keys = pd.DataFrame({"time": times})
        return [draws.quantity(keys, risk, "probability").table(level) for risk in risks.swapaxes(0, 1)]

    def _predictions(
        self,
        observed_rows: ObservedRows,
        visits: VisitFrames,
        windows_by_landmark: list[LandmarkWindows],
        chosen: Array | None = None,
    ) -> pd.DataFrame:
        """Return the long table of predictions and outcomes (see `windows.py`), for the `chosen` rows."""

        def predict(frame: pd.DataFrame, windows: LandmarkWindows) -> PointRisks:
            is_unseen = np.zeros(len(frame), bool)
            if chosen is not None:
                frame, is_unseen = self._within_fitted_strata(frame)
            curves = self._risk_curves(frame, RiskRequest("risk", windows.landmark, windows.ends, visits))
            risks = curves.at(self._point_draws, np.arange(len(curves)), Sums(windows.ends))
            is_not_estimable = curves.is_not_estimable | is_unseen[curves.source, None]
            return PointRisks(curves.source, curves.keys, np.median(risks, axis=0), is_not_estimable)

        return predictions_table(
            observed_rows, windows_by_landmark, predict, self._encoding.outcome_columns.options.cause_names, chosen
        )

    @property
    def _strata(self) -> Strata | None:
        """The strata of the baseline, in a model that can have them."""
        return None

    def _within_fitted_strata(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """Mark rows whose stratum was not fitted, and give them a fitted one so that prediction can proceed."""
        strata = self._strata
        if strata is None or not strata.expressions:
            return frame, np.zeros(len(frame), bool)
        columns = list({name for expression in strata.expressions for name in expression.columns})
        is_unseen = strata.are_unseen(read_table(frame, columns, table="new_data", drop=False))
        if is_unseen.all():
            return frame, is_unseen
        source = np.where(is_unseen, is_unseen.argmin(), np.arange(len(frame)))
        return frame.assign(**{name: frame[name].array[source] for name in columns}), is_unseen

    def _to_be_scored(self, new_data: Frame | None, visits: VisitFrames) -> tuple[ObservedRows, VisitFrames]:
        self._encoding.require_scorable()
        if new_data is not None:
            frame = as_frame(new_data, "new_data")
        elif visits is not None:
            raise DataError("visits= goes with new_data. With neither, the model's own rows and visits are used.")
        else:
            frame = self._encoding.own_rows()
            visits = self._encoding.own_visits()
        self._require_visits(visits)
        return ObservedRows.read(self._encoding.outcome_columns, frame), visits

    def _require_new_rows(self, new_data: Frame | None, apparent: bool, call: str) -> None:
        """Refuse to score rows that the model was fitted to, unless that `apparent` figure is asked for."""
        if one_of("apparent", apparent, [False, True]):
            return
        advice = _VALIDATION_ADVICE.format(call=call)
        if new_data is None:
            raise DataError(f"A model looks too good on the rows that it was fitted to. {advice}")
        frame = as_frame(new_data, "new_data")
        if n_fitted := count_fitted_rows(self._encoding.outcome_columns, frame):
            raise DataError(
                f"The {self._encoding.source.model} was fitted to {n_fitted} of the {len(frame)} rows of new_data, and"
                f" looks too good on them. {advice}"
            )

    @public_call
    def accuracy(
        self,
        new_data: Frame | None = None,
        *,
        visits: VisitFrames = None,
        landmark: Numbers = 0,
        horizon: Numbers | None = None,
        times: Numbers | None = None,
        versus: "RiskResult | None" = None,
        level: float = 0.95,
        seed: int = 0,
        apparent: bool = False,
    ) -> pd.DataFrame:
        """Return the time-dependent AUC and Brier score of the predicted risks, weighted for censoring.

        Give subjects that the model was not fitted to, or use `bayesclust.cross_validate`: its own rows are refused.
        Censoring is taken to be independent of their risk. With ``causes=`` each cause's incidence is scored, and a
        subject with another cause in the window is a control. Each event type and study is scored apart.

        Parameters
        ----------
        new_data, visits
            Held-out rows with their outcomes and clusters, and for a joint model their visits.
        landmark
            One or more times. Each scores the subjects who have entered and are still at risk then, on what is known of
            them by then.
        horizon, times
            One or more lengths of the window after each landmark; or else its ends, by default those of `predict`.
        versus
            The result of any other model of the same outcome. Its scores are taken from this one's, subject by subject.
        level, seed
            Coverage, and the seed, of percentile intervals from 200 resamples of the clusters.
        apparent
            Whether to score rows that the model was fitted to, on which it looks too good. With no `new_data`, all of
            them are.

        Returns
        -------
        pandas.DataFrame
            A row for each ``landmark``, window's end ``time``, ``cause``, and ``term``: "auc" and "brier", and with
            `versus` "auc difference" and "brier difference". ``at_risk`` and ``events`` count subjects. ``n_failed``
            counts the resamples that gave no value, for want of a case or of a control. ``without_model`` is the score
            of giving everyone the same risk.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> fitted, held_out = patients.query("id % 2 == 0"), patients.query("id % 2 == 1")
        >>> joint = bc.JointModel("log_bili ~ time + (1 | id)", visits.query("id % 2 == 0"), "Surv(time, status) ~ age",
        ...                       fitted, visit_time="time", family="normal").fit(method="em")
        >>> cox = bc.MixtureTransformation("Surv(time, status) ~ age", fitted).fit()
        >>> scores = joint.accuracy(held_out, visits=visits, landmark=2, horizon=3, versus=cox)
        >>> scores.set_index("term")["estimate"].round(2).to_dict()
        {'auc': 0.91, 'brier': 0.1, 'auc difference': 0.29, 'brier difference': -0.06}
        """
        predictions = self._held_out("accuracy", new_data, visits, landmark, horizon, times, apparent, versus)
        return accuracy_table(predictions, level, seed, ACCURACY)

    def _held_out(
        self,
        call: str,
        new_data: Frame | None,
        visits: VisitFrames,
        landmark: Numbers,
        horizon: Numbers | None,
        times: Numbers | None,
        apparent: bool,
        versus: "RiskResult | None" = None,
    ) -> pd.DataFrame:
        """Return the long table of the rows that this `call` scores."""
        if not isinstance(versus, RiskResult | None):
            raise DataError(f"versus must be a result of fit() or sample(); found {type(versus).__name__}.")
        if versus is not None and new_data is None:
            raise DataError("versus= needs new_data, with the columns of both models.")
        observed_rows, visits = self._to_be_scored(new_data, visits)
        windows_by_landmark = read_windows(observed_rows, landmark, horizon, times, self._encoding.default_times())
        self._require_new_rows(new_data, apparent, call)
        predictions = self._predictions(observed_rows, visits, windows_by_landmark)
        if versus is not None:
            predictions = with_comparator(
                predictions, versus._predictions(*versus._to_be_scored(new_data, visits), windows_by_landmark)
            )
            versus._require_new_rows(new_data, apparent, call)
        return predictions

    @public_call
    def concordance(
        self,
        new_data: Frame | None = None,
        *,
        visits: VisitFrames = None,
        landmark: Numbers = 0,
        horizon: Numbers | None = None,
        times: Numbers | None = None,
        versus: "RiskResult | None" = None,
        level: float = 0.95,
        seed: int = 0,
        apparent: bool = False,
    ) -> pd.DataFrame:
        """Return the concordance index: how often the first of two subjects to have the event had the higher risk.

        Each window counts the events within it, and ranks subjects by their predicted risk at its end. Report Uno's
        index, since Harrell's depends on the censoring. With the last time of follow-up as `times`, Harrell's is the
        one that ``coxph`` prints.

        Parameters
        ----------
        new_data, visits, landmark, horizon, times, versus, level, seed, apparent
            As in `accuracy`.

        Returns
        -------
        pandas.DataFrame
            As `accuracy` does, with the terms "uno" and "harrell".

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.concordance(times=999, apparent=True).set_index("term")["estimate"].round(3).to_dict()
        {'uno': 0.699, 'harrell': 0.709}
        """
        predictions = self._held_out("concordance", new_data, visits, landmark, horizon, times, apparent, versus)
        return accuracy_table(predictions, level, seed, CONCORDANCE)

    @public_call
    def calibration_slope(
        self,
        new_data: Frame | None = None,
        *,
        visits: VisitFrames = None,
        landmark: Numbers = 0,
        horizon: Numbers | None = None,
        times: Numbers | None = None,
        level: float = 0.95,
        seed: int = 0,
        apparent: bool = False,
    ) -> pd.DataFrame:
        """Return the calibration slope. It is 1 if the risks are right, and less if they are spread too widely.

        It is the slope of the outcome in each window on the predicted risk, both on the complementary log-log scale,
        weighted for censoring. In Cox's model that scale is the linear predictor's.

        Parameters
        ----------
        new_data, visits, landmark, horizon, times, level, seed, apparent
            As in `accuracy`.

        Returns
        -------
        pandas.DataFrame
            As `accuracy` does, with the term "slope".

        Examples
        --------
        >>> import bayesclust as bc
        >>> veterans = bc.datasets.veteran()
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", veterans[::2]).fit()
        >>> fit.calibration_slope(veterans[1::2], times=90)["term"].tolist()
        ['slope']
        """
        predictions = self._held_out("calibration_slope", new_data, visits, landmark, horizon, times, apparent)
        return accuracy_table(predictions, level, seed, SLOPE).drop(columns="without_model")

    @public_call
    def calibration(
        self,
        new_data: Frame | None = None,
        *,
        visits: VisitFrames = None,
        landmark: Numbers = 0,
        horizon: Numbers | None = None,
        times: Numbers | None = None,
        groups: int = 5,
        level: float = 0.95,
        apparent: bool = False,
    ) -> pd.DataFrame:
        """Return the predicted and the observed risk, in groups from the lowest predicted risk to the highest.

        Parameters
        ----------
        new_data, visits, landmark, horizon, times, apparent
            As in `accuracy`. The apparent calibration checks the model's form, and cannot show overfitting.
        groups
            How many groups, of about equal size. Subjects with the same risk stay together, so there may be fewer.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            A row for each window and ``group``, and one for the group "all". ``predicted`` is its mean risk.
            ``estimate`` is its observed risk, by Kaplan and Meier or by Aalen and Johansen, with an interval that
            allows for clusters and weights.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.calibration(times=90, groups=3, apparent=True)[["group", "predicted", "estimate"]].round(2)
          group  predicted  estimate
        0     1       0.31      0.18
        1     2       0.49      0.48
        2     3       0.80      0.83
        3   all       0.56      0.54
        """
        predictions = self._held_out("calibration", new_data, visits, landmark, horizon, times, apparent)
        return calibration_table(predictions, groups, level)

    @public_call
    def plot_calibration(
        self,
        new_data: Frame | None = None,
        *,
        visits: VisitFrames = None,
        landmark: Numbers = 0,
        horizon: Numbers | None = None,
        times: Numbers | None = None,
        groups: int = 5,
        level: float = 0.95,
        apparent: bool = False,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot `calibration`, with a panel for each window. The points of a well calibrated model lie on the diagonal.

        Parameters
        ----------
        new_data, visits, landmark, horizon, times, groups, level, apparent
            As in `calibration`.
        ax
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_calibration(times=[30, 90], apparent=True)
        """
        from bayesclust.plots.calibration import plot_calibration

        table = self.calibration(
            new_data,
            visits=visits,
            landmark=landmark,
            horizon=horizon,
            times=times,
            groups=groups,
            level=level,
            apparent=apparent,
        )
        return plot_calibration(table, self._label, self._encoding.time_name, level, is_apparent=apparent, ax=ax)
