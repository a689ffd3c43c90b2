"""Times and event indicators, with one rule for ties."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesclust._options import as_decimals
from bayesclust._problems import DataError, listing
from bayesclust._types import Column
from bayesclust.data.columns import as_numbers
from bayesclust.data.expressions import Expression
from bayesclust.data.formula import Formula
from bayesclust.data.frames import Table
from bayesclust.data.variables import column_of
from frequentist.arrays import Array
from frequentist.outcome import Feature, Outcome

TIE_TOLERANCE = 1e-9
# Two numbers that round to the same single-precision one differ by less than this, relatively.
SINGLE_PRECISION = 2**-23
_WORDS = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}


def merge_ties(times: Array) -> Array:
    """Make times that differ only by rounding equal, to the smallest of them."""
    distinct, place = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return times
    # Near zero, rounding is relative to the times that were subtracted, which the median stands for.
    slack = TIE_TOLERANCE * np.maximum(distinct[1:], 1e-4 * distinct[len(distinct) // 2])
    starts = np.append(True, np.diff(distinct) > slack)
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
    could_move[could_move] = ~np.isin(aligned[could_move], known)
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


def as_events(name: str, values: Column, written: str) -> Array:
    """Return event indicators; `written` is how the caller would spell a recoded one, with ``{}`` in its place."""
    events = as_binary(values)
    if events is None:
        found = sorted(pd.unique(np.asarray(values)), key=lambda value: (isinstance(value, str), value))
        column = name if name.isidentifier() else f"`{name}`"
        recoding = written.replace("{}", f"{column} == {listing(found[-1:])}")
        raise DataError(
            f"{name!r} must be 1 for an event and 0 for censoring, but has the values {listing(found)}. "
            f"Say which is the event, for example {recoding}."
        )
    return events


def read_outcome(formula: Formula, table: Table, ids: Array | None = None, *, fitted: Table | None = None) -> Outcome:
    """Evaluate and check the response. Errors name `ids` if given, and otherwise the frame's index.

    For new rows, `fitted` are those that the model was given. New rows need not have an event.
    """
    if not formula.is_survival:
        raise DataError(f"The response must be written Surv(time, event); found {formula.response[0].label!r}.")
    *clocks, status = formula.response
    times = [as_times(clock.label, column_of(clock, table, fitted)) for clock in clocks]
    names = [_as_typed(clock) for clock in clocks]
    event = as_events(status.label, column_of(status, table, fitted), f"Surv({', '.join(names)}, {{}})")
    if fitted is None and not event.any():
        raise DataError(f"There are no events: {status.label!r} is 0 or false in every row. Check its coding.")
    merged = merge_ties(np.concatenate(times)).reshape(len(times), -1)
    if len(times) == 1:
        return Outcome.right_censored(merged[0], event)
    start, stop = merged
    empty = start >= stop
    if empty.any():
        where = f"rows {listing(table.index[empty])}" if ids is None else f"ids {listing(np.asarray(ids)[empty])}"
        raise DataError(
            f"{names[0]!r} must come before {names[1]!r}, but does not for {where}. Correct or remove them."
        )
    return Outcome.right_censored(stop, event, entry=start)


def _as_typed(expression: Expression) -> str:
    """Return an expression as a user would write it in a formula."""
    needs_backticks = expression.column is not None and not expression.column.isidentifier()
    return f"`{expression.label}`" if needs_backticks else expression.label


def require_features(
    outcome: Outcome, who: str, takes: Collection[Feature], messages: Mapping[Feature, str] | None = None
) -> None:
    """Refuse an outcome with any feature that a model or method does not list in `takes`.

    Listing what is taken, not what is refused, means that no feature is ever ignored. `messages` replace the plain
    refusal where there is a reason or a remedy to give.
    """
    for feature in outcome.features():
        if feature not in takes:
            raise DataError((messages or {}).get(feature, f"{who} does not allow for {feature.value}."))
