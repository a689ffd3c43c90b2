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
    """

    lower: Array
    upper: Array
    cause: Array
    entry: Array | None = None
    weight: Array | None = None
    subject: Array | None = None

    @classmethod
    def right_censored(
        cls, time: Array, event: Array, *, entry: Array | None = None, subject: Array | None = None
    ) -> "Outcome":
        """Return rows that end at `time`, in an event where `event` is true and in censoring elsewhere."""
        upper = np.where(event, time, np.inf)
        return cls(time, upper, event.astype(int), entry=entry, subject=subject)

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def time(self) -> Array:
        """The end of each row's follow-up: its event or its censoring. Not for an outcome with intervals."""
        return self.lower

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
            Feature.ENTRY: self.entry is not None,
            Feature.INTERVALS: bool((self.event & (self.lower < self.upper)).any()),
            Feature.CAUSES: bool((self.cause > 1).any()),
            Feature.WEIGHTS: self.weight is not None,
            Feature.HISTORIES: self.subject is not None and len(np.unique(self.subject)) < len(self),
        }
        return [feature for feature, is_present in present.items() if is_present]

    def known_at(self, t: float) -> Array:
        """Mark the rows whose state at `t` was seen. A row censored at exactly `t` is known to be free then."""
        return self.event | (self.time >= t)

    def event_by(self, t: float) -> Array:
        """Mark the rows that were seen to have an event by `t`."""
        return self.upper <= t

    def take(self, rows: Array | Span) -> "Outcome":
        """Return these rows. Subjects keep their numbers."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: values[rows] for name, values in columns.items() if values is not None})
