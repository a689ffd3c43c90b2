"""Each unit's pull on each estimate: the estimate, less what it would be without that cluster, subject or row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import SamplingWarning, listing, warn
from bayesclust.results.quantity import Quantity, visible
from frequentist.arrays import Array, blocks

# One Newton step understates a large pull. So many units are refitted, if theirs is at least so many standard errors.
MOST_REFITS = 5
LEAST_REFITTED_PULL = 0.2
# With a smaller effective number of draws, importance sampling understates a pull.
FEWEST_EFFECTIVE_DRAWS = 100


@dataclass(frozen=True)
class Pulls:
    """The `values` (units, rows of the summary), and the `method` (units,) by which each unit's were found."""

    values: Array
    method: Array


def reported_errors(summary: Quantity) -> Array:
    """Return the standard errors on the reported scale, and NaN for any that is zero."""
    se = summary.table(0.95)["se"].to_numpy()
    return np.where(se > 0, se, np.nan)


def largest_pulls(pulls: Array, summary: Quantity) -> Array:
    """Return the units that deserve a refit, from their one-step `pulls`."""
    largest = np.nan_to_num(np.abs(pulls) / reported_errors(summary)).max(axis=1, initial=0.0)
    units = np.argsort(-largest, kind="stable")[:MOST_REFITS]
    return units[largest[units] >= LEAST_REFITTED_PULL]


def by_importance_sampling(draws: Array, log_likelihood: Array, units: pd.Index) -> Pulls:
    """Return the pulls on the means of `draws` (draws, rows), from each unit's `log_likelihood` (draws, units).

    Without unit i, a draw has the weight 1 / p(y_i | draw). Weights are truncated at sqrt(draws) times their mean,
    which keeps their variance finite (Ionides, 2008).
    """
    centred = draws - draws.mean(axis=0)
    pulls = np.empty((len(units), draws.shape[1]))
    effective = np.empty(len(units))
    for block in blocks(len(units), len(draws)):
        weights = np.exp(log_likelihood[:, block].min(axis=0) - log_likelihood[:, block])
        weights = np.minimum(weights, np.sqrt(len(draws)) * weights.mean(axis=0))
        weights /= weights.sum(axis=0)
        pulls[block] = -weights.T @ centred
        effective[block] = 1 / (weights**2).sum(axis=0)
    if len(strong := units[effective < min(FEWEST_EFFECTIVE_DRAWS, len(draws) / 4)]):
        warn(
            SamplingWarning(
                f"The posterior without {units.name} {listing(strong)} is far from this one, so the pull is"
                " understated. To measure it, sample without those rows."
            )
        )
    return Pulls(pulls, np.full(len(units), "importance sampling", dtype=object))


def influence_table(summary: Quantity, pulls: Pulls, units: pd.Index, rows: Array) -> pd.DataFrame:
    """Tabulate the pulls on these `rows` of the summary, unit by unit."""
    unit, row = np.repeat(np.arange(len(units)), len(rows)), np.tile(rows, len(units))
    estimate = summary.table(0.95)["estimate"].to_numpy()[row]
    pull = pulls.values[unit, row]
    table = visible(summary.keys).iloc[row].set_axis(units[unit])
    return table.assign(
        estimate=estimate,
        without=estimate - pull,
        pull=pull,
        pull_in_se=pull / reported_errors(summary)[row],
        method=pulls.method[unit],
    )
