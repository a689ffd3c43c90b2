"""A model's data as one frozen object of arrays, which its fits, results and PyMC counterpart read."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, FitWarning
from bayesclust._types import Json, Label
from bayesclust.data.choices import Choices
from bayesclust.data.course import Course
from bayesclust.data.formula.design import Design
from bayesclust.data.frames import Table
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.queries import spread_of_events
from bayesclust.data.time_dependent import TimeDependentCovariates
from bayesclust.data.transitions import Transitions
from frequentist.arrays import Array
from frequentist.outcome import Feature, Outcome

_OPTIONS_THAT_ARE_FORMULAS = ("formula", "survival", "varying", "random")


@dataclass(frozen=True, eq=False)
class Source:
    """What the user gave, checked but not yet encoded.

    Attributes
    ----------
    model
        The model's class name.
    options
        The constructor's arguments but for the data, as JSON. They are here to be shown and fingerprinted. The
        fingerprint leaves out those that are None, so an option that a release adds must default to None.
    tables
        The complete rows of the columns used, from each data frame. The last has the times to event.
    warnings
        The warnings raised while reading the data.
    others
        Whatever else the answer depends on, such as a pedigree. They are here only to be fingerprinted.
    """

    model: str
    options: Mapping[str, Json]
    tables: Sequence[Table]
    warnings: tuple[FitWarning, ...]
    others: Sequence[Table] = ()

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the data and options, ignoring row order and spacing. It unlocks a saved result: never show it."""
        given = {name: value for name, value in self.options.items() if value is not None}
        for name in _OPTIONS_THAT_ARE_FORMULAS:
            if name in given:
                given[name] = "".join(given[name].split())
        tables = [table.fingerprint() for table in (*self.tables, *self.others)]
        text = json.dumps([tables, given], sort_keys=True, default=lambda value: np.asarray(value).tolist())
        return hashlib.sha256(text.encode()).hexdigest()

    def of_tables(self, *tables: Table) -> "Source":
        """Return the source of the same model on other rows, without repeating the warnings from reading."""
        return replace(self, tables=tables, warnings=())

    @property
    def formulas(self) -> list[str]:
        """The model's main formulas, as written."""
        return [self.options[name] for name in ("formula", "survival") if name in self.options]

    @property
    def missing(self) -> dict[str, int]:
        """The number of missing values in each column that has any."""
        return {name: count for table in self.tables for name, count in table.missing.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoding:
    """A model's data as arrays. Each model adds its own fields.

    Attributes
    ----------
    source
        The data and options that were encoded.
    choices
        The decisions that were taken from the data, or read from a saved result.
    outcome, table
        The times to event that Kaplan-Meier curves are drawn from, and the columns of the same rows.
    outcome_columns
        Where the outcome is in the user's rows, or in new ones.
    time_name
        The time's name in the formula, for axes.
    designs
        The designs whose coefficients are reported, by the name in a coefficient's key ``_design``.
    counts
        The numbers of rows, events and so on, to be shown.
    unit_labels
        The clusters, subjects or rows that each have a pointwise log-likelihood.
    own_warnings
        Warnings that encoding raised.
    causes
        The names of the causes that are reported, which the outcome numbers from 1; empty with no ``causes=``.
    """

    source: Source
    choices: Choices
    outcome: Outcome
    table: Table
    outcome_columns: OutcomeColumns
    time_name: str
    designs: Mapping[str, Design]
    counts: Mapping[str, int]
    unit_labels: Sequence[Label]
    own_warnings: tuple[FitWarning, ...] = ()
    causes: Sequence[Label] = ()

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """Every warning about the data. Each result starts with these."""
        of_designs = {str(warning): warning for design in self.designs.values() for warning in design.warnings}
        return (*self.source.warnings, *of_designs.values(), *self.own_warnings)

    @property
    def has_random_effects(self) -> bool:
        """Whether a posterior can have a cluster or subject effect."""
        return True

    @property
    def risk_link(self) -> str | None:
        """The link on which the model states the risk by each time, if that is its form."""
        return None

    @property
    def panel_columns(self) -> list[str]:
        """The columns whose levels always get their own Kaplan-Meier panel."""
        return []

    @property
    def unit_of_row(self) -> Array:
        """The number of each row's unit, which is its place in `unit_labels`."""
        return np.arange(len(self.outcome))

    @cached_property
    def time_dependent(self) -> TimeDependentCovariates:
        """The covariates of a risk that change between a subject's rows."""
        return TimeDependentCovariates.nothing()

    @property
    def transitions(self) -> Transitions | None:
        """The states and moves, in a model that has them. Its `causes` are then the moves."""
        return self.outcome_columns.transitions

    @property
    def follow_up(self) -> Outcome:
        """The outcome on the study's clock. A model may join each subject's rows here."""
        return self.outcome

    @cached_property
    def course(self) -> Course | None:
        """What can happen to a person, if follow-up goes on after an event."""
        return Course.of(self.follow_up, self.transitions, self.cause_keys)

    def default_times(self) -> Array:
        """Return the times to predict at when none are given."""
        return spread_of_events(self.follow_up.end[self.follow_up.event])

    def require_scorable(self) -> None:
        """Refuse, if a score of this model's risks would mean nothing."""
        if self.course is not None and self.course.has_several_moves:
            raise DataError(
                "Scores, and checks against the observed risk, are of the time to a first event, and here follow-up"
                " goes on after one. Fit the rows up to it, or the time to death alone. Posteriors can be compared by"
                " LOO."
            )

    def own_rows(self) -> pd.DataFrame:
        """Return the rows that were given, in the form of new ones."""
        return self.outcome_columns.fitted.frame()

    def own_visits(self) -> list[pd.DataFrame] | None:
        """Return each marker's visits of those rows, in a model that has markers."""
        return [table.frame() for table in self.source.tables[:-1]] or None

    def text_ids(self) -> frozenset[str]:
        """Return the ids of clusters, subjects and rows that have no digit, and so look like words in a message."""
        named = self.outcome_columns
        columns = [named.fitted.columns[name] for name in [*named.cluster, named.subject] if name is not None]
        labels = {label for values in [*columns, self.unit_labels] for label in values if isinstance(label, str)}
        return frozenset(label for label in labels if len(label) > 2 and not any(map(str.isdigit, label)))

    def unit_outcomes(self) -> Array:
        """Return a hash of each unit's observed outcome, to tell whether two posteriors are of the same outcomes."""
        outcome = self.outcome
        columns = [outcome.start, outcome.lower, outcome.upper, outcome.cause]
        return hash_by_group(columns, self.unit_of_row, len(self.unit_labels))

    @property
    def cause_keys(self) -> Sequence[Label | None]:
        """Each reported cause's key in a table. With no ``causes=`` there is one, which is None."""
        return self.causes or (None,)

    @property
    def is_plainly_censored(self) -> bool:
        """Whether every row is followed from the origin, to an exact event of one kind or to its censoring."""
        return not {Feature.ENTRY, Feature.INTERVALS, Feature.CAUSES} & set(self.outcome.features())

    def facts(self) -> dict[str, str]:
        """Return the lines that describe the model above a table."""
        counts = ", ".join(f"{count:,} {name}" for name, count in self.counts.items())
        facts = {"Formula": ";  ".join(self.source.formulas), "Data": counts}
        outcome = self.outcome
        options = self.source.options
        if self.causes:
            names = [*self.causes, "competing"][: self.follow_up.n_causes]
            facts["Moves" if self.transitions else "Causes"] = ", ".join(
                f"{count:,} {name}" for name, count in zip(names, np.bincount(self.follow_up.cause)[1:])
            )
        if self.transitions is not None:
            facts["Clock"] = "time since entering the state" if self.transitions.resets_clock else "the study's"
        if outcome.has_intervals:
            facts["Event times"] = (
                f"{outcome.is_interval.sum():,} lie in intervals, and {outcome.is_exact.sum():,} are exact"
            )
        if options.get("entry") is not None:
            facts["Entry"] = f"{options['entry']}; {np.count_nonzero(outcome.start):,} rows enter late"
        if options.get("weights") is not None:
            facts["Weights"] = f"{options['weights']}, as sampling weights"
        return facts

    @property
    def signed_times(self) -> Array:
        """The times, negated where censored, in sorted order: the outcome, whatever the order of the rows."""
        return np.sort(np.where(self.outcome.censored, -self.outcome.time, self.outcome.time))

    def _digest(self, counts: dict[str, int]) -> str:
        described = self.signed_times.astype("<f8").tobytes() + repr(counts).encode()
        outcome = self.follow_up if self.transitions else self.outcome
        if outcome.n_causes > 1 or outcome.has_intervals:
            ends = [column[outcome.event] for column in (outcome.lower, outcome.upper, outcome.cause)]
            described += hash_by_group(ends, np.zeros(len(ends[0]), int), 1).astype("<u8").tobytes()
        return hashlib.sha256(described).hexdigest()

    @property
    def other_evidence(self) -> dict[str, int]:
        """Those `counts` that say what a likelihood has besides follow-up and markers, or lacks of them."""
        return {}

    @cached_property
    def endings_digest(self) -> str:
        """A hash of the times and events, by which different models of the same people are recognised."""
        return self._digest(self.other_evidence)

    @cached_property
    def outcome_digest(self) -> str:
        """A hash of the times, events and counts, by which a comparison recognises results fitted to the same rows."""
        return self._digest({name: count for name, count in self.counts.items() if name != "studies"})


def hash_by_group(columns: Sequence[Array], group: Array, n_groups: int) -> Array:
    """Return a 64-bit hash of each group's rows of these columns, whatever the order of the rows."""
    frame = pd.DataFrame(np.column_stack(columns) + 0.0)
    hashes = np.zeros(n_groups, np.uint64)
    np.add.at(hashes, group, pd.util.hash_pandas_object(frame, index=False).to_numpy())
    return hashes
