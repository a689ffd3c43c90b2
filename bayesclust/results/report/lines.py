"""The lines of a paper's table or forest plot: each term under its name, and a factor's levels after its reference."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import numbers, one_of, suggestion
from bayesclust._problems import DataError, listing
from bayesclust._types import Json, Numbers
from bayesclust.data.formula.term_names import factors_of, label_for, variables_and_levels, without_coding
from bayesclust.data.outcome import align
from bayesclust.results.ratios import is_ratio
from bayesclust.results.report.levels import counts_cell, reference_of
from bayesclust.results.report.side_by_side import Reported, key_columns, line_up, term_numbers, with_constants_once
from bayesclust.results.terms import Scope, rows_named

# The keys that split a term into several coefficients, each of which has the term's levels.
_CELL_KEYS = ["part", "marker", "state", "cause", "group", "event_type", "versus", "study", "subgroup"]
# An association term with none of these is an association with a random effect, and not with a trajectory.
_TRAJECTORIES = ("value(", "slope(", "area(")
# A column of sum, Helmert, difference or polynomial contrasts.
_OTHER_CODING = re.compile(r"[SHD]\.|\.[LQC]$|\^\d+$")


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
        Each method's row of the long table. A reference level holds each method's first row, to give its measure.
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
        every_row = line_up(results, level, exponentiate=True)
        if not len(every_row):
            raise DataError("The model has no coefficient to show.")
        if not one_of("exponentiate", exponentiate, [False, True]):
            measures = [f"log {measure}" if is_ratio(measure) else measure for measure in every_row["measure"]]
            every_row = line_up(results, level).assign(measure=measures)
        names = _Names.read(labels, every_row, results)
        shown = rows_named(_at_times(every_row, times), terms)
        shown = shown.assign(_term=shown["_term"].fillna(shown["term"]))

        smooths = set(every_row["_term"][every_row["at"].notna()]) if "at" in every_row else set()
        lines = []
        cell_keys = [column for column in _CELL_KEYS if column in shown]
        for _, rows in shown.groupby([*cell_keys, "_term"], dropna=False, sort=False):
            for own, design in _by_reference(rows, results):
                lines += _lines_of_term(own, design, names.within(own), smooths)

        in_formulas = every_row["_term"].dropna().unique()
        left_out = [names.of(term, term) for term in in_formulas if term not in {*shown["_term"], "Intercept"}]
        interacting = {factor for term in in_formulas if len(factors_of(term)) > 1 for factor in factors_of(term)}
        return cls(results, lines, left_out, not interacting.isdisjoint(shown["_term"]), level)


def _at_times(table: pd.DataFrame, times: Numbers | None) -> pd.DataFrame:
    """Return the rows at these times, and one row for each estimate that is the same at all of the model's."""
    once = with_constants_once(table)
    if times is None:
        return once
    if "time" not in table:
        raise DataError("This model's effects do not vary with time, so times= does not apply.")
    known = np.unique(table["time"])
    wanted = align(numbers("times", times, 0.0), known)
    if len(unknown := np.setdiff1d(wanted, known)):
        raise DataError(
            f"There is no estimate at times {listing(unknown)}. Choose from {listing(known, 15)}, or build the model"
            " with times=."
        )
    return once[once["time"].isin(wanted) | once["time"].isna()]


def _by_reference(rows: pd.DataFrame, results: Mapping[str, Reported]) -> list[tuple[pd.DataFrame, Json]]:
    """Split a term's rows by their results' reference level, since a line can show only one comparison.

    Each part comes with the description of its design. The counts in that are those of its first result.
    """
    term = rows["_term"].iloc[0]
    design_of = dict(zip(rows["method"], rows["_design"]))
    designs = {
        name: result.about.designs.get(design_of[name], {}) for name, result in results.items() if name in design_of
    }
    references = {method: reference_of(design, term) for method, design in designs.items()}
    # A file from version 1.0.0 does not record its reference level, and is assumed to agree.
    first_known = next((reference for reference in references.values() if reference is not None), None)
    alike: dict[str | None, list[str]] = {}
    for method, reference in references.items():
        alike.setdefault(first_known if reference is None else reference, []).append(method)

    parts = []
    for own in alike.values():
        described = [designs[method] for method in own if designs[method]]
        levels = [level for design in described for level in design["factors"].get(term, [])]
        merged = described[0] | {"factors": {term: levels}} if described else {}
        parts.append((rows[rows["method"].isin(own)], merged))
    return parts


