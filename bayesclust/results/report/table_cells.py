"""The headings, cells and notes of a paper's table, as text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from bayesclust._problems import TO_KEEP_DROPPED, tells_of_dropped
from bayesclust.results import display
from bayesclust.results.quantity import Quantity
from bayesclust.results.ratios import is_ratio
from bayesclust.results.report import rounding
from bayesclust.results.report.lines import Line, Report
from bayesclust.results.report.side_by_side import OTHER_ROWS, have_same_rows

_COUNTS = "Events / N"


@dataclass(frozen=True)
class Column:
    """A column's `heading` and `cells`. Unless it `holds_numbers`, those may be the user's own text."""

    heading: str
    cells: Sequence[str]
    holds_numbers: bool = False


def columns_of(report: Report, digits: int | None, p_values: bool) -> list[Column]:
    """Return the columns that have anything in them: the labels, the counts, and then each method's numbers."""
    lines = report.lines
    decimals = decimals_of(report) if digits is None else digits
    columns = _without_repeats(_label_columns(report))
    counts = [line.counts for line in lines]
    # A level's counts are over all follow-up, so they stand once and not at each time.
    starts_a_level = [any(column.cells[row] for column in columns) for row in range(len(lines))]
    columns.append(Column(_COUNTS, [cell if is_new else "" for cell, is_new in zip(counts, starts_a_level)], True))
    if any(not pd.isna(line.keys.get("time")) for line in lines):
        time_name = next(iter(report.results.values())).about.axes["time"]
        columns.append(Column(time_name, _times(lines), True))

    rows = pd.concat([line.estimates for line in lines])
    has_one_measure_each = rows.groupby("method")["measure"].nunique().max() == 1
    if not has_one_measure_each:
        measures = [" / ".join(line.estimates["measure"].unique()) if not line.is_reference else "" for line in lines]
        columns.append(Column("Measure", measures))

    for method, result in report.results.items():
        own = rows[rows["method"] == method]
        if not len(own):
            continue
        measure = own["measure"].iloc[0] if has_one_measure_each else "estimate"
        interval = "CrI" if result.rows.kind == "posterior" else "CI"
        heading = f"{measure} ({100 * report.level:g}% {interval})"
        is_alone = len(report.results) == 1
        cells = [estimate_cell(line, method, decimals) for line in lines]
        columns.append(Column(heading[0].upper() + heading[1:] if is_alone else f"{method}: {heading}", cells, True))
        if p_values:
            columns.append(
                Column(
                    "p" if is_alone else f"{method}: p", [_p_cell(line, method, result.rows) for line in lines], True
                )
            )
    return [column for column in columns if any(column.cells)]


def _label_columns(report: Report) -> list[Column]:
    def label(line: Line, key: str) -> str:
        value = line.keys.get(key)
        if pd.isna(value):
            return ""
        contrasted = "study" if pd.isna(line.keys.get("event_type")) else "event_type"
        is_difference = key == contrasted and not pd.isna(line.keys.get("versus"))
        return f"{value} vs {line.keys['versus']}" if is_difference else str(value)

    def of_key(key: str) -> Column:
        return Column(key.replace("_", " ").capitalize(), [label(line, key) for line in report.lines])

    return [
        *map(of_key, ["part", "marker", "state", "cause"]),
        Column("Term", [line.name for line in report.lines]),
        *map(of_key, ["group", "event_type", "study", "subgroup"]),
        Column("Level", [line.level for line in report.lines]),
    ]


def _without_repeats(columns: list[Column]) -> list[Column]:
    """Blank each label that, like all those to its left, repeats the one above it."""
    rows = list(zip(*(column.cells for column in columns)))
    shown = []
    for place, column in enumerate(columns, start=1):
        repeats = [row[:place] == above[:place] for row, above in zip(rows, [(), *rows])]
        cells = ["" if is_repeat else cell for cell, is_repeat in zip(column.cells, repeats)]
        # A blank reads as "same as above", so a dash marks where a section's label stops applying.
        ends = [bool(above) and not cell for cell, above in zip(column.cells, ["", *column.cells])]
        is_section = column.heading in ("Part", "Marker", "State", "Cause")
        shown.append(Column(column.heading, ["-" if end and is_section else cell for cell, end in zip(cells, ends)]))
    return shown


