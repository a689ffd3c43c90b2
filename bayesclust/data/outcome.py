"""Reading times, intervals and causes. Times that differ only by rounding error are made equal."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import as_decimals
from bayesclust._problems import DataError, listing
from bayesclust._types import Column, Label
from bayesclust.data.columns import as_numbers, encode_labels, tidy_labels
from bayesclust.data.formula.expressions import Expression
from bayesclust.data.formula.parsing import Formula
from bayesclust.data.formula.variables import column_of
from bayesclust.data.frames import Table
from bayesclust.data.outcome_options import OutcomeOptions
from frequentist.arrays import Array
from frequentist.outcome import Feature, Outcome

# Times whose relative difference is under this differ only by rounding error, and count as tied.
TIE_TOLERANCE = 1e-9
# Two numbers that round to the same single-precision one differ by less than this, relatively.
SINGLE_PRECISION = 2**-23
_WORDS = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}


def merge_ties(times: Array) -> Array:
    """Make times that differ only by rounding equal, to the smallest of them."""
    distinct, place = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return times
    # Near zero, rounding error is relative to the times that were subtracted, whose size is taken from the median.
    tolerance = TIE_TOLERANCE * np.maximum(distinct[1:], 1e-4 * distinct[len(distinct) // 2])
    starts = np.append(True, np.diff(distinct) > tolerance)
    return distinct[starts][np.cumsum(starts) - 1][place]


def align(times: Array, known: Array) -> Array:
    """Move each time that differs only by rounding from one of the sorted `known` times onto it.

    A known time that single precision can hold may have been rounded to it, as 100 / 365.25 is in a Stata file.
    """
    if not len(known):
        return times
    aligned = _known_within(times, known, TIE_TOLERANCE)
    near = _known_within(aligned, known, SINGLE_PRECISION)
    could_move = near != aligned
    could_move[could_move] = known.take(np.searchsorted(known, aligned[could_move]), mode="clip") != aligned[could_move]
    single = near[could_move].astype(np.float32)
    was_rounded = (single == near[could_move]) | (as_decimals(single) == near[could_move])
    aligned[could_move] = np.where(was_rounded, near[could_move], aligned[could_move])
    return aligned


def _known_within(times: Array, known: Array, tolerance: float) -> Array:
    """Return the first known time within a relative `tolerance` of each time, or else the time itself."""
    nearest = known[np.minimum(np.searchsorted(known, times * (1 - tolerance)), len(known) - 1)]
    return np.where(np.abs(nearest - times) <= tolerance * np.abs(times), nearest, times)


def as_times(name: str, values: Column) -> Array:
    """Return finite times that are not negative."""
    times = as_numbers(name, values)
    if (times < 0).any():
        raise DataError(
            f"Times cannot be negative, but {name!r} has {listing(times[times < 0])}. Correct or remove those rows."
        )
    return times


def as_binary(values: Column) -> Array | None:
    """Return 0/1, true/false or yes/no as booleans, or None if the values are something else."""
    codes, distinct = pd.factorize(np.asarray(values))
    meaning = [_WORDS.get(value.strip().casefold()) if isinstance(value, str) else value for value in distinct]
    return np.array(meaning, dtype=bool)[codes] if all(value in (0, 1) for value in meaning) else None


def as_events(name: str, values: Column, written: str, *, competing: str | None = None) -> Array:
    """Return event indicators; `written` is how the caller would spell a recoded one, with ``{}`` in its place.

    `competing` tells how to ask for competing risks instead, where the caller can.
    """
    events = as_binary(values)
    if events is None:
        found = _statuses_in(values)
        column = Expression.of_column(name).as_typed
        recoding = written.replace("{}", f"{column} == {listing(found[-1:])}")
        message = (
            f"{name!r} must be 1 for an event and 0 for censoring, but has the values {listing(found)}. "
            f"Say which is the event, for example {recoding}."
        )
        if competing is not None and len(found) > 2:
            message += f" That treats the other events as censoring. If they are competing risks, {competing}."
        raise DataError(message)
    return events


def _statuses_in(values: Column) -> list[Label]:
    return sorted(tidy_labels(pd.unique(np.asarray(values))), key=lambda value: (isinstance(value, str), value))


def _how_to_give_causes(values: Column) -> str:
    """Return the remedy for a status with several values, written for those values."""
    found = _statuses_in(values)
    if 0 not in found:
        return f"give causes={{{found[-1]!r}: 'its name', ...}} and censored=, the status of censoring"
    named = ", ".join(f"{status!r}: 'cause {status}'" for status in found[:4] if status != 0)
    return f"give causes={{{named}}}"


def as_causes(name: str, values: Column, options: OutcomeOptions, index: pd.Index) -> Array:
    """Return the number of each row's cause, from 1, or 0 for censoring."""
    numbers = {status: 1 + options.cause_names.index(cause) for status, cause in options.causes.items()}
    numbers |= dict.fromkeys(options.censored, 0)
    codes, statuses = encode_labels(values)
    cause = np.array([numbers.get(status, -1) for status in statuses])[codes]
    if (cause < 0).any():
        unknown = [status for status in statuses if status not in numbers]
        raise DataError(
            f"{name!r} is {listing(unknown)} in rows {listing(index[cause < 0])}, which is in no cause"
            f" ({listing(options.causes, 12)}) and is not censoring ({listing(options.censored)}). Add it to causes= or"
            " to censored=, or correct those rows."
        )
    return cause


