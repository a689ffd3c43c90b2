"""Finding a table's rows by the name that a user gives their term."""

from collections.abc import Sequence

import pandas as pd

from bayesclust._options import name_list, one_of
from bayesclust.data.formula.term_names import factors_of, inside, label_for, spelling, without_level


def _stands_for(term: str, name: str) -> bool:
    """Tell whether a user's `term` covers the row `name`: a factor covers its levels, and x its smooths."""
    factors = [without_level(factor) for factor in factors_of(name)]
    spellings = [spelling(":".join(factors))]
    if name.startswith("s("):
        spellings += [spelling(factors[0]), spelling(inside(factors[0], "s("))]
    return spelling(term) in spellings


def rows_to_plot(table: pd.DataFrame, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the rows of the terms named; by default all but smooths, unless there is nothing else."""
    if terms is None:
        return table[table["at"].isna()] if "at" in table and table["at"].isna().any() else table
    known = list(dict.fromkeys(table["term"]))
    chosen = []
    for term in name_list(terms):
        label = label_for(term, known)
        alike = [name for name in known if _stands_for(str(term), name) or _stands_for(label, name)]
        if "_term" in table:
            # An interaction's column need not name all of its variables.
            alike += list(table["term"][table["_term"] == label_for(term, table["_term"].dropna())])
        chosen += alike or [one_of("terms", label, known)]
    return table[table["term"].isin(chosen)]
