"""Rows to predict for: the model's own, or new ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust.data.frames import Table, read_table
from bayesclust.odds.data.cells import UNSTATED
from bayesclust.odds.data.encoding import OddsEncoding
from frequentist.arrays import Array, Span

NEW_CLUSTER = -1


@dataclass(frozen=True)
class Rows:
    """Design rows, each with its cell (study and event type).

    Attributes
    ----------
    source : (rows,)
        Each one's position in the caller's frame.
    values : (rows, columns)
    cell : (rows,)
    random : (rows, random terms)
        Whitened.
    cluster : (rows,)
        The cluster in the data, or `NEW_CLUSTER`.
    offset : (rows,)
        The formula's, or 0.
    """

    source: Array
    values: Array
    cell: Array
    random: Array
    cluster: Array
    offset: Array

    def __len__(self) -> int:
        return len(self.cell)

    def take(self, rows: Array | Span) -> "Rows":
        """Return these rows."""
        return Rows(
            self.source[rows],
            self.values[rows],
            self.cell[rows],
            self.random[rows],
            self.cluster[rows],
            self.offset[rows],
        )


def own_rows(encoding: OddsEncoding) -> Rows:
    """Return the rows that the model was fitted to."""
    data = encoding.data
    return Rows(
        np.arange(len(data.cell)),
        data.design.values,
        data.cell,
        encoding.random_rows(),
        data.follow_up.cluster,
        data.offset,
    )


def read_new_table(encoding: OddsEncoding, frame: pd.DataFrame, *, with_random: bool) -> Table:
    """Return the covariates of new rows, and their event types and studies if they state them."""
    names = list(encoding.data.design.covariates)
    if with_random and encoding.random is not None:
        names += encoding.random.design.covariates
    names += [name for name in encoding.data.cells.columns if name in frame.columns]
    return read_table(frame, names, table="new_data", drop=False)


def encode_rows(encoding: OddsEncoding, table: Table, *, with_random: bool) -> Rows:
    """Encode new rows. One with no event type or study is repeated for each."""
    cells = encoding.data.cells
    every_cell = np.arange(len(cells))
    event_type = cells.type_codes(table)[:, None]
    study = cells.study_codes(table)[:, None]
    type_matches = (event_type == UNSTATED) | (event_type == cells.type_of(every_cell))
    study_matches = (study == UNSTATED) | (study == cells.study_of(every_cell))
    source, cell = np.nonzero(type_matches & study_matches)
    random = np.ones((len(table), 1))
    if with_random and encoding.random is not None:
        random = encoding.random.design.at(table) @ encoding.random.transform
    values = encoding.data.design.at(table)
    offset = encoding.data.design.offset_at(table)
    return Rows(source, values[source], cell, random[source], np.full(len(cell), NEW_CLUSTER), offset[source])


def new_rows(encoding: OddsEncoding, frame: pd.DataFrame) -> Rows:
    """Check and encode a caller's frame."""
    return encode_rows(encoding, read_new_table(encoding, frame, with_random=True), with_random=True)
