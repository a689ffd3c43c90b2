"""From a counterpart, or a user's extension of its PyMC model, to draws."""

import copy
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Generic

import numpy as np
import xarray as xr

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust._progress import Update, progress_bar
from bayesclust.bayes.counterpart import EFFECTS, Built, Counterpart, Data, KeptDraws
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.sampler import evaluation, extension, nuts
from bayesclust.bayes.sampler.approximation import Approximation
from bayesclust.bayes.sampler.compiling import density_of_counterpart, density_of_model
from bayesclust.bayes.sampler.density import Positions
from bayesclust.bayes.settings import Backend, SamplerSettings
from bayesclust.bayes.tensors import graph_work, pm
from frequentist.arrays import Array

# Maximum number of runs. If a run shows the integration grid to be too coarse, it is refined and the run repeated.
MAX_RUNS = 3
# Before the first run, the grid is checked at this many draws of the Laplace approximation, with its sds multiplied by
# `TRIAL_SPREAD`.
TRIAL_DRAWS = 100
TRIAL_SPREAD = 0.7
_BACKENDS: list[Backend] = ["jax", "numba"]


@dataclass(frozen=True, kw_only=True)
class Trace(Generic[Data]):
    """A finished run.

    Attributes
    ----------
    counterpart
        The counterpart of the last run, with any refined grid.
    pymc_model
        The user's extension of its model, if that is what was sampled.
    kept
        Draws of the parameters on which its likelihood depends.
    free, log_prior
        The model's own free variables; and the log prior density of each free variable but the `EFFECTS`, and
        of whatever else the user added.
    added
        The variables that the user added.
    priors
        Every prior in force, the user's own variables' included.
    statistics
        ArviZ's ``sample_stats``.
    seconds
        The time taken to ``compile`` and to ``sample``.
    """

    counterpart: Counterpart[Data]
    pymc_model: "pm.Model | None"
    settings: SamplerSettings
    kept: KeptDraws
    free: xr.Dataset
    log_prior: xr.Dataset
    added: xr.Dataset
    priors: list[PriorRow]
    statistics: xr.Dataset
    seconds: dict[str, float]


def choose_backend(backend: str | None) -> Backend:
    """Return the back end asked for; by default JAX, where it is installed."""
    has_jax = find_spec("jax") is not None
    if backend is None:
        return "jax" if has_jax else "numba"
    if backend == "jax" and not has_jax:
        raise DataError("JAX is not installed. Install it, or use backend='numba'.")
    return one_of("backend", backend, _BACKENDS)


def sample(
    counterpart: Counterpart[Data],
    settings: SamplerSettings,
    *,
    pymc_model: "pm.Model | None",
    cores: int | None,
    progress: bool,
) -> Trace[Data]:
    """Sample, and sample again if the draws show that the numerical integration must be refined."""
    # Refine a copy, since a user's PyMC model may refer to the counterpart and must not change.
    counterpart = copy.copy(counterpart)
    if pymc_model is not None:
        pymc_model = extension.fixed_copy(counterpart.model().model, pymc_model)
    seconds = {"compile": 0.0, "sample": 0.0}
    n_steps = settings.chains * (settings.draws + settings.tune)
    label = f"Sampling {settings.chains} chain{'s' if settings.chains > 1 else ''}"
    with progress_bar(label, n_steps, progress) as update:
        for run in range(1, MAX_RUNS + 1):
            again = "" if run == 1 else "again on a finer grid, "
            update(0, f"{again}compiling")
            started = time.perf_counter()
            target = Target(counterpart, pymc_model, settings.backend)
            approximation = target.approximation()
            if run == 1 and counterpart.refine(target.kept_near(approximation)):
                target = Target(counterpart, pymc_model, settings.backend)
                approximation = target.approximation()
            ready = time.perf_counter()
            report = _reporter(update, again)
            drawn = nuts.run(approximation, settings, cores, report if progress else None)
            trace = target.trace(drawn, settings, seconds)
            seconds["compile"] += ready - started
            seconds["sample"] += time.perf_counter() - ready
            if run == MAX_RUNS or not counterpart.refine(trace.kept):
                break
        update(n_steps, _note(again, int(drawn.statistics["diverging"].sum())))
    return trace


def _note(again: str, divergences: int) -> str:
    return f"{again}{divergences} divergence{'' if divergences == 1 else 's'}"


def _reporter(update: Update, again: str) -> nuts.Report:
    # The last step is reported only once it is known that there will be no further run.
    return lambda steps, divergences: update(max(steps - 1, 0), _note(again, divergences))


