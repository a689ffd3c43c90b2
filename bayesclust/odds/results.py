"""Fits and posteriors of the odds models: where their coefficients and risks come from."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust.data.outcome import align
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.models.fit import Fit
from bayesclust.models.posterior import Posterior, draw_effects, effect_components
from bayesclust.odds.answers import OddsResult
from bayesclust.odds.prior_columns import cluster_mean_columns
from bayesclust.odds.rows import Rows
from bayesclust.results.quantity import Draws, Quantity
from frequentist.arrays import Array
from frequentist.mixed_odds.marginal import mean_probability
from frequentist.numerics.covariance import from_triangle
from frequentist.numerics.links import LINKS
from frequentist.numerics.splines import log_time_basis


class OddsFit(OddsResult, Fit):
    """A fit of `RobustOdds` or `MixedOdds`."""

    @property
    def by_time(self) -> pd.DataFrame:
        """How each time went: its ``status``, the shares of rows ``replaced`` and ``clipped``, and solver details."""
        return pd.DataFrame(self._state.facts["by_time"])

    @property
    def log_likelihood(self) -> Any:
        """The conditional score's log-likelihood at each time, as a Series; None for other methods."""
        if self.method != "conditional-score":
            return None
        return self.by_time.set_index("time").reindex(columns=["log_likelihood"])["log_likelihood"]

    @property
    def _is_robust(self) -> bool:
        return self.method in ("conditional-score", "weighted-pairs")

    def _estimand(self) -> str:
        return "conditional" if self._is_robust or self._model._random is not None else "marginal"

    def _run_facts(self) -> dict[str, str]:
        options, table = self._state.options, self.by_time
        found = (table["status"] == "ok").sum()
        facts = {"Converged": f"{'yes, at all' if self.converged else f'NO, only at {found} of'} {len(table)} times"}
        if options["censoring"] is None:
            facts["Replaced"] = (
                f"up to {table['replaced'].max():.0%} of rows, and {table['clipped'].max():.0%} clipped; see by_time"
            )
        else:
            facts["Censoring"] = (
                f"{options['censoring']} within clusters"
                f" ({'inferred' if options['censoring_inferred'] else 'as given'})"
            )
        return facts | self._error_facts("model-based" if options["se"] == "model" else "cluster sandwich")

    def _require_level(self, what: str) -> None:
        if self._is_robust:
            raise DataError(
                f"{what} needs absolute risk, and a RobustOdds fit has none: the cluster effect is conditioned away. "
                "Use odds_ratio(), or model.sample() or MixedOdds for risks."
            )

    def _neighbours(self, times: Array) -> tuple[Array, Array, Array]:
        """Return the fitted times on each side, and the share of the later one."""
        grid = self._model.times
        times = align(times, grid)
        if (outside := (times < grid[0]) | (times > grid[-1])).any():
            raise DataError(
                f"The fit runs from time {grid[0]:g} to {grid[-1]:g}, and cannot answer at {listing(times[outside])}. "
                "Build the model with times= that reach them."
            )
        position = np.interp(times, grid, np.arange(len(grid)))
        return np.floor(position).astype(int), np.ceil(position).astype(int), position % 1

    def _estimates_at(self, draws: Draws, times: Array) -> Array:
        before, after, share = self._neighbours(times)
        return draws["estimates"][:, before] * (1 - share[:, None]) + draws["estimates"][:, after] * share[:, None]

    def _coefficients_at(self, draws: Draws, times: Array) -> Array:
        return self._estimates_at(draws, times)[:, :, : len(self._model._layout)] @ self._model._transform.T

    def _covariance_at(self, draws: Draws, times: Array) -> Array | None:
        if self._model._random is None:
            return None
        triangles = self._estimates_at(draws, times)[:, :, len(self._model._layout) :]
        return from_triangle(triangles.reshape(len(draws), len(times), self._model._n_covariances, -1)).swapaxes(1, 2)

    def _risk(self, draws: Draws, rows: Rows, times: Array, effect: float | None) -> Array:
        model, grid = self._model, self._model.times
        before, after, share = self._neighbours(np.where(times > 0, times, grid[0]))
        design = self._columns(rows.values, rows.cell) @ model._transform
        eta = (draws["estimates"][:, :, : design.shape[1]] @ design.T).swapaxes(1, 2)
        covariance, variance = self._covariance_at(draws, grid), np.zeros(1)
        if covariance is not None and effect is None:
            variance = np.einsum("ra,drtab,rb->drt", rows.random, covariance[:, _owner(model, rows)], rows.random)
        risk = mean_probability(LINKS[model._link], eta + (effect or 0.0), variance)
        # Every draw moves with the estimate, so that pooling adjacent times does not shrink their uncertainty.
        fitted = np.isfinite(risk[0, 0])
        for row, curve in enumerate(risk[0][:, fitted]):
            if (np.diff(curve) < 0).any():
                risk[:, row, fitted] += isotonic_regression(curve).x - curve
        each = np.arange(len(times))[:, None]
        return np.where(times > 0, risk[:, each, before] * (1 - share) + risk[:, each, after] * share, 0.0)


