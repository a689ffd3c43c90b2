"""A person's whole course, where follow-up goes on after an event: what can be asked of it, and how that is counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust._types import Label
from bayesclust.data.transitions import Transitions
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import count_followed, events_recur, successions
from frequentist.survival.long_stays import misses_moves
from frequentist.survival.moves import Moves


@dataclass(frozen=True)
class Start:
    """The number of the `state` that a prediction starts from; and when that was `entered`, if that is known."""

    state: int = 0
    entered: float | None = None


FIRST_STATE = Start()


@dataclass(frozen=True)
class Reading:
    """Some answers, which are ``constant + weights @ counts`` of the expected `moves`: (answers,), (answers, moves)."""

    moves: Moves
    constant: Array
    weights: Array

    def of(self, counts: Array) -> Array:
        """Return the answers (answers, ...) from the counts (moves, ...)."""
        return (np.tensordot(self.weights, counts, 1).T + self.constant).T


@dataclass(frozen=True)
class Question:
    """The `labels` of a prediction's curves, in the column `key`; and the `readings` that give them, in order."""

    key: str
    labels: list[Label | None]
    readings: list[Reading]


@dataclass(frozen=True)
class Course:
    """The `moves`, one for each of the `causes`. Without `transitions`, each cause either recurs or ends follow-up."""

    moves: Moves
    causes: Sequence[Label | None]
    transitions: Transitions | None

    @classmethod
    def of(cls, outcome: Outcome, transitions: Transitions | None, causes: Sequence[Label | None]) -> "Course | None":
        """Return that of these histories, or None if each ends at its first event."""
        if transitions is not None:
            return cls(transitions.moves, causes, transitions)
        if not events_recur(outcome):
            return None
        recurs = np.isin(1 + np.arange(len(causes)), outcome.cause[successions(outcome).earlier])
        return cls(Moves(np.zeros(len(causes), int), 1 * ~recurs, 2), causes, None)

    @property
    def has_several_moves(self) -> bool:
        """Whether there is more to it than one kind of event that recurs."""
        return self.transitions is not None or len(self.moves) > 1

    @property
    def resets_clock(self) -> bool:
        """Whether time starts again in each state."""
        return self.transitions is not None and self.transitions.resets_clock

    def is_empty(self, outcome: Outcome, start: Start, landmark: Array, warns: bool) -> Array:
        """Mark each `landmark` at which nobody of the `outcome` was in the `start`'s state, and warn of any."""
        own = outcome.take(np.asarray(outcome.state == start.state))
        is_empty = count_followed(own.start, own.time, landmark) == 0
        if warns and is_empty.any() and self.transitions is not None:
            warn(
                ExtrapolationWarning(
                    f"Nobody was {self.transitions.states[start.state]!r} at the landmark"
                    f" {listing(np.unique(landmark[is_empty]))}, so a prediction from there is missing."
                )
            )
        return is_empty

    def outlasts_the_stays(
        self,
        rows: Outcome,
        state: int,
        longest: Array,
        entered: Array | None,
        landmark: Array,
        times: Array,
        *,
        warns: bool,
    ) -> Array:
        """Mark the windows (cases, times) that rest on stays longer than any in the fitted `rows`, and warn of them.

        The cases start from a `state`, which they `entered` (cases,) at these times if that is known. `longest` has the
        longest stays in their strata, as (states, cases).
        """
        assert self.transitions is not None
        later = np.intersect1d(self.moves.target[self.moves.possible_from(state)], self.moves.transient)
        found = misses_moves(rows, state, later, longest, entered, landmark, times)
        if warns and found.any():
            ends = ", ".join(
                f"{self.transitions.states[own]!r} for {longest[own, found.any(axis=1)].min():g}"
                for own in np.union1d(state, later)
            )
            warn(
                ExtrapolationWarning(
                    f"By times {listing(np.unique(times[found]))}, a stay may well be longer than any that was"
                    f" seen in such subjects ({ends}). The data say nothing of its hazard then, so those predictions"
                    " are missing. Ask about earlier times."
                )
            )
        return found

    def question(self, kind: str, state: int) -> Question:
        """Return the curves of a `kind`, for someone in a `state`. What cannot happen to them has no curve."""
        moves = self.moves
        is_possible = moves.possible_from(state)
        if kind == "count":
            counted = np.flatnonzero(is_possible if self.transitions else moves.origin == moves.target)
            reading = Reading(moves, np.zeros(len(counted)), np.eye(len(moves))[counted])
            return Question("cause", [self.causes[move] for move in counted.tolist()], [reading])
        if kind == "survival":
            ends = ~np.isin(moves.target, moves.transient)
            return Question("cause", [None], [Reading(moves, np.ones(1), -1.0 * ends[None])])
        if kind == "state":
            if self.transitions is None:
                raise DataError("States need transitions=. For recurrent events, ask for kind='count' or 'survival'.")
            states = np.union1d(state, moves.target[is_possible])
            reading = Reading(moves, 1.0 * (states == state), moves.net_flow[states])
            return Question("state", [self.transitions.states[own] for own in states], [reading])
        # The risk of entering a state is the count of entries, if nobody goes on from there.
        names = (
            list(self.causes) if self.transitions is None else [self.transitions.states[own] for own in moves.target]
        )
        labels = list(dict.fromkeys(name for name, possible in zip(names, is_possible) if possible))
        entries = [np.array([name == label for name in names]) for label in labels]
        return Question(
            "cause", labels, [Reading(moves.ending_at(own), np.zeros(1), 1.0 * own[None]) for own in entries]
        )


def read_start(course: Course | None, state: Label | None, entered: float | None, landmark: Array | float) -> Start:
    """Check a prediction's arguments ``state`` and ``entered``."""
    if course is None or course.transitions is None:
        if state is not None or entered is not None:
            raise DataError("state= and entered= are for a model with transitions=.")
        return FIRST_STATE
    number = course.transitions.number_of(state)
    if number and not np.all(landmark):
        raise DataError(
            f"Everyone is {course.transitions.states[0]!r} at time 0. Give a landmark= with state={state!r}."
        )
    if entered is not None and not course.resets_clock:
        raise DataError("On the study's clock it does not matter when a state was entered. Leave out entered=.")
    if entered is not None and np.any(entered > landmark):
        raise DataError(f"entered must come no later than the landmark; found {entered:g}.")
    return Start(number, entered)
