"""Tables of risks and quantiles for new rows, and the same risks in the form that contrasts and checks take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from bayesclust._options import one_of
from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, ExtrapolationWarning, listing, warn
from bayesclust._types import Label, Numbers
from bayesclust.data.course import FIRST_STATE, Start
from bayesclust.data.formula.groupings import given_in_words
from bayesclust.data.frames import Table, read_table
from bayesclust.data.outcome import TIE_TOLERANCE, read_outcome
from bayesclust.data.queries import Query, read_query, warn_before_landmark
from bayesclust.data.unobserved import set_missing
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.histories import SAME_PROBABILITY
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.data.membership import read_membership
from bayesclust.mixture.predict.paths import NewPeople, PathQuery, Paths, read_people
from bayesclust.mixture.predict.risks import Risks
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.results.quantity import Draws, crossed, key_frame
from bayesclust.results.risk.contrasts import ROUNDING
from bayesclust.results.risk.derivatives import CurveErrors, Derivatives
from bayesclust.results.risk.prediction import table_by_row
from bayesclust.results.risk.risk_curves import RiskCurves, RiskRequest
from frequentist.arrays import Array, Span, blocks
from frequentist.mixture.membership import Regression

# A fit's risk from the origin starts here, so that an event at time 0 counts toward it.
BEFORE_THE_ORIGIN = -1.0
# The work of following one person's whole course, for each draw, in the units of `RiskCurves`.
COST_OF_A_COURSE = 2e4


@dataclass(frozen=True)
class Cases:
    """What to predict for: each new person averaged over their membership, or once in each of some subgroups.

    Attributes
    ----------
    people
    person : (cases,)
    index, keys
        Each case's label in the new data, and its key columns.
    membership : (cases, subgroups)
    regression, start
        As in `PathQuery`.
    """

    people: NewPeople
    person: Array
    index: pd.Index
    keys: pd.DataFrame
    membership: Array
    regression: Regression | None = None
    start: Start = FIRST_STATE

    def __len__(self) -> int:
        return len(self.person)

    @property
    def paths(self) -> Paths:
        """Each case's path."""
        return self.people.paths.take(self.person)

    @property
    def are_in_groups(self) -> bool:
        """Whether the rows have a column that names their groups."""
        return bool(self.people.paths.covariates.groups)

    @property
    def source_row(self) -> Array:
        """The position of each case's last row in the new data."""
        return self.people.last_rows[self.person]

    @property
    def entry(self) -> Array:
        """The time from which each case's covariates are given."""
        return self.people.entry[self.person]

    def read_query(
        self,
        frame: pd.DataFrame,
        times: Numbers | None,
        landmark: Numbers | str | None,
        horizon: Numbers | None,
        default_times: Array,
    ) -> Query:
        """Read `predict`'s arguments for the rows of the `frame`, and return each case's."""
        by_row = read_query(frame, times, landmark, horizon, default_times)
        if by_row.landmark is not None:
            differs = by_row.landmark != by_row.landmark[self.people.last_rows[self.people.person]]
            if differs.any():
                raise DataError(
                    f"Rows {listing(frame.index[differs])} of new_data have another landmark than their subject's last"
                    " row. One subject's rows are one path, with one landmark. For a risk from each row's own, give"
                    " each row an id of its own."
                )
        return by_row.take(self.source_row)


def read_cases(risks: Risks, frame: pd.DataFrame, subgroup: Label | None, *, in_groups: bool) -> Cases:
    """Return the people in one `subgroup`; or else as mixtures if they have membership, or in every subgroup."""
    encoding = risks.encoding
    subgroups = encoding.specification.subgroups
    people = read_people(encoding, frame, in_groups=in_groups)
    index = frame.index[people.last_rows]
    if subgroup is not None or not _has_membership(encoding, frame):
        chosen = subgroups if subgroup is None else [one_of("subgroup", subgroup, subgroups)]
        return in_subgroups(encoding, people, index, chosen)

    by_row, regression = read_new_membership(encoding, frame, risks.draws)
    membership = by_row[people.last_rows]
    changes = np.abs(by_row - membership[people.person]).max(axis=1) > SAME_PROBABILITY
    if changes.any():
        raise DataError(
            f"The membership probabilities change within a subject, in rows {listing(frame.index[changes])} of"
            " new_data. A person has one subgroup for life."
        )
    everyone = np.arange(len(index))
    regression = None if regression is None else regression.take(people.last_rows)
    return Cases(people, everyone, index, pd.DataFrame(index=everyone), membership, regression)


