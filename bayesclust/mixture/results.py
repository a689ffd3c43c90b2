"""Fits and posteriors of the mixture transformation model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import proportion
from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust.data.outcome import align
from bayesclust.mixture.prediction import MixtureResult
from bayesclust.models.fit import Fit
from bayesclust.models.posterior import Posterior, draw_effects, effect_components
from bayesclust.results.hypotheses import likelihood_ratio
from bayesclust.results.quantity import Draws, Quantity, variance_terms
from bayesclust.results.state import between_knots
from frequentist.arrays import Array
from frequentist.mixture.constrained import constrained_maximum, profile_limit
from frequentist.mixture.sample import Parameters, Sample
from frequentist.numerics.quadrature import normal_grid
from frequentist.numerics.splines import log_time_basis


class MixtureFit(MixtureResult, Fit):
    """A fit of `MixtureTransformation`. Its H is a step function."""

    def _variances(self, times: Any = None) -> list[Quantity]:
        return []

    def _estimand(self) -> str:
        return "marginal"

    def _run_facts(self) -> dict[str, str]:
        facts = self._convergence_facts()
        if lower := self._state.facts["other_maxima"]:
            facts["Converged"] += f"; {lower} other starts ended at lower maxima"
        return facts | self._error_facts("full information" if self._state.options["se"] == "model" else "sandwich")

    def _levels(self, draws: Draws, times: Array) -> Array:
        known, extras = self._model._data.event_times, self._state.extras
        place = np.searchsorted(known, align(times, known), side="right") - 1
        levels = between_knots(draws["levels"], extras["knots"], extras["levels"], np.maximum(place, 0))
        if (early := (place >= 0) & (extras["levels"][place] < -1e100)).any():
            warn(
                ExtrapolationWarning(
                    "The groupwise H starts only once every group has had an event, so it gives no risk at times"
                    f" {listing(times[early])}. Use method='newton'."
                )
            )
        return np.where((place >= 0) & ~(levels < -1e100), levels, -np.inf)

    def _top(self, what: str) -> tuple[Sample, Parameters]:
        """Return the sample and the maximum, if the likelihood is one to draw inference from."""
        if self.log_likelihood is None or self._model._cluster is not None or self._state.options["se"] != "model":
            raise DataError(
                f"{what} needs method='newton' or 'em', independent rows and se='model'. Use the Wald form or"
                " bootstrap()."
            )
        return self._model._data.sample, Parameters(
            self._state.parameters["coefficients"], self._state.extras["levels"]
        )

    def _likelihood_ratio(self, weights: Array) -> dict[str, Any]:
        null = constrained_maximum(
            *self._top("A likelihood-ratio test"), weights @ self._model._data.transform, np.zeros(len(weights))
        )
        return likelihood_ratio(self.log_likelihood, null, len(weights))

    def profile(self, level: float = 0.95) -> pd.DataFrame:
        """Return `summary` with profile-likelihood intervals, which suit small samples and rare subgroups.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            A limit is infinite where the likelihood never falls far enough.
        """
        top, critical = self._top("A profile interval"), ndtri((1 + proportion("level", level)) / 2)
        table, target = self.summary(level).drop(columns="p_value"), self.log_likelihood - critical**2 / 2
        rows = self._model._data.transform[self._coefficients().keys.reset_index().merge(self._summary().keys)["index"]]
        # A runaway coefficient's standard error is no guide to where its finite limit lies.
        steps = np.fmin(critical * table["se"], 3 * np.linalg.norm(rows, axis=1))
        for column, sign in (("lower", -1), ("upper", 1)):
            table[column] = [profile_limit(*top, row, sign * step, target) for row, step in zip(rows, steps)]
        return table


class MixturePosterior(MixtureResult, Posterior):
    """A posterior of `MixtureTransformation`. With a family effect, its coefficients are conditional on it."""

    def _levels(self, draws: Draws, times: Array) -> Array:
        basis = log_time_basis(self._state.extras["knots"], float(self._state.extras["centre"]), times)[0]
        return np.where(times > 0, draws["intercept"][:, None] + draws["slopes"] @ basis.T, -np.inf)

    def _effect_sd(self) -> Array:
        return self._draws["root"][:, 0, 0, 0]

    def _variances(self, times: Any = None) -> list[Quantity]:
        if "root" not in self._draws.arrays:
            return []
        return [variance_terms(self._draws, pd.DataFrame(index=[0]), ["Intercept"], self._draws["root"] ** 2)]

    def _also_monitored(self) -> list[Quantity]:
        times = self._default_times()
        return [
            self._draws.quantity(
                pd.DataFrame({"term": "average_predictor", "time": times}), self._levels(self._draws, times)
            )
        ]

    def _effect_nodes(self, draws: Draws) -> tuple[Array, Array]:
        if "root" not in draws.arrays:
            return super()._effect_nodes(draws)
        nodes = normal_grid(self._state.facts["nodes"], 4.5)[0]
        weights, means, sd = effect_components(draws)
        density = np.einsum("dk,dkq->dq", weights, np.exp(-(((nodes - means[:, :, None]) / sd[:, :, None]) ** 2) / 2))
        return draws["root"][:, 0, 0] * nodes, density / density.sum(axis=1, keepdims=True)

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        sample, u = self._model._data.sample, self._levels(draws, grid)[:, None]
        if "root" in draws.arrays:
            distinct, place = np.unique(self._model._cluster[rows], return_inverse=True)
            u = u + draws["root"][:, 0] * draw_effects(draws, len(distinct), 1, rng)[:, place]
        survival = np.zeros((len(draws), len(rows), len(grid)))
        for law, to, share in zip(sample.laws, sample.maps, sample.membership[rows].T):
            shift = (draws["coefficients"] @ (sample.design[rows] @ to).T)[:, :, None]
            survival += share[:, None] * np.exp(law.log_survival(u + shift).value)
        if sample.outcome.entry is not None:
            # The Kaplan-Meier curve starts at the earliest entry.
            survival = np.minimum(
                survival / survival[:, :, [np.searchsorted(grid, sample.outcome.entry.min())]].clip(1e-300), 1.0
            )
        return 1 - survival
