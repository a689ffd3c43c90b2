"""New rows as paths of covariates through time, and the time points at which H is evaluated along them.

A row with no history is a path of one piece. Each piece lasts until the next starts, and the last never ends.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust.data.course import FIRST_STATE, Start
from bayesclust.data.formula.expressions import Expression
from bayesclust.data.formula.variables import column_of
from bayesclust.data.frames import Table, read_table
from bayesclust.data.outcome import TIE_TOLERANCE, align, as_times
from bayesclust.data.unobserved import PieceWindows
from bayesclust.mixture.data import chained_rows
from bayesclust.mixture.data.encoding import Covariates, MixtureEncoding
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array, Span, ragged_range
from frequentist.mixture.membership import Regression
from frequentist.mixture.sample import Periods
from frequentist.survival.steps import Steps


@dataclass(frozen=True)
class Paths:
    """Some paths, whose pieces are in order of time.

    Attributes
    ----------
    covariates, start : (pieces, ...)
        In a gap between two rows the offset is minus infinity, so that there is no hazard.
    first, count : (paths,)
        The index of each path's first piece, which starts at minus infinity, and its number of pieces.
    """

    covariates: Covariates
    start: Array
    first: Array
    count: Array

    @classmethod
    def of_rows(cls, covariates: Covariates) -> "Paths":
        """Return paths that each keep one row's covariates."""
        n_rows = len(covariates.stratum)
        return cls(covariates, np.full(n_rows, -np.inf), np.arange(n_rows), np.ones(n_rows, int))

    def __len__(self) -> int:
        return len(self.first)

    def take(self, paths: Array | Span) -> "Paths":
        """Return these paths."""
        return replace(self, first=self.first[paths], count=self.count[paths])

    @property
    def last_stratum(self) -> Array:
        """The stratum in which each path ends."""
        return self.covariates.stratum[self.first + self.count - 1]

    def in_periods(self, periods: Periods | None) -> "Paths":
        """Return the paths with their pieces cut into any `periods`, each with its period's design."""
        if periods is None:
            return self
        path = np.repeat(np.arange(len(self)), self.count)
        piece = ragged_range(self.first, self.count)
        start = self.start[piece]
        stop = np.where(np.diff(path, append=len(self)) > 0, np.inf, np.roll(start, -1))
        first = np.searchsorted(periods.edges, start, side="right")
        n_periods = np.maximum(np.searchsorted(periods.edges, stop), first) - first + 1
        period = ragged_range(first, n_periods)
        covariates = self.covariates.take(piece.repeat(n_periods))
        covariates = replace(covariates, design=periods.design(covariates.design, period))
        count = np.bincount(path, n_periods).astype(int)
        opens = np.maximum(start.repeat(n_periods), np.append(-np.inf, periods.edges)[period])
        return Paths(covariates, opens, np.cumsum(count) - count, count)

    def padded(self) -> tuple[Array, Array]:
        """Return the pieces and their starts, as (paths, most pieces). A short path's last is repeated, at infinity."""
        place = np.arange(self.count.max())
        piece = self.first[:, None] + np.minimum(place, self.count[:, None] - 1)
        return piece, np.where(place < self.count[:, None], self.start[piece], np.inf)

    def windows(self, landmark: Array, times: Array) -> PieceWindows:
        """Cut the windows from each `landmark` (paths,) to its `times` (paths, times) to the path's pieces."""
        path = np.repeat(np.arange(len(self)), self.count)
        piece = ragged_range(self.first, self.count)
        start = self.start[piece]
        stop = np.where(np.diff(path, append=len(self)) > 0, np.inf, np.roll(start, -1))
        stop = np.where(self.covariates.offset[piece] == -np.inf, start, stop)
        return PieceWindows.of(path, self.covariates.stratum[piece], start, stop, landmark, times)