def _has_membership(encoding: MixtureEncoding, frame: pd.DataFrame) -> bool:
    """Tell whether new rows say how likely each subgroup is. An untyped person's chances depend on their family."""
    specification = encoding.specification
    labels = specification.labels
    if labels is None:
        return len(specification.subgroups) == 1 or any(
            name in frame.columns for name in specification.membership_columns
        )
    return labels.may_be(frame).sum(axis=1).max() == 1 if specification.is_inherited else labels.column in frame.columns


def read_new_membership(
    encoding: MixtureEncoding, frame: pd.DataFrame, draws: Draws
) -> tuple[Array, Regression | None]:
    """Return new rows' chances (rows, subgroups), with their regression if those are estimated."""
    specification = encoding.specification
    if encoding.membership_coding is not None:
        regression = encoding.membership_coding.of(frame)
        return regression.given_labels(draws.point()[MEMBERSHIP].mean(axis=0)), regression
    if specification.labels is not None:
        return 1.0 * specification.labels.may_be(frame), None
    columns = specification.membership_columns
    return read_membership(read_table(frame, columns, table="new_data", drop=False), columns), None


def in_subgroups(encoding: MixtureEncoding, people: NewPeople, index: pd.Index, chosen: list[Label | None]) -> Cases:
    """Return each person once in each of the `chosen` subgroups."""
    subgroups = encoding.specification.subgroups
    person = np.repeat(np.arange(len(index)), len(chosen))
    subgroup_index = np.tile([subgroups.index(name) for name in chosen], len(index))
    keys = key_frame({"subgroup": subgroups}).reindex(subgroup_index).reset_index(drop=True)
    return Cases(people, person, index[person], keys, np.eye(len(subgroups))[subgroup_index])


@dataclass(frozen=True)
class _CurveIndex:
    """The index of a table's curves: each case once for each of the `chosen` keys, numbered among the `n_keys`."""

    cases: Cases
    chosen: Array
    n_keys: int
    key: str
    labels: Sequence[Label | None] | None

    @classmethod
    def of(cls, risks: Risks, cases: Cases, kind: str, cause: Label | None) -> "_CurveIndex":
        if cause is not None and not risks.encoding.causes:
            raise DataError("cause= chooses among competing risks, and the model has no causes=.")
        question = risks.question(kind, cases.start)
        labels = question.labels if question else list(risks.encoding.cause_keys if kind == "risk" else [None])
        chosen = np.arange(len(labels)) if cause is None else np.array([labels.index(one_of("cause", cause, labels))])
        return cls(
            cases, chosen, len(labels), question.key if question else "cause", None if None in labels else labels
        )

    @property
    def case(self) -> Array:
        """Each curve's case."""
        return np.repeat(np.arange(len(self.cases)), len(self.chosen))

    @property
    def keys(self) -> pd.DataFrame:
        keys = self.cases.keys
        if self.cases.are_in_groups:
            paths = self.cases.paths
            keys = keys.assign(given=given_in_words(paths.covariates.take(paths.first + paths.count - 1).groups))
        if self.labels is None:
            return keys
        names = np.array(self.labels, dtype=object)[np.tile(self.chosen, len(self.cases))]
        return keys.iloc[self.case].reset_index(drop=True).assign(**{self.key: pd.Series(names, dtype=object)})

    def split(self, curves: Array) -> tuple[Array, Array, Array]:
        """Return the distinct cases of some numbered `curves`, and each curve's place among those, and its key."""
        case, key = np.divmod(curves, len(self.chosen))
        cases, place = np.unique(case, return_inverse=True)
        return cases, place, self.chosen[key]


def _path_query(
    risks: Risks, cases: Cases, landmark: Array, times: Array, *, from_the_origin: Array | bool
) -> PathQuery:
    """Build the query for these cases. Refuse one that the model cannot answer, and warn if it would mislead."""
    encoding = risks.encoding
    if encoding.course is not None and encoding.course.resets_clock:
        _require_fixed_covariates(encoding, cases)
    held: Table | None = cases.people.held
    if held is not None:
        encoding.time_dependent.require_as_time_sets(held.take(cases.source_row), landmark, times.max(axis=1))
    if risks.steps is not None:
        landmark = np.where(from_the_origin, BEFORE_THE_ORIGIN, landmark)
    return PathQuery(cases.paths, cases.membership, landmark, times, cases.regression, cases.start)


