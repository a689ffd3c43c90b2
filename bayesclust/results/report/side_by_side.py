"""The rows of one or several results, lined up by term in one long table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import FitWarning, listing
from bayesclust.results.files.netcdf import About
from bayesclust.results.hypotheses import between_levels
from bayesclust.results.quantity import Quantity, join_keys, stack, visible
from bayesclust.results.ratios import exponentiated
from bayesclust.results.report.levels import reference_of

# Relative tolerance within which an estimate counts as constant in time.
CONSTANT_TOLERANCE = 1e-7
_VALUES = ["method", "estimand", "measure", "estimate", "se", "lower", "upper", "p_value"]
_HIDDEN_KEYS = ["_term", "_design"]
OTHER_ROWS = "These results were not all fitted to the same rows."


@dataclass(frozen=True)
class Reported:
    """What is needed of a result to report it. `rows` are its summary and its smooths.

    `method` is its own label, whatever name a comparison gives it.
    """

    about: About
    rows: Quantity
    warnings: tuple[FitWarning, ...]
    converged: bool
    method: str


def _as_contrasts(quantities: list[Quantity]) -> list[Quantity]:
    """Where one result has a term only as contrasts between event types, give the others' that form too."""
    every_keys = [quantity.keys.reindex(columns=["term", "event_type", "versus"]) for quantity in quantities]
    contrasted = {term for keys in every_keys for term in keys.dropna()["term"]}
    found = []
    for quantity, keys in zip(quantities, every_keys):
        by_type = (keys["term"].isin(contrasted) & keys["event_type"].notna() & keys["versus"].isna()).to_numpy()
        if by_type.any():
            quantity = stack([quantity.select(~by_type), between_levels(quantity.select(by_type), "event_type")])
        found.append(quantity)
    return found


def _in_parts(quantities: list[Quantity]) -> list[Quantity]:
    """Beside a joint model, the terms of a model that has only a hazard belong to the part "survival"."""
    if not any("part" in quantity.keys for quantity in quantities):
        return quantities
    return [own if "part" in own.keys else replace(own, keys=own.keys.assign(part="survival")) for own in quantities]


def _scale_of(about: About) -> str:
    """Return a model's link, or else what its coefficients are."""
    ratio = about.ratios[-1].ratio
    return about.link or ("a shift in H" if ratio is None else f"log {ratio}s")


def key_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns of a `line_up` that say which term a row is."""
    return [column for column in table if column not in [*_VALUES, *_HIDDEN_KEYS, "difference_in_se"]]


def term_numbers(table: pd.DataFrame) -> pd.Series:
    """Number the terms of a `line_up`, in their order. All methods' rows of one term share a number."""
    return table.groupby(key_columns(table), dropna=False, sort=False).ngroup()


def line_up(
    reports: Mapping[str, Reported], level: float, *, simultaneous: bool = False, exponentiate: bool = False
) -> pd.DataFrame:
    """Return a row for each term and ``method``, with each term's rows together.

    Beside the visible columns there are ``_term`` and ``_design``. ``difference_in_se`` is from the first result that
    has the term, and is taken before anything is exponentiated.
    """
    several_scales = len({_scale_of(report.about) for report in reports.values()}) > 1
    quantities = _in_parts(_as_contrasts([report.rows for report in reports.values()]))
    plain_tables = [quantity.table(level, simultaneous) for quantity in quantities]
    tables = []
    for (name, report), quantity, table in zip(reports.items(), quantities, plain_tables):
        about = report.about
        table = exponentiated(table, quantity, about.ratios) if exponentiate else table
        estimand = f"{about.estimand}, {_scale_of(about)}" if several_scales else about.estimand
        tables.append(table.assign(method=name, estimand=estimand, p_value=quantity.tested_p_values()))

    keys = join_keys([quantity.keys for quantity in quantities])
    values = pd.concat([table[[name for name in _VALUES if name in table]] for table in tables], ignore_index=True)
    lined = pd.concat([visible(keys), values, keys.reindex(columns=_HIDDEN_KEYS)], axis=1)

    term = term_numbers(lined).to_numpy()
    first_row = np.unique(term, return_index=True)[1][term]
    estimate, se = np.vstack([table[["estimate", "se"]].to_numpy(float) for table in plain_tables]).T
    estimand = lined["estimand"].to_numpy()
    is_comparable = (estimand == estimand[first_row]) & (first_row != lined.index)
    is_comparable &= ~lined["_term"].isin(list(_with_several_references(reports))).to_numpy()
    with np.errstate(all="ignore"):
        lined["difference_in_se"] = np.where(is_comparable, (estimate - estimate[first_row]) / se[first_row], np.nan)
    return lined.iloc[np.argsort(first_row, kind="stable")].reset_index(drop=True)


