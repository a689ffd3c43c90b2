"""The tidy tables of a joint model's predictions, made for a block of subjects at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import proportion
from bayesclust._problems import ExtrapolationWarning, listing, warn
from bayesclust._types import Label
from bayesclust.data.outcome import TIE_TOLERANCE
from bayesclust.data.queries import Query
from bayesclust.data.unobserved import ESTIMATE_COLUMNS
from bayesclust.joint.predict.future_visits import FutureVisits
from bayesclust.joint.predict.marker_bands import MarkerDistribution
from bayesclust.joint.predict.new_subjects import NewSubjects
from bayesclust.joint.predict.predictor import BLOCKS_AT_ONCE, Predictor
from bayesclust.joint.predict.separation import InfiniteCoefficients
from bayesclust.results.quantity import Draws
from bayesclust.results.risk.prediction import tidy_by_row
from frequentist.arrays import Array, Span, blocks, group_sum, rows_by_group

# Points per subject that represent a marker's distribution: at a fit's estimate, and at each posterior draw. Then the
# number of posterior draws that are pooled.
POINTS_FOR_A_FIT = 4096
POINTS_FOR_A_DRAW = 128
POOLED_DRAWS = 100
# Approximate number of array elements needed to weight one point by the subject's visits and hazard.
POINT_COST = 100
# Approximate maximum of array elements per subject and time, over a rule's nodes. So times are also taken in blocks.
TIME_COST = 2000


@dataclass(frozen=True)
class PredictionTables:
    """The predictions of a result.

    Attributes
    ----------
    draws, prediction_draws
        All of the result's draws, and those that a prediction takes.
    predictor_of
        Returns the result's predictor for some of its draws.
    unbounded
        None if no coefficient is infinite.
    level
        The intervals' coverage.
    """

    draws: Draws
    prediction_draws: Draws
    predictor_of: Callable[[Draws], Predictor]
    unbounded: InfiniteCoefficients | None
    level: float

    def of_events(self, new: NewSubjects, kind: str, causes: Sequence[int]) -> tuple[pd.DataFrame, Array]:
        """Return the table of "survival", or of the "risk" of these `causes`; and mark its windows with no event."""
        predictor = self.predictor_of(self.prediction_draws).for_groups(new.groups)

        def summarise(block: NewSubjects) -> Array:
            values = event_draws(predictor, block, kind, self.unbounded)
            return self._summary(values[:, :, list(causes)] if kind == "risk" else values, "probability")

        names = [predictor.encoding.cause_keys[cause] for cause in causes] if kind == "risk" else [None]
        (table,) = _tabulate(new, predictor.cost(new), "cause", names, lambda block: summarise(block)[None])
        is_later = table["time"].to_numpy() > table["landmark"].to_numpy() * (1 + TIE_TOLERANCE)
        is_eventless = is_later & (table["estimate"].to_numpy() == (0.0 if kind == "risk" else 1.0))
        set_eventless_windows_missing(table, is_eventless)
        return table, is_eventless

    def of_course(self, new: NewSubjects, kind: str) -> tuple[pd.DataFrame, Array]:
        """Return the table of a `kind` of curve where follow-up goes on after an event, and each row's subject."""
        predictor = self.predictor_of(self.prediction_draws).for_groups(new.groups)
        course = predictor.encoding.course
        assert course is not None

        def summarise(block: NewSubjects) -> Array:
            values = event_draws(predictor, block, kind, self.unbounded)
            return self._summary(values, "log" if kind == "count" else "probability")[None]

        tables = []
        subjects = []
        for members in rows_by_group(new.state):
            state = int(new.state[members[0]])
            question = course.question(kind, state)
            (table,) = _tabulate(new.take(members), predictor.cost(new), question.key, question.labels, summarise)
            if new.past is not None and course.transitions is not None:
                table.insert(list(table).index("estimate"), "from_state", course.transitions.states[state])
            tables.append(table)
            subjects.append(members.repeat(len(table) // len(members)))
        subject = np.concatenate(subjects)
        return pd.concat(tables).iloc[np.argsort(subject, kind="stable")], np.sort(subject)

    def of_log_ratios(self, new: NewSubjects, at_zero: Callable[[Draws], Array]) -> pd.DataFrame:
        """Return the table of linear predictors. `at_zero` gives (draws, causes) of what terms of zero would have."""
        predictor = self.predictor_of(self.prediction_draws).for_groups(new.groups)
        origin = at_zero(self.prediction_draws)[:, None, :, None]

        def summarise(block: NewSubjects) -> Array:
            values = predictor.log_ratios(block) - origin
            if self.unbounded is not None:
                values[1:] = np.nan
            return self._summary(values, "identity")[None]

        (table,) = _tabulate(new, predictor.cost(new), "cause", predictor.encoding.cause_keys, summarise)
        return table

    def of_markers(self, new: NewSubjects, kinds: Sequence[str]) -> list[pd.DataFrame]:
        """Return a table for each kind, of the markers that `new` carries: "outcome" alone, or else the other kinds."""
        predictor = self.predictor_of(self.prediction_draws).for_groups(new.groups)
        encoding = predictor.encoding
        pooled_draws = self.draws.thinned(POOLED_DRAWS) if self.draws.kind == "posterior" else self.draws.point()
        pooled = self.predictor_of(pooled_draws).for_groups(new.groups)

        def summarise(block: NewSubjects) -> Array:
            futures = [FutureVisits.of(encoding, block, number) for number in new.carried]
            if list(kinds) == ["outcome"]:
                return self._outcomes(predictor, block, futures)[None]
            outcomes = None if self.draws.kind == "posterior" else self._outcomes(predictor, block, futures)
            return self._bands(pooled, block, futures, kinds, outcomes)

        names = [encoding.marker_keys[number] for number in new.carried]
        return _tabulate(new, predictor.cost(new), "marker", names, summarise, n_tables=len(kinds))

    def _summary(self, values: Array, scale: str) -> Array:
        """Return the estimate, its error and its limits, along the first axis in place of the draws."""
        table = self.draws.quantity(pd.DataFrame(index=range(values[0].size)), values, scale).table(self.level)
        return table[ESTIMATE_COLUMNS].to_numpy().T.reshape(len(ESTIMATE_COLUMNS), *values.shape[1:])

    def _outcomes(self, predictor: Predictor, new: NewSubjects, futures: Sequence[FutureVisits]) -> Array:
        """Return the summary of the expected markers: (4, subjects, futures, times)."""
        summaries = []
        for future, means in zip(futures, np.moveaxis(predictor.marker_means(new, futures), 2, 0)):
            if self.unbounded is not None:
                means[1:, self.unbounded.in_marker(future.number, future.fixed)] = np.nan
            summaries.append(self._summary(means, future.coding.family.interval_scale))
        return np.stack(summaries, axis=2)

    def _bands(
        self,
        predictor: Predictor,
        new: NewSubjects,
        futures: Sequence[FutureVisits],
        kinds: Sequence[str],
        outcomes: Array | None,
    ) -> Array:
        """Return (kinds, 4, subjects, futures, times). A fit or a bootstrap gives its `outcomes`, for their errors."""
        tail = (1 - proportion("level", self.level)) / 2
        n_points = POINTS_FOR_A_DRAW if outcomes is None else POINTS_FOR_A_FIT
        n_pooled = n_points * len(predictor.draws)
        n_times = new.query.times.shape[1]
        cost = n_pooled * (1 + predictor.encoding.cohort.layout.n_effects) + n_points * POINT_COST

        bands = np.empty((len(kinds), len(ESTIMATE_COLUMNS), len(new), len(futures), n_times))
        for block in blocks(len(new), cost / BLOCKS_AT_ONCE):
            samples = predictor.effect_samples(new.take(block), n_points)
            for place, future in enumerate(futures):
                for own, times in _tiles(block.stop - block.start, n_times, n_pooled):
                    subjects = block.start + own
                    law = MarkerDistribution.of(future.take(subjects, times), samples, own)
                    if outcomes is not None:
                        law = law.with_error(np.nan_to_num(outcomes[1, subjects, place, times]))
                    for band, kind in zip(bands, kinds):
                        summarise = law.trajectory if kind == "trajectory" else law.measurement
                        band[:, subjects, place, times] = summarise(tail)

        if outcomes is not None:
            trials = np.stack([future.trials for future in futures], axis=1)
            for band, kind in zip(bands, kinds):
                band[0] = outcomes[0] * (trials if kind == "measurement" else 1.0)
                band[1:, np.isnan(outcomes[1])] = np.nan
        return bands


def event_draws(predictor: Predictor, new: NewSubjects, kind: str, unbounded: InfiniteCoefficients | None) -> Array:
    """Return each cause's "risk", the one "survival", or a course's curves, as (draws, subjects, curves, times)."""
    if predictor.encoding.course is not None:
        values = predictor.of_course(new, kind)
    else:
        risk = predictor.risk(new)
        values = risk if kind == "risk" else np.maximum(1 - risk.sum(axis=2, keepdims=True), 0)
    if unbounded is not None:
        values[1:] = np.where(_unbounded_windows(unbounded, new)[:, None], np.nan, values[1:])
    return values


def _tiles(n_subjects: int, n_times: int, cost: float) -> Iterator[tuple[Array, Span]]:
    """Cut subjects by times, of `cost` numbers each, into pieces of bounded memory."""
    for subjects in blocks(n_subjects, cost * n_times):
        for times in blocks(n_times, cost):
            yield np.arange(subjects.start, subjects.stop), times


def _tabulate(
    new: NewSubjects,
    cost: float,
    key: str,
    names: Sequence[Label | None],
    summarise: Callable[[NewSubjects], Array],
    n_tables: int = 1,
) -> list[pd.DataFrame]:
    """Return tables with a row for each subject, each of the `names` in the column `key`, and each time.

    For a block of subjects, of `cost` numbers each, `summarise` returns (tables, 4, subjects, names, times).
    """
    subject = np.arange(len(new)).repeat(len(names))
    query = new.query.take(subject)
    estimates = np.empty((n_tables, len(ESTIMATE_COLUMNS), len(new), len(names), query.times.shape[1]))
    for block in blocks(len(new), cost / BLOCKS_AT_ONCE):
        own = new.take(block)
        for times in blocks(query.times.shape[1], TIME_COST):
            some_times = Query(own.query.times[:, times], own.query.landmark)
            estimates[:, :, block, :, times] = summarise(replace(own, query=some_times))
    keys = pd.DataFrame({key: list(names) * len(new)}, dtype=object)
    columns = estimates.reshape(n_tables, len(ESTIMATE_COLUMNS), query.times.size)
    return [tidy_by_row(keys, query, new.index[subject], dict(zip(ESTIMATE_COLUMNS, own))) for own in columns]


def _unbounded_windows(unbounded: InfiniteCoefficients, new: NewSubjects) -> Array:
    """Mark the windows (subjects, times) that overlap a row of covariates in which any cause's hazard is unbounded."""
    is_unbounded = unbounded.in_hazards(new.covariates, new.stratum).max(axis=1)
    windows = new.query.with_landmark()[new.row_subject]
    opens = np.maximum(new.outcome.start[:, None], windows[:, :1])
    closes = np.minimum(new.outcome.time[:, None], windows[:, 1:])
    return group_sum(((closes > opens) & is_unbounded[:, None]).astype(float), new.row_subject, len(new)) > 0


def set_eventless_windows_missing(table: pd.DataFrame, is_eventless: Array) -> None:
    """Remove the error and the interval from the marked rows of `table`, whose hazard is estimated as exactly 0.

    Every draw agrees on that 0, so the interval would have no width, though the hazard is not known to be 0.
    """
    for column in ("se", "lower", "upper"):
        table[column] = table[column].mask(is_eventless)


def warn_of_eventless_windows(rows: pd.DataFrame, start: str) -> None:
    """Warn of a table's `rows` that have no event of the data between the `start`, in words, and their time."""
    if len(rows):
        of_cause = f" of {listing(rows['cause'].unique())}" if "cause" in rows else ""
        warn(
            ExtrapolationWarning(
                f"The data have no event{of_cause}, for such subjects, between {start} and times"
                f" {listing(np.unique(rows['time']))}. The hazard there is estimated as 0, with no interval. Choose a"
                " window that holds an event time."
            )
        )
