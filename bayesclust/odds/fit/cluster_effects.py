"""The groups' own random effects, from a fit of `MixedOdds`: their table, and what they add to a row's predictor."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayesclust.data.formula.groupings import NEW_GROUP
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.follow_up import Response
from bayesclust.odds.data.levels import parts_of_effect
from bayesclust.odds.predict.rows import Rows
from bayesclust.results.effects import effects_table
from bayesclust.results.heterogeneity import rank_columns
from bayesclust.results.quantity import DELTA_STEP, Draws, crossed, key_frame
from frequentist.arrays import Array, rows_by_group
from frequentist.numerics.covariance import from_triangle, to_triangle
from frequentist.numerics.links import LINKS
from frequentist.odds.mixed.cluster_effects import PredictedEffects, conditional_modes, predicted_effects
from frequentist.odds.mixed.problem import Level
from frequentist.odds.time_fit import symmetric_root

# A cluster's weights for censoring are rescaled as if it had this many more rows, with the weights of all the others.
BORROWED_ROWS = 10


def cluster_effects(
    encoding: OddsEncoding, responses: Iterable[Response], predictor: Array, covariances: Array, level: float
) -> pd.DataFrame:
    """Tabulate each cluster's conditional modes at each fitted time, with the parameters taken as known.

    `predictor` is (rows, times), and the whitened terms' `covariances` are (studies or 1, times, terms, terms).
    """
    assert encoding.random is not None
    data = encoding.data
    cluster = data.follow_up.cluster
    first_rows = np.unique(cluster, return_index=True)[1]
    own_covariances = covariances[encoding.covariance_of(data.cell[first_rows])]
    to_user = encoding.random.transform
    estimate = np.full((len(first_rows), len(to_user), len(data.times)), np.nan)
    se = estimate.copy()
    for place, rows in enumerate(responses):
        if not (np.isfinite(predictor[:, place]).all() and np.isfinite(own_covariances[:, place]).all()):
            continue
        modes, spread = conditional_modes(
            encoding.link,
            fixed_predictor=predictor[:, place] + data.offset,
            random=encoding.random_rows(),
            covariance=own_covariances[:, place],
            response=rows.values,
            weight=np.ones(len(cluster)) if rows.seen_weight is None else rows.seen_weight,
            cluster=cluster,
        )
        estimate[:, :, place] = modes @ to_user.T
        se[:, :, place] = np.sqrt(np.diagonal(to_user @ spread @ to_user.T, axis1=1, axis2=2))
    keys = crossed(key_frame({"term": encoding.random.names}), "time", data.times)
    return effects_table(pd.Index(encoding.unit_labels, name="cluster"), keys, estimate, se, level)


def _deviations(draws: Draws, values: Array) -> Array:
    """Return rows whose cross-product is the covariance of some draws' `values` (draws, ...), in the same shape."""
    keys = pd.DataFrame(index=range(values[0].size))
    return draws.quantity(keys, values).deviations().reshape(-1, *values.shape[1:])


