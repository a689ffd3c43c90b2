"""Differences and ratios of two predictions, for given rows or averaged over the data's.

An average over thousands of rows, or an area over thousands of times, is too costly to repeat for every draw. So it is
computed in full at the estimate, and each draw's deviation from the estimate is computed on fewer rows and times.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from bayesclust._problems import ConvergenceWarning, DataError, ExtrapolationWarning, listing, warn
from bayesclust.data.unobserved import ESTIMATE_COLUMNS
from bayesclust.results.quantity import DELTA_STEP, Draws, in_key_order, visible
from bayesclust.results.risk.areas import COARSE_TIMES, Grids, Sums
from bayesclust.results.risk.derivatives import Derivatives, pair_root, paired_draws
from bayesclust.results.risk.risk_curves import RiskCurves
from frequentist.arrays import Array, Span, blocks, group_sum, rows_by_group

# The subsample of rows on which an average's draws are computed: the budget in array elements that sets its size, its
# minimum size, and its minimum size in each stratum.
DEPARTURE_BUDGET = 2e7
FEWEST_DEPARTURE_ROWS = 40
FEWEST_ROWS_OF_A_STRATUM = 4
# Number of posterior draws at which the full computation is done.
CENTRAL_DRAWS = 20
# A risk within this distance of 0 or 1 is treated as exactly 0 or 1.
ROUNDING = 1e-12


@dataclass(frozen=True)
class ContrastDraws:
    """Draws of a prediction and its reference, (draws, 2, cases, times), joint for each case and time.

    Attributes
    ----------
    values
    source, keys
        Each case's row in the caller's frame, and its keys on each side.
    is_not_estimable : (2, cases, times)
        Marks the values to report as missing.
    """

    values: Array
    source: Array
    keys: tuple[pd.DataFrame, pd.DataFrame]
    is_not_estimable: Array


@dataclass(frozen=True)
class CurvePair:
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

    def _at(self, draws: Draws, cases: Array, sums: Sums) -> Array:
        """Return (draws, 2, cases, sums)."""
        return np.stack([side.at(draws, cases, sums) for side in self.curves], axis=1)

    def _is_not_estimable(self, cases: Array) -> Array:
        return np.array([side.is_not_estimable[cases] for side in self.curves])

    def by_row(self) -> Iterator[ContrastDraws]:
        """Yield each case's own contrast, a block of cases at a time."""
        first, second = self.curves
        fine, coarse = self.grids.fine, self.grids.coarse
        for block in blocks(len(first), first.cost(self.draws, len(coarse.grid)) / 4):
            cases = np.arange(block.start, block.stop)
            if first.errors is not None:
                estimates = self._at(self._central, cases, fine)[0]
                derivatives = (first.derivatives(cases, coarse), second.derivatives(cases, coarse))
                values = paired_draws(estimates.reshape(2, -1), *derivatives, first.errors.noise).reshape(
                    -1, *estimates.shape
                )
            else:
                values = self._with_strata_apart(self._at(self.draws, cases, coarse), cases)
                if fine is not coarse:
                    values += (self._at(self._central, cases, fine) - self._at(self._central, cases, coarse)).mean(
                        axis=0
                    )
            keys = (first.keys.iloc[block], second.keys.iloc[block])
            yield ContrastDraws(values, first.source[block], keys, self._is_not_estimable(cases))

    def _with_strata_apart(self, values: Array, cases: Array) -> Array:
        """Make the two sides' baseline errors independent where their strata differ.

        The last delta-method steps perturb all strata at once, so a reference in another stratum gets separate steps.
        """
        first, second = self.curves
        n_steps = first.n_steps_by_stratum
        if not n_steps:
            return values
        own = values[-n_steps:].copy()
        of_reference = np.repeat(values[:1], n_steps, axis=0)
        differs = first.stratum[cases] != second.stratum[cases]
        of_reference[:, 1, differs] = own[:, 1, differs]
        own[:, 1, differs] = values[0, 1, differs]
        return np.concatenate([values[:-n_steps], own, of_reference])

    def averaged(self, weights: sparse.csc_array, source_row: int, typical_time: float) -> ContrastDraws:
        """Return the contrast of the means over the rows, for each cause, event type and study.

        `weights` (clusters, rows) is each cluster's total weight with each row's covariates. `source_row` is the
        caller's row whose values were given to everyone. The subsample for the draws is spread evenly over the
        predictions at `typical_time`, which is chosen apart from the requested times so that no result depends on which
        others are requested.
        """
        first, second = self.curves
        keys = first.keys
        group = keys.groupby(list(keys), sort=False).ngroup().to_numpy() if keys.shape[1] else np.zeros(len(first), int)
        weight = weights.sum(axis=0)[first.source]
        total = np.bincount(group, weight)[group]
        share = weight / total

        n_points = 1 if self.grids.coarse.weights is None else COARSE_TIMES
        cost = first.cost(self.draws, n_points) + first.integration_cost * len(self.draws)
        most_rows = max(FEWEST_DEPARTURE_ROWS, int(DEPARTURE_BUDGET / cost / (group.max() + 1)))
        needs_few = np.bincount(group).max() > most_rows
        sums = Sums.joined([self.grids.fine, Sums(np.array([typical_time]))]) if needs_few else self.grids.fine
        by_case = self._at(self._central, np.arange(len(first)), sums).mean(axis=0)
        typical = np.nan_to_num(by_case[..., -1])
        by_case = by_case[..., : first.is_not_estimable.shape[1]]

        means = []
        influences = []
        for cases in rows_by_group(group):
            estimate = np.einsum("sct,c->st", by_case[:, cases], share[cases])
            few, few_shares = _representatives(typical[:, cases], share[cases], first.stratum[cases], most_rows)
            means.append(self._draws_around(estimate, cases[few], few_shares))
            departures = (by_case[:, cases] - estimate[:, None]).swapaxes(0, 1) / total[cases, None, None]
            by_cluster = weights[:, first.source[cases]] @ departures.reshape(len(cases), -1)
            influences.append(by_cluster.reshape(-1, *estimate.shape))

        values = _with_covariate_noise(np.stack(means, axis=2), np.stack(influences, axis=2), self.draws.kind)
        firsts = np.unique(group, return_index=True)[1]
        is_not_estimable = np.stack(
            [self._is_not_estimable(cases).any(axis=1) for cases in rows_by_group(group)], axis=1
        )
        keys_by_side = (keys.iloc[firsts], second.keys.iloc[firsts])
        return ContrastDraws(values, np.full(len(firsts), source_row), keys_by_side, is_not_estimable)

    def _draws_around(self, estimate: Array, cases: Array, shares: Array) -> Array:
        """Return draws (draws, 2, times) centred at `estimate`, with the deviations of these `cases`' mean."""
        first = self.curves[0]
        coarse = self.grids.coarse
        parts = list(blocks(len(cases), first.cost(self.draws, len(coarse.grid)) / 4))
        if first.n_steps_by_stratum:
            return self._draws_around_by_stratum(estimate, cases, shares)
        if first.errors is None:
            every_draw, central = (
                sum(np.einsum("dsct,c->dst", self._at(draws, cases[part], coarse), shares[part]) for part in parts)
                for draws in (self.draws, self._central)
            )
            return estimate + every_draw - np.mean(central, axis=0)

        def of_part(side: RiskCurves, part: Span) -> Derivatives:
            weights = sparse.kron(shares[None, part], sparse.eye_array(estimate.shape[1]), "csr")
            return side.derivatives(cases[part], coarse).combined(weights)

        own, reference = (reduce(add, (of_part(side, part) for part in parts)) for side in self.curves)
        return paired_draws(estimate, own, reference, first.errors.noise)

    def _draws_around_by_stratum(self, estimate: Array, cases: Array, shares: Array) -> Array:
        """As `_draws_around`, where steps perturb all strata at once. Those are summed by stratum, then squared."""
        n_steps = self.curves[0].n_steps_by_stratum
        values = self._at(self.draws, cases, self.grids.coarse)
        steps = (values[1:] - values[0]).transpose(1, 2, 0, 3) * shares[:, None, None]
        n_strata = 1 + max(side.stratum.max() for side in self.curves)
        own, reference = (
            group_sum(of_side[:, -n_steps:], side.stratum[cases], n_strata) for of_side, side in zip(steps, self.curves)
        )
        root = pair_root(*(product.sum(axis=(0, 1)) for product in (own**2, reference**2, own * reference)))
        shared = steps[:, :, :-n_steps].sum(axis=1).swapaxes(0, 1)
        return estimate + np.concatenate([np.zeros((1, *estimate.shape)), shared, root])