def _times(lines: Sequence[Line]) -> list[str]:
    cells = display.exactly(pd.Series([line.keys.get("time") for line in lines], dtype=float), 5, "all")
    return ["" if line.is_reference else cell for line, cell in zip(lines, cells)]


def decimals_of(report: Report) -> int:
    """Return the decimals of all of a report's estimates: the most that any of them needs."""
    needed = [
        rounding.decimals_needed(row["estimate"], row["lower"], row["upper"], is_ratio(row["measure"]))
        for line in report.lines
        if not line.is_reference
        for row in line.estimates.to_dict("records")
    ]
    return max(needed, default=rounding.USUAL_DECIMALS)


def estimate_cell(line: Line, method: str, decimals: int) -> str:
    """Return a method's estimate and interval on a `line`; nothing if it has no such term."""
    own = line.estimates[line.estimates["method"] == method]
    if not len(own):
        return ""
    row = own.iloc[0]
    is_of_ratios = is_ratio(row["measure"])
    if line.is_reference:
        return "1 (reference)" if is_of_ratios else "0 (reference)"
    return rounding.with_interval(row["estimate"], row["lower"], row["upper"], decimals=decimals, is_ratio=is_of_ratios)


def _p_cell(line: Line, method: str, draws: Quantity) -> str:
    own = line.estimates[line.estimates["method"] == method]
    if line.is_reference or not len(own):
        return ""
    value = own["p_value"].iloc[0]
    # With n replicates, a bootstrap's p-value is 2 / (n + 1) if none crosses zero, which is only an upper bound.
    # Otherwise it is at least twice that.
    return rounding.p_value(value, is_bound=draws.kind == "bootstrap" and value < 3.5 / len(draws.values))


def notes_of(report: Report, columns: Iterable[Column]) -> list[str]:
    """Return the table's footnotes."""
    results = report.results
    first = next(iter(results.values())).about
    notes = []
    if have_same_rows(results):
        notes.append(f"Data: {first.facts['Data']}.")
    else:
        notes.append(f"{OTHER_ROWS} A count is of the first that has the term.")
    warnings = [warning for result in results.values() for warning in result.warnings]
    notes += dict.fromkeys(
        str(warning).replace(TO_KEEP_DROPPED, "") for warning in warnings if tells_of_dropped(warning)
    )
    if any(column.heading == _COUNTS for column in columns):
        unweighted = ", and are not weighted" if "Weights" in first.facts else ""
        notes.append(f"Events are counted over all follow-up{unweighted}.")
    if report.has_interactions:
        notes.append("A term that is also in an interaction has its effect with the others at 0 or at reference.")
    if report.left_out:
        notes.append(f"Also in the model: {', '.join(report.left_out)}.")

    by_estimand: dict[str, list[str]] = {}
    for method, result in results.items():
        by_estimand.setdefault(result.about.estimand, []).append(method)
    if "conditional" in by_estimand:
        which = f" by {', '.join(by_estimand['conditional'])}" if len(by_estimand) > 1 else ""
        notes.append(f"Estimates{which} are conditional on the random effects.")

    kinds = {result.rows.kind for result in results.values()}
    if kinds != {"posterior"}:
        notes.append("CI: confidence interval.")
    if "posterior" in kinds:
        notes.append("CrI: equal-tailed credible interval, about the posterior median.")
    for method, result in results.items():
        if not result.converged:
            is_by_time = "time" in result.rows.keys and result.rows.kind != "posterior"
            notes.append(f"NOT CONVERGED: {method}{', at some or all of its times' if is_by_time else ''}.")
    return notes
