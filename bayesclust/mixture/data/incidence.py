"""A table of the population's incidence, as the weighted rows of a cohort that has exactly that incidence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust._types import Frame, Label
from bayesclust.data.columns import as_numbers
from bayesclust.data.frames import as_frame, read_table, require
from frequentist.arrays import Array, ragged_range
from frequentist.outcome import Outcome

AGE = "age"
RATE = "rate"
# The cohort has this many events of its rarest cause in each group, so the table counts as known to about 2%. A table
# that was taken as exact would bend a posterior's other parameters to make up for what its spline cannot follow.
EVENTS = 2500
# Follow-up is cut into about this many steps, with a step's events at its middle.
STEPS = 100
# A larger cumulative hazard means that the rates are not per person.
LARGEST_HAZARD = 10.0
# A band stands for at most this many times the usual width. Only this share of the events may lie outside all of them.
WIDEST_BAND = 3
MOST_EVENTS_OUTSIDE = 0.1


def rate_columns(causes: Sequence[Label]) -> list[str]:
    """Return the table's columns of rates."""
    return [str(cause) for cause in causes] or [RATE]


def read_incidence(given: Frame, causes: Sequence[Label], strata: list[str]) -> pd.DataFrame:
    """Check the table's columns, and return a copy.

    Each of its groups must have an H of its own. Otherwise the table's shape would bend the model's other parameters.
    """
    frame = as_frame(given, "incidence")
    own = [AGE, *rate_columns(causes)]
    require(frame, own + strata, "incidence")
    if unused := [name for name in frame.columns if name not in own + strata]:
        raise DataError(
            f"incidence has the column {listing(unused)}. Write strata({unused[0]}) in the formula, in place of any"
            f" term for it; or give one table for everyone, with only {listing(own)}."
        )
    read_table(frame, list(frame.columns), table="incidence", drop=False)
    return frame.copy()


def _cohort(ages: Array, rates: Array, last_age: float) -> tuple[Array, Array, Array]:
    """Return the times, causes and shares of one group's rows, from its bands' ages and `rates` (bands, causes)."""
    if (np.diff(ages) == 0).any() or (ages < 0).any() or (rates < 0).any():
        raise DataError("incidence needs one row for each first age of a band, in each group, and nothing negative.")
    is_reached = ages < last_age
    ages, rates = ages[is_reached], rates[is_reached]
    widths = np.diff(ages, append=last_age)
    if not (widths @ rates > 0).all():
        raise DataError(f"incidence gives some group no risk of some cause by {last_age:g}, where follow-up ends.")
    if (widths @ rates).max() > LARGEST_HAZARD:
        raise DataError(
            f"incidence has rates of up to {rates.max():g}, by which everyone would have an event. Give them per person"
            " and unit of time: divide a registry's by 100,000."
        )
    counts = np.ceil(STEPS * widths / last_age - 1e-9).astype(int)
    band = np.repeat(np.arange(len(ages)), counts)
    width = (widths / counts)[band]
    middle = ages[band] + width * (ragged_range(np.zeros_like(counts), counts) + 0.5)
    total = rates.sum(axis=1)[band]
    survival = np.exp(-np.cumsum(np.append(0.0, total * width)))
    step, cause = np.nonzero(rates[band])
    shares = -np.diff(survival)[step] * rates[band[step], cause] / total[step]
    return np.append(middle[step], last_age), np.append(cause + 1, 0), np.append(shares, survival[-1])


def _require_cover(ages: Array, onsets: Array) -> None:
    """Refuse bands that start at these `ages`, if they leave out those at which many of the families' events are."""
    reach = WIDEST_BAND * np.median(np.diff(ages)) if len(ages) > 1 else np.inf
    band = np.searchsorted(ages, onsets, side="right") - 1
    outside = onsets[(band < 0) | (onsets > ages[band] + reach)]
    if len(outside) > MOST_EVENTS_OUTSIDE * len(onsets):
        raise DataError(
            f"incidence has no band near the ages of {len(outside)} of the {len(onsets)} events, from {outside.min():g}"
            f" to {outside.max():g}. Add rows for those ages, in the data's unit of time."
        )


def as_cohort(incidence: pd.DataFrame, causes: Sequence[Label], families: Outcome) -> tuple[pd.DataFrame, Outcome]:
    """Return the cohort's columns of strata, and its outcome. The last band goes on as far as the `families` do."""
    columns = [AGE, *rate_columns(causes)]
    table = read_table(incidence, columns)
    numbers = np.column_stack([as_numbers(name, table.columns[name]) for name in columns])
    covariates = incidence.drop(columns=columns)
    groups = (
        covariates.groupby(list(covariates), observed=True).indices.values()
        if covariates.shape[1]
        else [np.arange(len(numbers))]
    )
    parts = []
    for rows in groups:
        own = numbers[rows][np.argsort(numbers[rows, 0])]
        time, cause, share = _cohort(own[:, 0], own[:, 1:], families.last_time)
        _require_cover(own[:, 0], families.event_times)
        parts.append((np.full(len(time), rows[0]), time, cause, share * EVENTS / np.bincount(cause, share)[1:].min()))
    row, time, cause, weight = (np.concatenate(column) for column in zip(*parts))
    return covariates.iloc[row], Outcome(time, np.where(cause > 0, time, np.inf), cause, weight=weight)
