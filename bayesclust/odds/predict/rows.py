"""Rows to predict for: the model's own, or new ones."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust.data.columns import is_missing
from bayesclust.data.formula.groupings import NEW_GROUP, NO_GROUP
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
        Whitened, for all the levels.
    cluster : (rows,)
        The cluster in the data, or `NEW_CLUSTER`.
    offset : (rows,)
        The formula's, or 0.
    groups : (rows, levels)
        The group whose own effects a prediction takes, or `NEW_GROUP`. Under `NO_GROUP` they are integrated out.
    """

    source: Array
    values: Array
    cell: Array
    random: Array
    cluster: Array
    offset: Array
    groups: Array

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
            self.groups[rows],
        )

    @property
    def names_a_group(self) -> Array:
        """Mark the rows whose risk is not the population's."""
        return (self.groups != NO_GROUP).any(axis=1)

    def unnamed_random(self, encoding: OddsEncoding) -> Array:
        """Return `random`, with zeros for the levels at which a row names a group."""
        random = self.random.copy()
        for level, group in zip(encoding.levels, self.groups.T):
            random[group != NO_GROUP, level.terms] = 0.0
        return random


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
        np.full((len(data.cell), len(encoding.levels)), NO_GROUP),
    )


def read_new_table(encoding: OddsEncoding, frame: pd.DataFrame, *, with_random: bool) -> Table:
    """Return the covariates of new rows, and their event types and studies if they state them."""
    names = list(encoding.data.design.covariates)
    if with_random:
        names += [name for level in encoding.levels for name in level.covariates]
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
        random = np.hstack([level.whitened_at(table) for level in encoding.levels])
    values = encoding.data.design.at(table)
    offset = encoding.data.design.offset_at(table)
    groups = np.full((len(cell), len(encoding.levels)), NO_GROUP)
    return Rows(source, values[source], cell, random[source], np.full(len(cell), NEW_CLUSTER), offset[source], groups)


def new_rows(encoding: OddsEncoding, frame: pd.DataFrame) -> Rows:
    """Check and encode a caller's frame."""
    return encode_rows(encoding, read_new_table(encoding, frame, with_random=True), with_random=True)


def in_named_groups(encoding: OddsEncoding, rows: Rows, frame: pd.DataFrame) -> Rows:
    """Return the `rows` of a caller's `frame`, in whichever groups of the formula's bar terms they name."""
    data = encoding.data
    if not data.groupings:
        return rows
    named = frame.iloc[rows.source].reset_index(drop=True)
    if data.cells.study_column is not None:
        named[data.cells.study_column] = data.cells.keys(rows.cell)["study"]
    for grouping in data.groupings:
        *outer, own = grouping.columns
        is_given = {name: ~is_missing(named[name]) for name in grouping.columns if name in named}
        lacking = [name for name in outer if np.any(is_given.get(own, False) > is_given.get(name, False))]
        if lacking and own not in data.design.covariates:
            raise DataError(
                f"{own!r} names a group only together with {listing(lacking)}. Give both, or leave out {own!r}."
            )
    groups = np.column_stack([grouping.groups_in(named) for grouping in data.groupings])

    for inner, outer_level in pairwise(reversed(data.nested)):
        # A patient who is known has a known centre, and one who is new may be in a new centre.
        enclosing = encoding.levels[inner].of_groups(encoding.levels[outer_level].group)
        is_known = groups[:, inner] >= 0
        implied = np.where(is_known, enclosing[np.maximum(groups[:, inner], 0)], groups[:, inner])
        stated = groups[:, outer_level] != NO_GROUP
        # The same id in another centre is another person.
        groups[is_known & stated & (implied != groups[:, outer_level]), inner] = NEW_GROUP
        groups[~stated, outer_level] = implied[~stated]
    return replace(rows, groups=groups)
