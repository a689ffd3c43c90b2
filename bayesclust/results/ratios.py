"""Which rows of a summary are log ratios, and of what.

A model says which ratio its coefficients are, by their keys: its `RatioRule`s. Whether a coefficient is a ratio at
all follows from its term. An intercept is a level and not a comparison, and a spline's column means nothing alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesclust._problems import DataWarning, warn
from bayesclust._types import Json
from bayesclust.data.formula.term_names import factors_of, variables_and_levels
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Quantity

_BASES = ("bs(", "ns(", "poly(", "cr(", "cs(", "cc(")
_TREATMENT_CODED = "[T."


class RatioRule(NamedTuple):
    """The coefficients that have these `keys` are logs of this `ratio`; or of none, if it is None."""

    keys: Mapping[str, Json]
    ratio: str | None


def is_ratio(measure: str) -> bool:
    """Tell whether one of the `measures` is a ratio."""
    return measure.endswith(("ratio", "ratios")) and not measure.startswith("log ")


def ratios_by_rule(keys: pd.DataFrame, rules: Sequence[RatioRule]) -> list[str | None]:
    """Return the ratio that each row is the log of, if any. The first rule that fits a row decides."""
    ratios = np.full(len(keys), None, dtype=object)
    for rule in reversed(rules):
        ratios[rows_with(keys, rule.keys)] = rule.ratio
    return list(ratios)


def measures(keys: pd.DataFrame, rules: Sequence[RatioRule]) -> list[str]:
    """Return what each row is once the log ratios are exponentiated."""
    ratios = ratios_by_rule(keys, rules)
    rows = keys.reindex(columns=["term", "_term", "part", "versus", "subgroup"]).to_dict("records")
    formula_terms = {frozenset(factors_of(row["_term"])) for row in rows if not pd.isna(row["_term"])}
    return [_measure(row, ratio, formula_terms) for row, ratio in zip(rows, ratios)]


def _measure(row: Mapping[str, Json], ratio: str | None, formula_terms: set[frozenset[str]]) -> str:
    term = row["term"]
    if pd.isna(row["_term"]):
        return {"sd": "standard deviation", "cor": "correlation"}.get(term.partition("(")[0], "parameter")
    factors = variables_and_levels(term, row["_term"])
    if ratio is None or any(variable.startswith(_BASES) for variable, _ in factors):
        return "coefficient"

    if term == "Intercept":
        # An association's "Intercept" is the log hazard ratio of the random intercept, and a subgroup's is a
        # difference.
        n_comparisons = int(row["part"] == "association" or not pd.isna(row["subgroup"]))
    else:
        # A level that is not contrasted with a reference only names the group in which the rest of the term applies.
        n_comparisons = sum(not level or level.startswith(_TREATMENT_CODED) for _, level in factors)
        # A product with none of its lower-order terms in the formula is an ordinary covariate.
        if not any(other < frozenset(factors_of(row["_term"])) for other in formula_terms):
            n_comparisons = min(n_comparisons, 1)
    n_comparisons += not pd.isna(row["versus"])

    if n_comparisons == 0:
        return "coefficient"
    if n_comparisons == 1:
        return ratio
    return f"ratio of {'ratios of ' * (n_comparisons - 2)}{ratio}s"


def exponentiated(table: pd.DataFrame, quantity: Quantity, rules: Sequence[RatioRule]) -> pd.DataFrame:
    """Return a `quantity`'s `table` with its log ratios as ratios, and a column ``measure`` before the estimate.

    The limits are those of the log ratio, so that profiles and bands carry over. The error is that of the ratio.
    """
    found = measures(quantity.keys, rules)
    rows = np.array([is_ratio(measure) for measure in found], dtype=bool)
    table = table.copy()
    with np.errstate(all="ignore"):
        for column in ("estimate", "lower", "upper"):
            table[column] = np.where(rows, np.exp(table[column]), table[column])
        table["se"] = np.where(rows, replace(quantity, values=np.exp(quantity.values)).se(), table["se"])
    table.insert(list(table).index("estimate"), "measure", pd.Series(found, table.index, dtype=object))
    return table


def warn_if_no_ratio(table: pd.DataFrame) -> None:
    """Tell a user who asked for ratios that a `table` has none."""
    if len(table) and not table["measure"].map(is_ratio).any():
        warn(
            DataWarning(
                "No row is a log ratio, so none was exponentiated. In the mixture model, hazard ratios need"
                " extreme-value errors and odds ratios logistic ones, of scale 1. For a spline, use predictions."
            )
        )
