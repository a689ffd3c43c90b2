"""New rows for an odds model, and the contrasts between them that are odds ratios."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError
from bayesclust.data.frames import Table, as_frame, read_table
from frequentist.arrays import Array


@dataclass(frozen=True)
class Rows:
    """Design rows in their cells. `source` is each one's position in the caller's frame; `cluster` is -1 if new."""

    source: Array
    values: Array
    cell: Array
    random: Array
    cluster: Array

    def take(self, rows: Any) -> "Rows":
        """Return these rows."""
        return Rows(self.source[rows], self.values[rows], self.cell[rows], self.random[rows], self.cluster[rows])


def _table(model: Any, frame: pd.DataFrame, with_random: bool) -> Table:
    data = model._data
    names = data.design.covariates + (model._random.covariates if with_random and model._random else [])
    names += [name for name in (data.event_column, data.study_column) if name in frame.columns]
    return read_table(frame, names, table="new_data", drop=False)


def encode_rows(model: Any, table: Table, with_random: bool = True) -> Rows:
    """Encode rows. One with no event type or study is repeated for each."""
    data, n_types = model._data, len(model._data.event_types)
    kind, study = (codes[:, None] for codes in data.codes(table))
    every_study, every_kind = np.divmod(np.arange(data.n_cells), n_types)
    source, cell = np.nonzero(((kind < 0) | (kind == every_kind)) & ((study < 0) | (study == every_study)))
    random = np.ones((len(table), 1))
    if with_random and model._random is not None:
        random = model._random.at(table) @ model._random_transform
    return Rows(source, data.design.at(table)[source], cell, random[source], np.full(len(cell), -1))


def new_rows(model: Any, frame: pd.DataFrame, with_random: bool = True) -> Rows:
    """Check and encode a caller's frame."""
    return encode_rows(model, _table(model, frame, with_random), with_random)


def odds_contrasts(model: Any, frame: pd.DataFrame, reference: Any) -> tuple[Array, pd.DataFrame, Array]:
    """Return the source rows, keys and coefficient weights of the log odds ratios asked for."""
    data, layout, n_types = model._data, model._layout, len(model._data.event_types)
    rows = new_rows(model, frame, with_random=False)
    first_type = rows.cell - rows.cell % n_types
    between_types = layout.expand(rows.values, rows.cell) - layout.expand(rows.values, first_type)
    if reference is None:
        if n_types == 1:
            raise DataError("odds_ratio needs reference=: the covariates to compare with, such as {'trt': 0}.")
        weights, is_contrast = between_types, np.ones(len(rows.cell), bool)
    else:
        other = as_frame(reference, "reference")
        if len(other) not in (1, len(frame)):
            raise DataError(f"reference must have one row, or {len(frame)} as new_data has; found {len(other)}.")
        known = [*data.design.covariates, data.event_column, data.study_column]
        if not set(other.columns) & set(known) or (
            stray := [c for c in other.columns if c not in known and c not in frame.columns]
        ):
            stray = [column for column in other.columns if column not in known] or [""]
            raise DataError(
                f"reference sets {stray[0]!r}, which the model does not use."
                f" {suggestion(stray[0], filter(None, known))}"
            )
        other = other.iloc[np.arange(len(frame)) % len(other)].reset_index(drop=True)
        merged = pd.concat([frame.drop(columns=other.columns, errors="ignore").reset_index(drop=True), other], axis=1)
        table = _table(model, merged, with_random=False)
        kind, study = (codes[rows.source] for codes in data.codes(table))
        cell = np.where(study < 0, first_type, study * n_types) + np.where(kind < 0, rows.cell % n_types, kind)
        values = data.design.at(table)[rows.source]
        weights = layout.expand(rows.values, rows.cell) - layout.expand(values, cell)
        # What differs between clusters cancels, and leaves only the ratio of two odds ratios between event types.
        is_contrast = ~np.isclose(
            model._nuisance.expand(rows.values, rows.cell), model._nuisance.expand(values, cell), rtol=1e-12, atol=0
        ).all(axis=1)
        is_contrast &= n_types > 1
        if (is_contrast & (cell != rows.cell)).any():
            raise DataError(
                "RobustOdds cannot compare rows that differ both in event type and in a covariate that is constant"
                " within clusters."
            )
        own = _table(model, frame, with_random=False)
        for name in model._cancelled_covariates():
            if ((np.asarray(own.columns[name]) != np.asarray(table.columns[name]))[rows.source] & ~is_contrast).any():
                raise DataError(
                    f"{name!r} is constant within clusters, so RobustOdds cannot compare its values. Keep it the same"
                    " in reference=."
                )
        ratio = between_types - layout.expand(values, cell) + layout.expand(values, first_type)
        weights = np.where(is_contrast[:, None], ratio, weights)
    keep = ~is_contrast | (rows.cell != first_type)
    if not keep.any():
        raise DataError(
            f"Every row has the reference event type, {data.event_types[0]!r}, so each ratio is 1. Leave out that"
            " column."
        )
    versus = pd.Series([data.event_types[0] if contrast else None for contrast in is_contrast[keep]], dtype=object)
    return rows.source[keep], data.cell_keys(rows.cell[keep]).assign(versus=versus), weights[keep]
