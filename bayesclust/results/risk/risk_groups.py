"""The groups of the data whose numbers at risk stand under a plot's curves."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesclust.data.columns import encode_labels
from bayesclust.data.frames import Table
from bayesclust.results.panels import MAX_PANEL_LEVELS
from frequentist.arrays import Array

EVERYONE = "all"


def differing_columns(new: Table) -> Table:
    """Return the columns that tell new rows apart, which are those that a legend needs."""
    return new.only([name for name, values in new.columns.items() if len(pd.unique(values)) > 1])


def shared_values(new: Table) -> str:
    """Return the values that all the new rows have, as a title."""
    differing = differing_columns(new).columns
    return new.only([name for name in new.columns if name not in differing]).row_titles()[0]


def matching_rows(fitted: Table, new: Table) -> list[tuple[str, Array]]:
    """Return, for each new row, a label and a mask of the `fitted` rows that are like it.

    Those rows match it in the columns that differ among the new rows. Continuous columns, which few rows or none would
    match, are ignored.
    """
    differing = differing_columns(new)
    names = [name for name in differing.columns if len(encode_labels(fitted.columns[name])[1]) <= MAX_PANEL_LEVELS]
    found = []
    for row, title in enumerate(differing.only(names).row_titles()):
        is_like = np.ones(len(fitted), bool)
        for name in names:
            is_like &= np.asarray(fitted.columns[name], dtype=object) == new.columns[name][row]
        found.append((title, is_like))
    # A value that nobody has, such as a mean, has no group of its own.
    return found if all(is_like.any() for _, is_like in found) else [("", np.ones(len(fitted), bool))] * len(new)


def joined(*parts: object) -> str:
    """Return the parts of a label that are not empty, as one."""
    return ", ".join(str(part) for part in parts if part is not None and part != "")


def or_everyone(groups: Mapping[str, Array]) -> dict[str, Array]:
    """Return the groups, with an empty label replaced by "all"."""
    return {label or EVERYONE: rows for label, rows in groups.items()}
