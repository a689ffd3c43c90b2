"""A posterior's groups for ArviZ, as xarray datasets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayesclust.bayes.labelled import ABSENT, labelled_terms
from bayesclust.results.quantity import Quantity, visible
from frequentist.arrays import Array, Span

# Variables with any of these dimensions hold patient-level data.
_PATIENT_DIMENSIONS = {"row", "cluster", "subject", "visit"}
LOG_LIKELIHOOD = "outcome"


class Pointwise:
    """Each unit's log-likelihood at each draw, as (chains, draws, units), which is computed when it is first needed.

    A default file has no `source` for it.
    """

    def __init__(self, unit: str, source: Array | Callable[[], Array] | None) -> None:
        self.unit = unit
        self._source = source

    @property
    def is_known(self) -> bool:
        """Whether the values are stored or can be computed."""
        return self._source is not None

    @cached_property
    def values(self) -> Array:
        """The log-likelihoods."""
        assert self._source is not None
        return self._source() if callable(self._source) else self._source

    def __reduce__(self) -> tuple[type["Pointwise"], tuple[str, Array | None]]:
        # The function may hold compiled code, which cannot be pickled.
        return Pointwise, (self.unit, self.values if self.is_known else None)


class _Deferred(BackendArray):
    """A lazy array of the log-likelihoods of the units at indices `places`, computed when xarray reads it."""

    def __init__(self, pointwise: Pointwise, chains_and_draws: tuple[int, int], places: Array) -> None:
        self._pointwise = pointwise
        self._places = places
        self.shape = (*chains_and_draws, len(places))
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Span, ...]) -> Array:
        return self._pointwise.values[:, :, self._places][key]


@dataclass(frozen=True)
class Groups:
    """What a posterior holds for ArviZ.

    Attributes
    ----------
    posterior
        The monitored terms, and any variables that a user added to the PyMC model.
    sample_stats, pointwise
        The sampler's statistics, and the log-likelihoods.
    others
        Further groups by name, which a file may lack: "log_prior", the PyMC model's own "free_variables", and the
        groups of ``to_arviz`` if a file was saved with its data.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    pointwise: Pointwise
    others: Mapping[str, xr.Dataset] = field(default_factory=dict)

    @classmethod
    def from_names(cls, groups: Mapping[str, xr.Dataset], unit: str | None) -> "Groups":
        """Undo `by_name`. The `unit` is needed only if there is no log-likelihood."""
        others = dict(groups)
        pointwise = Pointwise(str(unit), None)
        if "log_likelihood" in others:
            stored = others.pop("log_likelihood")[LOG_LIKELIHOOD]
            pointwise = Pointwise(str(stored.dims[-1]), stored.to_numpy())
        return cls(others.pop("posterior"), others.pop("sample_stats"), pointwise, others)

    @property
    def unit(self) -> str:
        """The unit of the pointwise log-likelihood: "cluster", "subject" or "row"."""
        return self.pointwise.unit

    def deferred_log_likelihood(self, places: Array, labels: Array) -> xr.Dataset:
        """Return ArviZ's group for the units at these `places`, with nothing computed until its values are read."""
        variable = self._deferred(places, self.unit)
        return xr.Dataset({LOG_LIKELIHOOD: variable}, {**self.sample_stats.coords, self.unit: labels})

    def log_likelihood_by_entry(self, places: Array, units: Mapping[str, xr.DataArray]) -> xr.Coordinates:
        """Return, for variables whose entries belong to these `units`, the log-likelihood of each entry's whole unit.

        LOO-PIT looks up a log-likelihood by the name of every observed variable, and with these it leaves out whole
        units. They are coordinates, since LOO and power-scaling would take further variables for further data.
        """
        variables = {name: self._deferred(places[own.to_numpy()], str(own.dims[0])) for name, own in units.items()}
        labels = {own.dims[0]: own[own.dims[0]].to_numpy() for own in units.values()}
        return xr.Dataset(coords={**variables, **labels}).coords

    def _deferred(self, places: Array, dimension: str) -> xr.Variable:
        sizes = self.sample_stats.sizes
        deferred = indexing.LazilyIndexedArray(_Deferred(self.pointwise, (sizes["chain"], sizes["draw"]), places))
        return xr.Variable(("chain", "draw", dimension), deferred)

    def essential(self) -> dict[str, xr.Dataset]:
        """Return the draws, the statistics and any log-likelihood under ArviZ's names, with the units numbered."""
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        if self.pointwise.is_known:
            numbers = np.arange(self.pointwise.values.shape[2])
            groups["log_likelihood"] = self.deferred_log_likelihood(numbers, numbers).load()
        return groups

    def by_name(self) -> dict[str, xr.Dataset]:
        """Return every group."""
        return self.essential() | dict(self.others)

    def without_patients(self) -> "Groups":
        """Return the groups without any variable, or id, that belongs to single patients."""

        def dropped(group: xr.Dataset) -> xr.Dataset:
            return group.drop_dims(_PATIENT_DIMENSIONS, errors="ignore")

        others = {name: dropped(self.others[name]) for name in ("log_prior", "free_variables") if name in self.others}
        return Groups(dropped(self.posterior), self.sample_stats, Pointwise(self.unit, None), others)


def labelled_draws(quantity: Quantity, chains: int) -> xr.Dataset:
    """Return a variable for each term, with a dimension for each key that it varies over."""
    values = quantity.natural().reshape(chains, -1, len(quantity))
    coordinates = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
    variables = {}
    for term in labelled_terms(visible(quantity.keys)):
        coordinates |= term.coordinates
        own = np.where(term.rows == ABSENT, np.nan, values[:, :, term.rows])
        variables[term.name] = (("chain", "draw", *term.coordinates), own)
    return xr.Dataset(variables, coordinates)


def with_variables(group: xr.Dataset, more: xr.Dataset) -> xr.Dataset:
    """Return a group with further variables. A clashing name or dimension gets an underscore."""
    clashes = [name for name in more.data_vars if name in group.variables]
    clashes += [name for name in more.indexes if name in group and not group[name].equals(more[name])]
    more = more.rename({name: f"{name}_" for name in clashes})
    return group.assign(more.data_vars)


def one_after_another(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """Join two runs' draws, chain by chain, of the variables that both have."""
    common = [name for name in first.data_vars if name in second]
    if not common:
        return xr.Dataset()
    joined = xr.concat([first[common], second[common]], "draw", join="exact")
    return joined.assign_coords(draw=np.arange(joined.sizes["draw"]))
