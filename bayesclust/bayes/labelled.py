"""Converting a summary's rows to named variables with coordinates, for both ArviZ and the PyMC model."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust.bayes.named_terms import variable_name
from frequentist.arrays import Array

# The key columns that become dimensions of a term's variable.
_DIMENSIONS = ("cause", "group", "time", "event_type", "study", "subgroup", "at")
# Names that a term's variable may not take. "cause" is allowed, in a model without competing risks.
_RESERVED_NAMES = ("time", "event_type", "study", "subgroup", "at", "chain", "draw", "cluster", "subject", "row")
# In `Labelled.rows`, a combination of labels that no row has.
ABSENT = -1


@dataclass(frozen=True)
class Labelled:
    """One term. `rows` has an axis for each of the `coordinates`, and holds row numbers of the summary."""

    name: str
    coordinates: dict[str, Array]
    rows: Array


def labelled_terms(keys: pd.DataFrame, taken: Collection[str] = ()) -> list[Labelled]:
    """Return a variable for each term, with a dimension for each key that it varies over and a name not `taken`."""
    keys = keys.reset_index(drop=True)
    present = [column for column in _DIMENSIONS if column in keys]
    # Rows share a variable if they have one name and the same dimensions.
    naming = [keys[column] for column in ("part", "marker", "term", "versus") if column in keys]
    has_dimension = [keys[column].notna() for column in present]
    every_coordinate: dict[str, Array] = {}
    found: list[Labelled] = []
    for _, rows in keys.groupby(naming + has_dimension, dropna=False, sort=False):
        first = rows.iloc[0]
        name = _name(first, taken=[*taken, *present, *(term.name for term in found)])
        coordinates = {}
        places = []
        for column in present:
            if pd.isna(first[column]):
                continue
            place, distinct = pd.factorize(rows[column])
            labels = np.array(list(distinct))
            clashes = column in every_coordinate and not np.array_equal(every_coordinate[column], labels)
            coordinates[f"{name}_{column}" if clashes else column] = labels
            places.append(place)
        every_coordinate |= coordinates
        own_rows = np.full([len(labels) for labels in coordinates.values()], ABSENT)
        own_rows[*places] = rows.index if places else rows.index[0]
        found.append(Labelled(name, coordinates, own_rows))
    return found


def _name(key: pd.Series, taken: Collection[str]) -> str:
    name = str(key["term"])
    # Markers differ in their terms and units, so each has its own variables. A term such as value(y) names its marker.
    marker = key.get("marker")
    if not pd.isna(marker) and not (key["part"] == "association" and f"({marker})" in name):
        name = f"{marker}_{name}"
    if not pd.isna(key.get("part")) and key["part"] != "variance":
        name = f"{key['part']}_{name}"
    if not pd.isna(key.get("versus")):
        name = f"{name}_vs_{key['versus']}"
    return unused_name(variable_name(name), taken)


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return `name`, with underscores added until it is neither `taken` nor a dimension's."""
    while name in taken or name in _RESERVED_NAMES:
        name += "_"
    return name
