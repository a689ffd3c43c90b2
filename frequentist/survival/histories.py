"""A subject's follow-up in several (start, stop] rows. From none of the papers.

A row continues the one before it if it starts where that one was censored. A spell is a run of rows that continue
each other with the same covariates. However follow-up is cut into rows, its spells are the same.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome

# A gap between times counts as one unit of recording if it is under this multiple of the smallest gap.
ONE_UNIT = 1.5

# Rows that start where another stops count only if they exceed their chance number by this many Poisson sds.
BEYOND_CHANCE = 3


@dataclass(frozen=True)
class Successions:
    """The row numbers of every two rows of one subject that come one after the other, each (pairs,)."""

    earlier: Array
    later: Array


@dataclass(frozen=True)
class Spells:
    """The numbers of each spell's `first` and `last` row, each (spells,), in the order of the first rows."""

    first: Array
    last: Array


def subjects_of(outcome: Outcome) -> Array:
    """Return each row's subject, or its own number if each row is a person."""
    return np.arange(len(outcome)) if outcome.subject is None else outcome.subject


def count_followed(start: Array, stop: Array, times: Array) -> Array:
    """Count the rows that are followed just after each of the `times`."""
    n_started, n_stopped = (np.searchsorted(np.sort(own), times, side="right") for own in (start, stop))
    return n_started - n_stopped


def _in_history_order(outcome: Outcome) -> Array:
    clock_start = [] if outcome.clock_start is None else [outcome.clock_start]
    subject = subjects_of(outcome)
    start = outcome.start
    # Rows mostly come in order, which is far quicker to check than to make.
    if not clock_start and (np.where(np.diff(subject) == 0, np.diff(start), np.diff(subject)) > 0).all():
        return np.arange(len(outcome))
    return np.lexsort([outcome.time, start, *clock_start, subject])


def successions(outcome: Outcome) -> Successions:
    """Pair each row with its subject's next, in order of subject and then of time."""
    order = _in_history_order(outcome)
    same_subject = np.diff(subjects_of(outcome)[order]) == 0
    return Successions(earlier=order[:-1][same_subject], later=order[1:][same_subject])


def is_first_row(outcome: Outcome) -> Array:
    """Mark each subject's earliest row, whose start is their entry to the study."""
    is_first = np.ones(len(outcome), bool)
    is_first[successions(outcome).later] = False
    return is_first


def starts_at_entry(outcome: Outcome) -> Array:
    """Mark the rows that start at their subject's entry. With a copy of the rows for each cause, there are several."""
    subject = subjects_of(outcome)
    entry = np.full(subject.max() + 1, np.inf)
    start = outcome.start if outcome.clock_start is None else np.maximum(outcome.start, 0.0) + outcome.clock_start
    np.minimum.at(entry, subject, start)
    return start == entry[subject]


def events_recur(outcome: Outcome) -> bool:
    """Tell whether anyone is followed on after an event."""
    return bool(outcome.event[successions(outcome).earlier].any())


def events_repeat(outcome: Outcome) -> bool:
    """Tell whether one person's events may depend on each other: whether they recur, or anyone makes a move twice."""
    if outcome.state is None:
        return events_recur(outcome)
    made = (subjects_of(outcome) * outcome.n_causes + outcome.cause)[outcome.event]
    return len(np.unique(made)) < len(made)


@dataclass(frozen=True)
class Repeats:
    """How often one cause happens again to the same subject.

    Attributes
    ----------
    followed_on
        The subjects who have rows after such an event.
    seen, expected
        Its events in those rows, and their number if it had the same rate there as before a first one.
    """

    followed_on: Array
    seen: int
    expected: float

    @classmethod
    def of(cls, outcome: Outcome, cause: int) -> "Repeats":
        """Count them."""
        subject = subjects_of(outcome)
        is_own = outcome.cause == cause
        first_time = np.full(subject.max() + 1, np.inf)
        np.minimum.at(first_time, subject[is_own], outcome.time[is_own])
        is_after = outcome.start >= first_time[subject]
        is_after &= ~(is_own & (outcome.time == first_time[subject]))
        length = outcome.time - outcome.start
        rate = (is_own & ~is_after).sum() / length[~is_after].sum()
        return cls(np.unique(subject[is_after]), int((is_own & is_after).sum()), float(rate * length[is_after].sum()))