@dataclass(frozen=True)
class Points:
    """The points at which H is evaluated along paths.

    Paths with the same points have one *pattern*, and share a row of every array but the first two.

    Attributes
    ----------
    piece : (paths, most pieces)
    pattern : (paths,)
    times, place, stratum : (patterns, points)
        Each point's time, in order; the place of its piece in the path; and that piece's stratum.
    counts : (patterns, points)
        Whether the hazard accrues from the point before. It does not where a new piece starts.
    is_past : (patterns, points)
        Marks those up to the landmark.
    ends, last : (patterns, ends)
        The times that are asked for, and the number of the last point before each.
    """

    piece: Array
    pattern: Array
    times: Array
    place: Array
    stratum: Array
    counts: Array
    is_past: Array
    ends: Array
    last: Array

    @classmethod
    def along(cls, paths: Paths, landmark: Array, ends: Array, cuts: Steps | None) -> "Points":
        """Cut each path at its `landmark` (paths,), where its pieces meet, and at its stratum's `cuts`.

        No time among the `ends` (paths, ends) is a cut, so the risk at one does not depend on which others are
        requested. The last baseline of the `cuts` serves the paths that change their stratum.
        """
        piece, start = paths.padded()
        stratum = paths.covariates.stratum[piece]
        example, pattern = _distinct_rows(np.column_stack([landmark, ends, start[:, 1:], stratum]))
        landmark = landmark[example, None]
        ends = np.maximum(ends[example], landmark)
        stratum = stratum[example]

        # Two pieces meet at two points: the end of one, and the start of the next.
        meetings = np.repeat(start[example, 1:], 2, axis=1)
        times = np.hstack([landmark, meetings, np.maximum(_cuts_of(cuts, stratum), landmark)])
        opens = np.zeros(times.shape, bool)
        opens[:, 2 : 1 + meetings.shape[1] : 2] = True
        order = np.argsort(times, axis=1, kind="stable")
        times = np.take_along_axis(times, order, axis=1)
        opens = np.take_along_axis(opens, order, axis=1)

        is_past = times <= landmark
        n_before = np.array([np.searchsorted(*own) for own in zip(times, ends)]) if times.shape[1] > 1 else 0 * ends
        last = np.maximum(n_before, is_past.sum(axis=1, keepdims=True)).astype(int) - 1
        used = slice(last.max() + 1)
        place = np.cumsum(opens[:, used], axis=1)
        return cls(
            piece=piece,
            pattern=pattern,
            times=np.minimum(times[:, used], ends.max(axis=1, keepdims=True)),
            place=place,
            stratum=np.take_along_axis(stratum, place, axis=1),
            counts=~opens[:, used],
            is_past=is_past[:, used],
            ends=ends,
            last=last,
        )

    def at_ends(self) -> "Points":
        """Return the ends as points, each in the piece of the last point before it."""
        place, stratum = (np.take_along_axis(own, self.last, axis=1) for own in (self.place, self.stratum))
        return replace(self, times=self.ends, place=place, stratum=stratum)

    def up_to_the_end(self) -> "Points":
        """For paths with one end time, append that time as the last point at which hazard accrues."""
        number = np.arange(self.times.shape[1] + 1)
        source = np.minimum(number, self.last)
        is_end = number > self.last

        def extended(values: Array) -> Array:
            return np.take_along_axis(values, source, axis=1)

        return replace(
            self,
            times=np.where(is_end, self.ends, extended(self.times)),
            place=extended(self.place),
            stratum=extended(self.stratum),
            counts=np.where(is_end, number == self.last + 1, extended(self.counts)),
            is_past=extended(self.is_past) & ~is_end,
        )

    def of_paths(self, values: Array) -> Array:
        """Return `values` (..., patterns, points) for each path, or as they are if all have one pattern."""
        return values if values.shape[-2] == 1 else values[..., self.pattern, :]


