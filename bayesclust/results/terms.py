"""Finding a term by the name that a user gives it."""

import re
from collections.abc import Sequence

import pandas as pd

from bayesclust._options import name_list, one_of


def spelling(term: str) -> str:
    """Reduce a term to what a user must get right: not its spaces, the order of its factors, or s() and C()."""
    factors = re.sub(r"[ `]", "", term).split(":")
    return ":".join(sorted(re.sub(r"^[sC]\((.*)\)$", r"\1", factor) for factor in factors))


def rows_to_plot(table: pd.DataFrame, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the rows of the terms named; by default all but smooths, unless there is nothing else."""
    if terms is None:
        return table[table["at"].isna()] if "at" in table and table["at"].isna().any() else table
    known = list(dict.fromkeys(table["term"]))
    chosen = []
    for term in name_list(terms):
        # A factor's name stands for all its levels.
        alike = [name for name in known if spelling(re.sub(r"\[.*?\]", "", name)) == spelling(str(term))]
        chosen += alike or [one_of("terms", term, known)]
    return table[table["term"].isin(chosen)]