class Target(Generic[Data]):
    """The target distribution: a compiled PyMC model with its starting values."""

    def __init__(self, counterpart: Counterpart[Data], pymc_model: "pm.Model | None", backend: Backend) -> None:
        self._counterpart = counterpart
        self._pymc_model = pymc_model
        self._own = counterpart.model()
        self._built: Built = self._own
        if pymc_model is not None:
            self._built = replace(self._own, model=extension.with_likelihood_of(self._own.model, pymc_model))
        model = self._built.model
        self._start = counterpart.start()
        point = self._starting_point()
        self._layout = Positions.of(model, point)
        self._position = self._layout.vector(model, point)
        if pymc_model is None:
            self._density = density_of_counterpart(counterpart, model, self._layout, backend)
        else:
            self._density = density_of_model(model, self._layout, backend)

    def _starting_point(self) -> dict[str, Array]:
        """Return the counterpart's starting values, except those outside the support of a named prior."""
        model = self._built.model
        given = {
            name: value for name, value in self._start.values.items() if model.named_vars.get(name) in model.free_RVs
        }
        with graph_work(), np.errstate(all="ignore"):
            point = pm.initial_point.make_initial_point_fn(model=model, overrides=given)(0)
            allowed = {
                name: value
                for name, value in given.items()
                if np.isfinite(point[model.rvs_to_values[model[name]].name]).all()
            }
            if len(allowed) == len(given):
                return point
            return pm.initial_point.make_initial_point_fn(model=model, overrides=allowed)(0)

    def approximation(self) -> Approximation:
        """Find the mode over the counterpart's own variables."""
        model = self._built.model
        size = len(self._layout)
        is_searched = np.zeros(size, bool)
        is_guess = np.zeros(size, bool)
        unit = np.ones(size)
        for name, span in self._layout.spans.items():
            is_searched[span] = name in self._own.model.named_vars and name != EFFECTS
            is_guess[span] = name not in self._start.values
            if model.rvs_to_transforms[model[name]] is None:
                unit[span] = self._start.units.get(name, 1.0)
        with np.errstate(all="ignore"):
            return Approximation.find(self._density, self._position, np.flatnonzero(is_searched), unit, is_guess)

    @cached_property
    def _evaluator(self) -> evaluation.Evaluator[tuple[str, str]]:
        """The evaluator of every value in a trace, keyed by group and name."""
        model = self._built.model
        own_names = self._own.model.named_vars
        with_prior = [variable for variable in model.free_RVs if variable.name != EFFECTS]
        with_prior += extension.added_evidence(self._own.model, model)
        with graph_work():
            log_priors = model.logp(with_prior, jacobian=False, sum=False)
        groups = {
            "kept": self._built.kept_variables(),
            "free": {variable.name: variable for variable in model.free_RVs if variable.name in own_names},
            "added": {each.name: each for each in model.free_RVs + model.deterministics if each.name not in own_names},
            "log_prior": {variable.name: density.sum() for variable, density in zip(with_prior, log_priors)},
        }
        outputs = {(group, name): output for group, members in groups.items() for name, output in members.items()}
        return evaluation.Evaluator(model, self._layout, outputs)

    def _values_at(self, positions: Array) -> dict[str, KeptDraws]:
        by_group: dict[str, KeptDraws] = defaultdict(dict)
        for (group, name), values in self._evaluator.at(positions).items():
            by_group[group][name] = values
        return by_group

    def kept_near(self, approximation: Approximation) -> KeptDraws:
        """Return draws from a narrowed Laplace approximation, whose own tails may be heavier than the posterior's."""
        standard = np.random.default_rng(0).standard_normal((TRIAL_DRAWS, len(self._layout)))
        return self._values_at(approximation.position(TRIAL_SPREAD * standard))["kept"]

    def trace(self, drawn: nuts.Run, settings: SamplerSettings, seconds: dict[str, float]) -> Trace[Data]:
        """Return the values of the model's variables along a run."""
        model = self._built.model
        draws = self._values_at(drawn.positions)
        log_prior = {
            name: (("chain", "draw"), own.reshape(settings.chains, -1)) for name, own in draws["log_prior"].items()
        }
        return Trace(
            counterpart=self._counterpart,
            pymc_model=self._pymc_model,
            settings=settings,
            kept=draws["kept"],
            free=evaluation.as_dataset(model, draws["free"], settings.chains),
            log_prior=xr.Dataset(log_prior, drawn.statistics.coords),
            added=evaluation.as_dataset(model, draws["added"], settings.chains),
            priors=self._counterpart.prior_rows() + extension.added_priors(self._own.model, model),
            statistics=drawn.statistics,
            seconds=seconds,
        )


def from_prior(
    counterpart: Counterpart[Data], pymc_model: "pm.Model | None", count: int, seed: int
) -> tuple[KeptDraws, xr.Dataset]:
    """Draw from the prior, and return the kept values, and the free and the added variables as one chain."""
    own = counterpart.model()
    built = own if pymc_model is None else replace(own, model=pymc_model)
    model = built.model
    kept = {variable.name: variable for variable in built.kept_variables().values()}
    others = [*model.free_RVs, *(each for each in model.deterministics if each.name not in own.model.named_vars)]
    draws = evaluation.from_prior(kept | {variable.name: variable for variable in others}, count, seed)
    variables = evaluation.as_dataset(model, {variable.name: draws[variable.name] for variable in others}, chains=1)
    return {name: draws[variable.name] for name, variable in built.kept_variables().items()}, variables
