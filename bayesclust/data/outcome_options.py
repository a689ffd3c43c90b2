"""The options that say how follow-up was observed: ``causes``, ``censored``, ``entry`` and ``weights``."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, FitWarning, dropped, listing
from bayesclust._types import Json, Label
from bayesclust.data.columns import as_numbers, is_missing, tidy_labels
from bayesclust.data.formula.parsing import Formula
from bayesclust.data.frames import Table, read_table, require
from bayesclust.data.limits import check_limit
from frequentist.arrays import Array

# A mapping's type is invariant in its keys, so a plain `Label` would refuse a caller's ``dict[int, str]``.
Status = TypeVar("Status", bound=Label)


@dataclass(frozen=True, kw_only=True)
class OutcomeOptions:
    """A model's options about its outcome, checked.

    Attributes
    ----------
    causes
        The name of the cause that each status stands for; empty if the status is 0 or 1. Several may share a name.
    censored
        The statuses that mean censoring, if there are causes.
    entry, weights
        The columns of entry times and of sampling weights.
    """

    causes: Mapping[Label, Label] = field(default_factory=dict)
    censored: tuple[Label, ...] = (0,)
    entry: str | None = None
    weights: str | None = None

    @classmethod
    def read(
        cls,
        formula: Formula,
        *,
        causes: Mapping[Status, Label] | None,
        censored: Label | Iterable[Label] | None,
        entry: str | None,
        weights: str | None,
    ) -> "OutcomeOptions":
        """Check the constructor's arguments against each other and the `formula`."""
        if entry is not None and formula.has_starts:
            raise DataError("Surv(start, stop, status) gives each row's entry already. Leave out entry=, or the start.")
        if causes is None:
            if censored is not None:
                raise DataError("censored= needs causes=, which says what each of the other statuses means.")
            return cls(entry=entry, weights=weights)
        if not isinstance(causes, Mapping) or not causes:
            raise DataError(
                f"causes must map each status to its cause's name, as in {{1: 'onset', 2: 'death'}}; found {causes!r}."
            )
        if formula.is_interval and len(formula.response) == 2:
            raise DataError("With causes=, write Interval(left, right, status), whose status gives each row's cause.")
        named = dict(zip(tidy_labels(causes), tidy_labels(causes.values())))
        check_limit("causes", len(set(named.values())), "Give several statuses the same name, to merge them.")
        codes = _censoring_codes(censored)
        if both := [code for code in codes if code in named]:
            raise DataError(
                f"The status {listing(both)} is in causes=, and also means censoring. Leave it out of causes=, or say"
                " which status is censoring with censored=."
            )
        return cls(causes=named, censored=codes, entry=entry, weights=weights)

    @property
    def cause_names(self) -> list[Label]:
        """The causes, in the order given; empty with no ``causes=``."""
        return list(dict.fromkeys(self.causes.values()))

    @property
    def columns(self) -> list[str]:
        """The columns that the options name."""
        return [name for name in (self.entry, self.weights) if name is not None]

    def as_json(self) -> dict[str, Json]:
        """Return the options for a `Source`, with None for those not given."""
        return {
            "causes": list(self.causes.items()) or None,
            "censored": list(self.censored) if self.causes else None,
            "entry": self.entry,
            "weights": self.weights,
        }


def _censoring_codes(censored: Label | Iterable[Label] | None) -> tuple[Label, ...]:
    if censored is None:
        return (0,)
    is_one = isinstance(censored, str) or not isinstance(censored, Iterable)
    return tuple(tidy_labels([censored] if is_one else censored))  # type: ignore[arg-type]


def _own_columns(formula: Formula) -> list[list[str]]:
    """Return the columns of each end of an interval that the other does not use, as both might the age at entry."""
    if not formula.is_interval:
        return []
    left, right = (end.columns for end in formula.response[:2])
    return [[name for name in left if name not in right], [name for name in right if name not in left]]


def open_ends(formula: Formula) -> dict[str, float]:
    """Return what a blank means in each column of ``Interval(left, right)``: 0 or infinity."""
    return {own[0]: end for own, end in zip(_own_columns(formula), (0.0, np.inf)) if len(own) == 1}


def _refuse_unclear_blanks(frame: pd.DataFrame, formula: Formula) -> None:
    """Refuse a blank that may be an open end. To drop such rows would be to drop the censored."""
    for own, end in zip(_own_columns(formula), formula.response):
        if len(own) > 1 and (blank := [name for name in own if is_missing(frame[name]).any()]):
            raise DataError(
                f"{listing(blank)} has blanks, which in {end.label!r} could be open ends or missing values. Compute"
                " that end as a column of its own, in which a blank is open."
            )


def read_rows(
    frame: pd.DataFrame, formula: Formula, options: OutcomeOptions, columns: list[str]
) -> tuple[Table, list[FitWarning]]:
    """Copy the complete rows of these `columns` and of the outcome's, and return them with any warnings."""
    columns = [*formula.columns, *columns, *options.columns]
    require(frame, columns)
    _refuse_unclear_blanks(frame, formula)
    warnings: list[FitWarning] = []
    if options.weights is not None:
        counts = _has_weight(frame, options.weights)
        if not counts.all():
            warnings.append(dropped((~counts).sum(), len(frame), "rows, whose weight is 0"))
            frame = frame[counts]
    table = read_table(frame, columns, blanks=open_ends(formula))
    return table, warnings + table.warnings(exempt=formula.response_columns)


def _has_weight(frame: pd.DataFrame, name: str) -> Array:
    """Mark the rows whose weight is above zero. A missing weight is refused: its row represents other people."""
    missing = is_missing(frame[name])
    if missing.any():
        raise DataError(
            f"The weight {name!r} is missing in rows {listing(frame.index[missing])}. Give them a weight, or drop them."
        )
    weights = as_numbers(name, read_table(frame, [name]).columns[name])
    if (weights < 0).any():
        raise DataError(
            f"Weights cannot be negative, but {name!r} is in rows {listing(frame.index[weights < 0])}. Correct or"
            " remove them."
        )
    if not weights.any():
        raise DataError(f"The weight {name!r} is 0 in every row.")
    return weights > 0