@dataclass(frozen=True)
class GroupEffects:
    """Every level's whitened effects at every fitted time.

    Attributes
    ----------
    by_level
        Their arrays have a leading axis of times. A time with no estimates has NaN.
    new_roots : (times, covariances, terms, terms)
        The roots of the covariance of a new group's effects, for all the levels.
    """

    encoding: OddsEncoding
    by_level: list[PredictedEffects]
    new_roots: Array

    @classmethod
    def of(cls, encoding: OddsEncoding, draws: Draws, responses: Iterable[Response]) -> "GroupEffects":
        """Predict them from a fit's `draws`, and each time's `responses`."""
        p = len(encoding.layout)
        estimates = draws["estimates"][0]
        n_times, size = estimates.shape
        random = encoding.random_rows()
        covariances = from_triangle(
            draws["estimates"][:, :, p:].reshape(len(draws), n_times, encoding.n_covariances, -1)
        )
        likely = _likely_covariances(draws, covariances)
        by_level = []
        for level in encoding.levels:
            shape = (n_times, len(level.labels), len(level.names))
            trailing = [(), (size,), (random.shape[1],)]
            by_level.append(PredictedEffects(*(np.full((*shape, *more), np.nan) for more in trailing)))

        n_entries = len(to_triangle(likely[0, 0]))
        for place, response in enumerate(responses):
            if not np.isfinite(estimates[place]).all():
                continue
            weight = _as_counts(response, encoding.data.follow_up.cluster)
            for study, rows in enumerate(rows_by_group(encoding.covariance_of(encoding.data.cell))):
                groups, numbers = zip(*(np.unique(own.group[rows], return_inverse=True) for own in encoding.levels))
                found = predicted_effects(
                    encoding.link,
                    [Level(number, own.terms) for number, own in zip(numbers, encoding.levels)],
                    design=encoding.whitened[rows],
                    fixed_predictor=encoding.whitened[rows] @ estimates[place, :p] + encoding.data.offset[rows],
                    random=random[rows],
                    covariance=covariances[0, place, study],
                    likely_covariance=likely[place, study],
                    response=response.values[rows],
                    weight=weight[rows],
                )
                to_all_parameters = np.eye(size)[np.append(np.arange(p), p + study * n_entries + np.arange(n_entries))]
                for whole, own, own_groups in zip(by_level, found, groups):
                    whole.modes[place, own_groups] = own.modes
                    whole.slopes[place, own_groups] = own.slopes @ to_all_parameters
                    whole.noise[place, own_groups] = own.noise
        return cls(encoding, by_level, symmetric_root(likely))

    def table(
        self, draws: Draws, number: int, level: float, coefficients: tuple[pd.DataFrame, Array] | None
    ) -> pd.DataFrame:
        """Tabulate one level's effects, or their totals with the `coefficients`.

        Those are their keys, and (draws, studies, terms, keys).
        """
        encoding = self.encoding
        own = encoding.levels[number]
        parts = parts_of_effect(encoding.levels, number, total=coefficients is not None)
        times = encoding.data.times
        keys, added = coefficients or (
            pd.DataFrame({"time": times}),
            np.zeros((len(draws), encoding.data.cells.n_studies, len(own.names), len(times))),
        )
        study = own.of_groups(encoding.data.follow_up.study)
        of_parameters = _deviations(draws, draws["estimates"])
        of_added = _deviations(draws, added)

        shape = (len(own.labels), len(own.names), len(keys))
        estimate, se = np.empty(shape), np.empty(shape)
        ranks = {name: np.empty(shape) for name in ("rank", "rank_lower", "rank_upper")}
        for key, place in enumerate(np.searchsorted(times, keys["time"])):
            modes, slopes, noise = (
                sum(
                    np.einsum("ab,gb...->ga...", to_user, getattr(self.by_level[k], name)[place, groups])
                    for k, groups, to_user in parts
                )
                for name in ("modes", "slopes", "noise")
            )
            covariance = of_parameters[:, place].T @ of_parameters[:, place]
            with_added = np.einsum("dp,dsa->sap", of_parameters[:, place], of_added[..., key])[study]
            own_variance = np.square(noise).sum(axis=2)
            shared = ((slopes @ covariance + 2 * with_added) * slopes).sum(axis=2) + (of_added[..., key] ** 2).sum(
                axis=0
            )[study]
            estimate[:, :, key] = modes + added[0, study, :, key]
            se[:, :, key] = np.sqrt(np.maximum(own_variance + shared, 0.0))
            # An error that moves all the groups alike leaves their order alone.
            relative = slopes - np.mean(slopes, axis=0)
            relative_se = np.sqrt(own_variance + ((relative @ covariance) * relative).sum(axis=2))
            for term in range(len(own.names)):
                for name, values in rank_columns(estimate[:, term, key], relative_se[:, term], level).items():
                    ranks[name][:, term, key] = np.where(np.isnan(estimate[:, term, key]), np.nan, values)

        every_key = key_frame({"term": own.names}).assign(group=own.name).merge(keys, how="cross")
        table = effects_table(pd.Index(own.labels, name=own.name or "cluster"), every_key, estimate, se, level)
        return table.assign(**{name: values.ravel() for name, values in ranks.items()})

    def with_noise(self, draws: Draws) -> Draws:
        """Add standard normals to a fit's draws: "known" (draws, times, terms), and "new" (draws, terms).

        A known group's errors at two times are correlated as its rows' states are. A new group keeps its place.
        """
        encoding = self.encoding
        estimates = draws["estimates"]
        n_times = estimates.shape[1]
        n_terms = self.new_roots.shape[-1]
        n_normals = (n_times + 1) * n_terms
        if draws.kind == "fit":
            normals = np.vstack([np.zeros((len(draws), n_normals)), DELTA_STEP * np.eye(n_normals)])
            estimates = np.concatenate([estimates, np.repeat(estimates[:1], n_normals, axis=0)])
        else:
            normals = np.random.default_rng(0).standard_normal((len(draws), n_normals))
            normals[0] = 0.0
        normals = normals.reshape(len(normals), n_times + 1, n_terms)

        # Having had the event by s and by t has the correlation sqrt(odds at s / odds at t).
        predictor = (
            estimates[0, :, : len(encoding.layout)] @ encoding.whitened.mean(axis=0) + encoding.data.offset.mean()
        )
        log_odds = LINKS["logit"].forward(encoding.link.probability(np.clip(np.nan_to_num(predictor), -30, 3)))
        over_times = symmetric_root(np.exp(-np.abs(log_odds[:, None] - log_odds) / 2))
        return replace(
            draws, arrays={"estimates": estimates, "known": over_times @ normals[:, 1:], "new": normals[:, 0]}
        )

    def added_to_predictor(self, draws: Draws, rows: Rows, places: Sequence[int] | Array) -> Array:
        """Return what the groups that the `rows` name add, at some fitted times: (draws, times, rows)."""
        errors = draws["estimates"] - draws["estimates"][0]
        study = self.encoding.covariance_of(rows.cell)
        added = np.zeros((len(draws), len(places), len(rows)))
        for level, effects, group in zip(self.encoding.levels, self.by_level, rows.groups.T):
            known = np.flatnonzero(group >= 0)
            new = np.flatnonzero(group == NEW_GROUP)
            columns = rows.random[:, level.terms]
            for column, place in enumerate(places):
                slopes = np.einsum("ra,rax->xr", columns[known], effects.slopes[place, group[known]])
                noise = np.einsum("ra,rax->xr", columns[known], effects.noise[place, group[known]])
                modes = (columns[known] * effects.modes[place, group[known]]).sum(axis=1)
                added[:, column, known] += modes + errors[:, place] @ slopes + draws["known"][:, place] @ noise
                spread = np.einsum("ra,rax->xr", columns[new], self.new_roots[place, study[new], level.terms])
                added[:, column, new] += draws["new"] @ spread
        return added


def _likely_covariances(draws: Draws, covariances: Array) -> Array:
    """Return the estimates of `covariances` (draws, ..., terms, terms), with each variance v raised to E max(v + e, 0).

    e is its error. So a variance that is estimated as zero does not make every group's effect certain.
    """
    variances = np.nan_to_num(np.diagonal(covariances, axis1=-2, axis2=-1))
    se = np.nan_to_num(np.sqrt((_deviations(draws, np.diagonal(covariances, axis1=-2, axis2=-1)) ** 2).sum(axis=0)))
    z = np.divide(variances[0], se, out=np.zeros(se.shape), where=se > 0)
    raised = se * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    return np.nan_to_num(covariances[0]) + raised[..., None] * np.eye(se.shape[-1])


def _as_counts(response: Response, cluster: Array) -> Array:
    """Return the weights for censoring, (rows,), scaled so that a large cluster's add up to its effective size."""
    weight = response.seen_weight
    if weight is None:
        return np.ones(len(cluster))
    totals = np.bincount(cluster, weight) + BORROWED_ROWS * weight.mean()
    squares = np.bincount(cluster, weight**2) + BORROWED_ROWS * (weight**2).mean()
    return weight * (totals / squares)[cluster]
