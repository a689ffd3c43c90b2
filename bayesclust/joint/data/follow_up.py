"""The rows of follow-up, and checks that each subject's make one history."""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._problems import DataError, listing
from bayesclust.data.formula.strata import Strata
from bayesclust.data.frames import Table
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.outcome import read_outcome, require_features
from bayesclust.data.outcome_options import OutcomeOptions
from bayesclust.data.time_dependent import TimeDependentCovariates
from bayesclust.data.transitions import Transitions
from bayesclust.data.unobserved import RiskGroups
from bayesclust.joint.data.formulas import Formulas
from frequentist.arrays import Array
from frequentist.outcome import Feature, Outcome
from frequentist.survival.histories import Repeats, events_recur, subjects_of, successions


def is_first_row(subject: Array) -> Array:
    """Mark the first row of each run of one subject."""
    return np.append(True, subject[1:] != subject[:-1])


def is_last_row(subject: Array) -> Array:
    """Mark the last row of each run of one subject."""
    return np.append(subject[1:] != subject[:-1], True)


def without_end(outcome: Outcome) -> Outcome:
    """Return sorted rows of follow-up with no event, and with each subject's last row extended to infinity."""
    subject = np.arange(len(outcome)) if outcome.subject is None else outcome.subject
    stop = np.where(is_last_row(subject), np.inf, outcome.time)
    return Outcome.right_censored(stop, np.zeros(len(outcome), bool), entry=outcome.entry, subject=outcome.subject)


def check_histories(outcome: Outcome, subject: Array, labels: Array) -> None:
    """Check rows that are sorted by `subject` and start. Errors name the subjects' `labels`."""
    is_later_row = ~is_first_row(subject)
    previous_stop = np.roll(outcome.time, 1)

    def refuse(rows: Array, problem: str) -> None:
        if rows.any():
            raise DataError(problem.format(ids=listing(labels[subject[rows]])))

    if outcome.entry is None:
        refuse(
            is_later_row,
            "subjects has more than one row for ids {ids}. Keep one, or give intervals as Surv(start, stop, event).",
        )
    refuse(
        is_later_row & (outcome.start < previous_stop),
        "The follow-up intervals overlap for ids {ids}. Each must start where, or after, the last stops.",
    )


def _require_recurrences(outcome: Outcome, labels: Array) -> None:
    """Refuse follow-up after an event, unless such events plainly recur."""
    pairs = successions(outcome)
    is_copied = outcome.cause[pairs.earlier] == outcome.cause[pairs.later]
    for cause in range(1, outcome.n_causes + 1):
        repeats = Repeats.of(outcome, cause)
        goes_on = f"Follow-up goes on after an event for ids {listing(labels[repeats.followed_on])}"
        if len(repeats.followed_on) and not repeats.seen:
            raise DataError(
                f"{goes_on}, and nobody has that event twice. If it ends follow-up, remove the later rows. If it is a"
                " move to another state, such as illness, name the states with transitions=."
            )
        if len(repeats.followed_on) and is_copied.all():
            raise DataError(
                f"{goes_on}, and each subject has one status on all their rows, as if it was copied. Put an event only"
                " on the row at whose end it happens."
            )


def _require_known_past(entry: Array, labels: Array, *, can_return: bool) -> None:
    """Refuse late entry if someone may have had events before it, which would tell of their effects."""
    if can_return and entry.any():
        raise DataError(
            f"Ids {listing(labels[entry > 0])} enter late, and may have had events before, since those recur or lead"
            " back to the first state. A joint model does not allow for that. Count time from each subject's entry."
        )


@dataclass(frozen=True)
class SortedFollowUp:
    """The rows' `outcome`, sorted by subject and start; each subject's `entry`; and their final outcome, `endings`.

    `order` (rows,) and `last_rows` (subjects,) say where those are in the user's table.
    """

    outcome: Outcome
    order: Array
    entry: Array
    endings: Outcome
    last_rows: Array

    @property
    def first_endings(self) -> Array:
        """The place in `outcome` of each subject's first event, or else of their last row."""
        subject = subjects_of(self.outcome)
        candidates = np.flatnonzero(self.outcome.event | is_last_row(subject))
        return candidates[is_first_row(subject[candidates])]


def read_follow_up(
    formulas: Formulas, rows: Table, labels: Array, options: OutcomeOptions, transitions: Transitions | None
) -> SortedFollowUp:
    """Read, sort and check the rows. Errors name the subjects' `labels`."""
    subject = np.asarray(rows.columns[formulas.id], dtype=int)
    given = replace(read_outcome(formulas.survival, rows, labels[subject], options=options), subject=subject)
    require_features(given, "JointModel", takes={Feature.ENTRY, Feature.HISTORIES, Feature.CAUSES})
    order = np.lexsort([given.start, subject])
    outcome = given.take(order)
    # With entry= each subject has one row, as with no starts at all.
    check_histories(outcome if formulas.survival.has_starts else replace(outcome, entry=None), subject[order], labels)

    entry = outcome.start[is_first_row(subject[order])]
    if transitions is not None:
        outcome = transitions.follow(outcome, options.cause_names, rows.index[order])
        transitions.require_every_move(outcome)
        _require_known_past(entry, labels, can_return=0 in transitions.moves.target)
    elif events_recur(outcome):
        _require_recurrences(outcome, labels)
        _require_known_past(entry, labels, can_return=True)
    last_rows = order[is_last_row(subject[order])]
    endings = replace(given.take(last_rows), entry=None, subject=None)
    return SortedFollowUp(outcome, order, entry, endings, last_rows)


@dataclass(frozen=True)
class GivenRows:
    """From the user's own rows of follow-up: when each stratum had nobody at risk, and which covariates vary."""

    strata_at_risk: RiskGroups
    time_dependent: TimeDependentCovariates

    @classmethod
    def of(cls, columns: OutcomeColumns, strata: Strata, id_column: str) -> "GivenRows":
        """Derive both from the rows that were fitted."""
        rows = columns.fitted
        outcome = replace(read_outcome(columns.formula, rows, options=columns.options), subject=rows.ids(id_column)[0])
        of_outcome = [id_column, *columns.formula.response_columns, *columns.options.columns]
        covariates = [name for name in rows.columns if name not in of_outcome or name in columns.formula.covariates]
        return cls(
            RiskGroups.of(outcome, strata.of(rows), "stratum", strata.labels),
            TimeDependentCovariates.of(rows, outcome, covariates),
        )
