"""A posterior's groups for ArviZ, as xarray datasets."""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
import xarray as xr

from bayesclust.results.quantity import Quantity, visible
from frequentist.arrays import Array

# The key columns that become dimensions of a term's variable.
_DIMENSIONS = ("time", "event_type", "study", "subgroup", "at")
_RESERVED_NAMES = (*_DIMENSIONS, "chain", "draw", "cluster", "subject", "row")


class Groups:
    """The labelled draws, the sampler's statistics and the pointwise log-likelihood.

    The last can cost as much as sampling did. It may be given as a function, which is called when first needed.
    """

    def __init__(
        self, posterior: xr.Dataset, sample_stats: xr.Dataset, log_likelihood: "xr.Dataset | Callable[[], xr.Dataset]"
    ) -> None:
        self.posterior = posterior
        self.sample_stats = sample_stats
        self._log_likelihood = log_likelihood

    @property
    def log_likelihood(self) -> xr.Dataset:
        """Each unit's log-likelihood at each draw, with the units numbered."""
        if callable(self._log_likelihood):
            self._log_likelihood = self._log_likelihood()
        return self._log_likelihood

    @property
    def unit(self) -> str:
        """What has a log-likelihood of its own: "cluster", "subject" or "row"."""
        return next(str(name) for name in self.log_likelihood.dims if name not in ("chain", "draw"))

    def __reduce__(self) -> tuple[type["Groups"], tuple[xr.Dataset, ...]]:
        # The function that computes the log-likelihood may hold compiled code, which cannot be pickled.
        return Groups, (self.posterior, self.sample_stats, self.log_likelihood)

    def by_name(self) -> dict[str, xr.Dataset]:
        """Return all three under ArviZ's names."""
        return {"posterior": self.posterior, "sample_stats": self.sample_stats, "log_likelihood": self.log_likelihood}


def labelled_draws(quantity: Quantity, chains: int) -> xr.Dataset:
    """Return a variable for each term, with a dimension for each key that it varies over."""
    keys = visible(quantity.keys)
    values = quantity.natural().reshape(chains, -1, len(quantity))
    present = [column for column in _DIMENSIONS if column in keys]
    # Rows share a variable if they have one name and the same dimensions.
    naming = [keys[column] for column in ("part", "term", "versus") if column in keys]
    has_dimension = [keys[column].notna() for column in present]
    coordinates = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
    variables: dict[str, tuple[tuple[str, ...], Array]] = {}
    for _, rows in keys.groupby(naming + has_dimension, dropna=False, sort=False):
        first = rows.iloc[0]
        name = _variable_name(first, taken=variables)
        dimensions = []
        places = []
        for column in present:
            if pd.isna(first[column]):
                continue
            place, distinct = pd.factorize(rows[column])
            labels = np.array(list(distinct))
            clashes = column in coordinates and not np.array_equal(coordinates[column], labels)
            dimension = f"{name}_{column}" if clashes else column
            coordinates[dimension] = labels
            dimensions.append(dimension)
            places.append(place)
        array = np.full((*values.shape[:2], *(place.max() + 1 for place in places)), np.nan)
        array[:, :, *places] = values[:, :, rows.index] if places else values[:, :, rows.index[0]]
        variables[name] = (("chain", "draw", *dimensions), array)
    return xr.Dataset(variables, coordinates)


def _variable_name(key: pd.Series, taken: Collection[str]) -> str:
    name = str(key["term"])
    if not pd.isna(key.get("part")) and key["part"] != "variance":
        name = f"{key['part']}_{name}"
    if not pd.isna(key.get("versus")):
        name = f"{name}_vs_{key['versus']}"
    # netCDF reads a slash as a group's boundary.
    name = name.replace("/", "\N{DIVISION SLASH}")
    while name in taken or name in _RESERVED_NAMES:
        name += "_"
    return name
