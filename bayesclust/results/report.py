"""The lines of a paper's table or forest plot: each term under its name, and a factor's levels after its reference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import numbers, one_of, suggestion
from bayesclust._problems import DataError, listing
from bayesclust._types import Json, Numbers
from bayesclust.data.outcome import align
from bayesclust.data.term_names import factors_of, label_for, without_coding, without_level
from bayesclust.results.levels import counts_cell
from bayesclust.results.side_by_side import Reported, key_columns, line_up, term_numbers, with_constants_once
from bayesclust.results.terms import rows_to_plot

# The keys that split a term into several coefficients, each of which has the term's levels.
_CELL_KEYS = ["part", "marker", "cause", "event_type", "versus", "study", "subgroup"]
# An association with none of these in it is with a random effect itself.
_TRAJECTORIES = ("value(", "slope(", "area(")


@dataclass(frozen=True)
class Line:
    """One line of a report.

    Attributes
    ----------
    keys
        Its key columns.
    name, level
        Its term, as it is to be shown; and its level, or the two values of a smooth, or nothing.
    counts
        Its events and people, as text.
    estimates
        Each method's row of the lined-up table. A reference level has those of the level after it, for their measure.
    """

    keys: Mapping[str, Json]
    name: str
    level: str
    counts: str
    estimates: pd.DataFrame
    is_reference: bool = False


@dataclass(frozen=True)
class Report:
    """The `lines` of some `results`, the terms `left_out` of them, and whether any line's term `has_interactions`."""

    results: Mapping[str, Reported]
    lines: Sequence[Line]
    left_out: Sequence[str]
    has_interactions: bool
    level: float

    @classmethod
    def of(
        cls,
        results: Mapping[str, Reported],
        level: float,
        *,
        terms: str | Sequence[str] | None,
        times: Numbers | None,
        labels: Mapping[str, str] | None,
        exponentiate: bool,
    ) -> "Report":
        """Return the lines of the `terms` and `times` asked for, under the user's `labels`."""
        every_row = line_up(results, level, exponentiate=one_of("exponentiate", exponentiate, [False, True]))
        if not len(every_row):
            raise DataError("The model has no coefficient to show.")
        if not exponentiate:
            every_row = every_row.assign(measure="estimate")
        names = _Names.read(labels, every_row)
        shown = rows_to_plot(with_constants_once(_at_times(every_row, times)), terms)

        designs: dict[str, Json] = {}
        for report in results.values():
            designs = report.about.designs | designs
        lines = []
        cell_keys = [column for column in _CELL_KEYS if column in shown]
        by_term = shown.assign(_term=shown["_term"].fillna(shown["term"]))
        for _, rows in by_term.groupby([*cell_keys, "_term"], dropna=False, sort=False):
            lines += _lines_of_term(rows, designs.get(rows["_design"].iloc[0], {}), names)

        in_formulas = every_row["_term"].dropna().unique()
        left_out = [names.of(term) for term in in_formulas if term not in {*shown["_term"], "Intercept"}]
        interacting = {factor for term in in_formulas if len(factors_of(term)) > 1 for factor in factors_of(term)}
        return cls(results, lines, left_out, not interacting.isdisjoint(shown["_term"]), level)


def _at_times(table: pd.DataFrame, times: Numbers | None) -> pd.DataFrame:
    if times is None:
        return table
    if "time" not in table:
        raise DataError("This model's effects do not vary with time, so times= does not apply.")
    known = np.unique(table["time"])
    wanted = align(numbers("times", times, 0.0), known)
    if len(unknown := np.setdiff1d(wanted, known)):
        raise DataError(
            f"There is no estimate at times {listing(unknown)}. Choose from {listing(known, 15)}, or build the model"
            " with times=."
        )
    return table[table["time"].isin(wanted)]


@dataclass(frozen=True)
class _Names:
    """The user's `labels`, by the formula's spelling of each term or variable."""

    labels: Mapping[str, str]

    @classmethod
    def read(cls, labels: Mapping[str, str] | None, table: pd.DataFrame) -> "_Names":
        if not isinstance(labels, Mapping | None):
            raise DataError(f"labels must map terms to their names, as in {{'trt': 'Treatment'}}; found {labels!r}.")
        terms = [*table["_term"].dropna(), *table["term"]]
        known = dict.fromkeys([*terms, *(without_level(factor) for term in terms for factor in factors_of(term))])
        found = {}
        for typed, label in (labels or {}).items():
            term = label_for(typed, known)
            if term not in known:
                raise DataError(f"labels names {typed!r}, which is not a term. {suggestion(typed, known)}")
            found[term] = str(label)
        return cls(found)

    def of(self, term: str) -> str:
        """Return a term's label; or else the term with each of its variables' labels, and their levels in brackets."""
        if term in self.labels:
            return self.labels[term]
        parts = []
        for factor in factors_of(term):
            variable = without_level(factor)
            level = factor.removeprefix(variable)[1:-1].removeprefix("T.")
            name = self.labels.get(variable, without_coding(variable))
            parts.append(f"{name} ({level})" if level else name)
        return " \N{MULTIPLICATION SIGN} ".join(parts)


def _lines_of_term(rows: pd.DataFrame, design: Mapping[str, Json], names: _Names) -> list[Line]:
    """Return the lines of one formula term, in one cell."""
    term = rows["_term"].iloc[0]
    levels = {level["column"]: level for level in design.get("factors", {}).get(term, [])}
    # Results may code a factor against different references, and then no one level can be shown as that.
    if not set(rows["term"]) <= set(levels):
        levels = {}

    lines = []
    for _, own in rows.groupby(term_numbers(rows), sort=False):
        keys = own.iloc[0][key_columns(own)].to_dict()
        if levels:
            level = levels[keys["term"]]
            line = Line(keys, names.of(term), level["label"], counts_cell(level["counts"], keys), own)
        elif not pd.isna(keys.get("at")):
            line = Line(keys, names.of(keys["term"]), f"{keys['at']:.4g} vs {keys['reference']:.4g}", "", own)
        elif keys["term"] == "Intercept" and not pd.isna(keys.get("subgroup")):
            subgroups = f"{keys['subgroup']} vs {design.get('reference subgroup', 'the reference')}"
            line = Line(keys | {"subgroup": None}, names.labels.get("Intercept", "subgroup"), subgroups, "", own)
        elif keys.get("part") == "association" and not any(call in term for call in _TRAJECTORIES):
            line = Line(keys, f"random {names.of(keys['term'])}", "", "", own)
        else:
            is_slope = keys["term"] == term != "Intercept" and len(factors_of(term)) == 1
            counts = counts_cell(design.get("counts", []), keys) if is_slope else ""
            line = Line(keys, names.of(keys["term"]), "", counts, own)
        lines.append(line)

    if levels:
        keys = {**lines[0].keys, "time": np.nan}
        counts = counts_cell(levels[None]["counts"], keys)
        lines.insert(0, replace(lines[0], keys=keys, level=levels[None]["label"], counts=counts, is_reference=True))
    return lines
