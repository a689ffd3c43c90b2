"""What a posterior adds: more draws, ArviZ's view of it, diagnostics, and predictive checks."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesclust._options import numbers, one_of, proportion, public_call, time_axis, whole_number
from bayesclust._parallel import replicate_seed
from bayesclust._problems import DataError, FitWarning, SamplingWarning, warn
from bayesclust._types import Numbers
from bayesclust._version import __version__
from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.bayes.sampler.schedule import TUNE_WITH_GIVEN_DRAWS, WANTED_ESS, Schedule
from bayesclust.bayes.settings import Assumptions, Backend, EffectLaw
from bayesclust.bayes.verdict import Verdict
from bayesclust.results.checks import Check, rows_of, warnings_of
from bayesclust.results.effects import require_plain_request, unit_effects
from bayesclust.results.files import netcdf
from bayesclust.results.groups import Groups, Pointwise, labelled_draws, with_variables
from bayesclust.results.influence import Pulls, by_importance_sampling
from bayesclust.results.model_result import E, ModelResult
from bayesclust.results.panels import OBSERVED_POINTS, MarkerCheck, Panel, estimator_name, panels_of
from bayesclust.results.posterior.classes import Classes, find_classes
from bayesclust.results.posterior.loo import unknown_order
from bayesclust.results.posterior.replicates import Observed, Replicator
from bayesclust.results.posterior.runs import UncheckedRun, grid_facts, pointwise_of, state_of, verdict_of
from bayesclust.results.posterior.traced_terms import traced_rows
from bayesclust.results.priors import PriorsInForce
from bayesclust.results.quantity import Draws, Quantity, stack, visible
from bayesclust.results.state import State
from bayesclust.results.units import UnitOrder, paired, stored_unit_orders, unit_orders_of, with_unit_orders
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.bayes.compat import InferenceData
    from bayesclust.bayes.counterpart import Counterpart, Data, KeptDraws
    from bayesclust.bayes.sampler.sampling import Trace
    from bayesclust.bayes.tensors import pm
    from bayesclust.plots.canvas import GivenAxes

# Number of data sets in a predictive check, and the maximum number of rows simulated for each panel.
REPLICATES = 200
REPLICATE_ROWS = 1500
# Number of prior draws given to ArviZ.
PRIOR_DRAWS = 1000


@dataclass(frozen=True)
class _Sampled:
    """The sampled counterpart, and any user's extension of its model. Neither is saved or pickled."""

    counterpart: "Counterpart"
    pymc_model: "pm.Model | None"