def require_first_state(encoding: MixtureEncoding, frame: pd.DataFrame, cases: Cases, landmark: Array) -> None:
    """Refuse to start from the first state if the rows say that someone has left it by their case's `landmark`."""
    if encoding.transitions is None:
        return
    columns = encoding.outcome_columns
    has_left = np.zeros(len(frame), bool)
    if "state" in frame.columns and "state" not in columns.fitted.columns:
        has_left |= frame["state"].isin(encoding.transitions.states[1:]).to_numpy()
    if set(columns.formula.response_columns) <= set(frame.columns):
        table = read_table(frame.reset_index(drop=True), columns.formula.response_columns, table="new_data")
        outcome = read_outcome(columns.formula, table, options=columns.options, fitted=columns.fitted)
        by_person = np.zeros(len(cases.people.last_rows))
        by_person[cases.person] = landmark
        has_left[table.index] |= outcome.event & (outcome.time <= by_person[cases.people.person[table.index]])
    if has_left.any():
        raise DataError(
            f"Rows {listing(frame.index[has_left])} of new_data have left {encoding.transitions.states[0]!r} by the"
            " landmark. Say where the prediction starts with state=, and ask for each state's people in turn."
        )


def _require_fixed_covariates(encoding: MixtureEncoding, cases: Cases) -> None:
    people = cases.people
    is_a_path = len(people.last_rows) < len(people.person) or people.entry.any()
    if encoding.time_dependent.set_by_time or (encoding.time_dependent.columns and is_a_path):
        raise DataError(
            "With clock='state', a prediction holds the covariates fixed, and cannot follow a path in the study's time."
            " Give new_data one row for each person, with no starts; and write tv(x) for an effect that changes."
        )


def _warn_of_recurrences(risks: Risks, kind: str, chosen: Array) -> None:
    """Warn if a fit with no frailty is asked for the chance of a first event, of a cause that recurs."""
    course = risks.encoding.course
    if course is None or course.transitions is not None or risks.steps is None or risks.encoding.hierarchy:
        return
    if (kind == "risk" and not course.moves.target[chosen].all()) or (kind == "survival" and len(course.moves) == 1):
        warn(
            BiasWarning(
                "Events recur, so the fit describes their mean rate. Its risks take a subject's events to be"
                " independent, and overstate the chance of a first one if they are not. Model the frailty, by (1 |"
                " id) or sample(), or fit each subject's first event alone."
            )
        )


def spoiled_windows(encoding: MixtureEncoding, asked: PathQuery, entry: Array, *, warns: bool = True) -> Array:
    """Mark the windows (cases, times) with no estimable risk: nobody was at risk, or the path starts later."""
    landmark = np.maximum(asked.landmark, 0.0)
    is_not_estimable = encoding.strata_at_risk.not_estimable_along(
        asked.paths.windows(landmark, asked.times), warns=warns
    )
    if asked.membership.shape[1] > 1:
        case, subgroup = np.nonzero(asked.membership)
        # Windows already warned of for their stratum are not warned of again.
        ends = np.where(is_not_estimable, 0.0, asked.times)[case]
        in_subgroup = encoding.subgroups_at_risk.not_estimable(subgroup, landmark[case, None], ends, warns=warns)
        is_not_estimable = is_not_estimable | np.logical_or.reduceat(
            in_subgroup, np.flatnonzero(np.diff(case, prepend=-1))
        )

    course, start = encoding.course, asked.start
    if course is not None and start.state:
        is_not_estimable = is_not_estimable | course.is_empty(encoding.follow_up, start, landmark, warns)[:, None]
    if course is not None and course.resets_clock:
        longest = encoding.baseline_ends.in_strata(asked.paths.last_stratum)
        entered = None if start.entered is None else np.full(len(landmark), start.entered)
        is_not_estimable = is_not_estimable | course.outlasts_the_stays(
            encoding.outcome, start.state, longest, entered, landmark, asked.times, warns=warns
        )
    is_early = np.minimum(landmark[:, None], asked.times) < entry[:, None] * (1 - TIE_TOLERANCE)
    if warns and is_early.any():
        warn(
            ExtrapolationWarning(
                f"Paths in new_data start at {listing(np.unique(entry[is_early.any(axis=1)]))}, and say nothing of the"
                " covariates before, so a risk that reaches back further is missing. Give rows from time 0, or ask"
                " about later times."
            )
        )
    return is_not_estimable | is_early