def with_constants_once(table: pd.DataFrame) -> pd.DataFrame:
    """Give each method's estimate that is the same at all its times one row, whose ``time`` is missing."""
    if "time" not in table:
        return table
    table = table.copy()
    term_keys = [column for column in key_columns(table) if column != "time"]
    repeats = []
    for _, rows in table.groupby([*term_keys, "method"], dropna=False, sort=False):
        if len(rows) > 1 and _is_constant(rows[["estimate", "lower", "upper"]]):
            table.loc[rows.index[0], "time"] = np.nan
            if not _is_constant(rows[["difference_in_se"]]):
                table.loc[rows.index[0], "difference_in_se"] = np.nan
            repeats.extend(rows.index[1:])
    table = table.drop(repeats)
    term = table.groupby(term_keys, dropna=False, sort=False).ngroup()
    return table.iloc[np.lexsort([table["time"].fillna(np.inf), term])].reset_index(drop=True)


def _is_constant(columns: pd.DataFrame) -> bool:
    values = columns.to_numpy(float)
    return np.allclose(values, values[0], rtol=CONSTANT_TOLERANCE, atol=0)


def legend_names(reports: Mapping[str, Reported]) -> dict[str, str]:
    """Return each result's name in a legend, which adds its estimand if the results have several."""
    has_estimands = len({report.about.estimand for report in reports.values()}) > 1
    return {name: f"{name} [{report.about.estimand}]" if has_estimands else name for name, report in reports.items()}


def methods_by_name(reports: Mapping[str, Reported]) -> dict[str, str]:
    """Return the method of each named result."""
    return {name: report.method for name, report in reports.items()}


def have_same_rows(reports: Mapping[str, Reported]) -> bool:
    """Tell whether the results are all of the same outcomes."""
    abouts = [report.about for report in reports.values()]
    are_joint = all(about.model == "JointModel" for about in abouts)
    if not are_joint and all(about.link is None and about.endings for about in abouts):
        # The other hash has the counts of visits and of clusters, in which models of the same rows may differ.
        return len({about.endings for about in abouts}) == 1
    return len({about.outcomes for about in abouts}) == 1


def warnings_by_source(reports: Mapping[str, Reported]) -> list[str]:
    """Return each distinct warning once, after the names of the results that raised it."""
    sources: dict[str, list[str]] = {}
    for name, report in reports.items():
        for warning in report.warnings:
            sources.setdefault(str(warning), []).append(name)
    notes = [f"{', '.join(names)}: {warning}" for warning, names in sources.items()]
    if not have_same_rows(reports):
        notes.append(OTHER_ROWS)
    return notes + [
        f"These results compare the levels of {term!r} with different references, {listing(references)}."
        for term, references in _with_several_references(reports).items()
    ]


def _with_several_references(reports: Mapping[str, Reported]) -> dict[str, list[str]]:
    """Return the reference levels of each factor for which the results do not agree on one."""
    found: dict[str, list[str]] = {}
    for report in reports.values():
        for design in report.about.designs.values():
            for term in design["factors"]:
                found[term] = list(dict.fromkeys([*found.get(term, []), str(reference_of(design, term))]))
    return {term: references for term, references in found.items() if len(references) > 1}
