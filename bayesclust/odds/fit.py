"""A fit of an odds model: estimates at single times, joined by straight lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from bayesclust._problems import BiasWarning, DataError, FitWarning, listing
from bayesclust.data.outcome import align
from bayesclust.odds.encoding import OddsEncoding
from bayesclust.odds.estimation import OddsEstimator
from bayesclust.odds.fit_options import FitOptions
from bayesclust.odds.mixed_estimation import MixedEstimator
from bayesclust.odds.result import OddsResult
from bayesclust.odds.robust_estimation import RobustEstimator
from bayesclust.odds.rows import Rows
from bayesclust.odds.separation import unbounded_contrasts
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.quantity import Draws, Quantity
from frequentist.arrays import Array
from frequentist.mixed_odds.marginal import mean_probability
from frequentist.numerics.covariance import from_triangle


@dataclass(frozen=True)
class _Neighbours:
    """For each time asked for, the fitted times on each side of it, and the share that the later one gets."""

    before: Array
    after: Array
    share: Array


class OddsFit(OddsResult, Fit[OddsEncoding]):
    """A fit of `RobustOdds` or `MixedOdds`.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24]).fit()
    >>> fit.by_time["status"].tolist()
    ['ok', 'ok']
    """

    @property
    def by_time(self) -> pd.DataFrame:
        """How each time went: its ``status``, the shares of rows ``replaced`` and ``clipped``, and solver details."""
        return pd.DataFrame(self._state.facts["by_time"])

    @property
    def log_likelihood(self) -> "pd.Series | None":
        """The conditional score's log-likelihood at each time, as a Series; None for other methods."""
        if self.method != "conditional-score":
            return None
        return self.by_time.set_index("time").reindex(columns=["log_likelihood"])["log_likelihood"]

    @cached_property
    def _estimator(self) -> OddsEstimator:
        """The method and options that made this fit."""
        options = FitOptions(**self._state.options)
        if self._encoding.is_robust:
            return RobustEstimator(self._encoding, options)
        return MixedEstimator(self._encoding, options)

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        return self._estimator.replicate(self._state.parameters["estimates"], rng)

    def _estimand(self) -> str:
        return "conditional" if self._encoding.has_random_effects else "marginal"

    def _run_facts(self) -> dict[str, str]:
        options = self._estimator.options
        table = self.by_time
        if self.converged:
            facts = {"Converged": f"yes, at all {len(table)} times"}
        else:
            facts = {"Converged": f"NO, only at {(table['status'] == 'ok').sum()} of {len(table)} times"}
        if options.censoring is None:
            shares = table[["replaced", "clipped"]].max()
            facts["Replaced"] = (
                f"up to {shares['replaced']:.0%} of rows, and {shares['clipped']:.0%} clipped; see by_time"
            )
        else:
            origin = "inferred" if options.censoring_inferred else "as given"
            facts["Censoring"] = f"{options.censoring} within clusters ({origin})"
        errors = "model-based" if options.se == "model" else "cluster sandwich"
        if "df" in self._state.facts:
            errors += "; jackknife and t quantiles at times with few effective clusters"
        if options.firth:
            facts["Penalty"] = "Firth's"
            errors = "model-based" if options.se == "model" else "the larger of the sandwich and the model-based"
            errors += "; the summary's intervals from the penalised profile"
        return facts | self._error_facts(errors)

    def _require_level(self, what: str) -> None:
        if self._encoding.is_robust:
            raise DataError(
                f"{what} needs absolute risk, and a RobustOdds fit has none: the cluster effect is conditioned away. "
                "Use odds_ratio(), or model.sample() or MixedOdds for risks."
            )

    def _neighbours(self, times: Array) -> _Neighbours:
        fitted = self._encoding.data.times
        times = align(times, fitted)
        outside = (times < fitted[0]) | (times > fitted[-1])
        if outside.any():
            raise DataError(
                f"The fit runs from time {fitted[0]:g} to {fitted[-1]:g}, and cannot answer at"
                f" {listing(times[outside])}. Build the model with times= that reach them."
            )
        position = np.interp(times, fitted, np.arange(len(fitted)))
        return _Neighbours(np.floor(position).astype(int), np.ceil(position).astype(int), position % 1)

    def _estimates_at(self, draws: Draws, times: Array) -> Array:
        """Return the solver's (draws, times, parameters): the coefficients, then each covariance's triangle."""
        near = self._neighbours(times)
        share = near.share[:, None]
        return draws["estimates"][:, near.before] * (1 - share) + draws["estimates"][:, near.after] * share

    def _coefficients_at(self, draws: Draws, times: Array) -> Array:
        values = self._estimates_at(draws, times)[:, :, : len(self._encoding.layout)] @ self._encoding.transform.T
        values[1:, self._rests_on_separation(self._encoding.transform, times).T] = np.nan
        return values

    def _rests_on_separation(self, contrasts: Array, times: Array, of_risks: bool = False) -> Array:
        """Mark, in (rows, times), the solver's `contrasts` (rows, coefficients) that have no error.

        `times` is (times,), or (rows, times).
        """
        at_fitted = unbounded_contrasts(self._state.facts, contrasts, len(self._encoding.data.times), of_risks)
        near = self._neighbours(times)
        row = np.arange(len(contrasts))[:, None]
        return at_fitted[row, near.before] | at_fitted[row, near.after]

    def _holds_separation(self, subject: Quantity, times: Array) -> Array:
        if "unbounded" not in self._state.facts:
            return np.zeros(len(subject), bool)
        layout = self._encoding.layout
        separated = self._rests_on_separation(self._encoding.transform, times).any(axis=1)
        names = {name for key in ("term", "_term") for name in np.array(layout.keys()[key])[separated]}
        if separated.any():
            names.add("risk")
        return (np.isnan(subject.centre()) & subject.keys["term"].isin(names)).to_numpy()

    def _bootstrap_doubts(self) -> list[FitWarning]:
        times = self._state.facts.get("finite_by_penalty")
        if not times:
            return []
        return [
            BiasWarning(
                f"Terms are separated at times {listing(times)}, and so in every resample. The bootstrap's intervals"
                " are far too narrow there. Report the fit's own, which come from the penalised profile."
            )
        ]

    def _predictor(self, draws: Draws, values: Array, cell: Array, times: Array) -> Array:
        # In whitened coordinates, a covariate's distant origin costs no digits.
        design = self._encoding.layout.expand(values, cell) @ self._encoding.transform
        eta = (self._estimates_at(draws, times)[:, :, : design.shape[1]] @ design.T).swapaxes(1, 2)
        if "unbounded" in self._state.facts:
            eta[1:, self._rests_on_separation(design, times, of_risks=True)] = np.nan
        return eta

    def _covariance_at(self, draws: Draws, times: Array) -> Array | None:
        if self._encoding.random is None:
            return None
        triangles = self._estimates_at(draws, times)[:, :, len(self._encoding.layout) :]
        by_study = triangles.reshape(len(draws), len(times), self._encoding.n_covariances, -1)
        return from_triangle(by_study).swapaxes(1, 2)

    def _risk(self, draws: Draws, rows: Rows, times: Array, effect: float | None) -> Array:
        near = self._neighbours(np.where(times > 0, times, self._encoding.data.times[0]))
        risk = _never_falling(self._risk_at_fitted_times(draws, rows, effect))
        row = np.arange(len(rows))[:, None]
        between = risk[:, row, near.before] * (1 - near.share) + risk[:, row, near.after] * near.share
        return np.where(times > 0, between, 0.0)

    def _risk_at_fitted_times(self, draws: Draws, rows: Rows, effect: float | None) -> Array:
        encoding = self._encoding
        eta = self._predictor(draws, rows.values, rows.cell, encoding.data.times)
        covariance = self._covariance_at(draws, encoding.data.times)
        variance = np.zeros(1)
        if covariance is not None and effect is None:
            by_row = covariance[:, encoding.covariance_of(rows.cell)]
            variance = np.einsum("ra,drtab,rb->drt", rows.random, by_row, rows.random)
        return mean_probability(encoding.link, eta + (effect or 0.0), variance)


def _never_falling(risk: Array) -> Array:
    """Make each row's estimate in `risk` (draws, rows, times) rise with time, by isotonic regression.

    Every draw moves with the estimate, so that pooling adjacent times does not shrink their uncertainty.
    """
    fitted = np.isfinite(risk[0, 0])
    estimates = risk[0][:, fitted]
    for row in np.flatnonzero((np.diff(estimates) < 0).any(axis=1)):
        risk[:, row, fitted] += isotonic_regression(estimates[row]).x - estimates[row]
    return risk