def risk_table(
    risks: Risks,
    cases: Cases,
    query: Query,
    kind: str,
    cause: Label | None,
    level: float,
    *,
    is_whole_curve: bool = False,
) -> pd.DataFrame:
    """Tabulate S(t) / S(landmark), or one less that, where S = sum_j q_j S_j. `query` has a row for each case.

    For a cause, it is the rise in its cumulative incidence since the landmark, over S(landmark). A path that starts
    late has its start as its landmark, unless one is given. If `is_whole_curve`, times with no estimable risk raise no
    warning.
    """
    keyed = _CurveIndex.of(risks, cases, kind, cause)
    _warn_of_recurrences(risks, kind, keyed.chosen)
    if cases.are_in_groups and risks.delta_method is not None:
        risks = replace(risks, delta_method=risks.in_groups)
    steps = risks.steps
    warn_before_landmark(query)
    from_the_origin = (query.landmark is None) & (cases.entry == 0)
    if query.landmark is None and cases.entry.any():
        query = replace(query, landmark=cases.entry)
    landmark = np.zeros(len(cases)) if query.landmark is None else query.landmark
    asked = _path_query(risks, cases, landmark, query.times, from_the_origin=from_the_origin)
    is_not_estimable = spoiled_windows(risks.encoding, asked, cases.entry, warns=not is_whole_curve)
    if is_whole_curve and len(lost := np.flatnonzero(is_not_estimable[:, 1:].all(axis=1))):
        _warn_of_stretches(risks.encoding, asked.take(lost), cases.entry[lost])
    stratum = asked.paths.last_stratum
    if steps is not None and not is_whole_curve:
        steps.warn_inside_intervals(query.with_landmark(), stratum)
    of_course = risks.question(kind, cases.start) is not None
    case = keyed.case
    eventless_times: list[Array] = [np.zeros(0)]

    def compute(asked: PathQuery, curves: Span) -> Array:
        chosen, place, key = keyed.split(np.arange(curves.start, curves.stop))
        own = asked.take(chosen)
        parts = blocks(own.times.shape[1], len(chosen) * keyed.n_keys * risks.cost(risks.draws, kind) / 8)
        values = [risks.with_errors(replace(own, times=own.times[:, part]), kind)[:, place, key] for part in parts]
        found = np.concatenate(values, axis=-1)
        if steps is not None:
            if of_course:
                is_eventless = (found[0] < ROUNDING) | ((found[0] > 1 - ROUNDING) & (kind != "count"))
                is_eventless &= (own.times > np.maximum(own.landmark, 0.0)[:, None])[place]
            else:
                is_eventless = _holds_no_event(steps, own, by_cause=keyed.n_keys > 1)[key, place]
            has_ended = steps.has_ended(own.times, stratum[chosen])[place]
            found[1:, is_eventless | has_ended] = np.nan
            eventless_times.append(
                np.unique(own.times[place][is_eventless & ~has_ended & ~is_not_estimable[case[curves]]])
            )
        return found

    def tabulate(asked: PathQuery) -> pd.DataFrame:
        return table_by_row(
            risks.draws,
            partial(compute, asked),
            keyed.keys,
            query.take(case),
            cases.index[case],
            cost=risks.cost(risks.draws, kind) * keyed.n_keys / len(keyed.chosen),
            scale="log" if kind == "count" else "probability",
            level=level,
        )

    table = tabulate(asked)
    if cases.are_in_groups and risks.delta_method is not None and risks.encoding.has_proportional_hazards:
        table = _on_the_hazard_scale(table, kind, level) if keyed.n_keys == 1 and not of_course else table
    if not is_whole_curve and len(times := np.unique(np.concatenate(eventless_times))):
        _warn_of_no_events(times, query)
    warn_if_separated(risks, table)
    if steps is not None and not is_whole_curve and risks.encoding.outcome.has_intervals:
        for moved in _moved_to_next_visits(steps, asked):
            table = _spanning(table, tabulate(moved))
    return set_missing(table, is_not_estimable[case])


def warn_if_cut_short(encoding: MixtureEncoding, cases: Cases, query: Query, risk: pd.DataFrame, share: float) -> None:
    """Warn of any stretch with nobody at risk that ends a whole curve of `risk` before it reaches a `share`."""
    by_curve = risk["estimate"].to_numpy().reshape(len(cases), -1, query.times.shape[1])
    falls_short = ~(by_curve >= share).any(axis=2).all(axis=1)
    # A curve that is missing throughout has been warned of already.
    short = np.flatnonzero(falls_short & ~np.isnan(by_curve[:, :, 1:]).all(axis=(1, 2)))
    if len(short):
        landmark = cases.entry if query.landmark is None else query.landmark
        asked = PathQuery(cases.paths, cases.membership, landmark, query.times)
        _warn_of_stretches(encoding, asked.take(short), cases.entry[short])


