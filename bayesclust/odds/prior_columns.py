"""The columns on which an odds model's posterior puts independent, equal priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesclust._problems import DataError
from bayesclust.data.whitening import independent_columns, whiten
from bayesclust.odds.data import OddsData
from bayesclust.odds.layout import Layout
from frequentist.arrays import Array, group_sum


@dataclass(frozen=True)
class PriorColumns:
    """Centred columns, and the map from their coefficients, after a constant's, to the user's.

    The user's are the layout's, the nuisance layout's, and a constant that is zero if the formula spans one.
    `deviation` marks a study's departures from a shared effect. `means` has a row for each cluster.
    """

    values: Array
    to_user: Array
    deviation: Array
    means: Array


def _whitened(matrix: Array) -> tuple[list[int], Array]:
    kept = independent_columns(matrix)
    return kept, whiten(matrix[:, kept], [""] * len(kept))


def cluster_mean_columns(data: OddsData, layout: Layout, nuisance: Layout) -> Array:
    """Return whitened cluster means of the linear terms, without those that are constant or already in the model."""
    cluster = data.follow_up.cluster
    straight = layout.expand()[:, ~layout.curved]
    means = group_sum(straight, cluster, len(data.sizes)) / data.sizes[:, None]
    known = np.column_stack([np.ones(len(cluster)), straight, nuisance.expand()[:, ~nuisance.curved]])
    new = [j - known.shape[1] for j in independent_columns(np.hstack([known, means[cluster]])) if j >= known.shape[1]]
    columns = np.column_stack([np.ones(len(means)), means[:, new]])
    return (columns @ _whitened(columns)[1])[:, 1:]


def prior_columns(data: OddsData, layout: Layout, nuisance: Layout, options: dict[str, Any]) -> PriorColumns:
    """Whiten the linear terms, and scale each smooth's curved columns together, which makes its prior a penalty."""
    both = Layout(data, layout.coefficients + nuisance.coefficients)
    full = np.column_stack([both.expand(), np.ones(len(data.cell))])
    unit, n = np.eye(full.shape[1]), len(full)
    terms, curved = np.array(both.keys()["_term"]), both.curved
    share = both.active[data.cell].mean(axis=0)

    # Each recipe is a column's weights over `full`. Under partial pooling, the studies' columns add to a shared one.
    pooled = (
        np.array([c.study is not None for c in both.coefficients])
        & (terms != "Intercept")
        & options.get("partial_pooling", False)
    )
    if options.get("partial_pooling") and not pooled.any():
        raise DataError(
            "partial_pooling needs study= with two or more studies, and some term whose pooling is 'distinct'."
        )
    groups: dict[Any, list[int]] = {}
    for j, c in enumerate(both.coefficients):
        groups.setdefault((c.column, c.event_type) if pooled[j] else j, []).append(j)
    leaders = np.array([members[0] for members in groups.values()])
    recipes = np.column_stack([unit[:, members].sum(axis=1) for members in groups.values()])
    shares = np.array([share[members].sum() for members in groups.values()])

    straight = np.column_stack([unit[:, -1], recipes[:, ~curved[leaders]]])
    kept, transform = _whitened(full @ straight)
    straight = straight[:, kept] @ transform

    def scaled(chosen: Array, owners: Array, cell_share: Array, against: Array) -> Array:
        """Remove what `against` explains, and give each linear term, or each smooth's curved part, unit size."""
        chosen = chosen - against @ ((full @ against).T @ (full @ chosen) / n)
        power = ((full @ chosen) ** 2).mean(axis=0) / cell_share
        block = np.array([f"{both.names()[j]} {both.coefficients[j].versus}" if curved[j] else str(j) for j in owners])
        total = np.array([power[block == name].sum() for name in block])
        size = np.where(curved[owners], options["priors"]["smooth"] / options["priors"]["coefficient"], 1.0)
        return chosen * size / np.sqrt(total)

    bent = curved[leaders]
    wiggles = scaled(recipes[:, bent], leaders[bent], shares[bent], straight)
    levels = unit[:, [-1, *np.flatnonzero(terms == "Intercept")]]
    kept, transform = _whitened(full @ levels)
    own = np.flatnonzero(pooled)
    deviations = scaled(unit[:, own], own, share[own], levels[:, kept] @ transform)
    to_user = np.hstack([straight, wiggles, deviations])
    values = (full @ to_user)[:, 1:]

    candidates = np.flatnonzero(terms == "Intercept" if data.design.has_intercept and "Intercept" in terms else ~curved)
    constant = np.linalg.lstsq(full[:, candidates], full[:, -1], rcond=None)[0].round(10)
    if len(candidates) not in independent_columns(full[:, [*candidates, -1]]):
        to_user[candidates] += np.outer(constant, to_user[-1])
        to_user[-1] = 0.0
    wanted = options["cluster_means"] and options["random_effects"] is not None
    means = cluster_mean_columns(data, layout, nuisance) if wanted else np.zeros((len(data.sizes), 0))
    return PriorColumns(values, to_user, np.arange(values.shape[1]) >= values.shape[1] - len(own), means)
