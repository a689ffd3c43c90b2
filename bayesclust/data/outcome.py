"""Times and event indicators, with one rule for ties."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust._types import Column
from bayesclust.data.formula import Formula, evaluate, restore
from bayesclust.data.frames import Table, as_numbers
from frequentist.arrays import Array
from frequentist.outcome import Feature, Outcome

TIE_TOLERANCE = 1e-9
_WORDS = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}


def merge_ties(times: Array) -> Array:
    """Make times that differ only by rounding equal, to the smallest of them."""
    distinct, place = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return times
    slack = TIE_TOLERANCE * np.maximum(distinct[1:], 1e-4 * distinct[len(distinct) // 2])
    starts = np.append(True, np.diff(distinct) > slack)
    return distinct[starts][np.cumsum(starts) - 1][place]


def align(times: Array, known: Array) -> Array:
    """Move each time that differs only by rounding from one of the sorted `known` times onto it."""
    if not len(known):
        return times
    nearest = known[np.minimum(np.searchsorted(known, times * (1 - TIE_TOLERANCE)), len(known) - 1)]
    return np.where(np.abs(nearest - times) <= TIE_TOLERANCE * np.abs(times), nearest, times)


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
        found = np.unique(np.asarray(values))
        column = name if name.isidentifier() else f"`{name}`"
        recoding = written.replace("{}", f"{column} == {listing(found[-1:])}")
        raise DataError(
            f"{name!r} must be 1 for an event and 0 for censoring, but has the values {listing(found)}. "
            f"Say which is the event, for example {recoding}."
        )
    return events


@dataclass(frozen=True)
class Survival:
    """A checked ``Surv(...)``; `start` is None in its two-argument form."""

    start: Array | None
    time: Array
    event: Array


def column_of(expression: str, table: Table) -> Column:
    """Evaluate an expression to one value for each row."""
    values = evaluate(expression, table.columns)
    if np.shape(values) not in ((), (len(table),)):
        raise DataError(f"{restore(expression)!r} must give one value for each row; found shape {np.shape(values)}.")
    return np.full(len(table), values) if np.shape(values) == () else values


def read_survival(formula: Formula, table: Table, ids: Array | None = None, need_events: bool = True) -> Survival:
    """Evaluate and check the response. Errors name `ids` if given, and otherwise the frame's index."""
    if not formula.is_survival:
        raise DataError(f"The response must be written Surv(time, event); found {restore(formula.response[0])!r}.")
    *clocks, status = formula.response
    times = [as_times(restore(clock), column_of(clock, table)) for clock in clocks]
    names = [
        name if (name := restore(clock)).isidentifier() or name not in table.columns else f"`{name}`"
        for clock in clocks
    ]
    event = as_events(restore(status), column_of(status, table), f"Surv({', '.join(names)}, {{}})")
    if need_events and not event.any():
        raise DataError(f"There are no events: {restore(status)!r} is 0 or false in every row. Check its coding.")
    merged = merge_ties(np.concatenate(times)).reshape(len(times), -1)
    if len(times) == 1:
        return Survival(None, merged[0], event)
    if (empty := merged[0] >= merged[1]).any():
        where = f"rows {listing(table.index[empty])}" if ids is None else f"ids {listing(np.asarray(ids)[empty])}"
        raise DataError(
            f"{names[0]!r} must come before {names[1]!r}, but does not for {where}. Correct or remove them."
        )
    return Survival(merged[0], merged[1], event)


def read_outcome(formula: Formula, table: Table, ids: Array | None = None, need_events: bool = True) -> Outcome:
    """Evaluate and check the response. Errors name `ids` if given, and otherwise the frame's index."""
    survival = read_survival(formula, table, ids, need_events)
    return Outcome.right_censored(survival.time, survival.event, entry=survival.start)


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
