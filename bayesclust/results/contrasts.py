"""Differences and ratios of two predictions, for given rows or averaged over the data's.

An average over thousands of rows, or an area over thousands of times, is too dear to repeat for every draw. So it is
found in full at the estimate, and each draw departs from that by as much as it does on fewer rows and times.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayesclust._problems import ConvergenceWarning, DataError, ExtrapolationWarning, listing, warn
from bayesclust.results.areas import Grids
from bayesclust.results.quantity import DELTA_STEP, Draws, Quantity, crossed, in_key_order, visible
from bayesclust.results.risk_curves import RiskCurves
from frequentist.arrays import Array, rows_by_group

# In an average, each draw's departure is taken on as many rows as so many numbers allow, and on no fewer than these.
DEPARTURE_BUDGET = 2e7
FEWEST_DEPARTURE_ROWS = 40
# A posterior's estimate is found in full at so many draws.
CENTRAL_DRAWS = 20
# A risk this near 0 or 1 is that, but for rounding.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Contrasted:
    """Draws of both sides, (draws, 2, cases, times); and each case's `source` row, and its `keys` on each side."""

    values: Array
    source: Array
    keys: tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Sides:
    """The `curves` of some rows and of their reference; and the `draws` and `grids` on which to take them."""

    curves: tuple[RiskCurves, RiskCurves]
    draws: Draws
    grids: Grids

    def __post_init__(self) -> None:
        if not np.array_equal(self.curves[0].source, self.curves[1].source):
            raise DataError("reference states a subgroup, a study or an event type, so new_data must state its own.")

    @property
    def _central(self) -> Draws:
        return self.draws.point().thinned(CENTRAL_DRAWS)

    def _at(self, draws: Draws, cases: Array, *, finely: bool = False) -> Array:
        """Return (draws, 2, cases, times)."""
        sums = self.grids.fine if finely else self.grids.coarse
        return np.stack([side.at(draws, cases, sums) for side in self.curves], axis=1)

    def by_row(self) -> Contrasted:
        """Return each case's own contrast."""
        cases = np.arange(len(self.curves[0]))
        values = self._at(self.draws, cases)
        if self.grids.fine is not self.grids.coarse:
            values += (self._at(self._central, cases, finely=True) - self._at(self._central, cases)).mean(axis=0)
        return Contrasted(values, self.curves[0].source, (self.curves[0].keys, self.curves[1].keys))

    def averaged(self, weights: sparse.csc_array, source_row: int) -> Contrasted:
        """Return the contrast of the means over the rows, for each cause, event type and study.

        `weights` is (clusters, rows): how much of each cluster has each row's covariates. `source_row` is the caller's
        row whose values were given to everyone.
        """
        first, second = self.curves
        keys = first.keys
        group = keys.groupby(list(keys), sort=False).ngroup().to_numpy() if keys.shape[1] else np.zeros(len(first), int)
        weight = weights.sum(axis=0)[first.source]
        total = np.bincount(group, weight)[group]
        share = weight / total
        by_case = self._at(self._central, np.arange(len(first)), finely=True).mean(axis=0)

        cost = first.cost(self.draws, len(self.grids.coarse.grid)) + first.integration_cost * len(self.draws)
        most_rows = max(FEWEST_DEPARTURE_ROWS, int(DEPARTURE_BUDGET / cost / (group.max() + 1)))

        means = []
        influences = []
        for cases in rows_by_group(group):
            estimate = np.einsum("sct,c->st", by_case[:, cases], share[cases])
            few, few_shares = _representatives(by_case[:, cases, -1], share[cases], most_rows)
            every_draw, central = (
                np.einsum("dsct,c->dst", self._at(draws, cases[few]), few_shares)
                for draws in (self.draws, self._central)
            )
            means.append(estimate + every_draw - central.mean(axis=0))
            departures = (by_case[:, cases] - estimate[:, None]).swapaxes(0, 1) / total[cases, None, None]
            by_cluster = weights[:, first.source[cases]] @ departures.reshape(len(cases), -1)
            influences.append(by_cluster.reshape(-1, *estimate.shape))

        values = _with_covariate_noise(np.stack(means, axis=2), np.stack(influences, axis=2), self.draws.kind)
        firsts = np.unique(group, return_index=True)[1]
        return Contrasted(values, np.full(len(firsts), source_row), (keys.iloc[firsts], second.keys.iloc[firsts]))


