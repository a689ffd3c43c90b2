"""Observed and replicated outcomes, as ArviZ's groups.

ArviZ pairs an observed variable with the log-likelihood of the same name, which is by cluster. So each cluster has one
observed value: the mean of its members' follow-up times. Where the unit is a row or a subject, that is their own time.

A censored unit's replicates often equal its observed time, and ArviZ 0.x counts every tie as lying below. So ties are
broken at random, by a relative jitter of 1e-10.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesclust._problems import DataError
from bayesclust.bayes.censoring import fields_of
from bayesclust.results.groups import LOG_LIKELIHOOD
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart, Data, KeptDraws

# Maximum number of replicated row-level values, each of which takes about 9 bytes.
MOST_ROW_VALUES = 100_000_000
TIE_BREAK = 1e-10


def _unit_means(counterpart: "Counterpart[Data]", follow_up: Array, rng: np.random.Generator) -> Array:
    unit = counterpart.unit_of_observed
    means = np.bincount(unit, follow_up[:, 0]) / np.bincount(unit)
    return means * (1 + TIE_BREAK * rng.random(len(means)))


def _row_dimension(counterpart: "Counterpart[Data]") -> str:
    # If rows are the units, the dimension "row" has the user's labels, so this one needs another name.
    return "observation" if counterpart.unit == "row" else "row"


def observed_data(
    counterpart: "Counterpart[Data]", labels: Array, with_rows: bool, rng: np.random.Generator
) -> xr.Dataset:
    """Return the group of the data themselves, whose units have these `labels`."""
    observed = counterpart.data.observed
    group = xr.Dataset(
        {LOG_LIKELIHOOD: (counterpart.unit, _unit_means(counterpart, observed, rng))}, {counterpart.unit: labels}
    )
    if not with_rows:
        return group
    row = _row_dimension(counterpart)
    by_row = {name: (row, column) for name, column in zip(fields_of(counterpart.encoding.outcome), observed.T)}
    by_row["event"] = (row, observed[:, 1].astype(np.int8))
    return group.assign(by_row).assign_coords({row: np.arange(len(observed))})


def replicated_data(
    counterpart: "Counterpart[Data]", kept: "KeptDraws", chains: int, like: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Return a data set for each draw, with new effects, and with the variables of the observed group `like`."""
    total = len(next(iter(kept.values())))
    if "time" in like and total * like["time"].size > MOST_ROW_VALUES:
        raise DataError(f"Replicating every row would make over {MOST_ROW_VALUES:,} values. Leave the rows out.")
    found = {name: np.empty((total, *variable.shape), variable.dtype) for name, variable in like.items()}
    fields = fields_of(counterpart.encoding.outcome)
    for number in range(total):
        follow_up = counterpart.draw_follow_up({name: draws[number] for name, draws in kept.items()}, rng)
        values = {LOG_LIKELIHOOD: _unit_means(counterpart, follow_up, rng), **dict(zip(fields, follow_up.T))}
        for name, draws in found.items():
            draws[number] = values[name]
    variables = {
        name: (("chain", "draw", *like[name].dims), draws.reshape(chains, total // chains, -1))
        for name, draws in found.items()
    }
    return xr.Dataset(variables, {**like.coords, "chain": np.arange(chains), "draw": np.arange(total // chains)})
