"""The cross-classification of an odds model's rows by study and event type. A cell is one combination of the two."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.columns import codes_among
from bayesclust.data.frames import Table
from bayesclust.data.limits import check_limit
from bayesclust.odds.data.specification import Arguments
from frequentist.arrays import Array

# The code of a row whose table does not say which event type, or which study, it has.
UNSTATED = -1


@dataclass(frozen=True)
class Cells:
    """Cells are numbered with the event type fastest. A model without one of the columns has the one level None."""

    event_column: str | None
    study_column: str | None
    event_types: list[Label | None]
    studies: list[Label | None]

    def __len__(self) -> int:
        return self.n_types * self.n_studies

    @property
    def n_types(self) -> int:
        """The number of event types."""
        return len(self.event_types)

    @property
    def n_studies(self) -> int:
        """The number of studies."""
        return len(self.studies)

    @property
    def columns(self) -> list[str]:
        """The data's columns that hold the study and the event type, where it has them."""
        return [name for name in (self.study_column, self.event_column) if name is not None]

    def number(self, study: Array, event_type: Array | int) -> Array:
        """Return the cells of these studies and event types."""
        return study * self.n_types + event_type

    def study_of(self, cell: Array) -> Array:
        """Return the cells' studies."""
        return cell // self.n_types

    def type_of(self, cell: Array) -> Array:
        """Return the cells' event types."""
        return cell % self.n_types

    def type_codes(self, table: Table) -> Array:
        """Return each row's event type, or `UNSTATED`."""
        return _codes(table, self.event_column, self.event_types)

    def study_codes(self, table: Table) -> Array:
        """Return each row's study, or `UNSTATED`."""
        return _codes(table, self.study_column, self.studies)

    def keys(self, cell: Array) -> pd.DataFrame:
        """Return the event type and study of these cells, for the columns that the model has."""
        keys = pd.DataFrame(index=range(len(cell)))
        if self.event_column is not None:
            keys["event_type"] = pd.Series(np.array(self.event_types, dtype=object)[self.type_of(cell)], dtype=object)
        if self.study_column is not None:
            keys["study"] = pd.Series(np.array(self.studies, dtype=object)[self.study_of(cell)], dtype=object)
        return keys


def _codes(table: Table, column: str | None, levels: list[Label | None]) -> Array:
    if column is not None and column in table.columns:
        return codes_among(column, table.columns[column], levels)
    return np.full(len(table), UNSTATED if len(levels) > 1 else 0)


def read_cells(arguments: Arguments, table: Table, choices: Choices) -> Cells:
    """Find the levels, with the reference event type first."""

    def levels(column: str | None) -> list[Label | None]:
        return [None] if column is None else [*choices.levels(f"{column} levels", table.columns[column])]

    if arguments.event_type is None and (arguments.reference_event is not None or arguments.by_event is not None):
        raise DataError("reference_event and by_event need event_type=, the column that holds each row's type.")
    event_types = levels(arguments.event_type)
    if arguments.reference_event is not None:
        reference = one_of("reference_event", arguments.reference_event, event_types)
        event_types = [reference, *(label for label in event_types if label != reference)]
    cells = Cells(arguments.event_type, arguments.study, event_types, levels(arguments.study))
    check_limit("columns in a design", len(cells), "Check event_type= and study=.")
    return cells
