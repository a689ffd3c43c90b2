"""The contrasts of coefficients that are log odds ratios."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError
from bayesclust._types import Frame
from bayesclust.data.columns import encode_labels
from bayesclust.data.frames import Table, as_frame
from bayesclust.odds.cells import UNSTATED
from bayesclust.odds.encoding import OddsEncoding
from bayesclust.odds.rows import Rows, encode_rows, read_new_table
from frequentist.arrays import Array, Span, within_clusters


@dataclass(frozen=True)
class Contrasts:
    """Log odds ratios of `rows` against `reference` rows, with their `keys`.

    Where `of_ratios` is set, each side is first compared with the reference event type.
    """

    encoding: OddsEncoding
    keys: pd.DataFrame
    rows: Rows
    reference: Rows
    of_ratios: Array

    @property
    def source(self) -> Array:
        """Each one's position in the caller's frame."""
        return self.rows.source

    def weights(self, block: Span) -> Array:
        """Return what multiplies the coefficients, (rows, coefficients), for a block of the rows."""
        return self._side(self.rows.take(block), block) - self._side(self.reference.take(block), block)

    def offset(self, block: Span) -> Array:
        """Return what the offsets add, (rows,). They cancel from a comparison with the reference event type."""
        return np.where(self.of_ratios[block], 0.0, self.rows.offset[block] - self.reference.offset[block])

    def _side(self, rows: Rows, block: Span) -> Array:
        layout = self.encoding.layout
        in_reference_type = layout.expand(rows.values, _in_reference_type(self.encoding, rows.cell))
        return layout.expand(rows.values, rows.cell) - np.where(self.of_ratios[block, None], in_reference_type, 0.0)


def odds_contrasts(encoding: OddsEncoding, frame: pd.DataFrame, reference: Frame | None) -> Contrasts:
    """Return the log odds ratios of each row against the `reference` covariates, or else the reference event type."""
    cells = encoding.data.cells
    table = read_new_table(encoding, frame, with_random=False)
    rows = encode_rows(encoding, table, with_random=False)
    if reference is not None:
        reference_table = _reference_table(encoding, frame, as_frame(reference, "reference"))
        reference_rows, of_ratios = _against_covariates(encoding, rows, table, reference_table)
        between_types = of_ratios
    elif cells.n_types > 1:
        reference_rows = replace(rows, cell=_in_reference_type(encoding, rows.cell))
        of_ratios = np.zeros(len(rows), bool)
        between_types = np.ones(len(rows), bool)
    else:
        raise DataError("odds_ratio needs reference=: the covariates to compare with, such as {'trt': 0}.")
    # The reference type against itself is 1 by definition.
    kept = ~between_types | (cells.type_of(rows.cell) > 0)
    if not kept.any():
        raise DataError(
            f"Every row has the reference event type, {cells.event_types[0]!r}, so each ratio is 1. Leave out that"
            " column."
        )
    versus = pd.Series([cells.event_types[0] if flag else None for flag in between_types[kept]], dtype=object)
    keys = encoding.with_cause(cells.keys(rows.cell[kept]).assign(versus=versus))
    return Contrasts(encoding, keys, rows.take(kept), reference_rows.take(kept), of_ratios[kept])


def _in_reference_type(encoding: OddsEncoding, cell: Array) -> Array:
    """Return the cells of the reference event type in the same studies."""
    cells = encoding.data.cells
    return cells.number(cells.study_of(cell), 0)


def _reference_table(encoding: OddsEncoding, frame: pd.DataFrame, reference: pd.DataFrame) -> Table:
    """Return the rows of `frame`, with the reference's values in the columns that it sets."""
    if len(reference) not in (1, len(frame)):
        raise DataError(f"reference must have one row, or {len(frame)} as new_data has; found {len(reference)}.")
    cells = encoding.data.cells
    known = [*encoding.data.design.covariates, *reversed(cells.columns)]
    unused = [name for name in reference.columns if name not in known]
    if len(unused) == len(reference.columns) or any(name not in frame.columns for name in unused):
        name = unused[0] if unused else ""
        raise DataError(f"reference sets {name!r}, which the model does not use. {suggestion(name, known)}")
    repeated = reference.iloc[np.arange(len(frame)) % len(reference)].reset_index(drop=True)
    unchanged = frame.drop(columns=reference.columns, errors="ignore").reset_index(drop=True)
    return read_new_table(encoding, pd.concat([unchanged, repeated], axis=1), with_random=False)


def _against_covariates(encoding: OddsEncoding, rows: Rows, table: Table, reference: Table) -> tuple[Rows, Array]:
    """Return the reference rows, and which comparisons with them are also contrasts between event types."""
    cells = encoding.data.cells
    study = cells.study_codes(reference)[rows.source]
    event_type = cells.type_codes(reference)[rows.source]
    reference_cell = cells.number(
        np.where(study == UNSTATED, cells.study_of(rows.cell), study),
        np.where(event_type == UNSTATED, cells.type_of(rows.cell), event_type),
    )
    reference_values = encoding.data.design.at(reference)[rows.source]

    # What differs between clusters cancels, and leaves only the ratio of two odds ratios between event types.
    cancelled = encoding.nuisance.expand(rows.values, rows.cell)
    cancelled_in_reference = encoding.nuisance.expand(reference_values, reference_cell)
    across_clusters = ~np.isclose(cancelled, cancelled_in_reference, rtol=1e-12, atol=0).all(axis=1)
    between_types = np.asarray(across_clusters & (cells.n_types > 1))
    if (between_types & (reference_cell != rows.cell)).any():
        raise DataError(
            "RobustOdds cannot compare rows that differ both in event type and in a covariate that is constant"
            " within clusters."
        )
    for name in _cancelled_covariates(encoding):
        differs = np.asarray(table.columns[name]) != np.asarray(reference.columns[name])
        if (differs[rows.source] & ~between_types).any():
            raise DataError(
                f"{name!r} is constant within clusters, so RobustOdds cannot compare its values. Keep it the same"
                " in reference=."
            )
    reference_offset = encoding.data.design.offset_at(reference)[rows.source]
    return replace(rows, values=reference_values, cell=reference_cell, offset=reference_offset), between_types


def _cancelled_covariates(encoding: OddsEncoding) -> list[str]:
    """Return the data's columns whose main effects the model does not estimate."""
    if not encoding.is_robust:
        return []
    cancelled = []
    for name in encoding.data.design.covariates:
        codes, _ = encode_labels(encoding.table.columns[name])
        if not within_clusters(codes[:, None], encoding.data.follow_up.cluster).any():
            cancelled.append(name)
    return cancelled
