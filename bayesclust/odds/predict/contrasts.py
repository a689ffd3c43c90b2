"""The contrasts of coefficients that are log odds ratios."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import name_list, suggestion
from bayesclust._problems import DataError
from bayesclust._types import Frame, Json, Label
from bayesclust.data.columns import encode_labels
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.frames import Table, as_frame
from bayesclust.odds.data.cells import UNSTATED
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.predict.rows import Rows, encode_rows, read_new_table
from bayesclust.results.risk.reference_rows import Setting, both_sides, require_used
from frequentist.arrays import Array, Span, within_clusters


@dataclass(frozen=True)
class Contrasts:
    """Log odds ratios of `rows` against `reference` rows, with their `keys` and the caller's `index`.

    Where `of_ratios` is set, each side is first compared with the reference event type.
    """

    encoding: OddsEncoding
    keys: pd.DataFrame
    rows: Rows
    reference: Rows
    of_ratios: Array
    index: pd.Index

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
    used = [*encoding.data.design.covariates, *reversed(cells.columns)]
    if reference is None:
        changed = set(name_list(cells.event_column))
    else:
        setting = as_frame(reference, "reference")
        frame, reference_frame = both_sides(frame, setting, used)
        changed = {name for name in setting if name not in frame or not frame[name].equals(reference_frame[name])}
    immaterial = _immaterial_values(encoding, frame, changed)
    table = read_new_table(encoding, frame.assign(**immaterial), with_random=False)
    rows = encode_rows(encoding, table, with_random=False)
    if reference is not None:
        if immaterial:
            # A column that the model does not use may then be a misspelling of one that is missing.
            require_used("reference", setting, used)
        reference_table = read_new_table(encoding, reference_frame.assign(**immaterial), with_random=False)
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
    index = frame.index[rows.source[kept]]
    return Contrasts(encoding, keys, rows.take(kept), reference_rows.take(kept), of_ratios[kept], index)


def _immaterial_values(encoding: OddsEncoding, frame: pd.DataFrame, changed: set[str]) -> dict[str, Label]:
    """Return a placeholder for each covariate that `frame` lacks.

    Each must cancel from a contrast in which only the `changed` columns differ.
    """
    design = encoding.data.design
    cells = encoding.data.cells
    in_offsets = columns_in(*encoding.outcome_columns.formula.offsets)
    matters_through = dict.fromkeys(in_offsets if changed & set(in_offsets) else [], "the offset")
    for coefficient in [*encoding.layout.coefficients, *encoding.nuisance.coefficients]:
        uses = design.uses[coefficient.column]
        differs_by_type = coefficient.event_type is not None and cells.event_column in changed
        differs_by_study = coefficient.study is not None and cells.study_column in changed
        if changed & set(uses) or differs_by_type or differs_by_study:
            matters_through |= dict.fromkeys(uses, f"the term {design.terms[coefficient.column]!r}")

    lacking = [name for name in design.covariates if name not in frame.columns]
    for name in lacking:
        if name in matters_through:
            unused = [column for column in frame.columns if column not in [*design.covariates, *cells.columns]]
            hint = f" {suggestion(name, unused)}" if unused else ""
            raise DataError(
                f"This odds ratio depends on {name!r}, through {matters_through[name]}. Give its value in new_data."
                + hint
            )
    return {name: encoding.table.columns[name][0] for name in lacking}


def listed_pairs(new_data: Json, reference: Json) -> list[tuple[Setting, Setting | None]]:
    """Pair the mappings of two lists. One mapping, or no reference, serves for each of the other's."""
    own, others = (list(side) if isinstance(side, list | tuple) else [side] for side in (new_data, reference))
    for setting in own if reference is None else own + others:
        if not isinstance(setting, Mapping) or not all(map(pd.api.types.is_scalar, setting.values())):
            raise DataError("In a list, each contrast is a mapping of single values, as in [{'trt': 1}, {'age': 60}].")
    count = max(len(own), len(others))
    if not own or {len(own), len(others)} - {1, count}:
        raise DataError(f"reference must have one mapping, or {len(own)} as new_data has; found {len(others)}.")
    return list(zip(own * (count // len(own)), others * (count // len(others))))


def _in_reference_type(encoding: OddsEncoding, cell: Array) -> Array:
    """Return the cells of the reference event type in the same studies."""
    cells = encoding.data.cells
    return cells.number(cells.study_of(cell), 0)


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
