"""What a posterior adds: ArviZ's view of it, diagnostics, and predictive checks."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayesclust._options import numbers, suggests_keywords
from bayesclust._problems import DataError, warn
from bayesclust._types import Numbers
from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.bayes.settings import EffectLaw
from bayesclust.results.checks import Check, as_facts, warnings_of
from bayesclust.results.groups import Groups, labelled_draws
from bayesclust.results.loo import unknown_order
from bayesclust.results.model_result import E, ModelResult
from bayesclust.results.prediction import kaplan_meier_panels
from bayesclust.results.quantity import Draws, Quantity, stack, visible
from bayesclust.results.state import State
from bayesclust.results.units import Lineup, lineups_of, paired, stored_lineups, with_lineups
from bayesclust.results.verdict import Verdict
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.bayes.compat import InferenceData
    from bayesclust.bayes.counterpart import Counterpart, Data
    from bayesclust.bayes.sampling import Trace

# A predictive check simulates this many data sets, each of at most so many rows a panel.
REPLICATES = 200
REPLICATE_ROWS = 1500
TRACED_TERMS = 5


class Posterior(ModelResult[E]):
    """Draws from a model's PyMC counterpart. Made by a model's ``sample``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
    >>> posterior = model.sample(seed=1)
    >>> posterior.method, sorted(posterior.diagnostics)
    ('posterior (normal)', ['divergences', 'ess_bulk', 'r_hat', 'verdict'])
    """

    _groups: Groups

    @abstractmethod
    def _effect_sd(self) -> Array:
        """Return draws of the first random effect's sd, in the user's units."""

    def _effect_mixture(self) -> EffectMixture:
        """Return the law of that effect over its sd."""
        return EffectMixture.of(self._draws.arrays)

    @abstractmethod
    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        """Return (draws, rows, times) of the risk in a new data set like the observed `rows`."""

    def _also_monitored(self) -> list[Quantity]:
        """Return what the verdict must cover beside the summary and the smooths."""
        return []

    @classmethod
    def _from_prior(cls, encoding: E, counterpart: "Counterpart[Data]", seed: int) -> Self:
        """Return draws from the prior in the form of a posterior, to predict from."""
        parameters = counterpart.parameters(counterpart.prior_draws(seed))
        options = counterpart.assumptions.as_options()
        return cls(encoding, State("posterior", "prior", options, parameters, extras=counterpart.extras))

    @classmethod
    def _from_trace(cls, encoding: E, trace: "Trace[Data]", checks: Sequence[Check]) -> Self:
        """Return a finished run with its labelled draws and its verdict, and raise its warnings."""
        from bayesclust.bayes.compat import convergence

        counterpart = trace.counterpart
        chains = trace.settings.chains
        state = State(
            kind="posterior",
            method=f"posterior ({', '.join(counterpart.qualities())})",
            options=counterpart.assumptions.as_options() | asdict(trace.settings),
            parameters=counterpart.parameters(trace.kept),
            extras=counterpart.extras,
            facts={"seconds": trace.seconds, "nodes": counterpart.n_grid_nodes},
        )
        monitored = cls(encoding, state)._monitored()
        r_hat, ess = convergence(monitored.natural(), chains)
        verdict = Verdict(
            r_hat=float(np.fmax.reduce(r_hat)),
            ess_bulk=float(np.fmin.reduce(ess)),
            divergences=int(trace.statistics["diverging"].sum()),
            chains=chains,
        )
        problems = (*warnings_of(checks), *counterpart.doubts(trace.kept), *verdict.warnings())
        warn(*problems)
        facts = {
            "r_hat": verdict.r_hat,
            "ess_bulk": verdict.ess_bulk,
            "divergences": verdict.divergences,
            "converged": not verdict.faults(),
        }
        state = replace(state, facts=state.facts | facts | as_facts(checks), warnings=encoding.warnings + problems)
        state = with_lineups(state, lineups_of(encoding))
        return cls(encoding, state, Groups(labelled_draws(monitored, chains), trace.statistics, trace.log_likelihood))

    def _monitored(self) -> Quantity:
        """Return everything that the verdict covers and ``idata`` holds."""
        monitored = [self._summary(), self._curves(), *self._also_monitored()]
        if self._effect_law == "dp":
            # The components can swap labels, so the law is monitored through its distribution function.
            at = np.array([-1.0, 0.0, 1.0])
            keys = pd.DataFrame({"term": "effect_cdf", "at": at})
            monitored.append(self._draws.quantity(keys, EffectMixture.of(self._draws.arrays).cdf(at)))
        return stack(monitored)

    @property
    def _effect_law(self) -> EffectLaw | None:
        return self._state.options["random_effects"]

    @cached_property
    def idata(self) -> "InferenceData":
        """The draws for ArviZ: the reported terms, sampler statistics, and a log-likelihood for each cluster."""
        from bayesclust.bayes.compat import inference_data

        unit = self._groups.unit
        pointwise = self._groups.log_likelihood.isel({unit: self._stored_places()})
        labels = pd.Index(self._encoding.unit_labels)
        coordinate = labels.to_numpy() if labels.is_unique else np.arange(len(labels))
        return inference_data(self._groups.by_name() | {"log_likelihood": pointwise.assign_coords({unit: coordinate})})

    def _stored_places(self) -> Array:
        """Return where each of the model's units is in the log-likelihood, which may have another order."""
        places = np.arange(len(self._encoding.unit_labels))
        orders = paired([lineups_of(self._encoding), stored_lineups(self._state)])
        if orders is not None:
            own_order, stored_order = orders
            places[own_order] = stored_order
        elif self._groups.unit == "row":
            warn(unknown_order())
        return places

    @property
    def _verdict(self) -> Verdict:
        facts = self._state.facts
        return Verdict(facts["r_hat"], facts["ess_bulk"], facts["divergences"], self._state.options["chains"])

    @property
    def diagnostics(self) -> dict[str, float | str]:
        """The largest ``r_hat``, the least ``ess_bulk``, the count of ``divergences``, and a plain ``verdict``."""
        verdict = self._verdict
        return {
            "r_hat": verdict.r_hat,
            "ess_bulk": verdict.ess_bulk,
            "divergences": verdict.divergences,
            "verdict": str(verdict),
        }

    @property
    def timings(self) -> dict[str, float]:
        """Seconds spent to ``compile`` the model (near 0 if it was reused), and to ``sample``."""
        return dict(self._state.facts["seconds"])

    def _lineups(self) -> dict[str, Lineup]:
        return lineups_of(self._encoding)

    def _estimand(self) -> str:
        return "marginal" if self._effect_law is None else "conditional"

    def _run_facts(self) -> dict[str, str]:
        options = self._state.options
        sampler = f"nutpie, {options['chains']} chains of {options['draws']} draws, seed {options['seed']}"
        return {"Sampler": sampler, "Diagnostics": str(self._verdict)}

    @suggests_keywords
    def effect_density(self, at: Numbers | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the fitted density of the random intercept, whose sd is the one in `summary`.

        With a random slope, that is the effect where the slope's variable is 0. A model with no random intercept gives
        the density of its first random term.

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

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> model.sample(seed=1).effect_density([-1, 0, 1]).columns.tolist()
        ['at', 'estimate', 'se', 'lower', 'upper']
        """
        if self._effect_law is None:
            raise DataError("This posterior has no random effect.")
        sd = self._effect_sd()[:, None]
        grid = np.linspace(-3.5, 3.5, 101) * np.median(sd) if at is None else numbers("at", at)
        density = self._effect_mixture().density(grid / sd) / sd
        return visible(self._draws.quantity(pd.DataFrame({"at": grid}), density).table(level))

    def plot_effect_density(self, *, level: float = 0.95) -> "Figure":
        """Plot `effect_density`, with the normal density of the same sd for contrast.

        Parameters
        ----------
        level
            The band's pointwise coverage.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> figure = model.sample(seed=1).plot_effect_density()
        """
        from bayesclust.plots.checks import plot_density

        return plot_density(self.effect_density(level=level), float(np.median(self._effect_sd())), self._label)

    def plot_diagnostics(self) -> "Figure":
        """Plot ArviZ's densities and traces of the slowest-mixing terms, under the verdict.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> figure = model.sample(seed=1).plot_diagnostics()
        """
        from bayesclust.plots.checks import plot_traces

        quantity = self._summary()
        if not len(quantity):
            quantity = self._curves()
        table = self._tabulate(quantity, 0.95)
        # One row for each term, so that the same term at eight times does not fill the page.
        naming = [column for column in ("part", "term") if column in table]
        slowest = table.sort_values("ess_bulk").drop_duplicates(naming).head(TRACED_TERMS)
        chosen = quantity.select(slowest.index.sort_values())
        values = chosen.natural().reshape(self._verdict.chains, -1, len(chosen))
        return plot_traces(visible(chosen.keys), values, self._groups.sample_stats, self._label, str(self._verdict))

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

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> figure = model.sample(seed=1).plot_predictive(by="trt")
        """
        return self._plot_replicates(by, seed, "Posterior")

    def _plot_replicates(self, by: str | None, seed: int, stage: str) -> "Figure":
        from bayesclust.plots.checks import plot_over_kaplan_meier

        grid = np.linspace(0, self._encoding.outcome.event_times.max(), 61)[1:]
        rng = np.random.default_rng(seed)
        found = []
        for panel in kaplan_meier_panels(self._encoding, by, grid):
            rows = panel.rows
            if len(rows) > REPLICATE_ROWS:
                rows = rng.choice(rows, REPLICATE_ROWS, replace=False)
            risk = self._replicate_risk(self._draws.thinned(REPLICATES), rows, grid, rng)
            # One uniform for each draw and row gives that row an event time, by inversion.
            had_event = rng.random((*risk.shape[:2], 1)) < risk
            lower, estimate, upper = np.quantile(had_event.mean(axis=1), [0.025, 0.5, 0.975], axis=0)
            band = pd.DataFrame({"time": grid, "estimate": estimate, "lower": lower, "upper": upper})
            found.append((panel.title, panel.risk, band))
        return plot_over_kaplan_meier(grid, found, self._label, f"{stage} predictive, 95%", self._about().axes)
