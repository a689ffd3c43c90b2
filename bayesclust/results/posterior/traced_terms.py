"""Choosing the quantities that a plot of the sampler shows."""

from collections.abc import Sequence

import pandas as pd

from bayesclust.results.terms import rows_named

# The maximum number of coefficients that are shown by default, besides the worst quantities.
MOST_COEFFICIENTS = 6
_NAMING = ["part", "marker", "state", "cause", "term"]


def traced_rows(table: pd.DataFrame, n_reported: int, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the rows to show, with a ``note`` on the worst.

    The `table` has the keys, ``r_hat`` and ``ess_bulk`` of every monitored quantity. Its first `n_reported` rows are
    the summary's.
    """
    table = table.assign(note="")
    # One row for each term, so that the same term at eight times does not fill the page.
    naming = [column for column in _NAMING if column in table]
    by_speed = table.sort_values("ess_bulk", kind="stable")
    if terms is not None:
        return rows_named(by_speed, terms).drop_duplicates(naming).sort_index()

    slowest = by_speed.drop_duplicates(naming)
    notes = {row: [note] for row, note in zip(slowest.index, ["lowest ESS", "next lowest ESS"])}
    if table["r_hat"].notna().any():
        notes.setdefault(table["r_hat"].idxmax(), []).append("highest R-hat")
    coefficients = _of_interest(slowest[slowest.index < n_reported].sort_index()).head(MOST_COEFFICIENTS)
    shown = sorted({*notes, *coefficients.index})
    return table.loc[shown].assign(note=[", ".join(notes.get(row, [])) for row in shown])


def _of_interest(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the coefficients of the user's terms. In a joint model, the associations and the hazard's come first."""
    keys = summary.reindex(columns=["part", "term", "_term"])
    is_association = keys["part"] == "association"
    is_coefficient = keys["_term"].notna() & (keys["term"] != "Intercept")
    is_of_marker = keys["part"] == "longitudinal"
    in_order = [is_association, is_coefficient & ~is_association & ~is_of_marker, is_coefficient & is_of_marker]
    return pd.concat([summary[is_chosen] for is_chosen in in_order])