def rows_after_gaps(outcome: Outcome) -> Array:
    """Return the numbers of the rows that start later than the subject's previous row stopped."""
    pairs = successions(outcome)
    return pairs.later[outcome.start[pairs.later] > outcome.time[pairs.earlier]]


def find_spells(outcome: Outcome, covariates: Array | None = None) -> Spells:
    """Return the spells of rows that do not overlap. `covariates` (rows,) numbers the rows' distinct covariates."""
    pairs = successions(outcome)
    continues = outcome.censored[pairs.earlier] & (outcome.start[pairs.later] == outcome.time[pairs.earlier])
    if covariates is not None:
        continues &= covariates[pairs.earlier] == covariates[pairs.later]
    order = _in_history_order(outcome)
    first = order[~np.isin(order, pairs.later[continues])]
    last = order[~np.isin(order, pairs.earlier[continues])]
    as_given = np.argsort(first)
    return Spells(first[as_given], last[as_given])


def join(outcome: Outcome, spells: Spells) -> Outcome:
    """Return a row for each spell, with no entries if all start at the origin."""
    start = outcome.start[spells.first]
    return replace(outcome.take(spells.last), entry=start if start.any() else None)


@dataclass(frozen=True)
class Links:
    """How many rows start where another stops, as pieces of one history do.

    Attributes
    ----------
    found
        The most pairs of a start and an equal stop that can be made, with each used once.
    by_chance
        About how many there would be among different people, as there are when ages are in whole years.
    """

    found: int
    by_chance: float

    def share_beyond_chance(self, n_rows: int) -> float:
        """Return the share of the rows that are linked beyond chance; 0 unless that is clearly so."""
        excess = self.found - self.by_chance
        return excess / n_rows if excess > BEYOND_CHANCE * np.sqrt(self.by_chance + 1) else 0.0


def count_links(outcome: Outcome, group: Array, may_continue: Array) -> Links:
    """Count the links within each `group` (rows,), from the stops of the rows marked in `may_continue` (rows,).

    Chance is measured by moving every start one unit of recording earlier, and then one later. Where most rows are
    one unit long, as person-years are, a moved start meets the same history again, and chance is taken to be zero.
    """
    times, place = np.unique(np.concatenate([outcome.start, outcome.time]), return_inverse=True)
    start_place, stop_place = place.reshape(2, -1)
    gaps = np.diff(times)
    if not len(gaps):
        return Links(0, 0.0)
    # Times that are one unit apart get ticks that are one apart, and any others are further.
    ticks = np.cumsum(np.append(1, np.where(gaps < ONE_UNIT * gaps.min(), 1, 2)))
    group_origin = group * (ticks[-1] + 2)
    starts, n_starts = np.unique((group_origin + ticks[start_place])[outcome.start > 0], return_counts=True)
    stops, n_stops = np.unique((group_origin + ticks[stop_place])[may_continue], return_counts=True)

    def links_when_moved(units: int) -> int:
        _, of_starts, of_stops = np.intersect1d(starts + units, stops, assume_unique=True, return_indices=True)
        return int(np.minimum(n_starts[of_starts], n_stops[of_stops]).sum())

    if np.median(ticks[stop_place] - ticks[start_place]) <= 1:
        return Links(links_when_moved(0), 0.0)
    return Links(links_when_moved(0), (links_when_moved(-1) + links_when_moved(1)) / 2)


def could_chain(outcome: Outcome) -> bool:
    """Tell whether the rows have the starts, and the exact stops, by which one might continue another."""
    return bool(outcome.start.any()) and not outcome.has_intervals