def _warn_of_stretches(encoding: MixtureEncoding, asked: PathQuery, entry: Array) -> None:
    last_times = np.minimum(asked.times, _end_of_follow_up(encoding, asked))[:, -1:]
    spoiled_windows(encoding, replace(asked, times=last_times), entry)


def _end_of_follow_up(encoding: MixtureEncoding, asked: PathQuery) -> Array:
    """Return the last time at which each case's stratum and all its subgroups were followed, as (cases, 1)."""
    of_subgroups = np.where(asked.membership > 0, encoding.subgroups_at_risk.unobserved.last, np.inf).min(axis=1)
    return np.minimum(encoding.strata_at_risk.unobserved.last[asked.paths.last_stratum], of_subgroups)[:, None]


def with_named_subgroups(encoding: MixtureEncoding, frame: pd.DataFrame) -> pd.DataFrame:
    """Return rows that name their ``subgroup`` with a membership of 0 and 1 in its place."""
    specification = encoding.specification
    labels = specification.labels
    columns = specification.membership_columns if labels is None else [labels.column]
    is_stated_otherwise = any(name in frame.columns for name in columns) or "subgroup" in encoding.covariates
    if "subgroup" not in frame.columns or not columns or is_stated_otherwise:
        return frame
    subgroups = specification.subgroups
    number = np.array([subgroups.index(one_of("subgroup", name, subgroups)) for name in frame["subgroup"]])
    if labels is not None:
        return frame.drop(columns="subgroup").assign(**{labels.column: np.array(subgroups, dtype=object)[number]})
    return frame.drop(columns="subgroup").assign(**{name: 1.0 * (number == own) for own, name in enumerate(columns)})


def risk_curves(risks: Risks, frame: pd.DataFrame, request: RiskRequest) -> RiskCurves:
    """Return what `risk_table` tabulates, in the form that contrasts and checks take."""
    kind = request.kind
    cases = replace(read_cases(risks, frame, None, in_groups=False), start=request.start)
    keyed = _CurveIndex.of(risks, cases, kind, None)
    _warn_of_recurrences(risks, kind, keyed.chosen)
    times = np.broadcast_to(request.times, (len(cases), len(request.times)))
    asked = _path_query(
        risks, cases, np.full(len(cases), request.landmark), times, from_the_origin=request.landmark == 0
    )
    stratum = asked.paths.last_stratum
    if risks.steps is not None and risks.encoding.outcome.has_intervals:
        strata = np.unique(stratum)
        risks.steps.warn_inside_intervals(np.tile(np.append(request.landmark, request.times), (len(strata), 1)), strata)

    def at(chosen: Array, times: Array) -> PathQuery:
        return replace(asked.take(chosen), times=np.broadcast_to(times, (len(chosen), len(times))))

    def compute(draws: Draws, curves: Array, times: Array) -> Array:
        chosen, place, key = keyed.split(curves)
        return risks.values(draws, at(chosen, times), kind)[:, place, key]

    def derivatives(curves: Array, times: Array) -> Derivatives:
        chosen, place, key = keyed.split(curves)
        thing = (np.arange(len(times)) * len(chosen) + place[:, None]) * keyed.n_keys + key[:, None]
        return risks.derivatives(at(chosen, times), kind).take(thing.ravel())

    def cost(draws: Draws, n_times: int) -> float:
        return (risks.cost(draws, kind) if len(draws) > 1 else keyed.n_keys) * n_times

    def noise(slopes: sparse.csr_array) -> Array:
        assert risks.delta_method is not None
        return risks.delta_method().variance_left(slopes)

    case = keyed.case
    return RiskCurves(
        source=cases.source_row[case],
        keys=keyed.keys,
        compute=compute,
        cost=cost,
        is_not_estimable=spoiled_windows(risks.encoding, asked, cases.entry)[case],
        stratum=stratum[case],
        integration_cost=COST_OF_A_COURSE if risks.question(kind, cases.start) else 0.0,
        errors=None if risks.delta_method is None else CurveErrors(derivatives, noise),
    )