class Posterior(ModelResult[E]):
    """Draws from a model's PyMC counterpart. Made by a model's ``sample``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
    >>> posterior = model.sample(seed=1)
    >>> posterior.method, sorted(posterior.diagnostics)
    ('posterior (normal)', ['at_max_depth', 'divergences', 'e_bfmi', 'ess_bulk', 'ess_tail', 'r_hat', 'verdict'])
    """

    _groups: Groups

    @classmethod
    @abstractmethod
    def _counterpart_for(cls, encoding: E, assumptions: Assumptions) -> "Counterpart":
        """Return the PyMC model's likelihood and data."""

    @abstractmethod
    def _effect_sd(self) -> Array:
        """Return draws of the first random effect's sd, in the user's units."""

    def _effect_loadings(self) -> tuple[pd.DataFrame, Array]:
        """Return the random terms' keys, and what each standardised effect adds to each: (draws, terms, effects)."""
        return pd.DataFrame({"term": ["Intercept"]}), self._effect_sd()[:, None, None]

    @property
    def _owners_of_effects(self) -> pd.Index:
        """The ids of those who each have a first random effect. In a hierarchy they lie within the units of LOO."""
        return pd.Index(self._encoding.unit_labels, name=self._sampled.counterpart.unit)

    def _effect_mixture(self) -> EffectMixture:
        """Return the distribution of the first random effect divided by its sd."""
        return EffectMixture.of(self._draws.arrays)

    @abstractmethod
    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        """Return the risks (draws, rows, times) in a replicate of these `rows`, for simple right-censored data."""

    def _also_monitored(self) -> list[Quantity]:
        """Return the quantities that the diagnostics cover besides the summary and the smooths."""
        return []

    @classmethod
    def _from_prior(cls, encoding: E, counterpart: "Counterpart[Data]", kept: "KeptDraws") -> Self:
        """Return draws from the prior in the form of a posterior, to predict from."""
        options = counterpart.assumptions.as_options()
        facts = grid_facts(counterpart)
        parameters = counterpart.parameters(kept)
        return cls(encoding, State("posterior", "prior", options, parameters, extras=counterpart.extras, facts=facts))

    @classmethod
    def _from_trace(
        cls, encoding: E, trace: "Trace[Data]", checks: Sequence[Check], raised: tuple[FitWarning, ...], progress: bool
    ) -> Self:
        """Build a posterior from a finished run, with its diagnostics, and issue the warnings not yet `raised`."""
        run = UncheckedRun.of(trace, progress)
        facts = replace(run.state.facts, checks=rows_of(checks))
        run = replace(run, state=replace(run.state, facts=facts))
        warn(*warnings_of(checks))
        posterior = cls._with_diagnostics(encoding, run, encoding.warnings + raised + warnings_of(checks))
        posterior._sampled = _Sampled(trace.counterpart, trace.pymc_model)
        return posterior

    @classmethod
    def _verdict_on(cls, encoding: E, trace: "Trace[Data]") -> Verdict:
        """Return the diagnostics of a run that may yet go on."""
        return verdict_of(cls(encoding, state_of(trace))._monitored(), trace.added, trace.statistics)

    @classmethod
    def _with_diagnostics(cls, encoding: E, run: UncheckedRun, earlier_warnings: tuple[FitWarning, ...]) -> Self:
        """Label the draws, compute their diagnostics, including any user's variables, and issue the warnings."""
        chains = run.state.sampler.chains
        monitored = cls(encoding, run.state)._monitored()
        added = run.groups.posterior
        verdict = verdict_of(monitored, added, run.groups.sample_stats)
        problems = (*run.warnings, *verdict.warnings(run.state.sampler, run.state.facts.chose_length))
        warn(*problems)
        facts = replace(run.state.facts, verdict=verdict, converged=not verdict.faults())
        state = replace(run.state, facts=facts, warnings=earlier_warnings + problems)
        groups = replace(run.groups, posterior=with_variables(labelled_draws(monitored, chains), added))
        return cls(encoding, with_unit_orders(state, unit_orders_of(encoding)), groups)

    @cached_property
    def _sampled(self) -> _Sampled:
        """Rebuild the counterpart, with the numerical integration that was used for these draws."""
        counterpart = self._counterpart_for(self._encoding, self._state.assumptions)
        facts = self._state.facts
        counterpart.restore(counterpart.kept_values(self._state.parameters), facts.nodes, facts.half_width)
        return _Sampled(counterpart, None)

    def __getstate__(self) -> dict[str, object]:
        return {"_encoding": self._encoding, "_state": self._state, "_groups": self._groups}

    @public_call
    def extend(self, draws: int = 1000, *, cores: int | None = None, progress: bool = True) -> Self:
        """Add draws to each chain, and recompute the diagnostics. The posterior is changed in place.

        The earlier draws are kept. The new ones come from a run with its own tuning, whose seed follows from the first.

        Parameters
        ----------
        draws
            How many to add to each chain.
        cores, progress
            As in ``sample``.

        Returns
        -------
        Posterior
            This one.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> posterior = model.sample(seed=1)
        >>> before = len(posterior.draws())
        >>> len(posterior.extend(500).draws()) > before
        True
        """
        from bayesclust.bayes.sampler import sampling

        earlier = self._state.sampler
        settings = replace(
            earlier,
            draws=whole_number("draws", draws, 4),
            # This run has no second chance, so short tuning that the sampler chose will not do.
            tune=max(earlier.tune, TUNE_WITH_GIVEN_DRAWS) if self._state.facts.chose_length else earlier.tune,
            seed=int(replicate_seed(earlier.seed, earlier.draws).generate_state(1)[0]),
            backend=self._backend,
        )
        cores = None if cores is None else whole_number("cores", cores)
        sampled = self._sampled
        if self._lacks_added_variables:
            raise DataError(
                "A file does not hold what you added to the PyMC model. Sample that again, with more draws=."
            )
        judge = partial(self._verdict_on, self._encoding)
        trace = sampling.sample(
            sampled.counterpart,
            Schedule.fixed(settings),
            judge,
            pymc_model=sampled.pymc_model,
            cores=cores,
            progress=progress,
        )
        run = UncheckedRun.of(trace, progress).after(self._state, self._groups, self._stored_places())
        of_the_data = tuple(warning for warning in self.warnings if not isinstance(warning, SamplingWarning))
        run = replace(run, warnings=[warning for warning in run.warnings if isinstance(warning, SamplingWarning)])
        # Every cached table belongs to the earlier draws.
        self.__dict__ = vars(self._with_diagnostics(self._encoding, run, of_the_data))
        self._sampled = _Sampled(trace.counterpart, trace.pymc_model)
        return self

    @property
    def _lacks_added_variables(self) -> bool:
        """Whether a user's extension of the PyMC model was sampled, and is no longer at hand."""
        return self._state.facts.added is not None and self._sampled.pymc_model is None

    def _monitored(self) -> Quantity:
        """Return every quantity that the diagnostics cover and ``idata`` holds."""
        monitored = [self._summary(), self._curves(), *self._also_monitored()]
        if self._effect_law == "dp":
            # The mixture is subject to label switching, so it is monitored through its distribution function.
            at = np.array([-1.0, 0.0, 1.0])
            keys = pd.DataFrame({"term": "effect_cdf", "at": at})
            monitored.append(self._draws.quantity(keys, EffectMixture.of(self._draws.arrays).cdf(at)))
        if "dp_concentration" in self._draws.arrays:
            keys = pd.DataFrame({"term": ["concentration"]})
            monitored.append(self._draws.quantity(keys, self._draws["dp_concentration"]))
        return stack(monitored)

    @property
    def _effect_law(self) -> EffectLaw | None:
        return self._state.assumptions.random_effects

    @property
    def priors(self) -> PriorsInForce:
        """Every prior in force, which prints as a table."""
        rows = self._state.facts.priors or self._sampled.counterpart.prior_rows()
        return PriorsInForce(self._encoding.source.model, rows)

    @property
    def _unit_coordinate(self) -> Array:
        labels = pd.Index(self._encoding.unit_labels)
        return labels.to_numpy() if labels.is_unique else np.arange(len(labels))

    def _essential_groups(self) -> dict[str, xr.Dataset]:
        groups = self._groups
        log_likelihood = groups.deferred_log_likelihood(self._stored_places(), self._unit_coordinate)
        return {"posterior": groups.posterior, "sample_stats": groups.sample_stats, "log_likelihood": log_likelihood}

    @cached_property
    def idata(self) -> "InferenceData":
        """The reported terms for ArviZ, with the sampler's statistics and a log-likelihood for each cluster.

        The last is computed only when it is read. For predictive checks and for PyMC's own functions, use `to_arviz`.
        """
        from bayesclust.bayes.compat import inference_data

        return inference_data(self._essential_groups())

    @public_call
    def to_arviz(self, *, rows: bool = False, seed: int = 0) -> "InferenceData":
        """Return every group that ArviZ's checks read.

        Beside those of `idata` there are the observed data, the prior, the log prior, and data sets replicated from the
        posterior and the prior. The PyMC model's own variables are among the draws, so PyMC's functions can take it.

        The observed variable ``outcome`` is each cluster's mean follow-up time, or each subject's own. ``event_time``
        is for ArviZ's survival curves, and is absent with late entry or intervals. A joint model has its markers too.
        Replicates have new cluster effects, and are censored as the data were.

        Parameters
        ----------
        rows
            Whether to add each row's ``time`` and ``event``. LOO-PIT must then be told to use ``outcome``.
        seed
            Makes the replicates, and the draws from the prior, repeatable.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ reads.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> model.sample(seed=1).to_arviz()["posterior_predictive"]["outcome"].dims
        ('chain', 'draw', 'cluster')
        """
        from bayesclust.bayes.compat import inference_data

        seed = whole_number("seed", seed, 0)
        replicator = self._replicator(rows, seed)
        groups = self._essential_groups() | self._checking_groups(replicator, seed)
        by_entry = self._groups.log_likelihood_by_entry(self._stored_places(), replicator.units)
        groups["log_likelihood"] = groups["log_likelihood"].assign_coords(by_entry)
        groups["posterior"] = with_variables(
            groups["posterior"], self._groups.others.get("free_variables", xr.Dataset())
        )
        if "log_prior" in self._groups.others:
            groups["log_prior"] = self._groups.others["log_prior"]
        attributes = {
            "modeling_interface": "bayesclust",
            "modeling_interface_version": __version__,
            "inference_library": "nutpie",
            "model": self._encoding.source.model,
            "formula": self._encoding.facts()["Formula"],
            "tuning_steps": self._state.sampler.tune,
            "seed": self._state.sampler.seed,
        }
        return inference_data({name: group.assign_attrs(attributes) for name, group in groups.items()}, attributes)

    def _observed_markers(self) -> list[Observed]:
        """Return each longitudinal marker's visits, in a model that has any."""
        return []

    def _replicator(self, with_rows: bool, seed: int) -> Replicator:
        return Replicator(
            self._sampled.counterpart,
            self._unit_coordinate,
            self._observed_markers(),
            n_draws=max(self._state.sampler.chains * self._state.sampler.draws, PRIOR_DRAWS),
            with_rows=with_rows,
            rng=np.random.default_rng(seed),
        )

    def _checking_groups(self, replicator: Replicator, seed: int) -> dict[str, xr.Dataset]:
        """Return the observed data, the prior, and both kinds of replicate."""
        from bayesclust.bayes.sampler import extension, sampling

        counterpart = self._sampled.counterpart
        if self._lacks_added_variables or extension.reweights_prior(counterpart, self._sampled.pymc_model):
            warn(
                SamplingWarning(
                    "The prior and prior_predictive groups leave out what you added to the PyMC model: PyMC cannot draw"
                    " under a potential or given an observed variable, and a file does not hold the model. The"
                    " log_prior group includes them."
                )
            )
        kept = counterpart.kept_values(self._state.parameters)
        prior_kept, variables = sampling.from_prior(counterpart, self._sampled.pymc_model, PRIOR_DRAWS, seed)
        monitored = self._from_prior(self._encoding, counterpart, prior_kept)._monitored()
        groups = {
            "observed_data": replicator.observed,
            "posterior_predictive": replicator.replicated(kept, self._state.sampler.chains),
            "prior": with_variables(labelled_draws(monitored, chains=1), variables),
            "prior_predictive": replicator.replicated(prior_kept, 1),
        }
        return groups | {"constant_data": replicator.constant} if replicator.constant else groups

    @classmethod
    def _restored(cls, encoding: E, record: netcdf.Record) -> Self:
        groups = record.groups
        assert groups is not None
        if groups.pointwise.is_known:
            return cls(encoding, record.state, groups)
        # A separate Posterior object computes the log-likelihoods, since `extend` changes the returned one in place.
        pointwise = Pointwise(groups.unit, cls(encoding, record.state, groups)._pointwise_again)
        return cls(
            encoding, with_unit_orders(record.state, unit_orders_of(encoding)), replace(groups, pointwise=pointwise)
        )

    def _pointwise_again(self) -> Array:
        counterpart = self._sampled.counterpart
        kept = counterpart.kept_values(self._state.parameters)
        return pointwise_of(counterpart, kept, self._state.sampler.chains, self._backend, show=False)

    @property
    def _backend(self) -> Backend:
        """The back end that drew these draws, if it is installed."""
        from bayesclust.bayes.sampler import sampling

        return sampling.choose_backend("numba" if self._state.sampler.backend == "numba" else None)

    def _record_with_data(self) -> netcdf.Record:
        unit = self._groups.unit
        # The log-likelihood's units are numbered, in the order that they were sampled in.
        order = np.argsort(self._stored_places())
        ids = np.array([str(label) for label in self._encoding.unit_labels])[order]
        checking = self._checking_groups(self._replicator(with_rows=True, seed=0), seed=0)
        for name, group in checking.items():
            if name not in ("prior", "constant_data"):
                checking[name] = group.isel({unit: order}).assign_coords({unit: np.arange(len(ids)), "id": (unit, ids)})
        return replace(self._record(), groups=replace(self._groups, others={**self._groups.others, **checking}))

    def _find_pulls(self) -> Pulls:
        draws = self._summary().natural()
        log_likelihood = self._groups.pointwise.values.reshape(len(draws), -1)[:, self._stored_places()]
        return by_importance_sampling(draws, log_likelihood, self._units)

    def _stored_places(self) -> Array:
        """Return each unit's index in the stored log-likelihood, whose order may differ from the model's."""
        places = np.arange(len(self._encoding.unit_labels))
        orders = paired([unit_orders_of(self._encoding), stored_unit_orders(self._state)])
        if orders is not None:
            own_order, stored_order = orders
            places[own_order] = stored_order
        elif self._groups.unit == "row":
            warn(unknown_order())
        return places

    @property
    def _verdict(self) -> Verdict:
        assert self._state.facts.verdict is not None
        return self._state.facts.verdict

    @property
    def diagnostics(self) -> dict[str, float | str]:
        """The worst of each diagnostic, and a plain ``verdict``.

        They are ``r_hat``, ``ess_bulk``, ``ess_tail``, ``e_bfmi``, the count of ``divergences``, and the share of draws
        ``at_max_depth``. A file of version 1.0 holds only the first two and the divergences.
        """
        verdict = self._verdict
        names = ["r_hat", "ess_bulk", "divergences", "ess_tail", "e_bfmi", "at_max_depth"]
        found = {name: getattr(verdict, name) for name in names if getattr(verdict, name) is not None}
        return found | {"verdict": str(verdict)}

    @property
    def timings(self) -> dict[str, float]:
        """Seconds spent to ``compile`` the model (near 0 if it was reused), and to ``sample``."""
        return dict(self._state.facts.seconds)

    def _unit_orders(self) -> dict[str, UnitOrder]:
        return unit_orders_of(self._encoding)

    def _estimand(self) -> str:
        return "marginal" if self._effect_law is None else "conditional"

    def _run_facts(self) -> dict[str, str]:
        settings = self._state.sampler
        sampler = f"nutpie, {settings.chains} chains of {settings.draws} draws, seed {settings.seed}"
        if discarded := self._state.facts.discarded:
            counts = " and ".join(f"{count:.0f} at {rate:g}" for rate, count in discarded)
            sampler += f"; begun again with target_accept={settings.target_accept:g} after divergences ({counts})"
        if self._state.facts.chose_length and self._verdict.ess_bulk < WANTED_ESS:
            sampler += f"; stopped at its limit, short of a bulk ESS of {WANTED_ESS}"
        return {"Sampler": sampler, "Diagnostics": str(self._verdict)}

    @public_call
    def effect_density(self, at: Numbers | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the fitted density of the random intercept, whose sd is the one in `summary`.

        With a random slope, that is the effect where the slope's variable is 0. A model with no random intercept gives
        the density of its first random term. An effect that changes with time is taken at the median event time.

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

    def plot_effect_density(self, *, level: float = 0.95, ax: "GivenAxes" = None) -> "Figure":
        """Plot `effect_density`, with the normal density of the same sd for contrast.

        Parameters
        ----------
        level
            The band's pointwise coverage.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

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

        return plot_density(self.effect_density(level=level), float(np.median(self._effect_sd())), self._label, ax=ax)

    @public_call
    def classes(self, n: int | None = None, *, least_weight: float = 0.05, level: float = 0.95) -> Classes:
        """Return the classes that a Dirichlet process finds: how many, their weights and places, and who is in each.

        A class is a peak of the random effects' density, so the components' labels cannot affect it.

        Parameters
        ----------
        n
            The number of classes to describe; by default the most probable.
        least_weight
            The share of the population that a peak needs to count as occupied. A smaller one joins its neighbour.
        level
            The intervals' coverage.

        Returns
        -------
        Classes
            It prints as tables, and has ``number``, ``weights``, ``places``, ``membership`` and ``plot``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> model.sample(random_effects="dp", seed=1).classes().number.columns.tolist()
        ['classes', 'probability']
        """
        if self._effect_law != "dp":
            raise DataError("Classes come from a Dirichlet process. Sample with random_effects='dp'.")
        counterpart = self._sampled.counterpart
        kept = counterpart.kept_values(self._draws.arrays)
        terms, loadings = self._effect_loadings()
        n_mixed = EffectMixture.of(kept).centres.shape[2]
        return find_classes(
            self._draws,
            terms,
            loadings[:, :, :n_mixed],
            lambda number: counterpart.component_chances({name: draws[number] for name, draws in kept.items()}),
            self._owners_of_effects,
            n=None if n is None else whole_number("n", n),
            least_weight=proportion("least_weight", least_weight),
            level=level,
        )

    def _random_effects(self, level: float, group: str | None, total: bool) -> pd.DataFrame:
        require_plain_request(group, total)
        if self._effect_law is None:
            raise DataError("This posterior has no random effect.")
        counterpart = self._sampled.counterpart
        kept = counterpart.kept_values(self._draws.point().arrays)
        return unit_effects(counterpart, kept, pd.Index(self._encoding.unit_labels, name=counterpart.unit), level)

    @public_call
    def plot_diagnostics(
        self, kind: str = "trace", *, terms: str | Sequence[str] | None = None, ax: "GivenAxes" = None
    ) -> "Figure":
        """Draw one of ArviZ's plots of the sampler, under the verdict.

        Parameters
        ----------
        kind : {"trace", "rank", "energy"}
            Each chain's density and trace; each chain's ranks; or the energy and its steps.
        terms
            The terms to show, as in `table`. By default up to six coefficients, with the two quantities that mix most
            slowly and the one of highest R-hat. A term that has several values is shown by its slowest.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> figure = model.sample(seed=1).plot_diagnostics("rank")
        """
        from bayesclust.bayes.compat import convergence
        from bayesclust.plots.sampler import plot_energy, plot_ranks, plot_traces

        if one_of("kind", kind, ["trace", "rank", "energy"]) == "energy":
            return plot_energy(self._groups.sample_stats, self._label, str(self._verdict), ax=ax)
        monitored = self._monitored()
        chains = self._verdict.chains
        r_hat, ess = convergence(monitored.natural(), chains)
        table = monitored.keys.reset_index(drop=True).assign(r_hat=r_hat, ess_bulk=ess)
        shown = traced_rows(table, len(self._summary()), terms)
        values = monitored.natural()[:, shown.index].reshape(chains, -1, len(shown))
        plot = plot_traces if kind == "trace" else plot_ranks
        return plot(visible(shown), values, self._groups.sample_stats, self._label, str(self._verdict), ax=ax)

    @public_call
    def plot_predictive(
        self, *, by: str | None = None, seed: int = 0, time_label: str | None = None, ax: "GivenAxes" = None
    ) -> "Figure":
        """Plot the risk curves of data sets simulated from the posterior, over the data's own.

        That is Kaplan and Meier's estimate; with competing risks Aalen and Johansen's, and with intervals Turnbull's.
        A joint model has a panel for each marker too, with its mean and its 10th and 90th percentiles over time.

        Parameters
        ----------
        by
            A column of the model whose levels each get a panel. Studies and event types always do.
        seed
            Makes the picture repeatable.
        time_label
            The label of the time axis. By default, the name of the time column.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> figure = model.sample(seed=1).plot_predictive(by="trt")
        """
        return self._plot_replicates(by, seed, "Posterior", time_label, ax)

    def _plot_replicates(
        self, by: str | None, seed: int, stage: str, time_label: str | None, ax: "GivenAxes"
    ) -> "Figure":
        from bayesclust.plots.checks import plot_over_observed

        encoding = self._replicated_rows
        outcome = encoding.outcome
        names = {"time": time_axis(time_label, encoding.time_name), "observed": estimator_name(outcome)}
        grid = np.linspace(0, outcome.end[outcome.event].max(), 61)[1:]
        # A coarse grid would draw each of the data's steps late.
        observed_grid = np.union1d(grid, np.linspace(0, grid[-1], OBSERVED_POINTS))
        rng = np.random.default_rng(seed)
        panels = panels_of(encoding, by)
        if encoding.is_plainly_censored:
            by_panel = [self._shares_with_event(panel.rows, grid, rng) for panel in panels]
        else:
            by_panel = self._replicated_estimates(panels, grid, rng)
        found = []
        for panel, curves in zip(panels, by_panel):
            lower, estimate, upper = pd.DataFrame(curves).quantile([0.025, 0.5, 0.975]).to_numpy()
            band = pd.DataFrame({"time": grid, "estimate": estimate, "lower": lower, "upper": upper})
            found.append((panel.title, panel.risk(outcome, observed_grid), band))
        markers = self._marker_checks(by, time_label, rng) if stage == "Posterior" else []
        return plot_over_observed(observed_grid, found, self._label, f"{stage} predictive, 95%", names, markers, ax=ax)

    def _marker_checks(self, by: str | None, time_label: str | None, rng: np.random.Generator) -> list[MarkerCheck]:
        """Return the predictive check of each longitudinal marker, in a model that has any."""
        return []

    def _kept_for_replicates(self) -> "KeptDraws":
        return self._sampled.counterpart.kept_values(self._draws.thinned(REPLICATES).arrays)

    @property
    def _replicated_rows(self) -> E:
        """The encoding of the rows that a replicate has."""
        return self._encoding

    def _shares_with_event(self, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        """Return the share of these rows that have had their event, in uncensored replicates: (replicates, times)."""
        if len(rows) > REPLICATE_ROWS:
            rows = rng.choice(rows, REPLICATE_ROWS, replace=False)
        risk = self._replicate_risk(self._draws.thinned(REPLICATES), rows, grid, rng)
        # One uniform for each draw and row gives that row an event time, by inversion.
        return (rng.random((*risk.shape[:2], 1)) < risk).mean(axis=1)

    def _replicated_estimates(self, panels: list[Panel], grid: Array, rng: np.random.Generator) -> list[Array]:
        """Return each panel's nonparametric estimate in replicates that are observed as the data were.

        Under delayed entry or interval censoring, that estimator does not estimate the rows' average risk, so the same
        estimator is applied to the data and to each replicate. Each array is (replicates, times).
        """
        counterpart = self._sampled.counterpart
        kept = self._kept_for_replicates()
        n_replicates = len(next(iter(kept.values())))
        curves = np.empty((len(panels), n_replicates, len(grid)))
        for number in range(n_replicates):
            outcome = counterpart.draw_outcome({name: values[number] for name, values in kept.items()}, rng)
            curves[:, number] = [panel.risk(outcome, grid) for panel in panels]
        return list(curves)