def _representatives(predictions: Array, shares: Array, stratum: Array, max_cases: int) -> tuple[Array, Array]:
    """Return about `max_cases` cases, sampled systematically by stratum and `predictions` (2, cases), and weights.

    Each stratum keeps its own share, since the errors of the strata's baselines average out.
    """
    if len(shares) <= max_cases:
        return np.arange(len(shares)), shares
    stratum = np.unique(stratum, return_inverse=True)[1]
    order = np.lexsort([predictions[0], predictions.sum(axis=0), stratum])
    of_strata = np.bincount(stratum, shares)
    counts = np.maximum(np.round(max_cases * of_strata).astype(int), FEWEST_ROWS_OF_A_STRATUM)
    each = np.repeat(of_strata / counts, counts)
    places = np.minimum(np.searchsorted(np.cumsum(shares[order]), np.cumsum(each) - each / 2), len(order) - 1)
    chosen, place = np.unique(order[places], return_inverse=True)
    return chosen, np.bincount(place, each)


def _with_covariate_noise(means: Array, influences: Array, kind: str) -> Array:
    """Add the sampling error of the empirical covariate distribution, over which the means are taken.

    `means` is (draws, 2, ...), and `influences` is (clusters, 2, ...), whose cross-product is that error's covariance.
    If the model holds, it is independent of the parameters' own error.
    """
    own, reference = np.nan_to_num(influences).swapaxes(0, 1)
    root = pair_root((own**2).sum(axis=0), (reference**2).sum(axis=0), (own * reference).sum(axis=0))
    if kind == "fit":
        return np.concatenate([means, means[0] + DELTA_STEP * root])
    noise = np.tensordot(np.random.default_rng(0).standard_normal((len(means), len(root))), root, 1)
    if kind == "bootstrap":
        noise[0] = 0.0
    # Multiplicative noise keeps a small risk positive.
    return means * np.exp(np.divide(noise, means.mean(axis=0), out=np.zeros(noise.shape), where=means.mean(axis=0) > 0))