def _moved_to_next_visits(steps: StepBaseline, asked: PathQuery) -> list[PathQuery]:
    """Return the query with its times, and with its landmarks, moved to the next visit where H is undetermined."""
    found = []
    stratum = asked.paths.last_stratum
    times = steps.next_determined(asked.times, stratum)
    if (times > asked.times).any():
        found.append(replace(asked, times=times))
    landmark = steps.next_determined(asked.landmark[:, None], stratum)[:, 0]
    if (landmark > asked.landmark).any():
        found.append(replace(asked, landmark=landmark))
    return found


def _on_the_hazard_scale(table: pd.DataFrame, kind: str, level: float) -> pd.DataFrame:
    """Take the intervals on the scale of the log cumulative hazard, on which a group's effect is normal."""
    estimate = table["estimate"].to_numpy()
    survival = estimate if kind == "survival" else 1 - estimate
    with np.errstate(all="ignore"):
        hazard = -np.log(survival)
        factor = np.exp(ndtri((1 + level) / 2) * table["se"].to_numpy() / (survival * hazard))
        ends = np.exp(-hazard * np.array([factor, 1 / factor]))
    lower, upper = ends if kind == "survival" else 1 - ends[::-1]
    is_inside = (hazard > 0) & np.isfinite(factor)
    return table.assign(
        lower=np.where(is_inside, lower, table["lower"]), upper=np.where(is_inside, upper, table["upper"])
    )


def _spanning(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Widen each interval to hold the `other` table's, or its estimate if it has none."""
    return table.assign(
        lower=np.minimum(table["lower"].to_numpy(), other[["lower", "estimate"]].min(axis=1).to_numpy()),
        upper=np.maximum(table["upper"].to_numpy(), other[["upper", "estimate"]].max(axis=1).to_numpy()),
    )


def _holds_no_event(steps: StepBaseline, asked: PathQuery, *, by_cause: bool) -> Array:
    """Mark the windows that have some length and no event of each cause, or of any: (causes or 1, cases, times)."""
    sample = steps.encoding.sample
    windows = asked.paths.windows(asked.landmark, asked.times)
    holds_event = []
    for cause in range(sample.n_causes):
        baseline = cause * sample.n_strata + windows.stratum
        holds_event.append(windows.in_any(steps.index(windows.end, baseline) > steps.index(windows.start, baseline)))
    has_length = asked.times > np.maximum(asked.landmark[:, None], 0.0) * (1 + TIE_TOLERANCE)
    return has_length & ~(np.array(holds_event) if by_cause else np.any(holds_event, axis=0, keepdims=True))


def _warn_of_no_events(times: Array, query: Query) -> None:
    window = "by" if query.landmark is None else "between the landmark and"
    warn(
        ExtrapolationWarning(
            f"No event was seen {window} times {listing(times)}, so the fitted risk there is 0 and has no interval."
            " Ask for a longer window, or use sample(), whose H is smooth."
        )
    )


def warn_if_separated(risks: Risks, table: pd.DataFrame) -> None:
    """Warn of the predictions in `table` that have no interval because a coefficient is infinite."""
    n_lacking = table["se"].isna().sum()
    if risks.is_separated and n_lacking:
        warn(
            ConvergenceWarning(
                f"{n_lacking} of {len(table)} predictions have no interval. They rest on a coefficient that is running"
                " to infinity: see the fit's warning for a remedy."
            )
        )


def quantile_table(risk: pd.DataFrame, grid: Array, probabilities: Array, level: float) -> pd.DataFrame:
    """Invert a table of each case's `risk` at the times `grid`: give the first time that reaches each probability."""

    def first_reaching(column: str) -> Array:
        by_case = risk[column].to_numpy().reshape(-1, 1, len(grid))
        reached = by_case >= probabilities[:, None] - 1e-12
        return np.where(reached.any(axis=2), grid[reached.argmax(axis=2)], np.nan).ravel()

    # The higher a risk, the sooner it reaches a probability.
    lower = first_reaching("upper")
    upper = first_reaching("lower")
    case_keys = risk.iloc[:: len(grid)].drop(columns=["time", "estimate", "se", "lower", "upper"])
    keys = crossed(case_keys, "probability", probabilities).set_axis(case_keys.index.repeat(len(probabilities)))
    return keys.assign(
        estimate=first_reaching("estimate"),
        se=(upper - lower) / (2 * ndtri((1 + level) / 2)),
        lower=lower,
        upper=upper,
    )