@dataclass(frozen=True)
class PathQuery:
    """Some `paths` with their `membership` (paths, subgroups), `landmark` (paths,) and `times` (paths, times).

    If the membership is estimated, that is its estimate, and the `regression` gives it at any draw. The `start` is
    their state at the landmark.
    """

    paths: Paths
    membership: Array
    landmark: Array
    times: Array
    regression: Regression | None = None
    start: Start = FIRST_STATE

    def take(self, chosen: Array | Span) -> "PathQuery":
        """Return these paths."""
        regression = None if self.regression is None else self.regression.take(chosen)
        return PathQuery(
            self.paths.take(chosen),
            self.membership[chosen],
            self.landmark[chosen],
            self.times[chosen],
            regression,
            self.start,
        )

    def membership_at(self, draws: Draws) -> Array:
        """Return the membership, with a leading axis of these `draws` if it is estimated."""
        return self.membership if self.regression is None else self.regression.given_labels(draws[MEMBERSHIP])

    def points(self, cuts: Steps | None) -> Points:
        """Return the points at which H is evaluated along the paths."""
        return Points.along(self.paths, self.landmark, self.times, cuts)


def _distinct_rows(values: Array) -> tuple[Array, Array]:
    """Return an example of each distinct row of `values`, and each row's number among them."""
    varying = values[:, (values != values[0]).any(axis=0)]
    order = np.lexsort(varying.T) if varying.shape[1] else np.arange(len(values))
    is_new = np.append(True, (varying[order[1:]] != varying[order[:-1]]).any(axis=1))
    number = np.empty(len(values), int)
    number[order] = np.cumsum(is_new) - 1
    return order[is_new], number


def _cuts_of(cuts: Steps | None, stratum: Array) -> Array:
    """Return the cuts of paths whose pieces have this `stratum` (paths, pieces), filled up with infinity."""
    if cuts is None:
        return np.zeros((len(stratum), 0))
    stays = (stratum == stratum[:, :1]).all(axis=1)
    own = np.minimum(np.where(stays, stratum[:, 0], cuts.n_baselines), cuts.n_baselines - 1)
    first, end = cuts.bounds[own, None], cuts.bounds[own + 1, None]
    number = first + np.arange((end - first).max())
    return np.where(number < end, cuts.times[np.minimum(number, len(cuts) - 1)], np.inf)


@dataclass(frozen=True)
class NewPeople:
    """The people in some new rows.

    Attributes
    ----------
    paths
    last_rows, entry : (people,)
        The position of each one's last row in the caller's frame, and the time from which their covariates are given.
    person : (rows,)
        Whose each row is.
    held
        The rows as given, if they have no starts. Any function of time in them is checked against the prediction
        window.
    """

    paths: Paths
    last_rows: Array
    entry: Array
    person: Array
    held: Table | None = None


def read_people(encoding: MixtureEncoding, frame: pd.DataFrame, *, in_groups: bool) -> NewPeople:
    """Read new rows, and if `in_groups` the groups that they name. One subject's are a path, if they have starts."""
    groups = encoding.hierarchy.groups_in(frame) if in_groups else {}
    time_dependent = encoding.time_dependent
    needed = [name for name in encoding.covariates if name in frame.columns or name not in time_dependent.set_by_time]
    table = read_table(frame, needed, table="new_data", drop=False)
    start, stop = _read_times(encoding, frame)
    person = _read_persons(encoding, frame, start, stop)
    every_row = np.arange(len(frame))
    if not time_dependent.columns and person.max() + 1 == len(frame):
        paths = Paths.of_rows(replace(encoding.covariates_at(table), groups=groups))
        return NewPeople(paths.in_periods(encoding.sample.periods), every_row, np.zeros(len(frame)), person)

    held = table if start is None else None
    start = np.zeros(len(frame)) if start is None else start
    order = np.lexsort([start, person])
    is_first = np.diff(person[order], prepend=-1) > 0
    is_last = np.roll(is_first, -1)
    following = np.where(is_last, np.inf, np.roll(start[order], -1))
    given_stop = np.where(is_last, start[order], following) if stop is None else stop[order]
    overlaps = (given_stop > following * (1 + TIE_TOLERANCE)) | (start[order] == following)
    if overlaps.any():
        raise DataError(
            f"In new_data, rows {listing(frame.index[order[overlaps]])} overlap a later row of the same subject. One"
            " subject's rows are one path: start each where the last stops, or give different people different ids."
        )
    if held is None:
        time_dependent.require_as_time_sets(table.take(order), start[order], given_stop)

    # A row that stops before the next starts is followed by a copy of it, for the gap.
    has_gap = ~is_last & (given_stop < following * (1 - TIE_TOLERANCE))
    source = np.repeat(every_row, 1 + has_gap)
    is_gap = np.diff(source, prepend=-1) == 0
    opens = np.where(is_gap, given_stop[source], np.where(is_first, -np.inf, start[order])[source])
    closes = np.where(has_gap[source] & ~is_gap, given_stop[source], following[source])
    periods = time_dependent.cut(opens, closes)
    covariates = encoding.covariates_at(time_dependent.in_periods(table.take(order[source]), periods))
    groups = {name: group[order[source[periods.row]]] for name, group in groups.items()}
    covariates = replace(covariates, offset=np.where(is_gap[periods.row], -np.inf, covariates.offset), groups=groups)
    count = np.bincount(person[order[source[periods.row]]])
    paths = Paths(covariates, periods.start, np.cumsum(count) - count, count).in_periods(encoding.sample.periods)
    entry = start[order[is_first]] if time_dependent.columns else np.zeros(len(count))
    return NewPeople(paths, order[is_last], entry, person, held)


