"""The options ``transitions`` and ``clock``: the states that people pass through, and the moves between them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesclust._options import one_of
from bayesclust._problems import DataError, listing
from bayesclust._types import Json, Label
from bayesclust.data.columns import tidy_labels
from bayesclust.data.frames import Table, read_table
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import merge_ties
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import is_first_row, subjects_of, successions
from frequentist.survival.moves import Moves

# Inside the package a move is a cause, named with this between its two states. A table gives each a column of its own.
ARROW = " → "
GivenTransitions: TypeAlias = Mapping[str, Sequence[str] | str] | Mapping[int, Sequence[int] | int]


@dataclass(frozen=True)
class Transitions:
    """The `states`, of which everyone starts in the first; the `moves`; and whether each state has its own clock."""

    states: list[Label]
    moves: Moves
    resets_clock: bool

    @classmethod
    def read(cls, given: GivenTransitions | None, causes: list[Label], clock: str | None) -> "Transitions | None":
        """Check the constructor's arguments. The `causes` name the states that are entered."""
        if given is None:
            if clock is not None:
                raise DataError("clock= goes with transitions=, which names the states.")
            return None
        if not isinstance(given, Mapping) or not given:
            raise DataError(
                "transitions must map each state to those that can follow it, as in {'well': ['ill', 'dead'], 'ill':"
                f" ['dead']}}; found {given!r}."
            )
        if not causes:
            raise DataError(
                "transitions= needs causes=, the state that each status enters, as in {1: 'ill', 2: 'dead'}."
            )
        pairs = [
            (origin, target)
            for origin, own in zip(tidy_labels(given), given.values())
            for target in dict.fromkeys(
                tidy_labels(own if isinstance(own, Iterable) and not isinstance(own, str) else [own])
            )
        ]
        targets = [target for _, target in pairs]
        if unnamed := [state for state in dict.fromkeys(targets) if state not in causes]:
            raise DataError(f"transitions= leads to {listing(unnamed)}, which no status enters. Name it in causes=.")
        if unentered := [state for state in causes if state not in targets]:
            raise DataError(f"causes= has the state {listing(unentered)}, and no move in transitions= leads to it.")
        check_limit("causes", len(pairs), "Each move counts as one. Merge some states.")
        states = list(dict.fromkeys([*tidy_labels(given), *targets]))
        origin, target = np.array([[states.index(state) for state in pair] for pair in pairs]).T
        moves = Moves(origin, target, len(states))
        if stranded := [states[own] for own in np.unique(origin[~moves.possible_from(0)])]:
            raise DataError(
                f"Everyone starts in the first state of transitions=, {states[0]!r}, and no moves lead from there to"
                f" {listing(stranded)}. Put the starting state first."
            )
        return cls(states, moves, one_of("clock", clock, [None, "study", "state"]) == "state")

    @property
    def labels(self) -> list[Label]:
        """The name of each move."""
        pairs = zip(self.moves.origin, self.moves.target)
        return [f"{self.states[origin]}{ARROW}{self.states[target]}" for origin, target in pairs]

    def as_json(self) -> dict[str, Json]:
        """Return the options for a `Source`."""
        return {"transitions": list(self.labels), "clock": "state" if self.resets_clock else "study"}

    def follow(self, outcome: Outcome, causes: list[Label], index: pd.Index) -> Outcome:
        """Return rows whose causes are states entered, with each one's state, and with moves for their causes."""
        pairs = successions(outcome)
        has_gap = outcome.start[pairs.later] > outcome.time[pairs.earlier]
        if has_gap.any():
            raise DataError(
                f"Rows {listing(index[pairs.later[has_gap]])} start after their subject's last row stops, and nothing"
                " says which states were passed through in the gap. Fill it with a row, or end follow-up before it."
            )
        entered = np.array([-1, *map(self.states.index, causes)])[outcome.cause]
        state = _carried_on(outcome, entered, 0).astype(int)
        move = np.full((len(self.states),) * 2, -1)
        move[self.moves.origin, self.moves.target] = 1 + np.arange(len(self.moves))
        cause = np.where(outcome.event, move[state, entered], 0)

        # What follows a wrong row is no guide, so only each subject's first is named.
        is_ended = ~np.isin(state, self.moves.origin)
        is_wrong = is_ended | (cause < 0)
        is_wrong &= _carried_on(outcome, np.where(is_wrong, 1, -1), 0) == 0
        if (rows := is_wrong & is_ended).any():
            raise DataError(
                f"Rows {listing(index[rows])} come after their subject entered"
                f" {listing(self.states[own] for own in np.unique(state[rows]))}, which nobody leaves. Remove those"
                " rows, or add the moves out of it to transitions=."
            )
        if is_wrong.any():
            made = {
                f"{self.states[a]}{ARROW}{self.states[b]}": None for a, b in zip(state[is_wrong], entered[is_wrong])
            }
            raise DataError(
                f"Rows {listing(index[is_wrong])} make the move {listing(made)}, which transitions= does not allow."
                " Correct their status, or add that move."
            )
        return replace(outcome, cause=cause, state=state)

    def require_every_move(self, outcome: Outcome) -> None:
        """Refuse a move that nobody makes, whose hazard cannot be estimated."""
        if unmade := [label for number, label in enumerate(self.labels, start=1) if number not in outcome.cause]:
            raise DataError(f"Nobody makes the move {listing(unmade)}. Take it out of transitions=.")

    def counts(self, outcome: Outcome) -> tuple[Array, Array]:
        """Return how many people were ever in each state, and how often each move was made."""
        entered = np.append(-1, self.moves.target)[outcome.cause]
        subject = subjects_of(outcome)
        people = [len(np.unique(subject[(outcome.state == own) | (entered == own)])) for own in range(len(self.states))]
        return np.array(people), np.bincount(outcome.cause, minlength=1 + len(self.moves))[1:]

    def on_own_clock(self, outcome: Outcome) -> Outcome:
        """Return rows that have their states, with their times on the clock that the hazards follow."""
        if not self.resets_clock:
            return outcome
        clock_start = _carried_on(outcome, np.where(outcome.event, outcome.time, -1.0), 0.0)
        start, stop = merge_ties(np.append(outcome.start - clock_start, outcome.time - clock_start)).reshape(2, -1)
        upper = np.where(outcome.event, stop, np.inf)
        return replace(outcome, lower=stop, upper=upper, entry=start if start.any() else None, clock_start=clock_start)

    def number_of(self, state: Label | None) -> int:
        """Return the number of a state that a prediction starts from; by default the first."""
        number = 0 if state is None else self.states.index(one_of("state", state, self.states))
        if number not in self.moves.origin:
            raise DataError(f"Nobody leaves {state!r}, so there is nothing to predict from it.")
        return number


