"""Finding a term by the name that a user gives it."""

from collections.abc import Sequence

import pandas as pd

from bayesclust._options import name_list, one_of


def spelling(term: str) -> str:
    """Reduce a term to what a user must get right: not its spaces or quotes, the order of its factors, or C()."""
    squeezed = term.replace(" ", "").replace("`", "").replace('"', "'")
    return ":".join(sorted(_inside(factor, "C(") for factor in squeezed.split(":")))


def _inside(factor: str, opening: str) -> str:
    return factor[len(opening) : -1] if factor.startswith(opening) and factor.endswith(")") else factor


def _stands_for(term: str, name: str) -> bool:
    """Tell whether a user's `term` covers the row `name`: a factor covers its levels, and x its smooths."""
    factors = [factor.partition("[")[0] if factor.endswith("]") else factor for factor in name.split(":")]
    spellings = [spelling(":".join(factors))]
    if name.startswith("s("):
        spellings += [spelling(factors[0]), spelling(_inside(factors[0], "s("))]
    return spelling(term) in spellings


def rows_to_plot(table: pd.DataFrame, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the rows of the terms named; by default all but smooths, unless there is nothing else."""
    if terms is None:
        return table[table["at"].isna()] if "at" in table and table["at"].isna().any() else table
    known = list(dict.fromkeys(table["term"]))
    chosen = []
    for term in name_list(terms):
        alike = [name for name in known if _stands_for(str(term), name)]
        chosen += alike or [one_of("terms", term, known)]
    return table[table["term"].isin(chosen)]
