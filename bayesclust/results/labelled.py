"""A quantity's draws as an xarray dataset with named coordinates, as ArviZ expects."""

from typing import Any

import numpy as np
import pandas as pd

from bayesclust.results.base import visible
from bayesclust.results.quantity import Quantity

_DIMENSIONS = ("time", "event_type", "study", "subgroup", "at")


def labelled_draws(quantity: Quantity, chains: int) -> Any:
    """Return a variable for each term, with a dimension for each key that it varies over."""
    import xarray as xr

    keys, values = visible(quantity.keys), quantity.natural().reshape(chains, -1, len(quantity))
    present = [column for column in _DIMENSIONS if column in keys]
    pattern = keys[present].notna().add_prefix("has ")
    naming = pd.concat([keys[[column for column in ("part", "term", "versus") if column in keys]], pattern], axis=1)
    coordinates: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
    variables: dict[str, Any] = {}
    for _, group in keys.groupby([naming[column] for column in naming], dropna=False, sort=False):
        first = group.iloc[0]
        name = str(first["term"])
        if first.get("part") in ("longitudinal", "survival", "association"):
            name = f"{first['part']}_{name}"
        if not pd.isna(first.get("versus")):
            name = f"{name}_vs_{first['versus']}"
        # netCDF reads a slash as a group's boundary.
        name = name.replace("/", "\N{DIVISION SLASH}")
        while name in variables or name in (*_DIMENSIONS, "chain", "draw", "cluster", "subject", "row"):
            name += "_"
        dimensions, places = [], []
        for column in (column for column in present if not pd.isna(first[column])):
            place, labels = pd.factorize(group[column])
            labels = np.array(list(labels))
            taken = column in coordinates and not np.array_equal(coordinates[column], labels)
            dimensions.append(f"{name}_{column}" if taken else column)
            coordinates[dimensions[-1]] = labels
            places.append(place)
        array = np.full((*values.shape[:2], *(place.max() + 1 for place in places)), np.nan)
        array[:, :, *places] = values[:, :, group.index] if places else values[:, :, group.index[0]]
        variables[name] = (("chain", "draw", *dimensions), array)
    return xr.Dataset(variables, coordinates)
