"""Compiling a counterpart once, and sampling it with nutpie."""

import contextlib
import inspect
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass
from typing import Generic

import numpy as np
import xarray as xr

from bayesclust._problems import DataError
from bayesclust._progress import progress_bar
from bayesclust._quiet import quiet, quiet_import
from bayesclust.bayes.compat import group
from bayesclust.bayes.counterpart import Counterpart, Data, KeptDraws
from bayesclust.bayes.settings import SamplerSettings

with quiet_import():
    import nutpie

# The last nutpie for Python 3.11 cannot say how far it has got.
REPORTS_PROGRESS = "progress_callback" in inspect.signature(nutpie.sample).parameters
# A grid that proves too coarse is refined, and sampled again, until so many runs have been made.
MAX_RUNS = 3
_CACHE_SIZE = 12
# ArviZ's name for each of nutpie's statistics.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "logp": "lp",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class _Compiled:
    """A compiled model, and the names of the values that it keeps."""

    program: "nutpie.compile_pymc.CompiledPyMCModel"
    names: list[str]


_CACHE: OrderedDict[Hashable, _Compiled] = OrderedDict()


@dataclass(frozen=True)
class Trace(Generic[Data]):
    """A finished run: the kept values, ArviZ's ``sample_stats``, and the seconds to ``compile`` and to ``sample``."""

    counterpart: Counterpart[Data]
    settings: SamplerSettings
    kept: KeptDraws
    statistics: xr.Dataset
    seconds: dict[str, float]
    progress: bool

    def log_likelihood(self) -> xr.Dataset:
        """Compute ArviZ's ``log_likelihood`` group: (chain, draw, unit), with the units numbered."""
        n_draws = self.settings.chains * self.settings.draws
        values = []
        with (
            progress_bar("Pointwise log-likelihood", n_draws, self.progress) as update,
            np.errstate(over="ignore", under="ignore"),
        ):
            for draw in range(n_draws):
                values.append(self.counterpart.pointwise({name: draws[draw] for name, draws in self.kept.items()}))
                update(draw)
        by_chain = np.reshape(values, (self.settings.chains, self.settings.draws, -1))
        dimensions = ("chain", "draw", self.counterpart.unit)
        coordinates = {name: np.arange(size) for name, size in zip(dimensions, by_chain.shape)}
        return xr.Dataset({"outcome": (dimensions, by_chain)}, coordinates)


def sample(counterpart: Counterpart[Data], settings: SamplerSettings, cores: int | None, progress: bool) -> Trace[Data]:
    """Sample, and sample again if the draws show that the counterpart must be made more exact."""
    seconds = {"compile": 0.0, "sample": 0.0}
    n_steps = settings.chains * (settings.draws + settings.tune) if REPORTS_PROGRESS else None
    for run in range(1, MAX_RUNS + 1):
        started = time.perf_counter()
        compiled = _compiled(counterpart, progress)
        ready = time.perf_counter()
        label = "Sampling" if run == 1 else "Sampling again, on a finer grid"
        with progress_bar(label, n_steps, progress) as update, quiet():
            posterior, statistics = _run(compiled, settings, cores, update)
        seconds["compile"] += ready - started
        seconds["sample"] += time.perf_counter() - ready
        kept = {name: np.concatenate(posterior[name].to_numpy()) for name in compiled.names}
        if run == MAX_RUNS or not counterpart.refine(kept):
            break
    return Trace(counterpart, settings, kept, _for_arviz(statistics, settings), seconds, progress)


def _compiled(counterpart: Counterpart[Data], progress: bool) -> _Compiled:
    """Return the compiled model of this structure, holding this counterpart's data."""
    key = counterpart.key()
    if key not in _CACHE:
        with progress_bar("Compiling the model, once for each structure", None, progress), quiet():
            model = counterpart.model()
            names = [variable.name for variable in model.deterministics]
            _CACHE[key] = _Compiled(nutpie.compile_pymc_model(model, var_names=names, freeze_model=False), names)
        if len(_CACHE) > _CACHE_SIZE:
            _CACHE.popitem(last=False)
    _CACHE.move_to_end(key)
    program = _CACHE[key].program
    for name, values in counterpart.inputs().items():
        # nutpie keeps only the inputs that the graph reads, and has no public list of them.
        with contextlib.suppress(KeyError):
            program = program.with_data(**{name: values})
    return _Compiled(program, _CACHE[key].names)


def _run(
    compiled: _Compiled, settings: SamplerSettings, cores: int | None, update: Callable[[int], None]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the draws and the sampler's statistics.

    The sampler runs in the background, so that an interruption is raised and not turned into a short trace.
    """
    steps_done = 0

    def note_progress(chains: "list[nutpie.ChainProgress]") -> None:
        nonlocal steps_done
        steps_done = sum(chain.finished_draws for chain in chains)

    options = asdict(settings)
    if REPORTS_PROGRESS:
        options["progress_callback"] = note_progress
    sampler = nutpie.sample(
        compiled.program, cores=cores, save_warmup=False, progress_bar=False, blocking=False, **options
    )
    try:
        while True:
            try:
                trace = sampler.wait(timeout=0.2)
            except TimeoutError:
                update(steps_done)
            else:
                return group(trace, "posterior"), group(trace, "sample_stats")
    except RuntimeError as error:
        raise DataError(
            f"The sampler could not start or go on: {error}. Look for extreme covariates, or simplify the model."
        ) from error
    except BaseException:
        sampler.cancel()
        raise


def _for_arviz(statistics: xr.Dataset, settings: SamplerSettings) -> xr.Dataset:
    """Return nutpie's statistics under the names that ArviZ reads."""
    variables = {
        arviz_name: (("chain", "draw"), statistics[nutpie_name].to_numpy())
        for nutpie_name, arviz_name in _STATISTICS.items()
        if nutpie_name in statistics
    }
    return xr.Dataset(variables, {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)})
