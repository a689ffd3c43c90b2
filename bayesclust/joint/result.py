"""The methods that fits and posteriors of `JointModel` share."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, public_call, time_axis
from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Frame, Label, Numbers
from bayesclust.bayes.coarse_times import COARSE_TIMES
from bayesclust.data.columns import as_numbers
from bayesclust.data.course import Start
from bayesclust.data.formula.design import Curve
from bayesclust.data.formula.strata import Strata
from bayesclust.data.frames import as_frame
from bayesclust.data.outcome import read_outcome
from bayesclust.data.queries import Query, warn_before_landmark, warn_past_follow_up
from bayesclust.data.unobserved import BaselineEnds, RiskGroups, set_missing
from bayesclust.joint.data.coarse_times import LastIntervals
from bayesclust.joint.data.encoding import ASSOCIATION_IN_TIME, JointEncoding
from bayesclust.joint.data.follow_up import is_last_row
from bayesclust.joint.options import FitOptions
from bayesclust.joint.predict import estimates, fitted, group_effects, stratified
from bayesclust.joint.predict.baseline import Baseline
from bayesclust.joint.predict.future_visits import FutureVisits
from bayesclust.joint.predict.new_subjects import NewSubjects, Request, hazard_columns, read_new_subjects
from bayesclust.joint.predict.predictor import JOINT_PREDICTION_DRAWS, Predictor, has_rules_by_subject
from bayesclust.joint.predict.risk_plot import risk_panels
from bayesclust.joint.predict.separation import InfiniteCoefficients
from bayesclust.joint.predict.tables import (
    PredictionTables,
    event_draws,
    set_eventless_windows_missing,
    warn_of_eventless_windows,
)
from bayesclust.results import hypotheses
from bayesclust.results.heterogeneity import with_ranks
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Draws, Quantity, crossed, key_frame, stack, visible
from bayesclust.results.ratios import RatioRule
from bayesclust.results.report.levels import Counted
from bayesclust.results.risk.result import RiskResult
from bayesclust.results.risk.risk_curves import RiskCurves, RiskRequest, VisitFrames
from bayesclust.results.terms import Scope, rows_named
from frequentist.arrays import Array
from frequentist.joint.ties import are_tied
from frequentist.survival.unobserved import best_landmark

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes
    from bayesclust.plots.curves import CurvePanel
    from bayesclust.plots.forecast import MarkerPanel


# With many effects each draw is expensive. This many draws put a posterior mean within a seventh of its posterior sd.
FEW_POINT_DRAWS = 50
# By default the cumulative hazard is tabulated at no more than this many event times.
TABULATED_TIMES = 200
# The points along each curve of `plot_prediction`.
MARKER_CURVE_POINTS = 40
SURVIVAL_CURVE_POINTS = 120

# A fit's curve that is this near 0 or 1 has had no event to move it.
UNMOVED = 1e-12

_EVENT_KINDS = ["risk", "survival", "state", "time-in-state", "count"]
_MARKER_KINDS = ["outcome", "trajectory", "measurement"]
_TIES_IN_WORDS = {
    "breslow": "Breslow's form",
    "efron": "Efron's form",
    "interval": "each event lies in the interval since the event time before",
    "exact": "each time is taken as exact",
}


class JointResult(RiskResult[JointEncoding]):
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

    @cached_property
    def _last_intervals(self) -> LastIntervals | None:
        """The intervals in which the fitted subjects' events lie; None if each counts as at its recorded time."""
        has_whole_intervals = self._state.kind != "posterior" and FitOptions.of(self._state).whole_intervals
        if self.ties != "interval" or has_whole_intervals:
            return None
        return LastIntervals.of(self._encoding.cohort.outcome, self._encoding.outcome.start)

    def _predictor(self, draws: Draws) -> Predictor:
        """Return what predicts from some of this result's `draws`."""
        return Predictor(self._encoding, draws, self._baseline, self._last_intervals)

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        found = estimates.coefficients(self._encoding, self._draws, with_associations=self._has_effects)
        return self._without_errors_where_separated(found).without_errors_for(self._state.facts.unidentified)

    def _smooths(self) -> list[tuple[str, Curve]]:
        # With no effects there is no association.
        return [
            (design, own) for design, own in super()._smooths() if self._has_effects or design != ASSOCIATION_IN_TIME
        ]

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        ancillary = estimates.ancillary(self._encoding, self._draws)
        is_threshold = (ancillary.keys["part"] == "longitudinal").to_numpy()
        parts = [ancillary.select(is_threshold)]
        parts += [block.variance_terms(self._draws) for block in group_effects.group_blocks(self._encoding)]
        if self._has_effects:
            parts.append(estimates.effect_sds(self._encoding, self._draws))
            parts.append(estimates.effect_correlations(self._encoding, self._draws))
        parts.append(ancillary.select(~is_threshold))
        # At the edge of a term's range a bootstrap's errors are sound, and the delta method's are not.
        on_boundary = self._state.facts.on_boundary if self._state.kind == "fit" else ()
        return [part.without_errors_for(on_boundary) for part in parts]

    def _log_ratio_at_zero(self, draws: Draws) -> Array:
        """Return the log hazard ratio to `_baseline` when every term is zero in the user's units: (draws, causes)."""
        encoding = self._encoding
        parameters = estimates.parameters_of(encoding, draws)
        of_covariates = encoding.hazard.gamma_to_user(parameters.gamma) @ encoding.hazard.centre
        constant = slice(encoding.association.n_constant)
        return -of_covariates - parameters.alpha[..., constant] @ encoding.association.centre[constant]

    @property
    def _n_steps_by_stratum(self) -> int:
        return stratified.n_steps_by_stratum(self._state)

    @property
    def _unbounded(self) -> InfiniteCoefficients | None:
        """What rests on infinite coefficients; None if there are none."""
        separated = self._state.facts.separated
        return InfiniteCoefficients(self._encoding, separated, self._draws["theta"][0]) if separated else None

    def _tables(self, level: float) -> PredictionTables:
        return PredictionTables(self._draws, self._prediction_draws, self._predictor, self._unbounded, level)

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        """Return (draws, rows, times) of the risk of any event, for a posterior's predictive check."""
        return self._predictor(draws).replicate_risk(rows, grid, rng).sum(axis=2)

    def _likelihood_ratio(self) -> hypotheses.TestResult:
        """Test the association against a fit that has none."""
        raise DataError("A posterior has no likelihood-ratio test.")

    @property
    def ties(self) -> str:
        """The form taken for tied event times, as ``fit(ties=)`` names it. A posterior's is "interval" or "exact"."""
        if self._state.kind == "posterior":
            return "interval" if self._state.assumptions.switches.get(COARSE_TIMES) else "exact"
        return FitOptions.of(self._state).ties

    def _heading(self) -> tuple[str, dict[str, str]]:
        title, facts = super()._heading()
        has_ties = self.ties == "interval" or are_tied(self._encoding.cohort.of_baselines.event_times)
        return title, facts | {"Ties": _TIES_IN_WORDS[self.ties] if has_ties else "none"}

    @property
    def _has_effects(self) -> bool:
        """Whether the subjects have random effects."""
        return self._state.kind != "posterior" or self._state.assumptions.random_effects is not None

    @property
    def _point_draws(self) -> Draws:
        draws = super()._point_draws
        return draws if has_rules_by_subject(self._encoding) else draws.thinned(FEW_POINT_DRAWS)

    @property
    def _prediction_draws(self) -> Draws:
        return self._draws.thinned(JOINT_PREDICTION_DRAWS)

    def _effect_axis(self) -> str:
        return "estimate"

    def _ratio_rules(self) -> list[RatioRule]:
        encoding = self._encoding
        of_markers = [
            RatioRule({"part": "longitudinal", "marker": key}, marker.coding.family.ratio)
            for key, marker in zip(encoding.marker_keys, encoding.markers)
        ]
        hazard = "cause-specific hazard" if encoding.outcome.n_causes > 1 else "hazard"
        if encoding.course is not None:
            hazard = "rate" if encoding.transitions is None else "hazard"
        return [*of_markers, RatioRule({}, f"{hazard} ratio")]

    def _counted(self, design: str) -> Counted | None:
        if design != "survival":
            return None
        columns = self._encoding.outcome_columns
        rows = columns.fitted
        outcome = read_outcome(columns.formula, rows, options=columns.options)
        subject, _ = rows.ids(self._encoding.markers[0].formulas.id)
        is_at_risk = None
        if (transitions := columns.transitions) is not None:
            outcome = transitions.follow(replace(outcome, subject=subject), columns.options.cause_names, rows.index)
            is_at_risk = transitions.moves.origin[:, None] == outcome.state
        no_keys = pd.DataFrame(index=range(len(rows)))
        return Counted(subject, outcome.cause, self._encoding.cause_keys, no_keys, is_at_risk)

    @public_call
    def baseline(self, times: Numbers | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the cumulative baseline hazard: that of a subject for whom every term of the hazard is zero.

        Those are the covariates, centred smooths, any offset, the markers' trajectories, and shared random effects
        and those of groups. A variable or a trajectory inside ``tv()`` is at its mean instead. With
        ``clock="state"``, time is counted from entering the state that each move leaves.

        Parameters
        ----------
        times
            By default the event times, or 200 of them, within the follow-up of each stratum and state.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With the columns ``cause`` and ``stratum`` if the model has them. Before the first event of each, a fit has
            no interval.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit().baseline([5, 10])["estimate"].round(3).tolist()
        [0.007, 0.035]
        """
        if times is None:
            table = visible(self._cumulative_at_events().table(level)).copy()
            set_eventless_windows_missing(table, table["estimate"].to_numpy() == 0)
            return table
        times = numbers("times", times, 0.0)
        table = visible(self._cumulative_at_zero(times).table(level)).copy()
        set_missing(table, self._baseline_ends.are_past(times, warns=True))
        is_eventless = ((table["estimate"] == 0) & (table["time"] > 0)).to_numpy()
        set_eventless_windows_missing(table, is_eventless)
        warn_of_eventless_windows(table[is_eventless], "time 0")
        return table

    @property
    def _strata_at_risk(self) -> RiskGroups:
        return self._encoding.given_rows.strata_at_risk

    @cached_property
    def _baseline_ends(self) -> BaselineEnds:
        cohort = self._encoding.cohort
        transitions = self._encoding.transitions
        return BaselineEnds.of(cohort.of_baselines, cohort.stratum, self._strata_at_risk, cohort.n_causes, transitions)

    def _baseline_keys(self, times: Array) -> pd.DataFrame:
        """Return the keys of each baseline in turn, at these `times`."""
        strata = self._encoding.hazard.strata
        keys = pd.DataFrame({"cause": self._encoding.cause_keys}, dtype=object)
        if strata.expressions:
            keys = keys.merge(pd.DataFrame({"stratum": strata.labels}), how="cross")
        return crossed(keys if self._encoding.causes else keys.drop(columns="cause"), "time", times)

    def _cumulative_at_zero(self, times: Array) -> Quantity:
        hazard = self._encoding.hazard
        n_strata = len(hazard.strata)
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = np.exp(self._log_ratio_at_zero(self._draws)).repeat(n_strata, axis=1)
            values = self._baseline.cumulative(self._draws, times) * ratio[:, :, None]
        cumulative = self._draws.quantity(self._baseline_keys(times), values, "log")
        unbounded = self._unbounded
        if unbounded is None:
            return cumulative
        at_zero = hazard.standardise(np.zeros((n_strata, len(hazard.centre))))
        is_unbounded = unbounded.in_hazards(at_zero, np.arange(n_strata))
        return cumulative.without_errors(is_unbounded.T.repeat(len(times)))

    def _cumulative_at_events(self) -> Quantity:
        """Return the same, at event times within each baseline's follow-up."""
        encoding = self._encoding
        event_times = np.unique(encoding.cohort.of_baselines.event_times)
        evenly_spread = np.linspace(0, len(event_times) - 1, TABULATED_TIMES).round().astype(int)
        times = event_times[np.unique(evenly_spread)]
        return self._cumulative_at_zero(times).select(~self._baseline_ends.are_past(times, warns=False).ravel())

    def _average_cumulative_hazard(self) -> Quantity:
        """Return the baselines in standardised units at a few times, for the convergence diagnostics."""
        times = self._encoding.default_times()[::3]
        named = self._baseline_keys(times)
        keys = named[["time"]].assign(term="average_cumulative_hazard")
        for column in named.columns.drop("time"):
            keys["term"] += "_" + named[column].astype(str)
        return self._draws.quantity(keys, self._baseline.cumulative(self._draws, times))

    def _baseline_panels(self, level: float) -> tuple[list["CurvePanel"], str]:
        from bayesclust.plots.curves import CurvePanel

        table = self.baseline(level=level)
        panels = []
        for cause, own in table.groupby("cause", sort=False) if "cause" in table else [("", table)]:
            curves = {"": own}
            if "stratum" in own:
                curves = {f"stratum {label}": rows for label, rows in own.groupby("stratum", sort=False)}
            panels.append(CurvePanel(str(cause), curves))
        return panels, "cumulative baseline hazard"

    def _risk_panels(
        self, frame: pd.DataFrame | None, times: Array | None, landmark: float | None, level: float
    ) -> list["CurvePanel"] | None:
        if frame is None:
            return None
        frame = frame if self._encoding.course is None else self._without_past(frame)
        event_times = self._encoding.follow_up.event_times
        if landmark is None:
            new = self._new_subjects(frame, None, Request(event_times[:1]))
            stretches = self._strata_at_risk.unobserved.stretches_of(new.stratum)
            landmark = best_landmark(stretches, event_times, new.query.with_landmark()[:, 0].max())
        if times is None:
            times = np.linspace(landmark, event_times.max(), SURVIVAL_CURVE_POINTS)
        new = self._new_subjects(frame, None, Request(times[times >= landmark], landmark=landmark))
        risks, _ = self._event_table(new, "risk", range(len(self._encoding.cause_keys)), level)
        return risk_panels(self._encoding, frame.iloc[new.last_rows], risks, landmark)

    def _without_past(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.drop(columns=list(self._encoding.outcome_columns.formula.response[-1].columns), errors="ignore")

    @property
    def _unit_name(self) -> str:
        return "cluster" if self._encoding.has_groups else "subject"

    def _random_effects(self, level: float, group: str | None, total: bool) -> pd.DataFrame:
        encoding = self._encoding
        subject = encoding.markers[0].formulas.id
        names = [own.name for own in encoding.groups.groupings] + [subject] * self._has_effects
        if not names:
            raise DataError("This posterior has no random effect.")
        tables = []
        for name in names if group is None else [one_of("group", group, names)]:
            if name == subject:
                draws = self._point_draws
                coefficients = estimates.coefficients(encoding, draws) if total else None
                tables.append(with_ranks(fitted.random_effects(self._predictor(draws), coefficients, level), level))
            else:
                self._refuse_bootstrap_of_own_effects(f"Ask the fit itself for them, or give group={subject!r}.")
                coefficients = self._coefficients() if total else None
                tables += group_effects.effects_tables(encoding, self._draws, name, coefficients, level)
        effects = pd.concat(tables)
        return visible(self._without_curves(effects) if total else effects)

    def _without_curves(self, effects: pd.DataFrame) -> pd.DataFrame:
        """Leave out the random terms whose mean effect is a curve, and so has no one coefficient to be added."""
        coefficients = self._coefficients().keys.reindex(columns=["part", "marker", "_term"])
        places = effects if "part" in effects else effects.assign(part="longitudinal")
        has_curve = np.zeros(len(effects), bool)
        for _, curve in self._smooths():
            # The label of a factor's curve, "tv(g)[T.b]", stands for the random term "g[T.b]".
            term = curve.name + curve.label.partition(f"({curve.name})")[2]
            for place in estimates.as_json(coefficients[coefficients["_term"] == curve.label].drop_duplicates()):
                has_curve |= rows_with(places, place) & (effects["term"] == term).to_numpy()
        if has_curve.all():
            raise DataError("Each random term's mean effect is a curve, with no one coefficient. Leave out total=.")
        return effects[~has_curve]

    def _refuse_bootstrap_of_own_effects(self, remedy: str) -> None:
        if self._state.kind == "bootstrap":
            raise DataError(
                f"A bootstrap resamples each {self._encoding.groups.groupings[0].name!r} whole, so it has no errors for"
                f" a group's own effects. {remedy}"
            )

    def _sd_tests(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Test that each of the sds with these `keys` is zero."""
        raise DataError("A posterior has no likelihood-ratio test. Read the sd's interval, or test the model's fit().")

    def residuals(self, kind: str = "pearson") -> pd.Series:
        """Return residuals, given each subject's predicted effects.

        Parameters
        ----------
        kind : {"pearson", "response", "martingale"}
            The first two are by visit, with the visits' index and order. The last is by subject, indexed by id:
            their events, less the number expected from their entry on.

        Returns
        -------
        pandas.Series
            With several markers, or with causes, the index has a first level ``marker`` or ``cause``.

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
        predictor = self._predictor(self._point_draws)
        if kind == "martingale":
            return fitted.martingale_residuals(predictor)
        return fitted.visit_residuals(predictor, kind)

    @public_call
    def test(
        self,
        term: str | Sequence[str] = "association",
        *,
        part: str | None = None,
        null: str = "zero",
        method: str | None = None,
    ) -> pd.DataFrame:
        """Test that there is no association, that a term has no effect, or that an sd is zero.

        Parameters
        ----------
        term
            "association" for all the association parameters together; or a term's name, such as
            "value(log_bili)"; or several to test together. A random effect's sd, such as "sd(Intercept)" or
            "sd(trt) [centre]", has a one-sided likelihood-ratio test in a fit.
        part : {None, "longitudinal", "survival", "association"}
            Where the term, or an sd's random term, is. By default there is a test for each part that has it.
        null : {"zero"}
            The hypothesis.
        method : {None, "wald", "lr"}
            The likelihood ratio tests the association of a maximum likelihood fit. It is the default for that if a
            random effect's sd is near zero, where Wald's test has next to no power. Otherwise the default is Wald's.

        Returns
        -------
        pandas.DataFrame
            With ``statistic``, ``df`` and ``p_value``. A term has a row for each ``cause``, and in the longitudinal
            part for each ``marker``. The first row for "association" is of all causes together, and is the only one
            that a likelihood ratio tests.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit().test(method="lr")["statistic"].round().tolist()
        [207.0]
        """
        one_of("null", null, ["zero"])
        if isinstance(term, str) and Scope.read(term, self._summary().keys)[1].strip().startswith("sd("):
            one_of("For an sd, method", method, [None, "lr"])
            return self._sd_tests(self._random_sds_named(term, part))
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

        if one_of("method", method, [None, "wald", "lr"]) == "lr":
            if not is_association or self.method != "em":
                raise DataError("The likelihood-ratio test is for the association of a method='em' fit.")
            return hypotheses.test_table([({"part": part, "term": term}, self._likelihood_ratio())], null)

        labels = np.repeat(list(by_name), [len(quantity) for quantity in by_name.values()])
        tests = []
        for keys, rows in _tested_together(coefficients.keys, part, with_all_causes=is_association):
            names = ", ".join(dict.fromkeys(labels[rows]))
            tested = coefficients.select(rows)
            tests.append(({**keys, "term": names}, hypotheses.wald(tested, self._penalised_away(tested))))
        is_weak = self._state.kind == "fit" and self._state.facts.weak_effects
        if method is None and is_association and is_weak:
            tests[0] = (tests[0][0], self._likelihood_ratio())
        return hypotheses.test_table(tests, null)

    def _random_sds_named(self, name: str, part: str | None) -> pd.DataFrame:
        """Return the keys of the random effects' sds that have this `name`, in one `part` or in all."""
        keys = self._summary().keys
        keys = rows_named(keys[keys.reindex(columns=["_part"])["_part"].notna()], name)
        return keys if part is None else keys[keys["_part"] == one_of("part", part, list(keys["_part"].unique()))]

    @public_call
    def predict(
        self,
        new_data: Frame,
        *,
        visits: Frame | Sequence[Frame] | None = None,
        times: Numbers | None = None,
        kind: str = "risk",
        landmark: Numbers | None = None,
        horizon: Numbers | None = None,
        level: float = 0.95,
        marker: str | None = None,
        cause: Label | None = None,
        state: Label | None = None,
    ) -> pd.DataFrame:
        """Predict for subjects who are free of any final event at a landmark, given all markers' visits up to it.

        Parameters
        ----------
        new_data
            A row for each subject, with their id and covariates. For covariates that change, give rows with the
            start column too; the last values are carried forward. Rows that start after the landmark are taken as
            planned, with a warning. With random terms for centres, a row that names a fitted centre takes its effects.
            One that names another has the median centre's, with an interval that spans centres. With no such column,
            or a missing value, the prediction is averaged over centres. With ``transitions=`` or recurrent events, rows
            that have their start, stop and status give the subject's events up to the landmark, which are used too.
        visits
            Their visits: one frame, or a list with one for each marker. Those after the landmark, or of other ids, are
            not used. Of several markers, some may have no value or no column.
        times
            By default eight that span the event times; or for a marker in which time is a factor, its levels.
        kind : {"risk", "survival", "state", "time-in-state", "count", "outcome", "trajectory", "measurement"}
            "risk" is the probability of an event by each time; with ``causes=``, each cause's cumulative incidence.
            "survival" is the probability of none. Those, and the expected marker "outcome", average over the subject's
            effects, and their intervals show the uncertainty of the parameters. The interval of "trajectory" is for
            the subject's own mean, and adds the uncertainty of their effects. That of "measurement" is for a new
            value, and adds its noise too. A binomial mean is for one trial, and a measurement is out of all its trials.
            Where follow-up goes on after an event, "state" is the chance of each state, "time-in-state" the mean time
            there since the landmark, and "count" the expected number of each event. Survival is then overall.
        landmark
            A number, one for each row, or a column's name. By default the latest of each subject's visits, their
            entry and 0.
        horizon
            In place of `times`, lengths of time after the landmark.
        level
            The intervals' coverage.
        marker, cause
            Predict this marker alone, or the risk of this cause alone.
        state
            With ``transitions=``, the state at the landmark of subjects whose rows do not tell; by default the first.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index and order, a column ``landmark``, and ``cause`` or ``marker`` where there are
            several. Where the data have no event between the landmark and a time, a fit's risk is 0 and has no
            interval, with a warning. A risk is missing over a stretch in which nobody of its stratum was at risk.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> fit, one = model.fit(), patients.query("id == 2")
        >>> fit.predict(one, visits=visits, landmark=5, horizon=[2, 5])["estimate"].round(2).tolist()
        [0.12, 0.41]
        >>> value = fit.predict(one, visits=visits, landmark=5, horizon=1, kind="measurement")
        >>> value[["lower", "upper"]].round(1).values.tolist()
        [[-0.3, 1.8]]
        """
        one_of("kind", kind, _EVENT_KINDS + _MARKER_KINDS)
        markers = self._chosen_markers(marker, kind)
        causes = self._chosen_causes(cause, kind)
        scheduled = self._scheduled_times(markers)
        default_times = self._encoding.default_times() if scheduled is None else scheduled
        start = self._read_start(kind, state, None, 1.0)
        request = Request(
            default_times,
            times,
            landmark,
            horizon,
            markers,
            with_trials=kind == "measurement",
            state=None if state is None else start.state,
        )
        frame = as_frame(new_data, "new_data")
        new = self._new_subjects(frame, visits, request)
        landmarks = new.query.with_landmark()[:, 0]
        self._read_start(kind, state, None, landmarks)
        if visits is None:
            self._warn_of_unused_visits(new_data, new)
        if kind == "time-in-state":
            if np.ptp(landmarks) or (new.groups >= 0).any():
                raise DataError(
                    "kind='time-in-state' takes one landmark, and no group's own effect. Ask for each in turn."
                )
            asked = RiskRequest("state", landmarks[0], new.query.times[0], visits, start)
            table = self._time_in_states(frame, asked, level)
            if new.past is not None:
                states = self._require_transitions("kind='time-in-state'").states
                table.insert(list(table).index("estimate"), "from_state", states[new.state[0]])
            return table
        if kind in _MARKER_KINDS:
            warn_past_follow_up(new.query.times, self._encoding.follow_up.last_time)
            return self._tables(level).of_markers(new, [kind])[0]
        warn_before_landmark(new.query)
        table, is_eventless = self._event_table(new, kind, causes, level)
        if cause is not None and self._encoding.course is not None:
            is_chosen = (table["cause"] == one_of("cause", cause, list(table["cause"].unique()))).to_numpy()
            table, is_eventless = table[is_chosen], is_eventless[is_chosen]
        warn_of_eventless_windows(table[is_eventless], "the landmark")
        return table

    @public_call
    def linear_predictor(
        self,
        new_data: Frame,
        *,
        visits: Frame | Sequence[Frame] | None = None,
        times: Numbers | None = None,
        landmark: Numbers | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return each subject's linear predictor, or prognostic index: the log of their hazard over the baseline's.

        It is the sum of the hazard's terms times their coefficients, with the markers and the subject's effects at
        their means given the visits up to the landmark. Its zero is that of `baseline`. To compare subjects, give
        them one landmark.

        Parameters
        ----------
        new_data, visits
            As in `predict`.
        times
            By default each subject's landmark.
        landmark, level
            As in `predict`. The interval shows the uncertainty of the parameters.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index, and a row for each ``cause`` and ``time``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> two = patients.query("id in [2, 4]")
        >>> model.fit().linear_predictor(two, visits=visits, landmark=3)["estimate"].round(1).tolist()
        [2.8, 3.5]
        """
        horizon = 0.0 if times is None else None
        request = Request(self._encoding.default_times(), times, landmark, horizon)
        new = self._new_subjects(as_frame(new_data, "new_data"), visits, request)
        self._require_past(new)
        if visits is None:
            self._warn_of_unused_visits(new_data, new)
        warn_past_follow_up(new.query.times, self._encoding.follow_up.last_time)
        return self._tables(level).of_log_ratios(new, self._log_ratio_at_zero)

    def _require_past(self, new: NewSubjects) -> None:
        if self._encoding.course and new.past is None and new.query.with_landmark()[:, 0].any():
            raise DataError(
                "A subject's earlier events tell of their markers. Give their rows of follow-up in new_data, with the"
                " start, the stop and the status."
            )

    def _new_subjects(self, frame: pd.DataFrame, visits: VisitFrames, request: Request) -> NewSubjects:
        new = read_new_subjects(self._encoding, frame, visits, request)
        if request.markers:
            self._require_past(new)
        if ((new.groups >= 0) & (new.groups < self._encoding.hierarchy.n_groups)).any():
            self._refuse_bootstrap_of_own_effects("Predict from the fit itself, or drop the groups' columns.")
        moves = (np.diff(new.row_subject) == 0) & (np.diff(new.stratum) != 0)
        if moves.any() and self._n_steps_by_stratum:
            raise DataError(
                f"Ids {listing(new.labels[new.row_subject[1:][moves]])} change their stratum, which nobody in the data"
                " does. Give each of them one."
            )
        return new

    def _warn_of_unused_visits(self, new_data: Frame, new: NewSubjects) -> None:
        """Warn of subjects of the fit who are predicted for as if nothing were known of their markers."""
        id_column = self._encoding.markers[0].formulas.id
        known = set(self._encoding.subject_labels).intersection(new.labels)
        if known and self._has_effects and id_column in as_frame(new_data, "new_data").columns:
            warn(
                DataWarning(
                    f"new_data names the subjects {listing(label for label in new.labels if label in known)} in"
                    f" {id_column!r}, but with no visits= a prediction does not use their markers: it is a new"
                    " subject's. Give visits=, or drop that column."
                )
            )

    def _event_table(
        self, new: NewSubjects, kind: str, causes: Sequence[int], level: float
    ) -> tuple[pd.DataFrame, Array]:
        """Return the table of risks or survival, and mark the windows in it that hold no event."""
        is_not_estimable = self._not_estimable(new)
        if self._encoding.course is not None:
            table, subject = self._tables(level).of_course(new, kind)
            is_not_estimable = is_not_estimable[subject, np.arange(len(table)) % is_not_estimable.shape[1]]
            estimate = table["estimate"]
            is_unmoved = (estimate < UNMOVED) | ((estimate > 1 - UNMOVED) & (table["se"] < UNMOVED))
            is_eventless = (is_unmoved & (table["time"] > table["landmark"])).to_numpy()
            set_eventless_windows_missing(table, is_eventless)
            return set_missing(table, is_not_estimable), is_eventless & ~is_not_estimable
        table, is_eventless = self._tables(level).of_events(new, kind, causes)
        is_not_estimable = is_not_estimable.repeat(len(causes) if kind == "risk" else 1, axis=0).ravel()
        return set_missing(table, is_not_estimable), is_eventless & ~is_not_estimable

    def _not_estimable(self, new: NewSubjects) -> Array:
        """Mark the windows (subjects, times) for part of which nobody of the subject's stratum or state was at risk."""
        encoding = self._encoding
        found = self._strata_at_risk.not_estimable_along(new.windows())
        course = encoding.course
        if course is None:
            return found
        landmarks = new.query.with_landmark()[:, 0]
        for state in np.unique(new.state):
            is_own = new.state == state
            if state:
                found[is_own] |= course.is_empty(encoding.follow_up, Start(state), landmarks[is_own], True)[:, None]
            if course.resets_clock:
                longest = self._baseline_ends.in_strata(new.stratum[is_last_row(new.row_subject)][is_own])
                entered = None if new.past is None else new.past.entries(len(new))[is_own]
                times = new.query.times[is_own]
                found[is_own] |= course.outlasts_the_stays(
                    encoding.cohort.of_baselines, state, longest, entered, landmarks[is_own], times, warns=True
                )
        return found

    def _scheduled_times(self, markers: Sequence[int]) -> Array | None:
        """Return the times at which all these markers have a mean, if time is a factor in any; thinned for a plot."""
        shared = None
        for marker in (self._encoding.markers[own] for own in markers):
            name = marker.formulas.visit_time
            designs = (marker.coding.fixed, marker.coding.random)
            if name is not None and any(design.has_levels_of(name) for design in designs):
                seen = np.unique(as_numbers(name, designs[0].table.columns[name]))
                shared = seen if shared is None else np.intersect1d(shared, seen)
        if shared is None:
            return None
        return shared[np.unique(np.linspace(0, len(shared) - 1, MARKER_CURVE_POINTS).round().astype(int))]

    @property
    def _strata(self) -> Strata:
        return self._encoding.hazard.strata

    def _risk_covariates(self) -> list[str]:
        return hazard_columns(self._encoding)

    def _require_visits(self, visits: VisitFrames) -> None:
        if self._encoding.markers[0].formulas.visit_time is None:
            raise DataError("Scoring must leave out visits after the landmark, and so needs a model with visit_time=.")
        if visits is None:
            raise DataError("A joint model predicts from its markers, so give these subjects' visits=.")

    def _risk_curves(self, frame: pd.DataFrame, request: RiskRequest) -> RiskCurves:
        encoding = self._encoding
        if request.start.entered is not None:
            raise DataError(
                "A joint model reads when a state was entered from the subject's rows, with their start, stop and"
                " status. Give those to predict(), and leave out entered=."
            )
        new = self._new_subjects(
            frame,
            request.visits,
            Request(request.times, landmark=request.landmark, for_population=True, state=request.start.state or None),
        )
        key = "cause"
        names = encoding.cause_keys if request.kind == "risk" else [None]
        if encoding.course is not None:
            if np.ptp(new.state):
                raise DataError("These subjects are in different states at the landmark. Ask for each state's in turn.")
            question = encoding.course.question(request.kind, int(new.state[0]))
            key, names = question.key, question.labels
        subject, cause = np.divmod(np.arange(len(new) * len(names)), len(names))

        def compute(draws: Draws, cases: Array, times: Array) -> Array:
            subjects, place = np.unique(subject[cases], return_inverse=True)
            query = Query.of_all(len(subjects), times, np.full(len(subjects), request.landmark))
            predictor = self._predictor(draws).for_groups(new.groups)
            values = event_draws(predictor, replace(new.take(subjects), query=query), request.kind, self._unbounded)
            return values[:, place, cause[cases]]

        def cost(draws: Draws, n_times: int) -> float:
            return len(draws) * (n_times + 1)

        keys = key_frame({key: [names[number] for number in cause]}).reindex(range(len(cause)))
        integration_cost = self._predictor(self._prediction_draws).for_groups(new.groups).integration_cost
        return RiskCurves(
            source=new.last_rows[subject],
            keys=keys,
            compute=compute,
            cost=cost,
            is_not_estimable=self._not_estimable(new)[subject],
            stratum=new.stratum[is_last_row(new.row_subject)][subject],
            integration_cost=integration_cost,
            n_steps_by_stratum=self._n_steps_by_stratum,
        )

    def _chosen_markers(self, marker: str | None, kind: str) -> Sequence[int]:
        names = [own.name for own in self._encoding.markers]
        if marker is None:
            return range(len(names)) if kind in _MARKER_KINDS else []
        if kind not in _MARKER_KINDS:
            raise DataError(
                f"marker= chooses the marker to predict, and kind={kind!r} rests on all of them. To leave a marker out"
                " of the history, drop its column from visits."
            )
        return [names.index(one_of("marker", marker, names))]

    def _chosen_causes(self, cause: Label | None, kind: str) -> Sequence[int]:
        causes = list(self._encoding.causes)
        if cause is None:
            return range(len(self._encoding.cause_keys))
        if not causes:
            raise DataError("cause= chooses among competing risks, and the model has no causes=.")
        if kind != "risk":
            raise DataError(f"cause= goes with kind='risk'. kind={kind!r} rests on all the causes together.")
        if self._encoding.course is not None:
            return range(len(causes))
        return [causes.index(one_of("cause", cause, causes))]

    @public_call
    def plot_prediction(
        self,
        new_data: Frame,
        *,
        visits: Frame | Sequence[Frame] | None = None,
        landmark: Numbers | None = None,
        until: float | None = None,
        level: float = 0.95,
        time_label: str | None = None,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot one subject's markers, above their survival or each cause's incidence past the landmark.

        Each marker has its visits, a band for the subject's own trajectory, and a wider one for a new measurement.

        Parameters
        ----------
        new_data, visits, landmark, level
            As in `predict`, for one subject.
        until
            The last time shown; by default the last event time.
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
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> figure = model.fit().plot_prediction(patients.query("id == 2"), visits=visits, landmark=5)
        """
        from bayesclust.plots.forecast import plot_forecast

        encoding = self._encoding
        if encoding.markers[0].formulas.visit_time is None:
            raise DataError("plot_prediction places the visits in time, and so needs a model with visit_time=.")
        last_event = float(encoding.follow_up.event_times.max())
        shown_until = last_event if until is None else number("until", until, 0.0)
        every_marker = range(len(encoding.markers))
        request = Request(np.array([shown_until]), landmark=landmark, markers=every_marker, with_trials=True)
        new = self._new_subjects(as_frame(new_data, "new_data"), visits, request)
        if visits is None:
            self._warn_of_unused_visits(new_data, new)
        if len(new) != 1:
            raise DataError(f"plot_prediction shows one subject, and new_data has {len(new)}.")
        start = float(new.query.with_landmark()[0, 0])
        last_seen = min(last_event, float(self._strata_at_risk.unobserved.last[new.stratum[-1]]))
        end = max(last_seen, start) if until is None else number("until", until, start)

        def at(times: Array) -> NewSubjects:
            return replace(new, query=Query.of_all(1, times, np.array([start])))

        # A curve's first points come before the next event as a rule, so its band starts there without a warning.
        kind = "risk" if encoding.causes or encoding.course else "survival"
        every_cause = range(len(encoding.cause_keys))
        events, _ = self._event_table(at(np.linspace(start, end, SURVIVAL_CURVE_POINTS)), kind, every_cause, level)
        markers = []
        for own in every_marker:
            scheduled = self._scheduled_times([own])
            times = np.linspace(0.0, end, MARKER_CURVE_POINTS)
            if scheduled is not None:
                times = scheduled[scheduled <= max(end, scheduled[0])]
            markers.append(self._marker_panel(replace(at(times), carried={own: new.carried[own]}), own, level))
        return plot_forecast(markers, events, self._label, time_axis(time_label, encoding.time_name), level, ax=ax)

    def _marker_panel(self, new: NewSubjects, number: int, level: float) -> "MarkerPanel":
        """Return what is drawn of one subject's marker. Binomial counts are drawn as shares of their trials."""
        from bayesclust.plots.forecast import MarkerPanel

        trajectory, measurement = self._tables(level).of_markers(new, ["trajectory", "measurement"])
        marker = self._encoding.markers[number]
        seen = new.markers[number]
        coding = marker.coding
        trials = FutureVisits.of(self._encoding, new, number).trials[0]
        return MarkerPanel(
            name=f"{marker.name}, as a share of trials" if coding.family.takes_trials else marker.name,
            visit_times=new.visit_times[number],
            visit_values=coding.as_reported(seen.values) / seen.trials,
            trajectory=trajectory,
            measurement=measurement[["lower", "upper"]].to_numpy().T / trials,
            is_discrete=not coding.family.is_standardised,
            ticks=dict(zip(coding.grades, map(str, coding.levels))),
        )


def _tested_together(
    keys: pd.DataFrame, part: str | None, *, with_all_causes: bool
) -> Iterator[tuple[dict[str, object], Array]]:
    """Yield the keys of each test, and the positions of its coefficients among those that have these `keys`."""
    keys = keys.reindex(columns=["part", "marker", "cause"]).astype(object)
    if part is not None:
        keys = keys[keys["part"] == part]
    # A hazard's terms are tested together, whichever markers they come from.
    equation = keys["marker"].where(keys["part"] == "longitudinal", keys["cause"])
    groups = [own for _, own in keys.groupby([keys["part"], pd.factorize(equation)[0]], sort=False)]
    if with_all_causes and len(groups) > 1:
        groups.insert(0, keys)
    for own in groups:
        yield {name: own[name].iloc[0] for name in keys if own[name].nunique() == 1}, own.index.to_numpy()