def _read_times(encoding: MixtureEncoding, frame: pd.DataFrame) -> tuple[Array | None, Array | None]:
    """Return the rows' starts and stops, each if the model has starts and the rows have its columns."""
    specification = encoding.specification
    formula = specification.formula
    entry = specification.outcome_options.entry
    of_start = formula.response[0] if formula.has_starts else entry and Expression.of_column(entry)
    if not of_start or formula.is_interval or not set(of_start.columns) <= set(frame.columns):
        return None, None
    if encoding.histories is None and not chained_rows.rows_chain(encoding):
        return None, None

    def read(expression: Expression, open_end: bool = False) -> Array:
        blanks = dict.fromkeys(expression.columns, np.inf) if open_end and expression.column else None
        table = read_table(frame, expression.columns, table="new_data", drop=False, blanks=blanks)
        values = column_of(expression, table, specification.table)
        times = np.full(len(frame), np.inf)
        is_finite = np.asarray(values != np.inf) | (not open_end)
        times[is_finite] = align(as_times(expression.label, values[is_finite]), encoding.event_times)
        return times

    of_stop = formula.response[-2]
    return read(of_start), read(of_stop, open_end=True) if set(of_stop.columns) <= set(frame.columns) else None


def _read_persons(encoding: MixtureEncoding, frame: pd.DataFrame, start: Array | None, stop: Array | None) -> Array:
    """Number the people in the order in which they first appear. With no starts, each row is one."""
    subject = encoding.specification.subject_column
    has_ids = subject is not None and subject in frame.columns
    if start is None:
        names_a_group = subject in encoding.hierarchy.columns
        if has_ids and not names_a_group and (is_repeated := frame[subject].dropna().duplicated()).any():
            repeated = frame[subject].dropna()[is_repeated.to_numpy()].unique()
            warn(
                DataWarning(
                    f"The subjects {listing(repeated)} have several rows in new_data, and each row is taken as another"
                    " person. For one curve along a path, both the model and new_data need the column of starts. For"
                    f" separate people, leave out {subject!r}."
                )
            )
        return np.arange(len(frame))
    if subject is not None and has_ids:
        codes, _ = read_table(frame, [subject], table="new_data", drop=False).ids(subject)
        return pd.factorize(codes)[0]
    may_be_pieces = encoding.histories is None or encoding.time_dependent.columns
    if may_be_pieces and stop is not None and np.isin(start[start > 0], stop).any():
        remedy = "Build the model with subject=, and give that column" if subject is None else f"Give {subject!r}"
        raise DataError(
            "Rows of new_data start where others stop, as the pieces of one person's path do, and nothing says whose"
            f" they are. {remedy} in new_data. For people who keep their values from time 0, leave out the starts."
        )
    return np.arange(len(frame))