class OddsPosterior(OddsResult, Posterior):
    """A posterior of `RobustOdds` or `MixedOdds`. It is continuous in time, and its cluster effect is constant."""

    def _basis(self, times: Array) -> Array:
        warn_past_follow_up(times, self._model._data.follow_up.time.max())
        return log_time_basis(self._state.extras["knots"], float(self._state.extras["centre"]), times)[0]

    def _coefficients_at(self, draws: Draws, times: Array) -> Array:
        return (draws["level"][:, None] + self._basis(times) @ draws["shape"])[:, :, :-1]

    def _columns(self, values: Array, cell: Array) -> Array:
        return np.hstack([self._model._layout.expand(values, cell), self._model._nuisance.expand(values, cell)])

    def _predictor(self, draws: Draws, values: Array, cell: Array, times: Array) -> Array:
        """Return draws by rows by times. The last coefficient belongs to a constant that the formula may lack."""
        design = np.column_stack([self._columns(values, cell), np.ones(len(cell))])
        slopes = (draws["shape"] @ design.T).transpose(2, 0, 1)
        basis = self._basis(times.ravel()).reshape(*times.shape, -1)
        return (draws["level"] @ design.T)[:, :, None] + (slopes @ basis.swapaxes(1, 2)).swapaxes(0, 1)

    def _baseline(self, times: Any) -> Quantity:
        quantity, data, times = super()._baseline(times), self._model._data, self._times(times)
        zeros = np.tile(data.design.at_zero(), (data.n_cells, 1))
        values = self._predictor(self._draws, zeros, np.arange(data.n_cells), np.tile(times, (data.n_cells, 1)))
        return self._draws.quantity(quantity.keys, values)

    def _covariance_at(self, draws: Draws, times: Array) -> Array | None:
        return (draws["root"] @ draws["root"].swapaxes(2, 3))[:, :, None] if "root" in draws.arrays else None

    def _variances(self, times: Any = None) -> list[Quantity]:
        found = super()._variances(times)
        if "study_spread" in self._draws.arrays:
            keys = pd.DataFrame({"term": "sd(between studies)", "time": self._times(times)})
            found.append(
                self._draws.quantity(
                    keys, np.repeat(self._draws["study_spread"][:, None] ** 2, len(keys), 1), "variance"
                )
            )
        return found

    def _also_monitored(self) -> list[Quantity]:
        data, times = self._model._data, self._model.times
        average = data.design.values.mean(axis=0, keepdims=True)
        values = self._predictor(self._draws, average, np.zeros(1, int), times[None])
        return [self._draws.quantity(pd.DataFrame({"term": "average_predictor", "time": times}), values)]

    def _effect_sd(self) -> Array:
        return self._draws["root"][:, 0, 0, 0]

    def _risk(self, draws: Draws, rows: Rows, times: Array, effect: float | None) -> Array:
        table = np.column_stack([rows.values, rows.cell, rows.random, rows.cluster, times])
        _, first, place = np.unique(table, axis=0, return_index=True, return_inverse=True)
        rows, times, link = rows.take(first), times[first], LINKS[self._model._link]
        eta = self._predictor(draws, rows.values, rows.cell, times) + self._own_offsets(draws, rows)
        if effect is not None or "root" not in draws.arrays:
            risk = link.probability(eta + (effect or 0.0))
        else:
            loading = np.einsum("ra,drab->drb", rows.random, draws["root"][:, _owner(self._model, rows)])[:, :, None]
            weights, means, sd = effect_components(draws)
            variance = (loading[..., 0] * sd[:, :, None]) ** 2 + (loading[..., 1:] ** 2).sum(axis=-1)
            offsets, leftover = self._cluster_offsets(draws, rows)
            risk = np.zeros(eta.shape)
            for weight, mean in zip(weights.T[:, :, None, None], means.T[:, :, None, None]):
                for offset in offsets.T[:, :, None, None]:
                    shifted = eta + offset + loading[..., 0] * mean
                    risk += weight / offsets.shape[1] * mean_probability(link, shifted, variance + leftover, rough=True)
        risk = np.where(times > 0, risk, 0.0)
        order = np.argsort(times, axis=1)[None]
        ordered = np.take_along_axis(risk, order, axis=2)
        rising = np.maximum.accumulate(ordered, axis=2)
        if ((rising - ordered).max(axis=2) > 1e-4).mean(axis=0).max() > 0.05:
            warn(
                ExtrapolationWarning(
                    "Some rows lie so far outside the data that their risk would fall with time. It is held level"
                    " there."
                )
            )
        np.put_along_axis(risk, order, rising, axis=2)
        return risk[:, place.ravel()]

    def _own_offsets(self, draws: Draws, rows: Rows) -> Array:
        """Return what the cluster means add to the predictor of the data's own rows."""
        if "cluster_means" not in draws.arrays or (rows.cluster < 0).any():
            return np.zeros(1)
        means = cluster_mean_columns(self._model._data, self._model._layout, self._model._nuisance)
        return (draws["cluster_means"] @ means[rows.cluster].T)[:, :, None]

    def _cluster_offsets(self, draws: Draws, rows: Rows) -> tuple[Array, Array]:
        """Summarise the clusters' mean-covariate terms as a few equally likely values and a normal remainder."""
        if "offsets" not in draws.arrays or (rows.cluster >= 0).all():
            return np.zeros((len(draws), 1)), np.zeros(1)
        return draws["offsets"], draws["offset_variance"][:, None, None]

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        own = self._own_rows().take(rows)
        eta = self._predictor(draws, own.values, own.cell, np.tile(grid, (len(rows), 1)))
        if "root" in draws.arrays:
            distinct, place = np.unique(own.cluster, return_inverse=True)
            effects = draw_effects(draws, len(distinct), own.random.shape[1], rng)[:, place]
            eta += np.einsum("ra,drab,drb->dr", own.random, draws["root"][:, _owner(self._model, own)], effects)[
                :, :, None
            ]
        return LINKS[self._model._link].probability(eta + self._own_offsets(draws, own))


def _owner(model: Any, rows: Rows) -> Array:
    """Return which covariance each row has."""
    return rows.cell // len(model._data.event_types) * (model._n_covariances > 1)