def contrast_table(
    parts: Iterable[ContrastDraws], draws: Draws, name: str, times: Array, *, upper_bound: Array, level: float
) -> pd.DataFrame:
    """Return each case's two sides, their difference and their ratio, with its source row as the index.

    `upper_bound` (times,) is the largest possible prediction: 1 for a risk, or the length of the window for an area.
    """
    tables, lacks_se, is_eventless = zip(*(_tabulate(part, draws, name, times, upper_bound, level) for part in parts))
    if np.any(lacks_se):
        _warn_of_missing_se(times[np.any(lacks_se, axis=0)])
    if np.any(is_eventless):
        _warn_of_no_events(times[np.any(is_eventless, axis=0)])
    shown = visible(pd.concat(tables))
    return shown[in_key_order(shown)]


def _tabulate(
    contrasted: ContrastDraws, draws: Draws, name: str, times: Array, upper_bound: Array, level: float
) -> tuple[pd.DataFrame, Array, Array]:
    """Return some cases' rows, and mark the times with a missing standard error, and with a risk of 0 or 1."""
    values = contrasted.values
    if draws.kind != "fit":
        values = np.clip(values, 0.0, upper_bound)
    own, reference = values[:, 0], values[:, 1]
    n_cases = values.shape[2]
    at_times = pd.DataFrame({"time": np.tile(times, n_cases)})

    def summarised(values: Array, scale: str, tested: Array | None = None) -> Array:
        """Return (columns, cases, times)."""
        table = draws.quantity(at_times, values, scale).table(level)
        p_values = np.full(len(table), np.nan)
        if tested is not None and draws.kind != "posterior":
            p_values = draws.quantity(at_times, tested).p_values()
        return np.vstack([table[ESTIMATE_COLUMNS].to_numpy().T, p_values]).reshape(-1, n_cases, len(times))

    is_count = bool(np.isinf(upper_bound).all())
    unit = 1.0 if is_count else upper_bound
    with np.errstate(all="ignore"):
        shares = [summarised(side / unit, "log" if is_count else "probability") for side in (own, reference)]
        difference = summarised(own - reference, "identity", tested=own - reference)
        ratio = summarised(own / reference, "log", tested=np.log(own / reference))
    # The axes are (terms, columns, cases, times).
    numbers = np.array([shares[0] * unit, shares[1] * unit, difference, ratio])

    def of_each_term(of_sides: Array) -> Array:
        return np.array([*of_sides, of_sides.any(axis=0), of_sides.any(axis=0)])[:, None]

    estimates = np.array(shares)[:, 0]
    is_zero_or_one = ((estimates < ROUNDING) | (estimates > upper_bound / unit - ROUNDING)) & (
        draws.kind != "posterior"
    )
    is_shown = ~contrasted.is_not_estimable.any(axis=0)
    is_eventless = is_zero_or_one.any(axis=0) & is_shown
    lacks_se = np.isnan(difference[1]) & is_shown & ~is_eventless
    numbers[:, 1:] = np.where(of_each_term(is_zero_or_one), np.nan, numbers[:, 1:])
    numbers = np.where(of_each_term(contrasted.is_not_estimable), np.nan, numbers)

    case, time, term = np.indices((n_cases, len(times), 4)).reshape(3, -1)
    terms = np.array([name, f"reference {name}", f"{name} difference", f"{name} ratio"], dtype=object)
    table = pd.concat(contrasted.keys).iloc[case + n_cases * (term == 1)].set_axis(contrasted.source[case])
    columns = dict(zip([*ESTIMATE_COLUMNS, "p_value"], numbers.transpose(1, 2, 3, 0).reshape(len(numbers[0]), -1)))
    if draws.kind == "posterior":
        del columns["p_value"]
    table = table.assign(time=times[time], term=pd.Index(terms).take(term), **columns)
    return table, lacks_se.any(axis=0), np.asarray(is_eventless.any(axis=0))


def _warn_of_no_events(times: Array) -> None:
    warn(
        ExtrapolationWarning(
            f"By times {listing(times)} a fitted risk is exactly 0 or 1, for want of events or of survivors, so it and"
            " its contrasts have no interval. Choose other times, or use sample()."
        )
    )


def _warn_of_missing_se(times: Array) -> None:
    warn(
        ConvergenceWarning(
            f"The contrasts at times {listing(times)} have no estimate or no interval. They rest on a coefficient that"
            " is infinite, or on a time that could not be fitted: see the result's own warnings."
        )
    )
