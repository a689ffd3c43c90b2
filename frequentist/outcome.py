"""What was seen of each row's time to event. Every model, estimator and curve reads this one type."""

from dataclasses import dataclass, fields, replace
from enum import Enum
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, Span


class Feature(Enum):
    """A way in which an outcome goes beyond right-censored times to one kind of event."""

    ENTRY = "delayed entry"
    INTERVALS = "interval or left censoring"
    CAUSES = "competing risks"
    WEIGHTS = "sampling weights"
    HISTORIES = "several rows of follow-up for one subject"


@dataclass(frozen=True)
class Outcome:
    """Each row is followed from its entry, and its event lies in (lower, upper].

    Attributes
    ----------
    lower, upper : (rows,)
        Equal for an event seen exactly. A right-censored row has its last time in `lower`, and an infinite `upper`.
    cause : (rows,)
        0 for a right-censored row, and otherwise the kind of event, numbered from 1.
    entry : (rows,) or None
        The start of each row's follow-up. None if all are followed from the origin.
    weight : (rows,) or None
        Sampling weights. None if all rows count once.
    subject : (rows,) or None
        Whose history each row is a part of, numbered from 0. None if each row is a person.
    state : (rows,) or None
        In a model of several states, the one that each row is in. Its `cause` is then a move out of that.
    clock_start : (rows,) or None
        Where time starts again in each state, the study's time at which each row's own is 0.
    """

    lower: Array
    upper: Array
    cause: Array
    entry: Array | None = None
    weight: Array | None = None
    subject: Array | None = None
    state: Array | None = None
    clock_start: Array | None = None

    @classmethod
    def right_censored(
        cls, time: Array, event: Array, *, entry: Array | None = None, subject: Array | None = None
    ) -> "Outcome":
        """Return rows that end at `time`, in an event where `event` is true and in censoring elsewhere."""
        upper = np.where(event, time, np.inf)
        return cls(time, upper, event.astype(int), entry=entry, subject=subject)

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def time(self) -> Array:
        """Each row's event or censoring time. An interval has its midpoint, which serves for starts, knots and axes."""
        return np.where(self.is_interval, (self.lower + self.upper) / 2, self.lower)

    @property
    def end(self) -> Array:
        """The last time at which each row was seen."""
        return np.where(self.event, self.upper, self.lower)

    @property
    def last_time(self) -> float:
        """The last time at which any row was seen."""
        return float(self.end.max())

    @cached_property
    def is_exact(self) -> Array:
        """Mark the rows whose event's time is known."""
        return self.lower == self.upper

    @cached_property
    def is_interval(self) -> Array:
        """Mark the rows whose event is known only to lie between two times."""
        return self.event & (self.lower < self.upper)

    @property
    def has_intervals(self) -> bool:
        """Whether there is any such row."""
        return bool(self.is_interval.any())

    @property
    def n_causes(self) -> int:
        """The highest cause that any row has, and at least 1."""
        return int(self.cause.max(initial=1))

    @cached_property
    def weights(self) -> Array:
        """Each row's sampling weight, or 1."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @cached_property
    def event(self) -> Array:
        """Mark the rows that end in an event, of any cause."""
        return self.cause > 0

    @cached_property
    def censored(self) -> Array:
        """Mark the rows whose follow-up ends with no event."""
        return self.cause == 0

    @property
    def start(self) -> Array:
        """Each row's entry, or 0 if all are followed from the origin."""
        return np.zeros(len(self)) if self.entry is None else self.entry

    @property
    def event_times(self) -> Array:
        """The times of the events, with repeats, in the order of the rows."""
        return self.time[self.event]

    def features(self) -> list[Feature]:
        """Return what a method must allow for, to be valid on this outcome."""
        present = {
            Feature.ENTRY: bool(self.start.any()),
            Feature.INTERVALS: self.has_intervals,
            Feature.CAUSES: self.n_causes > 1,
            Feature.WEIGHTS: self.weight is not None,
            Feature.HISTORIES: self.subject is not None and len(np.unique(self.subject)) < len(self),
        }
        return [feature for feature, is_present in present.items() if is_present]

    def known_at(self, t: float) -> Array:
        """Mark the rows whose state at `t` was seen. A row censored at exactly `t` is known to be free then."""
        return self.event | (self.time >= t)

    def event_by(self, t: float) -> Array:
        """Mark the rows that were seen to have an event of the first cause by `t`."""
        return (self.upper <= t) & (self.cause == 1)

    def of_cause(self, cause: int) -> "Outcome":
        """Return the outcome of one cause's hazard, in which the other causes censor."""
        is_own = self.cause == cause
        return replace(self, upper=np.where(is_own, self.upper, np.inf), cause=is_own.astype(int))

    def against_the_rest(self, cause: int) -> "Outcome":
        """Return the outcome of one cause's incidence: that cause is the first, and all others are the second."""
        return replace(self, cause=np.select([self.censored, self.cause == cause], [0, 1], 2))

    def take(self, rows: Array | Span) -> "Outcome":
        """Return these rows. Subjects keep their numbers."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: values[rows] for name, values in columns.items() if values is not None})
