"""What a posterior adds: ArviZ's view of it, diagnostics, and predictive checks."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesclust._options import numbers, suggests_keywords
from bayesclust._problems import DataError, SamplingWarning
from bayesclust.models.attached import AttachedResult
from bayesclust.results.base import visible
from bayesclust.results.groups import Groups, labelled_draws
from bayesclust.results.quantity import Draws, Quantity, stack
from bayesclust.results.state import State
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_R_HAT = 1.01
MIN_ESS = 400


def effect_components(draws: Draws) -> tuple[Array, Array, Array]:
    """Return the standardised first random effect as a mixture of normals: weights, means and their common sd."""
    if "dp_weights" in draws.arrays:
        return draws["dp_weights"], draws["dp_means"], draws["dp_sd"][:, None]
    return np.ones((len(draws), 1)), np.zeros((len(draws), 1)), np.ones((len(draws), 1))


def draw_effects(draws: Draws, count: int, size: int, rng: np.random.Generator) -> Array:
    """Return new standardised effects: draws by `count` clusters by `size` terms."""
    weights, means, sd = effect_components(draws)
    effects = rng.standard_normal((len(draws), count, size))
    component = (rng.random((len(draws), count, 1)) > np.cumsum(weights, axis=1)[:, None, :-1]).sum(axis=2)
    effects[:, :, :1] = (np.take_along_axis(means, component, axis=1) + sd * effects[:, :, :1].sum(axis=2))[:, :, None]
    return effects


class Posterior(AttachedResult):
    """Draws from a model's PyMC counterpart."""

    @abstractmethod
    def _effect_sd(self) -> Array:
        """Return draws of the first random effect's sd."""

    @abstractmethod
    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        """Return draws by rows by times of the risk in a new data set like the observed rows."""

    def _also_monitored(self) -> list[Quantity]:
        return []

    @classmethod
    def _diagnosed(cls, model: Any, state: State, groups: dict[str, Any]) -> Self:
        """Return the posterior with its labelled draws and its verdict."""
        from bayesclust.bayes.compat import convergence

        draft = cls(model, state, groups)
        monitored = [draft._summary(), draft._curves(), *draft._also_monitored()]
        if state.options["random_effects"] == "dp":
            weights, means, sd = effect_components(draft._draws)
            at = np.array([-1.0, 0.0, 1.0])
            below = np.einsum("dk,dka->da", weights, ndtr((at - means[:, :, None]) / sd[:, :, None]))
            monitored.append(draft._draws.quantity(pd.DataFrame({"term": "effect_cdf", "at": at}), below))
        everything, chains = stack(monitored), state.options["chains"]
        r_hat, ess = convergence(everything.natural(), chains)
        facts = state.facts | {"r_hat": float(np.fmax.reduce(r_hat)), "ess_bulk": float(np.fmin.reduce(ess))}
        faults = []
        if chains == 1:
            faults.append("R-hat needs two or more chains")
        elif not facts["r_hat"] <= MAX_R_HAT:
            faults.append(f"R-hat reaches {facts['r_hat']:.3f}, above {MAX_R_HAT}: take more draws= and tune=")
        if not facts["ess_bulk"] >= MIN_ESS:
            faults.append(f"bulk ESS falls to {facts['ess_bulk']:.0f}, below {MIN_ESS}: take more draws=")
        if facts["divergences"]:
            faults.append(f"{facts['divergences']} transitions diverged: raise target_accept= toward 0.99")
        problems = [SamplingWarning(f"Do not report this posterior yet: {'; '.join(faults)}.")] if faults else []
        warnings = (*model._warnings, *state.warnings, *problems)
        state = replace(state, facts=facts | {"converged": not faults}, warnings=warnings)
        return cls(model, state, Groups(labelled_draws(everything, chains), **groups))

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: the reported terms, sampler statistics, and a log-likelihood for each cluster."""
        from bayesclust.bayes.compat import inference_data

        pointwise = self._groups.log_likelihood
        unit = next(name for name in pointwise.dims if name not in ("chain", "draw"))
        labels = pd.Index(self._model._unit_labels)
        named = pointwise.assign_coords({unit: labels.to_numpy()}) if labels.is_unique else pointwise
        return inference_data(self._groups.by_name() | {"log_likelihood": named})

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The largest ``r_hat``, the least ``ess_bulk``, the count of ``divergences``, and a plain ``verdict``."""
        facts = self._state.facts
        verdict = (
            f"{'Passed' if self.converged else 'FAILED'}: R-hat at most {facts['r_hat']:.3f} (limit {MAX_R_HAT}), bulk "
            f"ESS at least {facts['ess_bulk']:.0f} (needs {MIN_ESS}), {facts['divergences']} divergences"
        )
        return {name: facts[name] for name in ("r_hat", "ess_bulk", "divergences")} | {"verdict": verdict}

    @property
    def timings(self) -> dict[str, float]:
        """Seconds spent to ``compile`` the model (near 0 if it was reused), and to ``sample``."""
        return dict(self._state.facts["seconds"])

    def _estimand(self) -> str:
        return "marginal" if self._state.options["random_effects"] is None else "conditional"

    def _run_facts(self) -> dict[str, str]:
        options = self._state.options
        sampler = f"nutpie, {options['chains']} chains of {options['draws']} draws, seed {options['seed']}"
        return {"Sampler": sampler, "Diagnostics": self.diagnostics["verdict"]}

    @suggests_keywords
    def effect_density(self, at: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the fitted density of the random intercept.

        Parameters
        ----------
        at
            Values of the effect; by default 101, over 3.5 standard deviations each way.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With the column ``at``.
        """
        if self._state.options["random_effects"] is None:
            raise DataError("This posterior has no random effect.")
        scale = self._effect_sd()[:, None]
        grid = np.linspace(-3.5, 3.5, 101) * np.median(scale) if at is None else numbers("at", at)
        weights, means, sd = effect_components(self._draws)
        standard = (grid / scale)[:, None] - means[:, :, None]
        density = np.einsum("dk,dka->da", weights / (sd * scale), np.exp(-((standard / sd[:, :, None]) ** 2) / 2))
        return visible(self._draws.quantity(pd.DataFrame({"at": grid}), density / np.sqrt(2 * np.pi)).table(level))

    def plot_effect_density(self, *, level: float = 0.95) -> "Figure":
        """Plot `effect_density`, with the normal density of the same sd for contrast.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.checks import plot_density

        return plot_density(self.effect_density(level=level), float(np.median(self._effect_sd())), self._label)

    def plot_diagnostics(self) -> "Figure":
        """Plot ArviZ's densities and traces of the slowest-mixing terms, under the verdict.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.checks import plot_traces

        quantity = self._summary() if len(self._summary()) else self._curves()
        table = self._tabulate(quantity, 0.95)
        # One row for each term, so that the same term at eight times does not fill the page.
        named = [column for column in ("part", "term") if column in table]
        slowest = table.sort_values("ess_bulk").drop_duplicates(named).head(5).sort_index().index
        chosen = quantity.select(slowest)
        values = chosen.natural().reshape(self._state.options["chains"], -1, len(chosen))
        return plot_traces(
            visible(chosen.keys), values, self._groups.sample_stats, self._label, self.diagnostics["verdict"]
        )

    @suggests_keywords
    def plot_predictive(self, *, by: str | None = None, seed: int = 0) -> "Figure":
        """Plot the risk curves of data sets simulated from the posterior, over the Kaplan-Meier estimate.

        Parameters
        ----------
        by
            A column of the model whose levels each get a panel. Studies and event types always do.
        seed
            Makes the picture repeatable.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._plot_replicates(by, seed, "Posterior")

    def _plot_replicates(self, by: str | None, seed: int, stage: str) -> "Figure":
        from bayesclust.plots.checks import plot_over_kaplan_meier

        _, time, event, _ = self._model._outcomes()
        grid, rng = np.linspace(0, time[event].max(), 61)[1:], np.random.default_rng(seed)
        panels = []
        for title, rows, observed in self._observed_curves(by, grid):
            rows = rows if len(rows) <= 1500 else rng.choice(rows, 1500, replace=False)
            risk = self._replicate_risk(self._draws.thinned(200), rows, grid, rng)
            curves = (rng.random((*risk.shape[:2], 1)) < risk).mean(axis=1)
            lower, estimate, upper = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
            panels.append(
                (title, observed, pd.DataFrame({"time": grid, "estimate": estimate, "lower": lower, "upper": upper}))
            )
        return plot_over_kaplan_meier(grid, panels, self._label, f"{stage} predictive, 95%", self._about()["axes"])