def read_outcome(
    formula: Formula,
    table: Table,
    ids: Array | None = None,
    *,
    options: OutcomeOptions | None = None,
    fitted: Table | None = None,
) -> Outcome:
    """Evaluate and check the response. Errors name `ids` if given, and otherwise the frame's index.

    `options` are those of a model that takes any. For new rows, `fitted` are those that the model was given. New rows
    need not have an event. Weights are scaled to a mean of 1, since sampling weights have no unit.
    """
    if not formula.is_survival:
        raise DataError(f"The response must be written Surv(time, event); found {formula.response[0].label!r}.")
    reader = _Reader(formula, table, ids, options, fitted)
    outcome = reader.intervals() if formula.is_interval else reader.right_censored()
    if fitted is not None:
        return outcome
    reader.require_events(outcome)
    if options is None or options.weights is None:
        return outcome
    weight = as_numbers(options.weights, table.columns[options.weights])
    return replace(outcome, weight=weight / weight.mean())


@dataclass(frozen=True)
class _Reader:
    """The arguments of `read_outcome`."""

    formula: Formula
    table: Table
    ids: Array | None
    options: OutcomeOptions | None
    fitted: Table | None

    def _column(self, expression: Expression) -> Column:
        return column_of(expression, self.table, self.fitted)

    def _refuse(self, wrong: Array, rule: str, advice: str = "") -> None:
        """Raise an error that names the `wrong` rows. `rule` starts the message, and ends in "but does not" or so."""
        if not wrong.any():
            return
        named = f"rows {listing(self.table.index[wrong])}" if self.ids is None else f"ids {listing(self.ids[wrong])}"
        raise DataError(f"{rule} for {named}. Correct or remove them.{advice}")

    @property
    def _entry(self) -> Expression | None:
        if self.formula.has_starts:
            return self.formula.response[0]
        if self.options is None or self.options.entry is None:
            return None
        return Expression.of_column(self.options.entry)

    def _causes(self, status: Expression, written: str) -> Array:
        values = self._column(status)
        if self.options is not None and self.options.causes:
            return as_causes(status.label, values, self.options, self.table.index)
        competing = None if self.options is None or as_binary(values) is not None else _how_to_give_causes(values)
        return as_events(status.label, values, written, competing=competing).astype(int)

    def _merged(self, *times: Array) -> tuple[Array | None, Array]:
        """Return the entries, if any, and the other `times` as (given, rows), with near ties merged among them all."""
        if self._entry is None:
            return None, merge_ties(np.concatenate(times)).reshape(len(times), -1)
        entry = as_times(self._entry.label, self._column(self._entry))
        merged = merge_ties(np.concatenate([entry, *times])).reshape(1 + len(times), -1)
        return merged[0], merged[1:]

    def right_censored(self) -> Outcome:
        """Read ``Surv(...)``."""
        *time_terms, status = self.formula.response
        entry, (stop,) = self._merged(as_times(time_terms[-1].label, self._column(time_terms[-1])))
        cause = self._causes(status, f"Surv({', '.join(term.as_typed for term in time_terms)}, {{}})")
        if self._entry is not None:
            rule = f"{self._entry.as_typed!r} must come before {time_terms[-1].as_typed!r}, but does not"
            is_instant = ((entry == stop) & (stop > 0) & (cause > 0)).any() and self.formula.has_starts
            order = " If two events of one person share a time, put the first a little earlier." * bool(is_instant)
            self._refuse(entry >= stop, rule, order)
        return Outcome(stop, np.where(cause > 0, stop, np.inf), cause, entry=entry)

    def intervals(self) -> Outcome:
        """Read ``Interval(...)``. With a status, a censored row may repeat its last time as its right end."""
        left, right, *status = self.formula.response
        given_right = np.asarray(self._column(right))
        is_open = given_right == np.inf
        given_left = as_times(left.label, self._column(left))
        entry, (lower, upper) = self._merged(
            given_left, as_times(right.label, np.where(is_open, given_left, given_right))
        )
        self._refuse(lower > upper, f"{left.label!r} cannot be after {right.label!r}, but is")
        cause = (~is_open).astype(int)
        if status:
            cause = self._causes(status[0], f"Interval({left.as_typed}, {right.as_typed}, {{}})")
            self._refuse(is_open & (cause > 0), f"An event needs a finite {right.label!r}, but has none")
            self._refuse(
                (lower < upper) & (cause == 0),
                f"A censored row's {right.label!r} must be blank, or equal its {left.label!r} as in"
                " Interval(time - (status > 0), time, status), but is later",
            )
        upper = np.where(cause > 0, upper, np.inf)
        if self._entry is not None and entry is not None:
            # Someone who enters is free of the event then, so a left-censored event comes after the entry.
            lower = np.where((lower == 0) & (cause > 0), entry, lower)
            too_late = (entry > lower) | (entry >= upper)
            self._refuse(
                too_late, f"{self._entry.label!r} must come before the event, and by {left.label!r}, but does not"
            )
        return Outcome(lower, upper, cause, entry=entry)

    def require_events(self, outcome: Outcome) -> None:
        """Refuse an outcome in which some cause never happens."""
        status = self.formula.response[-1].label
        if self.options is not None and self.options.causes:
            names = self.options.cause_names
            absent = [name for number, name in enumerate(names, start=1) if number not in outcome.cause]
            if absent:
                statuses = [value for value, name in self.options.causes.items() if name in absent]
                raise DataError(
                    f"The cause {listing(absent)} has no events: none of the {len(outcome)} complete rows has"
                    f" {status!r} equal to {listing(statuses)}. Check its coding, or leave it out of causes=."
                )
        elif outcome.censored.all():
            is_end = self.formula.is_interval and len(self.formula.response) == 2
            fault = "blank or infinite" if is_end else "0 or false"
            raise DataError(f"There are no events: {status!r} is {fault} in every row. Check its coding.")


def require_features(
    outcome: Outcome, who: str, takes: Collection[Feature], messages: Mapping[Feature, str] | None = None
) -> None:
    """Refuse an outcome with any feature that a model or method does not list in `takes`.

    Listing the supported features, not the refused ones, means that no feature is ever ignored. `messages` replace the
    plain refusal where there is a reason or a remedy to give.
    """
    for feature in outcome.features():
        if feature not in takes:
            raise DataError((messages or {}).get(feature, f"{who} does not allow for {feature.value}."))