@dataclass(frozen=True)
class _Names:
    """The user's `labels`, by the formula's spelling of each term or variable, or of a level as in "stage[2]".

    Those whose names say where they apply, as "survival:trt" does, are `scoped`.
    """

    labels: Mapping[str, str]
    scoped: Sequence[tuple[Scope, str, str]] = ()

    @classmethod
    def read(cls, labels: Mapping[str, str] | None, table: pd.DataFrame, results: Mapping[str, Reported]) -> "_Names":
        if not isinstance(labels, Mapping | None):
            raise DataError(f"labels must map terms to their names, as in {{'trt': 'Treatment'}}; found {labels!r}.")
        terms = table["_term"].dropna()
        known = [*terms, *table["term"], *(variable for term in terms for variable in factors_of(term))]
        if "subgroup" in table:
            known.append("subgroup")
        for design in (design for result in results.values() for design in result.about.designs.values()):
            known += [_level_key(term, level) for term, levels in design["factors"].items() for level in levels]
        found = {}
        scoped = []
        for typed, label in (labels or {}).items():
            scope, bare_name = Scope.read(typed, table)
            term = label_for(bare_name, known)
            if term not in known:
                raise DataError(
                    f"labels names {typed!r}, which is not a term. {suggestion(typed, dict.fromkeys(known))}"
                )
            if scope == Scope():
                found[term] = str(label)
            else:
                scoped.append((scope, term, str(label)))
        return cls(found, scoped)

    def within(self, rows: pd.DataFrame) -> "_Names":
        """Return the labels that apply to these rows of one cell."""
        return _Names(
            {**self.labels, **{term: label for scope, term, label in self.scoped if scope.covers(rows).all()}}
        )

    def of(self, column: str, term: str, references: Mapping[str, str] | None = None) -> str:
        """Return the label of a `term`'s `column`; or else what it compares, in its variables' labels.

        A level that is coded against its factor's reference is a difference: "stage (2 vs 1)". Any other is the
        group in which the rest of the column applies: "age in stage = 2". So is the reference of a variable that the
        term has and the column lacks.
        """
        if column in self.labels:
            return self.labels[column]
        references = references or {}
        parts = variables_and_levels(column, term)
        lacking = [variable for variable in factors_of(term) if variable in references.keys() - dict(parts).keys()]
        effects = []
        groups = []
        for variable, coded_level in parts + [(variable, f"[{references[variable]}]") for variable in lacking]:
            name = self.labels.get(variable, without_coding(variable).replace("`", ""))
            level = coded_level[1:-1]
            if variable not in references or _OTHER_CODING.match(level):
                effects.append(f"{name} ({level.removeprefix('T.')})" if level else name)
            elif level.startswith("T."):
                compared = (self._of_value(variable, own) for own in (level[2:], references[variable]))
                effects.append(f"{name} ({' vs '.join(compared)})")
            elif level:
                groups.append(f"{name} = {self._of_value(variable, level)}")
            else:
                effects.append(name)
        effect = " \N{MULTIPLICATION SIGN} ".join(effects)
        return " in ".join(filter(None, [effect, ", ".join(groups)]))

    def _of_value(self, variable: str, level: str) -> str:
        return self.labels.get(_level_key(variable, {"label": level}), level)

    def of_level(self, term: str, level: Mapping[str, Json]) -> str:
        """Return a described level's label."""
        by_coefficient = level["label"] if level["column"] == term else self.labels.get(level["column"], level["label"])
        return self.labels.get(_level_key(term, level), by_coefficient)


def _as_difference(curve: str) -> str:
    """Return "s(x):g[T.b]" for "s(x):g[b]"."""
    *smooth, (by, level) = variables_and_levels(curve, "")
    return ":".join([*(variable for variable, _ in smooth), f"{by}[T.{level[1:]}" if level else by])


def _level_key(term: str, level: Mapping[str, Json]) -> str:
    return f"{without_coding(term)}[{level['label']}]"


def _lines_of_term(
    rows: pd.DataFrame, design: Mapping[str, Json], names: _Names, smooths: Collection[str]
) -> list[Line]:
    """Return the lines of one formula term, in one cell. `smooths` are the labels of all the model's."""
    term = rows["_term"].iloc[0]
    levels = {level["column"]: level for level in reversed(design.get("factors", {}).get(term, []))}
    # Another result may have the term as a number.
    if not set(rows["term"]) <= set(levels):
        levels = {}

    references = design.get("references", {})
    # Beside s(x), the curves of s(x, by=g) are differences from the reference level's, which has none of its own.
    is_beside_overall = factors_of(term)[0] in smooths and len(factors_of(term)) > 1
    lines = []
    for _, own in rows.groupby(term_numbers(rows), sort=False):
        keys = own.iloc[0][key_columns(own)].to_dict()
        if levels:
            level = levels[keys["term"]]
            line = Line(
                keys, names.of(term, term), names.of_level(term, level), counts_cell(level["counts"], keys), own
            )
        elif not pd.isna(keys.get("at")):
            column = _as_difference(keys["term"]) if is_beside_overall else keys["term"]
            is_of_time = pd.isna(keys["reference"])
            where = f"at time {keys['at']:.4g}" if is_of_time else f"{keys['at']:.4g} vs {keys['reference']:.4g}"
            line = Line(keys, names.of(column, term, references), where, "", own)
        elif keys["term"] == "Intercept" and not pd.isna(keys.get("subgroup")):
            subgroups = f"{keys['subgroup']} vs {design.get('reference subgroup', 'the reference')}"
            line = Line(keys | {"subgroup": None}, names.of("subgroup", "subgroup"), subgroups, "", own)
        elif any(call in term for call in _TRAJECTORIES) and keys.get("part") == "association":
            # The term names its marker already.
            line = Line(keys | {"marker": None}, names.of(keys["term"], term, references), "", "", own)
        elif keys.get("part") == "association":
            line = Line(keys, f"random {names.of(keys['term'], term)}", "", "", own)
        else:
            is_slope = keys["term"] == term != "Intercept" and len(factors_of(term)) == 1
            counts = counts_cell(design.get("counts", []), keys) if is_slope else ""
            line = Line(keys, names.of(keys["term"], term, references), "", counts, own)
        lines.append(line)

    if levels:
        keys = {**lines[0].keys, "time": np.nan}
        counts = counts_cell(levels[None]["counts"], keys)
        of_each_method = rows.drop_duplicates("method")
        lines.insert(
            0, Line(keys, lines[0].name, names.of_level(term, levels[None]), counts, of_each_method, is_reference=True)
        )
    return lines
