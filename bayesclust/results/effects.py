"""Tables of the predicted random effects of each cluster or subject.

A fit gives normal intervals. In a posterior that integrated the effects over a grid, a cluster's effect has a discrete
distribution on the nodes at each draw. Its marginal posterior is the average of those over the draws, which is
accumulated in a fine histogram.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import proportion
from bayesclust._problems import DataError
from bayesclust.results.quantity import visible
from frequentist.arrays import Array, group_sum, rows_by_group

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart, Data, KeptDraws

# The histogram has `BINS` equal bins in asinh(effect / the effects' typical size), from -`BIN_RANGE` to `BIN_RANGE`.
BINS = 400
BIN_RANGE = 4.0
# The fractional parts of its multiples are a low-discrepancy sequence on (0, 1).
GOLDEN_RATIO = (1 + np.sqrt(5)) / 2


def require_plain_request(group: str | None, total: bool) -> None:
    """Refuse the options of ``random_effects`` that need random terms written in the formula."""
    if group is not None or total:
        raise DataError("group= and total= need random terms in the formula, such as (1 + trt | centre).")


def effects_table(units: pd.Index, keys: pd.DataFrame, estimate: Array, se: Array, level: float) -> pd.DataFrame:
    """Return normal intervals, indexed by the `units`. `estimate` and `se` are (units, rows of `keys`)."""
    estimate, se = estimate.ravel(), se.ravel()
    half_width = ndtri((1 + proportion("level", level)) / 2) * se
    table = keys.iloc[np.tile(np.arange(len(keys)), len(units))].set_axis(units.repeat(len(keys)))
    return visible(table.assign(estimate=estimate, se=se, lower=estimate - half_width, upper=estimate + half_width))


def _conditional_distributions(
    counterpart: "Counterpart[Data]", kept: "KeptDraws"
) -> Iterator[tuple[list[str], Array, Array]]:
    for number in range(len(next(iter(kept.values())))):
        with np.errstate(over="ignore", under="ignore"):
            yield counterpart.effects_given_outcomes({name: draws[number] for name, draws in kept.items()})


def unit_effects(counterpart: "Counterpart[Data]", kept: "KeptDraws", index: pd.Index, level: float) -> pd.DataFrame:
    """Return the mean, sd and equal-tailed interval of each unit's effects. `index` labels the units."""
    tail = (1 - proportion("level", level)) / 2
    names, nodes, _ = next(_conditional_distributions(counterpart, kept))
    typical_size = np.abs(nodes).mean(axis=(0, 1)) / 2
    edges = np.linspace(-BIN_RANGE, BIN_RANGE, BINS + 1)
    # Units with one covariance share their nodes.
    sharing = rows_by_group(counterpart.covariance_of_unit)

    n_draws = 0
    sums = np.zeros((len(index), len(names)))
    squares = np.zeros(sums.shape)
    mass = np.zeros((len(index), len(names), BINS))
    for _, nodes, weights in _conditional_distributions(counterpart, kept):
        n_draws += 1
        for units, own_nodes in zip(sharing, nodes):
            own_weights = weights[units]
            sums[units] += own_weights @ own_nodes
            squares[units] += own_weights @ own_nodes**2
            # Each draw shifts the nodes within their grid cells, so that the quantiles are not confined to the nodes.
            spread = own_nodes + (n_draws * GOLDEN_RATIO % 1 - 0.5) * (own_nodes[1] - own_nodes[0])
            for term, bins in enumerate(np.searchsorted(edges[1:-1], np.arcsinh(spread / typical_size)).T):
                mass[units, term] += group_sum(own_weights.T, bins, BINS).T

    mean = sums / n_draws
    shares = np.cumsum(mass / n_draws, axis=2).reshape(-1, BINS)
    limits = np.array([np.interp([tail, 1 - tail], np.append(0.0, own), edges) for own in shares])
    limits = np.sinh(limits) * np.tile(typical_size, len(index))[:, None]
    table = {
        "term": names * len(index),
        "estimate": mean.ravel(),
        "se": np.sqrt(np.maximum(squares / n_draws - mean**2, 0.0)).ravel(),
        "lower": limits[:, 0],
        "upper": limits[:, 1],
    }
    return pd.DataFrame(table, index=index.repeat(len(names)))
