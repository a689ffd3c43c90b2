"""Observed and replicated data, as ArviZ's groups.

ArviZ pairs an observed variable with the log-likelihood of the same name, which is by cluster. So each cluster has one
``outcome``: the mean of its members' follow-up times. Where the unit is a row or a subject, that is their own time.
``event_time`` is by row, for ArviZ's survival curves, and a joint model's markers are by visit.

A censored unit's replicates often equal its observed time. ArviZ 0.x counts every tie as lying below, and the survival
curves of 1.x count tied replicates once. So ties are broken at random, by a relative jitter of 1e-10.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesclust._problems import DataError
from bayesclust.bayes.censoring import fields_of
from bayesclust.results.groups import LOG_LIKELIHOOD
from bayesclust.results.posterior.event_times import can_be_completed, completed_times
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart, KeptDraws, Values

EVENT_TIME = "event_time"
# Maximum number of replicated row-level values, each of which takes about 9 bytes.
MOST_ROW_VALUES = 100_000_000
# Maximum number of replicated values, at 8 bytes each, in a variable that the user did not ask for.
MOST_DEFAULT_VALUES = 25_000_000
TIE_BREAK = 1e-10


@dataclass(frozen=True)
class Observed:
    """An observed variable, with the `name` and the `dimension` that ArviZ shows.

    Attributes
    ----------
    values, labels, units : (entries,)
        Each entry's value, its coordinate, and the number of its cluster or subject.
    """

    name: str
    dimension: str
    values: Array
    labels: Array
    units: Array

    def entries_within(self, most: int) -> Array:
        """Return the positions of at most this many entries, spread evenly by value, in the order of their labels."""
        count = min(most, len(self.values))
        ranks = ((np.arange(count) + 0.5) * len(self.values) / count).astype(int)
        chosen = np.argsort(self.values, kind="stable")[ranks]
        return chosen[np.argsort(self.labels[chosen])]


class Replicator:
    """Makes the same variables of the data and of each replicate. Only `with_rows` are there times and events as seen.

    Attributes
    ----------
    observed, constant : xarray.Dataset
        The groups ``observed_data`` and ``constant_data``. The second may be empty.
    units
        For ``event_time`` and each marker, the number of each entry's cluster or subject.
    """

    def __init__(
        self,
        counterpart: "Counterpart",
        labels: Array,
        markers: Sequence[Observed],
        *,
        n_draws: int,
        with_rows: bool,
        rng: np.random.Generator,
    ) -> None:
        self._counterpart = counterpart
        self._marker_names = [marker.name for marker in markers]
        self._rng = rng
        follow_up = counterpart.data.observed
        if with_rows and n_draws * len(follow_up) > MOST_ROW_VALUES:
            raise DataError(f"Replicating every row would make over {MOST_ROW_VALUES:,} values. Leave the rows out.")

        unit = counterpart.unit
        self.observed = xr.Dataset({LOG_LIKELIHOOD: (unit, self._unit_means(follow_up))}, {unit: labels})
        self.constant = xr.Dataset()
        self.units: dict[str, xr.DataArray] = {}
        self._entries: dict[str, Array] = {}
        most = max(MOST_DEFAULT_VALUES // n_draws, 1)
        # If rows are the units, the dimension "row" has the user's labels, so this one needs another name.
        row = "observation" if unit == "row" else "row"
        if can_be_completed(counterpart.censoring.outcome):
            self._add_event_times(row, len(follow_up) if with_rows else most)
        for marker in markers:
            self._add(marker, most)
        if with_rows:
            by_row = {name: (row, column) for name, column in self._fields(follow_up).items()}
            by_row["event"] = (row, follow_up[:, 1].astype(np.int8))
            self.observed = self.observed.assign(by_row).assign_coords({row: np.arange(len(follow_up))})
            if EVENT_TIME in self._entries:
                self.constant["time"] = (self.observed["event"] > 0).astype(np.int8)

    def _add(self, variable: Observed, most: int) -> None:
        entries = variable.entries_within(most)
        coordinates = [(variable.dimension, variable.labels[entries])]
        self._entries[variable.name] = entries
        self.observed[variable.name] = xr.DataArray(variable.values[entries], coordinates)
        self.units[variable.name] = xr.DataArray(variable.units[entries], coordinates)

    def _add_event_times(self, row: str, most: int) -> None:
        follow_up = self._counterpart.data.observed
        times, has_event = self._event_times(follow_up)
        self._add(Observed(EVENT_TIME, row, times, np.arange(len(times)), self._counterpart.unit_of_observed), most)
        indicator = has_event[self._entries[EVENT_TIME]].astype(np.int8)
        self.constant[EVENT_TIME] = self.observed[EVENT_TIME].copy(data=indicator)

    def _fields(self, follow_up: Array) -> dict[str, Array]:
        return dict(zip(fields_of(self._counterpart.encoding.outcome), follow_up.T))

    def _unit_means(self, follow_up: Array) -> Array:
        unit = self._counterpart.unit_of_observed
        means = np.bincount(unit, follow_up[:, 0]) / np.bincount(unit)
        return means * (1 + TIE_BREAK * self._rng.random(len(means)))

    def _event_times(self, follow_up: Array) -> tuple[Array, Array]:
        end = self._counterpart.censoring.outcome.last_time
        times, has_event = completed_times(follow_up[:, 0], follow_up[:, 1] > 0, end)
        # The rows with no event must stay at risk for an event at the very end.
        jitter = self._rng.random(len(times)) + ~has_event
        return times * (1 + TIE_BREAK * jitter), has_event

    def _replicate(self, draw: "Values") -> dict[str, Array]:
        """Return every variable of one new data set."""
        follow_up = self._counterpart.draw_follow_up(draw, self._rng)
        values = self._fields(follow_up) | {LOG_LIKELIHOOD: self._unit_means(follow_up)}
        if EVENT_TIME in self._entries:
            values[EVENT_TIME], _ = self._event_times(follow_up)
        with np.errstate(over="ignore"):
            values |= dict(zip(self._marker_names, self._counterpart.draw_markers(draw, self._rng)))
        return values | {name: values[name][entries] for name, entries in self._entries.items()}

    def replicated(self, kept: "KeptDraws", chains: int) -> xr.Dataset:
        """Return a data set for each draw, with new effects."""
        total = len(next(iter(kept.values())))
        like = self.observed
        found = {str(name): np.empty((total, *variable.shape), variable.dtype) for name, variable in like.items()}
        for number in range(total):
            values = self._replicate({name: draws[number] for name, draws in kept.items()})
            for name, draws in found.items():
                draws[number] = values[name]
        variables = {
            name: (("chain", "draw", *like[name].dims), draws.reshape(chains, total // chains, -1))
            for name, draws in found.items()
        }
        return xr.Dataset(variables, {**like.coords, "chain": np.arange(chains), "draw": np.arange(total // chains)})
