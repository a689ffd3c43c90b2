"""What a paper's table shows beside the estimates: each factor's levels, and how many people and events each has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._types import Json, Label
from bayesclust.data.formula.design import Design
from bayesclust.data.transitions import ARROW
from frequentist.arrays import Array

Keys = Mapping[str, Json]


@dataclass(frozen=True)
class Counted:
    """The subjects and events in the rows of a survival design, for the counts in a table.

    Attributes
    ----------
    person, cause : (rows,)
        Each row's subject, and its event: 0 if censored, or else its number among the `causes`, from 1.
    causes
        The causes' keys in a table.
    cells
        Each row's key columns, such as its event type, by which coefficients may be split.
    is_at_risk : (causes, rows) or None
        Where the causes are moves, marks the rows that are in each one's origin.
    """

    person: Array
    cause: Array
    causes: Sequence[Label | None]
    cells: pd.DataFrame
    is_at_risk: Array | None = None

    def counts(self, rows: Array) -> list[Json]:
        """Return, for each cause and cell, its keys and how many events and people these `rows` have in it."""
        cell_of_row = self.cells.groupby(list(self.cells)).ngroup() if self.cells.shape[1] else np.zeros(len(rows))
        found = []
        for first_row in np.unique(cell_of_row, return_index=True)[1]:
            own = rows & np.asarray(cell_of_row == cell_of_row[first_row])
            for number, cause in enumerate(self.causes, start=1):
                keys = {"cause": cause, **self.cells.iloc[first_row]}
                events = int((self.cause[own] == number).sum())
                at_risk = own if self.is_at_risk is None else own & self.is_at_risk[number - 1]
                found.append({"keys": keys, "events": events, "people": len(np.unique(self.person[at_risk]))})
        return found


def describe_design(design: Design, counted: Counted | None) -> Json:
    """Return a design's counts, the levels of each main effect with their counts, and every factor's reference.

    A level's ``column`` is the name of its coefficient, and is None for the reference.
    """

    def counts(rows: Array) -> list[Json]:
        return [] if counted is None else counted.counts(rows)

    factors = {
        term: [{"label": level.label, "column": level.column, "counts": counts(level.rows)} for level in levels]
        for term, levels in design.compared_levels().items()
    }
    return {"counts": counts(np.ones(len(design.table), bool)), "factors": factors, "references": design.references}


def reference_of(design: Mapping[str, Json], term: str) -> str | None:
    """Return the level, or for an intercept the subgroup, that a described design compares a term's others with."""
    if term == "Intercept":
        return design.get("reference subgroup")
    return next((level["label"] for level in design.get("factors", {}).get(term, []) if level["column"] is None), None)


def counts_cell(counts: Sequence[Json], keys: Keys) -> str:
    """Return "events / people" for a table's row with these `keys`. It is blank where they are not known."""
    given = {name: value for name, value in keys.items() if not pd.isna(value)}
    if "subgroup" in given:
        return ""
    if "state" in given:
        given["cause"] = f"{given['state']}{ARROW}{given['cause']}"
    # A difference from another event type or study is estimated from the rows of both.
    own = [
        count
        for count in counts
        if all(
            name not in given or value in (given[name], given.get("versus")) for name, value in count["keys"].items()
        )
    ]
    if not own:
        return ""
    return f"{sum(count['events'] for count in own):,} / {sum(count['people'] for count in own):,}"
