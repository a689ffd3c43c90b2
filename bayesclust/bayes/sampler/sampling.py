"""From a counterpart, or a user's extension of its PyMC model, to draws."""

import copy
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from typing import Generic

import numpy as np
import xarray as xr

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust._progress import Update, progress_bar
from bayesclust.bayes.counterpart import EFFECTS, Built, Counterpart, Data, KeptDraws
from bayesclust.bayes.effect_law import DP_ATOMS, DP_BREAKS
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.sampler import evaluation, extension, nuts
from bayesclust.bayes.sampler.approximation import Approximation
from bayesclust.bayes.sampler.compiling import density_of_counterpart, density_of_model
from bayesclust.bayes.sampler.density import Positions
from bayesclust.bayes.sampler.schedule import Schedule
from bayesclust.bayes.settings import Backend, DiscardedRun, SamplerSettings
from bayesclust.bayes.tensors import graph_work, pm
from bayesclust.bayes.verdict import Verdict
from frequentist.arrays import Array

# If a run shows the integration grid to be too coarse, it is refined and the run repeated, at most this many times.
MAX_REFINEMENTS = 2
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
    discarded, chose_length
        The earlier runs that diverged; and whether the number of draws was left to the sampler.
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
    seconds: dict[str, float] = field(default_factory=dict)
    discarded: Sequence[DiscardedRun] = ()
    chose_length: bool = False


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
    schedule: Schedule,
    judge: Callable[[Trace[Data]], Verdict],
    *,
    pymc_model: "pm.Model | None",
    cores: int | None,
    progress: bool,
) -> Trace[Data]:
    """Sample until the `schedule` ends the run. It begins again if the numerical integration must be refined."""
    # Refine a copy, since a user's PyMC model may refer to the counterpart and must not change.
    counterpart = copy.copy(counterpart)
    if pymc_model is not None:
        pymc_model = extension.fixed_copy(counterpart.model().model, pymc_model)
    label = f"Sampling {schedule.chains} chain{'s' if schedule.chains > 1 else ''}"
    settings = schedule.first(counterpart.target_accept, counterpart.is_nearly_normal)
    with progress_bar(label, settings.iterations, progress) as update:
        attempts = _Attempts(counterpart, pymc_model, schedule, judge, cores, update if progress else None)
        return attempts.finished(settings)


class _Attempts(Generic[Data]):
    """The runs that one posterior takes. Each has its own tuning, and only the last is kept."""

    def __init__(
        self,
        counterpart: Counterpart[Data],
        pymc_model: "pm.Model | None",
        schedule: Schedule,
        judge: Callable[[Trace[Data]], Verdict],
        cores: int | None,
        update: Update | None,
    ) -> None:
        self._counterpart = counterpart
        self._pymc_model = pymc_model
        self._schedule = schedule
        self._judge = judge
        self._cores = cores
        self._update = update
        self._compile_seconds = 0.0
        self._refinements = 0
        self._discarded: list[DiscardedRun] = []
        # Why the present run is not the first, in words for the progress bar.
        self._again = ""

    def finished(self, settings: SamplerSettings) -> Trace[Data]:
        """Return the last run, with the time that all of them took."""
        started = time.perf_counter()
        self._compile(settings)
        if self._counterpart.refine(self._target.kept_near(self._approximation)):
            self._compile(settings)
        trace, following = self._run(settings)
        while following is not None:
            trace, following = self._run(following)
        self._report(trace.settings, trace.settings.iterations, int(trace.statistics["diverging"].sum()))
        seconds = {"compile": self._compile_seconds, "sample": time.perf_counter() - started - self._compile_seconds}
        return replace(trace, seconds=seconds, discarded=self._discarded, chose_length=self._schedule.draws is None)

    def _compile(self, settings: SamplerSettings) -> None:
        if self._update is not None:
            self._update(0, f"{self._again}compiling")
        started = time.perf_counter()
        self._target = Target(self._counterpart, self._pymc_model, settings.backend)
        self._approximation = self._target.approximation()
        self._compile_seconds += time.perf_counter() - started

    def _run(self, settings: SamplerSettings) -> tuple[Trace[Data], SamplerSettings | None]:
        """Tune once, and extend as needed. Return the draws, and the settings of any run that must replace them."""
        most_draws = self._schedule.most_draws(len(self._approximation.mode))
        chains = nuts.Chains(self._approximation, settings, self._cores)
        with chains.started(most_draws, self._counterpart.least_tree_depth):
            while True:
                report = None if self._update is None else partial(self._report_unfinished, settings)
                trace = self._target.trace(chains.advance(settings.draws, report), settings)
                if self._refinements < MAX_REFINEMENTS and self._counterpart.refine(trace.kept):
                    break
                if self._schedule.draws is not None:
                    return trace, None
                verdict = self._judge(trace)
                following = self._schedule.following(settings, verdict, most_draws)
                if following is None:
                    return trace, None
                if following.target_accept != settings.target_accept:
                    self._discarded.append(DiscardedRun(settings.target_accept, verdict.divergences))
                    self._again = "again with shorter steps, "
                    return trace, following
                if following.max_depth != settings.max_depth:
                    self._again = "again with longer trajectories, "
                    return trace, following
                settings = following
        self._refinements += 1
        self._again = "again on a finer grid, "
        self._compile(settings)
        return trace, settings

    def _report_unfinished(self, settings: SamplerSettings, iterations: int, divergences: int) -> None:
        # The last iteration is reported only once it is known that there will be no more.
        self._report(settings, max(iterations - 1, 0), divergences)

    def _report(self, settings: SamplerSettings, iterations: int, divergences: int) -> None:
        if self._update is not None:
            note = f"{self._again}{divergences} divergence{'' if divergences == 1 else 's'}"
            self._update(iterations, note, total=settings.iterations)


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
            self._density = density_of_counterpart(counterpart, self._layout, backend)
        else:
            self._density = density_of_model(model, self._layout, backend)
        # This is built while the density compiles.
        self._evaluator = self._new_evaluator()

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
        not_searched = (EFFECTS, DP_ATOMS, DP_BREAKS, *self._start.held)
        for name, span in self._layout.spans.items():
            is_searched[span] = name in self._own.model.named_vars and name not in not_searched
            is_guess[span] = name not in self._start.values
            if model.rvs_to_transforms[model[name]] is None:
                unit[span] = self._start.units.get(name, 1.0)
        with np.errstate(all="ignore"):
            return Approximation.find(self._density, self._position, np.flatnonzero(is_searched), unit, is_guess)

    def _new_evaluator(self) -> evaluation.Evaluator[tuple[str, str]]:
        """Return the evaluator of every value in a trace, keyed by group and name."""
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

    def trace(self, drawn: nuts.Run, settings: SamplerSettings) -> Trace[Data]:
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