def require_whole_histories(frame: pd.DataFrame, table: Table, subject: str | None, has_starts: bool) -> None:
    """Refuse rows whose states cannot be followed. The `table` has the complete ones of the `frame`."""
    if subject is None or not has_starts:
        raise DataError(
            "transitions= follows each person through their rows, so it needs Surv(start, stop, status), and the"
            " column that says whose each row is."
        )
    if len(table) == len(frame) or subject not in frame.columns:
        return
    given, kept = (pd.Series(own.columns[subject]).value_counts() for own in (read_table(frame, [subject]), table))
    if len(broken := kept.index[(kept > 0) & (kept < given[kept.index])]):
        raise DataError(
            f"The subjects {listing(tidy_labels(broken))} have some rows with missing values and some without, so their"
            " states cannot be followed. Fill those values in, or leave these subjects out."
        )


def _carried_on(outcome: Outcome, at_ends: Array, first: float) -> Array:
    """Return the last of `at_ends` (rows,) that is not negative among each row's earlier ones, or else `first`."""
    order = np.lexsort([outcome.time, subjects_of(outcome)])
    before = np.where(is_first_row(outcome)[order], first, np.roll(at_ends[order], 1))
    found = np.empty(len(outcome))
    found[order] = before[np.maximum.accumulate(np.where(before >= 0, np.arange(len(order)), 0))]
    return found


def with_states_apart(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose causes are moves with the ``state`` that is left, and as its ``cause`` the one entered."""
    if "cause" not in table:
        return table
    codes, names = pd.factorize(table["cause"].to_numpy(object))
    if not len(names) or not all(isinstance(name, str) and ARROW in name for name in names):
        return table
    ends = np.array([*(name.split(ARROW, 1) for name in names), (None, None)], dtype=object)[codes]
    columns = zip(("state", "cause"), ends.T)
    return table.assign(**{name: pd.Series(own, table.index, dtype=object) for name, own in columns})
