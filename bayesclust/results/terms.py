"""Finding a table's rows by the name that a user gives their term."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import name_list, one_of
from bayesclust.data.formula.term_names import factors_of, inside, label_for, spelling, split_part, without_level
from bayesclust.data.transitions import ARROW, with_states_apart
from frequentist.arrays import Array

# The keys by which a term has several coefficients. A name picks one in brackets, as in "trt [death]".
_PLACE_KEYS = ("marker", "state", "cause", "move", "group", "event_type", "study", "subgroup")
_LAST_PLACE = re.compile(r"(?P<term>.*\S) \[(?P<labels>[^][]*)\]")


@dataclass(frozen=True)
class Scope:
    """Where a name says that its term is: in a `part`, and at the `labels` of a marker, cause, study or the like."""

    part: str | None = None
    labels: tuple[str, ...] = ()

    @classmethod
    def read(cls, name: object, keys: pd.DataFrame) -> tuple["Scope", str]:
        """Split a name such as "survival:trt [death]", among rows that have these `keys`. The rest is the term."""
        part, term = split_part(str(name), set(keys.get("part", ())))
        known = set(map(str, filter(pd.notna, _places(keys).to_numpy().ravel())))
        labels: list[str] = []
        while found := _LAST_PLACE.fullmatch(term):
            named = [found["labels"]] if found["labels"] in known else found["labels"].split(", ")
            if not known.issuperset(named):
                break
            labels += named
            term = found["term"]
        return cls(part, tuple(labels)), term

    def covers(self, keys: pd.DataFrame) -> Array:
        """Mark the rows that lie within the scope."""
        is_within = np.ones(len(keys), bool) if self.part is None else (keys["part"] == self.part).to_numpy()
        places = _places(keys).map(str).to_numpy()
        for label in self.labels:
            is_within = is_within & (places == label).any(axis=1)
        return is_within


def _places(keys: pd.DataFrame) -> pd.DataFrame:
    """Return the labels of where each row applies. A move answers to its name, and to each of its two states."""
    keys = with_states_apart(keys)
    if {"state", "cause"} <= set(keys):
        keys = keys.assign(move=[f"{left}{ARROW}{entered}" for left, entered in zip(keys["state"], keys["cause"])])
    return keys[[key for key in _PLACE_KEYS if key in keys]].astype(object)


def _stands_for(term: str, name: str) -> bool:
    """Tell whether a user's `term` covers the row `name`: a factor covers its levels, and x its smooths."""
    factors = [without_level(factor) for factor in factors_of(name)]
    spellings = [spelling(":".join(factors))]
    for call in ("s(", "tv("):
        if name.startswith(call):
            spellings += [spelling(factors[0]), spelling(inside(factors[0], call))]
    return spelling(term) in spellings


def rows_named(table: pd.DataFrame, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the rows of the terms named; by default all but smooths, unless there is nothing else."""
    if terms is None:
        return table[table["at"].isna()] if "at" in table and table["at"].isna().any() else table
    is_chosen = np.zeros(len(table), bool)
    for name in name_list(terms):
        scope, term = Scope.read(name, table)
        is_within = scope.covers(table)
        is_chosen |= is_within & table["term"].isin(_columns_named(term, str(name), table[is_within])).to_numpy()
    return table[is_chosen]


def _columns_named(term: str, typed: str, table: pd.DataFrame) -> list[str]:
    """Return the columns of a `term`, which the user `typed` with any scope."""
    known = list(dict.fromkeys(table["term"]))
    label = label_for(term, known)
    alike = [name for name in known if _stands_for(term, name) or _stands_for(label, name)]
    if "_term" in table:
        # An interaction's column need not name all of its variables.
        alike += list(table["term"][table["_term"] == label_for(term, table["_term"].dropna())])
    return alike or [one_of("terms", label if typed == term else typed, known)]