def _representatives(predictions: Array, shares: Array, most: int) -> tuple[Array, Array]:
    """Return at `most` so many cases, spread evenly through the `predictions` (2, cases); and their shares."""
    if len(shares) <= most:
        return np.arange(len(shares)), shares
    order = np.lexsort([predictions[0], predictions.sum(axis=0)])
    middles = (np.arange(most) + 0.5) / most
    chosen, counts = np.unique(order[np.searchsorted(np.cumsum(shares[order]), middles)], return_counts=True)
    return chosen, counts / most


def _with_covariate_noise(means: Array, influences: Array, kind: str) -> Array:
    """Add the error of taking the data's covariates for the population's.

    `means` is (draws, ...), and `influences` is (clusters, ...), whose cross-product is that error's covariance. If the
    model holds, it is independent of the parameters' own error.
    """
    flat = np.nan_to_num(influences.reshape(len(influences), -1))
    # The symmetric root is unique, so the noise is the same in any order of the rows.
    _, sizes, directions = np.linalg.svd(flat, full_matrices=False)
    root = ((directions.T * sizes) @ directions).reshape(-1, *means.shape[1:])
    if kind == "fit":
        return np.concatenate([means, means[0] + DELTA_STEP * root])
    noise = np.tensordot(np.random.default_rng(0).standard_normal((len(means), len(root))), root, 1)
    if kind == "bootstrap":
        noise[0] = 0.0
    # Noise in proportion keeps a small risk above zero.
    return means * np.exp(np.divide(noise, means.mean(axis=0), out=np.zeros(noise.shape), where=means.mean(axis=0) > 0))


def contrast_table(
    contrasted: Contrasted, draws: Draws, name: str, times: Array, *, most: Array, level: float
) -> pd.DataFrame:
    """Return each case's two sides, their difference and their ratio, with its source row as the index.

    A side is at `most` so much, at each time.
    """
    values = contrasted.values
    if draws.kind != "fit":
        values = np.clip(values, 0.0, most)
    own, reference = values[:, 0], values[:, 1]
    own_keys, reference_keys = (
        crossed(keys.assign(_case=np.arange(len(keys))), "time", times) for keys in contrasted.keys
    )
    limit = np.tile(most, values.shape[2])

    def side(keys: pd.DataFrame, term: str, side_values: Array) -> pd.DataFrame:
        table = draws.quantity(keys.assign(term=term), side_values / most, "probability").table(level)
        return table.assign(**{column: table[column] * limit for column in ("estimate", "se", "lower", "upper")})

    with np.errstate(all="ignore"):
        difference = draws.quantity(own_keys.assign(term=f"{name} difference"), own - reference)
        ratio = draws.quantity(own_keys.assign(term=f"{name} ratio"), own / reference, "log")
        log_ratio = draws.quantity(own_keys, np.log(own / reference))
        tables = [
            side(own_keys, name, own),
            side(reference_keys, f"reference {name}", reference),
            _with_p_values(difference.table(level), difference),
            _with_p_values(ratio.table(level), log_ratio),
        ]

    own_is_certain, reference_is_certain = (
        (np.abs(table["estimate"].to_numpy() / limit - 0.5) > 0.5 - ROUNDING) & (draws.kind != "posterior")
        for table in tables[:2]
    )
    is_eventless = own_is_certain | reference_is_certain
    if (is_lost := tables[2]["se"].isna().to_numpy() & ~is_eventless).any():
        _warn_of_lost_errors(own_keys["time"][is_lost])
    if is_eventless.any():
        _warn_of_no_events(own_keys["time"][is_eventless])
    for table, lacks_error in zip(tables, [own_is_certain, reference_is_certain, is_eventless, is_eventless]):
        table.loc[lacks_error, table.columns.intersection(["se", "lower", "upper", "p_value"])] = np.nan

    table = pd.concat(tables).sort_index(kind="stable")
    shown = visible(table).set_axis(contrasted.source[table["_case"]])
    return shown[in_key_order(shown)]


def _with_p_values(table: pd.DataFrame, tested: Quantity) -> pd.DataFrame:
    return table if tested.kind == "posterior" else table.assign(p_value=tested.p_values())


def _warn_of_no_events(times: pd.Series) -> None:
    warn(
        ExtrapolationWarning(
            f"By times {listing(times)} a fitted risk is exactly 0 or 1, for want of events or of survivors, so it and"
            " its contrasts have no interval. Choose other times, or use sample()."
        )
    )


def _warn_of_lost_errors(times: pd.Series) -> None:
    warn(
        ConvergenceWarning(
            f"The contrasts at times {listing(times)} have no estimate or no interval. They rest on a coefficient that"
            " is infinite, or on a time that could not be fitted: see the result's own warnings."
        )
    )
